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
from polopt.arrays.zones import DAY_SECONDS, Zone
from polopt.files.measured.roles import role_of, units_in
from polopt.files.tables import vocabulary
from polopt.files.tables.ambiguity import AmbiguityError
from polopt.files.tables.answers import Answers
from polopt.files.tables.clocks import COMPACT, SHORT_CLOCK, SHORT_CLOCKS, is_date
from polopt.files.tables.durations import durations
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
from polopt.files.tables.units import split_unit
from polopt.files.tables.vocabulary import Heading, Role, as_key
from polopt.files.text import memory_errors
from polopt.runtime.errors import ModelError, unknown
from polopt.runtime.units import ratio, time_unit

if TYPE_CHECKING:
    import pandas as pd

_ROWS_JUDGED = 2000
# Five independent samples or more follow their rows' order this closely under twice in 100 times.
_FEWEST_ORDERED = 5
_ORDERED_CORRELATION = 0.91
# Fewer are a clock if they move by less than this share of their size.
_CLOCK_SPAN = 0.1
# Unix times from 2001 to 2096, in seconds.
_EPOCH_MIDDLE = 2.5e9
_EPOCH_REACH = 1.5e9

_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(?!.* \d)")  # with no date after it
_NO_TIME_OF_DAY = re.compile(
    r"""
      ^ ( 2[4-9] | [3-9]\d | \d{3,} ) :   # an hour past 23
    | ^ \d+ : \d\d [.,]                   # minutes and seconds, as the decimals show
    """,
    re.MULTILINE | re.VERBOSE,
)

_Quantity = tuple[float, str | None]
"""A cell's number, and its unit if it has one."""


