"""A source of customers, for both simulators: a random stream or a timer, behind a window.

A source knows only its next customer: the `event` that brings it, and when it is `due` in the
queue. A window is a heap of the times at which its free places open. A customer takes the earliest
on entering, and gives it back, to open `think` after its end, when its service begins.

A kernel's `traffic` is None if every source is a plain random stream, and all this is then left
out of the compiled code. Otherwise it is a `SourceState`. Likewise `extended` is None unless the
model needs the code for giving up, or for a priority model's shares, turns, caps and buffers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel, inner_kernel
from polopt.simulation.kernels.counts import count_event
from polopt.simulation.kernels.streams import OpenStreams, draw, uniform

SOURCE = np.dtype(
    [
        ("due", "f8"),
        ("event", "f8"),
        ("stream", "i8"),  # its gaps, which are 0 inside a batch
        ("period", "f8"),  # 0 if there is no timer
        ("origin", "f8"),  # the timer's first firing,
        ("firings", "f8"),  # and how many have followed it
        ("jitter", "f8"),
        ("think", "f8"),
        ("pause", "f8"),  # of an endless source, between its batches
        ("offset", "i8"),  # where its window's heap lies in the shared array,
        ("free", "i8"),  # and how many places are in it
        ("held_until", "f8"),  # a full buffer has kept its customer out until then
        ("ended", "f8"),  # the latest end of a service,
        ("event_ended", "f8"),  # and of an event's last one
        ("sibling", "i8"),  # the next source that feeds the same line, or -1
        ("windowed", "?"),
        ("endless", "?"),
        # The rest is for an extended kernel.
        ("in_order", "?"),  # its line has no buffer, so each customer's fate is settled in turn
        ("spoiled", "?"),  # someone gave up
        ("open_event", "f8"),  # ... of the batch that came at this time
        ("work", "f8"),  # the next customer's service,
        ("patience", "f8"),  # and its patience, which is infinite if
        ("patience_stream", "i8"),  # ... this is 0
        ("points", "i8"),  # of a timer that skips, or 0: a heap of when each may be queued again,
        ("points_offset", "i8"),  # where it lies in the shared array,
        ("points_free", "i8"),  # and how many points are in it
    ],
    align=True,
)

# A customer in a finite buffer. Only an extended kernel keeps its service, and when it gives up.
QUEUED = np.dtype(
    [
        *(("entered", "f8"), ("event", "f8"), ("owner", "i8"), ("last", "?")),
        *(("work", "f8"), ("leaves", "f8")),
    ],
    align=True,
)


class SourceState(NamedTuple):
    """`free_at` is a heap of when each server is next free, and `openings` holds all other heaps
    and any timetable. `trace` takes as many rows from `note_customer` as fit, and `traced` counts
    them. Outside a kernel's loop, the first four have a row for each replication."""

    sources: Records
    openings: Floats
    queued: Records
    free_at: Floats
    trace: Floats
    traced: Ints


def traffic_of(traffic: Any, replication: int) -> Any:
    sources, openings, queued, free_at, trace, traced = traffic
    return SourceState(
        sources[replication],
        openings[replication],
        queued[replication],
        free_at[replication],
        trace,
        traced,
    )


@overload(traffic_of, strict=False)  # type: ignore[untyped-decorator]
def _compiled_traffic_of(traffic: Any, replication: Any) -> Any:
    """In a kernel it is None where `traffic` is."""
    return (lambda traffic, replication: None) if traffic == types.none else traffic_of


@inner_kernel
def replace_earliest(heap: Floats, offset: int, size: int, time: float) -> None:
    place = 0
    child = 1
    while child < size:
        if child + 1 < size and heap[offset + child + 1] < heap[offset + child]:
            child += 1
        if time <= heap[offset + child]:
            break
        heap[offset + place] = heap[offset + child]
        place = child
        child = 2 * child + 1
    heap[offset + place] = time


@inline_kernel
def push(heap: Floats, offset: int, size: int, time: float) -> None:
    """Add a time to a heap that has `size` so far."""
    while size and heap[offset + (size - 1) // 2] > time:
        heap[offset + size] = heap[offset + (size - 1) // 2]
        size = (size - 1) // 2
    heap[offset + size] = time


@inline_kernel
def set_due(source: Any, openings: Floats) -> None:
    source.due = source.event
    if source.windowed:
        opens = openings[source.offset] if source.free else math.inf
        source.due = max(source.event, opens, source.held_until)


@inline_kernel
def move_on(source: Any, single: bool, streams: OpenStreams, extended: bool | None) -> bool:
    """Go past the next customer. Returns whether it is the last of its event."""
    gap = draw(streams, source.stream)
    last = single or gap > 0
    if last and source.period:
        source.firings += 1
        source.event = source.origin + source.firings * source.period
        if source.jitter:
            source.event += source.jitter * uniform(streams[0][source.stream])
    elif not source.endless:
        source.event += gap
    elif last and source.pause:
        source.event = math.inf
    if extended is not None:
        source.work = draw(streams, source.stream + 1)
        if source.patience_stream:
            source.patience = draw(streams, source.patience_stream)
    return bool(last)


@inner_kernel
def take(
    source: Any, single: bool, streams: OpenStreams, openings: Floats, extended: bool | None
) -> bool:
    """Let the next customer in. Returns whether it is the last of its event."""
    last = move_on(source, single, streams, extended)
    if extended is not None and source.points:
        source.points_free -= 1
        latest = openings[source.points_offset + source.points_free]
        replace_earliest(openings, source.points_offset, source.points_free, latest)
    if source.windowed:
        source.free -= 1
        latest = openings[source.offset + source.free]
        replace_earliest(openings, source.offset, source.free, latest)
    set_due(source, openings)
    return last


@inline_kernel
def reopen(source: Any, left: float, openings: Floats) -> None:
    """Give back the place in the window of a customer who leaves at this time."""
    if source.windowed:
        push(openings, source.offset, source.free, left + source.think)
        source.free += 1
        set_due(source, openings)


@inner_kernel
def finish(queue: Any, source: Any, event: float, last: bool, end: float, openings: Floats) -> None:
    """A customer's service ends at `end`. An endless source's event begins as the last one ends."""
    source.ended = max(source.ended, end) if source.endless or not queue.single else end
    if last:
        count_event(queue, source.ended - (source.event_ended if source.endless else event))
        if source.pause:
            source.event = end + source.pause
        source.event_ended = source.ended
        source.ended = source.ended if source.endless else 0.0
    reopen(source, end, openings)


@inline_kernel
def note_customer(
    traffic: SourceState, index: int, entered: float, start: float, end: float
) -> None:
    """One who is lost leaves at `start`, with an `end` of NaN. A service that is interrupted has
    an `entered` of NaN."""
    row = traffic.traced[0]
    if row < len(traffic.trace):
        traffic.trace[row, 0] = start
        traffic.trace[row, 1] = end
        traffic.trace[row, 2] = index
        traffic.trace[row, 3] = entered
        traffic.traced[0] += 1
