"""The conservation law as a control variate: where it is used, and that it only sharpens."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, classes, ring, warns

import polopt
from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.loop.race import Race
from polopt.advice.scoring.evidence import compare, plans_for
from polopt.advice.scoring.predictors import ByMethod
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.arrays.ring import Ring
from polopt.runtime.workers import Workers
from polopt.simulation import control
from polopt.simulation.runs import Plan
from polopt.simulation.simulate import experiment_for, plain_run

LAW = "conservation law"
FIRST = {"rate": 0.35, "switchover": 0.2}
SECOND = {"rate": 0.15, "service": 2, "switchover": 0.3}
BATCHES = {"rate": 0.1, "batch": 3}
GEOMETRIC = BATCHES | {"batch_dist": "geometric"}
GATED = {"discipline": "gated"}
LIMITED = ring(FIRST | {"limit": 3}, SECOND | {"limit": 2})


def pair(first, **keys):
    return ring(FIRST | first, SECOND, **keys)


def two_classes(first, second=None, **keys):
    return classes({"rate": 0.35} | first, {"rate": 0.15, "service": 2} | (second or {}), **keys)


HOLDS = {
    "limits": LIMITED,
    "gated batches": pair(GEOMETRIC | GATED | {"limit": 2, "switchover_scv": 1}),
    "a hold time": pair({"hold_time": 1.5, "service_scv": 2}),
    "a hold time and a limit": pair(BATCHES | {"hold_time": 2, "limit": 2}),
    "a gated hold time": pair(GEOMETRIC | GATED | {"hold_time": 1.5}),
    "no walks": ring({"rate": 0.3, "limit": 1}, {"rate": 0.3, "hold_time": 1}),
    "a table": ring(FIRST | GATED, SECOND, {"rate": 0.1}, order=["q1", "q2", "q1", "q3"]),
    "a table under a matrix": ring(
        GEOMETRIC | GATED | {"switchover_scv": 1},
        {"rate": 0.3},
        order=["q1", "q1", "q2"],
        switchover_matrix=[[0.1, 0.6], [0.2, 0]],
    ),
    "a silent queue": ring(FIRST | {"limit": 2}, SECOND, {"rate": 0, "switchover": 0.1}),
    "samples": pair({"service": [0.2, 0.5, 3], "limit": 2}),
    "a token ring": polopt.MstpBus(
        baud=38400, stations=[{"address": 0, "count": 3, "max_master": 2, "requests_per_s": 6}]
    ),
    "an order": two_classes(BATCHES),
    "head starts": two_classes({"slope": 1, "head_start": 2}, {"slope": 2}, policy="accumulating"),
    "shares": two_classes({"share": 1}, {"share": 3}, policy="weighted"),
}
FAILS = {
    "a buffer": pair({"buffer": 5}),
    "patience": pair({"patience": 9}),
    "renewal arrivals": pair({"arrival_scv": 2}),
    "a timer": pair({"rate": None, "period": 3}),
    "a window": pair({"window": 3}),
    "a quantum": pair({"quantum": 2}),
    "a resting server": pair({}, idle="stay"),
    "limits in a table": pair({"limit": 2}, order=["q1", "q2", "q1"]),
    "an overload": pair({"limit": 1, "switchover": 2}),
    "one queue": ring(FIRST),
    "a shared line": ring(FIRST, SECOND, {"rate": 0.1, "joins": "q1"}),
    "a profile": pair({}, profile=[[0, 0.5], [100, 1.3]], repeat=200),
    "polls of empty addresses": HOLDS["a token ring"].replace(
        stations=[{"address": 0, "count": 3, "max_master": 9, "requests_per_s": 2}]
    ),
    "preemption": two_classes({"service_scv": 0}, preemptive=True),
    "servers": two_classes({}, servers=2),
    "quanta": two_classes({"quantum": 1}, {"quantum": 2}, policy="round-robin"),
    "quanta in a list": two_classes(
        {"quantum": 1}, {"quantum": 2}, policy="round-robin", rejoin="tail"
    ),
    "a log": polopt.PrioritySystem(
        log=pd.DataFrame({"arrival": np.arange(400.0), "service": 0.9, "queue": ["a", "b"] * 200}),
        queues=[{"name": "a"}, {"name": "b"}],
    ),
}


@pytest.mark.parametrize("name", HOLDS)
def test_plain_averages_obey_the_law_wherever_it_is_used(name):
    experiment = experiment_for(HOLDS[name].to_arrays())
    run = plain_run(experiment, Plan.for_customers([experiment], 2_000_000, 0), Workers())
    excess = control.excess_work(run.system, run.totals)
    assert abs(excess.value) < 2 * excess.half_width < 0.03

    (sharpened,) = control.controlled([run])
    assert sharpened.details["control"] == LAW
    active = run.system.active
    widths = run.result.columns["wait_ci"][active]
    assert (np.abs(sharpened.wait - run.result.wait)[active] < 2 * widths).all()
    assert sharpened.columns["wait_ci"][active].sum() < 0.9 * widths.sum()


@pytest.mark.parametrize("name", FAILS)
def test_elsewhere_the_averages_are_plain(name):
    run = polopt.simulate(FAILS[name], 30_000)
    assert run.to_dict() == polopt.simulate(FAILS[name], 30_000, control=False).to_dict()
    assert run.details["control"] is None
    assert LAW not in run.summary()


def test_a_new_feature_and_a_rule_that_looks_at_sizes_rule_it_out():
    with patch.object(Ring, "features", lambda ring: {"retries": ring.active}):
        assert not control.law_holds(LIMITED.to_arrays())
    in_time = HOLDS["a hold time"].to_arrays().with_columns(finish_in_time=True)
    assert not control.law_holds(in_time)
    assert control.law_holds(in_time.with_columns(service_scv=0))


@pytest.mark.parametrize(
    "model",
    [
        ring({"count": 3, "rate": 0.25, "switchover": 0.05, "limit": 1}),
        pair(GEOMETRIC | GATED),
        two_classes({}),
    ],
    ids=["limits", "batches", "classes"],
)
def test_intervals_cover_exact_waits(model):
    exact = polopt.evaluate(model, "baba" if len(model.names) == 3 else None)
    assert exact.quality == "exact"
    with ThreadPoolExecutor(1) as one:
        runs = [polopt.simulate(model, 40_000, seed, executor=one) for seed in range(150)]
    assert {run.details["control"] for run in runs} == {LAW}
    covered = np.mean([np.abs(run.wait - exact.wait) <= run.columns["wait_ci"] for run in runs])
    assert 0.91 <= covered <= 0.99


def test_the_weighted_mean_varies_far_less():
    shares = LIMITED.to_arrays().stakes.shares
    runs = [polopt.simulate(LIMITED, 50_000, seed) for seed in range(20)]
    plain_variance = np.var([run.plain.wait @ shares for run in runs])
    assert plain_variance > 20 * np.var([run.wait @ shares for run in runs])


def test_the_figures_agree_with_each_other():
    run = polopt.simulate(LIMITED, 100_000)
    columns = run.columns
    assert columns["completion"] == pytest.approx(run.wait + np.array([1, 2]))
    assert columns["mean_waiting"] == pytest.approx(columns["throughput"] * run.wait)
    law = polopt.conservation_law(LIMITED, run)
    assert law.coefficients @ run.wait == pytest.approx(law.total)


@pytest.mark.parametrize("customers", [1, 60, 300, 2000])
def test_no_wait_is_negative_in_a_very_short_run(customers):
    model = classes({"rate": 0.01}, {"rate": 0.9, "service_scv": 8}, {"rate": 1e-7})
    for seed in range(10):
        run = polopt.simulate(model, customers, seed)
        assert not (run.wait < 0).any()
        assert not (run.wait > run.columns["wait_max"]).any()


def test_a_run_that_misses_the_law_is_not_corrected_but_warned_of():
    waiting, in_service = control.single_queue_work(LIMITED.to_arrays())
    with patch.object(control, "single_queue_work", lambda _: (2 * waiting, in_service)):
        run = polopt.simulate(LIMITED, 200_000)
    assert run.details["control"] is None
    assert warns(run, "miss the conservation law")


def test_a_precision_is_reached_sooner():
    model = two_classes({"rate": 0.55})
    sharpened = polopt.simulate(model, precision=0.01)
    plain = polopt.simulate(model, precision=0.01, control=False)
    assert (sharpened.details["control"], plain.details["control"]) == (LAW, None)
    assert 2 * sharpened.details["customers"] < plain.details["customers"]


def test_each_command_says_that_it_was_used(polopt_command, tmp_path):
    polopt.save(LIMITED, tmp_path / "ring.toml")
    simulate = ["simulate", "ring.toml", "--customers", 20_000]
    assert polopt_command(*simulate, "--json").json["control"] == LAW
    assert polopt_command(*simulate, "--json", "--no-control").json["control"] is None
    sweep = ["sweep", *simulate[1:], "--vary", "limit=2,3", "--simulate"]
    assert {row["control"] for row in polopt_command(*sweep, "--json").json["rows"]} == {LAW}
    for command in (simulate, sweep):
        assert LAW in polopt_command(*command, "--details").out
        assert LAW not in polopt_command(*command, "--details", "--no-control").out
    assert polopt_command(*sweep[:-1], "--no-control").status == 2

    advice = polopt.optimize(LIMITED, **QUICK)
    assert advice.to_dict()["control"] == LAW
    assert LAW in advice.summary()


class GivenModels(Proposer):
    """Each design is a place in a list of models."""

    def __init__(self, models, scorer):
        self.models = models
        self.present = 0
        predictor = ByMethod.like(models[0].to_arrays(), scorer)
        self.surrogate = Surrogate(self.arrays, scorer, predictor, Workers())

    def arrays(self, design):
        return self.models[design].to_arrays()

    def propose(self):
        pass

    def proposals(self):
        return [0]

    def model(self, design):
        return self.models[design]

    def effort(self, design):
        return Effort(changes=design)


def test_a_race_goes_over_to_plain_averages_once_a_design_breaks_the_law():
    """A buffer that never fills changes nothing, so on equal terms the two designs tie."""
    scorer = Scorer(("mean_wait",))
    models = [LIMITED, LIMITED.replace_queues({"q1": {"buffer": 1000}})]
    race = Race(GivenModels(models, scorer), plans_for([LIMITED.to_arrays()], scorer, 0, 0.05))
    race.enter(0)
    assert race.evidence[0].runs[0].details["control"] == LAW
    race.enter(1)
    gain = compare(race.evidence[0], race.evidence[1], scorer)
    assert (gain.gain, gain.gain_ci) == pytest.approx((0, 0), abs=1e-9)
