"""Read a report with a row for each interval, as call-centre systems export by the half hour."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.arrays.zones import DAY_SECONDS
from polopt.files.logs.periods import Periods, read_periods
from polopt.files.logs.report_columns import is_total
from polopt.files.logs.rows import ONLY_CLASS, UNNAMED, merged_labels
from polopt.files.measured.columns import Column, Measured
from polopt.files.tables import vocabulary
from polopt.files.tables.table import left_out, rows_named
from polopt.fitting.intervals import IntervalReport
from polopt.fitting.parameters import MISFIT
from polopt.runtime.errors import ModelError, counted
from polopt.runtime.units import ratio
from polopt.system.repeats import NAMED_REPEATS

_SHORTEST_INTERVAL = 60
_LONGEST_INTERVAL = 8 * 3600
_FEWEST_NEIGHBOURS = 0.1  # as a share of the rows
# A mean service with no unit is taken to be in seconds, unless it is under so many.
_FEWEST_SECONDS = 30

Roles = Mapping[str, Column]


def _periods(columns: Sequence[Column], roles: Roles) -> Periods:
    """Read when each row begins, by the wall clock. The user's unit is that of the durations."""
    others = [
        replace(column, answers=replace(column.answers, unit=None))
        for column in columns
        if column not in roles.values()
    ]
    periods = read_periods(others, "s", frozenset(), on_calendar=True)
    if periods.clock == "number":
        raise ModelError(
            "no column gives the start of each interval as a date and time, or as a time of day"
        )
    if periods.zone is None:
        return periods
    wall = periods.zone.wall(periods.starts)
    ends = None if periods.ends is None else wall + periods.ends - periods.starts
    return replace(periods, starts=wall, ends=ends, zone=None)


def _interval(starts: Floats, ends: Floats | None) -> float:
    """Return the seconds in one interval: the step of the grid on which all rows begin."""
    steps = np.diff(np.unique(np.rint(starts))).astype(np.int64)
    interval = float(np.gcd.reduce(np.append(steps, DAY_SECONDS)))
    if ends is not None:
        # An end may be written as 08:29 or 08:29:59.
        lengths = np.ceil(np.round(ends - starts) / 60) * 60
        if np.ptp(lengths) > 60:
            raise ModelError("its intervals differ in length; export them all as half hours")
        if lengths.max() + 60 < interval:
            interval = float(math.gcd(int(lengths.max()), int(interval)))
        is_even = abs(lengths.max() - interval) <= 60
    else:
        # Rows with no customers may be missing, but some must follow each other.
        is_even = len(steps) and np.mean(steps == interval) >= _FEWEST_NEIGHBOURS
    if interval <= _LONGEST_INTERVAL and (interval < _SHORTEST_INTERVAL or not is_even):
        raise ModelError(
            "its rows are not even intervals that go into a day. If each is one customer, name "
            'the columns: --columns "arrival=HEADING,service=HEADING"'
        )
    if interval > _LONGEST_INTERVAL:
        raise ModelError(
            "its rows are whole days, which do not show the load by the hour; export it by the "
            "hour or the half hour"
        )
    return interval


def _numbers(column: Column) -> Measured:
    """Read a column of counts or means, none of which may be negative."""
    measured = replace(column, is_lenient=False).measured
    impossible = (measured.values < 0) | (measured.values > 1e15)
    if impossible.any():
        raise ModelError(
            f"row {column.table.row_numbers[impossible][0]}: {column.label!r} cannot be "
            f"{measured.values[impossible][0]:g}"
        )
    return measured


def _service_unit(column: Column, notes: list[str]) -> str:
    """Return the unit of a report's services, which is the second unless it says otherwise."""
    measured = _numbers(column)
    column.check_given_unit(measured)
    unit = measured.unit or measured.seeming_unit
    if unit:
        return unit
    remedy = column.answers.words(unit="min")
    if not (measured.values >= _FEWEST_SECONDS).any():
        raise ModelError(
            f"column {column.label!r} states no unit, and its numbers are small for seconds; write "
            f"{remedy} or {column.answers.words(unit='s')}"
        )
    notes.append(f"No unit is given for {column.label!r}, so s was assumed. If not, add {remedy}.")
    return "s"


def _means(column: Column, answered: Floats, unit: str) -> Floats:
    """Return a column of times as means in the `unit`. One that states none is in that."""
    measured = _numbers(column)
    times = measured.values * ratio(measured.unit or measured.seeming_unit or unit, unit)
    if is_total(column.heading.text):
        return times / np.where(answered > 0, answered, math.nan)
    return times


