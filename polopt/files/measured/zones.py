"""Time zones by name, as the IANA database has them, and by their abbreviations in stamps."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from functools import cache

import numpy as np

from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS, Zone, offset_text
from polopt.files.tables.answers import Answers
from polopt.files.tables.clocks import ZONE_HOURS
from polopt.runtime.errors import ModelError, listed, unknown

_OFFSET = re.compile(r"(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?")
_ABBREVIATION = re.compile(  # after a clock, and last but for a year
    r"\d:[\d:.,]+ (?:[ ]?[AP]M)? [ ] (?![AP]M\b) (?P<name>[A-Z]{2,5}) (?:[ ]\d{4})? $", re.VERBOSE
)
_CELLS_SEARCHED = 100
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_LAST_DAY = 84_000  # in 2199. Stamps before 1970 or after this take the nearest offset.


@cache
def time_zone(name: str) -> datetime.tzinfo:
    """Return the zone with a name such as Europe/Berlin, in any case, or an offset as +01:00."""
    offset = _OFFSET.fullmatch(name.strip().upper())
    if offset:
        ahead = datetime.timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return datetime.timezone(-ahead if offset["sign"] == "-" else ahead)
    if name.upper() in ("UTC", "Z"):
        return datetime.UTC
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = sorted(zoneinfo.available_timezones())
    spelled = name.strip().lower().replace(" ", "_")
    alike = [other for other in known if spelled in (other.lower(), other.lower().split("/")[-1])]
    if not alike:
        raise ModelError(unknown("zone", name, known))
    return zoneinfo.ZoneInfo(alike[0])


def _offset_at(zone: datetime.tzinfo, instant: int) -> float:
    ahead = (_EPOCH + datetime.timedelta(seconds=instant)).astimezone(zone).utcoffset()
    return ahead.total_seconds() if ahead else 0.0


def _change_between(zone: datetime.tzinfo, before: int, after: int) -> int:
    """Return the first second at which the offset is no longer that of `before`, by bisection."""
    old_offset = _offset_at(zone, before)
    while after - before > 1:
        middle = (before + after) // 2
        if _offset_at(zone, middle) == old_offset:
            before = middle
        else:
            after = middle
    return after


def named_zone(name: str, stamps: Floats) -> Zone:
    """Return a named zone's wall clock, as far as it holds within a day of any of these stamps."""
    zone = time_zone(name)
    days = np.unique(np.clip(stamps[np.isfinite(stamps)] // DAY_SECONDS, 0, _LAST_DAY))
    midnights = (np.unique(np.add.outer(days, [-1, 0, 1, 2])) * DAY_SECONDS).astype(int).tolist()
    offsets = np.array([_offset_at(zone, midnight) for midnight in midnights or [0]])
    before = np.flatnonzero(np.diff(offsets))
    changes = [_change_between(zone, midnights[day], midnights[day + 1]) for day in before]
    return Zone(np.array(changes, dtype=float), np.append(offsets[before], offsets[-1]))


def _abbreviations(name: str) -> dict[str, float]:
    """Return the offset that each abbreviation stands for in a zone, in winter and in summer."""
    zone = time_zone(name)
    days = [datetime.datetime(2024, month, 15, tzinfo=zone) for month in (1, 7)]
    return {str(day.tzname()): _offset_at(zone, int(day.timestamp())) for day in days}


def with_offsets_for_names(cells: list[str], answers: Answers) -> list[str]:
    """Return stamps with no abbreviation of a zone that `moments` would not read, or misread.

    The user's zone says what its own stand for. Any other that is unknown is dropped, since the
    stamps are then local times. If there are several, that needs the zone.
    """
    sample = cells[:: len(cells) // _CELLS_SEARCHED + 1] + cells[-1:]
    if not any(map(_ABBREVIATION.search, sample)):
        return cells
    matches = [_ABBREVIATION.search(cell) for cell in cells]
    names = {match["name"] for match in matches if match}
    offsets = _abbreviations(answers.zone) if answers.zone else {}
    unknown_names = sorted(names - offsets.keys() - ZONE_HOURS.keys() - {"UTC", "GMT"})
    if unknown_names and len(names) > 1 and not answers.zone:
        raise ModelError(
            f"its stamps name several time zones, of which {listed(unknown_names)} is unknown or "
            f"has several meanings; name the place, as in {answers.words(zone='Europe/Dublin')}"
        )
    endings = {name: offset_text(offset) for name, offset in offsets.items()}
    if unknown_names:
        endings = dict.fromkeys(names, "")
    return [
        cell.replace(match["name"], endings.get(match["name"], match["name"])) if match else cell
        for cell, match in zip(cells, matches, strict=True)
    ]
