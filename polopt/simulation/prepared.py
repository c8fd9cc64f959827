"""The records of lines, sources and streams that both simulators' kernels start from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic

import numpy as np
from numpy.typing import ArrayLike

from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.ring import UNLIMITED, Records
from polopt.arrays.system import S
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.simulation.clock import Clock
from polopt.simulation.kernels.customers import just_after
from polopt.simulation.kernels.sources import QUEUED, SOURCE, TRACE_COLUMNS, SourceState
from polopt.simulation.kernels.streams import (
    BLOCK,
    SERVICES,
    OpenStreams,
    Streams,
    first_variates,
    skip_first,
)
from polopt.simulation.starts import Alignment, Starts

# A replication starts at a random instant among this many of the longest periods.
_EPOCHS = 10**5


def offsets_of(sizes: Ints) -> Ints:
    """Return where each part starts, if parts of these sizes lie side by side in one array."""
    return np.cumsum(sizes) - sizes


@dataclass(frozen=True, eq=False)
class PreparedSystem(Generic[S]):
    """A system as a kernel takes it. Inside a run, every time is in the `clock`'s ticks.

    With an `alignment`, its queues get the random numbers of another system's.
    """

    STREAMS_A_QUEUE: ClassVar[int]
    # Further features, whose code is compiled only for a model that has one.
    EXTENSIONS: ClassVar[tuple[str, ...]] = ("patience", "skipped requests")
    # Whether a replication starts at a random instant of the timers' clock.
    STARTS_ANYWHERE: ClassVar[bool] = True

    system: S
    alignment: Alignment | None = field(default=None, kw_only=True)

    @cached_property
    def _extended(self) -> bool | None:
        """The kernels' argument of that name: True, or None to leave that code out."""
        return True if self._needs_extended_kernel() else None

    def _needs_extended_kernel(self) -> bool:
        return any(feature in self.EXTENSIONS for feature in self.system.features())

    def _constant_times(self) -> list[ArrayLike]:
        """Return the times whose sums may tie with a timer's firing or a window's opening."""
        sources = self.system.sources
        services = [time.mean for time in self.system.service_times if time.scv == 0]
        timeouts = [time.mean for time in sources.patience if time and time.scv == 0]
        return [sources.phase, services, sources.think, sources.pause, timeouts]

    @cached_property
    def _is_clocked(self) -> bool:
        """Whether any source has a timer or a window."""
        sources = self.system.sources
        return bool((sources.timed | sources.windowed).any())

    @cached_property
    def clock(self) -> Clock:
        if not self._is_clocked:
            return Clock()
        sources = self.system.sources
        return Clock.fitting(sources.period[sources.timed], self._constant_times())

    @cached_property
    def _streams(self) -> Streams:
        raise NotImplementedError

    def _streams_of(self, times: Sequence[Time], means: Floats, geometric: Bools) -> Streams:
        """Return streams for the queues' own `times`, then for each patience and each delay."""
        further_times: list[Time] = self.system.sources.customer_times
        further_means = self.clock.ticks([time.mean for time in further_times])
        streams = Streams.of([*times, *further_times], np.append(means, further_means))
        streams.set_batches(self.STREAMS_A_QUEUE, self.system.batches, geometric)
        return streams

    def _open_streams(self, starts: Starts) -> OpenStreams:
        return self._streams.open(starts.counters)

    def _starts(self, seed: int, replications: range) -> Starts:
        """Draw the random numbers that these replications start from."""
        clients = int(self._thinkers["free"].sum())
        # Four uniform variates for each queue, two for each client and three to spare.
        uniforms = 4 * len(self._sources) + 2 * clients + 3
        gaps = tuple(self.system.arrival_times)
        streams = len(self._streams.records)
        return Starts(seed, replications, gaps, streams, uniforms, self.alignment)

    def stream_labels(self) -> list[tuple[str, str]]:
        """Return the queue and the purpose of each stream, in the order of their numbers."""
        names = self.system.names
        sources = self.system.sources
        purposes = ("gaps", "services", "switchovers")[: self.STREAMS_A_QUEUE]
        labels: list[tuple[str, str]] = [(name, purpose) for name in names for purpose in purposes]
        labels += [(names[queue], "patience") for queue in np.flatnonzero(sources.impatient)]
        labels += [(names[queue], "delays") for queue in np.flatnonzero(sources.delayed)]
        return [*labels, ("", "the server's choices")]

    def _first_events(self, streams: OpenStreams, starts: Starts) -> Floats:
        """Return when each random stream's first batch comes, with arrivals in steady state.

        Any other start would add or withhold a fraction of an arrival at every queue, which in a
        system of many rare queues is a large part of a replication's traffic.
        """
        skip_first(streams, self._sources["stream"])  # these gaps are the ones replaced
        rates = self.system.rates / self.system.batches / self.clock.scale
        never = np.full(starts.residuals.shape, math.inf)
        return np.asarray(np.divide(starts.residuals, rates, out=never, where=rates > 0))

    def _set_up_counts(self, records: Records) -> None:
        """Fill in the fields of `COUNTED`, which both kernels' records share."""
        system = self.system
        by_completion = system.stakes.by_completion
        deadlines = self.clock.ticks(system.stakes.deadline) * HOLD_TOLERANCE
        records["deadline"] = np.where(by_completion, math.inf, deadlines)
        records["event_deadline"] = np.where(by_completion, deadlines, math.inf)
        records["single"] = system.batches == 1
        records["timing_events"] = by_completion | ~records["single"] | system.sources.logged

    def _lay_out_lines(self, records: Records, lines: Ints) -> None:
        """Fill in the fields of `LINE`, for records that have their `buffer`.

        `lines` gives the line that each queue's customers stand in.
        """
        places = np.where(records["buffer"] == UNLIMITED, 0, records["buffer"])
        records["offset"] = offsets_of(places)
        used_lines, first_sources = np.unique(lines, return_index=True)
        records["first_source"][used_lines] = first_sources
        records["skips"][lines[self.system.sources.skips]] = True
        records["leaves"] = math.inf
        records["first_leaves"] = math.inf

    def _line_up(
        self, records: Records, lines: Ints, traffic: SourceState, streams: OpenStreams
    ) -> None:
        """Chain the sources of each line in file order, and put the earliest at its head."""
        sources = traffic.sources
        replications = len(sources)
        size = len(lines)
        owners = np.arange(size)[None].repeat(replications, axis=0)
        member_counts = np.bincount(lines, minlength=size)
        for line in np.flatnonzero(member_counts > 1):
            chain = np.flatnonzero(lines == line)
            sources["sibling"][:, chain[:-1]] = chain[1:]
            owners[:, line] = chain[sources["due"][:, chain].argmin(axis=1)]
        # This index picks, in each replication, the source at the head of each line.
        heads = (np.arange(replications)[:, None], owners)
        is_fed = member_counts > 0
        records["owner"] = owners
        records["head"] = np.where(is_fed, sources["due"][heads], math.inf)
        if not self._extended:
            return

        # An extended kernel knows the service, patience and delay of each source's next customer.
        patience_streams = self._sources["patience_stream"]
        impatient = patience_streams > 0
        sources["work"] = first_variates(streams, self._sources["stream"] + SERVICES)
        sources["patience"][:, impatient] = first_variates(streams, patience_streams[impatient])
        sources["in_order"] = records["buffer"][:, lines] == UNLIMITED
        delay_streams = self._sources["delay_stream"]
        delayed = delay_streams > 0
        sources["delay"][:, delayed] = first_variates(streams, delay_streams[delayed])
        patience_left = sources["patience"] - sources["delay"]
        leaves = sources["due"] + patience_left
        leaves = np.where(patience_left < 0, leaves, np.maximum(leaves, just_after(sources["due"])))
        records["opened"] = records["head"]
        records["work"] = sources["work"][heads]
        records["delay"] = sources["delay"][heads]
        records["leaves"] = np.where(is_fed, leaves[heads], math.inf)

    @cached_property
    def _buffer_places(self) -> int:
        """The places in all finite buffers."""
        raise NotImplementedError

    @property
    def _reserved_places(self) -> int:
        """The places at the start of the shared array of heaps that the simulator itself uses."""
        return 0

    @cached_property
    def _sources(self) -> Records:
        """A `SOURCE` record for each queue, before any random choice."""
        described = self.system.sources
        ticks = self.clock.ticks
        size = len(self.system.names)
        sources = np.zeros(size, SOURCE)
        sources["stream"] = self.STREAMS_A_QUEUE * np.arange(size)
        sources["period"] = ticks(np.where(described.timed, described.period, 0.0))
        sources["origin"] = ticks(described.phase)
        sources["jitter"] = ticks(described.jitter)
        sources["think"] = ticks(described.think)
        sources["pause"] = ticks(described.pause)
        sources["windowed"] = described.windowed
        sources["endless"] = described.endless
        sources["sibling"] = -1

        # In the shared array, each source has the heap of its window and then that of its points.
        places = np.where(described.windowed, described.window, 0)
        points = np.where(described.skips, self.system.batches, 0).astype(int)
        sources["free"] = places
        sources["points"] = points
        sources["points_free"] = points
        sources["offset"] = self._reserved_places + offsets_of(places + points)
        sources["points_offset"] = sources["offset"] + places

        # The streams of patience follow those of all the queues.
        patience_streams = self.STREAMS_A_QUEUE * size + np.cumsum(described.impatient) - 1
        sources["patience_stream"] = np.where(described.impatient, patience_streams, 0)
        sources["patience"] = math.inf
        delay_streams = patience_streams[-1] + np.cumsum(described.delayed)
        sources["delay_stream"] = np.where(described.delayed, delay_streams, 0)
        return sources

    @cached_property
    def _thinkers(self) -> Records:
        """The sources that never run dry, and whose clients think between requests."""
        sources = self._sources
        return np.asarray(sources[sources["endless"] & (sources["think"] > 0)])

    @cached_property
    def _heap_places(self) -> int:
        """The length of the shared array of heaps."""
        last_source = self._sources[-1]
        return int(last_source["points_offset"] + last_source["points"] + 1)

    @property
    def state_size(self) -> int:
        """About how many numbers a replication keeps."""
        in_buffers = QUEUED.itemsize // 8 * self._buffer_places
        in_streams = BLOCK * len(self._streams.records)
        return in_streams + self._heap_places + self.system.servers + in_buffers

    @property
    def _first_instant(self) -> float:
        """The time on the timers' clock at which a run starts, unless it starts anywhere."""
        return 0.0

    def _timer_origins(self, starts: Starts, traced: int) -> Floats:
        """Return when each timer first fires after the start. One with no phase gets one drawn."""
        periods = self._sources["period"]
        given_phases = self._sources["origin"]
        instant: Floats | float = self._first_instant
        if self.STARTS_ANYWHERE and not traced:
            instant = np.floor(starts.uniform(1) * _EPOCHS * periods.max())
        random_phases = self.clock.offsets(periods, starts)
        phases = np.where(np.isnan(given_phases), random_phases, given_phases)
        return np.asarray((phases - instant) % np.where(periods > 0, periods, 1.0))

    def _first_openings(self, starts: Starts) -> Floats:
        """Return the shared array of heaps, with each client at any point of its thinking."""
        openings = np.zeros((starts.count, self._heap_places))
        for source in self._thinkers:
            clients = source["free"]
            thinking = self.clock.offsets(np.full(clients, source["think"]), starts)
            # A sorted array is a heap.
            openings[:, source["offset"] : source["offset"] + clients] = np.sort(thinking)
        return openings

    def _traffic(self, first_events: Floats, starts: Starts, traced: int) -> SourceState:
        """Return the sources at a random instant, with room to trace so many customers.

        `first_events` has the first event of each random stream.
        """
        periods = self._sources["period"]
        sources = starts.copies(self._sources)
        sources["origin"] = self._timer_origins(starts, traced)
        first_firings = sources["origin"] + sources["jitter"] * starts.uniform(len(periods))
        without_timer = np.where(sources["endless"], 0.0, first_events)
        sources["event"] = np.where(periods > 0, first_firings, without_timer)
        openings = self._first_openings(starts)
        opens = np.where(sources["windowed"], openings[:, self._sources["offset"]], 0.0)
        sources["due"] = np.maximum(sources["event"], opens)
        return SourceState(
            sources=sources,
            openings=openings,
            queued=np.zeros((starts.count, self._buffer_places), QUEUED),
            free_at=np.zeros((starts.count, self.system.servers)),
            trace=np.zeros((traced, TRACE_COLUMNS)),
            traced=np.zeros(1, int),
        )
