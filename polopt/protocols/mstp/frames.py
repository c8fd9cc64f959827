"""MS/TP frames as arrays, and which of a capture's can be believed.

A stamp marks a frame's end, so the time since the frame before belongs to this one: the silence
before it, then its octets. The figures are from bacnet-stack's mstp.c and mstpdef.h.

A visit is one master's turn with the token. In it the master sends data frames, of which a request
holds the token until its reply. It may then poll an unused address, and it passes the token on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError, counted

Octets = NDArray[np.uint8]
Scalar = TypeVar("Scalar", bound=np.generic)

TOP_ADDRESS = 127  # of a master
BROADCAST = 255
TOKEN_OCTETS = 8  # and those of a poll
DATA_OVERHEAD_OCTETS = 10
TURNAROUND_OCTETS = 4
BAUD_RATES = (9600, 19200, 38400, 57600, 76800, 115200)
# The lost-token timeout: a longer silence means that the ring was down.
OUTAGE_MS = 500.0

TOKEN = 0
POLL = 1
POLL_REPLY = 2
REPLY_POSTPONED = 7
_EXPECTING_REPLY = (3, 5, 32)  # a test request, data, and extended data
_WITH_PAYLOAD = (5, 6, 32, 33, 34, *range(128, 256))  # data, extended data, and vendors' own
_PAYLOAD_OPTIONAL = (3, 4, REPLY_POSTPONED)  # the first two are tests
_LONGEST_LENGTH = 2043  # an extended frame's length field counts its encoding too

# What follows the preamble.
HEADER = np.dtype(
    [("kind", "u1"), ("destination", "u1"), ("source", "u1"), ("length", ">u2"), ("crc", "u1")]
)
# Stands for a frame with no header to read. No master sends from the broadcast address.
UNREADABLE = bytes([TOKEN, BROADCAST, BROADCAST, 0, 0, 0])
_CRC_POLYNOMIAL = 0x81  # x^8 + x^7 + 1, lowest bit first
# On one trunk nearly every frame is the token holder's.
_MOST_OUT_OF_TURN = 0.25


def octet_time(baud: float) -> float:
    """Return the ms that one octet takes, which is ten bits on the line."""
    return 10_000 / baud


class Record(NamedTuple):
    """One packet of a capture. `header` is a `HEADER`, or None if the packet is not MS/TP."""

    interface: int
    seconds: float
    header: bytes | None


def previous(values: NDArray[Scalar]) -> NDArray[Scalar]:
    """Return, for each frame, the value of the frame before it. The first has its own."""
    return np.concatenate([values[:1], values[:-1]])


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames in order, with `time` in ms.

    `after_loss` marks those whose predecessor is missing, and `after_cut` those that begin a new
    stretch where several are taken together. `damaged` counts the frames that could not be read.
    """

    time: Floats
    kind: Octets
    source: Octets
    destination: Octets
    length: NDArray[np.uint16]
    after_loss: Bools
    after_cut: Bools
    damaged: int = 0

    def __len__(self) -> int:
        return len(self.time)

    def only(self, kept: Bools) -> Frames:
        """Return the kept frames, marked where others were left out before them."""
        after_loss = (self.after_loss | ~previous(kept))[kept]
        after_loss[:1] = True
        return Frames(
            time=self.time[kept],
            kind=self.kind[kept],
            source=self.source[kept],
            destination=self.destination[kept],
            length=self.length[kept],
            after_loss=after_loss,
            after_cut=self.after_cut[kept],
        )

    def stretches(self, kept: Bools) -> Frames:
        """Return the kept frames, as stretches between which no time is counted."""
        begins_stretch = kept & ~previous(kept)
        return replace(self, after_cut=begins_stretch).only(kept)

    @cached_property
    def elapsed(self) -> Floats:
        """The ms since the frame before: this one's silence and its octets."""
        return self.time - previous(self.time)

    @cached_property
    def is_data(self) -> Bools:
        """Whether a frame is other than a token, a poll or the reply to a poll."""
        return self.kind > POLL_REPLY

    @cached_property
    def is_request(self) -> Bools:
        """Whether a frame expects a reply, which a broadcast never gets."""
        return np.asarray(np.isin(self.kind, _EXPECTING_REPLY) & (self.destination != BROADCAST))

    @cached_property
    def is_reply(self) -> Bools:
        """Whether a frame answers the request just before it, if only to postpone it."""
        was_asked = previous(self.is_request) & (self.source == previous(self.destination))
        return np.asarray(was_asked & self.is_data & ~self.is_request)

    @cached_property
    def is_postponement(self) -> Bools:
        return np.asarray(self.is_reply & (self.kind == REPLY_POSTPONED))

    @cached_property
    def holder(self) -> Octets:
        """The master that had the token."""
        senders = np.where(self.kind == POLL_REPLY, self.destination, self.source)
        return np.where(self.is_reply, previous(self.source), senders)

    @cached_property
    def same_holder(self) -> Bools:
        """Whether the same master had the token as at the frame before."""
        return np.asarray(self.holder == previous(self.holder))

    @cached_property
    def after_silence(self) -> Bools:
        """Whether the token was lost before this frame, however slow the line."""
        return np.asarray(self.elapsed > OUTAGE_MS + self.length * octet_time(BAUD_RATES[0]))

    @cached_property
    def after_jump(self) -> Bools:
        """Whether the clock was set back, or a part of the capture cut out, before this frame."""
        return (self.elapsed < -OUTAGE_MS) | self.after_cut

    @cached_property
    def is_retry(self) -> Bools:
        """Whether a frame is a token sent again, because the first was not taken."""
        again = (previous(self.kind) == TOKEN) & (self.destination == previous(self.destination))
        return np.asarray((self.kind == TOKEN) & again & self.same_holder & ~self.after_loss)

    @cached_property
    def is_pass(self) -> Bools:
        """Whether a frame is the token that ends a visit."""
        return np.asarray((self.kind == TOKEN) & ~self.is_retry)

    @cached_property
    def is_taken(self) -> Bools:
        """Whether a frame is a token after which its destination spoke."""
        spoke = (self.holder[1:] == self.destination[:-1]) & ~self.same_holder[1:]
        return np.asarray((self.kind == TOKEN) & np.append(spoke & ~self.after_loss[1:], False))

    @cached_property
    def is_stalled(self) -> Bools:
        """Whether the ring was down before this frame: silent, or searching for a successor."""
        kind_before = previous(self.kind)
        # A master whose token or poll went unanswered polls on, to find a new successor.
        after_token_or_poll = (kind_before == TOKEN) | (kind_before == POLL)
        searching = (self.kind == POLL) & after_token_or_poll & self.same_holder & ~self.after_loss
        searching &= previous(searching) | np.append(searching[1:], False)  # one could be damage
        joining = (self.kind == POLL_REPLY) | (kind_before == POLL_REPLY)
        return np.asarray(self.after_silence | searching | joining)

    @cached_property
    def is_timed(self) -> Bools:
        """Whether `elapsed` is this frame's own, on a running ring."""
        return ~(self.after_loss | self.is_stalled | self.after_jump)

    def masters(self) -> list[int]:
        """Return the addresses that both took the token and passed it on, in order."""
        taken = self.is_taken
        return [*map(int, np.intersect1d(self.source[taken], self.destination[taken]))]

    def slaves(self) -> list[int]:
        """Return the addresses that answered a request and never had the token."""
        return [*map(int, np.setdiff1d(self.source[self.is_reply], self.masters()))]


