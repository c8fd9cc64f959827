"""Read a model file: TOML, which may name a sheet and sample files, or a sheet alone."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from polopt.arrays.results import ColumnRead
from polopt.files.keys import BIT_RATE_KEYS, Keys, sampled_keys, with_defaults, with_units_converted
from polopt.files.kinds import FORMAT, Kinds, file_key, kind_named, queue_tables
from polopt.files.logs.keys import with_tables_read
from polopt.files.measured.distributions import SampleReader
from polopt.files.tables.grids import SUFFIXES
from polopt.files.text import beside, decode, read_bytes
from polopt.runtime.errors import ModelError, explained_by, located, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model, Source, attach_source
from polopt.system.priority import PrioritySystem
from polopt.system.queues import place_of

_GROUPED = re.compile(r"=\s*([1-9]\d{0,2}(?:[, '.]\d{3})+)\s*(#|$)")
_HINTS = {
    r"=\s*\d+,\d": "TOML writes decimals with a point",
    r"=\s*[\d.]+ ?[^\W\d_]": 'a number with a unit needs quotes round it, as in "10 ms"',
    "[\u2018\u2019\u201c\u201d\u201e]": "TOML needs straight quotes",
    r"\\": "write a Windows path in single quotes, or with forward slashes",
}


def _hint(line: str) -> str:
    """The likely cause of a line that is not TOML."""
    if grouped := _GROUPED.search(line):
        whole = re.sub(r"\D", "", grouped[1])
        may_be_decimal = re.fullmatch(r"\d+,\d+", grouped[1]) and not line.startswith(BIT_RATE_KEYS)
        other = f", or {grouped[1].replace(',', '.')} if that is meant" if may_be_decimal else ""
        return f"; write {whole}, with nothing between the thousands{other}"
    return next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")


def _parse(text: str) -> Keys:
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if "\u00a0" in text:  # a no-break space comes along with text pasted from a web page
            return _parse(text.replace("\u00a0", " "))
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        raise ModelError(
            f"not valid TOML: {error}{f': {line[:80]!r}' if line else ''}{_hint(line)}"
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


def _merged(from_sheet: Keys, from_file: Mapping[str, object], name: str, notes: list[str]) -> Keys:
    """The model file's keys over the sheet's, with a note wherever they differ."""
    merged = dict(from_sheet)
    for key, value in from_file.items():
        other = from_sheet.get(key, value)
        if isinstance(value, dict) and isinstance(other, dict):
            value = _merged(other, value, name, notes)
        elif other != value and str(other).split() != value:
            notes.append(f"{name} has {key} = {other}, but the model file's {value} was used.")
        merged[key] = value
    return merged


def _check_top_level(keys: Keys, kind: type[Model], known: list[str]) -> None:
    for key in (key for key in keys if key not in known):
        if key in kind.MEMBER.model_fields or key in Goal.model_fields:
            table = "[defaults] or a queue" if key in kind.MEMBER.model_fields else "[optimize]"
            raise ModelError(f"key {key!r} belongs under {table}, not at the top level")
        if kind.KIND == "polling" and key in PrioritySystem.model_fields:
            raise ModelError(f'key {key!r} needs kind = "priority"')
        raise ModelError(unknown("key", key, [*known, "format", "kind", "defaults"]))


def _member_keys(table: Keys, kind: type[Model], samples: SampleReader, folder: Path) -> Keys:
    """Return a queue's keys with its files of samples read, and its units converted."""
    sampled = {key: table[key] for key in table if key in sampled_keys(kind.MEMBER)}
    return with_units_converted(table | samples.resolve(sampled, folder), kind, samples.model_unit)


def _defaults(table: object, kind: type[Model], samples: SampleReader, folder: Path) -> Keys:
    with located("[defaults]"):
        if not isinstance(table, dict):
            raise ModelError("must be a table of queue keys")
        for key in table.keys() - kind.MEMBER.model_fields.keys():
            raise ModelError(kind.MEMBER.refusal_of(key))
        return _member_keys(table, kind, samples, folder)


