"""Simulate a ring: set up the kernel's records, and read its counts as a result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.results import Cycle
from polopt.arrays.ring import QUEUE, UNLIMITED, Records, Ring
from polopt.arrays.times import Floats
from polopt.simulation import histograms, settling, statistics
from polopt.simulation.polling_kernel import SERVER, STATION, VISIT, run_ring
from polopt.simulation.runs import COUNTS, GROUPS, Plan, Tally, Totals
from polopt.simulation.statistics import Simulation
from polopt.simulation.streams import Streams, first_arrivals

# A customer costs about as much to simulate as this many visits to empty queues.
_VISITS_A_CUSTOMER = 10
# Walks this much shorter than the gap between arrivals would be lost in the clock's rounding.
_VANISHING = 1e-8


@dataclass(frozen=True, eq=False)
class RingExperiment:
    """A ring ready to be simulated."""

    ring: Ring

    @cached_property
    def arrival_rate(self) -> float:
        return float(self.ring.rates.sum())

    @cached_property
    def _lap(self) -> float:
        """The mean empty rotation; zero where the walks vanish."""
        lap = float(self.ring.walk_moments()[0].sum())
        vanishes = lap * self.arrival_rate < _VANISHING * len(self.ring.table)
        return 0.0 if vanishes and lap < 1e-4 * self._service_scale else lap

    @cached_property
    def _service_scale(self) -> float:
        return float(self.ring.loads.sum()) / self.arrival_rate if self.arrival_rate else 0.0

    @cached_property
    def _may_skip(self) -> bool:
        """Probes differ from one empty rotation to the next, so each must be walked."""
        return not self.ring.queues["probe_run"].any() and (self.arrival_rate > 0 or not self._lap)

    @cached_property
    def work_rate(self) -> float:
        rotations = 1 / max(self._balance.cycle, self._lap) if self._lap else math.inf
        if self._may_skip:
            rotations = min(rotations, 3 * self.arrival_rate)
        return self.arrival_rate + rotations * len(self.ring.table) / _VISITS_A_CUSTOMER or 1.0

    @cached_property
    def _balance(self) -> capacity.Balance:
        return settling.rough_balance(self.ring, self._lap)

    @cached_property
    def relaxation(self) -> float:
        return settling.relaxation_time(self.ring, self._balance)

    @cached_property
    def _streams(self) -> Streams:
        ring = self.ring
        triples = zip(ring.arrival_times, ring.service_times, ring.switchover_times, strict=True)
        gaps = 1 / np.where(ring.active, ring.queues["event_rate"], 1.0)
        means = np.column_stack([gaps, ring.queues["service"], np.ones(len(gaps))])
        streams = Streams.of([time for triple in triples for time in triple], means.ravel())
        streams.records["batch"][:-1:3] = ring.queues["batch"]
        streams.records["geometric"][:-1:3] = ring.queues["geometric"] & (ring.queues["batch"] > 1)
        return streams

    @cached_property
    def _records(self) -> tuple[Records, Records, Records]:
        """The server, the stations and the visits, before any random choice."""
        ring, queues = self.ring, self.ring.queues
        stations = np.zeros(len(queues), STATION)
        for key in QUEUE.names or ():
            stations[key] = queues[key]
        stations["hold_time"] *= capacity.HOLD_TOLERANCE
        stations["deadline"] = ring.stakes.deadline * capacity.HOLD_TOLERANCE
        stations["expiry"] = ring.target_rotation
        places = np.where(queues["buffer"] == UNLIMITED, 0, queues["buffer"])
        stations["offset"] = np.cumsum(places) - places
        unruled = (queues["hold_time"] == math.inf) & ~queues["uses_timer"]
        stations["plain"] = unruled & (places == 0) & (queues["release"] == 0)

        visits = np.zeros(len(ring.table), VISIT)
        visits["queue"] = ring.table
        visits["walk"] = ring.walks if self._lap else 0.0
        shares = ring.walks if ring.walks.any() else np.ones(len(visits))
        visits["walked_share"] = np.cumsum(shares) / shares.sum()
        plain = (queues["switchover_scv"] == 0) & (queues["probe_run"] == 0)
        visits["plain"] = (plain & ~queues["reads_timer"])[ring.table]

        server = np.zeros(1, SERVER)
        server["lap"], server["may_skip"] = self._lap, self._may_skip
        server["lap_variance"] = ring.walk_moments()[1].sum()
        server["timer_rule"], server["target_rotation"] = ring.timer_rule, ring.target_rotation
        cycle = self._balance.cycle if self._balance.cycle < math.inf else self._lap
        scale = cycle + self._service_scale or 1.0
        server["first_wait_bin"] = histograms.first_bin(scale, histograms.WAIT_PRECISION)
        server["first_cycle_bin"] = histograms.first_bin(cycle or scale, histograms.CYCLE_PRECISION)
        return server, stations, visits

    def replicate(self, plan: Plan, replication: int, busy_log: Floats | None = None) -> Tally:
        """Run one replication from empty queues, with arrivals and probes at random phases."""
        ring = self.ring
        server, stations, visits = (records.copy() for records in self._records)
        source = self._streams.open(plan.seed, replication)
        rng = np.random.default_rng([plan.seed, replication])
        first = first_arrivals(source, 3, ring.arrival_times, ring.queues["event_rate"], rng)
        stations["head"] = stations["upcoming"] = first
        periods = stations["probe_run"] + stations["probe_rest"]
        stations["probe_phase"] = rng.random(len(stations)) * periods
        places = np.empty(int(stations["buffer"][stations["buffer"] != UNLIMITED].sum()))
        waits = np.zeros((len(stations), histograms.bin_count(histograms.WAIT_PRECISION)), "u4")
        cycles = np.zeros(histograms.bin_count(histograms.CYCLE_PRECISION))
        log = np.empty((0, 2)) if busy_log is None else busy_log

        def advance(duration: float) -> Floats:
            """Run on, and return how far each queue's oldest customer lags behind the clock."""
            until = float(server["now"][0]) + duration
            give_up = until + max(duration, 1000 / self.work_rate)
            run_ring(server, stations, visits, source, places, waits, cycles, log, until, give_up)
            return np.asarray(np.maximum(server["now"] - stations["head"], 0))

        early_lag = advance(plan.warm_up)
        start = float(server["now"][0])
        stations[list(COUNTS)] = 0
        server[["cycles", "cycle_squares", "longest_cycle", "idle_spells"]] = 0
        waits[:], cycles[:] = 0, 0
        late_lag = advance(plan.length)
        sums: dict[str, Any] = {key: stations[key].copy() for key in COUNTS}
        sums |= {key: server[key][0] for key in ("cycles", "cycle_squares", "idle_spells")}
        sums |= {
            "warmed": start,
            "elapsed": server["now"][0] - start,
            "early_lag": early_lag,
            "late_lag": late_lag,
        }
        return Tally(sums, {"waits": waits, "cycles": cycles}, float(server["longest_cycle"][0]))

    def summarise(self, totals: Totals) -> Simulation:
        ring, sums, server = self.ring, totals.sums, self._records[0][0]
        stable, doubts = settling.stability(ring, totals)
        result = statistics.summarise(
            self, totals, ring.names, ring.stakes, stable, server["first_wait_bin"]
        )
        # With vanishing walks, an idle server makes endless rotations that take no time.
        cycles = math.inf if sums["idle_spells"].any() else sums["cycles"].sum()
        mean, means = statistics.ratio(sums["elapsed"], sums["cycles"])
        p99 = histograms.percentile(
            totals.histograms["cycles"][None],
            0.99,
            server["first_cycle_bin"],
            histograms.CYCLE_PRECISION,
        )
        cycle: Cycle = {
            "mean": float(mean),
            "mean_ci": float(statistics.half_width(means)),
            "cv": math.sqrt(
                max(sums["cycle_squares"].sum() / sums["cycles"].sum() / mean**2 - 1, 0)
            )
            if 0 < mean < math.inf
            else math.nan,
            "p99": min(float(p99[0]), totals.longest_cycle),
            "max": totals.longest_cycle,
        }
        if cycles == math.inf:
            cycle |= {"mean": 0.0, "mean_ci": 0.0, "cv": math.nan, "p99": 0.0}
        elif not stable[capacity.capacities(ring) == math.inf].all() and not ring.timer_rule:
            cycle = Cycle(mean=math.inf, mean_ci=math.inf, cv=math.inf, p99=math.inf, max=math.inf)
        with np.errstate(all="ignore"):
            at_limit = sums["full_visits"].sum(axis=0) / (cycles * ring.visit_counts)
        warnings = [*capacity.overload_warnings(ring, stable, result.loss), *doubts]
        if cycles < 10 * GROUPS and stable.all():
            warnings.append(
                f"The run held only {cycles:.0f} rotations, too few for sound estimates; "
                "simulate more customers."
            )
        columns = {**result.columns, "at_limit": np.minimum(at_limit, 1.0)}
        return replace(result, columns=columns, cycle=cycle).warned(*warnings)


def busy_periods(ring: Ring, count: int, seed: int) -> tuple[Floats, Floats]:
    """Lengths of a zero-switchover ring's busy periods, and the queue that began each."""
    experiment = RingExperiment(ring)
    log = np.full((count + 1, 2), math.nan)
    length = 2 * (count + 100) / (ring.queues["event_rate"].sum() * (1 - ring.loads.sum()))
    experiment.replicate(Plan(seed, 0.0, float(length), 1), 0, log)
    return log[1:, 0], log[1:, 1]
