"""The value of the key `servers`: a count, or a timetable that is put on its log's clock."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationInfo, ValidatorFunctionWrapHandler

from polopt.arrays.logs import Log, Timetable, as_dates
from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS, EXCEL_DAYS_TO_1970, UTC, WEEK_SECONDS, offset_text
from polopt.runtime.digits import share
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.logs import DATE_DIGITS, MOST_SERVERS, from_first_arrival, seconds_in
from polopt.system.repeats import (
    PlacedRepeat,
    calendar_scale,
    filling,
    repeat_length,
    within_repeat,
    wrapped,
)
from polopt.system.steps import Steps, holds_steps, steps_of

TIMETABLE_EXAMPLE = "a timetable is a list of [time, count], such as [[0, 2], [3600, 5]]"

_LONGEST_TIMETABLE = 3650 * DAY_SECONDS
# A timetable is doubted if it says nothing of the time in which this share of the customers come.
_UNCOVERED = 0.2
LOCAL_REMEDY = 'name the log\'s zone, as in log = { file = "log.csv", zone = "Europe/Berlin" }'


def _timetable(steps: Steps, *assumed: str) -> Timetable:
    """Return steps as a `Timetable`, if their values are numbers of servers."""
    counts = steps.values
    is_count = (counts >= 0) & (counts <= MOST_SERVERS) & (counts == np.rint(counts))
    if not is_count.all():
        raise ModelError(
            f"a count is a whole number from 0 to {MOST_SERVERS}, got {counts[~is_count][0]:g}"
        )
    if not counts.any():
        raise ModelError("the timetable has nobody on duty at any time")
    is_dated = steps.clock == "date"
    times = steps.times.round(DATE_DIGITS) if is_dated else steps.times
    return Timetable(times, counts.astype(np.int64), is_dated, steps.zone, assumed)


def _hidden_dates(steps: Steps, log: Log, scale: float) -> Steps | None:
    """Return numbers as the dates that they stand for, if that puts one of them beside the log.

    They may be Unix times in any unit, or Excel's counts of days. `scale` is `calendar_scale`.
    """
    first, last = log.arrival[[0, -1]] * scale
    readings = [(steps.times * ratio(unit, "s"), UTC) for unit in ("s", "ms", "us", "ns")]
    excel_seconds = ((steps.times - EXCEL_DAYS_TO_1970) * DAY_SECONDS).round()
    for seconds, zone in (*readings, (excel_seconds, None)):
        is_near = (seconds > first - WEEK_SECONDS) & (seconds < last + DAY_SECONDS)
        is_rising = (np.diff(seconds) > 0).all()
        if is_near.any() and is_rising and np.ptp(seconds) < _LONGEST_TIMETABLE:
            return Steps(seconds, steps.values, "date", zone)
    return None


def _dates_beside(steps: Steps, log: Log, scale: float) -> Timetable:
    """Return dated steps on a log's clock. The side that names no zone is in the other's."""
    log_zone = log.zone
    if steps.zone and not log.is_dated:  # such numbers are Unix times
        log_zone = log.zone or UTC
    times = steps.times
    assumed = []
    if log_zone and not steps.zone:
        times = log_zone.instants(times)
        if log_zone.is_utc:
            assumed.append(
                "The timetable names no zone, and was taken to be in UTC, as the log is. If it is "
                f"in local time, {LOCAL_REMEDY}."
            )
        else:
            assumed.append(
                "The timetable names no zone, and was taken to be in the log's local time, "
                f"UTC{offset_text(log_zone.offsets[0])}."
            )
    if steps.zone and not log_zone:
        times = steps.zone.wall(times)
        assumed.append(
            "The log names no zone, and was taken to be in the timetable's, "
            f"UTC{offset_text(steps.zone.offsets[0])}. If it is not, {LOCAL_REMEDY}."
        )
    # Times in an hour that the clocks skip or repeat may now be out of order.
    kept = np.append(times[:-1] < np.minimum.accumulate(times[::-1])[::-1][1:], True)
    if log.is_dated:
        return _timetable(Steps(times[kept], steps.values[kept], "date", log_zone), *assumed)
    return _timetable(Steps(times[kept] / scale, steps.values[kept]), *assumed)


def _beside(steps: Steps, log: Log, unit: str) -> Timetable:
    """Return steps at numbers or dates as a timetable on the log's clock."""
    scale = calendar_scale(log, unit)
    if scale is None:
        return _timetable(steps)
    if steps.clock == "date":
        return _dates_beside(steps, log, scale)
    dated = _hidden_dates(steps, log, scale)
    if dated is None or (not log.is_dated and np.allclose(dated.times, steps.times * scale)):
        return _timetable(steps)
    return _dates_beside(dated, log, scale)


def replay_times(timetable: Timetable, log: Log, unit: str) -> Floats:
    """Return the times of a timetable that does not repeat, counted from the first arrival."""
    # Beside a log of dates, plain times count from there already.
    if timetable.is_dated != log.is_dated:
        return timetable.times
    return from_first_arrival(log, timetable.times, unit)


def is_cyclic(timetable: Timetable, repeat: float | str | None, unit: str) -> bool:
    """Return whether a model's timetable starts over. One that outlasts the repeat runs once."""
    if repeat is None or timetable.is_dated:
        return False
    return bool(timetable.times[0] >= 0 and timetable.times[-1] < repeat_length(repeat, unit))


