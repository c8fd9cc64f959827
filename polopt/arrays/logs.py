"""A log of customers, a timetable of servers, and the two as a simulator replays them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.arrays.zones import Zone, offset_text


def elapsed(start: Floats | float, end: Floats) -> Floats:
    """Return end - start, without the digits that only come from rounding two large stamps."""
    noise = 2 * np.spacing(np.nanmax(np.abs(end), initial=1.0))
    return np.asarray(np.round(end - start, math.floor(-math.log10(noise))))


def last_digit(values: Floats) -> float:
    """Return the power of ten, up to 1, of which all the values are multiples; 0 if none is."""
    stride = len(values) // 1000 + 1  # a thousand values are enough to tell
    sample = values[~np.isnan(values)][::stride]
    for decimals in range(7):
        unit = 10.0**-decimals
        multiples = sample / unit
        if (np.abs(multiples - np.rint(multiples)) < 1e-3).all():
            return unit
    return 0.0


def as_dates(seconds: Floats) -> NDArray[np.datetime64]:
    """Return seconds since 1970 as numpy's dates, which are in whole seconds if they all are."""
    if (seconds == np.rint(seconds)).all():
        return seconds.astype("datetime64[s]")
    return np.rint(seconds * 1e6).astype("datetime64[us]")


def _stamps(seconds: Floats, zone: Zone | None) -> NDArray[Any]:
    """Return seconds since 1970 as dates; or in a zone as text, in local time with its offset."""
    if zone is None:
        return as_dates(seconds)
    offsets, places = np.unique(zone.offsets_at(seconds), return_inverse=True)
    endings = np.array([offset_text(offset) for offset in offsets])
    return np.char.add(as_dates(zone.wall(seconds)).astype(str), endings[places])


class _ByContent:
    """A base for values that are equal where their `_contents()` are."""

    def _contents(self) -> Iterator[object]:
        raise NotImplementedError

    @cached_property
    def digest(self) -> str:
        """A hash of the contents, which is the same on every machine."""
        sha = hashlib.sha256()
        for part in self._contents():
            if isinstance(part, np.ndarray):
                # NaN and 0 each have several patterns of bits. Adding 0.0 turns -0.0 into 0.0.
                canonical = np.nan_to_num(part + 0.0, nan=-math.inf)
                sha.update(canonical.astype("<f8").tobytes())
            else:
                sha.update(repr(part).encode())
        return sha.hexdigest()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.digest == getattr(other, "digest", None)

    def __hash__(self) -> int:
        return hash(self.digest)


@dataclass(frozen=True, eq=False, repr=False)
class Log(_ByContent):
    """A log with a row for each customer, in order of arrival.

    Attributes
    ----------
    names
        The queues, sorted. A log with no column for them has one, whose name is empty.
    queue
        Each row's place in `names`.
    arrival
        In the model's unit of time; or, if the log `is_dated`, in seconds since 1970.
    service, wait
        In the model's unit. A row with a service of NaN gave up, and a wait of NaN is not known.
    server
        A number for whoever served the row, or -1. A replay does not depend on it.
    zone
        The wall clock, if the stamps were more than local times. Arrivals are then in UTC.
    repeat
        For a log that was drawn from a profile, the length of that.
    server_names
        The name for each of those numbers, where they are known.
    """

    names: tuple[str, ...]
    queue: Ints
    arrival: Floats
    service: Floats
    wait: Floats
    server: Ints
    is_dated: bool = False
    zone: Zone | None = None
    repeat: float | None = None
    server_names: tuple[str, ...] = ()

    def _contents(self) -> Iterator[object]:
        yield from (self.names, self.is_dated, self.queue, self.arrival, self.service, self.wait)

    def __len__(self) -> int:
        return len(self.arrival)

    def __repr__(self) -> str:
        return f"<a log of {len(self):,} customers, {self.digest[:8]}>"

    @property
    def served(self) -> Bools:
        return ~np.isnan(self.service)

    @cached_property
    def work(self) -> float:
        """The sum of all services."""
        return float(np.nansum(self.service))

    @property
    def has_waits(self) -> bool:
        """Whether it says how long any who were served had waited."""
        return not np.isnan(self.wait[self.served]).all()

    def rows(self, kept: Bools | Ints | slice) -> Log:
        """Return a log of some of the rows, with all of the names."""
        columns = ("queue", "arrival", "service", "wait", "server")
        return replace(self, **{name: getattr(self, name)[kept] for name in columns})

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the log's columns under polopt's own headings, less any that are empty."""
        columns: dict[str, NDArray[Any]] = {}
        columns["arrival"] = _stamps(self.arrival, self.zone) if self.is_dated else self.arrival
        if any(self.names):
            columns["queue"] = np.array(self.names, dtype=object)[self.queue]
        columns["service"] = self.service
        if not np.isnan(self.wait).all():
            columns["wait"] = self.wait
        return columns


@dataclass(frozen=True, eq=False, repr=False)
class Timetable(_ByContent):
    """A number of servers that changes over time.

    From each of `times` on there are that many `counts`, and before the first there are none. It
    reads as a sequence of (time, count). If it `is_dated`, times are seconds since 1970, and are
    written in its `zone`, if any. `assumed` has warnings on how it was put on its log's clock.
    If it was written in times of day or of the week, it has the `period` that its times fill.
    """

    times: Floats
    counts: Ints
    is_dated: bool = False
    zone: Zone | None = None
    assumed: tuple[str, ...] = ()
    period: float | None = None

    def _contents(self) -> Iterator[object]:
        yield from (self.is_dated, self.times, self.counts)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[float | str, int]]:
        times = _stamps(self.times, self.zone).astype(str) if self.is_dated else self.times
        return zip(times.tolist(), self.counts.tolist(), strict=True)

    def __repr__(self) -> str:
        return f"<a timetable of up to {self.peak} servers, {self.digest[:8]}>"

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the timetable's columns under polopt's own headings."""
        times = _stamps(self.times, self.zone) if self.is_dated else self.times
        return {"time": times, "servers": self.counts}

    @property
    def peak(self) -> int:
        return int(self.counts.max())

    def with_peak(self, peak: int) -> Timetable:
        """Return a copy with every count above 0 moved alike, though to no fewer than 1."""
        moved = np.maximum(self.counts + peak - self.peak, 1)
        return replace(self, counts=np.where(self.counts > 0, moved, 0))

    def at(self, times: Floats) -> Ints:
        """Return the count at each of these instants."""
        return np.append(0, self.counts)[np.searchsorted(self.times, times, side="right")]

    def paced(self, times: Floats, pace: float) -> Floats:
        """Return where these times fall if time with anyone on duty goes by `pace` times as fast.

        Time 0 stays in place. Time with nobody on duty keeps its length, since more traffic does
        not shorten a night.
        """
        # The new clock is linear between knots.
        knots = np.union1d(self.times, [0.0])
        speeds = np.where(self.at(knots) > 0, pace, 1.0)
        paced_knots = np.append(0, np.cumsum(np.diff(knots) / speeds[:-1]))
        paced_knots = paced_knots - paced_knots[knots == 0]
        last_knot = np.searchsorted(knots, times, side="right") - 1
        since_knot = (times - knots[last_knot]) / speeds[last_knot]
        return np.asarray(paced_knots[last_knot] + since_knot)


