"""Fit an MS/TP model to a stretch of a capture.

Traffic and timing come from the stretch. The whole capture gives the addresses in use, the rests
between polls, and any setting that the stretch does not show. What neither shows takes the
standard's value.

The baud rate is not in a capture. It only splits each measured time into octets and silence, so
any rate fast enough to fit the octets gives the same rotations.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from polopt.protocols.mstp import polls, readings, traffic
from polopt.protocols.mstp.as_captured import with_polls_as_seen, with_time_unseen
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
from polopt.protocols.mstp.traffic import FrameMeans, MasterActivity
from polopt.protocols.stations import Keys
from polopt.runtime.errors import ModelError, counted, listed
from polopt.runtime.remarks import Step
from polopt.runtime.units import MS_A_SECOND

_COMMONEST_BAUD = 38400
# The mean of fewer frames, and fewer octets, than this is lost in the steps of a coarse clock.
_FRAMES_TO_TIME = 20
_OCTETS_TO_TIME = 1000
_FEW_ROTATIONS = 200
_ROOM_FOR_NEW_DEVICES = 4
# Postponed replies bear on the limit once there are this many, and each request loses this many ms.
_POSTPONEMENTS_TO_JUDGE = 10
_COSTLY_STALLS = 5.0
# A master must wait at least this many ms for the answer to a poll.
_LEAST_POLL_TIMEOUT = 20.0
_NO_ROTATIONS = (
    "its MS/TP frames do not show the token going round two or more masters; capture for longer, "
    "with token frames left in"
)


@dataclass(frozen=True)
class Survey:
    """What a stretch shows: its rotations, and each master's activity and possible scans."""

    capture: Frames
    stretch: Frames
    baud: float
    duration: float  # ms for which the ring ran
    measured: dict[str, float]  # figures of the rotations
    masters: dict[int, MasterActivity]  # by address
    scans: dict[int, list[Scan | None]]  # the likeliest first; None is requests at random


@dataclass(frozen=True)
class FittedTrunk:
    """The model, and notes on each master's keys, by address.

    `as_captured` is the model with what the stretch happened to hold, and is the one to set beside
    the capture. `warnings` are about the capture, and `doubts` still matter when the model is used.
    """

    model: MstpBus
    as_captured: MstpBus
    notes: dict[int, dict[str, str]]
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]


def _rounded(value: float) -> float:
    """Return a measured value to four digits, and no less than 0."""
    return float(f"{max(value, 0.0):.4g}")


def _is_fast_enough(masters: dict[int, MasterActivity], baud: float) -> bool:
    """Return whether the frames, on average, left time enough for their octets at this rate."""
    octet = octet_time(baud)
    for activity in masters.values():
        overheads = (
            (activity.passes, TOKEN_OCTETS),
            (activity.requests, DATA_OVERHEAD_OCTETS),
            (activity.replies, DATA_OVERHEAD_OCTETS),
            (activity.unconfirmed, DATA_OVERHEAD_OCTETS),
        )
        for means, overhead in overheads:
            octets = means.frames * means.size
            can_be_timed = means.frames >= _FRAMES_TO_TIME or octets >= _OCTETS_TO_TIME
            if can_be_timed and means.silence(overhead, octet) < 0:
                return False
    return True


def _likely_baud(masters: dict[int, MasterActivity]) -> float:
    """Return the commonest baud rate, or the next that is fast enough, or else the highest."""
    rates = [rate for rate in BAUD_RATES if rate >= _COMMONEST_BAUD]
    return next((rate for rate in rates if _is_fast_enough(masters, rate)), rates[-1])


def _within_longest_payload(means: FrameMeans) -> FrameMeans:
    """Return the means with a size that a model accepts.

    An extended frame's encoding can pass the longest payload; the silence takes up the rest.
    """
    return means._replace(size=min(means.size, LONGEST_PAYLOAD))


