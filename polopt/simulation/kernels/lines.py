"""The line of a ring's station or of a class: who is at its head, and who comes after.

Service is first come, first served within a line. So a line with no buffer limit stores nobody: it
is just its sources' next customers, and who gives up is found out on reaching its head. A finite
buffer is a circular array. It takes in its arrivals, and loses the excess, only when a place is
about to open.

Several queues may feed one line. Then `station` is the record of the line, and `queue` is that of
a customer's `owner`, where the customer is counted.

`fill_buffer` and `advance_head` serve a ring's lone random stream. `fill_line` and `advance_line`
do the same for any other line.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.ring import UNLIMITED, Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, inner_kernel, rare_kernel
from polopt.simulation.kernels.counts import LOSS_COUNTS
from polopt.simulation.kernels.customers import (
    abandon,
    free_point,
    just_after,
    leaving_time,
    serve,
    skip_requests,
)
from polopt.simulation.kernels.sources import SourceState, finish, note_customer, take
from polopt.simulation.kernels.streams import RING_STREAMS, OpenStreams, draw

# The fields that close a queue's record in either kernel. The record also has a `buffer`.
LINE = [
    ("offset", "i8"),  # where a finite buffer's places start in the shared array
    ("front", "i8"),  # the place of its first customer, counted from there
    ("length", "i8"),  # how many customers are in it
    ("first_source", "i8"),  # the first of the chain of sources that feed the line
    ("owner", "i8"),  # the source whose customer is at the head
    ("credit", "f8"),  # under deficit round robin
    # The rest is for an extended kernel.
    ("work", "f8"),  # the service of the customer at the head
    ("leaves", "f8"),  # when that customer gives up
    ("delay", "f8"),  # how long that customer had waited when it entered the line
    ("opened", "f8"),  # when a customer last found the line empty, or will next
    ("cleared", "f8"),  # the latest time at which anyone who is past the head was still in line
    ("first_leaves", "f8"),  # nobody in the buffer gives up before this
    ("skips", "?"),  # one of its sources is a timer that skips
    ("walks_in", "?"),  # one who is served on arrival needs no place in the buffer
    *((name, "f8") for name in LOSS_COUNTS),
]


@inline_kernel
def place_of(station: np.record, ahead: int) -> int:
    """Return where the customer with so many `ahead` of it is kept in the shared array."""
    place: int = station.front + ahead
    if place >= station.buffer:
        place -= station.buffer
    offset: int = station.offset
    return offset + place


@inline_kernel
def drop_front(station: np.record) -> None:
    """Take the first customer out of a finite buffer."""
    station.length -= 1
    station.front += 1
    if station.length == 0 or station.front == station.buffer:
        station.front = 0


@inline_kernel
def fill_buffer(
    station: np.record, index: int, now: float, streams: OpenStreams, places: Floats
) -> None:
    """Take a lone stream's arrivals up to `now` into its finite buffer, and lose the excess."""
    while station.upcoming <= now:
        if station.length < station.buffer:
            places[place_of(station, station.length)] = station.upcoming
            station.length += 1
        else:
            station.lost += 1
        station.upcoming += draw(streams, RING_STREAMS * index)


@inline_kernel
def advance_head(
    station: np.record, index: int, now: float, streams: OpenStreams, places: Floats
) -> None:
    """Move a lone stream's line past its head, whose service starts `now`."""
    if station.buffer == UNLIMITED:
        station.head += draw(streams, RING_STREAMS * index)
        return
    fill_buffer(station, index, now, streams, places)
    drop_front(station)
    if station.length:
        station.head = places[station.offset + station.front]
    else:
        station.head = station.upcoming


@inline_kernel
def _next_due(station: np.record, sources: Records, is_full: bool) -> tuple[int, float]:
    """Return the source whose customer comes to a line next, and when.

    A source with a window waits while the buffer is full, and is then left out.
    """
    member = station.first_source
    chosen = member
    due = math.inf
    while member >= 0:
        source = sources[member]
        if source.due < due and not (is_full and source.windowed):
            chosen = member
            due = source.due
        member = source.sibling
    return chosen, due


@inline_kernel
def _hold_back(station: np.record, sources: Records, until: float) -> None:
    """Delay the customers of a line's windows to the time `until` which its buffer was full."""
    member = station.first_source
    while member >= 0:
        source = sources[member]
        if source.windowed and source.due <= until:
            source.due = until
            source.held_until = until
        member = source.sibling


@rare_kernel
def _thin_out(stations: Records, index: int, traffic: SourceState) -> None:
    """Take out of a finite buffer those who give up at its `first_leaves`, and close the gaps."""
    station = stations[index]
    openings = traffic.openings
    time = station.first_leaves
    station.first_leaves = math.inf
    kept = 0
    for ahead in range(station.length):
        customer = traffic.queued[place_of(station, ahead)]
        if customer.leaves <= time:
            queue = stations[customer.owner]
            source = traffic.sources[customer.owner]
            arrived = customer.entered - customer.delay
            abandon(queue, source, customer.event, customer.last, arrived, time, openings)
            note_customer(traffic, customer.owner, arrived, time, math.nan)
            continue
        station.first_leaves = min(station.first_leaves, customer.leaves)
        if kept < ahead:
            traffic.queued[place_of(station, kept)] = customer
        kept += 1
    if station.length == station.buffer:
        _hold_back(station, traffic.sources, time)
    station.cleared = max(station.cleared, time)
    station.length = kept


