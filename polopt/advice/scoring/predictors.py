"""Two ways to predict the figures of many designs: by an analytic method, or by short runs.

Either gives the same figures for the same design wherever and whenever it runs. Each knows roughly
the `seconds` that a design costs it, and its `resolution`: the least share of an objective that it
can tell from nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from polopt.advice.parameters import COST, RUNS
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.figures import (
    Figures,
    FiguresByLoad,
    is_covered,
    of_classes,
    of_run,
    of_solution,
)
from polopt.advice.scoring.score import Scorer
from polopt.analytic.priority import bertsimas_mourtzinou, tails
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError
from polopt.simulation.runs import FEWEST_GROUPS, GROUPS, Plan
from polopt.simulation.simulate import experiment_for, short_run

if TYPE_CHECKING:
    from polopt.analytic.polling.closure.solve import Solution

Start = tuple["Solution", ...]
"""The closure's solution at each load, from which those of similar rings are found sooner."""


def _formula_seconds(system: System) -> float:
    size = len(system.names)
    stakes = system.stakes
    if isinstance(system, Ring):
        return COST.formula + COST.pair_of_queues * size**2
    hard = system.renewal.sum() + stakes.never_late.sum()
    seconds = float(COST.formula * (3 + size / 15) + COST.hard_class * hard)
    slopes = system.under(Rule.accumulating(np.zeros(size), 1.0 + np.arange(size)))
    if (stakes.deadline < math.inf).any() and tails.covers(slopes):
        hardest = system if system.preemptive else slopes
        least = COST.hard_class
        while least < 1 and not tails.is_quick(hardest, seconds=least):
            least *= 1.2
        seconds += 2 * least  # `is_quick` counts the least that an inversion takes
    return seconds


def run_seconds(system: System, plan: Plan) -> float:
    customers = (plan.warm_up + plan.length) * experiment_for(system).work_rate
    each = COST.replication + COST.replicated_queue * len(system.names) + COST.customer * customers
    return COST.run + each * plan.rounds * plan.groups


def _loaded(system: System, loads: Sequence[float]) -> list[System]:
    return [system if load == 1 else system.scaled(load) for load in loads]


def _in_heavy_traffic(classes: Classes, method: str, seen: Figures) -> Figures:
    """The figures with the waits of Bertsimas and Mourtzinou's formula, where it has any."""
    rule = classes.rule
    wait = seen.wait
    if rule.is_strict:
        wait = rule.probabilities @ bertsimas_mourtzinou.order_waits(classes, rule.orders)
    else:
        with suppress(ModelError):
            wait = np.nan_to_num(evaluation.evaluate(classes, method).wait)
    return seen.with_waits(wait)


@dataclass(frozen=True)
class ByMethod:
    """By the default method, or the one named. A system that none covers gets a short run.

    The `completions` of batches take time, so they are left rough where nothing depends on them.
    """

    resolution: ClassVar[float] = 1e-5

    loads: tuple[float, ...]
    seconds: float
    completions: bool = True
    method: str | None = None

    @classmethod
    def like(cls, system: System, scorer: Scorer, method: str | None = None) -> ByMethod:
        capped = "max_completion" in system.stakes.capped or system.stakes.by_completion.any()
        aimed = any(callable(each) or each == "completion" for each in scorer.objectives)
        seconds = _formula_seconds(system) * len(scorer.loads)
        return cls(scorer.loads, seconds, bool(capped or aimed), method)

    def start_at(self, system: System) -> Start:
        """In a small ring most of the closure's time goes on setting up, so a start saves none."""
        if not isinstance(system, Ring) or len(system.names) < RUNS.large:
            return ()
        from polopt.analytic.polling.closure.solve import solve

        return tuple(solve(each, self.resolution / 100) for each in map(system.scaled, self.loads))

    def _figures(self, system: System, near: Solution | None) -> Figures:
        # Only beside shared lines can a ring's settings take it out of the closure's reach.
        if not ((isinstance(system, Ring) and system.visited.all()) or is_covered(system)):
            return of_run(system, short_run(system))
        if isinstance(system, Classes):
            seen = of_classes(system)
            if self.method and not seen.overload:
                return _in_heavy_traffic(system, self.method, seen)
            return seen
        from polopt.analytic.polling.closure.solve import solve

        solution = solve(system, self.resolution, near) if near else solve(system, self.resolution)
        return of_solution(system, solution, completions=self.completions)

    def predict(self, start: Start, systems: Sequence[System]) -> list[FiguresByLoad]:
        starts = start or [None] * len(self.loads)
        return [tuple(map(self._figures, _loaded(each, self.loads), starts)) for each in systems]


def _run(system: System, plan: Plan) -> Figures:
    return of_run(system, short_run(system, plan))


@dataclass(frozen=True)
class ByRuns:
    """Every design runs on the same plan for each load, and so on common random numbers."""

    resolution: ClassVar[float] = 5e-4

    loads: tuple[float, ...]
    seconds: float
    plans: tuple[Plan, ...]

    @classmethod
    def on_plans(cls, system: System, loads: Sequence[float], plans: Sequence[Plan]) -> ByRuns:
        seconds = sum(map(run_seconds, _loaded(system, loads), plans))
        return cls(tuple(loads), seconds, tuple(plans))

    @classmethod
    def like(cls, system: System, loads: Sequence[float], customers: float, seed: int) -> ByRuns:
        """Runs that cost about as much as this many customers, for systems like this one.

        A random phase lasts for a whole replication, so such timers need many short ones. A log
        is replayed once, however long it is.
        """
        sources = system.sources
        plans = []
        many = (sources.timed & np.isnan(sources.phase)).any()
        groups = GROUPS if many else FEWEST_GROUPS
        for loaded in _loaded(system, loads):
            if replay := loaded.sources.replay:
                plans.append(Plan(seed, 0.0, replay.span, 1, 1))
                continue
            experiment = experiment_for(loaded)
            length = customers / groups / experiment.work_rate
            if experiment.beat <= 2 * length:
                length = max(round(length / experiment.beat), 1) * experiment.beat
            warm_up = min(4 * experiment.relaxation, length / 2)
            plans.append(Plan(seed, max(warm_up, length / 20), length, 1, groups))
        return cls.on_plans(system, loads, plans)

    def start_at(self, system: System) -> Start:
        return ()

    def predict(self, start: Start, systems: Sequence[System]) -> list[FiguresByLoad]:
        return [tuple(map(_run, _loaded(each, self.loads), self.plans)) for each in systems]


Predictor = ByMethod | ByRuns
