"""Policies chosen by deadlines, hard or soft, and the present policy as their rival."""

import itertools

import numpy as np
import pytest
from helpers import MODELS, assert_within_interval, classes, notes, random_classes, warns

import polopt
from polopt.report.policy_plots import plot_tails
from studies.benchmarks.deadline_targets import targets


def advise(model, **keys):
    return polopt.optimize(model, **{"confirm": False} | keys)


def lateness(model):
    caps = [queue.max_late or np.nan for queue in model.queues]
    return np.nanmax(polopt.evaluate(model).columns["late"] / caps)


def with_slopes(model, slopes):
    keys = {name: {"slope": slope} for name, slope in zip(model.names, slopes, strict=True)}
    return model.with_policy(keys, policy="accumulating")


TRIAGE = classes(
    {"rate": 0.0415, "service": 10, "deadline": 60, "max_late": 0.15},
    {"rate": 0.0415, "service": 10, "deadline": 120, "max_late": 0.20},
    policy="fcfs",
)
ON_TIME = classes({"count": 3, "rate": 0.25, "deadline": 20, "max_late": 0.01}, policy="fcfs")


@pytest.mark.parametrize("keys", [{}, {"form": "strict", "objective": "late"}])
def test_a_model_that_is_on_time_is_kept(keys):
    advice = advise(ON_TIME, **keys)
    assert (advice.feasible, advice.changes, advice.details["kept"]) == (True, (), True)
    assert advice.after.columns["late"] == pytest.approx([0.75 * np.exp(-5)] * 3, rel=1e-5)


def test_a_present_policy_that_is_optimal_is_not_rewritten():
    model = polopt.load(MODELS / "switch-port.toml")
    tuned = advise(model, form="accumulating").model
    assert advise(tuned, form="mix").changes == ()
    assert advise(classes({"rate": 0.2}, {"rate": 0.1, "weight": 2}, servers=60)).changes == ()


@pytest.mark.parametrize("objective", ["mean_wait", "late"])
def test_tight_triage_gets_the_slope_with_the_most_room(objective):
    advice = advise(TRIAGE, objective=objective)
    assert (advice.feasible, advice.model.policy) == (True, "accumulating")
    assert advice.design["slopes"] == pytest.approx({"q1": 1, "q2": 0.31}, abs=0.01)
    grid = min(lateness(with_slopes(TRIAGE, [1, slope])) for slope in np.linspace(0.3, 0.33, 7))
    assert lateness(advice.model) <= grid * 1.001


def test_the_advised_late_shares_are_those_of_a_simulation():
    advice = polopt.optimize(polopt.load(MODELS / "triage.toml"))
    assert advice.feasible
    assert_within_interval(advice.simulation, advice.after.columns["late"], "late")
    curve = plot_tails(advice).lines[0]
    assert np.interp(15, *curve.get_data()) == pytest.approx(advice.after.columns["late"][0])


@pytest.mark.parametrize(("kind", "seed"), [("tiers", 3), ("mix", 3), ("preemptive mix", 11)])
def test_caps_that_a_hidden_policy_meets_are_met(kind, seed):
    assert lateness(advise(targets(kind, seed)).model) <= 1


def test_slopes_cost_no_more_than_any_on_a_grid_and_a_better_mix_is_named():
    model = classes({"rate": 0.35, "deadline": 4, "max_late": 0.2}, {"rate": 0.4, "weight": 10})
    advice = advise(model)
    tried = (with_slopes(model, [1, slope]) for slope in np.linspace(0.3, 0.8, 11))
    met = [polopt.evaluate(each).wait[1] for each in tried if lateness(each) <= 1]
    assert 0 < len(met) < 11
    assert advice.after.wait[1] <= min(met)
    assert advice.forms["mix"].value < advice.gain.after
    assert notes(advice, "A mix of orders meets the caps too")


def test_the_best_order_under_deadlines_is_the_one_that_enumeration_finds():
    model = random_classes(4, 2, goal={"vary": ["order"]})
    model = model.replace_queues(
        {name: {"deadline": 12, "max_late": 0.04} for name in ("q1", "q3")}
    )
    shares = np.array([queue.weight * queue.rate for queue in model.queues])
    orders = [model.replace(order=order) for order in itertools.permutations(model.names)]
    costs = {each: shares @ polopt.evaluate(each).wait / shares.sum() for each in orders}
    best = min(cost for each, cost in costs.items() if lateness(each) <= 1)
    assert best > min(costs.values())
    assert advise(model).gain.after == pytest.approx(best)


def test_a_goal_in_means_returns_the_mix_and_recommends_slopes():
    advice = advise(polopt.load(MODELS / "switch-port.toml"))
    assert (advice.model.policy, advice.details["recommended"]) == ("mix", "accumulating")
    mix, slopes = advice.forms["mix"], advice.forms["accumulating"]
    assert mix.wait_p99 == pytest.approx(polopt.evaluate(mix.model).columns["wait_p99"], rel=1e-4)
    assert (mix.wait_p99 / slopes.wait_p99).max() > 1.3


def timers(periods, deadlines, service=1):
    keys = {"phase": "random", "service": service, "service_scv": 0, "max_late": 0}
    pairs = zip(periods, deadlines, strict=True)
    queues = [{"period": period, "deadline": deadline, **keys} for period, deadline in pairs]
    return classes(*queues, goal={"vary": ["order"]})


def test_no_order_is_safe_and_the_class_at_fault_is_named():
    advice = advise(timers([2.5, 3.5, 3.5], [1.5, 2.25, 2.25]))
    assert [violation.queue for violation in advice.violations] == ["q3"]
    assert warns(advice, "No order is proven safe")


def test_a_safe_order_is_found_where_the_present_one_is_not():
    periods = np.exp(np.random.default_rng(0).uniform(1.5, 5, 10))
    model = timers(periods, 0.6 * periods)
    assert (polopt.evaluate(model).columns["wait_bound"] > 0.6 * periods).any()
    advice = advise(model)
    assert advice.feasible
    assert (advice.after.columns["wait_bound"] <= 0.6 * periods).all()


def test_never_late_is_not_passed_on_a_clean_simulation():
    model = classes({"rate": 0.01, "service_scv": 0, "deadline": 50, "max_late": 0})
    advice = polopt.optimize(model, customers=20_000)
    assert advice.simulation.columns["late"][0] == 0
    assert "no bound" in str(advice.violations[0])


def test_timers_and_windows_are_scored_by_short_runs():
    model = classes(
        {"period": 20, "batch": 8, "service_scv": 0},
        {"rate": 0.3, "weight": 3, "max_wait": 3},
        {"window": 2, "think": 10},
    )
    advice = polopt.optimize(model, customers=100_000)
    assert advice.feasible
    assert (
        polopt.simulate(model, 100_000, 5).wait[1]
        > 3
        > polopt.simulate(advice.model, 100_000, 5).wait[1]
    )
