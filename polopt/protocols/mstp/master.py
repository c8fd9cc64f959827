"""One MS/TP master: its keys, and the polling queues that stand for it.

A master is an exhaustive queue limited to Max_Info_Frames. A frame's service begins with the pause
before it, and a request's lasts until its reply has ended. Passing the token is the switchover.
Its scan is a second queue, whose requests stand in the same line.

Times are in ms. Throughout, `octet` is the time that one octet takes, and `rotation` the time for
the token to go round an idle trunk.
"""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from polopt.arrays.times import Time
from polopt.protocols.mstp.frames import (
    DATA_OVERHEAD_OCTETS,
    TOKEN_OCTETS,
    TOP_ADDRESS,
    TURNAROUND_OCTETS,
)
from polopt.protocols.stations import (
    Keys,
    Station,
    fixed,
    longest,
    mixture,
    scan_name,
    total,
)
from polopt.runtime.errors import ModelError
from polopt.runtime.units import MS_A_SECOND
from polopt.system.description import (
    ONE_OR_MORE,
    Amount,
    Count,
    Positive,
    Share,
    TimeValue,
    Whole,
    key,
)
from polopt.system.goal import Goal
from polopt.system.traffic import Phase

MOST_INFO_FRAMES = 255
LONGEST_PAYLOAD = 1497  # of an extended frame; a classic one holds 501
USUAL_REST = 50  # visits; devices rest for 49 to 51
USUAL_REPLY_DELAY = 10.0  # ms
POSTPONEMENT = 245.0  # ms that bacnet-stack waits for a reply before it postpones it

Address = Annotated[Whole, Field(le=TOP_ADDRESS)]
InfoFrames = Annotated[Count, Field(le=MOST_INFO_FRAMES)]
Pin = Literal["max_info_frames", "max_master", "address", "send_queue"]


