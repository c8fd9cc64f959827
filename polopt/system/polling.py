"""A polling system: one server that walks round its queues."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self, cast

import numpy as np
from pydantic import field_validator, model_validator

from polopt.arrays.objectives import RING_OBJECTIVES, Stakes
from polopt.arrays.ring import QUEUE, UNLIMITED, Ring
from polopt.arrays.times import Time, as_time
from polopt.runtime.errors import ModelError, located
from polopt.system.description import (
    MAX_VISITS,
    ONE_OR_MORE,
    Amount,
    Batch,
    Count,
    Name,
    Positive,
    Scv,
    Share,
    TimeValue,
)
from polopt.system.design import Design
from polopt.system.model import Model
from polopt.system.queues import Traffic, members

MAX_TOTAL_BUFFER = 50_000_000

Pin = Literal["limit", "buffer", "hold_time", "discipline", "position"]


class Queue(Traffic):
    """One queue of a polling system. docs/model-files.md describes each key."""

    batch: Batch = 1.0
    batch_dist: Literal["fixed", "geometric"] = "fixed"
    switchover: TimeValue = 0.0
    switchover_scv: Scv = 0.0
    discipline: Literal["exhaustive", "gated"] = "exhaustive"
    limit: Count | None = None
    hold_time: Positive | None = None
    buffer: Count | None = None
    max_loss: Share | None = None
    pin: Annotated[tuple[Pin, ...], ONE_OR_MORE] = ()
    min_limit: Count | None = None
    max_limit: Count | None = None
    min_buffer: Count | None = None
    max_buffer: Count | None = None
    min_hold_time: Positive | None = None
    max_hold_time: Positive | None = None
    max_visits: Count | None = None

    @model_validator(mode="after")
    def _check_queue(self) -> Self:
        if self.batch_dist == "fixed" and not self.batch.is_integer():
            raise ModelError(
                f"key 'batch': a fixed batch is a whole number, got {self.batch:g}; "
                'for a mean, set batch_dist = "geometric"'
            )
        for key in ("limit", "buffer", "hold_time"):
            low, high = getattr(self, f"min_{key}"), getattr(self, f"max_{key}")
            if low is not None and high is not None and low > high:
                raise ModelError(f"key 'min_{key}': {low} is above max_{key} = {high}")
        return self

    @property
    def switchover_time(self) -> Time:
        return as_time(self.switchover, self.switchover_scv)


class RingModel(Model):
    """A model that runs as a polling system: that system itself, or a token protocol."""

    def to_polling(self) -> PollingSystem:
        """The queues, their search bounds and the goal, in the polling system's terms."""
        raise NotImplementedError

    def to_arrays(self) -> Ring:
        return self.to_polling().to_arrays()

    def with_design(self, ring: Ring) -> Self:
        """This model with the settings that a search left in `ring`."""
        raise NotImplementedError

    def decisions(self) -> tuple[str, ...]:
        """What the search varies, in the polling system's terms."""
        return self.goal.vary or ("limits",)

    def settings(self) -> Mapping[str, object]:
        """The design under a protocol's own names."""
        return {}

    def design(self) -> Design:
        ring = self.to_arrays()

        def by_name(field: str, words: Mapping[object, object]) -> dict[str, object]:
            values = (words.get(value, value) for value in ring.queues[field].tolist())
            return dict(zip(ring.names, values, strict=True))

        design = {
            "limits": by_name("limit", {UNLIMITED: None}),
            "buffers": by_name("buffer", {UNLIMITED: None}),
            "hold_times": by_name("hold_time", {math.inf: None}),
            "disciplines": by_name("gated", {False: "exhaustive", True: "gated"}),
            "order": [ring.names[index] for index in ring.table],
        }
        return cast(Design, {**design, **self.settings()})


