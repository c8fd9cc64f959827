"""Columns of time stamps on one clock: dates, times of day, Unix times or plain numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.times import Floats, Ints
from polopt.arrays.zones import DAY_SECONDS, UTC, Zone
from polopt.files.measured.clock_changes import in_utc, noticed_change
from polopt.files.measured.columns import Column, Measured
from polopt.files.measured.zones import named_zone, with_offsets_for_names
from polopt.files.tables import vocabulary
from polopt.files.tables.ambiguity import AmbiguityError
from polopt.files.tables.answers import Answers
from polopt.files.tables.clocks import DAY, SHORT_CLOCK, date_orders, moments
from polopt.files.tables.grids import Cells
from polopt.files.tables.table import rows_named, spread
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio

# A row may be this many seconds out of order, and still be put on the right side of midnight.
_SLACK = 3600
# Excel counts the days from 1990 to 2100 so.
_FIRST_EXCEL_DAY = 32_874
_LAST_EXCEL_DAY = 73_051
# Workbooks and databases write this after a date that has no time.
_MIDNIGHT = re.compile(r"[ T](00?:00(:00(\.0+)?)?|12:00(:00)? AM)$")
# Two readings of dates agree if they differ by no more seconds than this.
_SAME_TIME = 1e-5

Use = Callable[[Floats], Floats]
"""What a caller takes from stamps that have a row for each column, such as their differences."""


def _without_midnight(cells: Cells) -> list[str]:
    days = {cell: _MIDNIGHT.sub("", cell) for cell in set(cells.tolist())}
    return [days[cell] for cell in cells.tolist()]


def day_column(column: Column) -> Column | None:
    """Return the column of days that goes with a column of clocks, if there is one.

    It is the one whose heading shares most words; in a tie the nearest, and first to the left.
    """
    to_the_left = reversed(range(column.place))
    to_the_right = range(column.place + 1, len(column.table.headings))
    days = []
    for place in (*to_the_left, *to_the_right):
        other = replace(column, place=place)
        if other.has_dates and ":" not in "".join(_without_midnight(spread(other.cells))):
            days.append(other)
    return max(days, key=lambda day: len(day.heading.words & column.heading.words), default=None)


def _dated_cells(column: Column) -> list[str]:
    """Return a column's cells with a day before each clock: its own, or else 1 January 1970."""
    if not column.has_clocks:
        return list(column.cells.tolist())
    day = day_column(column)
    if day is None:
        return list(("1970-01-01 " + column.cells).tolist())
    days = np.array(_without_midnight(day.cells), object)
    return list((days + " " + column.cells).tolist())


def _look_like_excel_dates(days: Floats) -> bool:
    """Return whether each fraction of a day is a whole second or millisecond.

    That is no chance for seconds with five decimals or more, or for milliseconds with nine.
    """
    decimals = next((count for count in range(10) if (days.round(count) == days).all()), 10)
    if decimals < 5:
        return False
    decimals_of_seconds = 3 if decimals >= 9 else 0
    exact = (days * DAY_SECONDS).round(decimals_of_seconds) / DAY_SECONDS
    return bool((np.abs(exact - days) < 0.6 * 10.0**-decimals).all())


def _numeric_stamps(column: Column) -> Measured:
    """Return stamps that are plain numbers. Their size may show Unix times, or Excel's days."""
    measured = column.measured
    numbers = column.first_numbers
    may_be_excel_days = ((numbers > _FIRST_EXCEL_DAY) & (numbers < _LAST_EXCEL_DAY)).all()
    if may_be_excel_days and not measured.unit:
        if _look_like_excel_dates(numbers) or vocabulary.DATE in column.heading.words:
            return replace(measured, seeming_unit="d")
        column.notes.append(
            f"If column {column.label!r} of {column.table.name} holds Excel's counts of days, "
            f"write {column.answers.words(unit='d')}."
        )
    return replace(measured, unit=measured.unit or column.epoch_unit)


