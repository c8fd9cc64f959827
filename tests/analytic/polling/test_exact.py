import math

import numpy as np
import pytest
from helpers import assert_within_interval, ring, rings, warns
from hypothesis import given

import polopt
from studies.support.published import BOXMA_MEISTER, boxma_meister_model


@pytest.mark.parametrize("table", [1, 2])
@pytest.mark.parametrize(("column", "load"), [(0, 0.3), (1, 0.5), (2, 0.8)])
def test_the_exact_cells_of_boxma_and_meister(table, column, load):
    result = polopt.evaluate(boxma_meister_model(table, load, None))
    assert (result.method, result.quality) == ("exact", "exact")
    printed = [BOXMA_MEISTER[table, queue, queue][0][column] for queue in (1, 2, 3)]
    assert result.wait == pytest.approx(printed, abs=1e-3)


@pytest.mark.parametrize(("discipline", "sign"), [("exhaustive", -1), ("gated", 1)])
@pytest.mark.parametrize("load", [0.01, 0.7, 0.9999])
def test_the_closed_form_for_a_symmetric_ring(discipline, sign, load):
    model = ring(
        {
            "count": 7,
            "rate": load / 7,
            "switchover": 0.3,
            "switchover_scv": 2,
            "discipline": discipline,
        }
    )
    expected = 0.3 + (2 * load + 0.3 * (7 + sign * load)) / (2 * (1 - load))
    assert polopt.evaluate(model).wait == pytest.approx([expected] * 7, rel=1e-9)


def test_a_table_with_a_matrix_and_batches_agrees_with_simulation():
    model = ring(
        {"rate": 0.15, "batch": 2, "switchover_scv": 1},
        {
            "rate": 0.05,
            "batch": 3,
            "batch_dist": "geometric",
            "service": 1.5,
            "discipline": "gated",
        },
        {"rate": 0.1, "service": 0.7, "service_scv": 3},
        order=["q1", "q2", "q1", "q3", "q3"],
        switchover_matrix=[[0, 0.2, 0.9], [0.1, 0, 0], [0.4, 0, 0.3]],
    )
    exact, run = polopt.evaluate(model), polopt.simulate(model, control=False)
    assert_within_interval(run, exact.wait)
    assert run.cycle["mean"] == pytest.approx(exact.cycle["mean"], abs=2 * run.cycle["mean_ci"])


def test_zero_switchover_is_the_limit_of_equal_walks():
    queues = [{"rate": 0.3, "discipline": "gated"}, {"rate": 0.2}, {"rate": 0.1, "service": 2}]
    order = ["q1", "q2", "q1", "q3"]
    zero, tiny = (
        ring(*queues, order=order),
        ring(*({**q, "switchover": 1e-8} for q in queues), order=order),
    )
    assert polopt.evaluate(zero).wait == pytest.approx(polopt.evaluate(tiny).wait, rel=1e-6)
    assert polopt.evaluate(zero).cycle["mean"] == 0
    assert_within_interval(polopt.simulate(zero, control=False), polopt.evaluate(zero).wait)


@given(rings())
def test_the_conservation_law_holds(model):
    law = polopt.conservation_law(model)
    assert law.quality == "exact"
    assert law.coefficients @ polopt.evaluate(model).wait == pytest.approx(law.total, rel=1e-9)


def test_a_silent_queue_is_stable_with_no_wait():
    result = polopt.evaluate(ring({"rate": 0.5}, {"rate": 0, "switchover": 1, "limit": 1}))
    assert result.quality == "exact"
    assert math.isnan(result.wait[1])
    row = result.to_dict()["queues"][1]
    assert (row["wait"], row["loss"], row["stable"], row["served_pairs"]) == (None, 0, True, 0)


def test_overload_gives_infinite_waits():
    result = polopt.evaluate(ring({"rate": 0.5, "count": 2}))
    assert np.isinf(result.wait).all()
    assert warns(result, "not below 1")


def test_a_named_method_refuses_and_names_the_assumption():
    with pytest.raises(polopt.ModelError, match=r"assumes no limits.*'q1'"):
        polopt.evaluate(ring({"rate": 0.5, "limit": 2}), "exact")
    with pytest.raises(polopt.ModelError, match="did you mean 'closure'"):
        polopt.evaluate(ring({"rate": 0.5}), "closur")
