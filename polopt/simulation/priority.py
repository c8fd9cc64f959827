"""Simulate priority classes: set up the kernel's records, and read its counts as a result."""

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
from polopt.simulation import statistics
from polopt.simulation.experiment import Experiment, Run
from polopt.simulation.kernels import histograms
from polopt.simulation.kernels.choice import BY_SHARE, BY_URGENCY, IN_TURN, POSITION
from polopt.simulation.kernels.priority import CLASS, SERVER, run_classes
from polopt.simulation.kernels.streams import Streams
from polopt.simulation.runs import Totals
from polopt.simulation.settling import patience_times
from polopt.simulation.stability import class_stability
from polopt.simulation.statistics import Simulation

# A customer costs about as much to simulate as looking past this many empty classes.
_LOOKS_A_CUSTOMER = 40
_NO_DRIFT = 1e-9  # in servers


@dataclass(frozen=True, eq=False)
class PriorityExperiment(Experiment[Classes]):
    """Priority classes ready to be simulated."""

    STREAMS_A_QUEUE: ClassVar[int] = 2
    FEATURES: ClassVar[tuple[str, ...]] = (
        *Experiment.FEATURES,
        "several servers",
        "bus arbitration",
    )
    EXTENSIONS: ClassVar[tuple[str, ...]] = (
        *Experiment.EXTENSIONS,
        *("shares", "quanta", "caps on servers", "finite buffers", "head starts"),
    )

    @property
    def work_rate(self) -> float:
        return self.arrival_rate * (1 + len(self.system.names) / _LOOKS_A_CUSTOMER) or 1.0

    @cached_property
    def _noise(self) -> Floats:
        """The variance of the work that each class brings in a unit of time. A timer adds none."""
        classes = self._planned
        batches = self.system.batches
        gaps = np.where(classes.sources.timed, 0.0, np.maximum(classes.arrival_scvs, 1))
        scvs = gaps * batches + (classes.batch_dispersion - batches) + classes.service_scvs
        return np.asarray(classes.loads * classes.services * scvs)

    def _lossless_memory(self, classes: Classes) -> float:
        """Variance rate / drift^2 of the work of the stable classes, and of each under its cap."""
        stable = classes.stable()
        noise = np.where(classes.active, self._noise, 0.0)
        spare = classes.servers - classes.loads[stable].sum()
        below_cap = (classes.max_servers - classes.loads)[stable & classes.capped]
        if min(spare, below_cap.min(initial=1)) <= 0:
            return math.inf
        own = noise[stable & classes.capped] / below_cap**2
        return float(max(noise.sum() / spare**2, own.max(initial=0)))

    def _crowded_memories(self, loads: Floats) -> Floats:
        """For each patient class beside some that lose or are overloaded, variance rate / drift^2
        in what the others' `loads` leave to it. It is NaN where they leave too little."""
        classes = self._planned
        rule = self.system.rule
        is_protected = (rule.shares.any() or rule.quanta.any()) and loads.sum() >= classes.servers
        if not ((classes.lossy & classes.active).any() or is_protected):
            return np.zeros(0)
        sources = classes.sources
        patient = classes.active & ~(classes.lossy | sources.windowed | sources.timed)
        drifts = np.array(
            [
                classes.carried(np.where(own, classes.servers, loads), rule.orders[0])[own].sum()
                - classes.loads[own].sum()
                for own in (np.arange(len(loads)) == index for index in np.flatnonzero(patient))
            ]
        )
        return np.asarray(self._noise.sum() / np.where(drifts > _NO_DRIFT, drifts, math.nan) ** 2)

    def relaxation_in(self, result: Simulation) -> float:
        """Only a run shows how much those who lose customers leave to the others."""
        classes = self._planned
        if not classes.lossy.any() or classes.sources.replay:
            return self.relaxation
        loads = np.where(classes.lossy, classes.loads * (1 - result.loss), classes.loads)
        return float(np.nanmax(self._crowded_memories(loads), initial=self.relaxation))

    def _random_memory(self) -> float:
        crowded = self._crowded_memories(self._planned.loads)
        return float(np.nanmax(crowded, initial=self._own_memory()))

    def _own_memory(self) -> float:
        """A class that loses customers settles by their patience, or once its places have
        filled, by drift or by chance, and been served through. Before either, several servers
        take about the rest of a service to fill."""
        classes = self._planned
        sources = self.system.sources
        losing = classes.active & (classes.lossy | sources.impatient)
        if not losing.any():
            return self._lossless_memory(classes)
        carried = classes.carried(classes.loads, classes.rule.orders[0])
        excess = classes.loads - carried
        places = np.minimum(np.where(sources.skips, classes.batches, math.inf), classes.buffers)
        room = places * classes.services
        with np.errstate(divide="ignore", invalid="ignore"):
            filling = np.fmin(room / excess, room**2 / self._noise.sum())
            own = np.where(sources.skips, 0.0, filling) + np.where(carried > 0, room / carried, 0.0)
        calm = self._lossless_memory(self._planned_without(losing & (excess > 0)))
        leaving = patience_times(sources, classes.loads, carried, float(self._noise.sum()))
        own = np.fmin(np.where(excess > 0, own, np.fmin(own, calm)), leaving)
        own += classes.services * (1 + classes.service_scvs) / 2 * (classes.servers > 1)
        return max(self._lossless_memory(self._planned_without(losing)), float(own[losing].max()))

    def _constant_times(self) -> list[ArrayLike]:
        return [*super()._constant_times(), self.system.rule.head_starts, self.system.rule.quanta]

    @cached_property
    def _caps(self) -> Ints:
        return np.where(self.system.capped, self.system.max_servers, 0)

    @property
    def _reserved_places(self) -> int:
        return int(self._caps.sum())

    @cached_property
    def _bins(self) -> histograms.Bins:
        rate = float(self.system.rates.sum())
        scale = float(self.system.loads.sum()) / rate if rate else 1.0
        return histograms.Bins.around(scale, histograms.WAIT_PRECISION, self.clock.scale)

    @cached_property
    def _streams(self) -> Streams:
        classes = self.system
        pairs = zip(classes.arrival_times, classes.service_times, strict=True)
        gaps = 1 / np.where(classes.active, classes.event_rates, 1.0)
        means = self.clock.ticks(np.column_stack([gaps, classes.services]).ravel())
        return self._streams_of([time for pair in pairs for time in pair], means, classes.geometric)

    @cached_property
    def _records(self) -> tuple[Records, Records, Records]:
        """The server, the classes and the places in the order, before any random choice."""
        rule = self.system.rule
        size = len(self.system.names)
        records = np.zeros(size, CLASS)
        self._count_into(records)
        records["slope"] = rule.slopes
        records["share"] = rule.shares
        records["head_start"] = self.clock.ticks(rule.head_starts)
        records["quantum"] = self.clock.ticks(np.where(rule.quanta > 0, rule.quanta, math.inf))
        records["cap"] = self._caps
        records["cap_offset"] = np.cumsum(self._caps) - self._caps
        records["buffer"] = self.system.buffers
        records["walks_in"] = True
        self._lay_out_lines(records, np.arange(size))
        positions = np.zeros(size, POSITION)
        positions["rule"] = (
            BY_SHARE if rule.shares.any() else IN_TURN if rule.quanta.any() else BY_URGENCY
        )
        positions["tier_start"] = positions["turn"] = np.searchsorted(rule.tiers, rule.tiers)
        positions["tier_end"] = np.searchsorted(rule.tiers, rule.tiers, side="right")
        positions["gated"] = rule.gated
        positions["ranked"] = rule.ranked
        server = np.zeros(1, SERVER)
        server["preemptive"] = self.system.preemptive and rule.is_strict
        server["first_wait_bin"] = self._bins.first
        server["on_duty"] = self.system.servers
        server["next_shift"] = math.inf
        return server, records, positions

    @cached_property
    def _buffered(self) -> int:
        return int(self.system.buffers[self.system.buffers != UNLIMITED].sum())

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        classes = self.system
        rule = self.system.rule
        starts = self._starts(seed, replications)
        server, records, positions = map(starts.copies, self._records)
        server = server.ravel()
        streams = self._streams.open(starts.counters)
        records["head"] = self._first_events(streams, starts)
        shares = np.cumsum(rule.probabilities)
        server["row"] = np.minimum(
            np.searchsorted(shares, starts.uniform(1)[:, 0]), len(shares) - 1
        )
        traffic = None
        if self._extended or self._is_clocked or classes.servers > 1 or traced:
            traffic = self._traffic(records["head"], starts, traced)
            self._line_up(records, np.arange(len(classes.names)), traffic, streams)
        waits = np.zeros((len(classes.names), self._bins.count), "u4")
        state = (
            server,
            records,
            positions,
            rule.orders,
            shares,
            streams,
            traffic,
            self._extended,
            waits,
        )
        return Run(server, records, traffic, {"waits": waits}, partial(run_classes, *state))

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        return class_stability(self.system, totals)

    def summarise(self, totals: Totals) -> Simulation:
        stable, warnings = self._stability(totals)
        result = statistics.summarise(self.system, totals, stable, self._bins)
        return result.warned(*warnings)
