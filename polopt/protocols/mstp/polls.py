"""What the polls of unused addresses show: Max_Master, and how long a master rests between runs."""

from __future__ import annotations

import statistics
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Ints
from polopt.protocols.mstp.frames import POLL, TOP_ADDRESS, Frames, previous

# Masters rest for about 50 visits, so one that never polls in this many has nothing to poll.
_LONGER_THAN_A_REST = 55
# A shorter break in a run of polls is no rest, but a frame that the capture lacks.
_SHORTEST_REST = 5


class _Polls(NamedTuple):
    """One master's polls in order."""

    addresses: Ints
    visits: Ints  # the number of the visit in which each was made
    breaks: Ints  # how often the ring had been down, or frames missing, before each
    visit_count: int  # of all the master's visits, with or without a poll


def _polls(frames: Frames, master: int) -> _Polls:
    """Return the polls that the master at this address made."""
    from_master = frames.source == master
    visit_numbers = np.cumsum(from_master & frames.is_pass)
    is_poll = from_master & (frames.kind == POLL)
    addresses = frames.destination[is_poll].astype(np.int64)
    breaks = np.cumsum(~frames.is_timed)[is_poll]
    return _Polls(addresses, visit_numbers[is_poll], breaks, int(visit_numbers[-1]))


def max_master(frames: Frames, top: int) -> int | None:
    """Return the address at which the top master's polls turned round, or None if none is seen."""
    polls = _polls(frames, top)
    addresses = polls.addresses
    # A poll counts only if it follows that of the address below, so damage cannot raise the answer.
    follows_on = (addresses == top + 1) | (addresses == previous(addresses) + 1)
    in_sequence = (addresses > top) & follows_on
    if not in_sequence.any():
        visits_without_poll = polls.visit_count - len(polls.visits)
        if top == TOP_ADDRESS or visits_without_poll > _LONGER_THAN_A_REST:
            return top
        return None
    highest = int(addresses[in_sequence].max())
    # The highest address seen is Max_Master only if a rest, or the poll of address 0, came next.
    rested = np.diff(polls.visits, append=polls.visit_count) > _SHORTEST_REST
    wrapped = np.append(addresses[1:] == 0, False)
    turned = (rested | wrapped)[addresses == highest].any()
    if turned or highest == TOP_ADDRESS:
        return highest
    return None


def poll_rest(frames: Frames, master: int) -> int | None:
    """Return the usual number of visits between two runs of polls, if seen more than once."""
    polls = _polls(frames, master)
    visits_between = np.diff(polls.visits) - 1
    # A master starts its polls afresh after an outage, and a missing frame can hide a visit. So a
    # rest with either in it may seem short.
    is_whole = np.diff(polls.breaks) == 0
    rests = visits_between[is_whole & (visits_between >= _SHORTEST_REST)]
    if len(rests) <= 1:
        return None
    return int(statistics.median_low(rests))


def polling_share(frames: Frames, master: int) -> float:
    """Return the share of a master's visits that ended with a poll."""
    passes = (frames.source == master) & frames.is_pass & frames.is_timed
    after_poll = previous(frames.kind)[passes] == POLL
    return float(after_poll.sum() / max(passes.sum(), 1))
