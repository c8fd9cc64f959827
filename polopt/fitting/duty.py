"""Find from a log who was on duty, and how long a server rests between services.

A server is on duty from its first service to its last, except in the longer gaps. Where the log
names no servers, number k counts as busy while k or more services run, and is off duty only in a
gap in which somebody waited. Such a stand-in for a server is called a lane.

A `Timetable` is a count that changes over time, so it also holds how many wait or are busy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polopt.arrays.logs import Log, Timetable, last_digit
from polopt.arrays.times import Bools, Floats, Ints
from polopt.fitting.parameters import DUTY

# A timetable is written to this many digits after the first of a mean service.
_DIGITS = 4
# The search for a pause looks at no more than this many starts of service.
_MOST_STARTS = 10_000


class Spells(NamedTuple):
    """The stretches of time in which servers were busy, with a row for each."""

    server: Ints
    start: Floats
    end: Floats

    def rows(self, order: Ints) -> Spells:
        return Spells(self.server[order], self.start[order], self.end[order])


def _count_open(starts: Floats, ends: Floats) -> Timetable:
    """Return how many of the stretches from `starts` to `ends` hold each instant."""
    times, places = np.unique(np.concatenate([starts, ends]), return_inverse=True)
    signs = np.repeat([1, -1], len(starts))
    steps = np.bincount(places, signs).astype(np.int64)
    changed = steps != 0
    return Timetable(times[changed], np.cumsum(steps)[changed])


@dataclass(frozen=True, eq=False)
class Activity:
    """What a log with waits shows of its servers.

    Attributes
    ----------
    arrival
        The log's arrivals on the replay's clock, which starts at the first of them.
    known_pause, known_caps
        Values for `pause` and `caps` that were fitted already. None has them found in this log.
    """

    log: Log
    arrival: Floats
    known_pause: float | None = None
    known_caps: dict[int, int] | None = None

    # The services, and how finely they were timed

    @cached_property
    def mean_service(self) -> float:
        return float(np.nanmean(self.log.service))

    @cached_property
    def tick(self) -> float:
        """How far rounding may have moved a time."""
        columns = (self.arrival, self.log.wait, self.log.service)
        digit = max(last_digit(column) for column in columns)
        float_noise = 1e-12 * float(self.arrival[-1])
        rounding = 0.0 if self._is_exact(digit) else digit
        return max(rounding, float_noise)

    def _is_exact(self, digit: float) -> bool:
        """Return whether times that are multiples of `digit` are truly so, and not rounded."""
        is_coarse = digit > DUTY.coarsest_tick * self.mean_service
        if not is_coarse:
            return False
        return digit > self.mean_service / 2 or self._starts_as_others_end(digit)

    def _starts_as_others_end(self, digit: float) -> bool:
        """Return whether nearly all who waited began in the very tick in which a service ended."""
        services = self._services
        had_waited = self.log.wait[self.log.served] > 0
        starts = np.rint(services.start[had_waited] / digit)
        ends = np.rint(services.end / digit)
        ticks, places = np.unique(np.append(starts, ends), return_inverse=True)
        signs = np.repeat([1, -1], [len(starts), len(ends)])
        starts_less_ends = np.bincount(places, signs, len(ticks))
        unmatched = np.maximum(starts_less_ends, 0).sum()
        return bool(unmatched <= max(DUTY.most_overlaps * len(starts), DUTY.fewest_pauses))

    @cached_property
    def _wait_ends(self) -> Floats:
        """When each customer stopped waiting."""
        return self.arrival + np.nan_to_num(self.log.wait)

    @cached_property
    def _services(self) -> Spells:
        """The services in the log's order, without the pause after each."""
        served = self.log.served
        start = self._wait_ends[served]
        return Spells(self.log.server[served], start, start + self.log.service[served])

    @cached_property
    def _by_server(self) -> Ints:
        """The order that sorts the services by server, and then by time."""
        return np.lexsort((self._services.start, self._services.server))

    @cached_property
    def names_servers(self) -> bool:
        """Whether each service has a server's name, and a server serves one at a time."""
        server, start, end = self._services.rows(self._by_server)
        is_unnamed = server < 0
        is_same_server = server[1:] == server[:-1]
        overlaps = is_same_server & (start[1:] < end[:-1] - 2 * self.tick)
        return bool(is_unnamed.sum() + overlaps.sum() <= DUTY.most_overlaps * len(server))

    # The pause between two services

    @cached_property
    def pause(self) -> float:
        """The median time from the end of a service to the next, where its customer was waiting."""
        if self.known_pause is not None:
            return self.known_pause
        pauses = self._pauses_of_named() if self.names_servers else self._pauses_of_unnamed()
        if len(pauses) < DUTY.fewest_pauses:
            return 0.0
        median = float(np.median(pauses))
        if median > self.tick / 2:
            return float(f"{median:.3g}")
        return 0.0

    def _pauses_of_named(self) -> Floats:
        """Return the gaps between a server's services, where the next customer was there."""
        arrival = self.arrival[self.log.served]
        server, start, end = self._services
        before = self._by_server[:-1]
        after = self._by_server[1:]
        was_waiting = (server[before] == server[after]) & (arrival[after] < end[before])
        gaps = start[after] - end[before]
        return np.asarray(gaps[was_waiting])

    def _pauses_of_unnamed(self) -> Floats:
        """Return the lags of starts behind ends that look like pauses; there may be none.

        With no names, any recent end may have freed the server for a start. A fixed pause shows as
        one lag that most starts share. Failing that, the lags behind the last end are taken, if
        starts at random times would lag much more.
        """
        arrival = self.arrival[self.log.served]
        ends = np.sort(self._services.end)
        rows = np.flatnonzero(self._services.start > arrival + self.tick)
        rows = rows[:: len(rows) // _MOST_STARTS + 1]
        starts = self._services.start[rows]

        # The lags have a row for each start, and a column for each recent end, the latest first.
        last_end = np.searchsorted(ends, starts + self.tick / 2, side="right") - 1
        recent_ends = last_end[:, None] - np.arange(DUTY.ends_before)
        exists = recent_ends >= 0
        lags = np.where(exists, starts[:, None] - ends[recent_ends.clip(0)], math.nan)

        step = max(self.tick, 1e-6 * self.mean_service)
        lags_in_steps, counts = np.unique(np.rint(lags[exists] / step), return_counts=True)
        if counts.max(initial=0) > len(rows) / 2:
            commonest_lag = lags_in_steps[np.argmax(counts)] * step
            return np.full(counts.max(), commonest_lag)

        was_waiting = starts - lags[:, 0] > arrival[rows]
        last_lags = lags[was_waiting, 0]
        if len(last_lags) > 1 and np.median(last_lags) < DUTY.prompt * np.median(np.diff(ends)):
            return np.asarray(last_lags)
        return np.zeros(0)

    # Caps on the servers that a class may hold

    @cached_property
    def caps(self) -> dict[int, int]:
        """The most servers that a class may hold, by its place in the log."""
        if self.known_caps is not None:
            return self.known_caps
        caps = {}
        for queue in range(len(self.log.names)):
            cap = self._cap_of(queue)
            if cap is not None:
                caps[queue] = cap
        return caps

    def _cap_of(self, queue: int) -> int | None:
        """Return the most servers that this class may hold, or None if it shows no cap.

        Where others were served at once while the class waited, a server was free. The class has a
        cap if it then held one number of servers, and never more.
        """
        in_class = self.log.queue == queue
        served_at_once = self.log.served & (self.log.wait <= self.tick)
        times = self.arrival[served_at_once & ~in_class]
        waiting = self._number_waiting(in_class, margin=2 * self.tick)
        passed_at = times[waiting.at(times) > 0]
        if len(passed_at) < DUTY.fewest_passed:
            return None
        servers_held = self._servers_held_by(queue)
        occasions = np.bincount(servers_held.at(passed_at))
        cap = int(np.argmax(occasions))
        if cap == 0 or occasions[cap] < DUTY.at_cap * len(passed_at):
            return None
        if self._is_exceeded(servers_held, cap):
            return None
        return cap

    def _servers_held_by(self, queue: int) -> Timetable:
        _, start, end = self._services
        in_class = self.log.queue[self.log.served] == queue
        return _count_open(start[in_class], end[in_class] + self.pause)

    def _is_exceeded(self, busy: Timetable, count: int) -> bool:
        """Return whether more than `count` are busy for longer than rounding explains."""
        counts = busy.counts[:-1]
        lengths = np.diff(busy.times)
        time_above = lengths[counts > count].sum()
        time_at_or_above = lengths[counts >= count].sum()
        allowed_share = DUTY.never_idle + count * self.tick / self.mean_service
        return bool(time_above > allowed_share * time_at_or_above)

    @cached_property
    def at_cap(self) -> dict[int, Timetable]:
        """For each class with a cap, a count of 1 while it holds that many, and otherwise of 0."""
        timetables = {}
        for queue, cap in self.caps.items():
            servers_held = self._servers_held_by(queue)
            is_full = servers_held.counts >= cap
            timetables[queue] = Timetable(servers_held.times, is_full.astype(np.int64))
        return timetables

    # Who waited, and when

    @property
    def shows_waiting(self) -> bool:
        """Whether anyone waited for longer than rounding explains."""
        return bool(np.nanmax(self.log.wait) > self.tick)

    def _number_waiting(self, rows: Bools | bool = True, margin: float = 0.0) -> Timetable:
        """Return how many of these rows wait, over `margin` from either end of their wait."""
        waited = rows & (self._wait_ends > self.arrival + 2 * margin)
        return _count_open(self.arrival[waited] + margin, self._wait_ends[waited] - margin)

    @cached_property
    def _waiting_for_a_server(self) -> Timetable:
        """How many wait whom a free server could take: not those whose class is at its cap."""
        waiting = self._number_waiting()
        for queue, at_cap in self.at_cap.items():
            in_class = self._number_waiting(self.log.queue == queue)
            times = np.unique(np.concatenate([waiting.times, in_class.times, at_cap.times]))
            barred = np.where(at_cap.at(times) > 0, in_class.at(times), 0)
            waiting = Timetable(times, waiting.at(times) - barred)
        return waiting

    def _waited_until(self, times: Floats) -> Floats:
        """Return the time that customers had waited in all, by each of these instants."""
        waiting = self._waiting_for_a_server
        if len(waiting) == 0:
            return np.zeros(len(times))
        totals = np.append(0, np.cumsum(waiting.counts[:-1] * np.diff(waiting.times)))
        return np.asarray(np.interp(times, waiting.times, totals))

    def idle_share(self, servers: Timetable | int) -> float:
        """Return the share of all waiting that was done while fewer were busy than on duty."""
        if isinstance(servers, int):
            servers = Timetable(np.zeros(1), np.array([servers]))
        # Each service is drawn out by two ticks, so that rounding does not look like idleness.
        busy = _count_open(self._services.start, self._services.end + self.pause + 2 * self.tick)
        bounds = np.array([0, self._wait_ends.max()])
        times = np.unique(np.concatenate([bounds, busy.times, servers.times]))
        waited = np.diff(self._waited_until(times))
        has_idle_server = (busy.at(times) < servers.at(times))[:-1]
        waited_in_all = np.nansum(self.log.wait) or 1
        return float(waited @ has_idle_server / waited_in_all)

    @property
    def overtaken_share(self) -> float:
        """The share of those who waited whom a later customer of their own class overtook."""
        has_start = self.log.served & (self.log.wait >= 0)
        starts = np.where(has_start, self._wait_ends, math.inf)
        overtaken = 0
        for queue in range(len(self.log.names)):
            in_class = self.log.queue == queue
            arrival = self.arrival[in_class]
            # The earliest start among each row and all those after it.
            earliest_start = np.minimum.accumulate(starts[in_class][::-1])[::-1]
            earliest_start = np.append(earliest_start, math.inf)
            next_to_come = np.searchsorted(arrival, arrival + self.tick, "right")
            is_overtaken = earliest_start[next_to_come] < self._wait_ends[in_class] - 2 * self.tick
            overtaken += int(is_overtaken.sum())
        waited = int((self.log.wait > self.tick).sum())
        return overtaken / max(waited, 1)

    # The servers on duty

    def constant_servers(self) -> int | None:
        """Return the count that was always busy while someone waited, and never exceeded, if any.

        If nobody waited, return as many as were seen.
        """
        if not self.shows_waiting:
            count = max(self._most_busy(), 1)
            if self.names_servers:
                count = max(count, len(np.unique(self._services.server)))
            return count
        busy = _count_open(self._services.start, self._services.end + self.pause)
        waited_by_count = np.bincount(busy.counts[:-1], np.diff(self._waited_until(busy.times)))
        count = int(np.argmax(waited_by_count))
        if self.caps and waited_by_count.sum() <= DUTY.never_idle * np.nansum(self.log.wait):
            count = self._most_busy()  # the caps explain all waiting
        if count == 0 or self._is_exceeded(busy, count):
            return None
        return count if self.idle_share(count) <= DUTY.never_idle else None

    def _most_busy(self) -> int:
        return int(self._lanes().server.max(initial=0))

    def _lanes(self) -> Spells:
        """Return the spells in which k or more services ran, as those of server k, from 1 on."""
        start = self._services.start
        end = self._services.end + self.pause
        has_length = end > start
        start = start[has_length]
        end = end[has_length]

        # Ends come first, so that one service may follow another at once in the same lane.
        times = np.concatenate([end, start])
        steps = np.repeat([-1, 1], len(start))
        by_time = np.argsort(times, kind="stable")
        times = times[by_time]
        steps = steps[by_time]

        # A start opens the lane that the count rises to, and an end closes the one it falls from.
        running = np.cumsum(steps)
        lanes = np.where(steps < 0, running + 1, running)
        by_lane = np.argsort(lanes, kind="stable")
        # Within a lane, starts and ends now alternate.
        lane = lanes[by_lane][::2]
        start = times[by_lane][::2]
        end = times[by_lane][1::2]
        is_real = end - start > 2 * self.tick  # a shorter spell may come from rounding alone
        return Spells(lane[is_real], start[is_real], end[is_real])

    def _named_spells(self) -> Spells:
        """Return each server's services in order of time, each with the pause after it."""
        server, start, end = self._services.rows(self._by_server)
        # A service with no name is taken as the only one of a server.
        server = np.where(server < 0, -1 - np.arange(len(server)), server)
        return Spells(server, start, end + self.pause)

    @cached_property
    def _spells_and_gaps(self) -> tuple[Spells, Floats]:
        """The busy spells by server and then by time, and the gap before each.

        A gap is infinite before a server's first spell, and 0 where it shows nothing.
        """
        server, start, end = self._named_spells() if self.names_servers else self._lanes()
        is_first = np.append(True, server[1:] != server[:-1])
        # Services that overlap make one spell. The pieces are views, so this changes `end`.
        for ends_of_server in np.split(end, np.flatnonzero(is_first)[1:]):
            np.maximum.accumulate(ends_of_server, out=ends_of_server)
        previous_end = np.where(is_first, 0.0, np.roll(end, 1))
        gaps = np.where(is_first, math.inf, start - previous_end)
        if self.names_servers:
            return Spells(server, start, end), gaps

        # A lane that was free while nobody waited may well have been on duty. That holds for its
        # gaps, and for the times before its first spell and after its last.
        is_last = np.roll(is_first, -1)
        log_end = self._wait_ends.max(keepdims=True)
        quiet_before = self._waited_until(start) - self._waited_until(previous_end) <= 2 * self.tick
        quiet_after = self._waited_until(log_end) - self._waited_until(end) <= 2 * self.tick
        start = np.where(quiet_before & is_first, 0.0, start)
        end = np.where(quiet_after & is_last, np.maximum(end, log_end + self.mean_service), end)
        gaps = np.where(quiet_before & ~is_first, 0.0, gaps)
        return Spells(server, start, end), gaps

    @property
    def longest_gap(self) -> float:
        """The longest time between two spells of one server."""
        _, gaps = self._spells_and_gaps
        return float(gaps[gaps < math.inf].max(initial=0))

    def timetable(self, longest_gap: float) -> Timetable:
        """Return the servers on duty, if each is off in any gap longer than `longest_gap`."""
        spells, gaps = self._spells_and_gaps
        begins_shift = (gaps > longest_gap) | np.isinf(gaps)
        ends_shift = np.roll(begins_shift, -1)
        # Shifts are rounded to whole steps: a start downwards, so that no service has to wait.
        steps_per_unit = 10.0 ** (_DIGITS - math.floor(math.log10(self.mean_service)))
        starts = np.floor(spells.start[begins_shift] * steps_per_unit + 1e-3)
        ends = np.maximum(np.rint(spells.end[ends_shift] * steps_per_unit), starts + 1)
        on_duty = _count_open(starts / steps_per_unit, ends / steps_per_unit)
        # Those who are on duty at the last start of service stay to the end.
        kept = on_duty.times <= self._services.start.max() + 1e-3 / steps_per_unit
        return Timetable(on_duty.times[kept], on_duty.counts[kept])