def _timing_keys(activity: MasterActivity, octet: float) -> Keys:
    """Return a master's sizes and delays, for the kinds of frame that were seen."""
    requests = _within_longest_payload(activity.requests)
    replies = _within_longest_payload(activity.replies)
    unconfirmed = _within_longest_payload(activity.unconfirmed)
    keys = {"token_delay": activity.passes.silence(TOKEN_OCTETS, octet)}
    for name, means in (("request", requests), ("reply", replies), ("unconfirmed", unconfirmed)):
        if means.frames:
            keys[f"{name}_size"] = means.size
    if replies.frames:
        keys["reply_delay"] = replies.silence(DATA_OVERHEAD_OCTETS, octet)
    sent = requests.frames + unconfirmed.frames
    if sent:
        total_silence = sum(
            means.frames * means.silence(DATA_OVERHEAD_OCTETS, octet)
            for means in (requests, unconfirmed)
        )
        keys["frame_delay"] = total_silence / sent
    return {name: _rounded(value) for name, value in keys.items()}


def _postponement_keys(activity: MasterActivity, octet: float) -> Keys:
    """Return a master's keys for postponed replies, if it had any."""
    stalls = activity.postponements
    if not stalls.frames:
        return {}
    share = stalls.frames / (stalls.frames + activity.replies.frames)
    delay = stalls.silence(TOKEN_OCTETS, octet)
    keys: Keys = {"postponed_share": _rounded(share), "postponed_delay": _rounded(delay)}
    # With no replies, their time is 0.
    loss_a_request = share * (stalls.time - activity.replies.time)
    if stalls.frames >= _POSTPONEMENTS_TO_JUDGE and loss_a_request >= _COSTLY_STALLS:
        keys["postponed_at"] = min(activity.visits.limit, MOST_INFO_FRAMES)
    return keys


def _postponement_warnings(masters: dict[int, MasterActivity]) -> Iterator[str]:
    for address, activity in masters.items():
        stalls = activity.postponements
        if stalls.frames:
            replies = stalls.frames + activity.replies.frames
            yield (
                f"{stalls.frames:,} of the {replies:,} replies to mac{address} were "
                f"postponed, after {stalls.time:.0f} ms each. That time is kept out of "
                "reply_delay. A high Max_Info_Frames at the master that asks can cause this."
            )


def _traffic_keys(activity: MasterActivity, scan: Scan | None, duration: float) -> Keys:
    """Return the keys of a master's scan, and the rates of the frames that it leaves over."""
    visits = activity.visits
    requests = int(visits.requests.sum())
    scan_requests = scan.requests if scan else 0
    unconfirmed = int(visits.sent.sum()) - requests
    keys: Keys = {
        "requests_per_s": _rounded((requests - scan_requests) * MS_A_SECOND / duration),
        "unconfirmed_per_s": _rounded(unconfirmed * MS_A_SECOND / duration),
    }
    if may_wait_or_queue(visits, scan):
        keys["guessed"] = ["outstanding"]
    if scan is not None:
        keys |= {
            "points": scan.points,
            "scan_period": None if scan.period is None else _rounded(scan.period),
            "scan_pause": _rounded(scan.pause),
            "outstanding": scan.outstanding,
            "think": _rounded(scan.think),
        }
    elif visits.sent.any():
        keys |= arrival_keys(visits, duration)
    return keys


def _poll_timeout(activity: MasterActivity, octet: float) -> float | None:
    """Return the ms that a master waits after a poll, or None if its polls do not show that."""
    timeout = activity.polls.silence(TOKEN_OCTETS, octet)
    # The steps of a coarse clock can make a few polls seem shorter than any may be.
    if timeout < _LEAST_POLL_TIMEOUT and activity.polls.frames < _FRAMES_TO_TIME:
        return None
    return _rounded(timeout)


def _polling_keys(capture: Frames, activity: MasterActivity, address: int, octet: float) -> Keys:
    """Return a master's rest between runs of polls, and its timeout if that was seen."""
    keys: Keys = {"poll_rest": polls.poll_rest(capture, address) or USUAL_REST}
    timeout = _poll_timeout(activity, octet)
    if timeout is not None:
        keys["poll_timeout"] = timeout
    return keys


