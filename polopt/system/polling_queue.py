"""One queue of a ring: its traffic, the rules of its visits, and its bounds in a search."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import model_validator

from polopt.arrays.times import Time, as_time
from polopt.runtime.errors import ModelError
from polopt.system.description import (
    ONE_OR_MORE,
    Count,
    Name,
    Positive,
    Scv,
    TimeValue,
    key,
)
from polopt.system.traffic import Traffic

Pin = Literal[
    "limit", "buffer", "hold_time", "discipline", "position", "phase", "period", "quantum", "window"
]

# What belongs to a line and its visits, and so not to a queue that joins another's.
_LINE_KEYS = (
    "limit",
    "hold_time",
    "buffer",
    "quantum",
    "discipline",
    "switchover",
    "switchover_scv",
    "min_limit",
    "max_limit",
    "min_buffer",
    "max_buffer",
    "min_hold_time",
    "max_hold_time",
    "min_quantum",
    "max_quantum",
    "max_visits",
)


class Queue(Traffic):
    """One queue of a polling system.

    Examples
    --------
    >>> plc = polopt.Queue(name="plc", rate=0.2, service=1.5, switchover=0.3, limit=4)
    >>> scan = polopt.Queue(name="scan", period=100, batch=20, service=1, joins="plc")
    >>> polopt.PollingSystem(queues=[plc, scan]).names
    ('plc', 'scan')
    """

    switchover: TimeValue = key(0.0, "The walk after each visit to this queue, or samples of it.")
    switchover_scv: Scv = key(0.0, "The scv of that walk.")
    discipline: Literal["exhaustive", "gated"] = key(
        "exhaustive", 'With `"gated"`, a visit serves only those who were present when it began.'
    )
    limit: Count | None = key(None, "The most customers served in one visit.")
    hold_time: Positive | None = key(None, "No service starts later than this into a visit.")
    quantum: Positive | None = key(
        None,
        "Deficit round robin. A visit adds this much credit, in time; a service starts only if the "
        "credit covers it; and an emptied queue's credit lapses.",
    )
    joins: Name | None = key(
        None,
        "The queue in whose line these customers stand, first come, first served, under that "
        "queue's settings. This queue gets no visit, and keeps its own row in results.",
    )
    pin: Annotated[tuple[Pin, ...], ONE_OR_MORE] = key(
        (),
        "Settings that the search keeps: `limit`, `buffer`, `hold_time`, `discipline`, `position`, "
        "`phase`, `period`, `quantum` or `window`.",
    )
    min_limit: Count | None = key(None, "The smallest limit that the search may advise.")
    max_limit: Count | None = key(None, "The largest limit that the search may advise.")
    min_buffer: Count | None = key(None, "The smallest buffer that the search may advise.")
    max_buffer: Count | None = key(None, "The largest buffer that the search may advise.")
    min_hold_time: Positive | None = key(None, "The shortest hold time that the search may advise.")
    max_hold_time: Positive | None = key(None, "The longest hold time that the search may advise.")
    min_quantum: Positive | None = key(None, "The smallest quantum that the search may advise.")
    max_quantum: Positive | None = key(None, "The largest quantum that the search may advise.")
    max_visits: Count | None = key(None, "The most visits that it gets in a searched table.")

    @classmethod
    def refusal_of(cls, key: str) -> str:
        """Return why a key is refused, pointing to the priority model if it is a class's."""
        if key in ("share", "tier", "slope", "head_start", "max_servers", "delay"):
            return f'key {key!r} needs kind = "priority"'
        return super().refusal_of(key)

    @classmethod
    def displaced_by(cls, own_keys: Mapping[str, object]) -> set[str]:
        """Return the defaults that do not apply. One that joins a line takes none of a line's."""
        displaced = super().displaced_by(own_keys)
        if own_keys.get("joins"):
            displaced |= set(_LINE_KEYS)
        return displaced

    @model_validator(mode="after")
    def _check_queue(self) -> Self:
        """Refuse bounds that cross, and a line's settings on a queue that joins another line."""
        self.check_bounds("limit", "buffer", "hold_time", "quantum")
        if not self.joins:
            return self
        for name in _LINE_KEYS:
            if name in self.given():
                raise ModelError(
                    f"keys 'joins' and {name!r} do not go together: the line is served under the "
                    f"settings of {self.joins!r}, so give that queue the {name}"
                )
        return self

    @property
    def switchover_time(self) -> Time:
        """The distribution of the walk that follows a visit to this queue."""
        return as_time(self.switchover, self.switchover_scv)
