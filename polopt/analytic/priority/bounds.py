"""Proven longest waits, where events come no faster than a timer's and services are bounded.

The notation, for class j:

    S_j     its longest service
    C_j     the most work that one event brings: batch x S_j
    P_j     the period of its events, each of which is late by at most the jitter J_j
    n_j(t)  the most events in a span t, whatever the phases: floor((t + J_j) / P_j) + 1
    L       the blocking: the longest service of a lower class, which may open a busy period

A class's level is the set of classes that share its line, itself included. Those above it are the
classes whose later arrivals may pass it.

Time runs from the start of a busy period. The last customer of an event of class i at time a then
starts by the least w with

    w = L + sum over its level of n_j(a) C_j - S_i + sum over those above of n_j(w) C_j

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
    """The most work that some classes can bring in a span of time: the sum of n_j(t) C_j.

    Its arrays hold C_j, P_j and J_j.
    """

    work: Floats
    period: Floats
    jitter: Floats

    def of(self, members: Bools) -> _Staircase:
        """Return the staircase of these classes alone."""
        return _Staircase(self.work[members], self.period[members], self.jitter[members])

    def events(self, span: float, at_end: bool = True) -> Floats:
        """Return n_j(span), with or without an event at the very end of the span."""
        periods = (span + self.jitter) / self.period
        if at_end:
            return np.asarray(np.floor(periods * (1 + _ROUNDING)) + 1)
        return np.asarray(np.ceil(periods * (1 - _ROUNDING)))

    def line(self) -> tuple[float, float]:
        """Return the height at 0 and the slope of a line that the work never exceeds."""
        loads = self.work / self.period
        return float(self.work.sum() + loads @ self.jitter), float(loads.sum())

    def clearing_time(self, backlog: float, at_end: bool, give_up: float = math.inf) -> float:
        """Return the least t with t = backlog + the work brought in t.

        If that is past `give_up`, any time past `give_up` may come back.
        """
        height, slope = self.line()
        # The staircase is never below slope x t, so no earlier time can be the answer.
        time = max(backlog / (1 - slope) * (1 - _ROUNDING), backlog)
        for _ in range(_MOST_STEPS):
            previous = time
            time = backlog + float(self.events(time, at_end) @ self.work)
            if time <= previous or time > give_up:
                return time
        return (backlog + height) / (1 - slope)


def _only(index: int, size: int) -> Bools:
    """Return the set of classes that holds just this one."""
    return np.asarray(np.arange(size) == index)


class WorstCase:
    """The most that each class can bring, and the bound of one class under any set of others.

    Attributes
    ----------
    longest
        S_j.
    most
        The most customers that each class brings in one period.
    paused
        The classes that are counted by their window's places, and not by a timer.
    limited
        The classes whose work in a span of time has a limit.
    """

    def __init__(self, classes: Classes) -> None:
        presence = Presence(classes)
        sources = classes.sources
        self.classes = classes
        self.preemptive = preempts(classes)
        self.presence = presence
        self.longest = presence.longest

        # A window that keeps every server busy while it holds anyone back delays no work.
        wide_enough = 1 if classes.servers == 1 else classes.servers + 1
        self._delays_no_work = (sources.think == 0) & (sources.window >= wide_enough)
        hold_back = np.where(self._delays_no_work, 0.0, presence.longest_hold)
        timed = presence.timed & (hold_back < math.inf)
        jitter = np.where(timed, sources.jitter + hold_back, 0.0)

        # Any other window reuses each of its places no sooner than a turn, whatever feeds it.
        self.paused = sources.windowed & ~timed
        period = np.where(self.paused, presence.turn, presence.period)
        self.most = np.where(self.paused, sources.window, presence.batch)
        self.limited = (period > 0) & (self.most < math.inf) & (self.longest < math.inf)
        # Each factor is masked apart, since 0 x infinity is not a number.
        work = np.where(self.limited, self.most, 0.0) * np.where(self.limited, self.longest, 0.0)
        self._stairs = _Staircase(work / classes.servers, period, jitter)

        # On a bus, a class with no steady traffic may still send one frame that blocks the rest.
        self._silent_blocking = 0.0
        if classes.bit_time:
            self._silent_blocking = classes.services[~classes.active].max(initial=0)

    def rivals(self, index: int) -> Iterator[tuple[Bools, Bools]]:
        """Yield, for each order of the policy, those above a class and its level."""
        rule = self.classes.rule
        active = self.classes.active
        itself = _only(index, len(active))
        for order in rule.orders:
            tiers = rule.tiers[np.argsort(order)]
            # With a gate at or below its tier, even a lower class can be served first.
            if rule.gated[rule.tiers >= tiers[index]].any():
                yield active & ~itself, itself
                continue
            tier = active & (tiers == tiers[index])
            # Where slopes differ, the rest of its tier is taken to pass it.
            level = tier if np.ptp(rule.slopes[tier]) == 0 else itself
            yield active & (tiers <= tiers[index]) & ~level, level

    def blocking(self, above: Bools, level: Bools) -> Bools:
        """Return the classes that may be in service when a busy period opens."""
        active = self.classes.active
        if self.classes.servers > 1:
            return active
        if self.preemptive:
            return np.zeros_like(active)
        return active & ~above & ~level

    def load(self, members: Bools) -> float:
        """Return the share of each server that these classes take at their longest services."""
        _, slope = self._stairs.of(members).line()
        return slope

    def bound(
        self, index: int, above: Bools, level: Bools, completion: bool, give_up: float = math.inf
    ) -> float:
        """Return a class's longest wait, or with `completion` its longest completion.

        If that is past `give_up`, any time past `give_up` may come back.
        """
        if completion and self.classes.sources.windowed[index]:
            return self._windowed_completion(index, above, level, give_up)
        by_busy_period = self._by_busy_period(index, above, level, completion, give_up)
        by_presence = self.presence.wait(index, above, level)
        if completion:
            by_presence += float(self.longest[index])
        return min(by_busy_period, by_presence)

    def _windowed_completion(self, index: int, above: Bools, level: Bools, give_up: float) -> float:
        """Return the longest completion of a class whose window can hold customers back."""
        stay = self.bound(index, above, level, completion=False) + float(self.longest[index])
        by_rounds = stay + float(self.presence.held_back(stay)[index])
        if self.paused[index] or not self._delays_no_work[index]:
            return by_rounds
        # Those who are held back lose their place in a shared line.
        itself = _only(index, len(level))
        others = (above | level) & ~itself
        by_busy_period = self._by_busy_period(
            index, others, itself, completion=True, give_up=give_up
        )
        return min(by_rounds, by_busy_period)

    def _by_busy_period(
        self, index: int, above: Bools, level: Bools, completion: bool, give_up: float
    ) -> float:
        """Return the module's bound: the largest w - a over the events of a busy period."""
        if not self.limited[above | level].all():
            return math.inf
        blockers = self.blocking(above, level)
        blocking = float(self.longest[blockers].max(initial=self._silent_blocking))
        higher = self._stairs.of(above)
        peers = self._stairs.of(level)

        if self.classes.bit_time:
            passing = replace(higher, jitter=higher.jitter + self.classes.bit_time)
            passes_at_end = False
            # A bus counts from the timer's firing, which is up to a jitter before the event.
            lead = float(peers.jitter[0])
            peers = replace(peers, jitter=0 * peers.jitter)
            highest_load = FULL_LOAD  # clocks of their own drift
        else:
            passing = higher
            passes_at_end = not self.preemptive
            lead = 0.0
            highest_load = 1 + _ROUNDING

        passing_height, passing_load = passing.line()
        peer_height, peer_load = peers.line()
        if blocking == math.inf or passing_load + peer_load > highest_load or passing_load >= 1:
            return math.inf
        unserved, correction = self._service_terms(index, completion)
        offset = lead + correction

        worst = 0.0
        arrival = 0.0  # a, which steps from one event of the level to the next
        for _ in range(_MOST_STEPS):
            events = peers.events(arrival)
            work = blocking + float(events @ peers.work)
            cutoff = give_up + arrival - offset
            reached = passing.clearing_time(work - unserved, passes_at_end, cutoff)
            worst = max(worst, reached - arrival + offset)
            arrival = float((events * peers.period - peers.jitter).min())

            # The lines over the staircases bound this next event and every later one.
            work_ahead = blocking + peer_height + peer_load * arrival - unserved
            later_bound = (work_ahead + passing_height) / (1 - passing_load) - arrival + offset
            if worst > give_up or later_bound <= worst:
                return worst

            next_event = arrival - lead
            busy_until = higher.clearing_time(work, at_end=False, give_up=next_event)
            if busy_until <= next_event * (1 + _ROUNDING):
                return worst
        return later_bound

    def _service_terms(self, index: int, completion: bool) -> tuple[float, float]:
        """Return the class's own work that the search leaves out, and what to add to its answer.

        Under preemption the search is for the end of the service, and otherwise for its start.
        """
        service = float(self.longest[index])
        if self.preemptive:
            return 0.0, (0.0 if completion else -service)
        return service / self.classes.servers, (service if completion else 0.0)

    def under(self, index: int, others: Bools, give_up: float = math.inf) -> float:
        """Return the bound on what a class's deadline is on, if it goes after these `others`."""
        itself = _only(index, len(others))
        completion = self.classes.stakes.by_completion
        return self.bound(index, others & ~itself, itself, bool(completion[index]), give_up)

    def is_safe(self, index: int, others: Bools) -> bool:
        """Return whether a class, after these `others`, is never late if it must never be."""
        stakes = self.classes.stakes
        limit = float(stakes.deadline[index]) * (1 + _ROUNDING)
        return not stakes.never_late[index] or self.under(index, others, limit) <= limit

    def flaw(self, index: int) -> str:
        """Return, in words for the user, why a class's work has no limit."""
        name = repr(self.classes.names[index])
        if self.longest[index] == math.inf:
            return f"a service of {name} has no longest time (give samples, or service_scv = 0)"
        if self.most[index] == math.inf:
            return f"a geometric batch of {name} has no largest size"
        if self.classes.sources.windowed[index]:
            return f"the window of {name} refills at once, for which polopt has no proof"
        return f"any number of customers of {name} can come in a short time (it has no period)"


