"""The table from a decision's scale to its grid: the values that a search may give a queue's key.

Every decision with a scale gets its grid here, whether it belongs to a ring's lines, to a
scheduler's policy or to neither. A new scale is a function from a `QueueKey` to a `ValueGrid`,
a name in `Scale`, and an entry in `GRIDS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.search.spaces import grids
from polopt.search.spaces.space import Bound, Reach, Variable
from polopt.system.decisions import Decision, Scale
from polopt.system.goal import Goal
from polopt.system.polling_queue import Queue
from polopt.system.priority_class import PriorityClass

LEAST_SPARE = 0.02
"""The share of the servers that is taken to be spare in an overloaded model, to keep it finite."""

# Where no key bounds a setting, it may rise to this many units, or to this many times its value.
_DEFAULT_UNITS = 16
_DEFAULT_RISE = 4
# Hold times to try, in mean services; beyond these each is `_HOLD_RATIO` times the last.
_SHORT_HOLDS = (0.01, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8)
_HOLD_RATIO = 1.15
_POLICY_STRIDES = (18, 6, 2, 1)  # about 75%, 20%, 6% and 3%
_UNDER_A_PIN = 10  # a share may be this many times less than a pinned one, if only as a fraction


@dataclass(frozen=True, eq=False)
class Scope:
    """What the grids of one search depend on.

    Attributes
    ----------
    services, rates
        The mean service and the arrival rate of each queue, or of its whole line where the
        settings are those of a ring's lines.
    highest_limit
        The largest limit that the protocol allows. If None, unlimited service may be tried.
    total_buffer
        The budget of waiting places, or 0 if there is none.
    charges_rotation
        Whether the longest rotation is capped or minimised.
    """

    queues: Sequence[Queue | PriorityClass]
    system: System
    goal: Goal
    reach: Reach
    services: Floats
    rates: Floats
    highest_limit: int | None = None
    total_buffer: int = 0
    charges_rotation: bool = False


@dataclass(frozen=True)
class ValueGrid:
    """The ascending values that a key may take. It is empty where the key has no effect.

    `upper` is the bound that ends it, if one could be lifted. With `top_is_none`, the last value
    is the same as leaving the key out. `strides` and `is_count` are those of a `Variable`.
    """

    values: Sequence[float] = ()
    upper: Bound | None = None
    strides: tuple[int, ...] = (1,)
    is_count: bool = False
    top_is_none: bool = False


@dataclass(frozen=True)
class QueueKey:
    """The key that a decision sets, at the queue with this index.

    The classes of a scheduler's policy have one grid between them. `peers` then lists those whose
    key varies, and `pinned` those whose key is pinned.
    """

    decision: Decision
    index: int
    scope: Scope
    peers: Sequence[int] = ()
    pinned: Sequence[int] = ()

    @property
    def queue(self) -> Queue | PriorityClass:
        return self.scope.queues[self.index]

    @property
    def present(self) -> float | None:
        """The model's own value, if that is a number."""
        value = getattr(self.queue, self.decision.key)
        return value if isinstance(value, int | float) else None

    @property
    def service(self) -> float:
        return float(self.scope.services[self.index])

    @property
    def own_minimum(self) -> float | None:
        """The queue's `min_` key for this setting, if it has one."""
        return getattr(self.queue, f"min_{self.decision.key}", None)

    @property
    def own_maximum(self) -> float | None:
        """The queue's `max_` key for this setting, if it has one."""
        return getattr(self.queue, f"max_{self.decision.key}", None)

    @property
    def lowest(self) -> float | None:
        """The queue's own lower bound, unless the search has lifted it."""
        if self.scope.reach.lifted == f"min_{self.decision.key}":
            return None
        return self.own_minimum

    def highest(self, unit: float = 1) -> tuple[float, Bound]:
        """Return the largest value to try, and the bound that sets it.

        That is the queue's own bound, or else the goal's, or else a default. The last two count
        in this `unit`.
        """
        goal = self.scope.goal
        key = self.decision.key
        if self.own_maximum:
            high = self.own_maximum
            bound = Bound(f"max_{key}")
        elif self.decision.goal_keys:
            goal_key = self.decision.goal_keys[0]
            high = unit * getattr(goal, goal_key)
            bound = Bound(goal_key, is_default=goal_key not in goal.given())
        else:
            high = max(_DEFAULT_RISE * (self.present or 0), _DEFAULT_UNITS * unit)
            bound = Bound(f"the largest {key}", is_default=True)
        return max(high * self.scope.reach.factor(bound), self.lowest or 0), bound

    def values_at(self, indices: Sequence[int]) -> list[float]:
        """Return the model's values of the same key at other queues."""
        return [getattr(self.scope.queues[index], self.decision.key) for index in indices]

    def grid(self) -> ValueGrid:
        """Return the grid of the decision's scale."""
        assert self.decision.scale is not None
        return GRIDS[self.decision.scale](self)

    def variable(self, grid: ValueGrid, present: float) -> Variable:
        """Return the variable for this key, given its present value in the grid's terms."""
        upper = grid.upper
        is_too_high = present > grid.values[-1] and upper is not None and not upper.is_default
        is_too_low = present < (self.own_minimum or 0)
        return Variable(
            name=f"{self.decision.column}:{self.queue.name}",
            column=self.decision.column,
            queue=self.index,
            grid=grid.values,
            present=present,
            may_stay=not (is_too_high or is_too_low),
            strides=grid.strides,
            is_count=grid.is_count,
            lower=Bound(f"min_{self.decision.key}") if self.lowest else None,
            upper=upper,
        )


