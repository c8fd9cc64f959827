"""Longest waits from how many customers can be present, which credits windows and spare servers.

A customer waits only while all m servers are busy with others. If at most N others, with work V
and no service longer than S, can be served meanwhile, it waits at most V / m, and at most
floor(N / m) S, since every S clears a customer from each server. So with N < m it never waits.

Those others are counted class by class, by the lesser of two limits:
- a timer's events, over a span that reaches back by the longest stay, and by the longest time for
  which its window can hold a customer back;
- a window's places, each of which is reused no sooner than a turn: a shortest service and `think`.

The longest stay is that under any policy, found by raising one wait for all classes from zero until
it is justified. So a class's bound depends on who is above it, and not on their order.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from polopt.analytic.priority.common import preempts
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Floats

_ROUNDING = 1e-9  # times this close, relatively, are one instant
_MOST_STEPS = 60  # of raising a wait; giving up only makes a bound looser


class Presence:
    """The most customers of each class who can be present, and the waits that follow from that.

    Attributes
    ----------
    longest
        Each class's longest service, or 0 if it has no traffic.
    turn
        The least time before a place of its window is used again.
    period, batch
        It brings at most `batch` customers in each `period`. The period is 0 where events can come
        at any pace, and the batch is infinite where it has no largest size.
    timed
        The classes that a period and a batch limit.
    countable
        The classes that a timer or a window limits.
    """

    def __init__(self, classes: Classes) -> None:
        sources = classes.sources
        active = classes.active
        self._classes = classes
        self._preemptive = preempts(classes)
        self.longest = np.where(active, [time.longest for time in classes.service_times], 0.0)
        self.turn = sources.think + [time.shortest for time in classes.service_times]
        # With no timer, the shortest gap between events serves as the period.
        relative_gaps = np.array([time.shortest / time.mean for time in classes.arrival_times])
        event_rates = np.where(active, classes.event_rates, 1.0)
        shortest_gaps = np.where(sources.endless, 0.0, relative_gaps / event_rates)
        self.period = np.where(sources.timed, sources.period, shortest_gaps)
        # E[batch^2] / E[batch] exceeds the mean only if the size varies, and so has no limit.
        self.batch = np.where(classes.batch_dispersion > classes.batches, math.inf, classes.batches)
        self.timed = (self.period > 0) & (self.batch < math.inf)
        self.countable = self.timed | sources.windowed
        # On one server with no window, the busy period gives a bound that is at least as good.
        self._is_of_use = classes.servers > 1 or bool(sources.windowed.any())

    def held_back(self, stays: Floats | float) -> Floats:
        """Return the longest that each window holds a customer back, given the longest stays."""
        sources = self._classes.sources
        stay_of_each_class = stays + 0 * self.turn
        return sources.held_back(stay_of_each_class, self.batch, self.period - sources.jitter)

    def _counts(self, stays: Floats, ahead: Floats | float) -> Floats:
        """Return the most of each class who are present now, or come within its time `ahead`."""
        sources = self._classes.sources
        with np.errstate(all="ignore"):  # a class with no timer or no window is masked below
            periods = (stays + self.held_back(stays) + sources.jitter + ahead) / self.period
            # One who came a whole stay ago has just left, and one who comes at the end may pass.
            events = np.ceil(periods * np.where(ahead, 1 + _ROUNDING, 1 - _ROUNDING))
            turns = np.where(ahead, 2 + np.floor(ahead / self.turn * (1 + _ROUNDING)), 1.0)
        by_timer = np.where(self.timed, events * self.batch, math.inf)
        by_window = np.where(sources.windowed, turns * sources.window, math.inf)
        return np.where(self._classes.active, np.minimum(by_timer, by_window), 0.0)

    def _wait_behind(self, counts: Floats, blocking: float = 0.0) -> float:
        """Return the longest wait behind so many of each class: min(floor(N / m) S, V / m).

        Each server first finishes a service of length `blocking`.
        """
        servers = self._classes.servers
        rounds = np.floor(counts.sum() / servers)
        if rounds <= 0:  # below 0 if no class has traffic, since the customer was taken off
            return blocking
        present = counts > 0
        longest = self.longest[present]
        by_rounds = rounds * longest.max()
        by_work = counts[present] @ longest / servers
        return blocking + float(min(by_rounds, by_work))

    @cached_property
    def _stays(self) -> Floats:
        """For each class, a longest wait plus service that holds under any policy."""
        active = self._classes.active
        unbounded = np.full(len(active), math.inf)
        if not (self._is_of_use and self.countable[active].all()):
            return unbounded
        # The customer does not wait for itself. Taking it from the quickest class is safe for all.
        quickest = np.argmin(np.where(active, self.longest, math.inf))
        wait = 0.0
        for _ in range(_MOST_STEPS):
            passing_span = wait + self.longest.max() if self._preemptive else wait
            counts = self._counts(wait + self.longest, passing_span)
            counts[quickest] -= 1
            needed = self._wait_behind(counts)
            if needed <= wait:
                return wait + self.longest
            wait = needed
        return unbounded

    @cached_property
    def longest_hold(self) -> Floats:
        """The longest that each window holds a customer back, under any policy."""
        return self.held_back(self._stays)

    def servers_for_no_wait(self) -> float:
        """Return how many servers keep the countable classes from ever waiting for one another."""
        counts = self._counts(self.longest, 0.0)
        return float(counts[counts < math.inf].sum())

    def wait(self, index: int, above: Bools, level: Bools) -> float:
        """Return the longest wait of a class that shares `level`'s line and that `above` pass."""
        if not self._is_of_use:
            return math.inf
        lower = self._classes.active & ~above & ~level
        if self._preemptive:
            lower = np.zeros_like(lower)  # they give way at once
        blocking = float(self.longest[lower].max(initial=0.0))
        wait = 0.0
        for _ in range(_MOST_STEPS):
            passing_span = wait + self.longest[index] if self._preemptive else wait
            counts = self._counts(self._stays, np.where(above, passing_span, 0.0))
            counts[index] -= 1  # the customer itself
            # Those below count either as present, or as one service that each server finishes.
            needed = min(
                self._wait_behind(np.where(above | level | lower, counts, 0.0)),
                self._wait_behind(np.where(above | level, counts, 0.0), blocking),
            )
            if needed <= wait:
                return wait
            wait = needed
        return math.inf
