"""The knobs of timers, for rings and priority classes alike: their periods and their phases."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError
from polopt.search.spaces import ladders
from polopt.search.spaces.space import Knob, Order
from polopt.system.goal import Goal
from polopt.system.polling_queue import Queue
from polopt.system.priority import PriorityClass

S = TypeVar("S", Ring, Classes)
Rungs = tuple[int, ...]

# With no max_period, a period may grow to this many times the present one, or the shortest one
# that all the timers could share, whichever is longer.
_LONGEST_PERIOD = 10
_PERIOD_STRIDES = (16, 4, 1)  # about 11%, 3% and 0.7%
# A phase moves in steps of at most this share of the shortest period, if the ladder's size allows.
_PHASE_STEP = 0.01
_MOST_PHASES = 2000
_PHASE_STRIDES = (9, 3, 1)
# The shares of the spare capacity that seeds give to the timers.
_SEED_LOADS = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
_LEAST_SPARE = 0.02  # so that an overloaded model still gets finite bounds
_RANDOM_LOOKS = 24
_MOST_TIMERS_PLACED = 200  # placing timers one by one takes time in proportion to their square


def _common_period(first: float, second: float) -> float:
    """The greatest common divisor: two timers' phases matter only modulo this."""
    return second / Fraction(first / second).limit_denominator(_MOST_PHASES).denominator


