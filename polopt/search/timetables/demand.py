"""A log folded onto the intervals of a repeat: who comes when, and who is on duty today."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.logs import Replay, Timetable
from polopt.arrays.times import Bools, Floats, Ints
from polopt.system.intervals import Intervals

# An interval with nobody on duty for more of its time than this may be a closed one.
_MOSTLY_OFF = 0.75
# It is open all the same if nearly all who come find someone, and they are enough to tell. A
# fitted timetable knows of a quiet night's server only while that one serves.
_NEARLY_ALL = 0.95
_ENOUGH_TO_TELL = 10
# A gap in the arrivals may be chance if its neighbours' rate would put fewer than this in it.
_CHANCE_GAP = 6


def queue_of_rows(replay: Replay) -> Ints:
    """Return the queue to which each row belongs."""
    return np.repeat(np.arange(len(replay.sizes)), replay.sizes)


def with_rows(replay: Replay, rows: Ints, arrival: Floats, service: Floats) -> Replay:
    """Return a replay of these rows, which may repeat, with other arrivals and services."""
    queues = queue_of_rows(replay)[rows]
    order = np.lexsort((arrival, queues))
    sizes = np.bincount(queues, minlength=len(replay.sizes))
    # A queue that is left with no rows has no delays to draw.
    delays = tuple(delay if sizes[queue] else None for queue, delay in enumerate(replay.delays))
    return replace(
        replay,
        first=np.append(0, np.cumsum(sizes)),
        arrival=arrival[order],
        service=service[order],
        patience=replay.patience[rows[order]],
        delays=delays,
    )


def with_replay(classes: Classes, replay: Replay) -> Classes:
    """Return the same classes, fed by another replay and with its mean rates."""
    rates = np.where(classes.sources.logged, replay.sizes / replay.span, classes.rates)
    return replace(
        classes,
        stakes=replace(classes.stakes, rates=rates),
        sources=replace(classes.sources, replay=replay),
    )


def _chance_gaps(arrivals: Floats, is_open: Bools) -> Bools:
    """Return the intervals with no arrivals whose open neighbours have so few that it is chance."""
    size = len(arrivals)
    visited = np.flatnonzero(arrivals)
    next_place = np.searchsorted(visited, np.arange(size))
    after = visited[next_place % len(visited)]
    before = visited[next_place - 1]
    gap_lengths = (after - before - 1) % size
    expected = gap_lengths * np.minimum(arrivals[before], arrivals[after])
    return np.asarray((arrivals == 0) & (expected < _CHANCE_GAP) & is_open[before] & is_open[after])


@dataclass(frozen=True, eq=False)
class Demand:
    """Classes whose replay counts time from the start of a repeat, by the clock on the wall.

    The replay's timetable, if it has one, is today's. That `is_declared` if it repeats, so that its
    closed hours are known and need not be inferred.
    """

    classes: Classes
    intervals: Intervals
    is_declared: bool = False

    @property
    def replay(self) -> Replay:
        assert self.classes.sources.replay is not None
        return self.classes.sources.replay

    @cached_property
    def interval_numbers(self) -> Ints:
        """The interval in which each row arrives, counting on through the repeats."""
        return self.intervals.numbers(self.replay.arrival)

    @cached_property
    def _spanned(self) -> Ints:
        """The numbers of the intervals from the first arrival to the last."""
        return np.arange(self.interval_numbers.min(), self.interval_numbers.max() + 1)

    @cached_property
    def _observed(self) -> Ints:
        """Those of them that lie in a day on which anyone came. The rest are holidays or gaps."""
        per_day = self.intervals.per_day
        return self._spanned[np.isin(self._spanned // per_day, self.interval_numbers // per_day)]

    def _folded(self, numbers: Ints, weights: Floats | None = None) -> Floats:
        """Return the sum of the weights in each interval of the repeat, or else a count."""
        size = self.intervals.size
        return np.bincount(numbers % size, weights, size).astype(float)

    @cached_property
    def arrivals(self) -> Floats:
        """How many of the log's rows fall in each interval."""
        return self._folded(self.interval_numbers)

    @property
    def days_spanned(self) -> int:
        """The number of days from the first arrival's to the last one's."""
        return int(np.ptp(self._spanned // self.intervals.per_day)) + 1

    @property
    def empty_days(self) -> int:
        """The number of those on which nobody came, though the timetable's day has customers."""
        per_day = self.intervals.per_day
        days = np.setdiff1d(self._spanned // per_day, self._observed // per_day)
        has_customers = self.arrivals.reshape(-1, per_day).sum(axis=1) > 0
        return int(has_customers[days % self.intervals.days].sum())

    def share_seen(self, times: int) -> float:
        """Return the share of the rows whose interval the log covers at least so many times."""
        is_seen = self._folded(self._observed) >= times
        return float(self.arrivals[is_seen].sum() / self.arrivals.sum())

    @cached_property
    def rates(self) -> Floats:
        """The mean arrival rate in each interval, with a row for each class."""
        replay = self.replay
        time_observed = np.maximum(self._folded(self._observed), 1) * self.intervals.interval
        rates = np.outer(self.classes.rates, np.ones(self.intervals.size))
        for queue in np.flatnonzero(replay.sizes).tolist():
            numbers = self.interval_numbers[replay.rows_of(queue)]
            rates[queue] = self._folded(numbers) / time_observed
        return rates

    @cached_property
    def load(self) -> Floats:
        """The work that arrives in each interval, in servers."""
        return np.asarray((self.classes.services + self.replay.wrap_up) @ self.rates)

    def _mean_on_duty(self, timetable: Timetable) -> Floats:
        """Return a timetable's mean count in each interval of the repeat."""
        interval = self.intervals.interval
        end = max(timetable.times[-1], self.replay.length) + 2 * interval
        knots = np.append(timetable.times, end)
        time_served = np.append(0, np.cumsum(np.diff(knots) * timetable.counts))
        numbers = self._spanned if self.is_declared else self._observed
        at_starts = np.interp(numbers * interval, knots, time_served)
        at_ends = np.interp((numbers + 1) * interval, knots, time_served)
        totals = self._folded(numbers, (at_ends - at_starts) / interval)
        return np.asarray(totals / np.maximum(self._folded(numbers), 1)).round(6)

    def _is_answered(self, timetable: Timetable) -> Bools:
        """Return where nearly all who come find someone on duty, as at that time of other days."""
        on_duty = np.minimum(timetable.at(self.replay.arrival), 1).astype(float)
        answered = self._folded(self.interval_numbers, on_duty)
        by_day = (self.intervals.days, -1)
        arrivals_on_any_day = self.arrivals.reshape(by_day).sum(axis=0)
        answered_on_any_day = answered.reshape(by_day).sum(axis=0)
        is_usual = answered_on_any_day >= _NEARLY_ALL * arrivals_on_any_day
        is_usual &= arrivals_on_any_day >= _ENOUGH_TO_TELL
        is_answered = answered > _NEARLY_ALL * self.arrivals
        return np.asarray(is_answered & np.tile(is_usual, self.intervals.days))

    @cached_property
    def is_open(self) -> Bools:
        """Which intervals are open today, and so may have servers."""
        timetable = self.replay.timetable
        if timetable is None:
            return np.ones(self.intervals.size, dtype=bool)
        share_open = self._mean_on_duty(Timetable(timetable.times, np.minimum(timetable.counts, 1)))
        if self.is_declared:
            return share_open > 0
        is_open = (share_open >= 1 - _MOSTLY_OFF) | self._is_answered(timetable)
        return is_open | _chance_gaps(self.arrivals, is_open)

    @cached_property
    def needs_a_server(self) -> Bools:
        """Which intervals are open and have customers, so that they keep at least one server."""
        has_customers = self.rates.any(axis=0) | _chance_gaps(self.arrivals, self.is_open)
        return np.asarray(self.is_open & has_customers)

    @cached_property
    def servers_today(self) -> Floats:
        """Today's mean count in each interval. A constant one counts only where anyone comes."""
        if self.replay.timetable is None:
            return np.where(self.needs_a_server, float(self.classes.servers), 0.0)
        return self._mean_on_duty(self.replay.timetable)

    @cached_property
    def steady_counts(self) -> Ints | None:
        """Today's count in each interval, if that is the same all through it in every repeat."""
        timetable = self.replay.timetable
        if timetable is None:
            return np.full(self.intervals.size, self.classes.servers)
        mean_squares = self._mean_on_duty(Timetable(timetable.times, timetable.counts**2))
        if self.is_declared and np.allclose(mean_squares, self.servers_today**2):  # no variance
            return np.rint(self.servers_today).astype(np.int64)
        return None

    def halves(self) -> tuple[Demand, Demand] | None:
        """Return the log cut in two between days, if each half covers about a whole repeat."""
        replay = self.replay
        days = self.interval_numbers // self.intervals.per_day
        is_early = days < days.min() + (self.days_spanned + 1) // 2
        if is_early.all():
            return None
        halves = []
        for rows in (np.flatnonzero(is_early), np.flatnonzero(~is_early)):
            half = with_rows(replay, rows, replay.arrival[rows], replay.service[rows])
            halves.append(replace(self, classes=with_replay(self.classes, half)))
        early, late = halves
        is_covered = early._folded(early._observed) > 0
        if self.arrivals[is_covered].sum() < _NEARLY_ALL * self.arrivals.sum():
            return None
        return early, late
