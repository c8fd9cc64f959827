"""What the two simulators share in a run: its length, its warm-up and its counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.system import unlisted_feature, with_rates
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError
from polopt.simulation.kernels.counts import COUNTS, LOSS_COUNTS
from polopt.simulation.kernels.sources import SourceState
from polopt.simulation.prepared import PreparedSystem, S
from polopt.simulation.runs import Plan, Tally, Totals
from polopt.simulation.statistics import Simulation

# A pilot run of this many customers finds what a source that never runs dry gets through.
_PILOT_CUSTOMERS = 4000
# Such a source would fill the server; for planning, it leaves this share of its part spare.
_SPARE = 0.2
# With timers or windows a run can keep for ever what its start gave it, such as random phases,
# so it is made of many short replications: this many customers, and more for each queue.
_SHORT_REPLICATION = 12_000
_FOR_EACH_QUEUE = 500
# While a customer of a timer's batch waits its turn, at most about this many others are served.
_BYSTANDERS = 50
# A source that gets under this share of what it could is starved, and will never settle.
_STARVED = 1e-3
# A visit or a gated batch that never ends is cut off once this many more customers have come.
_OVERTIME_CUSTOMERS = 1000
# Each customer who is lost takes a step, so this many at most may come during one service.
_MOST_LOST_AT_ONCE = 1e6
# Clients that never run dry fill their windows at once, and a run must serve them all to settle.
_MOST_CLIENTS = 400_000
# A trace has this many rows for each that is wanted, for others who overtake them.
_ROOM_IN_A_TRACE = 4
_SUMS_OF_TIMES = {*("waited", "waited_in_vain", "completed", "elapsed", "early_lag", "late_lag")}


@dataclass(frozen=True, eq=False)
class Run:
    """The state of some replications, with a row for each. They share the `histograms`."""

    server: Records
    queues: Records
    traffic: SourceState | None
    histograms: dict[str, Records]
    kernel: Callable[[], None]

    @property
    def now(self) -> Floats:
        return self.server["now"].copy()

    def advance(self, until: Floats | float, give_up: Floats | float) -> None:
        """Run until a time, or at worst a later one."""
        self.server["until"] = until
        self.server["give_up"] = give_up
        self.kernel()

    @property
    def trace(self) -> Floats:
        """The start, the end, the queue and the arrival of each customer who was noted."""
        assert self.traffic is not None
        return self.traffic.trace[: self.traffic.traced[0]]

    def lags(self) -> Floats:
        """How far each queue's oldest customer, queued or held back, lags behind the clock."""
        now = self.now[:, None]
        if self.traffic is None:
            return np.asarray(np.maximum(now - self.queues["head"], 0))
        sources = self.traffic.sources
        return np.where(sources["endless"], 0.0, np.maximum(now - sources["event"], 0))


