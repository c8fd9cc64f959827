"""What a user says of a log in `--columns` and `--where`, checked and taken apart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from polopt.runtime.errors import ModelError, unknown
from polopt.runtime.units import folded
from polopt.system.logs import DURATIONS, STAMPS

LABELS = ("queue", "server", "outcome")
ROLES = (*STAMPS, *DURATIONS, *LABELS, "id", "width")
_ANSWERS = ("served", "lost", "omit")


@dataclass(frozen=True)
class Named:
    """All that `--columns` says.

    `roles` has the heading or number of some roles' columns; an empty one says that there is none.
    `served` and `lost` are values of the outcome. Up to `omit` rows may be left out unasked.
    """

    roles: Mapping[str, str | int | None] = field(default_factory=dict)
    served: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    omit: int = 0


@dataclass(frozen=True)
class Condition:
    """One `--where`: a row is kept if it has one of the `values` under the `heading`."""

    heading: str
    values: tuple[str, ...]


def label_key(label: str) -> str:
    """Return what is left of a label without its case and its spaces."""
    return "".join(folded(label).split())


def _parse_pairs(text: str) -> dict[str, str]:
    """Return the heading of each role in a text such as `arrival=Opened,service=4`."""
    pairs: list[list[str]] = []
    for part in text.split(","):
        if "=" in part or not pairs:
            pairs.append(part.split("=", 1))
        else:  # a comma inside a heading, or between values
            pairs[-1][-1] += f",{part}"
    if any(len(pair) < 2 for pair in pairs):
        raise ModelError(f"columns are named as arrival=HEADING,service=4, got {text!r:.80}")
    headings = {role.strip().lower(): name.strip() for role, name in pairs}
    if len(headings) < len(pairs):
        raise ModelError("the columns name one role twice")
    return headings


def _values(given: object) -> tuple[str, ...]:
    """Return the values in a list, or in a text with commas between them."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return tuple(value.strip() for value in str(given).split(","))


def named_roles(columns: object) -> Mapping[str, Any]:
    """Return what a user names for each role, in a mapping or as `arrival=Opened,service=4`."""
    if isinstance(columns, str):
        columns = _parse_pairs(columns)
    if not isinstance(columns, Mapping):
        raise ModelError(f"columns must give a heading or a number for each role, got {columns!r}")
    return columns


def parsed_columns(given: object) -> Named:
    """Check the columns that a user names for a log."""
    columns = named_roles(given)
    roles = {role: name for role, name in columns.items() if role not in _ANSWERS}
    for role, name in roles.items():
        if role not in ROLES:
            raise ModelError(unknown("role of a column,", role, (*ROLES, *_ANSWERS)))
        if isinstance(name, bool) or not isinstance(name, str | int | None):
            raise ModelError(f"the column of {role} is a heading or a number, got {name!r}")
    omit = str(columns.get("omit", 0))
    if not (omit.isascii() and omit.isdecimal() and len(omit) < 10):
        raise ModelError(f"omit is a number of rows, got {omit!r:.80}")
    served = _values(columns.get("served", ()))
    lost = _values(columns.get("lost", ()))
    return Named(roles, served, lost, int(omit))


def _condition(text: object) -> Condition:
    if not isinstance(text, str) or "=" not in text:
        raise ModelError(f"where is written as HEADING=VALUE[,VALUE], got {text!r:.80}")
    heading, values = text.split("=", 1)
    return Condition(heading.strip(), _values(values))


def parsed_where(where: object) -> list[Condition]:
    """Check the rows that a user asks for: a text `HEADING=VALUE,VALUE`, several, or a mapping."""
    if isinstance(where, Mapping):
        return [Condition(str(heading), _values(values)) for heading, values in where.items()]
    if isinstance(where, Sequence) and not isinstance(where, str):
        return [_condition(text) for text in where]
    return [] if where is None else [_condition(where)]
