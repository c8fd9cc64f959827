"""The customers of an extended kernel, who may give up or be skipped.

Each is drawn whole, with its service and its patience, so designs that lose different customers
still see the same ones.

A timer that skips asks for a batch of points, and passes over a point whose last request still
waits. It keeps a heap of when each point's last request left the queue. Points are alike, so a
request is queued if any point is free by the time that it comes.

Throughout, `event` is the time of the event that brought a customer, and `last` says whether the
customer is the last of that event.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, inner_kernel, rare_kernel
from polopt.simulation.kernels.heaps import push
from polopt.simulation.kernels.sources import (
    SourceState,
    finish,
    move_on,
    note_customer,
    reopen,
    set_due,
)
from polopt.simulation.kernels.streams import OpenStreams

Instant = TypeVar("Instant", float, Floats)


@inline_kernel
def just_after(time: Instant) -> Instant:
    """Return a time that is later by the last bits of a float, to break a tie."""
    return time * (1 + 2.0**-51) + 1e-300


@inline_kernel
def leaving_time(source: np.record, entered: float) -> float:
    """Return when a source's next customer would give up.

    Patience counts from the arrival, so it may run out during a delay. Otherwise the time is
    always after `entered`, so that one with no patience at all still takes a free server.
    """
    if source.patience < source.delay:
        left_early: float = entered - source.delay + source.patience
        return left_early
    out_of_patience: float = entered + (source.patience - source.delay)
    return max(out_of_patience, just_after(entered))


@inline_kernel
def free_point(source: np.record, time: float, openings: Floats) -> None:
    """If the source is a timer that skips, let one of its points be queued again from `time`."""
    if source.points:
        push(openings, source.points_offset, source.points_free, time)
        source.points_free += 1


@inner_kernel
def _close_batch(queue: np.record, source: np.record) -> None:
    """Count the open batch. It ends with the last who is served, and is late if anyone gave up."""
    is_late = source.spoiled
    if source.ended:
        completion = source.ended - source.open_event
        queue.events += 1
        queue.completed += completion
        if completion > queue.event_deadline:
            is_late = True
    elif source.spoiled:
        queue.missed += 1  # nobody of the batch was served
    if is_late and queue.event_deadline < math.inf:
        queue.late += 1
    source.ended = 0.0
    source.spoiled = False


@inline_kernel
def _open_batch(queue: np.record, source: np.record, event: float) -> None:
    """Make this event's batch the open one, and count any earlier batch that was still open."""
    if event != source.open_event:
        _close_batch(queue, source)
        source.open_event = event


@inline_kernel
def serve(
    queue: np.record,
    source: np.record,
    event: float,
    last: bool,
    start: float,
    end: float,
    openings: Floats,
) -> None:
    """Account for a customer who is served from `start` to `end`."""
    # A timer that fires at `start` still sees this customer wait.
    free_point(source, just_after(start), openings)
    in_batch = not (queue.single or source.endless)
    if in_batch:
        _open_batch(queue, source, event)
    # A batch may have lost customers, so `_close_batch` counts its event in place of `finish`.
    finish(queue, source, event, last and not in_batch, end, openings)
    if in_batch and last:
        _close_batch(queue, source)


@inner_kernel
def _count_gone(queue: np.record, source: np.record, event: float, last: bool) -> None:
    """Count a customer who gave up or was skipped as lost, and as late for any deadline."""
    queue.lost += 1
    if queue.deadline < math.inf:
        queue.late += 1
    if queue.single or source.endless:
        queue.missed += 1
        if queue.event_deadline < math.inf:
            queue.late += 1
    elif source.in_order:
        _open_batch(queue, source, event)
        source.spoiled = True
        if last:
            _close_batch(queue, source)


@inline_kernel
def abandon(
    queue: np.record,
    source: np.record,
    event: float,
    last: bool,
    entered: float,
    left: float,
    openings: Floats,
) -> None:
    """Account for a customer who waited from `entered` to `left`, and then gave up."""
    queue.abandoned += 1
    queue.waited_in_vain += left - entered
    _count_gone(queue, source, event, last)
    if source.endless and last:
        source.ended = max(source.ended, left)
        source.event_ended = source.ended
    free_point(source, left, openings)
    reopen(source, left, openings)


@rare_kernel
def skip_requests(
    queue: np.record,
    index: int,
    now: float,
    streams: OpenStreams,
    traffic: SourceState,
    extended: bool,
) -> bool:
    """Pass over the requests up to `now` whose points still waited. Return whether any did."""
    source = traffic.sources[index]
    openings = traffic.openings
    has_skipped = False
    while source.event <= now:
        event = source.event
        if source.points_free and openings[source.points_offset] <= event:
            break  # a point is free in time for this request
        has_skipped = True
        queue.skipped += 1
        note_customer(traffic, index, event, event, math.nan)
        last = move_on(source, queue.single, streams, extended)
        _count_gone(queue, source, event, last)
        set_due(source, openings)
    return has_skipped