def _which_order(example: str, readings: dict[str, Floats], answers: Answers) -> ModelError:
    """Return the question which order of dates is meant. `readings` has the seconds under each."""
    first_reading = next(iter(readings.values()))
    row = np.isnan(first_reading).argmin()  # the first that has a date
    options = []
    for order, seconds in readings.items():
        day = seconds[row].astype("M8[s]").astype("M8[D]")
        options.append(f"for {day}, write {answers.words(dates=order)}")
    parts = "day and year" if "year-first" in readings else "day and month"
    # Days that are taken for months draw a log out, so the shortest reading is the likeliest.
    shortest = min(readings, key=lambda order: np.nanmax(_since_earliest(readings[order])))
    doubt = f"{parts} could swap in {example!r}: {'; '.join(options)}"
    return AmbiguityError(doubt, dates=shortest)


def _dated_seconds(columns: Sequence[Column], use: Use) -> tuple[Floats, Zone | None]:
    """Return the seconds since 1970, with a row for each column, and any zone that they name.

    The order of day and month is the one under which most cells can be read. If several tie, the
    user is asked, unless they all come to the same for the caller's `use`.
    """
    answers = columns[0].answers
    cells = [_dated_cells(column) for column in columns]
    present = np.array([column.present for column in columns])
    first_date = next(filter(DAY.match, cells[0]), "")
    last_date = next(filter(DAY.match, reversed(cells[0])), "")
    orders = [answers.dates] if answers.dates else date_orders(first_date, last_date)
    row_by_row = np.array(cells, dtype=object).T[present.T]
    dates = moments(with_offsets_for_names(row_by_row.tolist() or [""], answers), orders)
    is_local = np.isnan(dates.offsets[~np.isnan(dates.seconds).all(axis=0)])
    if is_local.any() and not is_local.all():
        raise ModelError("some stamps name their time zone, and others do not")

    # The axes are the order, the column and the row.
    readings = np.full((len(orders), *present.shape), np.nan)
    readings.transpose(0, 2, 1)[:, present.T] = dates.seconds
    unread = present & np.isnan(readings)
    unread_counts = unread.sum(axis=(1, 2))
    fitting = np.flatnonzero(unread_counts == unread_counts.min())
    best = fitting[0]
    if unread_counts[best] and not columns[0].is_lenient:
        place, row = np.argwhere(unread[best])[0]
        raise ModelError(
            f"row {columns[0].table.row_numbers[row]}: {columns[place].cells[row]!r:.80} cannot be "
            "read as a date like the others; write it as 2024-01-31 10:00:00"
        )
    for other in fitting[1:]:
        if (np.abs(use(readings[other]) - use(readings[best])) > _SAME_TIME).any():
            first_columns = {orders[order]: readings[order, 0] for order in fitting}
            raise _which_order(first_date, first_columns, answers)
    if is_local.all():
        return np.asarray(readings[best]), None
    return np.asarray(readings[best]), Zone.of(dates.seconds[best], dates.offsets)


def _check_steady_clock(stamps: Floats, zone: Zone, column: Column) -> None:
    """Ask for the zone of a log that is being imported, if its clocks change. Else add a note."""
    noticed = noticed_change(stamps, zone)
    if noticed is None:
        return
    change, example = noticed
    answers = column.answers
    seeming = f"clocks seem to go {change}, as they do in {example}, so times across that are wrong"
    remedy = f"Name the stamps' zone, as in {answers.words(zone=example)}, or UTC if they do not"
    if column.is_lenient and not answers.in_file and not answers.zone:
        raise AmbiguityError(f"its {seeming}. {remedy}", zone=example)
    note = f"In {column.table.name} the {seeming}."
    if column.is_lenient or answers.in_file:  # only these take a zone
        note += f" {remedy}."
    column.notes.append(note)


