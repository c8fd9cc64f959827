"""The cells under a file's headings, and the decimal mark of each column."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from polopt.arrays.times import Bools, Ints
from polopt.files.tables.grids import Cells, is_filled
from polopt.files.tables.numbers import NumberStyle, proven_marks, shapes_of
from polopt.files.tables.units import Heading, is_value

MISSING = frozenset(
    ("", "-", "\u2013", "\u2014", "NA", "N/A", "n/a", "N/a", "#N/A", "<NA>", "NaN", "nan", "NaT")
)
"""What people, R, numpy, pandas and Excel write where there is no value."""
UNMEASURED = MISSING | {"NULL", "null", "Null", "None", "none", "\\N", "NAN", "na", "#NV"}
"""The same among measurements. In a sheet, `none` is a value."""

# A column's kind is judged on about this many rows from all over it. Reading checks every cell.
_ROWS_JUDGED = 100
SPOILT = re.compile(
    r"[+-]?inf(inity)?|#[\w/]+[!?]|(about|approx\.?|ca\.?) \d+\S*"
    r"|\d+[.,]\d\S*|[\d.,]+ ?#.*|[<>~] ?\d\S*",
    re.I,
)

NumberedRow = tuple[int, list[str]]
"""A row's number as the user sees it, and its cells."""


@dataclass(frozen=True)
class InputTable:
    """The rows below a file's headings, and those `above` them. A heading may be empty.

    `separator` is None for a worksheet. `is_cut` says that reading stopped before the file's end.
    """

    name: str
    headings: list[Heading]
    cells: Cells
    numbers: Ints
    above: Sequence[NumberedRow] = ()
    separator: str | None = None
    is_cut: bool = False
    marks_left_out: frozenset[str] = frozenset()

    def rows(self) -> list[NumberedRow]:
        return list(zip(self.numbers.tolist(), self.cells.tolist(), strict=True))

    def only(self, kept: Bools) -> InputTable:
        if kept.all():
            return self
        cells = self.cells[kept]
        numbers = self.numbers[kept]
        return replace(self, cells=cells, numbers=numbers, marks_left_out=frozenset(self._marks))

    def label(self, column: int) -> str:
        """A column's heading, or else its number."""
        return self.headings[column].text.lstrip("# ") or str(column + 1)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table proves. Names and IP addresses prove nothing."""
        places = [n for n, heading in enumerate(self.headings) if "name" not in heading.words]
        cells = spread(self.cells)[:, places].ravel().tolist()
        cells += [row[1] for _, row in self.above if len(row) > 1]
        return proven_marks(shape for shape in shapes_of(cells) if shape.count(".") < 3)

    def style_of(self, cells: Sequence[str], notes: list[str], remedy: str = "") -> NumberStyle:
        """The decimal mark that these cells prove, or else the table, or else its separator.

        Where none does, 1.250 beside 980 is doubted. `remedy` is given if the user can be asked.
        """
        shapes = shapes_of(cells)
        marks = proven_marks(shapes) or self._marks or self.marks_left_out
        unknown = NumberStyle(None, remedy) if remedy else NumberStyle(None)
        if marks:
            return NumberStyle(min(marks)) if len(marks) == 1 else unknown
        used = {mark for shape in shapes for mark in ".," if mark in shape}
        if not used or (used == {"."} and self.separator == ","):
            return NumberStyle(".")
        marked = [cell for cell in cells[: _ROWS_JUDGED**2] if "." in cell or "," in cell]
        is_padded = any(cell.endswith("0") and "," in cell for cell in marked)
        looks_grouped = "111" in shapes or (is_padded and any(map(str.isdigit, shapes)))
        if "," in used and self.separator == "," and looks_grouped:
            return NumberStyle(".")
        is_usual = self.separator == "," and not remedy if "," in used else not looks_grouped
        if self.separator == ";" or not is_usual:
            return unknown
        notes += [
            f"{cell!r} in {self.name} was read with the point as the decimal mark, which none of "
            f"its numbers proves. To settle it, {unknown.remedy}."
            for cell in marked[:1]
        ]
        return NumberStyle(".")


def spread(cells: Cells) -> Cells:
    """Evenly spaced rows, by which to judge them all."""
    return cells[:: max(len(cells) // _ROWS_JUDGED, 1)]


def rows_named(numbers: Sequence[int], name: str) -> str:
    """`Row 4 of a.csv` or `Rows 4, 5, 6 and 20 more of a.csv`, to begin a sentence."""
    shown = ", ".join(map(str, numbers[:5]))
    more = f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
    return f"Row{'s' * (len(numbers) > 1)} {shown}{more} of {name}"


def left_out(numbers: Sequence[int], name: str, why: str) -> str:
    return f"{rows_named(numbers, name)} {'were' if len(numbers) > 1 else 'was'} left out: {why}."


def is_comment(cell: str) -> bool:
    """Whether it begins with a comment mark, and is no path such as //host/share."""
    is_marked = cell.startswith(("#", "//")) and not re.match(r"//[\w.-]+/", cell)
    return is_marked and cell not in UNMEASURED and not SPOILT.fullmatch(cell)


def holds_data(cells: Sequence[str]) -> bool:
    """Whether a row has a value in it, even behind a comment mark."""
    return any(is_value(cell.lstrip("#/ ")) for cell in cells)


def holds_values(column: Cells) -> bool:
    """Whether a fair share of what is filled in are values."""
    filled = column if is_filled(spread(column)).all() else column[is_filled(column)]
    judged = [cell for cell in spread(filled) if cell not in UNMEASURED and not is_comment(cell)]
    return 4 * sum(map(is_value, judged)) >= len(judged) > 0
