"""Dates and clocks. Patterns say which a cell is, and pandas says what it means."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.arrays.zones import DAY_SECONDS, offset_text
from polopt.files.tables.numbers import is_made_of

if TYPE_CHECKING:
    import pandas as pd

# Which of a date's three numbers are its year, its month and its day.
DATE_ORDERS = {"day-first": (3, 2, 1), "month-first": (3, 1, 2), "year-first": (1, 2, 3)}
# The forms that `3:25` can have, and the seconds that one after its colon stands for.
SHORT_CLOCKS = {"m:ss": 1, "h:mm": 60}

# Dates with no year, as in a syslog, are put in one of these.
_COMMON_YEAR = 1971
_LEAP_YEAR = 1972
_FIRST_SHORT_YEAR = 69  # as in POSIX, 69 is 1969 and 68 is 2068

SHORT_CLOCK = re.compile(r"\d{1,4}:[0-5]\d", re.ASCII)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY = re.compile(
    rf"""
    \[?                                                              # as web servers write it
    ( [^\W\d]+ \.? ,? [ ] )?                                         # a weekday
    (
        \d{{1,4}} (?P<mark>[-/.]) \d\d? (?P=mark) \d{{1,4}} (?![\d.])   # 2024-01-31 or 31/1/24
      | \d{{8}} (?= [ T]\d\d: )                                      # 20240131 before a clock
      | \d\d? (\.|st|nd|rd|th)? [- /]                                # 31 Jan 24, or a month in
        ( {_MONTH} | [^\W\d]+ \.? (?=[ ]\d{{4}}) ) ,? [- /] \d\d     # any language before 2024
      | {_MONTH} [ ]+ \d                                             # Jan 31
    )
    """,
    re.IGNORECASE | re.VERBOSE,
)

# These three have the same five groups.
_CLOCK = re.compile(
    r"""
    (?P<day> .*? ) (?<!\d)
    (?P<hour> \d\d? ) : (?P<minutes> [0-5]\d ) (?: : (?P<seconds> [0-5]\d (?:[.,:]\d+)? ) )?
    (?P<rest> .* )   # AM, PM, a zone or a year
    """,
    re.VERBOSE,
)
_DOTTED_CLOCK = re.compile(  # Oracle, and Windows in Finland, write 10.30.05
    r"""
    (?P<day> .*\d[ ] )
    (?P<hour> \d\d? ) \. (?P<minutes> [0-5]\d ) (?: \. (?P<seconds> [0-5]\d (?:[.,]\d+)? ) )?
    (?P<rest> [ ].* | )
    """,
    re.VERBOSE,
)
COMPACT = re.compile(  # 20240131, or 20240131T103005Z
    r"""
    (?P<day> 20\d\d [01]\d [0-3]\d )
    (?: T? (?P<hour> [0-2]\d ) (?P<minutes> [0-5]\d ) (?P<seconds> [0-5]\d (?:\.\d+)? )? )?
    (?P<rest> Z? )
    """,
    re.VERBOSE,
)
# A compact date without its clock could as well be a number.
_SHORTEST_COMPACT_MOMENT = len("202401311030")

_TIME_OF_DAY = re.compile(r"\d\d?:[\d:.,]+\s?([ap]\.?m\.?|Z|UTC|[+-]\d\d:\d\d)", re.IGNORECASE)
_NUMERIC_DAY = re.compile(r"(?<![\d/.-])(\d\d?)[-/.](\d\d?)[-/.](?P<last>\d{4}|\d\d)(?!\d)")
_LEAP_DAY = re.compile(r"feb[a-z.]* +29\b|\b29\W+feb", re.IGNORECASE)
_ASIDE = re.compile(
    r"""
      \[ [A-Za-z_/]+ \] \s* $      # Java's name of the zone, which repeats its offset
    | ^\[ | \] \s* $              # the brackets of a web server
    | [ ] \( [^\d()]* \) \s* $    # JavaScript's name of the zone, which repeats its offset
    | [ ] m=[+-][\d.]+ \s* $      # Go's reading of a second clock
    """,
    re.VERBOSE,
)
_ISO_START = re.compile(r"\d{4}-\d\d-")
_ISO_ZONE = re.compile(r":\d\d(?:\.\d+)?(Z|[+-]\d\d:?\d\d)$")
_OF_ISO_DATES = b"0123456789-:.T "

# pandas reads no name of a zone but UTC's, so these are replaced by their hours ahead of it.
ZONE_HOURS = {
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "SAST": 2,
    "SGT": 8,
    "HKT": 8,
    "JST": 9,
    "KST": 9,
    "NZST": 12,
    "NZDT": 13,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "BRT": -3,
    "HST": -10,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
    "CST": -6,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "PST": -8,
    "NDT": -2.5,
    "NST": -3.5,
    "ADT": -3,
    "AST": -4,
    "AKDT": -8,
    "AKST": -9,
}
_ZONE_NAME = re.compile(
    rf"""
      (?:GMT|UTC) (?=[+-])                 # pandas would take GMT+1 for an hour behind UTC
    | (?<=\d\d\d\d) [ ] [A-Z]{{3,4}} $     # a name that only repeats the offset before it
    | \b (?P<known> {"|".join(ZONE_HOURS)} ) \b
    """,
    re.VERBOSE,
)


class Moments(NamedTuple):
    """A column of dates, read under each possible order of day, month and year."""

    seconds: Floats  # since 1970, or NaN; a row for each order
    offsets: Floats  # the seconds by which each cell's zone is ahead of UTC; NaN if it names none


def is_date(cell: str) -> bool:
    """Return whether a cell can only be a moment: it has a day, or AM, PM or a zone."""
    is_compact = len(cell) >= _SHORTEST_COMPACT_MOMENT and COMPACT.fullmatch(cell)
    return bool(DAY.match(cell) or _TIME_OF_DAY.fullmatch(cell) or is_compact)


def date_orders(first: str, last: str) -> list[str]:
    """Return the orders in which people write dates that are spelled like these two."""
    first_day = _NUMERIC_DAY.search(first)
    if first_day is None or "." in first_day[0]:
        return ["day-first"]
    last_day = _NUMERIC_DAY.search(last) or first_day
    # Two digits at the end are a year, unless they change: then they may be the day.
    if len(first_day["last"]) == 2 and last_day["last"] != first_day["last"]:
        return ["day-first", "month-first", "year-first"]
    return ["day-first", "month-first"]


def _in_iso_order(date: re.Match[str], order: str) -> str:
    """Return a date as 2024-01-31, or as `?` if it has no month in this order."""
    year, month, day = date.group(*DATE_ORDERS[order])
    if int(month) > 12:
        return "?"  # pandas would swap the day and the month in silence
    if len(year) == 2:
        century = "19" if int(year) >= _FIRST_SHORT_YEAR else "20"
        year = century + year
    return f"{year}-{month:0>2}-{day:0>2}"


def _as_offset(zone: re.Match[str]) -> str:
    if zone["known"]:
        return offset_text(3600 * ZONE_HOURS[zone["known"]])
    return ""


def _timestamp(text: str, year: int) -> pd.Timestamp:
    """Return the moment that a text names. One that has no year is put in `year`."""
    import pandas as pd

    if _LEAP_DAY.search(text):
        # pandas puts a date with no year in the year 1, which has no such day.
        day_before = _timestamp(_LEAP_DAY.sub(lambda day: day[0].replace("29", "28"), text), year)
        if not day_before.is_leap_year:
            raise ValueError(text)
        return day_before + pd.Timedelta(days=1)
    with warnings.catch_warnings(action="error"):
        moment = pd.Timestamp(text)
    return moment.replace(year=year) if moment.year == 1 else moment


def _read_hour(text: str, order: str, year: int) -> tuple[float, float]:
    """Return the seconds from 1970 to a date and hour, and its zone's offset. Each may be NaN."""
    text = _ASIDE.sub("", text)
    text = _NUMERIC_DAY.sub(lambda date: _in_iso_order(date, order), text)
    text = _ZONE_NAME.sub(_as_offset, text)
    if not DAY.match(text):
        return math.nan, math.nan
    try:
        moment = _timestamp(text, year)
        offset = moment.utcoffset()
        return moment.timestamp(), math.nan if offset is None else offset.total_seconds()
    except (ValueError, OverflowError, Warning):
        return math.nan, math.nan


def _split_at_hours(cells: Sequence[str]) -> tuple[list[str], Ints, Floats]:
    """Return the distinct hours as text, which of them each cell is in, and its seconds past it."""
    hours: dict[tuple[str, str, str], int] = {}

    def split(cell: str) -> tuple[int, float]:
        parts = _CLOCK.fullmatch(cell) or COMPACT.fullmatch(cell) or _DOTTED_CLOCK.fullmatch(cell)
        if parts is None:  # a day with no clock
            return hours.setdefault((cell, "0", ""), len(hours)), 0.0
        day, hour, minutes, seconds, rest = parts.groups("00")
        place = hours.setdefault((day, hour, rest), len(hours))
        return place, 60 * int(minutes) + float(seconds.replace(",", ".").replace(":", "."))

    places, past_hour = np.fromiter(map(split, cells), np.dtype((float, 2)), len(cells)).T
    texts = [
        f"{day.removesuffix('T').rstrip(':,@_ ')} {hour}:00 {rest}" for day, hour, rest in hours
    ]
    return texts, places.astype(int), past_hour


def _iso_moments(cells: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the seconds and the offsets of plain ISO 8601 dates, or raise a `ValueError`.

    All or none must end in a zone, and those that do are spelled alike.
    """
    import pandas as pd

    offsets = np.full(len(cells), math.nan)
    first_zone = _ISO_ZONE.search(cells[0])
    if first_zone:
        width = len(first_zone[1])
        places, endings = pd.factorize(np.array([cell[-width:] for cell in cells], dtype=object))
        if not all(_ISO_ZONE.search(f"0:00{ending}") for ending in endings):
            raise ValueError("the zones are not spelled alike")
        midnights = [pd.Timestamp(f"1970-01-01T00:00{ending}").timestamp() for ending in endings]
        offsets = -np.array(midnights)[places]
        cells = [cell[:-width] for cell in cells]
    if not is_made_of("".join(cells), _OF_ISO_DATES):
        raise ValueError("not plain dates")
    since_1970 = pd.to_datetime(cells, format="ISO8601") - pd.Timestamp("1970-01-01")
    return np.asarray(since_1970 / pd.Timedelta(seconds=1)) - np.nan_to_num(offsets), offsets


def moments(cells: Sequence[str], orders: Sequence[str]) -> Moments:
    """Read dates under each of some orders of day, month and year.

    Give them row by row: among dates with no year, a January after a December is in the next.
    """
    if _ISO_START.match(cells[0]):
        with suppress(ValueError, TypeError):
            seconds, offsets = _iso_moments(cells)
            return Moments(np.tile(seconds, (len(orders), 1)), offsets)

    # pandas is slow on dates in no fixed format, so it is asked only once for each hour.
    hours, places, past_hour = _split_at_hours(cells)
    year = _LEAP_YEAR if any(map(_LEAP_DAY.search, hours)) else _COMMON_YEAR
    readings = [[_read_hour(hour, order, year) for order in orders] for hour in hours]
    starts, offsets = np.array(readings).T
    known = ~np.isnan(starts[0])
    years = starts[0, known].astype("M8[s]").astype("M8[Y]")
    if (years == np.datetime64(str(year))).all():  # so none had a year of its own
        days = 366 if year == _LEAP_YEAR else 365
        starts[:, known] = np.unwrap(starts[:, known], period=days * DAY_SECONDS)
    return Moments(starts[:, places] + past_hour, np.fmax.reduce(offsets)[places])
