"""Replay one log under a timetable, and hold each interval and the whole against every cap.

A customer counts in the interval of its arrival. Where a class has too few there to judge, the
interval borrows just as much of its neighbours on both sides as makes enough: its window.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polopt.arrays.classes import Classes, Rule
from polopt.arrays.logs import Replay, Timetable
from polopt.arrays.times import Bools, Floats, Ints
from polopt.search.timetables.caps import Cap, Customers
from polopt.search.timetables.demand import Demand, with_replay
from polopt.system.logs import MOST_SERVERS

# Where no number of servers meets a cap in an interval, its target lies this share of the cap
# above the least that can be had.
_ABOVE_THE_LEAST = 0.1
# One more server takes away about this share of the waiting that servers can.
_CURED_BY_A_SERVER = 0.5
_BISECTIONS = 20


class CapTally(NamedTuple):
    """The sums behind each cap's figure, with a row for each cap and a column for each interval."""

    amounts: Floats
    customers: Floats


class Standing(NamedTuple):
    """A figure for each cap: in the window of each interval, and overall."""

    windows: Floats
    overall: Floats


def _window_sums(values: Floats, radii: Floats) -> Floats:
    """Return each row's sums over so many places on both sides of each place, round the repeat."""
    size = values.shape[1]
    edges = np.arange(3 * size + 1)
    places = size + np.arange(size)
    sums = np.zeros(values.shape)
    for row, radius in enumerate(radii):
        running = np.append(0, np.cumsum(np.tile(values[row], 3)))
        sums[row] = np.interp(places + 1 + radius, edges, running)
        sums[row] -= np.interp(places - radius, edges, running)
    return sums


def _radii(customers: Floats, fewest: Floats) -> Floats:
    """Return the least radius at which each window has its row's `fewest`, or else has all."""
    low = np.zeros(customers.shape)
    high = np.where(customers >= fewest[:, None], 0.0, (customers.shape[1] - 1) / 2)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = _window_sums(customers, middle) >= fewest[:, None]
        high = np.where(is_enough, middle, high)
        low = np.where(is_enough, low, middle)
    return high


def _most_to_blame(avoidable: Floats, excess: float) -> Ints:
    """Return the fewest intervals in which one more server each may take away the excess."""
    worst_first = np.argsort(-avoidable, kind="stable")
    cured = _CURED_BY_A_SERVER * np.cumsum(avoidable[worst_first])
    enough = min(int(np.searchsorted(cured, excess)) + 1, max(np.count_nonzero(avoidable), 1))
    return worst_first[:enough]


