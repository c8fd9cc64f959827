"""Values that change over time, as people write timetables and profiles: `[[time, value], ...]`."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS, Zone
from polopt.runtime.errors import ModelError
from polopt.system.description import LARGEST

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

_CLOCK_TIME = re.compile(
    r"""
    (?: (?P<weekday> [a-z]{3,9} ) \.? ,? \s+ )?
    (?P<hour> \d\d? ) : (?P<minute> [0-5]\d ) (?: : (?P<second> [0-5]\d (?:\.\d+)? ) )?
    \s* (?: (?P<half> [ap] ) \.? m \.? )?
    """,
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)

Clock = Literal["number", "date", "day", "week"]
"""What times are: numbers in the model's unit, or seconds since 1970, midnight or Monday."""


@dataclass(frozen=True, eq=False)
class Steps:
    """Times in rising order, and the value that holds from each on. Dates may have a `zone`."""

    times: Floats
    values: Floats
    clock: Clock = "number"
    zone: Zone | None = None

    def __post_init__(self) -> None:
        if not (np.abs(self.times) <= LARGEST).all() or (np.diff(self.times) <= 0).any():
            raise ModelError("its times must all be given, each later than the last")


class ClockTime(NamedTuple):
    """A time in seconds from midnight, or in a `week` from the start of Monday."""

    seconds: float
    clock: Literal["day", "week"]


def weekday_number(text: str) -> int | None:
    """Return the days from Monday to a weekday, which is named by three letters or more."""
    start = text.strip().rstrip(".").capitalize()
    numbers = [number for number, name in enumerate(WEEKDAYS) if name.startswith(start)]
    return numbers[0] if numbers and len(start) >= 3 else None


def clock_time(text: str) -> ClockTime | None:
    """Read a time such as `08:00`, `5:30 pm`, `24:00` or `Mon 08:00`. Other text gives None."""
    parts = _CLOCK_TIME.fullmatch(text.strip())
    if parts is None:
        return None
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour %= 12
        if parts["half"].lower() == "p":
            hour += 12
    seconds = 3600 * hour + 60 * int(parts["minute"]) + float(parts["second"] or 0)
    if seconds > DAY_SECONDS:
        return None
    if not parts["weekday"]:
        return ClockTime(seconds, "day")
    weekday = weekday_number(parts["weekday"])
    if weekday is None:
        return None
    return ClockTime(weekday * DAY_SECONDS + seconds, "week")


def _dated_steps(times: tuple[object, ...], values: Floats) -> Steps:
    """Return steps at dates, of which all or none name their zone."""
    import pandas as pd

    texts = [str(time) for time in times]
    dates = pd.to_datetime(pd.Series(texts), utc=True, format="ISO8601")
    seconds = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
    steps = Steps(seconds, values, "date")
    offsets = [pd.Timestamp(text).utcoffset() for text in texts]
    if all(offset is None for offset in offsets):
        return steps
    # Among stamps that name their zone, one that does not is in UTC.
    ahead = [offset.total_seconds() if offset else 0.0 for offset in offsets]
    return Steps(seconds, values, "date", Zone.of(seconds, np.array(ahead)))


def _steps_of_pairs(pairs: Any) -> Steps:
    """Return the steps of (time, value) pairs, whose times are numbers, clock times or dates."""
    times, numbers = zip(*pairs, strict=True)
    values = np.array(numbers, dtype=float).reshape(len(times))
    if not all(isinstance(t, str | datetime.date | datetime.time | np.datetime64) for t in times):
        return Steps(np.array(times, dtype=float).reshape(len(times)), values)
    readings = [reading for time in times if (reading := clock_time(str(time)))]
    if not readings:
        return _dated_steps(times, values)
    (clock,) = {reading.clock for reading in readings}
    seconds = np.array([reading.seconds for reading in readings]).reshape(len(times))
    order = np.argsort(seconds)  # a list may begin with the morning and end with the night
    return Steps(seconds[order], values[order], clock)


def holds_steps(value: object) -> bool:
    """Return whether a key's value is a list or a table, and not a number or a word."""
    return isinstance(value, Steps) or (hasattr(value, "__len__") and not isinstance(value, str))


def steps_of(value: Any, example: str) -> Steps:
    """Read [time, value] pairs from a list or a DataFrame. `example` opens the error for others."""
    if isinstance(value, Steps):
        return value
    try:
        return _steps_of_pairs(value.to_numpy() if hasattr(value, "columns") else value)
    except ModelError:  # it is a ValueError too, but has its message already
        raise
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{example}, whose times are all numbers, all dates such as 2024-03-01T08:00:00, or "
            'all such as "08:00" or "Mon 08:00"'
        ) from None
