"""How much each queue of a ring can carry, and which queues are overloaded.

A queue that never empties serves a mean of K_i customers a cycle. The mean cycle then solves
C = s + sum of b_i min(a_i C, K_i), and queue i is stable when a_i C < K_i; with every queue
stable this is Baba's condition (2).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Bools, Floats, Time
from polopt.runtime.errors import listed

# A visit that is full to within rounding counts as overloaded.
_FULL = 1 - 1e-9
# A hold time is met to within rounding, so that 3 x 0.1 is not later than 0.3.
HOLD_TOLERANCE = 1 + 1e-9
_LATTICE = 4096
_LONGEST_PROFILE = 200_000


@dataclass(frozen=True, eq=False)
class Balance:
    """The mean cycle, which is infinite if it grows without end, and each queue's stability."""

    cycle: float
    stable: Bools


@lru_cache(maxsize=4096)
def hold_profile(service: Time, hold: float) -> tuple[Floats, Floats]:
    """P(S_j <= hold) and E[S_j - j b; S_j <= hold] for j = 0, 1, ..., with S_j j services.

    The first is the chance that a visit may start service number j + 1.
    """
    hold = min(hold * HOLD_TOLERANCE, service.mean * _LONGEST_PROFILE)
    fits = hold / service.mean
    if service.scv == 0:
        return np.ones(int(fits) + 1), np.zeros(int(fits) + 1)
    if (service.is_discrete or service.scv > 1) and fits <= 200:
        return _lattice_profile(service, hold)
    from scipy.special import gammainc

    count = np.arange(1, fits + 8 * math.sqrt(service.scv * (fits + 1)) + 12 * service.scv + 3)
    shape = count / service.scv
    reach = fits / service.scv
    within = gammainc(shape, reach)
    shortfall = count * service.mean * (gammainc(shape + 1, reach) - within)
    return np.append(1.0, within), np.append(0.0, shortfall)


def _lattice_profile(service: Time, hold: float) -> tuple[Floats, Floats]:
    """`hold_profile` by convolution, with the service time spread over a lattice, mean kept."""
    step = hold / (_LATTICE - 0.5)
    size = _LATTICE
    if service.is_discrete and service.values[-1] < 1e6 * hold:
        # Round figures can add up to the hold time exactly, so put them on points of the lattice.
        unit = 10.0 ** (math.floor(math.log10(hold)) - 8)
        common = unit * float(np.gcd.reduce(np.rint(service.values / unit).astype(np.int64)))
        if common >= step:
            step = common
            size = int(hold / common) + 1
    points = np.arange(-1, size + 1) * step
    if service.is_discrete:
        shares = service.weights / service.weights.sum()
        above = np.searchsorted(service.values, points)
        tail, tail_mean = (
            np.append(np.cumsum(x[::-1])[::-1], 0.0)[above]
            for x in (shares, shares * service.values)
        )
        excess = tail_mean - points * tail
    else:
        speeds = 2 * np.array([service.fast_share, 1 - service.fast_share]) / service.mean
        excess = service.mean / 2 * np.exp(-np.outer(points, speeds)).sum(axis=1)
        excess[0] = service.mean + step
    spectrum = np.fft.rfft(np.diff(excess, 2) / step, 2 * size)
    total = np.append(1.0, np.zeros(size - 1))
    within = [1.0]
    shortfall = [0.0]
    while within[-1] > 1e-9 and len(within) < 10 * _LATTICE:
        total = np.fft.irfft(np.fft.rfft(total, 2 * size) * spectrum)[:size]
        shortfall.append(float(total @ (points[1:-1] - len(within) * service.mean)))
        within.append(min(max(float(total.sum()), 0.0), 1.0))
    return np.array(within), np.array(shortfall)


def starting_hold(ring: Ring, index: int) -> float:
    """How far into a visit a service may start.

    The rule that a service must end in time is taken as a hold time one mean service shorter,
    which is exact for constant service.
    """
    queue = ring.queues[index]
    hold = queue["hold_time"] - (queue["service"] if queue["finish_in_time"] else 0.0)
    return float(max(hold, 1e-9 * queue["service"]))


def visit_profile(ring: Ring, index: int) -> tuple[Floats, Floats]:
    """`hold_profile` of one queue, cut off at its limit."""
    within, shortfall = hold_profile(ring.service_times[index], starting_hold(ring, index))
    limit = ring.queues["limit"][index]
    return within[:limit], shortfall[:limit]


