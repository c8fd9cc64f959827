"""Logs of busy periods: their lengths, or the stamps of their starts and ends."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.results import ColumnRead
from polopt.arrays.times import Bools, Floats
from polopt.files.measured.choosing import (
    NOT_TIMES,
    ColumnTest,
    check_durations,
    choose,
    usable_rows,
)
from polopt.files.measured.columns import Column, Measured, read_columns
from polopt.files.measured.stamps import read_stamps, time_order
from polopt.files.tables import vocabulary
from polopt.files.tables.answers import Answers
from polopt.files.tables.table import left_out
from polopt.files.text import memory_errors
from polopt.runtime.errors import ModelError, located

# What the cells of a column of states may say.
_BUSY = {"busy", "start", "started", "begin", "on", "up"}
_IDLE = {"idle", "end", "ended", "stop", "stopped", "off", "down", "free"}


@dataclass(frozen=True)
class BusyPeriods:
    """The lengths, the queue that began each period if the log says, and what was read."""

    lengths: Floats
    starters: list[str] | None
    read: ColumnRead


@dataclass(frozen=True)
class _Lengths:
    """A length for each row, which rows are busy periods, and `how` a `column` gave them."""

    column: Column
    measured: Measured
    is_period: Bools
    how: str


def _busy_rows(column: Column) -> Bools | None:
    """Return which rows say busy, if this column says busy or idle in every row."""
    busy = _BUSY
    idle = _IDLE
    if column.heading.stem in vocabulary.STATE_STEMS:
        busy = busy | {"1", "true"}
        idle = idle | {"0", "false"}
    if column.cells[0].lower() not in busy | idle:  # most columns need no closer look
        return None
    words = {cell.lower() for cell in set(column.cells)}
    if not (words <= busy | idle and words & busy and words & idle):
        return None
    return np.array([cell.lower() in busy for cell in column.cells])


def _split_off_states(columns: Sequence[Column]) -> tuple[Bools | None, list[Column]]:
    """Return which rows are busy if some column says, and the columns other than that one."""
    if len(columns) > 1:
        for column in columns:
            busy = _busy_rows(column)
            if busy is not None:
                return busy, [other for other in columns if other is not column]
    return None, list(columns)


def _may_name_queues(column: Column, names: Collection[str]) -> bool:
    """Return whether a column holds words, or numbers that can stand for queues."""
    heading = column.heading
    if column.has_dates or heading.unit or heading.has_any(vocabulary.NOT_A_STARTER):
        return False
    if heading.stem == vocabulary.QUEUE or not column.holds_values:
        return True
    numbers = {str(number) for number in range(len(names) + 1)}
    return set(column.cells) <= {"", *names, *numbers}


def _starter_column(columns: Sequence[Column], names: Collection[str]) -> Column | None:
    """Return the column of the queue that began each period, if there is one.

    It is known by its heading, or else by holding the queues' `names`, or by having no heading.
    """
    if len(columns) < 2:
        return None
    wanted = str(columns[0].answers.column)
    columns = [column for column in columns if wanted not in (column.label, str(column.place + 1))]
    for word in vocabulary.STARTER_WORDS:
        for column in columns:
            if word in column.heading.words and _may_name_queues(column, names):
                return column
    texts = [column for column in columns if not column.holds_values]
    with_names = [column for column in texts if set(column.cells) <= {"", *names}]
    unheaded = [column for column in texts if not column.heading.text]
    return next(iter(with_names or unheaded), None)


def _from_events(clock: Column, busy: Bools) -> _Lengths:
    """Return each period's length, in the row that begins it. A state may be logged repeatedly."""
    (stamps,) = read_stamps([clock])
    table = clock.table
    if not clock.present.all():
        raise ModelError(f"row {table.row_numbers[~clock.present][0]}: the stamp is missing")
    rows = time_order(clock, stamps.values)
    changes = np.diff(busy[rows].astype(int), prepend=0)
    starts = rows[changes == 1]
    ends = rows[changes == -1]
    if len(starts) > len(ends):
        unended = [table.row_numbers[starts[-1]]]
        clock.notes.append(left_out(unended, table.name, "its period never ends"))
        starts = starts[: len(ends)]
    lengths = np.zeros(len(busy))
    lengths[starts] = elapsed(stamps.values[starts], stamps.values[ends])
    is_start = np.isin(np.arange(len(busy)), starts)
    how = "from each busy stamp to the idle"
    return _Lengths(clock, replace(stamps, values=lengths), is_start, how)