class Timers:
    """`knobs` has the periods and then the phases, and a tuple of `Rungs` follows that order.

    Where a period changes, a phase that varies keeps its share of the period.
    """

    def __init__(
        self,
        queues: Sequence[Queue | PriorityClass],
        system: Ring | Classes,
        goal: Goal,
        decisions: Sequence[str],
    ) -> None:
        self._sources, self._weights = system.sources, system.stakes.weights
        self._timed: list[int] = np.flatnonzero(system.sources.timed).tolist()
        for decision in ("periods", "phases"):
            if decision in decisions and not self._timed:
                raise ModelError(f"[optimize]: key 'vary': {decision} needs a queue with a timer")
        self._work = system.batches * system.services / system.servers
        others = system.loads[~(system.sources.timed | system.sources.endless)].sum()
        self._spare = max(1 - float(others) / system.servers, _LEAST_SPARE)
        free = [i for i in self._timed if "periods" in decisions and "period" not in queues[i].pin]
        self._periods = [self._period_knob(index, queues[index], goal) for index in free]
        self._phases = list(self._phase_knobs(queues)) if "phases" in decisions else []
        self.knobs = [*self._periods, *self._phases]

    def _period_knob(self, index: int, queue: Queue | PriorityClass, goal: Goal) -> Knob:
        """By default a period runs from the timer's own work, since no shorter one is stable."""
        present = float(self._sources.period[index])
        least, most = queue.min_period or goal.min_period, queue.max_period or goal.max_period
        # A queue's own bound overrides a contrary one of the goal's.
        least = least and min(least, queue.max_period or math.inf)
        most = most and max(most, least or 0)
        if most and most < queue.jitter:
            raise ModelError(
                f"queue {queue.name!r}: key 'max_period': {most:g} is below its 'jitter'"
            )
        shared = float(self._work[self._timed].sum()) / self._spare
        low = max(least or min(ladders.round_up(self._work[index], 3), present), queue.jitter)
        high = most or max(ladders.round_up(_LONGEST_PERIOD * max(present, shared), 2), low)
        low = min(low, high)
        values = [present, *ladders.round_values(low, high, ladders.FINE)]
        ladder, allowed = ladders.within(values, low, high), low <= present <= high
        name = f"period:{queue.name}"
        return Knob(name, "period", index, ladder, present, allowed, _PERIOD_STRIDES)

    def _phase_knobs(self, queues: Sequence[Queue | PriorityClass]) -> Iterator[Knob]:
        """Only differences between phases matter, so one timer with a known phase keeps it."""
        periods, phases = self._sources.period, self._sources.phase
        free = [index for index in self._timed if "phase" not in queues[index].pin]
        known = [index for index in self._timed if not math.isnan(phases[index])]
        if known and set(known) <= set(free):
            free.remove(known[0])
        for index in free:
            period, present = float(periods[index]), float(phases[index])
            step = ladders.round_step(max(_PHASE_STEP * periods.min(), period / _MOST_PHASES))
            values = (float(f"{n * step:.12g}") for n in range(math.ceil(period / step)))
            ladder = ladders.within((present, *values), 0, period * (1 - 1e-12))
            name = f"phase:{queues[index].name}"
            yield Knob(name, "phase", index, ladder, present, strides=_PHASE_STRIDES, cyclic=True)

    def _periods_at(self, rungs: Sequence[int]) -> Floats:
        periods = self._sources.period.copy()
        for knob, rung in zip(self._periods, rungs, strict=False):
            periods[knob.queue] = knob.value(rung)
        return periods

    def applied(self, system: S, rungs: Sequence[int]) -> S:
        """The system with its timers set by the last of these rungs."""
        if not self.knobs:
            return system
        rungs = rungs[-len(self.knobs) :]
        periods, phases = self._periods_at(rungs), self._sources.phase.copy()
        for knob, rung in zip(self._phases, rungs[len(self._periods) :], strict=True):
            stretch = periods[knob.queue] / self._sources.period[knob.queue]
            phase = knob.value(rung)
            phases[knob.queue] = phase if stretch == 1 else float(f"{phase * stretch:.4g}")
        return system.with_timers(periods, phases)

    def seeds(self, order: Order) -> list[Rungs]:
        """The present timers first. `order` is that in which the server meets the queues."""
        found = [tuple(knob.nearest for knob in self.knobs)]
        for rungs in dict.fromkeys(self._period_seeds()):
            looks = self._phase_seeds(self._periods_at(rungs), order)
            # Beside a range of periods, one way to stagger each is enough.
            found += [rungs + look for look in itertools.islice(looks, 1 if rungs else None)]
        return list(dict.fromkeys(found))

    def _period_seeds(self) -> Iterator[Rungs]:
        """At a range of loads: the present ratios, one period for all, and the square-root rule.

        For a given load, periods in proportion to sqrt(work / weight) have the least weighted mean.
        """
        yield tuple(knob.nearest for knob in self._periods)
        queues = [knob.queue for knob in self._periods]
        if not queues:
            return
        work, weights, present = self._work[queues], self._weights[queues], self._sources.period
        pinned = [index for index in self._timed if index not in queues]
        spare = max(self._spare - float((self._work / present)[pinned].sum()), _LEAST_SPARE)
        by_rule = np.sqrt(work / np.maximum(weights, 1e-3 * weights.max() or 1))
        for shape, load in itertools.product((present[queues], work * 0 + 1, by_rule), _SEED_LOADS):
            periods = shape * (work / shape).sum() / (load * spare)
            yield tuple(k.rung_for(p) for k, p in zip(self._periods, periods, strict=True))

    def _phase_seeds(self, periods: Floats, order: Order) -> Iterator[Rungs]:
        """A coarse look at the whole space: ways to keep timers apart, and then random phases."""
        if not self._phases:
            yield ()
            return
        place = {queue: at for at, queue in enumerate(dict.fromkeys((*order, *self._timed)))}
        in_turn = sorted(self._timed, key=place.__getitem__)
        for turn in (in_turn, in_turn[::-1]):
            yield self._rungs_for(self._in_turn(periods, turn), periods)
        if len(self._timed) <= _MOST_TIMERS_PLACED:
            load = float((self._work / periods).sum())
            hardest_first = sorted(in_turn, key=lambda index: (periods[index], -self._work[index]))
            for turn, room in itertools.product((hardest_first, in_turn), (1, 0.5, 0)):
                lengths = self._work * max(1 / load, 1) ** room
                yield self._rungs_for(self._one_by_one(periods, turn, lengths), periods)
        rng = np.random.default_rng(len(self._phases))
        for _ in range(_RANDOM_LOOKS):
            yield tuple(int(rng.integers(len(knob.ladder))) for knob in self._phases)

    def _rungs_for(self, phases: Floats, periods: Floats) -> Rungs:
        def rung(knob: Knob) -> int:
            share = phases[knob.queue] / periods[knob.queue] % 1
            return knob.rung_for(share * self._sources.period[knob.queue])

        return tuple(map(rung, self._phases))

    def _fixed(self) -> list[int]:
        """The timers whose phase is known and does not vary."""
        free = {knob.queue for knob in self._phases}
        return [i for i in self._timed if i not in free and not math.isnan(self._sources.phase[i])]

    def _in_turn(self, periods: Floats, turn: Sequence[int]) -> Floats:
        """One after another through the shortest period, each with room for its share of work."""
        phases, work = np.zeros(len(periods)), self._work[list(turn)]
        phases[list(turn)] = (np.cumsum(work) - work) / work.sum() * periods.min()
        for anchor in self._fixed()[:1]:
            phases += self._sources.phase[anchor] - phases[anchor]
        return phases

    def _one_by_one(self, periods: Floats, turn: Sequence[int], lengths: Floats) -> Floats:
        """Put each timer where its work, of the given length, least overlaps that of the others.

        Timers i and j meet once in P_i P_j / g, with g the greatest common divisor of the periods.
        """
        phases, placed = self._sources.phase.copy(), self._fixed()
        knobs = {knob.queue: knob for knob in self._phases}
        for new in (index for index in turn if index in knobs):
            places = np.array(knobs[new].ladder) * periods[new] / self._sources.period[new]
            overlap = np.zeros(len(places))
            for old in placed:
                common = _common_period(periods[new], periods[old])
                after = (places - phases[old]) % common
                delays = np.maximum([lengths[old] - after, lengths[new] - (common - after)], 0)
                overlap += (delays**2).sum(axis=0) * common / periods[old]
            phases[new] = places[np.argmin(overlap)]
            placed.append(new)
        return phases
