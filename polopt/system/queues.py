"""One queue's keys: what every kind shares, and the traffic of polling and priority queues."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

from pydantic import model_validator

from polopt.arrays.times import Time, as_time
from polopt.runtime.errors import ModelError, located
from polopt.system.description import (
    MAX_QUEUES,
    Amount,
    Count,
    Description,
    Name,
    Positive,
    Scv,
    Share,
    TimeValue,
)
from polopt.system.goal import Goal


class Member(Description):
    """A named queue or station, with its importance and its caps."""

    NOUN: ClassVar[str] = "queue"
    RATES: ClassVar[tuple[str, ...]] = ("rate",)

    name: Name = ""
    count: Count = 1
    weight: Amount = 1.0
    max_wait: Positive | None = None
    deadline: Amount | None = None
    max_late: Share | None = None

    @classmethod
    def refusal_of(cls, key: str) -> str:
        if key in Goal.model_fields:
            return f"key {key!r} belongs under [optimize]"
        if key in ("order", "kind", "time_unit", "switchover_matrix", "policy", "preemptive"):
            return f"key {key!r} belongs at the top of the file, above the first table"
        return super().refusal_of(key)

    @model_validator(mode="after")
    def _check_deadline(self) -> Self:
        if self.max_late is not None and self.deadline is None:
            raise ModelError("key 'max_late' needs a 'deadline'")
        return self

    def copy_number(self, number: int, name: str) -> Self:
        """One of the `count` queues that this entry stands for, counted from 0."""
        return self.model_copy(update={"name": name, "count": 1})

    def scaled(self, factor: float) -> Self:
        """The same queue with `factor` times the traffic."""
        rates = {key: getattr(self, key) for key in self.RATES}
        return self.replace(**{key: rate * factor for key, rate in rates.items() if rate})


class Traffic(Member):
    """Renewal arrivals and their service times."""

    rate: Amount | None = None
    interarrival: TimeValue | None = None
    arrival_scv: Scv = 1.0
    service: TimeValue
    service_scv: Scv = 1.0

    @model_validator(mode="after")
    def _check_traffic(self) -> Self:
        if self.interarrival is None and self.rate is None:
            raise ModelError("key 'rate' is required")
        if self.interarrival is not None:
            if self.rate is not None:
                raise ModelError("give 'rate' or 'interarrival', not both")
            if as_time(self.interarrival, 1).mean == 0:
                raise ModelError("key 'interarrival': must be greater than 0")
        if self.event_rate > 0 and self.service_time.mean == 0:
            raise ModelError("key 'service': must be greater than 0 where there is traffic")
        given = self.given()
        for key, scv_key in SCV_KEYS.items():
            if isinstance(given.get(key), Time) and scv_key in given:
                raise ModelError(f"key {scv_key!r}: the distribution in {key!r} has its own scv")
        return self

    @property
    def event_rate(self) -> float:
        return (self.rate or 0.0) if self.interarrival is None else 1 / self.arrival_time.mean

    @property
    def arrival_time(self) -> Time:
        """The time between arrival events; a queue with no traffic gets a unit exponential."""
        if self.interarrival is not None:
            return as_time(self.interarrival, self.arrival_scv)
        return Time(1 / self.rate, self.arrival_scv) if self.rate else Time(1.0)

    @property
    def service_time(self) -> Time:
        return as_time(self.service, self.service_scv)

    def scaled(self, factor: float) -> Self:
        if self.interarrival is None:
            return super().scaled(factor)
        time = self.arrival_time.scaled(1 / factor)
        return self.replace(interarrival=time if time.is_discrete else time.mean)


SCV_KEYS = {
    "interarrival": "arrival_scv",
    "service": "service_scv",
    "switchover": "switchover_scv",
}

M = TypeVar("M", bound=Member)


def place_of(kind: type[Member], entry: Any, number: int) -> str:
    """How a message names the queue that `entry` describes."""
    name = entry.get("name") if isinstance(entry, Mapping) else getattr(entry, "name", "")
    if not name and kind.NOUN == "station":
        return f"station {number}"
    return f"{kind.NOUN} {name or f'q{number}'!r}"


def members(kind: type[M], entries: Any) -> tuple[M, ...]:
    """Validate the entries, expand each `count`, and give every queue a unique name."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise ModelError(f"the {kind.NOUN}s must be a list, one [[{kind.NOUN}]] table each")
    expanded: list[M] = []
    for number, entry in enumerate(entries, 1):
        with located(place_of(kind, entry, number)):
            member = kind.build(entry)
            if len(expanded) + member.count > MAX_QUEUES:
                key = "key 'count': " if member.count > 1 else ""
                raise ModelError(f"{key}a model holds at most {MAX_QUEUES} {kind.NOUN}s")
        name = member.name or f"q{number}"
        names = [f"{name}-{n + 1}" for n in range(member.count)] if member.count > 1 else [name]
        expanded += [member.copy_number(place, each) for place, each in enumerate(names)]
    if not expanded:
        raise ModelError(f"the model has no {kind.NOUN}s; add a [[{kind.NOUN}]] table for each")
    name, uses = Counter(member.name for member in expanded).most_common(1)[0]
    if uses > 1:
        raise ModelError(f"{kind.NOUN} {name!r}: key 'name': duplicate name, used {uses} times")
    return tuple(expanded)
