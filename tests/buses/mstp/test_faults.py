"""What the person on site must hear first: faults, the APDU timeout, and the lesser gain."""

import re

import numpy as np
import pytest
from helpers import warns
from wire import (
    CAPTURES,
    TOKEN,
    damaged,
    frames_of,
    play,
    public,
    records_of,
    with_outages,
    write_capture,
)

import polopt

pytestmark = pytest.mark.usefixtures("short_checks")

IDLE = polopt.MstpBus(baud=38400, stations=[{"address": 4, "count": 3, "token_delay": 3}])
ROUTER = {
    "name": "router",
    "address": 0,
    "max_info_frames": 15,
    "requests_per_s": 10,
    "burst": 3,
    "request_size": 80,
    "reply_size": 200,
    "reply_delay": 4,
}
BUSY = polopt.MstpBus(
    baud=38400,
    stations=[each | {"token_delay": 1} for each in (ROUTER, {"address": 20}, {"address": 70})],
)


def advise(model, **options):
    return polopt.optimize(model, 4, **{"customers": 20_000} | options)


def first_sentence(advice):
    return advice.verdict.split(". ")[0]


def played_long_rotation(bus):
    frames, _ = play(bus, 4000)
    passes = [time for time, kind, source, *_ in frames if kind == TOKEN and source == 0]
    return 1000 * np.quantile(np.diff(passes), 0.99)


@pytest.mark.parametrize("name", ["trunk.toml", "trunk.csv"])
def test_advice_on_a_saved_trunk_leads_with_its_outages(imported_from, tmp_path, name):
    imported = imported_from(with_outages(frames_of(IDLE, 10), times=5, seconds=4))
    polopt.save(imported.model, tmp_path / name)
    advice = advise(polopt.load(tmp_path / name))
    assert re.search(r"lost for 20\.0 s .* 5 outages, while 'mac4' had it", first_sentence(advice))
    assert advice.supported
    for text in (advice.summary(details=True), polopt.report_html(advice)):
        assert "share of time lost" in text


def test_an_outage_that_costs_less_than_the_advice_gains_comes_after_it(imported_from):
    advice = advise(imported_from(with_outages(frames_of(IDLE, 100), times=1, seconds=0.7)).model)
    assert first_sentence(advice).startswith("Set Max_Master")
    assert warns(advice, "lost for 0.7 s")


def test_damaged_frames_lead_where_no_setting_gains_as_much(tmp_path):
    tuned = IDLE.replace_queues({name: {"max_master": 6} for name in IDLE.names})
    records = damaged(records_of(frames_of(tuned, 40)), 0.05, seed=1)
    advice = advise(polopt.import_capture(write_capture(tmp_path / "bus", records)).model)
    assert "damaged frames" in first_sentence(advice)


def test_each_device_is_timed_and_a_slow_one_leads(imported_from):
    keys = {"max_master": 2, "token_delay": 2}
    stations = [
        keys | {"address": 0, "requests_per_s": 1, "reply_delay": 25},
        keys | {"address": 1},
        keys | {"address": 2, "token_delay": 40},
    ]
    frames = frames_of(polopt.MstpBus(baud=38400, stations=stations), 60)
    # Some tokens to the last master are not heard, and are sent again.
    for index in [n for n, frame in enumerate(frames) if frame[1:4] == (TOKEN, 1, 2)][:90:-300]:
        frames.insert(index, (frames[index][0] - 1e-4, *frames[index][1:]))
    repeated = len(frames) - len(frames_of(polopt.MstpBus(baud=38400, stations=stations), 60))
    imported = imported_from(frames)
    devices = imported.to_dict()["devices"]
    assert [each["token_delay"] for each in devices] == pytest.approx([2, 2, 40], abs=0.05)
    assert [each["reply_delay"] for each in devices] == [None, pytest.approx(25), None]
    assert [each["retries"] for each in devices] == [0, 0, repeated]
    assert "40 ms at 'mac2'" in first_sentence(advise(imported.model))


@pytest.mark.parametrize("confirm", [True, False])
def test_advice_keeps_rotations_within_the_apdu_timeout_and_says_what_that_costs(confirm):
    advice = advise(BUSY, customers=100_000, confirm=confirm)
    assert advice.model.stations[0].max_info_frames > 25
    assert played_long_rotation(advice.model) <= 3000
    assert "APDU timeout of 3 s. Higher limits would gain" in " ".join(advice.notes)
    assert not any("Max_Info_Frames" in each.action for each in advice.opportunities)


def test_a_short_search_raises_no_limit_at_a_master_that_sends_nothing():
    bus = polopt.MstpBus(baud=38400, stations=[ROUTER, {"address": 20}, {"address": 70}])
    advice = polopt.optimize(bus, 6, customers=40_000)
    assert [each.max_info_frames for each in advice.model.stations[1:]] == [1, 1]


def test_the_timeout_is_the_users_to_set_and_todays_rotations_are_always_allowed():
    patient = advise(BUSY.replace(apdu_timeout=20_000), customers=100_000)
    assert patient.after.cycle["p99"] > 3000
    hasty = advise(BUSY.replace(apdu_timeout=500), customers=100_000)
    assert 500 < hasty.after.cycle["p99"] <= hasty.before.cycle["p99"]
    assert hasty.gain.after < hasty.gain.before
    assert warns(hasty, "past the APDU timeout of 500 ms")


def test_the_first_sentence_gives_the_gain_that_holds_under_both_readings():
    router = {"address": 0, "requests_per_s": 7, "guessed": ["outstanding"]}
    stations = [each | {"token_delay": 10} for each in (router, {"address": 15}, {"address": 88})]
    advice = advise(polopt.MstpBus(baud=38400, stations=stations))
    other = advice.readings[0].gain
    lesser = other.gain / other.before
    assert lesser < advice.gain.gain / advice.gain.before - 0.1
    assert re.findall(r"\d+%", first_sentence(advice)) == [f"{lesser:.0%}"]
    assert "look up its Max_Info_Frames" in first_sentence(advice)


@public
def test_the_public_noisy_trunk_leads_with_its_lost_token():
    advice = advise(polopt.import_capture(CAPTURES / "mstp_20091014112427.cap").model)
    assert re.search(r"token was lost for 5\d.* 40 outages.*'mac\d+'", first_sentence(advice))