def typical_wait(system: System) -> float:
    """Return the longest deadline, or the typical wait of those who wait at all, if that is longer.

    That wait is the mean residual service over the spare capacity, as under first come, first
    served.
    """
    loads = system.loads
    scvs = np.array([time.scv for time in system.service_times])
    residual = loads @ (system.services * (1 + scvs) / 2) / loads.sum()
    spare = max(system.servers - loads.sum(), LEAST_SPARE * system.servers)
    deadlines = system.stakes.deadline
    return float(deadlines[deadlines < math.inf].max(initial=residual / spare))


def _strides(is_long: bool) -> tuple[int, ...]:
    """Return the strides of a descent, which crosses a long grid eight choices at a time."""
    return (8, 1) if is_long else (1,)


def _switch_grid(key: QueueKey) -> ValueGrid:
    """Return 0 and 1, for off and on, wherever there is traffic."""
    if not key.scope.rates[key.index]:
        return ValueGrid()
    return ValueGrid(range(2))


def _count_grid(key: QueueKey) -> ValueGrid:
    """Return every whole number between the bounds, as for a limit or a buffer."""
    scope = key.scope
    is_limit = key.decision.key == "limit"
    low = int(key.lowest or 1)
    high, bound = key.highest()
    if is_limit and scope.highest_limit and high >= scope.highest_limit:
        bound = Bound("the protocol's highest limit")
        high = scope.highest_limit * scope.reach.factor(bound)
    if is_limit and key.present and not scope.rates[key.index]:
        # A line with no traffic gains nothing from a higher limit.
        return ValueGrid(range(low, max(int(min(key.present, high)), low) + 1), is_count=True)

    counts: Sequence[float] = range(low, int(high) + 1)
    upper: Bound | None = bound
    may_do_without = is_limit and not (scope.highest_limit or scope.charges_rotation)
    if key.decision.key == "buffer" and 0 < scope.total_buffer <= high and not key.own_maximum:
        # The budget ends this grid, so lifting the bound would gain nothing.
        counts = range(low, max(scope.total_buffer, low) + 1)
        upper = None
    elif may_do_without and scope.reach.factor(bound) > 1:
        counts = [*counts, UNLIMITED]
    return ValueGrid(counts, upper, _strides(len(counts) > 100), is_count=True)


def _has_constant_service(key: QueueKey) -> bool:
    """Return whether all the customers whom the key concerns take the same time."""
    system = key.scope.system
    if not (isinstance(system, Ring) and key.decision.of_lines):
        return system.service_times[key.index].scv == 0
    in_line = system.queues["line"] == key.index
    streams = system.queues[in_line & (system.active | (system.services == key.service))]
    return not streams["service_scv"].any() and bool((streams["service"] == key.service).all())


