"""Importing a log gives back the system that made it, and says where it does not."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, classes, notes, warns
from true_logs import true_log

import polopt
from polopt.fitting.losses import kaplan_meier, patience_of

LOGS = DATA / "logs"
needs_real_logs = pytest.mark.skipif(not LOGS.is_dir(), reason="POLOPT_DATA holds no logs")


def three_classes(*own, rate=0.85, servers=3, **keys):
    queues = [{"name": name, "rate": rate, **each} for name, each in zip("abc", own, strict=True)]
    return classes(*queues, servers=servers, **keys)


def records_of(model, rows=6000):
    return polopt.simulate(model, 1000, records=rows).records


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (three_classes({}, {}, {}, policy="fcfs"), "tier"),
        (three_classes({}, {}, {}, order=["c", "a", "b"], rate=0.28, servers=1), "tier"),
        (three_classes({"slope": 4}, {"slope": 1}, {"slope": 2}, policy="accumulating"), "slope"),
        (
            three_classes(
                *({"slope": 1, "head_start": ahead} for ahead in (0, 3, 1)), policy="accumulating"
            ),
            "head_start",
        ),
        (three_classes({}, {"tier": 2, "share": 3}, {"tier": 2}, policy="weighted"), "share"),
    ],
)
def test_importing_records_gives_back_the_rule_the_servers_and_the_waits(model, key):
    records = records_of(model)
    imported = polopt.import_file(records if key == "tier" else records.drop(columns="server"))
    found = imported.model
    assert (found.policy, found.order, found.servers) == (model.policy, model.order, model.servers)
    assert found.wrap_up == 0
    for theirs, own in zip(found.queues, model.queues, strict=True):
        assert (theirs.tier, getattr(theirs, key)) == (
            own.tier,
            pytest.approx(getattr(own, key), 0.2),
        )
    measured = records.groupby("queue").wait.mean().to_numpy()
    assert [row["wait_measured"] for row in imported.queues] == pytest.approx(measured)
    error = 0.1 if key == "share" else 0.01
    assert polopt.evaluate(found).wait == pytest.approx(measured, rel=error)
    assert imported.warnings == ()


@pytest.mark.parametrize("with_servers", [True, False])
def test_shifts_the_pause_and_patience_are_found(with_servers):
    steady = records_of(classes({"rate": 3.2}, servers=9), 8000).drop(columns=["wait", "server"])
    shifts = [[250 * n, (3, 5, 4)[n % 3]] for n in range(10)]
    queue = {"name": "q1", "patience": 5}
    model = polopt.PrioritySystem(log=steady, queues=[queue], servers=shifts, wrap_up=0.125)
    records = records_of(model, 8000)
    imported = polopt.import_file(records if with_servers else records.drop(columns="server"))
    found = imported.model
    assert found.wrap_up == 0.125
    times = np.arange(0.0, 2400)
    assert (found.servers.at(times) == model.servers.at(times)).mean() > 0.8
    patience = found.queues[0].patience
    within = patience.weights[patience.values < 1.5].sum() / patience.weights.sum()
    assert within == pytest.approx(1 - np.exp(-1.5 / 5), abs=0.04)
    for row in (imported.total, imported.held_out):
        assert row["wait"] == pytest.approx(row["wait_measured"], rel=0.15)
        assert row["loss"] == pytest.approx(row["loss_measured"], rel=0.15)


def test_pauses_that_vary_are_fitted_by_their_mean_and_predict_another_server():
    rng = np.random.default_rng(0)
    arrival, service = np.cumsum(rng.exponential(0.4, 3000)), rng.gamma(2, 0.5, 3000)
    pauses = rng.exponential(0.25, 3000)

    def log(servers):
        free, rows = np.zeros(servers), []
        for time, length, pause in zip(arrival, service, pauses, strict=True):
            server = int(free.argmin())
            rows.append((time, length, wait := max(free[server] - time, 0), server))
            free[server] = time + wait + length + pause
        return pd.DataFrame(rows, columns=["arrival", "service", "wait", "server"])

    imported = polopt.import_file(log(4))
    assert imported.model.wrap_up == pytest.approx(0.25, rel=0.1)
    assert "fitted to match" in imported.found["wrap_up"]
    more = polopt.evaluate(imported.model.with_servers(5))
    assert more.wait[0] == pytest.approx(log(5).wait.mean(), rel=0.1)


def test_preemption_and_buffers_come_back_too():
    model = three_classes({}, {}, {}, rate=0.25, servers=1, order=list("bca"), preemptive=True)
    imported = polopt.import_file(records_of(model, 3000))
    assert (imported.model.preemptive, imported.model.order) == (True, model.order)
    assert imported.warnings == ()
    model = three_classes({"buffer": 2}, {"buffer": 3, "patience": 4}, {}, rate=1, policy="fcfs")
    found = polopt.import_file(records_of(model)).model
    losses = [(each.buffer, each.patience is not None) for each in found.queues]
    assert losses == [(2, False), (3, True), (None, False)]


@pytest.mark.parametrize("caps", [(None, None, 1), (2, 2, 2)])
def test_caps_on_servers_come_back(caps):
    model = three_classes(*({"max_servers": cap} for cap in caps), servers=4, order=list("cab"))
    imported = polopt.import_file(records_of(model, 3000).drop(columns="server"))
    assert tuple(each.max_servers for each in imported.model.queues) == caps
    assert (imported.model.servers, imported.model.order) == (4, model.order)
    assert imported.total["wait"] == pytest.approx(imported.total["wait_measured"])
    assert imported.warnings == ()


def test_a_draw_may_be_a_round_robin_and_says_so():
    model = three_classes(*({"quantum": size} for size in (1, 2, 3)), policy="round-robin")
    imported = polopt.import_file(records_of(model, 2000))
    assert "round robin" in imported.found["rule"]
    assert any("round robin" in doubt for doubt in imported.model.fit.doubts)


def test_last_come_first_served_has_the_right_mean_and_is_warned_of():
    """Four come together, a moment apart, and the first finds the server free."""
    arrival = np.add.outer(10.0 * np.arange(20), [0, 0.125, 0.25, 0.375])
    wait = arrival[:, :1] + [0, 3, 2, 1] - arrival
    log = pd.DataFrame({"arrival": arrival.ravel(), "service": 1.0, "wait": wait.ravel()})
    imported = polopt.import_file(log)
    assert imported.total["wait"] == pytest.approx(imported.total["wait_measured"])
    assert warns(imported, "67% were overtaken")


def test_a_rush_that_spans_the_middle_of_a_log_is_no_misfit():
    arrival = np.arange(400) / 8
    log = pd.DataFrame({"arrival": arrival, "service": 1.0, "wait": np.arange(400) - arrival})
    imported = polopt.import_file(log)
    assert imported.held_out["wait"] == pytest.approx(imported.held_out["wait_measured"])
    assert imported.warnings == ()


def test_a_log_in_which_nobody_may_wait_is_replayed_as_such():
    log = pd.DataFrame({"arrival": [0, 1, 2, 9], "service": [5, None, None, 1], "wait": 0})
    assert polopt.import_file(log).total["loss"] == 0.5


def test_times_that_were_rounded_to_a_quarter_of_a_service_still_show_the_servers():
    records = records_of(classes({"rate": 1, "service": 4, "service_scv": 0.4}, servers=6))
    assert polopt.import_file(records.round()).model.servers == 6


def test_kaplan_meier_by_hand():
    gave_up = np.array([True, False, True, True, False])
    times, survival, at_risk = kaplan_meier(np.array([1.0, 2, 3, 3, 5]), gave_up)
    assert (times.tolist(), at_risk.tolist()) == ([1, 3], [5, 3])
    assert survival == pytest.approx([4 / 5, 4 / 15])


def test_waits_in_whole_minutes_give_the_true_patience():
    log = true_log({"a": {"rate": 1, "service": 5, "patience": 5}}, 5, rows=12_000)
    patience = patience_of(log.wait.round().to_numpy(), log.service.isna().to_numpy())
    assert patience.mean == pytest.approx(5, rel=0.1)


def test_idle_servers_and_a_class_that_is_far_out_are_warned_of_and_advice_repeats_it():
    records = records_of(three_classes({}, {}, {}, servers=3), 3000)
    imported = polopt.import_file(records, servers=5)
    assert warns(imported, "stood idle")
    assert warns(imported, "Class 'c' is over 25% out")
    advice = polopt.optimize(imported.model.replace(goal={"vary": "order"}))
    assert "misses the log's mean wait" in advice.verdict
    assert warns(advice, "stood idle")
    assert notes(advice, "cannot vouch")


def test_arrivals_and_services_alone_need_the_servers():
    log = pd.DataFrame({"arrival": [0, 1, 2], "service": [5, 5, 5]})
    with pytest.raises(polopt.ModelError, match="--servers"):
        polopt.import_file(log)
    imported = polopt.import_file(log, servers=2)
    assert imported.to_dict()["total"] == {
        "name": "all",
        "customers": 3,
        "wait": 1,
        "wait_measured": None,
        "wait_p90": pytest.approx(3, rel=0.04),
        "wait_p90_measured": None,
        "loss": 0,
        "loss_measured": None,
    }
    assert imported.causes is None
    assert warns(imported, "nothing checks")


@needs_real_logs
def test_the_call_centre_fits_with_no_options():
    imported = polopt.import_file(LOGS / "call-centre.csv")
    total = imported.total
    assert total["customers"] == 28_561
    assert (total["wait_measured"], total["loss_measured"]) == pytest.approx((35.7, 0.104), 0.005)
    for row in (total, imported.held_out):
        assert row["wait"] == pytest.approx(row["wait_measured"], rel=0.2)
        assert row["loss"] == pytest.approx(row["loss_measured"], rel=0.3)


@needs_real_logs
def test_the_inference_trace_needs_39_servers_in_strict_order():
    model = polopt.import_file(LOGS / "inference-requests.csv", servers=32).model
    model = model.replace_queues({name: {"deadline": 2, "max_late": 0.02} for name in model.names})
    model = model.replace(policy="strict", order=["code", "conv"], goal={"vary": "servers"})
    assert polopt.optimize(model).model.servers == 39
    late = polopt.evaluate(model.replace(servers=38)).columns["late"]
    assert late.max() == pytest.approx(0.0219, abs=1e-4)
