"""The devices that are slow to pass the token or to reply, and what they would be if quicker."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from polopt.protocols.mstp.frames import TURNAROUND_OCTETS
from polopt.protocols.mstp.health import DeviceTiming
from polopt.protocols.mstp.master import USUAL_REPLY_DELAY, Master
from polopt.protocols.stations import Keys, fixed
from polopt.runtime.errors import listed

# A delay is slow if it is longer than a quick one by this factor, and by this many ms.
_SLOW_FACTOR = 1.5
_SLOW_MARGIN = 1.0
# Replies of 20 or 30 ms are ordinary, though a quick device manages less.
_SLOW_REPLY = 30.0
# Each costs a simulation, so only the slowest few are tried.
_MOST_TRIED = 3
_MOST_NAMED = 3


class Quickening(NamedTuple):
    """What to do in words, the keys that it changes at each master, and any fault it cures."""

    action: str
    changes: dict[str, Keys]
    fault: str = ""


def _slowest(delays: Mapping[str, float], quick: float) -> list[tuple[float, list[str]]]:
    """Return the few slow delays that lose most time against `quick`, each with its masters."""
    names_by_delay: dict[float, list[str]] = defaultdict(list)
    for name, delay in delays.items():
        if delay > max(_SLOW_FACTOR * quick, quick + _SLOW_MARGIN):
            names_by_delay[delay].append(name)

    def time_lost(delay: float) -> float:
        return (delay - quick) * len(names_by_delay[delay])

    worst_first = sorted(names_by_delay, key=time_lost, reverse=True)
    return [(delay, names_by_delay[delay]) for delay in worst_first[:_MOST_TRIED]]


def quicker_passes(masters: Sequence[Master], octet: float) -> Iterator[Quickening]:
    """Yield changes that make the slowest masters pass the token sooner.

    They match the trunk's quickest master or, if none stands out, the protocol's least delay.
    """
    delays = {master.name: master.pause(octet).mean for master in masters}
    allowed = TURNAROUND_OCTETS * octet
    quick = max(min(delays.values()), allowed)
    yardstick = "the quickest here does"
    stands_out = bool(_slowest(delays, quick))
    if not stands_out:
        quick = allowed
        yardstick = "the protocol allows"
    # `frame_delay` follows `token_delay` by default, so it is held where it is.
    frame_pauses = {master.name: master.frame_pause(octet) for master in masters}
    for delay, names in _slowest(delays, quick):
        fault = (
            f"passing the token takes {delay:.3g} ms at {listed(names, _MOST_NAMED)}, against "
            f"{quick:.3g} ms at the quickest"
        )
        yield Quickening(
            f"Update or replace {listed(names, _MOST_NAMED)}, slow to pass the token: "
            f"{quick:.3g} ms, as {yardstick}, in place of {delay:.3g} ms",
            {name: {"token_delay": quick, "frame_delay": frame_pauses[name]} for name in names},
            fault if stands_out else "",
        )


def _slowest_to_reply(timings: Sequence[DeviceTiming]) -> str:
    """Return words that name the device whose replies were slowest, if a capture timed any."""
    delays = {device.address: device.reply_delay for device in timings if device.reply_delay}
    if not delays:
        return ""
    address = max(delays, key=delays.__getitem__)
    return f", the slowest from address {address}"


def quicker_replies(
    masters: Sequence[Master], timings: Sequence[DeviceTiming]
) -> Iterator[Quickening]:
    """Yield changes that give the usual reply delay to the masters that get the slowest replies."""
    asking = [master for master in masters if master.points or master.requests_per_s]
    delays = {master.name: fixed(master.reply_delay).mean for master in asking}
    slow = {name: delay for name, delay in delays.items() if delay > _SLOW_REPLY}
    for delay, names in _slowest(slow, USUAL_REPLY_DELAY):
        yield Quickening(
            f"Update or replace the devices that are slow to reply to "
            f"{listed(names, _MOST_NAMED)}: {USUAL_REPLY_DELAY:g} ms in place of {delay:.3g} ms",
            {name: {"reply_delay": USUAL_REPLY_DELAY} for name in names},
            f"replies to {listed(names, _MOST_NAMED)} take {delay:.3g} ms"
            f"{_slowest_to_reply(timings)}",
        )
