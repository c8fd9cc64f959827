"""Write a model as TOML. A model that came from a file keeps that file's comments and layout."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT

from polopt.arrays.logs import Profile
from polopt.arrays.results import printable
from polopt.files.keys import names_samples
from polopt.files.kinds import Kinds, file_keys, member_table, plain, queue_tables
from polopt.files.logs.keys import companions, tables_of
from polopt.files.models import parse
from polopt.files.text import beside
from polopt.runtime.errors import ModelError
from polopt.system.model import Model, folder_of, source_of
from polopt.system.queues import Member

# tomlkit takes minutes over a file of many samples or thousands of tables.
_LARGEST_EDITED = 300_000
_COMMENT_WIDTH = 96

_Table = MutableMapping[str, Any]
"""A document or one of its tables, as tomlkit keeps them: with their comments and layout."""


def comment(text: str) -> str:
    """Return text as the lines of a TOML comment."""
    return textwrap.indent(textwrap.fill(printable(text), _COMMENT_WIDTH), "# ")


def _inline(value: object) -> object:
    """Return a value in the form that keeps it on its key's line, even if it is a table."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        return table
    return value


def _array_of_tables(entries: list[dict[str, object]]) -> AoT:
    tables = tomlkit.aot()
    for entry in entries:
        tables.append({key: _inline(value) for key, value in entry.items()})
    return tables


def _is_list_of_tables(value: object) -> bool:
    return bool(isinstance(value, list) and value and isinstance(value[0], dict))


def _set(document: _Table, key: str, value: Any) -> None:
    """Set a top-level key. A list of dictionaries becomes a run of `[[key]]` tables."""
    document[key] = _array_of_tables(value) if _is_list_of_tables(value) else value


def fresh_text(model: Model, notes: Mapping[str, str] | None = None) -> str:
    """Return a new model file. `notes` are comments to put above top-level keys."""
    notes = notes or {}
    keys = file_keys(model)

    def place_in_file(key: str) -> tuple[bool, bool]:
        """Put plain keys first, as TOML demands, then lists of tables, and single tables last."""
        return isinstance(keys[key], dict), _is_list_of_tables(keys[key])

    document = tomlkit.document()
    for key in sorted(keys, key=place_in_file):
        for line in comment(notes.get(key, "")).splitlines():
            document.add(tomlkit.comment(line.removeprefix("# ")))
        _set(document, key, keys[key])
    return tomlkit.dumps(document)


def fit_text(model: Model) -> str:
    """Return the `[fit]` table, which ends the file of an imported model."""
    heading = "# How well the model fitted when it was imported. Advice repeats this.\n"
    return heading + tomlkit.dumps({"fit": plain(model.fit)})


def _edit_queue(table: _Table, defaults: _Table, before: Member, after: Member) -> None:
    """Write into a queue's table the keys that changed, and any samples that a file held."""
    for key, value in after:
        in_file = table.get(key, defaults.get(key))
        is_from_other_file = names_samples(key, in_file, type(after))
        if value == getattr(before, key) and not is_from_other_file:
            continue
        is_needed = key in after.given() or key in defaults or key in table
        if value is not None and is_needed:
            table[key] = _inline(plain(value))
        else:
            table.pop(key, None)


def _edit_queue_tables(old_tables: AoT, defaults: _Table, before: Model, after: Model) -> AoT:
    """Edit each queue's table in place, and return them all.

    A table with a `count` stands for several queues. If any of them changed, each gets a table of
    its own, and more tables are returned than were given.
    """
    pairs = iter(zip(before.members, after.members, strict=True))
    tables = tomlkit.aot()
    for table in old_tables:
        count = int(table.get("count", defaults.get("count", 1)))
        copies = [next(pairs) for _ in range(count)]
        if all(old == new for old, new in copies):
            _edit_queue(table, defaults, *copies[0])
            tables.append(table)
            continue
        shared_keys = table.unwrap()
        for number, (old, new) in enumerate(copies):
            # The first keeps the table itself, with its comments.
            own_table = table if number == 0 else tomlkit.item(shared_keys)
            if count > 1:
                own_table.pop("count", None)
                for key in ("name", "address"):
                    if hasattr(old, key):
                        own_table[key] = getattr(old, key)
            _edit_queue(own_table, defaults, old, new)
            tables.append(own_table)
    return tables


