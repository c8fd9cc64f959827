"""Measure an MS/TP bus from its frames, in one pass and constant memory.

A stamp marks a frame's end, so the time since the frame before belongs to this frame's sender:
its silence, then its octets. Stamps can be coarse, so only sums of such times are used.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from polopt.protocols.mstp.bus import TOP_ADDRESS

_TOKEN, _POLL, _POLL_REPLY = 0, 1, 2
_EXPECTING_REPLY = {3, 5, 32}  # a test request, data, and extended data

# The standard's lost-token timeout: any longer without a token means that the ring was down.
OUTAGE_MS = 500.0


class Frame(NamedTuple):
    time: float  # ms
    kind: int
    source: int
    destination: int
    length: int


@dataclass
class Mean:
    """A running mean of times, with that of the payloads sent in them."""

    count: int = 0
    times: float = 0.0
    octets: int = 0

    def add(self, time: float, octets: int = 0) -> None:
        self.count += 1
        self.times += time
        self.octets += octets

    @property
    def time(self) -> float:
        return self.times / self.count

    @property
    def size(self) -> float:
        return self.octets / self.count


@dataclass
class Activity:
    """What one address did while it held the token."""

    tokens_received: int = 0
    successors: Counter[int] = field(default_factory=Counter)
    passes: Mean = field(default_factory=Mean)
    polls: Mean = field(default_factory=Mean)
    requests: Mean = field(default_factory=Mean)
    replies: Mean = field(default_factory=Mean)
    unconfirmed: Mean = field(default_factory=Mean)
    unanswered: int = 0
    # Visits by (frames in the visit before, frames in this one).
    visits: Counter[tuple[int, int]] = field(default_factory=Counter)
    # The time spent without the token, by the frames in the visit before.
    absences: defaultdict[int, Mean] = field(default_factory=lambda: defaultdict(Mean))
    rests: Counter[int] = field(default_factory=Counter)
    sweep_tops: Counter[int] = field(default_factory=Counter)
    # Rotations between the tokens that it sent, to three digits.
    rotations: Counter[float] = field(default_factory=Counter)
    rotation: Mean = field(default_factory=Mean)
    steady_rotation: Mean = field(default_factory=Mean)
    # Times between the visits that sent something after a visit that sent nothing.
    burst_gaps: Mean = field(default_factory=Mean)
    burst_gap_squares: float = 0.0

    sent: int = 0
    sent_before: int = 0
    sending: float = 0.0
    polled: int | None = None
    last_polled: int | None = None
    resting: int = 0
    last_token: float | None = None
    last_burst: float | None = None
    disturbed: bool = False

    def end_visit(self, time: float) -> None:
        if self.sent and not self.sent_before:
            if self.last_burst is not None:
                self.burst_gaps.add(time - self.last_burst)
                self.burst_gap_squares += (time - self.last_burst) ** 2
            self.last_burst = time
        self.visits[self.sent_before, self.sent] += 1
        if self.last_token is not None and not self.disturbed:
            self.absences[self.sent_before].add(time - self.last_token - self.sending)
        self.sent_before, self.sent, self.sending = self.sent, 0, 0.0
        if self.polled is None:
            if self.last_polled is not None and self.resting == 2:
                self.sweep_tops[self.last_polled] += 1
            self.resting += 1
        else:
            if self.last_polled is not None and self.resting > 2:
                self.rests[self.resting] += 1
            elif self.last_polled is not None and self.polled < self.last_polled:
                self.sweep_tops[self.last_polled] += 1
            self.last_polled, self.polled, self.resting = self.polled, None, 0
        if self.last_token is not None:
            self.rotation.add(time - self.last_token)
            self.rotations[float(f"{time - self.last_token:.3g}")] += 1
            if not self.disturbed:
                self.steady_rotation.add(time - self.last_token)
        self.last_token, self.disturbed = time, False

    def rotation_percentile(self, share: float) -> float:
        left = share * self.rotation.count
        for length, count in sorted(self.rotations.items()):
            left -= count
            if left <= 0:
                return length
        return math.nan


@dataclass
class Traffic:
    """A whole capture. `running` leaves outages out; `recovering` is the part of it spent on
    retries and on searching for a successor."""

    activity: defaultdict[int, Activity] = field(default_factory=lambda: defaultdict(Activity))
    frames: int = 0
    running: float = 0.0
    recovering: float = 0.0
    outages: Mean = field(default_factory=Mean)
    backward_steps: int = 0
    stalled: float = 0.0

    def resume(self) -> None:
        """Book the time in which the token did not move. Enough of it in a row is an outage."""
        if self.stalled > OUTAGE_MS:
            self.outages.add(self.stalled)
            for each in self.activity.values():
                each.disturbed, each.last_polled, each.last_burst = True, None, None
        else:
            self.running += self.stalled
            self.recovering += self.stalled
        self.stalled = 0.0

    def masters(self) -> dict[int, Activity]:
        """The addresses that passed the token, leaving out what a damaged frame could invent."""
        return {
            address: each
            for address, each in sorted(self.activity.items())
            if address <= TOP_ADDRESS and each.passes.count and each.tokens_received
        }

    def follow(self, before: Frame, frame: Frame) -> None:
        """Book the time since `before`."""
        took, sender = frame.time - before.time, self.activity[frame.source]
        asked, own = before.kind in _EXPECTING_REPLY, before.source == frame.source
        searching = own and before.kind <= _POLL and frame.kind <= _POLL
        searching &= (before.kind, frame.kind) != (_POLL, _TOKEN)
        if took > OUTAGE_MS or searching or _POLL_REPLY in (before.kind, frame.kind):
            self.stalled += took
            return
        self.resume()
        self.running += took
        if asked and frame.source == before.destination and frame.kind > _POLL_REPLY and not own:
            self.activity[before.source].replies.add(took, frame.length)
            self.activity[before.source].sending += took
            return
        if asked and own:
            sender.replies.add(took)
            sender.unanswered += 1
            took = 0.0
        if frame.kind > _POLL_REPLY:
            kind = sender.requests if frame.kind in _EXPECTING_REPLY else sender.unconfirmed
            kind.add(took, frame.length)
            sender.sent += 1
            sender.sending += took
        elif own and before.kind == _POLL and frame.kind == _TOKEN:
            sender.polls.add(took)
        elif not asked:
            sender.passes.add(took)


def measure(frames: Iterable[Frame]) -> Traffic:
    traffic, before = Traffic(), None
    for frame in frames:
        traffic.frames += 1
        if before and frame.time < before.time - OUTAGE_MS:
            traffic.backward_steps += 1
            for each in traffic.activity.values():
                each.last_token = each.last_polled = each.last_burst = None
        elif before:
            traffic.follow(before, frame)
        sender = traffic.activity[frame.source]
        retried = before is not None and before[1:4] == frame[1:4]
        if frame.kind == _POLL:
            sender.polled = frame.destination
        elif frame.kind == _TOKEN and not retried:
            sender.successors[frame.destination] += 1
            traffic.activity[frame.destination].tokens_received += 1
            sender.end_visit(frame.time)
        before = frame
    traffic.resume()
    return traffic
