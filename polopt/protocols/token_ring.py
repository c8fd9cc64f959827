"""IEEE 802.5 as a polling system.

A station is an exhaustive queue with a hold time, in which a frame starts only if it will end in
time. A free token takes the ring's latency to go round. A station that has sent issues a new
token: at once with early release, and otherwise when its last frame has come back.
"""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from polopt.arrays.ring import Ring
from polopt.arrays.times import Time
from polopt.protocols.stations import METRES_A_MS, Protocol, Station, fixed, longest, total
from polopt.runtime.errors import ModelError
from polopt.system.description import ONE_OR_MORE, Amount, Positive, TimeValue
from polopt.system.polling import PollingSystem

_TOKEN_BITS = 24
_OVERHEAD_OCTETS = 21
_STANDARD_HOLD = 10.0


class RingStation(Station):
    """One 802.5 station. docs/token-rings.md describes each key."""

    RATES: ClassVar[tuple[str, ...]] = ("frames_per_s",)

    frames_per_s: Amount = 0.0
    frame_size: TimeValue = 500.0
    hold_time: Positive = _STANDARD_HOLD
    max_hold_time: Positive | None = None
    pin: Annotated[tuple[Literal["hold_time"], ...], ONE_OR_MORE] = ()

    def frame_time(self, bit: float) -> Time:
        return total(8 * bit * _OVERHEAD_OCTETS, fixed(self.frame_size).scaled(8 * bit))


class TokenRing(Protocol):
    """An IEEE 802.5 ring, with its stations in ring order. Times are in milliseconds."""

    KIND: ClassVar[str] = "token-ring"
    MEMBER: ClassVar[type[RingStation]] = RingStation
    DECISIONS: ClassVar[dict[str, str | None]] = {"hold_times": "hold_times"}
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("hold_times",)

    mbit_per_s: Positive
    ring_length: Amount = 0.0
    station_delay_bits: Positive = 1.0
    early_release: bool = False
    stations: tuple[RingStation, ...]

    @model_validator(mode="after")
    def _check_frames_fit(self) -> Self:
        for station in self.stations:
            frame = longest(station.frame_time(self._bit))
            for key in ("hold_time", "max_hold_time"):
                if frame > (getattr(station, key) or frame) * (1 + 1e-9):
                    raise ModelError(
                        f"station {station.name!r}: key {key!r}: its longest frame takes "
                        f"{frame:.4g} ms, so it could never be sent"
                    )
        return self

    @property
    def _bit(self) -> float:
        return 1e-3 / self.mbit_per_s

    @property
    def _latency(self) -> float:
        """The ring is padded, where need be, to hold a whole token."""
        delays = len(self.stations) * self.station_delay_bits * self._bit
        return max(self.ring_length / METRES_A_MS + delays, _TOKEN_BITS * self._bit)

    def to_polling(self) -> PollingSystem:
        queues = []
        for station in self.stations:
            frame = station.frame_time(self._bit)
            highest = station.max_hold_time or max(station.hold_time, _STANDARD_HOLD)
            keys = {
                "service": frame,
                "switchover": self._latency / len(self.stations),
                "hold_time": station.hold_time,
                "min_hold_time": min(longest(frame), highest),
                "max_hold_time": highest,
                "pin": station.pin,
            }
            queues.append(station.queue_keys(station.frames_per_s) | keys)
        return self.polling_system(queues)

    def to_arrays(self) -> Ring:
        release = _TOKEN_BITS * self._bit + (0.0 if self.early_release else self._latency)
        return super().to_arrays().with_columns(finish_in_time=True, release=release)

    def with_design(self, ring: Ring) -> Self:
        holds = zip(self.names, ring.queues["hold_time"].tolist(), strict=True)
        return self.replace_queues({name: {"hold_time": hold} for name, hold in holds})

    def settings(self) -> dict[str, Any]:
        return {"hold_time": {station.name: station.hold_time for station in self.stations}}
