"""The waits that policies attain, as cvxpy constraints that are generated as they are needed.

Both kinds of set take `relative`, the waits over the set function's scale, and put first the
constraint whose dual holds the waits' prices.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from polopt.arrays.classes import Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.forms import fewest_orders, mix_for
from polopt.region.set_function import SetFunction, prefix_at

# More constraints than this make each solve slower than they save.
_CONSTRAINTS_KEPT = 1200
_FEWEST_CHAINS_KEPT = 4
_INSIDE = 2e-8  # a point this near the region, relatively, is in it: the solver does no better
_SAME_PRICE = 1e-6  # of the largest
_MOST_ORDERS_POOLED = 500
_MOST_CLASSES_SWAPPED = 30  # beyond this, an order's neighbours cost more than they find
_WORTH_POOLING = 1e-7  # the least share of the cost that a new order must promise


class Cuts:
    """The exact region, by the few of its 2^N constraints that turn out to matter.

    They come in chains: the prefixes of an order, written sparsely as running means. Each round
    adds the chain of the classes by wait, which holds the most violated constraint, and the chain
    by the last solution's prices, which is the one that binds if those prices are right.
    """

    def __init__(self, function: SetFunction, start: Ints) -> None:
        self.function = function
        active = function.active
        self._active_count = int(active.sum())
        alone = np.eye(len(function.loads), dtype=bool)[active]
        self._least_waits = function.bounds(alone) / function.loads[active] / function.scale
        # Every chain has the classes with no traffic at its end.
        self._chains: list[Ints] = [start[np.argsort(~active[start], kind="stable")]]

    def _add(self, order: Ints) -> None:
        """Make this order's chain the newest."""
        self._chains = [chain for chain in self._chains if (chain != order).any()]
        self._chains.append(order)

    def constraints(self, relative: cp.Variable) -> list[cp.Constraint]:
        """Return the constraints of the chains so far."""
        function = self.function
        count = self._active_count
        # They bind a copy, so that the dual of the first gathers the prices of them all.
        copy = cp.Variable(len(function.loads))
        constraints = [copy == relative, copy[function.active] >= self._least_waits]
        if not function.active.all():
            constraints.append(copy[~function.active] == 0)

        chains = np.array(self._chains)
        for order, bounds in zip(chains[:, :count], function.chains(chains), strict=True):
            # `means[k]` is the mean wait, weighted by load, of the classes down to place k:
            # means[k] = (1 - shares[k]) means[k - 1] + shares[k] wait[k].
            prefix_loads = np.cumsum(function.loads[order])
            shares = function.loads[order] / prefix_loads
            means = cp.Variable(count)
            carried = sparse.diags_array(1 - shares[1:], offsets=-1, shape=(count, count))
            recurrence = sparse.eye_array(count) - carried
            constraints.append(recurrence @ means == cp.multiply(shares, copy[order]))
            least_means = bounds[:count] / prefix_loads / function.scale
            if count > 1:
                constraints.append(means[:-1] >= least_means[:-1])
        # Every chain ends with all the classes, whose mean the conservation law fixes.
        constraints.append(means[-1] == least_means[-1])
        return constraints

    def refine(self, relative: Floats, prices: Floats) -> bool:
        """Add chains if the point lies outside the region. Return whether it does."""
        function = self.function
        waits = relative * function.scale
        idle = ~function.active
        orders = function.tight_orders(waits, 1.0, idle)
        shortfall = 1 - function.prefix_sums(waits, orders) / function.chains(orders)
        if shortfall.max() < _INSIDE:
            return False
        most_violated = prefix_at(orders, np.argmax(shortfall))
        kept_count = max(_CONSTRAINTS_KEPT // self._active_count, _FEWEST_CHAINS_KEPT)
        self._chains = self._chains[-kept_count:]
        self._add(np.lexsort((waits, ~most_violated, idle)))
        self._add(np.lexsort((waits, self._price_levels(prices), idle)))
        return True

    def _price_levels(self, prices: Floats) -> Ints:
        """Return each class's rank by price / load, with one rank for those that nearly tie."""
        function = self.function
        order = function.cheapest_order(prices)
        indices = np.zeros(len(prices))
        np.divide(prices, function.loads, out=indices, where=function.active)
        changes = np.diff(indices[order], prepend=0)
        levels = np.empty(len(prices), dtype=int)
        levels[order] = np.cumsum(changes < -_SAME_PRICE * np.abs(indices).max())
        return levels

    def lowest(self, prices: Floats) -> float:
        """Return the least prices . waits of any policy."""
        order = self.function.cheapest_order(prices)
        return float(self.function.vertices(order)[0] @ prices)

    def mix(self, waits: Floats) -> Rule:
        """Return a mix of strict orders that attains these waits."""
        return mix_for(self.function, waits)


class Hull:
    """The mixes of a growing pool of strict orders, for where no region is known.

    Busy periods do not depend on the order, so a mix's waits are the mean of its orders' waits
    whatever the arrivals and the service. New orders come from the index rule on the prices of the
    last solution, and from its neighbours; that finds the best mix if b is supermodular.
    """

    def __init__(self, function: SetFunction, orders: ArrayLike) -> None:
        self.function = function
        self._orders = np.unique(np.asarray(orders), axis=0)
        self._points = function.vertices(self._orders) / function.scale

    def constraints(self, relative: cp.Variable) -> list[cp.Constraint]:
        """Return the constraints that make the waits a mean of the pool's."""
        shares = cp.Variable(len(self._orders), nonneg=True)
        return [self._points.T @ shares == relative, cp.sum(shares) == 1]

    def _promising(self, prices: Floats) -> Ints:
        """Return the index rule's order, its swaps of neighbours, and the order by price / rate."""
        function = self.function
        size = len(prices)
        by_index = function.cheapest_order(prices)
        orders = np.tile(by_index, (size if size <= _MOST_CLASSES_SWAPPED else 1, 1))
        for place in range(1, len(orders)):
            orders[place, [place - 1, place]] = by_index[[place, place - 1]]
        by_rate = function.cheapest_order(prices * function.classes.services)
        return np.vstack([orders, by_rate])

    def refine(self, relative: Floats, prices: Floats) -> bool:
        """Pool the orders that cost less than this point. Return whether to solve again."""
        orders = self._promising(prices)
        points = self.function.vertices(orders) / self.function.scale
        to_beat = relative @ prices - _WORTH_POOLING * (np.abs(prices) @ relative)
        is_cheaper = points @ prices < to_beat
        self._orders = np.vstack([self._orders, orders[is_cheaper]])
        self._points = np.vstack([self._points, points[is_cheaper]])
        has_room = len(self._orders) < _MOST_ORDERS_POOLED + 4 * len(prices)
        return bool(is_cheaper.any()) and has_room

    def lowest(self, prices: Floats) -> float:
        """Return the least prices . waits of any policy in sight.

        If b is supermodular, that is the least of all.
        """
        promising = self.function.vertices(self._promising(prices))
        pooled = self._points * self.function.scale
        return float((np.vstack([promising, pooled]) @ prices).min())

    def mix(self, waits: Floats) -> Rule:
        """Return a mix of few of the pool's orders that attains these waits."""
        return fewest_orders(self._orders, self._points, waits / self.function.scale)


PolicySet = Cuts | Hull
