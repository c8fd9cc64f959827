"""Replay a log, on either simulator.

A logged queue's streams give its recorded gaps and services in place of random ones. A replication
is one pass from the first arrival until the last customer has left. Its counts are kept by blocks
of time, and the blocks give the intervals, as groups of replications do in a steady run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.logs import Replay
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats, Time
from polopt.runtime.errors import listed
from polopt.simulation.experiment import Experiment, Run
from polopt.simulation.kernels.streams import OpenStreams, Streams
from polopt.simulation.polling import RingExperiment
from polopt.simulation.prepared import S
from polopt.simulation.priority import PriorityExperiment
from polopt.simulation.runs import GROUPS, Plan, Tally, Totals
from polopt.simulation.starts import Starts
from polopt.simulation.statistics import Simulation

# By default a log with something to draw is replayed until it has given this many customers.
_CUSTOMERS = 400_000
_MOST_PASSES = 32
_FEWEST_DAYS = 7
_FEWEST_BLOCKS = 8
_FEWEST_IN_A_BLOCK = 25
# Neighbouring blocks are joined while their waits are correlated by more than this.
_CORRELATED = 0.2
# After the last arrival the run goes on in steps, each this much longer than the last.
_GROWTH = 1.3


def work_over_capacity(system: System) -> float:
    """The work that cannot be lost, over what the servers on duty can do in the log's time."""
    replay = system.sources.replay
    kept = ~system.lossy & ~system.sources.endless
    assert replay is not None
    work = float((system.rates * (system.services + replay.wrap_up))[kept].sum())
    if replay.timetable and replay.closes:  # whoever comes after the last shift is lost
        work *= float((replay.arrival < replay.timetable.times[-1]).mean())
    return work / (replay.mean_servers(system.servers) or math.nan)


def _joined(rows: Floats, each: int) -> Floats:
    """The sums of so many rows at a time."""
    return np.add.reduceat(rows, range(0, len(rows), each))


def _correlation(waited: Floats, served: Floats) -> float:
    """Of each block's excess wait with the next one's."""
    excess = waited - served * waited.sum() / (served.sum() or 1)
    return float(excess[1:] @ excess[:-1] / (excess @ excess or 1))


