"""Read a timetable or a profile: a table that says when each row begins, and its value."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from polopt.arrays.times import Floats
from polopt.files.logs.periods import Periods, read_periods
from polopt.files.measured.columns import Column, named_column, read_columns
from polopt.files.tables import vocabulary
from polopt.files.tables.answers import Answers
from polopt.runtime.errors import ModelError, listed
from polopt.system.repeats import NAMED_REPEATS
from polopt.system.steps import Steps


def _value_column(columns: Sequence[Column], words: frozenset[str]) -> Column:
    """Return the only column of numbers, or the only one that is headed with one of the words."""
    numeric = [column for column in columns if column.holds_values and not column.has_dates]
    measured = [column for column in numeric if not column.is_counter] or numeric[-1:]
    headed = [column for column in numeric if column.heading.has_any(words)]
    exactly_headed = [column for column in headed if column.heading.stem in words]
    for candidates in (exactly_headed, headed, measured):
        if len(candidates) == 1:
            return candidates[0]
    if not measured:
        raise ModelError("it needs a column of times and one of numbers")
    labels = [column.label for column in headed or measured]
    raise ModelError(
        f"it has several columns of numbers ({listed(labels)}); name the one to use, as in "
        f"{columns[0].answers.words(column=labels[0])}"
    )


def _from_starts(periods: Periods, values: Floats, column: Column) -> tuple[Floats, Floats]:
    """Return the rows' times in order, with their values. A row may be repeated, but not differ."""
    times, first_rows, places = np.unique(periods.starts, return_index=True, return_inverse=True)
    differs = values != values[first_rows][places]
    if differs.any():
        row = column.table.row_numbers[differs][0]
        raise ModelError(f"row {row}: an earlier row gives another value for the same time")
    return times, values[first_rows]


def _from_shifts(periods: Periods, ends: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the times at which rows begin or end, and the sum of those that hold from each on."""
    starts = periods.starts
    overnight = 0.0
    length = NAMED_REPEATS.get(periods.clock)
    if length:
        starts = starts % length
        ends = ends % length
        overnight = values[ends <= starts].sum()
    times, places = np.unique(np.append(starts, ends), return_inverse=True)
    changes = np.bincount(places, np.append(values, -values))
    return times, np.maximum((overnight + np.cumsum(changes)).round(12), 0)


def read_steps(path: Path, key: str, answers: Answers, unit: str, notes: list[str]) -> Steps:
    """Read the file that `servers` or a profile names. Numbers come in the model's `unit`.

    The rows may be in any order. If they say when they end too, they add up where they overlap.
    """
    columns = read_columns(path, notes, answers)
    words = vocabulary.SERVER_COUNT_WORDS if key == "servers" else vocabulary.FACTOR_WORDS
    column = None if answers.column is None else named_column(columns, answers.column)
    periods = read_periods([other for other in columns if other is not column], unit or "s", words)
    others = [other for other in columns if other not in periods.columns]
    column = column or _value_column(others, words)
    values = column.measured.values
    missing = np.isnan(periods.starts + values)
    if missing.any():
        raise ModelError(
            f"row {column.table.row_numbers[missing][0]}: a time or a value is missing"
        )
    if periods.ends is None:
        times, values = _from_starts(periods, values, column)
    else:
        times, values = _from_shifts(periods, periods.ends, values)
    return Steps(times, values, periods.clock, periods.zone)
