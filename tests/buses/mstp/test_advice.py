"""Advice for a trunk: it does no harm, asks for little, and says what else would help."""

import numpy as np
import pytest
from helpers import MODELS, asks, notes, warns
from wire import play

import polopt

pytestmark = pytest.mark.usefixtures("short_checks")


def bus(*stations, baud=38400, **keys):
    return polopt.MstpBus(baud=baud, stations=stations, **keys)


def advise(model):
    return polopt.optimize(model, 4, customers=30_000)


def renumbered(model):
    goal = model.goal.replace(vary=["max_master", "addresses"])
    return model.replace(goal=goal).sure_gains()[-1][1]


def addresses(model):
    return [station.address for station in model.stations]


def test_each_step_of_the_advice_has_its_own_gain():
    advice = advise(polopt.load(MODELS / "office-trunk.toml"))
    steps = advice.details["steps"]
    assert [step["step"] for step in steps] == ["Max_Master", "renumbering", "Max_Info_Frames"]
    assert all(step["gain"] > 0 for step in steps)
    assert sum(step["gain"] for step in steps) == pytest.approx(advice.gain.gain)
    assert sorted(advice.design["address"].values()) == list(range(29))
    assert set(advice.design["max_master"].values()) == {28 + 8}
    assert advice.design["max_info_frames"]["vav-1"] == 1
    assert asks(advice, "misses any that was not asked")
    assert notes(advice, "shuts out all self-addressing")


@pytest.mark.parametrize("seed", range(12))
def test_renumbering_takes_no_address_that_is_kept_and_cuts_nobody_off(seed):
    rng = np.random.default_rng(seed)
    drawn = rng.permutation(rng.choice([20, 120]))[:14].tolist()
    pins = [["address"], ["max_master"], [], [], [], []]
    stations = [{"address": each, "pin": pins[rng.integers(6)]} for each in drawn[:7]]
    model = bus(*stations, slaves=drawn[7:13], absent_masters=drawn[13:], goal={"new_devices": 2})
    packed = renumbered(model)
    assert not set(addresses(packed)) & set(drawn[7:])
    assert min(each.max_master for each in packed.stations) >= max(*addresses(packed), drawn[13])
    for old, new in zip(model.stations, packed.stations, strict=True):
        assert all(getattr(old, key) == getattr(new, key) for key in old.pin)
    before, after = (each.to_arrays().walk_moments()[0].sum() for each in (model, packed))
    assert after <= before


def test_renumbering_moves_one_master_rather_than_all():
    model = bus({"address": 1, "count": 10}, {"address": 60})
    assert addresses(renumbered(model)) == [*range(1, 11), 0]


def test_a_change_that_gains_next_to_nothing_is_not_asked_for():
    model = bus({"address": 0, "count": 60, "max_master": 61})
    assert renumbered(model).stations == model.stations


def test_six_quiet_twins_need_only_max_master():
    advice = advise(bus({"address": 1, "count": 6, "unconfirmed_per_s": 0.1}, baud=76800))
    assert {(change.key, change.advised) for change in advice.changes} == {("max_master", 6)}
    assert asks(advice, "first at 'mac6'")


def test_an_idle_trunk_is_judged_by_its_rotation():
    advice = advise(bus(*({"address": each} for each in (0, 2, 3, 7, 35))))
    assert advice.gain.objective == "mean_rotation"
    assert set(advice.design["max_master"].values()) == {35}
    assert advice.gain.gain / advice.gain.before == pytest.approx(0.41, abs=0.01)
    assert advice.opportunities[0].moves == {"mac7": 1, "mac35": 4}
    assert advice.opportunities[0].gain.after == pytest.approx(5 * 12 * 10_000 / 38400, rel=1e-3)


def test_a_send_queue_too_short_for_a_burst_is_lengthened():
    burst = {"requests_per_s": 4, "burst": 12, "burst_dist": "fixed"}
    gateway = {"name": "gw", "address": 0, "send_queue": 8, "max_loss": 0.001, **burst}
    quiet = {"address": 1, "count": 8, "unconfirmed_per_s": 0.1, "pin": "max_info_frames"}
    advice = advise(bus(gateway, quiet))
    assert advice.feasible
    assert advice.design["send_queue"]["gw"] >= 12


def test_opportunities_are_ranked_and_name_the_slow_device():
    router = {"address": 0, "requests_per_s": 4, "reply_delay": 60}
    advice = advise(bus(router, {"address": 1, "token_delay": 40}, {"address": 9}))
    found = advice.to_dict()["opportunities"]
    assert [each["gain"] for each in found] == sorted(
        (each["gain"] for each in found), reverse=True
    )
    for words in ("'mac1', slow to pass", "slow to reply to 'mac0'", "'mac9' to 2", "to 57600"):
        assert sum(words in each["action"] for each in found) == 1, words


def test_a_scan_gets_quicker_and_its_shortest_period_is_the_edge_of_overload():
    router = {"address": 0, "points": 60, "scan_period": 20_000, "outstanding": 60}
    advice = advise(bus(router, {"address": 1, "count": 9, "token_delay": 2}))
    (scan,) = advice.to_dict()["scans"]
    assert scan["scan_time"] < 0.5 * scan["scan_time_before"]
    assert 0 < scan["write_wait"] < scan["write_wait_p99"] < 1.05 * scan["scan_time"]
    assert warns(advice, "Max_Info_Frames rises far at 'mac0'")
    for factor, carried in ((0.95, False), (1.05, True)):
        period = {"mac0": {"scan_period": factor * scan["shortest_period"]}}
        assert polopt.simulate(advice.model.replace_queues(period)).stable.all() == carried
    page = polopt.report_html(advice)
    assert all(words in page for words in ("shortest scan period", "The address map", "bus&#39;s"))


def test_the_shortest_period_leaves_room_for_the_others():
    router = {"address": 0, "points": 60, "scan_period": 20_000, "max_info_frames": 30}
    model = bus(router, {"address": 1, "unconfirmed_per_s": 8}, goal={"vary": "max_master"})
    advice = advise(model)
    figures = advice.scans[0].after
    assert figures.shortest_period > 1.05 * figures.scan_time
    period = {"mac0": {"scan_period": 1.05 * figures.shortest_period}}
    assert polopt.simulate(advice.model.replace_queues(period), 400_000).stable.all()


def test_a_waiting_client_is_not_told_to_raise_its_limit():
    advice = advise(bus({"address": 0, "points": 50, "think": 2}, {"address": 1, "count": 4}))
    assert {change.key for change in advice.changes} == {"max_master"}


def test_a_gain_that_needs_an_instant_client_says_so():
    model = bus({"address": 0, "points": 50}, {"address": 1})
    raised = model.replace_queues({"mac0": {"max_info_frames": 4}})
    assert sum("think = 0" in remark for remark in raised.change_remarks(model)) == 1


def test_a_run_that_a_time_limit_cuts_short_still_holds_whole_scans():
    router = {"address": 0, "points": 100, "scan_period": 30_000, "requests_per_s": 0.1}
    model = bus(router | {"think": 2, "token_delay": 2}, {"address": 1, "token_delay": 2})
    advice = polopt.optimize(model, time_limit=0.01)
    played = np.mean(play(advice.model, 300)[1][0].scan_times)
    assert advice.scans[0].after.scan_time == pytest.approx(played, rel=0.1)
