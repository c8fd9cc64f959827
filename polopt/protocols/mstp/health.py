"""What a capture shows to be wrong with a trunk, and how promptly each of its devices acts.

No setting cures an outage or a damaged frame, and the model has neither. So they are measured over
the whole capture, and kept beside the model for its advice to weigh.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polopt.protocols.mstp import traffic
from polopt.protocols.mstp.frames import (
    DATA_OVERHEAD_OCTETS,
    OUTAGE_MS,
    TOKEN,
    TOKEN_OCTETS,
    Frames,
    previous,
)
from polopt.protocols.mstp.traffic import FrameMeans
from polopt.runtime.digits import share
from polopt.runtime.errors import counted
from polopt.runtime.units import MS_A_SECOND
from polopt.system.description import Amount, Description, Share, Whole, key
from polopt.system.fit import Fault, Fit

# Damage that takes less than this share of the time is ordinary noise.
_LEAST_DAMAGE = 0.005


class DeviceTiming(Description):
    """How one device behaved over a whole capture."""

    address: Whole = key(..., "Its MAC address.")
    token_delay: Amount | None = key(None, "The mean ms of silence before it passed the token.")
    reply_delay: Amount | None = key(None, "The mean ms of silence before each of its replies.")
    retries: Whole = key(0, "How many tokens had to be sent to it again.")
    unanswered: Whole = key(0, "How many requests to it got no reply.")
    outages: Whole = key(0, "How often the token was lost while it had it.")
    outage_share: Share = key(0.0, "Its share of all the time for which the token was lost.")


class TrunkFit(Fit):
    """The `[fit]` table of a trunk, which also records each device's timing."""

    devices: tuple[DeviceTiming, ...] = key((), "Each device's timing in the capture.")


class Outage(NamedTuple):
    """A spell of `length` ms without a token, and the address that had it last."""

    length: float
    holder: int


def _last_holder(frames: Frames, first_stalled: int) -> int:
    """Return the address that had, or had just been given, the token as an outage began."""
    last = first_stalled - 1
    if frames.kind[last] == TOKEN:
        return int(frames.destination[last])
    return int(frames.holder[last])


def outages(frames: Frames) -> list[Outage]:
    """Return each spell in which the ring was down for over the lost-token timeout.

    Until a token has been passed there is none to lose, so a trunk's start-up is no outage.
    """
    spell_numbers = np.cumsum(~frames.is_stalled)  # stalled frames in a row share one number
    lengths = np.bincount(spell_numbers, np.where(frames.is_stalled, frames.elapsed, 0.0))
    has_run = np.cumsum(frames.is_taken) > 0
    first_frames = np.flatnonzero(frames.is_stalled & ~previous(frames.is_stalled) & has_run)
    spells = []
    for first in first_frames.tolist():
        length = float(lengths[spell_numbers[first]])
        if length > OUTAGE_MS:
            spells.append(Outage(length, _last_holder(frames, first)))
    return spells


def _time_by_holder(spells: list[Outage]) -> Counter[int]:
    """Return the whole ms of outage that began while each address had the token."""
    lost_time: Counter[int] = Counter()
    for spell in spells:
        lost_time[spell.holder] += round(spell.length)
    return lost_time


def _outage_fault(spells: list[Outage], duration: float) -> Fault:
    """Return the fault of a lost token.

    A frame that is queued at a random time waits on average sum(length^2) / (2 x duration) for an
    outage to end.
    """
    lengths = np.array([spell.length for spell in spells])
    lost_time = _time_by_holder(spells)
    holder, holders_time = lost_time.most_common(1)[0]
    culprit = f"while 'mac{holder}' had it"
    if len(lost_time) > 1:
        culprit = f"{holders_time / lost_time.total():.0%} of that time after 'mac{holder}' had it"
    return Fault(
        clause=(
            f"the token was lost for {lengths.sum() / MS_A_SECOND:.1f} s of the capture's "
            f"{duration / MS_A_SECOND:.0f} s, in {counted(len(spells), 'outage')}, {culprit}; "
            "no setting cures that, so check that device and the wiring"
        ),
        share=round(min(float(lengths.sum()) / duration, 1.0), 4),
        delay=round(float(lengths @ lengths) / (2 * duration), 1),
    )


def _damage_fault(frames: Frames, duration: float) -> Fault:
    """Return the fault of bad frames: the time that they took, and that of tokens sent again."""
    running = ~(frames.is_stalled | frames.after_jump)  # outages are counted apart
    wasted = frames.elapsed[frames.is_retry & running].sum()
    if frames.damaged:
        # The time before the frame that follows a damaged one holds its own time as well.
        gaps = frames.elapsed[frames.after_loss & running]
        wasted += gaps.sum() - len(gaps) * frames.elapsed[frames.is_timed].mean()
    part = float(np.clip(wasted / duration, 0, 1))
    damaged = counted(frames.damaged, "damaged frame")
    retries = counted(int(frames.is_retry.sum()), "repeated token")
    return Fault(
        clause=(
            f"{damaged} and {retries} took {share(part, 2)} of the capture's time; no setting "
            "cures that, so check the wiring, its termination and its bias"
        ),
        share=round(part, 4),
    )


def faults(frames: Frames) -> Iterator[Fault]:
    """Yield what the capture shows to be wrong with the trunk, each with what it costs."""
    duration = float(frames.elapsed[~frames.after_jump].sum())
    spells = outages(frames)
    if spells:
        yield _outage_fault(spells, duration)
    damage = _damage_fault(frames, duration)
    if damage.share >= _LEAST_DAMAGE:
        yield damage


def _silence(means: FrameMeans, overhead: int, octet: float) -> float | None:
    """Return the mean ms of silence before some frames, or None if none was timed."""
    if not means.frames:
        return None
    return round(max(means.silence(overhead, octet), 0.0), 2)


def device_timings(frames: Frames, octet: float) -> Iterator[DeviceTiming]:
    """Yield the timing of every master and slave, and of any other address that lost the token."""
    spells = outages(frames)
    lost_time = _time_by_holder(spells)
    masters = frames.masters()
    holders = {spell.holder for spell in spells}
    is_answer = frames.is_reply & ~frames.is_postponement & frames.is_timed
    was_unanswered = previous(frames.is_request) & ~frames.is_reply & ~frames.after_loss
    for address in sorted({*masters, *frames.slaves(), *holders}):
        token_delay = None
        if address in masters:
            token_delay = _silence(traffic.activity(frames, address).passes, TOKEN_OCTETS, octet)
        replies = FrameMeans.of(frames, is_answer & (frames.source == address))
        is_addressed = frames.destination == address
        yield DeviceTiming(
            address=address,
            token_delay=token_delay,
            reply_delay=_silence(replies, DATA_OVERHEAD_OCTETS, octet),
            retries=int((frames.is_retry & is_addressed).sum()),
            unanswered=int((was_unanswered & previous(is_addressed)).sum()),
            outages=sum(spell.holder == address for spell in spells),
            outage_share=round(lost_time[address] / max(lost_time.total(), 1), 3),
        )
