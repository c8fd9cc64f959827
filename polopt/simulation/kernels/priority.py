"""The priority simulator's compiled loop, for every policy that a `Rule` describes.

As in the polling kernel, a class is just the arrival time of its next customer. Class i draws
gaps from stream 2 i and services from 2 i + 1.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel, rare_kernel, tight_kernel
from polopt.simulation.kernels.choice import first_ready, look_round, within_tier
from polopt.simulation.kernels.counts import COUNTED, count_if_last, count_wait
from polopt.simulation.kernels.lines import LINE, advance_line
from polopt.simulation.kernels.sources import (
    SourceState,
    finish,
    note_customer,
    push,
    replace_earliest,
    take,
    traffic_of,
)
from polopt.simulation.kernels.streams import OpenStreams, draw, streams_of, uniform

CLASS = np.dtype(
    [
        *COUNTED,
        ("slope", "f8"),
        ("head_start", "f8"),
        ("remaining", "f8"),  # under preemption: the head's service still to do,
        ("waiting", "f8"),  # the time that it has waited so far,
        ("paused_at", "f8"),  # and since when it waits again
        # The rest is for an extended kernel.
        ("share", "f8"),
        ("quantum", "f8"),
        ("buffer", "i8"),
        ("cap", "i8"),  # on its servers, or 0: a heap of when its latest services end,
        ("cap_offset", "i8"),  # where it lies in the shared array,
        ("under_cap", "f8"),  # and its earliest time
        ("ready", "f8"),  # the later of that and `head`, as last seen
        ("wrap_up", "f8"),  # for which each service keeps its server after it ends
        *LINE,
    ],
    align=True,
)

SERVER = np.dtype(
    [
        ("now", "f8"),
        ("until", "f8"),
        ("give_up", "f8"),
        ("longest_cycle", "f8"),
        ("row", "i8"),
        ("preemptive", "?"),
        ("first_wait_bin", "i8"),
        ("on_duty", "i8"),
        ("next_shift", "f8"),  # when that number changes,
        ("shift", "i8"),  # and where that time and the new number lie in the shared array
    ],
    align=True,
)


@inline_kernel
def _depart(
    queue: Any, index: int, end: float, streams: OpenStreams, traffic: SourceState | None
) -> None:
    """The customer at the head leaves the queue, and its service ends at `end`."""
    if traffic is None:
        arrived = queue.head
        queue.head += draw(streams, 2 * index)
        count_if_last(queue, arrived, end)
    else:
        source = traffic.sources[index]
        event = source.event
        last = take(source, queue.single, streams, traffic.openings, None)
        finish(queue, source, event, last, end, traffic.openings)
        queue.head = source.due


@inline_kernel
def _are_empty(classes: Records, now: float) -> bool:
    """A class that is held back by its cap is not, so the busy period goes on."""
    empty = True
    for index in range(len(classes)):
        empty &= classes[index].head > now
    return empty


@inline_kernel
def _draw_order(server: Any, cumulative_shares: Floats, stream: Any) -> None:
    share = uniform(stream)
    server.row = 0
    while cumulative_shares[server.row] < share and server.row < len(cumulative_shares) - 1:
        server.row += 1


@inline_kernel
def _next_choice(server: Any, now: float, end: float, traffic: SourceState | None) -> Any:
    """When a server is next free or the shift changes, once one is busy from `now` to `end`."""
    if traffic is None:
        return end
    replace_earliest(traffic.free_at, 0, server.on_duty, end)
    return max(now, min(traffic.free_at[0], server.next_shift))


@rare_kernel
def _change_shift(server: Any, now: float, until: float, free_at: Floats, shifts: Floats) -> Any:
    """Bring the number on duty up to date, and return when the next choice may be made.

    Those who are free soonest go off duty, and are kept behind the heap until more are wanted. So a
    service starts only while fewer are busy than the timetable has.
    """
    while server.next_shift <= now:
        while server.on_duty > shifts[server.shift + 1]:
            server.on_duty -= 1
            leaving = free_at[0]
            replace_earliest(free_at, 0, server.on_duty, free_at[server.on_duty])
            free_at[server.on_duty] = leaving
        while server.on_duty < shifts[server.shift + 1]:
            push(free_at, 0, server.on_duty, free_at[server.on_duty])
            server.on_duty += 1
        server.shift += 2
        server.next_shift = shifts[server.shift]
    return max(now, min(free_at[0] if server.on_duty else until, server.next_shift))


@inline_kernel
def _serve_until(
    queue: Any,
    index: int,
    now: float,
    interrupted: float,
    streams: OpenStreams,
    traffic: SourceState | None,
    wait_counts: Records,
    first_bin: int,
) -> float:
    """Under preemption, serve a class's first customer for as long as it may. Returns the end."""
    if queue.remaining == 0:
        queue.remaining = draw(streams, 2 * index + 1)
        queue.waiting, queue.paused_at = 0.0, queue.head
    queue.waiting += now - queue.paused_at
    if now + queue.remaining > interrupted:
        queue.remaining -= interrupted - now
        queue.paused_at = interrupted
        if traffic is not None:
            note_customer(traffic, index, math.nan, now, interrupted)
        return interrupted
    end: float = now + queue.remaining
    queue.remaining = 0.0
    if traffic is not None:
        note_customer(traffic, index, queue.head, now, end)
    count_wait(queue, queue.waiting, wait_counts[index], first_bin)
    _depart(queue, index, end, streams, traffic)
    return end


