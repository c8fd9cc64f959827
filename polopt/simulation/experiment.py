"""What the two simulators share in a run: its length, its warm-up and its counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.system import S, unlisted_feature, with_rates
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError
from polopt.simulation.control import law_holds
from polopt.simulation.kernels.counts import COUNTS, LOSS_COUNTS
from polopt.simulation.kernels.sources import (
    TRACE_END,
    TRACE_ENTERED,
    TRACE_QUEUE,
    TRACE_START,
    SourceState,
)
from polopt.simulation.prepared import PreparedSystem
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

# The counts that a kernel keeps in ticks, and in ticks squared.
_SUMS_OF_TIMES = {"waited", "waited_in_vain", "completed", "elapsed", "early_lag", "late_lag"}
_SUMS_OF_SQUARES = {"wait_squares", "cycle_squares"}


@dataclass(frozen=True, eq=False)
class Run:
    """The state of some replications, with a row for each. They share the `histograms`.

    `kernel` is the compiled loop, bound to that state. All times are in ticks.
    """

    server: Records
    queues: Records
    traffic: SourceState | None
    histograms: dict[str, Records]
    kernel: Callable[[], None]

    @property
    def now(self) -> Floats:
        return self.server["now"].copy()

    def advance(self, until: Floats | float, give_up: Floats | float) -> None:
        """Run to the first good place to stop after `until`, or at worst to `give_up`."""
        self.server["until"] = until
        self.server["give_up"] = give_up
        self.kernel()

    @property
    def trace(self) -> Floats:
        """The start, the end, the queue and the arrival of each customer who was noted."""
        assert self.traffic is not None
        return self.traffic.trace[: self.traffic.traced[0]]

    def lags(self) -> Floats:
        """Return how far each queue's oldest customer, queued or held back, is behind the clock."""
        now = self.now[:, None]
        if self.traffic is None:
            return np.asarray(np.maximum(now - self.queues["head"], 0))
        sources = self.traffic.sources
        return np.where(sources["endless"], 0.0, np.maximum(now - sources["event"], 0))


