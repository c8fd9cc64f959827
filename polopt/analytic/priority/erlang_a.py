"""Erlang A: Poisson customers in one line, with one exponential service and exponential patience.

The notation:

    a      the arrival rate of all classes together
    m      the drain: the rate at which all c servers together serve
    h      the hazard: the rate at which one waiting customer gives up

The number present is a birth and death chain: it rises at rate a while the buffer has room, and
with k waiting it falls at rate m + k h. An arrival who is the nth in line moves up at the rate
m + (n - 1) h and gives up at the rate h, so

    P(served) = m / (m + n h),     its wait if served = the sum of Exp(m + j h) for j = 1 to n.

Then 1 - exp(-h wait) has the law Beta(n, m / h + 1). With a buffer and no patience h is 0, the wait
is an Erlang one, and this is the M/M/c/K queue.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.analytic.method import Method, broken_at, without
from polopt.analytic.priority.common import first_come_first_served, is_exponential, where_active
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result, wait_columns
from polopt.arrays.times import Floats

_LONGEST_LINE = 200_000
# A state that is this much rarer than the likeliest adds nothing to any figure.
_NEGLIGIBLE = 1e-18
_PERCENTILES = (50, 95, 99)


class _Chain(NamedTuple):
    """The parameters of the birth and death chain."""

    arrival_rate: float
    service_rate: float  # of one server
    hazard: float
    buffer: int


def _chain(classes: Classes) -> _Chain:
    """Return the chain's parameters. The classes are alike, so any with traffic stands for all."""
    first = int(np.argmax(classes.active))
    return _Chain(
        arrival_rate=float(classes.rates.sum()),
        service_rate=1 / classes.services[first],
        hazard=1 / classes.sources.mean_patience[first],
        buffer=int(classes.buffers[first]),
    )


def _longest_line(classes: Classes) -> int:
    """Return the number waiting beyond which every state is negligible."""
    arrival_rate, service_rate, hazard, buffer = _chain(classes)
    drain = classes.servers * service_rate
    log_fall = -math.log(_NEGLIGIBLE)
    longest = math.inf
    if arrival_rate < drain:
        # The states' chances fall at least geometrically, by a / m at each step.
        longest = log_fall / math.log(drain / arrival_rate)
    if hazard:
        # With patience they also fall away from the likeliest state, as a Poisson law's do.
        likeliest = max(arrival_rate - drain, 0) / hazard
        spread = math.sqrt(2 * log_fall * arrival_rate / hazard)
        longest = min(longest, likeliest + spread + 2 * log_fall)
    return math.ceil(min(longest + 1, buffer))


