"""Rank strict orders by all their predicted figures, deadlines included."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import Allowance, Surrogate, best_of
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.direct.surrogate import shortfalls
from polopt.region.orders import SetTable, best_by_sets
from polopt.region.set_function import all_sets


def _sets_down_to(order: Ints) -> Ints:
    """For each class in file order, the number of the set of it and those above it."""
    return np.asarray(np.cumsum(1 << order)[np.argsort(order)])


def _predicted(surrogate: Surrogate[Rule], order: Ints) -> Floats:
    return np.array([(f.wait, f.late, f.completion) for f in surrogate.predicted(Rule.mix(order))])


def tabulated(classes: Classes, allowance: Allowance[Rule]) -> Floats | None:
    """Each class's figures in the last place of each set, if the allowance runs to that.

    They come from orders that between them fill the table.
    """
    surrogate = allowance.surrogate
    size = len(classes.names)
    if surrogate.simulates or size > 9 or size * math.comb(size - 1, size // 2) > allowance.left:
        return None
    first = surrogate.predicted(Rule.mix(range(size)))
    if first[-1].overload or first[0].proven is not None:
        return None
    missing = all_sets(size)
    columns = np.arange(size)
    table = np.zeros((len(first), 3, 2**size, size))
    while missing.any():
        order = best_by_sets(SetTable(np.where(missing, -1.0, 0.0), np.zeros(missing.shape)))
        table[:, :, _sets_down_to(order), columns] = _predicted(surrogate, order)
        missing[_sets_down_to(order), columns] = False
    return table


class RankingByScore:
    """The figures of an order are an array by load, by wait, late share and completion, and by
    class. They come from the table where there is one. A mix's are the mean of its orders'."""

    batch = 1

    def __init__(self, classes: Classes, allowance: Allowance[Rule], table: Floats | None) -> None:
        self._classes = classes
        self.allowance = allowance
        self._table = table
        self.size = len(classes.names)
        self.most_enumerated = 3 if table is None else 6
        self._blank = allowance.surrogate.predicted(Rule.mix(range(self.size)))

    def may_go_on(self) -> bool:
        return self._table is not None or self.allowance.left > 0

    def figures(self, order: Ints) -> Floats:
        if self._table is not None:
            return self._table[:, :, _sets_down_to(order), np.arange(self.size)]
        self.allowance.score(Rule.mix(order))
        return _predicted(self.allowance.surrogate, order)

    def score_figures(self, figures: Floats) -> Score:
        pairs = zip(self._blank, figures, strict=True)
        predicted = tuple(f._replace(wait=w, late=late, completion=c) for f, (w, late, c) in pairs)
        return self.allowance.surrogate.score_prediction(self._classes, predicted)

    def _score(self, order: Ints) -> Score:
        if self._table is None:
            return self.allowance.score(Rule.mix(order))
        return self.score_figures(self.figures(order))

    def best_of(self, orders: Sequence[Ints]) -> Ints:
        scores = list(map(self._score, orders))
        return orders[best_of(range(len(orders)), scores.__getitem__)]

    def by_index(self) -> None:
        return None

    def table(self, start: Ints) -> SetTable | None:
        """Each entry is scored alone, among the figures of `start`."""
        base = self._score(start)
        scorer = self.allowance.surrogate.scorer
        if (
            self._table is None
            or len(base.constraints)
            or callable(scorer.objectives[scorer.focus])
        ):
            return None
        reference = self.figures(start)
        largest = len(base.parts) > 1
        capped = (
            np.tile(each, len(scorer.capped_loads)) for each in self._classes.stakes.capped.values()
        )
        owners = np.concatenate([np.zeros(0, int), *capped])
        terms, excess = np.zeros((2, 2**self.size, self.size))
        for members, index in np.argwhere(all_sets(self.size)):
            figures = reference.copy()
            figures[:, :, index] = self._table[:, :, members, index]
            score = self.score_figures(figures)
            terms[members, index] = score.parts[index] if largest else score.value - base.value
            excess[members, index] = np.maximum(score.caps[owners == index], 0).sum()
        return SetTable(terms, excess, largest)

    def from_the_bottom(self, start: Ints) -> Ints:
        """Audsley's argument: any class that meets its caps in the last free place may take it."""

        def needs(order: Ints) -> Floats:
            return shortfalls(
                self._classes, self._score(order), self.allowance.surrogate.scorer.margin
            )

        order = start
        for place in range(self.size - 1, 0, -1):
            if (now := needs(order))[order[place]] > 1:
                others = np.argsort(now[order[:place]], kind="stable")
                tries = (np.insert(np.delete(order, old), place, order[old]) for old in others)
                found = next(
                    (t for t in tries if self.may_go_on() and needs(t)[t[place]] <= 1), None
                )
                if found is None:
                    break
                order = found
        return order

    def cheapest(self, prices: Floats, start: Ints) -> Ints:
        """The order whose figures cost least at these prices; with no table, one near `start`."""
        if self._table is not None:
            costs = np.einsum("lkn,lksn->sn", prices, np.nan_to_num(self._table))
            return best_by_sets(SetTable(costs, np.zeros(costs.shape)))
        order = start.copy()
        for first in (0, 1):
            # Swaps of neighbours that share no class do not interact, so one prediction tries all.
            upper = np.arange(first, self.size - 1, 2)
            swapped = order.copy()
            swapped[upper] = order[upper + 1]
            swapped[upper + 1] = order[upper]
            with np.errstate(invalid="ignore"):  # an endless wait may have no price
                rises = prices * (self.figures(swapped) - self.figures(order))
                rise = np.nansum(rises, axis=(0, 1))
                better = upper[rise[order[upper]] + rise[order[upper + 1]] < 0]
            order[better] = swapped[better]
            order[better + 1] = swapped[better + 1]
        return order
