"""The knobs of a ring: which settings may move, and over what values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from polopt.arrays.ring import Ring
from polopt.runtime.errors import ModelError
from polopt.search.spaces.space import Knob
from polopt.system.polling import PollingSystem, Queue

# Hold times to try, in mean services; beyond these each is about 15% above the last.
_SHORT_HOLDS = (0.01, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8)


def _round_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return float(f"{math.ceil(value / unit * (1 - 1e-12)) * unit:.{digits}g}")


def _ladder(
    values: Sequence[float], low: float, high: float, current: float, digits: int
) -> list[float]:
    rounded = {_round_up(value, digits) for value in (low, *values)} | {current, high}
    return sorted(value for value in rounded if low <= value <= high)


def _counts(queue: Queue, key: str, default_high: int) -> range:
    low = getattr(queue, f"min_{key}") or 1
    return range(low, (getattr(queue, f"max_{key}") or max(default_high, low)) + 1)


def _holds(queue: Queue, most_services: int, *, must_finish: bool, budgeted: bool) -> list[float]:
    """A rotation budget charges the hold time, though a visit serves one customer however short
    that is. So under a budget no hold time is much below a service."""
    service, constant = queue.service_time.mean, queue.service_time.scv == 0
    counts = [n for n in _SHORT_HOLDS if (n >= 1 or not budgeted) and not (constant and n % 1)]
    high = queue.max_hold_time or max(service * most_services, queue.min_hold_time or 0)
    while counts[-1] * service < high:
        counts.append(math.ceil(counts[-1] * 1.15))
    # With constant service, n of them fit in just under n if the last need only start in time.
    exact = constant and not must_finish
    values = [(n - 0.01 * exact) * service for n in counts]
    low = queue.min_hold_time or min(values[0], high)
    return _ladder(values, low, high, queue.hold_time or high, 6 if exact else 3)


def ring_knobs(
    polling: PollingSystem, ring: Ring, decisions: Sequence[str], *, budgeted: bool
) -> Iterator[Knob]:
    goal = polling.goal
    for index, queue in enumerate(polling.queues):
        name = queue.name
        if "limits" in decisions and "limit" not in queue.pin:
            yield Knob(f"limit:{name}", "limit", index, _counts(queue, "limit", goal.max_limit))
        if "buffers" in decisions and "buffer" not in queue.pin:
            most = min(goal.max_buffer, goal.total_buffer or goal.max_buffer)
            yield Knob(f"buffer:{name}", "buffer", index, _counts(queue, "buffer", most))
        if "hold_times" in decisions and "hold_time" not in queue.pin and queue.service_time.mean:
            must_finish = ring.queues["finish_in_time"][index]
            ladder = _holds(queue, goal.max_limit, must_finish=must_finish, budgeted=budgeted)
            yield Knob(f"hold_time:{name}", "hold_time", index, ladder)
        if "disciplines" in decisions and "discipline" not in queue.pin and ring.active[index]:
            yield Knob(f"gated:{name}", "gated", index, range(2))
    if "target_rotation" in decisions:
        low, high = ring.target_range
        targets = np.geomspace(low, high, math.ceil(math.log(high / low) / 0.12) + 1).tolist()
        ladder = _ladder(
            targets,
            min(low, ring.target_rotation),
            max(high, ring.target_rotation),
            ring.target_rotation,
            2,
        )
        yield Knob("target_rotation", "target_rotation", -1, ladder)


def pinned_positions(polling: PollingSystem, decisions: Sequence[str]) -> dict[int, int]:
    """The place in the order of each queue that may not move."""
    pinned = [index for index, queue in enumerate(polling.queues) if "position" in queue.pin]
    order = polling.indices(polling.order)
    reordered = "table" in decisions or ("order" in decisions and len(order) > len(polling.queues))
    if pinned and reordered:
        raise ModelError(
            f"queue {polling.names[pinned[0]]!r}: key 'pin': a position can be kept in an order "
            "but not in a table; bound the queue's visits with max_visits instead"
        )
    return {index: order.index(index) for index in pinned}
