"""Rank strict orders by all their predicted figures, deadlines included.

The *figures* of an order are an array with three axes: the load, the figure (wait, late share or
completion), and the class. A *table* has one more before the class: the set in which it goes last.
"""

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

_MOST_TABULATED = 9  # classes


def _sets_down_to(order: Ints) -> Ints:
    """Return, for each class in file order, the number of the set of it and those above it."""
    return np.asarray(np.cumsum(1 << order)[np.argsort(order)])


def _predicted(surrogate: Surrogate[Rule], order: Ints) -> Floats:
    """Return the figures that the surrogate predicts for an order."""
    by_load = surrogate.predicted(Rule.mix(order))
    return np.array([(figures.wait, figures.late, figures.completion) for figures in by_load])


def tabulated(classes: Classes, allowance: Allowance[Rule]) -> Floats | None:
    """Return each class's figures in the last place of each set, if the allowance runs to that."""
    surrogate = allowance.surrogate
    size = len(classes.names)
    if surrogate.simulates or size > _MOST_TABULATED:
        return None
    # An order fills one entry for each size of set, and the middle size has this many.
    orders_needed = size * math.comb(size - 1, size // 2)
    if orders_needed > allowance.left:
        return None
    by_load = surrogate.predicted(Rule.mix(range(size)))
    if by_load[-1].overload or by_load[0].proven is not None:
        return None

    missing = all_sets(size)
    columns = np.arange(size)
    table = np.zeros((len(by_load), 3, 2**size, size))
    while missing.any():
        # Predict the order that fills the most entries which are still missing.
        order = best_by_sets(SetTable(np.where(missing, -1.0, 0.0), np.zeros(missing.shape)))
        sets = _sets_down_to(order)
        table[:, :, sets, columns] = _predicted(surrogate, order)
        missing[sets, columns] = False
    return table


class RankingByScore:
    """A `Ranking` of orders by their whole score, from the table where there is one."""

    batch = 1

    def __init__(self, classes: Classes, allowance: Allowance[Rule], table: Floats | None) -> None:
        self._classes = classes
        self.allowance = allowance
        self._table = table
        self.size = len(classes.names)
        self.most_enumerated = 3 if table is None else 6
        # Any one prediction, to supply what a prediction holds beside the three figures.
        self._template = allowance.surrogate.predicted(Rule.mix(range(self.size)))

    def may_go_on(self) -> bool:
        return self._table is not None or self.allowance.left > 0

    def figures(self, order: Ints) -> Floats:
        """Return an order's figures. A mix's are the mean of its orders'."""
        if self._table is not None:
            return self._table[:, :, _sets_down_to(order), np.arange(self.size)]
        self.allowance.score(Rule.mix(order))  # so that the allowance counts the prediction
        return _predicted(self.allowance.surrogate, order)

    def score_figures(self, figures: Floats) -> Score:
        """Return the score that a policy with these figures would have."""
        by_load = tuple(
            template._replace(wait=wait, late=late, completion=completion)
            for template, (wait, late, completion) in zip(self._template, figures, strict=True)
        )
        return self.allowance.surrogate.score_prediction(self._classes, by_load)

    def _score(self, order: Ints) -> Score:
        if self._table is None:
            return self.allowance.score(Rule.mix(order))
        return self.score_figures(self.figures(order))

    def best_of(self, orders: Sequence[Ints]) -> Ints:
        scores = [self._score(order) for order in orders]
        return orders[best_of(range(len(orders)), scores.__getitem__)]

    def by_index(self) -> None:
        return None

    def _classes_of_caps(self) -> Ints:
        """Return the class that each of a score's `caps` belongs to."""
        load_count = len(self.allowance.surrogate.scorer.capped_loads)
        capped = self._classes.stakes.capped.values()
        return np.concatenate([np.zeros(0, int), *(np.tile(some, load_count) for some in capped)])

    def table(self, start: Ints) -> SetTable | None:
        """Return the table of terms, each of which is scored alone among the figures of `start`."""
        base = self._score(start)
        scorer = self.allowance.surrogate.scorer
        # A user's constraints or objective may tie the classes together.
        splits_by_class = not (len(base.constraints) or callable(scorer.objectives[scorer.focus]))
        if self._table is None or not splits_by_class:
            return None

        reference = self.figures(start)
        is_maximum = len(base.parts) > 1
        classes_of_caps = self._classes_of_caps()
        terms = np.zeros((2**self.size, self.size))
        excess = np.zeros((2**self.size, self.size))
        for members, index in np.argwhere(all_sets(self.size)):
            figures = reference.copy()
            figures[:, :, index] = self._table[:, :, members, index]
            score = self.score_figures(figures)
            terms[members, index] = score.parts[index] if is_maximum else score.value - base.value
            excess[members, index] = np.maximum(score.caps[classes_of_caps == index], 0).sum()
        return SetTable(terms, excess, is_maximum)

    def _shortfalls(self, order: Ints) -> Floats:
        margin = self.allowance.surrogate.scorer.margin
        return shortfalls(self._classes, self._score(order), margin)

    def from_the_bottom(self, start: Ints) -> Ints:
        """Return `start`, with each class that breaks a cap replaced by one that bears its place.

        By Audsley's argument, any class that meets its caps in the last free place may take it.
        """
        order = start
        for place in range(self.size - 1, 0, -1):
            factors = self._shortfalls(order)
            if factors[order[place]] > 1:
                mended = self._with_bearer_at(place, order, factors)
                if mended is None:
                    break
                order = mended
        return order

    def _with_bearer_at(self, place: int, order: Ints, factors: Floats) -> Ints | None:
        """Return the order with a higher class, the roomiest first, that can bear `place` there."""
        for old_place in np.argsort(factors[order[:place]], kind="stable"):
            if not self.may_go_on():
                break
            moved = np.insert(np.delete(order, old_place), place, order[old_place])
            if self._shortfalls(moved)[moved[place]] <= 1:
                return moved
        return None

    def cheapest(self, prices: Floats, start: Ints) -> Ints:
        """Return the order whose figures cost least at these prices, or one near `start`.

        Only with a table is it the cheapest of all.
        """
        if self._table is not None:
            # Sum over the loads and the figures, which leaves a cost for each set and class.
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
                rise_by_class = np.nansum(rises, axis=(0, 1))
                better = upper[rise_by_class[order[upper]] + rise_by_class[order[upper + 1]] < 0]
            order[better] = swapped[better]
            order[better + 1] = swapped[better + 1]
        return order
