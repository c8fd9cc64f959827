"""Timers, windows, lines, quanta, rest and servers, against closed forms and an event list."""

import math

import event_list
import numpy as np
import pytest
from helpers import assert_within_interval, classes, ring, warns

import polopt

CONSTANT = {"service_scv": 0}
RUN = 300_000


def test_writes_wait_behind_a_scan_that_fires_all_at_once():
    reads = {"period": 60, "batch": 132, "service": 0.35, **CONSTANT}
    model = classes({"rate": 0.01, "service": 0.35, **CONSTANT}, reads, policy="fcfs")
    result = polopt.evaluate(model)
    assert (result.quality, warns(result, "short simulation")) == ("simulated", True)
    assert_within_interval(result, [17.9, 22.925])
    assert result.columns["completion"][1] == pytest.approx(46.2, abs=0.01)


def test_a_deadline_on_completion_counts_events():
    scrape = {"period": 60, "batch": 47, "service": 0.25, "deadline": 10, "max_late": 0.15}
    on_wait = polopt.simulate(ring(scrape | CONSTANT), RUN)
    assert on_wait.columns["late"] == pytest.approx([6 / 47])
    model = ring(scrape | CONSTANT | {"deadline_for": "completion"})
    run = polopt.simulate(model, RUN)
    assert (run.columns["completion"][0], run.columns["late"][0]) == pytest.approx((11.75, 1))
    assert not polopt.optimize(model, 8, customers=50_000).feasible


def test_a_resting_machine_changes_over_only_for_a_job():
    jobs = [{"rate": rate, "service": 10, **CONSTANT} for rate in (0.02, 0.002, 0.002)]
    walking = ring(*jobs, switchover_matrix=[[0, 20, 10], [20, 0, 15], [10, 15, 0]])
    assert warns(polopt.evaluate(walking), 'idle = "stay"')
    assert polopt.evaluate(walking.replace(idle="stay")).wait == pytest.approx(
        [6.9, 22.6, 14.5], 0.02
    )


def test_a_lone_resting_queue_never_pays_its_switchover():
    model = ring({"rate": 0.5, "switchover": 9, "limit": 1}, idle="stay")
    assert_within_interval(polopt.simulate(model, RUN), [1.0])


@pytest.mark.parametrize("scv", [0, 1])
def test_deficit_round_robin_shares_time_as_the_quanta(scv):
    sizes, quanta = np.array([41, 2.56]), np.array([22, 48])
    queues = [
        {"service": b, "quantum": q, "window": 50, "service_scv": scv}
        for b, q in zip(sizes, quanta, strict=True)
    ]
    run = polopt.simulate(ring(*queues), RUN)
    assert run.columns["throughput"] * sizes == pytest.approx(
        quanta / 70, rel=0.02 if scv else 1e-3
    )


@pytest.mark.parametrize(("build", "servers"), [(ring, 1), (classes, 1), (classes, 3)])
def test_the_finite_source_queue(build, servers):
    """Its means depend on the thinking time through its mean alone."""
    clients, think = 8, 3.0
    weights = np.cumprod(
        [1, *((clients - n) / think / min(n + 1, servers) for n in range(clients))]
    )
    present = np.arange(clients + 1) @ weights / weights.sum()
    throughput = (clients - present) / think
    keys = {"servers": servers} if servers > 1 else {}
    run = polopt.simulate(build({"window": clients, "think": think}, **keys), RUN)
    assert_within_interval(run, [present / throughput - 1])
    assert_within_interval(run, [throughput], "throughput")
    assert_within_interval(run, [1 / throughput], "completion")


