"""When each row of a timetable, a profile or an interval report begins, and perhaps ends."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS, EXCEL_DAYS_TO_1970, FIRST_MONDAY, UTC, Zone
from polopt.files.measured.columns import Column
from polopt.files.measured.stamps import read_stamps
from polopt.files.measured.zones import named_zone
from polopt.files.tables import vocabulary
from polopt.files.tables.clocks import DATE_ORDERS
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.logs import seconds_in
from polopt.system.steps import Clock, ClockTime, clock_time, weekday_number

_BETWEEN_CLOCKS = re.compile(r"\s*(?:[-\u2013\u2014]|\bto\b)\s*")
_HALF_OF_DAY = re.compile(r"\s*[ap]\.?m\.?$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Periods:
    """Each row's start and any end, on a `clock` as `Steps` has it, and the columns that say so."""

    starts: Floats
    ends: Floats | None
    clock: Clock
    columns: tuple[Column, ...]
    zone: Zone | None = None


def _clock_times(cell: str) -> list[ClockTime]:
    """Return the time in a cell, or both of a range such as `8:00-8:30 am`; or else none."""
    texts = _BETWEEN_CLOCKS.split(cell)
    times = [time for text in texts if (time := clock_time(text))]
    if len(times) != len(texts) or len(times) > 2:
        return []
    half = _HALF_OF_DAY.search(cell)
    if half and not _HALF_OF_DAY.search(texts[0]):
        # The start is in the half of the day that puts it nearest before the end.
        half_day = DAY_SECONDS / 2
        start = times[1].seconds - ((times[1].seconds - times[0].seconds) % half_day or half_day)
        weekday_start = times[0].seconds // DAY_SECONDS * DAY_SECONDS
        times[0] = times[0]._replace(seconds=weekday_start + start % DAY_SECONDS)
    return times


def holds_clock_times(column: Column) -> bool:
    """Return whether a column gives times of day, and not the time that has passed since some."""
    if column.heading.has_any(vocabulary.ELAPSED_WORDS) or column.answers.unit == "m:ss":
        return False
    cells = set(column.cells[column.present].tolist())
    if not cells or not _clock_times(column.cells[column.present][0]):
        return False
    unread = [cell for cell in cells if not _clock_times(cell)]
    # Hours past 24 count from some start. A stray cell is only a mistake, and is reported later.
    return 2 * len(unread) < len(cells) and (column.is_time_of_day or not unread)


def _holds_weekdays(column: Column) -> bool:
    cells = set(column.cells[column.present].tolist())
    return bool(cells) and all(weekday_number(cell) is not None for cell in cells)


def _read_clock_times(column: Column) -> Periods:
    """Read a column of times of day or of the week, or of ranges of them."""
    by_cell = {cell: _clock_times(cell) for cell in set(column.cells.tolist())}
    rows = [by_cell[cell] for cell in column.cells.tolist()]
    for cell in column.cells[column.present]:
        if not by_cell[cell]:
            raise ModelError(f"{column.row_of(cell)}: {cell!r:.80} is no time such as 08:00")
    starts = np.array([times[0].seconds if times else math.nan for times in rows])
    clocks = {times[0].clock for times in by_cell.values() if times}
    if len(clocks) > 1:
        raise ModelError(f"only some times of column {column.label!r} name their weekday")
    ends = None
    if all(len(times) != 1 for times in by_cell.values()):
        ends = np.array([times[1].seconds if times else math.nan for times in rows])
    return Periods(starts, ends, clocks.pop(), (column,))


def _with_ends(periods: Periods, others: Sequence[Periods]) -> Periods:
    """Return the periods with the starts of another column as ends, if it is headed as those."""
    for other in others:
        if other.columns[0].heading.has_any(vocabulary.END_WORDS) and periods.ends is None:
            return replace(periods, ends=other.starts, columns=periods.columns + other.columns)
    return periods


def _following(starts: Floats, ends: Floats) -> Floats:
    """Return each time of day among the `ends` as the first such time after its start."""
    lengths = (ends - starts) % DAY_SECONDS
    return np.asarray(starts + np.where(lengths == 0, DAY_SECONDS, lengths))


