"""Read a sheet into the keys of a model file, and say what became of its columns and rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from polopt.arrays.results import ColumnRead
from polopt.files.keys import Keys, is_time, key_types, with_defaults
from polopt.files.kinds import Kinds, kind_named
from polopt.files.sheets.cells import CellReader, Entry, implied_unit, is_blank
from polopt.files.sheets.headings import (
    GROUP_COLUMNS,
    KeyColumn,
    guess_kind,
    is_index,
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
from polopt.files.tables.vocabulary import as_key
from polopt.files.text import memory_errors
from polopt.runtime.errors import ModelError, located
from polopt.system.description import MAX_QUEUES
from polopt.system.goal import Goal
from polopt.system.model import Model

# Reading stops here, which leaves room for a comment beside every queue of the largest model.
_MOST_ROWS = 2 * MAX_QUEUES + 100

Build = Callable[[Keys, list[str], list[ColumnRead]], Model]
"""Makes the model from a sheet's keys, and adds to the notes and to what was read."""


def _kind(table: InputTable, settings: Sequence[Setting], outer: Keys, kinds: Kinds) -> type[Model]:
    if "kind" in outer:
        return kind_named(outer["kind"], kinds)
    texts = [heading.text for heading in table.headings]
    named = [value for _, heading, value in settings if as_key(heading) == "kind"]
    for place in (place for place, text in enumerate(texts) if as_key(text) == "kind"):
        named += [cell for cell in table.cells[:, place] if cell not in MISSING]
    if named:
        return kind_named(named[0].lower(), kinds)
    return guess_kind([*texts, *(heading for _, heading, _ in settings)], kinds)


def _unheaded(
    table: InputTable,
    rows: Sequence[NumberedRow],
    columns: Mapping[int, KeyColumn],
    notes: list[str],
) -> dict[int, KeyColumn]:
    """Row labels, as pandas and R write them, are the names if no other column is."""
    is_named = any(column.key == "name" for column in columns.values())
    found: dict[int, KeyColumn] = {}
    for place, heading in enumerate(table.headings):
        cells = [cells[place] for _, cells in rows if cells[place]]
        if place in columns or not is_index(heading.text) or not cells or counts_rows(cells):
            continue
        is_first = place < min(columns, default=0)
        if is_first and not is_named and not found and not all(map(is_number, cells)):
            found[place] = KeyColumn("name", heading.text)
        elif not (is_first and all(map(str.isdecimal, cells)) and is_named):
            notes.append(
                f"Column {place + 1} of {table.name} has no key over it, and was not read."
            )
    return found


def _entries(
    rows: Sequence[NumberedRow], columns: Mapping[int, KeyColumn], kind: type[Model]
) -> dict[int, Entry]:
    """The cells that say anything, by the number of their row."""
    naming = [place for place, column in columns.items() if column.key == "name"]
    names = frozenset(cells[place] for _, cells in rows for place in naming)
    return {
        number: {
            column: cells[place]
            for place, column in columns.items()
            if not is_blank(kind, column.key, cells[place], names)
        }
        for number, cells in rows
    }


def _setting_entries(
    settings: Sequence[Setting], kind: type[Model], name: str, notes: list[str]
) -> dict[int, Entry]:
    entries: dict[int, Entry] = {}
    for number, heading, value in settings:
        column = key_column(heading, kind)
        is_label = column is not None and column.key == "name" and as_key(heading) != "name"
        if column is None or is_label or column.key in ("position", *GROUP_COLUMNS):
            why = f"{heading!r} is no setting of a {kind.KIND} model"
            notes.append(left_out([number], name, why))
        elif value not in MISSING:
            entries[number] = {column: value}
    return entries


