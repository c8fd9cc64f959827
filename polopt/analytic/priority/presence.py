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
    """The most that each class can bring: a `batch` in each `period`, each for its `longest`."""

    def __init__(self, classes: Classes) -> None:
        sources = classes.sources
        active = classes.active
        self._classes = classes
        self._preemptive = preempts(classes)
        self.longest = np.where(active, [time.longest for time in classes.service_times], 0.0)
        self.turn = sources.think + [time.shortest for time in classes.service_times]
        shapes = np.array([time.shortest / time.mean for time in classes.arrival_times])
        gaps = np.where(sources.endless, 0.0, shapes / np.where(active, classes.event_rates, 1.0))
        self.period = np.where(sources.timed, sources.period, gaps)
        self.batch = np.where(classes.batch_dispersion > classes.batches, math.inf, classes.batches)
        self.timed = (self.period > 0) & (self.batch < math.inf)
        self.countable = self.timed | sources.windowed
        # On one server with no window, the busy period gives a bound that is at least as good.
        self._is_of_use = classes.servers > 1 or bool(sources.windowed.any())

    def held_back(self, stays: Floats | float) -> Floats:
        sources = self._classes.sources
        return sources.held_back(stays + 0 * self.turn, self.batch, self.period - sources.jitter)

    def _counts(self, stays: Floats, ahead: Floats | float) -> Floats:
        """The most of each class who are present now, or who come within its time `ahead`."""
        sources = self._classes.sources
        with np.errstate(all="ignore"):
            periods = (stays + self.held_back(stays) + sources.jitter + ahead) / self.period
            # One who came a whole stay ago has just left, and one who comes at the end may pass.
            events = np.ceil(periods * np.where(ahead, 1 + _ROUNDING, 1 - _ROUNDING))
            turns = np.where(ahead, 2 + np.floor(ahead / self.turn * (1 + _ROUNDING)), 1.0)
        by_timer = np.where(self.timed, events * self.batch, math.inf)
        by_window = np.where(sources.windowed, turns * sources.window, math.inf)
        return np.where(self._classes.active, np.minimum(by_timer, by_window), 0.0)

    def _behind(self, others: Floats, blocking: float = 0.0) -> float:
        """The longest wait behind so many of each class, after a service of `blocking` on each
        server."""
        present = others > 0
        servers = self._classes.servers
        if (rounds := np.floor(others.sum() / servers)) == 0:
            return blocking
        longest = self.longest[present]
        return blocking + float(min(rounds * longest.max(), others[present] @ longest / servers))

    @cached_property
    def _stays(self) -> Floats:
        """For each class, a longest stay that holds under any policy."""
        active = self._classes.active
        wait = 0.0
        for _ in range(_MOST_STEPS if self._is_of_use and self.countable[active].all() else 0):
            span = wait + self.longest.max() if self._preemptive else wait
            counts = self._counts(wait + self.longest, span)
            counts[np.argmin(np.where(active, self.longest, math.inf))] -= 1  # the customer itself
            if (needed := self._behind(counts)) <= wait:
                return wait + self.longest
            wait = needed
        return np.full(len(active), math.inf)

    @cached_property
    def held(self) -> Floats:
        """The longest that each window holds a customer back, under any policy."""
        return self.held_back(self._stays)

    def servers_for_no_wait(self) -> float:
        """With this many servers, the classes that can be counted never wait for one another."""
        counts = self._counts(self.longest, 0.0)
        return float(counts[counts < math.inf].sum())

    def wait(self, index: int, above: Bools, level: Bools) -> float:
        """The longest wait of a class that `above` may pass, and whose line is `level`'s."""
        if not self._is_of_use:
            return math.inf
        lower = self._classes.active & ~above & ~level & (not self._preemptive)
        blocking = float(self.longest[lower].max(initial=0.0))
        wait = 0.0
        for _ in range(_MOST_STEPS):
            span = wait + self.longest[index] if self._preemptive else wait
            counts = self._counts(self._stays, np.where(above, span, 0.0))
            counts[index] -= 1
            # Those below count either as present, or as one service that each server finishes.
            needed = min(
                self._behind(np.where(above | level | lower, counts, 0.0)),
                self._behind(np.where(above | level, counts, 0.0), blocking),
            )
            if needed <= wait:
                return wait
            wait = needed
        return math.inf