def wait_bounds(classes: Classes, on_completion: Bools | None = None) -> Floats:
    """Return each class's longest wait, or its longest completion if it is in `on_completion`.

    The bound is infinite where there is no proof, and NaN where there is no traffic.
    """
    if on_completion is None:
        on_completion = np.zeros(len(classes.names), dtype=bool)
    if not classes.bit_time:
        return _bounds(classes, on_completion)
    return _responses(classes) - np.where(on_completion, 0.0, classes.services)


@lru_cache(maxsize=8)
def _responses(bus: Classes) -> Floats:
    """Return a bus's longest completions. All its figures come from these, so they are kept."""
    return _bounds(bus, bus.active)


def _bounds(classes: Classes, on_completion: Bools) -> Floats:
    """Return each class's bound under the order of the policy that is worst for it."""
    bounds = np.where(classes.active, math.inf, math.nan)
    worst = WorstCase(classes)
    for index in np.flatnonzero(classes.active & worst.presence.countable).tolist():
        completion = bool(on_completion[index])
        bounds[index] = max(
            worst.bound(index, above, level, completion) for above, level in worst.rivals(index)
        )
    return bounds


def why_unbounded(classes: Classes, index: int) -> str:
    """Return why there is no bound for what a class's deadline is on; empty if there is one."""
    worst = WorstCase(classes)
    if not classes.active[index]:
        return ""
    longest_wait = max(
        worst.bound(index, above, level, completion=False) for above, level in worst.rivals(index)
    )
    if longest_wait < math.inf:
        return _why_no_completion_bound(worst, index)
    for above, level in worst.rivals(index):
        reason = _why_no_wait_bound(worst, index, above, level)
        if reason:
            return reason
    return ""


