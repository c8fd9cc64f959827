import math

import numpy as np
import pytest
from helpers import assert_within_interval, ring, rings, warns
from hypothesis import given
from scipy.optimize import brentq

import polopt
from polopt.analytic.polling.closure.solve import solve
from studies.support import random_rings


@given(rings(tables=True))
def test_it_is_exact_without_limits(model):
    assert polopt.evaluate(model, "closure").wait == pytest.approx(
        polopt.evaluate(model, "exact").wait, rel=1e-5
    )


@given(rings(limits=(1, None)))
def test_it_keeps_the_conservation_law(model):
    law = polopt.conservation_law(model)
    assert law.coefficients @ polopt.evaluate(model, "closure").wait == pytest.approx(
        law.total, rel=1e-4
    )


@given(rings(limits=(1, 2, 5, None)))
def test_it_stays_under_babas_bound(model):
    law = polopt.conservation_law(model)
    assert law.coefficients @ polopt.evaluate(model).wait <= law.total * (1 + 1e-4)


@given(rings(limits=(1, 3, None), tables=False))
def test_the_unit_of_time_does_not_matter(model):
    changes = {
        q.name: {"rate": q.rate * 1e6, "service": q.service / 1e6, "switchover": q.switchover / 1e6}
        for q in model.queues
    }
    assert polopt.evaluate(model.replace_queues(changes)).wait * 1e6 == pytest.approx(
        polopt.evaluate(model).wait, rel=1e-4
    )


def test_it_is_exact_for_a_symmetric_one_limited_ring():
    result = polopt.evaluate(ring({"count": 10, "rate": 0.07, "switchover": 0.1, "limit": 1}))
    assert result.quality == "exact"
    assert result.wait == pytest.approx([(1.4 + 0.1 * 10.7) / (2 * (0.3 - 0.07))] * 10, rel=1e-6)


def test_it_is_exact_for_gi_m_1():
    root = brentq(lambda x: (1 + (1 - x) / (4 * 0.5)) ** -4 - x, 0, 0.99)
    assert polopt.evaluate(ring({"rate": 0.5, "arrival_scv": 0.25})).wait[0] == pytest.approx(
        root / (1 - root), rel=1e-5
    )


@pytest.mark.parametrize("load", [0.5, 1.3])
def test_one_finite_buffer_is_m_m_1_k(load):
    law = load ** np.arange(6) / (load ** np.arange(6)).sum()
    result = polopt.evaluate(ring({"rate": load, "buffer": 4}))
    assert result.loss[0] == pytest.approx(law[-1], rel=1e-4)
    assert result.wait[0] == pytest.approx(
        law[1:] @ np.arange(5) / (load * (1 - law[-1])), rel=1e-4
    )


@pytest.mark.parametrize(
    ("family", "target"),
    [
        ("limits", 0.03),
        ("renewal", 0.06),
        ("buffers", 0.06),
        ("tables", 0.06),
        ("hold_times", 0.06),
        ("shared_lines", 0.06),
    ],
)
def test_mean_error_on_random_rings(family, target):
    errors, factors = [], []
    for seed in range(10):
        model = random_rings.ring(family, seed)
        result, run = polopt.evaluate(model), polopt.simulate(model, 1_000_000)
        errors += list(np.abs(result.wait / run.wait - 1))
        factors += list(result.loss[run.loss > 1e-3] / run.loss[run.loss > 1e-3])
    assert np.mean(errors) <= target
    assert sum(0.5 < factor < 2 for factor in factors) >= 0.9 * len(factors)


def test_growing_buffers_lead_to_the_infinite_buffer_answer():
    queues = [
        {"rate": 0.3, "limit": 2, "switchover": 0.2},
        {"rate": 0.1, "batch": 3, "limit": 1, "switchover": 0.2},
    ]
    results = [
        polopt.evaluate(ring(*({**q, "buffer": size} for q in queues)))
        for size in (5, 20, 80, 250, 10_000)
    ]
    losses = [result.loss[1] for result in results]
    assert losses == sorted(losses, reverse=True)
    for result in results[-2:]:
        assert result.wait == pytest.approx(polopt.evaluate(ring(*queues)).wait, rel=1e-4)


