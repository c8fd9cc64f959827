"""BACnet MS/TP as a polling system. Figures are from bacnet-stack's mstp.c and mstpdef.h.

A master is an exhaustive queue limited to Max_Info_Frames. A request's service lasts until its
reply has ended. Passing the token is the switchover. A master followed by G unused addresses polls
one of them in each of G visits and then rests, which is the ring's `probe`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Time
from polopt.protocols.stations import Protocol, Station, either, fixed, longest, total
from polopt.runtime.errors import ModelError
from polopt.system.description import ONE_OR_MORE, Amount, Count, Positive, TimeValue, Whole
from polopt.system.polling import PollingSystem, RingModel

TOP_ADDRESS = 127
TOKEN_OCTETS = 8
DATA_OVERHEAD_OCTETS = 10
TURNAROUND_OCTETS = 4
_MOST_INFO_FRAMES = 255
_LONGEST_PAYLOAD = 1497  # of an extended frame; a classic one holds 501

Address = Annotated[Whole, Field(le=TOP_ADDRESS)]
InfoFrames = Annotated[Count, Field(le=_MOST_INFO_FRAMES)]


def octet_time(baud: float) -> float:
    """Milliseconds for ten bits."""
    return 10_000 / baud


class Master(Station):
    """One MS/TP master. docs/token-rings.md describes each key."""

    RATES: ClassVar[tuple[str, ...]] = ("requests_per_s", "unconfirmed_per_s")

    address: Address
    requests_per_s: Amount = 0.0
    unconfirmed_per_s: Amount = 0.0
    request_size: TimeValue = 20.0
    reply_size: TimeValue = 30.0
    unconfirmed_size: TimeValue = 30.0
    reply_delay: TimeValue = 10.0
    token_delay: TimeValue | None = None
    frame_delay: Amount | None = None
    poll_timeout: Amount = 30.0
    poll_rest: Count = 50
    max_info_frames: InfoFrames = 1
    max_master: Address = TOP_ADDRESS
    pin: Annotated[
        tuple[Literal["max_info_frames", "max_master", "address"], ...], ONE_OR_MORE
    ] = ()
    max_limit: InfoFrames | None = None

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        for key in ("request_size", "reply_size", "unconfirmed_size"):
            if longest(fixed(getattr(self, key))) > _LONGEST_PAYLOAD:
                raise ModelError(f"key {key!r}: a payload is at most {_LONGEST_PAYLOAD} octets")
        if self.address + self.count - 1 > TOP_ADDRESS:
            raise ModelError(f"key 'count': the addresses would run past {TOP_ADDRESS}")
        return self

    def copy_number(self, number: int, name: str) -> Self:
        """Copies take the addresses that follow. A master with no name is named after its own."""
        address = self.address + number
        copy = super().copy_number(number, name if self.name else f"mac{address}")
        return copy.model_copy(update={"address": address})

    @property
    def frames_per_s(self) -> float:
        return self.requests_per_s + self.unconfirmed_per_s

    def pause(self, octet: float) -> Time:
        """The silence before this master passes the token or polls."""
        return fixed(TURNAROUND_OCTETS * octet if self.token_delay is None else self.token_delay)

    def service(self, octet: float) -> Time:
        pause = self.pause(octet).mean if self.frame_delay is None else self.frame_delay
        framing = DATA_OVERHEAD_OCTETS * octet
        sizes = (self.request_size, self.reply_size, self.unconfirmed_size)
        request, reply, unconfirmed = (fixed(size).scaled(octet) for size in sizes)
        kinds = [
            total(pause + 2 * framing, request, reply, fixed(self.reply_delay)),
            total(pause + framing, unconfirmed),
        ]
        return either(
            kinds, [self.requests_per_s, self.unconfirmed_per_s] if self.frames_per_s else [0, 1]
        )


class MstpBus(Protocol):
    """A BACnet MS/TP trunk: its baud rate and its masters. Times are in milliseconds."""

    KIND: ClassVar[str] = "mstp"
    MEMBER: ClassVar[type[Master]] = Master
    DECISIONS: ClassVar[dict[str, str | None]] = {
        "max_info_frames": "limits",
        "limits": "limits",
        "max_master": None,
        "addresses": None,
    }
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("max_info_frames", "max_master")
    SEARCHED: ClassVar[str] = "Max_Info_Frames"
    GOAL_KEYS: ClassVar[tuple[str, ...]] = ("max_rotation", "max_limit", "new_devices")

    baud: Annotated[Positive, Field(ge=1200, le=1e6)]
    stations: tuple[Master, ...]

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        masters = self._in_token_order()
        if len(masters) < 2:
            raise ModelError("a token ring needs at least two [[station]] tables")
        for master, following in zip(masters, [*masters[1:], masters[-1]], strict=True):
            place = f"station {master.name!r}"
            if following is not master and following.address == master.address:
                raise ModelError(
                    f"{place}: key 'address': {following.name!r} has {master.address} too"
                )
            if master.max_master < following.address:
                raise ModelError(
                    f"{place}: key 'max_master': {master.max_master} cuts off {following.name!r}, "
                    f"at address {following.address}, which would never get the token"
                )
        if self.goal.max_limit > _MOST_INFO_FRAMES:
            raise ModelError(f"[optimize]: key 'max_limit': at most {_MOST_INFO_FRAMES}")
        if len(masters) + self.goal.new_devices > TOP_ADDRESS + 1:
            raise ModelError("[optimize]: key 'new_devices': a trunk has only 128 master addresses")
        return self

    def _in_token_order(self) -> list[Master]:
        return sorted(self.stations, key=lambda master: master.address)

    def _gaps(self) -> list[int]:
        """The unused addresses that each master polls. The top one's gap wraps at Max_Master."""
        masters = self._in_token_order()
        following = [master.address for master in masters[1:]]
        following.append(masters[-1].max_master + 1 + masters[0].address)
        gaps = {m.name: then - m.address - 1 for m, then in zip(masters, following, strict=True)}
        return [gaps[name] for name in self.names]

    def to_polling(self) -> PollingSystem:
        octet = octet_time(self.baud)
        queues = [
            {
                **master.queue_keys(master.frames_per_s),
                "service": master.service(octet),
                "switchover": total(TOKEN_OCTETS * octet, master.pause(octet)),
                "limit": master.max_info_frames,
                "max_limit": master.max_limit or max(self.goal.max_limit, master.max_info_frames),
                "pin": ["limit"] * ("max_info_frames" in master.pin),
            }
            for master in self.stations
        ]
        order = [master.name for master in self._in_token_order()]
        return self.polling_system(queues, order)

    def to_arrays(self) -> Ring:
        gaps, poll = np.array(self._gaps()), TOKEN_OCTETS * octet_time(self.baud)
        return (
            super()
            .to_arrays()
            .with_columns(
                probe_run=gaps,
                probe_rest=[master.poll_rest for master in self.stations],
                probe_time=[poll + master.poll_timeout for master in self.stations] * (gaps > 0),
            )
        )

    def with_design(self, ring: Ring) -> Self:
        limits = zip(self.names, ring.queues["limit"].tolist(), strict=True)
        return self.replace_queues({name: {"max_info_frames": limit} for name, limit in limits})

    def sure_gains(self) -> list[tuple[str, RingModel]]:
        """Fewer polls of empty addresses shorten every rotation, and cost nobody anything."""
        steps: list[tuple[str, RingModel]] = []
        bus = self
        if "max_master" in self.varied:
            bus = self._with_addresses({master.name: master.address for master in self.stations})
            steps.append(("Max_Master", bus))
        if "addresses" in self.varied:
            packed = self._with_addresses(self._packed_addresses(self._in_token_order()))
            steps.append(("renumbering", min(bus, packed, key=MstpBus._polling_time)))
        return steps

    def _polling_time(self) -> float:
        ring = self.to_arrays()
        return float(ring.probe_shares @ ring.queues["probe_time"])

    @staticmethod
    def _packed_addresses(masters: Iterable[Master]) -> dict[str, int]:
        """The lowest addresses, in the present order, round any that are pinned."""
        addresses = {master.name: master.address for master in masters if "address" in master.pin}
        free = iter(sorted(set(range(TOP_ADDRESS + 1)) - set(addresses.values())))
        return {m.name: m.address if m.name in addresses else next(free) for m in masters}

    def _with_addresses(self, addresses: dict[str, int]) -> Self:
        """Max_Master becomes the top address plus the room asked for, wherever it may change."""
        top = min(max(addresses.values()) + self.goal.new_devices, TOP_ADDRESS)
        changes = {name: {"address": address} for name, address in addresses.items()}
        for master in self.stations:
            if "max_master" in self.varied and "max_master" not in master.pin:
                changes[master.name]["max_master"] = top
        try:
            return self.replace_queues(changes)
        except ModelError:  # a Max_Master that cannot change would cut a station off
            return self

    def settings(self) -> dict[str, Any]:
        keys = ("max_info_frames", "max_master", "address")
        return {key: {m.name: getattr(m, key) for m in self.stations} for key in keys}

    def advice_remarks(self) -> tuple[str, ...]:
        reach = min(master.max_master for master in self.stations)
        top = max(master.address for master in self.stations)
        room = max(reach - top, 0)
        if room < self.goal.new_devices:
            return (
                f"Above the top address there is room for {room}, not {self.goal.new_devices}; "
                "further devices need the unused addresses below it.",
            )
        if reach < TOP_ADDRESS:
            return (
                f"A new device with an address above {reach} will not get the token until "
                "Max_Master is raised. `new_devices` under [optimize] leaves more room.",
            )
        return ()

    def annotate(self, result: Result) -> Result:
        """Add where the bus's time goes."""
        ring, cycle = self.to_arrays(), result.cycle["mean"]
        if not 0 < cycle < math.inf:
            return result
        frames = np.minimum(ring.rates * (1 - result.loss), ring.queues["limit"] / cycle)
        waits = [
            fixed(m.reply_delay).mean * m.requests_per_s / (m.frames_per_s or 1)
            for m in self.stations
        ]
        times = {
            "data": frames @ (ring.queues["service"] - waits),
            "waiting_for_replies": frames @ waits,
            "token_passing": ring.walks.sum() / cycle,
            "empty_addresses": self._polling_time() / cycle,
        }
        shares = {key: float(time / sum(times.values())) for key, time in times.items()}
        return replace(result, details={**result.details, "bus_time": shares})