def _queues(
    entries: object, defaults: Keys, kind: type[Model], samples: SampleReader, folder: Path
) -> object:
    """Each queue's keys in full. What is not a list of tables is left for the model to refuse."""
    if not isinstance(entries, list):
        return entries
    queues = list(entries)
    for place, entry in enumerate(entries):
        if isinstance(entry, dict):
            with located(place_of(kind.MEMBER, entry, place + 1)):
                own = _member_keys(entry, kind, samples, folder)
                queues[place] = with_defaults(kind.MEMBER, defaults, own)
    return queues


def build(
    keys: Mapping[str, object],
    kinds: Kinds,
    folder: Path,
    notes: list[str],
    read: list[ColumnRead] | None = None,
    queue_folder: Path | None = None,
) -> Model:
    """The model that a file's keys describe. Files that it names are looked for in `folder`.

    `notes` is told what had to be assumed, and `read` what was taken from files of samples.
    """
    keys = dict(keys)
    _check_format(keys.get("format", FORMAT))
    tables = [name for name in queue_tables(kinds) if name in keys]
    if len(tables) > 1:
        raise ModelError(f"keys {tables[0]!r} and {tables[1]!r} both give the queues; keep one")
    entries = keys.pop(tables[0]) if tables else []
    if isinstance(entries, str):
        return _with_sheet(
            beside(folder, entries), keys, kinds, folder, notes, [] if read is None else read
        )
    _check_format(keys.pop("format", FORMAT))
    kind = kind_named(keys.pop("kind", "polling"), kinds)
    unit = str(keys.get("time_unit", kind.model_fields["time_unit"].default))

    samples = SampleReader(unit, notes, [] if read is None else read)
    defaults = _defaults(keys.pop("defaults", {}), kind, samples, folder)
    fields = {file_key(kind, field): field for field in kind.model_fields}
    _check_top_level(keys, kind, list(fields))
    if isinstance(goal := keys.get("optimize"), dict):
        with located("[optimize]"):
            keys["optimize"] = with_units_converted(goal, kind, unit)
    keys = with_tables_read(keys, folder, notes, [] if read is None else read)
    top = {fields[key]: value for key, value in with_units_converted(keys, kind, unit).items()}
    queues = _queues(entries, defaults, kind, samples, queue_folder or folder)
    return kind.build(top | {kind.MEMBERS_KEY: queues})


def _with_sheet(
    sheet: Path, outer: Keys, kinds: Kinds, folder: Path, notes: list[str], read: list[ColumnRead]
) -> Model:
    from polopt.files.sheets.reader import read_sheet

    def build_from(keys: Keys, notes: list[str], read: list[ColumnRead]) -> Model:
        return build(
            _merged(keys, outer, sheet.name, notes), kinds, folder, notes, read, sheet.parent
        )

    return read_sheet(sheet, outer, kinds, build_from, notes, read)


def parse(text: str, kinds: Kinds, folder: Path, at_hand: Mapping[str, object]) -> Model:
    """The model in a file's text, with the keys that are `at_hand` in place of its own."""
    return build(_parse(text) | dict(at_hand), kinds, folder, [])


def load(path: Path, kinds: Kinds) -> Model:
    notes: list[str] = []
    read: list[ColumnRead] = []
    with located(path), explained_by(notes):
        is_sheet = path.suffix.lower() in SUFFIXES and not _is_toml_saved_as_text(path)
        text = "" if is_sheet else decode(read_bytes(path), path, notes)
        if is_sheet:
            model = _with_sheet(path, {}, kinds, path.parent, notes, read)
        else:
            model = build(_parse(text), kinds, path.parent, notes, read)
    attach_source(
        model, Source(path, text, tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(read)))
    )
    return model


def _is_toml_saved_as_text(path: Path) -> bool:
    """Notepad adds .txt to a name."""
    return path.name.lower().endswith(".toml.txt")
