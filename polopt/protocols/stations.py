"""What the protocols share: stations with frame rates, and times in milliseconds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from polopt.arrays.objectives import RING_OBJECTIVES
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats, Time, as_time
from polopt.runtime.errors import ModelError, located
from polopt.system.description import LARGEST, Batch, Count, Scv, Share, key
from polopt.system.goal import Goal
from polopt.system.polling import PollingSystem, RingModel
from polopt.system.queues import Member, members

MS_A_SECOND = 1000.0
METRES_A_MS = 200_000.0  # a signal's speed in a cable or a fibre
# A frame that fills its time exactly must not be refused for a rounding error.
ROUNDING = 1 + 1e-9

# Sampled times are summed on a grid this fine, which keeps the sum's size in bounds.
_POINTS_EACH = 128
# A search translates the same stations again and again, so their times are kept.
_SUMS_KEPT = 512

Keys = dict[str, object]


def fixed(value: float | Time) -> Time:
    """A size or a delay: constant unless it was given as samples."""
    return as_time(value, 0.0)


def longest(time: Time) -> float:
    return float(time.values[-1]) if time.is_discrete else time.mean


def _points(time: Time) -> tuple[Floats, Floats]:
    """At most `_POINTS_EACH` points with the time's mean: neighbours are merged into theirs."""
    if not time.is_discrete:
        return np.array([time.mean]), np.ones(1)
    shares = time.weights / time.weights.sum()
    if len(shares) <= _POINTS_EACH:
        return time.values, shares
    bins = (np.sqrt(time.values / time.values[-1]) * (_POINTS_EACH - 1)).astype(int)
    mass = np.bincount(bins, shares)
    sums = np.bincount(bins, shares * time.values)
    held = mass > 0
    return sums[held] / mass[held], mass[held].astype(float)


@lru_cache(maxsize=_SUMS_KEPT)
def total(constant: float, *parts: Time) -> Time:
    """A constant plus independent times, each constant or discrete."""
    time = Time.discrete([constant])
    for part in parts:
        whole = time.scv == 0 and part.is_discrete
        left = _points(time)
        right = (part.values, part.weights) if whole else _points(part)
        time = Time.discrete(
            np.add.outer(left[0], right[0]).ravel(), np.outer(left[1], right[1]).ravel()
        )
    return time


def either(times: Sequence[Time], shares: Sequence[float]) -> Time:
    """One of several discrete times, drawn in proportion to `shares`."""
    if len(drawn := [time for time, share in zip(times, shares, strict=True) if share]) == 1:
        return drawn[0]
    weights = [share * t.weights / t.weights.sum() for t, share in zip(times, shares, strict=True)]
    return Time.discrete(np.concatenate([t.values for t in times]), np.concatenate(weights))


class Station(Member):
    """The keys of a station on any token ring."""

    NOUN: ClassVar[str] = "station"
    SCAN_KEYS: ClassVar[tuple[str, ...]] = ()  # the first gives a scan its size

    burst: Batch = key(1.0, "Frames queued together, on average. Rates count frames, not bursts.")
    burst_dist: Literal["fixed", "geometric"] = key(
        "geometric", 'Whether bursts vary in size (`"geometric"`) or are all alike (`"fixed"`).'
    )
    arrival_scv: Scv = key(1.0, "How irregular the bursts are: 0 is on a timer, 1 is at random.")
    send_queue: Count | None = key(None, "Frames that can wait to be sent. More are dropped.")
    max_loss: Share | None = key(None, "A cap on the share of its frames that are dropped.")

    @model_validator(mode="after")
    def _check_burst(self) -> Self:
        if self.burst_dist == "fixed" and not self.burst.is_integer():
            raise ModelError(f"key 'burst': a fixed burst is a whole number, got {self.burst:g}")
        return self

    def queue_keys(self, frames_a_second: float) -> Keys:
        """The polling queue for this many frames a second, but for its service."""
        caps = ("name", "weight", "max_wait", "max_loss", "deadline", "max_late", "arrival_scv")
        return {
            **{name: getattr(self, name) for name in caps},
            "rate": frames_a_second / MS_A_SECOND / self.burst,
            "batch": self.burst,
            "batch_dist": self.burst_dist,
            "buffer": self.send_queue,
        }

    @property
    def scan_requests(self) -> int:
        """The requests in one scan; 0 if it has none."""
        return 0

    @property
    def write_queue(self) -> str:
        """The queue in which a write waits behind its scan."""
        return self.name

    def with_writes(self, per_s: float) -> Self:
        """The station with this many writes a second in `write_queue`, if that has no traffic."""
        raise NotImplementedError

    def scan_weight(self, goal: Goal) -> float:
        """Unless an objective is named, a scan's time counts once for each of its requests."""
        return min(self.weight * (1 if goal.objective else self.scan_requests), LARGEST)

    def largest_burst(self) -> float:
        """The most frames that it usually queues at once."""
        return self.burst

    def buffer_bounds(self, pins: Sequence[str] = ()) -> Keys:
        """A send queue may only grow, since a shorter one cuts waits by dropping frames.

        `pins` are the polling queue's other pins.
        """
        if self.send_queue is None or "send_queue" in getattr(self, "pin", ()):
            return {"pin": [*pins, "buffer"]}
        return {"pin": pins, "min_buffer": self.send_queue}


