"""Fit an MS/TP model to a stretch of a capture.

Traffic and timing come from the stretch. The whole capture gives the addresses in use, the rests
between polls, and any setting that the stretch does not show.

The baud rate is not in a capture. It only splits each measured time into octets and silence, so
any rate fast enough to fit the octets gives the same rotations.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from polopt.protocols.mstp import polls, readings
from polopt.protocols.mstp.addresses import gaps
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.clients import Scan, arrival_keys, may_wait_or_queue, possible_scans
from polopt.protocols.mstp.frames import (
    BAUD_RATES,
    DATA_OVERHEAD_OCTETS,
    TOKEN_OCTETS,
    TOP_ADDRESS,
    Frames,
    octet_time,
)
from polopt.protocols.mstp.master import LONGEST_PAYLOAD, MOST_INFO_FRAMES, USUAL_REST
from polopt.protocols.mstp.stretches import stretch_warnings
from polopt.protocols.mstp.traffic import Activity, Mean, activity, rotations
from polopt.protocols.stations import MS_A_SECOND, Keys
from polopt.runtime.errors import ModelError, counted

_COMMONEST_BAUD = 38400
# The mean of fewer frames, and fewer octets, than this is lost in the steps of a coarse clock.
_FRAMES_TO_TIME = 20
_OCTETS_TO_TIME = 1000
_FEW_ROTATIONS = 200
_ROOM_FOR_NEW_DEVICES = 4
# Postponed replies bear on the limit once there are this many, and each request loses this many ms.
_POSTPONEMENTS_TO_JUDGE = 10
_COSTLY_STALLS = 5.0
# Rests are stretched if the polls seen and those expected differ by this share of a rotation,
_POLLING_TOLERANCE = 0.03
# and by a factor in this range.
_REST_FACTORS = np.geomspace(0.02, 50, 401)


@dataclass(frozen=True)
class Survey:
    """What a stretch shows: its rotations, and each master's activity and possible scans."""

    capture: Frames
    stretch: Frames
    baud: float
    duration: float  # ms for which the ring ran
    measured: dict[str, float]
    masters: dict[int, Activity]
    scans: dict[int, list[Scan | None]]


@dataclass(frozen=True)
class Fitted:
    """The model, and notes on each master's keys, by address.

    `warnings` are about the capture, and `doubts` still matter when the model is used."""

    model: MstpBus
    notes: dict[int, dict[str, str]]
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]


def _rounded(value: float) -> float:
    return float(f"{max(value, 0.0):.4g}")


def _fits(masters: dict[int, Activity], baud: float) -> bool:
    """Whether the frames, on average, left time enough for their octets at this rate."""
    timed = [(each.passes, TOKEN_OCTETS) for each in masters.values()]
    for each in masters.values():
        kinds = (each.requests, each.replies, each.unconfirmed)
        timed += [(frames, DATA_OVERHEAD_OCTETS) for frames in kinds]
    return all(
        mean.silence(overhead, octet_time(baud)) >= 0
        for mean, overhead in timed
        if mean.frames >= _FRAMES_TO_TIME or mean.frames * mean.size >= _OCTETS_TO_TIME
    )


def _likely_baud(masters: dict[int, Activity]) -> float:
    """The commonest rate, or the next that is fast enough."""
    rates = [rate for rate in BAUD_RATES if rate >= _COMMONEST_BAUD]
    return next((rate for rate in rates if _fits(masters, rate)), rates[-1])


def _timing_keys(each: Activity, octet: float) -> Keys:
    """An extended frame's encoding can pass the longest payload; the silence takes up the rest."""
    requests, replies, unconfirmed = (
        Mean(mean.frames, mean.time, min(mean.size, LONGEST_PAYLOAD))
        for mean in (each.requests, each.replies, each.unconfirmed)
    )
    keys = {"token_delay": each.passes.silence(TOKEN_OCTETS, octet)}
    for name, mean in (("request", requests), ("reply", replies), ("unconfirmed", unconfirmed)):
        if mean.frames:
            keys[f"{name}_size"] = mean.size
    if replies.frames:
        keys["reply_delay"] = replies.silence(DATA_OVERHEAD_OCTETS, octet)
    if sent := requests.frames + unconfirmed.frames:
        silences = (
            x.frames * x.silence(DATA_OVERHEAD_OCTETS, octet) for x in (requests, unconfirmed)
        )
        keys["frame_delay"] = sum(silences) / sent
    return {name: _rounded(value) for name, value in keys.items()}


