"""Bounds on the least cost that do not trust the solver.

For any prices p, the cost f of waits W that a policy attains is at least

    (the least p . W over the policies) + (the least f(W) - p . W over all waits within the caps).

The index rule gives the first part exactly. A named cost is a sum or a maximum over the classes,
so the second part splits into one search along a line for each. Poor prices only weaken the bound.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.times import Floats
from polopt.region.convex.cost import Cost
from polopt.region.convex.policy_sets import PolicySet

PROVEN = 1e-5
"""A policy is called optimal if its gap is under this."""

_THIRDS = 100  # each leaves two thirds of an interval, so this reaches the last digit


def gap(cost: Cost, waits: Floats, bound: float) -> float:
    """Return how far the cost of these waits may lie above the least, as a share of it."""
    above = cost.value(waits) - bound
    size = cost.size(waits)
    if above <= 0:
        return 0.0
    if 0 < size < math.inf:
        return above / size
    return math.inf


def _least_sum(cost: Cost, prices: Floats, longest: Floats) -> float:
    """Return the least f(W) - p . W for a cost that is a sum, by a ternary search in each wait."""

    def net(waits: Floats) -> Floats:
        return cost.terms(waits) - prices * waits

    low = np.zeros(len(prices))
    high = longest
    for _ in range(_THIRDS):
        left = (2 * low + high) / 3
        right = (low + 2 * high) / 3
        is_rising = net(left) <= net(right)
        low = np.where(is_rising, low, left)
        high = np.where(is_rising, right, high)
    return float(net(low).sum())


def _least_maximum(cost: Cost, prices: Floats, longest: Floats) -> float:
    """Return the least f(W) - p . W for a cost that is the largest weighted wait.

    Under a given maximum, each wait that has a price is as long as it may be. What results is
    linear between the maxima at which some wait reaches its longest, so only those are tried.
    """
    weights = cost.terms(np.ones(len(prices)))
    maxima = np.append(weights * longest, 0.0)
    # A row of waits for each maximum. A class with no weight is held by its longest wait alone.
    waits = np.tile(longest, (len(maxima), 1))
    np.divide(maxima[:, None], weights, out=waits, where=weights > 0)
    waits = np.minimum(waits, longest)
    return float((maxima - waits @ np.maximum(prices, 0)).min())


def bound_from_prices(policies: PolicySet, cost: Cost, caps: Floats, prices: Floats) -> float:
    """Return a cost that no policy within the caps can beat, by the formula above.

    It leaves out a user's constraints. Of a user's cost, only the sign is known.
    """
    if cost.name is None or not np.isfinite(prices).all():
        return cost.floor
    longest = np.minimum(policies.function.longest, caps)
    least_net = _least_maximum if cost.name == "worst_wait" else _least_sum
    return max(policies.lowest(prices) + least_net(cost, prices, longest), cost.floor)
