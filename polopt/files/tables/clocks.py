"""Dates, clocks and durations. Patterns say which a cell is, and pandas says what it means."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.files.tables.numbers import is_made_of

# Which of a date's three numbers are its year, its month and its day.
DATE_ORDERS = {"day-first": (3, 2, 1), "month-first": (3, 1, 2), "year-first": (1, 2, 3)}
# The forms that `3:25` can have, and the seconds that one after its colon stands for.
SHORT_CLOCKS = {"m:ss": 1, "h:mm": 60}

_YEAR = 365 * 86_400

SHORT_CLOCK = re.compile(r"\d{1,4}:[0-5]\d", re.ASCII)
# As pandas, Python, Excel, Go and .NET print a duration, and as ISO 8601 writes one.
DURATION = re.compile(
    r"""
      ( \d{1,5} (?P<after_days> [ ]days?,?[ ] | \. ) )?            # `2 days, ` or `2.` before
      \d{1,6} : [0-5]\d : [0-5]\d ([.,]\d+)?                       # 0:01:30.5
    | \d{1,5} [ ]days?
    | \d+ [ ]?h[ ]? \d+ [ ]?m(in)?                                 # 1h 30m
    | (\d+[ ]?h[ ]?)? \d+ [ ]?m(in)? [ ]? \d+(\.\d+)? [ ]?s        # 1h2m3.5s
    | (?P<minutes> \d{1,6} : [0-5]\d [.,]\d+ )                     # 01:30.5
    | P (\d+D)? T (?=\d) (\d+H)? (\d+M)? (\d+(\.\d+)?S)?           # PT1M30S
    """,
    re.ASCII | re.VERBOSE,
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY = re.compile(
    rf"""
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


def _spelled_for_pandas(duration: re.Match[str]) -> str:
    text = duration[0].replace(", ", " ")
    if duration["after_days"] == ".":
        text = text.replace(".", " days ", 1)
    if duration["minutes"]:
        text = f"0:{text}"
    return text.replace(",", ".")


def durations(cells: Iterable[str]) -> dict[str, float]:
    """Return the seconds in each cell that is a duration, such as `0:01:30` or `PT0.5S`."""
    matches = map(DURATION.fullmatch, cells)
    texts = {duration[0]: _spelled_for_pandas(duration) for duration in matches if duration}
    if not texts:
        return {}
    import pandas as pd

    spans = pd.to_timedelta(list(texts.values()), errors="coerce")
    seconds = spans / pd.Timedelta(seconds=1)
    return dict(zip(texts, seconds.tolist(), strict=True))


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
        year = f"20{year}"
    return f"{year}-{month:0>2}-{day:0>2}"


def _as_offset(zone: re.Match[str]) -> str:
    if zone["known"]:
        return f"{_ZONES[zone['known']]:+03}:00"
    return ""


def _read_hour(text: str, order: str) -> tuple[float, bool]:
    """Return the seconds from 1970 to a date and hour, or NaN, and whether it names its zone."""
    import pandas as pd

    text = _NUMERIC_DAY.sub(lambda date: _in_iso_order(date, order), text)
    text = _ZONE_NAME.sub(_as_offset, text)
    if not DAY.match(text):
        return math.nan, False
    try:
        with warnings.catch_warnings(action="error"):
            moment = pd.Timestamp(text)
        if moment.year == 1:  # it has no year, as in a syslog
            moment = moment.replace(year=1971)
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
    """Read dates under each of some orders of day, month and year."""
    import pandas as pd

    if _ISO_START.match(cells[0]) and is_made_of("".join(cells), _OF_ISO_DATES):
        with suppress(ValueError, TypeError):
            since_1970 = pd.to_datetime(cells, format="ISO8601") - pd.Timestamp("1970-01-01")
            seconds = since_1970 / pd.Timedelta(seconds=1)
            return Moments(np.tile(seconds, (len(orders), 1)), {False})

    # pandas is slow on dates in no fixed format, so it is asked only once for each hour.
    hours, places, past_hour = _split_at_hours(cells)
    readings = [[_read_hour(hour, order) for order in orders] for hour in hours]
    starts, names_zone = np.array(readings).T
    known = ~np.isnan(starts[0])
    if (starts[0, known] // _YEAR == 1).all():  # all in 1971, so no year: January follows December
        starts[:, known] = np.unwrap(starts[:, known], period=_YEAR)
    return Moments(starts[:, places] + past_hour, set(map(bool, names_zone[~np.isnan(starts)])))
