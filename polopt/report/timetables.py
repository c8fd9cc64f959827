"""An advised timetable as a small grid, with its hours beside today's and Erlang C's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polopt.advice.advice import Advice
from polopt.advice.timetable import TimetableFindings, hours_text
from polopt.arrays.times import Floats, Ints
from polopt.report.layout import Table
from polopt.runtime.digits import share
from polopt.system.intervals import Intervals

# So many hours fit across a terminal. A longer day is folded into two halves.
_MOST_COLUMNS = 18
_HALF_A_DAY = 12


def _grid(title: str, intervals: Intervals, named_counts: dict[str, Floats | Ints]) -> Table:
    """Return a table of counts, with a column for each interval of a day that has any.

    Intervals that do not start on the hour are listed down the page instead.
    """
    rows = {}
    for name, counts in named_counts.items():
        for day, day_counts in enumerate(counts.reshape(intervals.days, -1)):
            rows[intervals.day_label(day) or name] = np.rint(day_counts).astype(np.int64)
    shown = np.flatnonzero(np.any(list(rows.values()), axis=0)).tolist()
    times = [intervals.time_label(index) for index in shown]
    cells = {name: [str(counts[index]) for index in shown] for name, counts in rows.items()}
    if not all(time.endswith(":00") for time in times):
        return Table.of(title, {"from": times, **cells})
    lines = {"hour": [time.removesuffix(":00") for time in times], **cells}
    width = len(shown) if len(shown) <= _MOST_COLUMNS else _HALF_A_DAY
    folded = []
    for first in range(0, len(shown), width):
        for name, line in lines.items():
            part = line[first : first + width]
            blanks = ["" for _ in range(width - len(part))]
            folded.append([name, *part, *blanks])
    return Table(title, folded[0], folded[1:])


def grids(advice: Advice) -> Iterator[Table]:
    """Yield the advised servers, and the people to roster if that is more.

    For a single day, one grid has both, with today's and Erlang C's.
    """
    findings = advice.timetable
    if findings is None:
        return
    intervals = findings.intervals
    title = "Servers on duty" if advice.feasible else "Servers on duty in the nearest design"
    if intervals.days == 1:
        named_counts: dict[str, Floats | Ints] = {"advised": findings.servers}
        if findings.shrinkage:
            named_counts["to roster"] = findings.roster
        named_counts["today"] = findings.servers_before
        named_counts["Erlang C"] = findings.erlang_c_servers
        yield _grid(title, intervals, named_counts)
        return
    yield _grid(title, intervals, {"advised": findings.servers})
    if findings.shrinkage:
        yield _grid("People to roster", intervals, {"to roster": findings.roster})


def _against_fcfs(findings: TimetableFindings) -> str:
    """Return a sentence on the server-hours saved against first come, first served."""
    assert findings.fcfs_hours is not None
    assert findings.saved_hours is not None
    needs = f"First come, first served needs {hours_text(findings.fcfs_hours)}"
    if findings.saved_hours < 0:
        return f"{needs}, which is {hours_text(-findings.saved_hours)} fewer."
    saving = hours_text(findings.saved_hours) if findings.saved_hours else "none"
    return f"{needs}, so the rule saves {saving}."


def notes(advice: Advice) -> Iterator[str]:
    """Yield the hours beside today's, Erlang C's and FCFS's, and what is left to other tools."""
    findings = advice.timetable
    if findings is None:
        return
    intervals = findings.intervals
    advised = f"{hours_text(findings.server_hours)} {intervals.hours_in_words}"
    hours = (
        f"That is {advised}, against {hours_text(findings.server_hours_before)} today and "
        f"{hours_text(findings.erlang_c_hours)} by Erlang C for each {intervals.interval_in_words}."
    )
    has_a_choice = bool({"policy", "order"} & set(advice.model.goal.vary or ()))
    is_telling = len(advice.model.names) > 1 and (has_a_choice or findings.saved_hours)
    if is_telling and findings.fcfs_hours is not None:
        hours += f" {_against_fcfs(findings)}"
    if findings.shrinkage:
        roster_hours = hours_text(intervals.hours(findings.roster))
        hours += f" With a shrinkage of {share(findings.shrinkage)}, roster {roster_hours}."
    yield f"{hours} Building shifts from these counts is for a rostering tool."
