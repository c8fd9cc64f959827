"""A polling system: one server that walks round its queues."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Literal, Self, cast

import numpy as np
from pydantic import field_validator, model_validator

from polopt.arrays.objectives import RING_OBJECTIVES
from polopt.arrays.results import Result
from polopt.arrays.ring import QUEUE, UNLIMITED, Ring
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError, located, unknown
from polopt.system.carried import check_carried
from polopt.system.decisions import decisions_of, line_decisions
from polopt.system.description import (
    MAX_VISITS,
    Amount,
    Name,
    key,
)
from polopt.system.design import Design, design_of, with_varied_keys
from polopt.system.model import Model
from polopt.system.polling_queue import Queue
from polopt.system.queues import members
from polopt.system.replays import Replayable
from polopt.system.traffic import (
    check_places,
    regular_stream_remarks,
    regular_streams,
    sources_of,
    stakes_of,
    timer_changes,
)

# With this share of the server's time in changeovers that serve nobody, `idle` deserves a mention.
_WASTEFUL = 0.5
# The keys of `[optimize]` that a ring takes, beside those that every kind does.
_GOAL_KEYS = (
    "max_limit",
    "max_buffer",
    "max_visits",
    "max_rotation",
    "total_buffer",
    "min_period",
    "max_period",
)


class RingModel(Model):
    """A model that runs as a polling system: that system itself, or a token protocol."""

    # The largest limit that the equipment takes. With None, unlimited service may be advised.
    HIGHEST_LIMIT: ClassVar[int | None] = None

    def to_polling(self) -> PollingSystem:
        """Return the queues, their search bounds and the goal, in the polling system's terms."""
        raise NotImplementedError

    def to_arrays(self) -> Ring:
        return self.to_polling().to_arrays()

    def with_design(self, ring: Ring) -> Self:
        """Return this model with the settings that a search left in `ring`."""
        raise NotImplementedError

    def decisions(self) -> tuple[str, ...]:
        """Return what the search varies, in the polling system's terms."""
        return self.goal.vary or ("limits",)

    def settings(self) -> Mapping[str, object]:
        """Return the design under a protocol's own names."""
        return {}

    def design(self) -> Design:
        """Return the ring's settings, followed by the protocol's names for them."""
        design = cast(Design, {**design_of(self.to_arrays()), **self.settings()})
        return with_varied_keys(design, self.members, self.decisions())


