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
# A short run, which scores one design among many, spends less on setting its groups up.
FEW_GROUPS = 8
# ... and less again where nothing that its start fixes lasts for ever.
FEWEST_GROUPS = 3
# Student's t at 97.5%, with one degree of freedom fewer than there are groups.
_T_QUANTILES = {
    GROUPS: 2.0395134463964078,
    FEW_GROUPS: 2.364624251592785,
    FEWEST_GROUPS: 4.302652729749462,
}

DEFAULT_CUSTOMERS = 2_000_000

_RELAXATIONS_OF_WARM_UP = 6
# Budgets in customers, or in visits that cost as much.
_LONGEST_WARM_UP = 400_000
_REPLICATION = 2_000_000
_MOST_FOR_PRECISION = 2_000_000_000
# Replications share a call of the kernel, up to about so many customers and numbers of state.
_JOB = 400_000
_JOB_STATE = 500_000


def t_quantile(groups: int) -> float:
    """It is NaN for a single group."""
    if groups in _T_QUANTILES:
        return _T_QUANTILES[groups]
    from scipy.special import stdtrit

    return float(stdtrit(groups - 1, 0.975)) if groups > 1 else math.nan


@dataclass(frozen=True, eq=False)
class Tally:
    """What some replications measured: `sums` have a row for each, and `histograms` are pooled.

    `longest` has each queue's longest wait, and then the longest rotation.
    """

    sums: dict[str, Floats]
    histograms: dict[str, Floats]
    longest: Floats


class Replicable(Protocol):
    """What planning and running need of an `Experiment`."""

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

    def own_plan(self, customers: int | None, seed: int, effort: float) -> Plan | None: ...

    def replicate(self, plan: Plan, replications: range) -> Tally: ...


@dataclass(frozen=True)
class Plan:
    """Each of `rounds` x `groups` replications runs for `warm_up`, then measures for `length`.

    `percentiles` are those that need an interval, and so a histogram for each group. Compiled code
    does not see Ctrl-C, so a long replication runs in `slices`, and only so many short ones run
    `together`. A replayed log is counted in stretches of time that meet at the `edges`, of which so
    many are `joined` to make a block.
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

    @classmethod
    def for_customers(
        cls,
        experiments: Sequence[Replicable],
        customers: int | None,
        seed: int,
        effort: float = 1.0,
        groups: int = GROUPS,
    ) -> Plan:
        """One plan for all the experiments, so that they see the very same arrivals.

        Without `customers`, the run is `effort` times the default, which is longer for a system
        that forgets slowly and shorter for one with many visits to each customer.
        """
        first: Replicable = experiments[0]
        if own := first.own_plan(customers, seed, effort):
            return own
        if customers is None or first.arrival_rate == 0:
            usual = DEFAULT_CUSTOMERS / max(first.arrival_rate, first.work_rate / 3)
            total = effort * min(max(usual, 50 * GROUPS * first.relaxation), 3 * usual)
        else:
            total = customers / first.arrival_rate
        settled = _RELAXATIONS_OF_WARM_UP * max(each.relaxation for each in experiments)
        longest = max(min(_REPLICATION / first.work_rate, first.longest_replication), 10 * settled)
        rounds = math.ceil(total / groups / min(longest, 10 * _REPLICATION / first.work_rate))
        length = total / groups / rounds
        if first.beat <= 2 * length:  # a whole number of the timers' rounds leaves no odd part
            length = max(round(length / first.beat), 1) * first.beat
        affordable = max(length, _LONGEST_WARM_UP / first.work_rate)
        warm_up = min(max(settled, length / 20), affordable)
        slices = int(length * first.work_rate / _REPLICATION / 2) + 1
        fitting = _JOB / ((warm_up + length) * first.work_rate)
        most = FEW_GROUPS if rounds < 4 else GROUPS  # so that there are jobs for four cores
        together = 2 ** math.floor(math.log2(min(max(fitting, 1), most)))
        return cls(seed, warm_up, length, rounds, groups, slices=slices, together=together)


@dataclass(frozen=True, eq=False)
class Totals:
    """Each of `sums` has a row for each group."""

    plan: Plan
    sums: dict[str, Floats]
    histograms: dict[str, Floats]
    longest: Floats


def _jobs(experiment: Replicable, plan: Plan) -> Iterator[range]:
    """The replications that run together, each in a different group. No result depends on which."""
    fitting = max(_JOB_STATE // experiment.state_size, 1)
    size = 1 if plan.percentiles else min(plan.together, fitting)
    for start in range(0, plan.rounds * plan.groups, plan.groups):
        for first in range(start, start + plan.groups, size):
            yield range(first, min(first + size, start + plan.groups))


def run(experiment: Replicable, plan: Plan, workers: Workers) -> Totals:
    sums: dict[str, Floats] = {}
    histograms: dict[str, Floats] = {}
    done = 0
    longest = np.zeros(1)
    for tally in workers.map(partial(experiment.replicate, plan), _jobs(experiment, plan)):
        grouped = {"waits": tally.histograms["waits"][None]} if plan.percentiles else {}
        first = done % plan.groups
        count = len(tally.sums["served"])
        for key, values in (grouped | tally.sums).items():
            if not done:
                sums[key] = np.zeros((plan.groups, *values.shape[1:]))
            sums[key][first : first + count] += values
        for key, values in tally.histograms.items():
            if not done:
                histograms[key] = np.zeros(values.shape)
            histograms[key] += values
        longest = np.maximum(longest, tally.longest)
        done += count
        workers.report("Simulating", done, plan.rounds * plan.groups)
    return Totals(plan, sums, histograms, longest)


def longer_plan(experiment: Replicable, plan: Plan, shortfall: float, most: int | None) -> Plan:
    """A plan whose intervals are `shortfall` times narrower, or as near as `most` customers get."""
    ceiling = most or _MOST_FOR_PRECISION * experiment.arrival_rate / experiment.work_rate
    done = plan.length * plan.rounds * plan.groups * experiment.arrival_rate
    wanted = min(done * min(max(1.3 * shortfall**2, 2), 100), ceiling)
    if wanted < 1.1 * done:
        return plan
    longer = Plan.for_customers([experiment], int(wanted), plan.seed)
    return replace(longer, percentiles=plan.percentiles)