def _unseen_settings(survey: Survey, model: MstpBus) -> Iterator[str]:
    """Yield a warning that names the settings of polls which the capture is too short to show."""
    gap_sizes = model.gap_sizes()
    polling = [master for master in model.stations if gap_sizes[master.name]]
    no_rest = [master for master in polling if not polls.poll_rest(survey.capture, master.address)]
    octet = octet_time(survey.baud)
    no_timeout = [
        master for master in polling if _poll_timeout(survey.masters[master.address], octet) is None
    ]
    clauses = []
    if no_rest:
        names = listed([master.name for master in no_rest])
        clauses.append(f"poll_rest at {names}, which takes the standard's {USUAL_REST} visits")
    if no_timeout:
        names = listed([master.name for master in no_timeout])
        usual = no_timeout[0].poll_timeout
        clauses.append(f"poll_timeout at {names}, which takes the usual {usual:g} ms")
    if clauses:
        yield f"No steady stretch is long enough to show {', or '.join(clauses)}."


def _reply_times(stretch: Frames, master: int) -> dict[int, float]:
    """Return the mean time of the replies to this master, by the address that sent them."""
    replies = stretch.is_reply & ~stretch.is_postponement
    replies &= stretch.is_timed & (stretch.holder == master)
    return {
        int(source): FrameMeans.of(stretch, replies & (stretch.source == source)).time
        for source in np.unique(stretch.source[replies])
    }


def _notes(
    stretch: Frames, address: int, activity: MasterActivity, scan: Scan | None
) -> dict[str, str]:
    """Return the comments that go beside a master's keys in the model file, by key."""
    notes = {}
    if activity.visits.sent.any() or activity.visits.limit > 1:
        notes["max_info_frames"] = "the most seen in one visit; it may be set higher"
    else:
        notes["max_info_frames"] = "sent no data, so its setting is unknown"
    if scan and scan.period is None and not scan.pause:
        notes["points"] = "it never stops, so its scan's length is unknown; enter your own"
    reply_times = _reply_times(stretch, address)
    if len(reply_times) > 1:
        slowest = max(reply_times, key=lambda source: reply_times[source])
        notes["reply_delay"] = f"ms of silence before a reply; address {slowest} is the slowest"
    return notes


def _max_master(capture: Frames, stretch: Frames, warnings: list[str]) -> int:
    """Return Max_Master as the stretch's top master shows it, or else the capture's.

    If neither does, it is taken as the top address, and a sentence is added to `warnings`.
    """
    top = max(capture.masters())
    for frames in (stretch, capture):
        seen = polls.max_master(frames, max(frames.masters()))
        if seen is not None and seen >= top:
            return seen
    warnings.append(f"The capture does not show Max_Master; it is taken as {TOP_ADDRESS}.")
    return TOP_ADDRESS


def _rotation_figures(stretch: Frames, duration: float) -> dict[str, float]:
    """Return figures of the stretch's rotations. Refuse a stretch that has none."""
    if len(stretch.masters()) < 2:
        raise ModelError(_NO_ROTATIONS)
    lengths, steady = traffic.rotations(stretch)
    if not lengths.size or duration <= 0:
        raise ModelError(_NO_ROTATIONS)
    steady_lengths = lengths[steady] if steady.any() else lengths
    p99 = np.quantile(lengths, 0.99, method="inverted_cdf")
    return {
        "mean": float(lengths.mean()),
        "mean_without_outages": float(steady_lengths.mean()),
        "p99": float(f"{p99:.3g}"),
        "rotations": len(lengths),
        "seconds": duration / MS_A_SECOND,
    }


def _doubts(masters: dict[int, MasterActivity], rotation_count: float, baud: float) -> list[str]:
    """Return the warnings that still matter when the fitted model is used."""
    doubts = []
    unanswered = sum(activity.unanswered for activity in masters.values())
    if unanswered:
        doubts.append(
            f"{counted(unanswered, 'request')} timed out; that time is averaged into reply_delay."
        )
    if rotation_count < _FEW_ROTATIONS:
        doubts.append(f"The stretch holds only {rotation_count} rotations, so figures are rough.")
    if not _is_fast_enough(masters, baud):
        doubts.append(f"Frames came faster than {baud:g} baud allows, so the model runs slow.")
    return doubts


