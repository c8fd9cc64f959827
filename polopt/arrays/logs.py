"""A log of customers, a timetable of servers, and the two as a simulator replays them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints


def elapsed(start: Floats | float, end: Floats) -> Floats:
    """end - start, without the digits that only come from rounding two large stamps."""
    noise = 2 * np.spacing(np.nanmax(np.abs(end), initial=1.0))
    return np.asarray(np.round(end - start, math.floor(-math.log10(noise))))


def last_digit(values: Floats) -> float:
    """The power of ten, up to 1, of which all the values are multiples; 0 if there is none."""
    values = values[~np.isnan(values)][:: len(values) // 1000 + 1]
    units = (10.0**-digits for digits in range(7))
    return next((u for u in units if (np.abs(values / u - np.rint(values / u)) < 1e-3).all()), 0.0)


def as_dates(seconds: Floats) -> Any:
    """Seconds since 1970 as numpy's dates, which are in whole seconds if they all are."""
    if (seconds == np.rint(seconds)).all():
        return seconds.astype("datetime64[s]")
    return np.rint(seconds * 1e6).astype("datetime64[us]")


class _ByContent:
    """Equal where the contents are. `digest` is the same on every machine."""

    def _contents(self) -> Iterator[object]:
        raise NotImplementedError

    @cached_property
    def digest(self) -> str:
        found = hashlib.sha256()
        for part in self._contents():
            if isinstance(part, np.ndarray):  # NaN and 0 each have several patterns of bits
                found.update(np.nan_to_num(part + 0.0, nan=-math.inf).astype("<f8").tobytes())
            else:
                found.update(repr(part).encode())
        return found.hexdigest()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.digest == getattr(other, "digest", None)

    def __hash__(self) -> int:
        return hash(self.digest)


@dataclass(frozen=True, eq=False, repr=False)
class Log(_ByContent):
    """A row for each customer, in order of arrival.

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
    """

    names: tuple[str, ...]
    queue: Ints
    arrival: Floats
    service: Floats
    wait: Floats
    server: Ints
    is_dated: bool = False

    def _contents(self) -> Iterator[object]:
        yield from (self.names, self.is_dated, self.queue, self.arrival, self.service, self.wait)

    def __len__(self) -> int:
        return len(self.arrival)

    def __repr__(self) -> str:
        return f"<a log of {len(self):,} customers, {self.digest[:8]}>"

    @property
    def served(self) -> Bools:
        return ~np.isnan(self.service)

    @property
    def has_waits(self) -> bool:
        """Whether it says how long any who were served had waited."""
        return not np.isnan(self.wait[self.served]).all()

    def rows(self, kept: Bools | slice) -> Log:
        """Some of the rows, with all of the names."""
        columns = ("queue", "arrival", "service", "wait", "server")
        return replace(self, **{name: getattr(self, name)[kept] for name in columns})

    def columns(self) -> dict[str, Any]:
        """The log in its own columns, less any that are empty."""
        columns = {"arrival": as_dates(self.arrival) if self.is_dated else self.arrival}
        if any(self.names):
            columns["queue"] = np.array(self.names, dtype=object)[self.queue]
        columns["service"] = self.service
        return columns if np.isnan(self.wait).all() else columns | {"wait": self.wait}


@dataclass(frozen=True, eq=False, repr=False)
class Timetable(_ByContent):
    """From each of `times` on there are that many `counts` of servers, and before them none.

    It reads as a sequence of (time, count). If it `is_dated`, times are seconds since 1970.
    """

    times: Floats
    counts: Ints
    is_dated: bool = False

    def _contents(self) -> Iterator[object]:
        yield from (self.is_dated, self.times, self.counts)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[float | str, int]]:
        times = as_dates(self.times).astype(str) if self.is_dated else self.times
        return zip(times.tolist(), self.counts.tolist(), strict=True)

    def __repr__(self) -> str:
        return f"<a timetable of up to {self.peak} servers, {self.digest[:8]}>"

    def columns(self) -> dict[str, Any]:
        return {
            "time": as_dates(self.times) if self.is_dated else self.times,
            "servers": self.counts,
        }

    @property
    def peak(self) -> int:
        return int(self.counts.max())

    def with_peak(self, peak: int) -> Timetable:
        """Every count above 0 moved by the same number, though to no fewer than 1."""
        moved = np.maximum(self.counts + peak - self.peak, 1)
        return replace(self, counts=np.where(self.counts > 0, moved, 0))

    def at(self, times: Floats) -> Ints:
        return np.append(0, self.counts)[np.searchsorted(self.times, times, side="right")]

    def paced(self, times: Floats, pace: float) -> Floats:
        """Where these times fall if, from 0 on, the time with anyone on duty goes by `pace` times
        as fast. The rest keeps its length, since more traffic does not shorten a night."""
        knots = np.union1d(self.times, [0.0])
        speeds = np.where(self.at(knots) > 0, pace, 1.0)
        reached = np.append(0, np.cumsum(np.diff(knots) / speeds[:-1]))
        place = np.searchsorted(knots, times, side="right") - 1
        since = (times - knots[place]) / speeds[place]
        return np.asarray((reached - reached[knots == 0])[place] + since)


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
    timetable
        The servers on duty, if their number changes.
    wrap_up
        How long a server stays busy after each service.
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
    timetable: Timetable | None = None
    wrap_up: float = 0.0
    pace: float = 1.0

    @property
    def sizes(self) -> Ints:
        return np.diff(self.first)

    def paced(self, times: Floats) -> Floats:
        """When times of the log come, at this `pace`."""
        if self.timetable is None or self.pace == 1:
            return times / self.pace
        return self.timetable.paced(times, self.pace)

    @cached_property
    def length(self) -> float:
        """From the first arrival to the last. If they all come at once, the work they bring."""
        last = float(self.arrival[self.first[1:][self.sizes > 0] - 1].max())
        return last or float(np.nansum(self.service))

    @cached_property
    def span(self) -> float:
        """That length, at this `pace`."""
        return float(self.paced(np.array([self.length]))[0])

    @property
    def closes(self) -> bool:
        """Whether the timetable ends with nobody on duty."""
        return self.timetable is not None and not self.timetable.counts[-1]

    def rows_of(self, queue: int) -> slice:
        return slice(self.first[queue], self.first[queue + 1])

    def mean_servers(self, peak: int) -> float:
        """The mean number on duty from the first arrival to the last."""
        if self.timetable is None:
            return peak
        end = self.length
        timetable = self.timetable.with_peak(peak)
        return float(
            np.diff(np.clip(np.append(timetable.times, end), 0, end)) @ timetable.counts / end
        )

    @property
    def share_after_hours(self) -> float:
        """The share of the customers who come while nobody is on duty."""
        return float((self.timetable.at(self.arrival) == 0).mean()) if self.timetable else 0.0

    def most_at_once(self) -> int:
        """The most customers who would be in service together, if nobody had to wait."""
        arrival = self.paced(self.arrival)
        services = np.nan_to_num(self.service, nan=np.nanmax(self.service))
        starts = np.sort(arrival)
        ends = np.sort(arrival + services + self.wrap_up)
        return int((np.arange(len(starts)) - np.searchsorted(ends, starts)).max()) + 1
