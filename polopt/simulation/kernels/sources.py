"""A source of customers, for both simulators: a random stream or a timer, behind a window.

A source knows only its next customer: the `event` that brings it, and when it is `due` in the
queue. An `endless` source never runs dry, so only its window holds it back.

A window is a heap of the times at which its free places open. A customer takes the earliest on
entering. When its service begins, the end of that service is known, so it gives the place back
then, to open `think` after that end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel, inner_kernel
from polopt.simulation.kernels.counts import count_event
from polopt.simulation.kernels.heaps import push, replace_earliest
from polopt.simulation.kernels.streams import SERVICES, OpenStreams, draw
from polopt.simulation.kernels.variates import uniform

SOURCE = np.dtype(
    [
        ("due", "f8"),
        ("event", "f8"),
        ("stream", "i8"),  # the stream of its gaps, which are 0 inside a batch
        ("period", "f8"),  # 0 if there is no timer
        ("origin", "f8"),  # the timer's first firing
        ("firings", "f8"),  # how many have followed that one
        ("jitter", "f8"),
        ("think", "f8"),
        ("pause", "f8"),  # of an endless source, between its batches
        ("offset", "i8"),  # where its window's heap lies in the shared array
        ("free", "i8"),  # how many places are in that heap
        ("held_until", "f8"),  # a full buffer has kept its customer out until then
        ("ended", "f8"),  # the latest end of a service
        ("event_ended", "f8"),  # the latest end of an event's last service
        ("sibling", "i8"),  # the next source that feeds the same line, or -1
        ("windowed", "?"),
        ("endless", "?"),
        # The rest is for an extended kernel.
        ("in_order", "?"),  # its line has no buffer, so each customer's fate is settled in turn
        ("spoiled", "?"),  # someone of the open batch gave up
        ("open_event", "f8"),  # when that batch came
        ("work", "f8"),  # the next customer's service
        ("patience", "f8"),  # the next customer's patience, which may be infinite
        ("patience_stream", "i8"),  # 0 if its customers never give up
        ("delay", "f8"),  # how long before its `event` the next customer arrived
        ("delay_stream", "i8"),  # 0 if its customers can be served as they arrive
        ("points", "i8"),  # the batch of a timer that skips, or else 0
        ("points_offset", "i8"),  # where the heap of when each may be queued again lies
        ("points_free", "i8"),  # how many points are in that heap
    ],
    align=True,
)

# A customer in a finite buffer.
QUEUED = np.dtype(
    [
        ("entered", "f8"),
        ("event", "f8"),
        ("owner", "i8"),  # the queue that it belongs to
        ("last", "?"),  # it is the last of its event
        # The rest is for an extended kernel.
        ("work", "f8"),  # its service
        ("leaves", "f8"),  # when it gives up
        ("delay", "f8"),  # how long it had waited when it entered
    ],
    align=True,
)

# The columns of a trace.
TRACE_START = 0
TRACE_END = 1
TRACE_QUEUE = 2
TRACE_ENTERED = 3
TRACE_COLUMNS = 4


class SourceState(NamedTuple):
    """The state of all sources, buffers and servers, which kernels take as `traffic`.

    Outside a kernel's loop, the first four arrays have a row for each replication.
    """

    sources: Records
    openings: Floats  # the shared array of the heaps of windows, points and caps, and any timetable
    queued: Records  # the shared array of the places of all finite buffers
    free_at: Floats  # a heap of when each server is next free
    trace: Floats  # takes as many rows from `note_customer` as fit
    traced: Ints  # its one entry counts those rows


def traffic_of(traffic: Any, replication: int) -> Any:
    """Return the `SourceState` of one replication. In a kernel, None gives None.

    The type is settled when the kernel is compiled, which annotations cannot express.
    """
    return SourceState(
        traffic.sources[replication],
        traffic.openings[replication],
        traffic.queued[replication],
        traffic.free_at[replication],
        traffic.trace,
        traffic.traced,
    )


@overload(traffic_of, strict=False)  # type: ignore[untyped-decorator]
def _compiled_traffic_of(traffic: types.Type, replication: types.Type) -> Callable[..., object]:
    """Return the function that numba compiles for `traffic_of` with arguments of these types."""
    if traffic == types.none:
        return lambda traffic, replication: None
    return traffic_of


@inline_kernel
def set_due(source: np.record, openings: Floats) -> None:
    """Work out when a source's next customer enters the queue, which a window may delay."""
    source.due = source.event
    if source.windowed:
        opens = openings[source.offset] if source.free else math.inf
        source.due = max(source.event, opens, source.held_until)


