import pytest
from helpers import classes, ring

import polopt
from polopt.api.sweep_points import model_at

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
        ({"count": [2]}, "say whose, as in 'a.count'"),
        ({"method": ["exakt"]}, "did you mean 'exact'"),
        ({"max_rotation": [9]}, "add optimize=True"),
    ],
)
def test_a_bad_grid_is_refused(grid, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.sweep(MODEL, grid)


def waits(table, **point):
    return table["wait"][(table[list(point)] == list(point.values())).all(axis=1)].tolist()


def test_a_sweep_compares_methods_and_says_where_one_does_not_apply():
    grid = {"limit": [None, 1], "method": ["exact", "simulation", None]}
    table = polopt.sweep(MODEL, grid, customers=20_000)
    expected = polopt.evaluate(MODEL, "exact"), polopt.simulate(MODEL, 20_000)
    for result in expected:
        assert waits(table.head(4), method=result.method) == result.wait.tolist()
    assert table["method"][4] == polopt.evaluate(MODEL).method
    assert table["wait"][6:8].isna().all()
    assert "No figures here: method 'exact'" in table["warnings"][6]


def floor(count, order=None, **keys):
    vav = {"name": "vav", "count": count, "rate": 0.05, "switchover": 0.1, **keys}
    return ring({"name": "plc", "rate": 0.2}, vav, {"name": "log", "rate": 0.1}, order=order)


@pytest.mark.parametrize("key", ["count", "vav.count"])
def test_a_count_and_its_groups_keys_are_swept_as_if_the_file_had_them(key):
    table = polopt.sweep(floor(3), {"vav.service": [2], key: [1, 5]})
    for count in (1, 5):
        assert (
            waits(table, **{key: count}) == polopt.evaluate(floor(count, service=2)).wait.tolist()
        )
    assert polopt.sweep(floor(3), {key: [0]})["name"].tolist() == ["plc", "log"]


def test_a_new_count_keeps_the_groups_place_in_the_order():
    table = polopt.sweep(floor(2, ["plc", "vav-1", "vav-2", "plc", "log"]), {"count": [3]})
    wanted = floor(3, ["plc", "vav-1", "vav-2", "vav-3", "plc", "log"])
    assert table["wait"].tolist() == polopt.evaluate(wanted).wait.tolist()
    with pytest.raises(polopt.ModelError, match="one after another"):
        polopt.sweep(floor(2, ["vav-1", "plc", "vav-2", "log"]), {"count": [3]})
    with pytest.raises(polopt.ModelError, match="differ"):
        polopt.sweep(floor(2).replace_queues({"vav-2": {"limit": 1}}), {"count": [3]})


def test_more_stations_take_the_addresses_that_follow():
    def trunk(count):
        vav = {"name": "vav", "address": 5, "count": count, "unconfirmed_per_s": 1}
        return polopt.MstpBus(baud=38400, stations=[{"address": 0, "requests_per_s": 2}, vav])

    table = polopt.sweep(trunk(2), {"vav.count": [4]})
    assert table["wait"].tolist() == polopt.evaluate(trunk(4)).wait.tolist()


def test_a_key_for_all_skips_the_queues_that_it_does_not_apply_to():
    model = ring({"name": "a", "rate": 0.1}, {"name": "b", "period": 8})
    point = model_at(model, {"jitter": 1, "a.period": 5}, False, notes := [])
    assert [queue.given() for queue in point.queues] == [
        {"name": "a", "service": 1, "period": 5},
        {"name": "b", "service": 1, "period": 8, "jitter": 1},
    ]
    assert notes == ["The given jitter does not apply to 'a'."]


def test_a_sweep_can_optimise_at_each_point():
    model = MODEL.replace_queues({name: {"limit": 1} for name in MODEL.names})
    table = polopt.sweep(model, {"max_rotation": [3.5, 9]}, optimize=True, trials=8, customers=5000)
    for cap, rows in table.groupby("max_rotation"):
        advice = polopt.optimize(model.replace(goal={"max_rotation": cap}), 8, customers=5000)
        assert rows["advised_limits"].tolist() == list(advice.design["limits"].values())
        assert rows["advised_limits"].sum() + 0.2 <= cap
        assert rows["objective_after"].tolist() == [advice.gain.after] * 2


def test_each_point_keeps_the_notes_of_its_advice():
    queues = [{"rate": 0.5, "weight": 9}, {"rate": 0.1}]
    station = {"service": 1, "switchover": 0.3, "limit": 1}
    model = polopt.PollingSystem(queues=[station | each for each in queues], goal={"max_limit": 2})
    advice = polopt.optimize(model, 4, confirm=False)
    table = polopt.sweep(model, {"traffic": [1]}, optimize=True, trials=4, confirm=False)
    assert advice.notes
    assert table["notes"][0] == " ".join(advice.notes)
