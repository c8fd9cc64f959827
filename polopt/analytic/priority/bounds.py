"""Proven longest waits, where events come no faster than a timer's and services are bounded.

Class j brings at most C_j = batch x longest service S_j in each period P_j, late by at most J_j, so
a span t holds at most n_j(t) = floor((t + J_j) / P_j) + 1 of its events, whatever the phases. Time
runs from the start of a busy period, which the longest service L of a lower class may open. The
last customer of an event of class i at time a then starts by the least w with

    w = L + sum over its level of n_j(a) C_j - S_i + sum over those who pass it of n_j(w) C_j

and waits w - a. The bound is the largest of these over the busy period, since the first event is
not always the worst. Under preemption L is 0, and those above pass until its service ends. With m
servers all work counts 1 / m, and L is the longest service of any class.

A window changes when its class's customers enter, as `presence.py` describes. That module also has
a second argument, which counts those present and so credits windows and spare servers. The lesser
of the two bounds is taken.

On a bus, those who pass are counted as ceil((w + J_j + bit time) / P_j), L may be a silent class's,
and the time a of the class's event number q, from 0, is its timer's firing: q P_i - J_i.

The bound is attained under a strict order on one server, for some phases. It is safe but not tight
for known phases, several servers, slopes and gates, where any class that might pass is taken to.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from polopt.analytic.priority.common import FULL_LOAD, preempts
from polopt.analytic.priority.presence import Presence
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.digits import number
from polopt.runtime.errors import listed

_ROUNDING = 1e-9  # times this close, relatively, are one instant
_MOST_STEPS = 2000  # of a search; past them a straight line over the staircase bounds the rest


@dataclass(frozen=True, eq=False)
class _Staircase:
    """The most work that some classes can bring in a span of time."""

    work: Floats
    period: Floats
    jitter: Floats

    def of(self, members: Bools) -> _Staircase:
        return _Staircase(self.work[members], self.period[members], self.jitter[members])

    def events(self, span: float, at_end: bool = True) -> Floats:
        """n_j, with or without an event at the very end of the span."""
        periods = (span + self.jitter) / self.period
        if at_end:
            return np.asarray(np.floor(periods * (1 + _ROUNDING)) + 1)
        return np.asarray(np.ceil(periods * (1 - _ROUNDING)))

    def line(self) -> tuple[float, float]:
        """The height at 0 and the slope of a line that the work never exceeds."""
        loads = self.work / self.period
        return float(self.work.sum() + loads @ self.jitter), float(loads.sum())

    def cleared(self, own: float, at_end: bool, give_up: float = math.inf) -> float:
        """The least t = own + the work brought in t; or some time past `give_up`, if t is."""
        height, slope = self.line()
        time = max(own / (1 - slope) * (1 - _ROUNDING), own)
        for _ in range(_MOST_STEPS):
            before = time
            time = own + float(self.events(time, at_end) @ self.work)
            if time <= before or time > give_up:
                return time
        return (own + height) / (1 - slope)


class WorstCase:
    """The most that each class can bring, and the bound of one class under any set of others."""

    def __init__(self, classes: Classes) -> None:
        self.classes = classes
        self.preemptive = preempts(classes)
        self.presence = presence = Presence(classes)
        self.longest = presence.longest
        sources = classes.sources
        # A window that keeps every server busy while it holds anyone back delays no work.
        self._fluent = (sources.think == 0) & (
            sources.window >= classes.servers + (classes.servers > 1)
        )
        held = np.where(self._fluent, 0.0, presence.held)
        timed = presence.timed & (held < math.inf)
        # Any other reuses each of its places no sooner than a turn, whatever feeds it.
        self.paused = sources.windowed & ~timed
        period = np.where(self.paused, presence.turn, presence.period)
        self.most = np.where(self.paused, sources.window, presence.batch)
        self.limited = (period > 0) & (self.most < math.inf) & (self.longest < math.inf)
        work = np.where(self.limited, self.most, 0.0) * np.where(self.limited, self.longest, 0.0)
        jitter = np.where(timed, sources.jitter + held, 0.0)
        self._stairs = _Staircase(work / classes.servers, period, jitter)
        self._silent = classes.services[~classes.active].max(initial=0) if classes.bit_time else 0

    def rivals(self, index: int) -> Iterator[tuple[Bools, Bools]]:
        """For each order of the policy: who may pass the class, and who shares its line."""
        rule = self.classes.rule
        active = self.classes.active
        itself = np.arange(len(active)) == index
        for order in rule.orders:
            tiers = rule.tiers[np.argsort(order)]
            if rule.gated[rule.tiers >= tiers[index]].any():
                yield active & ~itself, itself
                continue
            tier = active & (tiers == tiers[index])
            level = tier if np.ptp(rule.slopes[tier]) == 0 else itself
            yield active & (tiers <= tiers[index]) & ~level, level

    def blocking(self, above: Bools, level: Bools) -> Bools:
        """Who may be in service when a busy period opens."""
        if self.classes.servers > 1:
            return self.classes.active
        return self.classes.active & ~above & ~level & (not self.preemptive)

    def load(self, members: Bools) -> float:
        """The share of each server that these classes take if every service is its longest."""
        return self._stairs.of(members).line()[1]

    def bound(
        self, index: int, above: Bools, level: Bools, completion: bool, give_up: float = math.inf
    ) -> float:
        """The longest wait or completion; or some time past `give_up`, if it is."""
        presence = self.presence
        own = float(self.longest[index])
        if not (completion and self.classes.sources.windowed[index]):
            busy = self._by_busy_period(index, above, level, completion, give_up)
            return min(busy, presence.wait(index, above, level) + (own if completion else 0.0))
        stay = self.bound(index, above, level, completion=False) + own
        by_rounds = stay + float(presence.held_back(stay)[index])
        if self.paused[index] or not self._fluent[index]:
            return by_rounds
        # Those who are held back lose their place in a shared line.
        itself = np.arange(len(level)) == index
        others = (above | level) & ~itself
        return min(by_rounds, self._by_busy_period(index, others, itself, True, give_up))

    def _by_busy_period(
        self, index: int, above: Bools, level: Bools, completion: bool, give_up: float
    ) -> float:
        if not self.limited[above | level].all():
            return math.inf
        blocked = float(self.longest[self.blocking(above, level)].max(initial=self._silent))
        passing = higher = self._stairs.of(above)
        line = self._stairs.of(level)
        early = 0.0
        at_end = not self.preemptive
        if bit_time := self.classes.bit_time:
            passing = replace(higher, jitter=higher.jitter + bit_time)
            at_end = False
            line, early = replace(line, jitter=0 * line.jitter), float(line.jitter[0])
        (height, slope) = passing.line()
        (line_height, line_slope) = line.line()
        fullest = FULL_LOAD if bit_time else 1 + _ROUNDING  # clocks of their own drift
        if blocked == math.inf or slope + line_slope > fullest or slope >= 1:
            return math.inf
        own = float(self.longest[index])
        # Under preemption the search is for the end of its service, and otherwise for the start.
        unserved = 0.0 if self.preemptive else own / self.classes.servers
        added = early + own * (completion - self.preemptive)
        worst = arrival = 0.0
        for _ in range(_MOST_STEPS):
            events = line.events(arrival)
            work = blocked + float(events @ line.work)
            reached = passing.cleared(work - unserved, at_end, give_up + arrival - added)
            worst = max(worst, reached - arrival + added)
            arrival = float((events * line.period - line.jitter).min())
            ahead = blocked + line_height + line_slope * arrival - unserved
            later = (ahead + height) / (1 - slope) - arrival + added
            if worst > give_up or later <= worst:
                return worst
            if higher.cleared(work, False, arrival - early) <= (arrival - early) * (1 + _ROUNDING):
                return worst
        return later

    def under(self, index: int, others: Bools, give_up: float = math.inf) -> float:
        """The bound on what a class's deadline is on, if it goes after all these `others`."""
        itself = np.arange(len(others)) == index
        completion = self.classes.stakes.by_completion
        return self.bound(index, others & ~itself, itself, bool(completion[index]), give_up)

    def is_safe(self, index: int, others: Bools) -> bool:
        """Whether a class may go after these `others`, and still never be late if it must not."""
        stakes = self.classes.stakes
        limit = float(stakes.deadline[index]) * (1 + _ROUNDING)
        return not stakes.never_late[index] or self.under(index, others, limit) <= limit

    def flaw(self, index: int) -> str:
        """Why a class's work has no limit."""
        name = repr(self.classes.names[index])
        if self.longest[index] == math.inf:
            return f"a service of {name} has no longest time (give samples, or service_scv = 0)"
        if self.most[index] == math.inf:
            return f"a geometric batch of {name} has no largest size"
        if self.classes.sources.windowed[index]:
            return f"the window of {name} refills at once, for which polopt has no proof"
        return f"any number of customers of {name} can come in a short time (it has no period)"


