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


class RankingByMeans:
    """By how far orders break `caps` and the user's constraints, and then by cost.

    Each size here is what takes about a second. A user's cost and renewal arrivals are slower.
    """

    def __init__(self, function: SetFunction, cost: Cost, caps: Floats, stop_at: float) -> None:
        self._function = function
        self._classes = function.classes
        self._cost = cost
        self._caps = np.where(function.active, caps, math.inf)
        self.size = len(caps)
        self._poisson = not function.classes.renewal.any()
        self._stop_at = stop_at
        quick = cost.name and not cost.constraints and self._poisson
        self.batch, self.most_enumerated = 1200 if quick else 200, 7 if self._poisson else 5
        waits = 10_000_000 if self._poisson else 200_000
        self._left = min(40_000 if quick else 3000, waits // self.size)

    def may_go_on(self) -> bool:
        return self._left > 0 and time.monotonic() < self._stop_at

    def _excess(self, waits: Floats) -> Floats:
        with np.errstate(all="ignore"):
            over = np.log(waits / self._caps) - CAP_TOLERANCE
        return np.where(over > 0, over, 0.0)

    def best_of(self, orders: Sequence[Ints]) -> Ints:
        self._left -= len(orders)
        waits = self._function.vertices(orders)
        violation = self._excess(waits).sum(axis=1)
        values = self._cost.values(waits)
        if self._cost.constraints:
            violation += [self._cost.breach(row) for row in waits]
        return orders[int(np.lexsort((values, violation.round(DIGITS)))[0])]

    def by_index(self) -> Ints | None:
        worth = self._cost.worth
        uncapped = (self._caps == math.inf).all()
        if worth is None or self._cost.constraints or not (uncapped and self._function.is_known):
            return None
        return self._function.cheapest_order(worth)

    def _last_among(self, sets: Bools) -> Floats:
        """The wait of each class when it goes right after the rest of each set, were it Poisson."""
        classes = self._classes
        base, parts = strict.found_work(classes)
        above = np.maximum((sets @ classes.loads)[:, None] - classes.loads, 0)
        return strict.wait_below(classes, slice(None), above, base + (sets @ parts)[:, None])

    def _terms(self, waits: Floats, sets: Bools, reference: Floats) -> Floats:
        """Each class's part of the cost. A user's cost is probed one class at a time."""
        if self._cost.name:
            return self._cost.terms(waits)
        rows, columns = np.nonzero(sets)
        points = np.tile(reference, (len(rows), 1))
        points[np.arange(len(rows)), columns] = waits[rows, columns]
        terms = np.zeros(waits.shape)
        terms[rows, columns] = self._cost.values(points) - self._cost.value(reference)
        return terms

    def _is_a_sum(self, reference: Floats) -> bool:
        """Whether the user's cost adds up class by class, as tried on some random orders."""
        orders = np.tile(np.arange(self.size), (12, 1))
        waits = self._function.vertices(np.random.default_rng(0).permuted(orders, axis=1))
        with np.errstate(invalid="ignore"):
            terms = self._terms(waits, np.ones(waits.shape, dtype=bool), reference)
            added = terms.sum(axis=1) + self._cost.value(reference)
        return bool(np.allclose(added, self._cost.values(waits), rtol=1e-9, atol=0))

    def table(self, start: Ints) -> SetTable | None:
        cost = self._cost
        reference = self._function.vertices(start)[0]
        if cost.constraints or not self._poisson or self.size > (16 if cost.name else 12):
            return None
        if not (cost.name or (self.size > self.most_enumerated and self._is_a_sum(reference))):
            return None
        waits = self._last_among(sets := all_sets(self.size))
        terms = self._terms(waits, sets, reference)
        return SetTable(terms, self._excess(waits), cost.name == "worst_wait")

    def from_the_bottom(self, start: Ints) -> Ints:
        """Fill the last place with the class that minds it least, of those whose cap allows it.

        This is Lawler's rule: it meets the caps if any order does, and is exact for `worst_wait`.
        """
        loads = self._function.loads
        left = np.ones(self.size, dtype=bool)
        order = []
        while left.any():
            waits = self._last_among(left[None])[0]
            minds = self._cost.terms(waits)
            if self._cost.name != "worst_wait":
                with np.errstate(all="ignore"):
                    minds = (minds - self._cost.terms(0.999 * waits)) / (
                        waits * np.maximum(loads, TINY)
                    )
            order.append(np.lexsort((loads > 0, minds, self._excess(waits), ~left))[0])
            left[order[-1]] = False
        return np.array(order[::-1])
