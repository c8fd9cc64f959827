"""Write rows as CSV or xlsx, so that text stays text in a spreadsheet."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from polopt.files.tables.grids import FORMULA
from polopt.files.text import write_atomically

Rows = Iterable[Sequence[object]]


def _plain(cell: object) -> object:
    cell = cell.item() if hasattr(cell, "item") else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def csv_text(rows: Rows) -> str:
    """CSV in which an apostrophe keeps a spreadsheet from running text as a formula."""
    out = io.StringIO()
    csv.writer(out).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else _plain(cell)
            for cell in row
        ]
        for row in rows
    )
    return out.getvalue()


def encoded(text: str) -> bytes:
    """With a byte-order mark where Excel would otherwise read UTF-8 as a code page."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def csv_bytes(rows: Rows) -> bytes:
    return encoded(csv_text(rows))


def _workbook_bytes(rows: Rows) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook()
    out = io.BytesIO()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(map(_plain, row), 1):
            cell = book.active.cell(number, column)
            if isinstance(value, str) or value in (math.inf, -math.inf):
                cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
                cell.data_type = "s"
                cell.quotePrefix = True
            elif isinstance(value, float):  # openpyxl would drop the 17th digit
                cell.value = repr(value)
                cell.data_type = "n"
            else:
                cell.value = value
    book.active.freeze_panes = "B2"
    book.save(out)
    return out.getvalue()


def write_grid(path: Path, rows: Rows) -> None:
    """Write xlsx if the name says so, and otherwise CSV."""
    is_workbook = path.suffix.lower() == ".xlsx"
    write_atomically(path, _workbook_bytes(rows) if is_workbook else csv_bytes(rows))