def test_instants_that_should_coincide_do():
    """Three services of 0.1 end as the first class fires, so it is present and goes next."""
    timers = {"period": 0.7, "service": 0.1, **CONSTANT}
    model = classes(timers | {"phase": 0.3}, timers | {"batch": 5})
    for each in (model, model.replace_queues({"q1": {"deadline": 0}})):
        run = polopt.simulate(each, 50_000)
        assert run.wait == pytest.approx([0, (0 + 0.1 + 0.2 + 0.4 + 0.5) / 5], abs=1e-12)
    assert run.columns["late"][0] == 0


def test_timers_that_fill_the_server_exactly_are_stable():
    for build in (ring, classes):
        model = build({"period": 1.2, "batch": 12, "service": 0.1, **CONSTANT})
        assert polopt.simulate(model, 50_000).columns["completion"] == pytest.approx([1.2])


@pytest.mark.parametrize(
    ("model", "shortest"),
    [
        (ring({"period": 10, "batch": 47, "service": 0.25, **CONSTANT}), 11.75),
        (classes({"period": 10, "batch": 8, **CONSTANT}, {"rate": 0.5}, policy="fcfs"), 16),
        (ring({"period": 10, "batch": 4, "limit": 1, "switchover": 2, **CONSTANT}), 12),
        (classes({"period": 10, "batch": 5, "window": 1, "think": 1.01, **CONSTANT}), 10.05),
    ],
)
def test_a_scan_that_overruns_its_period_is_told_the_shortest_that_would_do(model, shortest):
    run = polopt.simulate(model, RUN)
    assert not run.stable[0]
    assert run.columns["completion"][0] == math.inf
    (told,) = (w.rpartition(" ")[2].rstrip(".") for w in run.warnings if "shortest period" in w)
    assert float(told) == pytest.approx(shortest, rel=2e-3)
    eased = model.replace_queues({"q1": {"period": 1.02 * shortest}})
    assert polopt.simulate(eased, RUN).stable.all()


def test_a_source_that_never_runs_dry_can_starve_the_others():
    for build in (ring, classes):
        run = polopt.simulate(build({"window": 2}, {"rate": 0.1}), 50_000)
        assert run.stable.tolist() == [True, False]
        assert warns(run, "never runs dry")


def test_intervals_cover_when_the_traffic_is_wholly_periodic():
    """With random phases the lower of two unit jobs every 4 waits 1 / 8. A walker that is away
    for 1 finds a lone timer after a half, at an offset that each run keeps for ever."""
    timer = {"period": 4, **CONSTANT}
    cases = {
        1 / 8: classes(timer, timer | {"phase": "random"}),
        1 / 2: ring(timer | {"switchover": 1}),
    }
    for truth, model in cases.items():
        runs = [polopt.simulate(model, 10_000, seed) for seed in range(20)]
        assert sum(abs(run.wait[-1] - truth) <= run.columns["wait_ci"][-1] for run in runs) >= 17


def test_slowly_beating_timers_are_seen_at_every_offset():
    """The second fires later by each of 10,000 offsets in turn, and waits out the first's job."""
    model = classes({"period": 4, **CONSTANT}, {"period": 4.0004, **CONSTANT})
    truth = np.maximum(1 - 0.0004 * np.arange(10_000), 0).mean()
    assert polopt.simulate(model, 10**6).wait[1] == pytest.approx(truth)
    short = polopt.simulate(model, 20_000)
    assert abs(short.wait[1] - truth) < 2 * short.columns["wait_ci"][1] < 0.25


