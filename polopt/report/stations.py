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
    rows = []
    sides = ["time now", "time advised"] if advice.changes else ["time"]
    for scan in sorted(advice.scans, key=lambda each: -each.before.scan_time):
        timer = f" every {_duration(scan.period)}" if scan.period else ""
        who = f"{scan.station}: {counted(scan.requests, 'request')}{timer}"
        for key, words in _SCAN_FIGURES.items():
            times = [getattr(figures, key) for figures in (scan.before, scan.after)]
            if not all(map(math.isnan, times)):
                rows.append([who, words, *map(_duration, times[: len(sides)])])
                who = ""
    return Table("How fast the points are read (simulated)", ["scan", "", *sides], rows, labels=2)


def best_opportunity(advice: Advice) -> str:
    if not advice.opportunities:
        return ""
    gain = advice.opportunities[0].gain
    action = advice.opportunities[0].action
    size = f"{gain.gain / gain.before:.0%} more" if gain.before < math.inf else "most"
    return f"To gain {size}, {clause(action)}."


def opportunities_table(advice: Advice) -> Table:
    model = advice.model
    objective = advice.gain.objective
    gains = [each.gain for each in advice.opportunities]
    columns = {
        "change": [each.action for each in advice.opportunities],
        "gain": [f"{g.gain / g.before:.0%}" if g.before < math.inf else "stable" for g in gains],
        "mean rotation": [
            number(e.cycle["mean"], unit=model.time_unit) for e in advice.opportunities
        ],
        objective_words(objective, model).removeprefix("the "): [
            objective_text(gain.after, objective, model) for gain in gains
        ],
    }
    return Table.of("What else would help, each on top of the advice (simulated)", columns)