def _postponement_keys(each: Activity, octet: float) -> Keys:
    stalls = each.postponements
    if not stalls.frames:
        return {}
    share = stalls.frames / (stalls.frames + each.replies.frames)
    delay = stalls.silence(TOKEN_OCTETS, octet)
    keys: Keys = {"postponed_share": _rounded(share), "postponed_delay": _rounded(delay)}
    lost = share * (stalls.time - each.replies.time * bool(each.replies.frames))
    if stalls.frames >= _POSTPONEMENTS_TO_JUDGE and lost >= _COSTLY_STALLS:
        keys["postponed_at"] = min(each.visits.limit, MOST_INFO_FRAMES)
    return keys


def _postponement_warnings(masters: dict[int, Activity]) -> Iterator[str]:
    for address, each in masters.items():
        if count := each.postponements.frames:
            yield (
                f"{count:,} of the {count + each.replies.frames:,} replies to mac{address} were "
                f"postponed, after {each.postponements.time:.0f} ms each. That time is kept out of "
                "reply_delay. A high Max_Info_Frames at the master that asks can cause this."
            )


def _traffic_keys(each: Activity, scan: Scan | None, duration: float) -> Keys:
    visits = each.visits
    requests = int(visits.requests.sum())
    others = {
        "requests_per_s": requests - (scan.requests if scan else 0),
        "unconfirmed_per_s": int(visits.sent.sum()) - requests,
    }
    keys: Keys = {name: _rounded(count * MS_A_SECOND / duration) for name, count in others.items()}
    if may_wait_or_queue(visits, scan):
        keys["guessed"] = ["outstanding"]
    if scan is None:
        return keys | dict(arrival_keys(visits, duration)) if visits.sent.any() else keys
    return keys | {
        "points": scan.points,
        "scan_period": scan.period and _rounded(scan.period),
        "scan_pause": _rounded(scan.pause),
        "outstanding": scan.outstanding,
        "think": _rounded(scan.think),
    }


def _polling_keys(capture: Frames, each: Activity, address: int, octet: float) -> Keys:
    keys: Keys = {"poll_rest": polls.poll_rest(capture, address) or USUAL_REST}
    if each.polls.frames:
        keys["poll_timeout"] = _rounded(each.polls.silence(TOKEN_OCTETS, octet))
    return keys


def _with_polls_as_seen(model: MstpBus, stretch: Frames, warnings: list[str]) -> MstpBus:
    """Polls come in long runs, so a short stretch can hold more or fewer than its share. Then
    every rest is changed by one factor, so that the model polls as much as the stretch did."""
    masters = model.stations
    octet = octet_time(model.baud)
    gap = gaps({m.name: m.address for m in masters}, {m.name: m.max_master for m in masters})
    runs = np.array([gap[master.name] for master in masters])
    rests = np.array([master.poll_rest for master in masters])
    costs = np.array([master.poll_time(octet) for master in masters])
    seen = costs @ [polls.polling_share(stretch, master.address) for master in masters]
    passing = sum(TOKEN_OCTETS * octet + master.pause(octet).mean for master in masters)
    expected = costs @ (runs / (runs + rests))
    if not runs.any() or abs(seen - expected) <= _POLLING_TOLERANCE * (passing + seen):
        return model
    options = np.maximum(np.rint(np.outer(_REST_FACTORS, rests)), 1)
    fitted = options[np.abs(runs / (runs + options) @ costs - seen).argmin()]
    warnings.append(
        f"The stretch holds {'more' if seen > expected else 'fewer'} polls of unused addresses "
        f"than a long one would: {seen:.0f} ms a rotation, against {expected:.0f}. poll_rest is "
        f"set to match the stretch; for the long run, set it to about {np.median(rests):.0f}."
    )
    changes = zip(masters, fitted, runs, strict=True)
    return model.replace_queues(
        {m.name: {"poll_rest": int(rest)} for m, rest, run in changes if run}
    )


def _notes(stretch: Frames, address: int, each: Activity, scan: Scan | None) -> dict[str, str]:
    most = "the most seen in one visit; it may be set higher"
    known = each.visits.sent.any() or each.visits.limit > 1
    notes = {"max_info_frames": most if known else "sent no data, so its setting is unknown"}
    if scan and scan.period is None and not scan.pause:
        notes["points"] = "it never stops, so its scan's length is unknown; enter your own"
    replies = stretch.is_reply & ~stretch.is_postponement
    replies &= stretch.is_timed & (stretch.holder == address)
    times = {
        int(source): Mean.of(stretch, replies & (stretch.source == source)).time
        for source in np.unique(stretch.source[replies])
    }
    if len(times) > 1:
        slowest = max(times, key=times.__getitem__)
        notes["reply_delay"] = f"ms of silence before a reply; address {slowest} is the slowest"
    return notes


