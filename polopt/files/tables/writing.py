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


def _python_value(cell: object) -> object:
    """Return a numpy number as a Python one, and NaN as None, which is written as a blank."""
    if hasattr(cell, "item"):
        cell = cell.item()
    if isinstance(cell, float) and math.isnan(cell):
        return None
    return cell


def _csv_cell(cell: object) -> object:
    if isinstance(cell, str) and FORMULA.match(cell):
        return f"'{cell}"
    return _python_value(cell)


def csv_text(rows: Rows) -> str:
    """Return rows as CSV. An apostrophe keeps a spreadsheet from running text as a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in rows:
        writer.writerow([_csv_cell(cell) for cell in row])
    return text.getvalue()


def encoded(text: str) -> bytes:
    """Encode text as UTF-8, with a byte-order mark where Excel would take it for a code page."""
    if text.isascii():
        return text.encode("utf-8")
    return text.encode("utf-8-sig")


def csv_bytes(rows: Rows) -> bytes:
    return encoded(csv_text(rows))


def _workbook_bytes(rows: Rows) -> bytes:
    """Return rows as an xlsx workbook, whose first row and column stay in view."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook()
    for row_number, row in enumerate(rows, 1):
        for column_number, value in enumerate(map(_python_value, row), 1):
            cell = book.active.cell(row_number, column_number)
            # A workbook has no number for infinity, so that is stored as text too.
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
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def write_grid(path: Path, rows: Rows) -> None:
    """Write rows as xlsx if the file's name says so, and otherwise as CSV."""
    if path.suffix.lower() == ".xlsx":
        write_atomically(path, _workbook_bytes(rows))
    else:
        write_atomically(path, csv_bytes(rows))
