"""Simulate several designs of one system on common random numbers.

Each queue gets the same arrivals and services in every design, found by its name. So the designs
may list their queues in any order, and need not be of one kind.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polopt.runtime.workers import Workers
from polopt.simulation.control import controlled
from polopt.simulation.runs import Plan
from polopt.simulation.simulate import AnyExperiment, plain_run
from polopt.simulation.starts import Alignment
from polopt.simulation.statistics import Simulation


def _aligned(experiments: Sequence[AnyExperiment]) -> list[AnyExperiment]:
    """Return the experiments, with one number for all the streams of one queue and purpose."""
    stream_numbers: dict[tuple[str, str], int] = {}
    queue_places = {name: place for place, name in enumerate(experiments[0].system.names)}
    aligned = []
    for experiment in experiments:
        labels = experiment.stream_labels()
        for label in labels:
            stream_numbers.setdefault(label, len(stream_numbers))
        alignment = Alignment(
            stream_numbers=np.array([stream_numbers[label] for label in labels]),
            queue_places=np.array([queue_places[name] for name in experiment.system.names]),
        )
        aligned.append(replace(experiment, alignment=alignment))
    return aligned


def _edges_like(first: Plan, plan: Plan) -> tuple[float, ...]:
    """Return the edges at which a replay has as many stretches as the `first`.

    One log is cut at the same rows at any pace, but another may have to be cut in proportion.
    """
    if len(plan.edges) == len(first.edges):
        return plan.edges
    return tuple(edge * plan.length / first.length for edge in first.edges)


def _plans(
    experiments: Sequence[AnyExperiment], customers: int | None, seed: int, control: bool
) -> list[Plan]:
    """Return a plan for each experiment, such that their groups, or their blocks, correspond."""
    if not experiments[0].system.sources.replay:
        plan = Plan.for_customers(experiments, customers, seed)
        return [replace(plan, control=control and plan.control)] * len(experiments)
    plans = [Plan.for_customers([experiment], customers, seed) for experiment in experiments]
    joined = max(plan.joined for plan in plans)  # the blocks must suit the longest busy periods
    return [replace(plan, edges=_edges_like(plans[0], plan), joined=joined) for plan in plans]


def simulate_designs(
    experiments: Sequence[AnyExperiment],
    customers: int | None,
    seed: int,
    workers: Workers,
    *,
    control: bool = True,
) -> list[Simulation]:
    """Return a result for each design. The differences of their `left_out` give intervals.

    All must have queues of the same names, and either all or none must replay a log.
    """
    aligned = _aligned(experiments)
    plans = _plans(aligned, customers, seed, control)
    pairs = zip(aligned, plans, strict=True)
    return controlled([plain_run(experiment, plan, workers) for experiment, plan in pairs])
