"""The line of a ring's station or of a class: who is at its head, and who comes after.

Service is first come, first served within a line, so one with no buffer limit is just its sources'
next customers, and who gives up is found out on reaching its head. A finite buffer takes in its
arrivals, and loses the excess, only when a place is about to open. The first two functions serve a
ring's lone random stream, and the rest any other line.
"""

from __future__ import annotations

import math
from typing import Any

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
from polopt.simulation.kernels.streams import OpenStreams, draw

# The fields that close a queue's record in either kernel. It also has a `buffer`.
LINE = [
    ("offset", "i8"),  # where a finite buffer's places lie in the shared array,
    ("front", "i8"),  # and which of them are taken
    ("held", "i8"),
    ("first_source", "i8"),  # of those that feed its line,
    ("owner", "i8"),  # and the one whose customer is at the head
    ("credit", "f8"),  # under deficit round robin
    # The rest is for an extended kernel.
    ("work", "f8"),  # the service of the customer at the head,
    ("leaves", "f8"),  # and when that one gives up
    ("first_leaves", "f8"),  # nobody in the buffer gives up before this
    ("skips", "?"),  # one of its sources does
    ("walks_in", "?"),  # one who is served on arrival needs no place in the buffer
    *((name, "f8") for name in LOSS_COUNTS),
]


@inline_kernel
def take_in(station: Any, index: int, now: float, streams: OpenStreams, places: Floats) -> None:
    """Bring a finite buffer up to date."""
    while station.upcoming <= now:
        if station.held < station.buffer:
            back = station.front + station.held
            back -= station.buffer if back >= station.buffer else 0
            places[station.offset + back] = station.upcoming
            station.held += 1
        else:
            station.lost += 1
        station.upcoming += draw(streams, 3 * index)


@inline_kernel
def advance_head(
    station: Any, index: int, now: float, streams: OpenStreams, places: Floats
) -> None:
    if station.buffer == UNLIMITED:
        station.head += draw(streams, 3 * index)
        return
    take_in(station, index, now, streams, places)
    _drop_front(station)
    station.head = places[station.offset + station.front] if station.held else station.upcoming


@inline_kernel
def _drop_front(station: Any) -> None:
    station.held -= 1
    station.front += 1
    if station.held == 0 or station.front == station.buffer:
        station.front = 0


@inline_kernel
def _earliest(station: Any, sources: Records, full: bool) -> Any:
    """The source whose customer comes next, and when. A window waits while the buffer is full."""
    member = chosen = station.first_source
    due = math.inf
    while member >= 0:
        source = sources[member]
        if source.due < due and not (full and source.windowed):
            chosen = member
            due = source.due
        member = source.sibling
    return chosen, due


@inline_kernel
def _place(station: Any, number: int) -> Any:
    """Where the customer with this many before it is kept in the shared array."""
    place = station.front + number
    return station.offset + (place - station.buffer if place >= station.buffer else place)


@inline_kernel
def _hold_back(station: Any, sources: Records, until: float) -> None:
    """The buffer was full until this time, so nobody whom a window holds back got in before it."""
    member = station.first_source
    while member >= 0:
        source = sources[member]
        if source.windowed and source.due <= until:
            source.due = source.held_until = until
        member = source.sibling


@rare_kernel
def _thin_out(stations: Records, index: int, traffic: SourceState) -> None:
    """Take out of a finite buffer those who give up at its `first_leaves`."""
    station = stations[index]
    kept = 0
    time = station.first_leaves
    station.first_leaves = math.inf
    for number in range(station.held):
        each = traffic.queued[_place(station, number)]
        if each.leaves <= time:
            queue = stations[each.owner]
            source = traffic.sources[each.owner]
            abandon(queue, source, each.event, each.last, each.entered, time, traffic.openings)
            note_customer(traffic, each.owner, each.entered, time, math.nan)
            continue
        station.first_leaves = min(station.first_leaves, each.leaves)
        if kept < number:
            traffic.queued[_place(station, kept)] = each
        kept += 1
    if station.held == station.buffer:
        _hold_back(station, traffic.sources, time)
    station.held = kept


@inner_kernel
def fill_line(
    stations: Records,
    index: int,
    now: float,
    streams: OpenStreams,
    traffic: SourceState,
    extended: bool | None,
) -> None:
    """Bring a finite buffer up to date."""
    station = stations[index]
    sources = traffic.sources
    openings = traffic.openings
    while True:
        full = station.held == station.buffer
        owner, due = _earliest(station, sources, full)
        if extended is not None and station.first_leaves <= min(due, now):
            _thin_out(stations, index, traffic)
            continue
        if due > now or (station.walks_in and due == now):
            break
        queue = stations[owner]
        source = sources[owner]
        event = source.event
        customer = traffic.queued[_place(station, station.held - full)]
        if extended is not None:
            if source.points and skip_requests(queue, owner, due, streams, traffic, extended):
                continue
            if not full:
                customer.work = source.work
                customer.leaves = leaving_time(source, due)
                station.first_leaves = min(station.first_leaves, customer.leaves)
        last = take(source, queue.single, streams, openings, extended)
        if full:
            if extended is not None:
                free_point(source, just_after(due), openings)
            queue.lost += 1
            note_customer(traffic, owner, due, due, math.nan)
            customer.last |= last and customer.owner == owner and customer.event == event
        else:
            customer.entered = due
            customer.event = event
            customer.owner = owner
            customer.last = last
            station.held += 1
    if full:
        _hold_back(station, sources, now)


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
    """The customer at the head is served from `now` to `end`, unless it has given up by then.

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
    if is_served or station.buffer == UNLIMITED:
        if station.held:
            customer = traffic.queued[station.offset + station.front]
            event = customer.event
            last = customer.last
            _drop_front(station)
        else:
            event = source.event
            last = take(source, queue.single, streams, openings, extended)
        if extended is None:
            finish(queue, source, event, last, end, openings)
        elif is_served:
            serve(queue, source, event, last, now, end, openings)
        else:
            abandon(queue, source, event, last, station.head, station.leaves, openings)
            note_customer(traffic, station.owner, station.head, station.leaves, math.nan)
    if station.held:
        customer = traffic.queued[station.offset + station.front]
        station.owner = customer.owner
        station.head = customer.entered
        if extended is not None:
            station.work = customer.work
            station.leaves = customer.leaves
        return
    if extended is not None and station.skips:
        member = station.first_source
        while member >= 0:
            if sources[member].points:
                skip_requests(stations[member], member, now, streams, traffic, extended)
            member = sources[member].sibling
    if extended is None and station.buffer == UNLIMITED and source.due == station.head:
        return  # the next of the same batch
    station.owner, station.head = _earliest(station, sources, False)
    if extended is not None:
        source = sources[station.owner]
        station.work, station.leaves = source.work, leaving_time(source, station.head)
