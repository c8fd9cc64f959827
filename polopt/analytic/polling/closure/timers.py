"""Delayed token release and rotation timers, approximated by walks and hold times."""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats


def release_as_walk(ring: Ring) -> Ring:
    """Add to each walk the release time x the chance that the visit served someone."""
    queues, most = ring.queues, capacity.capacities(ring)
    walks = queues["switchover"]
    for _ in range(30):
        cycle = capacity.balance(ring.rates, queues["service"], most, walks.sum()).cycle
        served = np.where(ring.active, np.minimum(ring.rates * min(cycle, 1e300), most), 0.0)
        busy = np.maximum(-np.expm1(-served / queues["batch"]), served / most)
        walks = queues["switchover"] + busy * queues["release"]
    return ring.with_columns(switchover=walks, release=0.0)


def timed_balance(ring: Ring) -> tuple[float, capacity.Balance]:
    """The mean allowance and the balance, if timed traffic may use target - C in each visit.

    With every station saturated this gives the known efficiency n (T - D) / (n T + D).
    """
    queues, untimed = ring.queues, capacity.capacities(ring)
    walk, services = float(ring.walks.sum()), np.where(ring.active, queues["service"], 1.0)

    def at(allowance: float) -> capacity.Balance:
        # What a station's urgent traffic takes of the allowance, its other traffic cannot use.
        urgent = np.roll(np.where(queues["one_when_late"], ring.loads, 0.0), 1)
        left = np.maximum(allowance - urgent * (ring.target_rotation - allowance), 0.0)
        timed: Floats = np.maximum(left / services, np.where(queues["one_when_late"], 1.0, 1e-12))
        most = np.where(queues["uses_timer"], np.minimum(timed, untimed), untimed)
        return capacity.balance(ring.rates, queues["service"], most, walk)

    low, high = 0.0, ring.target_rotation
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if at(middle).cycle + middle < ring.target_rotation else (low, middle)
        )
    return low, at(low)


def timers_as_hold_times(ring: Ring, allowance: float) -> Ring:
    queues = ring.queues
    hold = np.where(queues["uses_timer"], max(allowance, 1e-9 * ring.target_rotation), math.inf)
    return ring.with_columns(hold_time=np.minimum(hold, queues["hold_time"]), uses_timer=False)
