"""How a model's kind and keys are spelled in files."""

from __future__ import annotations

from typing import Any

from polopt.arrays.logs import Log, Profile, Timetable
from polopt.arrays.times import Time
from polopt.runtime.errors import ModelError, unknown
from polopt.system.description import Description
from polopt.system.model import Model

FORMAT = 1
_LONGEST_WRITTEN_OUT = 24  # rows of a timetable or a profile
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
    """Return a field's value as a file holds it: in numbers, texts, lists and dictionaries.

    A log or a long timetable or profile becomes the name of a file of its own.
    """
    if isinstance(value, Log):
        return f"log-{value.digest[:8]}.csv"
    if isinstance(value, Timetable | Profile):
        if len(value) <= _LONGEST_WRITTEN_OUT:
            return plain(list(value))
        stem = "servers" if isinstance(value, Timetable) else "profile"
        return f"{stem}-{value.digest[:8]}.csv"
    if isinstance(value, Description):
        return {key: plain(item) for key, item in value.given().items()}
    if isinstance(value, Time):
        return _plain_samples(value)
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, float) and value.is_integer() and value < 1e15:
        return int(value)
    return value


def _plain_samples(time: Time) -> list[float] | dict[str, list[float]]:
    """Return a discrete time as a list of its values, or as a table where it has more to say."""
    values: list[float] = time.values.tolist()
    weights: list[float] = time.weights.tolist()
    if time.support:
        return {"values": values, "weights": weights, "support": list(time.support)}
    if set(weights) == {1}:
        return values
    return {"values": values, "weights": weights}


def file_keys(model: Model) -> dict[str, Any]:
    """Return the whole model, under the names that a model file uses."""
    keys = {file_key(type(model), key): value for key, value in plain(model).items()}
    objectives = keys.get("optimize", {}).get("objective", ())
    if len(objectives) == 1:  # a single one is written without a list round it
        keys["optimize"]["objective"] = objectives[0]
    return {"format": FORMAT, "kind": model.KIND, **keys}
