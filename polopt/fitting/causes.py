"""Split all the waiting in a log into its causes.

The first part of each wait is its delay, if the class has one. Each later moment goes to the first
of these that holds: nobody is on duty; every server on duty is busy; the customer's class is at its
cap, or its pool is full. What is left was spent beside a free server, and is unexplained.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.arrays.times import Bools, Floats
from polopt.fitting.counts import area_until, count_open
from polopt.fitting.duty import Activity

# Each cause's key, and its name for people.
CAUSES = {
    "busy": "every server busy",
    "off_duty": "nobody on duty",
    "held": "held by a cap or a pool",
    "delay": "a delay, not queueing",
    "unexplained": "unexplained",
}


class Limit(NamedTuple):
    """Rows of a log that together may hold only so many servers."""

    rows: Bools
    servers: int


@dataclass(frozen=True)
class Causes:
    """For each cause, the time that all customers together waited in each stretch of the log."""

    waited: dict[str, Floats]

    @property
    def total(self) -> float:
        return float(sum(times.sum() for times in self.waited.values()))

    @property
    def shares(self) -> dict[str, float]:
        """Each cause's share of all the waiting. They add up to 1, unless nobody waited."""
        total = self.total or 1.0
        return {cause: float(times.sum()) / total for cause, times in self.waited.items()}


def split_waiting(
    activity: Activity, on_duty: Timetable, limits: Sequence[Limit], edges: Floats
) -> dict[str, Floats]:
    """Return the waiting for a server by cause, in the stretches between these edges.

    The activity's arrivals must be the times at which customers could first be served. No row may
    come under two of the `limits`.
    """
    waited = {cause: np.zeros(len(edges) - 1) for cause in CAUSES}
    bounds = np.append(edges, activity.wait_ends.max())
    shared_times = np.unique(np.concatenate([bounds, activity.busy.times, on_duty.times]))
    unlimited = np.ones(len(activity.log), dtype=bool)
    for limit in limits:
        unlimited &= ~limit.rows
    for rows, servers in (*limits, Limit(unlimited, 0)):
        held = activity.held_by(rows, activity.margin) if servers else None
        times = np.union1d(shared_times, held.times) if held else shared_times
        lengths = np.diff(area_until(activity.number_waiting(rows), times))
        has_waiting = lengths > 0
        starts = times[:-1][has_waiting]
        lengths = lengths[has_waiting]
        counts = on_duty.at(starts)
        conditions = {"off_duty": counts == 0, "busy": activity.busy.at(starts) >= counts}
        if held:
            conditions["held"] = held.at(starts) >= servers
        conditions["unexplained"] = np.ones(len(starts), dtype=bool)

        stretch = np.searchsorted(edges[1:-1], starts, side="right")
        for cause, holds in conditions.items():
            waited[cause] += np.bincount(stretch, np.where(holds, lengths, 0), len(edges) - 1)
            lengths = np.where(holds, 0, lengths)
    return waited


def time_in_stretches(starts: Floats, lengths: Floats, edges: Floats) -> Floats:
    """Return how much of these spans falls in each stretch. The last takes all that comes later."""
    ends = starts + lengths
    bounds = np.append(edges[:-1], max(edges[-1], ends.max()))
    return np.diff(area_until(count_open(starts, ends), bounds))
