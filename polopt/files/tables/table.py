"""The one reader of tables: it settles the headings, the rows and the decimal mark of a file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from polopt.arrays.times import Bools, Ints
from polopt.files.tables.grids import Cells, Grid, is_filled, read_grids
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.separators import IsKey, counts_rows
from polopt.files.tables.units import Heading, is_value, rate_unit, time_unit
from polopt.runtime.errors import ModelError

MISSING = frozenset(
    ("", "-", "\u2013", "\u2014", "NA", "N/A", "n/a", "N/a", "#N/A", "<NA>", "NaN", "nan", "NaT")
)
"""What people, R, numpy, pandas and Excel write where there is no value."""

# Titles and settings may take this many rows above the headings.
_TOP_ROWS = 60
# A column's kind is judged on this many rows from all over it. Every cell is checked when read.
_ROWS_JUDGED = 60
_SPOILT = re.compile(
    r"[+-]?inf(inity)?|#[\w/]+[!?]|(about|approx\.?|ca\.?) \d+\S*"
    r"|\d+[.,]\d\S*|[\d.,]+ ?#.*|[<>~] ?\d\S*",
    re.I,
)

Row = tuple[int, list[str]]
"""A row's number as the user sees it, and its cells."""


@dataclass(frozen=True)
class Table:
    """The rows below a file's headings, and those `above` them. A heading may be empty.

    `is_cut` says that reading stopped before the end of the file.
    """

    name: str
    headings: list[Heading]
    cells: Cells
    numbers: Ints
    style: NumberStyle
    above: list[Row]
    is_cut: bool = False

    def rows(self) -> list[Row]:
        return list(zip(self.numbers.tolist(), self.cells.tolist(), strict=True))

    def only(self, kept: Bools) -> Table:
        if kept.all():
            return self
        return replace(self, cells=self.cells[kept], numbers=self.numbers[kept])

    def label(self, column: int) -> str:
        """A column's heading, or else its number."""
        return self.headings[column].text.lstrip("# ") or str(column + 1)


def rows_named(numbers: Sequence[int], name: str) -> str:
    """`Row 4 of a.csv` or `Rows 4, 5, 6 and 20 more of a.csv`, to begin a sentence."""
    shown = ", ".join(map(str, numbers[:5]))
    more = f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
    return f"Row{'s' * (len(numbers) > 1)} {shown}{more} of {name}"


def left_out(numbers: Sequence[int], name: str, why: str) -> str:
    return f"{rows_named(numbers, name)} {'were' if len(numbers) > 1 else 'was'} left out: {why}."


def is_comment(cell: str) -> bool:
    return cell.startswith(("#", "//")) and cell not in MISSING and not _SPOILT.fullmatch(cell)


def holds_data(cells: Sequence[str]) -> bool:
    """Whether a row has a value in it, even behind a comment mark."""
    return any(is_value(cell.lstrip("#/ ")) for cell in cells)