@dataclass(frozen=True, eq=False)
class Experiment(PreparedSystem[S]):
    """A system ready to be simulated. It says how long to run, runs, and counts."""

    # The features that the kernel handles without being extended.
    FEATURES: ClassVar[tuple[str, ...]] = ("timers", "windows", "batches", "renewal arrivals")
    # The fields of the server's record that are counts.
    SERVER_COUNTS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        """Refuse what no run could get through."""
        feature = unlisted_feature(self.system, self.handled)
        if feature:
            raise ModelError(f"the simulator of this kind of model does not take {feature}")
        self._refuse_too_many_clients()
        self._refuse_too_many_losses()

    def _refuse_too_many_clients(self) -> None:
        sources = self.system.sources
        clients = np.where(sources.endless, sources.window, 0)
        if clients.sum() > _MOST_CLIENTS:
            name = self.system.names[np.argmax(clients)]
            raise ModelError(
                f"queue {name!r}: key 'window': the simulator takes {_MOST_CLIENTS:,} places in "
                f"all for sources that never run dry, not {clients.sum():,}"
            )

    def _refuse_too_many_losses(self) -> None:
        system = self.system
        sources = system.sources
        losing = system.lossy | sources.impatient
        if not losing.any():
            return
        offered = np.where(losing, self._most_rates, 0.0) * self.longest_step
        if offered.sum() > _MOST_LOST_AT_ONCE:
            index = int(np.argmax(offered))
            if sources.endless[index]:
                key = "patience"
            elif sources.timed[index]:
                key = "period"
            else:
                key = "rate"
            raise ModelError(
                f"queue {system.names[index]!r}: key {key!r}: about {offered[index]:.2g} "
                f"customers come during one service, and the simulator counts at most "
                f"{_MOST_LOST_AT_ONCE:,.0f}; are all the times in one unit?"
            )

    @property
    def handled(self) -> tuple[str, ...]:
        """The names of all the features that this simulator takes."""
        return self.FEATURES + self.EXTENSIONS

    @property
    def obeys_law(self) -> bool:
        """Whether the conservation law can serve as a control variate."""
        return law_holds(self.system)

    def own_plan(self, customers: int | None, seed: int, effort: float) -> Plan | None:
        """Return the plan of an experiment that sets its own length, or None for any other."""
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
        """Return the relaxation time, corrected by what a run has shown."""
        return self.relaxation

    def _random_memory(self) -> float:
        """Return the relaxation time that comes from random traffic, and from losses."""
        raise NotImplementedError

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        """Return these replications as empty systems.

        A run with room for `traced` customers starts at the `_first_instant`.
        """
        raise NotImplementedError

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        """Return which queues are stable, and warnings."""
        raise NotImplementedError

    def summarise(self, totals: Totals) -> Simulation:
        """Return the estimates and each queue's stability, with no word on the run's length."""
        raise NotImplementedError

    @cached_property
    def beat(self) -> float:
        """The time after which the timers repeat; infinite if there is none."""
        sources = self.system.sources
        return self.clock.common_period(sources.period[sources.timed])

    @property
    def longest_replication(self) -> float:
        """The time for which one replication should run at most."""
        if not self._is_clocked:
            return math.inf
        customers = _SHORT_REPLICATION + _FOR_EACH_QUEUE * len(self.system.names)
        return customers / self.work_rate

    @cached_property
    def _rates(self) -> Floats:
        """Each queue's customers a unit of time, measured where a source never runs dry."""
        rates = self.system.rates
        endless = self.system.sources.endless
        if not endless.any():
            return rates
        length = _PILOT_CUSTOMERS / float(self._most_rates.sum())
        pilot = Plan(seed=0, warm_up=length / 4, length=length, rounds=1)
        sums = self.replicate(pilot, range(1)).sums
        arrivals = np.maximum(sums["served"][0] + sums["lost"][0], 1)
        return np.where(endless, arrivals / sums["elapsed"], rates)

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
        """Return the planned system with no traffic at these queues."""
        return with_rates(self._planned, np.where(queues, 0.0, self._planned.rates))

    def _clocked_memory(self) -> float:
        """Return how long a timer's batch, or a window's content, can take to pass through."""
        if not self._is_clocked:
            return 0.0
        system = self.system
        sources = system.sources
        is_served = sources.endless & (self._rates > _STARVED * system.rates)
        in_window = (sources.window[is_served] / self._rates[is_served]).max(initial=0)
        # A stable timer clears within a period. A very slow one clears long before it fires again.
        longest_period = sources.period[sources.timed].max(initial=0)
        bystanders = _BYSTANDERS * (_BYSTANDERS + system.batches[sources.timed].sum())
        clearing = min(longest_period, bystanders / (self.arrival_rate or 1))
        return float(max(in_window, clearing))

    def _run_for(self, run: Run, duration: float, slices: int = 1) -> None:
        """Run on for a time in the model's unit, with so many calls of the kernel."""
        ticks = float(self.clock.ticks(duration))
        total_rate = float(self.system.rates.sum()) or 1.0
        overtime = _OVERTIME_CUSTOMERS / total_rate * self.clock.scale
        until = run.now + ticks
        give_up = until + max(ticks, overtime)
        for slices_left in reversed(range(slices)):
            run.advance(until - ticks * slices_left / slices, give_up)

    @property
    def _queue_counts(self) -> tuple[str, ...]:
        """The fields of a queue's record that this system's kernel counts in."""
        if self._extended:
            return COUNTS + LOSS_COUNTS
        return COUNTS

    def _counts(self, run: Run) -> dict[str, Floats]:
        """Return a copy of all that a run has counted so far."""
        of_queues = {name: run.queues[name].copy() for name in self._queue_counts}
        of_server = {name: run.server[name].copy() for name in self.SERVER_COUNTS}
        return of_queues | of_server

    def _clear_counts(self, run: Run) -> None:
        for name in (*self._queue_counts, "longest_wait"):
            run.queues[name] = 0
        for name in (*self.SERVER_COUNTS, "longest_cycle"):
            run.server[name] = 0
        for histogram in run.histograms.values():
            histogram[:] = 0

    def replicate(self, plan: Plan, replications: range) -> Tally:
        """Run each replication from an empty system, and count what follows the warm-up."""
        run = self.start(plan.seed, replications)
        self._run_for(run, plan.warm_up, plan.slices)
        start = run.now
        early_lag = run.lags()
        self._clear_counts(run)

        self._run_for(run, plan.length, plan.slices)
        sums = self._counts(run)
        sums["elapsed"] = run.now - start
        # The lags before and after show whether a backlog grew.
        sums["early_lag"] = early_lag
        sums["late_lag"] = run.lags()
        return self._tally(run, sums)

    def _tally(self, run: Run, sums: dict[str, Floats]) -> Tally:
        """Return the tally of a run with these sums, in the model's unit of time."""
        tick = 1 / self.clock.scale
        if tick != 1:
            for name in _SUMS_OF_TIMES & sums.keys():
                sums[name] = sums[name] * tick
            for name in _SUMS_OF_SQUARES & sums.keys():
                sums[name] = sums[name] * tick**2
        longest_waits = run.queues["longest_wait"].max(axis=0)
        longest_cycle = run.server["longest_cycle"].max()
        return Tally(sums, run.histograms, np.append(longest_waits, longest_cycle) * tick)

    def schedule(self, duration: float, most: int) -> Floats:
        """Return the start, the end and the queue of the first services, a row for each.

        It is meant for a system with timers.
        """
        run = self.start(0, range(1), traced=most)
        self._run_for(run, duration)
        starts = run.trace[:, TRACE_START] / self.clock.scale
        ends = run.trace[:, TRACE_END] / self.clock.scale
        rows = np.column_stack([starts, ends, run.trace[:, TRACE_QUEUE]])
        is_served = ~np.isnan(ends)
        return np.asarray(rows[(starts < duration) & is_served])

    def traced(self, seed: int, customers: int) -> tuple[Run, bool]:
        """Return a run whose trace has the first customers, and whether none of them is missing."""
        room = _ROOM_IN_A_TRACE * (customers + 10_000)
        run = self.start(seed, range(1), traced=room)
        if not self.arrival_rate:
            return run, True
        while len(run.trace) < room:
            # Everyone who came before the oldest waiting customer is in the trace.
            oldest_waiting = run.queues["head"].min()
            if (run.trace[:, TRACE_ENTERED] < oldest_waiting).sum() >= customers:
                return run, True
            self._run_for(run, (customers / 4 + 100) / self.arrival_rate)
        return run, False
