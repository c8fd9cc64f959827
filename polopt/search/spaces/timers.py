"""The variables of timers, for rings and priority classes alike: their periods and their phases."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError
from polopt.search.spaces import grids
from polopt.search.spaces.scales import LEAST_SPARE
from polopt.search.spaces.space import Bound, Choices, Order, Reach, Variable
from polopt.system.goal import Goal
from polopt.system.polling_queue import Queue
from polopt.system.priority_class import PriorityClass

S = TypeVar("S", Ring, Classes)

# The shares of the spare capacity that seeds give to the timers.
_SEED_LOADS = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
_PERIOD_STRIDES = (16, 4, 1)  # about 11%, 3% and 0.7%
_PHASE_STRIDES = (9, 3, 1)


def _given_bounds(queue: Queue | PriorityClass, goal: Goal) -> tuple[float | None, float | None]:
    """Return the shortest and the longest period that the user allows, or None for no bound."""
    shortest = queue.min_period or goal.min_period
    longest = queue.max_period or goal.max_period
    # A queue's own bound overrides a contrary one of the goal's.
    if shortest and queue.max_period:
        shortest = min(shortest, queue.max_period)
    if shortest and longest:
        longest = max(longest, shortest)
    if longest and longest < queue.jitter:
        raise ModelError(
            f"queue {queue.name!r}: key 'max_period': {longest:g} is below its 'jitter'"
        )
    return shortest, longest


class Timers:
    """The variables that set the periods and the phases of a system's timers.

    `variables` has the periods and then the phases, and a tuple of `Choices` follows that order.
    Where a period changes, a phase that varies keeps its share of the period.
    """

    def __init__(
        self,
        queues: Sequence[Queue | PriorityClass],
        system: Ring | Classes,
        goal: Goal,
        varied: Sequence[str],
        reach: Reach,
    ) -> None:
        self._sources = system.sources
        self._weights = system.stakes.weights
        self._timed: list[int] = np.flatnonzero(system.sources.timed).tolist()
        for decision in ("periods", "phases"):
            if decision in varied and not self._timed:
                raise ModelError(f"[optimize]: key 'vary': {decision} needs a queue with a timer")

        # How long one firing of each timer keeps the servers busy.
        self._work = system.batches * system.services / system.servers
        random_load = system.loads[~(system.sources.timed | system.sources.endless)].sum()
        self._spare = max(1 - float(random_load) / system.servers, LEAST_SPARE)

        self._periods = [
            self._period_variable(index, queues[index], goal, reach)
            for index in self._timed
            if "periods" in varied and "period" not in queues[index].pin
        ]
        self._phases = list(self._phase_variables(queues)) if "phases" in varied else []
        self.variables = [*self._periods, *self._phases]

    def _period_variable(
        self, index: int, queue: Queue | PriorityClass, goal: Goal, reach: Reach
    ) -> Variable:
        """Return the variable for one timer's period.

        By default it runs from the timer's own work, since no shorter one is stable, to ten times
        the present one or the shortest that all the timers could share.
        """
        present = float(self._sources.period[index])
        shortest, longest = _given_bounds(queue, goal)
        low = shortest or min(grids.round_up(self._work[index], 3), present)
        low = max(low, queue.jitter)
        shared_period = float(self._work[self._timed].sum()) / self._spare
        high = longest or max(grids.round_up(10 * max(present, shared_period), 2), low)
        low = min(low, high)

        # Any objective but the period itself would stretch a period without end.
        gives_way = not longest and goal.objective in (None, ("period",))
        upper = Bound("max_period", is_default=gives_way)
        high *= reach.factor(upper)
        lower = None
        if shortest:
            lower = Bound("min_period")
            low /= reach.factor(lower)
        low = max(low, queue.jitter)

        return Variable(
            name=f"period:{queue.name}",
            column="period",
            queue=index,
            grid=grids.within([present, *grids.round_values(low, high, grids.FINE)], low, high),
            present=present,
            may_stay=low <= present <= high,
            strides=_PERIOD_STRIDES,
            lower=lower,
            upper=upper,
        )

    def _phase_variables(self, queues: Sequence[Queue | PriorityClass]) -> Iterator[Variable]:
        """Yield a variable for each phase that is free to move."""
        periods = self._sources.period
        phases = self._sources.phase
        free = [index for index in self._timed if "phase" not in queues[index].pin]
        known = [index for index in self._timed if not math.isnan(phases[index])]
        # Only differences between phases matter, so one timer with a known phase keeps it.
        if known and set(known) <= set(free):
            free.remove(known[0])

        for index in free:
            period = float(periods[index])
            present = float(phases[index])
            step = grids.round_step(max(periods.min() / 100, period / 2000))
            values = [float(f"{count * step:.12g}") for count in range(math.ceil(period / step))]
            grid = grids.within((present, *values), 0, period * (1 - 1e-12))
            name = f"phase:{queues[index].name}"
            yield Variable(name, "phase", index, grid, present, strides=_PHASE_STRIDES, cyclic=True)

    def _periods_at(self, choices: Sequence[int]) -> Floats:
        """Return every queue's period, given choices that begin with those of the periods."""
        periods = self._sources.period.copy()
        for variable, choice in zip(self._periods, choices, strict=False):
            periods[variable.queue] = variable.value(choice)
        return periods

    def applied(self, system: S, choices: Sequence[int]) -> S:
        """Return the system with its timers set by the last of these choices."""
        if not self.variables:
            return system
        choices = choices[-len(self.variables) :]
        periods = self._periods_at(choices)
        phases = self._sources.phase.copy()
        for variable, choice in zip(self._phases, choices[len(self._periods) :], strict=True):
            phase = variable.value(choice)
            stretch = periods[variable.queue] / self._sources.period[variable.queue]
            if stretch != 1:
                phase = float(f"{phase * stretch:.4g}")
            phases[variable.queue] = phase
        return system.with_timers(periods, phases)

    def seeds(self, order: Order) -> list[Choices]:
        """Return the present timers, and then staggered ones at a range of periods.

        `order` is that in which the server meets the queues.
        """
        seeds = [tuple(variable.nearest for variable in self.variables)]
        for period_choices in dict.fromkeys(self._period_seeds()):
            staggerings = self._phase_seeds(self._periods_at(period_choices), order)
            if self._periods:
                # Beside a range of periods, one way to stagger each is enough.
                staggerings = itertools.islice(staggerings, 1)
            seeds += [period_choices + phase_choices for phase_choices in staggerings]
        return list(dict.fromkeys(seeds))

    def _period_seeds(self) -> Iterator[Choices]:
        """Yield the present periods, and then periods of three shapes at a range of loads.

        The shapes are the present ratios, one period for all, and the square-root rule: for a
        given load, periods in proportion to sqrt(work / weight) have the least weighted mean.
        """
        yield tuple(variable.nearest for variable in self._periods)
        free = [variable.queue for variable in self._periods]
        if not free:
            return
        present = self._sources.period
        pinned = [index for index in self._timed if index not in free]
        pinned_load = float((self._work / present)[pinned].sum())
        spare = max(self._spare - pinned_load, LEAST_SPARE)

        work = self._work[free]
        weights = self._weights[free]
        least_weight = 1e-3 * weights.max() or 1
        by_square_root = np.sqrt(work / np.maximum(weights, least_weight))
        for shape in (present[free], np.ones(len(free)), by_square_root):
            for load in _SEED_LOADS:
                periods = shape * (work / shape).sum() / (load * spare)
                pairs = zip(self._periods, periods, strict=True)
                yield tuple(variable.choice_for(period) for variable, period in pairs)

    def _phase_seeds(self, periods: Floats, order: Order) -> Iterator[Choices]:
        """Yield the timers one after another, in the server's order and then against it."""
        if not self._phases:
            yield ()
            return
        queues_met = dict.fromkeys((*order, *self._timed))
        timed = set(self._timed)
        forwards = [queue for queue in queues_met if queue in timed]
        for sequence in (forwards, forwards[::-1]):
            yield self._phase_choices(self._staggered(periods, sequence), periods)

    def _phase_choices(self, phases: Floats, periods: Floats) -> Choices:
        """Return the choices that give these phases under these periods."""
        choices = []
        for variable in self._phases:
            # A phase's grid is laid over the present period.
            share = phases[variable.queue] / periods[variable.queue] % 1
            choices.append(variable.choice_for(share * self._sources.period[variable.queue]))
        return tuple(choices)

    def _anchor(self) -> int | None:
        """Return the first timer whose phase is known and does not vary, if there is one."""
        free = {variable.queue for variable in self._phases}
        for index in self._timed:
            if index not in free and not math.isnan(self._sources.phase[index]):
                return index
        return None

    def _staggered(self, periods: Floats, sequence: list[int]) -> Floats:
        """Return phases in this sequence through the shortest period, spaced by their work."""
        phases = np.zeros(len(periods))
        work = self._work[sequence]
        phases[sequence] = (np.cumsum(work) - work) / work.sum() * periods.min()
        anchor = self._anchor()
        if anchor is not None:
            phases += self._sources.phase[anchor] - phases[anchor]
        return phases
