"""Read a sheet into the keys of a model file, and say what became of its columns and rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from polopt.arrays.results import ColumnRead
from polopt.files.keys import Keys, is_time, key_types
from polopt.files.kinds import Kinds, kind_named
from polopt.files.sheets.assembly import assemble
from polopt.files.sheets.cells import CellReader, Entry, implied_unit, is_blank
from polopt.files.sheets.headings import (
    GROUP_COLUMNS,
    KeyColumn,
    guess_kind,
    is_key,
    key_column,
    key_columns,
    refuse,
)
from polopt.files.sheets.rows import Setting, queue_rows, split_off_settings
from polopt.files.sheets.spare import without_spares
from polopt.files.tables.answers import Answers
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.files.tables.reading import read_table
from polopt.files.tables.separators import counts_rows
from polopt.files.tables.table import MISSING, InputTable, NumberedRow, left_out
from polopt.files.tables.vocabulary import as_key, is_index
from polopt.files.text import memory_errors
from polopt.runtime.errors import ModelError, located
from polopt.system.description import MAX_QUEUES
from polopt.system.model import Model

# Reading stops here, which leaves room for a comment beside every queue of the largest model.
_MOST_ROWS = 2 * MAX_QUEUES + 100

Build = Callable[[Keys, list[str], list[ColumnRead]], Model]
"""Makes the model from a sheet's keys, and adds to the notes and to what was read."""


def _kind(table: InputTable, settings: Sequence[Setting], outer: Keys, kinds: Kinds) -> type[Model]:
    """Return the kind that the model file or the sheet names, or else that its headings suggest."""
    if "kind" in outer:
        return kind_named(outer["kind"], kinds)
    texts = [heading.text for heading in table.headings]
    named = [setting.value for setting in settings if as_key(setting.heading) == "kind"]
    for place, text in enumerate(texts):
        if as_key(text) == "kind":
            named += [cell for cell in table.cells[:, place] if cell not in MISSING]
    if named:
        return kind_named(named[0].lower(), kinds)
    return guess_kind(texts + [setting.heading for setting in settings], kinds)


def _names_from_row_labels(
    table: InputTable,
    rows: Sequence[NumberedRow],
    columns: Mapping[int, KeyColumn],
    notes: list[str],
) -> dict[int, KeyColumn]:
    """Return a column of row labels, as pandas and R write them, as the names if no other is.

    `notes` is told of any other unheaded column that does more than number the rows.
    """
    has_names = any(column.key == "name" for column in columns.values())
    labels: dict[int, KeyColumn] = {}
    for place, heading in enumerate(table.headings):
        if place in columns or not is_index(heading.text):
            continue
        cells = [row[place] for _, row in rows if row[place]]
        if not cells or counts_rows(cells):
            continue
        is_before_keys = place < min(columns, default=0)
        is_row_numbers = is_before_keys and has_names and all(map(str.isdecimal, cells))
        if is_before_keys and not (has_names or labels or all(map(is_number, cells))):
            labels[place] = KeyColumn("name", heading.text)
        elif not is_row_numbers:
            notes.append(
                f"Column {place + 1} of {table.name} has no key over it, and was not read."
            )
    return labels


def _queue_entries(
    rows: Sequence[NumberedRow], columns: Mapping[int, KeyColumn], kind: type[Model]
) -> dict[int, Entry]:
    """Return the cells that say anything, by the number of their row."""
    name_places = [place for place, column in columns.items() if column.key == "name"]
    names = frozenset(cells[place] for _, cells in rows for place in name_places)
    entries: dict[int, Entry] = {}
    for number, cells in rows:
        entries[number] = {
            column: cells[place]
            for place, column in columns.items()
            if not is_blank(kind, column.key, cells[place], names)
        }
    return entries


def _can_be_setting(column: KeyColumn) -> bool:
    if column.key == "name":  # `name` is the model's title, but `Device: pump` is only a label
        return as_key(column.heading) == "name"
    return column.key not in ("position", *GROUP_COLUMNS)


def _setting_entries(
    settings: Sequence[Setting], kind: type[Model], name: str, notes: list[str]
) -> dict[int, Entry]:
    """Return each setting as a row of one cell, by its number. Those of no use are noted."""
    entries: dict[int, Entry] = {}
    for number, heading, value in settings:
        column = key_column(heading, kind)
        if column is None or not _can_be_setting(column):
            why = f"{heading!r} is no setting of a {kind.KIND} model"
            notes.append(left_out([number], name, why))
        elif value not in MISSING:
            entries[number] = {column: value}
    return entries


def _gives_times(outer: Keys) -> bool:
    """Return whether a model file has times or rates of its own, beside its sheet's."""
    tables = (outer, outer.get("defaults"), outer.get("optimize"))
    keys = [key for table in tables if isinstance(table, Mapping) for key in table]
    return any(is_time(key) or key in ("rate", "switchover_matrix") for key in keys)


def _model_unit(
    entries: Sequence[Entry], kind: type[Model], outer: Keys, name: str, notes: list[str]
) -> str:
    """Return the unit that the kind, the model file or the sheet names, or the sheet implies."""
    in_sheet = (
        cell for entry in entries for column, cell in entry.items() if column.key == "time_unit"
    )
    unit = kind.model_fields["time_unit"].default or outer.get("time_unit") or next(in_sheet, "")
    # The sheet's unit says nothing of the times that the model file gives.
    if unit or _gives_times(outer):
        return str(unit)
    return implied_unit(entries, name, notes)


