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

from polopt.arrays.ring import Ring, unlimited_as_infinite
from polopt.arrays.times import Bools, Floats, Time
from polopt.runtime.errors import listed

# A visit that is full to within rounding counts as overloaded.
_FULL = 1 - 1e-9
# A hold time is met to within rounding, so that 3 x 0.1 is not later than 0.3.
HOLD_TOLERANCE = 1 + 1e-9
# The points of the lattice on which service times are added up, within one hold time.
_LATTICE = 4096
# A hold time is cut off at this many mean services.
_LONGEST_PROFILE = 200_000
# Where more mean services than this fit in a hold time, their sum is taken as gamma.
_MOST_CONVOLVED = 200
# The overloaded queues that each get a warning of their own.
_MOST_NAMED = 20


@dataclass(frozen=True, eq=False)
class Balance:
    """The mean cycle, which is infinite if it grows without end, and each queue's stability."""

    cycle: float
    stable: Bools


@lru_cache(maxsize=4096)
def hold_profile(service: Time, hold: float) -> tuple[Floats, Floats]:
    """Return P(S_j <= hold) and E[S_j - j b; S_j <= hold] for j = 0, 1, ...

    S_j is the length of j services, each of mean b. The first array is the chance that a visit may
    start service number j + 1.
    """
    hold = min(hold * HOLD_TOLERANCE, service.mean * _LONGEST_PROFILE)
    fitting = hold / service.mean
    if service.scv == 0:
        return np.ones(int(fitting) + 1), np.zeros(int(fitting) + 1)
    is_gamma = not service.is_discrete and service.scv <= 1
    if is_gamma or fitting > _MOST_CONVOLVED:
        return _gamma_profile(service, fitting)
    return _lattice_profile(service, hold)


def _gamma_profile(service: Time, fitting: float) -> tuple[Floats, Floats]:
    """Return `hold_profile` for gamma service, of which `fitting` means fill the hold time."""
    from scipy.special import gammainc

    # The profile runs on until it is eight standard deviations past the hold time.
    end = fitting + 8 * math.sqrt(service.scv * (fitting + 1)) + 12 * service.scv + 3
    counts = np.arange(1, end)
    shapes = counts / service.scv
    scaled_hold = fitting / service.scv
    within = gammainc(shapes, scaled_hold)
    shortfall = counts * service.mean * (gammainc(shapes + 1, scaled_hold) - within)
    return np.append(1.0, within), np.append(0.0, shortfall)


def _lattice_profile(service: Time, hold: float) -> tuple[Floats, Floats]:
    """Return `hold_profile` by convolution, with the service time spread over a lattice."""
    step, size = _choose_lattice(service, hold)
    points = np.asarray(np.arange(-1, size + 1) * step)
    # Second differences of E[(B - t)+] share each value between two points, and keep the mean.
    masses = np.diff(_expected_excess(service, points, step), 2) / step
    spectrum = np.fft.rfft(masses, 2 * size)

    # The distribution of S_j on the points within the hold time, from j = 0 on.
    sum_masses = np.append(1.0, np.zeros(size - 1))
    within = [1.0]
    shortfall = [0.0]
    while within[-1] > 1e-9 and len(within) < 10 * _LATTICE:
        count = len(within)
        sum_masses = np.fft.irfft(np.fft.rfft(sum_masses, 2 * size) * spectrum)[:size]
        shortfall.append(float(sum_masses @ (points[1:-1] - count * service.mean)))
        within.append(min(max(float(sum_masses.sum()), 0.0), 1.0))
    return np.array(within), np.array(shortfall)


def _choose_lattice(service: Time, hold: float) -> tuple[float, int]:
    """Return the step of a lattice from 0 to the hold time, and its number of points."""
    step = hold / (_LATTICE - 0.5)
    if service.is_discrete and service.values[-1] < 1e6 * hold:
        # Round figures can add up to the hold time exactly, so put them on points of the lattice.
        unit = 10.0 ** (math.floor(math.log10(hold)) - 8)
        values_in_units = np.rint(service.values / unit).astype(np.int64)
        common_divisor = unit * float(np.gcd.reduce(values_in_units))
        if common_divisor >= step:
            return common_divisor, int(hold / common_divisor) + 1
    return step, _LATTICE


def _expected_excess(service: Time, points: Floats, step: float) -> Floats:
    """Return E[(B - t)+] at points t from -step on, for a discrete or hyperexponential time B."""
    if service.is_discrete:
        shares = service.weights / service.weights.sum()
        first_above = np.searchsorted(service.values, points)
        tail_chance = _tail_sums(shares)[first_above]
        tail_mean = _tail_sums(shares * service.values)[first_above]
        return np.asarray(tail_mean - points * tail_chance)
    phase_rates = 2 * np.array([service.fast_share, 1 - service.fast_share]) / service.mean
    excess = service.mean / 2 * np.exp(-np.outer(points, phase_rates)).sum(axis=1)
    excess[0] = service.mean + step  # the formula does not hold below 0
    return np.asarray(excess)


