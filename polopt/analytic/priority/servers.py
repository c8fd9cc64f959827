"""Several servers as one that is m times as fast, with Erlang's C as the chance of delay.

With one exponential service for all, a customer who finds every server busy sees exactly that one
server, under any policy without preemption. With r the load of each server,

    W_i = (C / r) (the wait on the fast server) = C R u_i,

where R is the mean residual service on the fast server, and u_i is 1 for a rare top class. With
other services such a class waits C g, where g is the mean time until the first of m busy servers
comes free: the least of m residual services. R takes over only in heavy traffic. So in general

    W_i = C (g + (g + C^0.2 (R - g)) (u_i - 1)),

which is an approximation unless g = R.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from polopt.analytic.priority.common import TINY
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats, Time

_HEAVY_TRAFFIC_POWER = 0.2  # of C above; fitted on the servers family's seeds from 1000 up
_GRID = 400  # points on which the least residual service is integrated, to about four digits
_GRID_SPAN = 1e-4, 40.0  # from the shortest mean service, to the longest mean residual one


def erlang_c(servers: int, load: float) -> float:
    """The chance that all the servers are busy, by the recursion for Erlang's B."""
    if load >= servers:
        return 1.0
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


def is_exact(classes: Classes) -> bool:
    """Whether pooling loses nothing: one server, or one exponential service and no batches."""
    if classes.servers == 1:
        return True
    times = {classes.service_times[index] for index in np.flatnonzero(classes.active)}
    exponential = all(time.scv == 1 and not time.is_discrete for time in times)
    return len(times) <= 1 and exponential and not (classes.batches[classes.active] > 1).any()


def _mean_excess(time: Time, t: Floats) -> Floats:
    """E[max(T - t, 0)]."""
    if time.is_discrete:
        shares = time.weights / time.weights.sum()
        beyond = np.searchsorted(time.values, t)
        mass, work = (
            np.append(np.cumsum(x[::-1])[::-1], 0) for x in (shares, shares * time.values)
        )
        return np.asarray(work[beyond] - t * mass[beyond])
    if time.scv == 0:
        return np.maximum(time.mean - t, 0.0)
    if time.scv >= 1:
        rates = 2 * np.array([time.fast_share, 1 - time.fast_share]) / time.mean
        return np.asarray(time.mean * np.exp(-np.outer(rates, t)).mean(axis=0))
    from scipy.special import gammaincc

    shape = 1 / time.scv
    x = t / (time.mean * time.scv)
    return np.asarray(time.mean * gammaincc(shape + 1, x) - t * gammaincc(shape, x))


@lru_cache(maxsize=64)
def _least_residual(traffic: tuple[tuple[Time, float], ...], servers: int) -> float:
    """g, for these services at these rates: the integral of P(a residual service > t) ^ m."""
    rates: dict[Time, float] = {}
    for time, rate in traffic:
        rates[time] = rates.get(time, 0.0) + rate
    shortest = min(time.mean for time in rates) / servers
    longest = max(time.mean * (1 + time.scv) for time in rates)
    t = np.geomspace(_GRID_SPAN[0] * shortest, _GRID_SPAN[1] * longest, _GRID)
    load = sum(rate * time.mean for time, rate in rates.items())
    longer = sum(rate * _mean_excess(time, t) for time, rate in rates.items()) / load
    return float(t[0] + np.trapezoid(t * np.maximum(longer, 0.0) ** servers, np.log(t)))


def _first_free(classes: Classes) -> float:
    """g / R."""
    traffic = zip(classes.service_times, classes.rates.tolist(), strict=True)
    least = _least_residual(tuple(each for each in traffic if each[1]), classes.servers)
    return float(least * classes.servers * classes.loads.sum() / classes.residuals.sum())


def strain(classes: Classes) -> float:
    """A gauge of pooling's error, 0 where it is exact. It grows with the number of servers, with
    the spread of the mean services, and as g parts from R."""
    if is_exact(classes):
        return 0.0
    logs = np.log(classes.services[classes.active])
    loads = classes.loads[classes.active]
    spread = math.sqrt(np.average((logs - np.average(logs, weights=loads)) ** 2, weights=loads))
    return (spread + abs(math.log(_first_free(classes)))) * math.log(classes.servers)


@dataclass(frozen=True, eq=False)
class Pool:
    """One server that stands for several: a wait is `factor` x its wait there + `shift`.

    `classes` keeps the services and has 1 / m of the traffic: the fast server, in slow motion.
    `delayed` is C / r.
    """

    classes: Classes
    servers: int = 1
    delayed: float = 1.0
    factor: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, classes: Classes) -> Pool:
        servers = classes.servers
        load = float(classes.loads.sum())
        if servers == 1:
            return cls(classes)
        busy = erlang_c(servers, load)
        alone = replace(classes.scaled(1 / servers), servers=1)
        delayed = busy / min(load / servers, 1.0) if load else 0.0
        first = 1.0 if is_exact(classes) else _first_free(classes)
        later = first + busy**_HEAVY_TRAFFIC_POWER * (1 - first)
        shift = delayed / servers * (first - later) * float(alone.residuals.sum())
        return cls(alone, servers, delayed, delayed / servers * later, shift)

    def waits(self, alone: Floats) -> Floats:
        """The waits with all the servers, from those of `classes`."""
        if self.servers == 1:
            return alone
        finite = np.where(np.isfinite(alone), alone, 0.0)
        # Regular arrivals can wait less than R0, and then only part of the shift applies.
        part = np.minimum(finite / max(self.classes.residuals.sum(), TINY), 1.0)
        return np.where(np.isfinite(alone), self.factor * finite + self.shift * part, alone)
