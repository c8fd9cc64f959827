"""Text files and workbooks as grids of cells, before any cell has a meaning."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Ints
from polopt.files.tables.separators import IsKey, separator_of
from polopt.files.tables.workbooks import worksheets
from polopt.files.text import INVISIBLE, decode, read_bytes
from polopt.runtime.errors import ModelError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")
FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")

# Rows times the widest row; each takes eight bytes, even if it is empty.
_MOST_CELLS = 60_000_000

Cells = NDArray[np.object_]
"""An array of `str`, in which an empty cell is the empty string."""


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
    def of(cls, flat: Sequence[str], widths: Sequence[int], numbers: Sequence[int]) -> Grid:
        sizes = np.array(widths, dtype=np.int64)
        width = int(sizes.max(initial=0))
        if width * len(sizes) > _MOST_CELLS:
            raise ModelError(f"{len(sizes)} rows of up to {width} cells are too many to read")
        cells = np.full((len(sizes), width), "", dtype=object)
        cells[np.arange(width) < sizes[:, None]] = np.array(flat, dtype=object)
        filled = (cells != "").any(axis=1)
        return cls(cells[filled], np.array(numbers, dtype=np.int64)[filled], sizes[filled])

    def transposed(self) -> Grid:
        """Columns as rows, which then go by the columns' numbers."""
        height, width = self.cells.shape
        turned = Grid.of(self.cells.T.ravel().tolist(), [height] * width, range(1, width + 1))
        return replace(turned, separator=self.separator, title=self.title)


def _unguarded(cell: str) -> str:
    """Undo the two ways in which CSV tells a spreadsheet that a cell is text."""
    if wrapped := re.fullmatch(r'="([^"]*)"', cell):
        return wrapped[1]
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _gather(rows: Iterable[tuple[int, list[str]]]) -> tuple[list[str], list[int], list[int]]:
    """One flat list of cells, since a million small lists would keep Python's collector busy."""
    flat: list[str] = []
    widths: list[int] = []
    numbers: list[int] = []
    try:
        for number, cells in rows:
            flat += cells
            widths.append(len(cells))
            numbers.append(number)
    except csv.Error as error:
        raise ModelError(f"row {max(numbers, default=0) + 1}: {error}; is a quote open?") from None
    return flat, widths, numbers


def _text_grid(
    text: str, is_key: IsKey | None, column: str | int | None, most_rows: int | None
) -> Grid:
    if declared := re.match(r'"?sep=([^\n"])"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = separator_of(text, is_key, column)
    if separator == " ":  # numpy's `# ` and a unit in brackets are not cells of their own
        text = re.sub(r"(?m)^# +", "#", text).replace(" (", "(").replace(" [", "[")
    if not separator:  # how pandas writes a missing value in a single column
        text = text.replace('\n""', "\nNA")
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator or "\x00", skipinitialspace=True)
    rows: Iterable[tuple[int, list[str]]] = enumerate(reader, 1)
    if most_rows is not None:
        rows = islice((row for row in rows if "".join(row[1]).strip(INVISIBLE)), most_rows)
    flat, widths, numbers = _gather(rows)
    if '"' in text and (swallowed := _open_quote(flat, separator)):
        raise ModelError(f"a quote is left open at {swallowed!r:.40}, and swallows the rows below")
    flat = [cell.strip(INVISIBLE) for cell in flat]
    if "'" in text or "=" in text:
        flat = [_unguarded(cell) if cell.startswith(("'", "=")) else cell for cell in flat]
    quoted = text[-2000:].rstrip().rpartition("\n")[2].startswith('"') if separator else '"' in text
    return replace(Grid.of(flat, widths, numbers), separator=separator, quoted=quoted)


def _open_quote(flat: Sequence[str], separator: str) -> str:
    """The last cell, if it ran on over other rows to the end of the file."""
    last = flat[-1] if flat else ""
    return last if last.count("\n") > 1 and separator in last and last.endswith("\n") else ""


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
        grids = [
            replace(Grid.of(*_gather(rows)), title=title)
            for title, rows in worksheets(data, most_rows)
        ]
    else:
        grids = [_text_grid(decode(data, path, notes), is_key, column, most_rows)]
    if not any(grid.cells.size for grid in grids):
        raise ModelError("the file is empty")
    return [grid for grid in grids if grid.cells.size]
