"""What samples and logs share: which rows of a table are data, and which column is meant."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.measured.columns import (
    END_WORDS,
    NOT_TIME_WORDS,
    START_WORDS,
    Column,
    Measured,
    elapsed,
)
from polopt.files.tables.grids import is_filled
from polopt.files.tables.numbers import is_made_of
from polopt.files.tables.summaries import SUMMARY, SUMMARY_WORD, TOTAL, statistic_of
from polopt.files.tables.table import (
    MISSING,
    Table,
    holds_data,
    is_comment,
    left_out,
    read_table,
    rows_named,
    value_columns,
)
from polopt.files.tables.units import (
    as_key,
    is_value,
)
from polopt.runtime.errors import ModelError, listed, located, unknown


def _summary_rows(table: Table) -> Bools:
    """Rows with a label such as Mean. A word that many rows have is a name, not such a label."""
    found = np.zeros(len(table.cells), dtype=bool)
    for place, column in enumerate(table.cells.T):
        text = "\n".join(column.tolist())
        if is_made_of(text, b"0123456789eE+-.,: \n"):
            continue
        labels = filter(SUMMARY.fullmatch, set(column.tolist()))
        for label in labels:
            rows = np.flatnonzero(column == label)
            for row in rows if len(rows) == 1 or TOTAL.fullmatch(label) else ():
                cells = table.cells[row].tolist()
                left, right = holds_data(cells[:place]), holds_data(cells[place + 1 :])
                # With values on both sides, the summary stands beside the table.
                found[row] |= not (left and right)
                if not (left or right or re.search(r"\d", label)) and row + 2 == len(found):
                    found[row + 1] = True  # its figure stands under it
    return _with_trailing_summaries(table, found)


def _with_trailing_summaries(table: Table, found: Bools) -> Bools:
    """At the end of a table, a label need only have a word such as `mean` in it."""
    for row in range(len(found) - 1, 0, -1):
        cells = enumerate(table.cells[row].tolist())
        labels = [(place, cell) for place, cell in cells if SUMMARY_WORD.search(cell)]
        is_rare = any(np.count_nonzero(table.cells[:, n] == cell) == 1 for n, cell in labels[:1])
        found[row] |= is_rare and not holds_data(table.cells[row, : labels[0][0]].tolist())
        if not found[row]:
            break
    return found


def read_measurements(path: Path, column: str | int | None, notes: list[str]) -> list[Column]:
    """The columns that hold anything, less comments and summaries, which `notes` is told of."""
    table = read_table(path, notes, column=column)
    if above := [number for number, cells in table.above if holds_data(cells)]:
        notes.append(left_out(above, table.name, "above the headings"))
    starts = table.cells[:, 0].tolist()
    if "#" in (text := "".join(starts)) or "//" in text:
        comments = np.fromiter(map(is_comment, starts), bool, len(starts))
        if rows := [n for n, cells in table.only(comments).rows() if holds_data(cells)]:
            notes.append(left_out(rows, table.name, "commented out"))
        table = table.only(~comments)
    if (summaries := _summary_rows(table)).any():
        rows = table.numbers[summaries].tolist()
        notes.append(left_out(rows, table.name, "labelled as a summary, such as a total or a mean"))
        table = table.only(~summaries)
    used = [place for place, cells in enumerate(table.cells.T) if any(cells)]
    if not used:
        raise ModelError("it holds no numbers")
    return [Column(table, place) for place in used]


def with_values(columns: Sequence[Column]) -> list[Column]:
    places = value_columns(columns[0].table.cells) if columns else []
    return [column for column in columns if column.place in places]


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


def only_candidate(candidates: Sequence[Column], columns: Sequence[Column]) -> Column:
    """The one column that can be meant, or a refusal that says why there is not one."""
    passed_over = [each for each in with_values(columns) if each not in candidates]
    if len(candidates) == 1:
        (chosen,) = candidates
        rivals = [each for each in passed_over if each.says_time and not each.is_stamps]
        is_odd = bool(chosen.heading.words & NOT_TIME_WORDS and passed_over)
        if chosen.says_time or not (
            rivals or (is_odd and not all(c.is_counter for c in passed_over))
        ):
            return chosen
        candidates = [*passed_over, chosen]
    if candidates:
        shown = listed([column.label for column in candidates])
        raise ModelError(
            f"it has several columns of numbers ({shown}); name the one to use, by its heading or "
            "its number"
        )
    for column in reversed(columns):
        spoilt = (cell for cell in column.cells if cell not in MISSING and not is_value(cell))
        if column not in passed_over and (cell := next(spoilt, None)):
            counters = "".join(f"column {c.label!r} only counts; " for c in passed_over[:1])
            with located(f"it holds no times: {counters}{column.row_of(cell)}"):
                raise ModelError(f"must be a number or a time, got {cell!r:.80}")
    raise ModelError("it holds no times" + ", only a count of its rows" * bool(passed_over))


def duration_columns(columns: Sequence[Column]) -> list[Column]:
    """The columns that may hold durations. A few rows of 1, 2, 3 do if nothing else is there."""
    valued = with_values(columns)
    found = [column for column in valued if not (column.is_counter or column.is_stamps)]
    if found or len(valued) < len(columns) or any(column.is_stamps for column in valued):
        return found
    return [each for each in valued if each.is_short and (each.says_time or len(columns) == 1)]


def start_and_end(columns: Sequence[Column]) -> tuple[Column, Column] | None:
    """The two columns of a table that says when each thing began and when it ended."""
    valued = with_values(columns)
    starts = [column for column in valued if column.heading.words & START_WORDS]
    ends = [column for column in valued if column.heading.words & END_WORDS]
    is_pair = len(starts) == len(ends) == 1 and starts[0] is not ends[0]
    return (starts[0], ends[0]) if is_pair else None


def between(start: Column, end: Column) -> Measured:
    first, last = start.stamps(), end.stamps()
    if first.unit != last.unit:
        raise ModelError(f"columns {start.label!r} and {end.label!r} are in different units")
    return replace(last, values=elapsed(first.values, last.values))


def usable_rows(column: Column, values: Floats, notes: list[str]) -> Bools:
    """The rows with a time in them. An impossible time is refused, and a gap is noted."""
    table, kept = column.table, ~np.isnan(values)
    if (bad := kept & ~((values >= 0) & (values < np.inf))).any():
        raise ModelError(
            f"row {table.numbers[bad][0]}: a time cannot be negative or infinite, got "
            f"{values[bad][0]:g}"
        )
    if not kept.any():
        raise ModelError(f"column {column.label!r} holds no numbers")
    if not kept.all():
        rows = table.numbers[~kept].tolist()
        notes.append(left_out(rows, table.name, f"no value in column {column.label!r}"))
    last, *_ = np.flatnonzero(kept)[-1:]
    statistic = statistic_of(values[last], values[:last][kept[:last]]) if last > 2 else None
    if statistic in ("sum", "mean") and _stands_apart(table, last):
        notes.append(left_out([table.numbers[last]], table.name, f"the {statistic} of those above"))
        kept[last] = False
    elif statistic == "sum":
        notes.append(
            f"{rows_named([table.numbers[last]], table.name)} is the sum of those above it, and "
            "was taken in. If it is a total, delete it."
        )
    return kept


def _stands_apart(table: Table, row: int) -> bool:
    """Whether this row alone follows an empty one, or lacks a cell that all the others have."""
    steps, filled = np.diff(table.numbers[: row + 1]), is_filled(table.cells[: row + 1])
    return bool(steps[-1] > steps[:-1].max() or (filled[:-1].all(axis=0) & ~filled[-1]).any())
