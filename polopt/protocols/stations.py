"""What the protocols share: stations with frame rates, and times in milliseconds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from polopt.arrays.objectives import RING_OBJECTIVES
from polopt.arrays.times import Time, as_time
from polopt.runtime.errors import ModelError, located
from polopt.system.description import Batch, Count, Scv, Share
from polopt.system.polling import PollingSystem, RingModel
from polopt.system.queues import Member, members

MS_A_SECOND = 1000.0
METRES_A_MS = 200_000.0

_POINTS_EACH = 128


def fixed(value: float | Time) -> Time:
    """A size or a delay: constant unless it was given as samples."""
    return as_time(value, 0.0)


def longest(time: Time) -> float:
    return float(time.values[-1]) if time.is_discrete else time.mean


def _points(time: Time) -> tuple[Any, Any]:
    """At most `_POINTS_EACH` points with the time's mean: neighbours are merged into theirs."""
    if not time.is_discrete:
        return np.array([time.mean]), np.ones(1)
    shares = time.weights / time.weights.sum()
    if len(shares) <= _POINTS_EACH:
        return time.values, shares
    bins = (np.sqrt(time.values / time.values[-1]) * (_POINTS_EACH - 1)).astype(int)
    mass = np.bincount(bins, shares)
    return np.bincount(bins, shares * time.values)[mass > 0] / mass[mass > 0], mass[mass > 0]


def total(constant: float, *parts: Time) -> Time:
    """A constant plus independent times, each constant or discrete."""
    time = Time.discrete([constant])
    for part in parts:
        whole = time.scv == 0 and part.is_discrete
        left, right = _points(time), (part.values, part.weights) if whole else _points(part)
        time = Time.discrete(
            np.add.outer(left[0], right[0]).ravel(), np.outer(left[1], right[1]).ravel()
        )
    return time


def either(times: Sequence[Time], shares: Sequence[float]) -> Time:
    """One of several discrete times, drawn in proportion to `shares`."""
    weights = [share * t.weights / t.weights.sum() for t, share in zip(times, shares, strict=True)]
    return Time.discrete(np.concatenate([t.values for t in times]), np.concatenate(weights))


class Station(Member):
    """The keys of a station on any token ring."""

    NOUN: ClassVar[str] = "station"

    burst: Batch = 1.0
    burst_dist: Literal["fixed", "geometric"] = "geometric"
    arrival_scv: Scv = 1.0
    send_queue: Count | None = None
    max_loss: Share | None = None

    @model_validator(mode="after")
    def _check_burst(self) -> Self:
        if self.burst_dist == "fixed" and not self.burst.is_integer():
            raise ModelError(f"key 'burst': a fixed burst is a whole number, got {self.burst:g}")
        return self

    def queue_keys(self, frames_a_second: float) -> dict[str, Any]:
        """The polling queue for this many frames a second, but for its service."""
        caps = ("name", "weight", "max_wait", "max_loss", "deadline", "max_late", "arrival_scv")
        return {
            **{key: getattr(self, key) for key in caps},
            "rate": frames_a_second / MS_A_SECOND / self.burst,
            "batch": self.burst,
            "batch_dist": self.burst_dist,
            "buffer": self.send_queue,
        }


class Protocol(RingModel):
    """A token protocol. `DECISIONS` maps the names that `vary` takes to the polling system's."""

    MEMBERS_KEY: ClassVar[str] = "stations"
    UNITS_A_SECOND: ClassVar[float | None] = MS_A_SECOND
    DECISIONS: ClassVar[dict[str, str | None]]
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]]
    GOAL_KEYS: ClassVar[tuple[str, ...]] = ("max_rotation",)

    time_unit: Literal["ms"] = "ms"

    @field_validator("stations", mode="plain", check_fields=False)
    @classmethod
    def _expand(cls, entries: Any) -> tuple[Member, ...]:
        return members(cls.MEMBER, entries)

    @model_validator(mode="after")
    def _check_goal(self) -> Self:
        objectives = tuple(name for name in RING_OBJECTIVES if name != "total_buffer")
        with located("[optimize]"):
            self.goal.check(self.KIND, self.GOAL_KEYS, tuple(self.DECISIONS), objectives)
        return self

    @property
    def varied(self) -> tuple[str, ...]:
        return self.goal.vary or self.DEFAULT_DECISIONS

    def decisions(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.DECISIONS[name] for name in self.varied)))

    def polling_system(self, queues: list[Any], order: list[str] | None = None) -> PollingSystem:
        goal = self.goal.replace(vary=None, new_devices=0)
        return PollingSystem.build({"queues": queues, "order": order, "goal": goal})
