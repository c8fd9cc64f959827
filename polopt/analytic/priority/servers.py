"""Several servers as one that is m times as fast, with Erlang's C as the chance of delay.

Beside the package's notation,

    C      is the chance that all m servers are busy, and r the load of each
    R      is the mean residual service on the fast server
    g      is the mean time until the first of m busy servers comes free: the least of m residual
           services
    u_i    is class i's wait on the fast server over r R, which is 1 for a rare top class

With one exponential service for all, a customer who finds every server busy sees exactly that one
server, under any policy without preemption. So

    W_i = (C / r) (the wait on the fast server) = C R u_i.

With other services a rare top class waits C g, and R takes over only in heavy traffic. In general

    W_i = C (g + (g + C^0.2 (R - g)) (u_i - 1)),

which is an approximation unless g = R.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from polopt.analytic.priority.common import TINY, is_exponential
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats, Time

_HEAVY_TRAFFIC_POWER = 0.2  # of C above; fitted on the servers family's seeds from 1000 up
_GRID = 400  # points on which the least residual service is integrated, to about four digits
_GRID_START = 1e-4  # times the shortest mean service
_GRID_END = 40.0  # times the longest mean residual service


def erlang_c(servers: int, load: float) -> float:
    """Return the chance that all the servers are busy, by the recursion for Erlang's B."""
    if load >= servers:
        return 1.0
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


def is_exact(classes: Classes) -> bool:
    """Return whether pooling loses nothing: one server, or one exponential service and no batch."""
    if classes.servers == 1:
        return True
    services = {classes.service_times[index] for index in np.flatnonzero(classes.active)}
    one_exponential = len(services) <= 1 and all(is_exponential(time) for time in services)
    has_batches = (classes.batches[classes.active] > 1).any()
    return one_exponential and not has_batches


def _tail_sums(values: Floats) -> Floats:
    """Return the sum of the values from each position on, and a last 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)


def _mean_excess(time: Time, t: Floats) -> Floats:
    """Return E[max(T - t, 0)] for the time T, at each t."""
    if time.is_discrete:
        shares = time.weights / time.weights.sum()
        beyond = np.searchsorted(time.values, t)
        mass = _tail_sums(shares)
        work = _tail_sums(shares * time.values)
        return np.asarray(work[beyond] - t * mass[beyond])
    if time.scv == 0:
        return np.maximum(time.mean - t, 0.0)
    if time.scv >= 1:
        # Two exponential phases, each of which brings half of the mean.
        rates = 2 * np.array([time.fast_share, 1 - time.fast_share]) / time.mean
        return np.asarray(time.mean * np.exp(-np.outer(rates, t)).mean(axis=0))
    from scipy.special import gammaincc

    shape = 1 / time.scv  # of a gamma law
    x = t / (time.mean * time.scv)
    return np.asarray(time.mean * gammaincc(shape + 1, x) - t * gammaincc(shape, x))


@lru_cache(maxsize=64)
def _least_residual(traffic: tuple[tuple[Time, float], ...], servers: int) -> float:
    """Return g for these pairs of a service and its rate: the integral of P(residual > t) ^ m."""
    rates: dict[Time, float] = {}
    for time, rate in traffic:
        rates[time] = rates.get(time, 0.0) + rate
    shortest = min(time.mean for time in rates) / servers
    longest = max(time.mean * (1 + time.scv) for time in rates)
    t = np.geomspace(_GRID_START * shortest, _GRID_END * longest, _GRID)
    load = sum(rate * time.mean for time, rate in rates.items())
    longer = sum(rate * _mean_excess(time, t) for time, rate in rates.items()) / load
    all_longer = np.maximum(longer, 0.0) ** servers
    # The integral is taken over log t. Below the grid the chance is 1, which adds t[0].
    return float(t[0] + np.trapezoid(t * all_longer, np.log(t)))


def _first_free_ratio(classes: Classes) -> float:
    """Return g / R."""
    pairs = zip(classes.service_times, classes.rates.tolist(), strict=True)
    traffic = tuple((service, rate) for service, rate in pairs if rate)
    first_free = _least_residual(traffic, classes.servers)
    return float(first_free * classes.servers * classes.loads.sum() / classes.residuals.sum())


def strain(classes: Classes) -> float:
    """Return a gauge of pooling's error, which is 0 where pooling is exact.

    It grows with the number of servers and the spread of the mean services, and as g parts from R.
    """
    if is_exact(classes):
        return 0.0
    logs = np.log(classes.services[classes.active])
    loads = classes.loads[classes.active]
    deviations = logs - np.average(logs, weights=loads)
    spread = math.sqrt(np.average(deviations**2, weights=loads))
    return (spread + abs(math.log(_first_free_ratio(classes)))) * math.log(classes.servers)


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
        """Pool these classes' servers. With one server the pool changes nothing."""
        servers = classes.servers
        if servers == 1:
            return cls(classes)
        load = float(classes.loads.sum())
        all_busy = erlang_c(servers, load)
        one_server = replace(classes.scaled(1 / servers), servers=1)
        delayed = all_busy / min(load / servers, 1.0) if load else 0.0
        # These are the module's g and g + C^0.2 (R - g), each over R.
        first_step = 1.0 if is_exact(classes) else _first_free_ratio(classes)
        later_step = first_step + all_busy**_HEAVY_TRAFFIC_POWER * (1 - first_step)
        factor = delayed / servers * later_step
        shift = delayed / servers * (first_step - later_step) * float(one_server.residuals.sum())
        return cls(one_server, servers, delayed, factor, shift)

    def waits(self, alone: Floats) -> Floats:
        """Return the waits with all the servers, from those of `classes` on one alone."""
        if self.servers == 1:
            return alone
        finite = np.where(np.isfinite(alone), alone, 0.0)
        # Regular arrivals can wait less than R0, and then only part of the shift applies.
        part = np.minimum(finite / max(self.classes.residuals.sum(), TINY), 1.0)
        return np.where(np.isfinite(alone), self.factor * finite + self.shift * part, alone)
