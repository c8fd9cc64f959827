"""The model at one point of a sweep, or with the keys that `--set` gives."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from polopt.arrays.logs import Timetable
from polopt.files.keys import Keys, inapplicable, with_defaults
from polopt.runtime.errors import ModelError, listed, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem
from polopt.system.queues import Member

SCALINGS = ("load", "traffic")
"""The swept keys that scale every rate: to a total load, or by a factor."""

_NOT_SWEPT = ("name", "goal", "fit")
_COPY = re.compile(r"(.+)-([1-9]\d*)", re.DOTALL)  # the name of a queue that a `count` made


def _groups(model: Model) -> dict[str, list[str]]:
    """Return the queues NAME-1, NAME-2, ... that a `count` made, by NAME."""
    groups: dict[str, list[str]] = {}
    for name in model.names:
        copy = _COPY.fullmatch(name)
        if copy:
            groups.setdefault(copy[1], []).append(name)
    return {group: copies for group, copies in groups.items() if copies[0] == f"{group}-1"}


def _queues_named(model: Model, name: str) -> list[str]:
    """Return the queue with this name, or else the queues of the group with it."""
    if name in model.names:
        return [name]
    groups = _groups(model)
    if name not in groups:
        raise ModelError(unknown(model.MEMBER.NOUN, name, [*groups, *model.names]))
    return groups[name]


def _only_group(model: Model) -> str:
    """Return the group or the queue that `count` means with no name before it."""
    choices = list(_groups(model)) or list(model.names)
    if len(choices) > 1:
        raise ModelError(f"key 'count': say whose, as in '{choices[0]}.count'")
    return choices[0]


def _order_with(order: Sequence[str], old: list[str], new: list[str]) -> list[str]:
    """Return an order with the `new` queues in the place of each run of the `old` ones."""
    starts = [place for place, name in enumerate(order) if name == old[0]]
    are_runs_whole = all(list(order[start : start + len(old)]) == old for start in starts)
    visits = [name for name in order if name in old]
    if not are_runs_whole or len(visits) != len(starts) * len(old):
        raise ModelError(f"key 'count': the order must take {listed(old)} one after another")
    changed = []
    for name in order:
        if name == old[0]:
            changed += new
        elif name not in old:
            changed.append(name)
    return changed


def _with_count(model: Model, name: str, count: object) -> Model:
    """Return the model as if the file gave this queue or group that count. 0 leaves it out."""
    old_names = _queues_named(model, name)
    copies = [member for member in model.members if member.name in old_names]
    template = copies[0]
    if any(copy != template.copy_number(place, copy.name) for place, copy in enumerate(copies)):
        raise ModelError(
            f"key 'count': {listed(old_names)} differ, so it is not clear which to copy"
        )
    members = [member for member in model.members if member.name not in old_names]
    new_names = []
    if count != 0:
        entry = template.replace(name=name, count=count)
        members.insert(model.names.index(old_names[0]), entry)
        new_names = [name]
        if entry.count > 1:
            new_names = [f"{name}-{number}" for number in range(1, entry.count + 1)]
    changes: Keys = {model.MEMBERS_KEY: members}
    order = getattr(model, "order", None)
    if order:
        changes["order"] = _order_with(order, old_names, new_names)
    return model.replace(**changes)


@dataclass
class _Changes:
    """A point's keys, sorted by what they change. `named` and `counts` go by queue or group."""

    top_level: Keys = field(default_factory=dict)
    goal: Keys = field(default_factory=dict)
    all_queues: Keys = field(default_factory=dict)
    named: dict[str, Keys] = field(default_factory=dict)
    counts: Keys = field(default_factory=dict)

    def add(self, model: Model, path: str, value: object) -> None:
        """Sort in one swept key, whose `path` is KEY, NAME.KEY or optimize.KEY."""
        name, _, key = path.rpartition(".")
        not_swept = (*_NOT_SWEPT, model.MEMBERS_KEY)
        queue_keys = [known for known in model.MEMBER.model_fields if known not in not_swept]
        top_keys = [known for known in type(model).model_fields if known not in not_swept]
        # A key that both have is the queues', unless "optimize." comes before it.
        names_the_goal = name == "optimize" and name not in model.names
        may_be_the_goals = names_the_goal or (not name and key not in queue_keys)
        if key in Goal.model_fields and may_be_the_goals:
            self.goal[key] = value
        elif key == "count":
            self.counts[name or _only_group(model)] = value
        elif key in queue_keys and name:
            self.named.setdefault(name, {})[key] = value
        elif key in queue_keys:
            self.all_queues[key] = value
        elif key in top_keys and not name:
            self.top_level[key] = value
        else:
            others = [] if name else [*top_keys, *SCALINGS, "method", *Goal.model_fields]
            raise ModelError(unknown("key", key, [*queue_keys, *others]))


