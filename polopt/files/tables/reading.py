"""The one reader of tables: it makes an `InputTable` of a file or of a DataFrame."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Grid, read_grids
from polopt.files.tables.heading_rows import (
    aligned_headings,
    headings_by_keys,
    headings_by_values,
    is_row_of_units,
)
from polopt.files.tables.numbers import Stored
from polopt.files.tables.records import is_json, json_columns
from polopt.files.tables.separators import IsKey
from polopt.files.tables.sizes import check_size
from polopt.files.tables.table import MISSING, InputTable
from polopt.files.tables.vocabulary import Heading
from polopt.runtime.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


def _with_unit(text: str, unit: str) -> str:
    """Return a heading with the unit from the cell below it, unless it states that already."""
    unit = unit.strip("()[] ")
    if unit in MISSING or Heading.of(text).unit == unit.lower():
        return text
    return f"{text} ({unit})"


def _table_of(grid: Grid, heading_place: int | None, name: str, is_cut: bool) -> InputTable:
    """Return the part of a grid that is below its headings, and below any row of units."""
    texts = [""] * grid.cells.shape[1]
    start = 0
    above = []
    if heading_place is not None:
        texts = aligned_headings(grid, heading_place)
        above = [
            (int(grid.row_numbers[row]), grid.cells[row].tolist()) for row in range(heading_place)
        ]
        start = heading_place + 1
        if start < len(grid.cells) and is_row_of_units(grid.cells[start].tolist()):
            texts = list(map(_with_unit, texts, grid.cells[start].tolist()))
            start += 1
    separator = grid.separator
    if grid.quoted and not separator:
        separator = ","  # whoever quoted the cells of a single column was writing CSV
    headings = [Heading.of(text) for text in texts]
    return InputTable(
        name, headings, grid.cells[start:], grid.row_numbers[start:], above, separator, is_cut
    )


def _json_table(path: Path, notes: list[str], most_rows: int | None) -> InputTable:
    """Return the records of a JSON file as a table, numbered from 1."""
    columns = json_columns(path, notes, most_rows)
    headings = [Heading.of(text) for text in columns]
    height = max(map(len, columns.values()), default=0)
    if not height:
        raise ModelError("it is JSON, and holds no records")
    cells = np.empty((height, len(columns)), dtype=object)
    for place, heading in enumerate(headings):
        cells[:, place] = columns.pop(heading.text)  # each list is freed as soon as it is copied
    row_numbers = np.arange(1, height + 1)
    return InputTable(path.name, headings, cells, row_numbers, (), ",", height == most_rows)


def read_table(
    path: Path,
    notes: list[str],
    answers: Answers,
    *,
    is_key: IsKey | None = None,
    most_rows: int | None = None,
) -> InputTable:
    """Return a file's table, less any repeats of its headings, as where exports were joined.

    With `is_key`, the headings are the row with the most keys. Without it they are the words
    above the values, and may be missing.
    """
    if is_json(path):
        return _json_table(path, notes, most_rows)
    grids = read_grids(path, notes, is_key, answers, most_rows)
    heading_place: int | None
    if is_key:
        grid, heading_place = headings_by_keys(grids, is_key, path.name, notes)
    else:
        grid, heading_place = headings_by_values(grids, path.name, notes)
    table = _table_of(grid, heading_place, path.name, is_cut=len(grid.cells) == most_rows)
    if heading_place is None:
        return table
    differs_from_headings = (table.cells != grid.cells[heading_place]).any(axis=1)
    return table.only(differs_from_headings)


def frame_table(frame: pd.DataFrame) -> InputTable:
    """Return a DataFrame as a table, numbered from 1. A named or dated index is a column."""
    check_size(*frame.shape)
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.empty(frame.shape, dtype=object)
    for place, (_, column) in enumerate(frame.items()):
        # Each distinct value is spelled once. A missing one has the code -1, and so gets "".
        codes, values = column.factorize()
        texts = [text.strip() for text in values.astype(str).tolist()]
        if column.dtype.kind in "iuf":
            texts = [Stored(text.removesuffix(".0")) for text in texts]
        cells[:, place] = np.array([*texts, ""], dtype=object)[codes]
    headings = [Heading.of(str(name)) for name in frame.columns]
    return InputTable("the DataFrame", headings, cells, np.arange(1, len(frame) + 1))
