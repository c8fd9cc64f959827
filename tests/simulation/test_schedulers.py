"""Shares, turns, head starts, caps, buffers and giving up, in the simulators."""

import math

import event_list
import numpy as np
import pytest

import polopt
from polopt import PollingSystem, PrioritySystem
from polopt.simulation.priority import PriorityExperiment
from studies.support.claim_checks import CUSTOMERS, the_event_list_agrees
from studies.support.random_models import random_model

NEW_KEYS = {"patience", "overrun", "share", "head_start", "max_servers"}


def within(run, key, expected, slack=0.0):
    apart = np.abs(run.columns[key] - expected)
    return (apart <= 2 * run.columns[f"{key}_ci"] + slack * np.asarray(expected) + 1e-9).all()


def classes(*queues, **keys):
    named = [{"name": f"q{number}", "service": 1} | each for number, each in enumerate(queues)]
    return PrioritySystem(queues=named, **keys)


def test_a_job_queues_weights_and_a_reserved_worker():
    """The figures come from another simulator."""
    traffic = {"rate": 0.1}, {"rate": 0.5}, {"rate": 0.04, "service": 60}
    shares = (each | {"share": share} for each, share in zip(traffic, (20, 6, 4), strict=True))
    weighted = polopt.simulate(classes(*shares, servers=4, policy="weighted"))
    assert within(weighted, "wait", [7.35, 62.4, 14.3], 0.01)
    reserved = classes(*traffic, servers=4).replace_queues({"q2": {"max_servers": 3}})
    assert within(polopt.simulate(reserved), "wait", [0.402, 0.843, 67.9], 0.01)


@pytest.mark.parametrize(
    ("policy", "keys"),
    [
        ("weighted", [{"share": 5}, {}, {"share": 0.5}]),
        ("round-robin", [{}, {"quantum": 3, "tier": 2}, {"quantum": 0.5, "tier": 2}]),
        ("accumulating", [{"slope": 1, "head_start": 4}, {"slope": 1}, {"slope": 2}]),
    ],
)
def test_work_is_conserved(policy, keys):
    """With constant services, no rule can choose by length, and Kleinrock's law holds."""
    services = np.array([0.5, 1, 2])
    queues = [
        own | {"rate": 0.2, "service": service, "service_scv": 0}
        for own, service in zip(keys, services, strict=True)
    ]
    run, loads = (
        polopt.simulate(classes(*queues, policy=policy), 500_000, control=False),
        0.2 * services,
    )
    law = loads.sum() * (loads @ services / 2) / (1 - loads.sum())
    assert loads @ run.wait == pytest.approx(law, abs=loads @ run.columns["wait_ci"] * 1.5)


def test_round_robin_is_a_resting_rings():
    queues = [{"rate": 0.3, "service": 1, "quantum": 4}, {"rate": 0.2, "service": 2, "quantum": 1}]
    ring = polopt.simulate(PollingSystem(queues=queues, idle="stay"), 500_000)
    run = polopt.simulate(PrioritySystem(queues=queues, policy="round-robin"), 500_000)
    assert (np.abs(run.wait - ring.wait) < run.columns["wait_ci"] + ring.columns["wait_ci"]).all()


def test_a_head_start_longer_than_any_wait_is_a_strict_order():
    queues = {"rate": 0.3, "slope": 1, "head_start": 1e6}, {"rate": 0.4, "slope": 1}
    run = polopt.simulate(classes(*queues, policy="accumulating"), 300_000, control=False)
    assert within(run, "wait", [0.7 / 0.7, 0.7 / 0.7 / 0.3])


def test_a_capped_class_has_its_own_servers():
    run = polopt.simulate(classes({"rate": 0.5, "max_servers": 1}, servers=3), 300_000)
    assert within(run, "wait", [1.0])
    full = polopt.simulate(classes({"rate": 1, "max_servers": 1}, {"rate": 1}, servers=3), 100_000)
    assert full.stable.tolist() == [False, True]
    assert "max_servers of 1" in full.warnings[0]


def test_a_full_port_is_shared_out_by_the_quanta():
    rates, tiers, quanta = (0.01, 0.38, 0.64, 0.32, 0.26), (1, 2, 3, 3, 3), (None, None, 8, 4, 1)
    queues = [
        {"rate": rate, "tier": tier, "quantum": quantum, "buffer": 200, "service_scv": 0}
        for rate, tier, quantum in zip(rates, tiers, quanta, strict=True)
    ]
    run = polopt.simulate(classes(*queues, policy="round-robin"), 1_000_000)
    carried = 0.61 * np.array(quanta[2:]) / 13
    assert within(run, "loss", [0, 0, *(1 - carried / rates[2:])])
    np.testing.assert_allclose(run.wait[:2], [0.5 / 0.99, 0.5 / 0.99 / 0.61], rtol=0.03)
    assert run.stable.all()
    assert not run.warnings


