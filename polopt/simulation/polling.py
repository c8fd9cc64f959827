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
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import caused_by, doubt
from polopt.simulation import settling, statistics
from polopt.simulation.experiment import Experiment, Run
from polopt.simulation.kernels.histograms import CYCLE_PRECISION, WAIT_PRECISION, Bins
from polopt.simulation.kernels.ring import SERVER, STATION, VISIT, run_resting, run_ring
from polopt.simulation.kernels.rotations import FEWEST_SKIPPED_WITH_PROBES
from polopt.simulation.kernels.streams import RING_STREAMS, Streams
from polopt.simulation.runs import Plan, Totals
from polopt.simulation.stability import ring_stability
from polopt.simulation.starts import Starts
from polopt.simulation.statistics import Simulation

# A customer costs about as much to simulate as this many visits to empty queues.
_VISITS_A_CUSTOMER = 10
# Walks this much shorter than the gap between arrivals would be lost in the clock's rounding.
_VANISHING = 1e-8
# They are left out only if a rotation is also this much shorter than a service.
_NEGLIGIBLE = 1e-4
_FEW_ROTATIONS_A_GROUP = 10
# The fields of a `QUEUE` that the kernel takes in ticks.
_TIMES = ("switchover", "hold_time", "quantum", "lead_in", "release", "probe_time")


