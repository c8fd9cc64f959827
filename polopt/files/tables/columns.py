"""A table of measurements as columns of numbers, and which of them count, stamp or measure."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.tables.summaries import SUMMARY, TOTAL, statistic_of
from polopt.files.tables.table import (
    MISSING,
    Table,
    holds_data,
    is_comment,
    left_out,
    read_table,
    rows_named,
    value_columns,
)
from polopt.files.tables.units import (
    Heading,
    as_key,
    date_seconds,
    duration_seconds,
    is_date,
    is_value,
    ratio,
    read_quantity,
    time_unit,
)
from polopt.runtime.errors import ModelError, listed, located, unknown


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
_COUNTER_WORDS = _words("unnamed index idx id no nr number row seq sequence")
NOT_TIME_WORDS = _words(
    "size bytes octets count frequency weight weights probability address port status code queue"
)

# Independent samples come in rising order once in 120 times if there are this many.
_FEWEST_RISING = 5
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


@dataclass(frozen=True)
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
        return list(self.table.cells[:, self.place].tolist())

    @cached_property
    def present(self) -> Bools:
        return ~np.fromiter(map(MISSING.__contains__, self.cells), bool, len(self.cells))

    @cached_property
    def has_dates(self) -> bool:
        return is_date(self.cells[int(self.present.argmax())])

    @cached_property
    def measured(self) -> Measured:
        """The column's numbers. A cell that is not one is refused, with its row."""
        values = np.full(len(self.cells), np.nan)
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
        numbers = self._numbers
        if not len(numbers) or (numbers % 1).any() or self.measured.stated_in:
            return False
        others_headed = any(heading.text for heading in self.table.headings)
        is_index = self.place == 0 and not self.heading.text and others_headed
        is_named = self.heading.text == "#" or bool(self.heading.words & _COUNTER_WORDS)
        if is_index or (is_named and not self.says_time):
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
    def is_stamps(self) -> bool:
        """Whether it says when things happened, and not how long they took."""
        if self.has_dates or "timestamp" in self.heading.words:
            return True
        if self.says_duration:
            return False
        steps = np.diff(self._numbers)
        in_order = bool(len(steps) and (steps >= 0).all())
        return self.only_rises or self.epoch_unit is not None or (in_order and self._says_stamps)

    @property
    def may_be_arrivals(self) -> bool:
        """Whether a column too short to tell by its order still looks like times of arrival."""
        rises = len(self._numbers) > 2 and bool((np.diff(self._numbers) > 0).all())
        words = self.heading.words
        return rises and not self.says_duration and bool(words & _CLOCK_WORDS)

    def stamps(self) -> Measured:
        measured = self.measured
        return replace(measured, unit=measured.unit or self.epoch_unit)


def elapsed(start: Floats, end: Floats) -> Floats:
    """end - start, without the digits that only come from rounding two large stamps."""
    noise = 2 * np.spacing(np.nanmax(np.abs(end), initial=1.0))
    return np.asarray(np.round(end - start, math.floor(-math.log10(noise))))


def _summary_rows(table: Table) -> Bools:
    """Rows with a label such as Mean. A word that many rows have is a name, not such a label."""
    found = np.zeros(len(table.cells), dtype=bool)
    for place, column in enumerate(table.cells.T):
        text = "\n".join(column.tolist())
        labels = set(SUMMARY.findall(text)) if re.search(r"[^\d\n.,eE+\- :]", text) else ()
        for label in labels:
            rows = np.flatnonzero(column == label)
            for row in rows if len(rows) == 1 or TOTAL.match(label) else ():
                cells = table.cells[row].tolist()
                left, right = holds_data(cells[:place]), holds_data(cells[place + 1 :])
                # With values on both sides, the summary stands beside the table.
                found[row] |= not (left and right)
                if not (left or right or re.search(r"\d", label)) and row + 2 == len(found):
                    found[row + 1] = True  # its figure stands under it
    return found


def read_measurements(path: Path, column: str | int | None, notes: list[str]) -> list[Column]:
    """The columns that hold anything, less comments and summaries, which `notes` is told of."""
    table = read_table(path, notes, column=column)
    if above := [number for number, cells in table.above if holds_data(cells)]:
        notes.append(left_out(above, table.name, "above the headings"))
    starts = table.cells[:, 0].tolist()
    if re.search("#|//", "".join(starts)):
        comments = np.fromiter(map(is_comment, starts), bool, len(starts))
        if rows := [n for n, cells in table.only(comments).rows() if holds_data(cells)]:
            notes.append(left_out(rows, table.name, "commented out"))
        table = table.only(~comments)
    if (summaries := _summary_rows(table)).any():
        rows = table.numbers[summaries].tolist()
        notes.append(left_out(rows, table.name, "labelled as a summary, such as a total or a mean"))
        table = table.only(~summaries)
    used = np.flatnonzero((table.cells != "").any(axis=0)).tolist()
    if not used:
        raise ModelError("it holds no numbers")
    return [Column(table, place) for place in used]


