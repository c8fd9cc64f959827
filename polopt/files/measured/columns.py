"""A table of measurements as columns: what each heading says, and the numbers under it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.measured.roles import CLOCK_WORDS, Role, role_of, units_in
from polopt.files.tables.answers import Answers
from polopt.files.tables.clocks import COMPACT, SHORT_CLOCK, SHORT_CLOCKS, durations, is_date
from polopt.files.tables.grids import Cells
from polopt.files.tables.numbers import DayFraction, NumberStyle, is_number
from polopt.files.tables.reading import frame_table, read_table
from polopt.files.tables.summaries import without_summaries
from polopt.files.tables.table import (
    UNMEASURED,
    InputTable,
    holds_data,
    holds_values,
    is_comment,
    left_out,
    spread,
)
from polopt.files.tables.units import Heading, as_key, split_unit
from polopt.files.text import memory_errors
from polopt.runtime.errors import ModelError, unknown
from polopt.runtime.units import ratio, time_unit

if TYPE_CHECKING:
    import pandas as pd

DAY_SECONDS = 86_400

_ROWS_JUDGED = 2000
# Five independent samples or more follow their rows' order this closely under twice in 100 times.
_FEWEST_ORDERED = 5
_ORDERED = 0.91
# Fewer are a clock if they move by less than this share of their size.
_CLOCK_SPAN = 0.1


@dataclass(frozen=True)
class Measured:
    """A number for each row, NaN where it has none, and their unit if the file states one.

    `stated_in` is the first cell that states a unit; it is empty if only the heading does.
    `seeming_unit` is one that the file only hints at, and so is to be asked about.
    """

    values: Floats
    unit: str | None = None
    stated_in: str = ""
    seeming_unit: str | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """One column, read when first needed. If `is_lenient`, an unreadable cell is NaN."""

    table: InputTable
    place: int
    answers: Answers = field(default_factory=Answers)
    notes: list[str] = field(default_factory=list)
    is_lenient: bool = False

    @property
    def heading(self) -> Heading:
        return self.table.headings[self.place]

    @property
    def label(self) -> str:
        return self.table.label(self.place)

    @property
    def cells(self) -> Cells:
        return self.table.cells[:, self.place]

    @cached_property
    def present(self) -> Bools:
        return ~np.fromiter(map(UNMEASURED.__contains__, self.cells.tolist()), bool)

    @cached_property
    def first(self) -> str:
        """The first cell that is a value."""
        return next((cell for cell in self.cells if cell and holds_data([cell])), "")

    @cached_property
    def holds_values(self) -> bool:
        return holds_values(self.cells)

    @property
    def has_dates(self) -> bool:
        is_compact = "date" in self.heading.words and bool(COMPACT.fullmatch(self.first))
        return self.holds_values and (is_compact or is_date(self.first))

    @property
    def has_clocks(self) -> bool:
        """Whether its cells are such as 10:00:05, which may be times of day or durations."""
        return self.holds_values and bool(re.match(r"\d\d?:\d\d(?!.* \d)", self.first))

    @cached_property
    def is_time_of_day(self) -> bool:
        """Whether a column of clocks stays within 24 hours, and gives them."""
        return not re.search(r"(?m)^(2[4-9]|[3-9]\d|\d{3,}):|^\d+:\d\d[.,]", "\n".join(self.cells))

    @cached_property
    def role(self) -> Role | None:
        return role_of(self.heading)

    @cached_property
    def headed_unit(self) -> str | None:
        return units_in(self.heading)[0]

    @property
    def says_time(self) -> bool:
        return self.role in ("gap", "duration", "wait", "length") or self.headed_unit is not None

    def row_of(self, cell: str) -> str:
        return f"row {self.table.numbers[self.cells == cell][0]}"

    @cached_property
    def measured(self) -> Measured:
        """The column's numbers or durations. A cell that is neither is refused, with its row."""
        cells = self.cells[self.present].tolist()
        words = self.answers.words
        remedy = f"write {words(decimal='.')} or {words(decimal=',')}"
        style = NumberStyle(self.answers.decimal)
        style = style if style.decimal else self.table.style_of(cells, self.notes, remedy)
        given = time_unit(self.answers.unit or "")
        plain = style.read_plain(cells)
        found = self._read_each(cells, style) if plain is None else Measured(plain)
        values = np.full(len(self.cells), np.nan)
        values[self.present] = found.values
        if unit := found.unit or self.headed_unit:
            return Measured(values, unit, found.stated_in)
        is_days = any(isinstance(cell, DayFraction) for cell in spread(self.cells))
        units = self.table.cells[0, [each.stem == "unit" for each in self.table.headings]]
        beside = time_unit("".join(units)) if self.role != "stamp" else None
        seeming = "d" if is_days else units_in(self.heading)[1] or beside
        return Measured(values, given, seeming_unit=None if given else seeming)

    def _short_clock(self, cell: str) -> float:
        """The seconds in `3:25`, by the form that the heading or the user gives."""
        heading = self.heading.text.lower()
        headed = [form for form in SHORT_CLOCKS if re.search(rf"{form[:3]}(?!m*:s)", heading)]
        if scale := SHORT_CLOCKS.get(headed[0] if headed else self.answers.unit or ""):
            return scale * (60 * int(cell[:-3]) + int(cell[-2:]))
        raise ModelError(
            f"{cell!r} could be minutes and seconds, or hours and minutes; "
            f"write {self.answers.words(unit='m:ss')} or {self.answers.words(unit='h:mm')}"
        )

    def _read_cell(self, cell: str, style: NumberStyle) -> tuple[float, str | None]:
        if SHORT_CLOCK.fullmatch(cell):
            return self._short_clock(cell), "s"
        number, stated = split_unit(cell)
        unit = time_unit(stated)
        if not (unit or is_number(cell)):
            if self.is_lenient:
                return np.nan, None
            raise ModelError(f"must be a number or a duration, got {cell!r:.80}")
        if unit and self.headed_unit not in (None, unit):
            raise ModelError(f"{cell!r} conflicts with its heading, {self.label!r}")
        return style.read(number), unit or self.headed_unit

    def _read_each(self, cells: list[str], style: NumberStyle) -> Measured:
        distinct = list(dict.fromkeys(cells))
        read: dict[str, tuple[float, str | None]] = {}
        # Cells such as `12.5 ms` are read a unit at a time, which is many times as fast.
        ends = [cell.lstrip("0123456789.,") for cell in distinct]
        for end in set(ends[:_ROWS_JUDGED]):
            if (unit := time_unit(end)) and self.headed_unit in (None, unit):
                alike = [cell for cell, own in zip(distinct, ends, strict=True) if own == end]
                numbers = style.read_plain([cell.removesuffix(end) for cell in alike])
                if numbers is not None:
                    read.update(zip(alike, zip(numbers.tolist(), repeat(unit)), strict=True))
        rest = [cell for cell in distinct if cell not in read]
        read |= {cell: (x, "s") for cell, x in durations(rest).items()}
        try:
            for cell in (cell for cell in distinct if cell not in read):
                read[cell] = self._read_cell(cell, style)
        except ModelError as error:
            raise ModelError(f"{self.row_of(cell)}: {error}") from None
        first, unit = next(((cell, read[cell][1]) for cell in cells if read[cell][1]), ("", None))
        bare = next((cell for cell, (x, each) in read.items() if not each and abs(x) > 0), None)
        if unit and bare:
            raise ModelError(f"{self.row_of(bare)}: {bare!r} has no unit, and {first!r} has")
        pairs = map(read.__getitem__, cells)
        values = np.array([x * ratio(each, unit) if each and unit else x for x, each in pairs])
        is_stated = unit not in (None, self.headed_unit)
        return Measured(values, unit, f"{self.row_of(first)}: {first!r}" if is_stated else "")

    def check_given_unit(self, measured: Measured) -> None:
        """Refuse a unit from the user that is not the one that the file states."""
        given = self.answers.unit
        meant = "s" if given in SHORT_CLOCKS else time_unit(given or "")
        if given and measured.unit not in (None, meant):
            stated = f"column {self.label!r} is in {measured.unit}"
            raise ModelError(f"{stated}, which conflicts with unit = {given!r}")

    def check_unit(self, measured: Measured, taken: str) -> None:
        """Ask before numbers that seem to be in one unit are taken to be in another."""
        if measured.seeming_unit and time_unit(taken) not in (None, measured.seeming_unit):
            raise ModelError(
                f"column {self.label!r} seems to be in {measured.seeming_unit}, but does not say "
                f"so for sure; write {self.answers.words(unit=measured.seeming_unit)} if it is, "
                f"or {self.answers.words(unit=taken)}"
            )

    @cached_property
    def judged(self) -> Floats:
        """The first numbers, by which the column is told apart. They may be misread."""
        cells = self.cells[self.present][:_ROWS_JUDGED, None]
        table = InputTable("", [Heading("", "")], cells, np.arange(len(cells)))
        decimal = self.answers.decimal or table.style_of(cells[:, 0].tolist(), []).decimal or "."
        try:
            column = Column(table, 0, Answers(unit="h:mm", decimal=decimal), is_lenient=True)
            return np.asarray(column.measured.values[~np.isnan(column.measured.values)])
        except ModelError:
            return np.empty(0)

    @property
    def is_whole(self) -> bool:
        return len(self.judged) > 0 and not (self.judged % 1).any() and not self.has_clocks

    @cached_property
    def is_counter(self) -> bool:
        """It goes up in ones, or is whole numbers under a heading such as `id` or an index's."""
        if self.role == "stamp" or self.headed_unit or self.has_dates or not self.is_whole:
            return False
        is_index = self.place == 0 and any(heading.text for heading in self.table.headings)
        is_named = self.role == "counter" or (is_index and not self.heading.text)
        return is_named or set(np.diff(self.judged)) == {1}

    def rises(self, fewest: int) -> bool:
        """Whether there are at least so many numbers, each above the last."""
        return len(self.judged) >= fewest and bool((np.diff(self.judged) > 0).all())

    @cached_property
    def is_ordered(self) -> bool:
        """Whether the numbers follow the rows, up or down, more closely than chance explains."""
        numbers = self.judged
        if self.has_clocks:
            numbers = np.unwrap(numbers, period=DAY_SECONDS)
        steps = np.diff(numbers)
        if np.count_nonzero(steps) < _FEWEST_ORDERED - 1:
            is_one_way = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
            may_be_clock = not self.heading.text or self.heading.words & CLOCK_WORDS
            is_close = len(steps) > 1 and np.ptp(numbers) < _CLOCK_SPAN * numbers[0]
            return bool(is_one_way and (self.epoch_unit or (may_be_clock and is_close)))
        ranks = np.unique(numbers, return_inverse=True)[1]
        return bool(
            (steps >= 0).all() or abs(np.corrcoef(ranks, range(len(ranks)))[0, 1]) > _ORDERED
        )

    @property
    def epoch_unit(self) -> str | None:
        """The unit in which the numbers are times from 2001 to 2096, counted from 1970."""
        units = [self.headed_unit] if self.headed_unit else ["s", "ms", "us", "ns"]
        for unit in units if len(self.judged) else ():
            if (np.abs(self.judged * ratio(unit, "s") - 2.5e9) <= 1.5e9).all():
                return unit
        return None

    @property
    def looks_like_a_clock(self) -> bool:
        """Whether its values could be Unix times, or are times of day that pass one o'clock."""
        return bool(
            self.epoch_unit
            or (self.has_clocks and 2 * (self.judged > 3600).sum() >= len(self.judged))
        )

    @property
    def is_stamps(self) -> bool:
        """Whether it says when things happened: by its dates, its heading, or else its order."""
        if self.has_dates or self.role is not None:
            return self.has_dates or self.role == "stamp"
        is_headed = bool(self.heading.words & CLOCK_WORDS)
        if not self.is_ordered:
            return is_headed and self.epoch_unit is not None
        # With no other sign, numbers that fall are likelier sorted samples than stamps.
        return bool(is_headed or self.looks_like_a_clock or self.judged[0] < self.judged[-1])

    @property
    def is_surely_stamps(self) -> bool:
        """Whether it has dates, or is in order and has a second sign, such as its heading."""
        if self.role == "stamp":
            return self.has_dates or self.is_ordered or self.rises(2) or bool(self.epoch_unit)
        has_events = any(each.stem == "event" for each in self.table.headings)
        is_clock = self.is_ordered and bool(self.has_clocks or self.epoch_unit or has_events)
        return self.has_dates or (self.is_stamps and is_clock)


@memory_errors()
def read_columns(
    source: Path | pd.DataFrame, notes: list[str], answers: Answers | None = None
) -> list[Column]:
    """The columns that hold anything, less comments and summaries, which `notes` is told of."""
    answers = answers or Answers()
    is_file = isinstance(source, Path)
    table = read_table(source, notes, answers) if is_file else frame_table(source)
    if above := [number for number, cells in table.above if holds_data(cells)]:
        notes.append(left_out(above, table.name, "above the headings"))
    starts = table.cells[:, :1].ravel().tolist()
    if is_file and ("#" in (text := "".join(starts)) or "//" in text):
        comments = np.fromiter(map(is_comment, starts), bool, len(starts))
        if rows := [n for n, cells in table.only(comments).rows() if holds_data(cells)]:
            notes.append(left_out(rows, table.name, "commented out"))
        table = table.only(~comments)
    table = without_summaries(table, notes, "samples")
    if answers.only is not None:
        table = table.only((table.cells == answers.only).any(axis=1))
    used = [place for place, cells in enumerate(table.cells.T) if any(cells)]
    if not used:
        raise ModelError(f"no row has {answers.only!r}" if answers.only else "it holds no numbers")
    return [Column(table, place, answers, notes) for place in used]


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