def value_columns(cells: Cells) -> list[int]:
    """The columns in which a fair share of what is filled in are values."""
    columns = []
    for place, column in enumerate(cells.T):
        spread = column[:: max(len(column) // _ROWS_JUDGED, 1)]
        filled = spread if is_filled(spread).all() else column[is_filled(column)]
        spread = filled[:: max(len(filled) // _ROWS_JUDGED, 1)]
        judged = [cell for cell in spread if cell not in MISSING and not is_comment(cell)]
        if 4 * sum(map(is_value, judged)) >= len(judged) > 0:
            columns.append(place)
    return columns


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
    valued = value_columns(grid.cells)
    if not grid.cells[0, 0] and valued == [0]:
        return 0  # only the index has values, so the cells below are at fault and not these
    if _is_numbered_heading(grid, valued, name, notes):
        return 0
    heading, below_data = None, False
    for place, row in enumerate(grid.cells[:_TOP_ROWS].tolist()):
        over = [row[column] for column in valued if row[column]]
        if holds_data(over) or any(map(_SPOILT.fullmatch, over)):
            below_data = below_data or not is_comment(row[0])
        elif set(over) <= MISSING:
            continue
        elif below_data:
            if len(over) == len(valued) and _ends_preamble(grid, place, heading):
                heading, below_data = place, False
        elif heading is None or not _is_remark(grid, place, heading):
            heading = place
    return heading


def _ends_preamble(grid: Grid, place: int, heading: int | None) -> bool:
    """Whether a row of words under some values is the headings, and those were only about them."""
    row, height = grid.cells[place].tolist(), len(grid.cells)
    if heading is not None:
        follows_gap = grid.numbers[place] > grid.numbers[place - 1] + 1
        if not follows_gap or row == grid.cells[heading].tolist():
            return False
    has_most_below = place + 1 < height and 2 * place < height + 2
    return has_most_below and sum(map(bool, row)) > 1 and not is_comment(row[0])


def _is_remark(grid: Grid, place: int, heading: int) -> bool:
    """Whether a row of words only adds to the headings above it: a comment, or their units."""
    row, above = grid.cells[place].tolist(), grid.cells[heading].tolist()
    if is_comment(row[0]):
        return not is_comment(above[0])
    as_wide = sum(map(bool, above)) >= sum(map(bool, row))
    return place == heading + 1 and as_wide and _is_units(row) and not is_comment(above[0])


def _measured_heading(grids: list[Grid], name: str, notes: list[str]) -> tuple[Grid, int | None]:
    """The worksheet with the most values, and the row of its headings."""
    valued = [grid for grid in grids if value_columns(grid.cells)] or grids[:1]
    grid = max(valued, key=lambda each: len(each.cells))
    if len(valued) > 1:
        notes.append(f"{name} has several worksheets with numbers; {grid.title!r} was read.")
    if len(grid.cells) == 1 and grid.cells.size > 2 and all(map(is_number, grid.cells[0])):
        grid = grid.transposed()
    return grid, _plain_heading(grid, name, notes)


def _aligned_headings(grid: Grid, place: int) -> list[str]:
    """The headings, each over its column. R writes none over its row names."""
    texts, width = grid.cells[place].tolist(), int(grid.widths[place])
    body, numbers = grid.cells[place + 1 :], grid.numbers[place + 1 :]
    if grid.separator is None or not len(body):
        return list(texts)
    width = sum(map(bool, texts)) if grid.separator == " " else width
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


def _style(grid: Grid, cells: Cells) -> NumberStyle:
    """Where no number proves a mark, 1.234 is unclear beside semicolons or other commas."""
    flat = cells.ravel().tolist()
    has_commas = "," in "".join(flat)
    if not has_commas and grid.separator != ";":
        return NumberStyle(".")
    has_commas = has_commas and any("," in cell and is_value(cell) for cell in flat)
    is_comma_separated = grid.separator == "," or (grid.separator == "" and grid.quoted)
    unclear = grid.separator == ";" or (has_commas and not is_comma_separated)
    return NumberStyle.of(flat, None if unclear else ".")


def _repeats(cells: Cells, row: Cells) -> Bools:
    """The rows that are this one again, as where exports were joined."""
    found = np.zeros(len(cells), dtype=bool)
    likely = np.flatnonzero(cells[:, -1] == row[-1])
    found[likely] = (cells[likely] == row).all(axis=1)
    return found


def _with_unit(text: str, unit: str) -> str:
    unit = unit.strip("()[] ")
    return text if unit in MISSING or Heading.of(text).unit == unit.lower() else f"{text} ({unit})"


def read_table(
    path: Path,
    notes: list[str],
    *,
    is_key: IsKey | None = None,
    column: str | int | None = None,
    most_rows: int | None = None,
) -> Table:
    """A file's table, less any repeats of its headings.

    With `is_key`, the headings are the row with the most keys. Without it they are the words
    above the values, and may be missing. `column` is the one wanted, if the user named it.
    """
    grids = read_grids(path, notes, is_key, column, most_rows)
    place: int | None
    if is_key:
        grid, place = _keyed_heading(grids, is_key, path.name, notes)
    else:
        grid, place = _measured_heading(grids, path.name, notes)
    texts, start, above = [""] * grid.cells.shape[1], 0, []
    if place is not None:
        texts, start = _aligned_headings(grid, place), place + 1
        above = list(zip(grid.numbers[:place].tolist(), grid.cells[:place].tolist(), strict=True))
        if start < len(grid.cells) and _is_units(units := grid.cells[start].tolist()):
            texts = list(map(_with_unit, texts, units))
            start += 1
    cells, numbers = grid.cells[start:], grid.numbers[start:]
    headings = list(map(Heading.of, texts))
    # Names prove nothing about the decimal mark, but settings above the headings do.
    numeric = [n for n, heading in enumerate(headings) if "name" not in heading.words]
    style = _style(grid, grid.cells if is_key and above else cells[:, numeric])
    table = Table(path.name, headings, cells, numbers, style, above, len(grid.cells) == most_rows)
    return table if place is None else table.only(~_repeats(cells, grid.cells[place]))