@dataclass(frozen=True, eq=False)
class _Line:
    """What an arrival meets in the steady state.

    `at_once`, `blocked` and `abandoned` are the shares of arrivals who find a free server, find the
    buffer full, and give up. `places` holds n = 1, 2 and so on, and `served` the chance that an
    arrival joins as the nth in line and is then served.
    """

    drain: float
    hazard: float
    at_once: float
    blocked: float
    abandoned: float
    mean_waiting: float
    places: Floats
    served: Floats

    @classmethod
    def of(cls, classes: Classes) -> _Line:
        """Solve the chain of these classes."""
        arrival_rate, service_rate, hazard, buffer = _chain(classes)
        servers = classes.servers
        longest = _longest_line(classes)
        drain = servers * service_rate
        places = np.arange(1.0, longest + 1)
        death_rates = np.append(service_rate * np.arange(1, servers + 1), drain + hazard * places)
        # The products of the rates' ratios could overflow, so they are taken in logarithms.
        log_weights = np.append(0.0, np.cumsum(np.log(arrival_rate / death_rates)))
        states = np.exp(log_weights - log_weights.max())  # by the number present
        states /= states.sum()
        joining = states[servers:-1]
        mean_waiting = float(states[servers + 1 :] @ places)
        return cls(
            drain,
            hazard,
            at_once=float(states[:servers].sum()),
            blocked=float(states[-1]) if longest == buffer else 0.0,
            abandoned=hazard * mean_waiting / arrival_rate,
            mean_waiting=mean_waiting,
            places=places,
            served=joining * drain / (drain + hazard * places),
        )

    @property
    def ever_served(self) -> float:
        """The share of arrivals who are served, at once or after a wait."""
        return self.at_once + float(self.served.sum())

    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance of the wait of those who are served."""
        mean_steps = 1 / (self.drain + self.hazard * self.places)
        means_by_place = np.cumsum(mean_steps)
        variances_by_place = np.cumsum(mean_steps**2)
        shares = self.served / self.ever_served
        mean = float(shares @ means_by_place)
        second_moment = float(shares @ (variances_by_place + means_by_place**2))
        return mean, second_moment - mean**2

    def served_after(self, time: float) -> float:
        """Return the share of all arrivals who are served, but wait longer than this."""
        from scipy.special import betainc, betaincc, gammaincc

        kept = self.served > _NEGLIGIBLE * self.served.max()
        places = self.places[kept]
        decay = self.hazard * time
        if not self.hazard:
            longer = gammaincc(places, self.drain * time)
        elif decay < 1:  # each form keeps the digits that the other would round away
            longer = betaincc(places, self.drain / self.hazard + 1, -math.expm1(-decay))
        else:
            longer = betainc(self.drain / self.hazard + 1, places, math.exp(-decay))
        return float(self.served[kept] @ longer)

    def late(self, deadline: float) -> float:
        """Return the share of those let in who give up, or who are served after the deadline."""
        return (self.served_after(deadline) + self.abandoned) / (self.ever_served + self.abandoned)

    def percentile(self, share: float) -> float:
        """Return the wait that this share of those who are served does not exceed."""
        from scipy.optimize import brentq

        beyond = (1 - share) * self.ever_served
        if self.served.sum() <= beyond:
            return 0.0
        mean_wait, _ = self.moments()
        highest = mean_wait / (1 - share)  # by Markov's inequality
        root = brentq(lambda x: self.served_after(x * highest) - beyond, 0, 1, xtol=1e-10)
        return float(root * highest)


def means(classes: Classes) -> dict[str, Floats]:
    """Return the columns that take no search. All classes fare alike, but for their deadlines."""
    line = _Line.of(classes)
    wait, variance = line.moments()
    loss = where_active(classes, line.blocked + line.abandoned)
    columns = wait_columns(where_active(classes, wait), classes.active, loss)
    columns["completion"] = where_active(classes, wait + classes.services)
    columns["wait_variance"] = where_active(classes, variance)
    columns["mean_waiting"] = line.mean_waiting * classes.rates / classes.rates.sum()
    columns["throughput"] = line.ever_served * classes.rates
    if line.hazard:
        causes = {"buffer": line.blocked, "patience": line.abandoned, "overrun": 0.0}
        for cause, share in causes.items():
            columns[f"loss_{cause}"] = share * classes.active
    deadlines = classes.stakes.deadline.tolist()
    late_by_deadline = {time: line.late(time) for time in set(deadlines) - {math.inf}}
    if late_by_deadline:
        late = np.array([late_by_deadline.get(time, math.nan) for time in deadlines])
        columns["late"] = where_active(classes, late)
    return columns


def _evaluate(classes: Classes) -> Result:
    line = _Line.of(classes)
    percentiles = {
        f"wait_p{percent}": where_active(classes, line.percentile(percent / 100))
        for percent in _PERCENTILES
    }
    return Result(METHOD.name, "exact", classes.names, means(classes) | percentiles)


def _loses_customers(classes: Classes) -> str | None:
    return None if (classes.lossy & classes.active).any() else "a patience or a buffer"


def _one_line(classes: Classes) -> str | None:
    """Assume that everyone stands in one line: one class, or FCFS with no class's own buffer."""
    if classes.active.sum() == 1:
        return None
    if "finite buffers" in classes.features():
        return "that a class with a buffer is the only one"
    return first_come_first_served(classes)


def _exponential(classes: Classes) -> str | None:
    """Assume one exponential service for all, and one exponential patience or none."""
    for key, times in (("service", classes.service_times), ("patience", classes.sources.patience)):
        first, *others = {times[index] for index in np.flatnonzero(classes.active)}
        if others or (first and not is_exponential(first)):
            return f"one exponential {key} for all"
    return None


def _deadlines_on_waits(classes: Classes) -> str | None:
    on_completion = classes.stakes.by_completion & (classes.stakes.deadline < math.inf)
    return broken_at(classes.names, on_completion & classes.active, "deadlines on the wait")


def _short_enough(classes: Classes) -> str | None:
    return f"at most {_LONGEST_LINE:,} waiting" if _longest_line(classes) > _LONGEST_LINE else None


METHOD: Method[Classes] = Method(
    "erlang-a",
    _evaluate,
    _loses_customers,
    without(allowed=("patience", "finite buffers", "several servers")),
    _one_line,
    _exponential,
    _deadlines_on_waits,
    _short_enough,
)
