"""What the token protocols share: stations with frame rates, and times in milliseconds.

A protocol is a model in an engineer's terms, which translates itself into a polling system. `Keys`
holds the keys of one table of a model, such as a queue of that system. A scan is a round of
requests that a station repeats, and it becomes a queue of its own.
"""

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
from polopt.runtime.units import MS_A_SECOND
from polopt.system.description import LARGEST, Batch, Count, Scv, Share, key
from polopt.system.goal import Goal
from polopt.system.polling import PollingSystem, RingModel
from polopt.system.queues import Member, members

METRES_A_MS = 200_000.0  # a signal's speed in a cable or a fibre
# A frame that fills its time exactly must not be refused for a rounding error.
ROUNDING = 1 + 1e-9

# Sampled times are summed on a grid this fine, which keeps the sum's size in bounds.
_POINTS_EACH = 128
# A search translates the same stations again and again, so their times are kept.
_SUMS_KEPT = 512

Keys = dict[str, object]


def fixed(value: float | Time) -> Time:
    """Return a size or a delay as a `Time`, which is constant unless given as samples."""
    return as_time(value, 0.0)


def longest(time: Time) -> float:
    """Return the largest value of a time that is constant or discrete."""
    return float(time.values[-1]) if time.is_discrete else time.mean


def _coarse_points(time: Time) -> tuple[Floats, Floats]:
    """Return a time as at most `_POINTS_EACH` values and their shares, with its mean unchanged."""
    if not time.is_discrete:
        return np.array([time.mean]), np.ones(1)
    shares = time.weights / time.weights.sum()
    if len(shares) <= _POINTS_EACH:
        return time.values, shares
    # The square root makes the bins narrower among short times. A bin stands at its own mean.
    bins = (np.sqrt(time.values / time.values[-1]) * (_POINTS_EACH - 1)).astype(int)
    mass = np.bincount(bins, shares)
    sums = np.bincount(bins, shares * time.values)
    occupied = mass > 0
    return sums[occupied] / mass[occupied], mass[occupied].astype(float)


@lru_cache(maxsize=_SUMS_KEPT)
def total(constant: float, *parts: Time) -> Time:
    """Return the sum of a constant and independent times, each of them constant or discrete."""
    time = Time.discrete([constant])
    for part in parts:
        values, weights = _coarse_points(time)
        if time.scv == 0 and part.is_discrete:
            # Adding a constant makes no more points, so the samples can all be kept.
            part_values = part.values
            part_weights = part.weights
        else:
            part_values, part_weights = _coarse_points(part)
        sums = np.add.outer(values, part_values).ravel()
        time = Time.discrete(sums, np.outer(weights, part_weights).ravel())
    return time


