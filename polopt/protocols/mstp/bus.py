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
from polopt.protocols.mstp.health import DeviceTiming, TrunkFit
from polopt.protocols.mstp.master import MOST_INFO_FRAMES, Address, Master
from polopt.protocols.stations import Keys, TokenProtocol, scan_name
from polopt.runtime.digits import number
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import doubt
from polopt.system.description import ONE_OR_MORE, Positive, Whole, key
from polopt.system.model import Alternative, Model, Reading, Timeout
from polopt.system.polling import PollingSystem

# A change of addresses or of Max_Master is advised if it cuts an idle rotation by this share.
_WORTH_A_WALK = 0.01
_MOST_MOVES_NAMED = 4


def _as_list(value: object) -> object:
    """Let a key that takes a list of addresses be given a single number."""
    return (value,) if isinstance(value, int | float) else value


_ONE_NUMBER = BeforeValidator(_as_list)
SlaveAddress = Annotated[Whole, Field(lt=BROADCAST)]


class MstpBus(TokenProtocol):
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
    FIT: ClassVar[type[TrunkFit]] = TrunkFit
    DECISIONS: ClassVar[dict[str, str | None]] = {
        "max_info_frames": "limits",
        "limits": "limits",
        "send_queue": "buffers",
        "max_master": None,
        "addresses": None,
    }
    DEFAULT_DECISIONS: ClassVar[tuple[str, ...]] = ("max_info_frames", "max_master")
    SEARCHED: ClassVar[str] = "Max_Info_Frames"
    GOAL_KEYS: ClassVar[tuple[str, ...]] = (*TokenProtocol.GOAL_KEYS, "max_limit", "new_devices")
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
    apdu_timeout: Positive = key(
        3000.0,
        "The ms after which clients give up and ask again. Advice keeps 99% of rotations within "
        "it, or no longer than today's.",
    )
    stations: tuple[Master, ...] = key(..., "One `[[station]]` table for each master.")

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        masters = self._in_token_order()
        if len(masters) < 2:
            raise ModelError("a token ring needs at least two [[station]] tables")
        # The top master is paired with itself: its Max_Master need only reach its own address.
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

    def _by_master(self, setting: str) -> dict[str, int]:
        """Return one setting of every master, by the master's name."""
        return {master.name: getattr(master, setting) for master in self.stations}

    def _queue_owners(self) -> Iterator[tuple[Master, bool]]:
        """Yield the master of each polling queue in order, and whether the queue is its scan."""
        for master in self.stations:
            yield master, False
            if master.points:
                yield master, True

    def gap_sizes(self) -> dict[str, int]:
        """Return the number of unused addresses that each master polls, by its name."""
        return gaps(self._by_master("address"), self._by_master("max_master"))

    def idle_rotation(self) -> float:
        """Return the mean ms of a rotation with no data: the token's passes, and the polls."""
        plan = self._address_plan(varies_max_master=False)
        octet = plan.octet
        passing = sum(TOKEN_OCTETS * octet + master.pause(octet).mean for master in self.stations)
        return passing + plan.polling_time(plan.present, self._by_master("max_master"))

    def to_polling(self) -> PollingSystem:
        octet = octet_time(self.baud)
        rotation = self.idle_rotation()
        queues = []
        for master, is_scan in self._queue_owners():
            if is_scan:
                queues.append(master.scan_queue(octet, self.goal))
            else:
                queues.append(master.own_queue(octet, rotation, self.goal))
        return self.polling_system(queues, [master.name for master in self._in_token_order()])

    def to_arrays(self) -> Ring:
        return self.ring_of(self.to_polling())

    def ring_of(self, polling: PollingSystem) -> Ring:
        """Add the polls and pauses, for which a polling system has no keys. Masters whose gaps are
        equal began to poll together, and stay in step."""
        octet = octet_time(self.baud)
        gap = self.gap_sizes()
        ring = polling.to_arrays()
        owners = [master for master, _ in self._queue_owners()]
        # `polling` may end with queues of no master's, as when a fit is tested. They never poll.
        extra_queues = len(ring.names) - len(owners)
        runs = np.array([gap.get(name, 0) for name in ring.names])
        rests = [master.poll_rest for master in owners] + [1] * extra_queues
        poll_times = [master.poll_time(octet) for master in owners] + [0] * extra_queues
        lead_ins = [master.frame_pause(octet) for master in owners] + [0] * extra_queues

        scan_pauses = {
            scan_name(master.name): master.scan_pause for master in owners if master.points
        }
        pauses = np.array([scan_pauses.get(name, 0.0) for name in ring.names])
        return replace(ring, sources=replace(ring.sources, pause=pauses)).with_columns(
            probe_run=runs,
            probe_rest=rests,
            probe_time=np.where(runs > 0, poll_times, 0.0),
            probe_group=runs,
            lead_in=lead_ins,
        )

    def with_design(self, ring: Ring) -> Self:
        frame_limits = dict(zip(ring.names, ring.queues["limit"].tolist(), strict=True))
        send_queues = self._send_queues(ring)
        changes = {
            name: {"max_info_frames": frame_limits[name], "send_queue": send_queues[name]}
            for name in self.names
        }
        return self.replace_queues(changes)

    def _address_plan(self, *, varies_max_master: bool) -> AddressPlan:
        return AddressPlan(
            masters=self._in_token_order(),
            octet=octet_time(self.baud),
            reserved=frozenset((*self.slaves, *self.absent_masters)),
            floor=max(self.absent_masters, default=0),  # so that they are polled when they return
            room=self.goal.new_devices,
            varies_max_master=varies_max_master,
        )

    def _with_addresses(self, plan: AddressPlan, addresses: Addresses) -> Self:
        """Return the trunk with these addresses, and the Max_Master that goes with them.

        It stays as it is, unless they gain enough or make room that it lacks.
        """
        reach = plan.max_masters(addresses)
        present_reach = self._by_master("max_master")
        gain = plan.polling_time(plan.present, present_reach) - plan.polling_time(addresses, reach)
        makes_room = addresses == plan.present and min(reach.values()) > min(present_reach.values())
        if gain < _WORTH_A_WALK * self.idle_rotation() and not (makes_room and plan.room):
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
        """Return the trunk with the best limit at each master whose replies get postponed.

        The search takes a request's time as fixed, so it cannot weigh these limits. `best` picks
        one of several models, and returns its position.
        """
        bus = self
        for master in self.stations:
            if master.postponed_at and "max_info_frames" not in master.pin:
                candidates = [
                    bus.replace_queues({master.name: {"max_info_frames": limit}})
                    for limit in limits.against_postponement(master, self.goal)
                ]
                bus = candidates[best(candidates)]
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
        if "limits" in self.decisions():
            lowered = bus._with_fewer_postponements(best)
            if lowered != bus:
                steps.append(("fewer postponed replies", lowered))
        return steps

    def _cautious_masters(self) -> list[Master]:
        """Return the masters whose limit is searched, with no `max_limit` given."""
        if "limits" not in self.decisions():
            return []
        return [master for master in self.stations if master.is_cautious(self.goal)]

    def risky_rises(self) -> tuple[str, ...]:
        return tuple(master.name for master in self._cautious_masters())

    def rotation_timeout(self) -> Timeout:
        return Timeout(self.apdu_timeout, "the APDU timeout", "apdu_timeout")

    def other_readings(self, before: Model) -> list[Reading]:
        return [*readings.other_readings(before, self, octet_time(self.baud))]

    def _renumbering_alternative(self) -> Iterator[Alternative]:
        """Yield the renumbered trunk, if moving any master gains enough."""
        packed = self._renumbered(varies_max_master=True)
        moves = [
            f"{new.name!r} to {new.address}"
            for old, new in zip(self.stations, packed.stations, strict=True)
            if new.address != old.address
        ]
        if moves:
            shown = ", ".join(moves) if len(moves) <= _MOST_MOVES_NAMED else f"{len(moves)} masters"
            reach = min(packed._by_master("max_master").values())
            yield Alternative(
                f"Renumber {shown}, and set Max_Master to {reach}, if no slave has those addresses "
                '(add "addresses" to vary)',
                packed,
            )

    def _max_master_alternative(self) -> Iterator[Alternative]:
        """Yield the trunk with the lowest Max_Master, if that is a change."""
        lowered = self._with_lowest_max_master()
        if lowered != self:
            reach = min(lowered._by_master("max_master").values())
            yield Alternative(f'Set Max_Master to {reach} (add "max_master" to vary)', lowered)

    def _baud_alternative(self) -> Iterator[Alternative]:
        """Yield the trunk at the next standard baud rate, if there is one."""
        faster = next((rate for rate in BAUD_RATES if rate > self.baud), None)
        if faster:
            action = f"Raise the baud rate from {self.baud:g} to {faster}, at every device"
            yield Alternative(action, self.replace(baud=faster))

    def alternatives(self) -> list[Alternative]:
        """Renumbering, the next baud rate, quicker devices, and higher limits."""
        alternatives: list[Alternative] = []
        # What is varied is already in the advice.
        if "addresses" not in self.varied:
            alternatives += self._renumbering_alternative()
        if "max_master" not in self.varied:
            alternatives += self._max_master_alternative()
        alternatives += self._baud_alternative()
        quickenings = (
            *devices.quicker_passes(self.stations, octet_time(self.baud)),
            *devices.quicker_replies(self.stations, device_timings_of(self)),
            *limits.further_rise(self._cautious_masters()),
        )
        for action, changes, fault in quickenings:
            alternatives.append(Alternative(action, self.replace_queues(changes), fault))
        return alternatives

    def advice_remarks(self) -> tuple[str, ...]:
        return (*cautions.about_reach(self.stations, self.goal.new_devices),)

    def change_remarks(self, before: Model) -> tuple[str, ...]:
        present = before.members
        advised = self.stations
        return (
            *cautions.about_addresses(present, advised, self.slaves),
            *cautions.about_max_master(present, advised),
            *cautions.about_limits(present, advised),
            *cautions.about_postponements(present, advised),
            *cautions.about_checking(present, advised),
        )

    def settings(self) -> Keys:
        names = ("max_info_frames", "max_master", "address")
        return {**{name: self._by_master(name) for name in names}, **super().settings()}

    def _reply_silences(self) -> list[float]:
        """Return, for each queue, the mean ms of a service that go to waiting for a reply."""
        silences = []
        for master, is_scan in self._queue_owners():
            if is_scan:
                request_share = 1.0
            elif master.frames_per_s:
                request_share = master.requests_per_s / master.frames_per_s
            else:
                request_share = 0.0
            silences.append(master.reply_silence * request_share)
        return silences

    def annotate(self, result: Result) -> Result:
        """Add where the bus's time goes, and a warning of rotations past the APDU timeout."""
        long_rotation = result.cycle.get("p99", 0.0)
        if long_rotation > self.apdu_timeout:
            result = result.warned(
                doubt(
                    "devices",
                    f"One rotation in 100 lasts {number(long_rotation, unit='ms')} or more, past "
                    f"the APDU timeout of {number(self.apdu_timeout, unit='ms')}. Clients then ask "
                    "again, which the model leaves out.",
                )
            )
        ring = self.to_arrays()
        cycle = result.cycle["mean"]
        if not 0 < cycle < math.inf:
            return result
        # With no throughput in the result, it is the traffic that is let in, up to the limits.
        carried = np.minimum(ring.rates * (1 - result.loss), ring.queues["limit"] / cycle)
        frame_rates = np.nan_to_num(result.columns.get("throughput", carried))
        silences = self._reply_silences()
        times = {
            "data": frame_rates @ (ring.queues["service"] - silences),
            "waiting_for_replies": frame_rates @ silences,
            "token_passing": ring.walks.sum() / cycle,
            "empty_addresses": ring.probe_shares @ ring.queues["probe_time"] / cycle,
        }
        shares = {use: float(time / sum(times.values())) for use, time in times.items()}
        return replace(result, details={**result.details, "bus_time": shares})


def device_timings_of(bus: Model) -> tuple[DeviceTiming, ...]:
    """Return each device's timing, if the trunk was imported from a capture."""
    return bus.fit.devices if isinstance(bus.fit, TrunkFit) else ()