@rare_kernel
def _leave_during_delay(
    queue: np.record, index: int, streams: OpenStreams, traffic: SourceState, extended: bool
) -> None:
    """Go past a source's next customer, who gives up before it can enter the line."""
    source = traffic.sources[index]
    arrived = source.due - source.delay
    left = leaving_time(source, source.due)
    last = take(source, queue.single, streams, traffic.openings, extended)
    abandon(queue, source, arrived, last, arrived, left, traffic.openings)
    note_customer(traffic, index, arrived, left, math.nan)


@inner_kernel
def fill_line(
    stations: Records,
    index: int,
    now: float,
    streams: OpenStreams,
    traffic: SourceState,
    extended: bool | None,
) -> None:
    """Bring a line's finite buffer up to `now`, with its arrivals and its leavers in turn."""
    station = stations[index]
    sources = traffic.sources
    openings = traffic.openings
    while True:
        is_full = station.length == station.buffer
        owner, due = _next_due(station, sources, is_full)
        if extended is not None and station.first_leaves <= min(due, now):
            _thin_out(stations, index, traffic)
            continue

        queue = stations[owner]
        source = sources[owner]
        if extended is not None and source.patience < source.delay:
            if leaving_time(source, due) > now:
                break
            _leave_during_delay(queue, owner, streams, traffic, extended)
            continue
        if due > now or (station.walks_in and due == now):
            break
        if extended is not None and source.points:
            has_skipped = skip_requests(queue, owner, due, streams, traffic, extended)
            if has_skipped:
                continue

        # `take` moves the source on, so what it knows of this customer is read first.
        event = source.event
        delay = source.delay
        if extended is not None and not is_full:
            customer = traffic.queued[place_of(station, station.length)]
            customer.work = source.work
            customer.delay = delay
            customer.leaves = leaving_time(source, due)
            station.first_leaves = min(station.first_leaves, customer.leaves)
        last = take(source, queue.single, streams, openings, extended)

        if is_full:
            if extended is not None:
                free_point(source, just_after(due), openings)
            queue.lost += 1
            note_customer(traffic, owner, due - delay, due, math.nan)
            # If the end of a batch is lost, its event completes with the last who got in.
            newest = traffic.queued[place_of(station, station.length - 1)]
            if last and newest.owner == owner and newest.event == event:
                newest.last = True
        else:
            customer = traffic.queued[place_of(station, station.length)]
            customer.entered = due
            customer.event = event
            customer.owner = owner
            customer.last = last
            if extended is not None and not station.length and due > station.cleared:
                station.opened = due
            station.length += 1
    if is_full:
        _hold_back(station, sources, now)


@inline_kernel
def _skip_line_requests(
    stations: Records,
    index: int,
    now: float,
    streams: OpenStreams,
    traffic: SourceState,
    extended: bool,
) -> None:
    """Let each of a line's timers that skip pass over its requests up to `now`."""
    member = stations[index].first_source
    while member >= 0:
        source = traffic.sources[member]
        if source.points:
            skip_requests(stations[member], member, now, streams, traffic, extended)
        member = source.sibling


@inline_kernel
def advance_line(
    stations: Records,
    index: int,
    now: float,
    end: float,
    streams: OpenStreams,
    traffic: SourceState,
    extended: bool | None,
) -> None:
    """Move a line past its head, who is served from `now` to `end` unless it has given up.

    In an extended kernel, call this until the line's `leaves` is after `now`. Only then is its head
    someone who is still there to be served.
    """
    station = stations[index]
    sources = traffic.sources
    openings = traffic.openings
    queue = stations[station.owner]
    source = sources[station.owner]
    is_served = extended is None or station.leaves > now
    if station.buffer != UNLIMITED:
        fill_line(stations, index, now, streams, traffic, extended)

    # Take the head out. If it gave up in a finite buffer, `fill_line` has done so already.
    if is_served or station.buffer == UNLIMITED:
        if station.length:
            customer = traffic.queued[station.offset + station.front]
            event = customer.event
            last = customer.last
            drop_front(station)
        else:
            event = source.event
            last = take(source, queue.single, streams, openings, extended)
        if extended is None:
            finish(queue, source, event, last, end, openings)
        elif is_served:
            serve(queue, source, event - station.delay, last, now, end, openings)
        else:
            arrived = station.head - station.delay
            abandon(queue, source, event, last, arrived, station.leaves, openings)
            note_customer(traffic, station.owner, arrived, station.leaves, math.nan)

    if extended is not None:
        station.cleared = max(station.cleared, min(now, station.leaves))

    # The new head is the first in the buffer, if anyone is there.
    if station.length:
        customer = traffic.queued[station.offset + station.front]
        station.owner = customer.owner
        station.head = customer.entered
        if extended is not None:
            station.work = customer.work
            station.leaves = customer.leaves
            station.delay = customer.delay
        return

    # Otherwise it is the earliest of the sources' next customers.
    if extended is not None and station.skips:
        _skip_line_requests(stations, index, now, streams, traffic, extended)
    if extended is None and station.buffer == UNLIMITED and source.due == station.head:
        return  # the next of the same batch
    station.owner, station.head = _next_due(station, sources, False)
    if extended is not None:
        source = sources[station.owner]
        station.work = source.work
        station.delay = source.delay
        station.leaves = leaving_time(source, station.head)
        if station.head > station.cleared:
            station.opened = station.head
