"""The cells under a file's headings, and the decimal mark of each column."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Bools, Ints
from polopt.files.tables import vocabulary
from polopt.files.tables.grids import Cells, is_filled
from polopt.files.tables.numbers import NumberStyle, proven_marks, shapes_of
from polopt.files.tables.units import is_value
from polopt.files.tables.vocabulary import Heading

MISSING = frozenset(
    ("", "-", "\u2013", "\u2014", "NA", "N/A", "n/a", "N/a", "#N/A", "<NA>", "NaN", "nan", "NaT")
)
"""What people, R, numpy, pandas and Excel write where there is no value."""
UNMEASURED = MISSING | {"NULL", "null", "Null", "None", "none", "\\N", "NAN", "na", "#NV"}
"""The same among measurements. In a sheet, `none` is a value."""

# A column's kind is judged on about this many rows from all over it. Reading checks every cell.
_ROWS_JUDGED = 100
ROWS_NAMED = 5
_NETWORK_PATH = re.compile(r"//[\w.-]+/")

SPOILT = re.compile(
    r"""
      [+-]? inf(inity)?
    | \# [\w/]+ [!?]                         # a spreadsheet's error, such as #DIV/0!
    | (about|approx\.?|ca\.?) [ ] \d+ \S*
    | \d+ [.,] \d \S*                        # a decimal with something stuck to it
    | [\d.,]+ [ ]? \# .*                     # a number and a comment
    | [<>~] [ ]? \d \S*
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""A cell that was meant as a value and cannot be read. It is no heading and no comment."""

_Kind = TypeVar("_Kind", bound=np.generic)
NumberedRow = tuple[int, list[str]]
"""A row's number as the user sees it, and its cells."""