@tight_kernel
def run_classes(
    servers: Records,
    all_classes: Records,
    all_positions: Records,
    orders: Ints,
    cumulative_shares: Floats,
    all_streams: OpenStreams,
    all_traffic: SourceState | None,
    extended: bool | None,
    wait_counts: Records,
) -> None:
    """Run each replication to the first choice of a tier after `until`, or else to `give_up`.

    Each turn of the loop moves one line on, either past one who gave up or by a service.
    """
    for replication in range(len(servers)):
        server = servers[replication]
        classes = all_classes[replication]
        positions = all_positions[replication]
        streams = streams_of(all_streams, replication)
        traffic = traffic_of(all_traffic, replication)
        until = server.until
        give_up = server.give_up
        size = orders.shape[1]
        stream = streams[0][-1]
        now = server.now
        first_bin = server.first_wait_bin
        order = orders[server.row]
        # `gate_end` is 0 outside a gated tier
        position = 0
        gate_end = 0
        gate = now
        while now < (give_up if gate_end else until):
            index = -1 if extended is None else look_round(classes, now)
            is_served = index < 0
            if (
                extended is not None
                and is_served
                and (now >= server.next_shift or not server.on_duty)
            ):
                now = _change_shift(server, now, until, traffic.free_at, traffic.openings)
                continue
            if is_served and gate_end:
                position, _ = first_ready(classes, order, position, gate_end, gate, extended)
                if position == gate_end:
                    gate_end = 0
                    continue
            elif is_served:
                position, soonest = first_ready(classes, order, 0, size, now, extended)
                if position == size:
                    if len(orders) > 1 and _are_empty(classes, now):
                        _draw_order(server, cumulative_shares, stream)
                        order = orders[server.row]
                    now = min(soonest, until)
                    continue
                if extended is None and server.preemptive:
                    index = order[position]
                    now = _serve_until(
                        classes[index],
                        index,
                        now,
                        soonest,
                        streams,
                        traffic,
                        wait_counts,
                        first_bin,
                    )
                    continue
                gate = now
                gate_end = positions[position].tier_end if positions[position].gated else 0
            if is_served:
                index = order[
                    within_tier(classes, order, positions, position, gate, stream, extended)
                ]
                count_wait(classes[index], now - classes[index].head, wait_counts[index], first_bin)
            queue = classes[index]
            end = now + (draw(streams, 2 * index + 1) if extended is None else queue.work)
            if all_traffic is not None and is_served:
                note_customer(traffic, index, queue.head, now, end)
            if extended is None:
                _depart(queue, index, end, streams, traffic)
            else:
                advance_line(classes, index, now, end, streams, traffic, extended)
                end += queue.wrap_up
                if is_served and queue.cap:
                    replace_earliest(traffic.openings, queue.cap_offset, queue.cap, end)
                    queue.under_cap = traffic.openings[queue.cap_offset]
            if is_served:
                now = _next_choice(server, now, end, traffic)
        server.now = now