@dataclass(frozen=True)
class Measured:
    """A number for each row, NaN where it has none, and their unit if the file states one.

    `stated_in` is the first cell that states a unit; it is empty if only the heading does.
    `seeming_unit` is one that the file only hints at, and so is to be asked about.
    Stamps that have a `zone` are in UTC, and that is their wall clock.
    """

    values: Floats
    unit: str | None = None
    stated_in: str = ""
    seeming_unit: str | None = None
    zone: Zone | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, read when first needed. If `is_lenient`, an unreadable cell is NaN.

    `measured` reads every cell with care. The properties that tell what kind of column it is
    look only at its heading and at `first_numbers`, so they are quick and refuse nothing.
    """

    table: InputTable
    place: int
    answers: Answers = field(default_factory=Answers)
    notes: list[str] = field(default_factory=list)
    is_lenient: bool = False

    # ---- The heading and the cells ----

    @property
    def heading(self) -> Heading:
        return self.table.headings[self.place]

    @property
    def label(self) -> str:
        """The column's name in messages: its heading, or else its number."""
        return self.table.label(self.place)

    @property
    def cells(self) -> Cells:
        return self.table.cells[:, self.place]

    @cached_property
    def present(self) -> Bools:
        """Which rows have anything but a blank or a mark such as NA."""
        return ~np.fromiter(map(UNMEASURED.__contains__, self.cells.tolist()), bool)

    @cached_property
    def first_value(self) -> str:
        """The first cell that is a value, or the empty string."""
        return next((cell for cell in self.cells if cell and holds_data([cell])), "")

    @cached_property
    def holds_values(self) -> bool:
        return holds_values(self.cells)

    @property
    def has_dates(self) -> bool:
        """Whether its cells are dates. One such as 20240131 counts only if it is headed so."""
        if not self.holds_values:
            return False
        if vocabulary.DATE in self.heading.words and COMPACT.fullmatch(self.first_value):
            return True
        return is_date(self.first_value)

    @property
    def has_clocks(self) -> bool:
        """Whether its cells are such as 10:00:05, which may be times of day or durations."""
        return self.holds_values and bool(_CLOCK_ALONE.match(self.first_value))

    @cached_property
    def is_time_of_day(self) -> bool:
        """Whether a column of clocks gives hours, and stays within 24 of them."""
        return not _NO_TIME_OF_DAY.search("\n".join(self.cells))

    @cached_property
    def role(self) -> Role | None:
        """What the heading says is measured."""
        return role_of(self.heading)

    @cached_property
    def headed_unit(self) -> str | None:
        """The unit of time that the heading states."""
        return units_in(self.heading).stated

    @property
    def says_time(self) -> bool:
        """Whether the heading names a length of time, or states a unit of time."""
        return self.role in ("gap", "duration", "wait", "length") or self.headed_unit is not None

    @property
    def has_clock_word(self) -> bool:
        """Whether the heading has a word such as `time`, which fits stamps and durations alike."""
        return self.heading.has_any(vocabulary.CLOCK_WORDS)

    def row_of(self, cell: str) -> str:
        """Return words such as `row 7`, for the first row that holds this cell."""
        return f"row {self.table.row_numbers[self.cells == cell][0]}"

    # ---- Reading the numbers ----

    @cached_property
    def measured(self) -> Measured:
        """The column's numbers or durations. A cell that is neither is refused, with its row."""
        cells = self.cells[self.present].tolist()
        style = self._style(cells)
        plain = style.read_plain(cells)
        of_cells = self._read_with_units(cells, style) if plain is None else Measured(plain)
        values = np.full(len(self.cells), np.nan)
        values[self.present] = of_cells.values

        stated_unit = of_cells.unit or self.headed_unit
        if stated_unit:
            return Measured(values, stated_unit, of_cells.stated_in)
        seeming_unit = self._seeming_unit()
        given_unit = time_unit(self.answers.unit or "")
        if given_unit:
            return Measured(values, given_unit)
        return Measured(values, seeming_unit=seeming_unit)

    def _style(self, cells: list[str]) -> NumberStyle:
        """Return the decimal mark that the user gave, or else the one that the file shows."""
        if self.answers.decimal:
            return NumberStyle(self.answers.decimal)
        remedy = f"write {self.answers.words(decimal='.')} or {self.answers.words(decimal=',')}"
        return self.table.style_of(cells, self.notes, remedy)

    def _seeming_unit(self) -> str | None:
        """Return the unit that the cells' format, the heading or a column of units hints at."""
        if any(isinstance(cell, DayFraction) for cell in spread(self.cells)):
            return "d"
        in_heading = units_in(self.heading).seeming
        if in_heading or self.role == "stamp":
            return in_heading
        holds_units = [heading.stem == vocabulary.UNIT for heading in self.table.headings]
        return time_unit("".join(self.table.cells[0, holds_units]))

    def _short_clock_seconds(self, cell: str) -> float:
        """Return the seconds in `3:25`, by the form that the heading or else the user gives."""
        heading = self.heading.text.lower()
        # `mm:ss` has `m:s` in it, and `hh:mm` has `h:m`. That of `hh:mm:ss` does not count.
        headed = [form for form in SHORT_CLOCKS if re.search(rf"{form[:3]}(?!m*:s)", heading)]
        form = headed[0] if headed else self.answers.unit
        if form is None or form not in SHORT_CLOCKS:
            raise AmbiguityError(
                f"{cell!r} could be minutes and seconds, or hours and minutes; "
                f"write {self.answers.words(unit='m:ss')} or {self.answers.words(unit='h:mm')}",
                unit="m:ss",
            )
        before_colon, after_colon = cell.split(":")
        return SHORT_CLOCKS[form] * (60 * int(before_colon) + int(after_colon))

    def _read_cell(self, cell: str, style: NumberStyle) -> _Quantity:
        if SHORT_CLOCK.fullmatch(cell):
            return self._short_clock_seconds(cell), "s"
        number, stated = split_unit(cell)
        unit = time_unit(stated)
        if not (unit or is_number(cell)):
            if self.is_lenient:
                return np.nan, None
            raise ModelError(f"must be a number or a duration, got {cell!r:.80}")
        if unit and self.headed_unit not in (None, unit):
            raise ModelError(f"{cell!r} conflicts with its heading, {self.label!r}")
        return style.read(number), unit or self.headed_unit

    def _read_by_suffix(self, cells: list[str], style: NumberStyle) -> dict[str, _Quantity]:
        """Read those of the cells that are such as `12.5 ms`, all of one unit at a time."""
        quantities: dict[str, _Quantity] = {}
        suffixes = [cell.lstrip("0123456789.,") for cell in cells]
        for suffix in set(suffixes[:_ROWS_JUDGED]):
            unit = time_unit(suffix)
            if not unit or self.headed_unit not in (None, unit):
                continue
            alike = [cell for cell, end in zip(cells, suffixes, strict=True) if end == suffix]
            numbers = style.read_plain([cell.removesuffix(suffix) for cell in alike])
            if numbers is not None:
                quantities.update(zip(alike, zip(numbers.tolist(), repeat(unit)), strict=True))
        return quantities

    def _read_distinct(self, cells: list[str], style: NumberStyle) -> dict[str, _Quantity]:
        """Read each distinct cell: in bulk where possible, which is many times as fast."""
        distinct = list(dict.fromkeys(cells))
        quantities = self._read_by_suffix(distinct, style)
        unread = [cell for cell in distinct if cell not in quantities]
        for cell, seconds in durations(unread).items():
            quantities[cell] = (seconds, "s")
        for cell in unread:
            if cell not in quantities:
                try:
                    quantities[cell] = self._read_cell(cell, style)
                except ModelError as error:
                    error.args = (f"{self.row_of(cell)}: {error}",)  # an ambiguity stays one
                    raise
        return quantities

    def _read_with_units(self, cells: list[str], style: NumberStyle) -> Measured:
        """Read cells that are not all plain numbers, into the unit of the first that has one."""
        quantities = self._read_distinct(cells, style)
        first = next((cell for cell in cells if quantities[cell][1]), None)
        if first is None:
            return Measured(np.array([quantities[cell][0] for cell in cells]))

        unit = str(quantities[first][1])
        converted = {}
        for cell, (number, cell_unit) in quantities.items():
            if cell_unit:
                converted[cell] = number * ratio(cell_unit, unit)
            elif abs(number) > 0:
                raise ModelError(f"{self.row_of(cell)}: {cell!r} has no unit, and {first!r} has")
            else:  # zero and NaN need no unit
                converted[cell] = number
        values = np.array([converted[cell] for cell in cells])
        if unit == self.headed_unit:
            return Measured(values, unit)
        return Measured(values, unit, stated_in=f"{self.row_of(first)}: {first!r}")

    def check_given_unit(self, measured: Measured) -> None:
        """Refuse a unit from the user that is not the one that the file states."""
        given = self.answers.unit
        if not given:
            return
        meant = "s" if given in SHORT_CLOCKS else time_unit(given)
        if measured.unit not in (None, meant):
            stated = f"column {self.label!r} is in {measured.unit}"
            raise ModelError(f"{stated}, which conflicts with unit = {given!r}")

    def check_unit(self, measured: Measured, taken: str) -> None:
        """Ask before numbers that seem to be in one unit are taken to be in another."""
        if measured.seeming_unit and time_unit(taken) not in (None, measured.seeming_unit):
            raise AmbiguityError(
                f"column {self.label!r} seems to be in {measured.seeming_unit}, but does not say "
                f"so for sure; write {self.answers.words(unit=measured.seeming_unit)} if it is, "
                f"or {self.answers.words(unit=taken)}",
                unit=measured.seeming_unit,
            )

    # ---- What kind of column the numbers make it ----

    @cached_property
    def first_numbers(self) -> Floats:
        """The first numbers, by which the column is told apart. They may be misread.

        They are read as a table of their own, with a guess for every question, so that a column
        that is not wanted asks nothing and leaves no note.
        """
        cells = self.cells[self.present][:_ROWS_JUDGED]
        if not len(cells):
            return np.empty(0)
        table = InputTable("", [Heading("", "")], cells[:, None], np.arange(len(cells)))
        decimal = self.answers.decimal or table.style_of(cells.tolist(), []).decimal or "."
        try:
            column = Column(table, 0, Answers(unit="h:mm", decimal=decimal), is_lenient=True)
            values = column.measured.values
        except ModelError:
            return np.empty(0)
        return np.asarray(values[~np.isnan(values)])

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers. Clocks do not count as such."""
        numbers = self.first_numbers
        return len(numbers) > 0 and not (numbers % 1).any() and not self.has_clocks

    @cached_property
    def is_counter(self) -> bool:
        """Whether it only numbers the rows: it goes up in ones, or is whole and headed so."""
        if self.role == "stamp" or self.headed_unit or self.has_dates or not self.is_whole:
            return False
        # pandas and R leave the heading of their index empty.
        has_headings = any(heading.text for heading in self.table.headings)
        is_index = self.place == 0 and has_headings and not self.heading.text
        return self.role == "counter" or is_index or set(np.diff(self.first_numbers)) == {1}

    def rises(self, fewest: int) -> bool:
        """Return whether there are at least so many numbers, each above the last."""
        numbers = self.first_numbers
        return len(numbers) >= fewest and bool((np.diff(numbers) > 0).all())

    @cached_property
    def is_ordered(self) -> bool:
        """Whether the numbers follow the rows, up or down, more closely than chance explains."""
        numbers = self.first_numbers
        if self.has_clocks:
            numbers = np.unwrap(numbers, period=DAY_SECONDS)  # they may pass midnight
        steps = np.diff(numbers)
        if np.count_nonzero(steps) < _FEWEST_ORDERED - 1:
            return self._is_short_clock_run(numbers)
        if (steps >= 0).all():
            return True
        _, ranks = np.unique(numbers, return_inverse=True)
        correlation = np.corrcoef(ranks, range(len(ranks)))[0, 1]
        return bool(abs(correlation) > _ORDERED_CORRELATION)

    def _is_short_clock_run(self, numbers: Floats) -> bool:
        """Return whether a few numbers go one way, and also have the size of a clock's readings."""
        steps = np.diff(numbers)
        is_one_way = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
        if not is_one_way:
            return False
        if self.epoch_unit:
            return True
        may_be_clock = not self.heading.text or self.has_clock_word
        are_close = len(steps) > 1 and np.ptp(numbers) < _CLOCK_SPAN * numbers[0]
        return bool(may_be_clock and are_close)

    @property
    def epoch_unit(self) -> str | None:
        """The unit in which the numbers are times from 2001 to 2096, counted from 1970."""
        if len(self.first_numbers) == 0:
            return None
        units = [self.headed_unit] if self.headed_unit else ["s", "ms", "us", "ns"]
        for unit in units:
            seconds = self.first_numbers * ratio(unit, "s")
            if (np.abs(seconds - _EPOCH_MIDDLE) <= _EPOCH_REACH).all():
                return unit
        return None

    @property
    def looks_like_a_clock(self) -> bool:
        """Whether its values could be Unix times, or are clocks of which half pass one o'clock."""
        if self.epoch_unit:
            return True
        past_one = np.count_nonzero(self.first_numbers > 3600)
        return self.has_clocks and bool(2 * past_one >= len(self.first_numbers))

    @property
    def is_stamps(self) -> bool:
        """Whether it says when things happened: by its dates, its heading, or else its order."""
        if self.has_dates:
            return True
        if self.role is not None:
            return self.role == "stamp"
        if not self.is_ordered:
            return self.has_clock_word and self.epoch_unit is not None
        # With no other sign, numbers that fall are likelier sorted samples than stamps.
        goes_up = bool(self.first_numbers[0] < self.first_numbers[-1])
        return self.has_clock_word or self.looks_like_a_clock or goes_up

    @property
    def is_surely_stamps(self) -> bool:
        """Whether it has dates, or is in order and has a second sign, such as its heading."""
        if self.has_dates:
            return True
        if self.role == "stamp":
            return self.is_ordered or self.rises(2) or bool(self.epoch_unit)
        has_events = any(heading.stem == vocabulary.EVENT for heading in self.table.headings)
        has_second_sign = bool(self.has_clocks or self.epoch_unit or has_events)
        return self.is_stamps and self.is_ordered and has_second_sign


