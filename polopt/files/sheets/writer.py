"""Write a model as a sheet that `reader.py` reads."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from polopt.advice.advice import Advice
from polopt.files.keys import sampled_keys
from polopt.files.kinds import file_keys, member_table
from polopt.files.logs.keys import tables_of
from polopt.files.sheets.headings import columns_of
from polopt.files.tables.writing import write_grid
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem


def _add_order_and_groups(queues: list[dict[str, Any]], keys: dict[str, Any]) -> None:
    groups = {group["name"]: group for group in keys.pop("group", [])}
    order = keys.pop("order", None)
    if groups:
        rank = {queue["name"]: list(groups).index(queue["group"]) for queue in queues}
        order = sorted(order or rank, key=rank.__getitem__)
    for queue in queues:
        if order:
            places = [place for place, name in enumerate(order, 1) if name == queue["name"]]
            queue["position"] = places[0] if len(places) == 1 else places
        if groups:
            queue |= {"admission": "one", **groups[queue["group"]], "name": queue["name"]}


def _is_sampled(model: Model, key: str, value: Any) -> bool:
    return key in sampled_keys(model.MEMBER) and isinstance(value, list | dict)


def _cell(model: Model, key: str, value: Any) -> Any:
    if _is_sampled(model, key, value):
        return "samples"
    if key in model.HEXADECIMAL_KEYS and value is not None:
        return str(value)
    if isinstance(value, dict):
        return json.dumps(value)
    return " ".join(map(str, value)) or None if isinstance(value, list | tuple) else value


def write_sheet(model: Model, path: Path, notes: Mapping[str, str] | None = None) -> list[str]:
    """`notes` has a remark for each queue. Returns what a sheet cannot hold."""
    keys = file_keys(model)
    queue_keys = model.MEMBER.model_fields
    queues = keys.pop(member_table(type(model)))
    _add_order_and_groups(queues, keys)
    left_out = [key for key in ("switchover_matrix", "mix") if keys.pop(key, None)]
    left_out += [key for key in tables_of(model) if keys.pop(key)]
    goal = keys.pop("optimize", {})
    left_out += [f"[optimize] {key}" for key in goal if key in queue_keys]
    sampled = {
        key for queue in queues for key, value in queue.items() if _is_sampled(model, key, value)
    }
    left_out += [f"the samples of {key}" for key in sorted(sampled)]
    queues[0] |= {key: value for key, value in (keys | goal).items() if key not in queue_keys}

    given = {key for queue in queues for key in queue}
    columns = [key for key in dict.fromkeys(columns_of(type(model))) if key in given]
    # Settings that happen to be at their defaults are spelled out, for whoever types them in.
    spelled = [key for key in columns if key in queue_keys and not key.endswith("_scv")]
    for member, queue in zip(model.members, queues, strict=True):
        queue |= {key: getattr(member, key) for key in spelled if key not in queue}
        queue["notes"] = (notes or {}).get(member.name)
    columns[1:1] = ["notes"] if notes else []
    write_grid(
        path, [columns, *([_cell(model, key, each.get(key)) for key in columns] for each in queues)]
    )
    return left_out


def write_advice_sheet(advice: Advice, path: Path) -> list[str]:
    """The advised model, with what changes at each queue."""
    model = advice.model
    if isinstance(model, PrioritySystem):
        if not model.mix:
            return write_sheet(model, path)
        strict = model.with_policy(order=advice.design["order"])
        return [*write_sheet(strict, path), "the mix (it has the best strict order)"]
    changes: dict[str | None, list[str]] = {}
    for change in advice.changes:
        now = "none" if change.now is None else change.now
        changes.setdefault(change.queue, []).append(f"{change.key} from {now} to {change.advised}")
    notes = {
        name: "set " + ", ".join(changes[name]) if name in changes else "no change"
        for name in model.names
    }
    return write_sheet(model, path, notes)


def save_sheet(subject: Model | Advice, path: Path) -> list[str]:
    """Write a model or advice as a sheet, and return the names of what it cannot hold."""
    if isinstance(subject, Model):
        return write_sheet(subject, path)
    return write_advice_sheet(subject, path)
