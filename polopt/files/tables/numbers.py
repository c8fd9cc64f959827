"""Numbers as spreadsheets write them: decimal commas, grouped thousands, percentages."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from polopt.runtime.errors import ModelError

_SPACING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# 1,234 and 1.234 are a little over one, or over a thousand, depending on who wrote them.
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _bare(text: str) -> str | None:
    """The digits and marks of a number; None if the text is not one."""
    text = (
        _SPACING.sub("", unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
        .removesuffix("%")
        .strip()
    )
    return text if _NUMBER.fullmatch(text) else None


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves, if it proves one."""
    marks = [character for character in text if character in ".,"]
    if not marks or _EITHER_WAY.fullmatch(text):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return _bare(cell) is not None
    return isinstance(cell, int | float) and not isinstance(cell, bool)


@dataclass(frozen=True)
class NumberStyle:
    """A file's decimal mark, where its numbers or its delimiter settle that."""

    decimal: str | None

    @classmethod
    def of(cls, cells: Iterable[object], usual: str | None) -> NumberStyle:
        bare = (_bare(cell) for cell in cells if isinstance(cell, str))
        proven = {_decimal_mark(text) for text in bare if text} - {None}
        return cls(proven.pop() if len(proven) == 1 else None if proven else usual)

    def read(self, cell: object) -> float:
        if not is_number(cell):
            raise ModelError(f"must be a number, got {cell!r}")
        if not isinstance(cell, str):
            return cell  # type: ignore[return-value]
        text = _bare(cell) or ""
        decimal = _decimal_mark(text) or self.decimal
        if decimal is None and _EITHER_WAY.fullmatch(text):
            raise ModelError(
                f"{cell!r} could be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}; write "
                "a fourth decimal, or leave the separator out"
            )
        whole, _, fraction = text.partition(decimal or ".")
        if re.search("[.,]", fraction) or not re.fullmatch(
            r"[^.,]*|[+-]?\d{1,3}([.,]\d{2,3})*[.,]\d{3}", whole
        ):
            raise ModelError(f"must be a number, got {cell!r}")
        value = float(re.sub("[.,]", "", whole) + (f".{fraction}" if fraction else ""))
        return value / 100 if cell.endswith("%") else value
