"""Read a table that may be too large to hold, as one grid after another."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from polopt.files.contents import start_of
from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Grid, read_grids, text_grid
from polopt.files.tables.heading_rows import headings_by_keys
from polopt.files.tables.separators import LINES_WITH_HEADINGS, IsKey, separator_of
from polopt.files.text import opened_text

_PART = 2**22  # characters
_WIDE_GAP = re.compile(" {2,}")


def _is_aligned_by_spaces(text: str, is_key: IsKey) -> bool:
    """Return whether wide gaps set the columns apart, so that a cell may hold single spaces."""
    top_lines = text.split("\n", LINES_WITH_HEADINGS)[:LINES_WITH_HEADINGS]
    for line in top_lines:
        cells = _WIDE_GAP.split(line.strip())
        if sum(map(is_key, cells)) > 2 and not re.search("[\t,;|]", line):
            return any(" " in cell for cell in cells)
    return False


def grids_in_parts(path: Path, notes: list[str], is_key: IsKey, answers: Answers) -> Iterator[Grid]:
    """Yield a file's rows in order, a few megabytes at a time. A worksheet comes whole."""
    start = start_of(path)
    if not start.text:
        grids = read_grids(path, notes, is_key, answers, None)
        grid, _ = headings_by_keys(grids, is_key, path.name, notes)
        yield grid
        return

    separators: list[str] = []  # that of the first part holds for all

    def find_separator(text: str) -> str:
        return separators[0] if separators else separator_of(text, is_key, answers, notes)

    is_aligned = _is_aligned_by_spaces(start.text, is_key)
    lines_before = 0
    with opened_text(path) as file:
        while text := file.read(_PART) + file.readline():
            text = text.lstrip("\ufeff").replace("\x00", "")
            if is_aligned:
                text = _WIDE_GAP.sub("\t", re.sub("(?m)^ +", "", text))
            grid = text_grid(text, find_separator, None)
            separators.append(grid.separator or "")
            yield replace(grid, row_numbers=grid.row_numbers + lines_before)
            lines_before += text.count("\n")
