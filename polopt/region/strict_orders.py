"""The best single strict order.

A class's wait depends only on the set of classes above it. So for a cost that is a sum or a
maximum over the classes, the best order follows by dynamic programming over the 2^N sets.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from polopt.advice.judging import CAP_TOLERANCE
from polopt.analytic.priority import renewal, strict
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats, Ints
from polopt.region.cost import Cost
from polopt.region.region import all_sets

_MOST_BY_SETS = 16
_MOST_BY_SETS_FOR_USER_COST = 12
_MOST_ENUMERATED = 7


@dataclass(frozen=True, eq=False)
class BestOrder:
    """`found_by` is `index rule`, `dynamic programming`, `enumeration` or `search`."""

    order: Ints
    found_by: str


def index_order(classes: Classes, worth: Floats) -> Ints:
    """The largest `worth` / load first, which minimises sum(worth x wait) over the region."""
    return np.argsort(-worth / np.maximum(classes.loads, 1e-300), kind="stable")


def linear_worth(classes: Classes, cost: Cost) -> Floats | None:
    """Each class's cost for a unit of wait, if the objective is linear."""
    if cost.objective == "mean_wait":
        return classes.stakes.shares
    if cost.objective == "cost" and not classes.stakes.has_costs:
        return np.where(classes.active, classes.stakes.weights, 0.0)
    return None


