"""Units as people state them: after a heading, after a number, or as a duration or a date."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from polopt.files.tables.numbers import NumberStyle, is_number

_NANOSECONDS = {"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9, "min": 6e10, "h": 3.6e12, "d": 8.64e13}

_SPELLINGS = {
    "ns": "ns nsec nanosecond",
    "us": "us usec \u03bcs \u03bcsec microsecond",
    "ms": "ms msec millis millisec millisecond",
    "s": "s sec second sek",
    "min": "min minute",
    "h": "h hr hour",
    "d": "d day",
}
_TIME_UNITS = {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s" * (not word.endswith("s") and len(word) > 1))
}
# An amount of data a second is not a rate of customers.
_DATA = re.compile(r"[kmg]?i?(b|bits?|bytes?|octets?)")
_PER = re.compile(r"(1|[^\W\d]*) ?(?:/|\bper\b) ?(\w+)|()(\w+?) ?\^?[-\u2212]1")
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]:?", re.DOTALL)
_INNER = re.compile(r"([^(\[]*)[(\[]([^()\[\]]*)[)\]](.*)")
_TRAILING = re.compile(r"(?:(.*?)(?:_in_|_(per)_|_|(/)))?([^_/]+)")
_SUFFIXED = re.compile(r"(.*?[\d.])\s*((?:1?/|per )?\s*[^\W\d]+(?:/[^\W\d]+)?)\.?")
# As pandas, Python, Excel and .NET print a duration, and as ISO 8601 writes one.
_CLOCK = re.compile(r"(?:(\d+)(?: days?,? |\.))?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_MINUTES = re.compile(r"()()(\d+):([0-5]\d[.,]\d+)", re.ASCII)
_ISO = re.compile(r"P(?:(\d+)D)?T(?=\d)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?", re.ASCII)
_LONGEST_DURATION = 40
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}([ T,]+\d\d?:\d\d.*)?", re.ASCII)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().strip()


def time_unit(text: str) -> str | None:
    """The usual symbol of the unit of time that this spells, if any."""
    return _TIME_UNITS.get(_folded(text).rstrip("."))


def rate_unit(text: str) -> str | None:
    """The unit of time in a rate's unit, such as 1/s, req/min, per hour or Hz."""
    text = _folded(text)
    if text in ("hz", "pps", "fps", "rps"):
        return "s"
    per = _PER.fullmatch(text)
    return time_unit(per[2] or per[4]) if per and not _DATA.fullmatch(per[1] or "") else None


def ratio(unit: str, to: str) -> float:
    """How many of `to` make one `unit`."""
    return _NANOSECONDS[unit] / _NANOSECONDS[to]


def as_key(text: str) -> str:
    """A heading as a key: `Service SCV`, `serviceScv` and R's `service.scv` are `service_scv`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", text).lstrip("# ")
    return (
        re.sub(r"[\s_.,:*-]+", "_", _folded(text)).replace("_/", "/").replace("/_", "/").strip("_")
    )


@dataclass(frozen=True)
class Heading:
    """A heading as typed, what it names, and the unit that it states, if any."""

    text: str
    stem: str
    unit: str = ""

    @classmethod
    def of(cls, text: str) -> Heading:
        if bracketed := _BRACKETED.fullmatch(unicodedata.normalize("NFKC", text)):
            return cls(text, as_key(bracketed[1]), _folded(bracketed[2]))
        if (inner := _INNER.fullmatch(text)) and (time_unit(inner[2]) or rate_unit(inner[2])):
            return cls(text, as_key(f"{inner[1]} {inner[3]}"), _folded(inner[2]))
        key = as_key(text)
        if (parts := _TRAILING.fullmatch(key)) is None:
            return cls(text, key)
        stem, per, slash, last = parts.groups("")
        # `min` after a word is as often a minimum, and `d` or `h` alone is as often a symbol.
        doubtful = last in ("min", "d", "h") and not (per or slash or key.endswith(f"_in_{last}"))
        if not time_unit(last) or (doubtful and (not stem or last == "min")):
            return cls(text, key)
        # `time / ms` is how physicists state a unit, and `requests / s` is a rate.
        is_rate = per or (slash and not re.search("time|delay|duration|length|^t$", stem))
        return cls(text, stem.removesuffix("_1"), f"/{last}" if is_rate else last)

    @property
    def words(self) -> set[str]:
        return set(re.split(r"[\W_]+", self.stem)) - {""}


def duration_seconds(cell: str) -> float | None:
    """The seconds in `0 days 00:00:00.012`, `0:01:30`, `01:30.5` or `PT0.5S`."""
    parts = _CLOCK.fullmatch(cell) or _MINUTES.fullmatch(cell) or _ISO.fullmatch(cell)
    if parts is None or len(cell) > _LONGEST_DURATION:
        return None
    days, hours, minutes, seconds = parts.groups("")
    whole = (float(days or 0) * 24 + float(hours or 0)) * 60 + float(minutes or 0)
    return whole * 60 + float(seconds.replace(",", ".") or 0)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) and not is_number(cell)


def date_seconds(cell: str) -> float | None:
    """An ISO date and time, or one such as 31.01.2024, in seconds since 1970.

    Dates such as 1/2/2024 are not read, since their day and month could be swapped.
    """
    cell = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", cell)
    with suppress(ValueError):
        moment = datetime.fromisoformat(cell.removesuffix(" UTC").replace("/", "-"))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return None


def split_unit(cell: str) -> tuple[str, str]:
    """A cell such as `10 ms` as its number and its unit; any other, whole and with no unit."""
    parts = _SUFFIXED.fullmatch(cell)
    return (parts[1], _folded(parts[2])) if parts and is_number(parts[1]) else (cell, "")


def read_quantity(cell: str, style: NumberStyle) -> tuple[float, str]:
    """A cell's number and the unit that it states. A duration is in seconds."""
    if (seconds := duration_seconds(cell)) is not None:
        return seconds, "s"
    number, unit = split_unit(cell)
    return style.read(number), unit


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a time with its unit, or a date."""
    return (
        is_number(cell)
        or time_unit(split_unit(cell)[1]) is not None
        or duration_seconds(cell) is not None
        or is_date(cell)
    )
