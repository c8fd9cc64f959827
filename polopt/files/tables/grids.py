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
from polopt.files.tables.sizes import MOST_SHARED, ROWS_AT_ONCE, check_size
from polopt.files.tables.workbooks import NumberedRows, worksheets
from polopt.files.text import INVISIBLE, decode, read_bytes
from polopt.runtime.errors import ModelError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".gz")
FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
"""The start of a text that a spreadsheet would run, behind any apostrophes that guard it."""

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # how xls and encrypted xlsx files begin
_ZIP = b"PK\x03\x04"  # how xlsx files begin

_LONGEST_LINE = 2000
# What Markdown and databases draw round a table.
_DRAWN_LINE = re.compile(
    r"""
    \n (
        ```\w*                                                          # a fence
      | (?= [-=+|: ]* [-=]{3} ) [-=+|: ]+                               # a rule
      | \(? \d+ [ ]rows? ( \) | [ ] (affected|selected|in[ ]set) .* )   # a count of rows
    ) (?=\n|$)
    """,
    re.VERBOSE,
)
_SIGNS_OF_DRAWING = ("```", "---", "===", " row")
_SEMICOLON_LINE = re.compile(r"\n;.*")
_SEMICOLON_THEN_NUMBER = re.compile(r"\n;[\d.,]+(;|\n|$)")
_LINES_OF_NUMBERS = re.compile(
    r"""
      \n \s* \d .* \n \s* \d   # two in a row that begin with a digit
    | \n [^;\n]* \d \s* $      # or a last one that ends with a digit
    """,
    re.VERBOSE,
)
# Excel's way to name the separator, in a first line of its own.
_DECLARED_SEPARATOR = re.compile(r'"?sep=([\t -!#-~])"?[^\S\n]*(?=\n)', re.IGNORECASE)
_BRACKETED_STAMP = re.compile(r"\[(\d\d/\w{3}/\d{4}:[^]\n]{8,20})]")  # as web servers write one
_TEXT_AS_FORMULA = re.compile(r'="([^"]*)"')

Cells = NDArray[np.object_]
"""An array of `str`, in which an empty cell is the empty string."""


def is_filled(cells: Cells) -> Bools:
    return cells.astype(bool)


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, with their `row_numbers` as the user sees them.

    `widths` count a row's empty cells too. `separator` is None for a worksheet, and empty for a
    single column. `quoted` says that rows begin with a quote, as R's row names do, or for a
    single column that any cell has quotes, which its writer needed for a comma.
    """

    cells: Cells
    row_numbers: Ints
    widths: Ints
    separator: str | None = None
    title: str = ""
    quoted: bool = False

    @classmethod
    def of(cls, flat: list[str], widths: Ints) -> Grid:
        """Make a grid of rows that have these `widths`, and pad the short ones.

        The cells come in one flat list, since a million small lists are slow to make.
        """
        width = int(widths.max(initial=0))
        check_size(len(widths), width)
        cells = np.full((len(widths), width), "", dtype=object)
        is_in_row = np.arange(width) < widths[:, None]
        cells[is_in_row] = np.fromiter(flat, object, len(flat))
        filled = is_filled(cells).any(axis=1)
        return cls(cells[filled], np.flatnonzero(filled) + 1, widths[filled])

    def transposed(self) -> Grid:
        """Return the grid with its columns as rows, which then go by the columns' numbers."""
        height, width = self.cells.shape
        turned = Grid.of(self.cells.T.ravel().tolist(), np.full(width, height))
        return replace(turned, separator=self.separator, title=self.title)


def _unguarded(cell: str) -> str:
    """Undo the two ways in which CSV tells a spreadsheet that a cell is text."""
    wrapped = _TEXT_AS_FORMULA.fullmatch(cell)
    if wrapped:
        return wrapped[1]
    if cell.startswith("'") and FORMULA.match(cell):
        return cell[1:]
    return cell


def _parse(text: str, separator: str, most_rows: int | None) -> tuple[list[str], Ints]:
    """Return all the cells in one list, and each row's width, up to `most_rows` filled rows."""
    if not (separator or most_rows or '"' in text):  # each line is a cell, so csv is not needed
        return text.split("\n"), np.ones(text.count("\n") + 1, dtype=np.int64)
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator or "\x00", skipinitialspace=True)
    shared: dict[str, str] = {}  # equal cells are one string, which saves most of a log's memory
    cells: list[str] = []
    widths: list[int] = []
    rows_left = most_rows or math.inf
    try:
        while rows_left:
            rows = list(islice(reader, int(min(rows_left, ROWS_AT_ONCE))))
            if not rows:
                break
            if len(shared) >= MOST_SHARED:
                shared = {}
            flat = list(chain.from_iterable(rows))
            cells += map(shared.setdefault, flat, flat)
            widths += map(len, rows)
            check_size(1, len(cells))
            if most_rows:
                rows_left -= sum(1 for row in rows if "".join(row).strip(INVISIBLE))
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num}: {error}; is a quote left open?") from None
    if cells:
        _check_quote_closed(cells[-1], separator)
    return cells, np.array(widths, dtype=np.int64)


