"""The one reader of tables: it finds the headings in a file's grid, or takes a DataFrame's."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Grid, check_size, is_filled, read_grids
from polopt.files.tables.numbers import NumberStyle, Stored, is_number
from polopt.files.tables.separators import IsKey, counts_rows
from polopt.files.tables.table import (
    MISSING,
    SPOILT,
    UNMEASURED,
    InputTable,
    holds_data,
    holds_values,
    is_comment,
    rows_named,
)
from polopt.files.tables.units import Heading, is_value, rate_unit
from polopt.runtime.errors import ModelError
from polopt.runtime.units import time_unit

if TYPE_CHECKING:
    import pandas as pd

# Titles and settings may take this many rows above the headings.
_TOP_ROWS = 60


def _is_units(cells: Sequence[str]) -> bool:
    """Whether a row only gives the units of the headings above it."""
    units = [cell.strip("()[] ") for cell in cells if cell not in MISSING]
    if not units:
        return set(cells) <= {"", "-"}
    of_time = [unit for unit in units if time_unit(unit) or rate_unit(unit)]
    return 2 * len(of_time) >= len(units) and not holds_data(cells)


def _keyed_heading(
    grids: list[Grid], is_key: IsKey, name: str, notes: list[str]
) -> tuple[Grid, int]:
    """The row with the most keys in it, on the first worksheet that has one."""

    def best(grid: Grid) -> tuple[int, bool, int]:
        top = enumerate(grid.cells[:_TOP_ROWS].tolist())
        return max((sum(map(is_key, row)), not holds_data(row), -place) for place, row in top)

    def upright(grid: Grid) -> Grid:
        """A sheet may also have its keys down the first column, and a column for each queue."""
        is_turned = len(grid.cells) <= _TOP_ROWS and sum(map(is_key, grid.cells[:, 0])) > 2
        return grid.transposed() if is_turned and best(grid)[0] < 2 else grid

    scored = [(grid, best(grid)) for grid in map(upright, grids)]
    most = max(score[0] for _, score in scored)
    if most == 0:
        raise ModelError(
            "no row names the columns; head them with keys such as name, rate, service"
        )
    found = [(grid, -score[2]) for grid, score in scored if score[0] >= min(most, 2)]
    if len(found) > 1:
        notes.append(f"{name} has several worksheets of queues; {found[0][0].title!r} was read.")
    return found[0]


def _is_numbered_heading(grid: Grid, valued: list[int], name: str, notes: list[str]) -> bool:
    """Whether the first row is the 0, 1, ... with which pandas heads unnamed columns."""
    first = grid.cells[0].tolist()
    has_index = len(first) > 1 and not is_value(first[0])
    labels = first[has_index:]
    if len(grid.cells) < 2 or labels[0] != "0" or not counts_rows(labels):
        return False
    if has_index and (not first[0] or 0 in valued):
        return True
    below = [cell for cell in grid.cells[1:_TOP_ROWS, -1] if is_number(cell)]
    values = [NumberStyle(".").read(cell) for cell in below]
    if len(values) > 3 and all(a < b for a, b in pairwise(values)):
        return False  # a clock that starts at 0
    # Among decimals, pandas would have written a value of 0 as 0.0.
    decimals = [not cell.isdecimal() for cell in below]
    is_heading = any(decimals) if grid.separator is None else all(decimals)
    taken = "as a heading, and left out" if is_heading else "as data; if it is a heading, rename it"
    notes.append(
        f"{rows_named([grid.numbers[0]], name)} holds {', '.join(labels)}, which is how pandas "
        f"heads columns that have no name. It was taken {taken}."
    )
    return is_heading


def _plain_heading(grid: Grid, name: str, notes: list[str]) -> int | None:
    """The last row of words above the values, if there is one."""
    valued = [place for place, column in enumerate(grid.cells.T) if holds_values(column)]
    if not grid.cells[0, 0] and valued == [0]:
        return 0  # only the index has values, so the cells below are at fault and not these
    if _is_numbered_heading(grid, valued, name, notes):
        return 0
    heading = None
    below_data = False
    for place, row in enumerate(grid.cells[:_TOP_ROWS].tolist()):
        over = [row[column] for column in valued if row[column]]
        if holds_data(over) or any(map(SPOILT.fullmatch, over)):
            below_data = below_data or not is_comment(row[0])
        elif set(over) <= UNMEASURED:
            continue
        elif below_data:
            if len(over) == len(valued) and _ends_preamble(grid, place, heading):
                heading = place
                below_data = False
        elif heading is None or not _is_remark(grid, place, heading):
            heading = place
    return heading


def _ends_preamble(grid: Grid, place: int, heading: int | None) -> bool:
    """Whether a row of words under some values is the headings, and those were only about them."""
    row = grid.cells[place].tolist()
    height = len(grid.cells)
    if heading is not None:
        follows_gap = grid.numbers[place] > grid.numbers[place - 1] + 1
        if not follows_gap or row == grid.cells[heading].tolist():
            return False
    has_most_below = place + 1 < height and 2 * place < height + 2
    return has_most_below and sum(map(bool, row)) > 1 and not is_comment(row[0])


def _is_remark(grid: Grid, place: int, heading: int) -> bool:
    """Whether a row of words only adds to the headings above it: a comment, or their units."""
    row = grid.cells[place].tolist()
    above = grid.cells[heading].tolist()
    if is_comment(row[0]):
        return not is_comment(above[0])
    as_wide = sum(map(bool, above)) >= sum(map(bool, row))
    return place == heading + 1 and as_wide and _is_units(row) and not is_comment(above[0])


def _measured_heading(grids: list[Grid], name: str, notes: list[str]) -> tuple[Grid, int | None]:
    """The worksheet with the most values, and the row of its headings."""
    valued = [grid for grid in grids if any(map(holds_values, grid.cells.T))] or grids[:1]
    grid = max(valued, key=lambda each: len(each.cells))
    if len(valued) > 1:
        notes.append(f"{name} has several worksheets with numbers; {grid.title!r} was read.")
    if len(grid.cells) == 1 and grid.cells.size > 2 and all(map(is_number, grid.cells[0])):
        grid = grid.transposed()
    return grid, _plain_heading(grid, name, notes)


def _aligned_headings(grid: Grid, place: int) -> list[str]:
    """The headings, each over its column. R writes none over its row names."""
    texts = grid.cells[place].tolist()
    width = int(grid.widths[place])
    body = grid.cells[place + 1 :]
    numbers = grid.numbers[place + 1 :]
    if grid.separator is None or not len(body):
        return list(texts)
    if grid.separator == " " and any(texts):  # spaces at the end of a line make no cell
        width = max(place for place, text in enumerate(texts, 1) if text)
    longer = np.flatnonzero(is_filled(body[:, width:]).any(axis=1)).tolist()
    beyond = [row for row in longer if not is_comment(body[row, 0])]
    if len(beyond) == len(body) and not is_filled(body[:, width + 1 :]).any():
        labels = body[:, 0].tolist()
        is_index = all(map(str.isdecimal, labels)) or not is_value(labels[0])
        is_index = is_index and grid.separator in " \t" and len(set(labels)) == len(labels)
        if is_index or grid.quoted:
            return ["", *texts[:-1]]
    if grid.separator == " " and not is_filled(body[:, width - 1]).any():
        return [""] * len(texts)  # a title, which spaces split into more words than columns
    if beyond and width > 1:
        raise ModelError(
            f"row {numbers[beyond[0]]} has more cells than there are headings; a decimal comma "
            "needs quotes round it, or semicolons between the cells"
        )
    return list(texts)


def _with_unit(text: str, unit: str) -> str:
    unit = unit.strip("()[] ")
    return text if unit in MISSING or Heading.of(text).unit == unit.lower() else f"{text} ({unit})"


def read_table(
    path: Path,
    notes: list[str],
    answers: Answers,
    *,
    is_key: IsKey | None = None,
    most_rows: int | None = None,
) -> InputTable:
    """A file's table, less any repeats of its headings, as where exports were joined.

    With `is_key`, the headings are the row with the most keys. Without it they are the words
    above the values, and may be missing.
    """
    grids = read_grids(path, notes, is_key, answers, most_rows)
    place: int | None
    if is_key:
        grid, place = _keyed_heading(grids, is_key, path.name, notes)
    else:
        grid, place = _measured_heading(grids, path.name, notes)
    texts = [""] * grid.cells.shape[1]
    start = 0
    above = []
    if place is not None:
        texts = _aligned_headings(grid, place)
        start = place + 1
        above = list(zip(grid.numbers[:place].tolist(), grid.cells[:place].tolist(), strict=True))
        if start < len(grid.cells) and _is_units(units := grid.cells[start].tolist()):
            texts = list(map(_with_unit, texts, units))
            start += 1
    headings = list(map(Heading.of, texts))
    cells = grid.cells[start:]
    separator = "," if grid.quoted and not grid.separator else grid.separator
    is_cut = len(grid.cells) == most_rows
    table = InputTable(path.name, headings, cells, grid.numbers[start:], above, separator, is_cut)
    return table if place is None else table.only((cells != grid.cells[place]).any(axis=1))


def frame_table(frame: pd.DataFrame) -> InputTable:
    """A DataFrame as a table, with rows numbered from 1. A named or dated index is a column."""
    check_size(*frame.shape)
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.empty(frame.shape, dtype=object)
    for place, (_, column) in enumerate(frame.items()):
        codes, values = column.factorize()
        texts = [text.strip() for text in values.astype(str).tolist()]
        if column.dtype.kind in "iuf":
            texts = [Stored(text.removesuffix(".0")) for text in texts]
        cells[:, place] = np.array([*texts, ""], dtype=object)[codes]
    headings = [Heading.of(str(name)) for name in frame.columns]
    return InputTable("the DataFrame", headings, cells, np.arange(1, len(frame) + 1))