def mixture(times: Sequence[Time], shares: Sequence[float]) -> Time:
    """Return the time that is one of several discrete times, drawn in proportion to `shares`."""
    pairs = list(zip(times, shares, strict=True))
    possible = [time for time, share in pairs if share]
    if len(possible) == 1:
        return possible[0]
    values = [time.values for time in times]
    weights = [share * time.weights / time.weights.sum() for time, share in pairs]
    return Time.discrete(np.concatenate(values), np.concatenate(weights))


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
        """Return the polling queue's keys for this many frames a second, but for its service."""
        shared_keys = (
            "name",
            "weight",
            "max_wait",
            "max_loss",
            "deadline",
            "max_late",
            "arrival_scv",
        )
        return {
            **{name: getattr(self, name) for name in shared_keys},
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
        """Return the station with so many writes a second, unless `write_queue` has traffic."""
        raise NotImplementedError

    def scan_weight(self, goal: Goal) -> float:
        """Return the weight of its scan's queue.

        Unless an objective is named, a scan's time counts once for each of its requests.
        """
        times_counted = 1 if goal.objective else self.scan_requests
        return min(self.weight * times_counted, LARGEST)

    def largest_burst(self) -> float:
        """Return the most frames that it usually queues at once."""
        return self.burst

    def buffer_bounds(self, pins: Sequence[str] = ()) -> Keys:
        """Return the polling queue's keys that pin or bound its buffer. `pins` are its other pins.

        A send queue may only grow, since a shorter one cuts waits by dropping frames.
        """
        if self.send_queue is None or "send_queue" in getattr(self, "pin", ()):
            return {"pin": [*pins, "buffer"]}
        return {"pin": pins, "min_buffer": self.send_queue}


def scan_name(station: str) -> str:
    """Return the name of a station's scan in results."""
    return f"{station}/scan"


class TokenProtocol(RingModel):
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
        objectives = tuple(
            name for name in RING_OBJECTIVES if name not in ("total_buffer", "period")
        )
        with located("[optimize]"):
            self.goal.check(self.KIND, self.GOAL_KEYS, tuple(self.DECISIONS), objectives)
        return self

    @property
    def varied(self) -> tuple[str, ...]:
        """What `vary` names. By default a send queue varies too, where its loss has a cap."""
        if self.goal.vary:
            return self.goal.vary
        if any(station.send_queue and station.max_loss is not None for station in self.members):
            return (*self.DEFAULT_DECISIONS, "send_queue")
        return self.DEFAULT_DECISIONS

    def decisions(self) -> tuple[str, ...]:
        # A setting that maps to None is not searched: the protocol works it out for itself.
        decisions = [self.DECISIONS[name] for name in self.varied]
        return tuple(decision for decision in decisions if decision is not None)

    def default_objective(self) -> str:
        """An idle ring has no waits to judge, and where there are scans their time counts."""
        if not self.to_arrays().active.any():
            return "mean_rotation"
        if any(station.scan_requests for station in self.members):
            return "completion"
        return "mean_wait"

    def polling_system(self, queues: list[Keys], order: list[str] | None = None) -> PollingSystem:
        """Return the polling system of these queues, with the goal less its protocol's keys."""
        goal = self.goal.replace(vary=None, new_devices=0)
        return PollingSystem.build({"queues": queues, "order": order, "goal": goal})

    def _send_queues(self, ring: Ring, suffixes: Sequence[str] = ("",)) -> Mapping[str, int | None]:
        """Return each station's send queue in `ring`, or None if it has no limit.

        It is the largest buffer among the queues with the station's name and one of the `suffixes`.
        """
        buffers = dict(zip(ring.names, ring.queues["buffer"].tolist(), strict=True))
        send_queues: dict[str, int | None] = dict.fromkeys(self.names)
        for station in self.members:
            if station.send_queue:
                sizes = [buffers[station.name + suffix] for suffix in suffixes]
                send_queues[station.name] = max(sizes)
        return send_queues

    def settings(self) -> Keys:
        return {"send_queue": {station.name: station.send_queue for station in self.members}}

    def remarks(self) -> tuple[str, ...]:
        return (*self._short_send_queues(), *self._unused_scan_keys()[:1])

    def _unused_scan_keys(self) -> list[str]:
        """Return a remark for each scan key that is given although no station scans.

        Where some station does scan, such keys may be defaults that are meant for it.
        """
        if any(station.scan_requests for station in self.members):
            return []
        return [
            f"Station {station.name!r} gives {name} but no {station.SCAN_KEYS[0]}, "
            "so it has no scan."
            for station in self.members
            for name in station.given()
            if name in station.SCAN_KEYS
        ]

    def _short_send_queues(self) -> tuple[str, ...]:
        """Return a remark for each station whose send queue cannot hold its usual burst."""
        return tuple(
            f"Station {station.name!r} queues {station.largest_burst():g} frames at once, and its "
            f"send_queue holds {station.send_queue}. Whatever else is set, the rest are dropped, "
            "or, if they are a scan's, taken to be held back."
            for station in self.members
            if station.largest_burst() > (station.send_queue or math.inf)
        )
