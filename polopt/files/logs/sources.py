"""The columns of a log, from one file, from several or from a DataFrame."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from polopt.arrays.times import Ints
from polopt.files.logs.formats import check_format
from polopt.files.measured.columns import Column, read_columns
from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Cells
from polopt.files.tables.records import count_json_lines, is_json, is_json_lines
from polopt.files.tables.sizes import check_size as check_table_size
from polopt.files.tables.table import InputTable, left_out, rows_named, spread
from polopt.files.tables.vocabulary import DATE, Heading, as_key
from polopt.files.text import read_bytes
from polopt.runtime.errors import ModelError, located
from polopt.system.logs import check_size

if TYPE_CHECKING:
    import pandas as pd

LogSource: TypeAlias = "Path | Sequence[Path] | pd.DataFrame"

_SPARE_LINES = 1000  # for headings and comments

# What systems write among their stamps for a moment that never came: a word, or their zero.
_NO_MOMENT = re.compile(
    r"""
    ^ (?: unknown | never | undefined | nil | --+ | invalid[ ]date | -1 | 0 (?:\.0+)?
        | (?: 0000 | 0001 | 1601 | 1753 | 1899 | 1900 | 1969 | 1970 | 9999 ) [-/] \d\d [-/] \d\d .*
        | \d\d? [-/.] \d\d? [-/.] (?: 0000 | 0001 | 1899 | 1900 | 1969 | 1970 ) \b .*
    ) $
    """,
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_UNKNOWN = re.compile(r"^(?:unknown|never)$", re.IGNORECASE | re.MULTILINE)
_MIDNIGHTS = ("0:00:00", "00:00:00")
_FEW_MIDNIGHTS = 10
_MIDNIGHT_SHARE = 0.02
_SHORT_DAY = re.compile(r"\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_UNIX_TIME = re.compile(r"1\d{9}(\d{3})*(\.\d*)?")


@dataclass(frozen=True)
class LogFile:
    """One file of a log. Its rows are numbered on from `offset`, and fill these `places`."""

    name: str
    offset: int
    places: frozenset[int]


@dataclass(frozen=True)
class LogTable:
    """A log's columns, in which a cell that cannot be read is NaN and no error, and its files."""

    columns: list[Column]
    parts: list[LogFile]

    def answered(self, more: Mapping[str, Any]) -> LogTable:
        """Return the same columns, to be read under further answers."""
        answers = replace(self.columns[0].answers, **more)
        return replace(self, columns=[replace(column, answers=answers) for column in self.columns])

    def part_of(self, row_numbers: Ints) -> Ints:
        """Return the place in `parts` of each row's file."""
        return np.searchsorted([part.offset for part in self.parts], row_numbers) - 1

    def row_named(self, row_number: int) -> str:
        """Return words such as `Row 4 of a.csv`."""
        part = self.parts[self.part_of(np.array([row_number]))[0]]
        return rows_named([row_number - part.offset], part.name)

    def left_out(self, row_numbers: Ints, why: str) -> str:
        """Return the note that rows were left out, by their numbers in the first file with any."""
        places = self.part_of(row_numbers)
        part = self.parts[places[0]]
        numbers = row_numbers[places == places[0]] - part.offset
        elsewhere = len(row_numbers) - len(numbers)
        if elsewhere:
            why += f". So were {elsewhere:,} in later files"
        return left_out(numbers.tolist(), part.name, why)

    def check_in_every_part(self, column: Column) -> None:
        """Refuse files of which one lacks a column of times, since its rows would pass for lost."""
        for part in self.parts:
            if column.place not in part.places:
                raise ModelError(
                    f"{part.name} has no column {column.label!r}; files that are read as one log "
                    "need the same headings"
                )


def _count_lines(path: Path) -> int:
    """Return about how many rows a file has, without parsing it, or 0 if lines do not tell."""
    if is_json(path):
        return count_json_lines(path) if is_json_lines(path) else 0
    return read_bytes(path).count(b"\n") - _SPARE_LINES


def _column_keys(table: InputTable) -> list[tuple[str, int]]:
    """Return what tells each column in any file: its heading, and which of that heading it is."""
    names = [as_key(heading.text) for heading in table.headings]
    return [(name, names[:place].count(name)) for place, name in enumerate(names)]


