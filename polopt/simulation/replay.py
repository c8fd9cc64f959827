"""Replay a log, on either simulator.

A logged queue's streams give its recorded gaps and services in place of random ones. A replication
is one pass from the first arrival until the last customer has left. Its counts are kept by
stretches of time. Neighbouring stretches are joined into blocks, and the blocks give the intervals,
as groups of replications do in a steady run.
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
from polopt.arrays.system import S, System
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.runtime.errors import ModelError, listed
from polopt.runtime.remarks import doubt
from polopt.simulation.experiment import Experiment, Run
from polopt.simulation.kernels.streams import (
    SERVICES,
    OpenStreams,
    Streams,
    first_recorded,
    first_variates,
)
from polopt.simulation.polling import RingExperiment
from polopt.simulation.priority import PriorityExperiment
from polopt.simulation.runs import GROUPS, Plan, Tally, Totals
from polopt.simulation.stability import names_where
from polopt.simulation.starts import Starts
from polopt.simulation.statistics import Simulation

# By default a log with something to draw is replayed until it has given this many customers.
_CUSTOMERS = 400_000
_MOST_PASSES = 32
# A log of at least so many days is cut between days.
_FEWEST_DAYS = 7
_FEWEST_BLOCKS = 8
_FEWEST_IN_A_BLOCK = 25
# Neighbouring blocks are joined while their waits are correlated by more than this.
_CORRELATED = 0.2
# After the last arrival the run goes on in steps, each this much longer than the last.
_GROWTH = 1.3
# A delay with no longest value is taken to end within so many of its means, times 1 + its scv.
_DELAY_REACH = 50
# Other traffic may bring this many customers in one pass; or this many, if most of the pass is one
# gap or one service of the log, which a stray stamp is far likelier to have made.
_MOST_OTHERS = 100_000_000
_MOST_OTHERS_IN_A_GAP = 5_000_000
# Intervals cover the mean as they should in a log this many times as long as its queue's memory.
_FEWEST_MEMORIES = 150


def work_over_capacity(system: System) -> float:
    """Return the work that cannot be lost, over what those on duty can do in the log's time."""
    replay = system.sources.replay
    assert replay is not None
    cannot_be_lost = ~system.lossy & ~system.sources.endless
    loads = system.rates * (system.services + replay.wrap_up)
    work = float(loads[cannot_be_lost].sum())
    if replay.timetable and replay.closes:  # whoever comes after the last shift is lost
        work *= float((replay.arrival < replay.timetable.times[-1]).mean())
    return work / (replay.mean_servers(system.servers) or math.nan)


def _memory(system: System, load: float) -> float:
    """Return about how many customers it takes for the queue to forget how long it was.

    In heavy traffic that is (ca^2 + cs^2) (load / (1 - load))^2, the time scale of the reflected
    Brownian motion. Arrivals count as Poisson at worst, since nights are no sign of a long memory.
    """
    replay = system.sources.replay
    assert replay is not None
    gaps = np.diff(np.sort(replay.arrival))
    if not gaps.any():
        return 0.0
    arrival_scv = min(gaps.var() / gaps.mean() ** 2, 1.0)
    service_scv = np.nanvar(replay.service) / np.nanmean(replay.service) ** 2
    return float((arrival_scv + service_scv) * (load / (1 - load)) ** 2)


def _join_rows(rows: Floats, size: int) -> Floats:
    """Return the sums of `size` rows at a time."""
    return np.add.reduceat(rows, range(0, len(rows), size))


def _correlation(waited: Floats, served: Floats) -> float:
    """Return the correlation of each block's excess wait with the next block's."""
    excess = waited - served * waited.sum() / (served.sum() or 1)
    return float(excess[1:] @ excess[:-1] / (excess @ excess or 1))


