"""From a point of the region to a policy that attains it: a mix of orders, or slopes."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import nnls

from polopt.analytic.priority import strict
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Floats, Ints
from polopt.region.region import likely_tight, set_bounds

# Shares and slacks this small are the solver's noise.
_NOISE = 2e-9
_TIGHT = 1e-7


def mix_for(classes: Classes, waits: Floats) -> Rule:
    """At most N strict orders whose mean is `waits`.

    Sort the classes by tier and by the wait still to be explained. Take as much of that order's
    vertex as leaves the remainder inside the region, split the tiers at the set that goes tight,
    and repeat. A split is never reopened and the remainder never rescaled, or errors would grow.
    """
    loads, active = classes.loads, classes.active
    remainder, mass = np.where(active, waits, 0.0), 1.0
    tiers: Ints = np.where(active, 0, 1 + np.arange(len(loads)))
    orders, shares, points = [], [], []
    while mass > _NOISE:
        order = np.lexsort((remainder, tiers))
        vertex = np.where(active, strict.order_waits(classes, order)[0], 0.0)
        share, tight = mass, None
        for _ in range(100):
            sets = likely_tight(classes, remainder - share * vertex, mass - share, tiers)
            bounds = set_bounds(classes, sets)
            room, use = sets @ (loads * remainder) - mass * bounds, sets @ (loads * vertex) - bounds
            limits = np.divide(
                room, use, out=np.full(len(use), math.inf), where=use > 1e-11 * bounds
            )
            if max(limits.min(), 0.0) >= share * (1 - 1e-12):
                break
            share, tight = max(float(limits.min()), 0.0), sets[np.argmin(limits)]
        orders.append(order)
        shares.append(share)
        points.append(vertex)
        if tight is None:
            break
        remainder, mass = remainder - share * vertex, mass - share
        tiers = np.unique(2 * tiers + ~tight, return_inverse=True)[1]
    return _without_noise(np.array(orders), np.array(shares), np.array(points))


def fewest_orders(orders: Ints, points: Floats, target: Floats) -> Rule:
    """A mix of few of these orders that attains `target`; least squares keeps a basis of them."""
    scale = np.where(target > 0, target, 1.0)
    matrix = np.vstack([(points / scale).T, np.full(len(points), 1e3)])
    shares = nnls(matrix, np.append(target / scale, 1e3), maxiter=50 * sum(matrix.shape))[0]
    return _without_noise(orders, shares, points)


def _without_noise(orders: Ints, shares: Floats, points: Floats) -> Rule:
    """The likeliest orders first, and as few as keep every wait to a few parts in ten million."""
    ranking = np.argsort(-shares, kind="stable")
    means = (
        np.cumsum(shares[ranking, None] * points[ranking], axis=0)
        / np.cumsum(shares[ranking])[:, None]
    )
    kept = ranking[: np.argmax((np.abs(means - means[-1]) <= 4e-7 * means[-1]).all(axis=1)) + 1]
    return Rule.mix(orders[kept], shares[kept])


def slopes_for(classes: Classes, waits: Floats) -> Rule:
    """Accumulating priority with these waits, for Poisson arrivals and no preemption.

    Tight sets split the classes into tiers. Inside one, Kleinrock's equation for the class with
    the next longest wait is a quadratic in the ratio of its slope to the last one's.
    """
    loads, residual = classes.loads, float(classes.residuals.sum())
    order = np.argsort(np.where(classes.active, waits, math.inf), kind="stable")[
        : classes.active.sum()
    ]
    above = np.cumsum(loads[order])
    slack = np.cumsum(loads[order] * waits[order]) - residual * above / (1 - above)
    work = loads[order] * waits[order]
    tight = slack[:-1] <= _TIGHT * np.minimum(
        np.cumsum(work)[:-1], 1e2 * np.minimum(work[:-1], work[1:])
    )
    tiers, slopes = np.full(len(loads), len(loads)), np.ones(len(loads))
    for tier, members in enumerate(np.split(order, np.flatnonzero(tight) + 1)):
        tiers[members] = tier
        spare = 1 - loads[tiers <= tier].sum()
        # Going up from the longest wait: sum of r W, and of r W c / c_p, over the classes passed.
        passed = weighted = 0.0
        for low, high in zip(members[::-1], members[-2::-1], strict=False):
            spare += loads[low]
            overtaking = (residual / (1 - loads[tiers <= tier].sum()) - passed + weighted) / waits[
                low
            ] - spare
            passed, weighted = passed + loads[low] * waits[low], weighted + loads[low] * waits[low]
            linear = residual / (1 - loads[tiers <= tier].sum()) - passed - waits[high] * spare
            constant = waits[high] * max(overtaking, 0.0)
            root = math.sqrt(linear**2 + 4 * weighted * constant)
            ratio = (
                2 * constant / (linear + root) if linear > 0 else (root - linear) / (2 * weighted)
            )
            ratio = min(max(ratio, 1e-12), 1.0)
            slopes[high], weighted = slopes[low] / ratio, weighted * ratio
        slopes[members] = np.maximum(slopes[members] / slopes[members].max(), 1e-15)
    return Rule.accumulating(tiers, slopes)
