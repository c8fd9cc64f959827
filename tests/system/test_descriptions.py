import math
import pickle

import numpy as np
import pytest
from helpers import assert_within_interval, classes, ring, warns
from pydantic import ValidationError
from scipy import stats

import polopt


def test_count_expands_into_named_queues():
    model = ring({"rate": 0.1}, {"name": "vav", "count": 2, "rate": 0.1})
    assert model.names == ("q1", "vav-1", "vav-2")


def test_models_are_frozen_comparable_and_picklable():
    model = ring({"rate": 0.1, "service": [1, 2, 2]})
    with pytest.raises(ValidationError):
        model.queues[0].rate = 2
    assert pickle.loads(pickle.dumps(model)) == model
    assert len({model, model.replace(), model.scaled(2)}) == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"limt": 2}, "did you mean 'limit'"),
        ({"limit": 0}, "'limit'"),
        ({"limit": 1.5}, "'limit'"),
        ({"limit": True}, "'limit'"),
        ({"rate": math.nan}, "'rate'"),
        ({"rate": None}, "'rate' is required"),
        ({"service": -1}, "'service'"),
        ({"service": math.inf}, "'service'"),
        ({"service": 0}, "'service'"),
        ({"service": []}, "'service'"),
        ({"service": [1, 2], "service_scv": 2}, "own scv"),
        ({"service": stats.norm(1, 1)}, "negative"),
        ({"service": stats.pareto(1.5)}, "finite variance"),
        ({"batch": 2.5}, "geometric"),
        ({"discipline": "gatd"}, "'gated'"),
        ({"max_late": 0.1}, "deadline"),
        ({"count": 5001}, "at most 5000"),
        ({"min_limit": 3, "max_limit": 2}, "min_limit"),
    ],
)
def test_a_bad_queue_is_named_with_its_key(keys, words):
    with pytest.raises(polopt.ModelError, match=f"queue 'plc'.*{words}"):
        ring({"name": "plc", "rate": 0.1, **keys})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"order": ["q1", "q3"]}, "unknown queue 'q3'"),
        ({"order": ["q1"]}, "leaves out 'q2'"),
        ({"switchover_matrix": [[0, 1]]}, "2 rows of 2"),
        ({"switchover_matrix": [[0, -1], [1, 0]]}, "switchover_matrix"),
        ({"goal": {"vary": ["limit"]}}, "did you mean 'limits'"),
        ({"goal": {"objective": ["loss"] * 3}}, "objective"),
        ({"goal": {"levels": 4}}, "does not apply"),
    ],
)
def test_a_bad_ring_is_refused(keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        ring({"rate": 0.1, "count": 1}, {"rate": 0.1}, **keys)


@pytest.mark.parametrize(
    ("queue", "keys", "words"),
    [
        ({"limit": 1}, {}, "polling models"),
        ({"switchover": 0}, {}, "polling models"),
        ({"slope": 1}, {}, "accumulating"),
        ({}, {"policy": "accumulating"}, "'slope' is required"),
        ({}, {"policy": "mix"}, "mix"),
        ({}, {"policy": "mix", "mix": [{"order": ["q1"], "probability": 0.5}]}, "add up to 1"),
        ({}, {"order": ["q1", "q1"]}, "twice"),
        ({"group": "b"}, {"groups": [{"name": "a"}]}, "unknown group"),
        ({"group": "a"}, {"groups": [{"name": "a"}], "preemptive": True}, "preempt"),
        ({"cost": "power"}, {}, "cost_power"),
    ],
)
def test_a_bad_priority_model_is_refused(queue, keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        classes({"rate": 0.1, **queue}, **keys)


def test_duplicate_names_are_refused_after_expansion():
    with pytest.raises(polopt.ModelError, match=r"'a-1'.*duplicate"):
        ring({"name": "a", "count": 2, "rate": 0.1}, {"name": "a-1", "rate": 0.1})


@pytest.mark.parametrize(
    "time",
    [stats.lognorm(0.8), stats.uniform(0.5, 1), np.array([0.2, 0.2, 1, 4])],
    ids=["lognormal", "uniform", "samples"],
)
def test_a_distribution_or_samples_give_pollaczek_khinchine(time):
    mean, variance = time.mean(), time.var()
    model = ring({"rate": 0.6 / mean, "service": time})
    expected = 0.6 / mean * (variance + mean**2) / 0.8
    assert polopt.evaluate(model).wait == pytest.approx([expected], rel=2e-3)
    assert_within_interval(polopt.simulate(model), expected)


def test_interarrival_samples_are_renewal_arrivals():
    sampled = ring({"interarrival": [2.0, 2.0], "service": 1})
    assert polopt.evaluate(sampled).quality == "approximate"
    assert_within_interval(
        polopt.simulate(sampled), polopt.evaluate(ring({"rate": 0.5, "arrival_scv": 0})).wait
    )


def test_a_matrix_that_overrides_switchovers_says_so():
    model = ring({"rate": 0.1, "switchover": 5}, {"rate": 0.1}, switchover_matrix=[[0, 1], [3, 0]])
    result = polopt.evaluate(model)
    assert result.cycle["mean"] == pytest.approx(4 / 0.8)
    assert warns(result, "switchover_matrix")