@dataclass(frozen=True, eq=False)
class TrialLog:
    """One log on which timetables are tried, always with the same random numbers.

    `demand` gives the classes and the opening hours, and `replay` the customers. Windows hold
    `widening` times the usual number of those.
    """

    demand: Demand
    replay: Replay
    caps: Sequence[Cap]
    seed: int
    widening: float = 1.0

    @cached_property
    def limits(self) -> Floats:
        return np.array([cap.limit for cap in self.caps])

    @cached_property
    def plenty(self) -> Ints:
        """A count for each interval that is closed or has so many servers that none is short."""
        at_once = self.replay.most_at_once() + math.ceil(self.demand.load.max())
        return np.where(self.demand.is_open, min(2 * at_once, MOST_SERVERS), 0)

    def classes(self, timetable: Timetable | None, rule: Rule) -> Classes:
        """Return the classes that replay this log. With no timetable they have today's servers."""
        classes = with_replay(self.demand.classes, replace(self.replay, timetable=timetable))
        servers = timetable.peak if timetable else classes.servers
        return replace(classes, rule=rule, servers=servers)

    def customers(self, counts: Ints, rule: Rule) -> Customers:
        """Return the customers of a replay under these counts."""
        intervals = self.demand.intervals
        repeats = math.ceil(self.replay.length / intervals.length) + 1
        timetable = intervals.timetable(counts, repeats)
        # The busiest shift then stays on, so that any backlog is served and counted.
        times = np.append(timetable.times, repeats * intervals.length)
        timetable = Timetable(times, np.append(timetable.counts, counts.max()))
        return Customers.replayed(self.classes(timetable, rule), self.seed)

    def tally_of(self, customers: Customers) -> CapTally:
        """Return the sums for each cap over these customers, by the interval in which each came."""
        classes = self.demand.classes
        size = self.demand.intervals.size
        cells = customers.queue * size + self.demand.intervals.numbers(customers.arrival) % size
        by_key = {}
        for key in {cap.key for cap in self.caps}:
            terms = customers.terms(key, classes.stakes)
            sums = [np.bincount(cells, term, len(classes.names) * size) for term in terms]
            by_key[key] = np.reshape(sums, (2, -1, size))
        amounts, counted = np.stack([by_key[cap.key][:, cap.queue] for cap in self.caps], axis=1)
        return CapTally(amounts, counted)

    def tally(self, counts: Ints, rule: Rule) -> CapTally:
        return self.tally_of(self.customers(counts, rule))

    @cached_property
    def _least(self) -> CapTally:
        """The tally with `plenty` of servers, under which the rule hardly matters."""
        return self.tally(self.plenty, self.demand.classes.rule)

    @cached_property
    def _radii(self) -> Floats:
        fewest = self.widening * np.array([cap.fewest_customers for cap in self.caps])
        return _radii(self._least.customers * self.demand.is_open, fewest)

    @cached_property
    def is_judged(self) -> Bools:
        """Where each cap must hold: in the open intervals in which anyone of its class comes."""
        by_interval = np.array([cap.by_interval for cap in self.caps])
        return np.asarray(by_interval[:, None] & self.demand.is_open & (self._least.customers > 0))

    def _in_windows(self, values: Floats) -> Floats:
        return _window_sums(values * self.demand.is_open, self._radii)

    def figures(self, tally: CapTally) -> Standing:
        """Return each cap's figure. It is 0 in an interval in which the cap is not judged."""
        windows = self._in_windows(tally.amounts) / np.maximum(self._in_windows(tally.customers), 1)
        overall = tally.amounts.sum(axis=1) / np.maximum(tally.customers.sum(axis=1), 1)
        return Standing(np.where(self.is_judged, windows.round(9), 0.0), overall)

    @cached_property
    def least_figures(self) -> Standing:
        """The figures that no number of servers can better."""
        return self.figures(self._least)

    def targets(self, share: float = 1.0) -> Standing:
        """Return what each figure must come down to: this share of its cap, where it can.

        A cap that is out of reach overall is left to the intervals.
        """
        least = self.least_figures
        limits = share * self.limits
        by_interval = limits[:, None]
        nearest = least.windows + _ABOVE_THE_LEAST * by_interval
        windows = np.where(least.windows <= by_interval, by_interval, nearest)
        return Standing(windows, np.where(least.overall <= limits, limits, math.inf))

    def culprits(self, counts: Ints, rule: Rule, share: float = 1.0) -> Bools:
        """Return the intervals that are to blame for missing the targets; none if all are met."""
        size = self.demand.intervals.size
        tally = self.tally(counts, rule)
        figures = self.figures(tally)
        targets = self.targets(share)
        avoidable = np.maximum(tally.amounts - self._least.amounts, 0)
        culprits = np.zeros(size, dtype=bool)
        for row, index in np.argwhere(figures.windows > targets.windows):
            distances = np.abs((np.arange(size) - index + size // 2) % size - size // 2)
            weights = (self._radii[row, index] + 1 - distances).clip(0, 1) * self.demand.is_open
            excess = figures.windows[row, index] - targets.windows[row, index]
            excess *= weights @ tally.customers[row]
            culprits[_most_to_blame(weights * avoidable[row], excess)] = True
        for row in np.flatnonzero(figures.overall > targets.overall):
            excess = (figures.overall[row] - targets.overall[row]) * tally.customers[row].sum()
            culprits[_most_to_blame(avoidable[row], excess)] = True
        return culprits
