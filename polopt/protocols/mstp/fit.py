"""Fit an MS/TP model to measured traffic.

The baud rate is not in a capture. It only splits each measured time into octets and silence, so
any rate fast enough to fit the octets gives the same rotations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from polopt.protocols.mstp.bus import (
    DATA_OVERHEAD_OCTETS,
    TOKEN_OCTETS,
    TOP_ADDRESS,
    MstpBus,
    octet_time,
)
from polopt.protocols.mstp.traffic import Activity, Mean, Traffic
from polopt.protocols.stations import MS_A_SECOND
from polopt.runtime.errors import ModelError

_LIKELY_BAUDS = (38400, 57600, 76800, 115200)
_FEW_ROTATIONS = 200
_REGULAR_SCV = 0.25
# A master that never polls in this many visits has nothing to poll.
_LONGER_THAN_A_REST = 55


@dataclass(frozen=True)
class Fit:
    """The model, the rotations measured beside it, and a note on each station's limit."""

    model: MstpBus
    measured: dict[str, float]
    limit_notes: dict[int, str]
    warnings: tuple[str, ...]


def _rounded(value: float) -> float:
    return float(f"{max(value, 0.0):.4g}")


def _silence(frames: Mean, overhead: int, octet: float) -> float:
    return frames.time - (frames.size + overhead) * octet


def _fits(masters: dict[int, Activity], baud: float) -> bool:
    """Whether the frames, on average, left time enough for their octets at this rate."""
    timed = [(each.passes, TOKEN_OCTETS) for each in masters.values()]
    for each in masters.values():
        kinds = (each.requests, each.replies, each.unconfirmed)
        timed += [(frames, DATA_OVERHEAD_OCTETS) for frames in kinds]
    octet = octet_time(baud)
    return all(_silence(x, overhead, octet) >= 0 for x, overhead in timed if x.count >= 20)


def _burst(each: Activity, limit: int, frames_a_ms: float) -> float:
    """Frames a burst. Bursts are Poisson, so after a visit that emptied the queue the next one
    is empty with probability exp(-rate x absence)."""
    fresh = sum(count for (before, _), count in each.visits.items() if before < limit)
    empty = sum(n for (before, sent), n in each.visits.items() if before < limit and sent == 0)
    if limit == 1 or not 0 < empty < fresh:
        return 1.0
    absences = [absence for before, absence in each.absences.items() if before < limit]
    away = sum(x.times for x in absences) / max(sum(x.count for x in absences), 1)
    return max(round(frames_a_ms * away / -math.log(empty / fresh), 1), 1.0)


def _arrivals(each: Activity, limit: int, seconds: float) -> dict[str, Any]:
    """Regular arrivals where the capture clearly shows them, and otherwise random bursts."""
    gaps = each.burst_gaps
    if gaps.count >= 10 and gaps.time > 3 * each.rotation.times / max(each.rotation.count, 1):
        scv = each.burst_gap_squares / gaps.count / gaps.time**2 - 1
        if scv < _REGULAR_SCV:
            burst = (each.requests.count + each.unconfirmed.count) / (gaps.count + 1)
            if abs(burst - round(burst)) > 0.1:
                return {"arrival_scv": round(scv, 2), "burst": max(round(burst, 1), 1)}
            return {
                "arrival_scv": round(scv, 2),
                "burst": max(round(burst), 1),
                "burst_dist": "fixed",
            }
    # A client that waits for each reply before it asks again seldom has two frames queued.
    visits = each.visits.total()
    mean = sum(sent * count for (_, sent), count in each.visits.items()) / visits
    several = sum(count for (_, sent), count in each.visits.items() if sent > 1)
    by_chance = visits * (1 - (1 + mean) * math.exp(-mean))
    if limit > 1 and by_chance >= 10 and several < by_chance / 4:
        return {"arrival_scv": _REGULAR_SCV}
    return {"burst": _burst(each, limit, mean * visits / seconds / MS_A_SECOND)}


def _station(address: int, each: Activity, seconds: float, octet: float) -> dict[str, Any]:
    limit = min(max(1, *(sent for _, sent in each.visits)), 255)
    keys: dict[str, Any] = {"name": f"mac{address}", "address": address, "max_info_frames": limit}
    keys["token_delay"] = _rounded(_silence(each.passes, TOKEN_OCTETS, octet))
    if each.polls.count:
        keys["poll_timeout"] = _rounded(_silence(each.polls, TOKEN_OCTETS, octet))
    if each.rests.total() >= 2:
        keys["poll_rest"] = each.rests.most_common(1)[0][0]
    if each.requests.count:
        keys["requests_per_s"] = _rounded(each.requests.count / seconds)
        keys["request_size"] = _rounded(each.requests.size)
    if each.replies.count:
        keys["reply_size"] = _rounded(each.replies.size)
        keys["reply_delay"] = _rounded(_silence(each.replies, DATA_OVERHEAD_OCTETS, octet))
    if each.unconfirmed.count:
        keys["unconfirmed_per_s"] = _rounded(each.unconfirmed.count / seconds)
        keys["unconfirmed_size"] = _rounded(each.unconfirmed.size)
    if sent := [kind for kind in (each.requests, each.unconfirmed) if kind.count]:
        silence = sum(kind.count * _silence(kind, DATA_OVERHEAD_OCTETS, octet) for kind in sent)
        keys["frame_delay"] = _rounded(silence / sum(kind.count for kind in sent))
        keys |= _arrivals(each, limit, seconds)
    return keys