def scan_name(station: str) -> str:
    """The name of a station's scan in results."""
    return f"{station}/scan"


class Protocol(RingModel):
    """A token protocol. `DECISIONS` maps the names that `vary` takes to the polling system's."""

    MEMBERS_KEY: ClassVar[str] = "stations"
    CAP_NAMES: ClassVar[Mapping[str, str]] = {"max_completion": "max_scan_time"}
    UNITS_A_SECOND: ClassVar[float | None] = MS_A_SECOND
    DECISIONS: ClassVar[dict[str, str | None]]
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]]
    GOAL_KEYS: ClassVar[tuple[str, ...]] = ("max_rotation", "max_buffer")

    time_unit: Literal["ms"] = key("ms", "A protocol's times are always in milliseconds.")

    @field_validator("stations", mode="plain", check_fields=False)
    @classmethod
    def _expand(cls, entries: object) -> tuple[Member, ...]:
        return members(cls.MEMBER, entries)

    @model_validator(mode="after")
    def _check_goal(self) -> Self:
        objectives = tuple(n for n in RING_OBJECTIVES if n not in ("total_buffer", "period"))
        with located("[optimize]"):
            self.goal.check(self.KIND, self.GOAL_KEYS, tuple(self.DECISIONS), objectives)
        return self

    @property
    def varied(self) -> tuple[str, ...]:
        """What `vary` names. By default a send queue varies too, where its loss has a cap."""
        capped = any(each.send_queue and each.max_loss is not None for each in self.members)
        return self.goal.vary or (*self.DEFAULT_DECISIONS, *["send_queue"] * capped)

    def decisions(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.DECISIONS[name] for name in self.varied)))

    def default_objective(self) -> str:
        """An idle ring has no waits to judge, and where there are scans their time counts."""
        if not self.to_arrays().active.any():
            return "mean_rotation"
        return "completion" if any(each.scan_requests for each in self.members) else "mean_wait"

    def polling_system(self, queues: list[Keys], order: list[str] | None = None) -> PollingSystem:
        goal = self.goal.replace(vary=None, new_devices=0)
        return PollingSystem.build({"queues": queues, "order": order, "goal": goal})

    def _send_queues(self, ring: Ring, suffixes: Sequence[str] = ("",)) -> Mapping[str, int | None]:
        """Each station's send queue in `ring`: the largest among the queues that it stands for."""
        places = dict(zip(ring.names, ring.queues["buffer"].tolist(), strict=True))
        return {
            each.name: each.send_queue and max(places[each.name + suffix] for suffix in suffixes)
            for each in self.members
        }

    def settings(self) -> Keys:
        return {"send_queue": {each.name: each.send_queue for each in self.members}}

    def remarks(self) -> tuple[str, ...]:
        return (*self._short_send_queues(), *self._unused_scan_keys()[:1])

    def _unused_scan_keys(self) -> list[str]:
        """Where some station scans, they may be defaults that are meant for it."""
        if any(each.scan_requests for each in self.members):
            return []
        return [
            f"Station {each.name!r} gives {name} but no {each.SCAN_KEYS[0]}, so it has no scan."
            for each in self.members
            for name in each.given()
            if name in each.SCAN_KEYS
        ]

    def _short_send_queues(self) -> tuple[str, ...]:
        return tuple(
            f"Station {each.name!r} queues {each.largest_burst():g} frames at once, and its "
            f"send_queue holds {each.send_queue}. Whatever else is set, the rest are dropped, "
            "or, if they are a scan's, taken to be held back."
            for each in self.members
            if each.largest_burst() > (each.send_queue or math.inf)
        )
