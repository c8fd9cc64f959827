"""Simulate a ring: set up the kernel's records, and read its counts as a result."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from polopt.arrays import capacity
from polopt.arrays.results import Cycle
from polopt.arrays.ring import QUEUE, UNLIMITED, Records, Ring
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError
from polopt.simulation import settling, statistics
from polopt.simulation.experiment import Experiment, Run
from polopt.simulation.kernels.histograms import CYCLE_PRECISION, WAIT_PRECISION, Bins
from polopt.simulation.kernels.ring import SERVER, STATION, VISIT, run_resting, run_ring
from polopt.simulation.kernels.rotations import FEWEST_SKIPPED_WITH_PROBES
from polopt.simulation.kernels.streams import Streams
from polopt.simulation.runs import Plan, Totals
from polopt.simulation.stability import ring_stability
from polopt.simulation.starts import Starts
from polopt.simulation.statistics import Simulation

# A customer costs about as much to simulate as this many visits to empty queues.
_VISITS_A_CUSTOMER = 10
# Walks this much shorter than the gap between arrivals would be lost in the clock's rounding.
_VANISHING = 1e-8
_FEW_ROTATIONS_A_GROUP = 10
_TIMES = ("switchover", "hold_time", "quantum", "lead_in", "release", "probe_time")


@dataclass(frozen=True, eq=False)
class RingExperiment(Experiment[Ring]):
    """A ring ready to be simulated. `busy_log` takes a length and a queue for each busy period."""

    STREAMS_A_QUEUE: ClassVar[int] = 3
    FEATURES: ClassVar[tuple[str, ...]] = (
        *(*Experiment.FEATURES, "shared lines", "resting server", "quanta", "limits"),
        *("hold times", "finite buffers", "repeated visits", "address polling"),
        *("delayed token release", "rotation timers"),
    )
    SERVER_COUNTS: ClassVar[tuple[str, ...]] = ("cycles", "cycle_squares", "idle_spells")

    busy_log: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @property
    def longest_step(self) -> float:
        return self.lap + super().longest_step

    @cached_property
    def _offered(self) -> float:
        return float(self.system.rates.sum())

    @cached_property
    def lap(self) -> float:
        """The mean empty rotation; zero where the walks vanish."""
        lap = float(self.system.walk_moments()[0].sum())
        vanishes = lap * self._offered < _VANISHING * len(self.system.table)
        return 0.0 if vanishes and lap < 1e-4 * self._service_scale else lap

    @cached_property
    def _service_scale(self) -> float:
        return float(self.system.loads.sum()) / self._offered if self._offered else 0.0

    @cached_property
    def _may_skip(self) -> bool:
        return self._offered > 0 or not self.lap

    @cached_property
    def _probe_runs(self) -> float:
        queues = self.system.queues[self.system.table]
        return float(queues["probe_run"] @ queues["probe_time"])

    @cached_property
    def work_rate(self) -> float:
        rotations = 1 / max(self._balance.cycle, self.lap) if self.lap else math.inf
        if self._may_skip:
            walked = self._probe_runs and FEWEST_SKIPPED_WITH_PROBES + self._probe_runs / self.lap
            walked += 25 * float(self.system.queues["switchover_scv"].max())
            events = float((self._rates / self.system.batches).sum())
            rotations = min(rotations, 3 * self.arrival_rate + walked * events)
        return self.arrival_rate + rotations * len(self.system.table) / _VISITS_A_CUSTOMER or 1.0

    @cached_property
    def _pooled(self) -> Ring:
        return settling.pooled(self._planned)

    @cached_property
    def _balance(self) -> capacity.Balance:
        return settling.rough_balance(self._pooled, self.lap)

    def _random_memory(self) -> float:
        whole = settling.relaxation_time(self._pooled, self._balance)
        leaving = self._leaving
        if not leaving.any():
            return whole
        rest = settling.pooled(self._planned_without(leaving))
        patient = settling.relaxation_time(rest, settling.rough_balance(rest, self.lap))
        if (self.system.active & ~leaving).any() and self._balance.stable.all():
            patient = max(patient, whole)  # too few may leave to spare the others anything
        is_limited = self._balance.stable | (self.system.queues["buffer"] != UNLIMITED)
        own = settling.turnover_times(self._planned, self.lap)[leaving].max()
        return max(patient, min(own, whole if is_limited.all() and whole else math.inf))

    @property
    def _leaving(self) -> Bools:
        return self.system.active & self.system.sources.gives_up

    @cached_property
    def _bins(self) -> tuple[Bins, Bins]:
        """For waits and for rotations. A pilot run needs them, so they cannot rest on one."""
        cycle = settling.rough_balance(settling.pooled(self.system), self.lap).cycle
        cycle = cycle if cycle < math.inf else self.lap
        scale = cycle + self._service_scale or 1.0
        ticks = self.clock.scale
        waits = Bins.around(scale, WAIT_PRECISION, ticks)
        return waits, Bins.around(cycle or scale, CYCLE_PRECISION, ticks)

    def _constant_times(self) -> list[ArrayLike]:
        ring = self.system
        moves = ring.matrix if ring.stays and ring.matrix is not None else ring.walks
        return [*super()._constant_times(), moves, *(ring.queues[name] for name in _TIMES)]

    @cached_property
    def _streams(self) -> Streams:
        ring = self.system
        triples = zip(ring.arrival_times, ring.service_times, ring.switchover_times, strict=True)
        gaps = self.clock.ticks(1 / np.where(ring.active, ring.queues["event_rate"], 1.0))
        means = np.column_stack([gaps, self.clock.ticks(ring.services), np.ones(len(gaps))])
        times = [time for triple in triples for time in triple]
        return self._streams_of(times, means.ravel(), ring.queues["geometric"])

    @cached_property
    def _stations(self) -> Records:
        ring = self.system
        queues = self.system.queues
        ticks = self.clock.ticks
        stations = np.zeros(len(queues), STATION)
        for name in QUEUE.names or ():
            stations[name] = ticks(queues[name]) if name in _TIMES else queues[name]
        self._count_into(stations)
        stations["hold_time"] *= capacity.HOLD_TOLERANCE
        stations["expiry"] = ticks(ring.target_rotation)
        self._lay_out_lines(stations, queues["line"])
        untimed = np.minimum(queues["hold_time"], queues["quantum"]) == math.inf
        stations["plain"] = (
            untimed
            & ~queues["uses_timer"]
            & (queues["buffer"] == UNLIMITED)
            & (queues["release"] == 0)
        )
        stations["has_timer"] = ring.line_sums(ring.sources.timed.astype(float)) > 0
        return stations

    @cached_property
    def _visits(self) -> Records:
        ring = self.system
        queues = self.system.queues
        visits = np.zeros(len(ring.table), VISIT)
        visits["queue"] = ring.table
        visits["walk"] = self.clock.ticks(ring.walks) if self.lap else 0.0
        shares = ring.walks if ring.walks.any() else np.ones(len(visits))
        visits["walked_share"] = np.cumsum(shares) / shares.sum()
        plain = (queues["switchover_scv"] == 0) & (queues["probe_run"] == 0)
        visits["plain"] = (plain & ~queues["reads_timer"])[ring.table]
        return visits

    @cached_property
    def _server(self) -> Records:
        ring = self.system
        clock = self.clock
        server = np.zeros(1, SERVER)
        server["lap"] = clock.ticks(self.lap)
        server["may_skip"] = self._may_skip
        server["walks"], server["probe_runs"] = clock.ticks([ring.walks.sum(), self._probe_runs])
        variance = ring.walks**2 @ ring.queues["switchover_scv"][ring.table]
        server["walks_variance"] = variance * clock.scale**2
        server["timer_rule"] = ring.timer_rule
        server["target_rotation"] = clock.ticks(ring.target_rotation)
        server["first_wait_bin"], server["first_cycle_bin"] = (bins.first for bins in self._bins)
        return server

    @cached_property
    def _probe_leaders(self) -> Records:
        """For each queue, the one whose phase of probing it shares; usually itself."""
        groups = self.system.queues["probe_group"]
        _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
        return np.where(groups > 0, firsts[numbers], np.arange(len(groups)))

    @cached_property
    def _buffered(self) -> int:
        buffers = self.system.queues["buffer"]
        return int(buffers[buffers != UNLIMITED].sum())

    def _set_out(self, server: Records, starts: Starts) -> None:
        """Put the server at a random point of its walk, on its way to the next visit."""
        ends = np.cumsum(self._visits["walk"])
        point = self.clock.offsets(ends[-1], starts)[:, 0]
        last = np.minimum(np.searchsorted(ends, point), len(ends) - 1)
        server["position"] = (last + 1) % len(ends)
        server["now"] = ends[last] - point
        server["cycle_start"] = server["now"] - ends[last] * (last + 1 < len(ends))

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        """Arrivals and probes begin at random phases, and with timers so does the server's walk."""
        ring = self.system
        starts = self._starts(seed, replications)
        server = self._server.repeat(starts.count)
        stations = starts.copies(self._stations)
        streams = self._streams.open(starts.counters)
        stations["head"] = stations["upcoming"] = first = self._first_events(streams, starts)
        periods = stations["probe_run"] + stations["probe_rest"]
        stations["probe_phase"] = starts.uniform(len(ring.names))[:, self._probe_leaders] * periods
        places = np.empty((starts.count, self._buffered))
        traffic = None
        if self._is_clocked or self._extended or traced or not ring.visited.all():
            traffic = self._traffic(first, starts, traced)
            self._line_up(stations, ring.queues["line"], traffic, streams)
            if self.lap and self.STARTS_ANYWHERE and not (ring.stays or traced):
                self._set_out(server, starts)
        waits = np.zeros((len(ring.names), self._bins[0].count), "u4")
        cycles = np.zeros(self._bins[1].count)
        state = (server, stations, self._visits, streams, places, traffic, self._extended, waits)
        kernel = partial(run_ring, *state, cycles, self.busy_log)
        if ring.stays:
            moves = np.empty((0, 0)) if ring.matrix is None else self.clock.ticks(ring.matrix)
            kernel = partial(run_resting, *state, moves)
        return Run(server, stations, traffic, {"waits": waits, "cycles": cycles}, kernel)

    def _cycle(self, totals: Totals, stable: Bools) -> tuple[Cycle, Floats]:
        """The rotation, and its mean with each group left out."""
        ring = self.system
        sums = totals.sums
        longest = float(totals.longest[-1])
        unknown = np.full(totals.plan.groups, math.nan)
        if ring.stays:
            return Cycle(mean=math.nan), unknown
        # With vanishing walks, an idle server makes endless rotations that take no time.
        if sums["idle_spells"].any():
            return Cycle(mean=0.0, mean_ci=0.0, cv=math.nan, p99=0.0, max=longest), unknown
        unbounded = (
            capacity.capacities(ring)[ring.queues["line"]] == math.inf
        ) & ~ring.sources.windowed
        if not sums["cycles"].any() or not (stable[unbounded].all() or ring.timer_rule):
            endless = math.inf
            return Cycle(
                mean=endless, mean_ci=endless, cv=endless, p99=endless, max=endless
            ), unknown
        mean, means = statistics.ratio(sums["elapsed"], sums["cycles"])
        square = sums["cycle_squares"].sum() / sums["cycles"].sum()
        p99 = self._bins[1].percentile(totals.histograms["cycles"][None], 0.99)[0]
        cycle = Cycle(
            mean=float(mean),
            mean_ci=float(statistics.half_width(means)),
            cv=math.sqrt(max(square / mean**2 - 1, 0)) if mean > 0 else math.nan,
            p99=min(float(p99), longest),
            max=longest,
        )
        return cycle, means

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        sums = totals.sums
        loss = np.nan_to_num(statistics.ratio(sums["lost"], sums["lost"] + sums["served"])[0])
        return ring_stability(self.system, totals, loss)

    def summarise(self, totals: Totals) -> Simulation:
        ring = self.system
        sums = totals.sums
        stable, warnings = self._stability(totals)
        result = statistics.summarise(ring, totals, stable, self._bins[0])
        cycle, means = self._cycle(totals, stable)
        vanishing = sums["idle_spells"].any()
        visits = sums["visits"] if ring.stays else np.outer(sums["cycles"], ring.visit_counts)
        own = np.where(ring.visited, 0.0 if vanishing else 1.0, math.nan)
        pairs, each_left_out = statistics.ratio(sums["pairs"], visits)
        columns = {
            **result.columns,
            "at_limit": own * np.minimum(statistics.ratio(sums["full_visits"], visits)[0], 1.0),
            "served_pairs": own * pairs,
            "served_pairs_ci": own * statistics.half_width(each_left_out),
        }
        cycles = sums["cycles"].sum()
        is_short = cycles < _FEW_ROTATIONS_A_GROUP * totals.plan.groups
        never_leaves = self._leaving.any() and ring.visited.sum() == 1
        if (
            is_short
            and stable.all()
            and not (vanishing or ring.stays or never_leaves or ring.sources.replay)
        ):
            warnings.append(
                f"The run held only {cycles:.0f} rotations, too few for sound estimates; "
                "simulate more customers."
            )
        left_out = result.left_out | {"cycle": means}
        return replace(result, columns=columns, cycle=cycle, left_out=left_out).warned(*warnings)


def busy_periods(ring: Ring, count: int, seed: int) -> tuple[Floats, Floats]:
    """Lengths of a zero-switchover ring's busy periods, and the queue that began each."""
    experiment = RingExperiment(ring, np.full((count + 1, 2), math.nan))
    spare = 1 - float(ring.loads.sum())
    if experiment.lap or ring.stays or not 0 < spare < 1:
        raise ModelError(
            "busy periods need a ring with some traffic, a load below 1, no switchover, and "
            'idle = "walk"'
        )
    length = 2 * (count + 100) / (float(ring.queues["event_rate"].sum()) * spare)
    experiment.replicate(Plan(seed, 0.0, length, 1), range(1))
    lengths, starters = experiment.busy_log[1:].T
    logged = ~np.isnan(lengths)
    return lengths[logged] / experiment.clock.scale, starters[logged]
