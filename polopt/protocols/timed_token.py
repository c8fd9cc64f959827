"""Timed-token rings, under the FDDI or the PROFIBUS timer rule, as a polling system.

A station is two queues in a row, NAME/sync and NAME/async, and reads its rotation timer as the
token reaches the first. Asynchronous frames start only while the allowance that this leaves lasts.
Under FDDI, synchronous frames go first and must end within the station's allocation. Under
PROFIBUS they are the high-priority cycles: they draw on the same allowance, but one always goes.
A DP master has a third queue between the two, NAME/scan, which asks each slave once a visit.

PROFIBUS times follow the estimate in Felser's PROFIBUS Manual: a message and its reply take
300 + 11 x (octets out and in) bit times, and a master's turn 380 bit times and 75 us more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from polopt.arrays.ring import CARRY_LATENESS, RESTART_ALWAYS, Ring
from polopt.arrays.times import Time
from polopt.protocols.stations import (
    METRES_A_MS,
    ROUNDING,
    Keys,
    Station,
    TokenProtocol,
    fixed,
    longest,
    scan_name,
    total,
)
from polopt.runtime.errors import ModelError, located
from polopt.system.description import ONE_OR_MORE, Amount, Positive, TimeValue, Whole, key
from polopt.system.polling import PollingSystem


@dataclass(frozen=True)
class _ProtocolRules:
    """The figures in which FDDI and PROFIBUS differ. Times are in ms."""

    timer_rule: int
    bits_an_octet: int
    token_bits: int
    overhead_octets: float
    station_delay: float
    lowest_target: float  # of the target rotations that may be advised
    highest_target: float


_RULES = {
    "fddi": _ProtocolRules(
        timer_rule=CARRY_LATENESS,
        bits_an_octet=8,
        token_bits=88,
        overhead_octets=28,
        station_delay=0.001,
        lowest_target=4.0,
        highest_target=165.0,
    ),
    "profibus": _ProtocolRules(
        timer_rule=RESTART_ALWAYS,
        bits_an_octet=11,
        token_bits=66,
        overhead_octets=9,
        station_delay=0.0,
        lowest_target=0.0,
        highest_target=1000.0,
    ),
}
# What Felser's 300 bit times leave, after two telegrams' overhead, for the slave to turn round
# and for the line to lie idle before the next telegram.
_SILENT_BITS = 300 - 2 * 9 * 11
# His figures for a master's turn: the token, the poll of one unused address, and their pauses.
_TURN_BITS = 380
_TURN_MS = 0.075
_LONGEST_TELEGRAM = 244  # octets of data
_LONGEST_FDDI_FRAME = 4475  # octets of payload, from Linux's if_fddi.h
_SLOWEST_ESTIMATED = 0.5  # Mbit/s; Felser gives his estimate's accuracy only for faster lines
_MOST_SLAVES = 125
# A target is searched from a little above an empty rotation, and over at least a decade.
_ABOVE_EMPTY = 1.1
_DECADE = 10

_PROFIBUS_SIZES = ("sync_reply_size", "async_reply_size", "output_size", "input_size")


class TimedStation(Station):
    """One timed-token station."""

    RATES: ClassVar[tuple[str, ...]] = ("sync_per_s", "async_per_s")
    SCAN_KEYS: ClassVar[tuple[str, ...]] = (
        "slave_count",
        "output_size",
        "input_size",
        "scan_period",
        "max_scan_time",
    )

    sync_per_s: Amount = key(0.0, "Synchronous frames a second; on PROFIBUS, high-priority ones.")
    sync_size: TimeValue = key(100.0, "Octets of payload in each: a number, or samples.")
    sync_reply_size: TimeValue = key(0.0, "PROFIBUS: octets of payload in the reply to each.")
    sync_allocation: Positive | None = key(
        None, "FDDI: its ms for synchronous frames in each visit. By default, one longest frame."
    )
    async_per_s: Amount = key(0.0, "Asynchronous frames a second; on PROFIBUS, low-priority ones.")
    async_size: TimeValue = key(100.0, "Octets of payload in each: a number, or samples.")
    async_reply_size: TimeValue = key(0.0, "PROFIBUS: octets of payload in the reply to each.")
    async_weight: Amount = key(
        1.0, "How much their wait counts. `weight`, `max_wait` and `deadline` are for the others."
    )
    async_max_wait: Positive | None = key(None, "A cap on their mean wait, in ms.")
    slave_count: Whole = key(
        0, "PROFIBUS: how many DP slaves it exchanges data with in each cycle."
    )
    output_size: TimeValue = key(0.0, "Octets sent to a slave: a number, or a list of each one's.")
    input_size: TimeValue = key(0.0, "Octets read from a slave: a number, or a list of each one's.")
    scan_period: Positive | None = key(
        None, "The ms from one cycle's start to the next. By default they follow without a pause."
    )
    max_scan_time: Positive | None = key(None, "A cap on the mean time of a cycle, in ms.")
    pin: Annotated[tuple[Literal["sync_allocation", "send_queue"], ...], ONE_OR_MORE] = key(
        (), 'Settings that advice must leave alone: `"sync_allocation"`, `"send_queue"`.'
    )

    @model_validator(mode="after")
    def _check_slaves(self) -> Self:
        if self.slave_count > _MOST_SLAVES:
            raise ModelError(
                f"key 'slave_count': a bus has at most {_MOST_SLAVES}, got {self.slave_count}"
            )
        return self

    @property
    def scan_requests(self) -> int:
        return self.slave_count

    @property
    def write_queue(self) -> str:
        return f"{self.name}/async"

    def with_writes(self, per_s: float) -> Self:
        if self.async_per_s:
            return self
        return self.replace(async_per_s=per_s)

    def scaled(self, factor: float) -> Self:
        period = self.scan_period / factor if self.scan_period else None
        return super().scaled(factor).replace(scan_period=period)


def _urgent_queue(station: TimedStation) -> str:
    """Return the name of the queue from which a PROFIBUS station sends when the token is late."""
    if station.slave_count and not station.sync_per_s:
        return scan_name(station.name)
    return f"{station.name}/sync"


class TimedTokenRing(TokenProtocol):
    """An FDDI or PROFIBUS ring, with its stations in ring order. Times are in milliseconds.

    Examples
    --------
    A DP master exchanges two octets each way with each of 20 slaves. Its cycle takes 4.9 ms:

    >>> plc = {"name": "plc", "slave_count": 20, "output_size": 2, "input_size": 2}
    >>> bus = polopt.TimedTokenRing(
    ...     timer="profibus", mbit_per_s=1.5, target_rotation=20, stations=[plc]
    ... )
    >>> round(polopt.simulate(bus, 20_000).cycle["mean"], 1)
    4.9
    """

    KIND: ClassVar[str] = "timed-token"
    MEMBER: ClassVar[type[TimedStation]] = TimedStation
    DECISIONS: ClassVar[dict[str, str | None]] = {
        "target_rotation": "target_rotation",
        "allocations": "hold_times",
        "send_queue": "buffers",
    }
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("target_rotation", "allocations")

    timer: Literal["fddi", "profibus"] = key("fddi", 'The protocol: `"fddi"` or `"profibus"`.')
    mbit_per_s: Positive = key(..., "The line's speed.")
    target_rotation: Positive = key(8.0, "The target token rotation time now, in ms.")
    ring_length: Amount = key(0.0, "Metres of cable round the ring.")
    station_delay: Amount | None = key(
        None,
        "The ms that each pass takes beyond the token's 88 (FDDI) or 66 (PROFIBUS) bits. By "
        "default 0.001 on FDDI, which is assumed, and on PROFIBUS 314 bit times and 0.075.",
    )
    frame_overhead: Amount | None = key(
        None, "Octets that each frame adds. By default 28 on FDDI, which is assumed, or else 9."
    )
    frame_delay: Amount = key(
        0.0,
        "Further ms for each frame. On PROFIBUS it replaces the reply's overhead and the pauses "
        "that are otherwise counted, and makes 0 the default of `station_delay`.",
    )
    stations: tuple[TimedStation, ...] = key(..., "One `[[station]]` table each, in ring order.")

    @model_validator(mode="after")
    def _check_timers(self) -> Self:
        empty_rotation = self._walk * len(self.stations)
        if self.target_rotation <= empty_rotation:
            raise ModelError(
                f"key 'target_rotation': an empty rotation already takes {empty_rotation:.4g} ms"
            )
        for station in self.stations:
            with located(f"station {station.name!r}"):
                if self.timer == "profibus":
                    self._check_profibus(station)
                else:
                    self._check_fddi(station)
        return self

    def _check_fddi(self, station: TimedStation) -> None:
        """Refuse the keys of PROFIBUS, and frames too long for FDDI or for the allocation."""
        for name in ("slave_count", *_PROFIBUS_SIZES):
            if name in station.given():
                raise ModelError(f'key {name!r} needs timer = "profibus"')
        for name in ("sync_size", "async_size"):
            size = longest(fixed(getattr(station, name)))
            if size > _LONGEST_FDDI_FRAME:
                raise ModelError(
                    f"key {name!r}: an FDDI frame holds at most {_LONGEST_FDDI_FRAME} octets of "
                    f"payload, got {size:g}; give a longer message as a `burst` of frames"
                )
        frame = longest(self._frame_time(station.sync_size))
        allocation = station.sync_allocation
        if station.sync_per_s and allocation and frame > allocation * ROUNDING:
            raise ModelError(
                f"key 'sync_allocation': the longest frame takes {frame:.4g} ms, and cannot fit"
            )

    @staticmethod
    def _check_profibus(station: TimedStation) -> None:
        """Refuse an allocation, and data too long for one telegram."""
        if station.sync_allocation:
            raise ModelError("key 'sync_allocation': PROFIBUS has no allocations")
        for name in ("sync_size", "async_size", *_PROFIBUS_SIZES):
            size = longest(fixed(getattr(station, name)))
            if size > _LONGEST_TELEGRAM:
                raise ModelError(
                    f"key {name!r}: a PROFIBUS telegram holds at most {_LONGEST_TELEGRAM} octets "
                    f"of data, got {size:g}; a reply's octets have a key of their own"
                )

    @property
    def _bit_ms(self) -> float:
        return 1e-3 / self.mbit_per_s

    @property
    def _follows_felser(self) -> bool:
        """Whether PROFIBUS times come from Felser's estimate.

        A `frame_delay` shows that the model counts the replies and the pauses for itself.
        """
        return self.timer == "profibus" and not self.frame_delay

    @property
    def _walk(self) -> float:
        """The ms for the token to pass from one station to the next."""
        rules = _RULES[self.timer]
        passing = rules.token_bits * self._bit_ms
        if self.station_delay is not None:
            passing += self.station_delay
        elif self._follows_felser:
            passing = _TURN_BITS * self._bit_ms + _TURN_MS
        else:
            passing += rules.station_delay
        return self.ring_length / METRES_A_MS / len(self.stations) + passing

    def _frame_time(self, size: float | Time, reply_size: float | Time = 0.0) -> Time:
        """Return how long a frame with this payload holds the line, with any reply."""
        rules = _RULES[self.timer]
        octet_ms = rules.bits_an_octet * self._bit_ms
        overhead = rules.overhead_octets if self.frame_overhead is None else self.frame_overhead
        constant = overhead * octet_ms + self.frame_delay
        if self._follows_felser:
            # His estimate adds the reply's own overhead, and the pauses around the reply.
            constant += overhead * octet_ms + _SILENT_BITS * self._bit_ms
        payloads = [fixed(size), fixed(reply_size)]
        return total(constant, *(payload.scaled(octet_ms) for payload in payloads if payload.mean))

    def _allocation(self, station: TimedStation) -> float | None:
        """Return a station's ms for synchronous frames in each visit, or None if it needs none.

        By default that is room for one longest frame.
        """
        if self.timer == "profibus" or not station.sync_per_s:
            return None
        return station.sync_allocation or longest(self._frame_time(station.sync_size))

    def _sync_queue(self, station: TimedStation) -> Keys:
        """Return the keys of the polling queue for a station's synchronous frames."""
        frame = self._frame_time(station.sync_size, station.sync_reply_size)
        allocation = self._allocation(station)
        may_vary = allocation and "sync_allocation" not in station.pin
        pins = [] if may_vary else ["hold_time"]
        return station.queue_keys(station.sync_per_s) | {
            "name": f"{station.name}/sync",
            "service": frame,
            "hold_time": allocation,
            "min_hold_time": longest(frame) if allocation else None,
            "max_hold_time": max(longest(frame), _RULES[self.timer].highest_target / 2),
            **station.buffer_bounds(pins),
        }

    def _scan_queue(self, station: TimedStation) -> Keys:
        """Return the keys of the polling queue for a DP master's cycle of its slaves.

        Every cycle asks the same slaves, so each exchange is given their mean size.
        """
        output_size = fixed(station.output_size).mean
        input_size = fixed(station.input_size).mean
        return {
            "name": scan_name(station.name),
            "service": self._frame_time(output_size, input_size),
            "batch": station.slave_count,
            "limit": station.slave_count,
            "period": station.scan_period,
            "window": 1,
            "weight": station.scan_weight(self.goal),
            "max_completion": station.max_scan_time,
            "pin": ["hold_time", "buffer"],
        }

    def _async_queue(self, station: TimedStation) -> Keys:
        """Return the keys of the polling queue for a station's asynchronous frames.

        It is the station's last queue, so passing the token is its switchover.
        """
        return station.queue_keys(station.async_per_s) | {
            "name": f"{station.name}/async",
            "service": self._frame_time(station.async_size, station.async_reply_size),
            "switchover": self._walk,
            "weight": station.async_weight,
            "max_wait": station.async_max_wait,
            "deadline": None,
            "max_late": None,
            **station.buffer_bounds(["hold_time"]),
        }

    def to_polling(self) -> PollingSystem:
        queues = []
        for station in self.stations:
            queues.append(self._sync_queue(station))
            if station.slave_count:
                queues.append(self._scan_queue(station))
            queues.append(self._async_queue(station))
        return self.polling_system(queues)

    def _with_timer_columns(self, ring: Ring) -> Ring:
        """Return the ring with the columns that say how each queue obeys its station's timer."""
        is_profibus = self.timer == "profibus"
        synchronous = np.array([name.endswith("/sync") for name in ring.names])
        # On PROFIBUS each station sends one frame even when the token is late.
        urgent_queues = set()
        if is_profibus:
            urgent_queues = {_urgent_queue(station) for station in self.stations}
        return ring.with_columns(
            reads_timer=synchronous,
            uses_timer=~synchronous | is_profibus,
            one_when_late=[name in urgent_queues for name in ring.names],
            finish_in_time=synchronous & (not is_profibus),
        )

    def to_arrays(self) -> Ring:
        rules = _RULES[self.timer]
        ring = self._with_timer_columns(super().to_arrays())
        frames = np.array([longest(time) for time in ring.service_times]) * ring.active
        # Past its allowance, a station overruns by one frame, and each may still send its one.
        overrun = frames[ring.queues["uses_timer"]].max() + frames @ ring.queues["one_when_late"]
        lowest = max(rules.lowest_target, _ABOVE_EMPTY * float(ring.walks.sum()))
        highest = max(rules.highest_target, _DECADE * lowest)
        return replace(
            ring,
            timer_rule=rules.timer_rule,
            target_rotation=self.target_rotation,
            target_range=(lowest, highest),
            overrun=float(overrun),
        )

    def with_design(self, ring: Ring) -> Self:
        hold_times = dict(zip(ring.names, ring.queues["hold_time"].tolist(), strict=True))
        send_queues = self._send_queues(ring, ("/sync", "/async"))
        changes: dict[str, Keys] = {name: {"send_queue": send_queues[name]} for name in self.names}
        for station in self.stations:
            present = self._allocation(station)
            advised = hold_times[f"{station.name}/sync"]
            # An allocation that does not change is left as it was given, or left out.
            if present is not None and present != advised:
                changes[station.name]["sync_allocation"] = advised
        return self.replace_queues(changes).replace(target_rotation=ring.target_rotation)

    def settings(self) -> Keys:
        allocations = {station.name: self._allocation(station) for station in self.stations}
        timers = {"target_rotation": self.target_rotation, "sync_allocation": allocations}
        return timers | super().settings()

    def remarks(self) -> tuple[str, ...]:
        remarks = [*super().remarks()]
        reserved = self.to_arrays().reserved_time()
        if self._follows_felser and self.mbit_per_s <= _SLOWEST_ESTIMATED:
            remarks.append(
                "The PROFIBUS estimate is not for lines of 500 kbit/s or less, where a cycle can "
                "take twice as long. Measure a slave's turnaround and reply, and set frame_delay."
            )
        if reserved > self.target_rotation * ROUNDING:
            remarks.append(
                f"The allocations, an empty rotation and one frame take {reserved:.4g} ms, more "
                "than target_rotation. FDDI forbids that, and a rotation may outlast twice the "
                "target."
            )
        return tuple(remarks)
