"""Tran-Gia and Raith, "Multiqueue systems with finite capacity and nonexhaustive cyclic service".

Each queue is a Markov chain on its length at scanning instants, (3.9). The cycle that follows a
scan includes the queue's own service or not, and takes every other visit as independent,
(3.12)-(3.13). It is replaced by a shifted exponential or a hyperexponential with the same two
moments, (3.14). Chains and cycles are solved in turn until they agree.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polopt.analytic.method import Method, broken_at, one_limited, ring_result, without
from polopt.arrays.results import Result
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats, Time

MOST_ROUNDS = 2000
_LARGEST_BUFFER = 5000


def _arrivals_exceed(rate: float, mean: float, variance: float, size: int) -> tuple[Floats, Floats]:
    """P(A > m) and E[(A - m)+] for m below `size`, with A the arrivals in a cycle: (3.15)."""
    from scipy.signal import lfilter
    from scipy.special import gammaln, pdtrc, xlogy

    m = np.arange(size)
    cv = math.sqrt(max(variance, 0.0)) / mean
    if cv > 1:
        fast = Time(mean, cv**2).fast_share
        shares = np.array([[fast], [1 - fast]])
        counts = rate * mean / (2 * shares)
        tails = shares * (counts / (1 + counts)) ** (m + 1)
        return tails.sum(axis=0), (tails * (1 + counts)).sum(axis=0)
    fixed = rate * mean * (1 - cv)
    spread = rate * mean * cv
    poisson = np.exp(xlogy(m, fixed) - fixed - gammaln(m + 1))
    beyond = pdtrc(m, fixed)
    exactly = lfilter([1 / (1 + spread)], [1, -spread / (1 + spread)], poisson)
    tails = beyond + spread * exactly
    overshoot = np.maximum(fixed * poisson + (fixed - m) * beyond, 0.0)
    return tails, overshoot + spread * (tails + exactly)


def _scan_law(idle_tails: Floats, busy_tails: Floats) -> Floats:
    """(3.9) as balance across each level, which subtracts nothing and so stays stable."""
    law = np.zeros(len(idle_tails))
    law[0] = 1.0
    downward = max(1 - busy_tails[0], 1e-100)
    for k in range(len(law) - 1):
        law[k + 1] = (law[0] * idle_tails[k] + law[1 : k + 1] @ busy_tails[k:0:-1]) / downward
        if law[k + 1] > 1e100:
            law /= law[k + 1]
    return np.asarray(law / law.sum())


def _queue(
    rate: float, places: int, idle: tuple[float, float], busy: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The length's law at a scan, (3.9), and at any time, (3.17)-(3.21)."""
    idle_tails, idle_excess = _arrivals_exceed(rate, *idle, places + 1)
    busy_tails, busy_excess = _arrivals_exceed(rate, *busy, places + 1)
    scans = _scan_law(idle_tails, busy_tails)
    # A cycle spends P(A > m) / rate with exactly m arrivals so far.
    times = scans[0] * idle_tails + np.convolve(scans[1:], busy_tails)[: places + 1]
    times[-1] = scans[0] * idle_excess[-1] + scans[1:] @ busy_excess[:0:-1]
    return scans, times / times.sum()


def evaluate(ring: Ring) -> Result:
    queues = ring.queues
    size = len(ring.names)
    services = queues["service"]
    variances = queues["service_scv"] * queues["service"] ** 2
    walk, walk_variance = (float(moment.sum()) for moment in ring.walk_moments())
    keys = np.column_stack([ring.rates, services, variances, queues["buffer"]])
    _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kinds = kinds.ravel()  # numpy 2.0.0 gives a column
    scans = [np.ones(1)] * len(firsts)
    laws = [np.ones(1)] * len(firsts)

    def cycle_moments(busy: Floats) -> tuple[Floats, Floats]:
        """Each queue's part of the cycle's mean and variance, (3.13)."""
        return busy * services, busy * variances + busy * (1 - busy) * services**2

    def empty_cycles(busy: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of a cycle that follows an empty scan of each queue, (3.12)."""
        means, spreads = cycle_moments(busy)
        return walk + means.sum() - means, walk_variance + spreads.sum() - spreads

    def update(busy: Floats) -> Floats:
        means, spreads = empty_cycles(busy)
        for kind, i in enumerate(firsts):
            if ring.active[i]:
                idle = means[i], spreads[i]
                served = idle[0] + services[i], idle[1] + variances[i]
                scans[kind], laws[kind] = _queue(ring.rates[i], queues["buffer"][i], idle, served)
        return np.array([law[1:].sum() for law in scans])[kinds]

    busy = np.minimum(ring.rates * walk / max(1 - ring.loads.sum(), 1e-9), 1.0)
    for _ in range(MOST_ROUNDS):
        busy, before = update(busy), busy
        if converged := np.allclose(busy, before, rtol=1e-9, atol=0):
            break
    lengths = [laws[kind] for kind in kinds]
    loss = np.array([law[-1] for law in lengths]) * ring.active
    waiting = np.array([law @ np.arange(len(law)) for law in lengths])
    wait = np.divide(waiting, ring.rates * (1 - loss), out=np.zeros(size), where=ring.active)
    means, spreads = cycle_moments(busy)
    cycle = walk + float(means.sum())
    empty_mean, empty_variance = empty_cycles(busy)
    conditional = {
        "empty_cycle_mean": empty_mean,
        "empty_cycle_variance": empty_variance,
        "served_cycle_mean": empty_mean + services,
        "served_cycle_variance": empty_variance + variances,
    }
    result = replace(
        ring_result(ring, "tran-gia", "approximate", wait, cycle, loss, **conditional),
        cycle={"mean": cycle, "cv": math.sqrt(walk_variance + spreads.sum()) / cycle},
        details={
            "length_distribution": dict(zip(ring.names, lengths, strict=True)),
            "scan_distribution": {
                name: scans[kind] for name, kind in zip(ring.names, kinds, strict=True)
            },
        },
    )
    if not converged:
        result = result.warned(f"The iteration did not converge in {MOST_ROUNDS} rounds.")
    return result.warned(
        "This method takes visits as independent, so waits and small losses run low where "
        "switchovers are short; the default method does not."
    )


def _finite_buffers(ring: Ring) -> str | None:
    buffers = np.where(ring.active, ring.queues["buffer"], 0)
    return broken_at(ring.names, buffers == UNLIMITED, "a finite buffer") or broken_at(
        ring.names, buffers > _LARGEST_BUFFER, f"a buffer of at most {_LARGEST_BUFFER}"
    )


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
