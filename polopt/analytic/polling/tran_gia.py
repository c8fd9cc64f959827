"""Tran-Gia and Raith, "Multiqueue systems with finite capacity and nonexhaustive cyclic service".

Numbers in brackets are the paper's equations. A scan is the server's look at a queue. It is busy if
it finds a customer, and then serves one. A is the number who come to a queue in one cycle.

Each queue is a Markov chain on its length at scanning instants, (3.9). The cycle that follows a
scan includes the queue's own service or not, and takes every other visit as independent,
(3.12)-(3.13). It is replaced by a shifted exponential or a hyperexponential with the same two
moments, (3.14). Chains and cycles are solved in turn until they agree.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polopt.analytic.method import Method, broken_at, one_limited, ring_result, without
from polopt.arrays.results import Result
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats, Time

MOST_ROUNDS = 2000
_LARGEST_BUFFER = 5000


class _QueueLaws(NamedTuple):
    """The probabilities of a queue's lengths, from zero up to its buffer."""

    at_scans: Floats
    at_any_time: Floats


def _arrivals_exceed(rate: float, mean: float, variance: float, size: int) -> tuple[Floats, Floats]:
    """Return P(A > m) and E[(A - m)+] for m below `size`, in a cycle of these moments: (3.15)."""
    from scipy.signal import lfilter
    from scipy.special import gammaln, pdtrc, xlogy

    m = np.arange(size)
    cv = math.sqrt(max(variance, 0.0)) / mean
    if cv > 1:  # a hyperexponential cycle, in each phase of which A is geometric
        fast_share = Time(mean, cv**2).fast_share
        shares = np.array([[fast_share], [1 - fast_share]])
        phase_means = rate * mean / (2 * shares)
        tails = shares * (phase_means / (1 + phase_means)) ** (m + 1)
        return tails.sum(axis=0), (tails * (1 + phase_means)).sum(axis=0)

    # A constant plus an exponential, so A is a Poisson count plus a geometric one.
    poisson_mean = rate * mean * (1 - cv)
    geometric_mean = rate * mean * cv
    poisson = np.exp(xlogy(m, poisson_mean) - poisson_mean - gammaln(m + 1))
    poisson_tails = pdtrc(m, poisson_mean)
    poisson_excess = np.maximum(poisson_mean * poisson + (poisson_mean - m) * poisson_tails, 0.0)
    # P(A = m). Convolving with a geometric law is a recursion of first order.
    ratio = geometric_mean / (1 + geometric_mean)
    chances = lfilter([1 / (1 + geometric_mean)], [1, -ratio], poisson)
    tails = poisson_tails + geometric_mean * chances
    return tails, poisson_excess + geometric_mean * (tails + chances)


def _scan_law(idle_tails: Floats, busy_tails: Floats) -> Floats:
    """Return the law of the length at a scan, from P(A > m) after an empty scan and a busy one.

    This is (3.9) as balance across each level, which subtracts nothing and so stays stable.
    """
    law = np.zeros(len(idle_tails))
    law[0] = 1.0
    downward = max(1 - busy_tails[0], 1e-100)  # the length falls only if no one comes
    for k in range(len(law) - 1):
        upward = law[0] * idle_tails[k] + law[1 : k + 1] @ busy_tails[k:0:-1]
        law[k + 1] = upward / downward
        if law[k + 1] > 1e100:  # rescale before it overflows
            law /= law[k + 1]
    return np.asarray(law / law.sum())


def _queue_laws(
    rate: float, places: int, idle_cycle: tuple[float, float], busy_cycle: tuple[float, float]
) -> _QueueLaws:
    """Return the law of a queue's length at a scan, (3.9), and at any time, (3.17)-(3.21).

    The cycles are those that follow an empty scan and a busy one, each as a mean and a variance.
    """
    idle_tails, idle_excess = _arrivals_exceed(rate, *idle_cycle, places + 1)
    busy_tails, busy_excess = _arrivals_exceed(rate, *busy_cycle, places + 1)
    at_scans = _scan_law(idle_tails, busy_tails)
    # A cycle spends P(A > m) / rate with exactly m arrivals so far, and E[(A - m)+] / rate with
    # m or more, which gives the time for which the buffer is full.
    times = at_scans[0] * idle_tails + np.convolve(at_scans[1:], busy_tails)[: places + 1]
    times[-1] = at_scans[0] * idle_excess[-1] + at_scans[1:] @ busy_excess[:0:-1]
    return _QueueLaws(at_scans, times / times.sum())


