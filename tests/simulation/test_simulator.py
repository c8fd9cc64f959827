import math
import tracemalloc
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_within_interval, classes, ring, warns
from scipy import stats

import polopt
from polopt.arrays.times import Time
from polopt.simulation.kernels.streams import Streams, first_variates
from polopt.simulation.starts import Starts


@pytest.mark.parametrize(
    ("scv", "law"),
    [(1, stats.expon()), (0.25, stats.gamma(4, scale=0.25)), (0.8, stats.gamma(1.25, scale=0.8))],
)
def test_variates_follow_their_distribution_and_streams_are_independent(scv, law):
    source = Streams.of([Time(1, scv)] * 2, [1, 1]).open(Starts(0, range(1), (), 3, 0).counters)
    first, second = first_variates(source, np.tile([0, 1], 200_000)).reshape(-1, 2).T
    assert stats.kstest(first, law.cdf).pvalue > 1e-3
    assert abs(np.corrcoef([first[1:], first[:-1], second[1:]])[0, 1:]).max() < 0.01


@pytest.mark.parametrize("scv", [0, 0.3, 1, 4])
def test_pollaczek_khinchine(scv):
    assert_within_interval(
        polopt.simulate(ring({"rate": 0.7, "service_scv": scv})), 0.7 * (1 + scv) / 0.6
    )


def test_m_m_1_percentiles_and_lateness():
    run = polopt.simulate(ring({"rate": 0.4, "deadline": 3}), 5_000_000)
    assert run.columns["wait_p50"][0] == 0
    assert run.columns["wait_p99"][0] == pytest.approx(math.log(40) / 0.6, rel=0.01)
    assert_within_interval(run, 0.4 * math.exp(-1.8), "late")


@pytest.mark.parametrize("load", [0.8, 1.5])
def test_m_m_1_k_loss_and_throughput(load):
    law = load ** np.arange(5) / (load ** np.arange(5)).sum()
    run = polopt.simulate(ring({"rate": load, "buffer": 3, "limit": 1}))
    assert_within_interval(run, law[-1], "loss")
    assert run.columns["throughput"][0] == pytest.approx(1 - law[0], rel=0.005)


def test_the_part_of_a_batch_that_fits_is_kept():
    run = polopt.simulate(ring({"rate": 1e-4, "batch": 5, "buffer": 2, "service_scv": 0}))
    assert (run.loss[0], run.wait[0]) == pytest.approx((0.6, 0.5), abs=1e-3)


def test_a_one_limited_ring_and_its_share_of_full_visits():
    model = ring({"count": 10, "rate": 0.07, "switchover": 0.1, "limit": 1})
    run = polopt.simulate(model, 4_000_000, control=False)
    assert_within_interval(run, polopt.evaluate(model, "baba").wait)
    assert run.columns["at_limit"] == pytest.approx([0.07 / 0.3] * 10, rel=0.01)


@pytest.mark.parametrize("scv", [0, 1])
def test_skipping_empty_rotations_changes_nothing(scv):
    model = ring(
        {"count": 4, "rate": 0.001, "service": 0.01, "switchover": 0.5, "switchover_scv": scv}
    )
    run = polopt.simulate(model, 500_000, control=False)
    assert_within_interval(run, polopt.evaluate(model).wait)
    assert run.cycle["mean"] == pytest.approx(2, rel=1e-3)
    assert run.cycle["p99"] == pytest.approx(
        stats.gamma(4, scale=0.5).ppf(0.99) if scv else 2, rel=0.01
    )


def plain_simulation(queues, horizon):
    """A ring with explicit queues, exponential times and constant walks, sharing no code."""
    rng = np.random.default_rng(0)
    upcoming, waiting = [0.0] * len(queues), [deque() for _ in queues]
    waits, lost, now = [[] for _ in queues], [0] * len(queues), 0.0

    def take_in(i):
        while upcoming[i] <= now:
            for _ in range(queues[i].get("batch", 1)):
                if len(waiting[i]) < queues[i].get("buffer", math.inf):
                    waiting[i].append(upcoming[i])
                else:
                    lost[i] += 1
            upcoming[i] += rng.exponential(1 / queues[i]["rate"])

    while now < horizon:
        for i, queue in enumerate(queues):
            take_in(i)
            left, start = (
                min(
                    queue.get("limit", math.inf),
                    len(waiting[i]) if "discipline" in queue else math.inf,
                ),
                now,
            )
            while waiting[i] and left > 0 and now - start <= queue.get("hold_time", math.inf):
                waits[i].append(now - waiting[i].popleft())
                now, left = now + rng.exponential(), left - 1
                take_in(i)
            now += queue["switchover"]
    return [np.mean(each) for each in waits], [
        n / (n + len(each)) for n, each in zip(lost, waits, strict=True)
    ]


def test_limits_hold_times_and_buffers_together_match_a_plain_simulator():
    queues = [
        {
            "rate": 0.1,
            "batch": 3,
            "buffer": 5,
            "limit": 2,
            "discipline": "gated",
            "switchover": 0.3,
        },
        {"rate": 0.3, "buffer": 3, "hold_time": 1.5, "switchover": 0.3},
        {"rate": 0.15, "limit": 3, "hold_time": 4, "switchover": 0.3},
    ]
    waits, losses = plain_simulation(queues, 400_000)
    run = polopt.simulate(ring(*queues))
    assert run.wait == pytest.approx(waits, rel=0.025)
    assert run.loss == pytest.approx(losses, rel=0.05)


