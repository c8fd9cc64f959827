"""Logs of busy periods: their lengths, or the stamps of their starts and ends."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.results import ColumnRead
from polopt.arrays.times import Bools, Floats
from polopt.files.measured.choosing import NOT_TIMES, check_durations, choose, usable_rows
from polopt.files.measured.columns import Column, Measured, read_columns
from polopt.files.measured.stamps import read_stamps, time_order
from polopt.files.tables.answers import Answers
from polopt.files.tables.table import left_out
from polopt.files.text import memory_errors
from polopt.runtime.errors import ModelError, located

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
    busy = _BUSY
    idle = _IDLE
    if column.heading.stem in _STATE_HEADINGS:
        busy = busy | {"1", "true"}
        idle = idle | {"0", "false"}
    if column.cells[0].lower() not in busy | idle:
        return None
    words = {cell.lower() for cell in set(column.cells)}
    if not (words <= busy | idle and words & busy and words & idle):
        return None
    return np.array([cell.lower() in busy for cell in column.cells])


def _starter_column(columns: Sequence[Column], names: Collection[str]) -> Column | None:
    """By its heading, if it holds labels; or else the one that holds the queues' names."""

    def holds_labels(column: Column) -> bool:
        if column.heading.words & _FIGURE_WORDS or column.heading.unit:
            return False
        cells = set(column.cells) - {""}
        numbers = {str(number) for number in range(len(names) + 1)}
        return (
            column.heading.stem == "queue" or not column.holds_values or cells <= {*names, *numbers}
        )

    for word in _STARTER_WORDS:
        for column in columns:
            if word in column.heading.words and not column.has_dates and holds_labels(column):
                return column
    texts = [column for column in columns if not column.holds_values]
    named = [column for column in texts if set(column.cells) - {""} <= set(names)]
    return next(iter(named or [column for column in texts if not column.heading.text]), None)


def _from_events(clock: Column, busy: Bools) -> tuple[Measured, Bools]:
    """Each period's length, in the row that begins it. A state may be logged again and again."""
    (stamps,) = read_stamps([clock])
    table = clock.table
    if not clock.present.all():
        raise ModelError(f"row {table.numbers[~clock.present][0]}: the stamp is missing")
    rows = time_order(clock, stamps.values)
    changes = np.diff(busy[rows].astype(int), prepend=0)
    starts = rows[changes == 1]
    ends = rows[changes == -1]
    if len(starts) > len(ends):
        never = left_out([table.numbers[starts[-1]]], table.name, "its period never ends")
        clock.notes.append(never)
    starts = starts[: len(ends)]
    lengths = np.zeros(len(busy))
    lengths[starts] = elapsed(stamps.values[starts], stamps.values[ends])
    return replace(stamps, values=lengths), np.isin(np.arange(len(busy)), starts)


def _lengths(columns: Sequence[Column]) -> tuple[Column, Measured, Bools, str]:
    """The column read, a length for each row, the rows that are busy periods, and how."""
    states = ((each, _busy_rows(each)) for each in columns if len(columns) > 1)
    state, busy = next(((each, rows) for each, rows in states if rows is not None), (None, None))
    columns = [each for each in columns if each is not state]
    headed = [
        lambda column: column.says_time and "busy" in column.heading.words,
        lambda column: column.says_time and column.role != "wait",
    ]
    # Beside states, a clock need not have enough rows to be known by its order.
    rising = [c for c in columns if c.role is None and c.rises(2) and not c.is_counter]
    clocks = [each for each in columns if state and (each.is_stamps or each in rising)]
    has_lengths = any(each.role in ("duration", "length") for each in columns)
    if clocks and not has_lengths and columns[0].answers.column is None:
        columns = clocks
    reading = choose(columns, headed, NOT_TIMES | {"wait"})
    column = reading.column
    if busy is not None and not reading.start and column in clocks:
        return column, *_from_events(column, busy), "from each busy stamp to the idle"
    if not reading.start:
        if_stamps = "add a column that says busy or idle, or one of ends"
        check_durations(column, column.answers.words(column=reading.name), if_stamps)
    kept = usable_rows(column, reading.measured.values)
    if busy is not None:
        table = column.table
        column.notes.append(left_out(table.numbers[~busy].tolist(), table.name, "idle"))
        kept &= busy
    return column, reading.measured, kept, reading.how


def read_busy_periods(
    path: Path, answers: Answers | None, names: Collection[str], notes: list[str]
) -> BusyPeriods:
    """A log's busy periods. `names` are the queues', by which their column may be known."""
    with located(path), memory_errors():
        columns = read_columns(path, notes, answers)
        wanted = columns[0].answers.column
        others = [each for each in columns if str(wanted) not in (each.label, str(each.place + 1))]
        starter = _starter_column(others, names) if len(columns) > 1 else None
        chosen, measured, kept, how = _lengths([each for each in columns if each is not starter])
        chosen.check_given_unit(measured)
        if measured.seeming_unit:
            notes.append(
                f"{path.name} seems to be in {measured.seeming_unit}, and so are the waits."
            )
        if (empty := kept & (measured.values == 0)).any():
            rows = chosen.table.numbers[empty].tolist()
            notes.append(left_out(rows, path.name, "a busy period of length 0"))
            kept &= ~empty
        lengths = measured.values[kept]
        starters = None
        if not len(lengths):
            raise ModelError("it holds no whole busy period")
        if starter is not None:
            cells = starter.cells[kept]
            if (missing := cells == "").any():
                row = starter.table.numbers[kept][missing][0]
                raise ModelError(f"row {row}: the queue that began the busy period is missing")
            starters = cells.tolist()
        elif len(columns) > 1 + bool(how) + sum(each.is_counter for each in columns):
            notes.append(f"{path.name} has no column headed `queue`, so only lengths were read.")
    mean = float(lengths.mean())
    unit = measured.unit or chosen.answers.unit or ""
    return BusyPeriods(
        lengths, starters, ColumnRead(path.name, chosen.label, len(lengths), mean, unit, how)
    )
