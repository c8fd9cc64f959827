"""What samples and logs share: which column is meant, and which of its rows can be used."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.measured.columns import Column, Measured, named_column
from polopt.files.measured.roles import CLOCK_WORDS, END_WORDS, START_WORDS, Role
from polopt.files.measured.stamps import between, day_column
from polopt.files.tables.table import holds_data, left_out, rows_named
from polopt.runtime.errors import ModelError, listed

NOT_TIMES: frozenset[Role] = frozenset(("size", "count", "label"))


@dataclass(frozen=True)
class Reading:
    """A column, or the time to it from a column of starts."""

    column: Column
    start: Column | None = None

    @property
    def name(self) -> str | int:
        """What a user writes for it."""
        if self.start:
            return f"{self.column.label} - {self.start.label}"
        is_unique = self.column.table.headings.count(self.column.heading) == 1
        return (
            self.column.label if is_unique and self.column.heading.text else self.column.place + 1
        )

    @property
    def how(self) -> str:
        return f"less column {self.start.label!r}" if self.start else ""

    @cached_property
    def measured(self) -> Measured:
        return between(self.start, self.column) if self.start else self.column.measured


def named_reading(columns: Sequence[Column], name: str | int) -> Reading:
    """A column by its heading or its number, or two as in `end - start`."""
    end, minus, start = str(name).partition(" - ")
    if minus and all(column.label != name for column in columns):
        return Reading(named_column(columns, end), named_column(columns, start))
    return Reading(named_column(columns, name))


def _question(readings: Sequence[Reading], columns: Sequence[Column]) -> ModelError:
    answers = columns[0].answers
    options = [answers.words(column=reading.name) for reading in readings[:6]]
    if answers.in_file and len(readings) == 2 and readings[1].column.role == "count":
        histogram = answers.words(column=readings[0].name, weights=readings[1].name)
        options.insert(0, f"{histogram} for a histogram")
    shown = listed([str(reading.name) for reading in readings], most=40)
    return ModelError(
        f"it has several columns of numbers ({shown}); name the one to use: write "
        + ", or ".join(options)
    )


def _figures(columns: Sequence[Column]) -> list[Column]:
    """The columns of values, less counters, and less dates that only go with a clock."""
    days = [day_column(each) for each in columns if each.has_clocks and each.is_stamps]
    places = [day.place for day in days if day]
    unweighted = [each for each in columns if each.label != each.answers.weights]
    valued = [each for each in unweighted if each.holds_values and each.place not in places]
    figures = [each for each in valued if not each.is_counter]
    figures = figures or [each for each in valued if each.says_time or len(columns) == 1]
    if figures:
        return figures
    if not valued and len(columns[0].cells) == 1 and not columns[0].heading.text:
        raise ModelError("it holds no times, only one row of words")
    counters = "".join(f"column {column.label!r} only counts; " for column in valued[:1])
    for column in reversed([column for column in columns if column not in valued]):
        cells = column.cells[column.present][not column.heading.text :]  # below what may head them
        for cell in (cell for cell in cells if not holds_data([cell])):
            raise ModelError(
                f"it holds no times: {counters}{column.row_of(cell)}: must be a number or a time, "
                f"got {cell!r:.80}"
            )
    raise ModelError("it holds no times" + ", only a count of its rows" * bool(valued))


def _start_to_end(figures: Sequence[Column]) -> Reading | None:
    """The reading of a table that says when each thing began and when it ended."""
    stamps = [each for each in figures if each.role in ("stamp", None)]
    starts = [column for column in stamps if column.heading.words & START_WORDS]
    ends = [column for column in stamps if column.heading.words & END_WORDS]
    is_pair = len(starts) == len(ends) == 1 and starts[0] is not ends[0]
    return Reading(ends[0], starts[0]) if is_pair else None


def _likeliest(
    figures: Sequence[Column], named: list[Column], unfit: Collection[Role], takes_stamps: bool
) -> list[Reading]:
    """The readings of the first kind that the table has.

    The kinds are: columns `named` as what is wanted; an end less its start; what are no stamps;
    and what may be sorted durations, since only its order marks it as stamps.
    """
    stamps = [each for each in figures if each.is_stamps]
    rest = [each for each in figures if not each.is_stamps]
    if named or (takes_stamps and stamps):
        return list(map(Reading, named or stamps + [c for c in rest if c.role not in unfit]))
    if pair := _start_to_end(figures):
        rest = [each for each in rest if each not in (pair.start, pair.column)]
        timed = [c for c in rest if c.says_time or c.heading.words & CLOCK_WORDS]
        timed = [c for c in timed if not (c.role == "length" and c.is_whole)]
        is_given = len(timed) == 1 and timed[0].says_time and timed[0].role != "wait"
        return [pair] * (not is_given) + list(map(Reading, timed))
    sortable = [each for each in stamps if not (each.has_dates or each.role)]
    return list(map(Reading, rest or [c for c in sortable if not c.rises(2)] or sortable or stamps))


def choose(
    columns: Sequence[Column],
    headed: Sequence[Callable[[Column], bool]],
    unfit: Collection[Role],
    takes_stamps: bool = False,
) -> Reading:
    """The only likely reading, or a question that shows them all.

    What is wanted is `headed` so, by the first of those tests that any column passes. A column
    whose heading gives it an `unfit` role is taken only if there is no other, with a warning.
    """
    answers = columns[0].answers
    if answers.column is not None:
        return named_reading(columns, answers.column)
    figures = _figures(columns)
    tested = ([each for each in figures if test(each) and not each.is_stamps] for test in headed)
    named: list[Column] = next(filter(None, tested), [])
    reading, *rivals = _likeliest(figures, named, unfit, takes_stamps)
    column = reading.column
    others = [each for each in figures if each not in (column, reading.start)]
    possible = [each for each in others if not each.is_surely_stamps]
    timed = [each for each in possible if each.role in ("duration", None) and not each.epoch_unit]
    is_unfit = column.role in unfit and column not in named
    is_unfit &= column.role != "length" or column.is_whole
    # Whole numbers under `service` may be ports, if another column is the one in ms.
    is_vague = not column.says_time or (column.is_whole and len(column.heading.words) < 2)
    is_vague &= not (column.headed_unit or reading.start or takes_stamps)
    better = possible if is_unfit else [each for each in timed if is_vague and each.headed_unit]
    if rivals := rivals or list(map(Reading, better)):
        raise _question(sorted([reading, *rivals], key=lambda each: each.column.place), columns)
    if is_unfit and others and column.role in NOT_TIMES:
        raise ModelError(
            f"column {others[0].label!r} holds time stamps, and {column.label!r} is headed as a "
            f"{column.role}. If it is the one to use, write {answers.words(column=reading.name)}"
        )
    doubts = []
    if takes_stamps:
        doubts = [Reading(each) for each in others if each.has_dates and column.role != "gap"]
    elif not reading.start and (pair := _start_to_end(figures)):
        doubts = [pair]
    if reading.start or is_vague:
        doubts += [Reading(each) for each in timed if not each.heading.words & CLOCK_WORDS]
    read = f"Column {reading.name!r} of {column.table.name} was read, but may"
    if doubts:
        instead = answers.words(column=doubts[0].name)
        column.notes.append(f"{read} not be what is wanted. For another, write {instead}.")
    elif is_unfit and (others or column.role not in ("length", "duration")):
        held = "size" if column.role == "length" else column.role
        column.notes.append(f"{read} hold {held}s, to judge by its heading.")
    return reading


def check_durations(column: Column, if_sorted: str, if_stamps: str) -> None:
    """Refuse what can only be stamps, and warn of what may be. Say what to do for each reading."""
    answers = column.answers
    is_settled = answers.stamps is not None or answers.column is not None
    if column.has_dates or (column.is_surely_stamps and not is_settled):
        raise ModelError(
            f"column {column.label!r} looks like time stamps, not durations: it begins "
            f"{listed(column.cells[:3].tolist())}. If it holds stamps, {if_stamps}"
            + f"; if sorted durations, write {if_sorted}"
            * (not column.has_dates)
        )
    is_suspect = column.is_ordered or column.rises(3 if column.is_counter else 4)
    if answers.stamps is None and (is_suspect or column.is_stamps or column.epoch_unit):
        sign = "only rises" if (np.diff(column.judged) >= 0).all() else "has the look of a clock"
        column.notes.append(
            f"Column {column.label!r} of {column.table.name} {sign}, as stamps do, but was read "
            f"as durations. If it holds stamps, {if_stamps}."
        )


def usable_rows(column: Column, values: Floats) -> Bools:
    """The rows with a time in them. An impossible time is refused, and a gap is noted."""
    table = column.table
    kept = ~np.isnan(values)
    if (bad := kept & ~((values >= 0) & (values < np.inf))).any():
        raise ModelError(
            f"row {table.numbers[bad][0]}: a {'count' if column.role == 'count' else 'time'} "
            f"cannot be negative or infinite, got {values[bad][0]:g}"
        )
    if not kept.any():
        raise ModelError(f"column {column.label!r} holds no numbers")
    if not kept.all():
        rows = table.numbers[~kept].tolist()
        column.notes.append(left_out(rows, table.name, f"no value in column {column.label!r}"))
    used = values[kept]
    if len(used) > 3 and used[-1] > 0 and np.isclose(used[-1], used[:-1].sum(), 1e-4, 0):
        row = rows_named([table.numbers[kept][-1]], table.name)
        column.notes.append(f"{row} is the sum of those above it. If it is a total, delete it.")
    return kept
