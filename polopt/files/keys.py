"""What each key of a model holds and measures, and how a value with a unit becomes that key's."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal, get_args, get_origin

from polopt.arrays.times import Time
from polopt.files.tables.grids import SUFFIXES
from polopt.files.tables.numbers import NumberStyle
from polopt.files.tables.units import rate_unit, read_quantity, stated_unit
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import Description
from polopt.system.goal import Goal
from polopt.system.model import Model
from polopt.system.priority_class import Group
from polopt.system.queues import Member

Keys = dict[str, object]
"""Keys and their values as a file gives them, before the model checks them."""


def _parts(annotation: object) -> Iterator[object]:
    """The plain types in an annotation, with `Literal` and `tuple` standing for themselves."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    yield origin or annotation
    if origin is not Literal:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _parts(argument)


@cache
def _keys_that_take(described: type[Description], *types: object) -> frozenset[str]:
    fields = described.model_fields
    return frozenset(key for key in fields if set(types) & set(_parts(fields[key].annotation)))


@dataclass(frozen=True)
class KeyTypes:
    """The keys of one kind of model, by what they take. A key may take several things."""

    lists: frozenset[str]
    numbers: frozenset[str]
    texts: frozenset[str]  # names, which keep their case and their leading zeros
    words: frozenset[str]  # choices, in any case
    hexadecimal: frozenset[str]


@cache
def key_types(kind: type[Model]) -> KeyTypes:
    """Sort the keys of a kind, of its members and of its goal by their annotations."""

    def taking(*types: object) -> frozenset[str]:
        tables: tuple[type[Description], ...] = (kind, kind.MEMBER, Goal, Group)
        return frozenset().union(*(_keys_that_take(table, *types) for table in tables))

    lists = taking(tuple)
    texts = (taking(str) - lists) | {"fit", "time_unit"}
    return KeyTypes(
        lists=lists,
        numbers=taking(int, float) | {"format"},
        texts=texts,
        words=(taking(Literal, bool, str) - texts) | {"kind"},
        hexadecimal=frozenset(kind.HEXADECIMAL_KEYS),
    )


def sampled_keys(member: type[Member]) -> frozenset[str]:
    """Return the keys of a member that take a distribution, and so a file of samples."""
    return _keys_that_take(member, Time)


# A type cannot tell a time from a weight, so times are known by the last word of their names.
_TIME = re.compile(
    r"(.*_)?(interarrival|service|switchover|wait|deadline|time|timeout|delay|period|phase|jitter"
    r"|think|pause|quantum|rotation|allocation|completion|patience)|cost_(scale|target)|wrap_up|head_start"
)

BIT_RATE_KEYS = ("baud", "bit_rate", "data_bit_rate")
_BITS_A_SECOND = {
    prefix + unit: size
    for prefix, size in (("", 1.0), ("k", 1e3), ("m", 1e6))
    for unit in ("bps", "bit/s", "bits/s", "b/s", "baud", "bd")
}
_OTHER_UNITS = {
    **dict.fromkeys(BIT_RATE_KEYS, _BITS_A_SECOND | {"k": 1e3}),
    "mbit_per_s": {unit: size / 1e6 for unit, size in _BITS_A_SECOND.items()},
    "ring_length": {"m": 1.0, "metres": 1.0, "meters": 1.0, "km": 1e3},
}
_OCTETS = dict.fromkeys(("b", "byte", "bytes", "octet", "octets"), 1.0)
_COUNTED = re.compile(
    r"[-#1]?|(frame|packet|customer|place|job|message|msg|visit|point|request|item|slot)s?|count"
    r"|mean|avg|optional|required"
)
_NEEDS = {"think": "window", "patience_scv": "patience"} | dict.fromkeys(
    ("phase", "jitter", "overrun", "min_period", "max_period"), "period"
)


def is_time(key: str) -> bool:
    """Whether a key is a length of time."""
    return bool(_TIME.fullmatch(key))


class _TimeKeys:
    def __contains__(self, key: str) -> bool:
        return is_time(key)


TIME_KEYS = _TimeKeys()