def _limit_note(each: Activity, limit: int) -> str:
    full = sum(count for (_, sent), count in each.visits.items() if sent >= limit)
    if full == 0:
        return "sent no data, so its setting is unknown"
    return f"the most seen, in {full} of {each.visits.total()} visits; it may be set higher"


def _max_master(masters: dict[int, Activity]) -> int | None:
    """Where the top master's polls turned round; None if the capture does not show that."""
    top = max(masters)
    each = masters[top]
    if above := [address for address, _ in each.sweep_tops.most_common() if address > top]:
        return min(above[0], TOP_ADDRESS)
    wrapped_at_once = each.rests or (
        each.last_polled is None and each.resting > _LONGER_THAN_A_REST
    )
    return top if wrapped_at_once else None


def _warnings(traffic: Traffic, masters: dict[int, Activity], rotations: int) -> list[str]:
    warnings = []
    if traffic.outages.count:
        warnings.append(
            f"The bus had {traffic.outages.count} outage(s), with the token lost for "
            f"{traffic.outages.times / MS_A_SECOND:.1f} s in all; the model leaves them out."
        )
    if traffic.backward_steps:
        warnings.append("The time stamps jump backwards, as in captures joined end to end.")
    most = max(each.visits.total() for each in masters.values())
    if absent := [
        f"{address} ({each.visits.total() / most:.0%})"
        for address, each in masters.items()
        if each.visits.total() < 0.995 * most - 2
    ]:
        warnings.append(
            "The ring's membership changed. These addresses were in it for only part of the "
            f"rotations, and the model keeps them in throughout: {', '.join(absent)}."
        )
    if traffic.recovering > 0.02 * traffic.running:
        warnings.append(
            f"Token retries and searches took {traffic.recovering / traffic.running:.0%} "
            "of the time; the model leaves them out."
        )
    if unanswered := sum(each.unanswered for each in masters.values()):
        warnings.append(
            f"{unanswered} request(s) timed out; that time is averaged into reply_delay."
        )
    if rotations < _FEW_ROTATIONS:
        warnings.append(f"The capture holds only {rotations} rotations, so its figures are rough.")
    return warnings


def fit(traffic: Traffic, baud: float | None = None) -> Fit:
    masters = traffic.masters()
    lowest = masters[min(masters)] if masters else Activity()
    if len(masters) < 2 or not lowest.rotation.count or traffic.running <= 0:
        raise ModelError(
            f"its {traffic.frames} MS/TP frames do not show the token going round two or more "
            "masters; capture for longer, with token frames left in"
        )
    warnings = _warnings(traffic, masters, lowest.rotation.count)
    if baud is None:
        baud = next((each for each in _LIKELY_BAUDS if _fits(masters, each)), _LIKELY_BAUDS[-1])
    elif not baud > 0:
        raise ModelError(f"the baud rate must be above 0, got {baud}")
    if not _fits(masters, baud):
        warnings.append(f"Frames came faster than {baud:g} baud allows, so the model runs slow.")
    max_master = _max_master(masters)
    if max_master is None:
        warnings.append(f"The capture does not show Max_Master; it is taken as {TOP_ADDRESS}.")
    seconds = traffic.running / MS_A_SECOND
    stations = [
        _station(address, each, seconds, octet_time(baud))
        | {"max_master": TOP_ADDRESS if max_master is None else max_master}
        for address, each in masters.items()
    ]
    measured = {
        "mean": lowest.rotation.time,
        "mean_without_outages": (
            lowest.steady_rotation if lowest.steady_rotation.count else lowest.rotation
        ).time,
        "p99": lowest.rotation_percentile(0.99),
        "rotations": lowest.rotation.count,
        "seconds": seconds,
    }
    notes = {
        s["address"]: _limit_note(masters[s["address"]], s["max_info_frames"]) for s in stations
    }
    room = min(4, TOP_ADDRESS - max(masters))
    model = MstpBus.build({"baud": baud, "stations": stations, "goal": {"new_devices": room}})
    return Fit(model, measured, notes, tuple(warnings))
