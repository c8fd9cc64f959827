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


def _tail_seconds(classes: Classes) -> float:
    """Return about how long the late shares take, under the hardest rule that a search may try."""
    size = len(classes.names)
    with_slopes = classes.under(Rule.accumulating(np.zeros(size), 1.0 + np.arange(size)))
    if not ((classes.stakes.deadline < math.inf).any() and tails.covers(with_slopes)):
        return 0.0
    hardest = classes if classes.preemptive else with_slopes
    least = COST.hard_class
    while least < 1 and not tails.is_quick(hardest, seconds=least):
        least *= 1.2
    return 2 * least  # `is_quick` counts the least that an inversion takes


def _formula_seconds(system: System) -> float:
    """Return about how long the formulas take for one design at one load."""
    size = len(system.names)
    if isinstance(system, Ring):
        return COST.formula + COST.pair_of_queues * size**2
    hard_classes = system.renewal.sum() + system.stakes.never_late.sum()
    for_means = float(COST.formula * (3 + size / 15) + COST.hard_class * hard_classes)
    return for_means + _tail_seconds(system)


def run_seconds(system: System, plan: Plan) -> float:
    """Return about how long the system takes to simulate by this plan."""
    customers = (plan.warm_up + plan.length) * experiment_for(system).work_rate
    setting_up = COST.replication + COST.replicated_queue * len(system.names)
    replication = setting_up + COST.customer * customers
    return COST.run + replication * plan.rounds * plan.groups


def _at_loads(system: System, loads: Sequence[float]) -> list[System]:
    return [system if load == 1 else system.scaled(load) for load in loads]


def _in_heavy_traffic(classes: Classes, method: str, figures: Figures) -> Figures:
    """Return the figures with the waits of Bertsimas and Mourtzinou's formula, where it has any."""
    rule = classes.rule
    wait = figures.wait
    if rule.is_strict:
        wait = rule.probabilities @ bertsimas_mourtzinou.order_waits(classes, rule.orders)
    else:
        with suppress(ModelError):
            wait = np.nan_to_num(evaluation.evaluate(classes, method).wait)
    return figures.with_waits(wait)


@dataclass(frozen=True)
class ByMethod:
    """Predicts by the default method, or the one named. A system that none covers gets a short run.

    The `completions` of batches take time, so they are left rough where nothing depends on them.
    """

    resolution: ClassVar[float] = 1e-5

    loads: tuple[float, ...]
    seconds: float
    completions: bool = True
    method: str | None = None

    @classmethod
    def like(cls, system: System, scorer: Scorer, method: str | None = None) -> ByMethod:
        """Return the predictor for systems like this one, under this scorer."""
        stakes = system.stakes
        in_a_cap = "max_completion" in stakes.capped or bool(stakes.by_completion.any())
        in_an_objective = any(
            callable(objective) or objective == "completion" for objective in scorer.objectives
        )
        seconds = _formula_seconds(system) * len(scorer.loads)
        return cls(scorer.loads, seconds, completions=in_a_cap or in_an_objective, method=method)

    def start_at(self, system: System) -> Start:
        """Return the solutions from which to solve this system's neighbours, if that saves time.

        In a small ring most of the closure's time goes on setting up, so a start saves none.
        """
        if not isinstance(system, Ring) or len(system.names) < RUNS.large:
            return ()
        from polopt.analytic.polling.closure.solve import solve

        return tuple(solve(system.scaled(load), self.resolution / 100) for load in self.loads)

    def _figures(self, system: System, near: Solution | None) -> Figures:
        """Return the figures at one load. `near` is the solution of a similar ring."""
        # Only beside shared lines can a ring's settings take it out of the closure's reach.
        is_plain_ring = isinstance(system, Ring) and system.visited.all()
        if not (is_plain_ring or is_covered(system)):
            return of_run(system, short_run(system))
        if isinstance(system, Classes):
            figures = of_classes(system)
            if self.method and not figures.overload:
                return _in_heavy_traffic(system, self.method, figures)
            return figures
        from polopt.analytic.polling.closure.solve import solve

        solution = solve(system, self.resolution, near) if near else solve(system, self.resolution)
        return of_solution(system, solution, completions=self.completions)

    def predict(self, start: Start, systems: Sequence[System]) -> list[FiguresByLoad]:
        """Return the figures of each system at each load. `start` may be empty."""
        starts = start or [None] * len(self.loads)
        return [
            tuple(map(self._figures, _at_loads(system, self.loads), starts)) for system in systems
        ]


def _run_figures(system: System, plan: Plan) -> Figures:
    return of_run(system, short_run(system, plan))


def _short_plan(system: System, customers: float, groups: int, seed: int) -> Plan:
    """Return a plan for about this many customers. A log is replayed once, however long it is."""
    replay = system.sources.replay
    if replay:
        return Plan(seed, 0.0, replay.span, 1, 1)
    experiment = experiment_for(system)
    length = customers / groups / experiment.work_rate
    if experiment.beat <= 2 * length:
        # A whole number of the timers' common period weighs every part of it alike.
        length = max(round(length / experiment.beat), 1) * experiment.beat
    warm_up = min(4 * experiment.relaxation, length / 2)
    return Plan(seed, max(warm_up, length / 20), length, 1, groups)


@dataclass(frozen=True)
class ByRuns:
    """Predicts by short simulations.

    Every design runs on the same plan for each load, and so on common random numbers.
    """

    resolution: ClassVar[float] = 5e-4

    loads: tuple[float, ...]
    seconds: float
    plans: tuple[Plan, ...]

    @classmethod
    def on_plans(cls, system: System, loads: Sequence[float], plans: Sequence[Plan]) -> ByRuns:
        """Return the predictor that runs these plans, for systems like this one."""
        seconds = sum(map(run_seconds, _at_loads(system, loads), plans))
        return cls(tuple(loads), seconds, tuple(plans))

    @classmethod
    def like(cls, system: System, loads: Sequence[float], customers: float, seed: int) -> ByRuns:
        """Return the predictor whose runs of a system like this serve about so many customers."""
        sources = system.sources
        # A random phase lasts for a whole replication, so such timers need many short ones.
        has_random_phases = (sources.timed & np.isnan(sources.phase)).any()
        groups = GROUPS if has_random_phases else FEWEST_GROUPS
        plans = [
            _short_plan(loaded, customers, groups, seed) for loaded in _at_loads(system, loads)
        ]
        return cls.on_plans(system, loads, plans)

    def start_at(self, system: System) -> Start:
        """Return no start, since a run learns nothing from a neighbour."""
        return ()

    def predict(self, start: Start, systems: Sequence[System]) -> list[FiguresByLoad]:
        """Return the figures of each system at each load."""
        return [
            tuple(map(_run_figures, _at_loads(system, self.loads), self.plans))
            for system in systems
        ]


Predictor = ByMethod | ByRuns
