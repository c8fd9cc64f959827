"""Simulate priority classes: set up the kernel's records, and read its counts as a result.

A backlog forgets its start in a time of about (variance rate of the work) / (drift of the work)^2,
as a reflected Brownian motion does. The methods named `memory` apply this to plan the warm-up.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from polopt.arrays.classes import Classes
from polopt.arrays.ring import UNLIMITED, Records
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.remarks import caused_by
from polopt.simulation import statistics
from polopt.simulation.experiment import Experiment, Run
from polopt.simulation.kernels.choice import BY_SHARE, BY_URGENCY, FROM_A_LIST, IN_TURN, POSITION
from polopt.simulation.kernels.histograms import WAIT_PRECISION, Bins
from polopt.simulation.kernels.priority import CLASS, SERVER, run_classes
from polopt.simulation.kernels.scheduler import BUFFERED, SchedulerState, run_scheduler
from polopt.simulation.kernels.streams import (
    CLASS_STREAMS,
    SERVICES,
    OpenStreams,
    Streams,
    first_variates,
)
from polopt.simulation.prepared import offsets_of
from polopt.simulation.runs import Totals
from polopt.simulation.settling import patience_times
from polopt.simulation.stability import class_stability
from polopt.simulation.statistics import Simulation

# A customer costs about as much to simulate as looking past this many empty classes.
_LOOKS_A_CUSTOMER = 40
_NO_DRIFT = 1e-9  # in servers
# A model with no features but these runs on the scheduler's loop.
_OF_A_PLAIN_SCHEDULER = frozenset(
    (
        "several servers",
        "renewal arrivals",
        "shares",
        "quanta",
        "caps on servers",
        "finite buffers",
        "head starts",
    )
)


def _spare_capacity(classes: Classes, loads: Floats, index: int) -> float:
    """Return how much more than its load a class could get, while the others bring `loads`."""
    greedy_loads = loads.astype(float)
    greedy_loads[index] = classes.servers
    carried = classes.carried(greedy_loads, classes.rule.orders[0])
    return float(carried[index] - classes.loads[index])


@dataclass(frozen=True, eq=False)
class PriorityExperiment(Experiment[Classes]):
    """Priority classes ready to be simulated."""

    STREAMS_A_QUEUE: ClassVar[int] = CLASS_STREAMS
    FEATURES: ClassVar[tuple[str, ...]] = (
        *Experiment.FEATURES,
        "several servers",
        "bus arbitration",
    )
    EXTENSIONS: ClassVar[tuple[str, ...]] = (
        *Experiment.EXTENSIONS,
        "shares",
        "quanta",
        "caps on servers",
        "finite buffers",
        "head starts",
    )

    # How long to run.

    @property
    def work_rate(self) -> float:
        cost_of_customer = 1 + len(self.system.names) / _LOOKS_A_CUSTOMER
        return (self.arrival_rate * cost_of_customer) or 1.0

    @cached_property
    def _noise(self) -> Floats:
        """The variance of the work that each class brings in a unit of time. A timer adds none."""
        classes = self._planned
        batches = self.system.batches
        gap_scvs = np.where(classes.sources.timed, 0.0, np.maximum(classes.arrival_scvs, 1))
        scvs = gap_scvs * batches + (classes.batch_dispersion - batches) + classes.service_scvs
        return np.asarray(classes.loads * classes.services * scvs)

    def _lossless_memory(self, classes: Classes) -> float:
        """Return the longer memory: of the stable classes' work, or of one class under its cap."""
        stable = classes.stable()
        capped = stable & classes.capped
        noise = np.where(classes.active, self._noise, 0.0)
        spare = classes.servers - classes.loads[stable].sum()
        below_cap = (classes.max_servers - classes.loads)[capped]
        if min(spare, below_cap.min(initial=1)) <= 0:
            return math.inf
        of_capped = noise[capped] / below_cap**2
        return float(max(noise.sum() / spare**2, of_capped.max(initial=0)))

    def _crowded_memories(self, loads: Floats) -> Floats:
        """Return the memory of each patient class beside some that lose or are overloaded.

        Its drift comes from what the others' `loads` leave to it. The memory is NaN where they
        leave too little.
        """
        classes = self._planned
        rule = self.system.rule
        has_losses = (classes.lossy & classes.active).any()
        # Shares and quanta keep a modest class stable even where the servers are overloaded.
        is_protected = (rule.shares.any() or rule.quanta.any()) and loads.sum() >= classes.servers
        if not (has_losses or is_protected):
            return np.zeros(0)
        sources = classes.sources
        patient = classes.active & ~(classes.lossy | sources.windowed | sources.timed)
        indices = np.flatnonzero(patient).tolist()
        drifts = np.array([_spare_capacity(classes, loads, index) for index in indices])
        drifts = np.where(drifts > _NO_DRIFT, drifts, math.nan)
        return np.asarray(self._noise.sum() / drifts**2)

    def relaxation_in(self, result: Simulation) -> float:
        """Return the relaxation time, given how much those who lose customers left to others."""
        classes = self._planned
        if not classes.lossy.any() or classes.sources.replay:
            return self.relaxation
        loads = np.where(classes.lossy, classes.loads * (1 - result.loss), classes.loads)
        return float(np.nanmax(self._crowded_memories(loads), initial=self.relaxation))

    def _random_memory(self) -> float:
        classes = self._planned
        losing = classes.active & (classes.lossy | classes.sources.impatient)
        if losing.any():
            of_patient = self._lossless_memory(self._planned_without(losing))
            memory = max(of_patient, float(self._losing_memories(losing)[losing].max()))
        else:
            memory = self._lossless_memory(classes)
        return float(np.nanmax(self._crowded_memories(classes.loads), initial=memory))

    def _losing_memories(self, losing: Bools) -> Floats:
        """Return each class's memory, which means something only for those that are `losing`.

        Such a class settles by its customers' patience, or once its places have filled, by drift
        or by chance, and been served through.
        """
        classes = self._planned
        sources = self.system.sources
        noise = self._noise.sum()
        carried = classes.carried(classes.loads, classes.rule.orders[0])
        excess = classes.loads - carried
        is_overloaded = excess > 0

        points = np.where(sources.skips, classes.batches, math.inf)
        room = np.minimum(points, classes.buffers) * classes.services
        with np.errstate(divide="ignore", invalid="ignore"):
            filling = np.fmin(room / excess, room**2 / noise)
            filling = np.where(sources.skips, 0.0, filling)  # one firing fills all its points
            by_places = filling + np.where(carried > 0, room / carried, 0.0)
        # A class that is not overloaded may settle before its places ever fill.
        without_overload = self._lossless_memory(self._planned_without(losing & is_overloaded))
        by_places = np.where(is_overloaded, by_places, np.fmin(by_places, without_overload))

        by_patience = patience_times(sources, classes.loads, carried, float(noise))
        memories = np.fmin(by_places, by_patience)
        if classes.servers > 1:
            # Before either, several servers take about the rest of a service to fill.
            memories += classes.services * (1 + classes.service_scvs) / 2
        return np.asarray(memories)

    # The kernel's records.

    def _constant_times(self) -> list[ArrayLike]:
        rule = self.system.rule
        return [*super()._constant_times(), rule.head_starts, rule.quanta]

    @cached_property
    def _caps(self) -> Ints:
        """Each class's cap on servers, or 0 if it has none."""
        return np.where(self.system.capped, self.system.max_servers, 0)

    @property
    def _reserved_places(self) -> int:
        return int(self._caps.sum())

    @cached_property
    def _buffer_places(self) -> int:
        buffers = self.system.buffers
        return int(buffers[buffers != UNLIMITED].sum())

    @cached_property
    def wait_bins(self) -> Bins:
        rate = float(self.system.rates.sum())
        mean_service = float(self.system.loads.sum()) / rate if rate else 1.0
        return Bins.around(mean_service, WAIT_PRECISION, self.clock.scale)

    @cached_property
    def _streams(self) -> Streams:
        classes = self.system
        pairs = zip(classes.arrival_times, classes.service_times, strict=True)
        times = [time for pair in pairs for time in pair]
        gaps = 1 / np.where(classes.active, classes.event_rates, 1.0)
        means = self.clock.ticks(np.column_stack([gaps, classes.services]).ravel())
        return self._streams_of(times, means, classes.geometric)

    @cached_property
    def _queues(self) -> Records:
        """A `CLASS` record for each class, before any random choice."""
        rule = self.system.rule
        size = len(self.system.names)
        queues = np.zeros(size, CLASS)
        self._set_up_counts(queues)
        queues["slope"] = rule.slopes
        queues["share"] = rule.shares
        queues["head_start"] = self.clock.ticks(rule.head_starts)
        queues["quantum"] = self.clock.ticks(np.where(rule.quanta > 0, rule.quanta, math.inf))
        queues["cap"] = self._caps
        queues["cap_offset"] = offsets_of(self._caps)
        queues["buffer"] = self.system.buffers
        queues["walks_in"] = True
        queues["joined"] = -math.inf
        self._lay_out_lines(queues, np.arange(size))
        return queues

    @cached_property
    def _positions(self) -> Records:
        """A `POSITION` record for each place in the order."""
        rule = self.system.rule
        positions = np.zeros(len(self.system.names), POSITION)
        if rule.shares.any():
            positions["rule"] = BY_SHARE
        elif rule.rejoins_tail.any():
            positions["rule"] = FROM_A_LIST
        elif rule.quanta.any():
            positions["rule"] = IN_TURN
        else:
            positions["rule"] = BY_URGENCY
        positions["tier_start"] = np.searchsorted(rule.tiers, rule.tiers)
        positions["tier_end"] = np.searchsorted(rule.tiers, rule.tiers, side="right")
        positions["turn"] = positions["tier_start"]
        positions["gated"] = rule.gated
        positions["ranked"] = rule.ranked
        return positions

    @cached_property
    def _server(self) -> Records:
        """The `SERVER` record, before any random choice."""
        server = np.zeros(1, SERVER)
        server["preemptive"] = self.system.preemptive and self.system.rule.is_strict
        server["first_wait_bin"] = self.wait_bins.first
        server["on_duty"] = self.system.servers
        server["next_shift"] = math.inf
        return server

    @cached_property
    def _is_plain_scheduler(self) -> bool:
        """Whether the scheduler's quicker loop can take the place of the extended one."""
        classes = self.system
        has_one_order = len(classes.rule.orders) == 1 and not classes.rule.gated.any()
        counts_only_waits = not self._queues["timing_events"].any()
        is_covered = classes.features().keys() <= _OF_A_PLAIN_SCHEDULER
        return bool(self._extended) and is_covered and has_one_order and counts_only_waits

    def _scheduler_run(
        self, server: Records, queues: Records, positions: Records, streams: OpenStreams
    ) -> Run:
        """Return a run on the scheduler's loop, for queues that have their first arrivals."""
        count, size = queues.shape
        queues["work"] = first_variates(streams, CLASS_STREAMS * np.arange(size) + SERVICES)
        queues["ready"] = queues["head"]
        queues["upcoming"] = queues["head"]
        queues["upcoming_work"] = queues["work"]
        queues["opened"] = queues["head"]
        state = SchedulerState(
            free_at=np.zeros((count, self.system.servers)),
            cap_heaps=np.zeros((count, self._reserved_places)),
            buffered=np.zeros((count, self._buffer_places), BUFFERED),
        )
        order = self.system.rule.orders[0]
        waits = self._empty_histograms()
        kernel = partial(run_scheduler, server, queues, positions, order, streams, state, waits)
        return Run(server, queues, None, {"waits": waits}, kernel)

    def _empty_histograms(self) -> Records:
        return np.zeros((len(self.system.names), self.wait_bins.count), "u4")

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        classes = self.system
        size = len(classes.names)
        starts = self._starts(seed, replications)
        server = self._server.repeat(starts.count)
        queues = starts.copies(self._queues)
        streams = self._open_streams(starts)
        queues["head"] = self._first_events(streams, starts)
        positions = starts.copies(self._positions)
        if self._is_plain_scheduler and not traced:
            return self._scheduler_run(server, queues, positions, streams)

        # Each replication draws which order of a mix is in force first.
        cumulative_shares = np.cumsum(classes.rule.probabilities)
        rows = np.searchsorted(cumulative_shares, starts.uniform(1)[:, 0])
        server["row"] = np.minimum(rows, len(cumulative_shares) - 1)

        traffic = None
        if self._extended or self._is_clocked or classes.servers > 1 or traced:
            traffic = self._traffic(queues["head"], starts, traced)
            self._line_up(queues, np.arange(size), traffic, streams)

        waits = self._empty_histograms()
        kernel = partial(
            run_classes,
            server,
            queues,
            positions,
            classes.rule.orders,
            cumulative_shares,
            streams,
            traffic,
            self._extended,
            waits,
        )
        return Run(server, queues, traffic, {"waits": waits}, kernel)

    # The result.

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        return class_stability(self.system, totals)

    def summarise(self, totals: Totals) -> Simulation:
        stable, warnings = self._stability(totals)
        result = statistics.summarise(self.system, totals, stable, self.wait_bins)
        return result.warned(*caused_by("overload", warnings))
