"""Time zones by name, as the IANA database has them."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from functools import cache

import numpy as np

from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS, Zone
from polopt.runtime.errors import ModelError, unknown

_OFFSET = re.compile(r"(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?")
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
        raise ModelError(f"{unknown('zone', name, known)}; a zone is named as Europe/Berlin is")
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
