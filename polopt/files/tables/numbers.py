"""Numbers as spreadsheets write them: decimal commas, grouped thousands, percentages."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from polopt.arrays.times import Floats
from polopt.files.tables.ambiguity import AmbiguityError
from polopt.runtime.errors import ModelError

_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_WITH_DECIMAL_POINT = re.compile(
    r"""
    [+-]?
    (
        ( \d+ | [1-9]\d{0,2} (,\d{2,3})* ,\d{3} )   # 1234567, 1,234,567 or India's 12,34,567
        (\.\d*)?
      | \.\d+
    )
    ([eE][+-]?\d+)?
    """,
    re.ASCII | re.VERBOSE,
)
_WITH_DECIMAL_COMMA = re.compile(
    r"""
    [+-]?
    (
        ( \d+ | [1-9]\d{0,2} (\.\d{3})+ )   # 1234567 or 1.234.567
        (,\d+)?
      | ,\d+
    )
    ([eE][+-]?\d+)?
    """,
    re.ASCII | re.VERBOSE,
)
_NUMBER_BY_MARK = {".": _WITH_DECIMAL_POINT, ",": _WITH_DECIMAL_COMMA}
_THOUSANDS_BY_MARK = {".": ",", ",": "."}
_HEXADECIMAL = re.compile(r"0[xX][0-9a-fA-F]{1,16}")
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d) ?[^\W\d]+$")
_OF_PLAIN_NUMBERS = b"0123456789eE+-.\n"
# Beyond any measurement, and small enough that sums and squares stay finite.
_HUGE = 1e100
_ALL_ONES = str.maketrans("23456789", "11111111")
_CELLS_AT_ONCE = 100_000


class Stored(str):
    """The text of a number that a workbook stored as a number, so that its point is a point."""

    __slots__ = ()


class DayFraction(Stored):
    """A fraction that its format shows as 0, which is how pandas stores a duration, in days."""

    __slots__ = ()


def _bare(text: str) -> str:
    """Return a number's text in base ten, with no spaces between thousands and no percent sign."""
    if _HEXADECIMAL.fullmatch(text):
        return str(int(text, 16))
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return _SPACE_BETWEEN_THOUSANDS.sub("", text).removesuffix("%").strip()


def _possible_marks(bare: str) -> list[str]:
    """Return the decimal marks under which this is a number. Both fit 1,234 and 12."""
    return [mark for mark, pattern in _NUMBER_BY_MARK.items() if pattern.fullmatch(bare)]


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return bool(_possible_marks(_bare(cell)))


def is_made_of(text: str, characters: bytes) -> bool:
    """Return whether a text has only these characters, far faster than a regular expression."""
    return not text.encode().translate(None, characters)


def shapes_of(cells: Sequence[str]) -> set[str]:
    """Return the shapes of the typed numbers among some cells: that of `0.25 ms` is `0.11`.

    Every digit but a leading zero becomes 1. A million cells then have only a few shapes, and
    those show the decimal mark as well as the cells do.
    """
    shapes: set[str] = set()
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        batch = cells[start : start + _CELLS_AT_ONCE]
        typed = [cell for cell in batch if type(cell) is str]  # that is, not `Stored`
        text = "\n".join(["", *typed])
        # Leading zeros hide as NUL while the other digits are replaced.
        text = text.replace("\n0", "\n\0")
        text = text.replace("0", "1").translate(_ALL_ONES)
        text = text.replace("\0", "0")
        shapes.update(text.split("\n"))
    bare_shapes = (_bare(_UNIT_AFTER_NUMBER.sub("", shape)) for shape in shapes)
    return {shape for shape in bare_shapes if _possible_marks(shape)}


def proven_marks(shapes: Iterable[str]) -> set[str]:
    """Return each decimal mark that is the only possible one for some shape."""
    return {marks[0] for marks in map(_possible_marks, shapes) if len(marks) == 1}


@dataclass(frozen=True)
class NumberStyle:
    """A column's decimal mark. If that is not known, `remedy` says how to settle it.

    `likelier` is the mark to propose then.
    """

    decimal: str | None
    remedy: str = "write a fourth decimal, or leave the separator out"
    likelier: str = "."

    def read(self, cell: str) -> float:
        """Return a cell's number. One that fits only the other decimal mark is read by that."""
        if isinstance(cell, Stored):
            return float(cell)
        text = _bare(cell)
        readings = {}
        for mark in _possible_marks(text):
            ungrouped = text.replace(_THOUSANDS_BY_MARK[mark], "")
            readings[mark] = float(ungrouped.replace(",", "."))
        if not readings:
            raise ModelError(f"must be a number, got {cell!r:.80}")
        if len(set(readings.values())) > 1 and self.decimal is None:
            small, large = sorted(readings.values(), key=abs)
            doubt = f"{cell!r} could be {small:g} or {large:g}; {self.remedy}"
            raise AmbiguityError(doubt, decimal=self.likelier)
        first_reading = next(iter(readings.values()))
        value = readings.get(self.decimal or ".", first_reading)
        if not abs(value) < _HUGE:
            raise ModelError(f"{cell!r:.80} is too large")
        if cell.endswith("%"):
            return value / 100
        return value

    def read_plain(self, cells: Sequence[str]) -> Floats | None:
        """Read all the cells at once, by numpy. Return None if any needs the care of `read`."""
        text = "\n".join(cells)
        if self.decimal != "." and "." in text:
            return None
        if self.decimal == ",":
            text = text.replace(",", ".")
        if not is_made_of(text, _OF_PLAIN_NUMBERS):
            return None
        with_points = text.split("\n") if self.decimal == "," else cells
        try:
            values = np.array(with_points, dtype=float)
        except ValueError:
            return None
        # The counts differ if a cell has a line break in it.
        if len(values) == len(cells) and (np.abs(values) < _HUGE).all():
            return values
        return None
