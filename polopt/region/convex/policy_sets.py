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

# more make each solve slower than they save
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
        self._count = int(function.active.sum())
        alone = np.eye(len(function.loads), dtype=bool)[function.active]
        self._least = function.bounds(alone) / function.loads[function.active] / function.scale
        self._chains: list[Ints] = []
        self._add(start[np.argsort(~function.active[start], kind="stable")])

    def _add(self, order: Ints) -> None:
        self._chains = [each for each in self._chains if (each != order).any()] + [order]

    def constraints(self, relative: cp.Variable) -> list[cp.Constraint]:
        function = self.function
        count = self._count
        copy = cp.Variable(len(function.loads))
        made = [copy == relative, copy[function.active] >= self._least]
        if not function.active.all():
            made.append(copy[~function.active] == 0)
        chains = np.array(self._chains)
        for order, bounds in zip(chains[:, :count], function.chains(chains), strict=True):
            above = np.cumsum(function.loads[order])
            means = cp.Variable(count)
            shares = function.loads[order] / above
            least = bounds[:count] / above / function.scale
            carried = sparse.diags_array(1 - shares[1:], offsets=-1, shape=(count, count))
            made.append(
                (sparse.eye_array(count) - carried) @ means == cp.multiply(shares, copy[order])
            )
            made += [means[:-1] >= least[:-1]] if count > 1 else []
        return [*made, means[-1] == least[-1]]

    def refine(self, relative: Floats, prices: Floats) -> bool:
        """Add chains if the point lies outside the region. Returns whether it does."""
        function = self.function
        waits = relative * self.function.scale
        idle = ~self.function.active
        orders = function.tight_orders(waits, 1.0, idle)
        shortfall = 1 - function.prefix_sums(waits, orders) / function.chains(orders)
        if shortfall.max() < _INSIDE:
            return False
        worst = prefix_at(orders, np.argmax(shortfall))
        ranking = function.cheapest_order(prices)
        indices = np.divide(prices, function.loads, out=np.zeros(len(prices)), where=~idle)
        levels = np.empty(len(prices), dtype=int)
        drops = np.diff(indices[ranking], prepend=0)
        levels[ranking] = np.cumsum(drops < -_SAME_PRICE * np.abs(indices).max())
        self._chains = self._chains[-max(_CONSTRAINTS_KEPT // self._count, _FEWEST_CHAINS_KEPT) :]
        self._add(np.lexsort((waits, ~worst, idle)))
        self._add(np.lexsort((waits, levels, idle)))
        return True

    def lowest(self, prices: Floats) -> float:
        """The least prices . waits of any policy."""
        return float(self.function.vertices(self.function.cheapest_order(prices))[0] @ prices)

    def mix(self, waits: Floats) -> Rule:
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
        shares = cp.Variable(len(self._orders), nonneg=True)
        return [self._points.T @ shares == relative, cp.sum(shares) == 1]

    def _promising(self, prices: Floats) -> Ints:
        function = self.function
        size = len(prices)
        order = function.cheapest_order(prices)
        others = np.tile(order, (size if size <= _MOST_CLASSES_SWAPPED else 1, 1))
        for place in range(1, len(others)):
            others[place, [place - 1, place]] = order[[place, place - 1]]
        return np.vstack([others, function.cheapest_order(prices * function.classes.services)])

    def refine(self, relative: Floats, prices: Floats) -> bool:
        others = self._promising(prices)
        points = self.function.vertices(others) / self.function.scale
        better = points @ prices < relative @ prices - _WORTH_POOLING * (np.abs(prices) @ relative)
        self._orders = np.vstack([self._orders, others[better]])
        self._points = np.vstack([self._points, points[better]])
        return bool(better.any()) and len(self._orders) < _MOST_ORDERS_POOLED + 4 * len(prices)

    def lowest(self, prices: Floats) -> float:
        """The least prices . waits of any policy if b is supermodular, and else of any in sight."""
        points = np.vstack(
            [self.function.vertices(self._promising(prices)), self._points * self.function.scale]
        )
        return float((points @ prices).min())

    def mix(self, waits: Floats) -> Rule:
        return fewest_orders(self._orders, self._points, waits / self.function.scale)


PolicySet = Cuts | Hull
