"""Read a model file: TOML, which may name a sheet and sample files, or a sheet alone."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from polopt.arrays.results import ColumnRead
from polopt.files.keys import BIT_RATE_KEYS, Keys, with_defaults, with_units_converted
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

# A value with something between its thousands, such as 38,400.
_GROUPED = re.compile(r"=\s*([1-9]\d{0,2}(?:[, '.]\d{3})+)\s*(#|$)")
# For each other sign of a common mistake in a line, what to do about it.
_HINTS = {
    r"=\s*\d+,\d": "TOML writes decimals with a point",
    r"=\s*[\d.]+ ?[^\W\d_]": 'a number with a unit needs quotes round it, as in "10 ms"',
    "[\u2018\u2019\u201c\u201d\u201e]": "TOML needs straight quotes",
    r"\\": "write a Windows path in single quotes, or with forward slashes",
}


def _hint(line: str) -> str | None:
    """Return a clause on the likely cause of a line that is not TOML, if one is known."""
    grouped = _GROUPED.search(line)
    if grouped:
        number = grouped[1]
        digits = re.sub(r"\D", "", number)
        hint = f"write {digits}, with nothing between the thousands"
        may_be_decimal = re.fullmatch(r"\d+,\d+", number) and not line.startswith(BIT_RATE_KEYS)
        if may_be_decimal:
            hint += f", or {number.replace(',', '.')} if that is meant"
        return hint
    for sign, hint in _HINTS.items():
        if re.search(sign, line):
            return hint
    return None


def _describe_bad_toml(error: Exception, text: str) -> str:
    """Return the parser's message, with the line that it names and a hint."""
    message = f"not valid TOML: {error}"
    place = re.search(r"line (\d+)", str(error))
    if place is None:
        return message
    line = text.split("\n")[int(place[1]) - 1].strip()
    if line:
        message += f": {line[:80]!r}"
    hint = _hint(line)
    if hint:
        message += f"; {hint}"
    return message


def _parse(text: str) -> Keys:
    """Return the keys of a TOML text, which must have some."""
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if "\u00a0" in text:  # a no-break space comes along with text pasted from a web page
            return _parse(text.replace("\u00a0", " "))
        raise ModelError(_describe_bad_toml(error, text)) from None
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
    """Return the model file's keys over those of the sheet `name`, and note where they differ."""
    merged = dict(from_sheet)
    for key, value in from_file.items():
        in_sheet = from_sheet.get(key, value)
        if isinstance(value, dict) and isinstance(in_sheet, dict):
            merged[key] = _merged(in_sheet, value, name, notes)
            continue
        merged[key] = value
        # A cell may hold a list as words with spaces between them.
        if in_sheet != value and str(in_sheet).split() != value:
            notes.append(f"{name} has {key} = {in_sheet}, but the model file's {value} was used.")
    return merged


def _check_top_level(keys: Keys, kind: type[Model], known: list[str]) -> None:
    """Refuse the first key that is not `known`, and say where it belongs if it has a place."""
    for key in keys:
        if key in known:
            continue
        if key in kind.MEMBER.model_fields or key in Goal.model_fields:
            table = "[defaults] or a queue" if key in kind.MEMBER.model_fields else "[optimize]"
            raise ModelError(f"key {key!r} belongs under {table}, not at the top level")
        if kind.KIND == "polling" and key in PrioritySystem.model_fields:
            raise ModelError(f'key {key!r} needs kind = "priority"')
        raise ModelError(unknown("key", key, [*known, "format", "kind", "defaults"]))


def _member_keys(table: Keys, kind: type[Model], samples: SampleReader, folder: Path) -> Keys:
    """Return a queue's keys with its files of samples read, and its units converted."""
    return with_units_converted(samples.resolve(table, folder), kind, samples.model_unit)


def _defaults(table: object, kind: type[Model], samples: SampleReader, folder: Path) -> Keys:
    """Return the keys of the table `[defaults]`, with samples read and units converted."""
    with located("[defaults]"):
        if not isinstance(table, dict):
            raise ModelError("must be a table of queue keys")
        unknown_keys = [key for key in table if key not in kind.MEMBER.model_fields]
        if unknown_keys:
            raise ModelError(kind.MEMBER.refusal_of(unknown_keys[0]))
        return _member_keys(table, kind, samples, folder)


