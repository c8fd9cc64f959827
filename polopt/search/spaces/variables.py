"""The variables of a ring's lines: which settings may move, and over what values."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.runtime.errors import ModelError
from polopt.search.spaces import grids
from polopt.search.spaces.space import Bound, Reach, Variable
from polopt.system.decisions import Decision, line_decisions
from polopt.system.goal import Goal
from polopt.system.polling import PollingSystem
from polopt.system.polling_queue import Queue

# Hold times to try, in mean services; beyond these each is `_HOLD_RATIO` times the last.
_SHORT_HOLDS = (0.01, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8)
_HOLD_RATIO = 1.15


def _grid(
    values: Sequence[float], low: float, high: float, current: float, digits: int
) -> list[float]:
    rounded = (grids.round_up(value, digits) for value in (low, *values))
    return grids.within((current, high, *rounded), low, high)


def _holds(queue: Queue, ring: Ring, index: int, high: float, budgeted: bool) -> list[float]:
    """A rotation budget charges the hold time, though a visit serves one customer however short
    that is. So under a budget no hold time is much below a service."""
    service = float(ring.line_services()[index])
    streams = ring.queues[
        (ring.queues["line"] == index) & (ring.active | (ring.services == service))
    ]
    constant = not streams["service_scv"].any() and (streams["service"] == service).all()
    counts = [n for n in _SHORT_HOLDS if (n >= 1 or not budgeted) and not (constant and n % 1)]
    while counts[-1] * service < high:
        counts.append(math.ceil(counts[-1] * _HOLD_RATIO))
    # With constant service, n of them fit in just under n if the last need only start in time.
    exact = constant and not ring.queues["finish_in_time"][index]
    values = [(n - 0.01 * exact) * service for n in counts]
    low = queue.min_hold_time or min(values[0], high)
    return _grid(values, low, high, queue.hold_time or high, 6 if exact else 3)


def _quanta(queue: Queue, service: float, high: float, budgeted: bool) -> list[float]:
    """From a tenth of a service, so that a queue can be outweighed. But as with hold times, a
    budget must not be met by a quantum that is below a service."""
    present = [queue.quantum] if queue.quantum else []
    low = queue.min_quantum or min(
        grids.round_up(service * (1 if budgeted else 0.1), 2), *present, high
    )
    return grids.within((*present, *grids.round_values(low, high, grids.COARSE)), low, high)


class RingVariables:
    """`highest_limit` is the equipment's; where there is none, it can do without a limit."""

    def __init__(
        self,
        polling: PollingSystem,
        ring: Ring,
        reach: Reach,
        highest_limit: int | None,
        scorer: Scorer,
    ) -> None:
        self._polling = polling
        self._ring = ring
        self._reach = reach
        self._highest_limit = highest_limit
        self._total_buffer = int(scorer.total_buffer or 0)
        self._budgeted = scorer.max_rotation is not None or "rotation" in scorer.objectives
        self._services = ring.line_services()
        self._rates = ring.line_sums(ring.rates)

    def _least(self, row: Decision, queue: Queue) -> float | None:
        """The queue's own lower bound, unless that is lifted."""
        name = f"min_{row.key}"
        return None if self._reach.lifted == name else getattr(queue, name, None)

    def _upper(self, row: Decision, queue: Queue, unit: float) -> tuple[float, Bound]:
        """The queue's own bound, or else the goal's, which counts in this `unit`."""
        goal: Goal = self._polling.goal
        if high := getattr(queue, f"max_{row.key}"):
            bound = Bound(f"max_{row.key}")
        else:
            ceiling = row.goal_keys[0]
            high = unit * getattr(goal, ceiling)
            bound = Bound(ceiling, ceiling not in goal.given())
        high = max(high * self._reach.factor(bound), self._least(row, queue) or 0)
        if row.key == "limit" and high >= (self._highest_limit or math.inf):
            bound = Bound("the protocol's highest limit")
            high = (self._highest_limit or 1) * self._reach.factor(bound)
        return high, bound

    def _grid(self, row: Decision, index: int) -> tuple[Sequence[float], Bound | None]:
        queue = self._polling.queues[index]
        service = float(self._services[index])
        if row.scale == "switch":
            return range(2 * bool(self._rates[index])), None
        if row.scale == "count":
            high, bound = self._upper(row, queue, 1)
            low = int(self._least(row, queue) or 1)
            total = self._total_buffer
            if row.key == "buffer" and total and total <= high and not queue.max_buffer:
                return range(low, max(total, low) + 1), None
            counts = range(low, int(high) + 1)
            may_do_without = row.key == "limit" and not (self._highest_limit or self._budgeted)
            if may_do_without and self._reach.factor(bound) > 1:
                return [*counts, UNLIMITED], bound
            return counts, bound
        if not service:
            return (), None
        queue = queue if self._least(row, queue) else queue.replace(**{f"min_{row.key}": None})
        if row.scale == "hold":
            high, bound = self._upper(row, queue, service)
            return _holds(queue, self._ring, index, high, self._budgeted), bound
        high, bound = self._upper(row, queue, float(self._services.max()))
        high = high if queue.max_quantum else max(grids.round_up(high, 2), queue.quantum or 0)
        return _quanta(queue, service, high, self._budgeted), bound

    def _variable(self, row: Decision, index: int) -> Iterator[Variable]:
        queue = self._polling.queues[index]
        present = self._ring.queues[row.column][index].item()
        grid, upper = self._grid(row, index) if row.key not in queue.pin else ((), None)
        if grid:
            too_high = present > grid[-1] and upper is not None and not upper.is_default
            too_low = present < (getattr(queue, f"min_{row.key}", None) or 0)
            strides = (8, 3, 1) if row.scale == "quantum" else (8, 1) if len(grid) > 100 else (1,)
            name = f"{row.column}:{queue.name}"
            stays = not (too_high or too_low)
            yield Variable(
                name,
                row.column,
                index,
                grid,
                present,
                stays,
                strides,
                is_count=row.scale == "count",
                lower=Bound(f"min_{row.key}") if self._least(row, queue) else None,
                upper=upper,
            )

    def of(self, decisions: Sequence[str]) -> Iterator[Variable]:
        """A queue that joins another's line has none."""
        rows = [row for row in line_decisions() if row.name in decisions]
        for index in np.flatnonzero(self._ring.visited).tolist():
            for row in rows:
                yield from self._variable(row, index)
        if "target_rotation" in decisions:
            (low, high) = self._ring.target_range
            now = self._ring.target_rotation
            count = math.ceil(math.log(high / low) / 0.12) + 1  # about 13% apart
            grid = _grid(
                np.geomspace(low, high, count).tolist(), min(low, now), max(high, now), now, 2
            )
            yield Variable("target_rotation", "target_rotation", -1, grid, now)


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
    order = polling.indices(polling.order)
    queues = polling.queues
    pinned = [index for index in dict.fromkeys(order) if "position" in queues[index].pin]
    reordered = "table" in decisions or ("order" in decisions and len(order) > len(set(order)))
    if pinned and reordered:
        raise ModelError(
            f"queue {polling.names[pinned[0]]!r}: key 'pin': a position can be kept in an order "
            "but not in a table; bound the queue's visits with max_visits instead"
        )
    return {index: order.index(index) for index in pinned}
