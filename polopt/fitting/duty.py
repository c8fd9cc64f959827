"""Who was on duty, and how long a server rests between services.

A server is on duty from its first service to its last, except in the longer gaps. Where the log
names no servers, number k counts as busy while k or more services run, and is off duty only in a
gap in which somebody waited.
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

_DIGITS = 4  # of a mean service, to which a timetable is written


class Spells(NamedTuple):
    """When each server was busy."""

    server: Ints
    start: Floats
    end: Floats

    def rows(self, order: Ints) -> Spells:
        return Spells(self.server[order], self.start[order], self.end[order])


def _count(starts: Floats, ends: Floats) -> Timetable:
    """How many of the stretches hold each instant."""
    times, place = np.unique(np.concatenate([starts, ends]), return_inverse=True)
    steps = np.bincount(place, np.repeat([1, -1], len(starts))).astype(np.int64)
    changed = steps != 0
    return Timetable(times[changed], np.cumsum(steps)[changed])


@dataclass(frozen=True, eq=False)
class Activity:
    """What a log with waits shows of its servers. `arrival` is on the replay's clock."""

    log: Log
    arrival: Floats
    known_pause: float | None = None
    known_caps: dict[int, int] | None = None

    @cached_property
    def mean_service(self) -> float:
        return float(np.nanmean(self.log.service))

    @cached_property
    def tick(self) -> float:
        """How far rounding may have moved a time."""
        digit = max(map(last_digit, (self.arrival, self.log.wait, self.log.service)))
        is_exact = DUTY.coarsest_tick * self.mean_service < digit and (
            digit > self.mean_service / 2 or self._starts_as_others_end(digit)
        )
        return max(0.0 if is_exact else digit, 1e-12 * float(self.arrival[-1]))

    def _starts_as_others_end(self, digit: float) -> bool:
        """Whether nearly all who waited began in the very tick in which another service ended."""
        _, starts, ends = self._services
        starts = np.rint(starts[self.log.wait[self.log.served] > 0] / digit)
        ticks, places = np.unique(np.append(starts, np.rint(ends / digit)), return_inverse=True)
        signs = np.repeat([1, -1], [len(starts), len(ends)])
        unmatched = np.maximum(np.bincount(places, signs, len(ticks)), 0).sum()
        return bool(unmatched <= max(DUTY.most_overlaps * len(starts), DUTY.fewest_pauses))

    @cached_property
    def _left(self) -> Floats:
        """When each customer stopped waiting."""
        return self.arrival + np.nan_to_num(self.log.wait)

    @cached_property
    def _services(self) -> Spells:
        """In the log's order, and without the pause."""
        served = self.log.served
        start = self._left[served]
        return Spells(self.log.server[served], start, start + self.log.service[served])

    @cached_property
    def _by_server(self) -> Ints:
        return np.lexsort((self._services.start, self._services.server))

    @cached_property
    def names_servers(self) -> bool:
        """Whether each service has a server's name, and a server serves one at a time."""
        server, start, end = self._services.rows(self._by_server)
        overlaps = (server[1:] == server[:-1]) & (start[1:] < end[:-1] - 2 * self.tick)
        return bool((server < 0).sum() + overlaps.sum() <= DUTY.most_overlaps * len(server))

    @cached_property
    def pause(self) -> float:
        """The median time from the end of a service to the next, where its customer was waiting."""
        if self.known_pause is not None:
            return self.known_pause
        arrival = self.arrival[self.log.served]
        (server, start, end) = self._services
        if self.names_servers:
            before = self._by_server[:-1]
            after = self._by_server[1:]
            waited = (server[before] == server[after]) & (arrival[after] < end[before])
            pauses = (start[after] - end[before])[waited]
        else:
            pauses = self._pauses_of_anyone(arrival, start, np.sort(end))
        pause = float(np.median(pauses)) if len(pauses) >= DUTY.fewest_pauses else 0.0
        return float(f"{pause:.3g}") if pause > self.tick / 2 else 0.0

    def _pauses_of_anyone(self, arrival: Floats, start: Floats, ends: Floats) -> Floats:
        """The one lag behind an end that most starts share; or else the lags behind the last end,
        if starts at random times would lag much more."""
        waited = np.flatnonzero(start > arrival + self.tick)
        waited = waited[:: len(waited) // 10_000 + 1]
        last = np.searchsorted(ends, start[waited] + self.tick / 2, side="right") - 1
        earlier = last[:, None] - np.arange(DUTY.ends_before)
        lags = np.where(earlier >= 0, start[waited, None] - ends[earlier.clip(0)], math.nan)
        step = max(self.tick, 1e-6 * self.mean_service)
        values, counts = np.unique(np.rint(lags[earlier >= 0] / step), return_counts=True)
        if counts.max(initial=0) > len(waited) / 2:
            return np.full(counts.max(), values[np.argmax(counts)] * step)
        lags = lags[start[waited] - lags[:, 0] > arrival[waited], 0]
        is_prompt = len(lags) > 1 and np.median(lags) < DUTY.prompt * np.median(np.diff(ends))
        return np.asarray(lags if is_prompt else lags[:0])

    def _waiting_among(self, rows: Bools | bool, margin: float = 0.0) -> Timetable:
        """How many of these wait, further than a margin from either end of their wait."""
        waited = rows & (self._left > self.arrival + 2 * margin)
        return _count(self.arrival[waited] + margin, self._left[waited] - margin)

    def _held_by(self, queue: int) -> Timetable:
        _, start, end = self._services
        own = self.log.queue[self.log.served] == queue
        return _count(start[own], end[own] + self.pause)

    def _is_exceeded(self, busy: Timetable, count: int) -> bool:
        """Whether more than so many are busy for longer than rounding explains."""
        counts = busy.counts[:-1]
        lengths = np.diff(busy.times)
        blur = DUTY.never_idle + count * self.tick / self.mean_service
        return bool(lengths[counts > count].sum() > blur * lengths[counts >= count].sum())

    def _cap_of(self, queue: int) -> int | None:
        """Where others were served at once while a class waited, a server was free. It has a cap
        if it then held one number of servers, and never more."""
        own = self.log.queue == queue
        at_once = self.log.served & (self.log.wait <= self.tick)
        times = self.arrival[at_once & ~own]
        times = times[self._waiting_among(own, 2 * self.tick).at(times) > 0]
        if len(times) < DUTY.fewest_passed:
            return None
        held = self._held_by(queue)
        seen = np.bincount(held.at(times))
        cap = int(np.argmax(seen))
        fits = cap and seen[cap] >= DUTY.at_cap * len(times) and not self._is_exceeded(held, cap)
        return cap if fits else None

    @cached_property
    def caps(self) -> dict[int, int]:
        """The most servers that a class may hold, by its place in the log."""
        if self.known_caps is not None:
            return self.known_caps
        return {queue: cap for queue in range(len(self.log.names)) if (cap := self._cap_of(queue))}

    @cached_property
    def at_cap(self) -> dict[int, Timetable]:
        """For each class with a cap, a count of 1 while it holds that many, and otherwise of 0."""
        held = {queue: self._held_by(queue) for queue in self.caps}
        return {
            queue: Timetable(own.times, (own.counts >= self.caps[queue]).astype(np.int64))
            for queue, own in held.items()
        }

    @cached_property
    def _waiting(self) -> Timetable:
        """How many wait whom a free server could take."""
        waiting = self._waiting_among(True)
        for queue, full in self.at_cap.items():
            own = self._waiting_among(self.log.queue == queue)
            times = np.unique(np.concatenate([waiting.times, own.times, full.times]))
            waiting = Timetable(times, waiting.at(times) - own.at(times) * full.at(times))
        return waiting

    @cached_property
    def _busy(self) -> Timetable:
        return _count(self._services.start, self._services.end + self.pause)

    def _waited_until(self, times: Floats) -> Floats:
        """The time that customers had waited in all, by each of these instants."""
        waiting = self._waiting
        if not len(waiting):
            return np.zeros(len(times))
        totals = np.append(0, np.cumsum(waiting.counts[:-1] * np.diff(waiting.times)))
        return np.asarray(np.interp(times, waiting.times, totals))

    @property
    def shows_waiting(self) -> bool:
        return bool(np.nanmax(self.log.wait) > self.tick)

    def idle_share(self, servers: Timetable | int) -> float:
        """The share of all waiting that was done while fewer were busy than on duty."""
        if isinstance(servers, int):
            servers = Timetable(np.zeros(1), np.array([servers]))
        busy = _count(self._services.start, self._services.end + self.pause + 2 * self.tick)
        times = np.unique(np.concatenate([[0, self._left.max()], busy.times, servers.times]))
        waited = np.diff(self._waited_until(times))
        return float(
            waited @ (busy.at(times) < servers.at(times))[:-1] / (np.nansum(self.log.wait) or 1)
        )

    @property
    def overtaken_share(self) -> float:
        """Of those who waited, the share whom a later customer of their own class overtook."""
        overtaken = 0
        starts = np.where(self.log.served & (self.log.wait >= 0), self._left, math.inf)
        for queue in range(len(self.log.names)):
            own = self.log.queue == queue
            soonest = np.append(np.minimum.accumulate(starts[own][::-1])[::-1], math.inf)
            later = np.searchsorted(self.arrival[own], self.arrival[own] + self.tick, "right")
            overtaken += int((soonest[later] < self._left[own] - 2 * self.tick).sum())
        return overtaken / max(int((self.log.wait > self.tick).sum()), 1)

    def constant_servers(self) -> int | None:
        """The one count that was always busy while someone waited, and never exceeded, if any."""
        busy = self._busy
        if not self.shows_waiting:
            named = len(np.unique(self._services.server)) * self.names_servers
            return max(named, int(self._lanes().server.max(initial=0)), 1)
        waited = np.bincount(busy.counts[:-1], np.diff(self._waited_until(busy.times)))
        count = int(np.argmax(waited))
        if self.caps and waited.sum() <= DUTY.never_idle * np.nansum(self.log.wait):
            count = int(self._lanes().server.max(initial=0))  # the caps explain all waiting
        fits = count and not self._is_exceeded(busy, count)
        return count if fits and self.idle_share(count) <= DUTY.never_idle else None

    def _lanes(self) -> Spells:
        """Server k is busy while k or more services run, unless only rounding makes it so."""
        start = self._services.start
        end = self._services.end + self.pause
        start, end = start[end > start], end[end > start]
        times = np.concatenate([end, start])
        steps = np.repeat([-1, 1], len(start))
        order = np.argsort(times, kind="stable")
        lane = np.cumsum(steps[order]) + (steps[order] < 0)
        by_lane = np.argsort(lane, kind="stable")
        start, end = times[order][by_lane].reshape(-1, 2).T
        real = end - start > 2 * self.tick
        return Spells(lane[by_lane][::2][real], start[real], end[real])

    @cached_property
    def _spells(self) -> tuple[Spells, Floats]:
        """By server and then by time, with the gap before each. That is infinite before a server's
        first, and 0 where it shows nothing."""
        if self.names_servers:
            server, start, end = self._services.rows(self._by_server)
            # A service with no name is a server's only one. Overlaps make one spell.
            server = np.where(server < 0, -1 - np.arange(len(server)), server)
            end = end + self.pause
        else:
            server, start, end = self._lanes()
        is_first = np.append(True, server[1:] != server[:-1])
        for each in np.split(end, np.flatnonzero(is_first)[1:]):
            np.maximum.accumulate(each, out=each)
        before = np.where(is_first, 0.0, np.roll(end, 1))
        gaps = np.where(is_first, math.inf, start - before)
        if not self.names_servers:
            is_last = np.roll(is_first, -1)
            last = self._left.max(keepdims=True)
            quiet = self._waited_until(start) - self._waited_until(before) <= 2 * self.tick
            quiet_after = self._waited_until(last) - self._waited_until(end) <= 2 * self.tick
            start = np.where(quiet & is_first, 0.0, start)
            end = np.where(quiet_after & is_last, np.maximum(end, last + self.mean_service), end)
            gaps = np.where(quiet & ~is_first, 0.0, gaps)
        return Spells(server, start, end), gaps

    @property
    def longest_gap(self) -> float:
        gaps = self._spells[1]
        return float(gaps[gaps < math.inf].max(initial=0))

    def timetable(self, longest_gap: float) -> Timetable:
        """The servers on duty, if each is off in any longer gap. The last stay to the end."""
        (_, start, end), gaps = self._spells
        returns = (gaps > longest_gap) | np.isinf(gaps)
        steps = 10.0 ** (_DIGITS - math.floor(math.log10(self.mean_service)))
        starts = np.floor(start[returns] * steps + 1e-3)
        ends = np.maximum(np.rint(end[np.roll(returns, -1)] * steps), starts + 1)
        duty = _count(starts / steps, ends / steps)
        kept = duty.times <= self._services.start.max() + 1e-3 / steps
        return Timetable(duty.times[kept], duty.counts[kept])
