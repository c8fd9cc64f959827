"""The customers of an extended kernel, who may give up or be skipped.

Each is drawn whole, with its service and its patience, so designs that lose different customers
still see the same ones. A timer that skips keeps a heap of when each point's last request left the
queue. Points are alike, so a request is queued if any point is free by the time that it comes.
"""

from __future__ import annotations

import math
from typing import Any

from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, inner_kernel, rare_kernel
from polopt.simulation.kernels.sources import (
    SourceState,
    finish,
    move_on,
    note_customer,
    push,
    reopen,
    set_due,
)
from polopt.simulation.kernels.streams import OpenStreams


@inline_kernel
def just_after(time: Any) -> Any:
    return time * (1 + 2.0**-51) + 1e-300


@inline_kernel
def leaving_time(source: Any, entered: float) -> Any:
    """When the next customer would give up. With no patience, it still takes a free server."""
    return max(entered + source.patience, just_after(entered))


@inline_kernel
def free_point(source: Any, time: float, openings: Floats) -> None:
    if source.points:
        push(openings, source.points_offset, source.points_free, time)
        source.points_free += 1


@inner_kernel
def _close_batch(queue: Any, source: Any) -> None:
    """Count the open batch. It ends with the last who is served, and is late if anyone gave up."""
    is_late = source.spoiled
    if source.ended:
        queue.events += 1
        queue.completed += source.ended - source.open_event
        is_late |= source.ended - source.open_event > queue.event_deadline
    else:
        queue.missed += source.spoiled
    queue.late += is_late and queue.event_deadline < math.inf
    source.ended = 0.0
    source.spoiled = False


@inline_kernel
def _open_batch(queue: Any, source: Any, event: float) -> None:
    if event != source.open_event:
        _close_batch(queue, source)
        source.open_event = event


@inline_kernel
def serve(
    queue: Any, source: Any, event: float, last: bool, start: float, end: float, openings: Floats
) -> None:
    """A customer is served from `start` to `end`. A timer that fires at `start` sees it wait."""
    free_point(source, just_after(start), openings)
    in_batch = not (queue.single or source.endless)
    if in_batch:
        _open_batch(queue, source, event)
    finish(queue, source, event, last and not in_batch, end, openings)
    if in_batch and last:
        _close_batch(queue, source)


@inner_kernel
def _count_gone(queue: Any, source: Any, event: float, last: bool) -> None:
    """One who gives up or is skipped is lost, and late."""
    queue.lost += 1
    queue.late += queue.deadline < math.inf
    if queue.single or source.endless:
        queue.missed += 1
        queue.late += queue.event_deadline < math.inf
    elif source.in_order:
        _open_batch(queue, source, event)
        source.spoiled = True
        if last:
            _close_batch(queue, source)


@inline_kernel
def abandon(
    queue: Any, source: Any, event: float, last: bool, entered: float, left: float, openings: Floats
) -> None:
    queue.abandoned += 1
    queue.waited_in_vain += left - entered
    _count_gone(queue, source, event, last)
    if source.endless and last:
        source.event_ended = source.ended = max(source.ended, left)
    free_point(source, left, openings)
    reopen(source, left, openings)


@rare_kernel
def skip_requests(
    queue: Any, index: int, now: float, streams: OpenStreams, traffic: SourceState, extended: bool
) -> bool:
    """Pass over the requests up to `now` whose points still waited. Returns whether any did."""
    source = traffic.sources[index]
    openings = traffic.openings
    before = queue.skipped
    while source.event <= now and (
        source.points_free == 0 or openings[source.points_offset] > source.event
    ):
        event = source.event
        queue.skipped += 1
        note_customer(traffic, index, event, event, math.nan)
        _count_gone(queue, source, event, move_on(source, queue.single, streams, extended))
        set_due(source, openings)
    return bool(queue.skipped > before)