def _without_comments(table: InputTable, notes: list[str]) -> InputTable:
    """Return the table less its comments. `notes` is told of those that hold a value."""
    first_cells = table.cells[:, :1].ravel().tolist()
    text = "".join(first_cells)
    if "#" not in text and "//" not in text:  # far quicker than a look at each cell
        return table
    comments = np.fromiter(map(is_comment, first_cells), bool, len(first_cells))
    if comments.all() and table.headings[0].text and len(table.headings) > 1:
        return table  # they are numbered as tickets are: #1041
    with_data = [number for number, cells in table.only(comments).rows() if holds_data(cells)]
    if with_data:
        notes.append(left_out(with_data, table.name, "commented out"))
    return table.only(~comments)


@memory_errors()
def read_columns(
    source: Path | pd.DataFrame, notes: list[str], answers: Answers | None = None
) -> list[Column]:
    """Return the columns that hold anything, less comments and summaries, which go in `notes`."""
    answers = answers or Answers()
    if isinstance(source, Path):
        table = read_table(source, notes, answers)
        data_above = [number for number, cells in table.above if holds_data(cells)]
        if data_above:
            notes.append(left_out(data_above, table.name, "above the headings"))
        table = _without_comments(table, notes)
    else:
        table = frame_table(source)
    table = without_summaries(table, notes, "samples")
    if answers.only is not None:
        table = table.only((table.cells == answers.only).any(axis=1))
    used = [place for place, cells in enumerate(table.cells.T) if any(cells)]
    if not used:
        raise ModelError(f"no row has {answers.only!r}" if answers.only else "it holds no numbers")
    return [Column(table, place, answers, notes) for place in used]


def _columns_called(columns: Sequence[Column], name: str | int) -> list[Column]:
    """Return the columns that a name fits: as a whole heading, a part of one, or else a number."""
    key = as_key(str(name))
    if isinstance(name, str) and key:
        whole = [column for column in columns if as_key(column.heading.text) == key]
        part = [column for column in columns if key in (column.heading.stem, column.heading.unit)]
        if whole or part:
            return whole or part
    return [column for column in columns if str(column.place + 1) == key]


def named_column(columns: Sequence[Column], name: str | int) -> Column:
    """Return the column with this heading, with or without its unit, or this number from 1."""
    matches = _columns_called(columns, name)
    if len(matches) > 1:
        raise ModelError(f"{len(matches)} columns are headed {name!r}; name one by its number")
    if not matches:
        raise ModelError(unknown("column", name, [column.label for column in columns]))
    return matches[0]