def test_a_share_keeps_a_light_class_stable_beside_an_overloaded_one():
    queues = {"rate": 0.3}, {"rate": 1.0}, {"rate": 0.1, "tier": 2}
    run = polopt.simulate(classes(*queues, policy="weighted"), 100_000)
    assert run.stable.tolist() == [True, False, False]
    outweighed = classes(*queues, policy="weighted").replace_queues({"q1": {"share": 3}})
    assert not polopt.simulate(outweighed, 100_000).stable.any()


def test_a_patient_class_settles_behind_one_that_hardly_loses_any():
    """A buffer of 30 is never full at a load of 0.5, so Cobham's 0.99 / (0.5 x 0.01) holds."""
    run = polopt.simulate(classes({"rate": 0.5, "buffer": 30}, {"rate": 0.49}), 300_000)
    assert within(run, "wait", [1.98, 198])


def test_a_run_is_not_settled_where_losses_only_just_leave_room():
    """A service ends with one in the buffer of q0 half the time, which leaves 0.5 to q1."""
    run = polopt.simulate(classes({"rate": 1, "buffer": 1}, {"rate": 0.48}), 100_000)
    assert not run.is_settled


def test_a_large_centre_fills_before_the_run_counts():
    centre = classes({"rate": 1020, "patience": 0.05}, servers=1000)
    exact, run = polopt.evaluate(centre), polopt.simulate(centre, 200_000)
    assert exact.method == "erlang-a"
    assert within(run, "loss", exact.loss)


def test_a_batch_takes_the_free_servers_before_the_buffer():
    scan = {"period": 100, "batch": 6, "buffer": 2, "service_scv": 0}
    assert polopt.simulate(classes(scan, servers=3), 6000).loss[0] == pytest.approx(1 / 6)


@pytest.mark.parametrize("kind", [PollingSystem, PrioritySystem])
def test_a_long_timeout_is_reached_before_the_run_counts(kind):
    """Under 5% of overload, the wait lies below the timeout by an exponential time of mean 20."""
    queue = {"rate": 1.05, "service": 1, "patience": 1000, "patience_scv": 0}
    run = polopt.simulate(kind(queues=[queue]), 500_000)
    assert within(run, "wait", [980])
    assert within(run, "loss", [0.05 / 1.05])


@pytest.mark.parametrize("kind", [PollingSystem, PrioritySystem])
def test_a_timeout_on_an_overloaded_server(kind):
    """Barrer's M/M/1 queue with a fixed limit on the wait. All who time out are late."""
    queue = {"rate": 1.5, "service": 1, "patience": 2, "patience_scv": 0, "deadline": 2}
    run, growth = polopt.simulate(kind(queues=[queue]), 300_000), math.exp(0.5 * 2)
    loss = 0.5 * 1.5 * growth / (1.5**2 * growth - 1)
    assert within(run, "loss", [loss])
    assert run.columns["late"] == run.loss == run.columns["loss_patience"]
    assert run.columns["wait_max"][0] <= 2
    assert run.stable.all()
    assert not run.warnings


@pytest.mark.parametrize("kind", [PollingSystem, PrioritySystem])
@pytest.mark.parametrize("window", [None, 1])
def test_a_scan_that_overruns_reads_each_point_as_often_as_the_server_can(kind, window):
    scan = {"period": 5, "batch": 30, "service": 0.25, "service_scv": 0, "overrun": "skip"}
    run = polopt.simulate(kind(queues=[scan | {"window": window}]), 100_000)
    assert run.columns["read_interval"][0] == pytest.approx(7.5, rel=1e-3)
    assert run.columns["loss_overrun"][0] == run.loss[0] == pytest.approx(1 / 3, rel=0.01)
    assert run.stable.all()


def test_a_write_behind_scans_that_skip():
    """The figures come from another simulator."""
    scan = {"joins": "write", "period": 5, "service_scv": 0, "overrun": "skip"}
    for service, scans, wait in (
        (0.25, [{"batch": 30, "service": 0.25}], 5.05),
        (0.05, [{"batch": 20, "service": 0.05}, {"batch": 4, "service": 3}], 11.6),
    ):
        write = {"name": "write", "rate": 0.02, "service": service, "service_scv": 0}
        run = polopt.simulate(PollingSystem(queues=[write, *(scan | each for each in scans)]))
        assert run.wait[0] == pytest.approx(wait, rel=0.015)
        assert run.stable.all()
        assert not run.warnings


