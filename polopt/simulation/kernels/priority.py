"""The priority simulator's compiled loop, for every policy that a `Rule` describes.

As in the polling kernel, there is no event list: a class is just the arrival time of its next
customer. The clock moves from one choice of a customer to the next.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel, rare_kernel, tight_kernel
from polopt.simulation.kernels.choice import NOBODY, choose_in_tier, first_ready, refresh_classes
from polopt.simulation.kernels.counts import COUNTED, count_if_last, count_wait
from polopt.simulation.kernels.heaps import push, replace_earliest
from polopt.simulation.kernels.lines import LINE, advance_line
from polopt.simulation.kernels.sources import SourceState, finish, note_customer, take, traffic_of
from polopt.simulation.kernels.streams import (
    CLASS_STREAMS,
    SERVICES,
    OpenStreams,
    choice_stream,
    draw,
    streams_of,
)
from polopt.simulation.kernels.variates import uniform

CLASS = np.dtype(
    [
        *COUNTED,
        ("slope", "f8"),
        ("head_start", "f8"),
        # These three describe the customer at the head, under preemption.
        ("remaining", "f8"),  # its service still to do, or 0 if it has not begun
        ("waiting", "f8"),  # the time that it has waited so far
        ("paused_at", "f8"),  # since when it waits again
        # The rest is for an extended kernel.
        ("share", "f8"),
        ("quantum", "f8"),
        ("buffer", "i8"),
        ("cap", "i8"),  # the most servers that it may use, or 0 for no cap
        ("cap_offset", "i8"),  # where the heap of the ends of its latest services lies
        ("under_cap", "f8"),  # the earliest time in that heap
        ("ready", "f8"),  # the later of that and `head`, as last seen
        ("wrap_up", "f8"),  # for how long each service keeps its server after it ends
        # These three place it in Linux's list of the classes that have customers.
        ("joined", "f8"),  # the line's `opened` when it last joined
        ("listed", "f8"),  # when it last went to the tail
        ("move", "i8"),  # the tier's count of moves then, or 0 if it joined
        # A scheduler's kernel keeps here the first arrival that is not yet in a finite buffer.
        ("upcoming", "f8"),
        ("upcoming_work", "f8"),
        *LINE,
    ],
    align=True,
)

SERVER = np.dtype(
    [
        ("now", "f8"),
        ("until", "f8"),  # the run stops at its first good chance after this time
        ("give_up", "f8"),  # or at this time, if no such chance comes
        ("longest_cycle", "f8"),  # always 0, so that both simulators are read alike
        ("row", "i8"),  # which order of a mix is in force
        ("preemptive", "?"),
        ("first_wait_bin", "i8"),
        ("on_duty", "i8"),  # the number of servers
        ("next_shift", "f8"),  # when that number changes
        ("shift", "i8"),  # where that time and the new number lie in the shared array
    ],
    align=True,
)


@inline_kernel
def _depart(
    queue: np.record, index: int, end: float, streams: OpenStreams, traffic: SourceState | None
) -> None:
    """Move a class past its head, whose service ends at `end`. Not for an extended kernel."""
    if traffic is None:
        arrived = queue.head
        queue.head += draw(streams, CLASS_STREAMS * index)
        count_if_last(queue, arrived, end)
    else:
        source = traffic.sources[index]
        event = source.event
        last = take(source, queue.single, streams, traffic.openings, None)
        finish(queue, source, event, last, end, traffic.openings)
        queue.head = source.due


@inline_kernel
def _are_empty(classes: Records, now: float) -> bool:
    """Return whether nobody waits. One who is held back by a cap keeps the busy period going."""
    earliest = math.inf
    for index in range(len(classes)):
        earliest = min(earliest, classes[index].head)
    return earliest > now


@inline_kernel
def _draw_order(server: np.record, cumulative_shares: Floats, stream: np.record) -> None:
    """Choose at random which order of a mix is in force for the next busy period."""
    share = uniform(stream)
    server.row = 0
    while cumulative_shares[server.row] < share and server.row < len(cumulative_shares) - 1:
        server.row += 1


@inline_kernel
def _occupy_server(server: np.record, now: float, end: float, traffic: SourceState | None) -> float:
    """Make a server busy from `now` to `end`. Return when one is next free or the shift changes."""
    if traffic is None:  # then there is only one server
        return end
    replace_earliest(traffic.free_at, 0, server.on_duty, end)
    next_change: float = min(traffic.free_at[0], server.next_shift)
    return max(now, next_change)


@rare_kernel
def _change_shift(
    server: np.record, now: float, until: float, free_at: Floats, shifts: Floats
) -> float:
    """Bring the number on duty up to date, and return when the next choice may be made.

    Those who are free soonest go off duty, and are kept behind the heap until more are wanted. So a
    service starts only while fewer are busy than the timetable has.
    """
    while server.next_shift <= now:
        wanted = shifts[server.shift + 1]
        while server.on_duty > wanted:
            server.on_duty -= 1
            soonest_free = free_at[0]
            replace_earliest(free_at, 0, server.on_duty, free_at[server.on_duty])
            free_at[server.on_duty] = soonest_free
        while server.on_duty < wanted:
            push(free_at, 0, server.on_duty, free_at[server.on_duty])
            server.on_duty += 1
        server.shift += 2  # a shift is a time and a number
        server.next_shift = shifts[server.shift]
    next_free = free_at[0] if server.on_duty else until
    next_change: float = min(next_free, server.next_shift)
    return max(now, next_change)


@inline_kernel
def _serve_until(
    queue: np.record,
    index: int,
    now: float,
    interrupted: float,
    streams: OpenStreams,
    traffic: SourceState | None,
    wait_counts: Records,
    first_bin: int,
) -> float:
    """Serve a class's head until it is done or `interrupted` by preemption. Return that time."""
    if queue.remaining == 0:  # its service begins
        queue.remaining = draw(streams, CLASS_STREAMS * index + SERVICES)
        queue.waiting = 0.0
        queue.paused_at = queue.head
    queue.waiting += now - queue.paused_at
    end: float = now + queue.remaining
    if end > interrupted:
        queue.remaining -= interrupted - now
        queue.paused_at = interrupted
        if traffic is not None:
            note_customer(traffic, index, math.nan, now, interrupted)
        return interrupted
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

    `orders` has a row for each order of a mix, and `cumulative_shares` their chances. Each turn of
    the loop moves one line on, either past one who gave up or by a service. Both go through the
    one call of `advance_line`, since each call compiles a copy of it.
    """
    size = orders.shape[1]
    for replication in range(len(servers)):
        server = servers[replication]
        classes = all_classes[replication]
        positions = all_positions[replication]
        streams = streams_of(all_streams, replication)
        traffic = traffic_of(all_traffic, replication)
        choices = choice_stream(streams)
        until = server.until
        give_up = server.give_up
        first_bin = server.first_wait_bin
        order = orders[server.row]
        now = server.now
        position = 0
        gate = now  # those who were ready by this time may be chosen
        gate_end = 0  # the end of the gated tier that is being served, or 0 outside one

        # The gate is not kept between calls, so a gated tier is finished first if it can be.
        while now < (give_up if gate_end else until):
            index = NOBODY
            if extended is not None:
                index = refresh_classes(classes, now)
            is_served = index == NOBODY  # otherwise the head of that class has given up

            if is_served:
                if extended is not None and (now >= server.next_shift or not server.on_duty):
                    now = _change_shift(server, now, until, traffic.free_at, traffic.openings)
                    continue

                if gate_end:
                    position, _ = first_ready(classes, order, position, gate_end, gate, extended)
                    if position == gate_end:  # all who were inside the gate have been served
                        gate_end = 0
                        continue
                else:
                    position, soonest = first_ready(classes, order, 0, size, now, extended)
                    if position == size:  # no class is ready, so wait for one
                        if len(orders) > 1 and _are_empty(classes, now):
                            _draw_order(server, cumulative_shares, choices)
                            order = orders[server.row]
                        now = min(soonest, until)
                        continue
                    if extended is None and server.preemptive:
                        index = order[position]
                        queue = classes[index]
                        now = _serve_until(
                            queue, index, now, soonest, streams, traffic, wait_counts, first_bin
                        )
                        continue
                    gate = now
                    if positions[position].gated:
                        gate_end = positions[position].tier_end

                place = choose_in_tier(classes, order, positions, position, gate, choices, extended)
                index = order[place]
                wait = now - classes[index].head
                if extended is not None:
                    wait += classes[index].delay
                count_wait(classes[index], wait, wait_counts[index], first_bin)

            # Move the line of class `index` past its head.
            queue = classes[index]
            if extended is None:
                end = now + draw(streams, CLASS_STREAMS * index + SERVICES)
            else:
                end = now + queue.work
            if all_traffic is not None and is_served:
                note_customer(traffic, index, queue.head - queue.delay, now, end)
            if extended is None:
                _depart(queue, index, end, streams, traffic)
            else:
                advance_line(classes, index, now, end, streams, traffic, extended)
                end += queue.wrap_up
                if is_served and queue.cap:
                    replace_earliest(traffic.openings, queue.cap_offset, queue.cap, end)
                    queue.under_cap = traffic.openings[queue.cap_offset]
            if is_served:
                now = _occupy_server(server, now, end, traffic)
        server.now = now
