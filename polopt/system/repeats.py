"""The key `repeat`: how long a timetable or a profile lasts, and where it lies beside a log."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS, FIRST_MONDAY, UTC, WEEK_SECONDS, Zone
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import Positive
from polopt.system.logs import seconds_in
from polopt.system.steps import Steps

NAMED_REPEATS = {"day": DAY_SECONDS, "week": WEEK_SECONDS}
"""The seconds in each repeat that has a name."""

# Unix times from 2001 to 2049. Excel's counts of days, turned into seconds, lie above these.
_UNIX_TIMES = (1e9, 2.5e9)
_MOST_UNROLLED = 5_000_000


def _repeat(value: object) -> object:
    """Let a length or the name of a repeat pass, and refuse any other text."""
    if isinstance(value, str) and value not in NAMED_REPEATS:
        raise ModelError(f'must be "day", "week" or a length of time, got {value!r:.60}')
    return value


Repeat = Annotated[Positive | Literal["day", "week"], BeforeValidator(_repeat)]


def repeat_length(repeat: float | str, unit: str) -> float:
    """Return the length of a repeat in the model's unit, which is the second if it names none."""
    if isinstance(repeat, str):
        return NAMED_REPEATS[repeat] / seconds_in(unit)
    return repeat


def calendar_scale(log: Log, unit: str) -> float | None:
    """Return the seconds in one step of a log's clock, if that counts from 1970, or else None."""
    if log.is_dated:
        return 1.0
    symbol = time_unit(unit or "s")
    if symbol and _UNIX_TIMES[0] < log.arrival[0] * ratio(symbol, "s") < _UNIX_TIMES[1]:
        return ratio(symbol, "s")
    return None


def wrapped(times: Floats, values: Floats, length: float) -> Steps:
    """Return steps that span at most one repeat, with their times counted from its start."""
    if len(times) > 1 and math.isclose(times[-1] - times[0], length, rel_tol=1e-9):
        # A last row such as 24:00 only closes the repeat, and the first then holds again.
        times = times[:-1]
        values = values[:-1]
    places = times % length
    order = np.argsort(places)
    return Steps(places[order], values[order])


def filling(steps: Steps, period: float | None, length: float) -> Steps:
    """Return steps that start over each `period`, if they do, as often as fills a longer repeat."""
    if period is None or length <= period:
        return steps
    copies = round(length / period)
    if not math.isclose(copies * period, length) or copies * len(steps.times) > _MOST_UNROLLED:
        raise ModelError(
            f"its times start over after {period:g}, which does not go into the 'repeat' of "
            f"{length:g}"
        )
    once = wrapped(steps.times, steps.values, period)
    times = np.add.outer(period * np.arange(copies), once.times).ravel()
    return Steps(times, np.tile(once.values, copies))


def within_repeat(steps: Steps, repeat: float | str, unit: str) -> Steps:
    """Return undated steps as numbers from the start of a repeat. A day's fill each of a week."""
    length = repeat_length(repeat, unit)
    if steps.clock != "number":
        in_unit = Steps(steps.times / seconds_in(unit), steps.values)
        steps = filling(in_unit, repeat_length(steps.clock, unit), length)
    times = steps.times
    if times[0] < 0 or times[-1] > length:
        stray = times[0] if times[0] < 0 else times[-1]
        raise ModelError(
            f"its times must lie within the 'repeat', from 0 to {length:g} {unit}".rstrip()
            + f", got {stray:g}"
        )
    return wrapped(times, steps.values, length)


@dataclass(frozen=True, eq=False)
class PlacedRepeat:
    """A repeat, laid on the clock of a replay. That begins at the log's first arrival.

    A position is the time by the wall clock since the start of the repeat in which that arrival
    lies. Positions, the `length` and the replay's times are in the model's unit, of which one has
    `scale` steps of the log's clock. The `first_arrival` is on the log's clock, and the `origin` of
    positions on its wall clock.
    """

    length: float
    scale: float
    first_arrival: float
    origin: float
    zone: Zone

    @classmethod
    def of(cls, log: Log, repeat: float | str, unit: str) -> PlacedRepeat:
        """Return a repeat that counts from midnight, from Monday, or else from the log's 0."""
        length = repeat_length(repeat, unit)
        scale = seconds_in(unit) if log.is_dated else 1.0
        zone = log.zone or UTC
        first_wall = float(zone.wall(log.arrival[:1])[0])
        anchor = 0.0
        seconds = calendar_scale(log, unit)
        if seconds:
            is_long = length * seconds_in(unit) > DAY_SECONDS
            period = WEEK_SECONDS if is_long else DAY_SECONDS
            anchor = first_wall - (first_wall - FIRST_MONDAY / seconds) % (period / seconds)
        origin = first_wall - (first_wall - anchor) % (length * scale)
        return cls(length, scale, float(log.arrival[0]), origin, zone)

    def position(self, times: Floats) -> Floats:
        """Return the position of each of the replay's times."""
        wall = self.zone.wall(self.first_arrival + times * self.scale)
        return (wall - self.origin) / self.scale

    def instants(self, positions: Floats) -> Floats:
        """Return the replay's time at which each position is first reached."""
        instants = self.zone.instants(self.origin + positions * self.scale)
        return (instants - self.first_arrival) / self.scale

    def unrolled(self, timetable: Timetable, until: float) -> Timetable:
        """Return a repeating timetable on the replay's clock, from before 0 to beyond `until`.

        It ends with someone on duty, so that it never closes for good.
        """
        repeats = math.ceil(until / self.length) + 2
        if repeats * len(timetable) > _MOST_UNROLLED:
            raise ModelError(
                f"key 'repeat': the timetable would start over {repeats:,} times in the log; is "
                f"{self.length:g} in the model's unit of time?"
            )
        starts = self.length * np.arange(-1, repeats)
        times = self.instants(np.add.outer(starts, timetable.times).ravel())
        counts = np.tile(timetable.counts, len(starts))
        # Steps in an hour that the clocks skip fall together, and then the last of them holds.
        kept = np.append(np.diff(times) > 0, True)
        kept[np.flatnonzero(counts)[-1] + 1 :] = False
        return Timetable(times[kept], counts[kept])
