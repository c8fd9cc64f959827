"""The records of lines, sources and streams that both simulators' kernels start from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.classes import Classes
from polopt.arrays.ring import UNLIMITED, Records, Ring
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.simulation.clock import Clock
from polopt.simulation.kernels.customers import just_after
from polopt.simulation.kernels.sources import QUEUED, SOURCE, SourceState
from polopt.simulation.kernels.streams import (
    BLOCK,
    OpenStreams,
    Streams,
    first_variates,
    skip_first,
)
from polopt.simulation.starts import Starts

S = TypeVar("S", Ring, Classes)

# A replication starts at a random instant among this many of the longest periods.
_EPOCHS = 10**5


@dataclass(frozen=True, eq=False)
class PreparedSystem(Generic[S]):
    """A system as a kernel takes it. Inside a run, every time is in the `clock`'s ticks."""

    STREAMS_A_QUEUE: ClassVar[int]
    # Further features, whose code is compiled only for a model that has one.
    EXTENSIONS: ClassVar[tuple[str, ...]] = ("patience", "skipped requests")
    STARTS_ANYWHERE: ClassVar[bool] = True  # at a random instant of the timers' clock

    system: S

    @cached_property
    def _extended(self) -> bool | None:
        """The kernels' argument of that name."""
        return bool(self.system.features().keys() & self.EXTENSIONS) or None

    def _constant_times(self) -> list[ArrayLike]:
        """The times whose sums may tie with a timer's firing or a window's opening."""
        sources = self.system.sources
        services = [time.mean for time in self.system.service_times if time.scv == 0]
        timeouts = [time.mean for time in sources.patience if time and time.scv == 0]
        return [sources.phase, services, sources.think, sources.pause, timeouts]

    @cached_property
    def _is_clocked(self) -> bool:
        return bool((self.system.sources.timed | self.system.sources.windowed).any())

    @cached_property
    def clock(self) -> Clock:
        sources = self.system.sources
        if not self._is_clocked:
            return Clock()
        return Clock.fitting(sources.period[sources.timed], self._constant_times())

    @cached_property
    def _streams(self) -> Streams:
        raise NotImplementedError

    def _streams_of(self, times: Sequence[Time], means: Floats, geometric: Bools) -> Streams:
        """Each queue's own streams, and after them one for each patience."""
        patience: list[Time] = [time for time in self.system.sources.patience if time]
        ticks = self.clock.ticks([time.mean for time in patience])
        streams = Streams.of([*times, *patience], np.append(means, ticks))
        streams.batch(self.STREAMS_A_QUEUE, self.system.batches, geometric)
        return streams

    def _starts(self, seed: int, replications: range) -> Starts:
        """With four uniform variates for each queue, two for each client and three to spare."""
        uniforms = 4 * len(self._sources) + 2 * int(self._thinkers["free"].sum()) + 3
        gaps = tuple(self.system.arrival_times)
        return Starts(seed, replications, gaps, len(self._streams.records), uniforms)

    def _first_events(self, streams: OpenStreams, starts: Starts) -> Floats:
        """When each random stream's first batch comes, with its arrivals already in steady state.

        Any other start would add or withhold a fraction of an arrival at every queue, which in a
        system of many rare queues is a large part of a replication's traffic.
        """
        skip_first(streams, self._sources["stream"])  # these gaps are the ones replaced
        rates = self.system.rates / self.system.batches / self.clock.scale
        never = np.full(starts.residuals.shape, math.inf)
        return np.asarray(np.divide(starts.residuals, rates, out=never, where=rates > 0))

    def _count_into(self, records: Records) -> None:
        """Fill in the fields that both kernels' records share."""
        system = self.system
        stakes = self.system.stakes
        deadlines = self.clock.ticks(stakes.deadline) * HOLD_TOLERANCE
        records["deadline"] = np.where(stakes.by_completion, math.inf, deadlines)
        records["event_deadline"] = np.where(stakes.by_completion, deadlines, math.inf)
        records["single"] = system.batches == 1
        records["timing_events"] = stakes.by_completion | ~records["single"] | system.sources.logged

    def _lay_out_lines(self, records: Records, lines: Ints) -> None:
        """Fill in the fields of `LINE`, for records that have their `buffer`."""
        places = np.where(records["buffer"] == UNLIMITED, 0, records["buffer"])
        records["offset"] = np.cumsum(places) - places
        visited, firsts = np.unique(lines, return_index=True)
        records["first_source"][visited] = firsts
        records["skips"][lines[self.system.sources.skips]] = True
        records["leaves"] = records["first_leaves"] = math.inf

    def _line_up(
        self, records: Records, lines: Ints, traffic: SourceState, streams: OpenStreams
    ) -> None:
        """Chain the sources of each line in file order, and put the earliest at its head."""
        sources = traffic.sources
        size = len(lines)
        owners = np.arange(size)[None].repeat(len(sources), axis=0)
        members = np.bincount(lines, minlength=size)
        for line in np.flatnonzero(members > 1):
            chain = np.flatnonzero(lines == line)
            sources["sibling"][:, chain[:-1]] = chain[1:]
            owners[:, line] = chain[sources["due"][:, chain].argmin(axis=1)]
        heads = np.arange(len(sources))[:, None], owners
        records["owner"] = owners
        records["head"] = np.where(members > 0, sources["due"][heads], math.inf)
        if not self._extended:
            return
        patience_streams = self._sources["patience_stream"]
        impatient = patience_streams > 0
        sources["work"] = first_variates(streams, self._sources["stream"] + 1)
        sources["patience"][:, impatient] = first_variates(streams, patience_streams[impatient])
        sources["in_order"] = records["buffer"][:, lines] == UNLIMITED
        leaves = np.maximum(sources["due"] + sources["patience"], just_after(sources["due"]))
        records["work"] = sources["work"][heads]
        records["leaves"] = np.where(members > 0, leaves[heads], math.inf)

    @cached_property
    def _buffered(self) -> int:
        """The places in all finite buffers."""
        raise NotImplementedError

    @property
    def _reserved_places(self) -> int:
        """At the start of the shared array of heaps, for the simulator's own use."""
        return 0

    @cached_property
    def _sources(self) -> Records:
        described = self.system.sources
        ticks = self.clock.ticks
        sources = np.zeros(len(self.system.names), SOURCE)
        sources["stream"] = self.STREAMS_A_QUEUE * np.arange(len(sources))
        sources["period"] = ticks(np.where(described.timed, described.period, 0.0))
        sources["origin"] = ticks(described.phase)
        sources["jitter"] = ticks(described.jitter)
        sources["think"] = ticks(described.think)
        sources["free"] = places = np.where(described.windowed, described.window, 0)
        points = np.where(described.skips, self.system.batches, 0).astype(int)
        sources["points"] = sources["points_free"] = points
        sources["offset"] = self._reserved_places + np.cumsum(places + points) - places - points
        sources["points_offset"] = sources["offset"] + places
        patience_streams = self.STREAMS_A_QUEUE * len(sources) + np.cumsum(described.impatient) - 1
        sources["patience_stream"] = np.where(described.impatient, patience_streams, 0)
        sources["patience"] = math.inf
        sources["pause"] = ticks(described.pause)
        sources["windowed"] = described.windowed
        sources["endless"] = described.endless
        sources["sibling"] = -1
        return sources

    @cached_property
    def _thinkers(self) -> Records:
        return np.asarray(self._sources[self._sources["endless"] & (self._sources["think"] > 0)])

    @cached_property
    def _heaps(self) -> int:
        """The length of the shared array of heaps."""
        return int(self._sources["points_offset"][-1] + self._sources["points"][-1] + 1)

    @property
    def state_size(self) -> int:
        """About how many numbers a replication keeps."""
        places = self._heaps + self.system.servers + QUEUED.itemsize // 8 * self._buffered
        return BLOCK * len(self._streams.records) + places

    @property
    def _first_instant(self) -> float:
        """On the timers' clock."""
        return 0.0

    def _traffic(self, first: Floats, starts: Starts, traced: int) -> SourceState:
        """The sources at a random instant. `first` has the first event of each random stream."""
        sources = starts.copies(self._sources)
        clock = self.clock
        count = starts.count
        periods = self._sources["period"]
        given = self._sources["origin"]
        epoch: Floats | float = self._first_instant
        if self.STARTS_ANYWHERE and not traced:
            epoch = np.floor(starts.uniform(1) * _EPOCHS * periods.max())
        phases = np.where(np.isnan(given), clock.offsets(periods, starts), given)
        sources["origin"] = (phases - epoch) % np.where(periods > 0, periods, 1.0)
        fired = sources["origin"] + sources["jitter"] * starts.uniform(len(periods))
        sources["event"] = np.where(periods > 0, fired, np.where(sources["endless"], 0.0, first))
        # Clients that never run dry start at any point of their thinking.
        openings = np.zeros((count, self._heaps))
        for client in self._thinkers:
            thinking = clock.offsets(np.full(client["free"], client["think"]), starts)
            openings[:, client["offset"] : client["offset"] + client["free"]] = np.sort(thinking)
        opens = np.where(sources["windowed"], openings[:, self._sources["offset"]], 0.0)
        sources["due"] = np.maximum(sources["event"], opens)
        queued = np.zeros((count, self._buffered), QUEUED)
        free_at = np.zeros((count, self.system.servers))
        trace = np.zeros((traced, 4))
        return SourceState(sources, openings, queued, free_at, trace, np.zeros(1, int))
