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
from polopt.search.spaces.space import Bound, Choices, Order, Reach, Variable
from polopt.system.goal import Goal
from polopt.system.polling_queue import Queue
from polopt.system.priority_class import PriorityClass

S = TypeVar("S", Ring, Classes)

# The shares of the spare capacity that seeds give to the timers.
_SEED_LOADS = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
_LEAST_SPARE = 0.02  # so that an overloaded model still gets finite bounds


class Timers:
    """`variables` has the periods and then the phases, and a tuple of `Choices` follows that order.

    Where a period changes, a phase that varies keeps its share of the period.
    """

    def __init__(
        self,
        queues: Sequence[Queue | PriorityClass],
        system: Ring | Classes,
        goal: Goal,
        decisions: Sequence[str],
        reach: Reach,
    ) -> None:
        self._sources = system.sources
        self._weights = system.stakes.weights
        self._timed: list[int] = np.flatnonzero(system.sources.timed).tolist()
        for decision in ("periods", "phases"):
            if decision in decisions and not self._timed:
                raise ModelError(f"[optimize]: key 'vary': {decision} needs a queue with a timer")
        self._work = system.batches * system.services / system.servers
        others = system.loads[~(system.sources.timed | system.sources.endless)].sum()
        self._spare = max(1 - float(others) / system.servers, _LEAST_SPARE)
        free = [i for i in self._timed if "periods" in decisions and "period" not in queues[i].pin]
        self._periods = [self._period_variable(index, queues[index], goal, reach) for index in free]
        self._phases = list(self._phase_variables(queues)) if "phases" in decisions else []
        self.variables = [*self._periods, *self._phases]

    def _period_variable(
        self, index: int, queue: Queue | PriorityClass, goal: Goal, reach: Reach
    ) -> Variable:
        """By default a period runs from the timer's own work, since no shorter one is stable, to
        ten times the present one or the shortest that all the timers could share."""
        present = float(self._sources.period[index])
        least = queue.min_period or goal.min_period
        most = queue.max_period or goal.max_period
        # A queue's own bound overrides a contrary one of the goal's.
        least = least and min(least, queue.max_period or math.inf)
        most = most and max(most, least or 0)
        if most and most < queue.jitter:
            raise ModelError(
                f"queue {queue.name!r}: key 'max_period': {most:g} is below its 'jitter'"
            )
        shared = float(self._work[self._timed].sum()) / self._spare
        low = max(least or min(grids.round_up(self._work[index], 3), present), queue.jitter)
        high = most or max(grids.round_up(10 * max(present, shared), 2), low)
        # Any objective but the period itself would stretch a period without end.
        gives_way = not most and goal.objective in (None, ("period",))
        lower = Bound("min_period") if least else None
        upper = Bound("max_period", gives_way)
        low = max(min(low, high) / (reach.factor(lower) if lower else 1), queue.jitter)
        high *= reach.factor(upper)
        values = [present, *grids.round_values(low, high, grids.FINE)]
        grid = grids.within(values, low, high)
        allowed = low <= present <= high
        name = f"period:{queue.name}"
        strides = (16, 4, 1)  # about 11%, 3% and 0.7%
        return Variable(
            name, "period", index, grid, present, allowed, strides, lower=lower, upper=upper
        )

    def _phase_variables(self, queues: Sequence[Queue | PriorityClass]) -> Iterator[Variable]:
        """Only differences between phases matter, so one timer with a known phase keeps it."""
        periods = self._sources.period
        phases = self._sources.phase
        free = [index for index in self._timed if "phase" not in queues[index].pin]
        known = [index for index in self._timed if not math.isnan(phases[index])]
        if known and set(known) <= set(free):
            free.remove(known[0])
        for index in free:
            period = float(periods[index])
            present = float(phases[index])
            step = grids.round_step(max(periods.min() / 100, period / 2000))
            values = (float(f"{n * step:.12g}") for n in range(math.ceil(period / step)))
            grid = grids.within((present, *values), 0, period * (1 - 1e-12))
            name = f"phase:{queues[index].name}"
            yield Variable(name, "phase", index, grid, present, strides=(9, 3, 1), cyclic=True)

    def _periods_at(self, choices: Sequence[int]) -> Floats:
        periods = self._sources.period.copy()
        for variable, choice in zip(self._periods, choices, strict=False):
            periods[variable.queue] = variable.value(choice)
        return periods

    def applied(self, system: S, choices: Sequence[int]) -> S:
        """The system with its timers set by the last of these choices."""
        if not self.variables:
            return system
        choices = choices[-len(self.variables) :]
        periods = self._periods_at(choices)
        phases = self._sources.phase.copy()
        for variable, choice in zip(self._phases, choices[len(self._periods) :], strict=True):
            stretch = periods[variable.queue] / self._sources.period[variable.queue]
            phase = variable.value(choice)
            phases[variable.queue] = phase if stretch == 1 else float(f"{phase * stretch:.4g}")
        return system.with_timers(periods, phases)

    def seeds(self, order: Order) -> list[Choices]:
        """The present timers first. `order` is that in which the server meets the queues."""
        found = [tuple(variable.nearest for variable in self.variables)]
        for choices in dict.fromkeys(self._period_seeds()):
            looks = self._phase_seeds(self._periods_at(choices), order)
            # Beside a range of periods, one way to stagger each is enough.
            found += [choices + look for look in itertools.islice(looks, 1 if choices else None)]
        return list(dict.fromkeys(found))

    def _period_seeds(self) -> Iterator[Choices]:
        """At a range of loads: the present ratios, one period for all, and the square-root rule.

        For a given load, periods in proportion to sqrt(work / weight) have the least weighted mean.
        """
        yield tuple(variable.nearest for variable in self._periods)
        queues = [variable.queue for variable in self._periods]
        if not queues:
            return
        work = self._work[queues]
        weights = self._weights[queues]
        present = self._sources.period
        pinned = [index for index in self._timed if index not in queues]
        spare = max(self._spare - float((self._work / present)[pinned].sum()), _LEAST_SPARE)
        by_rule = np.sqrt(work / np.maximum(weights, 1e-3 * weights.max() or 1))
        for shape, load in itertools.product((present[queues], work * 0 + 1, by_rule), _SEED_LOADS):
            periods = shape * (work / shape).sum() / (load * spare)
            yield tuple(k.choice_for(p) for k, p in zip(self._periods, periods, strict=True))

    def _phase_seeds(self, periods: Floats, order: Order) -> Iterator[Choices]:
        """The timers one after another, in the order that the server meets them and against it."""
        if not self._phases:
            yield ()
            return
        place = {queue: at for at, queue in enumerate(dict.fromkeys((*order, *self._timed)))}
        in_turn = sorted(self._timed, key=place.__getitem__)
        for turn in (in_turn, in_turn[::-1]):
            yield self._choices_for(self._in_turn(periods, turn), periods)

    def _choices_for(self, phases: Floats, periods: Floats) -> Choices:
        def choice(variable: Variable) -> int:
            share = phases[variable.queue] / periods[variable.queue] % 1
            return variable.choice_for(share * self._sources.period[variable.queue])

        return tuple(map(choice, self._phases))

    def _fixed(self) -> list[int]:
        """The timers whose phase is known and does not vary."""
        free = {variable.queue for variable in self._phases}
        return [i for i in self._timed if i not in free and not math.isnan(self._sources.phase[i])]

    def _in_turn(self, periods: Floats, turn: Sequence[int]) -> Floats:
        """One after another through the shortest period, each with room for its share of work."""
        phases = np.zeros(len(periods))
        work = self._work[list(turn)]
        phases[list(turn)] = (np.cumsum(work) - work) / work.sum() * periods.min()
        for anchor in self._fixed()[:1]:
            phases += self._sources.phase[anchor] - phases[anchor]
        return phases
