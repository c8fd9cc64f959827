"""Text files and workbooks as grids of cells, before any cell has a meaning."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Bools, Ints
from polopt.files.tables.answers import Answers
from polopt.files.tables.separators import IsKey, separator_of
from polopt.files.tables.workbooks import NumberedRows, worksheets
from polopt.files.text import INVISIBLE, decode, read_bytes
from polopt.runtime.errors import ModelError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".gz")
FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")

# Cells are rows times the widest row. Reading this many takes under 4 GB.
_MOST_ROWS = 10_000_000
_MOST_CELLS = 25_000_000
_MOST_SHARED = 100_000
# Fewer than would wake the garbage collector.
_ROWS_AT_ONCE = 500
_LONGEST_LINE = 2000
# What Markdown and databases draw round a table: fences, rules and a count of rows.
_DRAWN = re.compile(
    r"\n(```\w*|(?=[-=+|: ]*[-=]{3})[-=+|: ]+"
    r"|\(?\d+ rows?(\)| (affected|selected|in set).*))(?=\n|$)"
)

Cells = NDArray[np.object_]
"""An array of `str`, in which an empty cell is the empty string."""


def check_size(rows: int, width: int) -> None:
    if rows > _MOST_ROWS + _ROWS_AT_ONCE or rows * width > _MOST_CELLS:
        most = f"{_MOST_ROWS:,} rows and {_MOST_CELLS:,} cells"
        raise ModelError(f"a table holds at most {most}; keep fewer rows or columns")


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
        check_size(len(widths), width)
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


def _parse(text: str, separator: str, most_rows: int | None) -> tuple[list[str], Ints]:
    """All the cells in one list, and each row's width, up to `most_rows` rows with content."""
    if not (separator or most_rows or '"' in text):
        return text.split("\n"), np.ones(text.count("\n") + 1, dtype=np.int64)
    shared: dict[str, str] = {}  # equal cells are one string, which saves most of a log's memory
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator or "\x00", skipinitialspace=True)
    cells: list[str] = []
    widths: list[int] = []
    left = most_rows or math.inf
    try:
        while left and (rows := list(islice(reader, int(min(left, _ROWS_AT_ONCE))))):
            flat = list(chain.from_iterable(rows))
            shared = shared if len(shared) < _MOST_SHARED else {}
            cells += map(shared.setdefault, flat, flat)
            widths += map(len, rows)
            check_size(1, len(cells))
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
    if separator == " ":  # numpy's comment mark, and a unit in brackets
        text = f"\n{text}".replace("\n# ", "\n#")[1:].replace(" (", "(").replace(" [", "[")
    # This is how pandas writes a missing value in a single column.
    return text if separator else text.replace('\n""', "\nNA")


def _without_decoration(text: str) -> str:
    """The text with empty lines for what is drawn, and for `;` comments such as SWF's."""
    text = f"\n{text}"
    if any(sign in text for sign in ("```", "---", "===", " row")):
        text = _DRAWN.sub("\n", text)
    if "\n;" in text:
        rest = re.sub(r"\n;.*", "\n", text)
        is_comment = ";" not in rest and re.search(r"\n\s*\d.*\n\s*\d|\n[^;\n]*\d\s*$", rest)
        text = rest if is_comment and not re.search(r"\n;[\d.,]+(;|\n|$)", text) else text
    return text[1:]


def _text_grid(text: str, find_separator: Callable[[str], str], most_rows: int | None) -> Grid:
    check_size(0 if most_rows else text.count("\n"), 1)
    text = _without_decoration(text)
    if declared := re.match(r'"?sep=([\t -!#-~])"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        text = text[declared.end() :]
        separator = declared[1]
    else:
        separator = find_separator(text)
    text = _prepared(text, separator)
    has_quotes = '"' in text
    cells, widths = _parse(text, separator, most_rows)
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
    path: Path, notes: list[str], is_key: IsKey | None, answers: Answers, most_rows: int | None
) -> list[Grid]:
    """One grid for a text file, and one for each visible worksheet that holds anything.

    `is_key` and `answers` help to find the separator. Reading stops after `most_rows` rows.
    """
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() == ".ods":
        raise ModelError("old, encrypted and ods workbooks are not read; save as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        grids = [_worksheet_grid(*sheet) for sheet in worksheets(data, most_rows)]
    else:
        find = partial(separator_of, is_key=is_key, answers=answers, notes=notes)
        grids = [_text_grid(decode(data, path, notes), find, most_rows)]
    if not any(grid.cells.size for grid in grids):
        raise ModelError("the file is empty")
    return [grid for grid in grids if grid.cells.size]
