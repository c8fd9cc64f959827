"""Independent replications of an experiment: their length, their warm-up and their totals.

Replications are dealt in turn to a fixed number of groups, whose totals give the intervals. So
memory does not grow with the run, and the numbers do not depend on who ran which replication.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from polopt.arrays.times import Floats
from polopt.runtime.workers import Workers

GROUPS = 32
T_QUANTILE = 2.0395134463964078  # Student's t at 97.5% with GROUPS - 1 degrees of freedom

DEFAULT_CUSTOMERS = 2_000_000

_RELAXATIONS_OF_WARM_UP = 6
# Budgets in customers, or in visits that cost as much.
_LONGEST_WARM_UP = 400_000
_REPLICATION = 2_000_000
_MOST_FOR_PRECISION = 2_000_000_000

# What a replication counts for each queue.
COUNTS = ("served", "waited", "late", "offered", "lost", "full_visits")


@dataclass(frozen=True, eq=False)
class Tally:
    """What a replication measured: `sums` go to its group, and `histograms` are pooled."""

    sums: dict[str, Any]
    histograms: dict[str, Any]
    longest_cycle: float = 0.0


class Experiment(Protocol):
    """A system ready to be simulated."""

    @property
    def arrival_rate(self) -> float:
        """Customers a unit of time."""

    @property
    def work_rate(self) -> float:
        """The cost of simulating a unit of time, in customers."""

    @property
    def relaxation(self) -> float:
        """Roughly how long the system remembers that it began empty."""

    def replicate(self, plan: Plan, replication: int) -> Tally:
        """Run one replication."""

    def summarise(self, totals: Totals) -> Any:
        """The `Simulation` that the totals amount to."""


@dataclass(frozen=True)
class Plan:
    """Each of `rounds` x `GROUPS` replications runs for `warm_up`, then measures for `length`."""

    seed: int
    warm_up: float
    length: float
    rounds: int

    @classmethod
    def for_customers(
        cls, experiments: list[Any], customers: int | None, seed: int, effort: float = 1.0
    ) -> Plan:
        """One plan for all the experiments, so that they see the very same arrivals.

        Without `customers`, the run is `effort` times the default, which is longer for a system
        that forgets slowly and shorter for one with many visits to each customer.
        """
        first: Experiment = experiments[0]
        if customers is None or first.arrival_rate == 0:
            usual = DEFAULT_CUSTOMERS / max(first.arrival_rate, first.work_rate / 3)
            total = effort * min(max(usual, 50 * GROUPS * first.relaxation), 3 * usual)
        else:
            total = customers / first.arrival_rate
        settled = _RELAXATIONS_OF_WARM_UP * max(each.relaxation for each in experiments)
        longest = max(_REPLICATION / first.work_rate, 10 * settled)
        rounds = math.ceil(total / GROUPS / min(longest, 10 * _REPLICATION / first.work_rate))
        length = total / GROUPS / rounds
        affordable = max(length, _LONGEST_WARM_UP / first.work_rate)
        return cls(seed, min(max(settled, length / 20), affordable), length, rounds)

    def is_too_short_for(self, experiment: Experiment) -> bool:
        return self.warm_up < experiment.relaxation


@dataclass(frozen=True, eq=False)
class Totals:
    """Each of `sums` has a row for each group."""

    plan: Plan
    sums: dict[str, Floats]
    histograms: dict[str, Any]
    longest_cycle: float


def run(experiment: Experiment, plan: Plan, workers: Workers) -> Totals:
    sums: dict[str, Floats] = {}
    histograms: dict[str, Any] = {}
    count, longest_cycle = plan.rounds * GROUPS, 0.0
    for number, tally in enumerate(workers.map(partial(experiment.replicate, plan), range(count))):
        for key, values in tally.sums.items():
            if number == 0:
                sums[key] = np.zeros((GROUPS, *np.shape(values)))
            sums[key][number % GROUPS] += values
        for key, values in tally.histograms.items():
            if number == 0:
                histograms[key] = np.zeros(values.shape)
            histograms[key] += values
        longest_cycle = max(longest_cycle, tally.longest_cycle)
        workers.report("Simulating", number + 1, count)
    return Totals(plan, sums, histograms, longest_cycle)


def longer_plan(experiment: Experiment, plan: Plan, shortfall: float, most: int | None) -> Plan:
    """A plan whose intervals are `shortfall` times narrower, or as near as `most` customers get."""
    ceiling = most or _MOST_FOR_PRECISION * experiment.arrival_rate / experiment.work_rate
    done = plan.length * plan.rounds * GROUPS * experiment.arrival_rate
    wanted = min(done * min(max(1.3 * shortfall**2, 2), 100), ceiling)
    if wanted < 1.1 * done:
        return plan
    return Plan.for_customers([experiment], int(wanted), plan.seed)