def survey(capture: Frames, stretch: Frames, baud: float | None = None) -> Survey:
    """Measure a stretch of a capture. With no `baud`, the likeliest rate is taken."""
    running = ~(stretch.is_stalled | stretch.after_jump)
    duration = float(stretch.elapsed[running].sum())
    measured = _rotation_figures(stretch, duration)
    masters = {}
    scans = {}
    for address in stretch.masters():
        in_stretch = traffic.activity(stretch, address)
        masters[address] = in_stretch.completed_by(traffic.activity(capture, address))
        scans[address] = possible_scans(masters[address].visits, duration)
    baud = baud or _likely_baud(masters)
    return Survey(capture, stretch, baud, duration, measured, masters, scans)


def _stations(survey: Survey, scans: Mapping[int, Scan], max_master: int) -> list[Keys]:
    """Return the keys of every master's `[[station]]` table."""
    timers = [address for address, scan in scans.items() if scan.period]
    octet = octet_time(survey.baud)
    stations = []
    for address, activity in survey.masters.items():
        keys: Keys = {
            "address": address,
            "max_info_frames": min(activity.visits.limit, MOST_INFO_FRAMES),
            **_traffic_keys(activity, scans.get(address), survey.duration),
            **_timing_keys(activity, octet),
            **_postponement_keys(activity, octet),
            **_polling_keys(survey.capture, activity, address, octet),
        }
        # The first timer sets the clock. Others may drift against it, so their phase is unknown.
        if address in timers[1:]:
            keys["phase"] = "random"
        keys["max_master"] = max_master
        stations.append(keys)
    return stations


def _chosen_scans(survey: Survey, choices: Mapping[int, int]) -> dict[int, Scan]:
    """Return the chosen scan of every master that has one, by address."""
    scans = {}
    for address, possible in survey.scans.items():
        scan = possible[choices.get(address, 0)]
        if scan is not None:
            scans[address] = scan
    return scans


def _guess_warnings(model: MstpBus) -> Iterator[str]:
    """Yield a warning and a step for each master that may have a waiting client or a full queue."""
    for master in model.stations:
        if master.is_taken_to_wait or master.is_taken_to_queue:
            yield readings.doubt(master)
            yield Step(readings.check(master))


def fit(survey: Survey, choices: Mapping[int, int]) -> FittedTrunk:
    """Build the model of a surveyed trunk.

    `choices` picks, by address, one of a master's possible scans; by default it has the likeliest.
    """
    capture = survey.capture
    stretch = survey.stretch
    masters = survey.masters
    scans = _chosen_scans(survey, choices)

    doubts = _doubts(masters, survey.measured["rotations"], survey.baud)
    warnings = [*stretch_warnings(capture, stretch), *_postponement_warnings(masters)]
    for address, scan in scans.items():
        if scan.remark:
            warnings.append(f"The scan of mac{address}: {scan.remark}")

    max_master = _max_master(capture, stretch, warnings)
    present_room = max_master - max(capture.masters())
    keys = {
        "baud": survey.baud,
        "slaves": capture.slaves(),
        "absent_masters": sorted(set(capture.masters()) - set(masters)),
        "stations": _stations(survey, scans, max_master),
        "goal": {"new_devices": min(_ROOM_FOR_NEW_DEVICES, present_room)},
    }
    model = MstpBus.build(keys)
    doubts.extend(_unseen_settings(survey, model))
    as_captured = with_polls_as_seen(model, stretch, warnings)
    rotation = survey.measured["mean_without_outages"]
    as_captured = with_time_unseen(as_captured, stretch, masters, rotation, warnings)
    warnings.extend(_guess_warnings(model))
    notes = {
        address: _notes(stretch, address, activity, scans.get(address))
        for address, activity in masters.items()
    }
    return FittedTrunk(model, as_captured, notes, tuple(warnings), tuple(doubts))
