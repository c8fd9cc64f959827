"""Advice in a real scheduler's form: shares, quanta, head starts, caps and windows."""

import numpy as np
import pytest
from helpers import classes, notes, ring, warns

import polopt

QUICK = {"trials": 3, "customers": 100_000}
TWO = {"rate": 0.35, "weight": 2}, {"rate": 0.35}


@pytest.mark.parametrize(
    ("form", "key"),
    [("weighted", "shares"), ("round-robin", "quanta"), ("head-start", "head_starts")],
)
def test_each_form_comes_near_the_optimum_of_the_region(form, key):
    """Here W1 + W2 = 70 / 3 under any rule, so 2 W1^2 + W2^2 is least where W2 = 2 W1."""
    queues = (each | {"rate": 0.035, "service": 10, "service_scv": 0} for each in TWO)
    model = classes(*queues, policy="fcfs", goal={"form": form, "objective": "squared_wait"})
    advice = polopt.optimize(model, **QUICK)
    first, second = advice.design[key].values()
    assert first > second
    assert all(value % 1 == 0 and value <= 50 for value in (first, second))
    assert advice.after.wait[1] / advice.after.wait[0] == pytest.approx(2, rel=0.2)
    assert advice.policy.best_possible.bound == pytest.approx(6 * (70 / 9) ** 2, rel=1e-4)
    assert advice.details["gap"] < 0.08
    assert "best possible rule" in advice.summary()


def test_a_weighted_model_keeps_its_form_and_its_tiers():
    queues = {"rate": 0.1}, *({"rate": 0.3, "tier": 2} | each for each in ({}, {"max_wait": 2.2}))
    advice = polopt.optimize(classes(*queues, policy="weighted"), **QUICK)
    assert advice.feasible
    assert (advice.model.policy, list(advice.design["tiers"].values())) == ("weighted", [1, 2, 2])
    assert {change.key for change in advice.changes} == {"share"}


@pytest.mark.parametrize(
    ("policy", "key", "others"),
    [
        ("weighted", "share", {}),
        ("round-robin", "quantum", {"quantum": 1}),
        ("accumulating", "head_start", {"slope": 1}),
    ],
)
def test_the_others_move_round_a_pinned_setting(policy, key, others):
    pinned = {"rate": 0.35, key: 1, "pin": key, "max_wait": 1.7}
    queues = others | pinned, others | {"rate": 0.35, key: 9}
    if key == "head_start":
        queues[0][key] = 9
    advice = polopt.optimize(classes(*queues, policy=policy), **QUICK)
    assert advice.feasible
    assert [(change.queue, change.key) for change in advice.changes] == [("q2", key)]


def test_a_pin_is_not_dropped_with_its_form():
    model = classes({"rate": 0.3, "pin": "share"}, {"rate": 0.3}, policy="weighted")
    with pytest.raises(polopt.ModelError, match="'q1': key 'pin': share"):
        polopt.optimize(model.replace(goal={"form": "round-robin"}))


def test_the_noise_of_a_run_is_no_gap():
    """With one mean service, every rule has the same mean wait."""
    queues = {"rate": 0.3, "slope": 2, "max_wait": 2}, {"rate": 0.5, "slope": 1}
    model = classes(*queues, policy="accumulating", goal={"form": "head-start"})
    advice = polopt.optimize(model, trials=4, customers=200_000)
    assert advice.details["gap"] < 0.01


def test_shares_that_gain_nothing_stay():
    model = classes({"rate": 0.3, "share": 0.7}, {"rate": 0.3, "share": 0.3}, policy="weighted")
    assert not polopt.optimize(model, **QUICK).changes


def test_a_cap_on_the_slow_class_reserves_a_worker():
    queues = {"rate": 0.1, "max_wait": 1}, {"rate": 0.5}, {"rate": 0.04, "service": 60}
    advice = polopt.optimize(classes(*queues, servers=4, goal={"vary": "max_servers"}), **QUICK)
    assert advice.design["max_servers"] == {"q3": 3}
    assert advice.after.wait[:2] == pytest.approx([0.402, 0.843], rel=0.05)