def _why_no_completion_bound(worst: WorstCase, index: int) -> str:
    """Return why a class whose wait has a bound still has none for its deadline, or else ""."""
    classes = worst.classes
    if wait_bounds(classes, classes.stakes.by_completion)[index] < math.inf:
        return ""
    if worst.longest[index] == math.inf or not classes.sources.windowed[index]:
        return worst.flaw(index)
    return "its window can hold customers back until its next event comes"


def _why_no_wait_bound(worst: WorstCase, index: int, above: Bools, level: Bools) -> str:
    """Return why a class's wait has no bound among these rivals, or else ""."""
    contenders = above | level
    flawed = contenders & ~worst.limited
    flawed |= worst.blocking(above, level) & (worst.longest == math.inf)
    if flawed[index]:
        return worst.flaw(index)
    if flawed.any():
        return f"it can be held up, and {worst.flaw(int(np.argmax(flawed)))}"
    overloaded = worst.load(contenders) > 1 + _ROUNDING or worst.load(above) >= 1
    if not overloaded:
        return ""
    names = listed([worst.classes.names[member] for member in np.flatnonzero(contenders)])
    if worst.paused[contenders].any():
        return f"the windows among {names} refill too soon for polopt to prove a bound"
    return (
        f"with the shortest gaps and the longest services, the load of {names} is "
        f"{worst.load(contenders):.3g}, so a backlog can grow without end"
    )


