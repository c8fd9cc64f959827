"""A log's own figures, set beside its replay's, decide whether advice is supported."""

import numpy as np
import pandas as pd
import pytest
from helpers import classes

import polopt
from polopt.system.fit import with_fit

SERVERS = {"vary": "servers"}


def lindley_log(rows=3_000, seed=0):
    """One server at a load of 0.6, with its waits by Lindley's recursion."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(1 / 0.6, rows)
    service = rng.exponential(1, rows)
    wait = np.zeros(rows)
    for row in range(1, rows):
        wait[row] = max(wait[row - 1] + service[row - 1] - gaps[row], 0)
    return pd.DataFrame({"arrival": gaps.cumsum(), "service": service, "wait": wait})


def advise(log, queue, servers=1, goal=SERVERS):
    model = polopt.PrioritySystem(log=log, queues=[queue], servers=servers, goal=goal)
    return polopt.optimize(model)


def test_a_log_that_the_replay_matches_supports_the_advice():
    log = lindley_log()
    advice = advise(log, {"deadline": 1, "max_late": 0.1})
    (row,) = advice.to_dict()["queues"]
    assert row["late_measured"] == pytest.approx((log.wait > 1).mean())
    assert row["wait_measured"] == pytest.approx(log.wait.mean())
    assert advice.supported is True
    assert advice.verdict.startswith("Use 2 servers in place of 1: every constraint is then met")
    assert "late measured" in str(advice)


@pytest.mark.parametrize(
    ("queue", "figure"),
    [
        ({"deadline": 1, "max_late": 0.1}, "late"),
        ({"deadline": 3, "deadline_for": "completion", "max_late": 0.2}, "late"),
        ({"max_wait": 0.5}, "wait"),
        ({"max_completion": 1.5}, "completion"),
    ],
)
def test_a_cap_that_only_the_model_meets_is_not_called_met(queue, figure):
    advice = advise(lindley_log(), queue, servers=2)
    first = advice.verdict.split(". ")[0]
    (row,) = advice.rows()
    scale = 100 if figure == "late" else 1
    assert advice.supported is False
    assert f"{scale * row[f'{figure}_measured']:.3g}" in first
    assert f"against {scale * row[f'{figure}_before']:.3g}" in first
    assert " met" not in advice.verdict


def test_a_mean_that_fits_does_not_vouch_for_a_late_share():
    log = lindley_log()
    log["wait"] = log.wait.mean()
    assert advise(log, {"max_wait": 1}).supported is True
    assert advise(log, {"deadline": 1, "max_late": 0.1}).supported is False


def test_with_no_caps_the_objective_is_compared():
    log = lindley_log()
    assert advise(log, {}, goal={"vary": "order"}).supported is True
    log["wait"] *= 2
    advice = advise(log, {}, goal={"vary": "order"})
    assert advice.verdict.startswith("The log does not support this advice: in the log the mean")


def test_what_the_model_lacks_is_told_with_both_figures_even_where_they_agree():
    log = lindley_log()
    model = polopt.PrioritySystem(log=log, queues=[{"max_wait": 1}], goal=SERVERS)
    advice = polopt.optimize(with_fit(model, "log", [], misfits=["one", "two", "three"]))
    wait = f"{log.wait.mean():.3g}"
    assert advice.supported is False
    assert f"is {wait}, and {wait} in the model" in advice.verdict.split(". ")[0]


def test_a_count_that_only_just_meets_a_cap_on_a_short_log_is_not_relied_on():
    log = lindley_log(rows=400)
    on_two = polopt.evaluate(polopt.PrioritySystem(log=log, queues=[{}], servers=2)).wait[0]
    queue = {"max_wait": 1.01 * on_two}
    advice = advise(log, queue)
    assert advice.model.servers == 3
    assert any("With 1 fewer" in note for note in advice.notes)
    assert advise(log.drop(columns="wait"), queue).model.servers == 2


def test_a_log_with_no_waits_supports_nothing():
    advice = advise(lindley_log().drop(columns="wait"), {"max_wait": 1})
    assert advice.supported is None
    assert "late_measured" not in advice.rows()[0]


@pytest.mark.parametrize("deadline_for", ["wait", "completion"])
@pytest.mark.parametrize("cause", [{"buffer": 2}, {"patience": 1.5, "patience_scv": 0}])
def test_those_who_are_lost_count_as_in_the_simulator(cause, deadline_for):
    steady = classes({"rate": 0.9, **cause})
    log = polopt.simulate(steady, customers=5_000, records=2_000).records
    queue = {"name": "q1", "deadline": 1, "deadline_for": deadline_for, "max_late": 0.5, **cause}
    advice = advise(log, queue, goal={"vary": "order"})
    (row,) = advice.rows()
    assert row["loss_measured"] > 0.1
    for figure in ("late", "loss", "wait", "completion"):
        assert row[f"{figure}_measured"] == pytest.approx(row[f"{figure}_before"], rel=0.01)
    assert advice.supported is True


def test_a_deadline_that_is_set_after_import_is_measured(tmp_path):
    log = lindley_log()
    polopt.save(polopt.import_file(log, unit="s").model, tmp_path / "desk.toml")
    model = polopt.load(tmp_path / "desk.toml").replace(goal=SERVERS)
    model = model.replace_queues({model.names[0]: {"deadline": 2, "max_late": 0.1}})
    advice = polopt.optimize(model)
    assert advice.rows()[0]["late_measured"] == pytest.approx((log.wait > 2).mean(), abs=1e-3)
    assert advice.supported is True
    assert "edited after import" in polopt.optimize(model.replace(servers=3)).verdict.split(". ")[0]