def _hold_grid(key: QueueKey) -> ValueGrid:
    """Return times that hold some number of the queue's services, as for a hold time."""
    service = key.service
    if not service:
        return ValueGrid()
    high, bound = key.highest(unit=service)
    is_constant = _has_constant_service(key)

    counts = list(_SHORT_HOLDS)
    if key.scope.charges_rotation:
        # The budget charges the hold time, though a visit serves one customer however short that
        # is. So no hold time may be much below a service.
        counts = [count for count in counts if count >= 1]
    if is_constant:
        counts = [count for count in counts if count % 1 == 0]
    while counts[-1] * service < high:
        counts.append(math.ceil(counts[-1] * _HOLD_RATIO))

    system = key.scope.system
    must_finish = isinstance(system, Ring) and system.queues["finish_in_time"][key.index]
    digits = 3
    if is_constant and not must_finish:
        # Where the last service need only start in time, n of them fit in just under n.
        counts = [count - 0.01 for count in counts]
        digits = 6
    times = [count * service for count in counts]
    low = key.lowest or min(times[0], high)
    values = grids.rounded_within(times, low, high, key.present or high, digits)
    return ValueGrid(values, bound, _strides(len(values) > 100))


def _time_grid(key: QueueKey) -> ValueGrid:
    """Return round times from a tenth of a service to many of the longest, as for a quantum.

    They start so low in order that one queue can be outweighed by the others.
    """
    if key.peers:
        return _policy_time_grid(key)
    if not key.service:
        return ValueGrid()
    high, bound = key.highest(unit=float(key.scope.services.max()))
    if not key.own_maximum:
        high = max(grids.round_up(high, 2), key.present or 0)

    # As with hold times, a budget must not be met by a quantum that is below a service.
    fewest_services = 1 if key.scope.charges_rotation else 0.1
    present = [key.present] if key.present else []
    low = key.lowest or min(grids.round_up(key.service * fewest_services, 2), *present, high)
    values = grids.within((*present, *grids.round_values(low, high, grids.COARSE)), low, high)
    return ValueGrid(values, bound, strides=(8, 3, 1))


def _policy_time_grid(key: QueueKey) -> ValueGrid:
    """Return one grid of times for all of a policy's classes, so that their ratios can be kept."""
    services = key.scope.services[key.scope.system.active]
    high, bound = key.highest(unit=services.max())
    low = grids.round_up(services.min() / 10, 1)
    values = grids.round_values(low, grids.round_up(high, 2), grids.COARSE)
    return ValueGrid(values, bound, _POLICY_STRIDES)


def _ratio_grid(key: QueueKey) -> ValueGrid:
    """Return round whole numbers, as for shares, and fractions too beside a small pinned one."""
    high, bound = key.highest()
    values = grids.whole_numbers(high)
    if key.pinned:
        low = grids.round_up(min(key.values_at(key.pinned)) / _UNDER_A_PIN, 1)
        fractions = grids.round_values(low, 1, grids.COARSE) if low < 1 else []
        values = grids.within((*fractions, *values), 0, high)
    return ValueGrid(values, bound, _POLICY_STRIDES)


def _lead_grid(key: QueueKey) -> ValueGrid:
    """Return 0, and round times from a fiftieth of a typical wait to ten, as for a head start."""
    present = key.values_at(key.peers) or [key.present or 0]
    wait = typical_wait(key.scope.system)
    bound = Bound(f"the longest {key.decision.key.replace('_', ' ')}", is_default=True)
    high = grids.round_up(max(10 * wait, *present) * key.scope.reach.factor(bound), 1)
    times = grids.round_values(grids.round_up(wait / 50, 1), high, grids.COARSE)
    return ValueGrid(grids.within((0, *present, *times), 0, high), bound, _POLICY_STRIDES)


def _counts_up_to(high: float, present: float | None) -> list[float]:
    return grids.within((*grids.whole_numbers(high), present or 1), 1, high)


def _servers_grid(key: QueueKey) -> ValueGrid:
    """Return numbers of servers. A cap of all the servers is the same as none."""
    servers = key.scope.system.servers
    if servers == 1:
        return ValueGrid()
    counts = _counts_up_to(servers, key.present)
    return ValueGrid(counts, strides=_strides(servers > 50), is_count=True, top_is_none=True)


def _window_grid(key: QueueKey) -> ValueGrid:
    """Return round whole numbers that reach at least as far as the queue's batch."""
    high, bound = key.highest()
    batch = key.scope.system.batches[key.index]
    high = max(high, batch * key.scope.reach.factor(bound))
    return ValueGrid(_counts_up_to(high, key.present), bound, _strides(high > 50), is_count=True)


GRIDS: dict[Scale, Callable[[QueueKey], ValueGrid]] = {
    "count": _count_grid,
    "switch": _switch_grid,
    "hold": _hold_grid,
    "time": _time_grid,
    "ratio": _ratio_grid,
    "lead": _lead_grid,
    "servers": _servers_grid,
    "window": _window_grid,
}
