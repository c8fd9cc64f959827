"""The keys that every queue, class and station has, and how a list of them is expanded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self, TypeVar

from pydantic import model_validator

from polopt.runtime.errors import ModelError, located
from polopt.system.description import (
    MAX_QUEUES,
    Amount,
    Count,
    Description,
    Name,
    Positive,
    Share,
    key,
)
from polopt.system.goal import Goal

# Keys of the whole model. TOML gives them to the last queue if they are written below its table.
_TOP_KEYS = (
    "order",
    "kind",
    "time_unit",
    "switchover_matrix",
    "idle",
    "policy",
    "preemptive",
    "rejoin",
    "servers",
    "repeat",
    "profile",
)


class Member(Description):
    """A named queue or station, with its importance and its caps."""

    NOUN: ClassVar[str] = "queue"
    RATES: ClassVar[tuple[str, ...]] = ("rate",)

    name: Name = key("", "A unique name. Without one, queues are `q1`, `q2` and so on.")
    count: Count = key(1, "That many identical queues, named `name-1`, `name-2` and so on.")
    weight: Amount = key(1.0, "Its importance in the objective.")
    max_wait: Positive | None = key(None, "A cap on the mean wait.")
    deadline: Amount | None = key(None, "One who waits longer than this, or gives up, is late.")
    max_late: Share | None = key(
        None, "A cap on the share who are late. A cap of 0 is met only by a proven `wait_bound`."
    )

    @classmethod
    def displaced_by(cls, own_keys: Mapping[str, object]) -> set[str]:
        """Return the keys of `[defaults]` that do not apply beside these keys of its own."""
        return set()

    @classmethod
    def refusal_of(cls, key: str) -> str:
        """Return why a key is refused, and where it belongs if it is only misplaced."""
        if key in Goal.model_fields:
            return f"key {key!r} belongs under [optimize]"
        if key in _TOP_KEYS:
            return f"key {key!r} belongs at the top of the file, above the first table"
        return super().refusal_of(key)

    @model_validator(mode="after")
    def _check_deadline(self) -> Self:
        if self.max_late is not None and self.deadline is None:
            raise ModelError("key 'max_late' needs a 'deadline'")
        return self

    def copy_number(self, number: int, name: str) -> Self:
        """Return one of the `count` queues that this entry stands for, counted from 0."""
        return self.model_copy(update={"name": name, "count": 1})

    def scaled(self, factor: float) -> Self:
        """Return the same queue with `factor` times the traffic."""
        rates = {name: getattr(self, name) for name in self.RATES}
        return self.replace(**{name: rate * factor for name, rate in rates.items() if rate})


# For each key that holds a time, the key of its scv.
SCV_KEYS = {
    "interarrival": "arrival_scv",
    "service": "service_scv",
    "switchover": "switchover_scv",
    "patience": "patience_scv",
    "delay": "delay_scv",
}

M = TypeVar("M", bound=Member)


def place_of(kind: type[Member], entry: object, number: int) -> str:
    """Return the words by which an error names a queue. `entry` may not be valid yet."""
    name = entry.get("name") if isinstance(entry, Mapping) else getattr(entry, "name", "")
    # A station with no name is named after its address, which may be what is wrong.
    if not name and kind.NOUN == "station":
        return f"station {number}"
    name = name or f"q{number}"
    return f"{kind.NOUN} {name!r}"


def _copies(member: M, number: int) -> list[M]:
    """Return the named queues that the entry with this number in the file stands for."""
    name = member.name or f"q{number}"
    if member.count == 1:
        return [member.copy_number(0, name)]
    return [member.copy_number(index, f"{name}-{index + 1}") for index in range(member.count)]


def members(kind: type[M], entries: object) -> tuple[M, ...]:
    """Validate the entries, expand each `count`, and give every queue a unique name."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise ModelError(f"the {kind.NOUN}s must be a list, one [[{kind.NOUN}]] table each")
    expanded: list[M] = []
    for number, entry in enumerate(entries, 1):
        with located(place_of(kind, entry, number)):
            member = kind.build(entry)
            if len(expanded) + member.count > MAX_QUEUES:
                cause = "key 'count': " if member.count > 1 else ""
                raise ModelError(f"{cause}a model holds at most {MAX_QUEUES} {kind.NOUN}s")
        expanded += _copies(member, number)
    if not expanded:
        raise ModelError(f"the model has no {kind.NOUN}s; add a [[{kind.NOUN}]] table for each")
    name, uses = Counter(member.name for member in expanded).most_common(1)[0]
    if uses > 1:
        raise ModelError(f"{kind.NOUN} {name!r}: key 'name': duplicate name, used {uses} times")
    return tuple(expanded)
