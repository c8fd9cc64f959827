"""A model fitted to a capture, against the trunk that made the capture."""

import json

import pytest
from helpers import notes, warns
from wire import BUS, CAPTURES, TOKEN, frames_of, public, records_of, with_outages, write_capture

import polopt

pytestmark = pytest.mark.usefixtures("short_checks")


def joined(*parts):
    frames = []
    for part in parts:
        start = frames[-1][0] if frames else 0
        frames += [(start + time, *rest) for time, *rest in part]
    return frames


def test_a_model_survives_a_trip_through_a_capture(tmp_path, imported_from):
    imported = imported_from(frames_of(BUS.replace(slaves=[9]), 900))
    polopt.save(imported.model, tmp_path / "bus.toml")
    model = polopt.load(tmp_path / "bus.toml")
    assert (model, imported.warnings, model.slaves) == (imported.model, (), (9,))
    assert "cannot show" in (tmp_path / "bus.toml").read_text()
    settings = ("address", "max_master", "max_info_frames", "points", "poll_rest")
    times = ("token_delay", "poll_timeout", "reply_delay", "unconfirmed_size")
    for was, now in zip(BUS.stations, model.stations, strict=True):
        for key in (*settings, *times):
            assert getattr(now, key) == pytest.approx(getattr(was, key), rel=1e-3), key
        for key in ("requests_per_s", "unconfirmed_per_s", "burst"):
            assert getattr(now, key) == pytest.approx(getattr(was, key), rel=0.12), key
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.02)
    assert imported.simulated["p99"] == pytest.approx(imported.measured["p99"], rel=0.1)


def test_an_outage_ends_a_stretch_or_is_left_out_of_one(imported_from):
    frames = [(time + 5 * (time > 20), *rest) for time, *rest in frames_of(BUS, 90)]
    steady, whole = imported_from(frames), imported_from(frames, between=(0, 100))
    assert steady.between == pytest.approx((0, 95), abs=0.3)
    assert steady.measured["seconds"] == pytest.approx(90, abs=0.6)
    assert steady.measured["mean"] == pytest.approx(whole.measured["mean_without_outages"], 0.001)
    assert warns(steady, "5.0 s")
    assert whole.simulated["mean"] == pytest.approx(
        whole.measured["mean_without_outages"], rel=0.02
    )


def test_a_master_that_came_and_went_is_never_shut_out(imported_from):
    frames = joined(frames_of(BUS, 20), frames_of(BUS.replace(stations=BUS.stations[:2]), 50))
    imported = imported_from(frames)
    assert imported.between == pytest.approx((20, 70), abs=0.4)
    assert (imported.model.names, imported.model.absent_masters) == (("mac1", "mac2"), (20,))
    assert notes(imported, "membership")
    assert {each.max_master for each in imported.model.sure_gains()[-1][1].stations} == {20}
    assert imported_from(frames, between=(1, 19)).model.names == BUS.names


def test_a_stretch_shorter_than_a_round_of_polls_still_fits(imported_from):
    imported = imported_from(frames_of(BUS, 30), between=(0, 2.5))
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.05)
    assert notes(imported, "more polls of unused addresses than a long one would")
    assert [each.poll_rest for each in imported.model.stations] == [50, 50, 50]


def test_every_stretch_with_the_same_masters_counts_and_an_unseen_rest_is_the_standards(
    imported_from,
):
    """The top master polls for 125 visits, and starts afresh after each outage, 8 visits later."""
    bus = polopt.MstpBus(baud=38400, stations=[{"address": 0, "count": 3, "token_delay": 3}])
    imported = imported_from(with_outages(frames_of(bus, 6), times=11, seconds=4))
    assert imported.measured["rotations"] > 11 * 120
    assert imported.measured["p99"] < 50
    assert imported.model.stations[2].poll_rest == 50
    assert warns(imported, "poll_rest at 'mac2', which takes the standard's 50")
    advice = polopt.optimize(imported.model, customers=20_000)
    passing, poll = 3 * (3 + 8 / 3.84), 30 + 8 / 3.84
    assert advice.gain.after == pytest.approx(passing + poll * 4 / 54, rel=0.01)
    assert not any("Renumber" in each.action for each in advice.opportunities)


@pytest.mark.parametrize("between", [(5, 2), (-1, 2), (90, 99), (1,), "12", (0, float("nan"))])
def test_a_stretch_that_is_none_is_refused(imported_from, between):
    with pytest.raises(polopt.ModelError, match="between"):
        imported_from(frames_of(BUS, 5), between=between)


