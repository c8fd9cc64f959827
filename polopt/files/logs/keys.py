"""The files that give a model's log, timetable and profiles: read with it, and saved beside it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from polopt.arrays.logs import Log, Profile, Timetable
from polopt.arrays.results import ColumnRead
from polopt.files.keys import Keys
from polopt.files.kinds import plain
from polopt.files.tables.answers import Answers
from polopt.files.tables.writing import csv_text, encoded
from polopt.files.text import beside, file_errors
from polopt.runtime.errors import ModelError, located
from polopt.system.model import Model
from polopt.system.steps import Steps

if TYPE_CHECKING:
    from polopt.files.logs.reading import LogRead

# The keys that can name a file, and the options that may go with each.
_OPTIONS = {
    "log": ("columns", "decimal", "dates", "unit", "zone"),
    **dict.fromkeys(
        ("servers", "profile", "service_profile"), ("column", "decimal", "dates", "unit", "zone")
    ),
}
TABLE_KEYS = tuple(_OPTIONS)
_ROWS_AT_ONCE = 100_000


def _names_a_file(key: str, value: object) -> bool:
    """Return whether a key's value names a table, alone or with options."""
    if key not in _OPTIONS:
        return False
    if isinstance(value, str):
        return not value.strip().isdecimal()  # which is a count of servers in quotes
    return isinstance(value, dict) and "file" in value


def _account_of(log_read: LogRead, name: str) -> ColumnRead:
    """Return what to show of a log that was read: its services, and the columns' roles."""
    columns = log_read.columns
    renamed = [f"{label!r} as {role}" for role, label in columns.items() if role != label]
    service_column = columns.get("service", "end")
    services = log_read.log.service[log_read.log.served]
    how = ", ".join(renamed)
    return ColumnRead(name, service_column, len(services), services.mean(), log_read.unit, how)


def _read(
    key: str, value: object, folder: Path, unit: str, notes: list[str], read: list[ColumnRead]
) -> Log | Steps:
    """Read the log, the timetable or the profile that a key names, in the model's `unit`."""
    from polopt.files.logs.options import parsed_columns
    from polopt.files.logs.reading import read_log
    from polopt.files.logs.timetables import read_steps

    options = dict(value) if isinstance(value, dict) else {"file": value}
    name = options.pop("file")
    if not isinstance(name, str) or options.keys() - set(_OPTIONS[key]):
        raise ModelError(f'write {{ file = "name.csv" }}, with any of {", ".join(_OPTIONS[key])}')
    named = parsed_columns(options.pop("columns", {}))
    words: dict[str, Any] = {option: str(word) for option, word in options.items()}
    answers = Answers(in_file=name, **words)
    path = beside(folder, name)
    with located(path):
        if key != "log":
            return read_steps(path, key, answers, unit, notes)
        log_read = read_log(path, named, answers, notes, unit)
    read.append(_account_of(log_read, path.name))
    return log_read.log


def with_tables_read(keys: Keys, folder: Path, notes: list[str], read: list[ColumnRead]) -> Keys:
    """Return the top-level keys, with a log or a timetable in the place of each file's name."""
    unit = str(keys.get("time_unit", ""))
    resolved = dict(keys)
    for key, value in keys.items():
        if _names_a_file(key, value):
            with located(f"key {key!r}"):
                resolved[key] = _read(key, value, folder, unit, notes, read)
    return resolved


def tables_of(model: Model) -> dict[str, Log | Timetable | Profile]:
    """Return the model's log, timetable and profiles, by key."""
    return {key: value for key, value in model if isinstance(value, Log | Timetable | Profile)}


def _cells(values: np.ndarray) -> list[str]:
    """Return a column of dates, numbers or labels as the cells of a CSV file."""
    import pandas as pd

    if values.dtype.kind in "MU":  # dates, which are text if they have a zone
        return list(values.astype(str).tolist())
    # Each distinct value is spelled once. A missing one has the code -1, and so gets "".
    codes, distinct = pd.factorize(values)
    if values.dtype.kind == "f":
        texts = [repr(number).removesuffix(".0") for number in distinct.tolist()]
    else:
        texts = [csv_text([[label]]).removesuffix("\r\n") for label in distinct.tolist()]
    return list(np.array([*texts, ""], dtype=object)[codes].tolist())


def table_bytes(columns: Mapping[str, np.ndarray]) -> bytes:
    """Return long columns as CSV, from which every number and date reads back as it was."""
    height = len(next(iter(columns.values())))
    blocks = [",".join(columns)]
    for start in range(0, height, _ROWS_AT_ONCE):
        cells = [_cells(values[start : start + _ROWS_AT_ONCE]) for values in columns.values()]
        lines = map(",".join, zip(*cells, strict=True))
        blocks.append("\n".join(lines))
    return encoded("\n".join([*blocks, ""]))


def companions(model: Model, folder: Path) -> dict[Path, str | bytes]:
    """Return what must be written to a folder for the model's file to load there.

    Each file is named after its contents. One of that name that was edited since stays as .bak.
    """
    files: dict[Path, str | bytes] = {}
    for table in tables_of(model).values():
        name = plain(table)
        if not isinstance(name, str):
            continue  # it is small enough to stand in the model file
        path = folder / name
        content = table_bytes(table.columns())
        with file_errors(path, "read"):
            earlier = path.read_bytes() if path.is_file() else None
        if earlier == content:
            continue
        if earlier:
            files[path.with_name(f"{name}.bak")] = earlier
        files[path] = content
    return files
