"""Rank strict orders by a cost of their mean waits, in closed form and many at a time."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from polopt.advice.scoring.score import CAP_TOLERANCE
from polopt.analytic.priority import strict
from polopt.analytic.priority.common import TINY
from polopt.arrays.times import Bools, Floats, Ints
from polopt.region.convex.cost import Cost
from polopt.region.orders import DIGITS, SetTable
from polopt.region.set_function import SetFunction, all_sets

# Each size here is what takes about a second. A user's cost and renewal arrivals are slower.
_MOST_TABULATED = 16  # classes, under a named cost
_MOST_TABULATED_FOR_USERS = 12
_ORDERS_SAMPLED = 12  # to see whether a user's cost is a sum


class RankingByMeans:
    """A `Ranking` by how far orders break `caps` and the user's constraints, and then by cost."""

    def __init__(self, function: SetFunction, cost: Cost, caps: Floats, stop_at: float) -> None:
        self._function = function
        self._classes = function.classes
        self._cost = cost
        self._caps = np.where(function.active, caps, math.inf)
        self._stop_at = stop_at
        self._is_poisson = not function.classes.renewal.any()
        self.size = len(caps)

        # These sizes too are what takes about a second.
        is_quick = cost.name and not cost.constraints and self._is_poisson
        self.batch = 1200 if is_quick else 200
        self.most_enumerated = 7 if self._is_poisson else 5
        most_orders = 40_000 if is_quick else 3000
        most_waits = 10_000_000 if self._is_poisson else 200_000
        self._orders_left = min(most_orders, most_waits // self.size)

    def may_go_on(self) -> bool:
        return self._orders_left > 0 and time.monotonic() < self._stop_at

    def _excess(self, waits: Floats) -> Floats:
        """Return the logarithm of each wait over its cap, or 0 where it is within it."""
        with np.errstate(all="ignore"):
            over = np.log(waits / self._caps) - CAP_TOLERANCE
        return np.where(over > 0, over, 0.0)

    def best_of(self, orders: Sequence[Ints]) -> Ints:
        self._orders_left -= len(orders)
        waits = self._function.vertices(orders)
        violations = self._excess(waits).sum(axis=1)
        values = self._cost.values(waits)
        if self._cost.constraints:
            violations += [self._cost.breach(row) for row in waits]
        ranking = np.lexsort((values, violations.round(DIGITS)))
        return orders[int(ranking[0])]

    def by_index(self) -> Ints | None:
        worth = self._cost.worth
        is_free = (self._caps == math.inf).all() and not self._cost.constraints
        if worth is None or not (is_free and self._function.is_known):
            return None
        return self._function.cheapest_order(worth)

    def _waits_in_last_place(self, sets: Bools) -> Floats:
        """Return each class's wait when it goes right after the rest of each set, if Poisson."""
        classes = self._classes
        base, parts = strict.found_work(classes)
        load_above = np.maximum((sets @ classes.loads)[:, None] - classes.loads, 0)
        work_found = base + (sets @ parts)[:, None]
        return strict.wait_below(classes, slice(None), load_above, work_found)

    def _terms(self, waits: Floats, sets: Bools, reference: Floats) -> Floats:
        """Return each class's part of the cost, for each row of waits and of `sets`."""
        if self._cost.name:
            return self._cost.terms(waits)
        # A user's cost is probed by moving one class at a time from its `reference` wait.
        rows, columns = np.nonzero(sets)
        points = np.tile(reference, (len(rows), 1))
        points[np.arange(len(rows)), columns] = waits[rows, columns]
        terms = np.zeros(waits.shape)
        terms[rows, columns] = self._cost.values(points) - self._cost.value(reference)
        return terms

    def _is_a_sum(self, reference: Floats) -> bool:
        """Return whether the user's cost adds up class by class, as tried on some random orders."""
        orders = np.tile(np.arange(self.size), (_ORDERS_SAMPLED, 1))
        waits = self._function.vertices(np.random.default_rng(0).permuted(orders, axis=1))
        with np.errstate(invalid="ignore"):
            terms = self._terms(waits, np.ones(waits.shape, dtype=bool), reference)
            sums = terms.sum(axis=1) + self._cost.value(reference)
        return bool(np.allclose(sums, self._cost.values(waits), rtol=1e-9, atol=0))

    def _can_tabulate(self, reference: Floats) -> bool:
        if self._cost.constraints or not self._is_poisson:
            return False
        if self._cost.name:
            return self.size <= _MOST_TABULATED
        # For few classes it is surer to try every order than to take a user's cost for a sum.
        has_a_fit_size = self.most_enumerated < self.size <= _MOST_TABULATED_FOR_USERS
        return has_a_fit_size and self._is_a_sum(reference)

    def table(self, start: Ints) -> SetTable | None:
        reference = self._function.vertices(start)[0]
        if not self._can_tabulate(reference):
            return None
        sets = all_sets(self.size)
        waits = self._waits_in_last_place(sets)
        terms = self._terms(waits, sets, reference)
        return SetTable(terms, self._excess(waits), largest=self._cost.name == "worst_wait")

    def _reluctance(self, waits: Floats) -> Floats:
        """Return how much each class minds these waits.

        For a maximum that is its term. For a sum it goes as the slope of its term over its load.
        """
        terms = self._cost.terms(waits)
        if self._cost.name == "worst_wait":
            return terms
        with np.errstate(all="ignore"):
            rises = terms - self._cost.terms(0.999 * waits)
            return rises / (waits * np.maximum(self._function.loads, TINY))

    def from_the_bottom(self, start: Ints) -> Ints:
        """Give each last free place to the class that minds it least, of those whose cap allows it.

        This is Lawler's rule: it meets the caps if any order does, and is exact for `worst_wait`.
        """
        has_traffic = self._function.loads > 0
        unplaced = np.ones(self.size, dtype=bool)
        from_last = []
        while unplaced.any():
            waits = self._waits_in_last_place(unplaced[None])[0]
            # The last of these keys counts first.
            keys = (has_traffic, self._reluctance(waits), self._excess(waits), ~unplaced)
            chosen = np.lexsort(keys)[0]
            from_last.append(chosen)
            unplaced[chosen] = False
        return np.array(from_last[::-1])