def _stretches_a_block(pilot: Tally) -> int:
    """Return how many stretches must be joined to make blocks that are nearly independent."""
    waited = pilot.sums["waited"][0].sum(axis=1)
    served = pilot.sums["served"][0].sum(axis=1)
    stretches = 1
    while len(waited) >= 2 * _FEWEST_BLOCKS - 1 and _correlation(waited, served) > _CORRELATED:
        waited = _join_rows(waited, 2)
        served = _join_rows(served, 2)
        stretches *= 2
    return stretches


@dataclass(frozen=True, eq=False)
class _Replaying(Experiment[S]):
    """An experiment in which each replication passes over the whole log, whatever its plan."""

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

    def _needs_extended_kernel(self) -> bool:
        if self.replay.timetable or self.replay.wrap_up:
            return True
        # Only the extended kernel keeps a service with its customer where others are lost.
        return bool(self.system.lossy.any()) or super()._needs_extended_kernel()

    @property
    def is_random(self) -> bool:
        """Whether anything is drawn, so that one pass differs from the next."""
        sources = self.system.sources
        return bool(
            (self.system.active & ~sources.logged).any()
            or np.isnan(self.replay.service).any()
            or any(time.scv for time in sources.customer_times)
        )

    def _on_grid(self, times: Floats) -> Floats:
        """Return times in ticks, on a grid on which gaps add up exactly.

        The grid is the spacing of floats just beyond the log's end, so it moves no time noticeably.
        """
        ticks = self.clock.ticks(times)
        beyond_end = 2.0 ** math.ceil(math.log2(self.replay.span * self.clock.scale))
        return np.asarray((ticks + beyond_end) - beyond_end)  # the sum rounds to that grid

    def _in_ticks(self, times: Floats) -> Floats:
        """Return times of the log as the run meets them."""
        return self._on_grid(self.replay.paced(times))

    @property
    def _first_instant(self) -> float:
        return float(self.clock.ticks(self.replay.start / self.replay.pace))

    def _streams_of(self, times: Sequence[Time], means: Floats, geometric: Bools) -> Streams:
        replay = self.replay
        recorded: dict[int, Floats] = {}
        for queue in np.flatnonzero(replay.sizes).tolist():
            rows = replay.rows_of(queue)
            recorded |= self._recorded(queue, rows, self._in_ticks(replay.arrival[rows]))
        return super()._streams_of(times, means, geometric).with_recorded(recorded)

    def _recorded(self, queue: int, rows: slice | Ints, entries: Floats) -> dict[int, Floats]:
        """Return the values of a queue's streams, whose `rows` enter its line at these ticks."""
        source = self._sources[queue]
        patience = self.replay.patience[rows]
        recorded = {
            source["stream"]: np.diff(entries, prepend=0),
            source["stream"] + SERVICES: self.clock.ticks(self.replay.service[rows]),
        }
        if source["patience_stream"] and not np.isnan(patience[0]):
            recorded[source["patience_stream"]] = self.clock.ticks(patience)
        return recorded

    def _first_events(self, streams: OpenStreams, starts: Starts) -> Floats:
        first_events = super()._first_events(streams, starts)
        logged = self.system.sources.logged
        first_events[:, logged] = first_recorded(streams, self._sources["stream"][logged])
        return first_events

    def _still_waiting(self, run: Run) -> Floats:
        """Return how many of each queue's logged customers are neither served nor lost."""
        remaining = self.replay.sizes - run.queues["served"] - run.queues["lost"]
        return np.where(self.system.sources.logged, remaining, 0.0)

    def _counts_so_far(self, run: Run, plan: Plan) -> dict[str, Floats]:
        counts = self._counts(run)
        counts["elapsed"] = run.now
        if plan.percentiles:
            counts["waits"] = run.histograms["waits"][None].astype(float)
        return counts

    def _longest_pass(self) -> float:
        """Return the ticks that a pass takes at worst, if no other traffic keeps the server."""
        replay = self.replay
        overhead = replay.sizes.sum() * (self.longest_step + replay.wrap_up)
        work = np.nansum(replay.service) + overhead
        last_shift = 0.0
        if replay.timetable:
            last_shift = max(replay.paced(replay.timetable.times[-1:])[0], 0.0)
        reaches = [
            min(time.longest, _DELAY_REACH * time.mean * (1 + time.scv))
            for time in replay.delays
            if time
        ]
        return (replay.span + max(reaches, default=0) + float(work) + last_shift) * self.clock.scale

    def _check_other_traffic(self) -> None:
        """Refuse a pass in which the queues with traffic of their own would take too long."""
        replay = self.replay
        other_rate = self.system.rates[~self.system.sources.logged].sum()
        longest_service = float(np.nanmax(replay.service))
        others = other_rate * max(replay.span, longest_service)
        if others <= _MOST_OTHERS_IN_A_GAP:
            return
        longest_gap = np.diff(np.sort(replay.arrival)).max(initial=0)
        longest = max(longest_gap, longest_service)
        problem = f"while it is replayed, {others:.3g} customers would come to the other queues"
        if longest > replay.length / 2:
            part = "gap between arrivals" if longest == longest_gap else "service"
            raise ModelError(
                f"key 'log': {problem}, since it has one {part} of {longest:.3g}; look for a "
                "stray time stamp"
            )
        if others > _MOST_OTHERS:
            raise ModelError(f"key 'log': {problem}, which is too many; keep a shorter stretch")

    def _drain(self, run: Run, longest_pass: float) -> None:
        """Run on until nobody from the log waits, or until even a very long step serves none."""
        step = self.longest_step * self.clock.scale
        waiting_before = math.inf
        while True:
            waiting = self._still_waiting(run).sum()
            is_stuck = waiting >= waiting_before and step >= 10 * longest_pass
            if waiting <= 0 or is_stuck:
                return
            run.advance(run.now + step, run.now + step + longest_pass)
            step *= _GROWTH
            waiting_before = waiting

    def _play(self, run: Run, plan: Plan) -> list[dict[str, Floats]]:
        """Pass over the log. Return the counts so far at each edge, and at the very end."""
        self._check_other_traffic()
        longest_pass = self._longest_pass()
        counts = []
        for edge in self._on_grid(np.array(plan.edges)).tolist():
            run.advance(edge, edge + longest_pass)
            counts.append(self._counts_so_far(run, plan))
        end = self.replay.span * self.clock.scale
        run.advance(end, end + longest_pass)
        self._drain(run, longest_pass)
        counts.append(self._counts_so_far(run, plan))
        return counts

    def replicate(self, plan: Plan, replications: range) -> Tally:
        """Make one pass, since a plan has one group. Its sums have a row for each stretch."""
        pilot = self._pilots.get((plan.seed, plan.edges))
        if pilot is not None and replications.start == 0 and not plan.percentiles:
            return pilot

        run = self.start(plan.seed, replications)
        counts_at_edges = self._play(run, plan)
        sums = {}
        for name in counts_at_edges[0]:
            cumulative = [counts[name][0] for counts in counts_at_edges]
            sums[name] = np.diff(cumulative, axis=0, prepend=0)

        # Those who were never served are counted in the last stretch.
        sums["stranded"] = np.zeros(sums["served"].shape)
        sums["stranded"][-1] = self._still_waiting(run)[0]
        if sums["stranded"].any() and self.replay.closes:  # the run went on long after, in vain
            end = self.replay.span * self.clock.scale
            sums["elapsed"][-1] = max(end - sums["elapsed"][:-1].sum(), 0)
        return self._tally(run, {name: values[None] for name, values in sums.items()})

    def plan_of_passes(self, seed: int, passes: int, edges: tuple[float, ...]) -> Plan:
        """Return a plan of so many passes, counted in stretches that meet at the `edges`."""
        span = self.replay.span
        return Plan(seed, warm_up=0.0, length=span, rounds=passes, groups=1, edges=edges)

    def traced(self, seed: int, customers: int) -> tuple[Run, bool]:
        room = math.ceil(3 * self.arrival_rate * self.replay.span) + 999
        run = self.start(seed, range(1), traced=room)
        self._play(run, self.plan_of_passes(seed, 1, self._edges))
        return run, not self._still_waiting(run).any()

    def _passes(self, customers: float) -> int:
        """Return how many passes give about so many customers, or 1 if all passes are alike."""
        if not self.is_random:
            return 1
        customers_a_pass = self.arrival_rate * self.replay.span
        return min(max(round(customers / customers_a_pass), 1), _MOST_PASSES)

    @cached_property
    def _pilots(self) -> dict[tuple[int, tuple[float, ...]], Tally]:
        """The first passes that planning has made already, by their seed and their edges."""
        return {}

    @cached_property
    def _edges(self) -> tuple[float, ...]:
        """The times between stretches, which are whole days or else equal parts of the log."""
        replay = self.replay
        length = replay.length
        day = replay.day
        if length >= _FEWEST_DAYS * day:
            stretch = day * math.ceil((length + day) / day / GROUPS)
            edges = np.arange(stretch - replay.start % day, length, stretch)
        else:
            stretches = min(len(replay.arrival) // _FEWEST_IN_A_BLOCK, GROUPS)
            edges = np.linspace(0, length, stretches + 1)[1:-1]

        # Keep only the edges that some of the log's rows follow, so that no stretch is empty.
        ends = np.append(edges, math.inf)
        rows_before = np.zeros(len(ends), int)
        for queue in range(len(replay.sizes)):
            rows_before += np.searchsorted(replay.arrival[replay.rows_of(queue)], ends)
        return tuple(replay.paced(edges[np.diff(rows_before) > 0]).tolist())

    def own_plan(self, customers: int | None, seed: int, effort: float) -> Plan:
        """Return a plan whose blocks are long beside a busy period, as a first pass shows."""
        passes = self._passes(customers or effort * _CUSTOMERS)
        plan = self.plan_of_passes(seed, passes, self._edges)
        pilot = self.replicate(plan, range(1))
        self._pilots[seed, plan.edges] = pilot
        return replace(plan, joined=_stretches_a_block(pilot))

    def _falling_behind(self, totals: Totals) -> Bools:
        """Return the queues of an overloaded profile whose backlog grows from repeat to repeat.

        They are those that lose nobody, and wait longest or for longer than a whole repeat.
        """
        served = np.maximum(totals.sums["served"].sum(axis=0), 1)
        waits = totals.sums["waited"].sum(axis=0) / served / self.clock.scale
        waits = np.where(self.system.lossy, 0.0, waits)
        return np.asarray((waits > self.replay.day) | (waits == waits.max()))

    def _stability(self, totals: Totals) -> tuple[Bools, list[str]]:
        """Return which queues are stable, and warnings.

        A log ends, so its waits are finite unless other traffic keeps the server for ever. A
        profile does not end.
        """
        stranded = np.asarray(totals.sums["stranded"].any(axis=0))
        closes = self.replay.closes
        warnings = []
        if stranded.any():
            names = listed(names_where(self.system, stranded))
            cause = "the timetable ends with nobody on duty" if closes else "others keep the server"
            warnings.append(f"Some customers of {names} are never served, since {cause}.")
        overload = work_over_capacity(self.system)
        stable = np.asarray(~stranded | closes)
        if overload > 1 and self.replay.is_drawn:
            stable = stable & ~self._falling_behind(totals)
            warnings.append(
                f"The profile brings {overload:.3g} times the work that the servers can do in each "
                "repeat, so waits grow without end."
            )
        elif overload > 1:
            warnings.append(
                f"The log brings more work than can be done between its first arrival and its last,"
                f" {overload:.3g} times as much. If that went on, waits would grow without end."
            )
        if totals.plan.groups < _FEWEST_BLOCKS / 2:
            warnings.append(
                doubt("run", "The log is too short to cut into blocks, so no interval is sound.")
            )
        elif overload < 1 and len(self.replay.arrival) < _FEWEST_MEMORIES * _memory(
            self.system, overload
        ):
            warnings.append(
                doubt(
                    "run",
                    f"The log is short for servers that are {overload:.0%} busy, so the mean waits "
                    "of a longer one may lie outside these intervals, and most likely above them.",
                )
            )
        return stable, warnings

    def summarise(self, totals: Totals) -> Simulation:
        """Return the estimates for the mean of all passes, with blocks in place of groups."""
        plan = totals.plan
        passes = plan.rounds * plan.groups
        blocks = len(plan.edges) // plan.joined + 1
        sums = {
            name: _join_rows(values.sum(axis=0), plan.joined) / passes
            for name, values in totals.sums.items()
        }
        histograms = {name: counts / passes for name, counts in totals.histograms.items()}

        # One who is never served is lost, and misses any deadline.
        stranded = sums["stranded"]
        for name in {"lost", "abandoned", "missed"} & sums.keys():
            sums[name] = sums[name] + stranded
        has_deadline = self.system.stakes.deadline < math.inf
        sums["late"] = sums["late"] + np.where(has_deadline, stranded, 0.0)

        by_block = Totals(replace(plan, rounds=1, groups=blocks), sums, histograms, totals.longest)
        result = super().summarise(by_block)
        return replace(result, details={**result.details, "blocks": blocks, "replays": passes})


@dataclass(frozen=True, eq=False)
class RingReplay(_Replaying[Ring], RingExperiment):
    """A ring that replays a log."""

    @property
    def is_random(self) -> bool:
        has_random_walks = self.system.queues["switchover_scv"].any()
        # With no walks, an arrival finds the server at a random place.
        walks_vanish = not (self.lap or self.system.stays)
        return bool(super().is_random or has_random_walks or walks_vanish)


@dataclass(frozen=True, eq=False)
class PriorityReplay(_Replaying[Classes], PriorityExperiment):
    """Priority classes that replay a log, with any timetable of servers, wrap-up and delays."""

    EXTENSIONS: ClassVar[tuple[str, ...]] = (*PriorityExperiment.EXTENSIONS, "delays")

    @property
    def is_random(self) -> bool:
        rule = self.system.rule
        return bool(super().is_random or len(rule.orders) > 1 or rule.shares.any())

    def _open_streams(self, starts: Starts) -> OpenStreams:
        """Return the streams of one pass, in which customers enter as their delays end.

        One with a short delay overtakes those with long ones, so all are drawn beforehand.
        """
        streams = super()._open_streams(starts)
        delayed = np.flatnonzero(self.system.sources.delayed).tolist()
        if not delayed:
            return streams
        recorded: dict[int, Floats] = {}
        for queue in delayed:
            rows = self.replay.rows_of(queue)
            arrivals = self._in_ticks(self.replay.arrival[rows])
            delay_stream = self._sources["delay_stream"][queue]
            (delays,) = first_variates(streams, np.full(len(arrivals), delay_stream))
            entries = arrivals + self._on_grid(delays / self.clock.scale)
            order = np.argsort(entries, kind="stable")
            recorded |= self._recorded(queue, rows.start + order, entries[order])
            # The source also draws for the customer after the last, who never comes.
            recorded[delay_stream] = np.append(delays[order], 0.0)
        return self._streams.with_recorded(recorded).open(starts.counters)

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
        run.queues["wrap_up"] = self.clock.ticks(self.replay.wrap_up)
        if run.traffic and len(self._shifts):
            # The timetable follows the heaps of the caps, and nobody is on duty before it begins.
            offset = super()._reserved_places
            run.traffic.openings[:, offset : offset + len(self._shifts)] = self._shifts
            run.server["shift"] = offset
            run.server["next_shift"] = self._shifts[0]
            run.server["on_duty"] = 0
        return run