def wait_bounds(classes: Classes, on_completion: Bools | None = None) -> Floats:
    """A wait that no customer exceeds, or for the classes in `on_completion` such a completion.

    It is infinite where there is no proof, and NaN where there is no traffic.
    """
    if not classes.bit_time:
        return _bounds(classes, on_completion)
    return _responses(classes) - np.where(on_completion, 0.0, classes.services)  # type: ignore[arg-type]


@lru_cache(maxsize=8)
def _responses(bus: Classes) -> Floats:
    """A bus's figures are all made from these, so they are kept."""
    return _bounds(bus, bus.active)


def _bounds(classes: Classes, on_completion: Bools | None) -> Floats:
    bounds = np.where(classes.active, math.inf, math.nan)
    worst = WorstCase(classes)
    for index in np.flatnonzero(classes.active & worst.presence.countable).tolist():
        completion = on_completion is not None and bool(on_completion[index])
        bounds[index] = max(worst.bound(index, *pair, completion) for pair in worst.rivals(index))
    return bounds


def why_unbounded(classes: Classes, index: int) -> str:
    """Why `wait_bounds` has no bound for what a class's deadline is on; empty if it has one."""
    worst = WorstCase(classes)
    if not classes.active[index]:
        return ""
    waits = (worst.bound(index, *pair, completion=False) for pair in worst.rivals(index))
    if max(waits) < math.inf:
        if wait_bounds(classes, classes.stakes.by_completion)[index] < math.inf:
            return ""
        if worst.longest[index] == math.inf or not classes.sources.windowed[index]:
            return worst.flaw(index)
        return "its window can hold customers back until its next event comes"
    for above, level in worst.rivals(index):
        flawed = (above | level) & ~worst.limited
        flawed |= worst.blocking(above, level) & (worst.longest == math.inf)
        if flawed[index]:
            return worst.flaw(index)
        if flawed.any():
            return f"it can be held up, and {worst.flaw(int(np.argmax(flawed)))}"
        if worst.load(above | level) > 1 + _ROUNDING or worst.load(above) >= 1:
            names = listed([classes.names[each] for each in np.flatnonzero(above | level)])
            if worst.paused[above | level].any():
                return f"the windows among {names} refill too soon for polopt to prove a bound"
            return (
                f"with the shortest gaps and the longest services, the load of {names} is "
                f"{worst.load(above | level):.3g}, so a backlog can grow without end"
            )

    return ""


