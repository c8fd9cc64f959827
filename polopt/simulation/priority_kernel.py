"""The priority simulator's compiled loop, for every policy that a `Rule` describes.

As in the polling kernel, a class is just the arrival time of its next customer. Class i draws
gaps from stream 2 i and services from 2 i + 1.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, tight_kernel
from polopt.simulation.histograms import count_wait
from polopt.simulation.runs import COUNTS
from polopt.simulation.streams import draw, uniform

CLASS = np.dtype(
    [
        ("head", "f8"),  # when the next customer to be served arrived, or will arrive
        ("deadline", "f8"),
        *((key, "f8") for key in COUNTS),
        ("slope", "f8"),
        ("remaining", "f8"),  # under preemption: the head's service still to do,
        ("waiting", "f8"),  # the time that it has waited so far,
        ("paused_at", "f8"),  # and since when it waits again
    ],
    align=True,
)

POSITION = np.dtype([("tier_end", "i8"), ("gated", "?"), ("ranked", "?")], align=True)

SERVER = np.dtype(
    [("now", "f8"), ("row", "i8"), ("preemptive", "?"), ("first_wait_bin", "i8")], align=True
)


@inline_kernel
def _most_urgent(classes: Records, order: Any, first: int, end: int, now: float) -> Any:
    """Of the classes present at `now` in these positions, the largest slope x time waited."""
    chosen, highest = -1, -1.0
    for position in range(first, end):
        candidate = classes[order[position]]
        urgency = candidate.slope * (now - candidate.head)
        if urgency >= 0 and urgency > highest:
            chosen, highest = position, urgency
    return chosen


@inline_kernel
def _serve(classes: Records, index: int, now: float, source: Any, counts: Any, first: int) -> Any:
    served = classes[index]
    count_wait(served, now - served.head, counts[index], first)
    served.head += draw(source, 2 * index)
    return now + draw(source, 2 * index + 1)


@tight_kernel
def run_classes(
    servers: Records,
    classes: Records,
    positions: Records,
    orders: Any,
    cumulative_shares: Floats,
    source: Any,
    wait_counts: Any,
    until: float,
    give_up: float,
) -> None:
    """Run to the first choice of a tier after `until`, or behind a gate to `give_up`."""
    server = servers[0]
    now, first_bin, order = server.now, server.first_wait_bin, orders[server.row]
    while now < until:
        position, next_higher = 0, math.inf
        while position < len(order) and classes[order[position]].head > now:
            next_higher = min(next_higher, classes[order[position]].head)
            position += 1
        if position == len(order):
            now = min(next_higher, until)
            if len(orders) > 1:
                share, server.row = uniform(source[0][-1]), 0
                while cumulative_shares[server.row] < share and server.row < len(orders) - 1:
                    server.row += 1
                order = orders[server.row]
            continue
        tier = positions[position]
        if server.preemptive:
            index = order[position]
            served = classes[index]
            if served.remaining == 0:
                served.remaining = draw(source, 2 * index + 1)
                served.waiting = 0.0
                served.paused_at = served.head
            served.waiting += now - served.paused_at
            if now + served.remaining > next_higher:
                served.remaining -= next_higher - now
                now = served.paused_at = next_higher
            else:
                now += served.remaining
                served.remaining = 0.0
                count_wait(served, served.waiting, wait_counts[index], first_bin)
                served.head += draw(source, 2 * index)
            continue
        gate, end = now, tier.tier_end
        while True:
            chosen = position
            if end > position + 1 and not tier.ranked:
                chosen = _most_urgent(classes, order, position, end, gate)
            now = _serve(classes, order[chosen], now, source, wait_counts, first_bin)
            if not tier.gated or now >= give_up:
                break
            while position < end and classes[order[position]].head > gate:
                position += 1
            if position == end:
                break
    server.now = now
