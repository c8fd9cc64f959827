"""A day, a week or another repeat, cut into the equal intervals for which servers are counted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.arrays.times import Floats, Ints
from polopt.runtime.digits import setting

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_ROUNDING = 1e-9


def is_multiple(whole: float, part: float) -> bool:
    """Return whether `whole` is one or more times `part`, to within rounding."""
    times = whole / part
    return round(times) >= 1 and math.isclose(times, round(times), rel_tol=_ROUNDING)


@dataclass(frozen=True)
class Intervals:
    """The intervals of one repeat. Times are in the model's unit, from the start of a repeat.

    Attributes
    ----------
    repeat, length
        The repeat as a model names it, and how long that is.
    size
        The number of intervals.
    hour
        The length of an hour, or None if the model's unit is not known.
    """

    repeat: str | float
    length: float
    size: int
    hour: float | None

    @property
    def interval(self) -> float:
        return self.length / self.size

    @property
    def starts(self) -> Floats:
        return np.arange(self.size) * self.length / self.size

    @property
    def has_days(self) -> bool:
        """Whether the repeat is whole days, and a day is whole intervals."""
        if self.hour is None:
            return False
        day = 24 * self.hour
        return is_multiple(self.length, day) and is_multiple(day, self.interval)

    @property
    def days(self) -> int:
        """The number of days in a repeat. One that is not made of days counts as a single one."""
        if self.hour is None or not self.has_days:
            return 1
        return round(self.length / (24 * self.hour))

    @property
    def day(self) -> float:
        """The length of one of the `days`."""
        return self.length / self.days

    @property
    def per_day(self) -> int:
        return self.size // self.days

    def numbers(self, times: Floats) -> Ints:
        """Return the interval in which each time falls, counting on through later repeats."""
        return (times / self.interval + _ROUNDING).astype(np.int64)

    def hours(self, counts: Floats | Ints) -> float:
        """Return the server-hours of one repeat; or the servers' time, if no hour is known."""
        return float(counts.sum()) * self.interval / (self.hour or 1.0)

    def timetable(self, counts: Ints, repeats: int = 1) -> Timetable:
        """Return so many repeats of these counts, with a row for each interval."""
        times = np.arange(repeats * self.size) * self.length / self.size
        return Timetable(times, np.tile(counts, repeats))

    @property
    def repeat_in_words(self) -> str:
        """What a sentence calls one repeat."""
        return self.repeat if isinstance(self.repeat, str) else "repeat"

    @property
    def interval_in_words(self) -> str:
        """What a sentence calls one interval."""
        return "hour" if math.isclose(self.interval, self.hour or 0) else "interval"

    @property
    def hours_in_words(self) -> str:
        """What a sentence calls the unit of `hours`, such as "server-hours a week"."""
        unit = "server-hours" if self.hour else "units of server time"
        return f"{unit} a {self.repeat_in_words}"

    def day_label(self, day: int) -> str:
        """Return the name of one of the `days`, which is empty if there is only one."""
        if self.days == 1:
            return ""
        return _WEEKDAYS[day] if self.days == len(_WEEKDAYS) else f"day {day + 1}"

    def time_label(self, index: int) -> str:
        """Return when in its day an interval starts, such as "08:30"."""
        start = index % self.per_day * self.interval
        if self.hour is None or not is_multiple(self.interval, self.hour / 60):
            return setting(start)
        hours, minutes = divmod(round(60 * start / self.hour), 60)
        return f"{hours:02}:{minutes:02}"

    def label(self, index: int) -> str:
        """Return when in the repeat an interval starts, such as "Mon 08:30"."""
        return f"{self.day_label(index // self.per_day)} {self.time_label(index)}".lstrip()