def _queues(
    entries: object, defaults: Keys, kind: type[Model], samples: SampleReader, folder: Path
) -> object:
    """Return each queue's keys in full. Anything but tables is left for the model to refuse."""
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
    """Return the model that a file's keys describe.

    Files that it names are looked for in `folder`, and those of its queues in `queue_folder` if
    that is given. What had to be assumed is added to `notes`, and what was taken from files of
    samples to `read`.
    """
    if read is None:
        read = []
    keys = dict(keys)
    _check_format(keys.get("format", FORMAT))
    entries = _pop_queues(keys, kinds)
    if isinstance(entries, str):  # the name of a sheet
        return _with_sheet(beside(folder, entries), keys, kinds, folder, notes, read)
    keys.pop("format", None)
    kind = kind_named(keys.pop("kind", "polling"), kinds)
    unit = str(keys.get("time_unit", kind.model_fields["time_unit"].default))

    samples = SampleReader(kind.MEMBER, unit, notes, read)
    defaults = _defaults(keys.pop("defaults", {}), kind, samples, folder)
    fields = {file_key(kind, field): field for field in kind.model_fields}
    _check_top_level(keys, kind, list(fields))
    goal = keys.get("optimize")
    if isinstance(goal, dict):
        with located("[optimize]"):
            keys["optimize"] = with_units_converted(goal, kind, unit)
    keys = with_tables_read(keys, folder, notes, read)
    keys = with_units_converted(keys, kind, unit)
    top_level = {fields[key]: value for key, value in keys.items()}
    queues = _queues(entries, defaults, kind, samples, queue_folder or folder)
    return kind.build(top_level | {kind.MEMBERS_KEY: queues})


def _pop_queues(keys: Keys, kinds: Kinds) -> object:
    """Take from the keys whatever gives the queues, under any of its names, and return it."""
    tables = [name for name in queue_tables(kinds) if name in keys]
    if len(tables) > 1:
        raise ModelError(f"keys {tables[0]!r} and {tables[1]!r} both give the queues; keep one")
    return keys.pop(tables[0]) if tables else []


def _with_sheet(
    sheet: Path, outer: Keys, kinds: Kinds, folder: Path, notes: list[str], read: list[ColumnRead]
) -> Model:
    """Return the model in a sheet, under the `outer` keys of any model file that names it."""
    from polopt.files.sheets.reader import read_sheet

    def build_from(keys: Keys, notes: list[str], read: list[ColumnRead]) -> Model:
        merged = _merged(keys, outer, sheet.name, notes)
        return build(merged, kinds, folder, notes, read, queue_folder=sheet.parent)

    return read_sheet(sheet, outer, kinds, build_from, notes, read)


def parse(text: str, kinds: Kinds, folder: Path, at_hand: Mapping[str, object]) -> Model:
    """Return the model in a file's text, with the keys that are `at_hand` in place of its own."""
    return build(_parse(text) | dict(at_hand), kinds, folder, [])


def load(path: Path, kinds: Kinds) -> Model:
    """Read a model file or a sheet. The model remembers its source, and what was noted of it."""
    notes: list[str] = []
    read: list[ColumnRead] = []
    with located(path), explained_by(notes):
        if is_sheet(path):
            text = ""
            model = _with_sheet(path, {}, kinds, path.parent, notes, read)
        else:
            text = decode(read_bytes(path), path, notes)
            model = build(_parse(text), kinds, path.parent, notes, read)
    distinct_notes = tuple(dict.fromkeys(notes))
    distinct_columns = tuple(dict.fromkeys(read))
    attach_source(model, Source(path, text, distinct_notes, distinct_columns))
    return model


def is_sheet(path: Path) -> bool:
    """Return whether a file's name is that of a sheet, and not of a model file."""
    is_toml_from_notepad = path.name.lower().endswith(".toml.txt")  # it adds .txt to a name
    return path.suffix.lower() in SUFFIXES and not is_toml_from_notepad