@dataclass(frozen=True, eq=False, repr=False)
class Profile(_ByContent):
    """A factor that changes over a repeat. It reads as a sequence of (time, factor).

    Each of the `factors` holds from its time on, and the last also before the first. Its
    `period` is as a `Timetable`'s.
    """

    times: Floats
    factors: Floats
    period: float | None = None

    def _contents(self) -> Iterator[object]:
        yield from (self.times, self.factors)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return zip(self.times.tolist(), self.factors.tolist(), strict=True)

    def __repr__(self) -> str:
        return f"<a profile of {len(self):,} factors, {self.digest[:8]}>"

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the profile's columns under polopt's own headings."""
        return {"time": self.times, "factor": self.factors}

    def at(self, times: Floats) -> Floats:
        """Return the factor at each of these times within the repeat."""
        return self.factors[np.searchsorted(self.times, times, side="right") - 1]


@dataclass(frozen=True, eq=False)
class Replay:
    """A log as a simulator takes it. Time runs from the first arrival, in the model's unit.

    Attributes
    ----------
    first
        Queue i's customers are the rows from `first[i]` to `first[i + 1]`, in order of arrival.
    arrival, service, patience
        Each row's own. A service or a patience of NaN is drawn from its queue's distribution.
    start, is_dated
        The first arrival on the log's own clock, in the model's unit; and whether that is a date.
    day
        The length of a day; infinite if the unit is not known.
    is_drawn
        Whether the log was drawn from a profile. Its repeat then stands for the `day`.
    timetable
        The servers on duty, if their number changes.
    wrap_up
        How long a server stays busy after each service.
    delays
        For each queue, the time from an arrival until that customer can be served, or None. It
        may be empty if no queue has one.
    pace
        With more traffic, the log goes by this many times as fast while anyone is on duty.
    """

    first: Ints
    arrival: Floats
    service: Floats
    patience: Floats
    start: float = 0.0
    is_dated: bool = False
    day: float = math.inf
    is_drawn: bool = False
    timetable: Timetable | None = None
    wrap_up: float = 0.0
    delays: tuple[Time | None, ...] = ()
    pace: float = 1.0

    @property
    def sizes(self) -> Ints:
        """The number of rows that each queue has."""
        return np.diff(self.first)

    def paced(self, times: Floats) -> Floats:
        """Return when these times of the log come, at this `pace`."""
        if self.timetable is None or self.pace == 1:
            return times / self.pace
        return self.timetable.paced(times, self.pace)

    @cached_property
    def length(self) -> float:
        """The time from the first arrival to the last; or their work, if they all come at once."""
        last_rows = self.first[1:][self.sizes > 0] - 1
        last_arrival = float(self.arrival[last_rows].max())
        return last_arrival or float(np.nansum(self.service))

    @cached_property
    def span(self) -> float:
        """The `length` at this `pace`."""
        return float(self.paced(np.array([self.length]))[0])

    @property
    def closes(self) -> bool:
        """Whether the timetable ends with nobody on duty."""
        return self.timetable is not None and not self.timetable.counts[-1]

    def rows_of(self, queue: int) -> slice:
        return slice(self.first[queue], self.first[queue + 1])

    def mean_servers(self, peak: int) -> float:
        """Return the mean number on duty from the first arrival to the last, at this `peak`."""
        if self.timetable is None:
            return peak
        timetable = self.timetable.with_peak(peak)
        edges = np.clip(np.append(timetable.times, self.length), 0, self.length)
        return float(np.diff(edges) @ timetable.counts / self.length)

    @property
    def share_after_hours(self) -> float:
        """The share of the customers who come while nobody is on duty."""
        if not self.timetable:
            return 0.0
        return float((self.timetable.at(self.arrival) == 0).mean())

    def most_at_once(self) -> int:
        """Return the most customers who would be in service together, if nobody had to wait."""
        arrival = self.paced(self.arrival)
        services = np.nan_to_num(self.service, nan=np.nanmax(self.service))
        starts = np.sort(arrival)
        ends = np.sort(arrival + services + self.wrap_up)
        others_in_service = np.arange(len(starts)) - np.searchsorted(ends, starts)
        return int(others_in_service.max()) + 1
