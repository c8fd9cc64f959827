"""Find from a log who was on duty, and how long a server rests between services.

A server is on duty from its first service to its last, except in the longer gaps. Where the log
names no servers, number k counts as busy while k or more services run, and is off duty only in a
gap in which somebody waited. Such a stand-in for a server is called a lane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polopt.arrays.logs import Log, Timetable, last_digit
from polopt.arrays.times import Bools, Floats, Ints
from polopt.fitting.counts import area_until, count_open, count_within
from polopt.fitting.parameters import DUTY
from polopt.runtime.digits import significant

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


@dataclass(frozen=True, eq=False)
class Activity:
    """What a log with waits shows of its servers.

    Attributes
    ----------
    arrival
        The log's arrivals on the replay's clock, which starts at the first of them.
    known_pause, known_caps, known_tick
        Values for `pause`, `caps` and `tick` that are known already. None has them found here.
    """

    log: Log
    arrival: Floats
    known_pause: float | None = None
    known_caps: dict[int, int] | None = None
    known_tick: float | None = None

    def knowing(self, pause: float, caps: dict[int, int]) -> Activity:
        """Return the same activity with this pause and these caps."""
        return replace(self, known_pause=pause, known_caps=caps, known_tick=self.tick)

    def after_delays(self, delays: Floats) -> Activity:
        """Return the activity in which each row arrives only when its delay is over."""
        ready = self.arrival + delays
        order = np.argsort(ready, kind="stable")
        log = replace(self.log, wait=self.log.wait - delays).rows(order)
        return replace(self, log=log, arrival=ready[order], known_tick=self.tick)

    # The services, and how finely they were timed

    @cached_property
    def mean_service(self) -> float:
        return float(np.nanmean(self.log.service))

    @cached_property
    def tick(self) -> float:
        """How far rounding may have moved a time."""
        if self.known_tick is not None:
            return self.known_tick
        columns = (self.arrival, self.log.wait, self.log.service)
        digit = max(last_digit(column) for column in columns)
        rounding = 0.0 if self._is_exact(digit) else digit
        return max(rounding, self._float_noise)

    @property
    def _float_noise(self) -> float:
        """How far a float's error may have moved a time.

        Rounded times often lie exactly a whole number of ticks apart. A limit of so many ticks is
        widened by this much, lest that error decide on which side of it they fall.
        """
        return 1e-12 * float(self.arrival[-1])

    @property
    def margin(self) -> float:
        """How far apart two events may seem that really came together."""
        return 2 * max(self.tick, DUTY.finest_tick * self.mean_service)

    def _is_exact(self, digit: float) -> bool:
        """Return whether times that are multiples of `digit` are truly so, and not rounded."""
        is_coarse = digit > DUTY.coarsest_tick * self.mean_service
        if not is_coarse:
            return False
        return digit > self.mean_service / 2 or self._starts_as_others_end(digit)

    def _starts_as_others_end(self, digit: float) -> bool:
        """Return whether nearly all who waited began in the very tick in which a service ended."""
        services = self.services
        had_waited = self.log.wait[self.log.served] > 0
        starts = np.rint(services.start[had_waited] / digit)
        ends = np.rint(services.end / digit)
        ticks, places = np.unique(np.append(starts, ends), return_inverse=True)
        signs = np.repeat([1, -1], [len(starts), len(ends)])
        starts_less_ends = np.bincount(places, signs, len(ticks))
        unmatched = np.maximum(starts_less_ends, 0).sum()
        return bool(unmatched <= max(DUTY.most_overlaps * len(starts), DUTY.fewest_pauses))

    @cached_property
    def wait_ends(self) -> Floats:
        """When each customer stopped waiting."""
        return self.arrival + np.nan_to_num(self.log.wait)

    @cached_property
    def services(self) -> Spells:
        """The services in the log's order, without the pause after each."""
        served = self.log.served
        start = self.wait_ends[served]
        return Spells(self.log.server[served], start, start + self.log.service[served])

    def held_by(self, rows: Bools | bool = True, margin: float = 0.0) -> Timetable:
        """Return how many servers these rows hold, until `margin` after each pause has ended."""
        kept = np.broadcast_to(rows, len(self.log))[self.log.served]
        return count_open(self.services.start[kept], self.services.end[kept] + self.pause + margin)

    @cached_property
    def releases(self) -> Floats:
        """The times at which servers became free, in order."""
        return np.sort(self.services.end) + self.pause

    def follows_release(self, times: Floats) -> Bools:
        """Return which of these instants come just as a server becomes free."""
        reach = self.margin + self._float_noise
        return count_within(self.releases, times - reach, times + reach) > 0

    @cached_property
    def _by_server(self) -> Ints:
        """The order that sorts the services by server, and then by time."""
        return np.lexsort((self.services.start, self.services.server))

    @cached_property
    def names_servers(self) -> bool:
        """Whether each service has a server's name, and a server serves one at a time."""
        server, start, end = self.services.rows(self._by_server)
        is_unnamed = server < 0
        is_same_server = server[1:] == server[:-1]
        overlaps = is_same_server & (start[1:] < end[:-1] - 2 * self.tick - self._float_noise)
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
            return significant(median, 3)
        return 0.0

    def _pauses_of_named(self) -> Floats:
        """Return the gaps between a server's services, where the next customer was there."""
        arrival = self.arrival[self.log.served]
        server, start, end = self.services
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
        ends = np.sort(self.services.end)
        rows, lags = self._lags_behind_ends()
        starts = self.services.start[rows]
        exists = ~np.isnan(lags)

        step = max(self.tick, 1e-6 * self.mean_service)
        lags_in_steps, counts = np.unique(np.rint(lags[exists] / step), return_counts=True)
        if counts.max(initial=0) > len(rows) / 2:
            commonest_lag = lags_in_steps[np.argmax(counts)] * step
            return np.full(counts.max(), commonest_lag)

        was_waiting = starts - lags[:, 0] > arrival[rows]
        last_lags = lags[was_waiting, 0]
        if len(last_lags) < 2:
            return np.zeros(0)
        # Rounding alone makes many starts lag by a tick.
        shortest = self.tick + self._float_noise
        if shortest < np.median(last_lags) < DUTY.prompt * np.median(np.diff(ends)):
            return np.asarray(last_lags)
        return np.zeros(0)

    def _lags_behind_ends(self) -> tuple[Ints, Floats]:
        """Return some services that followed a wait, and how long after recent ends each began.

        The lags have a row for each service, and a column for each recent end, the latest first.
        """
        ends = np.sort(self.services.end)
        rows = np.flatnonzero(self.services.start > self.arrival[self.log.served] + self.tick)
        rows = rows[:: len(rows) // _MOST_STARTS + 1]
        starts = self.services.start[rows]
        last_end = np.searchsorted(ends, starts + self.tick / 2, side="right") - 1
        recent_ends = last_end[:, None] - np.arange(DUTY.ends_before)
        lags = starts[:, None] - ends[recent_ends.clip(0)]
        return rows, np.where(recent_ends >= 0, lags, math.nan)

    def fixed_pause(self) -> float:
        """Return the lag of starts behind ends that stands out from its neighbours, or else 0.

        Unlike `pause`, it is not misled by customers who waited for something else than a server.
        """
        if self.names_servers:
            lags = self._pauses_of_named()
        else:
            _, lags = self._lags_behind_ends()
        lags = np.sort(lags[~np.isnan(lags)])
        if len(lags) == 0:
            return 0.0
        half = self.margin / 2
        reach = half + self._float_noise
        counts = count_within(lags, lags - reach, lags + reach)
        lag = lags[np.argmax(counts)]
        # Windows of the same width on either side show how many would share a lag by chance.
        offsets = np.outer([-1, 1], 3 * half * np.arange(1, 6))
        neighbours = count_within(lags, lag + offsets - reach, lag + offsets + reach)
        by_chance = neighbours.mean(axis=1).max()
        needed = max(DUTY.fewest_pauses, by_chance + DUTY.beyond_chance * math.sqrt(by_chance))
        pause = float(np.median(lags[np.abs(lags - lag) <= reach]))
        if counts.max() < needed or pause <= half / 2:
            return 0.0
        return significant(pause, 6)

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
        waiting = self.number_waiting(in_class, margin=2 * self.tick)
        passed_at = times[waiting.at(times) > 0]
        if len(passed_at) < DUTY.fewest_passed:
            return None
        servers_held = self.held_by(in_class)
        occasions = np.bincount(servers_held.at(passed_at))
        cap = int(np.argmax(occasions))
        if cap == 0 or occasions[cap] < DUTY.at_cap * len(passed_at):
            return None
        if self._is_exceeded(servers_held, cap):
            return None
        return cap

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
            servers_held = self.held_by(self.log.queue == queue)
            is_full = servers_held.counts >= cap
            timetables[queue] = Timetable(servers_held.times, is_full.astype(np.int64))
        return timetables

    # Who waited, and when

    @property
    def shows_waiting(self) -> bool:
        """Whether anyone waited for longer than rounding explains."""
        return bool(np.nanmax(self.log.wait) > self.tick)

    @cached_property
    def wait_deviation(self) -> float:
        """The standard deviation of the waits."""
        return float(np.nanstd(self.log.wait))

    def number_waiting(self, rows: Bools | bool = True, margin: float = 0.0) -> Timetable:
        """Return how many of these rows wait, over `margin` from either end of their wait."""
        waited = rows & (self.wait_ends > self.arrival + 2 * margin)
        return count_open(self.arrival[waited] + margin, self.wait_ends[waited] - margin)

    @cached_property
    def _waiting_for_a_server(self) -> Timetable:
        """How many wait whom a free server could take: not those whose class is at its cap."""
        waiting = self.number_waiting()
        for queue, at_cap in self.at_cap.items():
            in_class = self.number_waiting(self.log.queue == queue)
            times = np.unique(np.concatenate([waiting.times, in_class.times, at_cap.times]))
            barred = np.where(at_cap.at(times) > 0, in_class.at(times), 0)
            waiting = Timetable(times, waiting.at(times) - barred)
        return waiting

    def _waited_until(self, times: Floats) -> Floats:
        """Return the time that customers had waited in all, by each of these instants."""
        return area_until(self._waiting_for_a_server, times)

    @cached_property
    def busy(self) -> Timetable:
        """How many servers are held. Each is held a little longer, lest rounding look idle."""
        return self.held_by(margin=self.margin + self._float_noise)

    def _idle_share(self, servers: int) -> float:
        """Return the share of all waiting that was done while fewer than so many were busy."""
        times = np.union1d([0, self.wait_ends.max()], self.busy.times)
        waited = np.diff(self._waited_until(times))
        has_idle_server = self.busy.at(times[:-1]) < servers
        waited_in_all = np.nansum(self.log.wait) or 1
        return float(waited @ has_idle_server / waited_in_all)

    def overtaken_share(self, blur: float) -> float:
        """Return the share of those who waited whom a later customer of their own class overtook.

        Arrivals that are within `blur` of each other may have been in either order.
        """
        has_start = self.log.served & (self.log.wait >= 0)
        starts = np.where(has_start, self.wait_ends, math.inf)
        overtaken = 0
        for queue in range(len(self.log.names)):
            in_class = self.log.queue == queue
            arrival = self.arrival[in_class]
            # The earliest start among each row and all those after it.
            earliest_start = np.minimum.accumulate(starts[in_class][::-1])[::-1]
            earliest_start = np.append(earliest_start, math.inf)
            next_to_come = np.searchsorted(arrival, arrival + blur, "right")
            is_overtaken = earliest_start[next_to_come] < self.wait_ends[in_class] - 2 * self.tick
            overtaken += int(is_overtaken.sum())
        waited = int((self.log.wait > self.tick).sum())
        return overtaken / max(waited, 1)

    # The servers on duty

    def constant_servers(self) -> int | None:
        """Return the count that was always busy while someone waited, and never exceeded, if any.

        If nobody waited, return as many as were seen.
        """
        if not self.shows_waiting:
            return self.servers_seen()
        busy = self.held_by()
        waited_by_count = np.bincount(busy.counts[:-1], np.diff(self._waited_until(busy.times)))
        count = int(np.argmax(waited_by_count))
        if self.caps and waited_by_count.sum() <= DUTY.never_idle * np.nansum(self.log.wait):
            count = self.most_busy()  # the caps explain all waiting
        if count == 0 or self._is_exceeded(busy, count):
            return None
        return count if self._idle_share(count) <= DUTY.never_idle else None

    def most_busy(self, rows: Bools | bool = True) -> int:
        """Return the most servers that these rows held at once, which is taken as at least 1."""
        return int(self._lanes(rows).server.max(initial=1))

    def servers_seen(self, rows: Bools | bool = True) -> int:
        """Return how many servers these rows show: by name, unless names are used only briefly."""
        kept = np.broadcast_to(rows, len(self.log))[self.log.served]
        names = len(np.unique(self.services.server[kept]))
        are_lasting = len(self.log) < DUTY.many_rows or names * DUTY.lasting <= kept.sum()
        if self.names_servers and are_lasting:
            return max(self.most_busy(rows), names)
        return self.most_busy(rows)

    def _lanes(self, rows: Bools | bool = True) -> Spells:
        """Return the spells in which k or more services ran, as those of server k, from 1 on."""
        start = self.services.start
        end = self.services.end + self.pause
        has_length = (end > start) & np.broadcast_to(rows, len(self.log))[self.log.served]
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
        # A shorter spell may come from rounding alone.
        is_real = end - start > 2 * self.tick + self._float_noise
        return Spells(lane[is_real], start[is_real], end[is_real])

    def _named_spells(self) -> Spells:
        """Return each server's services in order of time, each with the pause after it."""
        server, start, end = self.services.rows(self._by_server)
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
        log_end = self.wait_ends.max(keepdims=True)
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
        on_duty = count_open(starts / steps_per_unit, ends / steps_per_unit)
        # Those who are on duty at the last start of service stay to the end.
        kept = on_duty.times <= self.services.start.max() + 1e-3 / steps_per_unit
        return Timetable(on_duty.times[kept], on_duty.counts[kept])