@pytest.mark.parametrize("kind", [classes, ring])
def test_a_window_keeps_requests_from_timing_out(kind):
    sync = {"period": 3600, "batch": 200, "service": 0.05, "service_scv": 0, "window": 100}
    model = kind(sync | {"deadline": 1, "max_late": 0.001}, goal={"vary": "windows"})
    advice = polopt.optimize(model, trials=2, customers=20_000)
    assert advice.feasible
    assert advice.design["windows"]["q1"] <= 21  # the last waits for 20 services of 0.05


def test_a_window_opens_only_as_far_as_keeps_the_server_busy():
    """With constant times, that takes (service + think) / service places."""
    model = classes({"window": 4, "think": 6, "service_scv": 0}, goal={"vary": "windows"})
    assert polopt.optimize(model, trials=2, customers=20_000).design["windows"] == {"q1": 7}


def test_the_fewest_servers_are_found_under_the_form():
    queues = {"rate": 0.8, "max_wait": 0.9}, {"rate": 0.8}
    model = classes(*queues, servers=4, policy="weighted", goal={"vary": ["servers", "policy"]})
    advice = polopt.optimize(model, **QUICK)
    # Erlang C gives 1.78 on two servers under FCFS, and 0.59 to the top of a strict order.
    assert advice.details["staffing"] == {"now": 4, "servers": 2, "fcfs_servers": 3, "saved": 1}
    assert advice.model.policy == "weighted"


def test_a_shorter_wait_is_not_bought_with_loss():
    queues = [{"rate": 0.4, "patience": 2}, {"rate": 0.4}]
    held = polopt.optimize(classes(*queues, goal={"vary": "order"}), customers=100_000)
    assert not held.changes
    assert notes(held, "losing more at 'q1'")
    queues[0]["max_loss"] = 0.6
    free = polopt.optimize(classes(*queues, goal={"vary": "order"}), customers=100_000)
    assert free.design["order"] == ["q2", "q1"]
    assert free.after.loss[0] > free.before.loss[0]


def test_servers_are_not_saved_by_letting_callers_give_up():
    caller = {"rate": 3, "patience": 0.5, "max_wait": 1}
    advice = polopt.optimize(classes(caller, servers=4, goal={"vary": "servers"}), confirm=False)
    assert advice.model.servers == 4
    assert notes(advice, "Fewer servers could be had by losing more at 'q1'")


def test_shares_protect_a_class_from_an_overload_that_nothing_can_mend():
    """Alone but for one service in its way, q1 waits 1 / 0.4."""
    model = classes({"rate": 0.6, "max_wait": 5}, {"rate": 0.6}, policy="weighted")
    advice = polopt.optimize(model, **QUICK)
    assert [(each.key, each.queue) for each in advice.violations] == [("stability", "q2")]
    assert 2.3 < advice.after.wait[0] < 5


def test_weights_that_may_be_a_schedulers_get_a_warning():
    model = classes(*TWO)
    assert warns(polopt.evaluate(model), "`share`")
    advice = polopt.optimize(model, confirm=False)
    assert warns(advice, "`share`")
    assert "the strict order q1 > q2" in advice.summary()
    assert not polopt.evaluate(classes(*TWO, policy="strict").replace(name="named")).warnings
    assert warns(polopt.evaluate(classes(*TWO, policy="weighted")), "No class has a `share`")
    even = classes(*(each | {"share": 1} for each in TWO), policy="weighted")
    assert not warns(polopt.evaluate(even), "`share`")


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"goal": {"vary": ["shares", "order"]}}, "shares do not go with order"),
        ({"goal": {"vary": ["shares", "quanta"]}}, "quanta do not go with shares"),
        ({"goal": {"vary": "max_servers", "form": "weighted"}}, "key 'form'"),
        ({"goal": {"form": "weighted"}, "preemptive": True}, "preemptive"),
        ({"goal": {"vary": "windows"}}, "windows needs"),
    ],
)
def test_what_cannot_be_searched_is_refused_by_name(keys, named):
    with pytest.raises(polopt.ModelError, match=named):
        polopt.optimize(classes(*TWO, **keys))


def test_a_study_of_shares_resumes(tmp_path):
    model = classes(*TWO, policy="weighted", goal={"max_share": 8})
    first, again = (polopt.optimize(model, out=tmp_path, **QUICK) for _ in range(2))
    assert first.design == again.design
    assert np.max(list(first.design["shares"].values())) <= 8
    assert polopt.load(tmp_path / "best.toml") == first.model
