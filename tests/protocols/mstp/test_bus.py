import pytest
from helpers import MODELS, QUICK, assert_within_interval, ring

import polopt

OCTET = 10_000 / 38400
PASS, POLL = 12 * OCTET, 8 * OCTET + 30


def bus(*stations, **keys):
    return polopt.MstpBus(baud=38400, stations=stations, **keys)


def test_an_idle_bus_polls_its_gaps_in_runs():
    run = polopt.simulate(bus({"address": 2}, {"address": 3}, {"address": 14}))
    # Address 3 has a gap of 10; address 14 has 113 above it and 2 below the lowest.
    assert run.cycle["mean"] == pytest.approx(3 * PASS + POLL * (10 / 60 + 115 / 165), rel=1e-4)
    assert run.cycle["p99"] == pytest.approx(3 * PASS + 2 * POLL, rel=3e-3)


def test_runs_of_polls_make_longer_waits_than_scattered_ones():
    model = bus({"address": 0, "unconfirmed_per_s": 24}, {"address": 51, "max_master": 51})
    assert polopt.simulate(model).wait[0] > 1.5 * polopt.evaluate(model).wait[0]


def test_a_bus_with_no_gaps_is_a_one_limited_ring():
    model = bus({"address": 0, "count": 4, "requests_per_s": 4, "max_master": 3})
    request = (4 + 30 + 40) * OCTET + 10
    plain = ring(
        {
            "count": 4,
            "rate": 0.004,
            "service": request,
            "service_scv": 0,
            "switchover": PASS,
            "limit": 1,
        }
    )
    run = polopt.simulate(model)
    assert model.names == ("mac0", "mac1", "mac2", "mac3")
    assert_within_interval(run, polopt.evaluate(plain, "baba").wait)
    load = 0.016 * request
    expected = {
        "data": load - 0.16,
        "waiting_for_replies": 0.16,
        "token_passing": 1 - load,
        "empty_addresses": 0,
    }
    assert run.details["bus_time"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"address": 0, "name": "b"}, "has 0 too"),
        ({"address": 9, "max_master": 5}, "cuts off"),
        ({"address": 128}, "'address'"),
        ({"address": 1, "max_info_frames": 256}, "max_info_frames"),
    ],
)
def test_impossible_settings_are_refused(second, words):
    with pytest.raises(polopt.ModelError, match=words):
        bus({"address": 0}, second)


def test_each_step_of_the_advice_has_its_own_gain():
    model = polopt.load(MODELS / "office-trunk.toml")
    advice = polopt.optimize(model, **QUICK)
    steps = advice.details["steps"]
    assert [step["step"] for step in steps] == ["Max_Master", "renumbering", "Max_Info_Frames"]
    assert all(step["gain"] > 0 for step in steps)
    assert sum(step["gain"] for step in steps) == pytest.approx(advice.gain.gain)
    assert sorted(advice.design["address"].values()) == list(range(29))
    assert set(advice.design["max_master"].values()) == {28 + 8}
    assert advice.design["max_info_frames"]["vav-1"] == 1


def test_pinned_addresses_and_max_masters_never_cut_a_station_off():
    stations = (
        {"address": 5, "requests_per_s": 2, "pin": "max_master", "max_master": 90},
        {"address": 60, "pin": "address"},
        {"address": 90},
    )
    advice = polopt.optimize(
        bus(*stations, goal={"vary": ["max_master", "addresses"], "new_devices": 2}), **QUICK
    )
    assert advice.design["address"] == {"mac5": 0, "mac60": 60, "mac90": 1}
    assert advice.design["max_master"] == {"mac5": 90, "mac60": 62, "mac90": 62}
