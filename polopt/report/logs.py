"""The fit of a model to its log, as a page."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from polopt.fitting.causes import CAUSES
from polopt.report.layout import NOISE, Page, Part, Table, bars
from polopt.runtime.digits import number, share
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.files.logs.imported import ImportedLog

_TITLES = {"wrap_up": "Wrap-up", "max_servers": "Caps on servers"}
_OF_BLOCKS = "\xb1 is for the mean of many logs like this one (95%); a single one can differ more."
_LEAST_SHOWN = 0.0005  # of the waiting


def noise_of(model: Model) -> str:
    """Return the note on what the intervals of a model's figures mean."""
    return _OF_BLOCKS if getattr(model, "log", None) else NOISE


def _comparison_table(imported: ImportedLog) -> Table:
    """Return the measured and the modelled figures: in all, held out, and for each queue."""
    rows = [imported.total]
    if len(imported.queues) > 1:
        rows += imported.queues
    if imported.held_out:
        rows.insert(1, imported.held_out | {"name": "second half, not fitted"})
    time = partial(number, unit=imported.model.time_unit)
    columns = {
        "queue": [row["name"] for row in rows],
        "customers": [f"{row['customers']:,}" for row in rows],
        "wait measured": [time(row["wait_measured"]) for row in rows],
        "wait modelled": [time(row["wait"]) for row in rows],
        "p90 measured": [time(row["wait_p90_measured"]) for row in rows],
        "p90 modelled": [time(row["wait_p90"]) for row in rows],
        "loss measured": [share(row["loss_measured"]) for row in rows],
        "loss modelled": [share(row["loss"]) for row in rows],
    }
    urgency = [row["customers"] for row in rows]
    return Table.of("The log against its replay (simulated)", columns, urgency=urgency)


def _stretch_text(imported: ImportedLog) -> str:
    """Return the time that one bar stands for, as in "a bar for each day"."""
    comparison = imported.comparison
    length = comparison.edges[1] - comparison.edges[0]
    days = round(length / comparison.day, 6)
    if days < 1:
        return number(length, unit=imported.model.time_unit)
    if days == 1:
        return "day"
    return f"{days:.0f} days"


def _over_time_table(imported: ImportedLog) -> Table:
    """Return the measured and the modelled waits and losses over time, as bars."""
    comparison = imported.comparison
    sides = {"measured": comparison.measured, "modelled": comparison.modelled}
    if not comparison.measured.timed.any():
        del sides["measured"]
    rows = []
    for figure in ("wait", "loss"):
        series = {side: getattr(counts, figure)(1) for side, counts in sides.items()}
        peaks = {side: float(np.nan_to_num(values).max()) for side, values in series.items()}
        top = max(peaks.values())  # both sides are drawn to one scale
        if not top:
            continue
        for side, values in series.items():
            if figure == "wait":
                peak = number(peaks[side], unit=imported.model.time_unit)
            else:
                peak = share(peaks[side])
            rows.append([f"{figure} {side}", bars(values, top), peak])
    headings = ["", f"a bar for each {_stretch_text(imported)}", "highest"]
    return Table("Over time", headings, rows, labels=2)


def _causes_table(imported: ImportedLog) -> Table:
    """Return each cause's share of the waiting, with bars over time that are all to one scale."""
    rows = []
    waiting = imported.waiting
    if waiting is not None and waiting.total:
        top = max(times.max() for times in waiting.waited.values())
        for cause, part in sorted(waiting.shares.items(), key=lambda pair: -pair[1]):
            if part >= _LEAST_SHOWN:
                rows.append([CAUSES[cause], bars(waiting.waited[cause], top), f"{part:.1%}"])
    headings = ["", f"a bar for each {_stretch_text(imported)}", "share"]
    return Table("Why they waited (measured)", headings, rows, labels=2)


def import_page(imported: ImportedLog) -> Page:
    """Lay out why customers waited, how well the model fits, and how each key was found."""
    columns = ", ".join(f"{role}={label}" for role, label in imported.columns.items())
    kept = imported.total["customers"]
    left_out = sum(imported.left_out.values())
    parts: list[Part] = [
        _causes_table(imported),
        _comparison_table(imported),
        _over_time_table(imported),
    ]
    if imported.lead:
        parts.append(imported.in_words)
    parts.append(f"Read {kept:,} rows and left out {left_out or 'none'}, with {columns}.")
    for key, how in imported.found.items():
        parts.append(f"{_TITLES.get(key, key.capitalize())}: {how}.")
    lead = imported.lead or imported.in_words
    page = Page(lead, parts, warnings=imported.warnings, is_good=not imported.warnings)
    return page.with_remarks(imported)
