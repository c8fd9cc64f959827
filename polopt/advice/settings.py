"""A model's settings as plain data, and the changes between two models."""

from __future__ import annotations

import math
from typing import Any

from polopt.advice.advice import Change
from polopt.arrays.ring import UNLIMITED
from polopt.system.model import Model
from polopt.system.polling import RingModel
from polopt.system.priority import PrioritySystem


def _ring_design(model: RingModel) -> dict[str, Any]:
    ring = model.to_arrays()

    def by_name(field: str, words: dict[Any, Any]) -> dict[str, Any]:
        values = (words.get(value, value) for value in ring.queues[field].tolist())
        return dict(zip(ring.names, values, strict=True))

    return {
        "limits": by_name("limit", {UNLIMITED: None}),
        "buffers": by_name("buffer", {UNLIMITED: None}),
        "hold_times": by_name("hold_time", {math.inf: None}),
        "disciplines": by_name("gated", {False: "exhaustive", True: "gated"}),
        "order": [ring.names[index] for index in ring.table],
        **model.settings(),
    }


def _priority_design(model: PrioritySystem) -> dict[str, Any]:
    ranked = [model.queues[index] for index in model.to_arrays().rule.orders[0]]
    groups = [
        dict(group) | {"queues": [queue.name for queue in ranked if queue.group == group.name]}
        for group in model.groups
    ]
    return {"order": [queue.name for queue in ranked]} | ({"groups": groups} if groups else {})


def design_of(model: Any) -> dict[str, Any]:
    """What the `design` key of the result holds."""
    return _ring_design(model) if isinstance(model, RingModel) else _priority_design(model)


def _top_level(model: Model, key: str) -> Any:
    value = getattr(model, key)
    if key == "order":
        return list(value or model.names)
    return [dict(entry) for entry in value] if key in ("mix", "groups") else value


def changes_between(before: Model, after: Model) -> tuple[Change, ...]:
    keys = (key for key in type(after).model_fields if key != after.MEMBERS_KEY)
    changes = [Change(None, key, _top_level(before, key), _top_level(after, key)) for key in keys]
    for old, new in zip(before.members, after.members, strict=True):
        changes += [Change(new.name, key, getattr(old, key), value) for key, value in new]
    return tuple(change for change in changes if change.now != change.advised)
