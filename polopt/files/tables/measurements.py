"""Files of measured times: samples for a time key, and logs of busy periods."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polopt.arrays.times import Floats
from polopt.files.tables.grids import Grid, Row, heading, read_grids
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.runtime.errors import ModelError, listed, located, unknown

_LENGTH_WORDS = {"length", "duration", "busy", "period"}
_STARTER_WORDS = {"queue", "starter", "started", "station", "class", "first"}
_FAILED_VALUE = re.compile(
    r"[+-]?(nan|inf(inity)?)|n/?a|#n/a|#[\w/]+[!?]|\w+ \d+[.,]\d+|\d+[.,]\d\S*", re.IGNORECASE
)
_SUMMARY = re.compile(r"(grand )?total|sum(me)?|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class _Columns:
    """A grid's data rows, and its headings by column; a column with none has an empty one."""

    rows: list[Row]
    headings: dict[int, str]
    usual_decimal: str | None

    def cells(self, column: int) -> list[Any]:
        return [cells[column] if column < len(cells) else None for _, cells in self.rows]

    def numeric(self) -> list[int]:
        return [c for c in self.headings if any(map(is_number, self.cells(c)[:20]))]

    def with_words(self, words: set[str]) -> list[int]:
        return [c for c, text in self.headings.items() if words & set(re.split(r"[\W_]+", text))]

    def choose(self, name: str | None, candidates: list[int]) -> int:
        named = {text: column for column, text in self.headings.items() if text}
        if name is not None:
            if heading(name) not in named:
                raise ModelError(unknown("column", name, named) if named else "it has no headings")
            return named[heading(name)]
        if len(candidates) != 1:
            choices = listed(
                [self.headings[column] or f"column {column + 1}" for column in candidates]
            )
            raise ModelError(f"it has several columns of numbers ({choices}); name the one to use")
        return candidates[0]

    def times(self, column: int) -> Floats:
        """The column's numbers, with NaN for an empty cell."""
        cells = self.cells(column)
        style = NumberStyle.of(cells, self.usual_decimal)
        values = np.full(len(cells), np.nan)
        for place, cell in enumerate(cells):
            if cell is None:
                continue
            try:
                values[place] = style.read(cell)
                if not 0 <= values[place] < np.inf:
                    raise ModelError(f"a time cannot be negative or infinite, got {cell!r}")
            except ModelError as error:
                raise ModelError(f"row {self.rows[place][0]}: {error}") from None
        return values


def _has_number(row: Row) -> bool:
    return any(map(is_number, row[1]))


def _has_decimal_commas(grid: Grid) -> bool:
    """Whether commas that split the rows are really the decimal marks of a single column."""
    data = [cells for _, cells in grid.rows if is_number(cells[0])]
    above = [cells for _, cells in grid.rows[: len(grid.rows) - len(data)]]
    one_heading = not above or sum(cell is not None for cell in above[-1]) == 1
    pattern = re.compile(r"-?[\d.]+(,\d+([eE][+-]?\d+)?)?")
    joined = (",".join(cell or "" for cell in cells) for cells in data)
    return (
        grid.delimiter == "," and bool(data) and one_heading and all(map(pattern.fullmatch, joined))
    )


def _is_comment(row: Row) -> bool:
    first = str(row[1][0])
    return first.startswith("#") and not _FAILED_VALUE.fullmatch(first)


def _split_off_headings(rows: list[Row]) -> tuple[list[Any], list[Row]]:
    """The headings and the data. A spoilt first value must not pass for a heading."""
    start = next((n for n, row in enumerate(rows) if _has_number(row) and not _is_comment(row)), 0)
    numeric = [column for column, cell in enumerate(rows[start][1]) if is_number(cell)]

    def is_data(row: Row) -> bool:
        cells = (row[1][column] for column in numeric if column < len(row[1]))
        return any(_FAILED_VALUE.fullmatch(str(cell)) for cell in cells)

    def key_words(row: Row) -> int:
        words = re.split(r"[\W_]+", " ".join(map(heading, row[1])))
        return len(set(words) & _STARTER_WORDS)

    while start and is_data(rows[start - 1]):
        start -= 1
    # Of the rows as wide as the data, the last is the headings, unless it only gives units.
    width = sum(cell is not None for cell in rows[start][1]) if rows else 0
    wide = [row for row in rows[:start] if sum(cell is not None for cell in row[1]) >= width - 1]
    above = max(
        reversed(wide[-2:]), key=lambda row: (len(row[1]) > 1) * key_words(row), default=(0, [])
    )[1]
    return above, [row for row in rows[start:] if not _is_comment(row) and row[1] != above]


def _columns(path: Path, notes: list[str]) -> _Columns:
    grids = [grid for grid in read_grids(path, notes) if any(map(_has_number, grid.rows))]
    if not grids:
        raise ModelError("it holds no numbers")
    grid = max(grids, key=lambda each: sum(map(_has_number, each.rows)))
    if len(grids) > 1:
        notes.append(f"{path.name} has several worksheets with numbers; {grid.title!r} was read.")
    if _has_decimal_commas(grid):
        if is_number(grid.rows[0][1][0]):
            notes.append(f"{path.name} has no heading, and its commas were read as decimal marks.")
        grid = read_grids(path, [], delimiter="")[0]
    above, rows = _split_off_headings(grid.rows)
    if any(isinstance(cell, str) and _SUMMARY.fullmatch(cell.rstrip(":")) for cell in rows[-1][1]):
        notes.append(f"Row {rows.pop()[0]} of {path.name} looks like a total, and was left out.")
    used = sorted({c for _, cells in rows for c, cell in enumerate(cells) if cell is not None})
    headings = {column: heading(above[column]) if column < len(above) else "" for column in used}
    return _Columns(rows, headings, grid.usual_decimal)


def _without_row_numbers(table: _Columns, columns: list[int]) -> list[int]:
    """Leave out a column that just counts the rows, if there is another."""
    counts = [[str(n + first) for n in range(len(table.rows))] for first in (0, 1)]
    return [c for c in columns if list(map(str, table.cells(c))) not in counts] or columns


def read_samples(path: Path, column: str | None, notes: list[str]) -> Floats:
    with located(path):
        table = _columns(path, notes)
        values = table.times(table.choose(column, _without_row_numbers(table, table.numeric())))
    return np.asarray(values[~np.isnan(values)])


def read_busy_periods(
    path: Path, column: str | None, notes: list[str]
) -> tuple[Floats, list[str] | None]:
    """The lengths, and the queue that began each period if the log has such a column."""
    with located(path):
        table = _columns(path, notes)
        starters = table.with_words(_STARTER_WORDS)
        numeric = [each for each in table.numeric() if each not in starters]
        likely = [each for each in table.with_words(_LENGTH_WORDS) if each in numeric]
        chosen = table.choose(
            column, _without_row_numbers(table, likely or numeric or table.numeric())
        )
        lengths = table.times(chosen)
        present = ~np.isnan(lengths)
        if not any(table.headings.values()):
            starters = [each for each in table.headings if each not in numeric]
        starters = [each for each in starters if each != chosen]
        if not starters:
            if len(table.headings) > 1:
                notes.append(
                    f"{path.name} has no column headed `queue`, so only lengths were read."
                )
            return lengths[present], None
        names = []
        for row, cell, kept in zip(table.rows, table.cells(starters[0]), present, strict=True):
            if kept and cell is None:
                raise ModelError(f"row {row[0]}: the queue that began the busy period is missing")
            names += [str(cell)] * int(kept)
    return lengths[present], names
