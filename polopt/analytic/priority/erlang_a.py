"""Erlang A: Poisson customers in one line, with one exponential service and exponential patience.

With arrival rate a, c servers that together serve at rate m, and patience of rate h, the number
present is a birth and death chain: it rises at rate a while the buffer has room, and with k waiting
it falls at rate m + k h. An arrival who is the nth in line moves up at the rate m + (n - 1) h and
gives up at the rate h, so

    P(served) = m / (m + n h),     its wait if served = the sum of Exp(m + j h) for j = 1 to n.

Then 1 - exp(-h wait) has the law Beta(n, m / h + 1). With a buffer and no patience h is 0, the wait
is an Erlang one, and this is the M/M/c/K queue.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polopt.analytic.method import Method, broken_at, without
from polopt.analytic.priority.common import first_come_first_served
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result, wait_columns
from polopt.arrays.times import Floats

_LONGEST_LINE = 200_000
# A state that is this much rarer than the likeliest adds nothing to any figure.
_NEGLIGIBLE = 1e-18
_PERCENTILES = (50, 95, 99)


def _rates(classes: Classes) -> tuple[float, float, float, int]:
    """a, the rate of one server, h, and the buffer."""
    first = int(np.argmax(classes.active))
    patience = classes.sources.mean_patience[first]
    total = float(classes.rates.sum())
    return total, 1 / classes.services[first], 1 / patience, int(classes.buffers[first])


def _longest_line(classes: Classes) -> int:
    """The number waiting beyond which every state is negligible."""
    arrival, service, hazard, buffer = _rates(classes)
    drain = classes.servers * service
    fall = -math.log(_NEGLIGIBLE)
    longest = fall / math.log(drain / arrival) if arrival < drain else math.inf
    if hazard:
        likeliest = max(arrival - drain, 0) / hazard
        longest = min(longest, likeliest + math.sqrt(2 * fall * arrival / hazard) + 2 * fall)
    return math.ceil(min(longest + 1, buffer))


@dataclass(frozen=True, eq=False)
class _Line:
    """What an arrival meets. `served` is the chance of being served from each of the `places`."""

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
        arrival, service, hazard, buffer = _rates(classes)
        servers = classes.servers
        longest = _longest_line(classes)
        drain = servers * service
        places = np.arange(1.0, longest + 1)
        falls = np.append(service * np.arange(1, servers + 1), drain + hazard * places)
        logs = np.append(0.0, np.cumsum(np.log(arrival / falls)))
        states = np.exp(logs - logs.max())
        states /= states.sum()
        joining = states[servers:-1]
        waiting = float(states[servers + 1 :] @ places)
        return cls(
            drain,
            hazard,
            at_once=float(states[:servers].sum()),
            blocked=float(states[-1]) if longest == buffer else 0.0,
            abandoned=hazard * waiting / arrival,
            mean_waiting=waiting,
            places=places,
            served=joining * drain / (drain + hazard * places),
        )

    @property
    def ever_served(self) -> float:
        return self.at_once + float(self.served.sum())

    def moments(self) -> tuple[float, float]:
        """The mean and the variance of the wait of those who are served."""
        steps = 1 / (self.drain + self.hazard * self.places)
        means = np.cumsum(steps)
        shares = self.served / self.ever_served
        mean = float(shares @ means)
        return mean, float(shares @ (np.cumsum(steps**2) + means**2)) - mean**2

    def served_after(self, time: float) -> float:
        """The share of all arrivals who are served, but wait longer than this."""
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
        gone = self.abandoned
        return (self.served_after(deadline) + gone) / (self.ever_served + gone)

    def percentile(self, share: float) -> float:
        from scipy.optimize import brentq

        beyond = (1 - share) * self.ever_served
        if self.served.sum() <= beyond:
            return 0.0
        highest = self.moments()[0] / (1 - share)  # by Markov's inequality
        root = brentq(lambda x: self.served_after(x * highest) - beyond, 0, 1, xtol=1e-10)
        return float(root * highest)


def means(classes: Classes) -> dict[str, Floats]:
    """The columns that take no search. All classes fare alike, but for their deadlines."""
    line = _Line.of(classes)
    each = np.where(classes.active, 1.0, math.nan)
    wait, variance = line.moments()
    columns = wait_columns(each * wait, classes.active, each * (line.blocked + line.abandoned))
    columns["completion"] = each * (wait + classes.services)
    columns["wait_variance"] = each * variance
    columns["mean_waiting"] = line.mean_waiting * classes.rates / classes.rates.sum()
    columns["throughput"] = line.ever_served * classes.rates
    if line.hazard:
        causes = {"buffer": line.blocked, "patience": line.abandoned, "overrun": 0.0}
        columns |= {f"loss_{key}": share * classes.active for key, share in causes.items()}
    deadlines = classes.stakes.deadline.tolist()
    if late := {time: line.late(time) for time in set(deadlines) - {math.inf}}:
        columns["late"] = each * np.array([late.get(time, math.nan) for time in deadlines])
    return columns


def _evaluate(classes: Classes) -> Result:
    line = _Line.of(classes)
    each = np.where(classes.active, 1.0, math.nan)
    tails = {f"wait_p{percent}": each * line.percentile(percent / 100) for percent in _PERCENTILES}
    return Result(METHOD.name, "exact", classes.names, means(classes) | tails)


def _loses_customers(classes: Classes) -> str | None:
    return None if (classes.lossy & classes.active).any() else "a patience or a buffer"


def _one_line(classes: Classes) -> str | None:
    if classes.active.sum() == 1:
        return None
    if "finite buffers" in classes.features():
        return "that a class with a buffer is the only one"
    return first_come_first_served(classes)


def _exponential(classes: Classes) -> str | None:
    for key, times in (("service", classes.service_times), ("patience", classes.sources.patience)):
        first, *others = {times[index] for index in np.flatnonzero(classes.active)}
        if others or (first and (first.scv != 1 or first.is_discrete)):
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