class PollingSystem(RingModel, Replayable):
    """A ring: queues that one server visits in a fixed cyclic order.

    Examples
    --------
    >>> ring = polopt.PollingSystem(queues=[{"count": 2, "rate": 0.25, "service": 1}])
    >>> polopt.evaluate(ring).wait.round(3).tolist()
    [1.0, 1.0]
    """

    KIND: ClassVar[str] = "polling"
    MEMBER: ClassVar[type[Queue]] = Queue

    queues: tuple[Queue, ...] = key(..., "The queues, one `[[queue]]` table each.")
    order: tuple[Name, ...] | None = key(
        None, "The queues as they are visited, by default in file order. Repeats make a table."
    )
    switchover_matrix: tuple[tuple[Amount, ...], ...] | None = key(
        None,
        "Mean walks from each queue (the row) to each queue (the column), in file order. It "
        "replaces every `switchover`, and the scv is that of the queue left.",
    )
    idle: Literal["walk", "stay"] = key(
        "walk",
        'With `"walk"` the server goes on round empty queues. With `"stay"` it goes straight to '
        "the next queue in the order that has a customer, and rests where it is when none has. "
        "Serving the same queue again then costs no walk.",
    )

    @field_validator("queues", mode="plain")
    @classmethod
    def _expand(cls, entries: object) -> tuple[Queue, ...]:
        return members(cls.MEMBER, entries)

    @model_validator(mode="after")
    def _check_system(self) -> Self:
        """Refuse queues, an order, a matrix and a goal that do not fit each other."""
        self._check_lines()
        check_places(self.queues)
        if self.order is not None:
            if len(self.order) > MAX_VISITS:
                raise ModelError(f"key 'order': a table holds at most {MAX_VISITS} visits")
            self.check_order(self.order, repeats=True)
        self._check_matrix()
        with located("[optimize]"):
            self._check_goal()
        return self

    def _check_matrix(self) -> None:
        """Refuse a matrix unless it is square, with a row for every queue or every visited one."""
        matrix = self.switchover_matrix
        if matrix is None:
            return
        size = len(self.queues)
        is_square = all(len(row) == len(matrix) for row in matrix)
        if not is_square or len(matrix) not in (size, len(self.ordered_names)):
            raise ModelError(f"key 'switchover_matrix': it needs {size} rows of {size} times")

    @property
    def ordered_names(self) -> tuple[str, ...]:
        """The queues that get visits, which leaves out those that join another's line."""
        return tuple(queue.name for queue in self.queues if not queue.joins)

    def _lines(self) -> list[int]:
        """Return the index of the queue that is visited for each queue's customers."""
        position = {name: index for index, name in enumerate(self.names)}
        lines = []
        for queue in self.queues:
            # A queue may join one that itself joins a third, so follow `joins` to its end.
            path = [queue.name]
            while joined := self.queues[position[path[-1]]].joins:
                with located(f"queue {path[-1]!r}: key 'joins'"):
                    if joined not in position:
                        raise ModelError(unknown("queue", joined, position))
                    if joined in path:
                        circle = [*path[path.index(joined) :], joined]
                        in_words = " joins ".join(map(repr, circle))
                        raise ModelError(f"{in_words}, which is a circle")
                path.append(joined)
            lines.append(position[path[-1]])
        return lines

    def _check_lines(self) -> None:
        """Refuse traffic that does not go with the settings of the line that it stands in."""
        for queue, line in zip(self.queues, self._lines(), strict=True):
            with located(f"queue {queue.name!r}"):
                if queue.joins and queue.name in (self.order or ()):
                    raise ModelError("key 'joins': it gets no visit, so leave it out of 'order'")
                host = self.queues[line]
                may_get_buffer = "buffers" in (self.goal.vary or ()) and "buffer" not in host.pin
                queue.check_line(host.quantum, has_buffer=bool(host.buffer) or may_get_buffer)

    def _check_goal(self) -> None:
        """Refuse a goal that a ring, or this ring, cannot have."""
        self.goal.check(self.KIND, _GOAL_KEYS, decisions_of(self.KIND), RING_OBJECTIVES)
        if self.idle == "stay" and "mean_rotation" in (self.goal.objective or ()):
            raise ModelError("key 'objective': a server with idle = \"stay\" has no mean_rotation")
        visits = self.goal.max_visits
        size = len(self.ordered_names)
        if visits is not None and not size <= visits <= MAX_VISITS:
            raise ModelError(f"key 'max_visits': must be from {size} to {MAX_VISITS}, got {visits}")

    def _matrix(self) -> Floats | None:
        """Return the mean walks with a row for every queue, or None if there is no matrix.

        The file may leave out the queues that get no visit.
        """
        if self.switchover_matrix is None:
            return None
        given = np.array(self.switchover_matrix)
        size = len(self.queues)
        if len(given) == size:
            return given
        matrix = np.zeros((size, size))
        visited = self.indices(None)
        matrix[np.ix_(visited, visited)] = given
        return matrix

    def to_polling(self) -> PollingSystem:
        return self

    def to_arrays(self) -> Ring:
        """Return the ring as arrays. A queue that a log feeds gets its mean rate and service."""
        check_carried(self)
        queues, replay = self.replayed(self.queues)
        arrivals = tuple(queue.arrival_time for queue in queues)
        services = tuple(queue.service_time for queue in queues)
        walks = tuple(queue.switchover_time for queue in self.queues)
        rows = np.zeros(len(self.queues), QUEUE)
        rows["event_rate"] = [queue.event_rate for queue in queues]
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
        rows["quantum"] = [queue.quantum or math.inf for queue in self.queues]
        rows["line"] = self._lines()
        return Ring(
            names=self.names,
            queues=rows,
            table=np.array(self.indices(self.order)),
            matrix=self._matrix(),
            arrival_times=arrivals,
            service_times=services,
            switchover_times=walks,
            stakes=stakes_of(queues),
            sources=sources_of(queues, replay),
            stays=self.idle == "stay",
        )

    def with_design(self, ring: Ring) -> Self:
        """Return this model with the lines' settings, the timers and the table of `ring`."""
        decisions = line_decisions()
        changes = {}
        for name, row in zip(self.names, ring.queues, strict=True):
            changes[name] = {
                decision.key: decision.setting(row[decision.column].item())
                for decision in decisions
            }
        tuned = self.replace_queues(changes)
        tuned = tuned.replace_queues(timer_changes(self.queues, ring.sources))
        # A model in file order gets no `order` key that it does not need.
        if ring.table.tolist() == self.indices(self.order):
            return tuned
        return tuned.replace(order=[self.names[index] for index in ring.table])

    def remarks(self) -> tuple[str, ...]:
        """Return warnings about regular streams, the log, and walks that a matrix overrides."""
        remarks = regular_stream_remarks(regular_streams(self.queues)) + self.log_remarks()
        if self.switchover_matrix and any(queue.switchover_time.mean for queue in self.queues):
            remarks += (
                "switchover_matrix sets every mean walk, in place of the queues' switchover.",
            )
        return remarks

    def annotate(self, result: Result) -> Result:
        """Add a warning about `idle`, if most of the server's time goes on walks in vain."""
        if self.idle == "stay":
            return result
        wasted = self.to_arrays().vain_share(result)
        if wasted <= _WASTEFUL:
            return result
        return result.warned(
            f"The server spends about {wasted:.0%} of its time changing over to queues where "
            "nobody waits, as a token does. If it changes over only for a customer, set "
            'idle = "stay".'
        )
