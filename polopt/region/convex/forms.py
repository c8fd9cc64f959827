"""From a point of the region to a policy that attains it: a mix of orders, or slopes."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import lsq_linear, nnls

from polopt.analytic.priority.common import TINY, batch_excess
from polopt.analytic.priority.servers import Pool
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.set_function import SetFunction, prefix_at

_NOISE = 2e-9  # a share this small is the solver's noise
_TIGHT = 1e-7  # and so is a slack this small, against the work of its set
_NEIGHBOURS_WORK = 100  # or against this many times that of a light class at the set's edge
_ROUNDING = 1e-11  # relative, of a sum over classes
_MOST_SHRINKS = 100  # of one order's share; about five settle it
_WAITS_KEPT_TO = 4e-7  # relative, when a mix's least likely orders are dropped
_LEAST_SHARE = 1e-12  # a smaller one is only rounding
_SUM_WEIGHT = 1e3  # makes least squares keep the shares' sum at 1
# These two keep slopes positive.
_LEAST_RATIO = 1e-12
_LEAST_SLOPE = 1e-15


def mix_for(function: SetFunction, waits: Floats) -> Rule:
    """Return a mix of at most N strict orders whose mean is `waits`.

    Sort the classes by tier and by the wait still to be explained. Take as much of that order's
    vertex as leaves the remainder inside the region, split the tiers at the set that goes tight,
    and repeat. A split is never reopened and the remainder never rescaled, or errors would grow.
    """
    remainder = np.where(function.active, waits, 0.0)
    mass = 1.0  # the probability that is still to be given out
    # The classes with traffic begin in one tier. Each of the others has its own, below that.
    tiers: Ints | None = np.where(function.active, 0, 1 + np.arange(len(waits)))
    orders = []
    shares = []
    vertices = []
    while mass > _NOISE and tiers is not None:
        order = np.lexsort((remainder, tiers))
        vertex = function.vertices(order)[0]
        share, tiers = _largest_share(function, remainder, mass, vertex, tiers)
        orders.append(order)
        shares.append(share)
        vertices.append(vertex)
        remainder = remainder - share * vertex
        mass -= share
    return without_noise(np.array(orders), np.array(shares), np.array(vertices))


def _largest_share(
    function: SetFunction, remainder: Floats, mass: float, vertex: Floats, tiers: Ints
) -> tuple[float, Ints | None]:
    """Return how much of a vertex leaves the remainder in the region, and the tiers that result.

    There are no tiers if the vertex can take all the mass.
    """
    share = mass
    tight_set = None
    for _ in range(_MOST_SHRINKS):
        orders = function.tight_orders(remainder - share * vertex, mass - share, tiers)
        bounds = function.chains(orders)
        # Each set has this much slack, and each unit of the vertex uses up this much of it.
        slack = function.prefix_sums(remainder, orders) - mass * bounds
        use = function.prefix_sums(vertex, orders) - bounds
        limits = np.full(use.shape, math.inf)
        np.divide(slack, use, out=limits, where=use > _ROUNDING * bounds)
        limit = max(float(limits.min()), 0.0)
        if limit >= share * (1 - _ROUNDING):
            break
        share = limit
        tight_set = prefix_at(orders, np.argmin(limits))
    if tight_set is None:
        return share, None
    # Within each tier, the members of the tight set now go first.
    split_tiers = np.where(tight_set, 2 * tiers, 2 * tiers + 1)
    return share, np.unique(split_tiers, return_inverse=True)[1]


def fewest_orders(orders: Ints, points: Floats, target: Floats) -> Rule:
    """Return a mix of few of these orders, whose waits are `points`, that attains `target`.

    Non-negative least squares keeps only a basis of them.
    """
    scale = np.where(target > 0, target, 1.0)
    matrix = np.vstack([(points / scale).T, np.full(len(points), _SUM_WEIGHT)])
    right_side = np.append(target / scale, _SUM_WEIGHT)
    try:
        shares = nnls(matrix, right_side, maxiter=50 * sum(matrix.shape))[0]
    except RuntimeError:  # scipy 1.14 can circle where many orders are nearly alike
        shares = lsq_linear(matrix, right_side, bounds=(0, math.inf), method="bvls").x
    return without_noise(orders, shares, points)


def without_noise(orders: Ints, shares: Floats, points: Floats) -> Rule:
    """Return the mix of as few of the likeliest orders as keep the mean of `points` as it is."""
    likeliest = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _LEAST_SHARE)]
    # Row k is the mean over the first k + 1 of them, so the last row is the whole mix's.
    totals = np.cumsum(shares[likeliest, None] * points[likeliest], axis=0)
    means = totals / np.cumsum(shares[likeliest])[:, None]
    is_close = np.abs(means - means[-1]) <= _WAITS_KEPT_TO * np.abs(means[-1])
    kept = likeliest[: np.argmax(is_close.all(axis=1)) + 1]
    return Rule.mix(orders[kept], shares[kept])


def slopes_for(classes: Classes, waits: Floats) -> Rule:
    """Return accumulating priority with these waits, for Poisson events and no preemption.

    The classes are placed from the least urgent up. Kleinrock's equation for each class that is
    left is a quadratic in the ratio of the last slope to its own, and the nearest comes next. A
    tier ends where the classes that are left are a tight set.
    """
    # Several servers only scale and shift the waits of one fast server.
    pool = Pool.of(classes)
    waits = np.where(classes.active, np.maximum((waits - pool.shift) / pool.factor, TINY), 1.0)
    loads = pool.classes.loads
    excess = batch_excess(classes)
    residual = pool.classes.residuals.sum()
    work = loads * waits

    tiers = np.ones(len(waits), dtype=np.int64)
    slopes = np.ones(len(waits))
    unplaced = np.flatnonzero(classes.active)
    last = -1  # the class that was placed last; none at first
    tier = 1
    # The equation's right side at an infinite slope, and the rest of it at the last slope.
    fixed_work = 0.0
    weighted_work = 0.0
    overtaking_load = 0.0  # of the classes above the last one, as far as they overtake it
    while len(unplaced):
        spare = 1 - loads[unplaced].sum()
        fcfs_wait = (residual + loads[unplaced] @ excess[unplaced]) / spare
        waits_as_top_tier = fcfs_wait + excess[unplaced]
        slack = work[unplaced].sum() - loads[unplaced] @ waits_as_top_tier
        place = int(np.argmin(waits_as_top_tier / waits[unplaced]))

        opens_tier = True
        if last >= 0:
            edge_work = _NEIGHBOURS_WORK * min(work[last], work[unplaced[place]])
            opens_tier = slack <= _TIGHT * min(work[unplaced].sum(), edge_work)
        if opens_tier:
            tier -= 1
            fixed_work = fcfs_wait
            weighted_work = 0.0
            slope = 1.0
        else:
            linear = fixed_work + excess[unplaced] - waits[unplaced] * spare
            ratios = _positive_roots(weighted_work, linear, waits[unplaced] * overtaking_load)
            place = int(np.argmax(ratios))
            ratio = min(max(float(ratios[place]), _LEAST_RATIO), 1.0)
            slope = slopes[last] / ratio
            weighted_work *= ratio

        last = unplaced[place]
        unplaced = np.delete(unplaced, place)
        tiers[last] = tier
        slopes[last] = slope
        right_side = fixed_work + weighted_work + excess[last]
        overtaking_load = max(right_side / waits[last] - spare - loads[last], 0.0)
        fixed_work -= work[last]
        weighted_work += work[last]
    return normalised_slopes(tiers, slopes)


def _positive_roots(square: float, linear: Floats, constant: Floats) -> Floats:
    """Return the x with square x^2 + linear x = constant, in the form that does not cancel."""
    root = np.sqrt(linear**2 + 4 * square * constant)
    where_rising = 2 * constant / np.maximum(linear + root, TINY)
    return np.where(linear > 0, where_rising, (root - linear) / (2 * square))


def normalised_slopes(tiers: Ints, slopes: Floats) -> Rule:
    """Return accumulating priority in which the largest slope of each tier is 1."""
    tiers = np.unique(tiers, return_inverse=True)[1]  # numbered from 0, with no gaps
    largest = np.zeros(len(tiers))
    np.maximum.at(largest, tiers, slopes)
    return Rule.accumulating(tiers, np.maximum(slopes / largest[tiers], _LEAST_SLOPE))
