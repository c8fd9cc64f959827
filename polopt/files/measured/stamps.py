"""Columns of time stamps on one clock: dates, times of day, Unix times or plain numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.times import Floats, Ints
from polopt.files.measured.columns import DAY_SECONDS, Column, Measured
from polopt.files.tables.clocks import DAY, date_orders, moments
from polopt.files.tables.grids import Cells
from polopt.files.tables.table import rows_named, spread
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio

# A row may be this many seconds out of order, and still be put on the right side of midnight.
_SLACK = 3600
# Excel counts the days from 1990 to 2100 so.
_EXCEL_DAYS = (32_874, 73_051)
# Workbooks and databases write this after a date that has no time.
_MIDNIGHT = re.compile(r"[ T](00?:00(:00(\.0+)?)?|12:00(:00)? AM)$")


def day_column(column: Column) -> Column | None:
    """The column of dates alone for a column of clocks: one headed alike, or else the nearest."""
    places = [*range(column.place)[::-1], *range(column.place + 1, len(column.table.headings))]
    dated = (each for place in places if (each := replace(column, place=place)).has_dates)
    days = (each for each in dated if ":" not in "".join(_days(spread(each.cells))))
    return max(days, key=lambda day: len(day.heading.words & column.heading.words), default=None)


def _days(cells: Cells) -> list[str]:
    days = {cell: _MIDNIGHT.sub("", cell) for cell in set(cells.tolist())}
    return list(map(days.__getitem__, cells.tolist()))


def _dated_cells(column: Column) -> list[str]:
    if not column.has_clocks:
        return list(column.cells.tolist())
    days = np.array(_days(day.cells), object) if (day := day_column(column)) else "1970-01-01"
    return list((days + " " + column.cells).tolist())


def _are_times_of_day(days: Floats) -> bool:
    """Whether five decimals or more are whole seconds of a day, or nine are its milliseconds."""
    digits = next((n for n in range(10) if (days.round(n) == days).all()), 10)
    exact = (days * DAY_SECONDS).round(3 if digits > 8 else 0) / DAY_SECONDS
    return digits > 4 and bool((np.abs(exact - days) < 0.6 * 10.0**-digits).all())


def _plain(column: Column) -> Measured:
    measured = column.measured
    numbers = column.judged
    if not measured.unit and ((_EXCEL_DAYS[0] < numbers) & (numbers < _EXCEL_DAYS[1])).all():
        if _are_times_of_day(numbers) or "date" in column.heading.words:
            return replace(measured, seeming_unit="d")
        column.notes.append(
            f"If column {column.label!r} of {column.table.name} holds Excel's counts of days, "
            f"write {column.answers.words(unit='d')}."
        )
    return replace(measured, unit=measured.unit or column.epoch_unit)


def _dated(columns: Sequence[Column], wanted: Callable[[Floats], Floats]) -> Floats:
    """Seconds since 1970, a row for each column. Day and month may swap if `wanted` is the same."""
    answers = columns[0].answers
    cells = [_dated_cells(column) for column in columns]
    present = np.array([column.present for column in columns])
    example = next((cell for cell in cells[0] if DAY.match(cell)), "")
    last = next(filter(DAY.match, reversed(cells[0])), "")
    orders = [answers.dates] if answers.dates else date_orders(example, last)
    seconds, zoned = zip(*(moments(each, orders) for each in cells), strict=True)
    if len(set().union(*zoned)) > 1:
        raise ModelError("some stamps name their time zone, and others do not")
    readings = np.where(present, np.stack(seconds, axis=1), np.nan)
    unread = (present & np.isnan(readings)).sum(axis=(1, 2))
    best, *others = fitting = np.flatnonzero(unread == unread.min())
    if unread[best] and not columns[0].is_lenient:
        place, row = np.argwhere(present & np.isnan(readings[best]))[0]
        raise ModelError(
            f"row {columns[0].table.numbers[row]}: {columns[place].cells[row]!r:.80} cannot be "
            "read as a date like the others; write it as 2024-01-31 10:00:00"
        )
    if any((np.abs(wanted(readings[n]) - wanted(readings[best])) > 1e-5).any() for n in others):
        days = readings[:, 0, np.isnan(readings[best, 0]).argmin()].astype("M8[s]").astype("M8[D]")
        shown = (f"for {days[n]}, write {answers.words(dates=orders[n])}" for n in fitting)
        parts = "day and year" if orders[others[-1]] == "year-first" else "day and month"
        raise ModelError(f"{parts} could swap in {example!r}: {'; '.join(shown)}")
    return np.asarray(readings[best])


def _past_midnight(column: Column, seconds: Floats) -> Floats:
    """Times of day, with a day added each time that they fall back by over half of one."""
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known])
    way = -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) + 1 else 1
    way = -1 if len(steps) and ((steps > -DAY_SECONDS / 2) & (steps <= 0)).all() else way
    steps = way * steps
    rows = column.table.numbers[known][1:]
    if (unclear := (steps >= -DAY_SECONDS / 2) & (steps < -_SLACK)).any():
        raise ModelError(
            f"row {rows[unclear][0]}: the clock goes back by hours, so the row is out of order or "
            "on the next day; add a column of dates, or sort the rows"
        )
    days = (steps < -DAY_SECONDS / 2).astype(int) - (steps > DAY_SECONDS - _SLACK)
    if days.any():
        where = rows_named(rows[days != 0].tolist(), column.table.name)
        column.notes.append(f"{where}: the clock was taken to pass midnight.")
    seconds[np.flatnonzero(known)[1:]] += way * DAY_SECONDS * days.cumsum()
    return seconds


def _on_one_clock(
    columns: Sequence[Column], wanted: Callable[[Floats], Floats], across_rows: bool
) -> list[Measured]:
    # Hours past 23, or minutes and seconds, are the time since some start.
    is_dated = [
        each.has_dates or (each.has_clocks and each.answers.unit != "m:ss" and each.is_time_of_day)
        for each in columns
    ]
    if not any(is_dated):
        first, *rest = stamps = list(map(_plain, columns))
        if all(bool(each.unit) == bool(first.unit) for each in rest):
            scales = [ratio(each.unit or "s", first.unit or "s") for each in stamps]
            return [
                replace(first, values=x.values * k) for x, k in zip(stamps, scales, strict=True)
            ]
    if not all(is_dated):
        labels = " and ".join(repr(column.label) for column in columns)
        raise ModelError(f"columns {labels} are in different units")
    start, *later = _dated(columns, wanted)
    beside = (day_column(each) if each.has_clocks else None for each in columns)
    days = [each.place if each else None for each in beside]
    if across_rows and columns[0].has_clocks and days[0] is None:
        start = _past_midnight(columns[0], start)
    for column, day, seconds in zip(columns[1:], days[1:], later, strict=True):
        if column.has_clocks and day in (None, days[0]):  # it follows the first within a day
            added = -np.nan_to_num((seconds - start + _SLACK) // DAY_SECONDS)
            seconds += DAY_SECONDS * added
            if (late := (added > 0) & (seconds - start > DAY_SECONDS / 2)).any():
                column.notes.append(
                    f"{rows_named(column.table.numbers[late].tolist(), column.table.name)}: "
                    f"{column.label!r} was taken as over 12 hours later. Is AM or PM missing?"
                )
    return [Measured(seconds, "s") for seconds in (start, *later)]


def read_stamps(columns: Sequence[Column]) -> list[Measured]:
    """Each column's stamps, in the file's order. The column of the earliest ones comes first."""
    return _on_one_clock(columns, lambda x: x - np.nanmin(x, initial=np.inf), across_rows=True)


def between(start: Column, end: Column) -> Measured:
    """The time from start to end in each row."""
    first, last = _on_one_clock([start, end], lambda x: x[1] - x[0], across_rows=False)
    return replace(last, values=elapsed(first.values, last.values))


def time_order(column: Column, stamps: Floats) -> Ints:
    """The rows that have a stamp, earliest first. Any change of order is noted."""
    rows = np.flatnonzero(~np.isnan(stamps))
    steps = np.diff(stamps[rows])
    if (steps < 0).any():
        is_reversed = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
        how = "newest first" if is_reversed else "out of order"
        column.notes.append(f"The rows of {column.table.name} are {how}, and were sorted by time.")
        rows = rows[::-1] if is_reversed else rows
    return rows[np.argsort(stamps[rows], kind="stable")]