def _from_the_bottom(classes: Classes) -> tuple[list[int], list[int]]:
    """Fill an order from its lowest place up; return those placed, highest first, and the rest.

    This is Audsley's argument. A bound depends on who is above a class, not on their order. So any
    class that is safe in the lowest free place may take it, and if none is, no order is safe.
    """
    unplaced = classes.rule.orders[0].tolist()
    placed: list[int] = []
    stakes = classes.stakes
    worst = WorstCase(classes.under(Rule.mix(unplaced)))
    hard_deadlines = np.where(classes.active & (stakes.max_late == 0), stakes.deadline, math.inf)
    above = classes.active.copy()
    while unplaced:
        # The class that is lowest now is tried first, so that a safe order stays as it is. Of the
        # others, those with the latest deadlines are the likeliest to be safe.
        present_lowest, *others = reversed(unplaced)
        others.sort(key=lambda index: -hard_deadlines[index])
        safe = (index for index in [present_lowest, *others] if worst.is_safe(index, above))
        lowest = next(safe, None)
        if lowest is None:
            break
        unplaced.remove(lowest)
        placed.append(lowest)
        above[lowest] = False
    return placed[::-1], unplaced


def first_late(classes: Classes) -> int | None:
    """Return the lowest class of a strict order that must never be late but may be, if any."""
    worst = WorstCase(classes)
    above = classes.active.copy()
    for index in classes.rule.orders[0][::-1].tolist():
        if not worst.is_safe(index, above):
            return int(index)
        above[index] = False
    return None


def safe_order(classes: Classes) -> Ints | None:
    """Return a strict order whose bounds meet every deadline with `max_late = 0`, or None.

    A present order that is safe comes back unchanged.
    """
    placed, unplaced = _from_the_bottom(classes)
    if unplaced:
        return None
    return np.array(placed, dtype=np.int64)


def why_no_order(classes: Classes) -> str:
    """Return a sentence on why `safe_order` finds no order; empty if it finds one."""
    placed, unplaced = _from_the_bottom(classes)
    if not unplaced:
        return ""
    fault = _nearest_miss(classes, placed, unplaced)
    if len(unplaced) == 1:
        return f"No order is proven safe: even in first place, {fault}."
    names = listed([classes.names[index] for index in sorted(unplaced)])
    return f"No order is proven safe: one of {names} must go after the rest, and at best {fault}."


def _nearest_miss(classes: Classes, placed: list[int], unplaced: list[int]) -> str:
    """Describe the unplaced class that misses its deadline by least in the lowest free place."""
    stakes = classes.stakes
    worst = WorstCase(classes.under(Rule.mix(unplaced + placed)))
    above = np.isin(np.arange(len(classes.names)), unplaced)
    bounds = {index: worst.under(index, above) for index in unplaced}
    nearest = min(unplaced, key=lambda index: bounds[index] - stakes.deadline[index])
    name = repr(classes.names[nearest])
    if bounds[nearest] == math.inf:
        others = [index for index in unplaced if index != nearest]
        reordered = classes.under(Rule.mix([*others, nearest, *placed]))
        return f"{name} has no bound: {why_unbounded(reordered, nearest)}"
    longest = number(bounds[nearest], up=True)
    against = f"against a deadline of {stakes.deadline[nearest]:g}"
    # Only for plain timers on one server do some phases attain the bound.
    if not classes.features().keys() <= {"timers", "batches", "renewal arrivals"}:
        return f"the bound for {name} is {longest}, {against}"
    verb = "take" if stakes.by_completion[nearest] else "wait"
    return f"{name} can {verb} {longest} for some phases of the timers, {against}"