def capacities(ring: Ring) -> Floats:
    """K_i: the mean number that each queue would serve in a cycle if it never emptied."""
    limit = ring.queues["limit"]
    each = np.where(limit == UNLIMITED, math.inf, limit)
    holds = ring.queues["hold_time"]
    quanta = ring.queues["quantum"]
    if min(holds.min(), quanta.min()) < math.inf:
        rates, services = _line_traffic(ring)
        services = np.where(rates > 0, services, 1.0)
        for index in np.flatnonzero((holds < math.inf) & (rates > 0)).tolist():
            if rates[index] == ring.rates[index]:
                each[index] = visit_profile(ring, index)[0].sum()
            else:  # mixed services: those that fit on average, and the one that overruns
                each[index] = min(each[index], holds[index] / services[index] + 1)
        each = np.minimum(each, quanta / services)
    return np.asarray(each * ring.visit_counts)


def _line_traffic(ring: Ring) -> tuple[Floats, Floats]:
    """The rate and the mean service of each line, with all the streams that join it."""
    if ring.visited.all():
        return ring.rates, ring.services
    rates = ring.line_sums(ring.rates)
    return rates, ring.line_sums(ring.loads) / np.where(rates > 0, rates, 1.0)


def balance(rates: Floats, services: Floats, capacity: Floats, walk: float) -> Balance:
    """Solve C = walk + sum of b min(a C, K) by saturating queues in the order that they fill."""
    loads = rates * services
    spare = 1 - float(loads.sum())
    if spare > 1 - _FULL:
        stable = rates * (walk / spare) < capacity * _FULL
        if stable.all():
            return Balance(walk / spare, stable)
    with np.errstate(divide="ignore"):
        fills_at = capacity / rates
    stable = np.ones(len(rates), dtype=bool)
    for index in np.argsort(fills_at, kind="stable"):
        cycle = walk / spare if spare > 1 - _FULL else math.inf
        if cycle < fills_at[index] * _FULL:
            return Balance(cycle, stable)
        if fills_at[index] == math.inf:
            return Balance(math.inf, rates == 0)
        stable[index] = False
        walk += capacity[index] * services[index]
        spare += loads[index]
    return Balance(walk / spare, stable)


def lossless_balance(ring: Ring) -> Balance:
    """The balance if no customer were lost, no timer ran and no token were held back."""
    walk = float(ring.walk_moments()[0].sum())
    lines = balance(*_line_traffic(ring), capacities(ring), walk)
    return Balance(lines.cycle, lines.stable[ring.queues["line"]] | ~ring.active)


def smallest_stable_limits(ring: Ring, cycle: float) -> Floats:
    """The least limit that carries each queue's traffic in cycles of this length."""
    return np.floor(_line_traffic(ring)[0] * cycle / ring.visit_counts / _FULL) + 1


def overload_warnings(ring: Ring, stable: Bools, loss: Floats) -> list[str]:
    """Name each overloaded queue, with the smallest limit that would carry it."""
    unstable = np.flatnonzero(~stable)
    if unstable.size == 0:
        return []
    names = listed([ring.names[index] for index in unstable])
    load = float(ring.loads @ (1 - np.nan_to_num(loss)))
    if load >= _FULL:
        return [f"The load is {load:.3g}, not below 1, so no limit is enough. Unstable: {names}."]
    needed = smallest_stable_limits(ring, float(ring.walk_moments()[0].sum()) / (1 - load))
    sentences = []
    for index in unstable[:20]:
        line = ring.queues["line"][index]
        queue = ring.queues[line]
        name = ring.names[index]
        count = int(needed[line])
        if queue["limit"] < count:
            cause = f"its limit is {queue['limit']}; the smallest limit that carries it is {count}"
        elif queue["hold_time"] < math.inf:
            cause = f"its hold time is too short to serve {count} in a visit"
        elif queue["quantum"] < math.inf:
            cause = "its quantum is too small a share of the rotation"
        else:
            cause = "its visits serve fewer customers than arrive"
        sentences.append(f"Queue {name!r} is overloaded, so its wait grows without end: {cause}.")
    if unstable.size > 20:
        sentences.append(f"{unstable.size - 20} more queues are overloaded.")
    return sentences