def names_samples(key: str, value: object, member: type[Member] | None = None) -> bool:
    """Whether a key's value is the name of a file, or a table that names one."""
    is_name = isinstance(value, str) and value.lower().endswith(SUFFIXES)
    return (member is None or key in sampled_keys(member)) and (
        is_name or (isinstance(value, dict) and "file" in value)
    )


def clock_unit(key: str, unit: str) -> str | None:
    """The unit of time in `unit`, if the key is a time or a rate in the model's own unit."""
    return time_unit(unit) if is_time(key) else rate_unit(unit) if key == "rate" else None


def scale_of(key: str, unit: str, model_unit: str) -> float:
    """What a number in `unit` is multiplied by, to be the key's value."""
    own = time_unit(model_unit)
    label = model_unit.lower().removesuffix("s")
    if stated := clock_unit(key, unit):
        if own is None:
            known = f"is {model_unit!r}" if model_unit else "is not given"
            raise ModelError(
                f"it is in {unit}, but the model's unit of time {known}; set time_unit, such as "
                f'time_unit = "{stated}"'
            )
        return ratio(stated, own) if is_time(key) else ratio(own, stated)
    is_timed = is_time(key) or key == "rate"
    if is_timed and label and re.sub(r"^(1?/|per )", "", unit).removesuffix("s") == label:
        return 1.0
    if key.endswith("_per_s") and key not in _OTHER_UNITS and (per := rate_unit(unit)):
        return ratio("s", per)
    scales = _OCTETS if key.endswith("size") else _OTHER_UNITS.get(key, {"%": 0.01})
    if unit in scales and not is_timed:
        return scales[unit]
    is_count = _COUNTED.fullmatch(unit) and not (is_timed and unit.startswith("slot"))
    if is_count or unit == key.rpartition("_")[2]:
        return 1.0
    raise ModelError(f"{unit!r} is no unit that {key!r} can be converted from")


def rounded(number: float) -> float:
    """Without the noise that arithmetic leaves in the last digit: 38.4 thousand is 38400."""
    return float(f"{number:.15g}")


def scaled(number: float, scale: float) -> float:
    return number if scale == 1 else rounded(number * scale)


def in_model_units(key: str, text: str, model_unit: str) -> float | str:
    """Return text such as "10 ms" or "38.4k" as a number. Text with no unit stays as it is."""
    if not stated_unit(text):
        return text
    try:
        number, unit = read_quantity(text, NumberStyle("."))
        return scaled(number, scale_of(key, unit, model_unit))
    except ModelError as error:
        raise ModelError(f"key {key!r}: {text!r}: {error}") from None


def with_units_converted(keys: Mapping[str, object], kind: type[Model], model_unit: str) -> Keys:
    """Return the keys with each quantity that states its unit as a number in the model's units."""
    types = key_types(kind)
    quantities = types.numbers - types.lists - types.hexadecimal
    converted = dict(keys)
    for key, value in keys.items():
        if key in quantities and isinstance(value, str):
            converted[key] = in_model_units(key, value, model_unit)
    return converted


def inapplicable(
    kind: type[Member], own: Mapping[str, object], merged: Mapping[str, object]
) -> set[str]:
    """The keys that mean nothing to a queue with its `own` keys, and `merged` with the others."""
    sampled: Keys = {key: [] for key, value in own.items() if names_samples(key, value, kind)}
    unmet = {key for key, needed in _NEEDS.items() if merged.get(needed) is None}
    return kind.displaced_by({**own, **sampled}) | (
        unmet if "service" in kind.model_fields else set()
    )


def with_defaults(
    kind: type[Member], defaults: Mapping[str, object], own: Mapping[str, object]
) -> Keys:
    """A queue's keys over the defaults, less the defaults that do not apply to it.

    Its own `rate`, `interarrival` or `period` replaces the other two, and its own samples replace
    an scv. Only a queue that has a timer takes `phase` and `jitter`.
    """
    dropped = inapplicable(kind, own, {**defaults, **own})
    return {key: value for key, value in defaults.items() if key not in dropped} | dict(own)
