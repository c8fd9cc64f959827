"""Files of measured times or sizes, for the keys that take a distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.times import Floats
from polopt.files.measured.choosing import (
    NOT_TIMES,
    ColumnReading,
    ColumnTest,
    check_durations,
    choose,
    usable_rows,
)
from polopt.files.measured.columns import Column, Measured, named_column
from polopt.files.measured.stamps import read_stamps, time_order
from polopt.files.tables import vocabulary
from polopt.files.tables.vocabulary import Role
from polopt.runtime.errors import ModelError, listed
from polopt.runtime.units import time_unit

GAPS = "as the gaps between its stamps"

# A column with more different words than this holds remarks, not kinds of row.
_MOST_KINDS = 20
_WIDEST_HISTOGRAM = 4


@dataclass(frozen=True)
class Samples:
    """The values, the column that they came from, and `how`, if they are not its own numbers."""

    measured: Measured
    column: Column
    how: str = ""
    weights: Floats | None = None


def _choose_arrivals(columns: Sequence[Column]) -> ColumnReading:
    """Return the column of the gaps between arrivals, or of their stamps."""
    numeric = [
        column
        for column in columns
        if column.holds_values and not (column.has_dates or column.is_counter)
    ]

    def is_headed_as_gaps(column: Column) -> bool:
        return column.role == "gap"

    def is_the_only_numbers(column: Column) -> bool:
        return numeric == [column] and column.heading.stem in vocabulary.BARE_STEMS

    has_dated_arrivals = any(
        column.has_dates and vocabulary.ARRIVAL_ROOT in column.heading.stem for column in columns
    )
    tests: list[ColumnTest] = []
    if not columns[0].answers.stamps:
        tests.append(is_headed_as_gaps)
        if not has_dated_arrivals:
            tests.append(is_the_only_numbers)
    unfit: set[Role] = {*NOT_TIMES, "duration", "wait", "length"}
    return choose(columns, tests, unfit, takes_stamps=True)


def _choose(key: str, columns: Sequence[Column]) -> ColumnReading:
    """Return the reading that holds a key's samples."""
    if key == "interarrival":
        return _choose_arrivals(columns)
    if key.endswith("_size"):
        tests: list[ColumnTest] = [
            lambda column: column.heading.stem == key,
            lambda column: column.role in ("size", "length"),
        ]
        return choose(columns, tests, unfit={"count", "label"})
    unfit: set[Role] = {*NOT_TIMES, "length"}
    if key == "service":
        unfit.add("wait")
    return choose(columns, [lambda column: column.heading.stem in (key, f"{key}_time")], unfit)


def _are_stamps(key: str, reading: ColumnReading) -> bool:
    """Return whether a reading is time stamps, by the user's word or else by the column's look."""
    column = reading.column
    may_be_stamps = key == "interarrival" and not reading.start
    if column.answers.stamps and not may_be_stamps:
        raise ModelError("one column of time stamps gives only `interarrival`")
    if column.answers.stamps is not None:
        return column.answers.stamps
    if not may_be_stamps:
        return False
    fewest_rising = 3 if column.has_clock_word else 4
    has_the_look = column.rises(fewest_rising) or column.looks_like_a_clock
    return column.is_stamps or (column.role is None and has_the_look)