def _tail_sums(values: Floats) -> Floats:
    """Return the sum from each place to the end, and a last sum of 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


def starting_hold(ring: Ring, index: int) -> float:
    """Return how far into a visit a service may start.

    The rule that a service must end in time is taken as a hold time one mean service shorter,
    which is exact for constant service.
    """
    queue = ring.queues[index]
    hold = queue["hold_time"]
    if queue["finish_in_time"]:
        hold = hold - queue["service"]
    return float(max(hold, 1e-9 * queue["service"]))


def visit_profile(ring: Ring, index: int) -> tuple[Floats, Floats]:
    """Return `hold_profile` of one queue, cut off at its limit."""
    within, shortfall = hold_profile(ring.service_times[index], starting_hold(ring, index))
    limit = ring.queues["limit"][index]
    return within[:limit], shortfall[:limit]


def capacities(ring: Ring) -> Floats:
    """Return K_i: the mean number that each queue would serve in a cycle if it never emptied."""
    limit = ring.queues["limit"]
    per_visit = unlimited_as_infinite(limit)
    holds = ring.queues["hold_time"]
    quanta = ring.queues["quantum"]
    if min(holds.min(), quanta.min()) < math.inf:
        rates, services = _line_traffic(ring)
        services = np.where(rates > 0, services, 1.0)
        for index in np.flatnonzero((holds < math.inf) & (rates > 0)).tolist():
            has_line_to_itself = rates[index] == ring.rates[index]
            if has_line_to_itself:
                start_chances, _ = visit_profile(ring, index)
                per_visit[index] = start_chances.sum()
            else:  # mixed services: those that fit on average, and the one that overruns
                per_visit[index] = min(per_visit[index], holds[index] / services[index] + 1)
        per_visit = np.minimum(per_visit, quanta / services)
    return np.asarray(per_visit * ring.visit_counts)


def _line_traffic(ring: Ring) -> tuple[Floats, Floats]:
    """Return the rate and the mean service of each line, with all the streams that join it."""
    if ring.visited.all():
        return ring.rates, ring.services
    rates = ring.line_sums(ring.rates)
    return rates, ring.line_sums(ring.loads) / np.where(rates > 0, rates, 1.0)


def balance(rates: Floats, services: Floats, capacity: Floats, walk: float) -> Balance:
    """Solve C = walk + sum of b min(a C, K) by saturating queues in the order that they fill."""
    loads = rates * services
    # Most often no queue is saturated, and nothing has to be sorted.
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
        # A saturated queue takes a fixed time in each cycle, as if it were part of the walk.
        stable[index] = False
        walk += capacity[index] * services[index]
        spare += loads[index]
    return Balance(walk / spare, stable)


def _mean_walk(ring: Ring) -> float:
    """Return s: the mean switchover of one pass of the table, with its probes."""
    means, _ = ring.walk_moments()
    return float(means.sum())


def lossless_balance(ring: Ring) -> Balance:
    """Return the balance if no customer were lost, no timer ran and no token were held back."""
    rates, services = _line_traffic(ring)
    lines = balance(rates, services, capacities(ring), _mean_walk(ring))
    return Balance(lines.cycle, lines.stable[ring.queues["line"]] | ~ring.active)


def smallest_stable_limits(ring: Ring, cycle: float) -> Floats:
    """Return the least limit that carries each queue's traffic in cycles of this length."""
    rates, _ = _line_traffic(ring)
    arrivals_per_visit = rates * cycle / ring.visit_counts
    return np.floor(arrivals_per_visit / _FULL) + 1


def overload_warnings(ring: Ring, stable: Bools, loss: Floats) -> list[str]:
    """Return sentences that name each overloaded queue, and the least limit that would carry it."""
    unstable = np.flatnonzero(~stable)
    if unstable.size == 0:
        return []
    load = float(ring.loads @ (1 - np.nan_to_num(loss)))
    if load >= _FULL:
        names = listed([ring.names[index] for index in unstable])
        return [f"The load is {load:.3g}, not below 1, so no limit is enough. Unstable: {names}."]
    needed_limits = smallest_stable_limits(ring, _mean_walk(ring) / (1 - load))
    sentences = []
    for index in unstable[:_MOST_NAMED]:
        name = ring.names[index]
        line = ring.queues["line"][index]
        cause = _overload_cause(ring, line, int(needed_limits[line]))
        sentences.append(f"Queue {name!r} is overloaded, so its wait grows without end: {cause}.")
    if unstable.size > _MOST_NAMED:
        sentences.append(f"{unstable.size - _MOST_NAMED} more queues are overloaded.")
    return sentences


def _overload_cause(ring: Ring, line: int, needed: int) -> str:
    """Return a clause that says which setting keeps a line from serving `needed` in a visit."""
    queue = ring.queues[line]
    if queue["limit"] < needed:
        return f"its limit is {queue['limit']}; the smallest limit that carries it is {needed}"
    if queue["hold_time"] < math.inf:
        return f"its hold time is too short to serve {needed} in a visit"
    if queue["quantum"] < math.inf:
        return "its quantum is too small a share of the rotation"
    return "its visits serve fewer customers than arrive"
