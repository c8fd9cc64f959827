"""Find the row of headings in a grid, below any titles and settings, and align it with the data."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polopt.files.tables.grids import Cells, Grid, is_filled
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.separators import IsKey, counts_rows
from polopt.files.tables.table import (
    MISSING,
    SPOILT,
    UNMEASURED,
    holds_data,
    holds_values,
    is_comment,
    rows_named,
)
from polopt.files.tables.units import is_value, rate_unit
from polopt.runtime.errors import ModelError
from polopt.runtime.units import time_unit

# Titles and settings may take this many rows above the headings.
_TOP_ROWS = 60


class _KeyRow(NamedTuple):
    """The row of a grid that has the most keys in it."""

    grid: Grid
    place: int
    key_count: int


def is_row_of_units(cells: Sequence[str]) -> bool:
    """Return whether a row only gives the units of the headings above it."""
    units = [cell.strip("()[] ") for cell in cells if cell not in MISSING]
    if not units:
        return set(cells) <= {"", "-"}
    of_time = [unit for unit in units if time_unit(unit) or rate_unit(unit)]
    return 2 * len(of_time) >= len(units) and not holds_data(cells)


def _key_row(grid: Grid, is_key: IsKey) -> _KeyRow:
    """Return the row with the most keys. In a tie, one without values wins, and then the first."""
    rows = grid.cells[:_TOP_ROWS].tolist()
    merits = [(sum(map(is_key, row)), not holds_data(row)) for row in rows]
    place = merits.index(max(merits))
    key_count, _ = merits[place]
    return _KeyRow(grid, place, key_count)


def _upright(grid: Grid, is_key: IsKey) -> Grid:
    """Turn a sheet that has its keys down the first column, and a column for each queue."""
    has_keys_down = len(grid.cells) <= _TOP_ROWS and sum(map(is_key, grid.cells[:, 0])) > 2
    if has_keys_down and _key_row(grid, is_key).key_count < 2:
        return grid.transposed()
    return grid


def headings_by_keys(
    grids: list[Grid], is_key: IsKey, name: str, notes: list[str]
) -> tuple[Grid, int]:
    """Return the first worksheet that has a row of keys, and the place of that row."""
    rows = [_key_row(_upright(grid, is_key), is_key) for grid in grids]
    most_keys = max(row.key_count for row in rows)
    if most_keys == 0:
        raise ModelError(
            "no row names the columns; head them with keys such as name, rate, service"
        )
    # One key may be chance, so it counts only if no worksheet has two.
    first, *others = [row for row in rows if row.key_count >= min(most_keys, 2)]
    if others:
        notes.append(f"{name} has several worksheets of queues; {first.grid.title!r} was read.")
    return first.grid, first.place


def _has_numbers_as_headings(
    grid: Grid, value_columns: list[int], name: str, notes: list[str]
) -> bool:
    """Return whether the first row is the 0, 1, ... with which pandas heads unnamed columns."""
    first_row = grid.cells[0].tolist()
    has_index = len(first_row) > 1 and not is_value(first_row[0])
    labels = first_row[1:] if has_index else first_row
    if len(grid.cells) < 2 or labels[0] != "0" or not counts_rows(labels):
        return False
    if has_index and (not first_row[0] or 0 in value_columns):
        return True

    below = [cell for cell in grid.cells[1:_TOP_ROWS, -1] if is_number(cell)]
    values = [NumberStyle(".").read(cell) for cell in below]
    if len(values) > 3 and all(earlier < later for earlier, later in pairwise(values)):
        return False  # a clock that starts at 0

    # Among decimals, pandas would have written a value of 0 as 0.0. A workbook drops every `.0`,
    # so there one decimal is enough.
    has_decimals = [not cell.isdecimal() for cell in below]
    is_heading = any(has_decimals) if grid.separator is None else all(has_decimals)
    taken = "as a heading, and left out" if is_heading else "as data; if it is a heading, rename it"
    notes.append(
        f"{rows_named([grid.row_numbers[0]], name)} holds {', '.join(labels)}, which is how pandas "
        f"heads columns that have no name. It was taken {taken}."
    )
    return is_heading


def _count_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _ends_preamble(grid: Grid, place: int, heading: int | None) -> bool:
    """Return whether words under some values are the headings, and those values a preamble.

    `heading` is the row that has been taken for the headings so far.
    """
    row = grid.cells[place].tolist()
    if heading is not None:
        follows_gap = grid.row_numbers[place] > grid.row_numbers[place - 1] + 1
        if not follows_gap or row == grid.cells[heading].tolist():
            return False
    height = len(grid.cells)
    has_most_below = place + 1 < height and 2 * place < height + 2
    return has_most_below and _count_filled(row) > 1 and not is_comment(row[0])


def _is_remark(grid: Grid, place: int, heading: int) -> bool:
    """Return whether a row of words only adds to the headings above: a comment, or their units."""
    row = grid.cells[place].tolist()
    headings = grid.cells[heading].tolist()
    if is_comment(headings[0]):
        return False
    if is_comment(row[0]):
        return True
    is_no_wider = _count_filled(row) <= _count_filled(headings)
    return place == heading + 1 and is_no_wider and is_row_of_units(row)


def _words_above_values(grid: Grid, name: str, notes: list[str]) -> int | None:
    """Return the place of the last row of words above the values, if there is one."""
    value_columns = [place for place, column in enumerate(grid.cells.T) if holds_values(column)]
    if not grid.cells[0, 0] and value_columns == [0]:
        return 0  # only the index has values, so the cells below are at fault and not these
    if _has_numbers_as_headings(grid, value_columns, name, notes):
        return 0

    heading = None
    is_below_data = False
    for place, row in enumerate(grid.cells[:_TOP_ROWS].tolist()):
        cells = [row[column] for column in value_columns if row[column]]
        if holds_data(cells) or any(map(SPOILT.fullmatch, cells)):
            if not is_comment(row[0]):
                is_below_data = True
        elif set(cells) <= UNMEASURED:
            continue
        elif is_below_data:
            if len(cells) == len(value_columns) and _ends_preamble(grid, place, heading):
                heading = place
                is_below_data = False
        elif heading is None or not _is_remark(grid, place, heading):
            heading = place
    return heading


def headings_by_values(grids: list[Grid], name: str, notes: list[str]) -> tuple[Grid, int | None]:
    """Return the longest worksheet of values, and the place of its headings if it has any."""
    with_values = [grid for grid in grids if any(map(holds_values, grid.cells.T))]
    grid = max(with_values, key=lambda candidate: len(candidate.cells), default=grids[0])
    if len(with_values) > 1:
        notes.append(f"{name} has several worksheets with numbers; {grid.title!r} was read.")
    if len(grid.cells) == 1 and grid.cells.size > 2 and all(map(is_number, grid.cells[0])):
        grid = grid.transposed()  # samples that were written in one line
    return grid, _words_above_values(grid, name, notes)


def _begins_with_row_names(grid: Grid, body: Cells) -> bool:
    """Return whether the first column of the body looks like the row names that R writes."""
    if grid.quoted:
        return True
    labels = body[:, 0].tolist()
    are_names = all(map(str.isdecimal, labels)) or not is_value(labels[0])
    return are_names and grid.separator in ("", " ", "\t") and len(set(labels)) == len(labels)


def aligned_headings(grid: Grid, place: int) -> list[str]:
    """Return the headings in a row, each over its column. R writes none over its row names."""
    texts: list[str] = grid.cells[place].tolist()
    body = grid.cells[place + 1 :]
    if grid.separator is None or len(body) == 0:
        return texts
    width = int(grid.widths[place])
    if grid.separator == " " and any(texts):  # spaces at the end of a line make no cell
        width = max(number for number, text in enumerate(texts, 1) if text)

    longer_rows = np.flatnonzero(is_filled(body[:, width:]).any(axis=1)).tolist()
    longer_rows = [row for row in longer_rows if not is_comment(body[row, 0])]
    are_all_one_longer = len(longer_rows) == len(body) and not is_filled(body[:, width + 1 :]).any()
    if are_all_one_longer and _begins_with_row_names(grid, body):
        return ["", *texts[:-1]]
    if grid.separator == " " and not is_filled(body[:, width - 1]).any():
        return [""] * len(texts)  # a title, which spaces split into more words than columns
    if longer_rows and width > 1:
        number = grid.row_numbers[place + 1 + longer_rows[0]]
        raise ModelError(
            f"row {number} has more cells than there are headings; a decimal comma "
            "needs quotes round it, or semicolons between the cells"
        )
    return texts
