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
_HALVINGS = 40  # of the target rotation, in the search for the allowance


def _mixture(times: list[Time], rates: Floats) -> Time:
    """Return the service time of a customer drawn from several streams with these rates.

    It is the whole distribution if all the times are bounded, and otherwise two moments.
    """
    shares = rates / rates.sum()
    if len(set(times)) == 1:
        return times[0]
    if all(time.longest < math.inf for time in times):
        all_values = []
        all_weights = []
        for time, share in zip(times, shares, strict=True):
            values, weights = time.grid(max(len(time.values), 1))
            all_values.append(values)
            all_weights.append(share * weights)
        return Time.discrete(np.concatenate(all_values), np.concatenate(all_weights))
    mean = float(shares @ [time.mean for time in times])
    second_moment = float(shares @ [time.second_moment for time in times])
    return Time(mean, second_moment / mean**2 - 1)


def lines_as_queues(ring: Ring) -> Ring:
    """Return the ring with each shared line as one stream, and the queues that join it silent.

    The streams must be Poisson, with single customers. The merged stream is then Poisson too, and
    each of its parts sees the same waits and losses.
    """
    queues = ring.queues.copy()
    services = list(ring.service_times)
    arrivals = list(ring.arrival_times)
    line_rates = ring.line_sums(ring.rates)
    joining = ring.active & ~ring.visited
    for line in np.unique(queues["line"][joining]):
        members = np.flatnonzero((queues["line"] == line) & ring.active)
        service = _mixture([services[member] for member in members], ring.rates[members])
        services[line] = service
        arrivals[line] = Time(1.0)  # exponential gaps
        queue = queues[line]
        queue["service"] = service.mean
        queue["service_scv"] = service.scv
        queue["event_rate"] = line_rates[line]
        queue["arrival_scv"] = 1.0
        queue["batch"] = 1.0
    queues["event_rate"][~ring.visited] = 0.0
    return replace(
        ring,
        queues=queues,
        arrival_times=tuple(arrivals),
        service_times=tuple(services),
        stakes=replace(ring.stakes, rates=line_rates),
    )


def release_as_walk(ring: Ring) -> Ring:
    """Return the ring with each walk longer by the release time x the chance of a busy visit.

    That chance depends on the cycle, and the cycle on the walks, so the two are found in turn.
    """
    queues = ring.queues
    per_cycle = capacity.capacities(ring)
    walks = queues["switchover"]
    for _ in range(_RELEASE_ROUNDS):
        cycle = capacity.balance(ring.rates, queues["service"], per_cycle, walks.sum()).cycle
        arrivals = ring.rates * min(cycle, 1e300)  # an endless cycle times no traffic is not NaN
        served = np.where(ring.active, np.minimum(arrivals, per_cycle), 0.0)
        # A visit is busy if any batch came, and at least as often as its limit makes necessary.
        any_batch = -np.expm1(-served / queues["batch"])
        busy_chance = np.maximum(any_batch, served / per_cycle)
        walks = queues["switchover"] + busy_chance * queues["release"]
    return ring.with_columns(switchover=walks, release=0.0)


def timed_balance(ring: Ring) -> tuple[float, capacity.Balance]:
    """Return the mean allowance, and the balance of flows under it.

    The allowance is the time that timed traffic may use in each visit: the target rotation T less
    the cycle. With n stations, all saturated, and a walk of D, this gives the known efficiency
    n (T - D) / (n T + D).
    """
    queues = ring.queues
    untimed_capacity = capacity.capacities(ring)
    walk = float(ring.walks.sum())
    services = np.where(ring.active, queues["service"], 1.0)
    # A station's urgent queue stands just before its other one, and sends once however late.
    urgent_loads = np.roll(np.where(queues["one_when_late"], ring.loads, 0.0), 1)
    fewest_served = np.where(queues["one_when_late"], 1.0, 1e-12)

    def balance_under(allowance: float) -> capacity.Balance:
        # What a station's urgent traffic takes of the allowance, its other traffic cannot use.
        cycle = ring.target_rotation - allowance
        time_left = np.maximum(allowance - urgent_loads * cycle, 0.0)
        timed_capacity = np.maximum(time_left / services, fewest_served)
        lesser = np.minimum(timed_capacity, untimed_capacity)
        per_cycle = np.where(queues["uses_timer"], lesser, untimed_capacity)
        return capacity.balance(ring.rates, queues["service"], per_cycle, walk)

    low = 0.0
    high = ring.target_rotation
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if balance_under(middle).cycle + middle < ring.target_rotation:
            low = middle
        else:
            high = middle
    return low, balance_under(low)


def timers_as_hold_times(ring: Ring, allowance: float) -> Ring:
    """Return the ring with a hold time of `allowance` in place of each rotation timer."""
    queues = ring.queues
    allowance = max(allowance, 1e-9 * ring.target_rotation)
    hold = np.where(queues["uses_timer"], allowance, math.inf)
    return ring.with_columns(hold_time=np.minimum(hold, queues["hold_time"]), uses_timer=False)
