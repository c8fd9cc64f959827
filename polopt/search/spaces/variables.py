"""The variables of a ring's lines, and which of its queues are alike or may not move."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.ring import Ring
from polopt.runtime.errors import ModelError
from polopt.search.spaces import grids
from polopt.search.spaces.scales import QueueKey, Scope
from polopt.search.spaces.space import WHOLE_SYSTEM, Reach, Variable
from polopt.system.decisions import line_decisions
from polopt.system.polling import PollingSystem

_TARGET_SPACING = 0.12  # in the logarithm, so that target rotations lie about 13% apart


def line_variables(
    polling: PollingSystem,
    ring: Ring,
    varied: Sequence[str],
    reach: Reach,
    highest_limit: int | None,
    scorer: Scorer,
) -> list[Variable]:
    """Return a variable for each varied setting of each line, and for a varied target rotation.

    A queue that joins another's line has none. `highest_limit` is the largest limit that the
    protocol allows; if None, unlimited service may be tried.
    """
    scope = Scope(
        queues=polling.queues,
        system=ring,
        goal=polling.goal,
        reach=reach,
        services=ring.line_services(),
        rates=ring.line_sums(ring.rates),
        highest_limit=highest_limit,
        total_buffer=int(scorer.total_buffer or 0),
        charges_rotation=scorer.max_rotation is not None or "rotation" in scorer.objectives,
    )
    decisions = [decision for decision in line_decisions() if decision.name in varied]
    variables = []
    for index in np.flatnonzero(ring.visited).tolist():
        for decision in decisions:
            if decision.key in polling.queues[index].pin:
                continue
            key = QueueKey(decision, index, scope)
            grid = key.grid()
            if grid.values:
                present = ring.queues[decision.column][index].item()
                variables.append(key.variable(grid, present))
    if "target_rotation" in varied:
        variables.append(_target_variable(ring))
    return variables


def _target_variable(ring: Ring) -> Variable:
    """Return the variable for the target rotation, over the range that the protocol gives."""
    low, high = ring.target_range
    present = ring.target_rotation
    count = math.ceil(math.log(high / low) / _TARGET_SPACING) + 1
    targets = np.geomspace(low, high, count).tolist()
    grid = grids.rounded_within(targets, min(low, present), max(high, present), present, digits=2)
    return Variable("target_rotation", "target_rotation", WHOLE_SYSTEM, grid, present)


def queue_kinds(polling: PollingSystem, ring: Ring) -> list[Hashable]:
    """Return, for each queue, a value that is equal where two queues are identical.

    Queues are identical if they and the streams in their lines differ only in name and phase.
    """
    streams: list[Hashable] = []
    for queue, row in zip(polling.queues, ring.queues, strict=True):
        keys = [value for key, value in queue if key not in ("name", "joins", "phase")]
        # A protocol sets these in the arrays, and no key of the queue shows them.
        rules = row[["uses_timer", "one_when_late", "finish_in_time", "release"]].tolist()
        streams.append((*keys, *rules))

    lines = ring.queues["line"].tolist()
    streams_of_line: dict[int, list[Hashable]] = {}
    for stream, line in zip(streams, lines, strict=True):
        streams_of_line.setdefault(line, []).append(stream)
    return [(stream, *streams_of_line[line]) for stream, line in zip(streams, lines, strict=True)]


def pinned_positions(polling: PollingSystem, varied: Sequence[str]) -> dict[int, int]:
    """Return the place in the order of each queue that may not move, by the queue's index."""
    order = polling.indices(polling.order)
    pinned = [index for index in dict.fromkeys(order) if "position" in polling.queues[index].pin]
    has_repeats = len(order) > len(set(order))
    moves_a_table = "table" in varied or ("order" in varied and has_repeats)
    if pinned and moves_a_table:
        raise ModelError(
            f"queue {polling.names[pinned[0]]!r}: key 'pin': a position can be kept in an order "
            "but not in a table; bound the queue's visits with max_visits instead"
        )
    return {index: order.index(index) for index in pinned}
