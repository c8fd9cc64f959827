import numpy as np
import pytest
from helpers import assert_within_interval, ring, warns
from wire import BUS, play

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
    run = polopt.simulate(model, control=False)
    assert model.names == ("mac0", "mac1", "mac2", "mac3")
    # The wait goes on through the turnaround, to the frame's first octet.
    assert_within_interval(run, polopt.evaluate(plain, "baba").wait + 4 * OCTET)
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


@pytest.mark.parametrize("key", ["slaves", "absent_masters"])
def test_a_master_cannot_share_an_address_that_is_kept(key):
    with pytest.raises(polopt.ModelError, match=f"mac1.*1 is in '{key}' too"):
        bus({"address": 0, "count": 2}, **{key: 1})


def test_masters_with_equal_gaps_poll_in_step():
    model = bus(*({"address": 3 * n, "max_master": 29} for n in range(10)))
    assert polopt.simulate(model).cycle["p99"] == pytest.approx(10 * (PASS + POLL), rel=3e-3)


EXCHANGE = (4 + 30 + 40) * OCTET + 10


@pytest.mark.parametrize(
    ("keys", "a_visit"),
    [
        ({}, 1),
        ({"max_info_frames": 10}, 10),
        ({"max_info_frames": 10, "think": 1}, 1),
        ({"max_info_frames": 10, "think": 1, "outstanding": 2}, 10),
    ],
)
def test_a_scan_without_a_pause_takes_its_requests_and_their_rotations(keys, a_visit):
    reader = {"address": 0, "points": 119, "points_per_request": 3, "max_master": 4, **keys}
    run = polopt.simulate(bus(reader, {"address": 1, "count": 4, "max_master": 4}), 50_000)
    assert run.names[:2] == ("mac0", "mac0/scan")
    assert run.columns["completion"][1] == pytest.approx(40 * (EXCHANGE + 5 * PASS / a_visit), 1e-3)
    assert run.details["bus_time"]["waiting_for_replies"] == pytest.approx(
        400 / run.columns["completion"][1], rel=1e-2
    )


@pytest.mark.parametrize("keys", [{"outstanding": 20}, {"think": 40}])
def test_a_timed_scan_and_the_writes_behind_it_match_a_trunk_played_frame_by_frame(keys):
    scan = {"points": 20, "scan_period": 5000, "requests_per_s": 1, "burst": 1, **keys}
    model = BUS.replace_queues({"mac1": scan})
    router, run = play(model, 3000, seed=1)[1][0], polopt.simulate(model, 100_000)
    assert run.columns["completion"][1] == pytest.approx(np.mean(router.scan_times), rel=0.03)
    assert run.wait[0] == pytest.approx(np.mean(router.waits), rel=0.08)


def test_more_traffic_means_more_scans():
    model = bus({"address": 0, "points": 5, "scan_period": 900}, {"address": 1})
    assert model.scaled(3).stations[0].scan_period == 300


def test_the_keys_of_a_scan_are_not_ignored_in_silence():
    run = polopt.evaluate(bus({"address": 0, "scan_period": 900}, {"address": 1}))
    assert warns(run, "gives scan_period but no points")
