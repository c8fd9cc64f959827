"""What a capture cannot tell: clients that look alike, and controllers that postpone replies."""

import numpy as np
import pytest
from helpers import MODELS, asks, notes, warns
from wire import POSTPONED, Device, frames_of, play

import polopt
from polopt.system.fit import fit_of

pytestmark = pytest.mark.usefixtures("short_checks")

PAUSING = {"points": 8, "scan_pause": 100, "think": 2}


def trunk(**client):
    """Its rotations take 70 ms or so, and two or three times that when they hold a poll."""
    slow = {"token_delay": 10, "poll_timeout": 60}
    router = {"address": 0, "reply_delay": 15, **client}
    stations = [slow | each for each in (router, {"address": 15}, {"address": 27})]
    return polopt.MstpBus(baud=38400, stations=stations)


def advise(model):
    return polopt.optimize(model, 4, customers=20_000)


def scan_time(model):
    run = polopt.simulate(model, 20_000)
    return run.columns["completion"][run.names.index("mac0/scan")]


@pytest.mark.parametrize(("points", "pause"), [(8, 100), (4, 250), (8, 1000), (2, 150)])
def test_a_client_that_pauses_between_short_scans_is_recognised(imported_from, points, pause):
    frames = frames_of(trunk(points=points, scan_pause=pause, think=2), 120)
    imported = imported_from([(time // 0.0156 * 0.0156, *rest) for time, *rest in frames])
    found = imported.model.stations[0]
    assert (found.points, found.outstanding, found.requests_per_s) == (points, 1, 0)
    assert found.scan_pause == pytest.approx(pause, rel=0.2)
    assert not warns(imported, "pattern")


@pytest.mark.parametrize(
    "other", [{"unconfirmed_per_s": 0.3}, {"requests_per_s": 0.3, "max_info_frames": 5}]
)
def test_a_pausing_client_is_recognised_among_other_frames(imported_from, other):
    imported = imported_from(frames_of(trunk(**PAUSING, **other), 120))
    found = imported.model.stations[0]
    assert (found.points, found.scan_pause) == pytest.approx((8, 100), rel=0.2)
    assert found.think < 36  # an idle rotation, so that it skips no visit within a scan


def test_scans_of_uneven_length_are_not_taken_for_a_random_stream(imported_from, monkeypatch):
    def answered(device, now):
        device.places[0], device.scanned = now + device.master.think, device.scanned - 1
        if device.scanned <= 0:
            device.scanned, device.resumes = device.rng.integers(5, 12), now + 100

    monkeypatch.setattr(Device, "answered", answered)
    found = imported_from(frames_of(trunk(**PAUSING), 200)).model.stations[0]
    assert (found.points, found.requests_per_s) == (pytest.approx(8, abs=1), 0)


def test_scans_that_merge_in_long_rotations_are_not_taken_for_a_random_stream(imported_from):
    """Its pause is shorter than a rotation with a poll, so it skips a visit only now and then."""
    found = imported_from(frames_of(trunk(points=8, scan_pause=60, think=2), 300)).model.stations[0]
    assert (found.points, found.outstanding, found.requests_per_s) == (8, 1, 0)


@pytest.mark.parametrize("rate", [2, 4, 5])
def test_a_busy_random_stream_is_not_taken_for_a_client_that_pauses(imported_from, rate):
    assert not imported_from(frames_of(trunk(requests_per_s=rate), 200)).model.stations[0].points


def test_a_pause_is_no_part_of_a_scans_time():
    """Each request but the first waits a whole rotation, and the first waits for part of one."""
    keys = {"max_master": 1, "token_delay": 10}
    router = {"address": 0, "points": 10, "think": 2, "scan_pause": 30_000, **keys}
    bus = polopt.MstpBus(baud=38400, stations=[router, {"address": 1, **keys}])
    rotation, exchange = 2 * (10 + 8 / 3.84), 10 + 10 + 70 / 3.84
    assert 0 <= scan_time(bus) - 10 * exchange - 9 * rotation <= rotation


def test_a_pausing_client_gains_what_is_promised_and_has_no_headroom(imported_from):
    bus = trunk(**PAUSING)
    advice = advise(imported_from(frames_of(bus, 120)).model)
    assert {change.key for change in advice.changes} == {"max_master"}
    changed = bus.replace_queues({name: {"max_master": 31} for name in bus.names})
    played = np.mean(play(changed, 200)[1][0].scan_times)
    assert advice.scans[0].after.scan_time == pytest.approx(played, rel=0.04)
    assert "matches the capture's rotation" in advice.verdict
    room = advice.to_dict()["headroom"]
    assert (room["growth"], room["filled_by"]) == (None, "mac0")
    assert warns(advice, "No advised gain depends on that")


def test_a_pattern_that_no_reading_gives_is_warned_of(imported_from):
    imported = imported_from(frames_of(trunk(requests_per_s=2, burst=8), 120))
    assert warns(imported, "The pattern of frames a visit differs: 'mac0'")
    assert not fit_of(imported.model).vouches


@pytest.mark.parametrize("limit", [1, 4])
def test_the_gain_is_also_given_for_a_client_that_waits(limit):
    """One that waits after so many requests gains from Max_Master alone."""
    keys = {"points": 24, "scan_period": 10_000, "max_info_frames": limit}
    advice = advise(trunk(**keys, outstanding=24, guessed="outstanding"))
    assert advice.design["max_info_frames"]["mac0"] > limit
    waiting = trunk(**keys, outstanding=limit, think=1 + 43 * (limit - 1))
    changed = waiting.replace_queues({name: {"max_master": 27} for name in waiting.names})
    before, after = (np.mean(play(bus, 600)[1][0].scan_times) for bus in (waiting, changed))
    (reading,) = advice.to_dict()["readings"]
    assert reading["gain"] / reading["before"] == pytest.approx(1 - after / before, abs=0.05)
    assert asks(advice, "look up Max_Info_Frames")


def test_a_busy_random_stream_is_marked_as_a_guess_and_a_light_one_is_not(imported_from):
    for rate, guessed in ((6, True), (1, False)):
        imported = imported_from(frames_of(trunk(requests_per_s=rate), 120, seed=1))
        assert bool(imported.model.stations[0].guessed) == guessed
        assert warns(imported, "full queue") == guessed


def test_the_advised_limit_holds_with_controllers_that_look_only_at_the_head():
    advice = advise(polopt.load(MODELS / "router-scan.toml"))
    assert 1 < advice.design["max_info_frames"]["router"] <= 8
    played = np.mean(play(advice.model, 300, head_only=True)[1][0].scan_times)
    assert played == pytest.approx(advice.scans[0].after.scan_time, rel=0.2)
    assert any("risk of postponed replies" in each.action for each in advice.opportunities)
    far = advice.model.replace_queues({"router": {"max_info_frames": 23}})
    assert any("can backfire" in each for each in far.change_remarks(advice.original))
    assert asks(advice, "capture again")
    assert not notes(advice, "max_limit")


def test_a_bound_that_is_given_replaces_the_caution():
    router = {"points": 60, "scan_period": 20_000, "outstanding": 2}
    for keys, limit in (({}, 2), ({"max_limit": 20}, 20)):
        model = trunk(**router, **keys)
        assert model.to_polling().queues[0].max_limit == limit
        assert ("mac0" in model.risky_rises()) == (not keys)


def test_a_scan_does_not_hold_down_the_limit_that_other_frames_need():
    advice = advise(trunk(points=50, think=2, requests_per_s=12))
    assert advice.feasible
    waits = play(advice.model, 200)[1][0].waits
    assert len(waits) == pytest.approx(12 * 200, rel=0.06)


def test_a_limit_is_not_lowered_until_it_overloads_its_master():
    keys = {"postponed_share": 0.1, "postponed_at": 10, "max_info_frames": 10}
    advice = advise(trunk(requests_per_s=11, **keys))
    assert advice.feasible
    assert 1 < advice.design["max_info_frames"]["mac0"] < 10
    assert advice.gain.after < advice.gain.before


def test_postponed_replies_are_counted_and_lower_the_limit(imported_from):
    router = {"address": 0, "points": 120, "scan_period": 30_000, "outstanding": 120}
    timing = {"token_delay": 4, "max_master": 12}
    controllers = timing | {"address": 1, "count": 12, "unconfirmed_per_s": 0.15}
    router |= timing | {"max_info_frames": 23, "reply_delay": 25}
    bus = polopt.MstpBus(baud=38400, stations=[router, controllers])
    frames, devices = play(bus, 400, head_only=True)
    imported = imported_from(frames)
    start, end = (frames[0][0] + time for time in imported.between)
    count = sum(kind == POSTPONED and start <= time <= end for time, kind, *_ in frames)
    assert imported.to_dict()["postponed_replies"] == {"mac0": count}
    assert warns(imported, "were postponed")
    found = imported.model.stations[0]
    assert (found.reply_delay, found.postponed_delay) == pytest.approx((25, 245), rel=0.01)
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.05)
    limit = advise(imported.model).design["max_info_frames"]["mac0"]
    lower = play(bus.replace_queues({"mac0": {"max_info_frames": limit}}), 400, head_only=True)[1]
    assert np.mean(lower[0].scan_times) < 0.8 * np.mean(devices[0].scan_times)


def test_each_postponed_reply_adds_its_stall_to_a_scan():
    plain = trunk(points=10, outstanding=10, max_info_frames=10, scan_period=10_000)
    stalling = plain.replace_queues({"mac0": {"postponed_share": 0.2}})
    stall = 245 - 15 - (40 - 8) * 10_000 / 38400
    assert scan_time(stalling) - scan_time(plain) == pytest.approx(10 * 0.2 * stall, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "key"),
    [(PAUSING | {"scan_period": 900}, "scan_pause"), ({"postponed_at": 4}, "postponed_at")],
)
def test_keys_that_could_not_be_heeded_are_refused(keys, key):
    with pytest.raises(polopt.ModelError, match=f"key '{key}'"):
        trunk(**keys)