def test_a_small_buffer_beside_rare_long_visits():
    model = ring(
        {"rate": 0.02, "service": 10, "switchover": 0.05},
        {"rate": 2, "service": 0.1, "buffer": 5, "switchover": 0.05},
    )
    result, run = polopt.evaluate(model), polopt.simulate(model)
    assert result.wait == pytest.approx(run.wait, rel=0.1)
    assert result.loss == pytest.approx(run.loss, rel=0.1)


def test_a_huge_overloaded_buffer_is_extrapolated():
    model = ring(
        {"rate": 0.9, "limit": 1, "buffer": 2000, "switchover": 0.2},
        {"rate": 0.1, "switchover": 0.2},
    )
    result, run = polopt.evaluate(model), polopt.simulate(model)
    assert warns(result, "extrapolated")
    assert result.wait == pytest.approx(run.wait, rel=0.03)
    assert result.loss[0] == pytest.approx(run.loss[0], rel=0.03)


def test_an_overloaded_queue_is_named_and_the_others_keep_their_waits():
    model = ring(
        {"name": "hot", "rate": 0.6, "limit": 1, "switchover": 1}, {"rate": 0.1, "switchover": 1}
    )
    result, run = polopt.evaluate(model), polopt.simulate(model)
    for each in (result, run):
        assert each.stable.tolist() == [False, True]
        assert each.wait[0] == math.inf
        # A stable cycle would last 2 / 0.3 and bring exactly 4 customers, so 4 is too few.
        assert warns(each, "'hot' is overloaded")
        assert warns(each, "smallest limit that carries it is 5")
    assert result.wait[1] == pytest.approx(run.wait[1], abs=2 * run.columns["wait_ci"][1])


def test_a_hold_time_with_constant_service_is_a_limit():
    other = {"rate": 0.2, "switchover": 0.5}
    held, limited = (
        ring({"rate": 3, "service": 0.1, "service_scv": 0, "switchover": 0.1, **keys}, other)
        for keys in ({"hold_time": 0.5}, {"limit": 6})
    )
    assert polopt.evaluate(held).wait == pytest.approx(polopt.evaluate(limited).wait, rel=1e-6)
    assert_within_interval(
        polopt.simulate(held, 4_000_000, control=False),
        polopt.simulate(limited, 4_000_000, control=False).wait,
    )


@pytest.mark.parametrize(
    "service", [{"service_scv": 0.3}, {"service_scv": 4}, {"service": [0.1, 0.4, 2.5]}], ids=str
)
def test_a_saturated_hold_time_gives_the_simulated_cycle(service):
    model = ring({"rate": 0.95, "hold_time": 2.2, "switchover": 2, **service})
    run = polopt.simulate(model)
    assert polopt.evaluate(model).cycle["mean"] == pytest.approx(
        run.cycle["mean"], abs=2 * run.cycle["mean_ci"]
    )


@pytest.mark.parametrize("scv", [0, 0.05, 0.25])
@pytest.mark.parametrize("load", [0.01, 0.3])
def test_smooth_arrivals_never_wait_a_negative_time(scv, load):
    model = ring({"count": 2, "rate": load / 2, "arrival_scv": scv, "service_scv": 0, "limit": 1})
    assert (polopt.evaluate(model).wait >= 0).all()


def test_it_warns_where_it_is_weak():
    def model(rate):
        return ring(
            {"rate": rate, "limit": 1, "switchover": 0.05}, {"rate": 0.1, "batch": 2, "limit": 2}
        )

    assert warns(polopt.evaluate(model(0.66)), "confirm with `simulate`")
    assert not warns(polopt.evaluate(model(0.2)), "confirm with")
    rare_long_visits = model(0.2).replace_queues({"q2": {"rate": 0.01, "service": 15}})
    assert warns(polopt.evaluate(rare_long_visits), "meets bursts")
    regular = ring(
        {"rate": 0.26, "service": 1.7, "service_scv": 0, "arrival_scv": 0.25},
        {"rate": 0.5, "service": 0.35},
    )
    assert warns(polopt.evaluate(regular), "how regular or bursty")


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_regular_arrivals_beside_much_shorter_services(discipline):
    shared = {"arrival_scv": 0.25, "switchover": 0.01, "discipline": discipline}
    model = ring({"rate": 0.05, "service": 5, **shared}, {"rate": 1, "service": 0.25, **shared})
    assert polopt.evaluate(model).wait == pytest.approx(polopt.simulate(model).wait, rel=0.12)


