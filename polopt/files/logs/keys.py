"""The files that a model's `log` and `servers` name: read with the model, and saved beside it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.results import ColumnRead
from polopt.files.keys import Keys
from polopt.files.kinds import plain
from polopt.files.tables.answers import Answers
from polopt.files.tables.writing import csv_text, encoded
from polopt.files.text import beside, file_errors
from polopt.runtime.errors import ModelError, located
from polopt.system.model import Model

_OPTIONS = {"log": ("columns", "decimal", "dates", "unit"), "servers": ("decimal", "dates", "unit")}
_ROWS_AT_ONCE = 100_000


def _names_a_file(key: str, value: object) -> bool:
    """A count of servers in quotes does not."""
    is_name = isinstance(value, str) and not value.strip().isdecimal()
    return key in _OPTIONS and (is_name or (isinstance(value, dict) and "file" in value))


def _read(
    key: str, value: object, folder: Path, unit: str, notes: list[str], read: list[ColumnRead]
) -> Log | Timetable:
    from polopt.files.logs.reading import read_log, read_timetable
    from polopt.files.logs.roles import parsed_columns

    options = dict(value) if isinstance(value, dict) else {"file": value}
    name = options.pop("file")
    if not isinstance(name, str) or options.keys() - set(_OPTIONS[key]):
        raise ModelError(f'write {{ file = "name.csv" }}, with any of {", ".join(_OPTIONS[key])}')
    named = parsed_columns(options.pop("columns", {}))
    answers = Answers(in_file=name, **{option: str(word) for option, word in options.items()})  # type: ignore[arg-type]
    with located(path := beside(folder, name)):
        if key == "servers":
            return read_timetable(path, answers, unit, notes)
        found = read_log(path, named, answers, notes, unit)
    how = ", ".join(
        f"{label!r} as {role}" for role, label in found.columns.items() if role != label
    )
    column = found.columns.get("service", "end")
    served = found.log.service[found.log.served]
    read.append(ColumnRead(path.name, column, len(served), served.mean(), found.unit, how))
    return found.log


def with_tables_read(keys: Keys, folder: Path, notes: list[str], read: list[ColumnRead]) -> Keys:
    """The top-level keys, with a log or a timetable in the place of each file's name."""
    keys, unit = dict(keys), str(keys.get("time_unit", ""))
    for key in [key for key, value in keys.items() if _names_a_file(key, value)]:
        with located(f"key {key!r}"):
            keys[key] = _read(key, keys[key], folder, unit, notes, read)
    return keys


def tables_of(model: Model) -> dict[str, Log | Timetable]:
    """The model's log and timetable, by key."""
    return {key: value for key, value in model if isinstance(value, Log | Timetable)}


def _cells(values: np.ndarray) -> list[str]:
    import pandas as pd

    if values.dtype.kind == "M":
        return list(values.astype(str).tolist())
    places, distinct = pd.factorize(values)
    if values.dtype.kind == "f":
        texts = [repr(number).removesuffix(".0") for number in distinct.tolist()]
    else:
        texts = [csv_text([[each]]).removesuffix("\r\n") for each in distinct.tolist()]
    return list(np.array([*texts, ""], dtype=object)[places].tolist())


def table_bytes(columns: Mapping[str, np.ndarray]) -> bytes:
    """Long columns as CSV, from which every number and date reads back as it was."""
    parts = [",".join(columns)]
    for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        cells = (_cells(values[start : start + _ROWS_AT_ONCE]) for values in columns.values())
        parts.append("\n".join(map(",".join, zip(*cells, strict=True))))
    return encoded("\n".join([*parts, ""]))


def companions(model: Model, folder: Path) -> dict[Path, str | bytes]:
    """What must be written to a folder for the model's file to load there.

    Each file is named after its contents. One of that name that was edited since stays as .bak.
    """
    files: dict[Path, str | bytes] = {}
    for table in tables_of(model).values():
        if isinstance(name := plain(table), str):
            path = folder / name
            content = table_bytes(table.columns())
            with file_errors(path, "read"):
                earlier = path.read_bytes() if path.is_file() else None
            if earlier != content:
                files |= {path.with_name(f"{name}.bak"): earlier} if earlier else {}
                files[path] = content
    return files