def _model_unit(
    entries: Sequence[Entry], kind: type[Model], outer: Keys, name: str, notes: list[str]
) -> str:
    """The unit that the model file or the sheet names, or else the one that the sheet implies."""
    cells = (cell for entry in entries for c, cell in entry.items() if c.key == "time_unit")
    unit = kind.model_fields["time_unit"].default or outer.get("time_unit") or next(cells, "")
    tables = (outer, outer.get("defaults"), outer.get("optimize"))
    given = [key for table in tables if isinstance(table, Mapping) for key in table]
    if unit or any(is_time(key) or key in ("rate", "switchover_matrix") for key in given):
        return str(unit)
    return implied_unit(entries, name, notes)


def _unit_problems(reader: CellReader, entries: Sequence[Entry]) -> list[str]:
    problems = []
    for column in dict.fromkeys(column for entry in entries for column in entry):
        try:
            reader.check_unit(column)
        except ModelError as error:
            problems.append(str(error))
    return problems


def _read_queues(entries: Mapping[int, Entry], reader: CellReader, kind: type[Model]) -> list[Keys]:
    queues = []
    total = 0.0
    noun = kind.MEMBER.NOUN
    for number, entry in entries.items():
        name = next((cell for column, cell in entry.items() if column.key == "name"), None)
        with located(f"row {number}" + (f": {noun} {name!r}" if name else "")):
            queues.append(reader.read(entry))
            count = queues[-1].get("count")
            total += count if isinstance(count, int) and count > 0 else 1
            if total > MAX_QUEUES:
                raise ModelError(f"a model holds at most {MAX_QUEUES} {noun}s")
    if not queues:
        raise ModelError("there are no rows below its headings")
    return queues


def _lift_order(queues: list[Keys]) -> list[str]:
    """Take the `position` column out of the rows, as an order of names."""
    places = []
    for number, queue in enumerate(queues, 1):
        name = str(queue.get("name", f"q{number}"))
        words = re.sub(r"[.,]0\b", "", str(queue.pop("position", ""))).split()
        is_whole = all(word.isdecimal() and len(word) < 10 for word in words)
        if not (words or queue.get("joins")) or not is_whole or queue.get("count", 1) != 1:
            raise ModelError(
                f"queue {name!r}: key 'position': every row needs whole numbers, with spaces "
                "between them, and no count"
            )
        places += [(int(word), name) for word in words]
    if len({place for place, _ in places}) < len(places):
        raise ModelError("column 'position': a position is used twice")
    return [name for _, name in sorted(places)]


def _lift_groups(queues: list[Keys], order: Sequence[str]) -> list[Keys]:
    """Take the columns that describe groups out of the rows. Groups rank as their queues do."""
    rank = {name: place for place, name in enumerate(order)}
    groups: dict[object, Keys] = {}
    for number, queue in sorted(
        enumerate(queues, 1), key=lambda pair: rank.get(str(pair[1].get("name", f"q{pair[0]}")), 0)
    ):
        group = groups.setdefault(queue.get("group", ""), {})
        for key in (key for key in GROUP_COLUMNS if key in queue):
            if group.setdefault(key, queue[key]) != queue.pop(key):
                raise ModelError(f"queue {number}: key {key!r} differs from the rest of its group")
    return [{"name": name, **group} for name, group in groups.items()]


def _assemble(queues: list[Keys], settings: Sequence[Keys], kind: type[Model]) -> Keys:
    """Sort what describes the whole model from what describes a queue."""
    top: Keys = {}
    goal: Keys = {}
    defaults: Keys = {}
    per_row = {*kind.MEMBER.model_fields, "position", *GROUP_COLUMNS}

    def share(key: str, value: object, table: Keys) -> None:
        if table.setdefault(key, value) != value:
            raise ModelError(f"column {key!r} is for the whole model, but its rows differ")

    for key, value in (pair for setting in settings for pair in setting.items()):
        is_default = key in per_row and key != "name"
        share(key, value, goal if key in Goal.model_fields else defaults if is_default else top)
    for queue in queues:
        for key in [key for key in queue if key not in per_row]:
            share(key, queue.pop(key), goal if key in Goal.model_fields else top)
    order = _lift_order(queues) if any("position" in queue for queue in queues) else []
    if any(key in queue for queue in queues for key in GROUP_COLUMNS):
        top["group"] = _lift_groups(queues, order)
    top |= {key: value for key, value in (("order", order), ("optimize", goal)) if value}
    return top | {
        "kind": kind.KIND,
        "queue": [with_defaults(kind.MEMBER, defaults, each) for each in queues],
    }


