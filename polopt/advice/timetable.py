"""What is found in choosing a timetable: its hours, its intervals, and how it does elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from polopt.advice.findings import SERVER_HOURS, Change, Violation
from polopt.arrays.times import Floats, Ints
from polopt.system.design import Design
from polopt.system.intervals import Intervals


def hours_text(hours: float) -> str:
    """Return server-hours as a sentence gives them, with no whole hour rounded away."""
    return f"{hours:,.0f}" if hours >= 100 else f"{hours:.3g}"


@dataclass(frozen=True)
class HeldOut:
    """How a timetable that was designed on the first half of the log does on the second.

    The figure that comes nearest to its cap overall, or furthest over it, is `value`, at `queue`,
    and its cap is the `cap` under `key`. Of the `intervals` with servers and customers,
    `intervals_over` break some cap.
    """

    server_hours: float
    key: str
    queue: str
    value: float
    cap: float
    intervals: int
    intervals_over: int


@dataclass(frozen=True, eq=False)
class TimetableFindings:
    """An advised timetable, beside today's and Erlang C's. Arrays have an entry for each interval.

    Attributes
    ----------
    servers, servers_before, erlang_c_servers
        The advised count, today's mean count, and the count that Erlang C gives.
    is_new
        Whether the advised servers differ from today's.
    load
        The work that arrives, in servers.
    key, figure, figure_before
        The kind of cap that is shown, and its figure for all classes together in the log's replay,
        as advised and today. It is NaN where nobody comes.
    cap
        The tightest cap of that kind.
    violations, violations_before
        The caps that some interval breaks, as advised and today.
    fcfs_hours
        The server-hours under first come, first served, if those were found and meet the caps.
    obstacle
        A clause on why no number of servers meets the caps, if none does.
    """

    intervals: Intervals
    servers: Ints
    servers_before: Floats
    erlang_c_servers: Ints
    is_new: bool
    load: Floats
    key: str
    figure: Floats
    figure_before: Floats
    cap: float
    violations: tuple[Violation, ...]
    violations_before: tuple[Violation, ...]
    shrinkage: float
    fcfs_hours: float | None
    held_out: HeldOut | None
    obstacle: str

    @property
    def server_hours(self) -> float:
        return self.intervals.hours(self.servers)

    @property
    def server_hours_before(self) -> float:
        return self.intervals.hours(self.servers_before)

    @property
    def erlang_c_hours(self) -> float:
        return self.intervals.hours(self.erlang_c_servers)

    @property
    def saved_hours(self) -> float | None:
        """The server-hours that the rule saves against first come, first served."""
        return None if self.fcfs_hours is None else self.fcfs_hours - self.server_hours

    @property
    def roster(self) -> Ints:
        """The fewest people of whom `servers` are left after the `shrinkage`."""
        needed = self.servers / (1 - self.shrinkage)
        return np.ceil(needed.round(9)).astype(np.int64)

    def design(self) -> Design:
        """Return the timetable as [time, count] pairs, one for each interval."""
        pairs = zip(self.intervals.starts.tolist(), self.servers.tolist(), strict=True)
        return Design(timetable=[list(pair) for pair in pairs])

    def instruction(self) -> str:
        """Return the clause of a verdict that advises this timetable."""
        advised = f"{hours_text(self.server_hours)} {self.intervals.hours_in_words}"
        return f"use a timetable of {advised} in place of {hours_text(self.server_hours_before)}"

    def why_impossible(self) -> str:
        """Return the sentence of a verdict that names the `obstacle`, if there is one."""
        return f"No timetable meets the caps: {self.obstacle}." if self.obstacle else ""

    def in_changes(self, changes: Sequence[Change]) -> tuple[Change, ...]:
        """Return the changes, with those that make up a timetable told as one, in server-hours."""
        others = [change for change in changes if change.key not in ("servers", "repeat")]
        if not self.is_new:
            return tuple(others)
        before = round(self.server_hours_before, 2)
        return (Change(None, SERVER_HOURS, before, round(self.server_hours, 2)), *others)

    def rows(self) -> list[dict[str, object]]:
        """Return a row for each interval, as timetable.csv has them."""
        figure_name = self.key.removeprefix("max_")
        columns = {
            "time": self.intervals.starts.tolist(),
            "servers": self.servers.tolist(),
            "label": [self.intervals.label(index) for index in range(self.intervals.size)],
            "roster": self.roster.tolist(),
            "before": self.servers_before.round(2).tolist(),
            "erlang_c": self.erlang_c_servers.tolist(),
            "load": self.load.round(3).tolist(),
            figure_name: self.figure.round(6).tolist(),
            f"{figure_name}_before": self.figure_before.round(6).tolist(),
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def view(self) -> dict[str, object]:
        """Return the key that these findings add to `Advice.details`."""
        staffing = {
            "repeat": self.intervals.repeat,
            "interval": self.intervals.interval,
            "server_hours": self.server_hours,
            "server_hours_before": self.server_hours_before,
            "erlang_c_hours": self.erlang_c_hours,
            "fcfs_hours": self.fcfs_hours,
            "saved_hours": self.saved_hours,
            "shrinkage": self.shrinkage,
            "roster_hours": self.intervals.hours(self.roster),
            "held_out": asdict(self.held_out) if self.held_out else None,
            "obstacle": self.obstacle or None,
            "intervals": self.rows(),
        }
        return {"staffing": staffing}
