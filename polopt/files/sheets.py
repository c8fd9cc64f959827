"""A model's queues as a spreadsheet: one row a queue, one column a key.

Columns may also hold top-level and [optimize] keys, with one value each, and `position` gives the
order. So a sheet can be a whole model.
"""

from __future__ import annotations

import difflib
import re
from pathlib import Path
from typing import Any

from polopt.files.kinds import KINDS, SAMPLED_KEYS, kind_named
from polopt.files.tables.grids import SUFFIXES, Grid, Row, heading, read_grids
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.runtime.errors import ModelError, listed, located, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model

_WORDS = (
    *("kind", "discipline", "batch_dist", "burst_dist", "policy", "timer", "cost", "pin", "vary"),
    *("objective", "form", "preemptive", "early_release", "admission", "within"),
)
_TEXT = ("name", "group", "time_unit", "position")
_NOT_COLUMNS = ("name", "queues", "stations", "goal", "order", "switchover_matrix", "mix", "groups")
_GROUP_COLUMNS = ("admission", "within")
_REMARKS = ("note", "notes", "comment", "comments", "description", "remark", "remarks")
_ALIASES = {"queue": "name", "station": "name", "class": "name", "device": "name", "mac": "address"}
_BLANK = re.compile(r"[-\u2013\u2014]|n/a", re.IGNORECASE)
# Unlike a blank, these override a default.
_NONE = re.compile(r"none|null|unlimited|inf(inity)?|\u221e", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum(me)?|gesamt):?", re.IGNORECASE)


def columns_of(kind: type[Model]) -> list[str]:
    shared = [key for key in (*kind.model_fields, *Goal.model_fields) if key not in _NOT_COLUMNS]
    extra = ["position"] * ("order" in kind.model_fields)
    extra += _GROUP_COLUMNS * ("groups" in kind.model_fields)
    return [*kind.MEMBER.model_fields, "kind", "format", *shared, *extra]


_ALL_COLUMNS = {key for kind in KINDS.values() for key in columns_of(kind)}


_SPELLINGS = _ALIASES | {key.replace("_", ""): key for key in _ALL_COLUMNS}


def _key(cell: object) -> str:
    return _SPELLINGS.get(heading(cell).replace("_", ""), heading(cell))


def _known_count(row: Row) -> int:
    return sum(re.sub(r"_?[(\[].*", "", _key(cell)) in _ALL_COLUMNS for cell in row[1])


def _find_header(grids: list[Grid], path: Path, notes: list[str]) -> tuple[Grid, Row]:
    """The row with the most keys in it, below any title, on the first worksheet that has one."""
    headers = [(grid, max(grid.rows[:30], key=_known_count)) for grid in grids]
    most = max(_known_count(row) for _, row in headers)
    if most == 0:
        raise ModelError(
            "no row names the columns; head them with keys such as name, rate, service"
        )
    found = [(grid, row) for grid, row in headers if _known_count(row) >= min(most, 2)]
    if len(found) > 1:
        notes.append(
            f"{path.name} has several worksheets of queues; {found[0][0].title!r} was read."
        )
    return found[0]


def _keys_by_column(header: Row, kind: type[Model], path: Path, notes: list[str]) -> dict[int, str]:
    """A heading that is nearly a key is a slip, and refused; one like no key is set aside."""
    known, ignored = columns_of(kind), []
    keys: dict[int, str] = {}
    for column, cell in enumerate(header[1]):
        key = _key(cell)
        bare = re.sub(r"_?[(\[].*", "", key)
        if key in keys.values():
            raise ModelError(f"row {header[0]}: two columns are headed {key!r}")
        if key in known:
            keys[column] = key
        elif key in _ALL_COLUMNS:
            raise ModelError(f"column {cell!r}: {kind.MEMBER.refusal_of(key)}")
        elif bare in known:
            raise ModelError(
                f"column {cell!r}: units are not converted; make sure that they are the model's, "
                f"and head the column {bare!r}"
            )
        elif key in _REMARKS or not key:
            continue
        elif difflib.get_close_matches(key, known, cutoff=0.72):
            raise ModelError(f"row {header[0]}: {unknown('column', key, known)}")
        else:
            ignored.append(str(cell))
    if ignored:
        notes.append(
            f"These columns of {path.name} are no keys, and were not read: {listed(ignored)}."
        )
    return keys


def _value(key: str, cell: Any, style: NumberStyle) -> Any:
    if key in _TEXT:
        return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if isinstance(cell, str) and _NONE.fullmatch(cell):
        return None
    if key in _WORDS:
        return cell.lower() if isinstance(cell, str) else cell
    if key in SAMPLED_KEYS and str(cell).lower().endswith(SUFFIXES):
        return cell
    value = style.read(cell)
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else value