def with_values(columns: Sequence[Column]) -> list[Column]:
    places = value_columns(columns[0].table.cells) if columns else []
    return [column for column in columns if column.place in places]


def named_column(columns: Sequence[Column], name: str | int) -> Column:
    """The column with this heading, with or without its unit, or with this number from 1."""
    key = as_key(str(name))
    headed = columns if isinstance(name, str) and key else []
    found = (
        [each for each in headed if as_key(each.heading.text) == key]
        or [each for each in headed if key in (each.heading.stem, each.heading.unit)]
        or [each for each in columns if str(each.place + 1) == key]
    )
    if len(found) > 1:
        raise ModelError(f"{len(found)} columns are headed {name!r}; name one by its number")
    if found:
        return found[0]
    raise ModelError(unknown("column", name, [column.label for column in columns]))


def only_candidate(candidates: Sequence[Column], columns: Sequence[Column]) -> Column:
    """The one column that can be meant, or a refusal that says why there is not one."""
    passed_over = [each for each in with_values(columns) if each not in candidates]
    if len(candidates) == 1:
        (chosen,) = candidates
        rivals = [each for each in passed_over if each.says_time and not each.is_stamps]
        is_odd = bool(chosen.heading.words & NOT_TIME_WORDS and passed_over)
        if chosen.says_time or not (
            rivals or (is_odd and not all(c.is_counter for c in passed_over))
        ):
            return chosen
        candidates = [*passed_over, chosen]
    if candidates:
        shown = listed([column.label for column in candidates])
        raise ModelError(
            f"it has several columns of numbers ({shown}); name the one to use, by its heading or "
            "its number"
        )
    for column in reversed(columns):
        spoilt = (cell for cell in column.cells if cell not in MISSING and not is_value(cell))
        if column not in passed_over and (cell := next(spoilt, None)):
            counters = "".join(f"column {c.label!r} only counts; " for c in passed_over[:1])
            with located(f"it holds no times: {counters}{column.row_of(cell)}"):
                raise ModelError(f"must be a number or a time, got {cell!r:.80}")
    raise ModelError("it holds no times" + ", only a count of its rows" * bool(passed_over))


def duration_columns(columns: Sequence[Column]) -> list[Column]:
    """The columns that may hold durations. A few rows of 1, 2, 3 do if nothing else is there."""
    valued = with_values(columns)
    measuring = [column for column in valued if not column.is_stamps]
    found = [column for column in measuring if not column.is_counter]
    if found or len(measuring) < len(columns):
        return found
    return [each for each in measuring if each.is_short and (each.says_time or len(columns) == 1)]


def start_and_end(columns: Sequence[Column]) -> tuple[Column, Column] | None:
    """The two columns of a table that says when each thing began and when it ended."""
    valued = with_values(columns)
    starts = [column for column in valued if column.heading.words & START_WORDS]
    ends = [column for column in valued if column.heading.words & END_WORDS]
    is_pair = len(starts) == len(ends) == 1 and starts[0] is not ends[0]
    return (starts[0], ends[0]) if is_pair else None


def between(start: Column, end: Column) -> Measured:
    first, last = start.stamps(), end.stamps()
    if first.unit != last.unit:
        raise ModelError(f"columns {start.label!r} and {end.label!r} are in different units")
    return replace(last, values=elapsed(first.values, last.values))


def usable_rows(column: Column, values: Floats, notes: list[str]) -> Bools:
    """The rows with a time in them. An impossible time is refused, and a gap is noted."""
    table, kept = column.table, ~np.isnan(values)
    if (bad := kept & ~((values >= 0) & (values < np.inf))).any():
        raise ModelError(
            f"row {table.numbers[bad][0]}: a time cannot be negative or infinite, got "
            f"{values[bad][0]:g}"
        )
    if not kept.any():
        raise ModelError(f"column {column.label!r} holds no numbers")
    if not kept.all():
        rows = table.numbers[~kept].tolist()
        notes.append(left_out(rows, table.name, f"no value in column {column.label!r}"))
    last, *_ = np.flatnonzero(kept)[-1:]
    statistic = statistic_of(values[last], values[:last][kept[:last]]) if last > 2 else None
    if statistic in ("sum", "mean") and _stands_apart(table, last):
        notes.append(left_out([table.numbers[last]], table.name, f"the {statistic} of those above"))
        kept[last] = False
    elif statistic == "sum":
        notes.append(
            f"{rows_named([table.numbers[last]], table.name)} is the sum of those above it, and "
            "was taken in. If it is a total, delete it."
        )
    return kept


def _stands_apart(table: Table, row: int) -> bool:
    """Whether this row alone follows an empty one, or lacks a cell that all the others have."""
    steps, filled = np.diff(table.numbers[: row + 1]), table.cells[: row + 1] != ""
    return bool(steps[-1] > steps[:-1].max() or (filled[:-1].all(axis=0) & ~filled[-1]).any())
