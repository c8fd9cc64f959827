"""Sort the keys in a sheet's rows into the tables of a model file."""

from __future__ import annotations

import re
from collections.abc import Sequence

from polopt.files.keys import Keys, with_defaults
from polopt.files.sheets.headings import GROUP_COLUMNS
from polopt.runtime.errors import ModelError
from polopt.system.goal import Goal
from polopt.system.model import Model

# pandas writes whole numbers as 3.0 in a column that has a blank.
_ZERO_DECIMAL = re.compile(r"[.,]0\b")
_MOST_DIGITS = 9


def _name_of(queue: Keys, number: int) -> str:
    """Return a queue's name, or the one that the model will give it."""
    return str(queue.get("name", f"q{number}"))


def _take_order(queues: list[Keys]) -> list[str]:
    """Take the `position` column out of the rows, and return it as an order of names."""
    visits = []
    for number, queue in enumerate(queues, 1):
        name = _name_of(queue, number)
        words = _ZERO_DECIMAL.sub("", str(queue.pop("position", ""))).split()
        are_whole = all(word.isdecimal() and len(word) <= _MOST_DIGITS for word in words)
        is_placed = words or queue.get("joins")  # a queue that joins another has no place itself
        if not (is_placed and are_whole and queue.get("count", 1) == 1):
            raise ModelError(
                f"queue {name!r}: key 'position': every row needs whole numbers, with spaces "
                "between them, and no count"
            )
        visits += [(int(word), name) for word in words]
    if len({position for position, _ in visits}) < len(visits):
        raise ModelError("column 'position': a position is used twice")
    return [name for _, name in sorted(visits)]


def _take_groups(queues: list[Keys], order: Sequence[str]) -> list[Keys]:
    """Take the columns of groups out of the rows, and return the groups, ranked as their queues."""
    rank = {name: place for place, name in enumerate(order)}
    by_number = dict(enumerate(queues, 1))
    ranked = sorted(by_number, key=lambda number: rank.get(_name_of(by_number[number], number), 0))
    groups: dict[object, Keys] = {}
    for number in ranked:
        queue = by_number[number]
        group = groups.setdefault(queue.get("group", ""), {})
        for key in GROUP_COLUMNS:
            if key not in queue:
                continue
            value = queue.pop(key)
            if group.setdefault(key, value) != value:
                raise ModelError(f"queue {number}: key {key!r} differs from the rest of its group")
    return [{"name": name, **group} for name, group in groups.items()]


def _set_once(table: Keys, key: str, value: object) -> None:
    """Set a key that several rows may give, so long as they agree."""
    if table.setdefault(key, value) != value:
        raise ModelError(f"column {key!r} is for the whole model, but its rows differ")


def assemble(queues: list[Keys], settings: Sequence[Keys], kind: type[Model]) -> Keys:
    """Return a model file's keys, from those of a sheet's queues and settings.

    A column for the whole model moves out of the rows, and a setting for a queue's key becomes
    every queue's default.
    """
    top: Keys = {}
    goal: Keys = {}
    defaults: Keys = {}
    row_keys = {*kind.MEMBER.model_fields, "position", *GROUP_COLUMNS}

    def table_for(key: str) -> Keys:
        if key in Goal.model_fields:
            return goal
        if key in row_keys and key != "name":  # a setting `name` is the model's title
            return defaults
        return top

    for setting in settings:
        for key, value in setting.items():
            _set_once(table_for(key), key, value)
    for queue in queues:
        for key in list(queue):
            if key not in row_keys:
                _set_once(table_for(key), key, queue.pop(key))

    order = []
    if any("position" in queue for queue in queues):
        order = _take_order(queues)
    if any(key in queue for queue in queues for key in GROUP_COLUMNS):
        top["group"] = _take_groups(queues, order)
    if order:
        top["order"] = order
    if goal:
        top["optimize"] = goal
    top["kind"] = kind.KIND
    top["queue"] = [with_defaults(kind.MEMBER, defaults, queue) for queue in queues]
    return top
