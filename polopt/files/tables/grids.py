"""CSV and xlsx files as rows of cells, read as people save them and written so text stays text."""

from __future__ import annotations

import csv
import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polopt.files.text import decode, read_bytes, write_atomically
from polopt.runtime.errors import ModelError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")

_DELIMITERS = "\t;|,"
_INVISIBLE = " \t\n\u00a0\u200b\u200e\u200f\u202f\ufeff"
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_SNIFFED_LINES = 200

Row = tuple[int, list[Any]]
"""A row's number as the user sees it, and its cells; an empty cell is None."""


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything. `delimiter` is empty for a worksheet or a single column."""

    rows: list[Row]
    delimiter: str = ""
    title: str = ""

    @property
    def usual_decimal(self) -> str | None:
        """What 1.234 means where no other number settles it: unclear beside semicolons."""
        commas = (isinstance(cell, str) and "," in cell for _, row in self.rows for cell in row)
        return None if self.delimiter == ";" or (self.delimiter != "," and any(commas)) else "."


def heading(cell: object) -> str:
    """A column heading as a key: `Service SCV` and `service-scv` are `service_scv`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", str(cell or "")).lstrip("# ")
    return re.sub(r"[\s_-]+", "_", text.strip(_INVISIBLE).lower())


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return cell.strip(_INVISIBLE) or None


def _unguarded(cell: str) -> str:
    """Undo the two ways in which CSV tells a spreadsheet that a cell is text."""
    if wrapped := re.fullmatch(r'="([^"]*)"', cell):
        return wrapped[1]
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _filled(rows: Iterable[Row]) -> list[Row]:
    tidied = ((number, [_tidy(cell) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in tidied if any(cell is not None for cell in cells)]


def _delimiter(lines: Sequence[str]) -> str:
    """The one that splits the most lines alike. A comma loses ties, since it may be decimal."""

    def agreement(delimiter: str) -> int:
        unquoted = (re.sub(r'"[^"]*"', "", line) for line in lines)
        counts = Counter(line.count(delimiter) for line in unquoted if delimiter in line)
        return counts.total() + max(counts.values(), default=0)

    scores = {each: agreement(each) / (1.5 if each == "," else 1) for each in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ""


def split_text(text: str, path: Path, delimiter: str | None = None) -> Grid:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", declared[1] if delimiter is None else delimiter
    if delimiter is None:
        delimiter = _delimiter([line for line in lines[:_SNIFFED_LINES] if line[:1] != "#"])
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter or "\x00", skipinitialspace=True)
    try:
        return Grid(
            _filled((reader.line_num, list(map(_unguarded, cells))) for cells in reader), delimiter
        )
    except csv.Error as error:
        raise ModelError(f"{path}: row {reader.line_num}: {error}") from None


def _worksheets(data: bytes, path: Path) -> list[Grid]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False)
            )
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise ModelError(f"{path}: this is not a readable xlsx workbook ({error})") from None
    grids = []
    for sheet in values.worksheets:
        if sheet.sheet_state != "visible":
            continue
        # Only the cells that exist: formatting alone can stretch a sheet to a million rows.
        cells = {
            place: cell.value for place, cell in sheet._cells.items() if cell.value is not None
        }
        for place, cell in formulas[sheet.title]._cells.items():
            if cell.data_type == "f" and place not in cells and sheet.cell(*place).data_type == "n":
                raise ModelError(
                    f"{path}: cell {cell.coordinate} has a formula with no stored result; open "
                    "the workbook in a spreadsheet program and save it"
                )
        for merged in sheet.merged_cells.ranges:
            for row in range(merged.min_row, merged.max_row + 1):
                cells[row, merged.min_col] = cells.get((merged.min_row, merged.min_col))
        columns = range(1, max((column for _, column in cells), default=0) + 1)
        numbers = sorted({row for row, _ in cells})
        rows = ((row, [cells.get((row, column)) for column in columns]) for row in numbers)
        grids.append(Grid(_filled(rows), title=sheet.title))
    return grids


def read_grids(path: Path, notes: list[str], delimiter: str | None = None) -> list[Grid]:
    """One grid for a text file, and one for each visible worksheet that holds anything."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() == ".ods":
        raise ModelError(
            f"{path}: old, encrypted and ods workbooks are not read; save as xlsx or CSV"
        )
    if data.startswith(b"PK\x03\x04"):
        grids = _worksheets(data, path)
    else:
        grids = [split_text(decode(data, path, notes), path, delimiter)]
    if not any(grid.rows for grid in grids):
        raise ModelError(f"{path}: the file is empty")
    return [grid for grid in grids if grid.rows]


def _plain(cell: Any) -> Any:
    cell = cell.item() if hasattr(cell, "item") else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which an apostrophe keeps a spreadsheet from running text as a formula."""
    out = io.StringIO()
    csv.writer(out).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else _plain(cell)
            for cell in row
        ]
        for row in rows
    )
    return out.getvalue()


def write_grid(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write xlsx if the name says so, and otherwise CSV."""
    if path.suffix.lower() != ".xlsx":
        text = csv_text(rows)
        # Without the mark, Excel reads UTF-8 as a code page.
        write_atomically(path, text if text.isascii() else "\ufeff" + text)
        return
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, out = openpyxl.Workbook(), io.BytesIO()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(map(_plain, row), 1):
            cell = book.active.cell(number, column)
            if isinstance(value, str) or value in (math.inf, -math.inf):
                cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
                cell.data_type, cell.quotePrefix = "s", True
            else:
                cell.value = value
    book.active.freeze_panes = "B2"
    book.save(out)
    write_atomically(path, out.getvalue())