def _styles(
    table: InputTable, entries: Sequence[Entry], kind: type[Model], notes: list[str]
) -> dict[KeyColumn, NumberStyle]:
    """Return the decimal mark of each column of numbers."""
    types = key_types(kind)
    number_keys = types.numbers - types.lists
    cells_of: dict[KeyColumn, list[str]] = {}
    for entry in entries:
        for column, cell in entry.items():
            is_plain_baud = column.key == "baud" and is_number(cell)  # 38.400 leaves no doubt
            if column.key in number_keys and not is_plain_baud:
                cells_of.setdefault(column, []).append(cell)
    return {column: table.style_of(cells, notes) for column, cells in cells_of.items()}


def _unit_problems(reader: CellReader, entries: Sequence[Entry]) -> list[str]:
    """Return what is wrong with the unit in the heading of each column that is in use."""
    problems = []
    for column in dict.fromkeys(column for entry in entries for column in entry):
        try:
            reader.check_unit(column)
        except ModelError as error:
            problems.append(str(error))
    return problems


def _read_queues(entries: Mapping[int, Entry], reader: CellReader) -> list[Keys]:
    """Return the keys of each queue. An error names the row, and the queue if that has a name."""
    if not entries:
        raise ModelError("there are no rows below its headings")
    noun = reader.kind.MEMBER.NOUN
    queues = []
    total = 0
    for number, entry in entries.items():
        name = next((cell for column, cell in entry.items() if column.key == "name"), None)
        place = f"row {number}"
        if name:
            place += f": {noun} {name!r}"
        with located(place):
            queue = reader.read(entry)
            count = queue.get("count")
            total += count if isinstance(count, int) and count > 0 else 1
            if total > MAX_QUEUES:
                raise ModelError(f"a model holds at most {MAX_QUEUES} {noun}s")
        queues.append(queue)
    return queues


def _read_settings(entries: Mapping[int, Entry], reader: CellReader) -> list[Keys]:
    settings = []
    for number, entry in entries.items():
        with located(f"row {number}"):
            settings.append(reader.read(entry))
    return settings


def _described(columns: Sequence[KeyColumn], settings: Mapping[int, Entry]) -> str:
    """Return which columns and rows became which keys, in words."""
    keys = [
        column.key if column.heading == column.key else f"{column.heading!r} as {column.key}"
        for column in columns
    ]
    parts = [f"the columns {', '.join(keys)}"]
    for number, entry in settings.items():
        parts += [f"row {number} as {column.key} = {cell}" for column, cell in entry.items()]
    return "; ".join(parts)


def _read_keys(
    table: InputTable, outer: Keys, kinds: Kinds, notes: list[str]
) -> tuple[Keys, ColumnRead]:
    """Return a sheet as the keys of a model file, and an account of what was read."""
    # First, what each row and each column is.
    settings, rows = split_off_settings(table, kinds, notes)
    kind = _kind(table, settings, outer, kinds)
    columns, problems = key_columns(table.headings, kind, kinds, table.name, notes)
    columns |= _names_from_row_labels(table, rows, columns, notes)
    queue_entries = _queue_entries(queue_rows(rows, columns, table, notes), columns, kind)
    setting_entries = _setting_entries(settings, kind, table.name, notes)

    # Then the units and the decimal marks, which all the cells together decide.
    entries = [*setting_entries.values(), *queue_entries.values()]
    unit = _model_unit(entries, kind, outer, table.name, notes)
    reader = CellReader(kind, _styles(table, entries, kind, notes), unit)
    refuse(problems + _unit_problems(reader, entries))

    # Last, the values.
    queues = _read_queues(queue_entries, reader)
    if table.is_cut:
        raise ModelError(f"row {table.row_numbers[-1]}: a sheet holds under {_MOST_ROWS} rows")
    keys = assemble(queues, _read_settings(setting_entries, reader), kind)
    if unit:
        keys = {"time_unit": unit, **keys}

    in_order = [columns[place] for place in sorted(columns)]
    headings = ", ".join(column.heading for column in in_order)
    how = _described(in_order, setting_entries)
    return keys, ColumnRead(table.name, headings, len(queues), None, unit, how)


def read_sheet(
    path: Path, outer: Keys, kinds: Kinds, build: Build, notes: list[str], read: list[ColumnRead]
) -> Model:
    """Return the model that a sheet describes, with `outer`, the keys of a file that names it.

    If it makes no model, it is tried again without the columns that may be the user's own.
    """

    def model_of(table: InputTable, notes: list[str], read: list[ColumnRead], place: str) -> Model:
        with located(place):
            keys, account = _read_keys(table, outer, kinds, notes)
        model = build(keys, notes, read)
        read.append(account)
        return model

    def problem(table: InputTable) -> ModelError | None:
        try:
            model_of(table, notes=[], read=[], place="")
        except ModelError as error:
            return error
        return None

    with located(path), memory_errors():
        table = read_table(
            path, notes, Answers(), is_key=partial(is_key, kinds=kinds), most_rows=_MOST_ROWS
        )
    notes_before = len(notes)
    read_before = len(read)
    try:
        return model_of(table, notes, read, str(path))
    except ModelError:
        with located(path):
            settings, _ = split_off_settings(table, kinds, [])
            are_classes = _kind(table, settings, outer, kinds).KIND == "priority"
        notes_on_spares: list[str] = []
        smaller_table = without_spares(table, kinds, problem, are_classes, notes_on_spares)
        if smaller_table is None:
            raise
    # What the failed attempt noted and read no longer holds.
    notes[notes_before:] = notes_on_spares
    del read[read_before:]
    return model_of(smaller_table, notes, read, str(path))
