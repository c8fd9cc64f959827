"""Independent replications of an experiment: their length, their warm-up and their totals.

Replications are dealt in turn to a fixed number of groups, whose totals give the intervals. So
memory does not grow with the run, and the numbers do not depend on who ran which replication.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from polopt.arrays.times import Floats
from polopt.runtime.workers import Workers

GROUPS = 32
# Each group takes time to set up, so a short run, which scores one design among many, has fewer.
FEW_GROUPS = 8
# A search's runs need no interval, and have the fewest. That will not do for timers of random
# phase, since a replication keeps the phases that it starts with.
FEWEST_GROUPS = 3
# Student's t at 97.5% for the usual numbers of groups, which spares importing SciPy.
_T_QUANTILES = {
    GROUPS: 2.0395134463964078,
    FEW_GROUPS: 2.364624251592785,
    FEWEST_GROUPS: 4.302652729749462,
}

DEFAULT_CUSTOMERS = 2_000_000

_RELAXATIONS_OF_WARM_UP = 6
# A run of the default length tries to give each group this many relaxation times.
_RELAXATIONS_A_GROUP = 50
# Budgets in customers, or in visits that cost as much.
_LONGEST_WARM_UP = 400_000
_REPLICATION = 2_000_000
_MOST_FOR_PRECISION = 2_000_000_000
# Replications share a call of the kernel, up to about so many customers and numbers of state.
_JOB = 400_000
_JOB_STATE = 500_000


def t_quantile(groups: int) -> float:
    """Return Student's t at 97.5% with `groups` - 1 degrees of freedom; NaN for a single group."""
    if groups in _T_QUANTILES:
        return _T_QUANTILES[groups]
    if groups <= 1:
        return math.nan
    from scipy.special import stdtrit

    return float(stdtrit(groups - 1, 0.975))


@dataclass(frozen=True, eq=False)
class Tally:
    """What some replications measured: `sums` have a row for each, and `histograms` are pooled.

    `longest` has each queue's longest wait, and then the longest rotation.
    """

    sums: dict[str, Floats]
    histograms: dict[str, Floats]
    longest: Floats


class Replicable(Protocol):
    """What planning and running need of an `Experiment`, where each member is described."""

    @property
    def arrival_rate(self) -> float: ...

    @property
    def work_rate(self) -> float: ...

    @property
    def relaxation(self) -> float: ...

    @property
    def longest_replication(self) -> float: ...

    @property
    def beat(self) -> float: ...

    @property
    def state_size(self) -> int: ...

    @property
    def obeys_law(self) -> bool: ...

    def own_plan(self, customers: int | None, seed: int, effort: float) -> Plan | None: ...

    def replicate(self, plan: Plan, replications: range) -> Tally: ...


def _total_time(experiment: Replicable, customers: int | None, effort: float) -> float:
    """Return the time to measure for, over all replications.

    Without `customers` it is `effort` times the default. That is longer for a system that forgets
    slowly, and shorter for one with many visits to each customer, by a cost of three times at most.
    """
    if customers is not None and experiment.arrival_rate != 0:
        return customers / experiment.arrival_rate
    usual = DEFAULT_CUSTOMERS / max(experiment.arrival_rate, experiment.work_rate / 3)
    long_enough = _RELAXATIONS_A_GROUP * GROUPS * experiment.relaxation
    return effort * min(max(usual, long_enough), 3 * usual)


def _longest_length(experiment: Replicable, settling_time: float) -> float:
    """Return the longest time for which one replication measures."""
    preferred = min(_REPLICATION / experiment.work_rate, experiment.longest_replication)
    worth_its_warm_up = max(preferred, 10 * settling_time)
    return min(worth_its_warm_up, 10 * _REPLICATION / experiment.work_rate)


def _replications_a_job(cost: float, rounds: int) -> int:
    """Return how many replications of this cost in customers share a job. It is a power of two."""
    most = FEW_GROUPS if rounds < 4 else GROUPS  # so that there are jobs for four cores
    fitting = min(max(_JOB / cost, 1), most)
    return int(2 ** math.floor(math.log2(fitting)))


