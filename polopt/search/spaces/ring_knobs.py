"""The knobs of a ring's lines: which settings may move, and over what values."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from polopt.arrays.ring import Ring
from polopt.runtime.errors import ModelError
from polopt.search.spaces import ladders
from polopt.search.spaces.space import Knob
from polopt.system.polling import PollingSystem
from polopt.system.polling_queue import Queue

# Hold times to try, in mean services; beyond these each is `_HOLD_RATIO` times the last.
_SHORT_HOLDS = (0.01, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8)
_HOLD_RATIO = 1.15
_TARGET_LOG_STEP = 0.12  # target rotations lie about 13% apart
# By default a quantum runs from this share of its line's service, so that it can be outweighed.
_LEAST_QUANTUM = 0.1
_QUANTUM_STRIDES = (8, 3, 1)  # about 30%, 10% and 3.5%
# With this many rungs, a ladder of counts is too long to climb one at a time.
_LONG_LADDER = 100
_COUNT_STRIDES = (8, 1)


def _ladder(
    values: Sequence[float], low: float, high: float, current: float, digits: int
) -> list[float]:
    rounded = (ladders.round_up(value, digits) for value in (low, *values))
    return ladders.within((current, high, *rounded), low, high)


def _counts(queue: Queue, key: str, default_high: int) -> range:
    low = getattr(queue, f"min_{key}") or 1
    return range(low, (getattr(queue, f"max_{key}") or max(default_high, low)) + 1)


def _holds(queue: Queue, ring: Ring, index: int, most_services: int, budgeted: bool) -> list[float]:
    """A rotation budget charges the hold time, though a visit serves one customer however short
    that is. So under a budget no hold time is much below a service."""
    service = float(ring.line_services()[index])
    streams = ring.queues[
        (ring.queues["line"] == index) & (ring.active | (ring.services == service))
    ]
    constant = not streams["service_scv"].any() and (streams["service"] == service).all()
    counts = [n for n in _SHORT_HOLDS if (n >= 1 or not budgeted) and not (constant and n % 1)]
    high = queue.max_hold_time or max(service * most_services, queue.min_hold_time or 0)
    while counts[-1] * service < high:
        counts.append(math.ceil(counts[-1] * _HOLD_RATIO))
    # With constant service, n of them fit in just under n if the last need only start in time.
    exact = constant and not ring.queues["finish_in_time"][index]
    values = [(n - 0.01 * exact) * service for n in counts]
    low = queue.min_hold_time or min(values[0], high)
    return _ladder(values, low, high, queue.hold_time or high, 6 if exact else 3)


def _quanta(queue: Queue, service: float, longest: float, budgeted: bool) -> list[float]:
    """As with hold times, a budget must not be met by a quantum that is below a service."""
    present = [queue.quantum] if queue.quantum else []
    usual = ladders.round_up(service * (1 if budgeted else _LEAST_QUANTUM), 2)
    low = queue.min_quantum or min(usual, *present, queue.max_quantum or usual)
    high = queue.max_quantum or max(ladders.round_up(longest, 2), *present, low)
    return ladders.within((*present, *ladders.round_values(low, high, ladders.COARSE)), low, high)


def _may_stay(knob: Knob, queue: Queue, named: Sequence[str]) -> bool:
    """Whether the bounds that the user wrote allow the present value. `named` are the goal's."""
    key = f"max_{knob.field}"
    if knob.present > knob.ladder[-1]:
        return getattr(queue, key, None) is None and key not in named
    return knob.present >= (getattr(queue, f"min_{knob.field}", None) or 0)


def _line_knobs(
    polling: PollingSystem, ring: Ring, decisions: Sequence[str], budgeted: bool
) -> Iterator[Knob]:
    goal, services, rates = polling.goal, ring.line_services(), ring.line_sums(ring.rates)
    most_places = min(goal.max_buffer, goal.total_buffer or goal.max_buffer)
    for index in np.flatnonzero(ring.visited).tolist():
        queue, busy = polling.queues[index], rates[index] > 0
        found: dict[str, Sequence[float]] = {}
        if "limits" in decisions and "limit" not in queue.pin:
            found["limit"] = _counts(queue, "limit", goal.max_limit)
        if "buffers" in decisions and "buffer" not in queue.pin:
            found["buffer"] = _counts(queue, "buffer", most_places)
        if "hold_times" in decisions and "hold_time" not in queue.pin and services[index]:
            found["hold_time"] = _holds(queue, ring, index, goal.max_limit, budgeted)
        if "disciplines" in decisions and "discipline" not in queue.pin and busy:
            found["gated"] = range(2)
        if "quanta" in decisions and "quantum" not in queue.pin and services[index]:
            longest = goal.max_limit * float(services.max())
            found["quantum"] = _quanta(queue, float(services[index]), longest, budgeted)
        for field, ladder in found.items():
            present = ring.queues[field][index].item()
            knob = Knob(f"{field}:{queue.name}", field, index, ladder, present)
            long = _COUNT_STRIDES if len(ladder) > _LONG_LADDER else (1,)
            yield replace(
                knob,
                may_stay=_may_stay(knob, queue, tuple(goal.given())),
                strides=_QUANTUM_STRIDES if field == "quantum" else long,
            )


def ring_knobs(
    polling: PollingSystem, ring: Ring, decisions: Sequence[str], *, budgeted: bool
) -> Iterator[Knob]:
    """A queue that joins another's line has none."""
    yield from _line_knobs(polling, ring, decisions, budgeted)
    if "target_rotation" in decisions:
        (low, high), now = ring.target_range, ring.target_rotation
        count = math.ceil(math.log(high / low) / _TARGET_LOG_STEP) + 1
        targets = np.geomspace(low, high, count).tolist()
        ladder = _ladder(targets, min(low, now), max(high, now), now, 2)
        yield Knob("target_rotation", "target_rotation", -1, ladder, now)


def queue_kinds(polling: PollingSystem, ring: Ring) -> list[Hashable]:
    """Queues are identical if they and the streams in their lines differ only in name and phase."""
    own = [
        (
            *(value for key, value in queue if key not in ("name", "joins", "phase")),
            *row[["uses_timer", "one_when_late", "finish_in_time", "release"]].tolist(),
        )
        for queue, row in zip(polling.queues, ring.queues, strict=True)
    ]
    lines: dict[int, list[Hashable]] = {}
    for kind, line in zip(own, ring.queues["line"].tolist(), strict=True):
        lines.setdefault(line, []).append(kind)
    return [(kind, *lines[line]) for kind, line in zip(own, ring.queues["line"], strict=True)]


def pinned_positions(polling: PollingSystem, decisions: Sequence[str]) -> dict[int, int]:
    """The place in the order of each queue that may not move."""
    order, queues = polling.indices(polling.order), polling.queues
    pinned = [index for index in dict.fromkeys(order) if "position" in queues[index].pin]
    reordered = "table" in decisions or ("order" in decisions and len(order) > len(set(order)))
    if pinned and reordered:
        raise ModelError(
            f"queue {polling.names[pinned[0]]!r}: key 'pin': a position can be kept in an order "
            "but not in a table; bound the queue's visits with max_visits instead"
        )
    return {index: order.index(index) for index in pinned}