@pytest.mark.parametrize(
    ("keys", "is_stable", "loss"),
    [
        ({"rate": 0.1}, False, 0),
        ({"rate": 0.1, "buffer": 3}, False, 1),
        ({"period": 10, "overrun": "skip"}, False, 1),
        ({"rate": 0.1, "patience": 5}, True, 1),
    ],
)
def test_a_class_that_is_never_served_is_named(keys, is_stable, loss):
    run = polopt.simulate(classes({"rate": 3, "buffer": 50}, keys), 200_000)
    assert run.stable.tolist() == [True, is_stable]
    assert run.loss[1] == loss
    assert "Nobody is served at 'q1'" in run.warnings[0]


def test_the_answer_says_why_customers_are_lost_and_how_often_a_point_is_read(
    write, polopt_command
):
    scan = "period = 5, batch = 30, service = 0.25, service_scv = 0, overrun = 'skip'"
    path = write(f"time_unit = 's'\nqueue = [{{ name = 'read', {scan} }}]")
    said = " ".join(polopt_command("simulate", path, "--customers", "50000").out.split())
    assert "33.3% are lost by skipping and a point is read every 7.5 s." in said
    assert "Rotation" not in said


@pytest.mark.parametrize("suffix", [".toml", ".csv", ".xlsx"])
def test_the_new_keys_survive_a_file(tmp_path, suffix):
    scan = {"period": 9, "batch": 3, "overrun": "skip", "buffer": 2, "max_loss": 0.1}
    calls = {"rate": 0.1, "patience": 4, "patience_scv": 0, "max_servers": 1}
    for policy, first, second in (
        ("weighted", {"share": 2.5}, {"tier": 2}),
        ("round-robin", {"quantum": 2}, {"quantum": 0.5}),
        ("accumulating", {"slope": 1, "head_start": 3}, {"slope": 2}),
    ):
        model = classes(
            scan | first, calls | second, {"rate": 0.1} | second, policy=policy, servers=2
        )
        polopt.save(model, tmp_path / f"model{suffix}")
        assert polopt.load(tmp_path / f"model{suffix}") == model


def test_the_new_times_take_units_and_samples_and_defaults_pass_over_what_lacks_them(write):
    write("patience (min)\n1\n2\n6\n", "patience.csv")
    text = """kind = "priority"
    time_unit = "s"
    policy = "accumulating"
    defaults = { service = 1, slope = 1, patience_scv = 0, overrun = "skip" }
    queue = [
      { rate = 0.1, patience = "2 min", head_start = "500 ms" },
      { rate = 0.1, patience = "patience.csv" },
      { period = 10 },
    ]"""
    timeout, sampled, timer = polopt.load(write(text)).queues
    assert (timeout.patience, timeout.patience_scv, timeout.head_start) == (120, 0, 0.5)
    assert sampled.patience.mean == pytest.approx(180)
    assert (timeout.overrun, timer.overrun, timer.patience) == ("queue", "skip", None)


def made_plain(model):
    """The model within the event list's reach: a Poisson stream, and no scv above 1."""
    queues = []
    for queue in model.queues:
        keys = queue.given() | {"arrival_scv": 1, "interarrival": None}
        keys |= {name: 1 for name in ("service_scv", "patience_scv") if keys.get(name, 0) > 1}
        if queue.interarrival:
            keys["rate"] = queue.event_rate
        if model.KIND == "polling" and not queue.joins:
            keys |= {"switchover": 0.1234, "switchover_scv": 0}
        queues.append(keys)
    if not any(queue.rate and not queue.window for queue in model.queues):
        last = {"window": None, "think": 0, "period": None, "phase": 0, "jitter": 0}
        queues[-1] |= last | {"rate": model.queues[-1].event_rate, "overrun": "queue"}
    return model.replace(queues=queues)


def agrees_with_the_event_list(seed):
    model = made_plain(random_model(seed))
    keys = NEW_KEYS | ({"quantum", "buffer"} if model.KIND == "priority" else set())
    if not any(keys & queue.given().keys() for queue in model.queues):
        return False
    return event_list.covers(model) and the_event_list_agrees(
        model, polopt.simulate(model, CUSTOMERS)
    )


def linux_port(*quanta, **keys):
    pairs = zip((0.5, 0.15, 0.15), quanta, strict=True)
    queues = [{"rate": rate, "service_scv": 0, "quantum": size} | keys for rate, size in pairs]
    return classes(*queues, policy="round-robin", rejoin="tail")