def _may_stamp_states(column: Column) -> bool:
    """Return whether a column may be the clock of a log of states, where two rows can show it."""
    return column.is_stamps or (column.role is None and column.rises(2) and not column.is_counter)


def _lengths(columns: Sequence[Column]) -> _Lengths:
    """Read the lengths: from a column of them, from starts and ends, or from stamped states."""
    busy, columns = _split_off_states(columns)
    clocks = []
    if busy is not None:
        clocks = [column for column in columns if _may_stamp_states(column)]
    has_lengths = any(column.role in ("duration", "length") for column in columns)
    if clocks and not has_lengths and columns[0].answers.column is None:
        columns = clocks
    headed: list[ColumnTest] = [
        lambda column: column.says_time and vocabulary.BUSY in column.heading.words,
        lambda column: column.says_time and column.role != "wait",
    ]
    reading = choose(columns, headed, unfit=NOT_TIMES | {"wait"})
    column = reading.column
    if not reading.start:
        if busy is not None and column in clocks:
            return _from_events(column, busy)
        if_stamps = "add a column that says busy or idle, or one of ends"
        check_durations(column, column.answers.words(column=reading.name), if_stamps)
    kept = usable_rows(column, reading.measured.values)
    if busy is not None:
        table = column.table
        column.notes.append(left_out(table.row_numbers[~busy].tolist(), table.name, "idle"))
        kept &= busy
    return _Lengths(column, reading.measured, kept, reading.how)


def _rows_with_length(lengths: _Lengths, notes: list[str]) -> Bools:
    """Return which rows are busy periods of a length above 0. At least one must be."""
    table = lengths.column.table
    empty = lengths.is_period & (lengths.measured.values == 0)
    if empty.any():
        rows = table.row_numbers[empty].tolist()
        notes.append(left_out(rows, table.name, "a busy period of length 0"))
    kept: Bools = lengths.is_period & ~empty
    if not kept.any():
        raise ModelError("it holds no whole busy period")
    return kept


def _starters(column: Column, kept: Bools) -> list[str]:
    """Return the queue that began each period that is kept."""
    cells = column.cells[kept]
    missing = cells == ""
    if missing.any():
        row = column.table.row_numbers[kept][missing][0]
        raise ModelError(f"row {row}: the queue that began the busy period is missing")
    return list(cells.tolist())


def _has_unused_column(columns: Sequence[Column], lengths: _Lengths) -> bool:
    used = 2 if lengths.how else 1  # lengths that were worked out took a second column
    counters = [column for column in columns if column.is_counter]
    return len(columns) > used + len(counters)


def read_busy_periods(
    path: Path, answers: Answers | None, names: Collection[str], notes: list[str]
) -> BusyPeriods:
    """Read a log's busy periods. `names` are the queues', by which their column may be known."""
    with located(path), memory_errors():
        columns = read_columns(path, notes, answers)
        starter_column = _starter_column(columns, names)
        lengths = _lengths([column for column in columns if column is not starter_column])
        measured = lengths.measured
        lengths.column.check_given_unit(measured)
        if measured.seeming_unit:
            notes.append(
                f"{path.name} seems to be in {measured.seeming_unit}, and so are the waits."
            )
        kept = _rows_with_length(lengths, notes)
        values = measured.values[kept]
        starters = None
        if starter_column is not None:
            starters = _starters(starter_column, kept)
        elif _has_unused_column(columns, lengths):
            notes.append(f"{path.name} has no column headed `queue`, so only lengths were read.")
    mean = float(values.mean())
    unit = measured.unit or lengths.column.answers.unit or ""
    read = ColumnRead(path.name, lengths.column.label, len(values), mean, unit, lengths.how)
    return BusyPeriods(values, starters, read)
