"""Bertsimas and Mourtzinou, "Multiclass queueing systems in heavy traffic", section 5:
exhaustive cyclic polling with renewal arrivals.

With D_i the intervisit time, (47) says

    W_i = (a_i E[B_i^2] + b_i (c_i^2 - 1)) / (2 (1 - r_i)) + E[D_i^2] / (2 E[D_i]).

Equations (49)-(54) are the linear recursion of `exact.py`, in which a visit's variance grows at
a_i (Var B_i + c_i^2 b_i^2) / (1 - r_i)^3 for each unit of intervisit time.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from polopt.analytic.laplace import invert
from polopt.analytic.method import (
    Method,
    below_full_load,
    exhaustive,
    ring_result,
    withhold_negative,
    without,
)
from polopt.analytic.polling.exact import fits_in_memory, intervals
from polopt.arrays.results import Quality, Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Time


def _count_variance(gaps: Time, rate: float, service: Time) -> float:
    """E[var N*(X)]: the variance of the stationary arrivals in a time X, averaged over X.

    Var N*(t) has the transform (rate / s^2) (1 + 2 A / (1 - A) - 2 rate / s). It tends to
    rate c^2 t, which is taken out before inverting.
    """

    def excess(s: NDArray[np.complex128]) -> NDArray[np.complex128]:
        complement = gaps.transform_complement(s / (rate * gaps.mean))
        return np.asarray(rate / s**2 * (2 / complement - 1 - 2 * rate / s - gaps.scv))

    times, shares = service.grid(256)
    beyond = shares[times > 0] @ invert(excess, times[times > 0])
    return float(rate * gaps.scv * service.mean + beyond)


def busy_period_moments(gaps: Time, rate: float, service: Time) -> tuple[float, float]:
    """Theorem 9, with the second term of (70) added rather than subtracted."""
    spare = 1 - rate * service.mean
    counts = _count_variance(gaps, rate, service) if rate else 0.0
    return service.mean / spare, service.mean**2 * (service.scv + spare + counts) / spare**3


def evaluate(ring: Ring) -> Result:
    queues = ring.queues
    loads = ring.loads
    work = loads * queues["service"]
    noise = work * (queues["service_scv"] + queues["arrival_scv"])
    moments = intervals(ring, noise)
    alone = work * (1 + queues["service_scv"]) + queues["service"] * (queues["arrival_scv"] - 1)
    wait = (alone + moments.square_rates(ring)) / (2 * (1 - loads))
    by_queue = np.argsort(ring.table)
    scale = 0.0 if moments.walks_vanish else 1.0
    mean = scale * moments.means[by_queue]
    variance = scale * moments.variances[by_queue]
    times = zip(ring.arrival_times, ring.rates, ring.service_times, strict=True)
    busy = np.array([busy_period_moments(*each) for each in times])
    quality: Quality = "approximate" if ring.features() else "exact"
    result = ring_result(
        ring,
        "bertsimas-mourtzinou",
        quality,
        wait,
        scale * moments.cycle,
        intervisit_mean=mean,
        intervisit_variance=variance,
        # From one departure from this queue to the next: the paper's C of the queue after it.
        cycle_variance=variance / (1 - loads) ** 2 + mean * noise / (1 - loads) ** 3,
        busy_mean=busy[:, 0],
        busy_second_moment=busy[:, 1],
    )
    if quality != "exact" and (ring.rates * wait < 1)[ring.active].any():
        result = result.warned(
            "This is a heavy-traffic formula, and some queues hold less than one customer on "
            "average; the default method is closer there."
        )
    return withhold_negative(result)


METHOD = Method(
    "bertsimas-mourtzinou",
    evaluate,
    without(allowed=("renewal arrivals",)),
    exhaustive,
    below_full_load,
    fits_in_memory,
)
