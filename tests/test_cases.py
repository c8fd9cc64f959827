"""Small models in which features combine, with values worked out by hand."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from helpers import assert_within_interval, classes, notes, ring, warns

import polopt
from polopt.advice import claims

CONSTANT = {"service_scv": 0}


def case(name):
    return polopt.load(Path(__file__).parent / "cases" / f"{name}.toml")


def advise(name, **keys):
    return polopt.optimize(case(name), **{"trials": 4, "customers": 100_000} | keys)


def run(name):
    return polopt.simulate(case(name), 100_000)


def test_servers_do_not_speed_up_a_scan_that_waits_for_each_reply():
    advice = advise("window-proof-servers")
    assert (advice.feasible, advice.changes) == (False, ())
    assert advice.after.columns["completion_bound"] == pytest.approx([10])
    relaxed = case("window-proof-servers").replace_queues({"scan": {"deadline": 10}})
    assert polopt.optimize(relaxed.replace(servers=3), customers=1000).model.servers == 1


def test_an_overloaded_mix_spares_a_class_that_every_order_carries():
    queues = [
        {"name": name, "period": period, "service": service, "service_scv": 0}
        for name, period, service in (("a", 5, 2), ("b", 1.5, 0.5), ("c", 2.5, 1))
    ]
    mix = [{"order": list(order), "probability": 0.5} for order in ("abc", "cba")]
    result = polopt.simulate(polopt.PrioritySystem(queues=queues, policy="mix", mix=mix), 20_000)
    assert result.stable.tolist() == [False, True, False]
    assert result.columns["wait_max"][1] <= result.columns["wait_bound"][1]


def test_a_held_back_customer_loses_its_place_in_a_shared_line():
    result = run("window-proof-fcfs")
    assert result.columns["completion"][0] == pytest.approx(19)
    assert 19 <= result.columns["completion_bound"][0] <= 20
    assert not advise("window-proof-fcfs").feasible


def test_a_held_back_customer_does_not_pass_the_gate():
    result = run("gate-and-window")
    assert result.columns["wait_max"][0] <= result.columns["wait_bound"][0] == pytest.approx(5.2)
    assert_within_interval(result, [2.59, result.wait[1]])


def test_a_run_starts_within_the_servers_walk():
    result = run("full-table")
    assert 1.9 < result.columns["wait_max"][0] <= result.columns["wait_bound"][0] == 2


@pytest.mark.parametrize(("batch", "deadline", "servers"), [(1, 1, 2), (3, 1, 6), (2, 2, 2)])
def test_spare_servers_are_credited(batch, deadline, servers):
    keys = {name: {"batch": batch, "deadline": deadline} for name in "ab"}
    advice = polopt.optimize(case("two-timers").replace_queues(keys), customers=10_000)
    assert (advice.feasible, advice.model.servers) == (True, servers)


def test_a_window_is_credited():
    assert run("reads-time-out").columns["wait_bound"] == pytest.approx([0.95])


@pytest.mark.parametrize("name", ["three-visits", "endless-bound"])
def test_a_bound_that_does_not_settle_is_none(name):
    assert math.isnan(run(name).columns["wait_bound"][0])


def test_headroom_ends_on_a_table_of_three_visits():
    """Each waits at most for the other's longest service, until the timers come too often."""
    advice = advise("three-visits-headroom")
    assert advice.after.columns["wait_bound"] == pytest.approx([0.5, 2])
    assert advice.headroom["limited_by"]["key"] == "max_late"


def test_queues_in_one_line_share_a_verdict():
    assert polopt.evaluate(case("overloaded-line")).stable.tolist() == [False, False]


@pytest.mark.parametrize("name", ["periods-resting", "periods-window"])
def test_advised_periods_keep_clear_of_overload(name):
    advice = advise(name, customers=400_000)
    assert advice.feasible
    assert advice.design["periods"]["scan"] < 10
    assert polopt.simulate(advice.model.scaled(1.01), 4_000_000, 3).stable.all()


def test_a_window_that_falls_behind_keeps_its_wait():
    row = run("slow-window").rows()[0]
    assert (row["wait"], row["completion"], row["stable"]) == (0, math.inf, False)


def test_an_overload_is_named_as_the_cause_of_starving():
    result = run("starved")
    assert warns(result, "'a' is overloaded")
    assert not warns(result, "never runs dry")


def test_a_daily_scan_is_timed_on_an_idle_trunk():
    """The same scan each minute finds the trunk as idle, and is simulated rotation by rotation."""
    daily = case("daily-scan")
    often = daily.replace_queues({"mac0": {"scan_period": 20_011}})
    runs = [polopt.simulate(each, 40_000) for each in (daily, often)]
    times = [each.queues.set_index("name")["completion"]["mac0/scan"] for each in runs]
    assert times[0] == pytest.approx(times[1], rel=0.03)
    idle = daily.to_arrays().walk_moments()[0].sum()
    assert runs[0].cycle["mean"] == pytest.approx(idle, rel=1e-3)
    assert not warns(runs[0], "saturation")