SHARED = ring(
    {"rate": 0.2, "switchover": 0.5, "service_scv": 0},
    {"rate": 0.1, "service": 3, "service_scv": 0, "joins": "q1"},
    {"rate": 0.1, "batch": 2, "switchover": 0.5},
)


def test_a_shared_line_with_no_limit_is_exact():
    result = polopt.evaluate(SHARED)
    assert (result.method, result.quality) == ("closure", "exact")
    assert_within_interval(polopt.simulate(SHARED), result.wait)


@pytest.mark.parametrize("keys", [{"limit": 3}, {"hold_time": 3.5}, {"limit": 2, "buffer": 3}])
def test_streams_that_share_a_line_share_its_settings(keys):
    model = SHARED.replace_queues({"q1": keys})
    result, run = polopt.evaluate(model), polopt.simulate(model)
    assert result.wait == pytest.approx(run.wait, rel=0.06)
    assert result.loss == pytest.approx(run.loss, rel=0.15)


def test_a_lines_settings_count_though_only_a_joiner_feeds_it():
    joiner = {"rate": 0.3, "joins": "q1"}
    result = polopt.evaluate(ring({"rate": 0, "limit": 1, "switchover": 1}, joiner))
    alone = polopt.evaluate(ring({"rate": 0.3, "limit": 1, "switchover": 1}))
    assert (result.quality, result.wait[1]) == ("approximate", pytest.approx(alone.wait[0]))
    with pytest.raises(polopt.ModelError, match="quanta"):
        polopt.evaluate(ring({"rate": 0, "quantum": 2}, joiner), "closure")


def test_a_shared_line_with_batches_is_left_to_the_simulator():
    with pytest.raises(polopt.ModelError, match="single Poisson arrivals in a shared line"):
        polopt.evaluate(SHARED.replace_queues({"q2": {"batch": 2}}), "closure")


@pytest.mark.parametrize(("rate", "limit"), [(0.002, 1), (0.002, 4), (0.04, 2), (0.04, 4)])
def test_the_completion_of_a_batch_that_a_limit_splits(rate, limit):
    model = ring(
        {"rate": rate, "batch": 6, "limit": limit, "switchover": 1},
        {"rate": 0.2, "switchover": 1},
    )
    result, run = polopt.evaluate(model), polopt.simulate(model)
    assert result.columns["completion"] == pytest.approx(run.columns["completion"], rel=0.06)


@pytest.mark.parametrize("family", ["limits", "renewal", "buffers", "tables"])
def test_a_neighbours_solution_saves_rounds_and_keeps_the_answer(family):
    rounds = np.zeros(2)
    for seed in range(10):
        parent = random_rings.ring(family, seed).to_arrays()
        limits = parent.queues["limit"].copy()
        limits[np.argmin(limits)] += 1
        start, neighbour = solve(parent), parent.with_columns(limit=limits)
        cold, warm, again = (solve(neighbour, 1e-7, each) for each in (None, start, start))
        assert warm.wait == pytest.approx(cold.wait, rel=1e-4)
        assert warm.wait.tobytes() == again.wait.tobytes()
        rounds += [(each.buffered or each.lossless).rounds for each in (cold, warm)]
    assert rounds[1] < rounds[0]


def test_a_start_that_does_not_fit_is_ignored():
    small, large = (ring({"count": n, "rate": 0.1, "limit": 2}).to_arrays() for n in (2, 3))
    assert solve(large, start=solve(small)).wait.tobytes() == solve(large).wait.tobytes()


@pytest.mark.parametrize("method", ["exact", "closure"])
def test_too_many_queues_are_refused_before_any_memory_is_taken(method):
    with pytest.raises(polopt.ModelError, match=r"3,000 queues.*simulate"):
        polopt.evaluate(ring({"count": 5000, "rate": 1e-4, "switchover": 0.1}), method)