def _joined(tables: Sequence[InputTable]) -> tuple[InputTable, list[LogFile]]:
    """Return tables one below the other, with the columns matched by their headings."""
    headings: dict[tuple[str, int], Heading] = {}
    for table in reversed(tables):
        headings.update(zip(_column_keys(table), table.headings, strict=True))
    keys = list(dict.fromkeys(key for table in tables for key in _column_keys(table)))
    height = sum(len(table.cells) for table in tables)
    check_table_size(height, len(keys))
    cells = np.full((height, len(keys)), "", dtype=object)
    row_numbers = np.zeros(height, dtype=np.int64)
    parts = []
    top = 0
    for table in tables:
        rows = slice(top, top + len(table.cells))
        places = [keys.index(key) for key in _column_keys(table)]
        offset = int(row_numbers.max())
        cells[rows, places] = table.cells
        row_numbers[rows] = offset + table.row_numbers
        parts.append(LogFile(table.name, offset, frozenset(places)))
        top = rows.stop
    name = f"the {len(tables)} files"
    separator = tables[0].separator
    table = InputTable(name, [headings[key] for key in keys], cells, row_numbers, (), separator)
    return table, parts


def _blank_out_no_moments(column: Column) -> None:
    """Empty the cells that stand for no moment, in a column whose other cells are stamps."""
    cells: Cells = column.cells
    sample = spread(cells[column.present]).tolist()
    others = [cell for cell in sample if not _NO_MOMENT.match(cell)]
    if not others:
        # A log that a simulator wrote may well be dated 1970.
        pattern = _UNKNOWN if any(map(_UNKNOWN.match, sample)) else None
    else:
        rest = replace(column.table, cells=np.array(others, dtype=object)[:, None])
        is_stamps = Column(rest, 0).has_dates or all(map(_UNIX_TIME.fullmatch, others))
        pattern = _NO_MOMENT if is_stamps else None
    blanks = set(pattern.findall("\n".join(cells.tolist()))) if pattern else set()
    if blanks:
        cells[np.fromiter(map(blanks.__contains__, cells.tolist()), bool)] = ""


def blank_out_midnights(column: Column) -> None:
    """Empty the cells of 0:00:00 in a column of times of day, if so many that they mean none."""
    is_midnight = np.isin(column.cells, _MIDNIGHTS)
    are_many = is_midnight.sum() >= max(_FEW_MIDNIGHTS, _MIDNIGHT_SHARE * len(is_midnight))
    if are_many and not is_midnight.all():
        column.cells[is_midnight] = ""


def _spell_out_short_days(column: Column) -> None:
    """Put marks into dates such as 990131, so that their order is found or asked as usual."""
    cells = column.cells
    if column.heading.stem == DATE and all(map(_SHORT_DAY.fullmatch, set(cells.tolist()))):
        cells[:] = [f"{cell[:2]}/{cell[2:4]}/{cell[4:]}" for cell in cells.tolist()]


def _tables_of_files(paths: Sequence[Path], answers: Answers, notes: list[str]) -> list[InputTable]:
    """Return the table in each file of a log."""
    # A log that is too long is refused by its count of lines, before they are parsed.
    lines = 0
    for path in paths:
        with located(path):
            check_format(path)
            lines += max(_count_lines(path), 0)
    check_size(max(lines, 1))
    tables = []
    for path in paths:
        with located(path):
            tables.append(read_columns(path, notes, answers)[0].table)
    return tables


def read_source(source: LogSource, answers: Answers, notes: list[str]) -> LogTable:
    """Read the columns that hold anything."""
    if isinstance(source, Path | Sequence):
        tables = _tables_of_files([source] if isinstance(source, Path) else source, answers, notes)
    else:
        check_size(len(source))
        tables = [read_columns(source, notes, answers)[0].table]
    table = tables[0]
    parts = [LogFile(table.name, 0, frozenset(range(len(table.headings))))]
    if len(tables) > 1:
        table, parts = _joined(tables)
    check_size(len(table.cells))
    used = [place for place, cells in enumerate(table.cells.T) if any(cells)]
    for place in used:
        _spell_out_short_days(Column(table, place))
        _blank_out_no_moments(Column(table, place))
    return LogTable(
        [Column(table, place, answers, notes, is_lenient=True) for place in used], parts
    )
