"""Logs of busy periods: their lengths, or the stamps of their starts and ends."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polopt.arrays.results import ColumnRead
from polopt.arrays.times import Bools, Floats
from polopt.files.measured.choosing import (
    between,
    duration_columns,
    named_column,
    only_candidate,
    read_measurements,
    start_and_end,
    usable_rows,
    with_values,
)
from polopt.files.measured.columns import NOT_TIME_WORDS, Column, Measured, elapsed
from polopt.files.tables.table import left_out
from polopt.runtime.errors import ModelError, listed, located

# The likeliest heading for the queue that began a period comes first.
_STARTER_WORDS = ("queue", "starter", "station", "class", "device", "started", "first")
_FIGURE_WORDS = {"length", "len", "size", "depth", "count", "time", "at", "wait", "delay"}
_BUSY = {"busy", "start", "started", "begin", "on", "up"}
_IDLE = {"idle", "end", "ended", "stop", "stopped", "off", "down", "free"}
_STATE_HEADINGS = ("busy", "is_busy", "state", "event")


@dataclass(frozen=True)
class BusyPeriods:
    """The lengths, the queue that began each period if the log says, and what was read."""

    lengths: Floats
    starters: list[str] | None
    read: ColumnRead


def _busy_rows(column: Column) -> Bools | None:
    """The rows that say busy, if this column says busy or idle in every row."""
    busy, idle = _BUSY, _IDLE
    if column.heading.stem in _STATE_HEADINGS:
        busy, idle = busy | {"1", "true"}, idle | {"0", "false"}
    if column.cells[0].lower() not in busy | idle:
        return None
    words = {cell.lower() for cell in set(column.cells)}
    if not (words <= busy | idle and words & busy and words & idle):
        return None
    return np.array([cell.lower() in busy for cell in column.cells])


def _starter_column(columns: Sequence[Column], names: Collection[str]) -> Column | None:
    """By its heading, if it holds labels; or else the one that holds the queues' names."""
    valued = with_values(columns)

    def holds_labels(column: Column) -> bool:
        if column.heading.words & _FIGURE_WORDS or column.heading.unit:
            return False
        cells = set(column.cells) - {""}
        numbers = {str(number) for number in range(len(names) + 1)}
        return column.heading.stem == "queue" or column not in valued or cells <= {*names, *numbers}

    for word in _STARTER_WORDS:
        for column in columns:
            if word in column.heading.words and not column.has_dates and holds_labels(column):
                return column
    texts = [column for column in columns if column not in valued]
    named = [column for column in texts if set(column.cells) - {""} <= set(names)]
    return next(iter(named or [column for column in texts if not column.heading.text]), None)


def _length_column(columns: Sequence[Column], durations: Sequence[Column]) -> Column:
    has_events = any(each.heading.stem == "event" for each in columns)
    clocks = [each for each in durations if each.may_be_arrivals or (has_events and each.rises(2))]
    clocks = [each for each in clocks if not each.says_time]
    durations = [each for each in durations if each not in clocks]
    timed = [each for each in durations if each.says_time and "idle" not in each.heading.words]
    busy = [each for each in timed if "busy" in each.heading.words]
    stamps = [each for each in with_values(columns) if each.is_stamps or each in clocks]
    if stamps and not durations:
        raise ModelError(
            f"column {stamps[0].label!r} looks like time stamps, not lengths: it begins "
            f"{listed(stamps[0].cells[:3])}. Add a column that says busy or idle, or one of "
            "ends; or, if they are sorted lengths, name the column"
        )
    return only_candidate(busy or timed or durations, columns)


def _from_events(clock: Column, busy: Bools, notes: list[str]) -> tuple[Measured, Bools]:
    """Each period's length, in the row that begins it. A state may be logged again and again."""
    stamps, table = clock.stamps(), clock.table
    if (wrong := ~(np.diff(stamps.values) >= 0)).any():
        raise ModelError(f"row {table.numbers[1:][wrong][0]}: the stamp is missing or out of order")
    changes = np.diff(busy.astype(int), prepend=0)
    starts, ends = np.flatnonzero(changes == 1), np.flatnonzero(changes == -1)
    if len(starts) > len(ends):
        notes.append(left_out([table.numbers[starts[-1]]], table.name, "its period never ends"))
    starts = starts[: len(ends)]
    lengths = np.zeros(len(busy))
    lengths[starts] = elapsed(stamps.values[starts], stamps.values[ends])
    return replace(stamps, values=lengths), np.isin(np.arange(len(busy)), starts)


def _lengths(
    columns: Sequence[Column], named: Column | None, notes: list[str]
) -> tuple[Column, Measured, Bools, str]:
    """The column read, a length for each row, the rows that are busy periods, and how."""
    states = ((each, _busy_rows(each)) for each in columns if each is not named)
    state, busy = next(((each, rows) for each, rows in states if rows is not None), (None, None))
    columns = [each for each in columns if each is not state]
    durations = duration_columns(columns)
    pair = start_and_end(columns)
    has_lengths = any(each.says_duration for each in ([named] if named else durations))
    clocks = [
        each
        for each in ([named] if named else with_values(columns))
        if (each.is_stamps or (each.rises(2) and not each.is_counter))
        and not each.heading.words & NOT_TIME_WORDS
    ]
    if pair and not named and not any(each.says_time for each in durations if each not in pair):
        column, measured, how = pair[1], between(*pair), f"less column {pair[0].label!r}"
    elif busy is not None and len(clocks) == 1 and not has_lengths:
        return clocks[0], *_from_events(clocks[0], busy, notes), "from each busy stamp to the idle"
    else:
        column, how = named or _length_column(columns, durations), ""
        measured = column.measured
        if column.is_suspect or column.is_stamps:
            notes.append(
                f"Column {column.label!r} of {column.table.name} looks like stamps or a counter, "
                "but was read as lengths."
            )
    kept = usable_rows(column, measured.values, notes)
    if busy is not None:
        notes.append(left_out(column.table.numbers[~busy].tolist(), column.table.name, "idle"))
        kept &= busy
    return column, measured, kept, how


def read_busy_periods(
    path: Path, column: str | int | None, names: Collection[str], notes: list[str]
) -> BusyPeriods:
    """A log's busy periods. `names` are the queues', by which their column may be known."""
    with located(path):
        columns = read_measurements(path, column, notes)
        named = None if column is None else named_column(columns, column)
        others = [each for each in columns if each is not named]
        starter = _starter_column(others, names) if len(columns) > 1 else None
        rest = [each for each in columns if each is not starter]
        chosen, measured, kept, how = _lengths(rest, named, notes)
        if (empty := kept & (measured.values == 0)).any():
            rows = chosen.table.numbers[empty].tolist()
            notes.append(left_out(rows, path.name, "a busy period of length 0"))
            kept &= ~empty
        lengths, starters = measured.values[kept], None
        if not len(lengths):
            raise ModelError("it holds no whole busy period")
        if starter is not None:
            cells = starter.table.cells[kept, starter.place]
            if (missing := cells == "").any():
                row = starter.table.numbers[kept][missing][0]
                raise ModelError(f"row {row}: the queue that began the busy period is missing")
            starters = cells.tolist()
        elif len(columns) > 1 + bool(how) + sum(each.is_counter for each in columns):
            notes.append(f"{path.name} has no column headed `queue`, so only lengths were read.")
    mean, unit = float(lengths.mean()), measured.unit or ""
    return BusyPeriods(
        lengths, starters, ColumnRead(path.name, chosen.label, len(lengths), mean, unit, how)
    )
