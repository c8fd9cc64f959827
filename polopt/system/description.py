"""The base of every frozen description, its field types, and how its errors are worded."""

from __future__ import annotations

import inspect
import numbers
import textwrap
from collections.abc import Mapping
from functools import cache
from types import EllipsisType
from typing import Annotated, Any, Self, TypeVar, cast

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
)
from pydantic.fields import FieldInfo

from polopt.arrays.times import Time
from polopt.runtime.errors import ModelError, clause, unknown

T = TypeVar("T")

MAX_QUEUES = 5_000
MAX_VISITS = 20_000
MAX_COUNT = 1_000_000
LARGEST = 1e15
SMALLEST = 1e-15

_HELP_WIDTH = 88
# The errors of these keys' validators already name the queue or the table that is at fault.
_TABLE_KEYS = ("queues", "stations", "messages", "groups", "mix", "goal")


def _number(value: object) -> object:
    """Return a value as pydantic should see it, refusing truth values and tiny numbers."""
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"must be a number, got {str(value).lower()}")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and 0 < value < SMALLEST:
        raise ModelError(f"must be 0 or at least {SMALLEST:g}, got {value:g}")
    return value


def _time(value: Any) -> float | Time:
    """Return a time as a mean or a distribution.

    It may be given as a mean, samples, a table of values and weights, or a frozen scipy.stats
    distribution.
    """
    if isinstance(value, Time):
        return value
    # These tell scipy's old and new distributions without importing it.
    if hasattr(value, "isf") or hasattr(value, "iccdf"):
        return Time.from_scipy(value)
    if isinstance(value, Mapping):
        if "values" not in value or set(value) - {"values", "weights", "support"}:
            raise ModelError(
                "a table for a time takes `values`, and optionally `weights` and `support`"
            )
        table = Time.discrete(value["values"], value.get("weights"))
        if "support" in value:
            return table.within(value["support"])
        return table
    if not isinstance(value, str) and hasattr(value, "__len__"):
        return Time.discrete(value)
    value = _number(value)
    if not isinstance(value, numbers.Real):
        raise ModelError(f"must be a number or samples, got {value!r}")
    if not 0 <= value <= LARGEST:  # type: ignore[operator]
        raise ModelError(f"must be a finite number from 0 to {LARGEST:g}, got {value}")
    return float(value)


def _text(value: object) -> object:
    """Return a whole number as text, since a name such as 7 is read as a number."""
    return str(value) if type(value) is int else value


def _words(value: object) -> object:
    """Return text such as "limits, order" as the list that it stands for."""
    if isinstance(value, str):
        return tuple(value.replace(",", " ").split())
    return value


def key(default: T | EllipsisType, description: str) -> T:
    """Declare a model key with its default, or `...` if it is required, and what it means.

    `help()` and the manual's reference page are both made from these descriptions.
    """
    return cast(T, Field(default, description=description))


_IS_NUMBER = BeforeValidator(_number)
ONE_OR_MORE = BeforeValidator(_words)

Amount = Annotated[float, Field(ge=0, le=LARGEST), _IS_NUMBER]
Positive = Annotated[float, Field(gt=0, le=LARGEST), _IS_NUMBER]
Share = Annotated[float, Field(ge=0, le=1), _IS_NUMBER]
Scv = Annotated[float, Field(ge=0, le=1e4), _IS_NUMBER]
Batch = Annotated[float, Field(ge=1, le=MAX_COUNT), _IS_NUMBER]
Count = Annotated[int, Field(ge=1, le=MAX_COUNT), _IS_NUMBER]
Whole = Annotated[int, Field(ge=0, le=MAX_COUNT), _IS_NUMBER]
Name = Annotated[str, Field(min_length=1, max_length=500), BeforeValidator(_text)]
TimeValue = Annotated[float | Time, PlainValidator(_time)]


def default_text(field: FieldInfo) -> str:
    """Return a key's default as a model file spells it; empty if it has none."""
    if field.is_required():
        return "required"
    value = field.default
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:g}"
    if value and isinstance(value, str):
        return f'"{value}"'
    return ""


@cache
def _indented(text: str) -> list[str]:
    """Return a key's description as indented lines of a docstring."""
    # Wrapping takes time at every start, and most descriptions are short or inherited.
    lines = [text]
    if len(text) > _HELP_WIDTH:
        lines = textwrap.wrap(text, _HELP_WIDTH)
    return [f"    {line}" for line in lines]


class Description(BaseModel):
    """A frozen set of keys. Anything wrong with them raises `ModelError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **keys: object) -> None:
        for name in keys:
            if name not in type(self).model_fields:
                raise ModelError(self.refusal_of(name))
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise ModelError(_explain(error.errors()[0])) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        """Put the keys into the docstring, after its summary, where `help()` shows them first."""
        summary, _, rest = inspect.cleandoc(cls.__doc__ or "").partition("\n\n")
        lines = [summary, "", "Parameters", "----------"]
        for name, field in cls.model_fields.items():
            lines.append(f"{name} : {default_text(field) or 'optional'}")
            lines += _indented(field.description or "")
        cls.__doc__ = "\n".join([*lines, "", rest]).rstrip()
        cls._sign()

    @classmethod
    def _sign(cls) -> None:
        """Give the class a signature of bare keys. Pydantic's spells out every validator."""
        parameters = []
        for name, field in cls.model_fields.items():
            default = field.default
            if field.is_required():
                default = inspect.Parameter.empty
            elif field.default_factory:
                default = ...
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        cls.__signature__ = inspect.Signature(parameters)

    @classmethod
    def model_rebuild(cls, **options: Any) -> bool | None:
        """Build the validators, and put back the signature that pydantic then replaces."""
        built = super().model_rebuild(**options)
        cls._sign()
        return built

    @classmethod
    def refusal_of(cls, key: str) -> str:
        """Return why a key that is not a field is refused."""
        return unknown("key", key, cls.model_fields)

    @classmethod
    def build(cls, keys: object) -> Self:
        """Accept an instance as it is, or make one from a table of keys."""
        if isinstance(keys, cls):
            return keys
        if isinstance(keys, Description):
            keys = keys.given()
        if not isinstance(keys, Mapping):
            raise ModelError(f"must be a table of keys, got {keys!r}")
        return cls(**{str(key): value for key, value in keys.items()})

    def given(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults."""
        defaults = _defaults(type(self))
        return {name: value for name, value in self.__dict__.items() if value != defaults[name]}

    def replace(self, **changes: object) -> Self:
        """Return a validated copy with some keys changed."""
        return type(self)(**{**self.given(), **changes})


@cache
def _defaults(kind: type[Description]) -> dict[str, object]:
    """Return the default of each key of a description."""
    fields = kind.model_fields.items()
    return {name: field.get_default(call_default_factory=True) for name, field in fields}


def _explain(problem: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a sentence that names the key and the value."""
    key = next((part for part in problem["loc"] if isinstance(part, str)), None)
    if problem["type"] == "missing":
        return f"key {key!r} is required"
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        if key is None or key in _TABLE_KEYS:
            return reason
        return f"key {key!r}: {reason}"
    rule = problem["msg"].replace("Input should", "must").replace("a valid tuple", "a list")
    rule = rule.replace("1000000000000000", "1e15")
    return f"key {key!r}: {clause(rule)}, got {problem['input']!r:.80}"
