"""Measure what each master of a trunk did: its frames' times, its visits and the rotation.

Stamps can step by 16 ms, so only means of the times between them are used.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.protocols.mstp.frames import POLL, TOKEN, Frames, previous

# A master that sends its largest number of frames in this many visits is held back by its limit.
_VISITS_AT_A_LIMIT = 3


class Mean(NamedTuple):
    """How many frames of a kind were timed, with their mean time and mean payload."""

    frames: int
    time: float
    size: float

    @classmethod
    def of(cls, frames: Frames, chosen: Bools, sizes: Bools | bool = True) -> Mean:
        count = int(chosen.sum())
        time = frames.took[chosen].sum()
        size = frames.length[chosen & sizes].sum()
        return cls(count, float(time) / max(count, 1), float(size) / max(count, 1))

    def silence(self, overhead: int, octet: float) -> float:
        """The mean time that is not octets."""
        return self.time - (self.size + overhead) * octet


@dataclass(frozen=True, eq=False)
class Visits:
    """One master's visits in order, and the requests that it sent in them. Times are in ms."""

    began: Floats  # when the token came
    served: Floats  # when its last data frame or reply ended; `began` if there was none
    sent: Ints  # frames that count against Max_Info_Frames
    requests: Ints
    asked: Floats  # for each request: when the line fell free for it,
    answered: Floats  # and when its reply ended
    limit: int  # the most frames seen in one visit

    def __len__(self) -> int:
        return len(self.began)


@dataclass(frozen=True, eq=False)
class Activity:
    """What one master did while it held the token."""

    passes: Mean  # its pause and a token or a poll, with any retries
    polls: Mean  # the timeout after a poll, and the token that follows
    requests: Mean
    replies: Mean  # a request that timed out counts as a reply of no octets
    postponements: Mean  # these are not among the replies
    unconfirmed: Mean
    unanswered: int
    visits: Visits

    def completed_by(self, whole: Activity) -> Activity:
        """A stretch's activity, with what only the whole capture shows of the master's settings."""
        visits = self.visits
        if visits.limit == 1 or (visits.sent == visits.limit).sum() < _VISITS_AT_A_LIMIT:
            visits = replace(visits, limit=max(visits.limit, whole.visits.limit))
        return replace(self, visits=visits, polls=self.polls if self.polls.frames else whole.polls)


def _visits(frames: Frames, held: Bools, sends: Bools) -> Visits:
    """A visit with a frame missing counts as two, so that none seems larger than it was."""
    own = np.flatnonzero(held)
    opens = frames.after_loss | ~frames.same_holder | (frames.is_data & previous(frames.is_pass))
    number = np.cumsum(opens[own] | (np.arange(len(own)) == 0)) - 1
    free = previous(frames.time)
    began = free[own[np.flatnonzero(np.diff(number, prepend=-1))]]
    served = began.copy()
    np.maximum.at(served, number[frames.is_data[own]], frames.time[own[frames.is_data[own]]])
    asks = sends & frames.is_request
    asking = np.flatnonzero(asks)
    sent = np.bincount(number[sends[own]], minlength=len(began))
    return Visits(
        began,
        served,
        sent,
        np.bincount(number[asks[own]], minlength=len(began)),
        free[asking],
        frames.time[np.minimum(asking + 1, len(frames) - 1)],
        int(sent.max(initial=1)),
    )


def activity(frames: Frames, master: int) -> Activity:
    held = frames.holder == master
    timed = held & frames.is_timed
    timed_out = timed & previous(frames.is_request) & frames.same_holder & ~frames.is_reply
    # After a missing frame, a reply cannot be told from a frame that expects none.
    sends = held & frames.is_data & ~frames.is_reply & (frames.is_request | ~frames.after_loss)
    own_time = timed & ~timed_out
    after_poll = (previous(frames.kind) == POLL) & (frames.kind == TOKEN)
    passing = own_time & ~frames.is_data & ~after_poll
    passes = Mean.of(frames, passing & ~frames.is_retry)
    retrying = float(frames.took[passing & frames.is_retry].sum()) / max(passes.frames, 1)
    return Activity(
        passes._replace(time=passes.time + retrying),
        Mean.of(frames, own_time & after_poll),
        Mean.of(frames, own_time & sends & frames.is_request),
        Mean.of(
            frames, (timed & frames.is_reply & ~frames.is_postponement) | timed_out, frames.is_reply
        ),
        Mean.of(frames, timed & frames.is_postponement),
        Mean.of(frames, own_time & sends & ~frames.is_request),
        int(timed_out.sum()),
        _visits(frames, held, sends),
    )


def rotations(frames: Frames) -> tuple[Floats, Bools]:
    """The times between the lowest master's tokens, and which had no outage in them."""
    masters = frames.masters()
    ends = np.flatnonzero(frames.is_pass & (frames.source == masters[0]))

    def count(marked: Bools) -> Ints:
        return np.diff(np.cumsum(marked)[ends])

    # Where one of those tokens is missing, two rotations would pass for one.
    doubled = (count(frames.after_loss) > 0) & (count(frames.is_pass) > len(masters))
    whole = ~doubled & (count(frames.after_jump) == 0)
    return np.diff(frames.time[ends])[whole], count(frames.is_stalled)[whole] == 0