class _Cycles:
    """The moments of a ring's cycles, given the chance that each queue's scan is busy.

    `mean` and `variance` are those of any cycle, (3.13). The arrays are those of the cycle that
    follows an empty scan of each queue, and a busy one, (3.12).
    """

    def __init__(self, ring: Ring, busy: Floats) -> None:
        services = ring.queues["service"]
        service_variances = ring.queues["service_scv"] * services**2
        walks, walk_variances = ring.walk_moments()
        visit_means = busy * services
        visit_variances = busy * service_variances + busy * (1 - busy) * services**2
        self.mean = float(walks.sum() + visit_means.sum())
        self.variance = float(walk_variances.sum() + visit_variances.sum())
        self.idle_means = self.mean - visit_means
        self.idle_variances = self.variance - visit_variances
        self.busy_means = self.idle_means + services
        self.busy_variances = self.idle_variances + service_variances


def _iterate(ring: Ring) -> tuple[list[_QueueLaws], _Cycles, bool]:
    """Solve chains and cycles in turn, and return the last of each and whether they agree."""
    queues = ring.queues
    # Queues of one kind have the same chain, so only the first of each kind is solved.
    variances = queues["service_scv"] * queues["service"] ** 2
    keys = np.column_stack([ring.rates, queues["service"], variances, queues["buffer"]])
    _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kinds = kinds.ravel()  # numpy 2.0.0 gives a column
    always_empty = _QueueLaws(np.ones(1), np.ones(1))
    laws = [always_empty] * len(firsts)

    # Start from the cycle in which no customer is lost.
    walk = float(ring.walk_moments()[0].sum())
    busy = np.minimum(ring.rates * walk / max(1 - ring.loads.sum(), 1e-9), 1.0)
    converged = False
    for _ in range(MOST_ROUNDS):
        cycles = _Cycles(ring, busy)
        for kind, i in enumerate(firsts):
            if ring.active[i]:
                idle_cycle = (cycles.idle_means[i], cycles.idle_variances[i])
                busy_cycle = (cycles.busy_means[i], cycles.busy_variances[i])
                laws[kind] = _queue_laws(ring.rates[i], queues["buffer"][i], idle_cycle, busy_cycle)
        previous = busy
        busy = np.array([law.at_scans[1:].sum() for law in laws])[kinds]
        converged = np.allclose(busy, previous, rtol=1e-9, atol=0)
        if converged:
            break
    return [laws[kind] for kind in kinds], _Cycles(ring, busy), converged


def evaluate(ring: Ring) -> Result:
    """Return the waits and losses, with the moments of the cycles and the laws of the lengths."""
    laws, cycles, converged = _iterate(ring)
    length_laws = [law.at_any_time for law in laws]
    scan_laws = [law.at_scans for law in laws]
    # Poisson arrivals see the law at any time, and Little's law gives the wait of those admitted.
    loss = np.where(ring.active, [law[-1] for law in length_laws], 0.0)
    mean_lengths = np.array([law @ np.arange(len(law)) for law in length_laws])
    admitted = ring.rates * (1 - loss)
    wait = np.divide(mean_lengths, admitted, out=np.zeros(len(laws)), where=ring.active)
    result = ring_result(
        ring,
        "tran-gia",
        "approximate",
        wait,
        cycles.mean,
        loss,
        empty_cycle_mean=cycles.idle_means,
        empty_cycle_variance=cycles.idle_variances,
        served_cycle_mean=cycles.busy_means,
        served_cycle_variance=cycles.busy_variances,
    )
    result = replace(
        result,
        cycle={"mean": cycles.mean, "cv": math.sqrt(cycles.variance) / cycles.mean},
        details={
            "length_distribution": dict(zip(ring.names, length_laws, strict=True)),
            "scan_distribution": dict(zip(ring.names, scan_laws, strict=True)),
        },
    )
    if not converged:
        result = result.warned(f"The iteration did not converge in {MOST_ROUNDS} rounds.")
    return result.warned(
        "This method takes visits as independent, so waits and small losses run low where "
        "switchovers are short; the default method does not."
    )


def _finite_buffers(ring: Ring) -> str | None:
    """Assume that every queue with traffic has a buffer, and one small enough for its chain."""
    buffers = np.where(ring.active, ring.queues["buffer"], 0)
    if objection := broken_at(ring.names, buffers == UNLIMITED, "a finite buffer"):
        return objection
    too_large = buffers > _LARGEST_BUFFER
    return broken_at(ring.names, too_large, f"a buffer of at most {_LARGEST_BUFFER}")


def _some_switchover(ring: Ring) -> str | None:
    return None if ring.walks.any() else "switchover times above zero"


METHOD = Method(
    "tran-gia",
    evaluate,
    without(allowed=("limits", "finite buffers")),
    one_limited,
    _finite_buffers,
    _some_switchover,
)