@dataclass(frozen=True, eq=False)
class _Replaying(Experiment[S]):
    """Whatever its plan, each replication passes over the whole log."""

    STARTS_ANYWHERE: ClassVar[bool] = False

    @property
    def replay(self) -> Replay:
        assert self.system.sources.replay is not None
        return self.system.sources.replay

    @property
    def handled(self) -> tuple[str, ...]:
        return (*super().handled, "replayed logs")

    @cached_property
    def relaxation(self) -> float:
        return 0.0

    @cached_property
    def _rates(self) -> Floats:
        return self.system.rates

    @cached_property
    def _extended(self) -> bool | None:
        """Only the extended kernel keeps a service with its customer where others are lost."""
        is_special = self.replay.timetable or self.replay.wrap_up or self.system.lossy.any()
        return bool(is_special or self.system.features().keys() & self.EXTENSIONS) or None

    @property
    def _is_random(self) -> bool:
        sources = self.system.sources
        return bool(
            (self.system.active & ~sources.logged).any()
            or np.isnan(self.replay.service).any()
            or any(time and time.scv for time in sources.patience)
        )

    def _on_grid(self, times: Floats) -> Floats:
        """In ticks, on a grid fine enough to move no time, on which gaps add up exactly."""
        ticks = self.clock.ticks(times)
        above = 2.0 ** math.ceil(math.log2(self.replay.span * self.clock.scale))
        return np.asarray((ticks + above) - above)

    def _in_ticks(self, times: Floats) -> Floats:
        """Times of the log, as the run meets them."""
        return self._on_grid(self.replay.paced(times))

    @property
    def _first_instant(self) -> float:
        return float(self.clock.ticks(self.replay.start / self.replay.pace))

    def _streams_of(self, times: Sequence[Time], means: Floats, geometric: Bools) -> Streams:
        replay = self.replay
        ticks = self.clock.ticks
        recorded = {}
        for queue in np.flatnonzero(replay.sizes).tolist():
            rows = replay.rows_of(queue)
            source = self._sources[queue]
            recorded[source["stream"]] = np.diff(self._in_ticks(replay.arrival[rows]), prepend=0)
            recorded[source["stream"] + 1] = ticks(replay.service[rows])
            if source["patience_stream"] and not np.isnan(replay.patience[rows.start]):
                recorded[source["patience_stream"]] = ticks(replay.patience[rows])
        return super()._streams_of(times, means, geometric).with_recorded(recorded)

    def _first_events(self, streams: OpenStreams, starts: Starts) -> Floats:
        first = super()._first_events(streams, starts)
        logged = self.system.sources.logged
        first[:, logged] = self._in_ticks(self.replay.arrival[self.replay.first[:-1][logged]])
        return first

    def _still_waiting(self, run: Run) -> Floats:
        left = self.replay.sizes - run.queues["served"] - run.queues["lost"]
        return np.where(self.system.sources.logged, left, 0.0)

    def _play(self, run: Run, plan: Plan) -> list[dict[str, Floats]]:
        """The counts so far at each edge, and when nobody from the log can be served any more."""
        replay = self.replay
        scale = self.clock.scale
        counts = list[dict[str, Floats]]()

        def so_far() -> dict[str, Floats]:
            waits = {"waits": 1.0 * run.histograms["waits"][None]} if plan.percentiles else {}
            return self._counts(run) | {"elapsed": run.now} | waits

        work = np.nansum(replay.service) + replay.sizes.sum() * (self.longest_step + replay.wrap_up)
        last_shift = replay.paced(replay.timetable.times[-1:])[0] if replay.timetable else 0.0
        longest = (replay.span + float(work) + max(last_shift, 0.0)) * scale
        for edge in self._on_grid(np.array(plan.edges)).tolist():
            run.advance(edge, edge + longest)
            counts.append(so_far())
        run.advance(end := replay.span * scale, end + longest)
        step = self.longest_step * scale
        before = math.inf
        while (waiting := self._still_waiting(run).sum()) > 0 and (
            waiting < before or step < 10 * longest
        ):
            run.advance(run.now + step, run.now + step + longest)
            step = step * _GROWTH
            before = waiting
        counts.append(so_far())
        return counts

    def replicate(self, plan: Plan, replications: range) -> Tally:
        """One pass, since a plan has one group. Its sums have a row for each stretch."""
        if not (replications.start or plan.percentiles) and (plan.seed, plan.edges) in self._pilots:
            return self._pilots[plan.seed, plan.edges]
        run = self.start(plan.seed, replications)
        blocks = len(plan.edges) + 1
        counts = self._play(run, plan)
        sums = {
            name: np.diff([each[name][0] for each in counts], axis=0, prepend=0)
            for name in counts[0]
        }
        sums["stranded"] = np.outer(np.arange(blocks) == blocks - 1, self._still_waiting(run))
        if sums["stranded"].any() and self.replay.closes:  # the run went on long after, in vain
            sums["elapsed"][-1] = max(
                self.replay.span * self.clock.scale - sums["elapsed"][:-1].sum(), 0
            )
        return self._tally(run, {name: values[None] for name, values in sums.items()})

    def traced(self, seed: int, customers: int) -> tuple[Run, bool]:
        room = math.ceil(3 * self.arrival_rate * self.replay.span) + 999
        run = self.start(seed, range(1), traced=room)
        self._play(run, Plan(seed, 0.0, self.replay.span, 1, 1, edges=self._edges))
        return run, not self._still_waiting(run).any()

    def _passes(self, customers: float) -> int:
        each = self.arrival_rate * self.replay.span
        return min(max(round(customers / each), 1), _MOST_PASSES) if self._is_random else 1

    @cached_property
    def _pilots(self) -> dict[tuple[int, tuple[float, ...]], Tally]:
        """The first pass of each seed and edges that planning has made already."""
        return {}

    @cached_property
    def _edges(self) -> tuple[float, ...]:
        """Between whole days, or else equal stretches. Each holds some of the log's rows."""
        replay = self.replay
        span = replay.length
        day = replay.day
        if span >= _FEWEST_DAYS * day:
            length = day * math.ceil((span + day) / day / GROUPS)
            edges = np.arange(length - replay.start % day, span, length)
        else:
            blocks = min(len(replay.arrival) // _FEWEST_IN_A_BLOCK, GROUPS)
            edges = np.linspace(0, span, blocks + 1)[1:-1]
        each = (replay.arrival[replay.rows_of(queue)] for queue in range(len(replay.sizes)))
        ends = np.append(edges, math.inf)
        before = np.sum([np.searchsorted(arrivals, ends) for arrivals in each], axis=0)
        return tuple(replay.paced(edges[np.diff(before) > 0]).tolist())

    def own_plan(self, customers: int | None, seed: int, effort: float) -> Plan:
        """A first pass shows how many stretches make a block that is long beside a busy period."""
        passes = self._passes(customers or effort * _CUSTOMERS)
        joined = 1
        plan = Plan(seed, 0.0, self.replay.span, passes, 1, edges=self._edges)
        pilot = self._pilots[seed, plan.edges] = self.replicate(plan, range(1))
        waited, served = (pilot.sums[name][0].sum(axis=1) for name in ("waited", "served"))
        while len(waited) >= 2 * _FEWEST_BLOCKS - 1 and _correlation(waited, served) > _CORRELATED:
            waited = _joined(waited, 2)
            served = _joined(served, 2)
            joined = 2 * joined
        return replace(plan, joined=joined)

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        """A log ends, so its waits are finite unless other traffic keeps the server for ever."""
        stranded = totals.sums["stranded"].any(axis=0)
        closes = self.replay.closes
        warnings = []
        if names := listed([self.system.names[index] for index in np.flatnonzero(stranded)]):
            cause = "the timetable ends with nobody on duty" if closes else "others keep the server"
            warnings.append(f"Some customers of {names} are never served, since {cause}.")
        if (share := work_over_capacity(self.system)) > 1:
            warnings.append(
                f"The log brings more work than can be done between its first arrival and its "
                f"last, {share:.3g} times as much. If that went on, waits would grow without end."
            )
        if totals.plan.groups < _FEWEST_BLOCKS / 2:
            warnings.append("The log is too short to cut into blocks, so no interval is sound.")
        return np.asarray(~stranded | closes), warnings

    def summarise(self, totals: Totals) -> Simulation:
        """Of one pass: the mean of all that were made."""
        plan = totals.plan
        passes = plan.rounds * plan.groups
        blocks = len(plan.edges) // plan.joined + 1
        sums = {
            name: _joined(x.sum(axis=0), plan.joined) / passes for name, x in totals.sums.items()
        }
        stakes = self.system.stakes
        stranded = sums["stranded"]
        for name in {"lost", "abandoned", "missed"} & sums.keys():
            sums[name] = sums[name] + stranded
        sums["late"] = sums["late"] + stranded * (stakes.deadline < math.inf)
        histograms = {name: counts / passes for name, counts in totals.histograms.items()}
        whole = Totals(replace(plan, rounds=1, groups=blocks), sums, histograms, totals.longest)
        result = super().summarise(whole)
        return replace(result, details={**result.details, "blocks": blocks, "replays": passes})


@dataclass(frozen=True, eq=False)
class RingReplay(_Replaying[Ring], RingExperiment):
    @property
    def _is_random(self) -> bool:
        """With no walks, an arrival finds the server at a random place."""
        walks = self.system.queues["switchover_scv"].any() or not (self.lap or self.system.stays)
        return bool(super()._is_random or walks)


@dataclass(frozen=True, eq=False)
class PriorityReplay(_Replaying[Classes], PriorityExperiment):
    @property
    def _is_random(self) -> bool:
        rule = self.system.rule
        return bool(super()._is_random or len(rule.orders) > 1 or rule.shares.any())

    @cached_property
    def _shifts(self) -> Floats:
        """The time and the count of each change of shift in turn, and a last that never comes."""
        timetable = self.replay.timetable
        if timetable is None:
            return np.empty(0)
        rows = np.column_stack([self._in_ticks(timetable.times), timetable.counts])
        return np.append(rows, math.inf)

    @property
    def _reserved_places(self) -> int:
        return super()._reserved_places + len(self._shifts)

    def start(self, seed: int, replications: range, traced: int = 0) -> Run:
        run = super().start(seed, replications, traced)
        offset = super()._reserved_places
        run.queues["wrap_up"] = self.clock.ticks(self.replay.wrap_up)
        if run.traffic and len(self._shifts):
            run.traffic.openings[:, offset : offset + len(self._shifts)] = self._shifts
            run.server["shift"] = offset
            run.server["next_shift"] = self._shifts[0]
            run.server["on_duty"] = 0
        return run