def _queues_taking(model: Model, key: str, swept: Keys) -> set[str]:
    """Return the queues that a key for all of them applies to.

    If it applies to none, they all take it, in the place of whatever stood in its way.
    """
    takers = set()
    for member in model.members:
        given = member.given()
        if key in given or key not in inapplicable(model.MEMBER, given, given | swept):
            takers.add(member.name)
    return takers or set(model.names)


def _keys_by_queue(model: Model, changes: _Changes, notes: list[str]) -> dict[str, Keys]:
    """Return each queue's new keys: its own win over its group's, and those over any for all."""
    by_queue: dict[str, Keys] = {name: {} for name in model.names}
    for key, value in changes.all_queues.items():
        takers = _queues_taking(model, key, changes.all_queues)
        for name in takers:
            by_queue[name][key] = value
        others = [name for name in model.names if name not in takers]
        if others:
            notes.append(f"The given {key} does not apply to {listed(others)}.")
    groups_first = sorted(changes.named, key=lambda name: name in model.names)
    for name in groups_first:
        if changes.counts.get(name) == 0:  # it is left out at this point
            continue
        for queue in _queues_named(model, name):
            by_queue[queue] |= changes.named[name]
    return by_queue


def _changed_members(model: Model, changes: _Changes, notes: list[str]) -> list[Member | Keys]:
    """Return each queue's keys with the swept ones, or the queue itself if it has none."""
    by_queue = _keys_by_queue(model, changes, notes)
    members: list[Member | Keys] = []
    for member in model.members:
        swept = by_queue[member.name]
        if swept:
            members.append(with_defaults(model.MEMBER, member.given(), swept))
        else:
            members.append(member)
    return members


def _top_level_keys(model: Model, swept: Keys, notes: list[str]) -> Keys:
    """Return the swept top-level keys. A number of servers moves a timetable, if there is one."""
    peak = swept.get("servers")
    if not isinstance(model, PrioritySystem) or not isinstance(model.servers, Timetable):
        return swept
    if not isinstance(peak, numbers.Real):
        return swept
    checked_peak = model.replace(servers=peak).peak_servers
    notes.append("The given servers are the timetable's peak, and every shift moves along.")
    return swept | {"servers": model.servers.with_peak(checked_peak)}


def _scaled(model: Model, key: str, value: object) -> Model:
    """Return the model with every rate scaled, by one of the `SCALINGS`."""
    present = float(model.to_arrays().loads.sum()) if key == "load" else 1.0
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf or present == 0:
        raise ModelError(f"key {key!r}: needs a number above 0, and a model with traffic")
    return model.scaled(float(value) / present)


def model_at(model: Model, point: Mapping[str, object], optimised: bool, notes: list[str]) -> Model:
    """Return the model with the values of one point. `notes` gets any warnings about that.

    Counts are set first, then the other keys, and last `load` or `traffic` scales the rates.
    """
    changes = _Changes()
    for path, value in point.items():
        if path not in (*SCALINGS, "method"):
            changes.add(model, path, value)
    if changes.goal and not optimised:
        raise ModelError(
            f"key {next(iter(changes.goal))!r} belongs to the goal, so the sweep must optimise: "
            "add optimize=True, or --optimize"
        )
    for name, count in changes.counts.items():
        model = _with_count(model, name, count)
    members = _changed_members(model, changes, notes)
    top_level = _top_level_keys(model, changes.top_level, notes)
    goal = model.goal.given() | changes.goal
    model = model.replace(**top_level, **{model.MEMBERS_KEY: members}, goal=goal)
    for key in SCALINGS:
        if key in point:
            model = _scaled(model, key, point[key])
    return model
