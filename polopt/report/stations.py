"""Advice for stations on a line: how fast their points are read, and what else would help."""

from __future__ import annotations

import math

from polopt.advice.advice import Advice
from polopt.advice.terms import objective_text, objective_words
from polopt.report.layout import Table
from polopt.runtime.digits import number
from polopt.runtime.errors import clause, counted

_SCAN_FIGURES = {
    "scan_time": "a scan takes",
    "shortest_period": "shortest scan period",
    "write_wait": "a write waits, mean",
    "write_wait_p99": "a write waits, 99% within",
}


def _duration(ms: float) -> str:
    return number(ms, unit="ms", infinite="overloaded")


def scans_table(advice: Advice) -> Table:
    """Return the figures of each station's scan, now and as advised, the slowest first."""
    time_headings = ["time now", "time advised"] if advice.changes else ["time"]
    rows = []
    for scan in sorted(advice.scans, key=lambda scan: -scan.before.scan_time):
        name = f"{scan.station}: {counted(scan.requests, 'request')}"
        if scan.period:
            name += f" every {_duration(scan.period)}"
        for key, words in _SCAN_FIGURES.items():
            times = [getattr(scan.before, key), getattr(scan.after, key)]
            if not all(map(math.isnan, times)):
                rows.append([name, words, *map(_duration, times[: len(time_headings)])])
                name = ""  # only a scan's first row names it
    headings = ["scan", "", *time_headings]
    return Table("How fast the points are read (simulated)", headings, rows, labels=2)


def best_opportunity(advice: Advice) -> str:
    """Return a sentence on the further change that would gain most, if there is any."""
    if not advice.opportunities:
        return ""
    best = advice.opportunities[0]
    gain = best.gain
    size = f"{gain.gain / gain.before:.0%} more" if gain.before < math.inf else "most"
    return f"To gain {size}, {clause(best.action)}."


def opportunities_table(advice: Advice) -> Table:
    """Return what each further change would gain, on top of the advice."""
    model = advice.model
    objective = advice.gain.objective
    rows = []
    for opportunity in advice.opportunities:
        gain = opportunity.gain
        size = f"{gain.gain / gain.before:.0%}" if gain.before < math.inf else "stable"
        rotation = number(opportunity.cycle["mean"], unit=model.time_unit)
        value = objective_text(gain.after, objective, model)
        rows.append((opportunity.action, size, rotation, value))
    # Where the objective is the mean rotation, its column takes the place of that one.
    heading = objective_words(objective, model).removeprefix("the ")
    headings = ["change", "gain", "mean rotation", heading]
    columns = {name: [row[index] for row in rows] for index, name in enumerate(headings)}
    return Table.of("What else would help, each on top of the advice (simulated)", columns)