@pytest.mark.parametrize(
    "model",
    [
        ring({"rate": 0.5, "switchover": 0.2}, {"rate": 0.1, "batch": 3, "discipline": "gated"}),
        classes({"rate": 0.5}, {"rate": 0.3}),
    ],
    ids=["ring", "priority"],
)
def test_intervals_cover_at_about_the_stated_rate(model):
    exact = polopt.evaluate(model).wait
    with ThreadPoolExecutor(1) as one:
        runs = [
            polopt.simulate(model, 60_000, seed, executor=one, control=False) for seed in range(200)
        ]
    covered = np.mean([np.abs(run.wait - exact) <= run.columns["wait_ci"] for run in runs])
    assert 0.91 <= covered <= 0.98


def test_a_seed_gives_the_same_numbers_on_any_number_of_cores():
    model = ring({"count": 3, "rate": 0.2, "switchover": 0.1, "switchover_scv": 0.5, "buffer": 4})
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(5) as five:
        runs = [polopt.simulate(model, 200_000, 7, executor=each).to_dict() for each in (one, five)]
    assert runs[0] == runs[1]
    assert runs[0] != polopt.simulate(model, 200_000, 8).to_dict()


def test_designs_are_compared_on_common_numbers():
    def gain(seed):
        designs = (
            ring({"rate": 0.4, "limit": limit, "switchover": 0.1}, {"rate": 0.4, "switchover": 0.1})
            for limit in (8, 9)
        )
        before, after = (
            polopt.simulate(design, 100_000, seed, control=False) for design in designs
        )
        return before.wait[0] - after.wait[0], before.columns["wait_ci"][0]

    gains, widths = np.transpose([gain(seed) for seed in range(10)])
    assert gains.std() < widths.mean() / 6


def test_it_runs_to_a_precision_or_says_that_it_could_not():
    model = ring({"rate": 0.8})
    run = polopt.simulate(model, precision=0.004)
    assert run.columns["wait_ci"][0] <= 0.004 * run.wait[0]
    assert warns(polopt.simulate(model, 10_000, precision=0.004), "short of")


def test_memory_does_not_grow_with_the_run():
    model = ring({"rate": 0.9, "limit": 1, "switchover": 1}, {"rate": 0.05})
    polopt.simulate(model, 1000)
    peaks = []
    for customers in (100_000, 150_000_000):
        tracemalloc.start()
        with ThreadPoolExecutor(1) as executor:
            polopt.simulate(model, customers, executor=executor)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 5e6


@pytest.mark.parametrize("discipline", ["exhaustive", "gated"])
def test_a_runaway_visit_ends_with_a_diagnosis(discipline):
    run = polopt.simulate(
        ring({"rate": 1.5, "discipline": discipline, "switchover": 0.1}, {"rate": 0.1})
    )
    assert not run.stable.any()
    assert run.cycle["mean"] == math.inf
    assert warns(run, "not below 1")


@pytest.mark.parametrize(("rate", "stable"), [(0.2, True), (0.45, False)])
def test_beside_a_full_buffer_stability_is_judged_from_the_run(rate, stable):
    run = polopt.simulate(
        ring({"rate": 2, "limit": 1, "buffer": 3, "switchover": 0.5}, {"rate": rate, "limit": 1})
    )
    assert run.stable.tolist() == [True, stable]


def test_an_overload_is_seen_in_a_run_shorter_than_its_warm_up():
    model = ring(
        {"rate": 0.023, "batch": 20, "limit": 8},
        {"rate": 0.81, "buffer": 50, "discipline": "gated", "switchover": 1},
    )
    assert polopt.simulate(model, 20_000).stable.tolist() == [False, True]


def test_a_deep_overloaded_buffer_is_stable():
    run = polopt.simulate(
        ring({"rate": 10, "service": 0.1, "switchover": 1, "limit": 1, "buffer": 500})
    )
    assert_within_interval(run, 500 * 1.1 - 0.1)


@pytest.mark.parametrize(
    "gaps",
    [
        {},
        {"arrival_scv": 0},
        {"arrival_scv": 0.3},
        {"arrival_scv": 5},
        {"rate": None, "interarrival": [100, 900]},
    ],
    ids=str,
)
def test_many_rare_queues_bring_their_rate_and_no_more(gaps):
    run = polopt.simulate(classes({"count": 400, "rate": 0.002, **gaps}, policy="fcfs"), 50_000)
    assert run.columns["throughput"].sum() == pytest.approx(0.8, rel=0.03)


def test_it_warns_of_a_run_that_is_too_short():
    assert warns(polopt.simulate(ring({"rate": 0.9995}), 100_000), "too short")
    assert warns(polopt.simulate(ring({"rate": 0.5}, {"rate": 1e-6}), 100_000), "Fewer than")


def test_a_ring_with_no_traffic_still_has_a_rotation():
    run = polopt.simulate(ring({"count": 3, "rate": 0, "switchover": 2}))
    assert run.stable.all()
    assert run.cycle["mean"] == pytest.approx(6)