class Master(Station):
    """One MS/TP master."""

    RATES: ClassVar[tuple[str, ...]] = ("requests_per_s", "unconfirmed_per_s")
    SCAN_KEYS: ClassVar[tuple[str, ...]] = (
        "points",
        "points_per_request",
        "scan_period",
        "scan_pause",
        "phase",
        "outstanding",
        "think",
        "max_scan_time",
    )

    address: Address = key(
        ..., "Its MAC address, 0 to 127. With `count`, the first of a run. The name is `macN`."
    )
    requests_per_s: Amount = key(
        0.0, "Frames a second that hold the token until their reply, such as writes, beside a scan."
    )
    unconfirmed_per_s: Amount = key(0.0, "Frames a second that need no reply.")
    request_size: TimeValue = key(20.0, "Octets of payload in a request: a number, or samples.")
    reply_size: TimeValue = key(30.0, "Octets of payload in the reply to one of its requests.")
    unconfirmed_size: TimeValue = key(30.0, "Octets of payload in a frame that needs no reply.")
    reply_delay: TimeValue = key(
        USUAL_REPLY_DELAY, "The ms of silence before the reply to one of its requests."
    )
    postponed_share: Share = key(0.0, "The share of its requests that get Reply Postponed.")
    postponed_delay: Amount = key(POSTPONEMENT, "The ms of silence before a Reply Postponed.")
    postponed_at: InfoFrames | None = key(
        None,
        "The Max_Info_Frames at which that share was seen. The share is then taken to be in "
        "proportion to the limit, and advice never raises it. By default the share is fixed.",
    )
    token_delay: TimeValue | None = key(
        None, "The ms of silence before it passes the token or polls. By default 40 bit times."
    )
    frame_delay: Amount | None = key(
        None, "The ms of silence before each of its data frames. By default `token_delay`."
    )
    poll_timeout: Amount = key(30.0, "The ms that it waits after polling an unused address.")
    poll_rest: Count = key(
        USUAL_REST, "It polls one unused address a visit, and then rests for this many visits."
    )
    max_info_frames: InfoFrames = key(1, "Its Max_Info_Frames now: the most frames in one visit.")
    max_master: Address = key(TOP_ADDRESS, "Its Max_Master now: the highest address that it polls.")
    points: Whole = key(0, "The points that it reads in one scan.")
    points_per_request: Count = key(1, "Points read by one request, as with ReadPropertyMultiple.")
    scan_period: Positive | None = key(
        None, "The ms from one scan's start to the next. By default each follows the last."
    )
    scan_pause: Amount = key(
        0.0, "With no `scan_period`, the ms between two scans. It is no part of a scan's time."
    )
    phase: Phase = key(0.0, 'When its first scan starts, in ms, or `"random"` if that is unknown.')
    outstanding: Count = key(1, "How many of the scan's requests it queues at a time.")
    think: Amount = key(0.0, "The ms after a reply before it queues the scan's next request.")
    guessed: Annotated[tuple[Literal["outstanding"], ...], ONE_OR_MORE] = key(
        (), '`["outstanding"]` if that is not known. Advice then says what depends on it.'
    )
    max_scan_time: Positive | None = key(None, "A cap on the mean time of a scan, in ms.")
    pin: Annotated[tuple[Pin, ...], ONE_OR_MORE] = key(
        (),
        'Settings that advice must leave alone: `"max_info_frames"`, `"max_master"`, `"address"`, '
        '`"send_queue"`.',
    )
    max_limit: InfoFrames | None = key(
        None, "The highest Max_Info_Frames to advise for it, in place of the cautious default."
    )

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        for name in ("request_size", "reply_size", "unconfirmed_size"):
            if longest(fixed(getattr(self, name))) > LONGEST_PAYLOAD:
                raise ModelError(f"key {name!r}: a payload is at most {LONGEST_PAYLOAD} octets")
        if self.address + self.count - 1 > TOP_ADDRESS:
            raise ModelError(f"key 'count': the addresses would run past {TOP_ADDRESS}")
        return self

    @model_validator(mode="after")
    def _check_scan_and_postponement(self) -> Self:
        if self.scan_pause and self.scan_period:
            raise ModelError("key 'scan_pause': a scan has a pause or a 'scan_period', not both")
        for name in ("postponed_delay", "postponed_at"):
            if name in self.given() and not self.postponed_share:
                raise ModelError(f"key {name!r} needs a 'postponed_share'")
        return self

    def copy_number(self, number: int, name: str) -> Self:
        """Return one of the copies that `count` asks for, at the next of the addresses that follow.

        A master with no name is named after its address.
        """
        address = self.address + number
        copy = super().copy_number(number, name if self.name else f"mac{address}")
        return copy.model_copy(update={"address": address})

    def scaled(self, factor: float) -> Self:
        period = self.scan_period / factor if self.scan_period else None
        phase = self.phase if self.phase == "random" else self.phase / factor
        return super().scaled(factor).replace(scan_period=period, phase=phase)

    @property
    def frames_per_s(self) -> float:
        """The frames that it sends a second, other than its scan's."""
        return self.requests_per_s + self.unconfirmed_per_s

    @property
    def scan_requests(self) -> int:
        return math.ceil(self.points / self.points_per_request)

    @property
    def is_taken_to_wait(self) -> bool:
        """Whether it is only a guess that its client, and not its limit, ends its visits."""
        return bool(self.guessed and self.points and self.outstanding == self.max_info_frames)

    @property
    def is_taken_to_queue(self) -> bool:
        """Whether it is only a guess that more requests wait than a visit can take."""
        if not self.guessed:
            return False
        if self.points:
            return self.outstanding > self.max_info_frames
        return self.requests_per_s > 0

    @property
    def postponed(self) -> float:
        """The share of its requests that are postponed under its present limit."""
        growth = self.max_info_frames / self.postponed_at if self.postponed_at else 1.0
        return min(self.postponed_share * growth, 1.0)

    @property
    def reply_silence(self) -> float:
        """The mean ms before a reply, or before its postponement."""
        usual_delay = fixed(self.reply_delay).mean
        return usual_delay + self.postponed * (self.postponed_delay - usual_delay)

    @property
    def keeps_limit(self) -> bool:
        """Whether the search must leave its Max_Info_Frames alone."""
        return "max_info_frames" in self.pin or self.postponed_at is not None

    def is_cautious(self, goal: Goal) -> bool:
        """Return whether its limit may rise, and nobody has said how far."""
        return not (self.keeps_limit or self.max_limit or "max_limit" in goal.given())

    def _mostly_scans(self, octet: float, rotation: float) -> bool:
        """Return whether its scan sends at least as many frames as the rest of its traffic."""
        requests = self.scan_requests
        other_rate = self.frames_per_s / MS_A_SECOND
        if self.scan_period:
            return requests / self.scan_period >= other_rate
        # With no period, the scan has the turns that its other frames leave: at best a window of
        # requests in each idle rotation.
        request_time = self.exchange(octet).mean + max(rotation, self.think) / self.outstanding
        turn_rate = requests / (requests * request_time + self.scan_pause)
        return turn_rate - other_rate >= other_rate

    def _highest_limit(self, octet: float, rotation: float, goal: Goal) -> int | None:
        """Return the highest Max_Info_Frames to advise, or None to leave that to the goal.

        A master that mostly scans is not advised more than its client keeps outstanding.
        """
        if self.points and self.is_cautious(goal) and self._mostly_scans(octet, rotation):
            return min(max(self.outstanding, self.max_info_frames), MOST_INFO_FRAMES)
        return self.max_limit

    def with_writes(self, per_s: float) -> Self:
        if self.frames_per_s:
            return self
        return self.replace(requests_per_s=per_s, burst=1, arrival_scv=1)

    def largest_burst(self) -> float:
        burst = self.burst if self.frames_per_s else 0
        if not self.points:
            return burst
        if self.scan_period:
            return max(burst, min(self.outstanding, self.scan_requests))
        return max(burst, self.outstanding)

    def pause(self, octet: float) -> Time:
        """Return the silence before it passes the token or polls."""
        return fixed(TURNAROUND_OCTETS * octet if self.token_delay is None else self.token_delay)

    def frame_pause(self, octet: float) -> float:
        """Return the silence before each of its data frames."""
        return self.pause(octet).mean if self.frame_delay is None else self.frame_delay

    def poll_time(self, octet: float) -> float:
        """Return the time that the poll of an unused address adds to a visit."""
        return TOKEN_OCTETS * octet + self.poll_timeout

    def exchange(self, octet: float) -> Time:
        """Return the time for a request and its reply, or its postponement."""
        request = fixed(self.request_size).scaled(octet)
        reply = fixed(self.reply_size).scaled(octet)
        pause = self.frame_pause(octet)
        framing = pause + 2 * DATA_OVERHEAD_OCTETS * octet
        answered = total(framing, request, reply, fixed(self.reply_delay))
        # Reply Postponed is a header alone, as long as a token.
        stall = pause + (DATA_OVERHEAD_OCTETS + TOKEN_OCTETS) * octet + self.postponed_delay
        postponed = total(stall, request)
        return mixture([answered, postponed], [1 - self.postponed, self.postponed])

    def service(self, octet: float) -> Time:
        """Return the time for a frame outside its scan: an exchange, or an unconfirmed frame."""
        framing = self.frame_pause(octet) + DATA_OVERHEAD_OCTETS * octet
        unconfirmed = total(framing, fixed(self.unconfirmed_size).scaled(octet))
        if not self.frames_per_s:
            return unconfirmed  # a queue needs a service even if it has no traffic
        shares = [self.requests_per_s, self.unconfirmed_per_s]
        return mixture([self.exchange(octet), unconfirmed], shares)

    def own_queue(self, octet: float, rotation: float, goal: Goal) -> Keys:
        """Return the keys of the polling queue for its frames outside the scan."""
        pins = ["limit"] if self.keeps_limit else []
        return self.queue_keys(self.frames_per_s) | {
            "service": self.service(octet),
            "switchover": total(TOKEN_OCTETS * octet, self.pause(octet)),
            "limit": self.max_info_frames,
            "max_limit": self._highest_limit(octet, rotation, goal),
            **self.buffer_bounds(pins),
        }

    def scan_queue(self, octet: float, goal: Goal) -> Keys:
        """Return the keys of the polling queue for its scan, which joins its own queue's line."""
        timer = {"period": self.scan_period, "phase": self.phase} if self.scan_period else {}
        return {
            "name": scan_name(self.name),
            "joins": self.name,
            "service": self.exchange(octet),
            "batch": self.scan_requests,
            **timer,
            "window": self.outstanding,
            "think": self.think,
            "weight": self.scan_weight(goal),
            "max_loss": self.max_loss,
            "max_completion": self.max_scan_time,
        }
