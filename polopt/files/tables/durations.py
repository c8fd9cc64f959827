"""Lengths of time as programs print them: as a clock, or as numbers that each have a unit."""

from __future__ import annotations

import re
from collections.abc import Sequence

from polopt.runtime.units import ratio, time_unit

_DAY = 86_400
_SECONDS_IN = {"weeks": 7 * _DAY, "days": _DAY, "hours": 3600, "minutes": 60, "seconds": 1}

# As pandas, Python, Excel, .NET, PostgreSQL and Slurm print one.
_CLOCK = re.compile(
    r"""
    (?: (?P<days> \d{1,5} ) (?: [ ]?d(?:ays?)?,?[ ] | [-.] ) )?   # `2 days, `, `2-` or `2.`
    (?P<hours> \d{1,6} ) : (?P<minutes> [0-5]\d ) : (?P<seconds> [0-5]\d (?:[.,]\d+)? )
    """,
    re.ASCII | re.VERBOSE,
)
_STOPWATCH = re.compile(r"(?P<minutes>\d{1,6}):(?P<seconds>[0-5]\d[.,]\d+)", re.ASCII)  # 01:30.5
_WHOLE_DAYS = re.compile(r"(?P<days>\d{1,5}) days?", re.ASCII)
_NUMBER = r"\d{1,12}(?:[.,]\d+)?"
# ISO 8601. Its years and months have no fixed length, so they are read only where they are 0.
_ISO = re.compile(
    rf"""
    P (?=T?\d) (?:0Y)? (?:0M)? (?: (?P<weeks>{_NUMBER}) W )? (?: (?P<days>{_NUMBER}) D )?
    (?: T (?=\d)
        (?: (?P<hours>{_NUMBER}) H )? (?: (?P<minutes>{_NUMBER}) M )?
        (?: (?P<seconds>{_NUMBER}) S )?
    )?
    """,
    re.ASCII | re.VERBOSE,
)
_PART = re.compile(
    r"""
    ( \d{1,12} (?:\.\d+)? ) [ ]?
    ( d(?:ays?)? | h(?:ours?|rs?)? | ms | m(?:in(?:ute)?s?)? | s(?:ec(?:ond)?s?)? ) (?![a-z])
    """,
    re.ASCII | re.VERBOSE,
)
# `1h2m3.5s` or `2 days, 3 hours`. One part alone is a number with its unit.
_PARTS = re.compile(rf"(?: {_PART.pattern} ,? [ ]? ){{2,5}}", re.ASCII | re.VERBOSE)
_MINUTES = re.compile(r"\d{1,12} ?m", re.ASCII)


def _seconds_of_parts(cell: str) -> float:
    """Return the sum of a cell's numbers, each in its unit. Among other units, `m` is minutes."""
    parts = _PART.findall(cell)
    return sum(float(number) * ratio(time_unit(unit) or "min", "s") for number, unit in parts)


def duration_seconds(cell: str) -> float | None:
    """Return the seconds in a cell such as `0:01:30`, `1-02:00:00` or `PT0.5S`, or else None."""
    for pattern in (_CLOCK, _STOPWATCH, _ISO, _WHOLE_DAYS):
        match = pattern.fullmatch(cell)
        if match:
            parts = match.groupdict("0").items()
            seconds = sum(float(text.replace(",", ".")) * _SECONDS_IN[of] for of, text in parts)
            return round(seconds, 9)  # which drops the error of adding a fraction to the minutes
    if _PARTS.fullmatch(cell):
        return round(_seconds_of_parts(cell), 9)
    return None


def durations(cells: Sequence[str]) -> dict[str, float]:
    """Return the seconds in each of the cells that is a duration. Beside `1m30s`, so is `2m`."""
    readings = ((cell, duration_seconds(cell)) for cell in cells)
    lengths = {cell: seconds for cell, seconds in readings if seconds is not None}
    if any(map(_PARTS.fullmatch, lengths)):
        lengths |= {cell: _seconds_of_parts(cell) for cell in filter(_MINUTES.fullmatch, cells)}
    return lengths
