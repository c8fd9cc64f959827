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


class FrameMeans(NamedTuple):
    """How many frames of a kind were timed, with their mean time and mean payload."""

    frames: int
    time: float
    size: float

    @classmethod
    def of(cls, frames: Frames, chosen: Bools, has_payload: Bools | bool = True) -> FrameMeans:
        """Average the chosen frames. Those without `has_payload` count as having no octets."""
        count = int(chosen.sum())
        total_time = frames.elapsed[chosen].sum()
        total_size = frames.length[chosen & has_payload].sum()
        return cls(count, float(total_time) / max(count, 1), float(total_size) / max(count, 1))

    def silence(self, overhead: int, octet: float) -> float:
        """Return the mean ms of silence: the time less that for the payload and `overhead`."""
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
    is_unbroken: Bools  # for each visit but the first: whether the ring ran since the one before

    def __len__(self) -> int:
        return len(self.began)

    @property
    def absences(self) -> Floats:
        """How long the token was away before each visit but the first."""
        return self.began[1:] - self.served[:-1]

    @property
    def rotations(self) -> Floats:
        """The times from one visit's start to the next one's, where the ring ran in between."""
        return np.asarray(np.diff(self.began)[self.is_unbroken])


@dataclass(frozen=True, eq=False)
class MasterActivity:
    """What one master did while it held the token."""

    passes: FrameMeans  # its pause and a token or a poll, with any retries
    polls: FrameMeans  # the timeout after a poll, and the token that follows
    requests: FrameMeans
    replies: FrameMeans  # a request that timed out counts as a reply of no octets
    postponements: FrameMeans  # these are not among the replies
    unconfirmed: FrameMeans
    unanswered: int
    visits: Visits

    def completed_by(self, whole: MasterActivity) -> MasterActivity:
        """Return a stretch's activity, with the settings that only the `whole` capture shows."""
        visits = self.visits
        full_visits = (visits.sent == visits.limit).sum()
        if visits.limit == 1 or full_visits < _VISITS_AT_A_LIMIT:
            # The stretch does not show the master held back, so its limit may well be higher.
            visits = replace(visits, limit=max(visits.limit, whole.visits.limit))
        polls = self.polls if self.polls.frames else whole.polls
        return replace(self, visits=visits, polls=polls)


def _visits(frames: Frames, has_token: Bools, sends: Bools) -> Visits:
    """Cut a master's frames into visits.

    `has_token` marks the frames of its visits, and `sends` those that count against its limit.
    """
    positions = np.flatnonzero(has_token)
    # A visit with a frame missing counts as two, so that none seems larger than it was.
    opens = frames.after_loss | ~frames.same_holder | (frames.is_data & previous(frames.is_pass))
    opens_visit = opens[positions]
    opens_visit[:1] = True
    visit_numbers = np.cumsum(opens_visit) - 1

    line_free = previous(frames.time)  # a stamp marks a frame's end
    line_free = np.where(frames.after_cut, frames.time, line_free)
    began = line_free[positions[opens_visit]]
    stops_before = np.cumsum(frames.is_stalled | frames.after_jump)[positions[opens_visit]]
    served = began.copy()
    is_data = frames.is_data[positions]
    np.maximum.at(served, visit_numbers[is_data], frames.time[positions[is_data]])

    is_request = sends & frames.is_request
    request_positions = np.flatnonzero(is_request)
    reply_positions = np.minimum(request_positions + 1, len(frames) - 1)
    sent = np.bincount(visit_numbers[sends[positions]], minlength=len(began))
    return Visits(
        began=began,
        served=served,
        sent=sent,
        requests=np.bincount(visit_numbers[is_request[positions]], minlength=len(began)),
        asked=line_free[request_positions],
        answered=frames.time[reply_positions],
        limit=int(sent.max(initial=1)),
        is_unbroken=np.diff(stops_before) == 0,
    )


def _passes(frames: Frames, passing: Bools) -> FrameMeans:
    """Average these tokens and polls, with the time of any retries spread over the first tries."""
    passes = FrameMeans.of(frames, passing & ~frames.is_retry)
    retry_time = float(frames.elapsed[passing & frames.is_retry].sum()) / max(passes.frames, 1)
    return passes._replace(time=passes.time + retry_time)


def activity(frames: Frames, master: int) -> MasterActivity:
    """Measure what the master at this address did in these frames."""
    has_token = frames.holder == master
    timed = has_token & frames.is_timed
    # A frame that follows a request and is not its reply has the reply's timeout in its time.
    timed_out = timed & previous(frames.is_request) & frames.same_holder & ~frames.is_reply
    own_time = timed & ~timed_out
    # After a missing frame, a reply cannot be told from a frame that expects none.
    sends = has_token & frames.is_data & ~frames.is_reply & (frames.is_request | ~frames.after_loss)
    after_poll = (previous(frames.kind) == POLL) & (frames.kind == TOKEN)
    answered = timed & frames.is_reply & ~frames.is_postponement
    return MasterActivity(
        passes=_passes(frames, own_time & ~frames.is_data & ~after_poll),
        polls=FrameMeans.of(frames, own_time & after_poll),
        requests=FrameMeans.of(frames, own_time & sends & frames.is_request),
        replies=FrameMeans.of(frames, answered | timed_out, has_payload=frames.is_reply),
        postponements=FrameMeans.of(frames, timed & frames.is_postponement),
        unconfirmed=FrameMeans.of(frames, own_time & sends & ~frames.is_request),
        unanswered=int(timed_out.sum()),
        visits=_visits(frames, has_token, sends),
    )


def rotations(frames: Frames) -> tuple[Floats, Bools]:
    """Return the times between the lowest master's tokens, and which had no outage in them."""
    masters = frames.masters()
    ends = np.flatnonzero(frames.is_pass & (frames.source == masters[0]))

    def count(marked: Bools) -> Ints:
        """Return how many of these frames fall in each rotation."""
        return np.diff(np.cumsum(marked)[ends])

    # Where one of those tokens is missing, two rotations would pass for one.
    doubled = (count(frames.after_loss) > 0) & (count(frames.is_pass) > len(masters))
    whole = ~doubled & (count(frames.after_jump) == 0)
    return np.diff(frames.time[ends])[whole], count(frames.is_stalled)[whole] == 0