@dataclass(frozen=True)
class Plan:
    """How to run an experiment.

    Each of `rounds` x `groups` replications runs for `warm_up`, then measures for `length`.

    `percentiles` are those that need an interval, and so a histogram for each group. Compiled code
    does not see Ctrl-C, so a long replication runs in `slices`, and only so many short ones run
    `together`. A replayed log is counted in stretches of time that meet at the `edges`, of which so
    many are `joined` to make a block. With `control`, the conservation law sharpens the estimates.
    """

    seed: int
    warm_up: float
    length: float
    rounds: int
    groups: int = GROUPS
    percentiles: tuple[float, ...] = ()
    slices: int = 1
    edges: tuple[float, ...] = ()
    joined: int = 1
    together: int = GROUPS
    control: bool = False

    @classmethod
    def for_customers(
        cls,
        experiments: Sequence[Replicable],
        customers: int | None,
        seed: int,
        effort: float = 1.0,
        groups: int = GROUPS,
    ) -> Plan:
        """Return one plan for all the experiments, so that they see the very same arrivals.

        Without `customers`, the run is `effort` times the default length.
        """
        first = experiments[0]
        own_plan = first.own_plan(customers, seed, effort)
        if own_plan:
            return own_plan

        total = _total_time(first, customers, effort)
        slowest_relaxation = max(experiment.relaxation for experiment in experiments)
        settling_time = _RELAXATIONS_OF_WARM_UP * slowest_relaxation
        rounds = math.ceil(total / groups / _longest_length(first, settling_time))
        length = total / groups / rounds
        if first.beat <= 2 * length:  # a whole number of the timers' rounds leaves no odd part
            length = max(round(length / first.beat), 1) * first.beat

        longest_warm_up = max(length, _LONGEST_WARM_UP / first.work_rate)
        warm_up = min(max(settling_time, length / 20), longest_warm_up)
        slices = int(length * first.work_rate / _REPLICATION / 2) + 1
        together = _replications_a_job((warm_up + length) * first.work_rate, rounds)
        # To take the run's luck out of only some designs would put it into their differences.
        control = all(experiment.obeys_law for experiment in experiments)
        return cls(
            seed, warm_up, length, rounds, groups, slices=slices, together=together, control=control
        )


@dataclass(frozen=True, eq=False)
class Totals:
    """What all the replications of a plan measured. Each of `sums` has a row for each group."""

    plan: Plan
    sums: dict[str, Floats]
    histograms: dict[str, Floats]
    longest: Floats  # as in a `Tally`

    @property
    def longest_waits(self) -> Floats:
        return self.longest[:-1]

    @property
    def longest_cycle(self) -> float:
        return float(self.longest[-1])

    @property
    def served(self) -> Floats:
        """The customers served at each queue, over all groups."""
        return np.asarray(self.sums["served"].sum(axis=0))


def _jobs(experiment: Replicable, plan: Plan) -> Iterator[range]:
    """Yield the replications that run together, each in a different group.

    No result depends on which run together.
    """
    if plan.percentiles:
        size = 1  # those of one job share a histogram, and each group needs its own
    else:
        fitting = max(_JOB_STATE // experiment.state_size, 1)
        size = min(plan.together, fitting)
    for round_start in range(0, plan.rounds * plan.groups, plan.groups):
        round_end = round_start + plan.groups
        for first in range(round_start, round_end, size):
            yield range(first, min(first + size, round_end))


def run(experiment: Replicable, plan: Plan, workers: Workers) -> Totals:
    """Run all the replications of a plan, and add up their tallies by group."""
    sums: dict[str, Floats] = {}
    histograms: dict[str, Floats] = {}
    longest = np.zeros(1)
    done = 0
    for tally in workers.map(partial(experiment.replicate, plan), _jobs(experiment, plan)):
        job_sums = tally.sums
        if plan.percentiles:
            # A replay has histograms by block among its own sums, and those take precedence.
            job_sums = {"waits": tally.histograms["waits"][None]} | job_sums
        first_group = done % plan.groups
        count = len(tally.sums["served"])
        for name, values in job_sums.items():
            if name not in sums:
                sums[name] = np.zeros((plan.groups, *values.shape[1:]))
            sums[name][first_group : first_group + count] += values
        for name, values in tally.histograms.items():
            if name not in histograms:
                histograms[name] = np.zeros(values.shape)
            histograms[name] += values
        longest = np.maximum(longest, tally.longest)
        done += count
        workers.report("Simulating", done, plan.rounds * plan.groups)
    return Totals(plan, sums, histograms, longest)


def longer_plan(experiment: Replicable, plan: Plan, shortfall: float, most: int | None) -> Plan:
    """Return a plan whose intervals are `shortfall` times narrower, within `most` customers.

    If that limit leaves too little to gain, return the same plan.
    """
    ceiling = most or _MOST_FOR_PRECISION * experiment.arrival_rate / experiment.work_rate
    customers = plan.length * plan.rounds * plan.groups * experiment.arrival_rate
    # A width falls with the root of the length. The margin makes a further try unlikely.
    growth = min(max(1.3 * shortfall**2, 2), 100)
    wanted = min(customers * growth, ceiling)
    if wanted < 1.1 * customers:
        return plan
    longer = Plan.for_customers([experiment], int(wanted), plan.seed)
    return replace(longer, percentiles=plan.percentiles, control=plan.control)