def with_client(**keys):
    quiet = {"requests_per_s": 0, "burst": 1, "max_info_frames": 8}
    return BUS.replace_queues({"mac1": quiet | keys})


@pytest.mark.parametrize(
    ("keys", "points", "period", "outstanding"),
    [
        ({"points": 50, "think": 2}, 1, None, 1),
        ({"points": 50, "think": 2, "requests_per_s": 0.2}, 1, None, 1),
        ({"points": 50, "think": 150}, 1, None, 1),
        ({"points": 50, "outstanding": 8}, 8, None, 8),
        ({"points": 20, "scan_period": 5000, "outstanding": 20}, 20, 5000, 20),
        ({"points": 6, "scan_period": 4000, "outstanding": 6, "requests_per_s": 0.2}, 6, 4000, 6),
        ({"points": 30, "scan_period": 10_000, "think": 2}, 30, 10_000, 1),
        ({"points": 1, "scan_period": 1000}, 1, 1000, 1),
        ({"requests_per_s": 5, "max_info_frames": 1}, 0, None, 1),
        ({"requests_per_s": 2, "burst": 15}, 0, None, 1),
    ],
)
def test_clients_and_timers_are_told_from_chance(imported_from, keys, points, period, outstanding):
    bus = with_client(**keys)
    # Stamps that step by 16 ms, as many computers' do.
    imported = imported_from([(t // 0.0156 * 0.0156, *rest) for t, *rest in frames_of(bus, 120)])
    found = imported.model.stations[0]
    assert (found.points, found.outstanding) == (points, outstanding)
    assert found.scan_period == (period and pytest.approx(period, rel=0.01))
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.05)
    for rate in imported.request_rates.values():
        assert rate["simulated"] == pytest.approx(rate["measured"], rel=0.05)
    assert not warns(imported, "pattern")


def test_spells_of_unequal_length_are_counted_once(imported_from):
    idle, parts = frames_of(with_client(), 20), []
    for seconds in (6, 22, 8, 16):
        parts += [frames_of(with_client(points=50, think=2), seconds), idle]
    rate = imported_from(joined(*parts)).request_rates["mac1"]
    assert rate["simulated"] == pytest.approx(rate["measured"], rel=0.01)


def test_a_timer_explains_no_more_requests_than_it_fires(imported_from):
    timed = frames_of(with_client(points=4, scan_period=5000, think=2), 60)
    long_read = frames_of(with_client(points=40, scan_period=20_000, think=2), 10)
    rate = imported_from(joined(timed, long_read, timed)).request_rates["mac1"]
    assert rate["simulated"] == pytest.approx(rate["measured"], rel=0.05)


def test_one_long_silence_does_not_blur_a_clients_pause(imported_from):
    pausing = frames_of(with_client(points=8, scan_pause=200, think=2), 200)
    imported = imported_from(joined(pausing, frames_of(with_client(), 20), pausing))
    rate = imported.request_rates["mac1"]
    assert imported.model.stations[0].scan_pause
    assert rate["simulated"] == pytest.approx(rate["measured"], rel=0.03)


def test_time_lost_among_missing_frames_is_allowed_for_in_the_check_alone(imported_from):
    """It is about 3% of the time, which a load of 0.75 makes 11% of a rotation."""
    bus = BUS.replace_queues({"mac1": {"requests_per_s": 16, "max_info_frames": 30}})
    frames, delay = [], 0.0
    for number, (time, *rest) in enumerate(frames_of(bus, 200)):
        if rest[:3] == [TOKEN, 2, 20] and number % 20 == 0:
            delay += 0.15
        else:
            frames.append((time + delay, *rest))
    imported = imported_from(frames)
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.04)
    assert warns(imported, "where frames are missing")
    assert imported.model.stations[0].token_delay == pytest.approx(3)


def test_a_rest_or_a_timeout_that_was_seen_badly_takes_the_usual_value(imported_from):
    lossy = [frame for number, frame in enumerate(frames_of(BUS, 60)) if number % 13]
    assert [each.poll_rest for each in imported_from(lossy).model.stations] == [50, 50, 50]
    hasty = BUS.replace_queues({"mac2": {"address": 3}, "mac1": {"poll_timeout": 0}})
    imported = imported_from(frames_of(hasty, 10))
    assert imported.model.stations[0].poll_timeout == 30
    assert warns(imported, "poll_timeout at 'mac1'")


def test_a_rate_that_the_model_misses_is_warned_of_and_kept_for_the_advice(imported_from):
    """The stretch holds three scans, in little more than two periods."""
    bus = with_client(points=20, scan_period=5000, outstanding=20)
    imported = imported_from(frames_of(bus, 17), between=(4.5, 16.5))
    rate = imported.request_rates["mac1"]
    assert (rate["measured"], rate["simulated"]) == pytest.approx((60 / 12, 20 / 5), rel=0.02)
    assert warns(imported, "rate of requests at 'mac1'")
    assert any("rate of requests" in misfit for misfit in imported.model.fit.misfits)
    advice = polopt.optimize(imported.model, trials=1, confirm=False)
    assert advice.supported is False
    assert "rate of requests at 'mac1'" in advice.verdict.split(". ")[0]


@pytest.mark.parametrize(
    ("stamp", "cause"),
    [
        (lambda time: time // 1 + time % 0.065, "same small part of each second"),
        (lambda time: time // 1 + time % 1 / 3, "same small part of each second"),
        (lambda time: time - 2 * (time % 0.1), "step back"),
        (lambda time: time / 1000, "no trunk can send"),
    ],
)
def test_broken_stamps_are_refused_with_their_cause(imported_from, stamp, cause):
    with pytest.raises(polopt.ModelError, match=f"time stamps are broken.*{cause}"):
        imported_from([(stamp(time), *rest) for time, *rest in frames_of(BUS, 20)])


def test_the_command_takes_a_stretch_and_says_which(tmp_path, polopt_command):
    path = write_capture(tmp_path / "bus.cap", records_of(frames_of(BUS, 30)))
    words = ("import", path, "-o", tmp_path / "bus.toml", "--between", "5", "25")
    assert "from 5.0 s to 25.0 s" in polopt_command(*words).out
    between = json.loads(polopt_command(*words, "--json").out)["between"]
    assert between == pytest.approx([5, 25], abs=0.06)


@public
@pytest.mark.parametrize(
    ("name", "addresses"),
    [
        ("mstp_20090304105820.cap", [0, 15, 27]),
        ("mstp_20091013122053.cap", [0, 7, 15, 88]),
        ("mstp_20090227094623.cap", [0, 11, 12, 27]),
        ("mstp_20090227094623.fields.csv", [0, 11, 12, 27]),
        ("mstp_20140225214217.cap", [0, 1, 7, 126]),
        ("mstp_20091014112427.cap", [10, 15, 81]),
        ("cimetrics_mstp.pcap", [1, 99]),
    ],
)
def test_each_public_capture_is_fitted_within_five_percent(name, addresses):
    imported = polopt.import_capture(CAPTURES / name)
    assert [station.address for station in imported.model.stations] == addresses
    assert imported.simulated["mean"] == pytest.approx(imported.measured["mean"], rel=0.05)
    assert warns(imported, "21 damaged") == (name == "mstp_20091014112427.cap")


@public
def test_the_public_waiting_client_speeds_up_as_it_did_in_rotations_with_no_poll():
    model = polopt.import_capture(CAPTURES / "mstp_20090304105820.cap", between=(35, 108)).model
    packed = {name: {"address": n, "max_master": 2} for n, name in enumerate(model.names)}
    for bus, measured in ((model, 5.4), (model.replace_queues(packed), 7.7)):
        rate = 1000 * polopt.simulate(bus, 30_000).columns["throughput"].sum()
        assert rate == pytest.approx(measured, rel=0.05)


@public
def test_the_public_pausing_client_is_recognised_though_its_scans_merge():
    imported = polopt.import_capture(CAPTURES / "mstp_20091014093519.cap", between=(185, 390))
    model = imported.model.replace(absent_masters=())
    assert (model.stations[0].points, model.stations[0].outstanding) == (8, 1)
    packed = {name: {"address": n, "max_master": 2} for n, name in enumerate(model.names)}
    for bus, measured, error in ((model, 5.7, 0.1), (model.replace_queues(packed), 10.7, 0.15)):
        rate = 1000 * polopt.simulate(bus, 30_000).columns["throughput"].sum()
        assert rate == pytest.approx(measured, rel=error)


@public
def test_the_public_spells_have_their_measured_rate_and_the_broken_stamps_are_refused():
    rate = polopt.import_capture(CAPTURES / "mstp_20090807145500.cap").request_rates["mac1"]
    assert rate["simulated"] == pytest.approx(0.809, rel=0.01)
    with pytest.raises(polopt.ModelError, match="time stamps are broken"):
        polopt.import_capture(CAPTURES / "mstp_wtap.cap")