def _in_zone(stamps: Floats, own_zone: Zone | None, column: Column) -> tuple[Floats, Zone | None]:
    """Return dates in UTC with their wall clock, or as they are if no zone is known.

    Of stamps that name their `own_zone`, the user's zone only says which wall clock is meant.
    """
    name = column.answers.zone
    if name is None:
        if own_zone is None:
            _check_steady_clock(stamps, UTC, column)
        return stamps, own_zone
    zone = named_zone(name, stamps)
    if own_zone is None:
        if name.upper() != "UTC":
            _check_steady_clock(stamps, zone, column)
        stamps, guessed, skipped = in_utc(stamps, zone)
        table = column.table
        if guessed.any():
            rows = rows_named(table.row_numbers[guessed].tolist(), table.name)
            column.notes.append(
                f"{rows}: the clocks showed that hour twice, and nothing tells which is meant. "
                "They were shared between the two."
            )
        if skipped.any():
            rows = rows_named(table.row_numbers[skipped].tolist(), table.name)
            column.notes.append(f"{rows}: the clocks of {name} skipped that hour. Is it the zone?")
    # A saved log keeps only its arrivals' offsets, so the zone is cut down to what those show.
    return stamps, Zone.of(stamps[0], zone.offsets_at(stamps[0]))


def _is_newest_first(steps: Floats) -> bool:
    """Return whether times of day run backwards, to judge by the steps from row to row."""
    if len(steps) and ((steps > -DAY_SECONDS / 2) & (steps <= 0)).all():
        return True
    # One step back more than forward may be midnight.
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) + 1)


def _past_midnight(column: Column, seconds: Floats) -> Floats:
    """Add a day to times of day each time that they fall back by over half of one."""
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known])
    direction = -1 if _is_newest_first(steps) else 1
    steps = direction * steps
    rows = column.table.row_numbers[known][1:]
    unclear = (steps >= -DAY_SECONDS / 2) & (steps < -_SLACK)
    if unclear.any():
        raise ModelError(
            f"row {rows[unclear][0]}: the clock goes back by hours, so the row is out of order or "
            "on the next day; add a column of dates, or sort the rows"
        )
    days_added = np.zeros(len(steps), dtype=int)
    days_added[steps < -DAY_SECONDS / 2] = 1
    days_added[steps > DAY_SECONDS - _SLACK] = -1  # a straggler from just before midnight
    if days_added.any():
        where = rows_named(rows[days_added != 0].tolist(), column.table.name)
        column.notes.append(f"{where}: the clock was taken to pass midnight.")
    seconds[np.flatnonzero(known)[1:]] += direction * DAY_SECONDS * days_added.cumsum()
    return seconds


