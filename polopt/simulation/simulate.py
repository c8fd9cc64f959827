"""Run an experiment to a number of customers or to a precision."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.runtime.remarks import doubt
from polopt.runtime.workers import Workers
from polopt.simulation.control import PlainRun, controlled
from polopt.simulation.kernels.histograms import Bins
from polopt.simulation.polling import RingExperiment
from polopt.simulation.priority import PriorityExperiment
from polopt.simulation.replay import PriorityReplay, RingReplay
from polopt.simulation.runs import DEFAULT_CUSTOMERS, FEW_GROUPS, Plan, longer_plan, run
from polopt.simulation.statistics import Simulation, judge_length

# On common random numbers, this many tell neighbouring designs apart well enough for a descent.
SHORT_RUN_CUSTOMERS = 150_000


AnyExperiment = RingExperiment | PriorityExperiment


def experiment_for(system: System) -> AnyExperiment:
    """Return the system made ready for the simulator of its kind."""
    if system.sources.replay:
        return _replay_for(system)
    if isinstance(system, Ring):
        return RingExperiment(system)
    return PriorityExperiment(system)


def _replay_for(system: System) -> RingReplay | PriorityReplay:
    if isinstance(system, Ring):
        return RingReplay(system)
    return PriorityReplay(system)


def plain_run(experiment: AnyExperiment, plan: Plan, workers: Workers) -> PlainRun:
    """Run a plan and return its plain averages, with warnings if it was too short."""
    totals = run(experiment, plan, workers)
    result = experiment.summarise(totals)
    result = judge_length(experiment.system, totals, result, experiment.relaxation_in(result))
    return PlainRun(experiment.system, totals, result)


def simulate_plan(experiment: AnyExperiment, plan: Plan, workers: Workers) -> Simulation:
    """Run a plan and return its result, sharpened by the conservation law if the plan says so."""
    (result,) = controlled([plain_run(experiment, plan, workers)])
    return result


def short_run(system: System, plan: Plan | None = None) -> Simulation:
    """Make a short run in the caller's thread, to score one design among many.

    Designs that share a plan share their random numbers.
    """
    experiment = experiment_for(system)
    if plan is None:
        plan = Plan.for_customers([experiment], SHORT_RUN_CUSTOMERS, seed=0, groups=FEW_GROUPS)
    return experiment.summarise(run(experiment, plan, Workers()))


class OverTime(NamedTuple):
    """The counts of a replay, with a row for each stretch of time and a column for each queue.

    `histograms` has a third axis, which counts the waits in each of the `bins`.
    """

    sums: dict[str, Floats]
    histograms: Floats
    bins: Bins


def over_time(system: System, passes: int, cuts: Floats, *, by_stretch: bool = False) -> OverTime:
    """Return the mean counts of up to so many passes over a log, which is cut at these times.

    Histograms are large, so they have one row for the whole log unless they are `by_stretch`.
    """
    experiment = _replay_for(system)
    if not experiment.is_random:
        passes = 1
    plan = experiment.plan_of_passes(0, passes, tuple(cuts.tolist()))
    if by_stretch:  # any percentile makes a run keep them apart
        plan = replace(plan, percentiles=(50.0,))
    totals = run(experiment, plan, Workers())
    names = ("served", "lost", "waited", "stranded")
    sums = {name: totals.sums[name][0] / passes for name in names}
    histograms = totals.sums["waits"][0] if by_stretch else totals.histograms["waits"][None]
    return OverTime(sums, histograms / passes, experiment.wait_bins)


def _precision_of(result: Simulation) -> float:
    """Return the largest half-width of any stable wait's interval, relative to that wait."""
    measured = result.stable & (result.wait > 0)
    widths = result.columns["wait_ci"][measured] / result.wait[measured]
    return float(np.nan_to_num(widths, nan=1).max(initial=0))


def simulate(
    system: System,
    customers: int | None,
    seed: int,
    workers: Workers,
    precision: float | None = None,
    percentiles: tuple[float, ...] = (),
    *,
    control: bool = True,
) -> Simulation:
    """Simulate a system for so many customers, or for the default length.

    With a `precision`, lengthen the run until every stable wait's interval is that narrow relative
    to the wait. `customers` is then the most to spend. Without `control`, the estimates are plain
    averages even where the conservation law holds.
    """
    experiment = experiment_for(system)
    first_customers = customers
    if precision and customers:
        first_customers = min(customers, DEFAULT_CUSTOMERS)
    plan = Plan.for_customers([experiment], first_customers, seed)
    plan = replace(plan, percentiles=percentiles, control=control and plan.control)
    while True:
        result = simulate_plan(experiment, plan, workers)
        if precision is None:
            return result
        reached = _precision_of(result)
        if reached <= precision:
            return result
        if system.sources.replay:
            source = "drawn log" if system.sources.replay.is_drawn else "log"
            return result.warned(
                doubt(
                    "run",
                    f"The {source} gives a precision of {reached:.2%}, short of the "
                    f"{precision:.2%} asked for. Only a longer log would give more.",
                )
            )
        next_plan = longer_plan(experiment, plan, reached / precision, customers)
        if next_plan == plan:
            return result.warned(
                doubt(
                    "run",
                    f"The run ended at {result.details['customers']:,} customers with a precision "
                    f"of {reached:.2%}, short of the {precision:.2%} asked for.",
                )
            )
        plan = next_plan
