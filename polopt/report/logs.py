"""The fit of a model to its log, as a page."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from polopt.arrays.times import Floats
from polopt.report.layout import BARS, NOISE, Page, Part, Table
from polopt.runtime.digits import number, share
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.files.logs.imported import ImportedLog

_TITLES = {"wrap_up": "Wrap-up", "max_servers": "Caps on servers"}
_OF_BLOCKS = "\xb1 is how far another log like this one could differ (95%)."


def noise_of(model: Model) -> str:
    """What its intervals mean."""
    return _OF_BLOCKS if getattr(model, "log", None) else NOISE


def _compared(imported: ImportedLog) -> Table:
    rows = [imported.total, *imported.queues] if len(imported.queues) > 1 else [imported.total]
    if imported.held_out:
        rows.insert(1, imported.held_out | {"name": "second half, not fitted"})
    time = partial(number, unit=imported.model.time_unit)
    columns = {
        "queue": [row["name"] for row in rows],
        "customers": [f"{row['customers']:,}" for row in rows],
        "wait measured": [time(row["wait_measured"]) for row in rows],
        "wait modelled": [time(row["wait"]) for row in rows],
        "loss measured": [share(row["loss_measured"]) for row in rows],
        "loss modelled": [share(row["loss"]) for row in rows],
    }
    urgency = [row["customers"] for row in rows]
    return Table.of("The log against its replay (simulated)", columns, urgency=urgency)


def _bars(values: Floats, highest: float) -> str:
    heights = np.rint(values / highest * (len(BARS) - 1))
    return "".join("." if math.isnan(height) else BARS[int(height)] for height in heights)


def _over_time(imported: ImportedLog) -> Table:
    comparison = imported.comparison
    time = partial(number, unit=imported.model.time_unit)
    rows = []
    sides = {"measured": comparison.measured} if comparison.measured.timed.any() else {}
    sides["modelled"] = comparison.modelled
    for figure in ("wait", "loss"):
        both = {side: getattr(counts, figure)(1) for side, counts in sides.items()}
        highest = {side: float(np.nan_to_num(values).max()) for side, values in both.items()}
        for side, values in both.items() if (top := max(highest.values())) else ():
            shown = time(highest[side]) if figure == "wait" else share(highest[side])
            rows.append([f"{figure} {side}", _bars(values, top), shown])
    length = comparison.edges[1] - comparison.edges[0]
    days = round(length / comparison.day, 6)
    each = time(length) if days < 1 else "day" if days == 1 else f"{days:.0f} days"
    return Table("Over time", ["", f"a bar for each {each}", "highest"], rows, labels=2)


def import_page(imported: ImportedLog) -> Page:
    columns = ", ".join(f"{role}={label}" for role, label in imported.columns.items())
    kept = imported.total["customers"]
    left_out = sum(imported.left_out.values())
    notes = [f"Read {kept:,} rows and left out {left_out or 'none'}, with {columns}."]
    notes += [
        f"{_TITLES.get(key, key.capitalize())}: {how}." for key, how in imported.found.items()
    ]
    parts: list[Part] = [_compared(imported), _over_time(imported), *notes]
    return Page(imported.in_words, parts, (), imported.warnings, not imported.warnings)
