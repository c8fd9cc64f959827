"""What the polls of unused addresses show: Max_Master, and how long a master rests between runs."""

from __future__ import annotations

import statistics

import numpy as np

from polopt.arrays.times import Ints
from polopt.protocols.mstp.frames import POLL, TOP_ADDRESS, Frames, previous

# Masters rest for about 50 visits, so one that never polls in this many has nothing to poll.
_LONGER_THAN_A_REST = 55
# A shorter break in a run of polls is no rest, but a frame that the capture lacks.
_SHORTEST_REST = 5


def _polls(frames: Frames, master: int) -> tuple[Ints, Ints, int]:
    """The address of each poll, the visit in which it was made, and the number of visits."""
    own = frames.source == master
    visit = np.cumsum(own & frames.is_pass)
    polls = own & (frames.kind == POLL)
    return frames.destination[polls].astype(np.int64), visit[polls], int(visit[-1])


def max_master(frames: Frames, top: int) -> int | None:
    """The address at which the top master's polls turned round; None if they are not seen to.

    A poll counts only if it follows that of the address below, so damage cannot raise the answer.
    """
    addresses, visit, visits = _polls(frames, top)
    in_sequence = (addresses > top) & (
        (addresses == top + 1) | (addresses == previous(addresses) + 1)
    )
    if not in_sequence.any():
        return top if top == TOP_ADDRESS or visits - len(visit) > _LONGER_THAN_A_REST else None
    highest = int(addresses[in_sequence].max())
    rested = np.diff(visit, append=visits) > _SHORTEST_REST
    wrapped = np.append(addresses[1:] == 0, False)
    turned = (rested | wrapped)[addresses == highest].any()
    return highest if turned or highest == TOP_ADDRESS else None


def poll_rest(frames: Frames, master: int) -> int | None:
    """The usual number of visits between two runs of polls, if it was seen more than once."""
    rests = np.diff(_polls(frames, master)[1]) - 1
    rests = rests[rests >= _SHORTEST_REST]
    return int(statistics.median_low(rests)) if len(rests) > 1 else None


def polling_share(frames: Frames, master: int) -> float:
    """The share of a master's visits that ended with a poll."""
    own = (frames.source == master) & frames.is_pass & frames.is_timed
    return float((previous(frames.kind)[own] == POLL).sum() / max(own.sum(), 1))
