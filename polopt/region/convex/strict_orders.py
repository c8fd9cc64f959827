"""The best single strict order for a cost of the mean waits.

A class's wait depends only on the set of classes above it. So for a cost that is a sum or a
maximum over the classes, the best order follows by dynamic programming over the 2^N sets.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polopt.advice.scoring.judging import CAP_TOLERANCE
from polopt.analytic.priority import strict
from polopt.analytic.priority.common import TINY
from polopt.arrays.times import Bools, Floats, Ints
from polopt.region.convex.cost import Cost
from polopt.region.orders import DIGITS, best_by_sets, moves
from polopt.region.set_function import SetFunction, all_sets

# The most classes for which each exact method takes about a second.
_MOST_BY_SETS, _MOST_BY_SETS_FOR_USER_COST = 16, 12
_MOST_ENUMERATED, _MOST_ENUMERATED_WITH_RENEWAL = 7, 5
# The orders that a descent may try: at each step, and in all. A user's cost is slower to read.
_QUICK_TRIES, _SLOW_TRIES = (1200, 40_000), (200, 3000)
_MOST_WAITS, _MOST_RENEWAL_WAITS = (
    10_000_000,
    200_000,
)  # in all, which is what binds for many classes
_ORDERS_PROBED = 12  # to tell whether a user's cost is a sum
_SHORTER = 0.999  # a wait this much shorter shows how much a class minds it


@dataclass(frozen=True, eq=False)
class BestOrder:
    """`found_by` is `index rule`, `dynamic programming`, `enumeration` or `search`."""

    order: Ints
    found_by: str


class OrderSearch:
    """Ranks orders by how far they break `caps` and the user's constraints, and then by cost."""

    def __init__(self, function: SetFunction, cost: Cost, caps: Floats, deadline: float) -> None:
        self._function, self._classes, self._cost = function, function.classes, cost
        self._caps, self._size = np.where(function.active, caps, math.inf), len(caps)
        self._poisson, self._deadline = not function.classes.renewal.any(), deadline

    def _excess(self, waits: Floats) -> Floats:
        with np.errstate(all="ignore"):
            over = np.log(waits / self._caps) - CAP_TOLERANCE
        return np.where(over > 0, over, 0.0)

    def _best_of(self, orders: ArrayLike) -> tuple[Ints, tuple[float, float]]:
        waits = self._function.vertices(orders)
        violation, values = self._excess(waits).sum(axis=1), self._cost.values(waits)
        if self._cost.constraints:
            violation += [self._cost.breach(row) for row in waits]
        best = np.lexsort((values, violation := violation.round(DIGITS)))[0]
        return np.asarray(orders)[best], (float(violation[best]), float(values[best]))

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
        orders = np.tile(np.arange(self._size), (_ORDERS_PROBED, 1))
        waits = self._function.vertices(np.random.default_rng(0).permuted(orders, axis=1))
        with np.errstate(invalid="ignore"):
            terms = self._terms(waits, np.ones(waits.shape, dtype=bool), reference)
            added = terms.sum(axis=1) + self._cost.value(reference)
        return bool(np.allclose(added, self._cost.values(waits), rtol=1e-9, atol=0))

    def _by_sets(self, factors: Floats | float, reference: Floats) -> Ints:
        sets = all_sets(self._size)
        waits = factors * self._last_among(sets)
        terms, largest = self._terms(waits, sets, reference), self._cost.name == "worst_wait"
        return best_by_sets(terms, self._excess(waits), largest=largest)

    def _from_the_back(self, factors: Floats | float) -> Ints:
        """Fill the last place with the class that minds it least, of those whose cap allows it.

        This is Lawler's rule: it meets the caps if any order does, and is exact for `worst_wait`.
        """
        loads, left, order = self._function.loads, np.ones(self._size, dtype=bool), []
        while left.any():
            waits = factors * self._last_among(left[None])[0]
            minds = self._cost.terms(waits)
            if self._cost.name != "worst_wait":
                with np.errstate(all="ignore"):
                    minds = (minds - self._cost.terms(_SHORTER * waits)) / (
                        waits * np.maximum(loads, TINY)
                    )
            order.append(np.lexsort((loads > 0, minds, self._excess(waits), ~left))[0])
            left[order[-1]] = False
        return np.array(order[::-1])

    def _improve(self, order: Ints, merit: tuple[float, float]) -> Ints:
        """Move one class at a time by a few places, for as long as that helps."""
        quick = self._cost.name and not self._cost.constraints and self._poisson
        each, in_all = _QUICK_TRIES if quick else _SLOW_TRIES
        in_all = min(in_all, (_MOST_WAITS if self._poisson else _MOST_RENEWAL_WAITS) // self._size)
        tried = moves(self._size, max(each // (2 * self._size), 1))[:in_all]
        for _ in range(in_all // len(tried) if len(tried) else 0):
            if time.monotonic() > self._deadline:
                break
            candidate, better = self._best_of(order[tried])
            if better >= merit:
                break
            order, merit = candidate, better
        return order

    def improved(self, first: BestOrder, hints: Sequence[Ints]) -> BestOrder:
        """Descend from the best of these orders, unless the first is known to be the best."""
        if first.found_by != "search":
            return first
        return BestOrder(self._improve(*self._best_of([first.order, *hints])), "search")

    def best(self) -> BestOrder:
        """The best order where an exact method applies, and otherwise one to be `improved`."""
        function, cost, size = self._function, self._cost, self._size
        uncapped = (self._caps == math.inf).all() and cost.constraints is None
        if cost.worth is not None and uncapped and function.is_known:
            return BestOrder(function.cheapest_order(cost.worth), "index rule")
        plain = self._poisson and cost.constraints is None
        few = _MOST_ENUMERATED if self._poisson else _MOST_ENUMERATED_WITH_RENEWAL
        if size <= few and not (cost.name and plain):
            every = list(itertools.permutations(range(size)))
            return BestOrder(self._best_of(every)[0], "enumeration")
        start = self._from_the_back(1.0)
        reference = function.vertices(start)[0]
        by_sets = size <= _MOST_BY_SETS
        if not cost.name:
            by_sets = plain and size <= _MOST_BY_SETS_FOR_USER_COST and self._is_a_sum(reference)
        if by_sets and plain:
            return BestOrder(self._by_sets(1.0, reference), "dynamic programming")
        if self._poisson and not by_sets:
            return BestOrder(start, "search")
        factors = reference / np.maximum(strict.order_waits(self._classes, start)[0], TINY)
        scaled = self._by_sets(factors, reference) if by_sets else self._from_the_back(factors)
        return BestOrder(self._best_of([start, scaled])[0], "search")
