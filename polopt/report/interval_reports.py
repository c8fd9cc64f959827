"""An imported report of intervals, as a page."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from polopt.report.layout import Page, Part, Table, bars
from polopt.runtime.digits import number, share
from polopt.system.repeats import repeat_length
from polopt.system.steps import WEEKDAYS

if TYPE_CHECKING:
    from polopt.files.logs.imported_report import ImportedReport

_POINTS_AN_HOUR = 12


def _queues_table(imported: ImportedReport) -> Table:
    """Return the table of each queue's wait and loss, as reported and as simulated."""
    rows = imported.queues
    time = partial(number, unit=imported.model.time_unit)
    columns = {
        "queue": [row["name"] for row in rows],
        "customers": [f"{row['customers']:,.0f}" for row in rows],
        "mean service": [time(row["service"]) for row in rows],
        "wait measured": [time(row["wait_measured"]) for row in rows],
        "wait simulated": [time(row["wait"]) for row in rows],
        "loss measured": [share(row["loss_measured"]) for row in rows],
        "loss simulated": [share(row["loss"]) for row in rows],
    }
    return Table.of("Each queue", columns, urgency=[row["customers"] for row in rows])


def _profile_table(imported: ImportedReport) -> Table:
    """Return the arrivals in each hour of each day, as bars."""
    model = imported.model
    assert model.profile is not None
    days = WEEKDAYS if model.repeat == "week" else ("each day",)
    hour = repeat_length("day", model.time_unit) / 24
    times = (np.arange(len(days) * 24 * _POINTS_AN_HOUR) + 0.5) * hour / _POINTS_AN_HOUR
    factors = model.profile.at(times).reshape(len(days), 24, -1).mean(axis=2)
    counts = factors * hour * sum(queue.event_rate for queue in model.queues)
    rows = [
        [day, bars(by_hour, float(counts.max())), f"{by_hour.sum():,.0f}"]
        for day, by_hour in zip(days, counts, strict=True)
    ]
    return Table("Arrivals", ["", "a bar for each hour", "in all"], rows, labels=2)


def import_page(imported: ImportedReport) -> Page:
    """Lay out a report's queues and profile, what was read, and how each key was found."""
    columns = ", ".join(f"{role}={label}" for role, label in imported.columns.items())
    parts: list[Part] = [_queues_table(imported), _profile_table(imported), f"Read {columns}."]
    for key, how in imported.found.items():
        parts.append(f"{key.replace('_', ' ').capitalize()}: {how}.")
    page = Page(imported.in_words, parts, warnings=imported.warnings, is_good=not imported.warnings)
    return page.with_remarks(imported)