@pytest.mark.parametrize(("name", "key"), [("tiny-period", "period"), ("huge-windows", "window")])
def test_a_run_that_could_not_end_is_refused(name, key):
    with pytest.raises(polopt.ModelError, match=f"{name}.toml: queue 'q1.*': key '{key}'"):
        polopt.evaluate(case(name))


def test_a_simulation_that_contradicts_a_proof_withdraws_it(monkeypatch):
    timer = {"period": 10, "deadline": 5, "max_late": 0, **CONSTANT}
    model = classes(timer, timer, goal={"vary": "phases"}).replace_queues({"q2": {"pin": "phase"}})
    model = model.replace_queues({"q1": {"pin": "phase"}})
    monkeypatch.setattr(claims, "bound_columns", lambda _: {"wait_bound": np.array([1, 0.5])})
    with pytest.warns(claims.ProofContradicted):
        advice = polopt.optimize(model, customers=1000)
    assert np.isnan(advice.after.columns["wait_bound"]).tolist() == [False, True]
    assert [each.queue for each in advice.violations] == ["q2"]
    assert warns(advice, "withdrawn")


def test_a_law_with_no_end_has_no_bound_after_saving(tmp_path):
    model = classes(*[{"period": 100, "service": scipy.stats.expon()}] * 2)
    polopt.save(model, tmp_path / "model.toml")
    saved = polopt.load(tmp_path / "model.toml")
    assert np.isnan(polopt.simulate(saved, 1000).columns["wait_bound"]).all()


def test_gaps_that_can_be_short_give_no_bound():
    model = classes({"interarrival": scipy.stats.lognorm(0.05, scale=10), **CONSTANT})
    assert np.isnan(polopt.simulate(model, 1000).columns["wait_bound"]).all()


def test_formulas_refuse_what_they_cannot_give():
    regular = classes({"count": 2, "rate": 0.1, "arrival_scv": 0.25})
    with pytest.raises(polopt.ModelError, match="negative wait"):
        polopt.AchievableRegion(regular, method="bertsimas-mourtzinou")
    laws = polopt.DistributionalLaws(classes({"rate": 0.8, "arrival_scv": 2}, policy="fcfs"))
    assert 0 < laws.wait_transform(0.1)[0].real < 1
    with pytest.raises(polopt.ModelError, match="real only"):
        laws.wait_transform(0.5)
    limited = ring({"count": 2, "rate": 0.2, "switchover": 0.5, "limit": 2})
    with pytest.raises(polopt.ModelError, match="served_pairs"):
        polopt.conservation_law(limited, [100, 100])


class Cancelling(ThreadPoolExecutor):
    def submit(self, *_):
        future = Future()
        future.cancel()
        return future


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time_limit": "5"}, "number of seconds"),
        ({"objective": lambda result: result.queues["nothing"][0]}, "asked for 'nothing'"),
        ({"executor": Cancelling()}, "stopped"),
    ],
)
def test_a_bad_argument_gets_a_model_error(keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.optimize(ring({"count": 2, "rate": 0.2, "switchover": 0.1}), 2, **keys)


@pytest.mark.parametrize(
    "model",
    [
        classes({"period": 1990, "batch": 1000, "window": 1, "think": 1, **CONSTANT}),
        classes({"rate": 100, "service": 1e-3}, {"period": 300, "window": 1, "think": 360}),
        ring({"window": 2, "service": 1e-3, "switchover": 1}, {"period": 3600, "switchover": 1}),
    ],
)
def test_what_the_model_shows_to_fall_behind_is_unstable_in_any_run(model):
    assert not polopt.simulate(model, 20_000).stable[-1]


def test_a_constant_class_may_fill_the_server_above_a_random_one():
    model = classes({"period": 1, **CONSTANT}, {"rate": 0.1, **CONSTANT})
    assert polopt.simulate(model, 20_000).stable.tolist() == [True, False]


def test_a_window_that_can_be_shut_out_of_a_buffer_has_no_bound():
    client = {"window": 3, "buffer": 1, "limit": 1, "switchover": 1, **CONSTANT}
    model = ring(client, {"period": 50, "window": 1, "joins": "q1", **CONSTANT})
    assert math.isnan(polopt.simulate(model, 20_000).columns["wait_bound"][1])


def test_staffing_shows_the_present_number_and_headroom_agrees_with_it():
    advice = polopt.optimize(case("poller-threads"))
    assert (advice.model.servers, advice.feasible) == (35, True)
    assert advice.headroom["growth"] >= 0
    assert (advice.policy.present.model.servers, advice.policy.present.late[0]) == (16, 1)


@pytest.mark.parametrize(("switchover", "wait"), [(6, 30.3), (10, 48.4)])
def test_the_default_highest_limit_gives_way(switchover, wait):
    model = case("long-switchovers")
    model = model.replace_queues({name: {"switchover": switchover} for name in model.names})
    advice = polopt.optimize(model, 8, customers=1_000_000)
    assert advice.feasible
    assert advice.gain.after == pytest.approx(wait, rel=0.02)


def test_a_bound_that_the_user_set_holds_and_its_cost_is_told():
    advice = polopt.optimize(
        case("long-switchovers").replace(goal={"max_limit": 32}), 8, confirm=False
    )
    assert max(advice.design["limits"].values()) == 32
    assert notes(advice, "max_limit holds the advice back")
