"""Simulate priority classes: set up the kernel's records, and read its counts as a result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools
from polopt.simulation import histograms, statistics
from polopt.simulation.priority_kernel import CLASS, POSITION, SERVER, run_classes
from polopt.simulation.runs import COUNTS, Plan, Tally, Totals
from polopt.simulation.statistics import Simulation
from polopt.simulation.streams import Streams, first_arrivals

# A customer costs about as much to simulate as looking past this many empty classes.
_LOOKS_A_CUSTOMER = 40


@dataclass(frozen=True, eq=False)
class PriorityExperiment:
    """Priority classes ready to be simulated."""

    classes: Classes

    @cached_property
    def arrival_rate(self) -> float:
        return float(self.classes.rates.sum())

    @property
    def work_rate(self) -> float:
        return self.arrival_rate * (1 + len(self.classes.names) / _LOOKS_A_CUSTOMER) or 1.0

    @cached_property
    def _stable(self) -> Bools:
        return self.classes.stable()

    @cached_property
    def relaxation(self) -> float:
        """Variance rate / drift^2 of the work of the stable classes."""
        classes, loads = self.classes, self.classes.loads
        scvs = np.maximum(classes.arrival_scvs, 1) + classes.service_scvs
        return float(loads @ (classes.services * scvs) / (1 - loads[self._stable].sum()) ** 2)

    @cached_property
    def _first_bin(self) -> int:
        scale = float(self.classes.loads.sum()) / self.arrival_rate if self.arrival_rate else 1.0
        return histograms.first_bin(scale, histograms.WAIT_PRECISION)

    @cached_property
    def _streams(self) -> Streams:
        classes = self.classes
        pairs = zip(classes.arrival_times, classes.service_times, strict=True)
        gaps = 1 / np.where(classes.active, classes.rates, 1.0)
        means = np.column_stack([gaps, classes.services]).ravel()
        return Streams.of([time for pair in pairs for time in pair], means)

    def replicate(self, plan: Plan, replication: int) -> Tally:
        """Run one replication from an empty system, with arrivals at random phases."""
        rule, size = self.classes.rule, len(self.classes.names)
        source = self._streams.open(plan.seed, replication)
        rng = np.random.default_rng([plan.seed, replication])
        records = np.zeros(size, CLASS)
        records["head"] = first_arrivals(
            source, 2, self.classes.arrival_times, self.classes.rates, rng
        )
        records["deadline"], records["slope"] = self.classes.stakes.deadline, rule.slopes
        positions = np.zeros(size, POSITION)
        positions["tier_end"] = np.searchsorted(rule.tiers, rule.tiers, side="right")
        positions["gated"], positions["ranked"] = rule.gated, rule.ranked
        server = np.zeros(1, SERVER)
        server["preemptive"] = self.classes.preemptive and rule.is_strict
        server["first_wait_bin"] = self._first_bin
        shares = np.cumsum(rule.probabilities)
        server["row"] = min(np.searchsorted(shares, rng.random()), len(shares) - 1)
        waits = np.zeros((size, histograms.bin_count(histograms.WAIT_PRECISION)), "u4")

        def advance(duration: float) -> float:
            until = float(server["now"][0]) + duration
            give_up = until + max(duration, 1000 / self.work_rate)
            run_classes(
                server, records, positions, rule.orders, shares, source, waits, until, give_up
            )
            return float(server["now"][0])

        start = advance(plan.warm_up)
        records[list(COUNTS)], waits[:] = 0, 0
        elapsed = advance(plan.length) - start
        sums = {key: records[key].copy() for key in COUNTS}
        return Tally(sums | {"elapsed": elapsed}, {"waits": waits})

    def summarise(self, totals: Totals) -> Simulation:
        classes = self.classes
        result = statistics.summarise(
            self, totals, classes.names, classes.stakes, self._stable, self._first_bin
        )
        return result.warned(*classes.overload_warnings())
