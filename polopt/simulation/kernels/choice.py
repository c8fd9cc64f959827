"""Who goes next among priority classes.

A class is ready once it has a customer and is under its cap on servers. `first_ready` finds the
highest tier with such a class, and `within_tier` applies the policy's rule to that tier.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.ring import Records
from polopt.arrays.times import Ints
from polopt.runtime.kernels import inline_kernel
from polopt.simulation.kernels.streams import uniform

BY_URGENCY, BY_SHARE, IN_TURN = range(3)

POSITION = np.dtype(
    [
        ("tier_start", "i8"),
        ("tier_end", "i8"),
        ("rule", "i8"),
        ("turn", "i8"),  # at a tier's start: the position whose turn it is
        ("gated", "?"),
        ("ranked", "?"),
    ],
    align=True,
)


@inline_kernel
def look_round(classes: Records, now: float) -> int:
    """Note when each class is ready. Returns one whose first customer has given up, or else -1."""
    for index in range(len(classes)):
        queue = classes[index]
        if queue.leaves <= now:
            return index
        queue.credit = queue.credit if queue.head <= now else 0.0
        queue.ready = max(queue.head, queue.under_cap)
    return -1


@inline_kernel
def first_ready(
    classes: Records, order: Ints, position: int, end: int, gate: float, extended: bool | None
) -> Any:
    """The first position from this one whose class was ready by `gate`, or else `end`; and the
    soonest that a class before it is ready."""
    soonest = math.inf
    while position < end:
        queue = classes[order[position]]
        ready = queue.head if extended is None else queue.ready
        if ready <= gate:
            break
        soonest = min(soonest, ready)
        position += 1
    return position, soonest


@inline_kernel
def _most_urgent(
    classes: Records, order: Ints, first: int, end: int, gate: float, extended: bool | None
) -> int:
    """The largest slope x (time waited + head start)."""
    chosen = first
    highest = -1.0
    for position in range(first, end):
        each = classes[order[position]]
        ready = each.head if extended is None else each.ready
        urgency = each.slope * (gate - each.head + each.head_start)
        if ready <= gate and urgency > highest:
            chosen = position
            highest = urgency
    return chosen


@inline_kernel
def _drawn(classes: Records, order: Ints, first: int, end: int, now: float, stream: Any) -> int:
    """A draw in proportion to the shares."""
    total = 0.0
    for position in range(first, end):
        total += classes[order[position]].share * (classes[order[position]].ready <= now)
    mark = uniform(stream) * total
    passed = 0.0
    chosen = first
    for position in range(first, end - 1):
        passed += classes[order[position]].share * (classes[order[position]].ready <= now)
        chosen += passed < mark
    return chosen


@inline_kernel
def _is_covered(queue: Any) -> Any:
    return queue.work <= queue.credit * HOLD_TOLERANCE


@inline_kernel
def _in_turn(classes: Records, order: Ints, tier: Any, now: float) -> Any:
    """Deficit round robin. A turn that a cap cut short goes on later, with no further quantum."""
    queue = classes[order[tier.turn]]
    while queue.ready > now or not _is_covered(queue):
        tier.turn = tier.turn + 1 if tier.turn + 1 < tier.tier_end else tier.tier_start
        queue = classes[order[tier.turn]]
        if queue.ready <= now and not _is_covered(queue):
            queue.credit += queue.quantum
    queue.credit -= queue.work
    return tier.turn


@inline_kernel
def within_tier(
    classes: Records,
    order: Ints,
    positions: Records,
    first: int,
    gate: float,
    stream: Any,
    extended: bool | None,
) -> Any:
    """The position that goes next, in the tier whose first ready class is at `first`."""
    tier = positions[first]
    end = tier.tier_end
    if extended is not None and end > tier.tier_start + 1:
        if tier.rule == BY_SHARE:
            return _drawn(classes, order, first, end, gate, stream)
        if tier.rule == IN_TURN:
            return _in_turn(classes, order, positions[tier.tier_start], gate)
    if end == first + 1 or tier.ranked:
        return first
    return _most_urgent(classes, order, first, end, gate, extended)
