"""One column of measurements: its numbers, and whether they count, stamp or measure."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.tables.numbers import is_made_of
from polopt.files.tables.table import (
    MISSING,
    Table,
)
from polopt.files.tables.units import (
    Heading,
    date_seconds,
    duration_seconds,
    is_date,
    ratio,
    read_quantity,
    time_unit,
)
from polopt.runtime.errors import ModelError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DURATION_WORDS = _words(
    "duration durations length lengths busy period periods dauer delay latency rtt service reply "
    "response gap gaps interval interarrival inter iat delta dt switchover took"
)
START_WORDS = _words("start started begin began from")
END_WORDS = _words("end ended stop stopped finish finished until to")
_STAMP_WORDS = START_WORDS | END_WORDS | _words("timestamp stamp ts date datetime clock epoch at")
_CLOCK_WORDS = _words("time times t arrival arrivals arrived")
_COUNTER_WORDS = _words("index idx id no nr number row seq sequence run trial iteration")
NOT_TIME_WORDS = _words(
    "size bytes octets count frequency weight weights probability address port status code queue"
)

# Independent samples come in rising order once in 120 times if there are this many.
_FEWEST_RISING = 5
# A few rising numbers are a clock if they move by less than this share of their size.
_CLOCK_SPAN = 0.1
# Stamps seldom repeat this often.
_TIED_SHARE = 0.2
# The years 2001 to 2096 in seconds since 1970; a log spans far less than a hundredth of that.
_EPOCH, _EPOCH_SPAN = (1e9, 4e9), 0.01


@dataclass(frozen=True)
class Measured:
    """A number for each row, NaN where it has none, and their unit if the file states one.

    `stated_in` is the first cell that states a unit; it is empty if only the heading does.
    """

    values: Floats
    unit: str | None = None
    stated_in: str = ""


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table. Its cells are read when first needed."""

    table: Table
    place: int

    @property
    def heading(self) -> Heading:
        return self.table.headings[self.place]

    @property
    def label(self) -> str:
        return self.table.label(self.place)

    @cached_property
    def cells(self) -> list[str]:
        cells: list[str] = self.table.cells[:, self.place].tolist()
        return cells

    @cached_property
    def present(self) -> Bools:
        if all(self.cells) and is_made_of("".join(self.cells), b"0123456789.,"):
            return np.ones(len(self.cells), dtype=bool)
        return ~np.fromiter(map(MISSING.__contains__, self.cells), bool, len(self.cells))

    @cached_property
    def has_dates(self) -> bool:
        return is_date(self.cells[int(self.present.argmax())])

    @cached_property
    def measured(self) -> Measured:
        """The column's numbers. A cell that is not one is refused, with its row."""
        values = np.full(len(self.cells), np.nan)
        cells = self.cells
        if not self.present.all():
            cells = self.table.cells[self.present, self.place].tolist()
        plain = self.table.style.read_plain(cells)
        found = Measured(plain, time_unit(self.heading.unit)) if plain is not None else None
        found = found or self._read_each(cells)
        values[self.present] = found.values
        return replace(found, values=values)

    def row_of(self, cell: str) -> str:
        return f"row {self.table.numbers[self.cells.index(cell)]}"

    def _read_cell(self, cell: str) -> tuple[float, str | None]:
        if self.has_dates:
            if (seconds := date_seconds(cell)) is None:
                raise ModelError(f"write dates as 2024-01-31 10:00:00, got {cell!r:.80}")
            return seconds, "s"
        number, stated = read_quantity(cell, self.table.style)
        if not stated:
            return number, time_unit(self.heading.unit)
        unit, headed = time_unit(stated), time_unit(self.heading.unit)
        if unit is None:
            raise ModelError(f"must be a number or a time, got {cell!r:.80}")
        if headed not in (None, unit) and duration_seconds(cell) is None:
            raise ModelError(f"{cell!r} conflicts with its heading, {self.label!r}")
        return number, unit

    def _read_each(self, cells: list[str]) -> Measured:
        read: dict[str, tuple[float, str | None]] = {}
        try:
            for cell in dict.fromkeys(cells):
                read[cell] = self._read_cell(cell)
        except ModelError as error:
            raise ModelError(f"{self.row_of(cell)}: {error}") from None
        first = next((cell for cell, (_, unit) in read.items() if unit), None)
        if first is None:
            return Measured(np.array([read[cell][0] for cell in cells]))
        unit = read[first][1] or ""
        for cell, (number, each) in read.items():
            if each is None and number:
                raise ModelError(f"{self.row_of(cell)}: {cell!r} has no unit, and {first!r} has")
        factors = {each: ratio(each or unit, unit) for each in {each for _, each in read.values()}}
        values = np.array([number * factors[each] for number, each in map(read.__getitem__, cells)])
        stated = "" if unit == time_unit(self.heading.unit) else f"{self.row_of(first)}: {first!r}"
        return Measured(values, unit, stated)

    @cached_property
    def _numbers(self) -> Floats:
        """The numbers that are there; none if a cell is spoilt, which matters only if chosen."""
        try:
            return np.asarray(self.measured.values[self.present])
        except ModelError:
            return np.empty(0)

    @property
    def says_duration(self) -> bool:
        words = self.heading.words
        return bool(words & DURATION_WORDS) and not words & (_STAMP_WORDS | NOT_TIME_WORDS)

    @property
    def says_time(self) -> bool:
        return self.says_duration or time_unit(self.heading.unit) is not None

    @property
    def is_short(self) -> bool:
        return len(self.cells) < _FEWEST_RISING

    @cached_property
    def is_counter(self) -> bool:
        """It goes up in ones, or is whole numbers under no heading or one such as `id`."""
        others_headed = any(heading.text for heading in self.table.headings)
        is_index = self.place == 0 and not self.heading.text and others_headed
        is_named = self.heading.text == "#" or self.heading.stem.startswith("unnamed")
        is_named = is_named or self.heading.stem.rpartition("_")[2] in _COUNTER_WORDS
        is_label = is_index or (is_named and not self.says_time)
        if is_label and is_made_of("".join(self.cells), b"0123456789"):
            return True
        numbers = self._numbers
        if not len(numbers) or (np.rint(numbers) != numbers).any() or self.measured.stated_in:
            return False
        if is_label:
            return True
        return len(numbers) > 1 and bool((np.diff(numbers) == 1).all()) and not self._says_stamps

    @property
    def _says_stamps(self) -> bool:
        return bool(self.heading.words & _STAMP_WORDS)

    @property
    def epoch_unit(self) -> str | None:
        """The unit in which the numbers are a present-day time since 1970, if they are."""
        numbers = self._numbers
        if not len(numbers) or np.ptp(numbers) > _EPOCH_SPAN * numbers.max():
            return None
        fits = (unit for unit in ("s", "ms", "us", "ns") if self._is_epoch(numbers[0], unit))
        return next(fits, None)

    @staticmethod
    def _is_epoch(number: float, unit: str) -> bool:
        return _EPOCH[0] <= number * ratio(unit, "s") <= _EPOCH[1]

    @cached_property
    def only_rises(self) -> bool:
        """Whether it never falls, over more rows than chance explains."""
        steps = np.diff(self._numbers)
        return bool((steps >= 0).all() and np.count_nonzero(steps) >= _FEWEST_RISING - 1)

    @property
    def is_sorted_samples(self) -> bool:
        """Whether it rises with the many ties of rounded samples, and is not called stamps."""
        if self._says_stamps or self.has_dates or self.epoch_unit or not self.only_rises:
            return False
        return bool(np.mean(np.diff(self._numbers) == 0) >= _TIED_SHARE)

    @property
    def is_stamps(self) -> bool:
        """Whether it says when things happened, and not how long they took."""
        if self.has_dates or "timestamp" in self.heading.words:
            return True
        if self.says_duration:
            return False
        if self.only_rises or self.epoch_unit is not None:
            return True
        numbers = self._numbers
        if len(numbers) < 2 or (np.diff(numbers) < 0).any():
            return False
        return self._says_stamps or (self.rises(3) and np.ptp(numbers) < _CLOCK_SPAN * numbers[0])

    def rises(self, fewest: int) -> bool:
        """Whether there are at least so many numbers, each above the last."""
        return len(self._numbers) >= fewest and bool((np.diff(self._numbers) > 0).all())

    @property
    def may_be_arrivals(self) -> bool:
        """Whether a column too short to tell by its order still looks like times of arrival."""
        fewest = 3 if self.heading.words & _CLOCK_WORDS else 4
        return not self.says_duration and self.rises(fewest)

    @property
    def is_suspect(self) -> bool:
        """Whether reading it as durations deserves a warning."""
        return self.only_rises or self.rises(4) or (self.is_counter and self.rises(3))

    def stamps(self) -> Measured:
        measured = self.measured
        return replace(measured, unit=measured.unit or self.epoch_unit)


def elapsed(start: Floats, end: Floats) -> Floats:
    """end - start, without the digits that only come from rounding two large stamps."""
    noise = 2 * np.spacing(np.nanmax(np.abs(end), initial=1.0))
    return np.asarray(np.round(end - start, math.floor(-math.log10(noise))))
