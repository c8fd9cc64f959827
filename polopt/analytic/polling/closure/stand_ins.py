"""Features that the iteration lacks, put in terms of those that it has.

A shared line becomes one queue, a delayed token release a longer walk, and a rotation timer a
hold time.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats, Time

_RELEASE_ROUNDS = 30  # a release is a small part of a cycle, so each round gains many digits
_HALVINGS = 40


def _mixture(times: list[Time], rates: Floats) -> Time:
    """The service of a customer drawn from several streams: in full if all are bounded."""
    shares = rates / rates.sum()
    if len(set(times)) == 1:
        return times[0]
    if all(time.longest < math.inf for time in times):
        values, weights = zip(*(time.grid(max(len(time.values), 1)) for time in times), strict=True)
        weighted = [share * each for share, each in zip(shares, weights, strict=True)]
        return Time.discrete(np.concatenate(values), np.concatenate(weighted))
    mean = float(shares @ [time.mean for time in times])
    return Time(mean, float(shares @ [time.second_moment for time in times]) / mean**2 - 1)


def lines_as_queues(ring: Ring) -> Ring:
    """Merge each shared line's Poisson streams of single customers, and silence those that join.

    The merged stream is Poisson too, and each of its parts sees the same waits and losses.
    """
    queues = ring.queues.copy()
    services = list(ring.service_times)
    arrivals = list(ring.arrival_times)
    rates = ring.line_sums(ring.rates)
    for line in np.unique(queues["line"][ring.active & ~ring.visited]):
        members = np.flatnonzero((queues["line"] == line) & ring.active)
        time = services[line] = _mixture([services[each] for each in members], ring.rates[members])
        queue = queues[line]
        arrivals[line] = Time(1.0)
        queue["service"] = time.mean
        queue["service_scv"] = time.scv
        queue["event_rate"] = rates[line]
        queue["arrival_scv"] = 1.0
        queue["batch"] = 1.0
    queues["event_rate"] *= ring.visited
    return replace(
        ring,
        queues=queues,
        arrival_times=tuple(arrivals),
        service_times=tuple(services),
        stakes=replace(ring.stakes, rates=rates),
    )


def release_as_walk(ring: Ring) -> Ring:
    """Add to each walk the release time x the chance that the visit served someone."""
    queues = ring.queues
    most = capacity.capacities(ring)
    walks = queues["switchover"]
    for _ in range(_RELEASE_ROUNDS):
        cycle = capacity.balance(ring.rates, queues["service"], most, walks.sum()).cycle
        served = np.where(ring.active, np.minimum(ring.rates * min(cycle, 1e300), most), 0.0)
        busy = np.maximum(-np.expm1(-served / queues["batch"]), served / most)
        walks = queues["switchover"] + busy * queues["release"]
    return ring.with_columns(switchover=walks, release=0.0)


def timed_balance(ring: Ring) -> tuple[float, capacity.Balance]:
    """The mean allowance and the balance, if timed traffic may use target - C in each visit.

    With every station saturated this gives the known efficiency n (T - D) / (n T + D).
    """
    queues = ring.queues
    untimed = capacity.capacities(ring)
    walk = float(ring.walks.sum())
    services = np.where(ring.active, queues["service"], 1.0)

    def at(allowance: float) -> capacity.Balance:
        # What a station's urgent traffic takes of the allowance, its other traffic cannot use.
        urgent = np.roll(np.where(queues["one_when_late"], ring.loads, 0.0), 1)
        left = np.maximum(allowance - urgent * (ring.target_rotation - allowance), 0.0)
        timed: Floats = np.maximum(left / services, np.where(queues["one_when_late"], 1.0, 1e-12))
        most = np.where(queues["uses_timer"], np.minimum(timed, untimed), untimed)
        return capacity.balance(ring.rates, queues["service"], most, walk)

    low = 0.0
    high = ring.target_rotation
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if at(middle).cycle + middle < ring.target_rotation else (low, middle)
        )
    return low, at(low)


def timers_as_hold_times(ring: Ring, allowance: float) -> Ring:
    queues = ring.queues
    hold = np.where(queues["uses_timer"], max(allowance, 1e-9 * ring.target_rotation), math.inf)
    return ring.with_columns(hold_time=np.minimum(hold, queues["hold_time"]), uses_timer=False)
