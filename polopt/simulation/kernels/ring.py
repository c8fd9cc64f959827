"""The polling simulator's compiled loops: a server that walks, and one that rests.

There is no event list: the server looks at the head of each line as it comes to it.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.ring import CARRY_LATENESS, NO_TIMER, QUEUE, UNLIMITED, Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, tight_kernel
from polopt.simulation.kernels.counts import COUNTED, count_if_last, count_wait
from polopt.simulation.kernels.lines import LINE, advance_head, advance_line, fill_buffer, fill_line
from polopt.simulation.kernels.rotations import count_cycles, idle, queue_of
from polopt.simulation.kernels.sources import SourceState, note_customer, traffic_of
from polopt.simulation.kernels.streams import (
    RING_STREAMS,
    SERVICES,
    SWITCHOVERS,
    OpenStreams,
    draw,
    peek,
    streams_of,
)

STATION = np.dtype(
    [
        *COUNTED,
        *((key, QUEUE[key]) for key in QUEUE.names or ()),
        ("plain", "?"),  # only a limit or a gate can end a visit, so `_serve_plain` will do
        ("upcoming", "f8"),  # a lone stream's first arrival that its buffer has not yet taken in
        ("taken", "i8"),  # how many a lone stream under a hold time has had served since the start
        ("has_timer", "?"),  # a source of its line is periodic
        ("probe_phase", "i8"),  # its place in the pattern of visits with and without a probe
        ("expiry", "f8"),  # when the station's rotation timer runs out
        *LINE,
    ],
    align=True,
)

# An entry of the polling table: a visit, and the walk that follows it.
VISIT = np.dtype(
    [
        ("queue", "u8"),  # unsigned, which spares numba its check for a negative index
        ("walk", "f8"),
        ("walked_share", "f8"),  # of an empty rotation, by the end of this walk
        ("plain", "?"),  # a constant walk, with no probe and no rotation timer
    ],
    align=True,
)

SERVER = np.dtype(
    [
        ("now", "f8"),
        ("until", "f8"),  # the run stops at its first good chance after this time
        ("give_up", "f8"),  # or at this time, if no such chance comes
        ("position", "i8"),  # in the polling table
        ("cycle_start", "f8"),
        ("cycles", "f8"),
        ("cycle_squares", "f8"),
        ("longest_cycle", "f8"),
        ("idle_spells", "i8"),  # counted only if walks vanish
        ("lap", "f8"),  # an empty rotation's mean, or 0 if walks vanish
        ("walks", "f8"),  # the mean of its part that is not probes
        ("walks_variance", "f8"),  # the variance of that part
        ("probe_runs", "f8"),  # the time of one run of probes at every station
        ("may_skip", "?"),  # empty rotations need not be walked one by one
        ("timer_rule", "i8"),
        ("target_rotation", "f8"),
        ("allowance", "f8"),  # for the timed traffic of the station that holds the token
        ("first_wait_bin", "i8"),
        ("first_cycle_bin", "i8"),
        ("busy_since", "f8"),  # when the present busy period began
        ("busy_starter", "i8"),  # the queue whose arrival began it
    ],
    align=True,
)


@inline_kernel
def _read_timer(server: np.record, station: np.record, now: float) -> None:
    """Set the allowance of the station that the token reaches, and wind up its rotation timer."""
    server.allowance = station.expiry - now
    if server.timer_rule == CARRY_LATENESS and server.allowance <= 0:
        station.expiry += server.target_rotation
    else:
        station.expiry = now + server.target_rotation


@inline_kernel
def _serve_plain(
    station: np.record,
    index: int,
    now: float,
    give_up: float,
    streams: OpenStreams,
    histogram: Records,
    first_bin: int,
) -> float:
    """Make a visit to a `plain` station where someone waits, and return its end.

    This is `_serve` for the commonest case, and is faster.
    """
    served = 0
    gate = now if station.gated else give_up
    while True:
        arrived = station.head
        count_wait(station, now - arrived + station.lead_in, histogram, first_bin)
        station.head += draw(streams, RING_STREAMS * index)
        now += draw(streams, RING_STREAMS * index + SERVICES)
        count_if_last(station, arrived, now)
        station.pairs += 2 * served  # these add up to n (n - 1)
        served += 1
        if served == station.limit:
            station.full_visits += 1
            return now
        if station.head > min(now, gate) or now >= give_up:
            return now


@inline_kernel
def _is_out_of_time(
    server: np.record, station: np.record, served: int, spent: float, service: float, credit: float
) -> bool:
    """Return whether a hold time, the credit or the rotation timer forbids the next `service`.

    The visit has `served` so many customers so far, and `spent` so much time on them.
    """
    needed = spent
    if station.finish_in_time:
        needed += service
    if served > 0 and needed > station.hold_time:
        return True
    if spent + service > credit * HOLD_TOLERANCE:
        return True
    if station.uses_timer and (served > 0 or not station.one_when_late):
        allowance: float = server.allowance
        return spent >= allowance
    return False


@inline_kernel
def _count_left_behind(station: np.record, served: int, now: float) -> None:
    """Count how many a visit that ends `now` leaves in the line of a lone Poisson stream.

    The line is known only as far as its head, and nothing so far has depended on who came later. So
    the mean of their number will do: the rest of the head's batch, and the arrivals since.
    """
    station.taken += served
    if station.head > now:
        return
    rest_of_batch = station.batch  # a geometric batch has no memory
    if not station.geometric:
        rest_of_batch -= station.taken % int(station.batch)
    arrivals_since = station.event_rate * station.batch * (now - station.head)
    station.left_behind += rest_of_batch + arrivals_since


@inline_kernel
def _serve(
    server: np.record,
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
    """Make a visit under any mix of rules to a line where someone has come, and return its end."""
    station = stations[index]
    served = 0
    spent = 0.0
    now = start
    credit = station.credit + station.quantum
    while station.head <= (start if station.gated else now) and now < give_up:
        owner = index if traffic is None else station.owner
        queue = stations[owner]
        service_stream = RING_STREAMS * owner + SERVICES
        # A service that does not fit in this visit stays with its customer for the next one.
        service = peek(streams, service_stream) if extended is None else station.work
        is_served = extended is None or station.leaves > now
        if is_served:
            if _is_out_of_time(server, station, served, spent, service, credit):
                station.full_visits += 1
                break
            wait = now - station.head + queue.lead_in
            count_wait(queue, wait, wait_counts[owner], server.first_wait_bin)
            if extended is None:
                draw(streams, service_stream)
            spent += service
            served += 1

        end = start + spent
        if traffic is None:
            arrived = station.head
            advance_head(station, index, now, streams, places)
            count_if_last(station, arrived, end)
        else:
            if is_served:
                note_customer(traffic, owner, station.head, now, end)
            advance_line(stations, index, now, end, streams, traffic, extended)
        now = end

        if served == station.limit:
            station.full_visits += 1
            break
        # One whom the full buffer held back gets in as the visit begins, but after the gate.
        if station.gated and served == station.buffer:
            break

    station.pairs += served * (served - 1)
    if traffic is None and station.hold_time < math.inf:
        _count_left_behind(station, served, now)
    # Under deficit round robin, a line that is left empty forfeits its credit.
    station.credit = credit - spent if station.head <= now else 0.0
    if station.uses_timer:
        server.allowance -= spent
    if served:
        now += station.release
    return now


@inline_kernel
def _walk(visit: np.record, station: np.record, index: int, streams: OpenStreams) -> float:
    """Return the time of the switchover after a visit, with the probe that follows some visits."""
    time: float = visit.walk
    if station.switchover_scv:
        time *= draw(streams, RING_STREAMS * index + SWITCHOVERS)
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
    """Bring every finite buffer up to `now`, so that its losses so far are counted."""
    for index in range(len(stations)):
        if stations[index].buffer == UNLIMITED:
            continue
        if traffic is None:
            fill_buffer(stations[index], index, now, streams, places)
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

    `all_places` holds the arrival times in the finite buffers of lone streams. Where walks vanish,
    `busy_log` takes the length and first queue of as many busy periods as fit.
    """
    for replication in range(len(servers)):
        server = servers[replication]
        stations = all_stations[replication]
        streams = streams_of(all_streams, replication)
        places = all_places[replication]
        traffic = traffic_of(all_traffic, replication)
        until = server.until
        give_up = server.give_up
        first_bin = server.first_wait_bin
        now = server.now
        empty_rotations = 0
        # Rotation timers are steady, and so can be moved along, once two rotations were empty.
        empty_before_skipping = 1 if server.timer_rule == NO_TIMER else 2

        while now < until:
            empty_rotations += 1
            for position in range(server.position, len(visits)):
                # Unsigned indices spare numba its check for negative ones.
                visit = visits[np.uint64(position)]
                station = stations[visit.queue]
                index = queue_of(visit)
                if not visit.plain and station.reads_timer:
                    _read_timer(server, station, now)
                if station.head <= now:
                    empty_rotations = 0
                    if traffic is None and station.plain:
                        waits = wait_counts[visit.queue]
                        now = _serve_plain(station, index, now, give_up, streams, waits, first_bin)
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
                if visit.plain:
                    now += visit.walk
                else:
                    now += _walk(visit, station, index, streams)
            else:  # the rotation was completed
                server.position = 0
                count_cycles(server, now - server.cycle_start, 1.0, cycle_counts)
                if server.may_skip and empty_rotations >= empty_before_skipping:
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

    It rests while all are empty, and on waking it serves its own queue first. `matrix` has the
    time of each move between two queues, or is empty if each queue has its own walk.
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
            index = queue_of(visits[position])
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

            # Look ahead for a line where someone waits. If none does, this goes full circle.
            soonest = math.inf
            for _ in range(size):
                position += 1
                if position >= size:
                    position = 0
                line = queue_of(visits[position])
                if extended is not None:
                    while stations[line].leaves <= now:  # those who gave up do not count
                        advance_line(stations, line, now, now, streams, traffic, extended)
                        if stations[line].head > now:
                            stations[line].credit = 0.0
                soonest = min(soonest, stations[line].head)
                if soonest <= now:
                    break

            following = queue_of(visits[position])
            if soonest > now:
                now = min(soonest, until)
            elif following != index:
                walk = matrix[index, following] if len(matrix) else station.switchover
                if station.switchover_scv:
                    walk *= draw(streams, RING_STREAMS * index + SWITCHOVERS)
                now += walk
        server.now = now
        server.position = position
        _fill_buffers(stations, now, streams, places, traffic, extended)
