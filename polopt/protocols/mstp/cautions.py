"""What someone should know before typing an MS/TP trunk's advised settings into its devices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from polopt.protocols.mstp.frames import TOP_ADDRESS
from polopt.protocols.mstp.master import Master
from polopt.runtime.errors import listed

# Self-addressing ("zero-configuration") masters claim an address from here to the top.
_SELF_ADDRESSING_FROM = 64
# A limit has risen far when it has more than doubled, to above this.
_MODEST_LIMIT = 4
# How long the bus idles, in ms, before a reply that is stuck in a send queue is postponed.
_POSTPONEMENT = 245


def _top(masters: Sequence[Master]) -> Master:
    return max(masters, key=lambda each: each.address)


def about_reach(masters: Sequence[Master], room: int) -> Iterator[str]:
    reach, top = min(each.max_master for each in masters), _top(masters)
    if reach - top.address < room:
        yield (
            f"Above the top address there is room for {reach - top.address}, not {room}; "
            "further devices need the unused addresses below it."
        )
    if reach == TOP_ADDRESS:
        return
    locked_out = "all of them" if reach < _SELF_ADDRESSING_FROM else "some of them"
    yield (
        f"A new device with an address above {reach} will not get the token until Max_Master is "
        "raised; `new_devices` under [optimize] leaves more room. Self-addressing devices choose "
        f"an address from {_SELF_ADDRESSING_FROM} to {TOP_ADDRESS}, so this shuts out {locked_out}."
    )


def about_max_master(was: Sequence[Master], now: Sequence[Master]) -> Iterator[str]:
    if sum(new.max_master < old.max_master for old, new in zip(was, now, strict=True)) > 1:
        yield (
            f"The whole gain of Max_Master comes from {_top(now).name!r}, the top master, so set "
            "it there first. The other masters can wait: theirs matters only if it drops out."
        )


def about_addresses(
    was: Sequence[Master], now: Sequence[Master], slaves: Sequence[int]
) -> Iterator[str]:
    taken = sorted({each.address for each in now} - {each.address for each in was})
    if taken:
        known = f"the slaves at {', '.join(map(str, slaves))}" if slaves else "none, as it is empty"
        yield (
            f"Before you renumber, check that no slave has address {', '.join(map(str, taken))}: a "
            "master on a slave's address collides with it. A capture shows only the slaves that "
            f"were asked something. The advice keeps clear of those in `slaves`: {known}."
        )


def about_limits(was: Sequence[Master], now: Sequence[Master]) -> Iterator[str]:
    raised = [
        new.name
        for old, new in zip(was, now, strict=True)
        if new.max_info_frames > max(2 * old.max_info_frames, _MODEST_LIMIT)
    ]
    if raised:
        yield (
            f"Max_Info_Frames rises far at {listed(raised)}. That can backfire at a router: some "
            "stacks find a reply only at the head of their send queue, and otherwise idle the bus "
            f"for {_POSTPONEMENT} ms and postpone it. Raise it in steps, and watch for Reply "
            "Postponed frames."
        )
    instant = [
        new.name
        for old, new in zip(was, now, strict=True)
        if new.max_info_frames > old.max_info_frames
        and new.scan_requests > new.outstanding == 1
        and not new.think
    ]
    if instant:
        yield (
            f"With think = 0, the scan at {listed(instant)} has its next request ready the instant "
            "that a reply ends. A client that needs any time for that sends one request a visit, "
            "and gains nothing from Max_Info_Frames; set `think` to that time."
        )
