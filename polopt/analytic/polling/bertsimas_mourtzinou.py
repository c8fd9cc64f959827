"""Bertsimas and Mourtzinou, "Multiclass queueing systems in heavy traffic", section 5:
exhaustive cyclic polling with renewal arrivals.

Numbers in brackets are the paper's equations. Queue i has the arrival rate a_i, gaps with the scv
c_i^2, the service time B_i with mean b_i, and the load r_i. With D_i its intervisit time, (47)
gives its mean wait as

    W_i = (a_i E[B_i^2] + b_i (c_i^2 - 1)) / (2 (1 - r_i)) + E[D_i^2] / (2 E[D_i]).

Equations (49)-(54) are the linear recursion of `exact.py`, in which a visit's variance grows at
a_i (Var B_i + c_i^2 b_i^2) / (1 - r_i)^3 for each unit of intervisit time.
"""

from __future__ import annotations

import numpy as np

from polopt.analytic.laplace import Complexes, invert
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

_QUADRATURE = 256  # points that stand in for a service time


def _count_variance(gaps: Time, rate: float, service: Time) -> float:
    """Return E[var N*(X)]: the variance of the arrivals in a service X, averaged over X.

    N*(t) counts the stationary arrivals in a time t. With A the transform of a gap, its variance
    has the transform (rate / s^2) (1 + 2 A / (1 - A) - 2 rate / s). It tends to rate c^2 t, which
    is taken out before inverting.
    """

    def excess_transform(s: Complexes) -> Complexes:
        complement = gaps.transform_complement(s / (rate * gaps.mean))  # 1 - A
        return np.asarray(rate / s**2 * (2 / complement - 1 - 2 * rate / s - gaps.scv))

    times, shares = service.grid(_QUADRATURE)
    positive = times > 0
    excess = shares[positive] @ invert(excess_transform, times[positive])
    return float(rate * gaps.scv * service.mean + excess)


def busy_period_moments(gaps: Time, rate: float, service: Time) -> tuple[float, float]:
    """Return the mean and the second moment of one queue's busy period.

    This is Theorem 9, with the second term of (70) added rather than subtracted.
    """
    spare = 1 - rate * service.mean
    count_variance = _count_variance(gaps, rate, service) if rate else 0.0
    mean = service.mean / spare
    second_moment = service.mean**2 * (service.scv + spare + count_variance) / spare**3
    return mean, second_moment


def evaluate(ring: Ring) -> Result:
    """Return the waits by (47), with the moments of intervisit times, cycles and busy periods."""
    queues = ring.queues
    loads = ring.loads
    services = queues["service"]
    work = loads * services
    noise = work * (queues["service_scv"] + queues["arrival_scv"])
    moments = intervals(ring, noise)
    own_term = work * (1 + queues["service_scv"]) + services * (queues["arrival_scv"] - 1)
    wait = (own_term + moments.square_rates(ring)) / (2 * (1 - loads))

    if moments.walks_vanish:
        cycle = 0.0
        intervisit_mean = np.zeros(len(loads))
        intervisit_variance = np.zeros(len(loads))
    else:
        cycle = moments.cycle
        positions = np.argsort(ring.table)  # of each queue's one visit
        intervisit_mean = moments.means[positions]
        intervisit_variance = moments.variances[positions]
    # From one departure from this queue to the next: the paper's C of the queue after it.
    cycle_variance = intervisit_variance / (1 - loads) ** 2
    cycle_variance += intervisit_mean * noise / (1 - loads) ** 3
    streams = zip(ring.arrival_times, ring.rates, ring.service_times, strict=True)
    busy_moments = np.array([busy_period_moments(*stream) for stream in streams])

    # The only feature that this method allows is renewal arrivals.
    quality: Quality = "approximate" if ring.features() else "exact"
    result = ring_result(
        ring,
        "bertsimas-mourtzinou",
        quality,
        wait,
        cycle,
        intervisit_mean=intervisit_mean,
        intervisit_variance=intervisit_variance,
        cycle_variance=cycle_variance,
        busy_mean=busy_moments[:, 0],
        busy_second_moment=busy_moments[:, 1],
    )
    lightly_loaded = ring.active & (ring.rates * wait < 1)
    if quality != "exact" and lightly_loaded.any():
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
