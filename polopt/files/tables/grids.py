"""Text files and workbooks as grids of cells, before any cell has a meaning."""

from __future__ import annotations

import csv
import io
import math
import re
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Bools, Ints
from polopt.files.tables.separators import IsKey, separator_of
from polopt.files.tables.workbooks import NumberedRows, worksheets
from polopt.files.text import INVISIBLE, decode, read_bytes
from polopt.runtime.errors import ModelError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")
FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")

# Rows times the widest row; each takes eight bytes, even if it is empty.
_MOST_CELLS = 60_000_000
# Fewer than would wake the garbage collector.
_ROWS_AT_ONCE = 500
_LONGEST_LINE = 2000

Cells = NDArray[np.object_]
"""An array of `str`, in which an empty cell is the empty string."""


def is_filled(cells: Cells) -> Bools:
    return cells.astype(bool)


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, with their `numbers` as the user sees them.

    `widths` count a row's empty cells too. `separator` is None for a worksheet, and empty for a
    single column. `quoted` says that rows begin with a quote, as R's row names do, or for a
    single column that any cell has quotes, which its writer needed for a comma.
    """

    cells: Cells
    numbers: Ints
    widths: Ints
    separator: str | None = None
    title: str = ""
    quoted: bool = False

    @classmethod
    def of(cls, flat: list[str], widths: Ints) -> Grid:
        """From one list of all the cells, since a million small lists are slow to make."""
        width = int(widths.max(initial=0))
        if width * len(widths) > _MOST_CELLS:
            raise ModelError(f"{len(widths)} rows of up to {width} cells are too many to read")
        cells = np.full((len(widths), width), "", dtype=object)
        cells[np.arange(width) < widths[:, None]] = np.fromiter(flat, object, len(flat))
        filled = is_filled(cells).any(axis=1)
        return cls(cells[filled], np.flatnonzero(filled) + 1, widths[filled])

    def transposed(self) -> Grid:
        """Columns as rows, which then go by the columns' numbers."""
        height, width = self.cells.shape
        turned = Grid.of(self.cells.T.ravel().tolist(), np.full(width, height))
        return replace(turned, separator=self.separator, title=self.title)


def _unguarded(cell: str) -> str:
    """Undo the two ways in which CSV tells a spreadsheet that a cell is text."""
    if wrapped := re.fullmatch(r'="([^"]*)"', cell):
        return wrapped[1]
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _split(text: str, separator: str) -> tuple[list[str], Ints]:
    """All the cells in one list, and the width of each row, for text with no quotes in it."""
    if not separator:
        cells = text.split("\n")
        return cells, np.ones(len(cells), dtype=np.int64)
    octets = np.frombuffer(f"{text}\n".encode(), np.uint8)
    ends = octets[(octets == ord(separator)) | (octets == ord("\n"))]
    widths = np.diff(np.flatnonzero(ends == ord("\n")), prepend=-1)
    return text.replace("\n", separator).split(separator), widths


def _parse(text: str, separator: str, most_rows: int | None) -> tuple[list[str], Ints]:
    """The same by the csv module, which reads no further than `most_rows` rows with content."""
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator or "\x00", skipinitialspace=True)
    cells: list[str] = []
    widths: list[int] = []
    left = most_rows or math.inf
    try:
        while left and (rows := list(islice(reader, int(min(left, _ROWS_AT_ONCE))))):
            cells += chain.from_iterable(rows)
            widths += map(len, rows)
            if most_rows:
                left -= sum(bool("".join(row).strip(INVISIBLE)) for row in rows)
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num}: {error}; is a quote left open?") from None
    last = cells[-1] if cells else ""
    if last.count("\n") > 1 and separator in last and last.endswith("\n"):
        raise ModelError(f"a quote is left open at {last!r:.40}, and swallows the rows below")
    return cells, np.array(widths, dtype=np.int64)


def _prepared(text: str, separator: str) -> str:
    """The text without what would pass for cells or rows of their own, or for none."""
    if "```" in text:  # the fence round a table that was copied from a chat or a README
        text = re.sub(r"(?m)^```\w*$", "", text)
    if separator == " ":  # numpy's comment mark, and a unit in brackets
        text = f"\n{text}".replace("\n# ", "\n#")[1:].replace(" (", "(").replace(" [", "[")
    # This is how pandas writes a missing value in a single column.
    return text if separator else text.replace('\n""', "\nNA")


def _text_grid(
    text: str, is_key: IsKey | None, column: str | int | None, most_rows: int | None
) -> Grid:
    if declared := re.match(r'"?sep=([\t -!#-~])"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = separator_of(text, is_key, column)
    text = _prepared(text, separator)
    has_quotes = '"' in text
    is_padded = separator == " " and ("  " in text or "\n " in text or text.startswith(" "))
    if has_quotes or is_padded or most_rows:
        cells, widths = _parse(text, separator, most_rows)
    else:
        cells, widths = _split(text, separator)
    if has_quotes or any(mark in text for mark in set(INVISIBLE) - {separator, "\n"}):
        cells = [cell.strip(INVISIBLE) for cell in cells]
    if "'" in text or "=" in text:
        cells = [_unguarded(cell) if cell.startswith(("'", "=")) else cell for cell in cells]
    last_line = text[-_LONGEST_LINE:].rstrip().rpartition("\n")[2]
    quoted = last_line.startswith('"') if separator else has_quotes
    return replace(Grid.of(cells, widths), separator=separator, quoted=quoted)


def _worksheet_grid(title: str, rows: NumberedRows) -> Grid:
    cells = [cell for _, row in rows for cell in row]
    grid = Grid.of(cells, np.array([len(row) for _, row in rows], dtype=np.int64))
    numbers = np.array([number for number, _ in rows], dtype=np.int64)
    return replace(grid, numbers=numbers[grid.numbers - 1], title=title)


def read_grids(
    path: Path,
    notes: list[str],
    is_key: IsKey | None = None,
    column: str | int | None = None,
    most_rows: int | None = None,
) -> list[Grid]:
    """One grid for a text file, and one for each visible worksheet that holds anything.

    `is_key` and `column` help to find the separator. Reading stops after `most_rows` rows.
    """
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() == ".ods":
        raise ModelError("old, encrypted and ods workbooks are not read; save as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        grids = [_worksheet_grid(*sheet) for sheet in worksheets(data, most_rows)]
    else:
        grids = [_text_grid(decode(data, path, notes), is_key, column, most_rows)]
    if not any(grid.cells.size for grid in grids):
        raise ModelError("the file is empty")
    return [grid for grid in grids if grid.cells.size]
