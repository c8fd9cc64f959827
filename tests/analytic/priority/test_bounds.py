import itertools
import math

import numpy as np
import pytest
from helpers import classes

import polopt
from polopt.analytic.priority import bounds
from polopt.arrays.classes import Rule

HARD = {"service_scv": 0, "phase": "random", "max_late": 0}


def timers(*queues, **keys):
    fixed = [{"service_scv": 0} if np.isscalar(q.get("service", 1)) else {} for q in queues]
    return classes(*(a | b for a, b in zip(fixed, queues, strict=True)), **keys).to_arrays()


def random_timers(size, seed, load=0.85, **keys):
    rng = np.random.default_rng(seed)
    periods, batches = 10 ** rng.uniform(1, 1.8, size), rng.integers(1, 3, size)
    services = load * rng.dirichlet(np.full(size, 3.0)) * periods / batches
    queues = [
        HARD
        | {"period": p, "service": s, "batch": int(n), "jitter": p * rng.choice([0, 0.3])}
        | {
            "deadline": p * rng.uniform(0.5, 1.6),
            "deadline_for": rng.choice(["wait", "completion"]),
        }
        for p, s, n in zip(periods, services, batches, strict=True)
    ]
    return classes(*queues, **keys)


def worst_schedule(arrays, index):
    """The longest wait and completion, run event by event from the worst start: all fire at once
    and then as early as they can, just after the longest lower service has begun."""
    sources, services = arrays.sources, arrays.services
    pending = [
        [i, max(n * sources.period[i] - sources.jitter[i], 0), services[i]]
        for i in range(index + 1)
        for n in range(int(1500 / sources.period[i]))
        for _ in range(int(arrays.batches[i]))
    ]
    now, completion = 0 if arrays.preemptive else services[index + 1 :].max(initial=0), 0
    while job := next((each for each in pending if each[1] <= now), None):
        higher = [each[1] for each in pending if each[0] < job[0]] if arrays.preemptive else []
        if (stop := min(higher, default=math.inf)) < now + job[2]:
            now, job[2] = stop, job[2] - (stop - now)
            continue
        now += job[2]
        pending.remove(job)
        completion = max(completion, now - job[1]) if job[0] == index else completion
    return completion - services[index], completion


def test_the_first_event_of_a_busy_period_is_not_always_the_worst():
    model = classes(
        *(HARD | {"period": p, "deadline": d} for p, d in ((2.5, 1.5), *[(3.5, 2.25)] * 2))
    )
    assert bounds.wait_bounds(model.to_arrays()).tolist() == [1, 2, 2.5]
    assert bounds.safe_order(model.to_arrays()) is None
    assert "can wait 2.5" in bounds.why_no_order(model.to_arrays())


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_strict_orders_bound_is_attained(seed, preemptive):
    arrays = random_timers(4, seed, preemptive=preemptive).to_arrays()
    waits, completions = np.array([worst_schedule(arrays, index) for index in range(4)]).T
    assert bounds.wait_bounds(arrays) == pytest.approx(waits)
    assert bounds.wait_bounds(arrays, np.ones(4, dtype=bool)) == pytest.approx(completions)


GATE = {"groups": [{"name": "a"}, {"name": "b", "admission": "gated"}]}
MIX = [{"order": order, "probability": 0.5} for order in (["q1", "q2", "q3"], ["q3", "q1", "q2"])]


@pytest.mark.parametrize(
    ("keys", "extras"),
    [
        ({"policy": "fcfs"}, [{}] * 3),
        ({"policy": "mix", "mix": MIX, "preemptive": True}, [{}] * 3),
        ({"policy": "accumulating"}, [{"slope": 1}, {"slope": 0.3}, {"slope": 1, "tier": 2}]),
        (GATE, [{"group": "a"}, {"group": "b"}, {"group": "b"}]),
        ({"servers": 2}, [{"batch": 3}] * 3),
        ({}, [{"window": 2, "think": 15}, {"window": 1}, {}]),
    ],
)
def test_no_simulated_wait_exceeds_its_bound(keys, extras):
    queues = [
        q.given() | extra for q, extra in zip(random_timers(3, 2, 0.6).queues, extras, strict=True)
    ]
    limits = bounds.wait_bounds(classes(*queues, **keys).to_arrays())
    assert np.isfinite(limits).all()
    timed = [
        q | {"deadline": limit + 1e-6, "deadline_for": "wait", "max_late": None}
        for q, limit in zip(queues, limits, strict=True)
    ]
    assert not polopt.simulate(classes(*timed, **keys), 200_000).columns["late"].any()


def test_under_fcfs_the_last_of_those_who_come_together_waits_for_the_rest():
    arrays = timers(*({"period": 20, "service": s} for s in (1, 2, 4)), policy="fcfs")
    assert bounds.wait_bounds(arrays).tolist() == [6, 5, 3]


def test_a_full_load_of_timers_still_has_a_bound():
    arrays = timers({"period": 2}, {"period": 2, "jitter": 0.5})
    assert 1.5 <= bounds.wait_bounds(arrays)[1] <= 3


@pytest.mark.parametrize("seed", range(12))
def test_a_safe_order_is_found_whenever_there_is_one(seed):
    arrays = random_timers(4, seed, 0.75, preemptive=seed % 2 == 1).to_arrays()

    def is_safe(order):
        found = bounds.wait_bounds(arrays.under(Rule.mix(order)), arrays.stakes.by_completion)
        return (found <= arrays.stakes.deadline).all()

    order = bounds.safe_order(arrays)
    assert (order is not None) == any(map(is_safe, itertools.permutations(range(4))))
    assert (order is None) == bool(bounds.why_no_order(arrays))
    if order is not None:
        assert is_safe(order)
        assert (bounds.safe_order(arrays.under(Rule.mix(order))) == order).all()


def test_two_hundred_classes_get_a_safe_order():
    periods = np.geomspace(5000, 10, 200)
    queues = [HARD | {"period": p, "service": p * 0.004, "deadline": p} for p in periods]
    arrays = classes(*queues, preemptive=True).to_arrays()
    assert (bounds.wait_bounds(arrays) > periods).any()
    assert (bounds.wait_bounds(arrays.under(Rule.mix(bounds.safe_order(arrays)))) <= periods).all()


def test_random_traffic_below_a_timer_only_blocks_it():
    arrays = timers({"rate": 0.1, "service": [1, 3]}, HARD | {"period": 10, "deadline": 3})
    assert bounds.safe_order(arrays).tolist() == [1, 0]
    assert bounds.wait_bounds(arrays.under(Rule.mix([1, 0]))).tolist() == [math.inf, 3]


@pytest.mark.parametrize(
    ("queues", "words"),
    [
        (({"period": 9}, {"rate": 0.1}), "customers of 'q2'"),
        (({"rate": 0.1}, {"period": 9}), "held up, and any number of customers of 'q1'"),
        (({"period": 9}, {"period": 9}, {"period": 9, "service_scv": 1}), "a service of 'q3'"),
        (({"period": 9, "batch": 2, "batch_dist": "geometric"}, {"period": 9}), "geometric"),
        (({"period": 9}, {"period": 9, "service": [1, 1, 1, 9]}), "is 1.11"),
    ],
)
def test_a_missing_bound_is_explained(queues, words):
    arrays = timers(*queues)
    assert bounds.wait_bounds(arrays)[1] == math.inf
    assert words in bounds.why_unbounded(arrays, 1)