class OrderSearch:
    """Ranks orders by how far they break `caps` and the user's constraints, and then by cost."""

    def __init__(self, classes: Classes, cost: Cost, caps: Floats) -> None:
        self._classes, self._cost, self._size = classes, cost, len(caps)
        self._caps = np.where(classes.active, caps, math.inf)

    def _excess(self, waits: Floats) -> Floats:
        """Each class's part of the violation; an unstable class counts for far more than a cap."""
        with np.errstate(all="ignore"):
            over = np.log(waits / self._caps) - CAP_TOLERANCE
        return np.where(self._classes.active & np.isinf(waits), 1e6, np.where(over > 0, over, 0.0))

    def _best_of(self, orders: Any) -> tuple[Ints, tuple[float, float]]:
        orders = np.asarray(orders)
        waits = renewal.order_waits(self._classes, orders)
        violation = self._excess(waits).sum(axis=1) + self._cost.breaches(self._classes, waits)
        values = self._cost.values(self._classes, waits)
        best = np.lexsort((values, violation.round(11)))[0]
        return orders[best], (round(float(violation[best]), 11), float(values[best]))

    def _last_among(self, sets: Any, factors: Any) -> Floats:
        """The wait of each class when it goes right after the rest of each set."""
        classes = self._classes
        above = (sets @ classes.loads)[:, None] - classes.loads
        residual = (
            (sets @ classes.residuals)[:, None] if classes.preemptive else classes.residuals.sum()
        )
        return np.asarray(
            factors * strict.wait_below(classes, slice(None), np.maximum(above, 0), residual)
        )

    def _terms(self, waits: Floats, sets: Any, reference: Floats) -> Floats:
        """Each class's part of the cost. A user's cost is probed one class at a time."""
        if not callable(self._cost.objective):
            return self._classes.stakes.terms(self._cost.objective, waits, waits)
        rows, columns = np.nonzero(sets)
        points = np.tile(reference, (len(rows), 1))
        points[np.arange(len(rows)), columns] = waits[rows, columns]
        terms = np.zeros(waits.shape)
        terms[rows, columns] = self._cost.values(self._classes, points)
        return terms

    def _is_a_sum(self, reference: Floats) -> bool:
        """Whether the user's cost adds up class by class, as tried on some random orders."""
        orders = np.random.default_rng(0).permuted(np.tile(np.arange(self._size), (12, 1)), axis=1)
        waits = strict.order_waits(self._classes, orders)
        base = self._cost.values(self._classes, reference[None])
        with np.errstate(invalid="ignore"):
            added = (self._terms(waits, np.ones(waits.shape), reference) - base).sum(axis=1) + base
        return bool(np.allclose(added, self._cost.values(self._classes, waits), rtol=1e-9, atol=0))

    def _by_sets(self, factors: Any, reference: Floats) -> Ints:
        sets, bits = all_sets(self._size), 1 << np.arange(self._size)
        waits = self._last_among(sets, factors)
        terms, excess = self._terms(waits, sets, reference), self._excess(waits)
        combine = np.maximum if self._cost.objective == "worst_wait" else np.add
        violation, value, last = np.zeros(len(sets)), np.zeros(len(sets)), np.zeros(len(sets), int)
        counts = sets.sum(axis=1)
        for count in range(1, self._size + 1):
            layer = np.flatnonzero(counts == count)
            rest = layer[:, None] ^ bits
            violations = np.where(sets[layer], violation[rest] + excess[layer], math.inf)
            values = combine(value[rest], terms[layer])
            last[layer] = best = np.lexsort((values, violations.round(11)))[:, 0]
            rows = np.arange(len(layer))
            violation[layer], value[layer] = violations[rows, best], values[rows, best]
        order, left = [], len(sets) - 1
        while left:
            order.append(last[left])
            left ^= bits[last[left]]
        return np.array(order[::-1])

    def _from_the_back(self, factors: Any) -> Ints:
        """Fill the last place with the class that minds it least, of those whose cap allows it.

        This is Lawler's rule: it meets the caps if any order does, and is exact for `worst_wait`.
        """
        classes, objective = self._classes, self._cost.objective
        objective = "mean_wait" if callable(objective) else objective
        left, order = np.ones(self._size, dtype=bool), []
        while left.any():
            waits = self._last_among(left[None], factors)[0]
            minds = classes.stakes.terms(objective, waits, waits)
            if objective != "worst_wait":
                with np.errstate(all="ignore"):
                    less = classes.stakes.terms(objective, 0.999 * waits, waits)
                    minds = (minds - less) / (waits * np.maximum(classes.loads, 1e-300))
            ranking = np.lexsort((classes.loads > 0, minds, self._excess(waits), ~left))
            order.append(ranking[0])
            left[ranking[0]] = False
        return np.array(order[::-1])

    def _improve(self, order: Ints, merit: tuple[float, float]) -> Ints:
        """Move one class at a time by a few places, for as long as that helps."""
        slow = (
            callable(self._cost.objective) or self._cost.constraints or self._classes.renewal.any()
        )
        reach = max((100 if slow else 600) // self._size, 1)
        places = np.arange(self._size)
        moves = [
            np.insert(np.delete(places, old), new, old)
            for old in range(self._size)
            for new in range(max(old - reach, 0), min(old + reach + 1, self._size))
            if new not in (old, old - 1)
        ][: 20_000 // self._size if self._classes.renewal.any() else 4_000_000 // self._size]
        for _ in range(
            max(min((3000 if slow else 40_000) // max(len(moves), 1), 8_000 // self._size), 2)
            if moves
            else 0
        ):
            candidate, better = self._best_of(order[np.array(moves)])
            if better >= merit:
                break
            order, merit = candidate, better
        return order

    def best(self, hints: Any = ()) -> BestOrder:
        """`hints` are orders worth starting from."""
        classes, cost, size = self._classes, self._cost, self._size
        poisson, worth = not classes.renewal.any(), linear_worth(classes, cost)
        uncapped = (self._caps == math.inf).all() and cost.constraints is None
        if worth is not None and uncapped and poisson and not classes.preemptive:
            return BestOrder(index_order(classes, worth), "index rule")
        plain = poisson and cost.constraints is None and classes.loads.sum() < 1
        if (callable(cost.objective) or not plain) and size <= _MOST_ENUMERATED - 2 * (not poisson):
            return BestOrder(
                self._best_of(list(itertools.permutations(range(size))))[0], "enumeration"
            )
        start, merit = self._best_of([self._from_the_back(1.0), *hints])
        reference = strict.order_waits(classes, start)[0]
        with np.errstate(invalid="ignore"):
            factors = (
                1.0
                if poisson
                else np.nan_to_num(renewal.order_waits(classes, start)[0] / reference, nan=1.0)
            )
        by_sets = size <= _MOST_BY_SETS
        if callable(cost.objective):
            by_sets = plain and size <= _MOST_BY_SETS_FOR_USER_COST and self._is_a_sum(reference)
        if by_sets and plain:
            return BestOrder(self._by_sets(factors, reference), "dynamic programming")
        start, merit = self._best_of(
            [start, self._by_sets(factors, reference) if by_sets else self._from_the_back(factors)]
        )
        return BestOrder(self._improve(start, merit), "search")
