"""The bound on all polling tables, against exact waits."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import classes, ring

import polopt
from polopt.analytic.polling import table_costs
from polopt.analytic.polling.table_bound import Tables, has_table_bound
from studies.support.random_tables import FAMILIES, bound_over_best, random_ring, waits_of_tables


@pytest.mark.parametrize("family", FAMILIES)
def test_no_random_table_beats_the_bound(family):
    rng = np.random.default_rng(100 + FAMILIES.index(family))
    ratios = []
    for index in range(6):
        arrays = random_ring(rng, family).to_arrays()
        waits = waits_of_tables(rng, arrays, 40)
        shape = ("sum", "largest", "squares")[index % 3]
        ratios.append(bound_over_best(rng, arrays, waits, shape, capped=index % 2))
    assert 0.7 < max(ratios) <= 1


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_a_symmetric_ring_attains_the_bound(discipline):
    model = ring({"count": 4, "rate": 0.05, "batch": 3, "switchover": 2, "discipline": discipline})
    arrays = model.to_arrays()
    assert Tables(arrays).lowest(arrays.stakes.shares) == pytest.approx(
        polopt.evaluate(model).wait[0]
    )


def test_without_walks_it_is_the_best_strict_order():
    queues = [{"rate": 0.1, "batch": 2, "weight": 5}, {"rate": 0.2, "service": 2, "service_scv": 3}]
    arrays = ring(*queues).to_arrays()
    by_priority = polopt.evaluate(classes(*queues)).wait
    shares = arrays.stakes.shares
    assert Tables(arrays).lowest(shares) == pytest.approx(shares @ by_priority)


def test_gated_visits_with_no_walk_between_them_do_not_beat_it():
    queue = {"count": 2, "rate": 0.4, "discipline": "gated"}
    model = ring(queue, switchover_matrix=[[0, 9], [9, 0]], order=["q1-1"] * 9 + ["q1-2"] * 9)
    arrays = model.to_arrays()
    wait = polopt.evaluate(model).wait[0]
    assert 0.99 * wait < Tables(arrays).lowest(arrays.stakes.shares) <= wait


def test_a_solver_that_is_far_out_only_weakens_the_bound(monkeypatch):
    rng = np.random.default_rng(0)
    sound = table_costs._Program._suggestion

    def spoiled(program):
        return table_costs._Suggestion(
            *(part * rng.normal(1, 0.7, len(part)) for part in sound(program))
        )

    monkeypatch.setattr(table_costs._Program, "_suggestion", spoiled)
    for index in range(12):
        arrays = random_ring(rng, "everything").to_arrays()
        shape = ("sum", "largest", "squares")[index % 3]
        assert bound_over_best(rng, arrays, waits_of_tables(rng, arrays, 30), shape, True) <= 1


@pytest.mark.parametrize(
    "keys", [{"limit": 3}, {"buffer": 9}, {"hold_time": 4}, {"arrival_scv": 0.5}, {"rate": 0.6}]
)
def test_there_is_no_bound_where_none_is_proven(keys):
    plain = {"count": 2, "rate": 0.2, "switchover": 1}
    assert has_table_bound(ring(plain).to_arrays())
    assert not has_table_bound(ring(plain | keys).to_arrays())
    assert not has_table_bound(replace(ring(plain).to_arrays(), stays=True))