@dataclass(frozen=True, eq=False)
class Experiment(PreparedSystem[S]):
    """A system ready to be simulated. It says how long to run, runs, and counts."""

    FEATURES: ClassVar[tuple[str, ...]] = ("timers", "windows", "batches", "renewal arrivals")
    SERVER_COUNTS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        """Refuse what no run could get through."""
        system = self.system
        sources = self.system.sources
        if feature := unlisted_feature(system, self.handled):
            raise ModelError(f"the simulator of this kind of model does not take {feature}")
        clients = np.where(sources.endless, sources.window, 0)
        if clients.sum() > _MOST_CLIENTS:
            raise ModelError(
                f"queue {system.names[np.argmax(clients)]!r}: key 'window': the simulator takes "
                f"{_MOST_CLIENTS:,} places in all for sources that never run dry, not "
                f"{clients.sum():,}"
            )
        if (losing := system.lossy | sources.impatient).any():
            offered = np.where(losing, self._most_rates, 0.0) * self.longest_step
            if offered.sum() > _MOST_LOST_AT_ONCE:
                index = int(np.argmax(offered))
                cause = "period" if sources.timed[index] else "rate"
                cause = "patience" if sources.endless[index] else cause
                raise ModelError(
                    f"queue {system.names[index]!r}: key {cause!r}: about {offered[index]:.2g} "
                    f"customers come during one service, and the simulator counts at most "
                    f"{_MOST_LOST_AT_ONCE:,.0f}; are all the times in one unit?"
                )

    @property
    def handled(self) -> tuple[str, ...]:
        return self.FEATURES + self.EXTENSIONS

    def own_plan(self, customers: int | None, seed: int, effort: float) -> Plan | None:
        """The plan of an experiment that sets its own length."""
        return None

    @cached_property
    def _most_rates(self) -> Floats:
        """The rates, with clients that never run dry coming back as fast as they can give up."""
        sources = self.system.sources
        retries = sources.window / (sources.mean_patience + sources.think)
        return np.maximum(self.system.rates, np.where(sources.endless, retries, 0.0))

    @property
    def longest_step(self) -> float:
        """About the longest time for which the kernel cannot stop."""
        return float(self.system.services[self.system.active].max(initial=0))

    @property
    def work_rate(self) -> float:
        """The cost of simulating a unit of time, in customers."""
        raise NotImplementedError

    @cached_property
    def relaxation(self) -> float:
        """Roughly how long the system remembers that it began empty."""
        return max(self._random_memory(), self._clocked_memory())

    def relaxation_in(self, result: Simulation) -> float:
        """The same, by what a run has shown."""
        return self.relaxation

    def _random_memory(self) -> float:
        """The part of that which comes from random traffic, and from losses."""
        raise NotImplementedError

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        """Empty systems. One with room for `traced` customers starts at the `_first_instant`."""
        raise NotImplementedError

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        """Which queues are stable, and warnings."""
        raise NotImplementedError

    def summarise(self, totals: Totals) -> Simulation:
        """The estimates and each queue's stability, with no word on the length of the run."""
        raise NotImplementedError

    @cached_property
    def beat(self) -> float:
        """The time after which the timers repeat; infinite if there is none."""
        return self.clock.common_period(self.system.sources.period[self.system.sources.timed])

    @property
    def longest_replication(self) -> float:
        customers = _SHORT_REPLICATION + _FOR_EACH_QUEUE * len(self.system.names)
        return customers / self.work_rate if self._is_clocked else math.inf

    @cached_property
    def _rates(self) -> Floats:
        """Each queue's customers a unit of time, measured where a source never runs dry."""
        rates = self.system.rates
        endless = self.system.sources.endless
        if not endless.any():
            return rates
        length = _PILOT_CUSTOMERS / float(self._most_rates.sum())
        sums = self.replicate(Plan(0, length / 4, length, 1), range(1)).sums
        came = np.maximum(sums["served"][0] + sums["lost"][0], 1)
        return np.where(endless, came / sums["elapsed"], rates)

    @cached_property
    def arrival_rate(self) -> float:
        return float(self._rates.sum())

    @cached_property
    def _planned(self) -> S:
        """The system with a rate for every source, as the formulas for a run's length need it."""
        system = self.system
        rates = np.where(system.sources.endless, (1 - _SPARE) * self._rates, system.rates)
        return with_rates(system, rates)

    def _planned_without(self, queues: Bools) -> S:
        return with_rates(self._planned, np.where(queues, 0.0, self._planned.rates))

    def _clocked_memory(self) -> float:
        """How long a timer's batch, or a window's content, can take to pass through.

        A stable timer clears within a period. A very slow one clears long before it fires again.
        """
        if not self._is_clocked:
            return 0.0
        system = self.system
        sources = self.system.sources
        served = sources.endless & (self._rates > _STARVED * system.rates)
        in_window = (sources.window[served] / self._rates[served]).max(initial=0)
        bystanders = _BYSTANDERS * (_BYSTANDERS + system.batches[sources.timed].sum())
        clearing = min(
            sources.period[sources.timed].max(initial=0), bystanders / (self.arrival_rate or 1)
        )
        return float(max(in_window, clearing))

    def _run_for(self, run: Run, duration: float, slices: int = 1) -> None:
        ticks = float(self.clock.ticks(duration))
        overtime = _OVERTIME_CUSTOMERS / (float(self.system.rates.sum()) or 1.0) * self.clock.scale
        until = run.now + ticks
        for left in reversed(range(slices)):
            run.advance(until - ticks * left / slices, until + max(ticks, overtime))

    @property
    def _counted(self) -> tuple[str, ...]:
        return COUNTS + LOSS_COUNTS if self._extended else COUNTS

    def _counts(self, run: Run) -> dict[str, Floats]:
        counts = {name: run.queues[name].copy() for name in self._counted}
        return counts | {name: run.server[name].copy() for name in self.SERVER_COUNTS}

    def replicate(self, plan: Plan, replications: range) -> Tally:
        """Run each from an empty system, and count what follows the warm-up."""
        run = self.start(plan.seed, replications)
        self._run_for(run, plan.warm_up, plan.slices)
        start = run.now
        early_lag = run.lags()
        for name in (*self._counted, "longest_wait"):
            run.queues[name] = 0
        for name in (*self.SERVER_COUNTS, "longest_cycle"):
            run.server[name] = 0
        for histogram in run.histograms.values():
            histogram[:] = 0
        self._run_for(run, plan.length, plan.slices)
        sums = self._counts(run) | {"elapsed": run.now - start}
        return self._tally(run, sums | {"early_lag": early_lag, "late_lag": run.lags()})

    def _tally(self, run: Run, sums: dict[str, Floats]) -> Tally:
        """In the model's unit of time."""
        if (tick := 1 / self.clock.scale) != 1:
            for name in _SUMS_OF_TIMES & sums.keys():
                sums[name] = sums[name] * tick
            for name in {"wait_squares", "cycle_squares"} & sums.keys():
                sums[name] = sums[name] * tick**2
        waits = run.queues["longest_wait"].max(axis=0)
        cycle = run.server["longest_cycle"].max()
        return Tally(sums, run.histograms, np.append(waits, cycle) * tick)

    def schedule(self, duration: float, most: int) -> Floats:
        """The start, the end and the queue of the first services, for a system with timers."""
        run = self.start(0, range(1), traced=most)
        self._run_for(run, duration)
        rows = run.trace[:, :3] / [self.clock.scale, self.clock.scale, 1]
        return np.asarray(rows[(rows[:, 0] < duration) & ~np.isnan(rows[:, 1])])

    def traced(self, seed: int, customers: int) -> tuple[Run, bool]:
        """A run whose trace has the first customers; and whether none of those still waits."""
        run = self.start(seed, range(1), traced=(room := _ROOM_IN_A_TRACE * (customers + 10_000)))
        while self.arrival_rate and len(run.trace) < room:
            if (run.trace[:, 3] < run.queues["head"].min()).sum() >= customers:
                return run, True
            self._run_for(run, (customers / 4 + 100) / self.arrival_rate)
        return run, not self.arrival_rate