def header_crc(octets: Octets) -> Octets:
    """Return the CRC-8 of each row: type, destination, source and the two octets of the length."""
    crc = np.full(len(octets), 0xFF, np.uint8)
    for column in octets.T:
        crc ^= column
        for _ in range(8):
            crc = (crc >> 1) ^ (crc & 1) * np.uint8(_CRC_POLYNOMIAL)
    return ~crc


def _passes_crc(headers: NDArray[np.void], notes: list[str]) -> Bools:
    """Return whether each header's CRC is right.

    Some tools leave the CRC as zero, or put something else there. Then all pass, and the second
    case adds to the `notes`.
    """
    octets = headers.view(np.uint8).reshape(len(headers), -1)
    right = header_crc(octets[:, :-1]) == headers["crc"]
    recorded = headers["crc"] != 0
    if right[recorded].sum() > recorded.sum() / 2:
        return np.asarray(right)
    if recorded.any():
        notes.append("Most header CRCs are wrong, so they were not used to find damaged frames.")
    return np.ones(len(headers), bool)


def _is_possible(frames: Frames) -> Bools:
    """Return whether each header is one that the protocol allows."""
    among_masters = np.maximum(frames.source, frames.destination) <= TOP_ADDRESS
    control = ~frames.is_data & among_masters & (frames.length == 0)
    data = np.isin(frames.kind, _WITH_PAYLOAD) & (frames.length > 0)
    data |= np.isin(frames.kind, _PAYLOAD_OPTIONAL)
    data &= (frames.length <= _LONGEST_LENGTH) & (frames.source != BROADCAST)
    return np.asarray(control | data)


def _is_in_turn(frames: Frames) -> Bools:
    """Return whether each frame's sender could have had the token.

    This finds damage that no CRC has checked.
    """
    just_given = (previous(frames.kind) == TOKEN) & (frames.holder == previous(frames.destination))
    passed_on = (previous(frames.kind) == TOKEN) & (frames.kind == TOKEN) & ~frames.is_retry
    unknown = frames.after_loss | frames.after_silence | frames.after_jump
    return np.asarray((frames.same_holder & ~passed_on) | just_given | unknown)


def sound_frames(times: Floats, headers: NDArray[np.void], notes: list[str]) -> Frames:
    """Return the frames with a right CRC, a possible header, and a sender whose turn it was.

    What is left out is added to the `notes`.
    """
    frames = Frames(
        time=times,
        kind=headers["kind"],
        source=headers["source"],
        destination=headers["destination"],
        length=headers["length"].astype(np.uint16),
        after_loss=np.arange(len(times)) == 0,
        after_cut=np.zeros(len(times), bool),
    )
    frames = frames.only(_passes_crc(headers, notes) & _is_possible(frames))
    damaged = len(times) - len(frames)
    if damaged:
        notes.append(f"{counted(damaged, 'damaged frame')} of {len(times):,} had to be left out.")
    # A master that is alone on the trunk passes the token to itself.
    frames = frames.only(frames.source != frames.destination)
    in_turn = _is_in_turn(frames)
    strays = len(frames) - int(in_turn.sum())
    if not (frames.kind == TOKEN).any():
        return frames  # with no tokens, no turn can be judged
    if strays > _MOST_OUT_OF_TURN * len(frames):
        raise ModelError(
            f"{strays / len(frames):.0%} of its frames come from a station that does not have the "
            "token. It may hold two trunks merged, or have been filtered; capture one trunk whole"
        )
    if strays:
        notes.append(
            f"{counted(strays, 'frame')} came out of turn, damaged or after a missing one."
        )
    return replace(frames.only(in_turn), damaged=damaged)
