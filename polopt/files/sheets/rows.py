"""Which rows of a sheet are queues, which are settings, and which are neither."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from polopt.files.kinds import Kinds
from polopt.files.sheets.headings import KeyColumn, is_key
from polopt.files.tables.summaries import without_summaries
from polopt.files.tables.table import (
    InputTable,
    NumberedRow,
    holds_data,
    is_comment,
    left_out,
    rows_named,
)
from polopt.files.tables.units import rate_unit
from polopt.runtime.units import time_unit

Setting = tuple[int, str, str]
"""A row's number, a heading and a value, from a row such as `baud, 38400` or `baud: 38400`."""

_IN_ONE_CELL = re.compile(r"([^:=]+?)\s*[:=]\s*(.+)")
# `#2 pump` is more likely a name than a row that was switched off.
_NUMBERED_NAME = re.compile(r"#\d")


def _setting(row: NumberedRow, kinds: Kinds) -> Setting | None:
    filled = [cell for cell in row[1] if cell]
    if len(filled) == 1 and (parts := _IN_ONE_CELL.fullmatch(filled[0])):
        filled = [parts[1], parts[2].strip('"')]
    if len(filled) == 3 and (time_unit(filled[2]) or rate_unit(filled[2])):
        filled = [f"{filled[0]} ({filled[2]})", filled[1]]
    if len(filled) != 2 or is_comment(filled[0]) or not is_key(filled[0], kinds):
        return None
    return row[0], filled[0], filled[1]


def split_off_settings(
    table: InputTable, kinds: Kinds, notes: list[str]
) -> tuple[list[Setting], list[NumberedRow]]:
    """The settings above the headings or below an empty row at the end, and the rows between."""
    rows = table.rows()
    below = []
    if sum(bool(heading.text) for heading in table.headings) > 2:
        first = next((n for n in range(len(rows), 0, -1) if not _setting(rows[n - 1], kinds)), 0)
        if 0 < first < len(rows) and rows[first][0] > rows[first - 1][0] + 1:
            rows, below = rows[:first], rows[first:]
    settings = [setting for row in (*table.above, *below) if (setting := _setting(row, kinds))]
    unread = [
        number
        for number, cells in table.above
        if not _setting((number, cells), kinds)
        and (
            holds_data(cells)
            or _setting((number, [cell.lstrip("#/ ") for cell in cells]), kinds)
            or (sum(map(bool, cells)) > 1 and any(is_key(cell, kinds) for cell in cells))
        )
    ]
    if unread:
        notes.append(left_out(unread, table.name, "above the headings, and not a key with a value"))
    return settings, rows


def _without_comments(
    rows: list[NumberedRow], named: int | None, is_ours: bool, name: str, notes: list[str]
) -> list[NumberedRow]:
    marked = [row for row in rows if is_comment(next(filter(None, row[1])))]
    names = {
        number
        for number, cells in marked
        if named is not None
        and is_comment(cells[named])
        and holds_data([cell for place, cell in enumerate(cells) if place != named])
        and (is_ours or _NUMBERED_NAME.match(cells[named]))
    }
    dropped = {number for number, _ in marked} - names
    if names:
        notes.append(
            f"{rows_named(sorted(names), name)}: a name that begins with a comment mark was taken "
            "as a name. To leave a queue out, delete its row."
        )
    if data := [number for number, cells in marked if number in dropped and holds_data(cells)]:
        notes.append(left_out(data, name, "commented out"))
    return [row for row in rows if row[0] not in dropped]


def _is_footnote(rows: list[NumberedRow], named: int | None) -> bool:
    """Whether the last row is alone in holding only words, and stands apart or is a sentence."""
    (before, _), (number, cells) = rows[-2:]
    lone = [row for row in rows if sum(map(bool, row[1])) == 1]
    words = cells[named].split() if named is not None and lone == rows[-1:] else []
    return len(words) > (0 if number > before + 1 else 2)


def queue_rows(
    rows: list[NumberedRow], columns: Mapping[int, KeyColumn], table: InputTable, notes: list[str]
) -> list[NumberedRow]:
    """The rows less comments and summaries. `notes` is told of those, and of doubtful ones."""
    named = next((place for place, column in columns.items() if column.key == "name"), None)
    # In a sheet that polopt wrote, an odd name is most likely just a name.
    is_ours = {"kind", "format"} <= {column.heading for column in columns.values()}
    rows = _without_comments(rows, named, is_ours, table.name, notes)
    table = table.only(np.isin(table.numbers, [number for number, _ in rows]))
    rows = without_summaries(table, notes, "our queues" if is_ours else "queues").rows()
    if named is not None and any(cells[named] for _, cells in rows):
        keyed = ((n, cells) for n, cells in rows if any(cells[place] for place in columns))
        if nameless := [number for number, cells in keyed if not cells[named]]:
            notes.append(f"{rows_named(nameless, table.name)}: a queue with no name was taken in.")
    if len(rows) > 1 and _is_footnote(rows, named) and not is_ours:
        notes.append(left_out([rows.pop()[0]], table.name, "a line of text below the table"))
    keyless = {number for number, cells in rows if not any(cells[place] for place in columns)}
    if keyless:
        notes.append(left_out(sorted(keyless), table.name, "nothing in the columns that are keys"))
    return [row for row in rows if row[0] not in keyless]