def _styles(
    table: InputTable, entries: Sequence[Entry], kind: type[Model], notes: list[str]
) -> dict[KeyColumn, NumberStyle]:
    types = key_types(kind)
    numbers = types.numbers - types.lists
    cells: dict[KeyColumn, list[str]] = {}
    for column, cell in (pair for entry in entries for pair in entry.items()):
        if column.key in numbers and not (column.key == "baud" and is_number(cell)):
            cells.setdefault(column, []).append(cell)
    return {column: table.style_of(each, notes) for column, each in cells.items()}


def _described(columns: Sequence[KeyColumn], shared: Mapping[int, Entry]) -> str:
    """Which columns and rows became which keys."""
    keys = (c.key if c.heading == c.key else f"{c.heading!r} as {c.key}" for c in columns)
    rows = [
        f"row {number} as {column.key} = {cell}"
        for number, entry in shared.items()
        for column, cell in entry.items()
    ]
    return "; ".join([f"the columns {', '.join(keys)}", *rows])


def _keys(
    table: InputTable, outer: Keys, kinds: Kinds, notes: list[str]
) -> tuple[Keys, ColumnRead]:
    settings, rows = split_off_settings(table, kinds, notes)
    kind = _kind(table, settings, outer, kinds)
    columns, problems = key_columns(table.headings, kind, kinds, table.name, notes)
    columns |= _unheaded(table, rows, columns, notes)
    entries = _entries(queue_rows(rows, columns, table, notes), columns, kind)
    shared = _setting_entries(settings, kind, table.name, notes)
    every = [*shared.values(), *entries.values()]
    unit = _model_unit(every, kind, outer, table.name, notes)
    reader = CellReader(kind, _styles(table, every, kind, notes), unit)
    refuse(problems + _unit_problems(reader, every))
    queues = _read_queues(entries, reader, kind)
    if table.is_cut:
        raise ModelError(f"row {table.numbers[-1]}: a sheet holds under {_MOST_ROWS} rows")
    values = []
    for number, entry in shared.items():
        with located(f"row {number}"):
            values.append(reader.read(entry))
    taken = [column for _, column in sorted(columns.items())]
    headings = ", ".join(column.heading for column in taken)
    said = ColumnRead(table.name, headings, len(queues), None, unit, _described(taken, shared))
    return ({"time_unit": unit} if unit else {}) | _assemble(queues, values, kind), said


def read_sheet(
    path: Path, outer: Keys, kinds: Kinds, build: Build, notes: list[str], read: list[ColumnRead]
) -> Model:
    """The model that a sheet describes, together with `outer`, the keys of a file that names it."""

    def model_of(table: InputTable, notes: list[str], read: list[ColumnRead], place: str) -> Model:
        with located(place):
            keys, said = _keys(table, outer, kinds, notes)
        model = build(keys, notes, read)
        read.append(said)
        return model

    def problem(table: InputTable) -> ModelError | None:
        try:
            model_of(table, [], [], "")
        except ModelError as error:
            return error
        return None

    with located(path), memory_errors():
        table = read_table(
            path, notes, Answers(), is_key=partial(is_key, kinds=kinds), most_rows=_MOST_ROWS
        )
    noted = len(notes)
    taken = len(read)
    try:
        return model_of(table, notes, read, str(path))
    except ModelError:
        with located(path):
            settings, _ = split_off_settings(table, kinds, [])
            are_classes = _kind(table, settings, outer, kinds).KIND == "priority"
        left: list[str] = []
        if (rest := without_spares(table, kinds, problem, are_classes, left)) is None:
            raise
    notes[noted:] = left
    read[taken:] = []
    return model_of(rest, notes, read, str(path))