@dataclass(frozen=True, eq=False)
class RingExperiment(Experiment[Ring]):
    """A ring ready to be simulated. `busy_log` takes a length and a queue for each busy period."""

    STREAMS_A_QUEUE: ClassVar[int] = RING_STREAMS
    FEATURES: ClassVar[tuple[str, ...]] = (
        *Experiment.FEATURES,
        "shared lines",
        "resting server",
        "quanta",
        "limits",
        "hold times",
        "finite buffers",
        "repeated visits",
        "address polling",
        "delayed token release",
        "rotation timers",
    )
    SERVER_COUNTS: ClassVar[tuple[str, ...]] = ("cycles", "cycle_squares", "idle_spells")

    busy_log: Floats = field(default_factory=lambda: np.empty((0, 2)))

    # How long to run.

    @property
    def longest_step(self) -> float:
        return self.lap + super().longest_step

    @cached_property
    def _offered_rate(self) -> float:
        return float(self.system.rates.sum())

    @cached_property
    def lap(self) -> float:
        """The mean empty rotation; zero where the walks vanish."""
        lap = float(self.system.walk_moments()[0].sum())
        is_lost_in_rounding = lap * self._offered_rate < _VANISHING * len(self.system.table)
        if is_lost_in_rounding and lap < _NEGLIGIBLE * self._mean_service:
            return 0.0
        return lap

    @cached_property
    def _mean_service(self) -> float:
        if not self._offered_rate:
            return 0.0
        return float(self.system.loads.sum()) / self._offered_rate

    @cached_property
    def _may_skip(self) -> bool:
        """Whether the kernel passes over empty rotations. With no traffic it walks them."""
        return self._offered_rate > 0 or not self.lap

    @cached_property
    def _probe_runs(self) -> float:
        """The time of one run of probes at every station."""
        queues = self.system.queues[self.system.table]
        return float(queues["probe_run"] @ queues["probe_time"])

    @cached_property
    def work_rate(self) -> float:
        rotation_rate = math.inf
        if self.lap:
            rotation_rate = 1 / max(self._balance.cycle, self.lap)
        if self._may_skip:
            rotation_rate = min(rotation_rate, self._unskipped_rotation_rate())
        visit_rate = rotation_rate * len(self.system.table)
        work_rate = self.arrival_rate + visit_rate / _VISITS_A_CUSTOMER
        return work_rate or 1.0

    def _unskipped_rotation_rate(self) -> float:
        """Return about how many rotations are walked in a unit of time, if empty ones are skipped.

        There are a few for each customer. Probes and random walks add more before each event,
        since skipping must then stop well short of it.
        """
        before_event = 0.0
        if self._probe_runs:
            before_event = FEWEST_SKIPPED_WITH_PROBES + self._probe_runs / self.lap
        before_event += 25 * float(self.system.queues["switchover_scv"].max())
        event_rate = float((self._rates / self.system.batches).sum())
        return 3 * self.arrival_rate + before_event * event_rate

    @cached_property
    def _pooled(self) -> Ring:
        return settling.pooled(self._planned)

    @cached_property
    def _balance(self) -> capacity.Balance:
        return settling.rough_balance(self._pooled, self.lap)

    @property
    def _gives_up(self) -> Bools:
        """The queues that have traffic which may give up or be skipped."""
        return self.system.active & self.system.sources.gives_up

    def _random_memory(self) -> float:
        if_all_stay = settling.relaxation_time(self._pooled, self._balance)
        gives_up = self._gives_up
        if not gives_up.any():
            return if_all_stay

        patient_ring = settling.pooled(self._planned_without(gives_up))
        patient_balance = settling.rough_balance(patient_ring, self.lap)
        of_patient = settling.relaxation_time(patient_ring, patient_balance)
        if (self.system.active & ~gives_up).any() and self._balance.stable.all():
            # Too few may leave to spare the others anything.
            of_patient = max(of_patient, if_all_stay)

        of_impatient = settling.turnover_times(self._planned, self.lap)[gives_up].max()
        is_bounded = self._balance.stable | (self.system.queues["buffer"] != UNLIMITED)
        if is_bounded.all() and if_all_stay:
            of_impatient = min(of_impatient, if_all_stay)
        return float(max(of_patient, of_impatient))

    # The kernel's records.

    @cached_property
    def _rough_cycle(self) -> float:
        """The size of a rotation. A pilot run needs it for its bins, so it cannot rest on one."""
        cycle = settling.rough_balance(settling.pooled(self.system), self.lap).cycle
        return cycle if cycle < math.inf else self.lap

    @property
    def _rough_wait(self) -> float:
        return (self._rough_cycle + self._mean_service) or 1.0

    @cached_property
    def wait_bins(self) -> Bins:
        return Bins.around(self._rough_wait, WAIT_PRECISION, self.clock.scale)

    @cached_property
    def _cycle_bins(self) -> Bins:
        return Bins.around(self._rough_cycle or self._rough_wait, CYCLE_PRECISION, self.clock.scale)

    def _constant_times(self) -> list[ArrayLike]:
        ring = self.system
        moves = ring.walks
        if ring.stays and ring.matrix is not None:
            moves = ring.matrix
        return [*super()._constant_times(), moves, *(ring.queues[name] for name in _TIMES)]

    @cached_property
    def _streams(self) -> Streams:
        ring = self.system
        triples = zip(ring.arrival_times, ring.service_times, ring.switchover_times, strict=True)
        times = [time for triple in triples for time in triple]
        gaps = self.clock.ticks(1 / np.where(ring.active, ring.queues["event_rate"], 1.0))
        services = self.clock.ticks(ring.services)
        # A switchover has a mean of 1 here, and the kernel multiplies it by the walk at hand.
        means = np.column_stack([gaps, services, np.ones(len(gaps))])
        return self._streams_of(times, means.ravel(), ring.queues["geometric"])

    @cached_property
    def _stations(self) -> Records:
        """A `STATION` record for each queue, before any random choice."""
        ring = self.system
        queues = ring.queues
        ticks = self.clock.ticks
        stations = np.zeros(len(queues), STATION)
        for name in QUEUE.names or ():
            stations[name] = ticks(queues[name]) if name in _TIMES else queues[name]
        self._set_up_counts(stations)
        self._lay_out_lines(stations, queues["line"])
        stations["hold_time"] *= capacity.HOLD_TOLERANCE
        stations["expiry"] = ticks(ring.target_rotation)
        stations["plain"] = (
            (queues["hold_time"] == math.inf)
            & (queues["quantum"] == math.inf)
            & ~queues["uses_timer"]
            & (queues["buffer"] == UNLIMITED)
            & (queues["release"] == 0)
        )
        stations["has_timer"] = ring.line_sums(ring.sources.timed.astype(float)) > 0
        return stations

    @cached_property
    def _visits(self) -> Records:
        """A `VISIT` record for each entry of the polling table."""
        ring = self.system
        queues = ring.queues
        visits = np.zeros(len(ring.table), VISIT)
        visits["queue"] = ring.table
        if self.lap:
            visits["walk"] = self.clock.ticks(ring.walks)
        weights = ring.walks if ring.walks.any() else np.ones(len(visits))
        visits["walked_share"] = np.cumsum(weights) / weights.sum()
        has_constant_walk = (queues["switchover_scv"] == 0) & (queues["probe_run"] == 0)
        visits["plain"] = (has_constant_walk & ~queues["reads_timer"])[ring.table]
        return visits

    @cached_property
    def _server(self) -> Records:
        """The `SERVER` record, before any random choice."""
        ring = self.system
        clock = self.clock
        variance = ring.walks**2 @ ring.queues["switchover_scv"][ring.table]
        server = np.zeros(1, SERVER)
        server["lap"] = clock.ticks(self.lap)
        server["may_skip"] = self._may_skip
        server["walks"] = clock.ticks(ring.walks.sum())
        server["walks_variance"] = variance * clock.scale**2
        server["probe_runs"] = clock.ticks(self._probe_runs)
        server["timer_rule"] = ring.timer_rule
        server["target_rotation"] = clock.ticks(ring.target_rotation)
        server["first_wait_bin"] = self.wait_bins.first
        server["first_cycle_bin"] = self._cycle_bins.first
        return server

    @cached_property
    def _probe_leaders(self) -> Ints:
        """For each queue, the one whose phase of probing it shares; usually itself."""
        groups = self.system.queues["probe_group"]
        _, first_members, places = np.unique(groups, return_index=True, return_inverse=True)
        return np.where(groups > 0, first_members[places], np.arange(len(groups)))

    @cached_property
    def _buffer_places(self) -> int:
        buffers = self.system.queues["buffer"]
        return int(buffers[buffers != UNLIMITED].sum())

    def _place_server(self, server: Records, starts: Starts) -> None:
        """Put the server at a random point of its walk, on its way to the next visit."""
        walk_ends = np.cumsum(self._visits["walk"])
        size = len(walk_ends)
        point = self.clock.offsets(walk_ends[-1], starts)[:, 0]
        walk = np.minimum(np.searchsorted(walk_ends, point), size - 1)
        server["position"] = (walk + 1) % size
        server["now"] = walk_ends[walk] - point
        # The table's last walk leads into a new rotation, of which nothing has been walked.
        walked = np.where(walk + 1 < size, walk_ends[walk], 0.0)
        server["cycle_start"] = server["now"] - walked

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        """Return empty rings, whose arrivals and probes begin at random phases.

        With timers, so does the server's walk.
        """
        ring = self.system
        starts = self._starts(seed, replications)
        server = self._server.repeat(starts.count)
        stations = starts.copies(self._stations)
        streams = self._streams.open(starts.counters)
        first_events = self._first_events(streams, starts)
        stations["head"] = first_events
        stations["upcoming"] = first_events
        probe_periods = stations["probe_run"] + stations["probe_rest"]
        probe_phases = starts.uniform(len(ring.names))[:, self._probe_leaders]
        stations["probe_phase"] = probe_phases * probe_periods

        traffic = None
        has_shared_lines = not ring.visited.all()
        if self._is_clocked or self._extended or traced or has_shared_lines:
            traffic = self._traffic(first_events, starts, traced)
            self._line_up(stations, ring.queues["line"], traffic, streams)
            if self.lap and self.STARTS_ANYWHERE and not (ring.stays or traced):
                self._place_server(server, starts)

        places = np.empty((starts.count, self._buffer_places))
        waits = np.zeros((len(ring.names), self.wait_bins.count), "u4")
        cycles = np.zeros(self._cycle_bins.count)
        state = (server, stations, self._visits, streams, places, traffic, self._extended, waits)
        if ring.stays:
            moves = np.empty((0, 0)) if ring.matrix is None else self.clock.ticks(ring.matrix)
            kernel = partial(run_resting, *state, moves)
        else:
            kernel = partial(run_ring, *state, cycles, self.busy_log)
        return Run(server, stations, traffic, {"waits": waits, "cycles": cycles}, kernel)

    # The result.

    def _has_endless_rotations(self, stable: Bools) -> bool:
        """Return whether an overloaded queue can keep the server for as long as it likes."""
        ring = self.system
        has_no_limit = capacity.capacities(ring)[ring.queues["line"]] == math.inf
        unbounded = has_no_limit & ~ring.sources.windowed
        return not (stable[unbounded].all() or ring.timer_rule)

    def _cycle(self, totals: Totals, stable: Bools) -> tuple[Cycle, Floats]:
        """Return the figures of a rotation, and its mean with each group left out."""
        sums = totals.sums
        longest = float(totals.longest_cycle)
        unknown = np.full(totals.plan.groups, math.nan)
        if self.system.stays:
            return Cycle(mean=math.nan), unknown
        # With vanishing walks, an idle server makes endless rotations that take no time.
        if sums["idle_spells"].any():
            return Cycle(mean=0.0, mean_ci=0.0, cv=math.nan, p99=0.0, max=longest), unknown
        if not sums["cycles"].any() or self._has_endless_rotations(stable):
            cycle = Cycle(mean=math.inf, mean_ci=math.inf, cv=math.inf, p99=math.inf, max=math.inf)
            return cycle, unknown

        mean = statistics.ratio(sums["elapsed"], sums["cycles"])
        cv = math.nan
        if mean.value > 0:
            mean_square = sums["cycle_squares"].sum() / sums["cycles"].sum()
            cv = math.sqrt(max(mean_square / mean.value**2 - 1, 0))
        p99 = self._cycle_bins.percentile(totals.histograms["cycles"][None], 0.99)[0]
        cycle = Cycle(
            mean=float(mean.value),
            mean_ci=float(mean.half_width),
            cv=cv,
            p99=min(float(p99), longest),
            max=longest,
        )
        return cycle, mean.left_out

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        sums = totals.sums
        loss = statistics.ratio(sums["lost"], sums["lost"] + sums["served"]).value
        return ring_stability(self.system, totals, np.nan_to_num(loss))

    def _visit_columns(self, totals: Totals) -> dict[str, Floats]:
        """Return the share of visits that reach their limit, and the mean of n (n - 1) served."""
        ring = self.system
        sums = totals.sums
        visits = sums["visits"] if ring.stays else np.outer(sums["cycles"], ring.visit_counts)
        at_limit = np.minimum(statistics.ratio(sums["full_visits"], visits).value, 1.0)
        pairs = statistics.ratio(sums["pairs"], visits)
        # With vanishing walks, nearly all of an endless number of visits serve nobody. A queue
        # that stands in another's line has no visits.
        factor = 0.0 if sums["idle_spells"].any() else 1.0
        factors = np.where(ring.visited, factor, math.nan)
        return {
            "at_limit": factors * at_limit,
            "served_pairs": factors * pairs.value,
            "served_pairs_ci": factors * pairs.half_width,
        }

    def _needs_many_rotations(self, totals: Totals) -> bool:
        """Return whether the number of rotations says how sound the run's estimates are."""
        ring = self.system
        walks_vanish = totals.sums["idle_spells"].any()
        may_never_leave = self._gives_up.any() and ring.visited.sum() == 1
        return not (walks_vanish or ring.stays or may_never_leave or ring.sources.replay)

    def summarise(self, totals: Totals) -> Simulation:
        stable, warnings = self._stability(totals)
        result = statistics.summarise(self.system, totals, stable, self.wait_bins)
        cycle, cycles_left_out = self._cycle(totals, stable)
        rotations = totals.sums["cycles"].sum()
        is_short = rotations < _FEW_ROTATIONS_A_GROUP * totals.plan.groups
        if is_short and stable.all() and self._needs_many_rotations(totals):
            warnings.append(
                doubt(
                    "run",
                    f"The run held only {rotations:.0f} rotations, too few for sound estimates; "
                    "simulate more customers.",
                )
            )
        columns = {**result.columns, **self._visit_columns(totals)}
        left_out = result.left_out | {"cycle": cycles_left_out}
        result = replace(result, columns=columns, cycle=cycle, left_out=left_out)
        return result.warned(*caused_by("overload", warnings))


def busy_periods(ring: Ring, count: int, seed: int) -> tuple[Floats, Floats]:
    """Return the lengths of a zero-switchover ring's busy periods, and the queue that began each.

    There are at most `count` of them.
    """
    experiment = RingExperiment(ring, busy_log=np.full((count + 1, 2), math.nan))
    spare = 1 - float(ring.loads.sum())
    if experiment.lap or ring.stays or not 0 < spare < 1:
        raise ModelError(
            "busy periods need a ring with some traffic, a load below 1, no switchover, and "
            'idle = "walk"'
        )
    # A busy period begins whenever an event finds the server idle. Run for twice the mean time.
    busy_period_rate = float(ring.queues["event_rate"].sum()) * spare
    length = 2 * (count + 100) / busy_period_rate
    experiment.replicate(Plan(seed, warm_up=0.0, length=length, rounds=1), range(1))
    # The first row is only the empty start of the run.
    lengths, starters = experiment.busy_log[1:].T
    is_logged = ~np.isnan(lengths)
    return lengths[is_logged] / experiment.clock.scale, starters[is_logged]
