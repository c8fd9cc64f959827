"""The model at one point of a sweep."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from polopt.arrays.logs import Timetable
from polopt.files.keys import Keys, inapplicable, with_defaults
from polopt.runtime.errors import ModelError, listed, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

SCALINGS = ("load", "traffic")

_NOT_SWEPT = ("name", "goal", "fit")
_COPY = re.compile(r"(.+)-([1-9]\d*)", re.DOTALL)


def _groups(model: Model) -> dict[str, list[str]]:
    """The queues NAME-1, NAME-2, ... that a `count` made, by NAME."""
    groups: dict[str, list[str]] = {}
    for copy in filter(None, map(_COPY.fullmatch, model.names)):
        groups.setdefault(copy[1], []).append(copy[0])
    return {name: copies for name, copies in groups.items() if copies[0] == f"{name}-1"}


def _named(model: Model, name: str) -> list[str]:
    """The queue with this name, or the queues of this group."""
    groups = _groups(model)
    if name not in model.names and name not in groups:
        raise ModelError(unknown(model.MEMBER.NOUN, name, [*groups, *model.names]))
    return [name] if name in model.names else groups[name]


def _only_group(model: Model) -> str:
    """What `count` means with no name before it."""
    choices = list(_groups(model)) or list(model.names)
    if len(choices) > 1:
        raise ModelError(f"key 'count': say whose, as in '{choices[0]}.count'")
    return choices[0]


def _with_count(model: Model, name: str, count: object) -> Model:
    """As if the file's entry for this queue or group had that count. With 0 it is left out."""
    old = _named(model, name)
    copies = [member for member in model.members if member.name in old]
    if any(copy != copies[0].copy_number(place, copy.name) for place, copy in enumerate(copies)):
        raise ModelError(f"key 'count': {listed(old)} differ, so it is not clear which to copy")
    entry = [copies[0].replace(name=name, count=count)] if count != 0 else []
    members = [member for member in model.members if member.name not in old]
    first = model.names.index(old[0])
    changes: Keys = {model.MEMBERS_KEY: [*members[:first], *entry, *members[first:]]}
    if order := getattr(model, "order", None):
        size = entry[0].count if entry else 0
        new = [name] if size == 1 else [f"{name}-{number}" for number in range(1, size + 1)]
        starts = [place for place, each in enumerate(order) if each == old[0]]
        together = all(list(order[place : place + len(old)]) == old for place in starts)
        if not together or sum(each in old for each in order) != len(starts) * len(old):
            raise ModelError(f"key 'count': the order must take {listed(old)} one after another")
        parts = (new if each == old[0] else [each] * (each not in old) for each in order)
        changes["order"] = [each for part in parts for each in part]
    return model.replace(**changes)


@dataclass
class _Changes:
    """A point's keys, sorted by what they change. `named` and `counts` go by queue or group."""

    top: Keys = field(default_factory=dict)
    goal: Keys = field(default_factory=dict)
    everywhere: Keys = field(default_factory=dict)
    named: dict[str, Keys] = field(default_factory=dict)
    counts: Keys = field(default_factory=dict)

    def add(self, model: Model, path: str, value: object) -> None:
        name, _, key = path.rpartition(".")
        not_swept = (*_NOT_SWEPT, model.MEMBERS_KEY)
        queue_keys = [key for key in model.MEMBER.model_fields if key not in not_swept]
        top_keys = [key for key in type(model).model_fields if key not in not_swept]
        names_goal = name == "optimize" and name not in model.names
        if key in Goal.model_fields and (names_goal or not (name or key in queue_keys)):
            self.goal[key] = value
        elif key == "count":
            self.counts[name or _only_group(model)] = value
        elif key in queue_keys:
            (self.named.setdefault(name, {}) if name else self.everywhere)[key] = value
        elif key in top_keys and not name:
            self.top[key] = value
        else:
            others = [] if name else [*top_keys, *SCALINGS, "method", *Goal.model_fields]
            raise ModelError(unknown("key to sweep,", key, [*queue_keys, *others]))


def _takers(model: Model, key: str, keys: Keys) -> list[str]:
    """The queues that a key for all of them applies to. If it applies to none, it replaces."""
    takers = []
    for member in model.members:
        own = member.given()
        if key in own or key not in inapplicable(model.MEMBER, own, own | keys):
            takers.append(member.name)
    return takers or list(model.names)


def _queue_changes(model: Model, changes: _Changes, notes: list[str]) -> dict[str, Keys]:
    """Each queue's new keys: its own win over its group's, and those over the ones for all."""
    by_queue: dict[str, Keys] = {name: {} for name in model.names}
    for key, value in changes.everywhere.items():
        takers = set(_takers(model, key, changes.everywhere))
        for name in takers:
            by_queue[name][key] = value
        if others := [name for name in model.names if name not in takers]:
            notes.append(f"The swept {key} does not apply to {listed(others)}.")
    for name, keys in sorted(changes.named.items(), key=lambda pair: pair[0] in model.names):
        for each in _named(model, name) if changes.counts.get(name) != 0 else ():
            by_queue[each] |= keys
    return by_queue


def _scaled(model: Model, key: str, value: object) -> Model:
    size = float(model.to_arrays().loads.sum()) if key == "load" else 1.0
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf or size == 0:
        raise ModelError(f"key {key!r}: needs a number above 0, and a model with traffic")
    return model.scaled(float(value) / size)


def model_at(model: Model, point: Mapping[str, object], optimised: bool, notes: list[str]) -> Model:
    """Counts are set first, then the other keys, and last `load` or `traffic` scales the rates."""
    changes = _Changes()
    for path in (path for path in point if path not in (*SCALINGS, "method")):
        changes.add(model, path, point[path])
    if changes.goal and not optimised:
        raise ModelError(
            f"key {next(iter(changes.goal))!r} belongs to the goal, so the sweep must optimise: "
            "add optimize=True, or --optimize"
        )
    for name, count in changes.counts.items():
        model = _with_count(model, name, count)
    by_queue = _queue_changes(model, changes, notes)
    members = [
        with_defaults(model.MEMBER, member.given(), keys) if keys else member
        for member, keys in zip(model.members, by_queue.values(), strict=True)
    ]
    goal = model.goal.given() | changes.goal
    if isinstance(model, PrioritySystem) and isinstance(model.servers, Timetable):
        peak = changes.top.get("servers")
        if isinstance(peak, numbers.Real):
            peak = model.replace(servers=peak).peak_servers  # which checks the number
            changes.top["servers"] = model.servers.with_peak(peak)
            notes.append("The swept servers are the timetable's peak, and every shift moves along.")
    model = model.replace(**changes.top, **{model.MEMBERS_KEY: members}, goal=goal)
    for key in (key for key in SCALINGS if key in point):
        model = _scaled(model, key, point[key])
    return model
