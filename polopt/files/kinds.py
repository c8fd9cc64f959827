"""How a model's kind and keys are spelled in files."""

from __future__ import annotations

from typing import Any

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Time
from polopt.runtime.errors import ModelError, unknown
from polopt.system.description import Description
from polopt.system.model import Model

FORMAT = 1
_LONGEST_WRITTEN_OUT = 24  # rows of a timetable
_TABLE_NAMES = {"groups": "group", "goal": "optimize"}

Kinds = tuple[type[Model], ...]
"""The class of every kind of model. The public functions hand them down from their table."""


def kind_named(name: object, kinds: Kinds) -> type[Model]:
    """Return the class that the key `kind` names."""
    by_name = {kind.KIND: kind for kind in kinds}
    if not isinstance(name, str) or name not in by_name:
        raise ModelError(f"key 'kind': {unknown('kind', name, by_name)}")
    return by_name[name]


def member_table(kind: type[Model]) -> str:
    """Return what a file calls the table of one member: `[[queue]]` for the field `queues`."""
    return kind.MEMBERS_KEY.removesuffix("s")


def queue_tables(kinds: Kinds) -> list[str]:
    """Return every name under which a file may give its members. Any kind takes any of them."""
    names = [*map(member_table, kinds), *(kind.MEMBERS_KEY for kind in kinds)]
    return list(dict.fromkeys(names))


def file_key(kind: type[Model], field: str) -> str:
    """Return what a file calls one of a model's fields."""
    if field == kind.MEMBERS_KEY:
        return member_table(kind)
    return _TABLE_NAMES.get(field, field)


def plain(value: Any) -> Any:
    """A field's value as a file holds it. A log or a long timetable is the name of another."""
    if isinstance(value, Timetable) and len(value) <= _LONGEST_WRITTEN_OUT:
        return plain(list(value))
    if isinstance(value, Log | Timetable):
        return f"{'log' if isinstance(value, Log) else 'servers'}-{value.digest[:8]}.csv"
    if isinstance(value, Description):
        return {key: plain(item) for key, item in value.given().items()}
    if isinstance(value, Time):
        table = {"values": value.values.tolist(), "weights": value.weights.tolist()}
        if value.support:
            return table | {"support": list(value.support)}
        return table["values"] if set(table["weights"]) == {1} else table
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and value < 1e15 else value


def file_keys(model: Model) -> dict[str, Any]:
    """The whole model, under the names that a model file uses."""
    keys = {file_key(type(model), key): value for key, value in plain(model).items()}
    if len(keys.get("optimize", {}).get("objective", ())) == 1:
        keys["optimize"]["objective"] = keys["optimize"]["objective"][0]
    return {"format": FORMAT, "kind": model.KIND, **keys}