@pytest.mark.parametrize(
    "keys",
    [{}, {"buffer": 4, "patience": 8}, {"patience": 2, "batch": 2}],
    ids=["plain", "buffers and patience", "batches and patience"],
)
def test_rejoining_at_the_tail_follows_a_real_list(keys):
    model = linux_port(8, 1, 1, **keys)
    run = polopt.simulate(model, 200_000)
    listed = event_list.simulate(model, 40_000, seed=1)["wait"]
    assert run.wait[0] == pytest.approx(listed[0], rel=0.06)
    assert run.wait[1:].mean() == pytest.approx(listed[1:].mean(), rel=0.06)  # they are alike
    in_place = polopt.simulate(model.replace(rejoin="place"), 200_000)
    assert in_place.wait[0] < 0.93 * run.wait[0]


def test_advice_in_another_form_does_not_ask_to_change_rejoin():
    model = linux_port(1, 1, 1).replace_queues({"q1": {"weight": 9}})
    advice = polopt.optimize(model.replace(goal={"form": "strict"}), 2, customers=20_000)
    assert advice.model.policy == "strict"
    assert "rejoin" not in advice.summary()


def test_advice_meets_its_cap_under_linuxs_rule_and_keeps_that_rule():
    model = linux_port(1, 1, 1).replace_queues({"q0": {"max_wait": 1.5}, "q1": {"weight": 5}})
    advice = polopt.optimize(model, 8, customers=200_000)
    assert (advice.feasible, advice.model.rejoin) == (True, "tail")
    assert polopt.simulate(advice.model, 400_000, seed=5).wait[0] < 1.5 * 1.03


@pytest.mark.parametrize(
    ("policy", "setting", "keys"),
    [
        ("weighted", "share", {"servers": 3}),
        ("round-robin", "quantum", {"servers": 2}),
        ("round-robin", "quantum", {"servers": 2, "rejoin": "tail"}),
        ("accumulating", "slope", {"servers": 20}),
    ],
)
def test_the_schedulers_loop_gives_the_extended_loops_figures(monkeypatch, policy, setting, keys):
    rate = 0.33 * keys["servers"]
    traffic = {"buffer": 3}, {"max_servers": keys["servers"] - 1}, {"buffer": 1, "arrival_scv": 2}
    queues = [each | {"rate": rate, setting: n + 1} for n, each in enumerate(traffic)]
    model = classes(*queues, policy=policy, **keys)
    quick = polopt.simulate(model, 50_000)
    monkeypatch.setattr(PriorityExperiment, "_is_plain_scheduler", False)
    extended = polopt.simulate(model, 50_000)
    assert (quick.wait.tolist(), quick.loss.tolist()) == (
        extended.wait.tolist(),
        extended.loss.tolist(),
    )


@pytest.mark.parametrize("phases", [2, 4, 8])
def test_erlang_services_give_the_pollaczek_khinchine_wait(phases):
    model = classes({"rate": 0.5, "service_scv": 1 / phases})
    run = polopt.simulate(model, 400_000, control=False)
    assert within(run, "wait", [(1 + 1 / phases) / 2])


def test_random_models_against_the_event_list():
    assert sum(map(agrees_with_the_event_list, range(20))) >= 3


@pytest.mark.parametrize(
    ("queue", "keys", "words"),
    [
        ({"share": 2}, {}, "'share' needs policy = \"weighted\""),
        ({}, {"rejoin": "tail"}, "'rejoin' needs policy = \"round-robin\""),
        ({"head_start": 2}, {"policy": "fcfs"}, "'head_start' needs policy"),
        ({"count": 2}, {"policy": "round-robin"}, "'quantum' is required"),
        ({"quantum": 1e-6}, {"policy": "round-robin"}, "a quantum is a time"),
        ({}, {"policy": "weighted", "preemptive": True}, "does not preempt"),
        ({"patience": 2}, {"preemptive": True}, "'patience' and 'preemptive'"),
        ({"buffer": 2}, {"preemptive": True}, "'buffer' and 'preemptive'"),
        ({"overrun": "skip"}, {}, "'overrun' needs a 'period'"),
        ({"patience_scv": 0}, {}, "'patience_scv' needs a 'patience'"),
        ({"patience": 0}, {}, "'patience': must be greater than 0"),
        (
            {"max_servers": 1, "group": "a"},
            {"groups": [{"name": "a", "admission": "gated"}]},
            "'max_servers' does not go with",
        ),
        (
            {"patience": 2, "buffer": 4, "batch": 2, "deadline": 5, "deadline_for": "completion"},
            {},
            "'patience' and 'deadline_for'",
        ),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(queue, keys, words):
    with pytest.raises(polopt.ModelError, match=words):
        classes({"rate": 0.1} | queue, **keys)


@pytest.mark.parametrize("top", ["", 'policy = "weighted"\n'])
def test_a_schedulers_keys_in_a_ring_ask_for_the_other_kind(top, write):
    with pytest.raises(polopt.ModelError, match='needs kind = "priority"'):
        polopt.load(write(top + "queue = [{ rate = 0.1, service = 1, share = 2 }]"))
