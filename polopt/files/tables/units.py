"""Units as people state them in a cell: after a number, as a rate, or in the form of a duration."""

from __future__ import annotations

import re

from polopt.files.tables.clocks import SHORT_CLOCK, is_date
from polopt.files.tables.durations import duration_seconds
from polopt.files.tables.numbers import NumberStyle, is_number
from polopt.runtime.units import folded, time_unit

_PER_SECOND = ("hz", "pps", "fps", "rps")
_AMOUNT_OF_DATA = re.compile(r"[kmg]?i?(b|bits?|bytes?|octets?)")
_RATE = re.compile(
    r"""
      (?P<counted> 1 | [^\W\d]* ) [ ]? (?: / | \bper\b ) [ ]? (?P<per> \w+ )   # req/min, per hour
    | (?P<inverted> \w+? ) [ ]? \^? [-\u2212] 1                                # s^-1
    """,
    re.VERBOSE,
)
_NUMBER_WITH_UNIT = re.compile(
    r"""
    (?P<number> .*? [\d.] ) \s*
    (?P<unit>
        (?: 1?/ | per[ ] )? \s* [^\W\d]+   # ms, /s, per hour
        (?: / [^\W\d]+ )?                  # calls/h
    ) \.?
    """,
    re.VERBOSE,
)


def rate_unit(text: str) -> str | None:
    """Return the unit of time in a rate's unit, such as 1/s, req/min, per hour or Hz."""
    text = folded(text)
    if text in _PER_SECOND:
        return "s"
    rate = _RATE.fullmatch(text)
    if rate is None:
        return None
    if _AMOUNT_OF_DATA.fullmatch(rate["counted"] or ""):
        return None  # an amount of data a second is not a rate of customers
    return time_unit(rate["per"] or rate["inverted"])


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as `10 ms` into its number and its unit. Any other stays whole."""
    parts = _NUMBER_WITH_UNIT.fullmatch(cell)
    if parts and is_number(parts["number"]):
        return parts["number"], folded(parts["unit"])
    return cell, ""


def stated_unit(cell: str) -> str:
    """Return the unit that a cell states, or the empty string. A duration is in seconds."""
    if duration_seconds(cell) is not None:
        return "s"
    _, unit = split_unit(cell)
    return unit


def read_quantity(cell: str, style: NumberStyle) -> tuple[float, str]:
    """Return a cell's number and the unit that it states. A duration is in seconds."""
    seconds = duration_seconds(cell)
    if seconds is not None:
        return seconds, "s"
    number, unit = split_unit(cell)
    return style.read(number), unit


def is_value(cell: str) -> bool:
    """Return whether a cell holds a number, a time with its unit, or a date."""
    return bool(
        is_number(cell)
        or time_unit(stated_unit(cell))
        or SHORT_CLOCK.fullmatch(cell)
        or is_date(cell)
    )