def _check_quote_closed(last: str, separator: str) -> None:
    """Refuse a last cell that holds whole rows. csv reads on to the end after an open quote."""
    if last.count("\n") > 1 and separator in last and last.endswith("\n"):
        raise ModelError(f"a quote is left open at {last!r:.40}, and swallows the rows below")


def _prepared(text: str, separator: str) -> str:
    """Return the text changed so that it splits into the cells that its writer meant."""
    if separator == " ":
        text = _BRACKETED_STAMP.sub(r'"\1"', text)
        # numpy's comment mark, and a unit in brackets, would be cells of their own.
        text = f"\n{text}".replace("\n# ", "\n#")[1:]
        return text.replace(" (", "(").replace(" [", "[")
    if not separator:
        # pandas writes a missing value in a single column so, which would pass for an empty row.
        return text.replace('\n""', "\nNA")
    return text


def _without_semicolon_comments(text: str) -> str:
    """Blank the lines that begin with `;`, as SWF's comments do, unless they are rows."""
    rest = _SEMICOLON_LINE.sub("\n", text)
    may_be_separator = ";" in rest or _SEMICOLON_THEN_NUMBER.search(text)
    if may_be_separator or not _LINES_OF_NUMBERS.search(rest):
        return text
    return rest


def _without_decoration(text: str) -> str:
    """Blank the lines that are drawn or are `;` comments, so that rows keep their numbers."""
    text = f"\n{text}"  # the patterns know a line by the break before it
    if any(sign in text for sign in _SIGNS_OF_DRAWING):
        text = _DRAWN_LINE.sub("\n", text)
    if "\n;" in text:
        text = _without_semicolon_comments(text)
    return text[1:]


def text_grid(text: str, find_separator: Callable[[str], str], most_rows: int | None) -> Grid:
    """Split a text into a grid, at the separator that it declares or else the one that is found."""
    if not most_rows:
        check_size(text.count("\n"), 1)
    text = _without_decoration(text)
    declared = _DECLARED_SEPARATOR.match(text)
    if declared:
        text = text[declared.end() :]
        separator = declared[1]
    else:
        separator = find_separator(text)
    text = _prepared(text, separator)
    cells, widths = _parse(text, separator, most_rows)

    # A pass over millions of cells is slow, so each is made only if the text may need it.
    has_quotes = '"' in text
    if has_quotes or any(mark in text for mark in set(INVISIBLE) - {separator, "\n"}):
        cells = [cell.strip(INVISIBLE) for cell in cells]
    if "'" in text or "=" in text:
        cells = [_unguarded(cell) if cell.startswith(("'", "=")) else cell for cell in cells]

    _, _, last_line = text[-_LONGEST_LINE:].rstrip().rpartition("\n")
    quoted = last_line.startswith('"') if separator else has_quotes
    return replace(Grid.of(cells, widths), separator=separator, quoted=quoted)


def _worksheet_grid(title: str, rows: NumberedRows) -> Grid:
    """Return a worksheet's rows as a grid, in which they keep their numbers."""
    cells = [cell for _, row in rows for cell in row]
    widths = np.array([len(row) for _, row in rows], dtype=np.int64)
    numbers = np.array([number for number, _ in rows], dtype=np.int64)
    grid = Grid.of(cells, widths)
    return replace(grid, row_numbers=numbers[grid.row_numbers - 1], title=title)


def read_grids(
    path: Path, notes: list[str], is_key: IsKey | None, answers: Answers, most_rows: int | None
) -> list[Grid]:
    """Return one grid for a text file, or one for each visible worksheet that holds anything.

    `is_key` and `answers` help to find the separator. Reading stops after `most_rows` rows.
    """
    data = read_bytes(path)
    if data.startswith(_OLD_WORKBOOK) or path.suffix.lower() == ".ods":
        raise ModelError("old, encrypted and ods workbooks are not read; save as xlsx or CSV")
    if data.startswith(_ZIP):
        grids = [_worksheet_grid(title, rows) for title, rows in worksheets(data, most_rows)]
    else:
        find_separator = partial(separator_of, is_key=is_key, answers=answers, notes=notes)
        grids = [text_grid(decode(data, path, notes), find_separator, most_rows)]
    filled_grids = [grid for grid in grids if grid.cells.size]
    if not filled_grids:
        raise ModelError("the file is empty")
    return filled_grids