def _edit_top_level(document: _Table, before: Model, after: Model, *, names_sheet: bool) -> None:
    """Write into a document the top-level keys that changed, and any that its sheet held."""
    old_keys = file_keys(before)
    new_keys = file_keys(after)
    # A log or a timetable is named by its contents. One that is written out may stay as it is.
    for key in tables_of(after):
        if isinstance(new_keys[key], str) or not isinstance(document.get(key), list):
            document[key] = new_keys[key]
    # Times of day imply a repeat, which the numbers that stand for them do not.
    if "repeat" in new_keys:
        document.setdefault("repeat", new_keys["repeat"])
    for key in dict.fromkeys([*old_keys, *new_keys]):
        if key == member_table(type(after)):
            continue
        has_changed = old_keys.get(key) != new_keys.get(key)
        may_be_from_sheet = names_sheet and key != "format"
        if not has_changed and not may_be_from_sheet:
            continue
        if key in new_keys:
            _set(document, key, new_keys[key])
        else:
            document.pop(key, None)


def _edited_text(text: str, before: Model, after: Model, kinds: Kinds) -> str:
    """Return the file of `before` changed to describe `after`, with what other files held."""
    document: _Table = tomlkit.parse(text)
    queues_key = next(name for name in queue_tables(kinds) if name in document)
    names_sheet = isinstance(document[queues_key], str)
    _edit_top_level(document, before, after, names_sheet=names_sheet)

    defaults = document.get("defaults", {})
    if names_sheet:
        del document[queues_key]
        usual_key = member_table(type(after))
        _set(document, usual_key, file_keys(after)[usual_key])
    else:
        tables = _edit_queue_tables(document[queues_key], defaults, before, after)
        if len(tables) > len(document[queues_key]):
            document[queues_key] = tables

    # Each queue now holds the samples that a default had named.
    for key, value in list(defaults.items()):
        if names_samples(key, value, after.MEMBER):
            del defaults[key]
    return tomlkit.dumps(document)


def model_text(model: Model, kinds: Kinds) -> str:
    """Return a complete model file, which names no other file but its `companions`."""
    source = source_of(model)
    in_own_files = {
        key: table for key, table in tables_of(model).items() if isinstance(plain(table), str)
    }
    if source is not None and 0 < len(source.text) < _LARGEST_EDITED:
        with suppress(ModelError, TOMLKitError, ValueError):
            # The file's own times of day may be all that gives a profile its repeat.
            at_hand: dict[str, object] = dict(in_own_files)
            if any(isinstance(table, Profile) for table in in_own_files.values()):
                at_hand["repeat"] = dict(model)["repeat"]
            before = parse(source.text, kinds, source.path.parent, at_hand)
            text = _edited_text(source.text, before, model, kinds)
            # An edit is kept only if it reads back as this very model, with no other file at hand.
            no_folder = Path(source.path.name) / "nowhere"
            if parse(text, kinds, no_folder, in_own_files) == model:
                return text
    return fresh_text(model)


def moved_to(model: Model, folder: Path) -> Model:
    """Return the model with the files that it records named as seen from another folder."""
    for key in model.FILE_KEYS:
        name = getattr(model, key)
        if name is None or Path(name).is_absolute():
            continue
        path = beside(folder_of(model), name).resolve()
        with suppress(ValueError):  # on Windows there is no way from one drive to another
            path = Path(os.path.relpath(path, folder.resolve()))
        model = model.replace(**{key: path.as_posix()})
    return model


def model_files(model: Model, path: Path, kinds: Kinds) -> dict[Path, str | bytes]:
    """Return the contents of the model's file by its path, after any that must lie beside it."""
    text = model_text(moved_to(model, path.parent), kinds)
    return companions(model, path.parent) | {path: text}
