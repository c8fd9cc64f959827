"""Two ways to score many designs quickly: by an analytic method, or by short simulations.

Either gives the same figures for the same design wherever and whenever it runs. Each knows roughly
what a design costs it, so that work can be shared out without reading a clock.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from polopt.advice.scoring.judging import Judge, Performance
from polopt.advice.scoring.prediction import (
    TOLERANCE,
    Views,
    is_covered,
    of_run,
    of_solution,
    predict,
)
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.simulation.runs import FEWEST_GROUPS, GROUPS, Plan
from polopt.simulation.simulate import experiment_for, glance

if TYPE_CHECKING:
    from polopt.analytic.polling.closure.solve import Solution

Start = tuple["Solution", ...]
"""The closure's solution at each load, from which those of similar rings are found sooner."""

# Seconds on one core of an ordinary machine.
_METHOD_OVERHEAD, _A_PAIR_OF_QUEUES = 1.5e-4, 4e-7
_A_RUN, _A_REPLICATION, _A_REPLICATED_QUEUE, _A_CUSTOMER = 4e-3, 4e-4, 5e-6, 5e-8
# In a smaller ring most of the closure's time goes on setting it up, so a start saves little.
_FEWEST_QUEUES_STARTED = 32
# A start is solved this much more tightly than its neighbours, so that it adds no error of its own.
_START_TIGHTNESS = 1e-2
_RELAXATIONS_OF_WARM_UP = 4


def method_seconds(size: int) -> float:
    return _METHOD_OVERHEAD + _A_PAIR_OF_QUEUES * size**2


def run_seconds(system: System, plan: Plan) -> float:
    customers = (plan.warm_up + plan.length) * experiment_for(system).work_rate
    each = _A_REPLICATION + _A_REPLICATED_QUEUE * len(system.names) + _A_CUSTOMER * customers
    return _A_RUN + each * plan.rounds * plan.groups


def _loaded(system: System, loads: Sequence[float]) -> list[System]:
    return [system if load == 1 else system.scaled(load) for load in loads]


def _run(system: System, plan: Plan) -> Performance:
    return of_run(system, glance(system, plan))


@dataclass(frozen=True)
class ByMethod:
    """`resolution` is the least share of an objective that counts as a gain. The `completions` of
    batches take time to work out, so they are left rough where nothing is judged by them."""

    loads: tuple[float, ...]
    size: int
    completions: bool = True
    resolution: float = 1e-5

    @classmethod
    def for_judge(cls, system: System, judge: Judge) -> ByMethod:
        capped = "max_completion" in system.stakes.capped or system.stakes.by_completion.any()
        aimed = any(callable(each) or each == "completion" for each in judge.objectives)
        return cls(judge.loads, len(system.names), bool(capped or aimed))

    @property
    def seconds(self) -> float:
        return method_seconds(self.size) * len(self.loads)

    def start_at(self, system: System) -> Start:
        if not isinstance(system, Ring) or self.size < _FEWEST_QUEUES_STARTED:
            return ()
        from polopt.analytic.polling.closure.solve import solve

        tolerance = TOLERANCE * _START_TIGHTNESS
        return tuple(solve(system.scaled(load), tolerance) for load in self.loads)

    def _view(self, system: System, near: Solution | None) -> Performance:
        if not isinstance(system, Ring) or not (system.visited.all() or is_covered(system)):
            return predict(system)
        from polopt.analytic.polling.closure.solve import solve

        solution = solve(system, TOLERANCE, near) if near else solve(system, TOLERANCE)
        return of_solution(system, solution, completions=self.completions)

    def score(self, start: Start, systems: Sequence[System]) -> list[Views]:
        starts = start or [None] * len(self.loads)
        return [tuple(map(self._view, _loaded(each, self.loads), starts)) for each in systems]


@dataclass(frozen=True)
class ByRuns:
    """Every design runs on the same plan for each load, and so on common random numbers."""

    loads: tuple[float, ...]
    plans: tuple[Plan, ...]
    seconds: float
    resolution: float = 5e-4

    @classmethod
    def on_plans(cls, system: System, loads: Sequence[float], plans: Sequence[Plan]) -> ByRuns:
        seconds = sum(run_seconds(system.scaled(x), p) for x, p in zip(loads, plans, strict=True))
        return cls(tuple(loads), tuple(plans), seconds)

    @classmethod
    def like(cls, system: System, loads: Sequence[float], customers: float, seed: int) -> ByRuns:
        """Runs that cost about as much as this many customers, for systems like this one.

        A random phase lasts for a whole replication, so such timers need many short ones.
        """
        sources, plans = system.sources, []
        many = (sources.timed & np.isnan(sources.phase)).any()
        groups = GROUPS if many else FEWEST_GROUPS
        for loaded in _loaded(system, loads):
            experiment = experiment_for(loaded)
            length = customers / groups / experiment.work_rate
            if experiment.beat <= 2 * length:
                length = max(round(length / experiment.beat), 1) * experiment.beat
            warm_up = min(_RELAXATIONS_OF_WARM_UP * experiment.relaxation, length / 2)
            plans.append(Plan(seed, max(warm_up, length / 20), length, 1, groups))
        return cls.on_plans(system, loads, plans)

    def start_at(self, system: System) -> Start:
        return ()

    def score(self, start: Start, systems: Sequence[System]) -> list[Views]:
        return [tuple(map(_run, _loaded(each, self.loads), self.plans)) for each in systems]


Scorer = ByMethod | ByRuns
