"""Timed-token rings, under the FDDI or the PROFIBUS timer rule, as a polling system.

A station is two queues in a row, NAME/sync and NAME/async, and reads its rotation timer as the
token reaches the first. Asynchronous frames start only while the allowance that this leaves lasts.
Under FDDI, synchronous frames go first and must end within the station's allocation. Under
PROFIBUS they are the high-priority cycles: they draw on the same allowance, but one always goes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from polopt.arrays.ring import CARRY_LATENESS, RESTART_ALWAYS, Ring
from polopt.arrays.times import Time
from polopt.protocols.stations import METRES_A_MS, Protocol, Station, fixed, longest, total
from polopt.runtime.errors import ModelError
from polopt.system.description import ONE_OR_MORE, Amount, Positive, TimeValue
from polopt.system.polling import PollingSystem


@dataclass(frozen=True)
class _Rules:
    timer: int
    bits_an_octet: int
    token_bits: int
    overhead_octets: float
    station_delay: float
    targets: tuple[float, float]


_RULES = {
    "fddi": _Rules(CARRY_LATENESS, 8, 88, 28, 0.001, (4.0, 165.0)),
    "profibus": _Rules(RESTART_ALWAYS, 11, 66, 9, 0.0, (0.0, 1000.0)),
}


class TimedStation(Station):
    """One timed-token station. docs/token-rings.md describes each key."""

    RATES: ClassVar[tuple[str, ...]] = ("sync_per_s", "async_per_s")

    sync_per_s: Amount = 0.0
    sync_size: TimeValue = 100.0
    sync_allocation: Positive | None = None
    async_per_s: Amount = 0.0
    async_size: TimeValue = 100.0
    async_weight: Amount = 1.0
    async_max_wait: Positive | None = None
    pin: Annotated[tuple[Literal["sync_allocation"], ...], ONE_OR_MORE] = ()


class TimedTokenRing(Protocol):
    """An FDDI or PROFIBUS ring, with its stations in ring order. Times are in milliseconds."""

    KIND: ClassVar[str] = "timed-token"
    MEMBER: ClassVar[type[TimedStation]] = TimedStation
    DECISIONS: ClassVar[dict[str, str | None]] = {
        "target_rotation": "target_rotation",
        "allocations": "hold_times",
    }
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("target_rotation", "allocations")

    timer: Literal["fddi", "profibus"] = "fddi"
    mbit_per_s: Positive
    target_rotation: Positive = 8.0
    ring_length: Amount = 0.0
    station_delay: Amount | None = None
    frame_overhead: Amount | None = None
    frame_delay: Amount = 0.0
    stations: tuple[TimedStation, ...]

    @model_validator(mode="after")
    def _check_timers(self) -> Self:
        lap = self._walk * len(self.stations)
        if self.target_rotation <= lap:
            raise ModelError(f"key 'target_rotation': an empty rotation already takes {lap:.4g} ms")
        for station in self.stations:
            place = f"station {station.name!r}: key 'sync_allocation'"
            if station.sync_allocation and self.timer == "profibus":
                raise ModelError(f"{place}: PROFIBUS has no allocations")
            frame = longest(self._frame_time(station.sync_size))
            if station.sync_per_s and frame > (station.sync_allocation or frame) * (1 + 1e-9):
                raise ModelError(f"{place}: the longest frame takes {frame:.4g} ms, and cannot fit")
        return self

    @property
    def _walk(self) -> float:
        rules = _RULES[self.timer]
        delay = rules.station_delay if self.station_delay is None else self.station_delay
        token = rules.token_bits * 1e-3 / self.mbit_per_s
        return self.ring_length / METRES_A_MS / len(self.stations) + delay + token

    def _frame_time(self, size: float | Time) -> Time:
        rules = _RULES[self.timer]
        octet = rules.bits_an_octet * 1e-3 / self.mbit_per_s
        overhead = rules.overhead_octets if self.frame_overhead is None else self.frame_overhead
        return total(overhead * octet + self.frame_delay, fixed(size).scaled(octet))

    def _allocation(self, station: TimedStation) -> float | None:
        """By default, room for one longest frame."""
        if self.timer == "profibus" or not station.sync_per_s:
            return None
        return station.sync_allocation or longest(self._frame_time(station.sync_size))

    def to_polling(self) -> PollingSystem:
        queues = []
        for station in self.stations:
            frame, allocation = self._frame_time(station.sync_size), self._allocation(station)
            synchronous = {
                "name": f"{station.name}/sync",
                "service": frame,
                "hold_time": allocation,
                "min_hold_time": longest(frame) if allocation else None,
                "max_hold_time": max(longest(frame), _RULES[self.timer].targets[1] / 2),
                "pin": ["hold_time"] * bool(station.pin or not allocation),
            }
            asynchronous = {
                "name": f"{station.name}/async",
                "service": self._frame_time(station.async_size),
                "switchover": self._walk,
                "weight": station.async_weight,
                "max_wait": station.async_max_wait,
                "deadline": None,
                "max_late": None,
                "pin": ["hold_time"],
            }
            queues.append(station.queue_keys(station.sync_per_s) | synchronous)
            queues.append(station.queue_keys(station.async_per_s) | asynchronous)
        return self.polling_system(queues)

    def to_arrays(self) -> Ring:
        rules, shared = _RULES[self.timer], self.timer == "profibus"
        synchronous = np.arange(2 * len(self.stations)) % 2 == 0
        ring = (
            super()
            .to_arrays()
            .with_columns(
                reads_timer=synchronous,
                uses_timer=~synchronous | shared,
                one_when_late=synchronous & shared,
                finish_in_time=synchronous & (not shared),
            )
        )
        frames = np.array([longest(time) for time in ring.service_times]) * ring.active
        # Past its allowance, a station overruns by one frame, and each may still send its one.
        overrun = frames[ring.queues["uses_timer"]].max() + frames @ ring.queues["one_when_late"]
        lowest = max(rules.targets[0], 1.1 * float(ring.walks.sum()))
        return replace(
            ring,
            timer_rule=rules.timer,
            target_rotation=self.target_rotation,
            target_range=(lowest, max(rules.targets[1], 10 * lowest)),
            overrun=float(overrun),
        )

    def with_design(self, ring: Ring) -> Self:
        holds = zip(self.stations, ring.queues["hold_time"][::2].tolist(), strict=True)
        changes = {
            station.name: {"sync_allocation": hold}
            for station, hold in holds
            if self._allocation(station) not in (None, hold)
        }
        return self.replace_queues(changes).replace(target_rotation=ring.target_rotation)

    def settings(self) -> dict[str, Any]:
        allocations = {station.name: self._allocation(station) for station in self.stations}
        return {"target_rotation": self.target_rotation, "sync_allocation": allocations}

    def remarks(self) -> tuple[str, ...]:
        reserved = self.to_arrays().reserved_time()
        if reserved <= self.target_rotation * (1 + 1e-9):
            return ()
        return (
            f"The allocations, an empty rotation and one frame take {reserved:.4g} ms, more than "
            "target_rotation. FDDI forbids that, and a rotation may outlast twice the target.",
        )