def _repeating(timetable: Timetable, log: Log, repeat: float | str, unit: str) -> Timetable:
    """Return a timetable on the log's clock as a cyclic one, unless it outlasts the repeat."""
    placed = PlacedRepeat.of(log, repeat, unit)
    positions = placed.position(replay_times(timetable, log, unit)).round(DATE_DIGITS)
    if np.ptp(positions) > placed.length:
        return timetable
    steps = wrapped(positions, timetable.counts.astype(float), placed.length)
    return _timetable(steps, *timetable.assumed)


def _span_text(times: Floats, *, are_dates: bool) -> str:
    if are_dates:
        first, last = as_dates(times[[0, -1]]).astype("datetime64[D]")
        return f"from {first} to {last}"
    return f"from {times[0]:.12g} to {times[-1]:.12g}"


def _check_meets(timetable: Timetable, log: Log, unit: str) -> None:
    """Refuse a timetable that lies well before or after the whole log, on another clock or date.

    A number of servers that only ever grew, or only fell, may rightly have last changed long ago.
    """
    times = replay_times(timetable, log, unit)
    length = float(from_first_arrival(log, log.arrival[-1:], unit)[0])
    changes = np.diff(timetable.counts)
    has_shifts = (changes > 0).any() and (changes < 0).any()
    is_over = times[-1] <= 0 and timetable.counts[-1] == 0
    is_stale = has_shifts and -times[-1] > np.diff(times).max()
    # Customers may rightly wait for the servers over a night or a weekend.
    longest_wait = 1000 * max(length, float(np.nanmax(log.service)))
    if time_unit(unit) or log.is_dated:
        longest_wait = max(length, WEEK_SECONDS / seconds_in(unit))
    if not (is_over or is_stale or times[0] - length > longest_wait):
        return
    message = (
        "the timetable does not meet the log: it runs "
        f"{_span_text(timetable.times, are_dates=timetable.is_dated)}, and the log "
        f"{_span_text(log.arrival, are_dates=log.is_dated)}"
    )
    raise ModelError(f"{message}. Give both on one clock, or set 'repeat' if it starts over")


def coverage_remarks(timetable: Timetable, log: Log, unit: str) -> list[str]:
    """Return warnings if a timetable that does not repeat leaves much of the log out."""
    times = replay_times(timetable, log, unit)
    arrival = from_first_arrival(log, log.arrival, unit)
    remarks = []
    early = float((arrival < times[0]).mean())
    if early > _UNCOVERED:
        remarks.append(
            f"{share(early)} of the customers come before the timetable begins, when nobody is on "
            "duty."
        )
    if len(times) > 1:
        late = float((arrival > times[-1] + np.ptp(times)).mean())
        if late > _UNCOVERED:
            remarks.append(
                f"{share(late)} of the customers come long after the timetable's last change, so "
                f"its count of {timetable.counts[-1]} holds for them. If it starts over, set "
                "`repeat`."
            )
    return remarks


def _on_one_clock(steps: Steps, log: Log, repeat: float | str | None, unit: str) -> Timetable:
    """Return steps at numbers or dates as a timetable that repeats, or else that meets the log."""
    timetable = _beside(steps, log, unit)
    if timetable.is_dated and not log.is_dated:
        raise ModelError("the timetable has dates, and the log has none")
    if repeat is not None:
        timetable = _repeating(timetable, log, repeat, unit)
    if not is_cyclic(timetable, repeat, unit):
        _check_meets(timetable, log, unit)
    return timetable


def _follows_the_log(steps: Steps, log: Log, unit: str) -> bool:
    """Return whether steps are at dates, in any spelling, and not at places in a repeat."""
    scale = calendar_scale(log, unit)
    return steps.clock == "date" or bool(scale and _hidden_dates(steps, log, scale))


def _under_repeat(
    timetable: Timetable, log: Log | None, repeat: float | str, unit: str
) -> Timetable:
    """Return a timetable that a model already had, under a `repeat` that may be new."""
    length = repeat_length(repeat, unit)
    if timetable.period and length > timetable.period:
        steps = Steps(timetable.times, timetable.counts.astype(float))
        return replace(_timetable(filling(steps, timetable.period, length)), period=length)
    if is_cyclic(timetable, repeat, unit) or (timetable.is_dated and not (log and log.is_dated)):
        return timetable
    if log is None:
        steps = Steps(timetable.times, timetable.counts.astype(float))
        return _timetable(within_repeat(steps, repeat, unit))
    return _repeating(timetable, log, repeat, unit)


def count_or_timetable(
    value: Any, as_count: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> int | Timetable:
    """Validate the key `servers`: a count, or [time, count] pairs in a list or a DataFrame."""
    if not holds_steps(value):
        return int(as_count(value))
    log = info.data.get("log")
    repeat = info.data.get("repeat")
    unit = info.data.get("time_unit", "")
    if isinstance(value, Timetable):  # it is on its log's clock already
        return value if repeat is None else _under_repeat(value, log, repeat, unit)
    steps = steps_of(value, TIMETABLE_EXAMPLE)
    if repeat is not None and steps.clock != "date":
        length = repeat_length(repeat, unit)
        if steps.clock != "number":
            return replace(_timetable(within_repeat(steps, repeat, unit)), period=length)
        # A fitted timetable is as long as its log. `repeat` then speaks of one that is sought.
        may_outlast = log and (info.data.get("fit") or _follows_the_log(steps, log, unit))
        if steps.times[-1] <= length or not may_outlast:
            return _timetable(within_repeat(steps, repeat, unit))
    if log is None:
        return _timetable(steps)
    return _on_one_clock(steps, log, repeat, unit)
