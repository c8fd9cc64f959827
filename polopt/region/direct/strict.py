"""Search the strict orders on their predicted figures, deadlines included.

The distribution of a class's wait depends only on the set of classes above it. So a table of
N 2^(N-1) entries holds all N! orders, and dynamic programming finds the best of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from polopt.advice.scoring.prediction import Views
from polopt.arrays.classes import Rule
from polopt.arrays.times import Bools, Floats, Ints
from polopt.region.direct.forecast import Allowance, Forecast
from polopt.region.direct.scoring import Scorer, Trial, best_of
from polopt.region.orders import best_by_sets, moves
from polopt.region.set_function import all_sets

_MOST_TABULATED = 9  # classes; one more doubles the table
_MOVES_A_STEP = 200  # sets how far a class may move at once
_MOST_STEPS = 500


class Orders:
    """The figures of strict orders: arrays by load, by wait, late share and completion, and by
    class. A mix's figures are the weighted mean of its orders'."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast, self.size = forecast, len(forecast.classes.names)
        self._table: Floats | None = None

    @property
    def is_tabulated(self) -> bool:
        return self._table is not None

    def figures(self, order: Ints) -> Floats:
        if self._table is not None:
            return self._table[:, :, _sets_down_to(order), np.arange(self.size)]
        views = self._forecast.views(Rule.mix(order))
        return np.array([(seen.wait, seen.late, seen.completion) for seen in views])

    def views(self, figures: Floats) -> Views:
        blank = self._forecast.views(Rule.mix(range(self.size)))
        pairs = zip(blank, figures, strict=True)
        return tuple(seen._replace(wait=w, late=late, completion=c) for seen, (w, late, c) in pairs)

    def trial(self, scorer: Scorer, order: Ints) -> Trial:
        if self._table is None:
            return scorer.score(Rule.mix(order))
        return scorer.of_prediction(Rule.mix(order), self.views(self.figures(order)))

    def tabulate(self, allowance: Allowance) -> None:
        """Predict orders that between them put each class last in each set, if that is cheap."""
        forecast, size = self._forecast, self.size
        if self.is_tabulated or size > _MOST_TABULATED or not forecast.is_analytic:
            return
        first = forecast.views(Rule.mix(range(size)))
        widest = size * math.comb(size - 1, size // 2)
        if widest > allowance.left or first[-1].overload or first[0].proven is not None:
            return
        missing, columns = all_sets(size), np.arange(size)
        table = np.zeros((len(first), 3, 2**size, size))
        while missing.any():
            order = _covering(missing)
            table[:, :, _sets_down_to(order), columns] = self.figures(order)
            missing[_sets_down_to(order), columns] = False
        self._table = table

    def cheapest(self, prices: Floats, start: Ints) -> Ints:
        """The order whose figures cost least at these prices; with no table, one near `start`."""
        if self._table is not None:
            costs = np.einsum("lkn,lksn->sn", prices, np.nan_to_num(self._table))
            return best_by_sets(costs, np.zeros(costs.shape))
        order = start.copy()
        for first in (0, 1):
            # Swaps of neighbours that share no class do not interact, so one prediction tries all.
            upper = np.arange(first, self.size - 1, 2)
            swapped = order.copy()
            swapped[upper], swapped[upper + 1] = order[upper + 1], order[upper]
            rise = np.nansum(prices * (self.figures(swapped) - self.figures(order)), axis=(0, 1))
            better = upper[rise[order[upper]] + rise[order[upper + 1]] < 0]
            order[better], order[better + 1] = swapped[better], swapped[better + 1]
        return order

    def by_sets(self, scorer: Scorer, start: Ints) -> Ints:
        """The best order, were the objective a sum or a maximum over the classes.

        Each entry of the table is probed alone, in the figures of `start`.
        """
        assert self._table is not None
        reference, base = self.figures(start), self.trial(scorer, start)
        stakes, largest = self._forecast.classes.stakes, len(base.parts) > 1
        owners = np.concatenate(
            [np.zeros(0, int), *(np.tile(each, len(reference)) for each in stakes.capped.values())]
        )
        terms, excess = np.zeros((2, 2**self.size, self.size))
        for members, index in np.argwhere(all_sets(self.size)):
            figures = reference.copy()
            figures[:, :, index] = self._table[:, :, members, index]
            trial = scorer.of_prediction(base.rule, self.views(figures))
            terms[members, index] = trial.parts[index] if largest else trial.value - base.value
            excess[members, index] = np.maximum(trial.caps[owners == index], 0).sum()
        return best_by_sets(terms, excess, largest=largest)


def _sets_down_to(order: Ints) -> Ints:
    """For each class in file order, the number of the set of it and those above it."""
    return np.asarray(np.cumsum(1 << order)[np.argsort(order)])


def _covering(missing: Bools) -> Ints:
    """The order that fills the most entries of the table."""
    return best_by_sets(np.where(missing, -1.0, 0.0), np.zeros(missing.shape))


def _from_the_bottom(scorer: Scorer, orders: Orders, start: Trial, allowance: Allowance) -> Trial:
    """Audsley's argument: any class that meets its caps in the lowest free place may take it."""
    best = start
    for place in range(orders.size - 1, 0, -1):
        order, needs = best.rule.orders[0], scorer.needs(best)
        if needs[order[place]] <= 1:
            continue
        for old in np.argsort(needs[order[:place]], kind="stable"):
            if not allowance.left:
                return best
            trial = orders.trial(scorer, np.insert(np.delete(order, old), place, order[old]))
            if scorer.needs(trial)[order[old]] <= 1:
                best = trial
                break
        else:
            break
    return best


def best_order(
    scorer: Scorer, orders: Orders, seeds: Iterable[Trial], allowance: Allowance, *, hurried: bool
) -> Trial:
    """From the best seed, move one class at a time for as long as that helps."""
    best = best_of(seeds)
    if orders.is_tabulated:
        best = best_of([best, orders.trial(scorer, orders.by_sets(scorer, best.rule.orders[0]))])
    elif not best.feasible:
        best = best_of([best, _from_the_bottom(scorer, orders, best, allowance)])
    tried, failures = moves(orders.size, max(_MOVES_A_STEP // (2 * orders.size), 1)), 0
    for step in range(0 if hurried else _MOST_STEPS):
        if failures >= len(tried) or not (allowance.left or orders.is_tabulated):
            break
        trial = orders.trial(scorer, best.rule.orders[0][tried[step % len(tried)]])
        best, failures = (trial, 0) if trial.beats(best) else (best, failures + 1)
    return best
