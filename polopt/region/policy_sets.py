"""The waits that policies attain, as cvxpy constraints that are generated as they are needed."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from polopt.analytic.priority import renewal
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Floats, Ints
from polopt.region.cost import wait_scale
from polopt.region.region import likely_tight, set_bounds

_CONSTRAINTS_KEPT = 1200
_INSIDE = 2e-8
_MOST_ORDERS_POOLED = 500


class Cuts:
    """The exact region, by the few of its 2^N constraints that turn out to matter.

    They come in chains: the prefixes of an order, written sparsely as running means. Each round
    adds the chain of the classes by wait, which holds the most violated constraint, and the chain
    by the last solution's prices, which is the one that binds if those prices are right.
    """

    def __init__(self, classes: Classes) -> None:
        self._classes, self._count = classes, int(classes.active.sum())
        self._chains: list[Ints] = []
        self._add(np.argsort(~classes.active, kind="stable"))

    def _add(self, order: Ints) -> None:
        order = order[: self._count]
        self._chains = [each for each in self._chains if (each != order).any()] + [order]

    def _least_means(self, sets: Bools) -> Floats:
        """The least that each set's load-weighted mean of relative waits can be."""
        classes = self._classes
        return np.asarray(set_bounds(classes, sets) / (sets @ classes.loads) / wait_scale(classes))

    def constraints(self, relative: Any) -> list[Any]:
        classes, size = self._classes, len(self._classes.names)
        # A copy of the waits, so that the first constraint's dual holds their prices.
        copy = cp.Variable(size)
        alone = self._least_means(np.eye(size, dtype=bool)[classes.active])
        made = [copy == relative, copy[classes.active] >= alone]
        if not classes.active.all():
            made.append(copy[~classes.active] == 0)
        for order in self._chains:
            shares, means = (
                classes.loads[order] / np.cumsum(classes.loads[order]),
                cp.Variable(len(order)),
            )
            steps = sparse.eye_array(len(order)) - sparse.diags_array(
                1 - shares[1:], offsets=-1, shape=(len(order),) * 2
            )
            sets = np.zeros((len(order), size), dtype=bool)
            sets[:, order] = np.tri(len(order), dtype=bool)
            least = self._least_means(sets)
            made.append(steps @ means == cp.multiply(shares, copy[order]))
            made += [means[:-1] >= least[:-1]] if len(order) > 1 else []
        return [*made, means[-1] == least[-1]]

    def refine(self, relative: Floats, constraints: list[Any]) -> bool:
        """Add chains if the point lies outside the region. Returns whether it does."""
        classes, waits = self._classes, relative * wait_scale(self._classes)
        sets = likely_tight(classes, waits, 1.0, ~classes.active) & classes.active
        shortfall = 1 - sets @ (classes.loads * waits) / set_bounds(classes, sets)
        if shortfall.max() < _INSIDE:
            return False
        worst = sets[np.argmax(shortfall)]
        prices = constraints[0].dual_value / np.maximum(classes.loads, 1e-300)
        ranking = np.argsort(-prices, kind="stable")
        levels = np.empty(len(prices), dtype=int)
        spread = np.abs(prices[classes.active]).max()
        levels[ranking] = np.cumsum(np.diff(prices[ranking], prepend=0) < -1e-6 * spread)
        self._chains = self._chains[-max(_CONSTRAINTS_KEPT // self._count, 4) :]
        self._add(np.lexsort((waits, ~worst, ~classes.active)))
        self._add(np.lexsort((waits, levels, ~classes.active)))
        return True


class Hull:
    """The mixes of a growing pool of strict orders, for where no region is known.

    Busy periods do not depend on the order, so a mix's waits are the mean of its orders' waits
    whatever the arrivals and the service. New orders come from the index rule on the prices of the
    last solution, and from its neighbours; that finds the best mix if b is supermodular.
    """

    def __init__(self, classes: Classes, orders: Any) -> None:
        self._classes = classes
        self.orders = np.unique(np.asarray(orders), axis=0)
        self.points = self._points(self.orders)

    def _points(self, orders: Any) -> Floats:
        waits = renewal.order_waits(self._classes, orders)
        return np.where(self._classes.active, waits, 0.0) / wait_scale(self._classes)

    def constraints(self, relative: Any) -> list[Any]:
        self.shares = cp.Variable(len(self.orders), nonneg=True)
        return [self.points.T @ self.shares == relative, cp.sum(self.shares) == 1]

    def refine(self, relative: Floats, constraints: list[Any]) -> bool:
        prices, size = constraints[0].dual_value, len(relative)
        order = np.argsort(-prices / np.maximum(self._classes.loads, 1e-300), kind="stable")
        by_service = np.argsort(
            -prices * self._classes.services / np.maximum(self._classes.loads, 1e-300)
        )
        others = np.tile(order, (size if size <= 30 else 1, 1))
        for place in range(1, len(others)):
            others[place, [place - 1, place]] = order[[place, place - 1]]
        others = np.vstack([others, by_service])
        points = self._points(others)
        better = points @ prices < relative @ prices - 1e-7 * (np.abs(prices) @ relative)
        self.orders = np.vstack([self.orders, others[better]])
        self.points = np.vstack([self.points, points[better]])
        return bool(better.any()) and len(self.orders) < _MOST_ORDERS_POOLED + 4 * size
