"""Write a model as TOML. A model that came from a file keeps that file's comments and layout."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from polopt.arrays.results import printable
from polopt.files.keys import names_samples
from polopt.files.kinds import Kinds, file_keys, member_table, plain, queue_tables
from polopt.files.logs.keys import companions, tables_of
from polopt.files.models import parse
from polopt.runtime.errors import ModelError
from polopt.system.model import Model, source_of

# tomlkit takes minutes over a file of many samples or thousands of tables.
_LARGEST_EDITED = 300_000
_COMMENT_WIDTH = 96


def comment(text: str) -> str:
    return textwrap.indent(textwrap.fill(printable(text), _COMMENT_WIDTH), "# ")


def _item(value: Any) -> Any:
    """Samples stay on their key's line, rather than opening a table of their own."""
    if isinstance(value, dict):
        inline = tomlkit.inline_table()
        inline.update(value)
        return inline
    return value


def _tables(entries: list[dict[str, Any]]) -> Any:
    tables = tomlkit.aot()
    for entry in entries:
        tables.append({key: _item(value) for key, value in entry.items()})
    return tables


def _is_tables(value: Any) -> bool:
    return bool(isinstance(value, list) and value and isinstance(value[0], dict))


def _set(document: Any, key: str, value: Any) -> None:
    document[key] = _tables(value) if _is_tables(value) else value


def fresh_text(model: Model, notes: Mapping[str, str] | None = None) -> str:
    """`notes` are comments to put above top-level keys."""
    document = tomlkit.document()
    keys = file_keys(model)
    for key in sorted(keys, key=lambda key: (isinstance(keys[key], dict), _is_tables(keys[key]))):
        for line in comment((notes or {}).get(key, "")).splitlines():
            document.add(tomlkit.comment(line.removeprefix("# ")))
        _set(document, key, keys[key])
    return tomlkit.dumps(document)


def fit_text(model: Model) -> str:
    """The `[fit]` table, to end the file of an imported model."""
    heading = "# How well the model fitted when it was imported. Advice repeats this.\n"
    return heading + tomlkit.dumps({"fit": plain(model.fit)})


def _edit_queue(table: Any, defaults: Any, was: Any, now: Any) -> None:
    for key, value in now:
        sampled = names_samples(key, table.get(key, defaults.get(key)), type(now))
        if value == getattr(was, key) and not sampled:
            continue
        if value is None or (key not in now.given() and key not in defaults and key not in table):
            table.pop(key, None)
        else:
            table[key] = _item(plain(value))


def _edited_text(text: str, before: Model, model: Model, kinds: Kinds) -> str:
    """`text` with the keys that differ changed, and with what other files held written out."""
    document: Any = tomlkit.parse(text)
    old = file_keys(before)
    new = file_keys(model)
    queue_table = member_table(type(model))
    spelled = next(name for name in queue_tables(kinds) if name in document)
    for key in tables_of(model):
        if isinstance(new[key], str) or not isinstance(document.get(key), list):
            document[key] = new[key]
    for key in dict.fromkeys([*old, *new]):
        from_sheet = isinstance(document[spelled], str) and key not in ("format", queue_table)
        if key != queue_table and (old.get(key) != new.get(key) or from_sheet):
            _set(document, key, new[key]) if key in new else document.pop(key, None)
    defaults = document.get("defaults", {})
    if isinstance(document[spelled], str):
        del document[spelled]
        _set(document, queue_table, new[queue_table])
    else:
        pairs = iter(zip(before.members, model.members, strict=True))
        tables = tomlkit.aot()
        for table in document[spelled]:
            copies = [next(pairs) for _ in range(int(table.get("count", defaults.get("count", 1))))]
            if all(was == now for was, now in copies):
                _edit_queue(table, defaults, *copies[0])
                tables.append(table)
                continue
            keys = table.unwrap()
            for number, (was, now) in enumerate(copies):
                each = table if number == 0 else tomlkit.item(keys)
                if len(copies) > 1:
                    each.pop("count", None)
                    each.update(
                        {key: getattr(was, key) for key in ("name", "address") if hasattr(was, key)}
                    )
                _edit_queue(each, defaults, was, now)
                tables.append(each)
        if len(tables) > len(document[spelled]):
            document[spelled] = tables
    for key in [key for key, value in defaults.items() if names_samples(key, value, model.MEMBER)]:
        del defaults[key]
    return str(tomlkit.dumps(document))


def model_text(model: Model, kinds: Kinds) -> str:
    """A complete model file, which names no other file but its `companions`."""
    source = source_of(model)
    filed = {key: table for key, table in tables_of(model).items() if isinstance(plain(table), str)}
    if source is not None and 0 < len(source.text) < _LARGEST_EDITED:
        # An edit is kept only if it reads back as this very model, with no other file at hand.
        with suppress(ModelError, TOMLKitError, ValueError):
            before = parse(source.text, kinds, source.path.parent, filed)
            text = _edited_text(source.text, before, model, kinds)
            if parse(text, kinds, Path(source.path.name) / "nowhere", filed) == model:
                return text
    return fresh_text(model)


def model_files(model: Model, path: Path, kinds: Kinds) -> dict[Path, str | bytes]:
    """The model's file, after those that must lie beside it."""
    return companions(model, path.parent) | {path: model_text(model, kinds)}