def _holds_days(column: Column) -> bool:
    """Return whether a column gives dates, which may be Excel's counts of days if headed so."""
    if column.has_dates:
        return not holds_clock_times(column)
    is_headed = column.heading.has_any(vocabulary.DAY_WORDS)
    return is_headed and column.is_whole and bool(column.first_numbers.min() > EXCEL_DAYS_TO_1970)


def _midnights(dates: Column, weekdays: Sequence[Column]) -> Floats:
    """Return the start of each date. Weekdays beside them may settle the order of day and month."""
    if not dates.has_dates:
        return np.asarray((np.floor(dates.measured.values) - EXCEL_DAYS_TO_1970) * DAY_SECONDS)

    def read(order: str | None) -> Floats:
        answers = replace(dates.answers, zone=None, dates=order)
        (stamps,) = read_stamps([replace(dates, answers=answers, is_lenient=False)])
        wall = stamps.zone.wall(stamps.values) if stamps.zone else stamps.values
        return wall // DAY_SECONDS * DAY_SECONDS

    if weekdays and not dates.answers.dates:
        for order in DATE_ORDERS:
            with suppress(ModelError):
                midnights = read(order)
                numbers = (midnights - FIRST_MONDAY) / DAY_SECONDS % 7
                if np.array_equal(numbers, _weekday_numbers(weekdays[0]), equal_nan=True):
                    return midnights
    return read(dates.answers.dates)


def _weekday_numbers(column: Column) -> Floats:
    return np.array([weekday_number(cell) for cell in column.cells], dtype=float)


def _on_days(periods: Periods, columns: Sequence[Column]) -> Periods:
    """Return times of day on the date or the weekday that another column gives, if one does."""
    others = [column for column in columns if column not in periods.columns]
    dates = [column for column in others if _holds_days(column)]
    weekdays = [column for column in others if _holds_weekdays(column)]
    zone = None
    if periods.clock == "day" and dates:
        starts = periods.starts + _midnights(dates[0], weekdays)
        periods = replace(
            periods, starts=starts, clock="date", columns=(*periods.columns, dates[0])
        )
        if dates[0].answers.zone:
            zone = named_zone(dates[0].answers.zone, starts)
    elif periods.clock == "day" and weekdays:
        starts = periods.starts + DAY_SECONDS * _weekday_numbers(weekdays[0])
        used = (*periods.columns, weekdays[0])
        periods = replace(periods, starts=starts, clock="week", columns=used)
    ends = periods.ends
    if ends is not None and (periods.clock != "week" or np.nanmax(ends) <= DAY_SECONDS):
        ends = _following(periods.starts, ends)
    if zone is None:
        return replace(periods, ends=ends)
    ends = None if ends is None else zone.instants(ends)
    return replace(periods, starts=zone.instants(periods.starts), ends=ends, zone=zone)


def _read_dates(column: Column) -> Periods:
    (stamps,) = read_stamps([replace(column, is_lenient=False)])
    return Periods(stamps.values, None, "date", (column,), stamps.zone)


def _read_numbers(column: Column, unit: str, on_calendar: bool) -> Periods:
    """Read times that are numbers or durations, into the model's unit if they state their own."""
    if (column.answers.zone or on_calendar) and column.epoch_unit:
        (stamps,) = read_stamps([column])
        seconds = stamps.values * ratio(column.epoch_unit, "s")
        return Periods(seconds, None, "date", (column,), stamps.zone)
    measured = column.measured
    times = measured.values
    if measured.unit and column.epoch_unit:
        return Periods(times * ratio(measured.unit, "s"), None, "date", (column,), UTC)
    if measured.unit:
        symbol = time_unit(unit)
        if symbol is None:
            raise ModelError(f"it is in {measured.unit}, but the model's time_unit is {unit!r}")
        times = times * ratio(measured.unit, symbol)
    return Periods(times, None, "number", (column,))


