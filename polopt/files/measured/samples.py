"""Files of measured times or sizes, for the keys that take a distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.times import Floats
from polopt.files.measured.choosing import NOT_TIMES, Reading, check_durations, choose, usable_rows
from polopt.files.measured.columns import Column, Measured, named_column
from polopt.files.measured.roles import CLOCK_WORDS, Role
from polopt.files.measured.stamps import read_stamps, time_order
from polopt.runtime.errors import ModelError, listed
from polopt.runtime.units import time_unit

GAPS = "as the gaps between its stamps"

# Under these headings, different words mark rows that do not belong together.
_METRIC_WORDS = {"metric", "quantity", "statistic"}
_EVENT_WORDS = {"event", "state", "action"}
# A column with more different words than this holds remarks, not kinds of row.
_MOST_KINDS = 20
# These headings, with or without a unit, do not say what was measured.
_BARE = ("", "x", "value", "t", "time")


@dataclass(frozen=True)
class Samples:
    """The values, the column that they came from, and `how`, if they are not its own numbers."""

    measured: Measured
    column: Column
    how: str = ""
    weights: Floats | None = None


def _choose(key: str, columns: Sequence[Column]) -> Reading:
    if key == "interarrival":
        numbers = [c for c in columns if c.holds_values and not (c.has_dates or c.is_counter)]
        gaps = [lambda c: c.role == "gap"]
        if not any(c.has_dates and "arriv" in c.heading.stem for c in columns):
            gaps.append(lambda c: numbers == [c] and c.heading.stem in _BARE)
        unfit: set[Role] = {*NOT_TIMES, "duration", "wait", "length"}
        return choose(columns, [] if columns[0].answers.stamps else gaps, unfit, True)
    if key.endswith("_size"):
        sizes = [lambda c: c.heading.stem == key, lambda c: c.role in ("size", "length")]
        return choose(columns, sizes, {"count", "label"})
    unfit = {*NOT_TIMES, "length", "wait"} if key == "service" else {*NOT_TIMES, "length"}
    return choose(columns, [lambda column: column.heading.stem in (key, f"{key}_time")], unfit)


def _check_one_kind(column: Column, columns: Sequence[Column], are_stamps: bool) -> None:
    """Rows of several metrics are not one sample, nor several kinds of event one stream."""
    name = column.table.name
    apart = _METRIC_WORDS | (_EVENT_WORDS if are_stamps else set())
    for other in columns:
        if other.holds_values and not (are_stamps and other.role == "count"):
            continue
        kinds = sorted(set(other.cells[column.present].tolist()) - {""})
        mixed = f"column {other.label!r} holds {listed(kinds)}"
        only = column.answers.words(only=min(kinds, default=""))
        are_units = other.heading.stem == "unit" and any(map(time_unit, kinds))
        if len(kinds) > 1 and (are_units or other.heading.words & apart):
            wanted = "arrivals" if are_stamps else "wanted"
            raise ModelError(f"{mixed}; keep only the rows that are {wanted}, as with {only}")
        is_unsaid = "value" in column.heading.words or other.heading.stem.startswith("measure")
        is_unsaid &= len(kinds) < len(other.cells)
        if (are_stamps or is_unsaid) and (1 < len(kinds) <= _MOST_KINDS or other.holds_values):
            each = "an arrival" if are_stamps else "a sample"
            remedy = f" To keep one kind, write {only}." * (not other.holds_values)
            column.notes.append(f"Every row of {name} counts as {each}, though {mixed}.{remedy}")


def _weights(reading: Reading, columns: Sequence[Column]) -> Column | None:
    """The column that says how often each value was seen. A histogram is asked about."""
    column = reading.column
    answers = reading.column.answers
    if answers.weights is not None:
        return None if answers.weights is False else named_column(columns, answers.weights)
    counts = [c for c in columns if c.role == "count" and c.holds_values and not c.is_counter]
    for other in (each for each in counts if each is not column):
        choices = (
            f"if column {other.label!r} says how often each value was seen, write "
            f"{answers.words(weights=other.label)}; if not, {answers.words(weights=False)}"
        )
        if column.rises(2) and len(columns) < 5:
            raise ModelError(f"it looks like a histogram: {choices}")
        column.notes.append(f"Each row of {column.table.name} counts once: {choices}.")
    return None


def _gaps(column: Column) -> Samples:
    if column.answers.weights:
        raise ModelError("time stamps take no weights")
    if column.answers.stamps is None:
        instead = f" If they are gaps already, write {column.answers.words(stamps=False)}."
        column.notes.append(
            f"Column {column.label!r} of {column.table.name} was taken as time stamps, and their "
            f"differences as the times between arrivals.{instead * (not column.has_dates)}"
        )
    (stamps,) = read_stamps([column])
    usable_rows(column, stamps.values * 0)
    times = stamps.values[time_order(column, stamps.values)]
    if len(times) < 2:
        raise ModelError(f"column {column.label!r} needs at least two time stamps")
    return Samples(replace(stamps, values=elapsed(times[:-1], times[1:])), column, GAPS)


def read_samples(key: str, columns: Sequence[Column]) -> Samples:
    """A key's samples, in the file's own unit."""
    reading = _choose(key, columns)
    column = reading.column
    answers = reading.column.answers
    are_stamps = answers.stamps
    if are_stamps and (key != "interarrival" or reading.start):
        raise ModelError("one column of time stamps gives only `interarrival`")
    if are_stamps is None and key == "interarrival" and not reading.start:
        fewest = 3 if column.heading.words & CLOCK_WORDS else 4
        seems_so = column.role is None and (column.rises(fewest) or column.looks_like_a_clock)
        are_stamps = column.is_stamps or seems_so
    _check_one_kind(column, columns, bool(are_stamps))
    if are_stamps:
        return _gaps(column)
    counts = _weights(reading, columns)
    if not (reading.start or counts):
        if_stamps = f"it gives arrivals, with interarrival = {answers.words(stamps=True)}"
        check_durations(column, answers.words(stamps=False), if_stamps)
    kept = usable_rows(column, reading.measured.values)
    how = reading.how
    weights = None
    if counts:
        kept &= usable_rows(counts, np.where(kept, counts.measured.values, 0))
        how = f"{how} weighted by column {counts.label!r}"
        weights = counts.measured.values[kept]
    measured = replace(reading.measured, values=reading.measured.values[kept])
    return Samples(measured, column, how.strip(), weights)
