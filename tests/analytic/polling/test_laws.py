"""Baba's, Boxma and Meister's and Tran-Gia and Raith's results beyond the mean waits."""

import random

import numpy as np
import pytest
from helpers import classes, ring, rings
from hypothesis import given

import polopt


def watch_visits(model, rotations):
    """A plain simulation of single Poisson arrivals, exponential services and constant walks.

    For each rotation and queue: the time of the visit, and the numbers found, served and left.
    """
    draw, now, seen = random.Random(1).expovariate, 0.0, []
    queues = [(q.rate, q.buffer or np.inf) for q in model.queues]
    waiting, arrivals = [0] * len(queues), [draw(rate) for rate, _ in queues]

    def length(i):
        while arrivals[i] <= now:
            waiting[i] = min(waiting[i] + 1, queues[i][1])
            arrivals[i] += draw(queues[i][0])
        return waiting[i]

    for _ in range(rotations):
        for i, queue in enumerate(model.queues):
            began, found, served = now, length(i), 0
            most = min(queue.limit, found) if queue.discipline == "gated" else queue.limit
            while served < most and length(i):
                waiting[i], served = waiting[i] - 1, served + 1
                now += draw(1 / queue.service)
            seen.append((began, found, served, length(i)))
            now += queue.switchover
    return np.array(seen).reshape(rotations, len(queues), 4).transpose(2, 0, 1)


LIMITED = ring(
    {"rate": 0.3, "limit": 3, "switchover": 1},
    {"rate": 0.4, "service": 0.5, "limit": 3, "switchover": 1, "discipline": "gated"},
)


def test_13_and_14_give_the_work_that_a_visit_leaves():
    _, _, served, left = watch_visits(LIMITED, 60_000)
    pairs, waits = (
        (served * (served - 1)).mean(axis=0),
        polopt.simulate(LIMITED, control=False).wait,
    )
    law = polopt.conservation_law(LIMITED, pairs)
    assert law.work_left(waits) == pytest.approx(left.mean(axis=0) * [1, 0.5], rel=0.06)
    assert law.work(waits) == pytest.approx(
        law.single_queue_work + law.work_in_walks(waits), rel=0.02
    )
    assert polopt.evaluate(LIMITED).columns["served_pairs"] == pytest.approx(pairs, rel=0.05)


@pytest.mark.parametrize(
    "keys",
    [
        {"limit": None},
        {"buffer": 4},
        {"limit": None, "buffer": 4},
        {"limit": None, "hold_time": 2, "service_scv": 0},
    ],
    ids=str,
)
def test_served_pairs_agree_with_the_simulator(keys):
    model = LIMITED.replace_queues(dict.fromkeys(LIMITED.names, keys))
    assert polopt.evaluate(model).columns["served_pairs"] == pytest.approx(
        polopt.simulate(model, 1_000_000, control=False).columns["served_pairs"], rel=0.05
    )


@given(rings(limits=(1, 2, 5, None)))
def test_the_closures_pairs_make_the_law_an_equality(model):
    result = polopt.evaluate(model, "closure")
    law = polopt.conservation_law(model, result)
    assert law.coefficients @ result.wait == pytest.approx(law.total, rel=1e-4)


@given(rings(tables=True))
def test_the_law_and_the_pairs_hold_for_tables(model):
    law, result = polopt.conservation_law(model), polopt.evaluate(model, "exact")
    assert law.quality == "exact"
    assert law.coefficients @ result.wait == pytest.approx(law.total, rel=1e-6)
    assert polopt.evaluate(model, "closure").columns["served_pairs"] == pytest.approx(
        result.columns["served_pairs"], rel=1e-5, nan_ok=True
    )


def test_the_single_queues_work_is_that_of_m_m_1():
    model = ring({"count": 2, "rate": 0.25, "switchover": 1})
    assert polopt.conservation_law(model).single_queue_work == pytest.approx(0.5 / (1 - 0.5))


@pytest.mark.parametrize(
    ("model", "pairs", "words"),
    [
        (LIMITED.replace(order=["q1", "q2", "q1"]), None, "no limits.*repeated visits"),
        (LIMITED, [1, 2, 3], "each of the 2 queues"),
        (LIMITED, [1, np.nan], "not negative.*q2"),
        (LIMITED.scaled(1.9), None, "stable"),
    ],
)
def test_the_law_refuses_what_it_does_not_cover(model, pairs, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.conservation_law(model, pairs)


def test_busy_periods_follow_their_law():
    model = ring(
        {"rate": 0.1, "service": 2, "service_scv": 0.25, "limit": 1},
        {"rate": 0.1, "batch": 2, "service_scv": 0},
        {"rate": 0.1, "batch": 2, "batch_dist": "geometric", "service": 0.5},
    )
    law = polopt.busy_period_law(model)
    log = polopt.simulate(model, 1000, busy_periods=300_000).details["busy_periods"]
    lengths, starters = np.asarray(log["lengths"]), np.asarray(log["starters"])

    def agrees(values, expected):
        return abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))

    assert agrees(lengths, law.mean)
    assert agrees(lengths**2, law.second_moment)
    assert agrees(np.exp(-(0.2 + 1j) * lengths), law.transform(0.2 + 1j))
    for index, name in enumerate(model.names):
        own = lengths[starters == name]
        assert agrees(starters == name, law.starter_shares[index])
        assert agrees(own, law.starter_means[index])
        assert agrees(own**2, law.starter_second_moments[index])
        assert agrees(np.exp(-0.3 * own), law.transform(0.3, name))


@pytest.mark.parametrize("load", [0.1, 0.5, 0.9999])
def test_the_busy_period_transform_of_m_m_1(load):
    s = np.array([0, 1e-9, 1e-3, 1, 1e6, 2j, 0.01 + 0.01j])
    total = 1 + load + s
    expected = 2 / (total + np.sqrt((1 - load) ** 2 + s * (s + 2 + 2 * load)))
    assert polopt.busy_period_law(ring({"rate": load})).transform(s) == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (LIMITED, "zero switchover"),
        (ring({"rate": 0.5, "buffer": 3}), "finite buffers"),
        (ring({"rate": 1.5}), "load below 1"),
        (classes({"rate": 0.5}), "for rings"),
    ],
)
def test_busy_periods_refuse_what_they_do_not_cover(model, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.busy_period_law(model)


def test_tran_gias_scans_and_conditional_cycles():
    shared = {"limit": 1, "buffer": 3, "switchover": 2}
    model = ring({"rate": 0.1, **shared}, {"rate": 0.15, "service": 0.5, **shared})
    result = polopt.evaluate(model, "tran-gia")
    began, found, _, _ = watch_visits(model, 60_000)
    for index, name in enumerate(model.names):
        lengths, cycles = found[:-1, index].astype(int), np.diff(began[:, index])
        assert result.details["scan_distribution"][name] == pytest.approx(
            np.bincount(lengths) / len(lengths), abs=0.01
        )
        for kind, own in (("empty", cycles[lengths == 0]), ("served", cycles[lengths > 0])):
            row = result.rows()[index]
            assert row[f"{kind}_cycle_mean"] == pytest.approx(own.mean(), rel=0.02)
            assert row[f"{kind}_cycle_variance"] == pytest.approx(own.var(), rel=0.1)
