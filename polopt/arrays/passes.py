"""The mean course of one pass of a polling table, where no limit cuts a visit short.

y_j is the length of the interval in which queue j's waiting customers arrived. A visit to queue i,
whose load is r_i, lasts V with E[V | y] = t_i y_i, where t_i is r_i if it is gated and
r_i / (1 - r_i) if it is exhaustive. After the visit and its switchover S, every other y_j has grown
by V + S, and y_i is V + S (gated) or S (exhaustive). So a pass is linear in y.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats

# Memory grows with the square of the queues, and is about 0.7 GB at this many.
MOST_QUEUES = 3000


class _Visit(NamedTuple):
    """One entry of the polling table, in Python's own numbers, which are quicker one at a time."""

    queue: int
    slope: float  # t_i
    gated: bool
    walk: float  # the mean switchover after it


class TablePass:
    """One pass of the table, in O(queues) a visit.

    What all the y_j gain alike is kept apart as `gained`, so that a visit rewrites only its own
    queue's entry. The true y_j is always the stored one plus `gained`.
    """

    def __init__(self, ring: Ring, walks: Floats) -> None:
        gated = ring.queues["gated"]
        loads = ring.loads
        self.slopes = np.where(gated, loads, loads / (1 - loads))
        self.size = len(loads)
        columns = (ring.table, self.slopes[ring.table], gated[ring.table], walks)
        self.visits = list(map(_Visit, *(column.tolist() for column in columns)))

    def steady_state(self) -> tuple[Floats, NDArray[np.floating]]:
        """Return A of E[y after a cycle] = A y + c, and the y that a cycle reproduces."""
        # Each row gives a y_j in terms of y at the start, with the constant in its last column.
        rows = np.eye(self.size, self.size + 1)
        gained = np.zeros(self.size + 1)
        for i, slope, gated, walk in self.visits:
            duration = slope * (rows[i] + gained)
            rows[i] = -gained  # y_i restarts from zero as the visit begins,
            if not gated:
                rows[i] -= duration  # or as it ends
            gained += duration
            gained[-1] += walk
        rows += gained
        matrix = np.ascontiguousarray(rows[:, :-1])
        return matrix, np.linalg.solve(np.eye(self.size) - matrix, rows[:, -1])

    def means(self, start: NDArray[np.floating]) -> Floats:
        """Return E[y_i] at each visit, given E[y] at the start of the cycle."""
        y = start.tolist()
        gained = 0.0
        means = []
        for i, slope, gated, walk in self.visits:
            mean = y[i] + gained
            means.append(mean)
            duration = slope * mean
            y[i] = -gained
            if not gated:
                y[i] -= duration
            gained += duration + walk
        return np.array(means)


def work_at_walks(ring: Ring) -> Floats:
    """Return the mean work in the whole ring as each walk begins."""
    walks, _ = ring.walk_moments()
    load = ring.loads.sum()
    cycle = TablePass(ring, walks)
    _, start = cycle.steady_state()
    visit_times = cycle.slopes[ring.table] * cycle.means(start)
    # Work grows at the load while the server walks, and falls at 1 - load while it serves.
    walked = np.cumsum(walks) - walks
    gained = load * walked - (1 - load) * np.cumsum(visit_times)
    return np.asarray(ring.loads @ start + gained)
