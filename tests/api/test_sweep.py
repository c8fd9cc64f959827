import pytest
from helpers import classes, ring

import polopt

MODEL = ring(
    {"name": "a", "rate": 0.2, "switchover": 0.1}, {"name": "b.1", "rate": 0.1, "switchover": 0.1}
)


def test_a_grid_gives_one_tidy_row_for_each_queue_and_point():
    table = polopt.sweep(MODEL, {"load": [0.3, 0.6], "b.1.limit": [1, 2, None]})
    assert len(table) == 12
    assert table["cycle_mean"].tolist() == pytest.approx((0.2 / (1 - table["load"])).tolist())
    point = MODEL.scaled(2).replace_queues({"b.1": {"limit": 2}})
    assert table["wait"][8:10].tolist() == pytest.approx(polopt.evaluate(point).wait)
    assert table["quality"][:6].tolist() == ["approximate"] * 4 + ["exact"] * 2


def test_a_sweep_can_simulate_and_set_top_level_keys():
    model = classes({"rate": 0.3}, {"rate": 0.3})
    table = polopt.sweep(
        model, {"preemptive": [False, True]}, simulate=True, customers=50_000, seed=3
    )
    assert (
        table["wait"][2:].tolist()
        == polopt.simulate(model.replace(preemptive=True), 50_000, 3).wait.tolist()
    )


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"limt": [1]}, "did you mean 'limit'"),
        ({"c.limit": [1]}, "unknown queue 'c'"),
        ({"limit": [1, 0]}, "at limit = 0: queue 'a'"),
        ({"load": []}, "points"),
    ],
)
def test_a_bad_grid_is_refused(grid, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.sweep(MODEL, grid)
