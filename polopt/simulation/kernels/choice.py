"""Who goes next among priority classes.

A class is ready once it has a customer and is under its cap on servers. `first_ready` finds the
highest tier with such a class, and `choose_in_tier` applies the policy's rule to that tier.
`order` lists the classes from the highest priority down, and a position is an index into it.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.ring import Records
from polopt.arrays.times import Ints
from polopt.runtime.kernels import inline_kernel, rare_kernel
from polopt.simulation.kernels.variates import uniform

# The rules by which the classes of one tier share the servers.
BY_URGENCY = 0
BY_SHARE = 1
IN_TURN = 2
FROM_A_LIST = 3  # in turn too, but an emptied class rejoins the round at its tail

NOBODY = -1

# A position in the order, with the facts of the tier that it belongs to.
POSITION = np.dtype(
    [
        ("tier_start", "i8"),  # the tier's first position
        ("tier_end", "i8"),  # one past its last position
        ("rule", "i8"),
        ("turn", "i8"),  # the position whose turn it is; kept only at a tier's start
        ("moves", "i8"),  # how often a class has gone to the tail of its list; kept likewise
        ("gated", "?"),  # all who waited when the tier was chosen are served before anyone else
        ("ranked", "?"),  # the earliest ready position goes first, whatever the urgencies
    ],
    align=True,
)


@inline_kernel
def _class_at(classes: Records, order: Ints, position: int) -> np.record:
    """Return the class at a position. Unsigned indices spare numba its check for negative ones."""
    queue: np.record = classes[np.uint64(order[np.uint64(position)])]
    return queue


@inline_kernel
def note_if_ready(queue: np.record, now: float) -> None:
    """Note when a class is ready. Under deficit round robin an empty one forfeits its credit."""
    queue.credit = queue.credit if queue.head <= now else 0.0
    queue.ready = max(queue.head, queue.under_cap)


@inline_kernel
def refresh_classes(classes: Records, now: float) -> int:
    """Note when each class is ready. Return a class whose head has given up, or else `NOBODY`."""
    for index in range(len(classes)):
        queue = classes[index]
        if queue.leaves <= now:
            return index
        note_if_ready(queue, now)
    return NOBODY


@inline_kernel
def first_ready(
    classes: Records, order: Ints, position: int, end: int, gate: float, extended: bool | None
) -> tuple[int, float]:
    """Return the first position from this one whose class was ready by `gate`, or else `end`.

    The second value is the soonest time at which a class before that position is ready.
    """
    soonest = math.inf
    while position < end:
        queue = _class_at(classes, order, position)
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
    """Return the ready position with the largest slope x (time waited + head start)."""
    chosen = first
    highest = -1.0
    for position in range(first, end):
        queue = _class_at(classes, order, position)
        ready = queue.head if extended is None else queue.ready
        urgency = queue.slope * (gate - queue.head + queue.head_start)
        if ready <= gate and urgency > highest:
            chosen = position
            highest = urgency
    return chosen


@inline_kernel
def _draw_by_share(
    classes: Records, order: Ints, first: int, end: int, now: float, stream: np.record
) -> int:
    """Return a ready position at random, with chances in proportion to the shares."""
    # Who is ready is hard to predict, so these loops select values and take no branch.
    total = 0.0
    for position in range(first, end):
        queue = _class_at(classes, order, position)
        total += queue.share if queue.ready <= now else 0.0
    mark = uniform(stream) * total
    passed = 0.0
    chosen = first
    for position in range(first, end - 1):
        queue = _class_at(classes, order, position)
        passed += queue.share if queue.ready <= now else 0.0
        chosen = position + 1 if passed < mark else chosen
    return chosen


@inline_kernel
def _has_credit(queue: np.record) -> bool:
    """Return whether a class's credit covers the service of the customer at its head."""
    is_covered: bool = queue.work <= queue.credit * HOLD_TOLERANCE
    return is_covered


@inline_kernel
def _next_in_turn(classes: Records, order: Ints, tier: np.record, now: float) -> int:
    """Return the position that deficit round robin serves, and charge the service to its credit."""
    queue = _class_at(classes, order, tier.turn)
    while queue.ready > now or not _has_credit(queue):
        tier.turn += 1
        if tier.turn >= tier.tier_end:
            tier.turn = tier.tier_start
        queue = _class_at(classes, order, tier.turn)
        # A turn that a cap cut short has credit left, and goes on with no further quantum.
        if queue.ready <= now and not _has_credit(queue):
            queue.credit += queue.quantum
    queue.credit -= queue.work
    position: int = tier.turn
    return position


@rare_kernel
def _first_in_list(classes: Records, order: Ints, tier: np.record, now: float) -> int:
    """Return the position that Linux's deficit round robin serves, and charge it the service.

    Linux lists the classes that have customers. One joins at the tail, with a quantum of credit,
    when a customer finds it empty. The first in the list is served if its credit allows, and
    otherwise gains a quantum and goes to the tail. Here each class only notes when it last went
    there, and `moves` orders those that did so at one instant.
    """
    for position in range(tier.tier_start, tier.tier_end):
        queue = _class_at(classes, order, position)
        if queue.head <= now and queue.opened != queue.joined:
            queue.joined = queue.opened
            queue.listed = queue.opened
            queue.move = 0
            queue.credit = queue.quantum
    while True:
        chosen = NOBODY
        earliest = (math.inf, 0)
        for position in range(tier.tier_start, tier.tier_end):
            queue = _class_at(classes, order, position)
            if queue.ready <= now and (queue.listed, queue.move) < earliest:
                chosen = position
                earliest = (queue.listed, queue.move)
        queue = _class_at(classes, order, chosen)
        if _has_credit(queue):
            queue.credit -= queue.work
            return chosen
        queue.credit += queue.quantum
        tier.moves += 1
        queue.listed = now
        queue.move = tier.moves


@inline_kernel
def choose_in_tier(
    classes: Records,
    order: Ints,
    positions: Records,
    first: int,
    gate: float,
    stream: np.record,
    extended: bool | None,
) -> int:
    """Return the position that goes next, in the tier whose first ready class is at `first`."""
    tier = positions[np.uint64(first)]
    end = tier.tier_end
    if extended is not None and end > tier.tier_start + 1:
        if tier.rule == BY_SHARE:
            return _draw_by_share(classes, order, first, end, gate, stream)
        if tier.rule == IN_TURN:
            return _next_in_turn(classes, order, positions[tier.tier_start], gate)
        if tier.rule == FROM_A_LIST:
            return _first_in_list(classes, order, positions[tier.tier_start], gate)
    if end == first + 1 or tier.ranked:
        return first
    return _most_urgent(classes, order, first, end, gate, extended)
