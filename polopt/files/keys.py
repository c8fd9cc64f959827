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
from polopt.system.traffic import NEEDED_KEYS

Keys = dict[str, object]
"""Keys and their values as a file gives them, before the model checks them."""


def _plain_types(annotation: object) -> Iterator[object]:
    """Yield the types in an annotation, with `Literal` and `tuple` standing for themselves."""
    origin = get_origin(annotation)
    yield origin or annotation
    if origin is Literal:  # its arguments are values, not types
        return
    arguments = get_args(annotation)
    if origin is Annotated:  # only its first argument is a type
        arguments = arguments[:1]
    for argument in arguments:
        yield from _plain_types(argument)


@cache
def _keys_that_take(described: type[Description], *types: object) -> frozenset[str]:
    """Return the keys of a description whose annotations hold any of these types."""
    return frozenset(
        key
        for key, field in described.model_fields.items()
        if set(types) & set(_plain_types(field.annotation))
    )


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
    r"|think|pause|quantum|rotation|allocation|completion|patience)"
    r"|cost_(scale|target)|wrap_up|min_gap|head_start|repeat|interval"
)

BIT_RATE_KEYS = ("baud", "bit_rate", "data_bit_rate")
_BITS_A_SECOND = {
    prefix + unit: size
    for prefix, size in (("", 1.0), ("k", 1e3), ("m", 1e6))
    for unit in ("bps", "bit/s", "bits/s", "b/s", "baud", "bd")
}
# For the keys that are neither times nor rates: what each unit is worth in the key's own.
_OTHER_UNITS = {
    **dict.fromkeys(BIT_RATE_KEYS, _BITS_A_SECOND | {"k": 1e3}),
    "mbit_per_s": {unit: size / 1e6 for unit, size in _BITS_A_SECOND.items()},
    "ring_length": {"m": 1.0, "metres": 1.0, "meters": 1.0, "km": 1e3},
}
_OCTETS = dict.fromkeys(("b", "byte", "bytes", "octet", "octets"), 1.0)
# Words that stand where a unit would, and call for no conversion.
_COUNTED = re.compile(
    r"[-#1]?|(frame|packet|customer|place|job|message|msg|visit|point|request|item|slot)s?|count"
    r"|mean|avg|optional|required"
)


def is_time(key: str) -> bool:
    """Return whether a key is a length of time."""
    return bool(_TIME.fullmatch(key))


def names_samples(key: str, value: object, member: type[Member]) -> bool:
    """Return whether a key's value is the name of a file, or a table that names one.

    Only those keys of the `member` that take a distribution count.
    """
    if key not in sampled_keys(member):
        return False
    if isinstance(value, str):
        return value.lower().endswith(SUFFIXES)
    return isinstance(value, dict) and "file" in value


def clock_unit(key: str, unit: str) -> str | None:
    """Return the unit of time in `unit`, if the key is a time or a rate in the model's own unit."""
    if is_time(key):
        return time_unit(unit)
    if key == "rate":
        return rate_unit(unit)
    return None


def scale_of(key: str, unit: str, model_unit: str) -> float:
    """Return what a number in `unit` is multiplied by, to be the key's value."""
    is_time_or_rate = is_time(key) or key == "rate"
    scale = _clock_scale(key, unit, model_unit) if is_time_or_rate else _other_scale(key, unit)
    if scale is not None:
        return scale
    # For a time or a rate, a slot is a length of time and not something that is counted.
    is_slot_of_time = is_time_or_rate and unit.startswith("slot")
    is_count = _COUNTED.fullmatch(unit) and not is_slot_of_time
    repeats_key = unit == key.rpartition("_")[2]
    if is_count or repeats_key:
        return 1.0
    raise ModelError(f"{unit!r} is no unit that {key!r} can be converted from")


def _clock_scale(key: str, unit: str, model_unit: str) -> float | None:
    """Return `scale_of` a time or a rate, or None if `unit` is no unit of time."""
    stated_symbol = clock_unit(key, unit)
    if not stated_symbol:
        # The model may count time in a unit of its own, such as slots.
        model_label = model_unit.lower().removesuffix("s")
        stated_label = re.sub(r"^(1?/|per )", "", unit).removesuffix("s")
        return 1.0 if model_label and stated_label == model_label else None
    model_symbol = time_unit(model_unit)
    if model_symbol is None:
        fault = f"is {model_unit!r}" if model_unit else "is not given"
        raise ModelError(
            f"it is in {unit}, but the model's unit of time {fault}; set time_unit, such as "
            f'time_unit = "{stated_symbol}"'
        )
    if is_time(key):
        return ratio(stated_symbol, model_symbol)
    return ratio(model_symbol, stated_symbol)


def _other_scale(key: str, unit: str) -> float | None:
    """Return `scale_of` a key that is not in the model's unit of time; None if `unit` has none."""
    if key in _OTHER_UNITS:
        return _OTHER_UNITS[key].get(unit)
    if key.endswith("size"):
        return _OCTETS.get(unit)
    if key.endswith("_per_s"):
        stated_symbol = rate_unit(unit)
        if stated_symbol:
            return ratio("s", stated_symbol)
    return 0.01 if unit == "%" else None


def rounded(number: float) -> float:
    """Return a number without the noise of arithmetic: 38.4 thousand is then 38400."""
    return float(f"{number:.15g}")


def scaled(number: float, scale: float) -> float:
    """Return number x scale, without noise in the last digit. A scale of 1 keeps every digit."""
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
    """Return the keys that mean nothing to a queue.

    `own` has the keys that it gives itself, and `merged` has those together with the defaults.
    """
    # A file of samples is not read yet, so an empty list stands for what it holds.
    sampled: Keys = {key: [] for key, value in own.items() if names_samples(key, value, kind)}
    displaced = kind.displaced_by({**own, **sampled})
    if "service" not in kind.model_fields:  # a protocol's members have keys of their own
        return displaced
    unmet = {key for key, needed in NEEDED_KEYS.items() if merged.get(needed) is None}
    return displaced | unmet


def with_defaults(
    kind: type[Member], defaults: Mapping[str, object], own: Mapping[str, object]
) -> Keys:
    """Return a queue's keys over the defaults, less the defaults that do not apply to it.

    Its own `rate`, `interarrival` or `period` replaces the other two, and its own samples replace
    an scv. Only a queue that has a timer takes `phase` and `jitter`.
    """
    dropped = inapplicable(kind, own, {**defaults, **own})
    return {key: value for key, value in defaults.items() if key not in dropped} | dict(own)
