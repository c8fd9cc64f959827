"""Phases, periods and quanta, on models whose best setting has a closed form."""

import pytest
from helpers import classes, ring, warns

import polopt

BRIEF = {"trials": 3, "customers": 20_000}


def scans(*batches, period=100, **keys):
    return [{"period": period, "batch": batch, "service_scv": 0, **keys} for batch in batches]


@pytest.mark.parametrize("build", [ring, classes])
def test_phases_are_staggered_until_no_scan_waits_for_another(build):
    """A scan of n that meets no other has a mean wait of (n - 1) / 2."""
    model = build(*scans(30, 25), *scans(20, 10, period=200), goal={"vary": "phases"})
    advice = polopt.optimize(model, **BRIEF)
    assert advice.after.wait == pytest.approx([14.5, 12, 9.5, 4.5], rel=0.01)
    assert advice.design["phases"]["q1"] == 0


def test_a_pinned_phase_stays_and_an_unknown_one_is_set():
    queues = [*scans(40, phase="random"), *scans(40, phase=70, pin="phase")]
    advice = polopt.optimize(classes(*queues, policy="fcfs", goal={"vary": "phases"}), **BRIEF)
    assert advice.model.policy == "fcfs"
    assert advice.design["phases"]["q2"] == 70
    assert 10 <= advice.design["phases"]["q1"] <= 30


def test_the_period_is_the_shortest_that_keeps_a_cap():
    """A write waits only for a scan in progress, which is 20^2 / (2 x period) on average."""
    write = {"rate": 0.02, "service": 1e-3, "service_scv": 0, "max_wait": 4}
    model = classes(write, *scans(20, period=500), policy="fcfs", goal={"vary": "periods"})
    advice = polopt.optimize(model, 3, customers=400_000)
    assert advice.feasible
    assert advice.design["periods"]["q2"] == pytest.approx(50, rel=0.04)


def test_periods_keep_to_their_bounds_and_jitter():
    queues = [*scans(1, jitter=30), *scans(1, min_period=42.5), *scans(1, pin="period")]
    advice = polopt.optimize(ring(*queues, goal={"vary": "periods"}), **BRIEF)
    assert advice.design["periods"] == {"q1": 30, "q2": 42.5, "q3": 100}
    assert warns(advice, "Nothing caps")


def test_an_overloaded_scan_is_slowed_down():
    model = ring(*scans(47, period=20, max_completion=47.5), goal={"vary": "periods"})
    advice = polopt.optimize(model, **BRIEF)
    assert advice.feasible
    assert 47 <= advice.design["periods"]["q1"] <= 48


def test_timers_cannot_vary_where_there_are_none():
    with pytest.raises(polopt.ModelError, match="phases needs a queue with a timer"):
        polopt.optimize(ring({"rate": 0.5}, goal={"vary": "phases"}))


def test_quanta_give_a_queue_the_share_that_its_cap_needs():
    """With both always waiting, a share s of the time means 1 / s between completions."""
    busy = {"service_scv": 0, "window": 40, "quantum": 4}
    model = ring(
        {**busy, "max_completion": 1 / 0.7, "weight": 0},
        {**busy, "pin": "quantum"},
        goal={"vary": "quanta", "objective": "completion"},
    )
    advice = polopt.optimize(model, **BRIEF)
    assert advice.feasible
    assert advice.design["quanta"] == {"q1": pytest.approx(4 * 0.7 / 0.3, rel=0.04), "q2": 4}


def test_short_runs_give_one_answer_when_resumed(tmp_path):
    model = ring(*scans(10, 20, limit=2), {"rate": 0.2}, goal={"vary": "phases"})
    polopt.optimize(model, 10, customers=4000, out=tmp_path, confirm=False)
    resumed = polopt.optimize(model, 14, customers=4000, out=tmp_path, confirm=False)
    unbroken = polopt.optimize(model, 14, customers=4000, confirm=False)
    assert resumed.to_dict() == unbroken.to_dict()
    assert resumed.trial_rows == unbroken.trial_rows
