"""A goal has one answer however it is put, and a setting is heeded or refused."""

import pytest
from helpers import classes, notes, ring, warns

import polopt
from polopt.report.advice_tables import page
from studies.support.search_models import full_trunk


def advise(model, **keys):
    return polopt.optimize(model, **{"confirm": False} | keys)


@pytest.mark.parametrize(("weight", "order"), [(1.001, ["q1", "q2"]), (1.1, ["q2", "q1"])])
def test_a_name_and_a_function_get_the_same_advice(weight, order):
    model = classes({"rate": 0.4}, {"rate": 0.4, "weight": weight}, goal={"vary": "order"})
    for objective in ("mean_wait", lambda result: result.wait @ [1, weight] / (1 + weight)):
        advice = advise(model, objective=objective)
        assert advice.model.design()["order"] == order
        assert advice.worth_changing == bool(advice.changes)


@pytest.mark.parametrize(
    ("goal", "key"),
    [
        ({"vary": "order", "levels": 2}, "levels"),
        ({"vary": "order", "form": "accumulating"}, "form"),
        ({"vary": "servers", "form": "mix"}, "form"),
        ({"vary": "levels", "levels": 2, "form": "strict"}, "form"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(goal, key):
    with pytest.raises(polopt.ModelError, match=f"key '{key}'"):
        advise(classes({"count": 3, "rate": 0.2}, goal=goal))


def test_levels_alone_are_heeded():
    advice = advise(classes({"count": 3, "rate": 0.2}, goal={"levels": 2}), trials=4)
    assert 1 <= len(advice.model.groups) <= 2


def test_servers_with_no_cap_get_a_warning():
    advice = advise(classes({"rate": 3.99}, servers=8, goal={"vary": "servers"}))
    assert (advice.model.servers, advice.gain.after) == (4, pytest.approx(99.4, abs=0.1))
    assert warns(advice, "Nothing caps")


def test_a_study_that_resumes_with_another_function_is_scored_afresh(tmp_path):
    model = ring({"count": 2, "rate": 0.3, "switchover": 0.2, "limit": 2})
    first = advise(model, trials=12, objective=lambda result: result.wait[0], out=tmp_path)
    second = advise(model, trials=12, objective=lambda result: result.wait[1], out=tmp_path)
    assert second.gain.after == pytest.approx(first.gain.after, rel=0.01)
    assert second.design["limits"]["q1-2"] > second.design["limits"]["q1-1"]


def test_infeasible_advice_with_no_changes_is_not_worth_changing():
    advice = advise(classes({"rate": 0.5, "max_wait": 0.1}))
    assert (advice.feasible, advice.changes, advice.worth_changing) == (False, (), False)


def test_the_designs_of_a_front_over_levels_have_their_own_labels():
    queues = ({"rate": 0.2, "weight": weight} for weight in (1, 2, 4, 8))
    model = classes(*queues, goal={"levels": 2})
    advice = advise(model, trials=32, objective=["mean_wait", lambda result: result.wait[0]])
    (front,) = (each for each in page(advice).parts if "The front" in repr(each))
    labels = [row[0].removesuffix(" (advised)") for row in front.rows]
    assert len(set(labels)) == len(labels) > 1


def test_the_present_order_leaves_out_a_queue_that_joins():
    queues = *[{"rate": 0.1}] * 3, {"rate": 0.1, "joins": "q1"}
    walks = [[0, 3, 0.1], [0.1, 0, 3], [3, 0.1, 0]]
    model = ring(*queues, switchover_matrix=walks, goal={"vary": "order"})
    (change,) = advise(model, trials=4).changes
    assert (change.now, change.advised) == (["q1", "q2", "q3"], ["q1", "q3", "q2"])


def test_a_search_that_runs_out_of_time_still_asks_for_few_changes():
    model = full_trunk(0, 21)
    advice = polopt.optimize(model, time_limit=1e-3, customers=20_000)
    changed = {change.queue for change in advice.changes if change.key == "max_info_frames"}
    assert changed <= {station.name for station in model.stations if station.burst > 1}


def test_the_default_length_of_a_table_gives_way():
    idle = {"count": 2, "rate": 0.001, "switchover": 2}
    model = ring({"count": 2, "rate": 0.3, "switchover": 0.1}, idle, goal={"vary": "table"})
    free, held = (
        advise(model, trials=8),
        advise(model.replace(goal={"vary": "table", "max_visits": 8}), trials=8),
    )
    assert len(free.design["order"]) > 8 == len(held.design["order"])
    assert free.gain.after < 0.9 * held.gain.after
    assert notes(held, "max_visits holds the advice back")


def test_a_protocols_highest_limit_holds():
    busy = {"address": 0, "unconfirmed_per_s": 30, "burst": 400, "burst_dist": "fixed"}
    model = polopt.MstpBus(baud=38400, stations=[busy, {"address": 1, "count": 100}])
    assert 32 < advise(model, trials=4).model.stations[0].max_info_frames <= 255


def long_switchovers(*, limit=2, own=None, **goal):
    queues = [{"rate": 0.4}, {"rate": 0.2, "weight": 5}, {"rate": 0.15} | (own or {})]
    return ring(*(each | {"switchover": 6, "limit": limit} for each in queues), goal=goal)


def test_a_front_goes_beyond_a_default_bound():
    advice = advise(long_switchovers(objective=["mean_wait", "rotation"]), trials=16)
    assert min(point.values[0] for point in advice.front.points) < 1.02 * 30.3


@pytest.mark.parametrize(
    ("keys", "bound"),
    [
        ({"max_rotation": 110}, "max_rotation"),
        ({"max_rotation": 130, "own": {"min_limit": 50}}, "min_limit"),
    ],
)
def test_a_budget_or_a_lower_bound_that_binds_is_told_of(keys, bound):
    assert notes(advise(long_switchovers(**keys), trials=4), f"{bound} holds the advice back")


def test_a_bound_that_the_present_settings_are_beyond_holds_nothing_back():
    advice = advise(long_switchovers(limit=None, max_limit=32), trials=4)
    assert not advice.changes
    assert not notes(advice, "holds the advice back")


def test_changes_that_leave_every_overload_are_not_worth_making():
    assert not advise(long_switchovers(max_limit=3), trials=4).worth_changing


def test_a_cap_at_one_queue_does_not_hide_the_wait_at_another():
    queues = {"rate": 0.1, "max_wait": 1}, {"rate": 3.89}
    advice = advise(classes(*queues, servers=8, goal={"vary": "servers"}))
    assert warns(advice, "Nothing caps the wait at 'q2'")


def test_a_bound_on_what_does_not_vary_is_told_of():
    model = ring({"count": 2, "rate": 0.2, "switchover": 1}, goal={"vary": "order", "max_limit": 4})
    assert warns(advise(model, trials=2), "max_limit has no effect")
    with pytest.raises(polopt.ModelError, match="key 'form'"):
        advise(model, form="mix")


def test_an_order_for_a_function_keeps_its_released_columns():
    model = classes({"count": 2, "rate": 0.3}, goal={"vary": "order"})
    advice = polopt.optimize(model, objective=lambda result: result.wait[1], customers=20_000)
    row = advice.to_dict()["queues"][0]
    assert (row["wait_ci"], row["wait_before_ci"]) == (0, 0)
    assert row["throughput"] == pytest.approx(0.3, rel=0.05)
    assert {"loss_ci", "completion_ci", "wait_max", "wait_variance"} <= row.keys()
    assert "q1-2 > q1-1" in advice.trials["order"].tolist()