def _numbers_as_clock(column: Column) -> Periods | None:
    """Read a column of hours such as 8, or of times of day such as 830; None if it is neither."""
    is_hours = column.heading.has_any(vocabulary.HOUR_WORDS) or column.headed_unit == "h"
    if column.has_dates or not (is_hours or column.heading.has_any(vocabulary.PERIOD_WORDS)):
        return None
    numbers = column.first_numbers
    if not len(numbers) or numbers.min() < 0:
        return None
    if is_hours and numbers.max() <= 24:
        return Periods(3600 * column.measured.values, None, "day", (column,))
    if 100 <= numbers.max() <= 2400 and np.isin(numbers % 100, (0, 15, 30, 45)).all():
        hours, minutes = np.divmod(column.measured.values, 100)
        return Periods(3600 * hours + 60 * minutes, None, "day", (column,))
    return None


def _holds_only_days(column: Column) -> bool:
    """Return whether a column gives weekdays, or dates with no time of day."""
    if column.has_dates:
        return not re.search(r"[1-9]\d?:|:\d?[1-9]", "\n".join(column.cells.tolist()))
    return _holds_weekdays(column)


def _time_first(columns: Sequence[Column], value_words: frozenset[str]) -> list[Column]:
    """Return the columns of numbers that may be times, with the likeliest start first."""

    def unlikeliness(column: Column) -> tuple[bool, ...]:
        heading = column.heading
        says_when = column.headed_unit or heading.has_any(vocabulary.PERIOD_WORDS)
        is_value = heading.has_any(value_words)
        return is_value, heading.has_any(vocabulary.END_WORDS), not says_when, column.is_counter

    numeric = [column for column in columns if column.holds_values]
    # Of two bare columns the first is the time, even if it goes up in ones.
    if len(numeric) == 2:
        return sorted(numeric, key=lambda column: unlikeliness(column)[:-1])
    return sorted(numeric, key=unlikeliness)


def _starts_first(columns: Sequence[Column]) -> list[Column]:
    """Return the columns with those headed as a start first, and those as an end last."""

    def unlikeliness(column: Column) -> tuple[bool, bool]:
        heading = column.heading
        return heading.has_any(vocabulary.END_WORDS), not heading.has_any(vocabulary.START_WORDS)

    return sorted(columns, key=unlikeliness)


def read_periods(
    columns: Sequence[Column], unit: str, value_words: frozenset[str], *, on_calendar: bool = False
) -> Periods:
    """Find and read the columns that say when: times of day, or else dates, or else numbers.

    Numbers come in the model's `unit`. A column with one of the `value_words` is no time.
    Numbers are read as hours of the day beside a column of days, or if they must lie `on_calendar`.
    """
    clocks = _starts_first([column for column in columns if holds_clock_times(column)])
    if clocks:
        first, *others = map(_read_clock_times, clocks)
        return _on_days(_with_ends(first, others), columns)
    if on_calendar or any(map(_holds_only_days, columns)):
        numeric = [column for column in columns if not column.heading.has_any(value_words)]
        by_numbers = [times for times in map(_numbers_as_clock, _starts_first(numeric)) if times]
        if by_numbers:
            return _on_days(_with_ends(by_numbers[0], by_numbers[1:]), columns)
    dates = _starts_first([column for column in columns if column.has_dates])
    if dates:
        first, *others = map(_read_dates, dates)
        return _with_ends(first, others)
    numbers = _time_first(columns, value_words)
    if not numbers:
        raise ModelError("no column says when each row begins")
    ends = [column for column in numbers[1:] if column.heading.has_any(vocabulary.END_WORDS)]
    periods = _read_numbers(numbers[0], unit, on_calendar)
    periods = _with_ends(periods, [_read_numbers(column, unit, on_calendar) for column in ends])
    if periods.clock == "number" and any(map(_holds_weekdays, columns)):
        # Beside weekdays, numbers are the time of day.
        to_seconds = seconds_in(unit)
        in_seconds = None if periods.ends is None else periods.ends * to_seconds
        periods = Periods(periods.starts * to_seconds, in_seconds, "day", periods.columns)
        return _on_days(periods, columns)
    return periods
