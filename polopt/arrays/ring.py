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


@dataclass(frozen=True, eq=False)
class Ring:
    """`queues` has one `QUEUE` record each; `table` lists the queue of each visit."""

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
        """a_i, in customers. For a source that never runs dry it is only an upper bound."""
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
    def batches(self) -> Floats:
        return self.stakes.batches

    @property
    def lead_ins(self) -> Floats:
        return np.asarray(self.queues["lead_in"])

    @property
    def servers(self) -> int:
        return 1

    @property
    def batch_dispersion(self) -> Floats:
        """d_i = E[batch^2] / E[batch]."""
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
        """The queues whose waits grow without end if these do: those in the same line, and all if
        nothing bounds a visit to it."""
        if (overloaded & self.unbroken_batches()).any():
            return self.active
        return np.asarray(
            self.active & np.isin(self.queues["line"], self.queues["line"][overloaded])
        )

    def line_sums(self, values: Floats) -> Floats:
        """Each line's total, at the queue that is visited for it; 0 at the queues that join."""
        return np.asarray(np.bincount(self.queues["line"], values, len(self.queues)), dtype=float)

    def line_services(self) -> Floats:
        """The longest mean service among the streams of each queue's own line."""
        services = np.where(self.active | (self.line_sums(self.rates) == 0), self.services, 0.0)
        np.maximum.at(services, self.queues["line"], np.where(self.active, self.services, 0.0))
        return services

    def unbroken_batches(self) -> Bools:
        """Where a batch is never lost in part, and is served to its end once it has begun."""
        line = self.queues[self.queues["line"]]
        free = (line["limit"] == UNLIMITED) & (line["buffer"] == UNLIMITED) & ~line["uses_timer"]
        return np.asarray(free & (line["hold_time"] == math.inf) & (line["quantum"] == math.inf))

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
        """Mean and variance of the time from the end of each visit to the next, with probes."""
        mean = self.walks
        variance = mean * mean * self.queues["switchover_scv"][self.table]
        if self.queues["probe_run"].any():
            share = self.probe_shares[self.table]
            time = self.queues["probe_time"][self.table]
            return mean + share * time, variance + share * (1 - share) * time**2
        return mean, variance

    def full_visits(self) -> Floats:
        """Each queue's full visit: limit x mean service, or the hold time or quantum if less."""
        limit = self.queues["limit"]
        services = self.services if self.visited.all() else self.line_services()
        served = np.where(limit == UNLIMITED, math.inf, limit * services)
        return np.asarray(
            np.minimum(served, np.minimum(self.queues["hold_time"], self.queues["quantum"]))
        )

    def vain_share(self, result: Result) -> float:
        """Roughly the share of time spent walking to queues that turn out to be empty.

        A visit finds nobody with probability about exp(-events that come between two visits).
        """
        cycle = result.cycle["mean"]
        if not 0 < cycle < math.inf:
            return 0.0
        events = self.line_sums(self.queues["event_rate"]) * cycle / self.visit_counts
        full = self.line_sums(self.rates) * cycle / self.visit_counts / self.queues["limit"]
        empty = np.minimum(np.exp(-events), np.maximum(1 - full, 0))
        return float(self.walks @ empty[np.roll(self.table, -1)] / cycle)

    def full_rotation(self) -> float:
        """The rotation with every visit full and every probe made: what `max_rotation` caps.

        Under a rotation timer it is the timer's own bound.
        """
        if self.timer_rule == CARRY_LATENESS:
            return 2 * self.target_rotation
        if self.timer_rule == RESTART_ALWAYS:
            return self.target_rotation + self.overrun + float(self.walks.sum())
        each = self.full_visits() + self.queues["release"] + self.queues["probe_time"]
        return float(each[self.table].sum() + self.walks.sum())

    def reserved_time(self) -> float:
        """What must fit within FDDI's target: the allocations, an empty rotation and one frame."""
        if self.timer_rule != CARRY_LATENESS:
            return 0.0
        holds = self.queues["hold_time"]
        return float(holds[holds < math.inf].sum() + self.walks.sum() + self.overrun)

    def total_buffer(self) -> float:
        buffers = self.queues["buffer"][self.visited]
        return math.inf if buffers.max() == UNLIMITED else float(buffers.sum())

    def sizes(self) -> dict[str, float]:
        """The objectives that follow from the settings alone."""
        return {"rotation": self.full_rotation(), "total_buffer": self.total_buffer()}

    def budgets(self, max_rotation: float | None, total_buffer: float | None) -> list[Budget]:
        budgets = []
        if max_rotation is not None:
            budgets.append(Budget("max_rotation", self.full_rotation(), max_rotation))
        if total_buffer is not None:
            budgets.append(Budget("total_buffer", self.total_buffer(), total_buffer))
        if reserved := self.reserved_time():
            budgets.append(Budget("target_rotation", reserved, self.target_rotation))
        return budgets

    def with_columns(self, **columns: ArrayLike) -> Ring:
        """A copy with some fields of the queues replaced."""
        queues = self.queues.copy()
        for field, values in columns.items():
            queues[field] = values
        return replace(self, queues=queues)

    def scaled(self, factor: float) -> Ring:
        """The same ring with `factor` times the traffic. Streams take only a time's shape."""
        return self._with_sources(self.sources.scaled(factor), self.sources.growth(factor))

    def with_timers(self, periods: Floats, phases: Floats) -> Ring:
        """The same ring with other timers; the queues that have none keep an infinite period."""
        sources, growth = self.sources.retimed(periods, phases)
        return self._with_sources(sources, growth)

    def _with_sources(self, sources: Sources, growth: Floats) -> Ring:
        ring = self.with_columns(event_rate=self.queues["event_rate"] * growth)
        stakes = replace(self.stakes, rates=self.rates * growth)
        return replace(ring, stakes=stakes, sources=sources)

    def features(self) -> dict[str, Bools]:
        """For each feature beyond the classic model that the ring has, the queues that have it."""
        return self._features

    @cached_property
    def _features(self) -> dict[str, Bools]:
        queues = self.queues
        active = self.active
        fed = self.line_sums(self.rates) > 0  # a line may have only the traffic that joins it
        sampled = np.array([time.is_discrete for time in self.arrival_times])
        found = {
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
        return {feature: where for feature, where in found.items() if where.any()}