def _within_a_day_of(start: Floats, column: Column, seconds: Floats) -> Floats:
    """Return times of day moved by whole days, so that each follows its row's start within one."""
    days_added = -np.nan_to_num((seconds - start + _SLACK) // DAY_SECONDS)
    seconds = seconds + DAY_SECONDS * days_added
    late = (days_added > 0) & (seconds - start > DAY_SECONDS / 2)
    if late.any():
        column.notes.append(
            f"{rows_named(column.table.row_numbers[late].tolist(), column.table.name)}: "
            f"{column.label!r} was taken as over 12 hours later. Is AM or PM missing?"
        )
    return seconds


def is_minutes_and_seconds(column: Column) -> bool:
    """Return whether the user's `m:ss` applies to stamps. Beside their days, 09:15 is an hour."""
    is_short = bool(SHORT_CLOCK.fullmatch(column.first_value))
    return column.answers.unit == "m:ss" and is_short and day_column(column) is None


def _is_dated(column: Column) -> bool:
    """Return whether a column holds dates or times of day, and not the time since some start."""
    if column.has_dates:
        return True
    return column.has_clocks and column.is_time_of_day and not is_minutes_and_seconds(column)


def _place_of_days(column: Column) -> int | None:
    """Return the place of the column of days that goes with this one, if it has clocks."""
    day = day_column(column) if column.has_clocks else None
    return day.place if day else None


def _in_different_units(columns: Sequence[Column]) -> ModelError:
    labels = " and ".join(repr(column.label) for column in columns)
    return ModelError(f"columns {labels} are in different units")


def _check_no_zone(column: Column) -> None:
    if column.answers.zone:
        raise ModelError(f"a zone needs dates or Unix times, and column {column.label!r} has none")


def _numbers_on_one_clock(columns: Sequence[Column]) -> list[Measured]:
    """Return columns of plain numbers in the unit of the first. All or none must have a unit."""
    stamps = [_numeric_stamps(column) for column in columns]
    first = stamps[0]
    if any(bool(other.unit) != bool(first.unit) for other in stamps):
        raise _in_different_units(columns)
    if first.unit and first.unit == columns[0].epoch_unit:
        seconds = first.values * ratio(first.unit, "s")
        _, zone = _in_zone(seconds[None], UTC, columns[0])
        first = replace(first, zone=zone)
    else:
        _check_no_zone(columns[0])
    return [
        replace(first, values=other.values * ratio(other.unit or "s", first.unit or "s"))
        for other in stamps
    ]


def _dates_beside_unix_times(columns: Sequence[Column], use: Use) -> list[Measured]:
    """Return both kinds of stamp as seconds in UTC, which needs the zone of the dates."""
    dated = [column for column in columns if column.has_dates]
    counted = [column for column in columns if not column.has_dates]
    if not dated or not all(column.epoch_unit for column in counted):
        raise _in_different_units(columns)
    local, zone = _dated_seconds(dated, use)
    instants, zone = _in_zone(local, zone, dated[0])
    if zone is None:
        raise ModelError(
            f"column {counted[0].label!r} holds Unix times, and {dated[0].label!r} dates that name "
            f"no zone; to put them on one clock, write {dated[0].answers.words(zone='UTC')}, or "
            "the zone that the dates are in"
        )
    seconds = dict(zip(dated, instants, strict=True))
    for column in counted:
        seconds[column] = column.measured.values * ratio(str(column.epoch_unit), "s")
    return [Measured(seconds[column], "s", zone=zone) for column in columns]


def _on_one_clock(columns: Sequence[Column], use: Use, across_rows: bool) -> list[Measured]:
    """Return columns of stamps in one unit, and from one origin.

    `across_rows` says that different rows are compared, so that midnight between them matters.
    """
    are_dated = [_is_dated(column) for column in columns]
    if not any(are_dated):
        return _numbers_on_one_clock(columns)
    if not all(are_dated):
        return _dates_beside_unix_times(columns, use)

    (start, *later), zone = _dated_seconds(columns, use)
    days_of_start = _place_of_days(columns[0])
    if across_rows and columns[0].has_clocks and days_of_start is None:
        start = _past_midnight(columns[0], start)
    stamps = [start]
    for column, seconds in zip(columns[1:], later, strict=True):
        if column.has_clocks and _place_of_days(column) in (None, days_of_start):
            seconds = _within_a_day_of(start, column, seconds)  # it has no day of its own
        stamps.append(seconds)
    if not columns[0].has_dates and zone and not columns[0].answers.zone:
        return [Measured(seconds, "s") for seconds in stamps]  # a log keeps these as numbers
    if not columns[0].has_dates and days_of_start is None:
        _check_no_zone(columns[0])
        return [Measured(seconds, "s") for seconds in stamps]
    instants, zone = _in_zone(np.array(stamps), zone, columns[0])
    return [Measured(seconds, "s", zone=zone) for seconds in instants]


def _since_earliest(stamps: Floats) -> Floats:
    return np.asarray(stamps - np.nanmin(stamps, initial=np.inf))


def _second_less_first(stamps: Floats) -> Floats:
    return np.asarray(stamps[1] - stamps[0])


def read_stamps(columns: Sequence[Column]) -> list[Measured]:
    """Return each column's stamps, in the file's order. Give the earliest column first."""
    return _on_one_clock(columns, _since_earliest, across_rows=True)


def between(start: Column, end: Column) -> Measured:
    """Return the time from start to end in each row."""
    starts, ends = _on_one_clock([start, end], _second_less_first, across_rows=False)
    return replace(ends, values=elapsed(starts.values, ends.values))


def time_order(column: Column, stamps: Floats) -> Ints:
    """Return the rows that have a stamp, earliest first. Any change of order is noted."""
    rows = np.flatnonzero(~np.isnan(stamps))
    steps = np.diff(stamps[rows])
    if (steps < 0).any():
        how = "out of order"
        if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
            how = "newest first"
            rows = rows[::-1]  # so that rows with equal stamps are turned round too
        column.notes.append(f"The rows of {column.table.name} are {how}, and were sorted by time.")
    return rows[np.argsort(stamps[rows], kind="stable")]
