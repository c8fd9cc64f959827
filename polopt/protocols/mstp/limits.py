"""How high Max_Info_Frames is advised, given that a higher one can get replies postponed.

bacnet-stack's microcontroller ports (dlmstp.c) find a reply only at the head of the answering
device's send queue. Behind another frame, the bus idles and the reply is postponed. A higher limit
at the asking master lengthens rotations, so those queues are empty less often.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from polopt.protocols.mstp.devices import Quickening
from polopt.protocols.mstp.master import MOST_INFO_FRAMES, Master
from polopt.runtime.errors import listed
from polopt.system.goal import Goal

_LOWER_LIMITS = (128, 64, 32, 16, 12, 8, 6, 4, 3, 2, 1)


def doubled(master: Master) -> int:
    """Return twice a master's Max_Info_Frames, as far as the device and its scan can use that."""
    usable = master.scan_requests if master.scan_period else MOST_INFO_FRAMES
    raised = min(2 * master.max_info_frames, usable, MOST_INFO_FRAMES)
    return max(raised, master.max_info_frames)


def _could_use_more(master: Master) -> bool:
    """Return whether a higher Max_Info_Frames might let a master send more in a visit."""
    sends_several = master.points > 0 or master.largest_burst() > 1 or master.max_info_frames > 1
    can_rise = doubled(master) > master.max_info_frames
    return sends_several and can_rise and not master.is_taken_to_wait


def further_rise(masters: Sequence[Master]) -> Iterator[Quickening]:
    """Yield the change that doubles the limit of those masters that scan or send bursts, if any."""
    limits = {master.name: doubled(master) for master in masters if _could_use_more(master)}
    if not limits:
        return
    steps = []
    for limit in sorted(set(limits.values()), reverse=True):
        names = [name for name in limits if limits[name] == limit]
        steps.append(f"{limit} at {listed(names)}")
    yield Quickening(
        f"Raise Max_Info_Frames to {', '.join(steps)}, at the risk of postponed replies "
        "(set max_limit)",
        {name: {"max_info_frames": limit} for name, limit in limits.items()},
    )


def against_postponement(master: Master, goal: Goal) -> list[int]:
    """Return the limits to try at a master whose replies get postponed, highest first.

    The first is the present limit, or any `max_limit` that is below it.
    """
    highest = master.max_info_frames
    if master.max_limit:
        highest = min(highest, master.max_limit)
    elif "max_limit" in goal.given():
        highest = min(highest, goal.max_limit)
    return [highest, *(limit for limit in _LOWER_LIMITS if limit < highest)]
