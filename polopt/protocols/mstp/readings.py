"""The two readings of a master that fills its visits: a client that waits, or a full queue.

Both send Max_Info_Frames requests a visit, so a capture cannot tell them apart. Only the full queue
gains from a higher limit, and only its requests have a long wait to cut.
"""

from __future__ import annotations

from collections.abc import Iterator

from polopt.protocols.mstp.limits import doubled
from polopt.protocols.mstp.master import Master
from polopt.protocols.stations import Keys
from polopt.runtime.units import MS_A_SECOND
from polopt.system.model import Model, Reading

# The ms after a visit's last reply at which a waiting client queues its next request.
_PROMPT = 1.0


def doubt(master: Master) -> str:
    """Return a sentence on which reading is taken of a master, and which other may be true."""
    name = master.name
    limit = master.max_info_frames
    waits = "wait for each reply" if limit == 1 else f"wait after every {limit} requests"
    if master.is_taken_to_wait:
        return f"The client at {name!r} is taken to {waits}, but it may have a full queue."
    return f"{name!r} is taken to have a full queue, but its client may {waits}."


def check(master: Master) -> str:
    """Return a sentence on what to look up on the device, to tell which reading is true."""
    return (
        f"At {master.name!r}, look up Max_Info_Frames, and how many requests its client keeps "
        f"outstanding: the queue is full only if the first is {master.max_info_frames} and the "
        "second is more."
    )


def _condition(master: Master) -> str:
    """Return the clause under which a master gains from a higher limit, and how to tell."""
    return (
        f"{master.name!r} has a full queue: look up its Max_Info_Frames, and how many requests "
        "its client keeps outstanding"
    )


def _as_waiting(master: Master, octet: float) -> Keys:
    """Return the keys that turn a master with a full queue into a client that waits.

    Requests that were taken to come at random become a scan: one for each burst, if they come in
    bursts, or else one that never stops.
    """
    # A place is then refilled only just after the visit's last reply.
    think = (master.max_info_frames - 1) * master.exchange(octet).mean + _PROMPT
    keys: Keys = {"outstanding": master.max_info_frames, "think": think}
    if master.points:
        return keys
    points = max(round(master.burst), master.max_info_frames)
    if points > master.max_info_frames:
        keys["scan_period"] = MS_A_SECOND * points / master.requests_per_s
    return keys | {"points": points, "requests_per_s": 0}


def _if_it_waits(master: Master, before: Model, after: Model, octet: float) -> Reading:
    """Return the present and the advised trunk, were this master's client one that waits."""
    change = {master.name: _as_waiting(master, octet)}
    before = before.replace_queues(change)
    after = after.replace_queues(change)
    return Reading(doubt(master), check(master), before, after, condition=_condition(master))


def _if_it_queues(master: Master, after: Model) -> Reading:
    """Return the advised trunk without and with a higher limit, were this master's queue full."""
    name = master.name
    limit = doubled(master)
    points = max(master.points, limit)
    keys: Keys = {"points": points, "outstanding": points}
    queued = after.replace_queues({name: keys})
    raised = queued.replace_queues({name: {"max_info_frames": limit}})
    further = f"raising its Max_Info_Frames to {limit}"
    return Reading(doubt(master), check(master), queued, raised, further, _condition(master))


def other_readings(before: Model, after: Model, octet: float) -> Iterator[Reading]:
    """Yield the other reading of each master whose `outstanding` is a guess that still matters."""
    for master in before.members:
        if master.is_taken_to_wait:
            if not master.keeps_limit and doubled(master) > master.max_info_frames:
                yield _if_it_queues(master, after)
        elif master.is_taken_to_queue and after != before:
            yield _if_it_waits(master, before, after, octet)
