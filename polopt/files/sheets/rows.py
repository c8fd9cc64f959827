"""Which rows of a sheet are queues, which are settings, and which are neither."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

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

_SETTING_IN_ONE_CELL = re.compile(r"(?P<heading>[^:=]+?)\s*[:=]\s*(?P<value>.+)")
# `#2 pump` is more likely a name than a row that was switched off.
_NUMBERED_NAME = re.compile(r"#\d")
_LONGEST_NAME_IN_WORDS = 2


class Setting(NamedTuple):
    """A key and its value in a row of their own, such as `buffer, 20` or `buffer: 20`."""

    row_number: int
    heading: str
    value: str


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _setting(row: NumberedRow, kinds: Kinds) -> Setting | None:
    """Return the setting in a row, if it is one. A unit may follow in a third cell."""
    number, cells = row
    filled = _filled(cells)
    if len(filled) == 1 and (parts := _SETTING_IN_ONE_CELL.fullmatch(filled[0])):
        heading = parts["heading"]
        value = parts["value"].strip('"')
    elif len(filled) == 2:
        heading, value = filled
    elif len(filled) == 3 and (time_unit(filled[2]) or rate_unit(filled[2])):
        name, value, unit = filled
        heading = f"{name} ({unit})"
    else:
        return None
    if is_comment(heading) or not is_key(heading, kinds):
        return None
    return Setting(number, heading, value)


def _end_of_queues(table: InputTable, rows: list[NumberedRow], kinds: Kinds) -> int:
    """Return how many rows come before the settings that follow an empty row at the end."""
    if len(_filled([heading.text for heading in table.headings])) <= 2:
        return len(rows)  # a queue's row could not be told from a setting
    end = len(rows)
    while end > 0 and _setting(rows[end - 1], kinds):
        end -= 1
    if 0 < end < len(rows) and table.row_numbers[end] > table.row_numbers[end - 1] + 1:
        return end
    return len(rows)


def _may_be_meant_as_setting(row: NumberedRow, kinds: Kinds) -> bool:
    """Return whether a row that is no setting is more than a title, and so is worth a note."""
    number, cells = row
    uncommented = [cell.lstrip("#/ ") for cell in cells]
    if holds_data(cells) or _setting((number, uncommented), kinds):
        return True
    return len(_filled(cells)) > 1 and any(is_key(cell, kinds) for cell in cells)


def split_off_settings(
    table: InputTable, kinds: Kinds, notes: list[str]
) -> tuple[list[Setting], list[NumberedRow]]:
    """Return the settings above the headings or below the queues, and the rows between."""
    rows = table.rows()
    end = _end_of_queues(table, rows, kinds)
    settings = []
    unread = []
    for row in (*table.above, *rows[end:]):
        setting = _setting(row, kinds)
        if setting:
            settings.append(setting)
        elif _may_be_meant_as_setting(row, kinds):
            unread.append(row[0])
    if unread:
        notes.append(left_out(unread, table.name, "above the headings, and not a key with a value"))
    return settings, rows[:end]


def _has_marked_name(cells: list[str], name_place: int | None, is_ours: bool) -> bool:
    """Return whether a row's comment mark is only the start of its queue's name."""
    if name_place is None or not is_comment(cells[name_place]):
        return False
    other_cells = cells[:name_place] + cells[name_place + 1 :]
    return holds_data(other_cells) and bool(is_ours or _NUMBERED_NAME.match(cells[name_place]))


def _without_comments(
    rows: list[NumberedRow], name_place: int | None, is_ours: bool, name: str, notes: list[str]
) -> list[NumberedRow]:
    """Return the rows less the comments. `notes` is told of marked rows that hold data."""
    kept = []
    with_marked_name = []
    commented_out = []
    for number, cells in rows:
        if not is_comment(_filled(cells)[0]):
            kept.append((number, cells))
        elif _has_marked_name(cells, name_place, is_ours):
            kept.append((number, cells))
            with_marked_name.append(number)
        elif holds_data(cells):
            commented_out.append(number)
    if with_marked_name:
        notes.append(
            f"{rows_named(with_marked_name, name)}: a name that begins with a comment mark was "
            "taken as a name. To leave a queue out, delete its row."
        )
    if commented_out:
        notes.append(left_out(commented_out, name, "commented out"))
    return kept


def _ends_in_footnote(rows: list[NumberedRow], name_place: int | None) -> bool:
    """Return whether only the last row is nothing but a name, and stands apart or is a sentence."""
    if len(rows) < 2 or name_place is None:
        return False
    previous_number, _ = rows[-2]
    last_number, last_cells = rows[-1]
    with_one_cell = [number for number, cells in rows if len(_filled(cells)) == 1]
    words = last_cells[name_place].split()
    if with_one_cell != [last_number] or not words:
        return False
    follows_empty_row = last_number > previous_number + 1
    return follows_empty_row or len(words) > _LONGEST_NAME_IN_WORDS


def queue_rows(
    rows: list[NumberedRow], columns: Mapping[int, KeyColumn], table: InputTable, notes: list[str]
) -> list[NumberedRow]:
    """Return the rows less comments and summaries. `notes` is told of those, and of doubts."""

    def has_key(cells: list[str]) -> bool:
        return any(cells[place] for place in columns)

    name_place = next((place for place, column in columns.items() if column.key == "name"), None)
    # In a sheet that polopt wrote, an odd name is most likely just a name.
    is_ours = {"kind", "format"} <= {column.heading for column in columns.values()}
    rows = _without_comments(rows, name_place, is_ours, table.name, notes)
    table = table.only(np.isin(table.row_numbers, [number for number, _ in rows]))
    rows = without_summaries(table, notes, "our queues" if is_ours else "queues").rows()

    if name_place is not None and any(cells[name_place] for _, cells in rows):
        nameless = [number for number, cells in rows if has_key(cells) and not cells[name_place]]
        if nameless:
            notes.append(f"{rows_named(nameless, table.name)}: a queue with no name was taken in.")
    if not is_ours and _ends_in_footnote(rows, name_place):
        footnote, _ = rows.pop()
        notes.append(left_out([footnote], table.name, "a line of text below the table"))
    keyless = [number for number, cells in rows if not has_key(cells)]
    if keyless:
        notes.append(left_out(keyless, table.name, "nothing in the columns that are keys"))
    return [(number, cells) for number, cells in rows if has_key(cells)]