def _queues(roles: Roles, count: Floats, notes: list[str]) -> tuple[tuple[str, ...], Ints]:
    """Return the names of the queues that have any customers, and each row's place among them."""
    if "queue" not in roles:
        return (ONLY_CLASS,), np.zeros(len(count), dtype=np.int64)
    labels = merged_labels(roles["queue"], notes)
    labels = np.where(labels == "", UNNAMED, labels)
    labels = np.where(np.isin(labels, labels[count > 0]), labels, labels[count.argmax()])
    names, places = np.unique(labels.astype(str), return_inverse=True)
    if len(names) > MISFIT.most_classes:
        raise ModelError(
            f"column {roles['queue'].label!r} has {len(names):,} different values, and at most "
            f"{MISFIT.most_classes} classes are fitted; keep some with --where, or write "
            "--columns queue=none"
        )
    return tuple(names.tolist()), places


def _check_rows_differ(report: IntervalReport, columns: Sequence[Column], notes: list[str]) -> None:
    """Add a note if several rows of a queue are added up, and refuse those that may be days."""
    rows = np.column_stack([report.starts, report.queue])[report.count > 0]
    extra = len(rows) - len(np.unique(rows, axis=0))
    if not extra:
        return
    if report.clock != "date" and all(column.holds_values for column in columns):
        raise ModelError("its times come round again, so it needs a column of dates or weekdays")
    notes.append(
        f"The counts of {counted(extra, 'row')} were added to those of another row of the same "
        'interval. If a column gives their queues, add --columns "queue=HEADING".'
    )


def _distinct_rows(columns: Sequence[Column], starts: Floats, notes: list[str]) -> Bools:
    """Return which rows say when they begin, and do not only repeat an earlier one."""
    import pandas as pd

    table = columns[0].table
    is_repeated = pd.DataFrame(table.cells).duplicated().to_numpy()
    for rows, why in ((np.isnan(starts), "no time"), (is_repeated, "the same as an earlier row")):
        if rows.any():
            notes.append(left_out(table.row_numbers[rows].tolist(), table.name, why))
    return np.asarray(~np.isnan(starts) & ~is_repeated)


def _counts(roles: Roles, kept: Bools, notes: list[str]) -> tuple[Floats, Floats, Floats]:
    """Return how many came, were served and gave up in each row. The others fill a missing one."""
    unknown = np.full(len(kept), math.nan)
    count, answered, abandoned = (
        _numbers(roles[role]).values if role in roles else unknown
        for role in ("count", "answered", "abandoned")
    )
    is_uncounted = kept & np.isnan(count) & np.isnan(answered)
    if is_uncounted.any():
        table = roles["service"].table
        rows = rows_named(table.row_numbers[is_uncounted].tolist(), table.name)
        notes.append(f"{rows}: an interval with no count was taken to have no customers.")
    if "count" not in roles and "abandoned" not in roles:
        notes.append("The report counts only those who were served, and not any who gave up.")
    count = np.where(np.isnan(count), np.nansum([answered, abandoned], axis=0), count)
    answered = np.where(np.isnan(answered), count - np.nan_to_num(abandoned), answered)
    return count, answered.clip(0), abandoned


def read_report(columns: Sequence[Column], roles: Roles, notes: list[str]) -> IntervalReport:
    """Return a report's rows, from its columns and their roles. `notes` is told what is assumed."""
    periods = _periods(columns, roles)
    kept = _distinct_rows(columns, periods.starts, notes)
    if kept.sum() < 2:
        raise ModelError("a report needs at least two intervals")
    interval = _interval(periods.starts[kept], None if periods.ends is None else periods.ends[kept])
    starts = periods.starts
    heading = periods.columns[0].heading
    if periods.ends is None and heading.has_any(vocabulary.END_WORDS | {"ending"}):
        starts = starts - interval
    if periods.clock != "date":
        starts = starts % NAMED_REPEATS[periods.clock]

    count, answered, abandoned = _counts(roles, kept, notes)
    unit = _service_unit(roles["service"], notes)
    service = _means(roles["service"], answered, unit)
    for role in ("wrap_up", "hold"):
        if role in roles:
            service = service + np.nan_to_num(_means(roles[role], answered, unit))
    service = np.where(service > 0, service, math.nan)  # a mean of nobody is often written as 0
    if not (answered * np.nan_to_num(service))[kept].any() or not count[kept].any():
        raise ModelError("no row has both a count and a mean service above 0")
    unknown = np.full(len(starts), math.nan)
    servers = _numbers(roles["servers"]).values if "servers" in roles else unknown
    wait = _means(roles["wait"], answered, unit) if "wait" in roles else unknown
    names, queue = _queues(roles, np.where(kept, count, 0), notes)
    report = IntervalReport(
        starts=starts[kept],
        interval=interval,
        clock=periods.clock,
        names=names,
        queue=queue[kept],
        count=count[kept],
        answered=answered[kept],
        abandoned=abandoned[kept],
        service=service[kept],
        wait=wait[kept],
        servers=servers[kept],
        unit=unit,
    )
    used = (*roles.values(), *periods.columns)
    spare = [column for column in columns if all(column.place != other.place for other in used)]
    _check_rows_differ(report, spare, notes)
    return report
