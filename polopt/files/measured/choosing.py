"""What samples and logs share: which column is meant, and which of its rows can be used."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.measured.columns import Column, Measured, named_column
from polopt.files.measured.stamps import between, day_column
from polopt.files.tables import vocabulary
from polopt.files.tables.table import holds_data, left_out, rows_named
from polopt.files.tables.vocabulary import Role
from polopt.runtime.errors import ModelError, listed

NOT_TIMES: frozenset[Role] = frozenset(("size", "count", "label"))

ColumnTest = Callable[[Column], bool]
"""Whether a column is headed as the one that is wanted."""

_OPTIONS_SHOWN = 6


@dataclass(frozen=True)
class ColumnReading:
    """A way to get a number for each row: a column, or the time to it from a column of starts."""

    column: Column
    start: Column | None = None

    @property
    def name(self) -> str | int:
        """What a user writes to ask for it."""
        column = self.column
        if self.start:
            return f"{column.label} - {self.start.label}"
        if column.heading.text and column.table.headings.count(column.heading) == 1:
            return column.label
        return column.place + 1

    @property
    def how(self) -> str:
        """What was done to the column, in words, if anything."""
        if self.start:
            return f"less column {self.start.label!r}"
        return ""

    @cached_property
    def measured(self) -> Measured:
        if self.start:
            return between(self.start, self.column)
        return self.column.measured


def named_reading(columns: Sequence[Column], name: str | int) -> ColumnReading:
    """Return the reading that a user names: a heading, a number, or two as in `end - start`."""
    end, minus, start = str(name).partition(" - ")
    if minus and all(column.label != name for column in columns):
        return ColumnReading(named_column(columns, end), named_column(columns, start))
    return ColumnReading(named_column(columns, name))


def _which_reading(readings: Sequence[ColumnReading]) -> ModelError:
    """Return the question which of several readings is meant, with the words for each answer."""
    readings = sorted(readings, key=lambda reading: reading.column.place)
    answers = readings[0].column.answers
    options = [answers.words(column=reading.name) for reading in readings[:_OPTIONS_SHOWN]]
    if answers.in_file and len(readings) == 2 and readings[1].column.role == "count":
        histogram = answers.words(column=readings[0].name, weights=readings[1].name)
        options.insert(0, f"{histogram} for a histogram")
    shown = listed([str(reading.name) for reading in readings], most=40)
    return ModelError(
        f"it has several columns of numbers ({shown}); name the one to use: write "
        + ", or ".join(options)
    )


def _no_times(columns: Sequence[Column], counters: Sequence[Column]) -> ModelError:
    """Return the error for a table with no measurements, which shows a faulty cell if it can."""
    if not counters and len(columns[0].cells) == 1 and not columns[0].heading.text:
        return ModelError("it holds no times, only one row of words")
    only_counts = f"column {counters[0].label!r} only counts; " if counters else ""
    for column in reversed(columns):
        if column in counters:
            continue
        cells = column.cells[column.present]
        if not column.heading.text:
            cells = cells[1:]  # the first may be its heading
        for cell in cells:
            if not holds_data([cell]):
                return ModelError(
                    f"it holds no times: {only_counts}{column.row_of(cell)}: must be a number or "
                    f"a time, got {cell!r:.80}"
                )
    if counters:
        return ModelError("it holds no times, only a count of its rows")
    return ModelError("it holds no times")


def _candidates(columns: Sequence[Column]) -> list[Column]:
    """Return the columns of values, less weights, counters, and dates that only go with a clock."""
    days = [day_column(column) for column in columns if column.has_clocks and column.is_stamps]
    places_of_days = [day.place for day in days if day]
    with_values = [
        column
        for column in columns
        if column.label != column.answers.weights
        and column.holds_values
        and column.place not in places_of_days
    ]
    candidates = [column for column in with_values if not column.is_counter]
    if not candidates:  # times may go up in ones too
        candidates = [column for column in with_values if column.says_time or len(columns) == 1]
    if not candidates:
        raise _no_times(columns, with_values)
    return candidates


def _headed_as_wanted(candidates: Sequence[Column], tests: Sequence[ColumnTest]) -> list[Column]:
    """Return the columns that pass the first test that any passes. Stamps pass none."""
    for test in tests:
        passing = [column for column in candidates if test(column) and not column.is_stamps]
        if passing:
            return passing
    return []


def _start_to_end(candidates: Sequence[Column]) -> ColumnReading | None:
    """Return the end less the start, if the table has just one column of each."""
    stamps = [column for column in candidates if column.role in ("stamp", None)]
    starts = [column for column in stamps if column.heading.has_any(vocabulary.START_WORDS)]
    ends = [column for column in stamps if column.heading.has_any(vocabulary.END_WORDS)]
    if len(starts) == len(ends) == 1 and starts[0] is not ends[0]:
        return ColumnReading(ends[0], starts[0])
    return None


def _span_and_rivals(span: ColumnReading, columns: Sequence[Column]) -> list[ColumnReading]:
    """Return an end less its start, and the columns that may give the same time outright."""
    times = []
    for column in columns:
        is_size = column.role == "length" and column.is_whole
        may_be_time = (column.says_time or column.has_clock_word) and not is_size
        if may_be_time and column not in (span.start, span.column):
            times.append(column)
    if len(times) == 1 and times[0].says_time and times[0].role != "wait":
        return [ColumnReading(times[0])]  # the table has worked out the difference itself
    return [span, *map(ColumnReading, times)]


def _likeliest(
    candidates: Sequence[Column], wanted: list[Column], unfit: Collection[Role], takes_stamps: bool
) -> list[ColumnReading]:
    """Return the readings of the likeliest kind that the table has.

    The kinds are, in order: columns that are headed as `wanted`; stamps, if those are taken; an end
    less its start; columns that are no stamps; and those that may be sorted durations, since only
    their order marks them as stamps.
    """
    if wanted:
        return [ColumnReading(column) for column in wanted]
    stamps = [column for column in candidates if column.is_stamps]
    not_stamps = [column for column in candidates if not column.is_stamps]
    if takes_stamps and stamps:
        fitting = [column for column in not_stamps if column.role not in unfit]
        return [ColumnReading(column) for column in stamps + fitting]
    span = _start_to_end(candidates)
    if span:
        return _span_and_rivals(span, not_stamps)
    maybe_sorted = [column for column in stamps if not (column.has_dates or column.role)]
    likely_sorted = [column for column in maybe_sorted if not column.rises(2)]
    return [
        ColumnReading(column) for column in not_stamps or likely_sorted or maybe_sorted or stamps
    ]


@dataclass(frozen=True)
class _ColumnChoice:
    """The likeliest reading among some `candidates`, and the reasons to doubt it.

    `is_unfit` says that its heading names something other than what is wanted.
    """

    reading: ColumnReading
    candidates: Sequence[Column]
    is_unfit: bool
    takes_stamps: bool

    @cached_property
    def others(self) -> list[Column]:
        """The candidates that the reading does not use."""
        used = (self.reading.column, self.reading.start)
        return [column for column in self.candidates if column not in used]

    @cached_property
    def possible_others(self) -> list[Column]:
        """The others that may hold measurements, and not stamps."""
        return [column for column in self.others if not column.is_surely_stamps]

    @cached_property
    def other_durations(self) -> list[Column]:
        """The others that may hold durations."""
        return [
            column
            for column in self.possible_others
            if column.role in ("duration", None) and not column.epoch_unit
        ]

    @property
    def is_vague(self) -> bool:
        """Whether the heading leaves it open that the column holds no times."""
        column = self.reading.column
        if column.headed_unit or self.reading.start or self.takes_stamps:
            return False
        # Whole numbers under `service` may be ports, if another column is the one in ms.
        return not column.says_time or (column.is_whole and len(column.heading.words) < 2)

    def rivals(self) -> list[ColumnReading]:
        """Return the readings that are so likely too that the user must be asked."""
        if self.is_unfit:
            return [ColumnReading(column) for column in self.possible_others]
        if self.is_vague:
            return [ColumnReading(column) for column in self.other_durations if column.headed_unit]
        return []

    def alternatives(self) -> list[ColumnReading]:
        """Return the readings that are less likely, but worth a warning."""
        readings = []
        if self.takes_stamps:
            if self.reading.column.role != "gap":
                readings = [ColumnReading(column) for column in self.others if column.has_dates]
        elif not self.reading.start:
            span = _start_to_end(self.candidates)
            if span:
                readings = [span]
        if self.reading.start or self.is_vague:
            durations = self.other_durations
            readings += [ColumnReading(column) for column in durations if not column.has_clock_word]
        return readings

    def note_doubts(self) -> None:
        """Add a note if another reading may be meant, or else if the heading does not fit."""
        column = self.reading.column
        opening = f"Column {self.reading.name!r} of {column.table.name} was read, but may"
        alternatives = self.alternatives()
        if alternatives:
            instead = column.answers.words(column=alternatives[0].name)
            column.notes.append(f"{opening} not be what is wanted. For another, write {instead}.")
        elif self.is_unfit and (self.others or column.role not in ("length", "duration")):
            content = "size" if column.role == "length" else column.role
            column.notes.append(f"{opening} hold {content}s, to judge by its heading.")


def choose(
    columns: Sequence[Column],
    headed: Sequence[ColumnTest],
    unfit: Collection[Role],
    takes_stamps: bool = False,
) -> ColumnReading:
    """Return the only likely reading, or raise a question that shows them all.

    What is wanted is `headed` so, by the first of those tests that any column passes. A column
    whose heading gives it an `unfit` role is taken only if there is no other, with a warning.
    """
    answers = columns[0].answers
    if answers.column is not None:
        return named_reading(columns, answers.column)
    candidates = _candidates(columns)
    wanted = _headed_as_wanted(candidates, headed)
    reading, *rivals = _likeliest(candidates, wanted, unfit, takes_stamps)

    column = reading.column
    is_length_of_time = column.role == "length" and not column.is_whole  # sizes are whole
    is_unfit = column.role in unfit and column not in wanted and not is_length_of_time
    choice = _ColumnChoice(reading, candidates, is_unfit, takes_stamps)
    rivals = rivals or choice.rivals()
    if rivals:
        raise _which_reading([reading, *rivals])
    if is_unfit and choice.others and column.role in NOT_TIMES:
        # Any other that was not stamps would have been a rival.
        stamps = choice.others[0]
        raise ModelError(
            f"column {stamps.label!r} holds time stamps, and {column.label!r} is headed as a "
            f"{column.role}. If it is the one to use, write {answers.words(column=reading.name)}"
        )
    choice.note_doubts()
    return reading


def check_durations(column: Column, if_sorted: str, if_stamps: str) -> None:
    """Refuse a column of durations that can only be stamps, and warn of one that may be.

    `if_sorted` and `if_stamps` tell the user what to do in each case.
    """
    answers = column.answers
    is_settled = answers.stamps is not None or answers.column is not None
    if column.has_dates or (column.is_surely_stamps and not is_settled):
        message = (
            f"column {column.label!r} looks like time stamps, not durations: it begins "
            f"{listed(column.cells[:3].tolist())}. If it holds stamps, {if_stamps}"
        )
        if not column.has_dates:
            message += f"; if sorted durations, write {if_sorted}"
        raise ModelError(message)
    if answers.stamps is not None:
        return
    fewest_rising = 3 if column.is_counter else 4
    if column.is_ordered or column.rises(fewest_rising) or column.is_stamps or column.epoch_unit:
        never_falls = (np.diff(column.first_numbers) >= 0).all()
        sign = "only rises" if never_falls else "has the look of a clock"
        column.notes.append(
            f"Column {column.label!r} of {column.table.name} {sign}, as stamps do, but was read "
            f"as durations. If it holds stamps, {if_stamps}."
        )


def _ends_in_its_sum(values: Floats) -> bool:
    if len(values) <= 3 or values[-1] <= 0:
        return False
    return bool(np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0))


def usable_rows(column: Column, values: Floats) -> Bools:
    """Return which rows have a time. An impossible time is refused, and a missing one is noted."""
    table = column.table
    kept = ~np.isnan(values)
    impossible = (values < 0) | (values == np.inf)
    if impossible.any():
        noun = "count" if column.role == "count" else "time"
        raise ModelError(
            f"row {table.row_numbers[impossible][0]}: a {noun} cannot be negative or infinite, "
            f"got {values[impossible][0]:g}"
        )
    if not kept.any():
        raise ModelError(f"column {column.label!r} holds no numbers")
    if not kept.all():
        rows = table.row_numbers[~kept].tolist()
        column.notes.append(left_out(rows, table.name, f"no value in column {column.label!r}"))
    if _ends_in_its_sum(values[kept]):
        row = rows_named([table.row_numbers[kept][-1]], table.name)
        column.notes.append(f"{row} is the sum of those above it. If it is a total, delete it.")
    return kept
