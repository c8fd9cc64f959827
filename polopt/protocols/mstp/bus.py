"""A BACnet MS/TP trunk as a polling system. Figures are from bacnet-stack's mstp.c and mstpdef.h.

master.py gives each master's queues. The polls of unused addresses are the ring's probes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.protocols.mstp import cautions, devices, limits, readings
from polopt.protocols.mstp.addresses import Addresses, AddressPlan, gaps
from polopt.protocols.mstp.frames import (
    BAUD_RATES,
    BROADCAST,
    TOKEN_OCTETS,
    TOP_ADDRESS,
    octet_time,
)
from polopt.protocols.mstp.master import MOST_INFO_FRAMES, Address, Master
from polopt.protocols.stations import Keys, Protocol, scan_name
from polopt.runtime.errors import ModelError
from polopt.system.description import ONE_OR_MORE, Positive, Whole, key
from polopt.system.model import Alternative, Model, Reading
from polopt.system.polling import PollingSystem

# A change of addresses or of Max_Master is advised if it cuts an idle rotation by this share.
_WORTH_A_WALK = 0.01
_MOST_MOVES_NAMED = 4

_ONE_NUMBER = BeforeValidator(lambda value: (value,) if isinstance(value, int | float) else value)
SlaveAddress = Annotated[Whole, Field(lt=BROADCAST)]


class MstpBus(Protocol):
    """A BACnet MS/TP trunk: its baud rate and its masters. Times are in milliseconds.

    Examples
    --------
    How many seconds does a router take to read 200 points, one at a time, from eight controllers?

    >>> router = {"name": "router", "address": 0, "points": 200}
    >>> trunk = polopt.MstpBus(baud=38400, stations=[router, {"address": 1, "count": 8}])
    >>> queues = polopt.simulate(trunk, 50_000).queues.set_index("name")
    >>> round(queues.loc["router/scan", "completion"] / 1000)
    16
    """

    KIND: ClassVar[str] = "mstp"
    MEMBER: ClassVar[type[Master]] = Master
    DECISIONS: ClassVar[dict[str, str | None]] = {
        "max_info_frames": "limits",
        "limits": "limits",
        "send_queue": "buffers",
        "max_master": None,
        "addresses": None,
    }
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("max_info_frames", "max_master")
    SEARCHED: ClassVar[str] = "Max_Info_Frames"
    GOAL_KEYS: ClassVar[tuple[str, ...]] = (*Protocol.GOAL_KEYS, "max_limit", "new_devices")
    HIGHEST_LIMIT: ClassVar[int | None] = MOST_INFO_FRAMES
    SETTING_NAMES: ClassVar[dict[str, str]] = {
        "max_info_frames": "Max_Info_Frames",
        "max_master": "Max_Master",
    }
    COMPARED_DETAILS: ClassVar[tuple[str, ...]] = ("bus_time",)
    HEADINGS: ClassVar[dict[str, str]] = {
        "address": "mac mac_address mstp_address ms/tp_address mstp_mac ms/tp_mac station_address "
        "mac_id addr mac_addr",
        "points": "point_count number_points",
        "baud": "baud_rate bit_rate",
        "requests_per_s": "request_rate",
        "unconfirmed_per_s": "unconfirmed_rate",
    }

    baud: Annotated[Positive, Field(ge=1200, le=1e6)] = key(..., "The line's bits a second.")
    slaves: Annotated[tuple[SlaveAddress, ...], ONE_OR_MORE, _ONE_NUMBER] = key(
        (), "The addresses of slave devices, 0 to 254. Advice gives none of them to a master."
    )
    absent_masters: Annotated[tuple[Address, ...], ONE_OR_MORE, _ONE_NUMBER] = key(
        (), "Masters that are off the trunk for now. Advice keeps their addresses free and polled."
    )
    stations: tuple[Master, ...] = key(..., "One `[[station]]` table for each master.")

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
            for name in ("slaves", "absent_masters"):
                if master.address in getattr(self, name):
                    raise ModelError(f"{place}: key 'address': {master.address} is in {name!r} too")
            if master.max_master < following.address:
                raise ModelError(
                    f"{place}: key 'max_master': {master.max_master} cuts off {following.name!r}, "
                    f"at address {following.address}, which would never get the token"
                )
        if self.goal.max_limit > MOST_INFO_FRAMES:
            raise ModelError(f"[optimize]: key 'max_limit': at most {MOST_INFO_FRAMES}")
        if len(masters) + self.goal.new_devices > TOP_ADDRESS + 1:
            raise ModelError("[optimize]: key 'new_devices': a trunk has only 128 master addresses")
        return self

    def _in_token_order(self) -> list[Master]:
        return sorted(self.stations, key=lambda master: master.address)

    def _each(self, setting: str) -> dict[str, int]:
        return {master.name: getattr(master, setting) for master in self.stations}

    def _queue_owners(self) -> Iterator[tuple[Master, bool]]:
        """The master of each queue, and whether the queue is its scan."""
        for master in self.stations:
            yield master, False
            if master.points:
                yield master, True

    def _idle_rotation(self) -> float:
        plan = self._address_plan(varies_max_master=False)
        passing = sum(TOKEN_OCTETS * plan.octet + m.pause(plan.octet).mean for m in self.stations)
        return passing + plan.polling_time(plan.present, self._each("max_master"))

    def to_polling(self) -> PollingSystem:
        octet = octet_time(self.baud)
        rotation = self._idle_rotation()
        goal = self.goal
        queues = [
            master.scan_queue(octet, goal) if is_scan else master.own_queue(octet, rotation, goal)
            for master, is_scan in self._queue_owners()
        ]
        return self.polling_system(queues, [master.name for master in self._in_token_order()])

    def to_arrays(self) -> Ring:
        return self.ring_of(self.to_polling())

    def ring_of(self, polling: PollingSystem) -> Ring:
        """Add the polls and pauses, for which a polling system has no keys. Masters whose gaps are
        equal began to poll together, and stay in step."""
        octet = octet_time(self.baud)
        gap = gaps(self._each("address"), self._each("max_master"))
        ring = polling.to_arrays()
        runs = np.array([gap.get(name, 0) for name in ring.names])
        owners = [master for master, _ in self._queue_owners()]
        others = [0] * (len(ring.names) - len(owners))
        pauses = {scan_name(master.name): master.scan_pause for master in owners if master.points}
        sources = replace(ring.sources, pause=np.array([pauses.get(n, 0.0) for n in ring.names]))
        return replace(ring, sources=sources).with_columns(
            probe_run=runs,
            probe_rest=[master.poll_rest for master in owners] + [1] * len(others),
            probe_time=([master.poll_time(octet) for master in owners] + others) * (runs > 0),
            probe_group=runs,
            lead_in=[master.frame_pause(octet) for master in owners] + others,
        )

    def with_design(self, ring: Ring) -> Self:
        frames = dict(zip(ring.names, ring.queues["limit"].tolist(), strict=True))
        places = self._send_queues(ring)
        return self.replace_queues(
            {n: {"max_info_frames": frames[n], "send_queue": places[n]} for n in self.names}
        )

    def _address_plan(self, *, varies_max_master: bool) -> AddressPlan:
        return AddressPlan(
            self._in_token_order(),
            octet_time(self.baud),
            frozenset((*self.slaves, *self.absent_masters)),
            max(self.absent_masters, default=0),
            self.goal.new_devices,
            varies_max_master,
        )

    def _with_addresses(self, plan: AddressPlan, addresses: Addresses) -> Self:
        """The trunk as it is, unless these addresses gain enough or make room that it lacks."""
        reach = plan.max_masters(addresses)
        now = self._each("max_master")
        gain = plan.polling_time(plan.present, now) - plan.polling_time(addresses, reach)
        makes_room = addresses == plan.present and min(reach.values()) > min(now.values())
        if gain < _WORTH_A_WALK * self._idle_rotation() and not (makes_room and plan.room):
            return self
        return self.replace_queues(
            {name: {"address": addresses[name], "max_master": reach[name]} for name in self.names}
        )

    def _with_lowest_max_master(self) -> Self:
        plan = self._address_plan(varies_max_master=True)
        return self._with_addresses(plan, plan.present)

    def _renumbered(self, *, varies_max_master: bool) -> Self:
        plan = self._address_plan(varies_max_master=varies_max_master)
        return self._with_addresses(plan, plan.renumbered())

    def _with_fewer_postponements(self, best: Callable[[Sequence[Model]], int]) -> Self:
        """The search takes a request's time as fixed, so it cannot weigh these limits."""
        bus = self
        for master in self.stations:
            if master.postponed_at and "max_info_frames" not in master.pin:
                tried = [
                    bus.replace_queues({master.name: {"max_info_frames": limit}})
                    for limit in limits.against_postponement(master, self.goal)
                ]
                bus = tried[best(tried)]
        return bus

    def sure_gains(
        self, best: Callable[[Sequence[Model]], int] = lambda _: 0
    ) -> list[tuple[str, Self]]:
        """Fewer polls of unused addresses, and fewer postponed replies, shorten every rotation."""
        steps = []
        bus = self
        varies_max_master = "max_master" in self.varied
        if varies_max_master:
            bus = bus._with_lowest_max_master()
            steps.append(("Max_Master", bus))
        if "addresses" in self.varied:
            bus = bus._renumbered(varies_max_master=varies_max_master)
            steps.append(("renumbering", bus))
        if "limits" in self.decisions() and (lower := bus._with_fewer_postponements(best)) != bus:
            steps.append(("fewer postponed replies", lower))
        return steps

    def _cautious(self) -> list[Master]:
        varied = "limits" in self.decisions()
        return [master for master in self.stations if varied and master.is_cautious(self.goal)]

    def risky_rises(self) -> tuple[str, ...]:
        return tuple(master.name for master in self._cautious())

    def other_readings(self, before: Model) -> list[Reading]:
        return [*readings.other_readings(before, self, octet_time(self.baud))]

    def _renumbering(self) -> Iterator[Alternative]:
        packed = self._renumbered(varies_max_master=True)
        moves = [
            f"{new.name!r} to {new.address}"
            for old, new in zip(self.stations, packed.stations, strict=True)
            if new.address != old.address
        ]
        if moves:
            shown = ", ".join(moves) if len(moves) <= _MOST_MOVES_NAMED else f"{len(moves)} masters"
            reach = min(packed._each("max_master").values())
            yield Alternative(
                f"Renumber {shown}, and set Max_Master to {reach}, if no slave has those addresses "
                '(add "addresses" to vary)',
                packed,
            )

    def alternatives(self) -> list[Alternative]:
        """Renumbering, the next baud rate, quicker devices, and higher limits."""
        found = [] if "addresses" in self.varied else [*self._renumbering()]
        if "max_master" not in self.varied and (lower := self._with_lowest_max_master()) != self:
            reach = min(lower._each("max_master").values())
            found.append(
                Alternative(f'Set Max_Master to {reach} (add "max_master" to vary)', lower)
            )
        if faster := next((rate for rate in BAUD_RATES if rate > self.baud), None):
            action = f"Raise the baud rate from {self.baud:g} to {faster}, at every device"
            found.append(Alternative(action, self.replace(baud=faster)))
        quicker = (
            *devices.quicker_passes(self.stations, octet_time(self.baud)),
            *devices.quicker_replies(self.stations),
            *limits.further_rise(self._cautious()),
        )
        return found + [
            Alternative(each.action, self.replace_queues(each.changes)) for each in quicker
        ]

    def advice_remarks(self) -> tuple[str, ...]:
        return (*cautions.about_reach(self.stations, self.goal.new_devices),)

    def change_remarks(self, before: Model) -> tuple[str, ...]:
        was = before.members
        now = self.stations
        return (
            *cautions.about_addresses(was, now, self.slaves),
            *cautions.about_max_master(was, now),
            *cautions.about_limits(was, now),
            *cautions.about_postponements(was, now),
            *cautions.about_checking(was, now),
        )

    def settings(self) -> Keys:
        own = {name: self._each(name) for name in ("max_info_frames", "max_master", "address")}
        return {**own, **super().settings()}

    def annotate(self, result: Result) -> Result:
        """Add where the bus's time goes."""
        ring = self.to_arrays()
        cycle = result.cycle["mean"]
        if not 0 < cycle < math.inf:
            return result
        offered = np.minimum(ring.rates * (1 - result.loss), ring.queues["limit"] / cycle)
        frames = np.nan_to_num(result.columns.get("throughput", offered))
        waits = [
            m.reply_silence * (is_scan or m.requests_per_s / (m.frames_per_s or 1))
            for m, is_scan in self._queue_owners()
        ]
        times = {
            "data": frames @ (ring.queues["service"] - waits),
            "waiting_for_replies": frames @ waits,
            "token_passing": ring.walks.sum() / cycle,
            "empty_addresses": ring.probe_shares @ ring.queues["probe_time"] / cycle,
        }
        shares = {use: float(time / sum(times.values())) for use, time in times.items()}
        return replace(result, details={**result.details, "bus_time": shares})
