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
# keep slopes positive
_LEAST_RATIO = 1e-12
_LEAST_SLOPE = 1e-15


def _largest_share(
    function: SetFunction, remainder: Floats, mass: float, vertex: Floats, tiers: Ints
) -> tuple[float, Ints | None]:
    """How much of a vertex leaves the remainder in the region, and the tiers that then result."""
    share = mass
    split = None
    for _ in range(_MOST_SHRINKS):
        orders = function.tight_orders(remainder - share * vertex, mass - share, tiers)
        bounds = function.chains(orders)
        room = function.prefix_sums(remainder, orders) - mass * bounds
        use = function.prefix_sums(vertex, orders) - bounds
        limits = np.divide(
            room, use, out=np.full(use.shape, math.inf), where=use > _ROUNDING * bounds
        )
        if (least := max(float(limits.min()), 0.0)) >= share * (1 - _ROUNDING):
            break
        share = least
        split = 2 * tiers + ~prefix_at(orders, np.argmin(limits))
    return share, None if split is None else np.unique(split, return_inverse=True)[1]


def mix_for(function: SetFunction, waits: Floats) -> Rule:
    """At most N strict orders whose mean is `waits`.

    Sort the classes by tier and by the wait still to be explained. Take as much of that order's
    vertex as leaves the remainder inside the region, split the tiers at the set that goes tight,
    and repeat. A split is never reopened and the remainder never rescaled, or errors would grow.
    """
    remainder = np.where(function.active, waits, 0.0)
    mass = 1.0
    tiers: Ints | None = np.where(function.active, 0, 1 + np.arange(len(waits)))
    orders = []
    shares = []
    points = []
    while mass > _NOISE and tiers is not None:
        order = np.lexsort((remainder, tiers))
        vertex = function.vertices(order)[0]
        share, tiers = _largest_share(function, remainder, mass, vertex, tiers)
        orders.append(order)
        shares.append(share)
        points.append(vertex)
        remainder = remainder - share * vertex
        mass = mass - share
    return without_noise(np.array(orders), np.array(shares), np.array(points))


def fewest_orders(orders: Ints, points: Floats, target: Floats) -> Rule:
    """A mix of few of these orders that attains `target`; least squares keeps a basis of them."""
    scale = np.where(target > 0, target, 1.0)
    matrix = np.vstack([(points / scale).T, np.full(len(points), _SUM_WEIGHT)])
    wanted = np.append(target / scale, _SUM_WEIGHT)
    try:
        shares = nnls(matrix, wanted, maxiter=50 * sum(matrix.shape))[0]
    except RuntimeError:  # scipy 1.14 can circle where many orders are nearly alike
        shares = lsq_linear(matrix, wanted, bounds=(0, math.inf), method="bvls").x
    return without_noise(orders, shares, points)


def without_noise(orders: Ints, shares: Floats, points: Floats) -> Rule:
    """The likeliest orders first, and as few as keep every column of `points` as it is."""
    ranking = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _LEAST_SHARE)]
    totals = np.cumsum(shares[ranking, None] * points[ranking], axis=0)
    means = totals / np.cumsum(shares[ranking])[:, None]
    close = np.abs(means - means[-1]) <= _WAITS_KEPT_TO * np.abs(means[-1])
    kept = ranking[: np.argmax(close.all(axis=1)) + 1]
    return Rule.mix(orders[kept], shares[kept])


def slopes_for(classes: Classes, waits: Floats) -> Rule:
    """Accumulating priority with these waits, for Poisson events and no preemption.

    The classes are placed from the least urgent up. Kleinrock's equation for each class that is
    left is a quadratic in the ratio of the last slope to its own, and the nearest comes next. A
    tier ends where the classes that are left are a tight set.
    """
    pool = Pool.of(classes)
    size = len(waits)
    waits = np.where(classes.active, np.maximum((waits - pool.shift) / pool.factor, TINY), 1.0)
    loads = pool.classes.loads
    excess = batch_excess(classes)
    residual = pool.classes.residuals.sum()
    work = loads * waits
    left = np.flatnonzero(classes.active)
    tiers = np.ones(size, dtype=np.int64)
    slopes = np.ones(size)
    # `found` is the equation's right side at an infinite slope, and `weighted` the rest of it.
    tier = 1
    low = -1
    found = 0.0
    weighted = 0.0
    overtaking = 0.0
    while len(left):
        spare = 1 - loads[left].sum()
        alone = (residual + loads[left] @ excess[left]) / spare
        slack = work[left].sum() - loads[left] @ (alone + excess[left])
        place = int(np.argmin((alone + excess[left]) / waits[left]))
        edge = _NEIGHBOURS_WORK * min(work[low], work[left[place]])
        if low < 0 or slack <= _TIGHT * min(work[left].sum(), edge):
            tier = tier - 1
            found = alone
            weighted = 0.0
            slope = 1.0
        else:
            linear = found + excess[left] - waits[left] * spare
            ratios = _positive_roots(weighted, linear, waits[left] * overtaking)
            place = int(np.argmax(ratios))
            ratio = min(max(float(ratios[place]), _LEAST_RATIO), 1.0)
            slope = slopes[low] / ratio
            weighted = weighted * ratio
        low = left[place]
        left = np.delete(left, place)
        tiers[low] = tier
        slopes[low] = slope
        overtaking = max((found + weighted + excess[low]) / waits[low] - spare - loads[low], 0.0)
        found = found - work[low]
        weighted = weighted + work[low]
    return normalised_slopes(tiers, slopes)


def _positive_roots(square: float, linear: Floats, constant: Floats) -> Floats:
    """The x with square x^2 + linear x = constant, in the form that does not cancel."""
    root = np.sqrt(linear**2 + 4 * square * constant)
    rising = 2 * constant / np.maximum(linear + root, TINY)
    return np.where(linear > 0, rising, (root - linear) / (2 * square))


def normalised_slopes(tiers: Ints, slopes: Floats) -> Rule:
    """Accumulating priority in which the largest slope of each tier is 1."""
    tiers = np.unique(tiers, return_inverse=True)[1]
    largest = np.zeros(len(tiers))
    np.maximum.at(largest, tiers, slopes)
    return Rule.accumulating(tiers, np.maximum(slopes / largest[tiers], _LEAST_SLOPE))