def _from_the_bottom(classes: Classes) -> tuple[list[int], list[int]]:
    """Audsley's argument: the classes that found a place, highest first, and those left over.

    A bound depends on who is above a class, not on their order. So any class that is safe in the
    lowest free place may take it, and if none is, no order is safe.
    """
    left = classes.rule.orders[0].tolist()
    placed = list[int]()
    stakes = classes.stakes
    worst = WorstCase(classes.under(Rule.mix(left)))
    limits = np.where(classes.active & (stakes.max_late == 0), stakes.deadline, math.inf)
    free = classes.active.copy()
    while left:
        likeliest = sorted(left[-2::-1], key=lambda index: -limits[index])
        lowest = next((each for each in [left[-1], *likeliest] if worst.is_safe(each, free)), None)
        if lowest is None:
            break
        left.remove(lowest)
        placed.append(lowest)
        free[lowest] = False
    return placed[::-1], left


def first_late(classes: Classes) -> int | None:
    """Under one strict order, the lowest class that must never be late and may be, if any."""
    worst = WorstCase(classes)
    above = classes.active.copy()
    for index in classes.rule.orders[0][::-1].tolist():
        if not worst.is_safe(index, above):
            return int(index)
        above[index] = False
    return None


def safe_order(classes: Classes) -> Ints | None:
    """A strict order, highest first, whose bounds meet every deadline with `max_late = 0`, if any
    does. A present order that is safe comes back unchanged."""
    placed, left = _from_the_bottom(classes)
    return None if left else np.array(placed, dtype=np.int64)


def why_no_order(classes: Classes) -> str:
    """Why `safe_order` finds none, as a sentence; empty if it finds one."""
    placed, left = _from_the_bottom(classes)
    if not left:
        return ""
    stakes = classes.stakes
    worst = WorstCase(classes.under(Rule.mix(left + placed)))
    others = np.isin(np.arange(len(classes.names)), left)
    bounds = {index: worst.under(index, others) for index in left}
    best = min(left, key=lambda index: bounds[index] - stakes.deadline[index])
    name = repr(classes.names[best])
    if bounds[best] == math.inf:
        order = [*(index for index in left if index != best), best, *placed]
        fault = f"{name} has no bound: {why_unbounded(classes.under(Rule.mix(order)), best)}"
    else:
        verb = "take" if stakes.by_completion[best] else "wait"
        fault = (
            f"{name} can {verb} {number(bounds[best], up=True)} for some phases of the timers, "
            f"against a deadline of {stakes.deadline[best]:g}"
        )
    if len(left) == 1:
        return f"No order is proven safe: even in first place, {fault}."
    names = listed([classes.names[index] for index in sorted(left)])
    return f"No order is proven safe: one of {names} must go after the rest, and at best {fault}."