def _check_one_kind(column: Column, labels: Column, are_stamps: bool) -> None:
    """Refuse or warn if a column of `labels` shows that the rows are of several kinds.

    Rows of several metrics are not one sample, and several kinds of event are not one stream.
    """
    kinds = sorted(set(labels.cells[column.present].tolist()) - {""})
    mixture = f"column {labels.label!r} holds {listed(kinds)}"
    only = column.answers.words(only=min(kinds, default=""))

    are_units = labels.heading.stem == vocabulary.UNIT and any(map(time_unit, kinds))
    are_metrics = labels.heading.has_any(vocabulary.METRIC_WORDS)
    are_events = are_stamps and labels.heading.has_any(vocabulary.EVENT_WORDS)
    if len(kinds) > 1 and (are_units or are_metrics or are_events):
        wanted = "arrivals" if are_stamps else "wanted"
        raise ModelError(f"{mixture}; keep only the rows that are {wanted}, as with {only}")

    # Beside a column headed `value`, labels that repeat may say what each row is a value of.
    is_unnamed = vocabulary.VALUE in column.heading.words
    names_measures = labels.heading.stem.startswith(vocabulary.MEASURE_ROOT)
    may_be_metrics = (is_unnamed or names_measures) and len(kinds) < len(labels.cells)
    if (are_stamps or may_be_metrics) and (1 < len(kinds) <= _MOST_KINDS or labels.holds_values):
        row_is = "an arrival" if are_stamps else "a sample"
        note = f"Every row of {column.table.name} counts as {row_is}, though {mixture}."
        if not labels.holds_values:
            note += f" To keep one kind, write {only}."
        column.notes.append(note)


def _weights(column: Column, columns: Sequence[Column]) -> Column | None:
    """Return the column that says how often each value was seen, if the user names one.

    A column that only seems to say so is asked about in a histogram, and otherwise noted.
    """
    answers = column.answers
    if answers.weights is False:
        return None
    if answers.weights is not None:
        return named_column(columns, answers.weights)
    for other in columns:
        if other is column or other.role != "count" or not other.holds_values or other.is_counter:
            continue
        choices = (
            f"if column {other.label!r} says how often each value was seen, write "
            f"{answers.words(weights=other.label)}; if not, {answers.words(weights=False)}"
        )
        if column.rises(2) and len(columns) <= _WIDEST_HISTOGRAM:
            raise ModelError(f"it looks like a histogram: {choices}")
        column.notes.append(f"Each row of {column.table.name} counts once: {choices}.")
    return None


def _gaps(column: Column) -> Samples:
    """Return the gaps between a column's stamps, in the order of time."""
    if column.answers.weights:
        raise ModelError("time stamps take no weights")
    if column.answers.stamps is None:
        note = (
            f"Column {column.label!r} of {column.table.name} was taken as time stamps, and their "
            "differences as the times between arrivals."
        )
        if not column.has_dates:
            note += f" If they are gaps already, write {column.answers.words(stamps=False)}."
        column.notes.append(note)
    (stamps,) = read_stamps([column])
    # A stamp may be negative. Times 0, only the missing ones are left to be noted.
    usable_rows(column, stamps.values * 0)
    times = stamps.values[time_order(column, stamps.values)]
    if len(times) < 2:
        raise ModelError(f"column {column.label!r} needs at least two time stamps")
    return Samples(replace(stamps, values=elapsed(times[:-1], times[1:])), column, GAPS)


def read_samples(key: str, columns: Sequence[Column]) -> Samples:
    """Return a key's samples, in the file's own unit."""
    reading = _choose(key, columns)
    column = reading.column
    answers = column.answers
    are_stamps = _are_stamps(key, reading)
    for other in columns:
        # A count beside stamps may mean several arrivals in one row.
        if not other.holds_values or (are_stamps and other.role == "count"):
            _check_one_kind(column, other, are_stamps)
    if are_stamps:
        return _gaps(column)

    counts = _weights(column, columns)
    if not (reading.start or counts):
        if_stamps = f"it gives arrivals, with interarrival = {answers.words(stamps=True)}"
        check_durations(column, answers.words(stamps=False), if_stamps)
    kept = usable_rows(column, reading.measured.values)
    how = reading.how
    weights = None
    if counts:
        # A row that has no value needs no count either.
        kept &= usable_rows(counts, np.where(kept, counts.measured.values, 0))
        how = f"{how} weighted by column {counts.label!r}"
        weights = counts.measured.values[kept]
    measured = replace(reading.measured, values=reading.measured.values[kept])
    return Samples(measured, column, how.strip(), weights)