def _guess_kind(keys: set[str]) -> type[Model]:
    """The first kind that has the most of these columns."""
    return max(KINDS.values(), key=lambda kind: len(keys & set(columns_of(kind))))


def _data_rows(grid: Grid, header: Row, path: Path, notes: list[str]) -> list[Row]:
    rows = [row for row in grid.rows if row[0] > header[0] and row[1] != header[1]]
    rows = [
        row for row in rows if not str(row[1][0]).startswith("#") or any(map(is_number, row[1]))
    ]
    if rows and _TOTAL.fullmatch(str(next(cell for cell in rows[-1][1] if cell is not None))):
        notes.append(f"Row {rows.pop()[0]} of {path.name} looks like a total, and was left out.")
    for number, cells in rows:
        if grid.delimiter and any(cell is not None for cell in cells[len(header[1]) :]):
            raise ModelError(
                f"row {number} has more cells than there are headings; a decimal comma needs "
                "quotes round it, or semicolons between the cells"
            )
    return rows


def _lift_shared(queues: list[dict[str, Any]], kind: type[Model]) -> dict[str, Any]:
    """Take the columns that describe the whole model out of the rows."""
    keys: dict[str, Any] = {}
    per_row = (*kind.MEMBER.model_fields, "position", *_GROUP_COLUMNS)
    for queue in queues:
        for key in [key for key in queue if key not in per_row]:
            table = keys.setdefault("optimize", {}) if key in Goal.model_fields else keys
            if table.setdefault(key, queue[key]) != queue.pop(key):
                raise ModelError(f"column {key!r} is for the whole model, but its rows differ")
    places = []
    if any("position" in queue for queue in queues):
        for number, queue in enumerate(queues, 1):
            name, words = queue.get("name", f"q{number}"), queue.pop("position", "").split()
            if (
                not words
                or not all(word.isdecimal() for word in words)
                or queue.get("count", 1) != 1
            ):
                raise ModelError(
                    f"queue {name!r}: key 'position': every row needs whole numbers, with spaces "
                    "between them, and no count"
                )
            places += [(int(word), name) for word in words]
        if len({place for place, _ in places}) < len(places):
            raise ModelError("column 'position': a position is used twice")
        keys["order"] = [name for _, name in sorted(places)]
    if any(key in queue for queue in queues for key in _GROUP_COLUMNS):
        groups: dict[str, dict[str, Any]] = {}
        for row in sorted(range(len(queues)), key=lambda row: places[row] if places else row):
            group = groups.setdefault(queues[row].get("group", ""), {})
            group |= {key: queues[row].pop(key) for key in _GROUP_COLUMNS if key in queues[row]}
        keys["group"] = [{"name": name, **group} for name, group in groups.items()]
    return keys


def read_sheet(path: Path, kind_name: str | None, notes: list[str]) -> dict[str, Any]:
    """The sheet's contents, as the keys of a model file."""
    with located(path):
        grid, header = _find_header(read_grids(path, notes), path, notes)
        rows = _data_rows(grid, header, path, notes)
        headings = [_key(cell) for cell in header[1]]
        if kind_name is None and "kind" in headings:
            column = headings.index("kind")
            named = (cells[column] for _, cells in rows if column < len(cells) and cells[column])
            kind_name = str(next(named, "polling")).lower()
        kind = kind_named(kind_name) if kind_name else _guess_kind(set(headings))
        keys = _keys_by_column(header, kind, path, notes)
        entries = [
            (
                number,
                {
                    key: cells[c]
                    for c, key in keys.items()
                    if c < len(cells) and cells[c] is not None
                },
            )
            for number, cells in rows
        ]
        numbers = (cell for _, entry in entries for key, cell in entry.items() if key not in _TEXT)
        style = NumberStyle.of(numbers, grid.usual_decimal)
        queues = []
        for number, entry in filter(lambda pair: pair[1], entries):
            queue = {}
            for key, cell in entry.items():
                who = f"{kind.MEMBER.NOUN} {entry['name']!r}: " if "name" in entry else ""
                with located(f"row {number}: {who}key {key!r}"):
                    if key in _TEXT or not _BLANK.fullmatch(str(cell)):
                        queue[key] = _value(key, cell, style)
            queues.append(queue)
        if not queues:
            raise ModelError("there are no rows below its headings")
        return {**_lift_shared(queues, kind), "kind": kind.KIND, "queue": queues}