@inline_kernel
def move_on(source: np.record, single: bool, streams: OpenStreams, extended: bool | None) -> bool:
    """Go past the next customer. Return whether it is the last of its event."""
    gap = draw(streams, source.stream)
    last = single or gap > 0
    if last and source.period:
        source.firings += 1
        source.event = source.origin + source.firings * source.period
        if source.jitter:
            source.event += source.jitter * uniform(streams.records[source.stream])
    elif not source.endless:
        source.event += gap
    elif last and source.pause:
        source.event = math.inf  # `finish` sets it, once the end of this batch is known
    if extended is not None:
        source.work = draw(streams, source.stream + SERVICES)
        if source.patience_stream:
            source.patience = draw(streams, source.patience_stream)
        if source.delay_stream:
            source.delay = draw(streams, source.delay_stream)
    return last


@inner_kernel
def take(
    source: np.record, single: bool, streams: OpenStreams, openings: Floats, extended: bool | None
) -> bool:
    """Let the next customer in. Return whether it is the last of its event.

    The customer uses up the earliest point of a timer that skips, and the earliest place of a
    window.
    """
    last = move_on(source, single, streams, extended)
    if extended is not None and source.points:
        source.points_free -= 1
        outside = openings[source.points_offset + source.points_free]
        replace_earliest(openings, source.points_offset, source.points_free, outside)
    if source.windowed:
        source.free -= 1
        outside = openings[source.offset + source.free]
        replace_earliest(openings, source.offset, source.free, outside)
    set_due(source, openings)
    return last


@inline_kernel
def reopen(source: np.record, left: float, openings: Floats) -> None:
    """Give back the place in the window of a customer who leaves at this time."""
    if source.windowed:
        push(openings, source.offset, source.free, left + source.think)
        source.free += 1
        set_due(source, openings)


@inner_kernel
def finish(
    queue: np.record, source: np.record, event: float, last: bool, end: float, openings: Floats
) -> None:
    """Account for a service that ends at `end`, and for its event if it is the `last` of that."""
    if source.endless or not queue.single:
        # With several servers, a service that began earlier may end later.
        source.ended = max(source.ended, end)
    else:
        source.ended = end
    if last:
        # An endless source's event begins as the one before it, and any pause, has ended.
        began = source.event_ended if source.endless else event
        count_event(queue, source.ended - began)
        if source.pause:
            source.event = end + source.pause
        source.event_ended = source.ended + source.pause
        if not source.endless:
            source.ended = 0.0
    reopen(source, end, openings)


@inline_kernel
def note_customer(
    traffic: SourceState, index: int, entered: float, start: float, end: float
) -> None:
    """Add a row for a customer of queue `index` to the trace, if there is room.

    One who is lost leaves at `start`, with an `end` of NaN. A service that is interrupted has an
    `entered` of NaN.
    """
    row = traffic.traced[0]
    if row < len(traffic.trace):
        traffic.trace[row, TRACE_START] = start
        traffic.trace[row, TRACE_END] = end
        traffic.trace[row, TRACE_QUEUE] = index
        traffic.trace[row, TRACE_ENTERED] = entered
        traffic.traced[0] += 1
