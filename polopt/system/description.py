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


def _number(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"must be a number, got {str(value).lower()}")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and 0 < value < SMALLEST:
        raise ModelError(f"must be 0 or at least {SMALLEST:g}, got {value:g}")
    return value


def _time(value: Any) -> float | Time:
    """A mean, samples, a table of values and weights, or a frozen scipy.stats distribution."""
    if isinstance(value, Time):
        return value
    if hasattr(value, "isf") or hasattr(value, "iccdf"):
        return Time.from_scipy(value)
    if isinstance(value, Mapping):
        if "values" not in value or set(value) - {"values", "weights", "support"}:
            raise ModelError(
                "a table for a time takes `values`, and optionally `weights` and `support`"
            )
        table = Time.discrete(value["values"], value.get("weights"))
        return table.within(value["support"]) if "support" in value else table
    if not isinstance(value, str) and hasattr(value, "__len__"):
        return Time.discrete(value)
    value = _number(value)
    if not isinstance(value, numbers.Real):
        raise ModelError(f"must be a number or samples, got {value!r}")
    if not 0 <= value <= LARGEST:  # type: ignore[operator]
        raise ModelError(f"must be a finite number from 0 to {LARGEST:g}, got {value}")
    return float(value)


def _text(value: object) -> object:
    return str(value) if type(value) is int else value


def _words(value: object) -> object:
    return tuple(value.replace(",", " ").split()) if isinstance(value, str) else value


def key(default: T | EllipsisType, description: str) -> T:
    """A model key: its default, or `...` if it is required, and what it means.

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
    """A key's default as a model file spells it; empty if it has none."""
    if field.is_required():
        return "required"
    value = field.default
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:g}"
    return f'"{value}"' if value and isinstance(value, str) else ""


@cache
def _indented(text: str) -> list[str]:
    """Wrapping takes time at every start, and most keys are short or inherited."""
    return [f"    {line}" for line in (textwrap.wrap(text, 88) if len(text) > 88 else [text])]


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
        """A signature of bare keys, in place of pydantic's, which spells out every validator."""
        keyword = inspect.Parameter.KEYWORD_ONLY
        required = inspect.Parameter.empty
        parameters = []
        for name, field in cls.model_fields.items():
            default = ... if field.default_factory else field.default
            parameters.append(
                inspect.Parameter(
                    name, keyword, default=required if field.is_required() else default
                )
            )
        cls.__signature__ = inspect.Signature(parameters)

    @classmethod
    def model_rebuild(cls, **options: Any) -> bool | None:
        built = super().model_rebuild(**options)
        cls._sign()
        return built

    @classmethod
    def refusal_of(cls, key: str) -> str:
        """Why a key that is not a field is refused."""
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
        """The keys that differ from their defaults."""
        defaults = _defaults(type(self))
        return {name: value for name, value in self.__dict__.items() if value != defaults[name]}

    def replace(self, **changes: object) -> Self:
        """A validated copy with some keys changed."""
        return type(self)(**{**self.given(), **changes})


@cache
def _defaults(kind: type[Description]) -> dict[str, object]:
    fields = kind.model_fields.items()
    return {name: field.get_default(call_default_factory=True) for name, field in fields}


def _explain(problem: Mapping[str, Any]) -> str:
    key = next((part for part in problem["loc"] if isinstance(part, str)), None)
    if problem["type"] == "missing":
        return f"key {key!r} is required"
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        names_its_place = key in (None, "queues", "stations", "messages", "groups", "mix", "goal")
        return reason if names_its_place else f"key {key!r}: {reason}"
    rule = problem["msg"].replace("Input should", "must").replace("a valid tuple", "a list")
    rule = rule.replace("1000000000000000", "1e15")
    return f"key {key!r}: {clause(rule)}, got {problem['input']!r:.80}"