WALK = {"switchover": 0.37}
RANDOM = {
    "a scan that joins a limited line": ring(
        {"rate": 0.1, "limit": 2, **WALK},
        {"period": 20, "batch": 6, "window": 2, "think": 0.5, "joins": "q1"},
        {"period": 5, "jitter": 4, "discipline": "gated", **WALK},
    ),
    "a full buffer that holds a window back": ring(
        {"rate": 0.1, "batch": 3, "batch_dist": "geometric", "buffer": 3, "limit": 2, **WALK},
        {"window": 3, "think": 6, "batch": 4, "joins": "q1"},
        {"period": 9, "batch": 2, "joins": "q1"},
    ),
    "quanta on a resting server": ring(
        {"rate": 0.08, "batch": 3, "quantum": 0.8, **WALK},
        {"window": 1, "think": 4, "hold_time": 1, **WALK},
        {"rate": 0.1, "window": 1, "quantum": 3},
        idle="stay",
        order=["q1", "q2", "q1", "q3"],
    ),
    "batches and windows on two servers": classes(
        {"rate": 0.12, "batch": 3, "window": 2},
        {"period": 6, "batch": 3, "jitter": 1},
        {"window": 2, "think": 3, "batch": 2},
        servers=2,
    ),
    "slopes": classes(
        {"period": 7, "batch": 2, "slope": 3},
        {"rate": 0.15, "batch": 2, "slope": 1},
        policy="accumulating",
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_random_systems_agree_with_an_event_list(name):
    run = polopt.simulate(RANDOM[name], RUN, control=False)
    plain = [event_list.simulate(RANDOM[name], 4000, 200, seed) for seed in range(10)]
    for key in ("wait", "completion", "throughput", "loss"):
        values = np.array([each[key] for each in plain])
        error = np.hypot(values.std(axis=0, ddof=1) / math.sqrt(10), run.columns[f"{key}_ci"] / 2)
        assert (error <= 0.04 * run.columns[key] + 1e-3).all(), key
        assert (np.abs(values.mean(axis=0) - run.columns[key]) <= 4 * error + 1e-3).all(), key


@pytest.mark.parametrize("seed", range(8))
def test_deterministic_schedules_equal_an_event_list_in_exact_fractions(seed):
    rng = np.random.default_rng(seed)
    timers = [
        {
            "period": rng.choice([1.2, 1.8, 3.6]),
            "phase": rng.integers(4) / 10,
            "service": rng.integers(1, 3) / 10,
            "batch": rng.integers(1, 3),
            "window": rng.choice([1, 5]),
            "think": rng.integers(2) / 10,
            **CONSTANT,
        }
        for _ in range(3)
    ]
    model = classes(*timers, policy=["strict", "fcfs"][seed % 2])
    run, plain = polopt.simulate(model, 5000), event_list.simulate(model, 36, 36.05)
    assert run.wait == pytest.approx(plain["wait"], abs=1e-9)
    assert run.columns["completion"] == pytest.approx(plain["completion"], abs=1e-9)


def test_preemption_of_a_timer_by_a_timer():
    model = classes(
        {"period": 2, **CONSTANT}, {"period": 8, "service": 2.5, **CONSTANT}, preemptive=True
    )
    run = polopt.simulate(model, 5000)
    assert run.columns["completion"] == pytest.approx([1, 5.5])


@pytest.mark.parametrize("dist", ["fixed", "geometric"])
def test_poisson_batches_complete_as_the_exact_methods_say(dist):
    batch = {"rate": 0.08, "batch": 3, "batch_dist": dist}
    for model in (classes(batch, batch), ring(batch | WALK, batch | {"discipline": "gated"})):
        exact = polopt.evaluate(model)
        assert exact.quality == "exact"
        assert_within_interval(
            polopt.simulate(model, 10**6, control=False), exact.columns["completion"], "completion"
        )


def test_never_late_is_met_only_by_a_proof():
    timer = {"period": 10, "limit": 1, "switchover": 0.5, "deadline": 3, "max_late": 0, **CONSTANT}
    proven = polopt.optimize(ring(timer, timer), 8, customers=20_000)
    assert proven.feasible
    assert (proven.after.columns["wait_bound"] <= 3).all()
    rare = {"rate": 1e-9, "limit": 1, "service": 0.01}
    unproven = polopt.optimize(ring(timer, rare), 8, customers=20_000)
    assert (unproven.feasible, unproven.after.columns["late"][0]) == (False, 0)
    assert "needs a proof" in unproven.verdict
