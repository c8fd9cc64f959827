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
from polopt.files.tables.numbers import is_made_of

if TYPE_CHECKING:
    import pandas as pd

# Which of a date's three numbers are its year, its month and its day.
DATE_ORDERS = {"day-first": (3, 2, 1), "month-first": (3, 1, 2), "year-first": (1, 2, 3)}
# The forms that `3:25` can have, and the seconds that one after its colon stands for.
SHORT_CLOCKS = {"m:ss": 1, "h:mm": 60}

_DAY_SECONDS = 86_400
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
      ^\[ | \] \s* $              # the brackets of a web server
    | [ ] \( [^\d()]* \) \s* $    # JavaScript's name of the zone, which repeats its offset
    | [ ] m=[+-][\d.]+ \s* $      # Go's reading of a second clock
    """,
    re.VERBOSE,
)
_ISO_START = re.compile(r"\d{4}-\d\d-")
_OF_ISO_DATES = b"0123456789-:.T "

# pandas reads no name of a zone but UTC's, so these are replaced by their hours ahead of it.
_ZONES = {"BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "EDT": -4, "EST": -5}
_ZONES |= {"CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_ZONE_NAME = re.compile(
    rf"""
      (?:GMT|UTC) (?=[+-])                 # pandas would take GMT+1 for an hour behind UTC
    | (?<=\d\d\d\d) [ ] [A-Z]{{3,4}} $     # a name that only repeats the offset before it
    | \b (?P<known> {"|".join(_ZONES)} ) \b
    """,
    re.VERBOSE,
)


class Moments(NamedTuple):
    """A column of dates, read under each possible order of day, month and year."""

    seconds: Floats  # since 1970, or NaN; a row for each order
    names_zone: set[bool]  # holds True if some cell names its zone, and False if some does not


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
        return f"{_ZONES[zone['known']]:+03}:00"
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


def _read_hour(text: str, order: str, year: int) -> tuple[float, bool]:
    """Return the seconds from 1970 to a date and hour, or NaN, and whether it names its zone."""
    text = _ASIDE.sub("", text)
    text = _NUMERIC_DAY.sub(lambda date: _in_iso_order(date, order), text)
    text = _ZONE_NAME.sub(_as_offset, text)
    if not DAY.match(text):
        return math.nan, False
    try:
        moment = _timestamp(text, year)
        return moment.timestamp(), moment.tzinfo is not None
    except (ValueError, OverflowError, Warning):
        return math.nan, False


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


def moments(cells: Sequence[str], orders: Sequence[str]) -> Moments:
    """Read dates under each of some orders of day, month and year.

    Give them row by row: among dates with no year, a January after a December is in the next.
    """
    import pandas as pd

    if _ISO_START.match(cells[0]) and is_made_of("".join(cells), _OF_ISO_DATES):
        with suppress(ValueError, TypeError):
            since_1970 = pd.to_datetime(cells, format="ISO8601") - pd.Timestamp("1970-01-01")
            seconds = since_1970 / pd.Timedelta(seconds=1)
            return Moments(np.tile(seconds, (len(orders), 1)), {False})

    # pandas is slow on dates in no fixed format, so it is asked only once for each hour.
    hours, places, past_hour = _split_at_hours(cells)
    year = _LEAP_YEAR if any(map(_LEAP_DAY.search, hours)) else _COMMON_YEAR
    readings = [[_read_hour(hour, order, year) for order in orders] for hour in hours]
    starts, names_zone = np.array(readings).T
    known = ~np.isnan(starts[0])
    years = starts[0, known].astype("M8[s]").astype("M8[Y]")
    if (years == np.datetime64(str(year))).all():  # so none had a year of its own
        days = 366 if year == _LEAP_YEAR else 365
        starts[:, known] = np.unwrap(starts[:, known], period=days * _DAY_SECONDS)
    return Moments(starts[:, places] + past_hour, set(map(bool, names_zone[~np.isnan(starts)])))
