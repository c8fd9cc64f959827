"""Read a model file: TOML, which may name a sheet and sample files, or a sheet alone."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from polopt.arrays.times import Time
from polopt.files.kinds import FORMAT, SAMPLED_KEYS, TABLE_NAMES, kind_named
from polopt.files.sheets import read_sheet
from polopt.files.tables.grids import SUFFIXES
from polopt.files.tables.measurements import read_samples
from polopt.files.text import decode, read_bytes
from polopt.runtime.errors import ModelError, located, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model, Source, attach_source
from polopt.system.queues import SCV_KEYS, place_of

QUEUE_TABLES = ("queue", "station", "queues", "stations")


def _parse(text: str) -> dict[str, Any]:
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if "\u00a0" in text:  # a no-break space comes along with text pasted from a web page
            return _parse(text.replace("\u00a0", " "))
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        hint = ""
        if re.search(r"=\s*\d+,\d", line):
            hint = "; TOML writes decimals with a point"
        elif re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
            hint = "; TOML needs straight quotes"
        elif "\\" in line:
            hint = "; write a Windows path in single quotes, or with forward slashes"
        raise ModelError(
            f"not valid TOML: {error}{f': {line[:80]!r}' if line else ''}{hint}"
        ) from None
    if not keys:
        raise ModelError("the file is empty; `polopt init` writes a starter model")
    return keys


def _check_format(version: object) -> None:
    if type(version) is not int or version < 1:
        raise ModelError(f"key 'format': must be a whole number from 1, got {version!r}")
    if version > FORMAT:
        raise ModelError(
            f"key 'format': {version} is newer than the {FORMAT} that this polopt reads; upgrade it"
        )


def _beside(folder: Path, name: str) -> Path:
    """A file named in a model, perhaps with Windows separators."""
    if "\x00" in name:
        raise ModelError(f"{name!r} is not a file name")
    return folder / name.replace("\\", "/")


class _Samples:
    """Turns the file names in a queue's time keys into distributions, each file read once."""

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes
        self.read: dict[tuple[Path, str | None], Time] = {}

    def resolve(self, keys: dict[str, Any], folder: Path) -> dict[str, Any]:
        resolved = dict(keys)
        for key in keys.keys() & set(SAMPLED_KEYS):
            value = keys[key]
            if isinstance(value, str) and value.lower().endswith(SUFFIXES):
                value = {"file": value}
            if isinstance(value, dict) and "file" in value:
                with located(f"key {key!r}"):
                    resolved[key] = self._time(value, folder)
        return resolved

    def _time(self, table: dict[str, Any], folder: Path) -> Time:
        if table.keys() - {"file", "column"} or not all(isinstance(x, str) for x in table.values()):
            raise ModelError('samples are named as { file = "name.csv", column = "heading" }')
        place = _beside(folder, table["file"]), table.get("column")
        if place not in self.read:
            self.read[place] = Time.discrete(read_samples(*place, self.notes))
        return self.read[place]


def _with_defaults(defaults: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    """A queue's own samples or interarrival times override the defaults that they replace."""
    replaced = {
        scv for key, scv in SCV_KEYS.items() if isinstance(entry.get(key), Time | list | dict)
    }
    if entry.keys() & {"rate", "interarrival"}:
        replaced |= {"rate", "interarrival"}
    return {key: value for key, value in defaults.items() if key not in replaced} | entry


def build(keys: dict[str, Any], folder: Path, notes: list[str]) -> Model:
    """The model that a file's keys describe. Files that it names are looked for in `folder`."""
    keys = dict(keys)
    _check_format(keys.get("format", FORMAT))
    tables = [name for name in QUEUE_TABLES if name in keys]
    if len(tables) > 1:
        raise ModelError(f"keys {tables[0]!r} and {tables[1]!r} both give the queues; keep one")
    entries, queue_folder = keys.pop(tables[0]) if tables else [], folder
    if isinstance(entries, str):
        sheet = _beside(folder, entries)
        kind_name = kind_named(keys["kind"]).KIND if "kind" in keys else None
        from_sheet, queue_folder = read_sheet(sheet, kind_name, notes), sheet.parent
        entries = from_sheet.pop("queue")
        if isinstance(keys.get("optimize"), dict):
            keys["optimize"] = from_sheet.get("optimize", {}) | keys["optimize"]
        keys = from_sheet | keys
    _check_format(keys.pop("format", FORMAT))
    kind = kind_named(keys.pop("kind", "polling"))

    samples, defaults = _Samples(notes), keys.pop("defaults", {})
    with located("[defaults]"):
        if not isinstance(defaults, dict):
            raise ModelError("must be a table of queue keys")
        for key in defaults.keys() - kind.MEMBER.model_fields.keys():
            raise ModelError(kind.MEMBER.refusal_of(key))
        defaults = samples.resolve(defaults, folder)
    fields = {TABLE_NAMES.get(field, field): field for field in kind.model_fields}
    for key in keys.keys() - fields.keys():
        if key in kind.MEMBER.model_fields or key in Goal.model_fields:
            table = "[defaults] or a queue" if key in kind.MEMBER.model_fields else "[optimize]"
            raise ModelError(f"key {key!r} belongs under {table}, not at the top level")
        raise ModelError(unknown("key", key, [*fields, "format", "kind", "defaults"]))
    if isinstance(entries, list):
        entries = list(entries)
        for number, entry in enumerate(entries, 1):
            if isinstance(entry, dict):
                with located(place_of(kind.MEMBER, entry, number)):
                    entries[number - 1] = _with_defaults(
                        defaults, samples.resolve(entry, queue_folder)
                    )
    return kind.build({fields[key]: keys[key] for key in keys} | {kind.MEMBERS_KEY: entries})


def parse(text: str, folder: Path, notes: list[str]) -> Model:
    return build(_parse(text), folder, notes)


def load(path: Path) -> Model:
    notes: list[str] = []
    text = ""
    with located(path):
        if path.suffix.lower() in SUFFIXES and not _is_toml_saved_as_text(path):
            model = build(read_sheet(path, None, notes), path.parent, notes)
        else:
            text = decode(read_bytes(path), path, notes)
            model = parse(text, path.parent, notes)
    attach_source(model, Source(path, text, tuple(dict.fromkeys(notes))))
    return model


def _is_toml_saved_as_text(path: Path) -> bool:
    """Notepad adds .txt to a name."""
    return path.name.lower().endswith(".toml.txt")
