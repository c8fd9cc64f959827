"""What each key of a model holds and measures, and how a value with a unit becomes that key's."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, get_args, get_origin

from polopt.arrays.times import Time
from polopt.files.kinds import KINDS
from polopt.files.tables.grids import SUFFIXES
from polopt.files.tables.numbers import NumberStyle
from polopt.files.tables.units import rate_unit, read_quantity, stated_unit
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.goal import Goal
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


_TYPES = [
    (key, set(_parts(field.annotation)))
    for kind in KINDS.values()
    for described in (kind, kind.MEMBER, Goal, Group)
    for key, field in described.model_fields.items()
]


def _keys_that_take(*types: object) -> frozenset[str]:
    return frozenset(key for key, parts in _TYPES if parts & set(types))


LIST_KEYS = _keys_that_take(tuple)
NUMBER_KEYS = _keys_that_take(int, float) | {"format"}
TEXT_KEYS = (_keys_that_take(str) - LIST_KEYS) | {"fit"}
"""Names, which keep their case and their leading zeros."""
WORD_KEYS = (_keys_that_take(Literal, bool, str) - TEXT_KEYS) | {"kind"}
SAMPLED_KEYS = _keys_that_take(Time)
"""These take a distribution, and so a file of samples."""

# A type cannot tell a time from a weight, so times are known by the last word of their names.
_TIME = re.compile(
    r"(.*_)?(interarrival|service|switchover|wait|deadline|time|timeout|delay|period|phase|jitter"
    r"|think|pause|quantum|rotation|allocation|completion|patience)|cost_(scale|target)|wrap_up|head_start"
)
TIME_KEYS = frozenset(filter(_TIME.fullmatch, NUMBER_KEYS))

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


def names_samples(key: str, value: object) -> bool:
    """Whether a key's value is the name of a file, or a table that names one."""
    is_name = isinstance(value, str) and value.lower().endswith(SUFFIXES)
    return key in SAMPLED_KEYS and (is_name or (isinstance(value, dict) and "file" in value))


def clock_unit(key: str, unit: str) -> str | None:
    """The unit of time in `unit`, if the key is a time or a rate in the model's own unit."""
    return time_unit(unit) if key in TIME_KEYS else rate_unit(unit) if key == "rate" else None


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
        return ratio(stated, own) if key in TIME_KEYS else ratio(own, stated)
    is_timed = key in TIME_KEYS or key == "rate"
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


def with_units_converted(keys: Mapping[str, object], model_unit: str) -> Keys:
    """Keys in which text such as "10 ms" or "38.4k" has become a number in the model's units."""
    converted = dict(keys)
    for key, value in keys.items():
        if key not in NUMBER_KEYS - LIST_KEYS - {"id"} or not isinstance(value, str):
            continue
        if stated_unit(value):
            try:
                number, unit = read_quantity(value, NumberStyle("."))
                converted[key] = scaled(number, scale_of(key, unit, model_unit))
            except ModelError as error:
                raise ModelError(f"key {key!r}: {value!r}: {error}") from None
    return converted


def inapplicable(
    kind: type[Member], own: Mapping[str, object], merged: Mapping[str, object]
) -> set[str]:
    """The keys that mean nothing to a queue with its `own` keys, and `merged` with the others."""
    sampled: Keys = {key: [] for key, value in own.items() if names_samples(key, value)}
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
