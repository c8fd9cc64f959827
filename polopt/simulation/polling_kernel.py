"""The polling simulator's compiled loop.

There is no event list. Service is first come, first served within a queue, so a queue with no
buffer limit is just the arrival time of its next customer, drawn when the one before is served.
A finite buffer takes in its arrivals, and loses the excess, only when a place is about to open.
Queue i draws gaps from stream 3 i, services from 3 i + 1 and switchovers from 3 i + 2.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.ring import CARRY_LATENESS, QUEUE, UNLIMITED, Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, tight_kernel
from polopt.simulation.histograms import CYCLE_PRECISION, bin_of, count_wait
from polopt.simulation.runs import COUNTS
from polopt.simulation.streams import draw, gamma, peek, uniform

STATION = np.dtype(
    [
        ("head", "f8"),  # when the next customer to be served arrived, or will arrive
        ("deadline", "f8"),
        *((key, "f8") for key in COUNTS),
        *((key, QUEUE[key]) for key in QUEUE.names or ()),
        ("plain", "?"),  # no buffer, hold time, timer or release: the short loop will do
        ("upcoming", "f8"),  # a finite buffer: the first arrival not yet taken in,
        ("offset", "i8"),  # where its places lie in the shared array,
        ("front", "i8"),  # and which of them are taken
        ("held", "i8"),
        ("probe_phase", "i8"),
        ("expiry", "f8"),  # when the station's rotation timer runs out
    ],
    align=True,
)

VISIT = np.dtype(
    [
        ("queue", "u8"),
        ("walk", "f8"),
        ("walked_share", "f8"),  # of an empty rotation, by the end of this walk
        ("plain", "?"),  # a constant walk, with no probe and no timer
    ],
    align=True,
)

SERVER = np.dtype(
    [
        ("now", "f8"),
        ("position", "i8"),
        ("cycle_start", "f8"),
        ("cycles", "f8"),
        ("cycle_squares", "f8"),
        ("longest_cycle", "f8"),
        ("idle_spells", "i8"),
        ("lap", "f8"),  # an empty rotation: its mean, or 0 if walks vanish, and its variance
        ("lap_variance", "f8"),
        ("may_skip", "?"),
        ("timer_rule", "i8"),
        ("target_rotation", "f8"),
        ("allowance", "f8"),  # for the timed traffic of the station that holds the token
        ("first_wait_bin", "i8"),
        ("first_cycle_bin", "i8"),
        ("busy_since", "f8"),
        ("busy_starter", "i8"),
    ],
    align=True,
)


@inline_kernel
def _take_in(station: Any, index: int, now: float, source: Any, places: Floats) -> None:
    """Bring a finite buffer up to date."""
    while station.upcoming <= now:
        station.offered += 1
        if station.held < station.buffer:
            back = station.front + station.held
            back -= station.buffer if back >= station.buffer else 0
            places[station.offset + back] = station.upcoming
            station.held += 1
        else:
            station.lost += 1
        station.upcoming += draw(source, 3 * index)


@inline_kernel
def _advance_head(station: Any, index: int, now: float, source: Any, places: Floats) -> None:
    if station.buffer == UNLIMITED:
        station.head += draw(source, 3 * index)
        return
    _take_in(station, index, now, source, places)
    station.held -= 1
    station.front += 1
    if station.held == 0 or station.front == station.buffer:
        station.front = 0
    station.head = places[station.offset + station.front] if station.held else station.upcoming


@inline_kernel
def _read_timer(server: Any, station: Any, now: float) -> None:
    server.allowance = station.expiry - now
    if server.timer_rule == CARRY_LATENESS and server.allowance <= 0:
        station.expiry += server.target_rotation
    else:
        station.expiry = now + server.target_rotation


@inline_kernel
def _serve(
    server: Any,
    station: Any,
    index: int,
    start: float,
    give_up: float,
    source: Any,
    places: Floats,
    histogram: Any,
) -> float:
    """A visit under any mix of rules, to a queue with someone waiting. Returns its end."""
    count, spent, now = 0, 0.0, start
    while station.head <= (start if station.gated else now) and now < give_up:
        ends = peek(source, 3 * index + 1) if station.finish_in_time else 0.0
        out_of_time = count > 0 and spent + ends > station.hold_time
        if station.uses_timer and (count > 0 or not station.one_when_late):
            out_of_time |= spent >= server.allowance
        if out_of_time:
            station.full_visits += 1
            break
        count_wait(station, now - station.head, histogram, server.first_wait_bin)
        _advance_head(station, index, now, source, places)
        spent += draw(source, 3 * index + 1)
        now = start + spent
        count += 1
        if count == station.limit:
            station.full_visits += 1
            break
    if station.uses_timer:
        server.allowance -= spent
    return now + station.release if count else now


@inline_kernel
def _walk(visit: Any, station: Any, index: int, source: Any) -> Any:
    """A random switchover, with the probe that follows some visits."""
    time = visit.walk * draw(source, 3 * index + 2) if station.switchover_scv else visit.walk
    if station.probe_run:
        station.probe_phase += 1
        if station.probe_phase >= station.probe_run + station.probe_rest:
            station.probe_phase = 0
        if station.probe_phase < station.probe_run:
            time += station.probe_time
    return time


@inline_kernel
def _count_cycles(server: Any, length: float, count: float, histogram: Floats) -> None:
    server.cycles += count
    server.cycle_squares += count * length * length
    server.longest_cycle = max(server.longest_cycle, length)
    histogram[bin_of(length, server.first_cycle_bin, CYCLE_PRECISION)] += count


@inline_kernel
def _skip_rotations(server: Any, gap: float, source: Any, histogram: Floats) -> Any:
    """Pass over the empty rotations that surely end within `gap`. Returns their length.

    With random walks their total is drawn at once, as a gamma with the same two moments, and one
    rotation drawn alike stands for them all in the histogram.
    """
    lap, variance = server.lap, server.lap_variance
    if variance == 0:
        count = np.floor(gap / lap)
        _count_cycles(server, lap, count, histogram)
        return count * lap
    stream, scale, total = source[0][-1], variance / lap, 0.0
    while True:
        left = gap - total
        count = np.floor((left - 5 * math.sqrt(scale * max(left, 0.0)) - 5 * scale) / lap)
        if count < 2:
            return total
        total += scale * gamma(stream, count * lap / scale)
        _count_cycles(server, scale * gamma(stream, lap / scale), count, histogram)


@inline_kernel
def _resume_anywhere(server: Any, visits: Records, source: Any) -> None:
    """With vanishing walks, an arrival finds the idle server on any walk, by its share."""
    share, position = uniform(source[0][-1]), 0
    while position < len(visits) - 1 and share > visits[position].walked_share:
        position += 1
    server.position = (position + 1) % len(visits)


@tight_kernel
def run_ring(
    servers: Records,
    stations: Records,
    visits: Records,
    source: Any,
    places: Floats,
    wait_counts: Any,
    cycle_counts: Floats,
    busy_log: Floats,
    until: float,
    give_up: float,
) -> None:
    """Run to the first end of a rotation after `until`, or in mid-visit to `give_up`.

    Where walks vanish, `busy_log` takes the length and first queue of as many busy periods as fit.
    """
    server = servers[0]
    now, first_bin, empty_rotations = server.now, server.first_wait_bin, 0
    while now < until:
        empty_rotations += 1
        for position in range(server.position, len(visits)):
            visit = visits[np.uint64(position)]
            # Unsigned indices spare numba its check for negative ones.
            station = stations[visit.queue]
            index: Any = np.int64(visit.queue)
            if not visit.plain and station.reads_timer:
                _read_timer(server, station, now)
            if station.head <= now:
                empty_rotations = 0
                if station.plain:
                    count, gate = 0, now if station.gated else give_up
                    while True:
                        count_wait(station, now - station.head, wait_counts[visit.queue], first_bin)
                        station.head += draw(source, 3 * index)
                        now += draw(source, 3 * index + 1)
                        count += 1
                        if count == station.limit:
                            station.full_visits += 1
                            break
                        if station.head > min(now, gate) or now >= give_up:
                            break
                else:
                    histogram = wait_counts[index]
                    now = _serve(server, station, index, now, give_up, source, places, histogram)
                if now >= give_up:
                    server.position = position
                    break
            now += visit.walk if visit.plain else _walk(visit, station, index, source)
        else:
            server.position = 0
            _count_cycles(server, now - server.cycle_start, 1.0, cycle_counts)
            # Timers are steady, and so can be moved along, once two rotations were empty.
            if server.may_skip and empty_rotations > (server.timer_rule != 0):
                now = _idle(server, stations, visits, source, cycle_counts, busy_log, now, until)
            server.cycle_start = now
    server.now = now
    for number in range(len(stations)):
        if stations[number].buffer != UNLIMITED:
            _take_in(stations[number], number, now, source, places)


@inline_kernel
def _idle(
    server: Any,
    stations: Records,
    visits: Records,
    source: Any,
    cycle_counts: Floats,
    busy_log: Floats,
    now: float,
    until: float,
) -> Any:
    """Move the clock on towards the next arrival, if every queue is empty."""
    first = 0
    for index in range(1, len(stations)):
        if stations[index].head < stations[first].head:
            first = index
    gap = min(stations[first].head, until) - now
    if gap <= server.lap:
        return now
    if server.lap > 0:
        later = now + _skip_rotations(server, gap, source, cycle_counts)
    else:
        later = min(stations[first].head, until)
        if server.idle_spells < len(busy_log):
            busy_log[server.idle_spells, 0] = now - server.busy_since
            busy_log[server.idle_spells, 1] = server.busy_starter
        server.idle_spells += 1
        server.busy_since, server.busy_starter = later, first
        _resume_anywhere(server, visits, source)
    if server.timer_rule:
        for index in range(len(stations)):
            stations[index].expiry += later - now
    return later