class PollingSystem(RingModel):
    """Queues that one server visits in a fixed cyclic `order`; repeats make a polling table."""

    KIND: ClassVar[str] = "polling"
    MEMBER: ClassVar[type[Queue]] = Queue

    queues: tuple[Queue, ...]
    order: tuple[Name, ...] | None = None
    switchover_matrix: tuple[tuple[Amount, ...], ...] | None = None

    @field_validator("queues", mode="plain")
    @classmethod
    def _expand(cls, entries: object) -> tuple[Queue, ...]:
        return members(Queue, entries)

    @model_validator(mode="after")
    def _check_system(self) -> Self:
        size = len(self.queues)
        if self.order is not None:
            if len(self.order) > MAX_VISITS:
                raise ModelError(f"key 'order': a table holds at most {MAX_VISITS} visits")
            self.check_order(self.order, repeats=True)
        matrix = self.switchover_matrix
        if matrix is not None and {len(matrix), *map(len, matrix)} != {size}:
            raise ModelError(f"key 'switchover_matrix': it needs {size} rows of {size} times")
        if sum(queue.buffer or 0 for queue in self.queues) > MAX_TOTAL_BUFFER:
            raise ModelError(f"key 'buffer': a model holds at most {MAX_TOTAL_BUFFER} places")
        with located("[optimize]"):
            self._check_goal()
        return self

    def _check_goal(self) -> None:
        self.goal.check(
            self.KIND,
            ("max_limit", "max_buffer", "max_visits", "max_rotation", "total_buffer"),
            ("limits", "buffers", "order", "table", "hold_times", "disciplines"),
            RING_OBJECTIVES,
        )
        visits, size = self.goal.max_visits, len(self.queues)
        if visits is not None and not size <= visits <= MAX_VISITS:
            raise ModelError(f"key 'max_visits': must be from {size} to {MAX_VISITS}, got {visits}")

    def to_polling(self) -> PollingSystem:
        return self

    def to_arrays(self) -> Ring:
        arrivals = tuple(queue.arrival_time for queue in self.queues)
        services = tuple(queue.service_time for queue in self.queues)
        walks = tuple(queue.switchover_time for queue in self.queues)
        rows = np.zeros(len(self.queues), QUEUE)
        rows["event_rate"] = [queue.event_rate for queue in self.queues]
        rows["arrival_scv"] = [time.scv for time in arrivals]
        rows["batch"] = [queue.batch for queue in self.queues]
        rows["geometric"] = [queue.batch_dist == "geometric" for queue in self.queues]
        rows["service"] = [time.mean for time in services]
        rows["service_scv"] = [time.scv for time in services]
        rows["switchover"] = [time.mean for time in walks]
        rows["switchover_scv"] = [time.scv for time in walks]
        rows["gated"] = [queue.discipline == "gated" for queue in self.queues]
        rows["limit"] = [queue.limit or UNLIMITED for queue in self.queues]
        rows["hold_time"] = [queue.hold_time or math.inf for queue in self.queues]
        rows["buffer"] = [queue.buffer or UNLIMITED for queue in self.queues]
        return Ring(
            names=self.names,
            queues=rows,
            table=np.array(self.indices(self.order)),
            matrix=None if self.switchover_matrix is None else np.array(self.switchover_matrix),
            arrival_times=arrivals,
            service_times=services,
            switchover_times=walks,
            stakes=Stakes.of(self.queues, rows["event_rate"] * rows["batch"]),
        )

    def with_design(self, ring: Ring) -> Self:
        changes = {
            name: {
                "limit": None if row["limit"] == UNLIMITED else int(row["limit"]),
                "buffer": None if row["buffer"] == UNLIMITED else int(row["buffer"]),
                "hold_time": None if row["hold_time"] == math.inf else float(row["hold_time"]),
                "discipline": "gated" if row["gated"] else "exhaustive",
            }
            for name, row in zip(self.names, ring.queues, strict=True)
        }
        tuned = self.replace_queues(changes)
        if ring.table.tolist() == self.indices(self.order):
            return tuned
        return tuned.replace(order=[self.names[index] for index in ring.table])

    def remarks(self) -> tuple[str, ...]:
        if self.switchover_matrix and any(queue.switchover_time.mean for queue in self.queues):
            return ("switchover_matrix sets every mean walk, in place of the queues' switchover.",)
        return ()
