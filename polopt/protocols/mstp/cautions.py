"""What someone should know before typing an MS/TP trunk's advised settings into its devices.

Each `about_` function yields its warnings, notes or steps. `before` and `after` are the same
masters, in the same order, with their present and their advised settings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from polopt.protocols.mstp.frames import TOP_ADDRESS
from polopt.protocols.mstp.master import POSTPONEMENT, Master
from polopt.runtime.errors import listed
from polopt.runtime.remarks import Note, Step, doubt

# Self-addressing ("zero-configuration") masters claim an address from here to the top.
_SELF_ADDRESSING_FROM = 64
# A limit has risen far when it has more than doubled, to above this.
_MODEST_LIMIT = 4


def _top(masters: Sequence[Master]) -> Master:
    return max(masters, key=lambda master: master.address)


def about_reach(masters: Sequence[Master], room: int) -> Iterator[str]:
    """Note any lack of `room` above the top master, and the devices that are shut out."""
    reach = min(master.max_master for master in masters)
    top = _top(masters)
    if reach - top.address < room:
        yield Note(
            f"Above the top address there is room for {reach - top.address}, not {room}; "
            "further devices need the unused addresses below it."
        )
    if reach == TOP_ADDRESS:
        return
    locked_out = "all" if reach < _SELF_ADDRESSING_FROM else "some"
    yield Note(
        f"A new device above address {reach} will not get the token, which shuts out {locked_out} "
        f"self-addressing devices ({_SELF_ADDRESSING_FROM} to {TOP_ADDRESS}); `new_devices` under "
        "[optimize] leaves more room."
    )


def about_max_master(before: Sequence[Master], after: Sequence[Master]) -> Iterator[str]:
    """Say where to begin, if Max_Master falls at several masters."""
    lowered = [
        new for old, new in zip(before, after, strict=True) if new.max_master < old.max_master
    ]
    if len(lowered) > 1:
        yield Step(
            f"Set Max_Master first at {_top(after).name!r}, the top master, for all of its gain."
        )


def _address_ranges(addresses: Sequence[int]) -> str:
    """Return ascending addresses as text, such as "1, 2, 4 to 10"."""
    runs: list[list[int]] = []
    for address in addresses:
        if runs and address == runs[-1][-1] + 1:
            runs[-1].append(address)
        else:
            runs.append([address])
    parts = []
    for run in runs:
        if len(run) > 2:
            parts.append(f"{run[0]} to {run[-1]}")
        else:
            parts.extend(str(address) for address in run)
    return ", ".join(parts)


def about_addresses(
    before: Sequence[Master], after: Sequence[Master], slaves: Sequence[int]
) -> Iterator[str]:
    """Ask for a check that no unknown slave has an address that is new to the masters."""
    taken = sorted({master.address for master in after} - {master.address for master in before})
    if taken:
        known_slaves = _address_ranges(sorted(slaves)) or "none"
        yield Step(
            f"Before you renumber, check that no slave has address {_address_ranges(taken)}. The "
            f"advice avoids only those in `slaves` ({known_slaves}), and a capture "
            "misses any that was not asked."
        )


def about_limits(before: Sequence[Master], after: Sequence[Master]) -> Iterator[str]:
    """Warn where Max_Info_Frames rises far, or gains only if a client needs no time to think."""
    rising = [
        new.name
        for old, new in zip(before, after, strict=True)
        if new.max_info_frames > max(2 * old.max_info_frames, _MODEST_LIMIT)
    ]
    if rising:
        yield doubt(
            "devices",
            f"Max_Info_Frames rises far at {listed(rising)}, which can backfire: as rotations "
            f"lengthen, some controllers idle the bus for {POSTPONEMENT:g} ms and postpone a "
            "reply.",
        )
    instant = [
        new.name
        for old, new in zip(before, after, strict=True)
        if new.max_info_frames > old.max_info_frames
        and new.scan_requests > new.outstanding == 1
        and not new.think
    ]
    if instant:
        yield doubt(
            "devices",
            f"With think = 0, the scan at {listed(instant)} has its next request ready the instant "
            "that a reply ends. A client that needs any time for that sends one request a visit, "
            "and gains nothing from Max_Info_Frames; set `think` to that time.",
        )


def about_postponements(before: Sequence[Master], after: Sequence[Master]) -> Iterator[str]:
    """Say what the advice assumes at each master whose postponed replies grow with its limit."""
    for old, new in zip(before, after, strict=True):
        if not old.postponed_at:
            continue
        finding = f"{old.postponed:.0%} of the replies to {old.name!r} are postponed"
        if new.max_info_frames < old.max_info_frames:
            yield doubt(
                "devices",
                f"{finding}. The gain from its lower Max_Info_Frames assumes that this falls in "
                f"proportion, to {new.postponed:.0%}. If it does not, put the limit back: those "
                "controllers are just slow.",
            )
        else:
            yield Note(
                f"{finding}, and a higher Max_Info_Frames may postpone more, so none is advised."
            )


def about_checking(before: Sequence[Master], after: Sequence[Master]) -> Iterator[str]:
    """Ask for a new capture after any change."""
    if before == after:
        return
    remedy = ""
    pairs = zip(before, after, strict=True)
    if any(new.max_info_frames > old.max_info_frames for old, new in pairs):
        remedy = "; with more Reply Postponed frames, lower Max_Info_Frames again"
    yield Step(f"After the change, capture again to check the masters and the rotation{remedy}.")
