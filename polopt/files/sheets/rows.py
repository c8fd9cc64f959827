"""Which rows of a sheet are queues, which are settings, and which are neither."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from polopt.files.sheets.headings import KeyColumn, is_key
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.summaries import SUMMARY, TOTAL, statistic_of
from polopt.files.tables.table import Row, Table, holds_data, is_comment, left_out, rows_named
from polopt.files.tables.units import rate_unit, time_unit

Setting = tuple[int, str, str]
"""A row's number, a heading and a value, from a row such as `baud, 38400` or `baud: 38400`."""

_IN_ONE_CELL = re.compile(r"([^:=]+?)\s*[:=]\s*(.+)")
# `#2 pump` is more likely a name than a row that was switched off.
_NUMBERED_NAME = re.compile(r"#\d")


def _setting(row: Row) -> Setting | None:
    filled = [cell for cell in row[1] if cell]
    if len(filled) == 1 and (parts := _IN_ONE_CELL.fullmatch(filled[0])):
        filled = [parts[1], parts[2].strip('"')]
    if len(filled) == 3 and (time_unit(filled[2]) or rate_unit(filled[2])):
        filled = [f"{filled[0]} ({filled[2]})", filled[1]]
    if len(filled) != 2 or is_comment(filled[0]) or not is_key(filled[0]):
        return None
    return row[0], filled[0], filled[1]


def split_off_settings(table: Table, notes: list[str]) -> tuple[list[Setting], list[Row]]:
    """The settings above the headings or below an empty row at the end, and the rows between."""
    rows, below = table.rows(), []
    if sum(bool(heading.text) for heading in table.headings) > 2:
        first = next((n for n in range(len(rows), 0, -1) if not _setting(rows[n - 1])), 0)
        if 0 < first < len(rows) and rows[first][0] > rows[first - 1][0] + 1:
            rows, below = rows[:first], rows[first:]
    settings = [setting for row in (*table.above, *below) if (setting := _setting(row))]
    unread = [
        number
        for number, cells in table.above
        if not _setting((number, cells))
        and (
            holds_data(cells)
            or _setting((number, [cell.lstrip("#/ ") for cell in cells]))
            or (sum(map(bool, cells)) > 1 and any(map(is_key, cells)))
        )
    ]
    if unread:
        notes.append(left_out(unread, table.name, "above the headings, and not a key with a value"))
    return settings, rows


def _first_filled(cells: Sequence[str]) -> str:
    return next(filter(None, cells))


def _without_comments(
    rows: list[Row], named: int | None, is_ours: bool, name: str, notes: list[str]
) -> list[Row]:
    marked = [row for row in rows if is_comment(_first_filled(row[1]))]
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


def _statistics(row: Row, above: list[Row], places: Sequence[int]) -> list[str | None]:
    """For each number in a row, the statistic of its column that it equals."""

    def numbers(rows: list[Row], place: int) -> list[float]:
        cells = [cells[place] for _, cells in rows if is_number(cells[place])]
        return list(map(NumberStyle.of(cells, ".").read, cells))

    figures = [(numbers([row], place), place) for place in places]
    return [statistic_of(x[0], np.array(numbers(above, place))) for x, place in figures if x]


def _without_summaries(
    rows: list[Row],
    columns: Mapping[int, KeyColumn],
    named: int | None,
    table: Table,
    notes: list[str],
) -> list[Row]:
    """A label alone does not make a summary, since a queue may be called `max`."""
    is_ours = _is_ours(columns)
    places = [place for place in columns if place != named]
    kept: list[Row] = []
    dropped: list[int] = []
    for row in rows:
        label = next((cell for cell in row[1] if cell and not is_number(cell)), "")
        labelled = SUMMARY.fullmatch(label) is not None
        nameless = named is not None and not row[1][named] and bool(kept and kept[-1][1][named])
        if not kept or not (labelled or nameless or row is rows[-1]):
            kept.append(row)
            continue
        found = _statistics(row, kept, places)
        is_sum, is_figure = set(found) == {"sum"}, bool(found) and all(found)
        is_total = TOTAL.fullmatch(label) and (is_sum or not is_ours)
        is_summary = (labelled and (is_figure or dropped)) or (nameless and "sum" in found)
        if is_total or (is_summary and not is_ours):
            dropped.append(row[0])
            continue
        kept.append(row)
        if not is_ours and (labelled or nameless or (is_sum and len(found) > 1)):
            why = "has no name" if nameless else "looks like a summary"
            notes.append(
                f"{rows_named([row[0]], table.name)} {why}, and was taken as a queue. If it is "
                "not one, delete it."
            )
    if dropped:
        notes.append(left_out(dropped, table.name, "a total or other summary of those above"))
    return kept


def _is_footnote(rows: list[Row], named: int | None) -> bool:
    """Whether the last row is alone in holding only words, and stands apart or is a sentence."""
    (before, _), (number, cells) = rows[-2:]
    lone = [row for row in rows if sum(map(bool, row[1])) == 1]
    words = cells[named].split() if named is not None and lone == rows[-1:] else []
    return len(words) > (0 if number > before + 1 else 2)


def _is_ours(columns: Mapping[int, KeyColumn]) -> bool:
    """Whether polopt wrote the sheet, so that an odd name is most likely just a name."""
    return {"kind", "format"} <= {column.heading for column in columns.values()}


def queue_rows(
    rows: list[Row], columns: Mapping[int, KeyColumn], table: Table, notes: list[str]
) -> list[Row]:
    """The rows less comments and summaries. `notes` is told of those, and of doubtful ones."""
    named = next((place for place, column in columns.items() if column.key == "name"), None)
    rows = _without_comments(rows, named, _is_ours(columns), table.name, notes)
    rows = _without_summaries(rows, columns, named, table, notes)
    if len(rows) > 1 and _is_footnote(rows, named) and not _is_ours(columns):
        notes.append(left_out([rows.pop()[0]], table.name, "a line of text below the table"))
    keyless = {number for number, cells in rows if not any(cells[place] for place in columns)}
    if keyless:
        notes.append(left_out(sorted(keyless), table.name, "nothing in the columns that are keys"))
    return [row for row in rows if row[0] not in keyless]