@dataclass(frozen=True)
class InputTable:
    """The rows below a file's headings, and those `above` them. A heading may be empty.

    `separator` is None for a worksheet. `is_cut` says that reading stopped before the file's end.
    `row_numbers` are those that the user sees. `marks_left_out` are the decimal marks
    that the table proved before some of its rows were left out.
    """

    name: str
    headings: list[Heading]
    cells: Cells
    row_numbers: Ints
    above: Sequence[NumberedRow] = ()
    separator: str | None = None
    is_cut: bool = False
    marks_left_out: frozenset[str] = frozenset()

    def rows(self) -> list[NumberedRow]:
        return list(zip(self.row_numbers.tolist(), self.cells.tolist(), strict=True))

    def only(self, kept: Bools) -> InputTable:
        """Return the table with only the rows that `kept` marks."""
        if kept.all():
            return self
        cells = self.cells[kept]
        numbers = self.row_numbers[kept]
        return replace(
            self, cells=cells, row_numbers=numbers, marks_left_out=frozenset(self._marks)
        )

    def label(self, column: int) -> str:
        """Return a column's heading, or else its number."""
        return self.headings[column].text.lstrip("# ") or str(column + 1)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table proves. Names and IP addresses prove nothing."""
        places = [
            place
            for place, heading in enumerate(self.headings)
            if vocabulary.NAME not in heading.words
        ]
        cells = spread(self.cells)[:, places].ravel().tolist()
        cells += [row[1] for _, row in self.above if len(row) > 1]  # the values of settings
        return proven_marks(shape for shape in shapes_of(cells) if shape.count(".") < 3)

    def style_of(self, cells: Sequence[str], notes: list[str], remedy: str = "") -> NumberStyle:
        """Return the decimal mark that these cells prove, or else the table, or its separator.

        Where none does, 1.250 beside 980 is doubted. `remedy` is given if the user can be asked.
        """
        likelier = "," if self.separator == ";" else "."
        unknown = NumberStyle(None, remedy, likelier) if remedy else NumberStyle(None)
        shapes = shapes_of(cells)
        marks = proven_marks(shapes) or self._marks or self.marks_left_out
        if len(marks) == 1:
            return NumberStyle(min(marks))
        if marks:
            return unknown
        return self._customary_style(cells, shapes, unknown, notes, can_ask=bool(remedy))

    def _customary_style(
        self,
        cells: Sequence[str],
        shapes: set[str],
        unknown: NumberStyle,
        notes: list[str],
        *,
        can_ask: bool,
    ) -> NumberStyle:
        """Return the mark for numbers that all fit both, as 1,250 and 1.250 do, or `unknown`."""
        has_commas = any("," in shape for shape in shapes)
        has_points = any("." in shape for shape in shapes)
        is_csv = self.separator == ","
        if not has_commas and (is_csv or not has_points):
            return NumberStyle(".")
        marked = [cell for cell in cells[: _ROWS_JUDGED**2] if "." in cell or "," in cell]
        looks_grouped = _looks_grouped(marked, shapes)
        if has_commas and is_csv and looks_grouped:
            return NumberStyle(".")

        may_assume_point = (is_csv and not can_ask) if has_commas else not looks_grouped
        # Semicolons separate cells where the comma is the decimal mark.
        if self.separator == ";" or not may_assume_point:
            return unknown
        if marked:
            notes.append(
                f"{marked[0]!r} in {self.name} was read with the point as the decimal mark, which "
                f"none of its numbers proves. To settle it, {unknown.remedy}."
            )
        return NumberStyle(".")


def _looks_grouped(marked: Sequence[str], shapes: set[str]) -> bool:
    """Return whether the marks seem to group thousands, as in 1.250 beside 980, or 1,250 and 12."""
    if "111" in shapes:
        return True
    # A writer that gives whole numbers no decimals would not end a decimal in a zero either.
    ends_in_zero = any(cell.endswith("0") and "," in cell for cell in marked)
    return ends_in_zero and any(map(str.isdigit, shapes))


def spread(cells: NDArray[_Kind]) -> NDArray[_Kind]:
    """Return evenly spaced rows, by which to judge them all."""
    step = max(len(cells) // _ROWS_JUDGED, 1)
    return cells[::step]


def rows_named(numbers: Sequence[int], name: str) -> str:
    """Return `Row 4 of a.csv` or `Rows 4, 5, 6, 7, 8 and 20 more of a.csv`, to begin a sentence."""
    noun = "Rows" if len(numbers) > 1 else "Row"
    shown = ", ".join(map(str, numbers[:ROWS_NAMED]))
    if len(numbers) > ROWS_NAMED:
        shown += f" and {len(numbers) - ROWS_NAMED} more"
    return f"{noun} {shown} of {name}"


def left_out(numbers: Sequence[int], name: str, why: str) -> str:
    """Return the note that these rows of a file were left out, and why."""
    verb = "were" if len(numbers) > 1 else "was"
    return f"{rows_named(numbers, name)} {verb} left out: {why}."


def is_comment(cell: str) -> bool:
    """Return whether a cell begins with a comment mark. #N/A and //host/share are no comments."""
    if not cell.startswith(("#", "//")) or _NETWORK_PATH.match(cell):
        return False
    return cell not in UNMEASURED and not SPOILT.fullmatch(cell)


def holds_data(cells: Sequence[str]) -> bool:
    """Return whether a row has a value in it, even behind a comment mark."""
    return any(is_value(cell.lstrip("#/ ")) for cell in cells)


def holds_values(column: Cells) -> bool:
    """Return whether at least a quarter of a column's filled cells are values."""
    sample = spread(column)
    if not is_filled(sample).all():  # a sparse column may have nothing in the rows that were taken
        sample = spread(column[is_filled(column)])
    judged = [cell for cell in sample if cell not in UNMEASURED and not is_comment(cell)]
    enough = math.ceil(len(judged) / 4)
    # Telling a date is slow, so each text is judged once, and only until enough are values.
    values = islice(filter(cache(is_value), judged), enough)
    return len(list(values)) == enough > 0
