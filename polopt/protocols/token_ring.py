"""IEEE 802.5 as a polling system.

A station is an exhaustive queue with a hold time, in which a frame starts only if it will end in
time. A free token takes the ring's latency to go round. A station that has sent issues a new
token: at once with early release, and otherwise when its last frame has come back.
"""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal, Self

from pydantic import model_validator

from polopt.arrays.ring import Ring
from polopt.arrays.times import Time
from polopt.protocols.stations import (
    METRES_A_MS,
    ROUNDING,
    Keys,
    Station,
    TokenProtocol,
    fixed,
    longest,
    total,
)
from polopt.runtime.errors import ModelError
from polopt.system.description import ONE_OR_MORE, Amount, Positive, TimeValue, key
from polopt.system.polling import PollingSystem

_TOKEN_BITS = 24
_OVERHEAD_OCTETS = 21
_STANDARD_HOLD = 10.0  # ms


class RingStation(Station):
    """One 802.5 station."""

    RATES: ClassVar[tuple[str, ...]] = ("frames_per_s",)

    frames_per_s: Amount = key(0.0, "Frames that it sends a second.")
    frame_size: TimeValue = key(500.0, "Octets of payload in a frame: a number, or samples.")
    hold_time: Positive = key(_STANDARD_HOLD, "Its token holding time now, in ms.")
    max_hold_time: Positive | None = key(
        None, "The longest holding time to advise. By default 10 ms, or `hold_time` if longer."
    )
    pin: Annotated[tuple[Literal["hold_time", "send_queue"], ...], ONE_OR_MORE] = key(
        (), 'Settings that advice must leave alone: `"hold_time"`, `"send_queue"`.'
    )

    def frame_time(self, bit_ms: float) -> Time:
        """Return how long one of its frames holds the line, if a bit takes `bit_ms`."""
        octet_ms = 8 * bit_ms
        return total(octet_ms * _OVERHEAD_OCTETS, fixed(self.frame_size).scaled(octet_ms))


class TokenRing(TokenProtocol):
    """An IEEE 802.5 ring, with its stations in ring order. Times are in milliseconds.

    Examples
    --------
    >>> ring = polopt.TokenRing(mbit_per_s=4, stations=[{"count": 3, "frames_per_s": 100}])
    >>> round(float(ring.to_arrays().loads.sum()), 2)  # the share of the time spent on frames
    0.31
    """

    KIND: ClassVar[str] = "token-ring"
    MEMBER: ClassVar[type[RingStation]] = RingStation
    DECISIONS: ClassVar[dict[str, str | None]] = {
        "hold_times": "hold_times",
        "send_queue": "buffers",
    }
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("hold_times",)

    mbit_per_s: Positive = key(..., "The line's speed.")
    ring_length: Amount = key(0.0, "Metres of cable round the ring.")
    station_delay_bits: Positive = key(1.0, "Bit times by which each station delays the signal.")
    early_release: bool = key(
        False, "Whether the token follows a frame's last bit, rather than the frame's return."
    )
    stations: tuple[RingStation, ...] = key(..., "One `[[station]]` table each, in ring order.")

    @model_validator(mode="after")
    def _check_frames_fit(self) -> Self:
        for station in self.stations:
            frame = longest(station.frame_time(self._bit_ms))
            for name in ("hold_time", "max_hold_time"):
                hold_time = getattr(station, name)
                if hold_time and frame > hold_time * ROUNDING:
                    raise ModelError(
                        f"station {station.name!r}: key {name!r}: its longest frame takes "
                        f"{frame:.4g} ms, so it could never be sent"
                    )
        return self

    @property
    def _bit_ms(self) -> float:
        return 1e-3 / self.mbit_per_s

    @property
    def _latency(self) -> float:
        """The ms for a bit to go round. The ring is padded, if need be, to hold a whole token."""
        delays = len(self.stations) * self.station_delay_bits * self._bit_ms
        return max(self.ring_length / METRES_A_MS + delays, _TOKEN_BITS * self._bit_ms)

    def _queue(self, station: RingStation) -> Keys:
        """Return the keys of the polling queue that stands for a station."""
        frame = station.frame_time(self._bit_ms)
        longest_hold = station.max_hold_time or max(station.hold_time, _STANDARD_HOLD)
        pins = [name for name in station.pin if name == "hold_time"]
        return station.queue_keys(station.frames_per_s) | {
            "service": frame,
            "switchover": self._latency / len(self.stations),
            "hold_time": station.hold_time,
            # With any less, its longest frame could never be sent.
            "min_hold_time": min(longest(frame), longest_hold),
            "max_hold_time": longest_hold,
            **station.buffer_bounds(pins),
        }

    def to_polling(self) -> PollingSystem:
        return self.polling_system([self._queue(station) for station in self.stations])

    def to_arrays(self) -> Ring:
        release = _TOKEN_BITS * self._bit_ms
        if not self.early_release:
            release += self._latency  # the token waits until the last frame has come back
        return super().to_arrays().with_columns(finish_in_time=True, release=release)

    def with_design(self, ring: Ring) -> Self:
        hold_times = ring.queues["hold_time"].tolist()
        send_queues = self._send_queues(ring)
        changes = {
            name: {"hold_time": hold_time, "send_queue": send_queues[name]}
            for name, hold_time in zip(self.names, hold_times, strict=True)
        }
        return self.replace_queues(changes)

    def settings(self) -> Keys:
        hold_times = {station.name: station.hold_time for station in self.stations}
        return {"hold_time": hold_times, **super().settings()}
