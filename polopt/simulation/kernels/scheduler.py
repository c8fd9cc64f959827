"""The compiled loop for the commonest scheduler: single customers who come at random and stay.

Shares, quanta, head starts, caps and buffers then need none of the sources' state, which is most of
what the extended loop in priority.py costs. Both loops choose by choice.py and draw the same
numbers, so they give the same results. Indices are unsigned, which spares numba its check for
negative ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polopt.arrays.ring import UNLIMITED, Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel, tight_kernel
from polopt.simulation.kernels.choice import choose_in_tier, first_ready, note_if_ready
from polopt.simulation.kernels.counts import count_wait
from polopt.simulation.kernels.heaps import replace_earliest_quickly
from polopt.simulation.kernels.lines import drop_front, place_of
from polopt.simulation.kernels.streams import (
    CLASS_STREAMS,
    SERVICES,
    OpenStreams,
    choice_stream,
    draw,
    streams_of,
)

BUFFERED = np.dtype([("arrived", "f8"), ("work", "f8")])


class SchedulerState(NamedTuple):
    """What a scheduler keeps beside its classes. Each array has a row for each replication."""

    free_at: Floats  # a heap of the times at which the servers are free
    cap_heaps: Floats  # for each class with a cap, a heap of the ends of its latest services
    buffered: Records  # the `BUFFERED` customers of all finite buffers


@inline_kernel
def _draw_upcoming(queue: np.record, index: int, streams: OpenStreams) -> None:
    """Draw a class's next customer. One who will be lost has a service too, as in any design."""
    queue.upcoming += draw(streams, CLASS_STREAMS * index)
    queue.upcoming_work = draw(streams, CLASS_STREAMS * index + SERVICES)


@inline_kernel
def _advance(
    queue: np.record, index: int, now: float, streams: OpenStreams, buffered: Records
) -> None:
    """Move a class past its head, whose service starts `now`."""
    # A finite buffer takes in its arrivals, and loses the excess, only when a place is to open.
    while queue.buffer != UNLIMITED and queue.upcoming < now:
        if queue.length < queue.buffer:
            customer = buffered[np.uint64(place_of(queue, queue.length))]
            customer.arrived = queue.upcoming
            customer.work = queue.upcoming_work
            queue.length += 1
        else:
            queue.lost += 1
        _draw_upcoming(queue, index, streams)

    if queue.length:
        drop_front(queue)
    else:
        _draw_upcoming(queue, index, streams)

    if queue.length:
        customer = buffered[np.uint64(queue.offset + queue.front)]
        queue.head = customer.arrived
        queue.work = customer.work
    else:
        queue.head = queue.upcoming
        queue.work = queue.upcoming_work
    queue.opened = queue.head if queue.head > now else queue.opened


@tight_kernel
def run_scheduler(
    servers: Records,
    all_classes: Records,
    all_positions: Records,
    order: Ints,
    all_streams: OpenStreams,
    state: SchedulerState,
    wait_counts: Records,
) -> None:
    """Run each replication to its first choice of a customer after `until`."""
    size = len(order)
    for replication in range(len(servers)):
        server = servers[replication]
        classes = all_classes[replication]
        positions = all_positions[replication]
        streams = streams_of(all_streams, replication)
        choices = choice_stream(streams)
        free_at = state.free_at[replication]
        cap_heaps = state.cap_heaps[replication]
        buffered = state.buffered[replication]
        until = server.until
        first_bin = server.first_wait_bin
        now = server.now

        while now < until:
            position, soonest = first_ready(classes, order, 0, size, now, True)
            if position == size:  # no class is ready, so wait for one
                now = min(soonest, until)
                continue

            position = choose_in_tier(classes, order, positions, position, now, choices, True)
            index = order[np.uint64(position)]
            queue = classes[np.uint64(index)]
            count_wait(queue, now - queue.head, wait_counts[np.uint64(index)], first_bin)
            end = now + queue.work
            _advance(queue, index, now, streams, buffered)
            if queue.cap:
                replace_earliest_quickly(cap_heaps, queue.cap_offset, queue.cap, end)
                queue.under_cap = cap_heaps[queue.cap_offset]
            replace_earliest_quickly(free_at, 0, len(free_at), end)
            now = max(now, free_at[0])
            note_if_ready(queue, now)  # no other class has changed
        server.now = now
