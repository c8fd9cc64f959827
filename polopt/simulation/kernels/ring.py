"""The polling simulator's compiled loops: a server that walks, and one that rests.

There is no event list: the server looks at the head of each line as it comes to it.
Queue i draws gaps from stream 3 i, services from 3 i + 1 and switchovers from 3 i + 2.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.ring import CARRY_LATENESS, QUEUE, UNLIMITED, Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, tight_kernel
from polopt.simulation.kernels.counts import COUNTED, count_if_last, count_wait
from polopt.simulation.kernels.lines import (
    LINE,
    advance_head,
    advance_line,
    fill_line,
    take_in,
)
from polopt.simulation.kernels.rotations import count_cycles, idle
from polopt.simulation.kernels.sources import SourceState, note_customer, traffic_of
from polopt.simulation.kernels.streams import OpenStreams, draw, peek, streams_of

STATION = np.dtype(
    [
        *COUNTED,
        *((key, QUEUE[key]) for key in QUEUE.names or ()),
        ("plain", "?"),  # only a limit can end a visit: the short loop will do
        ("upcoming", "f8"),  # a lone stream's first arrival that its buffer has not yet taken in
        ("has_timer", "?"),
        ("probe_phase", "i8"),
        ("expiry", "f8"),  # when the station's rotation timer runs out
        *LINE,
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
        ("until", "f8"),
        ("give_up", "f8"),
        ("position", "i8"),
        ("cycle_start", "f8"),
        ("cycles", "f8"),
        ("cycle_squares", "f8"),
        ("longest_cycle", "f8"),
        ("idle_spells", "i8"),
        ("lap", "f8"),  # an empty rotation's mean, or 0 if walks vanish
        ("walks", "f8"),  # the mean and the variance of its part that is not probes
        ("walks_variance", "f8"),
        ("probe_runs", "f8"),  # the time of one run of probes at every station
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
def _read_timer(server: Any, station: Any, now: float) -> None:
    server.allowance = station.expiry - now
    if server.timer_rule == CARRY_LATENESS and server.allowance <= 0:
        station.expiry += server.target_rotation
    else:
        station.expiry = now + server.target_rotation


@inline_kernel
def _serve(
    server: Any,
    stations: Records,
    index: int,
    start: float,
    give_up: float,
    streams: OpenStreams,
    places: Floats,
    traffic: SourceState | None,
    extended: bool | None,
    wait_counts: Records,
) -> float:
    """A visit under any mix of rules, to a line where someone has come. Returns its end."""
    station = stations[index]
    count = 0
    spent = 0.0
    now = start
    credit = station.credit + station.quantum
    while station.head <= (start if station.gated else now) and now < give_up:
        owner = index if traffic is None else station.owner
        queue = stations[owner]
        service = peek(streams, 3 * owner + 1) if extended is None else station.work
        is_there = extended is None or station.leaves > now
        if is_there:
            ends = service if station.finish_in_time else 0.0
            out_of_time = count > 0 and spent + ends > station.hold_time
            out_of_time |= spent + service > credit * HOLD_TOLERANCE
            if station.uses_timer and (count > 0 or not station.one_when_late):
                out_of_time |= spent >= server.allowance
            if out_of_time:
                station.full_visits += 1
                break
            wait = now - station.head + queue.lead_in
            count_wait(queue, wait, wait_counts[owner], server.first_wait_bin)
            spent += draw(streams, 3 * owner + 1) if extended is None else service
            count += 1
        if traffic is None:
            arrived = station.head
            advance_head(station, index, now, streams, places)
            count_if_last(station, arrived, start + spent)
        else:
            if is_there:
                note_customer(traffic, owner, station.head, now, start + spent)
            advance_line(stations, index, now, start + spent, streams, traffic, extended)
        now = start + spent
        if count == station.limit:
            station.full_visits += 1
            break
        # One whom the full buffer held back gets in as the visit begins, but after the gate.
        if station.gated and count == station.buffer:
            break
    station.pairs += count * (count - 1)
    station.credit = credit - spent if station.head <= now else 0.0
    if station.uses_timer:
        server.allowance -= spent
    return now + station.release if count else now


@inline_kernel
def _walk(visit: Any, station: Any, index: int, streams: OpenStreams) -> Any:
    """A random switchover, with the probe that follows some visits."""
    time = visit.walk * draw(streams, 3 * index + 2) if station.switchover_scv else visit.walk
    if station.probe_run:
        station.probe_phase += 1
        if station.probe_phase >= station.probe_run + station.probe_rest:
            station.probe_phase = 0
        if station.probe_phase < station.probe_run:
            time += station.probe_time
    return time


@inline_kernel
def _fill_buffers(
    stations: Records,
    now: float,
    streams: OpenStreams,
    places: Floats,
    traffic: SourceState | None,
    extended: bool | None,
) -> None:
    """Count the losses up to now."""
    for index in range(len(stations)):
        if stations[index].buffer != UNLIMITED:
            if traffic is None:
                take_in(stations[index], index, now, streams, places)
            else:
                fill_line(stations, index, now, streams, traffic, extended)


@tight_kernel
def run_ring(
    servers: Records,
    all_stations: Records,
    visits: Records,
    all_streams: OpenStreams,
    all_places: Floats,
    all_traffic: SourceState | None,
    extended: bool | None,
    wait_counts: Records,
    cycle_counts: Floats,
    busy_log: Floats,
) -> None:
    """Run each replication to the first end of a rotation after `until`, or else to `give_up`.

    Where walks vanish, `busy_log` takes the length and first queue of as many busy periods as fit.
    """
    for replication in range(len(servers)):
        server = servers[replication]
        stations = all_stations[replication]
        streams = streams_of(all_streams, replication)
        places = all_places[replication]
        traffic = traffic_of(all_traffic, replication)
        until = server.until
        give_up = server.give_up
        now = server.now
        first_bin = server.first_wait_bin
        empty_rotations = 0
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
                    if traffic is None and station.plain:
                        count = 0
                        gate = now if station.gated else give_up
                        while True:
                            arrived = station.head
                            wait = now - arrived + station.lead_in
                            count_wait(station, wait, wait_counts[visit.queue], first_bin)
                            station.head += draw(streams, 3 * index)
                            now += draw(streams, 3 * index + 1)
                            count_if_last(station, arrived, now)
                            station.pairs += 2 * count
                            count += 1
                            if count == station.limit:
                                station.full_visits += 1
                                break
                            if station.head > min(now, gate) or now >= give_up:
                                break
                    else:
                        now = _serve(
                            server,
                            stations,
                            index,
                            now,
                            give_up,
                            streams,
                            places,
                            traffic,
                            extended,
                            wait_counts,
                        )
                    if now >= give_up:
                        server.position = position
                        break
                now += visit.walk if visit.plain else _walk(visit, station, index, streams)
            else:
                server.position = 0
                count_cycles(server, now - server.cycle_start, 1.0, cycle_counts)
                # Timers are steady, and so can be moved along, once two rotations were empty.
                if server.may_skip and empty_rotations > (server.timer_rule != 0):
                    now = idle(
                        server, stations, visits, streams, cycle_counts, busy_log, now, until
                    )
                server.cycle_start = now
        server.now = now
        _fill_buffers(stations, now, streams, places, traffic, extended)


@tight_kernel
def run_resting(
    servers: Records,
    all_stations: Records,
    visits: Records,
    all_streams: OpenStreams,
    all_places: Floats,
    all_traffic: SourceState | None,
    extended: bool | None,
    wait_counts: Records,
    matrix: Floats,
) -> None:
    """Run a server that passes over empty queues, to its first choice after `until`.

    On waking it serves its own queue first. `matrix` is empty if each queue has its own walk.
    """
    size = len(visits)
    for replication in range(len(servers)):
        server = servers[replication]
        stations = all_stations[replication]
        streams = streams_of(all_streams, replication)
        places = all_places[replication]
        traffic = traffic_of(all_traffic, replication)
        until = server.until
        give_up = server.give_up
        now = server.now
        position = server.position
        while now < until:
            index: Any = np.int64(visits[position].queue)
            station = stations[index]
            if station.head <= now:
                station.visits += 1
                now = _serve(
                    server,
                    stations,
                    index,
                    now,
                    give_up,
                    streams,
                    places,
                    traffic,
                    extended,
                    wait_counts,
                )
            soonest = math.inf
            ahead = position
            for _ in range(size):
                ahead = ahead + 1 if ahead + 1 < size else 0
                line: Any = np.int64(visits[ahead].queue)
                if extended is not None:
                    while stations[line].leaves <= now:
                        advance_line(stations, line, now, now, streams, traffic, extended)
                        stations[line].credit *= stations[line].head <= now
                soonest = min(soonest, stations[line].head)
                if soonest <= now:
                    break
            following = np.int64(visits[ahead].queue)
            position = ahead
            if soonest > now:
                now = min(soonest, until)
            elif following != index:
                walk = matrix[index, following] if len(matrix) else station.switchover
                now += walk * draw(streams, 3 * index + 2) if station.switchover_scv else walk
        server.now = now
        server.position = position
        _fill_buffers(stations, now, streams, places, traffic, extended)
