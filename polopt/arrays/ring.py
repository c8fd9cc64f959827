"""A polling system as plain arrays: what the kernels and the search's inner loop work on.

Notation, used throughout the polling code: queue i has customer rate a_i, mean service b_i, load
r_i = a_i b_i and limit k_i. r is the total load, s the mean switchover of one pass of the table,
C = s / (1 - r) the mean cycle, and n_i = a_i C the mean number served in a cycle.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polopt.arrays.objectives import Budget, Stakes
from polopt.arrays.results import Result
from polopt.arrays.sources import UNLIMITED as UNLIMITED
from polopt.arrays.sources import Sources, batch_dispersion
from polopt.arrays.times import Bools, Floats, Ints, Time

Records = NDArray[Any]


# How a station's rotation timer runs.
NO_TIMER = 0
CARRY_LATENESS = 1  # FDDI: a late token grants nothing and leaves the timer running
RESTART_ALWAYS = 2  # PROFIBUS: the timer restarts at every arrival of the token

QUEUE = np.dtype(
    [
        ("event_rate", "f8"),
        ("arrival_scv", "f8"),
        ("batch", "f8"),
        ("service", "f8"),
        ("service_scv", "f8"),
        ("switchover", "f8"),
        ("switchover_scv", "f8"),
        ("limit", "i8"),
        ("hold_time", "f8"),
        ("buffer", "i8"),
        ("quantum", "f8"),  # deficit round robin's credit for a visit; infinite if there is none
        ("line", "i8"),  # the queue whose line its customers stand in, by default its own
        ("lead_in", "f8"),  # the first part of each service, which counts as waiting
        ("release", "f8"),  # extra time after a visit that served someone
        ("probe_time", "f8"),  # extra time after each of `probe_run` visits in a row ...
        ("probe_run", "i8"),
        ("probe_rest", "i8"),  # ... and then none for this many
        ("probe_group", "i8"),  # queues with the same number above 0 probe in step
        ("geometric", "?"),
        ("gated", "?"),
        ("finish_in_time", "?"),  # after the first, a service starts only if it ends in time
        ("reads_timer", "?"),  # the token reaches a station here, which sets its allowance
        ("uses_timer", "?"),  # services start only while the allowance lasts
        ("one_when_late", "?"),  # ... but the first always does
    ],
    align=True,
)


def unlimited_as_infinite(values: Records) -> Floats:
    """Return limits or sizes as floats, with infinity for `UNLIMITED`."""
    return np.where(values == UNLIMITED, math.inf, values)


@dataclass(frozen=True, eq=False)
class Ring:
    """A polling system as plain arrays.

    Attributes
    ----------
    queues
        One `QUEUE` record for each queue.
    table
        The queue of each visit, in the order of one pass.
    matrix
        The mean switchover from each queue to each other; None if each queue has its own.
    arrival_times, service_times, switchover_times
        Each queue's distributions, of which `queues` has the means and the scvs.
    """

    names: tuple[str, ...]
    queues: Records
    table: Ints
    matrix: Floats | None
    arrival_times: tuple[Time, ...]
    service_times: tuple[Time, ...]
    switchover_times: tuple[Time, ...]
    stakes: Stakes
    sources: Sources
    stays: bool = False  # the server skips empty queues, and rests when all are empty
    timer_rule: int = NO_TIMER
    target_rotation: float = math.inf
    target_range: tuple[float, float] = (math.inf, math.inf)  # where a search may set it
    overrun: float = 0.0  # how far frames already begun can carry a rotation past the target

    @property
    def rates(self) -> Floats:
        """Each queue's rate of customers, a_i; only an upper bound if it never runs dry."""
        return self.stakes.rates

    @property
    def loads(self) -> Floats:
        return np.asarray(self.rates * self.queues["service"])

    @property
    def active(self) -> Bools:
        """Which queues have traffic."""
        return self.rates > 0

    @property
    def services(self) -> Floats:
        return np.asarray(self.queues["service"])

    @property
    def service_scvs(self) -> Floats:
        return np.asarray(self.queues["service_scv"])

    @property
    def arrival_scvs(self) -> Floats:
        return np.asarray(self.queues["arrival_scv"])

    @property
    def batches(self) -> Floats:
        """Each queue's mean number of customers in one arrival."""
        return self.stakes.batches

    @property
    def lead_ins(self) -> Floats:
        """The first part of each queue's service, which counts as waiting."""
        return np.asarray(self.queues["lead_in"])

    @property
    def servers(self) -> int:
        return 1

    @property
    def batch_dispersion(self) -> Floats:
        """Each queue's d_i = E[batch^2] / E[batch]."""
        return batch_dispersion(self.queues["batch"], self.queues["geometric"])

    @property
    def visited(self) -> Bools:
        """Which queues have a line of their own, and so a place in the table."""
        return np.asarray(self.queues["line"] == np.arange(len(self.queues)))

    @cached_property
    def lossy(self) -> Bools:
        """Which queues lose what cannot be served, and so have no backlog that can grow."""
        return self.sources.lossy(self.queues["buffer"][self.queues["line"]])

    def held_up_by(self, overloaded: Bools) -> Bools:
        """Return the queues whose waits grow without end if those of the `overloaded` do.

        They are those in the same line, and all if nothing bounds a visit to it.
        """
        if (overloaded & self.unbroken_batches()).any():
            return self.active
        lines = self.queues["line"]
        return np.asarray(self.active & np.isin(lines, lines[overloaded]))

    def line_sums(self, values: Floats) -> Floats:
        """Return each line's total, at the queue that is visited for it; 0 at those that join."""
        return np.asarray(np.bincount(self.queues["line"], values, len(self.queues)), dtype=float)

    def line_services(self) -> Floats:
        """Return the longest mean service among the streams of each queue's own line."""
        # A queue with no traffic counts only if its whole line has none.
        is_silent_line = self.line_sums(self.rates) == 0
        longest = np.where(self.active | is_silent_line, self.services, 0.0)
        np.maximum.at(longest, self.queues["line"], np.where(self.active, self.services, 0.0))
        return longest

    def unbroken_batches(self) -> Bools:
        """Return where a batch is never lost in part, and is served to its end once begun."""
        line = self.queues[self.queues["line"]]
        no_count = (line["limit"] == UNLIMITED) & (line["buffer"] == UNLIMITED)
        no_time = (line["hold_time"] == math.inf) & (line["quantum"] == math.inf)
        return np.asarray(no_count & no_time & ~line["uses_timer"])

    @property
    def visit_counts(self) -> Ints:
        """The visits that each queue's line gets in a pass of the table."""
        return np.asarray(np.bincount(self.table, minlength=len(self.queues))[self.queues["line"]])

    @property
    def walks(self) -> Floats:
        """The mean switchover after each visit, without probes."""
        if self.matrix is None:
            return self.queues["switchover"][self.table]
        return self.matrix[self.table, np.roll(self.table, -1)]

    @property
    def probe_shares(self) -> Floats:
        """The share of each queue's visits that a probe follows."""
        run = self.queues["probe_run"]
        return np.asarray(run / np.maximum(run + self.queues["probe_rest"], 1))

    def walk_moments(self) -> tuple[Floats, Floats]:
        """Return the mean and variance of the time after each visit, with its probes."""
        mean = self.walks
        variance = mean * mean * self.queues["switchover_scv"][self.table]
        if self.queues["probe_run"].any():
            share = self.probe_shares[self.table]
            time = self.queues["probe_time"][self.table]
            return mean + share * time, variance + share * (1 - share) * time**2
        return mean, variance

    def full_visits(self) -> Floats:
        """Return each queue's full visit: limit x mean service, or a shorter hold or quantum."""
        limit = self.queues["limit"]
        services = self.services if self.visited.all() else self.line_services()
        by_count = np.where(limit == UNLIMITED, math.inf, limit * services)
        by_time = np.minimum(self.queues["hold_time"], self.queues["quantum"])
        return np.asarray(np.minimum(by_count, by_time))

    def vain_share(self, result: Result) -> float:
        """Return roughly the share of time spent walking to queues that turn out to be empty.

        A visit finds nobody with probability about exp(-events that come between two visits).
        """
        cycle = result.cycle["mean"]
        if not 0 < cycle < math.inf:
            return 0.0
        events_per_visit = self.line_sums(self.queues["event_rate"]) * cycle / self.visit_counts
        customers_per_visit = self.line_sums(self.rates) * cycle / self.visit_counts
        # Under a limit, at least this share of the visits must serve someone.
        least_used = customers_per_visit / self.queues["limit"]
        empty_chance = np.minimum(np.exp(-events_per_visit), np.maximum(1 - least_used, 0))
        next_queues = np.roll(self.table, -1)
        return float(self.walks @ empty_chance[next_queues] / cycle)

    def full_rotation(self) -> float:
        """Return the rotation with every visit full and every probe made.

        That is what `max_rotation` caps. Under a rotation timer it is the timer's own bound.
        """
        if self.timer_rule == CARRY_LATENESS:
            return 2 * self.target_rotation
        if self.timer_rule == RESTART_ALWAYS:
            return self.target_rotation + self.overrun + float(self.walks.sum())
        visits = self.full_visits() + self.queues["release"] + self.queues["probe_time"]
        return float(visits[self.table].sum() + self.walks.sum())

    def reserved_time(self) -> float:
        """Return what must fit in FDDI's target: allocations, an empty rotation and one frame."""
        if self.timer_rule != CARRY_LATENESS:
            return 0.0
        holds = self.queues["hold_time"]
        return float(holds[holds < math.inf].sum() + self.walks.sum() + self.overrun)

    def total_buffer(self) -> float:
        """Return the places in all the lines' buffers; infinite if any is unlimited."""
        buffers = self.queues["buffer"][self.visited]
        return math.inf if buffers.max() == UNLIMITED else float(buffers.sum())

    def sizes(self) -> dict[str, float]:
        """Return the objectives that follow from the settings alone."""
        return {"rotation": self.full_rotation(), "total_buffer": self.total_buffer()}

    def budgets(self, max_rotation: float | None, total_buffer: float | None) -> list[Budget]:
        """Return the constraints on the settings alone: these two if given, and FDDI's own."""
        budgets = []
        if max_rotation is not None:
            budgets.append(Budget("max_rotation", self.full_rotation(), max_rotation))
        if total_buffer is not None:
            budgets.append(Budget("total_buffer", self.total_buffer(), total_buffer))
        reserved = self.reserved_time()
        if reserved:
            budgets.append(Budget("target_rotation", reserved, self.target_rotation))
        return budgets

    def with_columns(self, **columns: ArrayLike) -> Ring:
        """Return a copy with some fields of the queues replaced."""
        queues = self.queues.copy()
        for field, values in columns.items():
            queues[field] = values
        return replace(self, queues=queues)

    def scaled(self, factor: float) -> Ring:
        """Return the same ring with `factor` times the traffic.

        The times between arrivals stay as they are, since only their shape is ever used.
        """
        return self._with_sources(self.sources.scaled(factor), self.sources.growth(factor))

    def with_timers(self, periods: Floats, phases: Floats) -> Ring:
        """Return the same ring with other timers. Queues with none keep an infinite period."""
        sources, growth = self.sources.retimed(periods, phases)
        return self._with_sources(sources, growth)

    def _with_sources(self, sources: Sources, growth: Floats) -> Ring:
        ring = self.with_columns(event_rate=self.queues["event_rate"] * growth)
        stakes = replace(self.stakes, rates=self.rates * growth)
        return replace(ring, stakes=stakes, sources=sources)

    def features(self) -> dict[str, Bools]:
        """Return which queues have each of the ring's features beyond the classic model."""
        return self._features

    @cached_property
    def _features(self) -> dict[str, Bools]:
        queues = self.queues
        active = self.active
        fed = self.line_sums(self.rates) > 0  # a line may have only the traffic that joins it
        sampled = np.array([time.is_discrete for time in self.arrival_times])
        features = {
            **self.sources.features(active),
            "shared lines": ~self.visited,
            "resting server": active & self.stays,
            "quanta": fed & (queues["quantum"] < math.inf),
            "limits": fed & (queues["limit"] != UNLIMITED),
            "hold times": fed & (queues["hold_time"] < math.inf),
            "finite buffers": fed & (queues["buffer"] != UNLIMITED),
            "batches": active & (queues["batch"] > 1),
            "renewal arrivals": active & ((queues["arrival_scv"] != 1) | sampled),
            "repeated visits": self.visit_counts > 1,
            "address polling": queues["probe_run"] > 0,
            "delayed token release": fed & (queues["release"] > 0),
            "rotation timers": fed & queues["uses_timer"],
        }
        return {feature: where for feature, where in features.items() if where.any()}