def _max_master(capture: Frames, stretch: Frames, warnings: list[str]) -> int:
    """As the stretch's top master shows it, or else the capture's."""
    top = max(capture.masters())
    for frames in (stretch, capture):
        seen = polls.max_master(frames, max(frames.masters()))
        if seen is not None and seen >= top:
            return seen
    warnings.append(f"The capture does not show Max_Master; it is taken as {TOP_ADDRESS}.")
    return TOP_ADDRESS


def _measured(stretch: Frames, duration: float) -> dict[str, float]:
    lengths, steady = rotations(stretch) if stretch.masters()[1:] else (np.empty(0), False)
    if not lengths.size or duration <= 0:
        raise ModelError(
            "its MS/TP frames do not show the token going round two or more masters; capture for "
            "longer, with token frames left in"
        )
    return {
        "mean": float(lengths.mean()),
        "mean_without_outages": float((lengths[steady] if np.any(steady) else lengths).mean()),
        "p99": float(f"{np.quantile(lengths, 0.99, method='inverted_cdf'):.3g}"),
        "rotations": len(lengths),
        "seconds": duration / MS_A_SECOND,
    }


def _doubts(masters: dict[int, Activity], rotation_count: float, baud: float) -> list[str]:
    doubts = []
    if unanswered := sum(each.unanswered for each in masters.values()):
        doubts.append(
            f"{counted(unanswered, 'request')} timed out; that time is averaged into reply_delay."
        )
    if rotation_count < _FEW_ROTATIONS:
        doubts.append(f"The stretch holds only {rotation_count} rotations, so figures are rough.")
    if not _fits(masters, baud):
        doubts.append(f"Frames came faster than {baud:g} baud allows, so the model runs slow.")
    return doubts


def survey(capture: Frames, stretch: Frames, baud: float | None = None) -> Survey:
    duration = float(stretch.took[~(stretch.is_stalled | stretch.after_jump)].sum())
    measured = _measured(stretch, duration)
    masters = {
        address: activity(stretch, address).completed_by(activity(capture, address))
        for address in stretch.masters()
    }
    scans = {address: possible_scans(each.visits, duration) for address, each in masters.items()}
    baud = baud or _likely_baud(masters)
    return Survey(capture, stretch, baud, duration, measured, masters, scans)


def _stations(seen: Survey, scans: Mapping[int, Scan]) -> Iterator[Keys]:
    """The first timer sets the clock. Others may drift against it, so their phase is unknown."""
    timers = [address for address, scan in scans.items() if scan.period]
    octet = octet_time(seen.baud)
    for address, each in seen.masters.items():
        yield {
            "address": address,
            "max_info_frames": min(each.visits.limit, MOST_INFO_FRAMES),
            **_traffic_keys(each, scans.get(address), seen.duration),
            **_timing_keys(each, octet),
            **_postponement_keys(each, octet),
            **_polling_keys(seen.capture, each, address, octet),
            **({"phase": "random"} if address in timers[1:] else {}),
        }


def _guess_warnings(model: MstpBus) -> Iterator[str]:
    for master in model.stations:
        if master.is_taken_to_wait or master.is_taken_to_queue:
            yield f"{readings.doubt(master)} {readings.check(master)}"


def fit(seen: Survey, choices: Mapping[int, int]) -> Fitted:
    """`choices` picks one of a master's possible scans; by default it has the likeliest."""
    capture = seen.capture
    stretch = seen.stretch
    masters = seen.masters
    baud = seen.baud
    scans = {a: scan for a, each in seen.scans.items() if (scan := each[choices.get(a, 0)])}
    doubts = _doubts(masters, seen.measured["rotations"], baud)
    warnings = [*stretch_warnings(capture, stretch), *_postponement_warnings(masters)]
    warnings += [f"The scan of mac{a}: {scan.remark}" for a, scan in scans.items() if scan.remark]
    max_master = _max_master(capture, stretch, warnings)
    stations = _stations(seen, scans)
    keys = {
        "baud": baud,
        "slaves": capture.slaves(),
        "absent_masters": sorted(set(capture.masters()) - set(masters)),
        "stations": [station | {"max_master": max_master} for station in stations],
        "goal": {"new_devices": min(_ROOM_FOR_NEW_DEVICES, max_master - max(capture.masters()))},
    }
    model = _with_polls_as_seen(MstpBus.build(keys), stretch, doubts)
    notes = {a: _notes(stretch, a, each, scans.get(a)) for a, each in masters.items()}
    return Fitted(model, notes, (*warnings, *_guess_warnings(model)), tuple(doubts))
