"""Write a model as a sheet that `reader.py` reads."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from polopt.advice.advice import Advice
from polopt.files.keys import Keys, sampled_keys
from polopt.files.kinds import file_keys, member_table
from polopt.files.logs.keys import tables_of
from polopt.files.model_writer import moved_to
from polopt.files.sheets.headings import columns_of
from polopt.files.tables.writing import write_grid
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem


def _add_order_and_groups(queues: list[dict[str, Any]], keys: dict[str, Any]) -> None:
    """Move the order and the groups from a model's keys into the rows of its queues."""
    groups = {group["name"]: group for group in keys.pop("group", [])}
    order = keys.pop("order", None)
    if groups:  # a sheet shows the rank of the groups only by that of their queues
        rank = {queue["name"]: list(groups).index(queue["group"]) for queue in queues}
        order = sorted(order or rank, key=rank.__getitem__)
    for queue in queues:
        if order:
            places = [place for place, name in enumerate(order, 1) if name == queue["name"]]
            queue["position"] = places[0] if len(places) == 1 else places
        if groups:
            queue |= {"admission": "one", **groups[queue["group"]], "name": queue["name"]}


def _is_sampled(model: Model, key: str, value: object) -> bool:
    return key in sampled_keys(model.MEMBER) and isinstance(value, list | dict)


def _cell(model: Model, key: str, value: object) -> object:
    """Return a key's value as one cell. None is an empty one."""
    if _is_sampled(model, key, value):
        return "samples"
    if key in model.HEXADECIMAL_KEYS and value is not None:
        return str(value)
    if isinstance(value, dict):
        return json.dumps(value)
    if isinstance(value, list | tuple):
        items = [_cell(model, key, item) for item in value]  # a pair becomes two of them
        return " ".join(map(str, items)) or None
    return value


def _rows_of(model: Model) -> tuple[list[Keys], list[str]]:
    """Return the keys of each row, and the names of what a sheet cannot hold.

    The keys of the whole model and of its goal go into the first row.
    """
    keys = file_keys(model)
    queue_keys = model.MEMBER.model_fields
    rows = keys.pop(member_table(type(model)))
    goal = keys.pop("optimize", {})
    _add_order_and_groups(rows, keys)

    left_out = []
    for key in ("switchover_matrix", "mix", *tables_of(model)):
        if keys.pop(key, None):
            left_out.append(key)
    # In a row, such a key would be read as that queue's own.
    left_out += [f"[optimize] {key}" for key in goal if key in queue_keys]
    sampled = {key for row in rows for key, value in row.items() if _is_sampled(model, key, value)}
    left_out += [f"the samples of {key}" for key in sorted(sampled)]

    rows[0] |= {key: value for key, value in (keys | goal).items() if key not in queue_keys}
    return rows, left_out


def write_sheet(model: Model, path: Path, notes: Mapping[str, str] | None = None) -> list[str]:
    """Write a model as a sheet, and return the names of what that cannot hold.

    `notes` has a remark for each queue, which goes into a column beside its name.
    """
    rows, left_out = _rows_of(moved_to(model, path.parent))
    given = {key for row in rows for key in row}
    columns = [key for key in dict.fromkeys(columns_of(type(model))) if key in given]

    # Settings that happen to be at their defaults are spelled out, for whoever types them in.
    queue_keys = model.MEMBER.model_fields
    spelled_out = [key for key in columns if key in queue_keys and not key.endswith("_scv")]
    for member, row in zip(model.members, rows, strict=True):
        row |= {key: getattr(member, key) for key in spelled_out if key not in row}
        if notes:
            row["notes"] = notes.get(member.name)
    if notes:
        columns.insert(1, "notes")
    body = [[_cell(model, key, row.get(key)) for key in columns] for row in rows]
    write_grid(path, [columns, *body])
    return left_out


def _changes_by_queue(advice: Advice) -> dict[str, str]:
    """Return what to change at each queue, in words."""
    changes: dict[str | None, list[str]] = {}
    for change in advice.changes:
        now = "none" if change.now is None else change.now
        changes.setdefault(change.queue, []).append(f"{change.key} from {now} to {change.advised}")
    return {
        name: "set " + ", ".join(changes[name]) if name in changes else "no change"
        for name in advice.model.names
    }


def write_advice_sheet(advice: Advice, path: Path) -> list[str]:
    """Write the advised model as `write_sheet` does, with what changes at each queue of a ring."""
    model = advice.model
    if not isinstance(model, PrioritySystem):
        return write_sheet(model, path, _changes_by_queue(advice))
    if not model.mix:
        return write_sheet(model, path)
    strict = model.with_policy(order=advice.design["order"])
    return [*write_sheet(strict, path), "the mix (it has the best strict order)"]


def save_sheet(subject: Model | Advice, path: Path) -> list[str]:
    """Write a model or advice as a sheet, and return the names of what it cannot hold."""
    if isinstance(subject, Model):
        return write_sheet(subject, path)
    return write_advice_sheet(subject, path)
