import pytest
from helpers import MODELS, QUICK, warns

import polopt


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(("hold", "frames"), [(3.0, 3), (2.99, 2)])
def test_an_802_5_frame_starts_only_if_it_will_end_in_time(early, hold, frames):
    station = {
        "count": 2,
        "frames_per_s": 900,
        "frame_size": 479,
        "hold_time": hold,
    }  # 1 ms a frame
    model = polopt.TokenRing(
        mbit_per_s=4, ring_length=20_000, early_release=early, stations=[station]
    )
    latency, token = 0.1 + 2 / 4000, 24 / 4000
    rotation = latency + 2 * (frames + token + (0 if early else latency))
    run = polopt.simulate(model, 200_000)
    assert not run.stable.any()
    assert run.cycle["mean"] == pytest.approx(rotation, rel=1e-3)
    assert polopt.evaluate(model).cycle["mean"] == pytest.approx(rotation, rel=1e-3)


def test_a_frame_longer_than_the_hold_time_is_refused():
    with pytest.raises(polopt.ModelError, match="could never be sent"):
        polopt.TokenRing(mbit_per_s=4, stations=[{"frames_per_s": 1, "frame_size": [100, 9000]}])


def timed(timer, *stations, target=8):
    return polopt.TimedTokenRing(
        timer=timer, mbit_per_s=100, ring_length=200_000, target_rotation=target, stations=stations
    )


@pytest.mark.parametrize("timer", ["fddi", "profibus"])
@pytest.mark.parametrize("count", [1, 5])
def test_saturation_throughput(timer, count):
    model = timed(timer, {"count": count, "async_per_s": 200_000, "async_size": 50})
    system = model.to_arrays()
    latency = system.walks.sum()
    efficiency = count * (8 - latency) / (count * 8 + latency)
    run = polopt.simulate(model)
    assert run.columns["throughput"] @ system.queues["service"] == pytest.approx(
        efficiency, rel=2e-3
    )
    assert not run.stable[1::2].any()
    surrogate = polopt.evaluate(model)
    assert 1 - latency / surrogate.cycle["mean"] == pytest.approx(efficiency, rel=1e-6)
    assert surrogate.quality == "approximate"


def test_an_fddi_rotation_can_pass_the_target_but_not_twice_it():
    station = {
        "count": 4,
        "sync_per_s": 1200,
        "sync_size": 1000,
        "sync_allocation": 1.6,
        "burst": 20,
        "async_per_s": 3000,
        "async_size": 4000,
    }
    run = polopt.simulate(timed("fddi", station))
    assert 1.3 * 8 < run.cycle["max"] <= 2 * 8
    assert run.cycle["mean"] <= 8
    assert run.stable[::2].all()


def test_a_late_profibus_token_still_allows_one_urgent_cycle():
    station = {"count": 3, "sync_per_s": 1000, "sync_size": 9000, "async_per_s": 10}
    run = polopt.simulate(timed("profibus", station, target=1.5), 200_000)
    assert run.columns["throughput"][::2] * run.cycle["mean"] == pytest.approx([1] * 3, rel=1e-3)
    assert run.columns["throughput"][1::2].tolist() == [0] * 3


def test_allocations_that_fddi_forbids_are_warned_of_and_never_advised():
    model = timed(
        "fddi",
        {
            "count": 3,
            "sync_per_s": 2000,
            "sync_size": 1000,
            "sync_allocation": 3,
            "async_per_s": 250,
            "async_size": 4000,
        },
    )
    assert warns(polopt.evaluate(model), "FDDI forbids")
    advice = polopt.optimize(model, **QUICK)
    assert advice.feasible
    assert sum(advice.design["sync_allocation"].values()) + 1 < advice.design["target_rotation"]


@pytest.mark.parametrize("name", ["campus-token-ring", "profibus-cell"])
def test_the_advice_beats_the_example_settings(name):
    advice = polopt.optimize(polopt.load(MODELS / f"{name}.toml"), 24, customers=500_000)
    assert advice.feasible
    assert advice.gain.gain > advice.gain.gain_ci > 0
