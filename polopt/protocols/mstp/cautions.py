"""What someone should know before typing an MS/TP trunk's advised settings into its devices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby

from polopt.protocols.mstp.frames import TOP_ADDRESS
from polopt.protocols.mstp.master import POSTPONEMENT, Master
from polopt.runtime.errors import listed

# Self-addressing ("zero-configuration") masters claim an address from here to the top.
_SELF_ADDRESSING_FROM = 64
# A limit has risen far when it has more than doubled, to above this.
_MODEST_LIMIT = 4


def _top(masters: Sequence[Master]) -> Master:
    return max(masters, key=lambda each: each.address)


def about_reach(masters: Sequence[Master], room: int) -> Iterator[str]:
    reach = min(each.max_master for each in masters)
    top = _top(masters)
    if reach - top.address < room:
        yield (
            f"Above the top address there is room for {reach - top.address}, not {room}; "
            "further devices need the unused addresses below it."
        )
    if reach == TOP_ADDRESS:
        return
    locked_out = "all" if reach < _SELF_ADDRESSING_FROM else "some"
    yield (
        f"A new device above address {reach} will not get the token, which shuts out {locked_out} "
        f"self-addressing devices ({_SELF_ADDRESSING_FROM} to {TOP_ADDRESS}); `new_devices` under "
        "[optimize] leaves more room."
    )


def about_max_master(was: Sequence[Master], now: Sequence[Master]) -> Iterator[str]:
    if sum(new.max_master < old.max_master for old, new in zip(was, now, strict=True)) > 1:
        yield f"Set Max_Master first at {_top(now).name!r}, the top master, for all of its gain."


def _runs(addresses: Sequence[int]) -> str:
    """Such as "1, 2, 4 to 10"."""
    by_run = groupby(enumerate(addresses), lambda numbered: numbered[1] - numbered[0])
    runs = ([str(address) for _, address in run] for _, run in by_run)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def about_addresses(
    was: Sequence[Master], now: Sequence[Master], slaves: Sequence[int]
) -> Iterator[str]:
    taken = sorted({each.address for each in now} - {each.address for each in was})
    if taken:
        yield (
            f"Before you renumber, check that no slave has address {_runs(taken)}. The advice "
            f"avoids only those in `slaves` ({_runs(sorted(slaves)) or 'none'}), and a capture "
            "misses any that was not asked."
        )


def about_limits(was: Sequence[Master], now: Sequence[Master]) -> Iterator[str]:
    raised = [
        new.name
        for old, new in zip(was, now, strict=True)
        if new.max_info_frames > max(2 * old.max_info_frames, _MODEST_LIMIT)
    ]
    if raised:
        yield (
            f"Max_Info_Frames rises far at {listed(raised)}, which can backfire: as rotations "
            f"lengthen, some controllers idle the bus for {POSTPONEMENT:g} ms and postpone a reply."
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


def about_postponements(was: Sequence[Master], now: Sequence[Master]) -> Iterator[str]:
    for old, new in zip(was, now, strict=True):
        if not old.postponed_at:
            continue
        seen = f"{old.postponed:.0%} of the replies to {old.name!r} are postponed"
        if new.max_info_frames < old.max_info_frames:
            yield (
                f"{seen}. The gain from its lower Max_Info_Frames assumes that this falls in "
                f"proportion, to {new.postponed:.0%}. If it does not, put the limit back: those "
                "controllers are just slow."
            )
        else:
            yield f"{seen}, and a higher Max_Info_Frames may postpone more, so none is advised."


def about_checking(was: Sequence[Master], now: Sequence[Master]) -> Iterator[str]:
    if was == now:
        return
    raised = any(b.max_info_frames > a.max_info_frames for a, b in zip(was, now, strict=True))
    remedy = "; with more Reply Postponed frames, lower Max_Info_Frames again" * raised
    yield (f"After the change, capture again to check the masters and the rotation{remedy}.")
