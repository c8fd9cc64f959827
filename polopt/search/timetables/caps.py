"""The caps that a timetable must meet, and what each customer of a replay adds to their figures."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.capacity import HOLD_TOLERANCE
from polopt.arrays.classes import Classes
from polopt.arrays.objectives import Stakes
from polopt.arrays.sources import UNLIMITED
from polopt.arrays.times import Bools, Floats, Ints
from polopt.search.timetables.parameters import TIMETABLE
from polopt.simulation.replay import PriorityReplay
from polopt.system.intervals import Intervals


class Cap(NamedTuple):
    """A cap on one figure of one class.

    One that `is_stated` is the model's own. The others keep the search from saving hours by losing
    customers, or by leaving work undone. A cap that is not `by_interval` holds only overall.
    """

    key: str
    queue: int
    limit: float
    is_stated: bool = True
    by_interval: bool = True

    @property
    def fewest_customers(self) -> float:
        """How many customers it takes to judge it."""
        if self.key in ("max_late", "max_loss") and self.limit:
            return max(TIMETABLE.fewest_at_the_cap / self.limit, TIMETABLE.fewest_customers)
        return TIMETABLE.fewest_customers


def loss_caps(classes: Classes, scorer: Scorer) -> list[Cap]:
    """Return the caps that hold each class with no `max_loss` to what it loses today, overall."""
    return [
        Cap("max_loss", queue, most_loss, is_stated=False, by_interval=False)
        for queue, most_loss in enumerate(scorer.most_loss)
        if most_loss < math.inf and classes.lossy[queue]
    ]


def caps_of(classes: Classes, scorer: Scorer, intervals: Intervals) -> list[Cap]:
    """Return the model's caps, and those that guard the classes which have too few."""
    stakes = classes.stakes
    caps = [
        Cap(key, queue, float(getattr(stakes, key)[queue]))
        for key, queues in stakes.capped.items()
        for queue in queues.tolist()
    ]
    # A backlog that grows from repeat to repeat soon takes a class's mean wait over half a day.
    capped_queues = {cap.queue for cap in caps}
    for queue in np.flatnonzero(classes.active).tolist():
        if queue not in capped_queues:
            caps.append(
                Cap("max_wait", queue, intervals.day / 2, is_stated=False, by_interval=False)
            )
    # One who gives up is late, so a `max_late` guards each interval unless there is a buffer.
    is_guarded = (stakes.max_late < math.inf) & (classes.buffers == UNLIMITED)
    for cap in loss_caps(classes, scorer):
        if not is_guarded[cap.queue]:
            limit = TIMETABLE.loss_in_an_interval * cap.limit
            caps.append(cap._replace(limit=limit, by_interval=True))
    return caps


@dataclass(frozen=True, eq=False)
class Customers:
    """The customers of one replay. One who was lost left at `start`, and has an `end` of NaN."""

    queue: Ints
    arrival: Floats
    start: Floats
    end: Floats

    @classmethod
    def replayed(cls, classes: Classes, seed: int) -> Customers:
        """Return those who come between the log's first arrival and its last."""
        experiment = PriorityReplay(classes)
        run, _ = experiment.traced(seed, len(experiment.replay.arrival))
        start, end, queue, arrival = run.trace.T
        scale = experiment.clock.scale
        customers = cls(queue.astype(np.int64), arrival / scale, start / scale, end / scale)
        if (classes.sources.logged | ~classes.active).all():
            return customers
        # Classes with a rate of their own also come before the log begins, and after it ends.
        logged = experiment.replay.arrival
        slack = 1e-9 * logged.max()
        is_inside = customers.arrival >= logged.min() - slack
        is_inside &= customers.arrival <= logged.max() + slack
        return cls(*(column[is_inside] for column in vars(customers).values()))

    def terms(self, key: str, stakes: Stakes) -> tuple[Floats | Bools, Bools]:
        """Return what each adds to the figure that a key caps, and which count in that mean.

        As in a `Result`, one who gives up is late, and one whom a buffer turns away is only lost.
        """
        is_served = ~np.isnan(self.end)
        if key == "max_loss":
            return ~is_served, np.ones(len(is_served), dtype=bool)
        if key == "max_wait":
            return np.where(is_served, self.start - self.arrival, 0.0), is_served
        if key == "max_completion":
            return np.where(is_served, self.end - self.arrival, 0.0), is_served
        done = self.start
        if stakes.by_completion.any():
            done = np.where(stakes.by_completion[self.queue], self.end, self.start)
        is_overdue = done - self.arrival > (stakes.deadline * HOLD_TOLERANCE)[self.queue]
        gave_up = ~is_served & (self.start > self.arrival)
        return is_overdue | gave_up, is_served | gave_up
