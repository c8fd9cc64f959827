import itertools

import numpy as np
import pytest
from helpers import classes, random_classes

import polopt


def subsets(names):
    return [
        each for size in range(1, len(names) + 1) for each in itertools.combinations(names, size)
    ]


@pytest.mark.parametrize("preemptive", [False, True])
def test_a_vertex_is_tight_on_the_prefixes_of_its_order(preemptive):
    model = random_classes(4, 0, preemptive=preemptive)
    region, order = polopt.AchievableRegion(model), ["q3", "q1", "q4", "q2"]
    work = {
        q.name: q.rate * q.service * wait
        for q, wait in zip(model.queues, region.vertex(order), strict=True)
    }
    assert region.quality == "exact"
    for names in subsets(order):
        slack = sum(work[name] for name in names) / region.bound(names) - 1
        assert abs(slack) < 1e-12 if set(names) == set(order[: len(names)]) else slack > 1e-6


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_tightest_set_is_the_one_that_enumeration_finds(seed, preemptive):
    model = random_classes(7, seed, preemptive=preemptive)
    region, rng = polopt.AchievableRegion(model), np.random.default_rng(seed)
    targets = dict(
        zip(
            model.names[:6],
            region.vertex(rng.permutation(model.names).tolist()) * rng.uniform(0.6, 1.8, 7),
            strict=False,
        )
    )
    loads = {queue.name: queue.rate * queue.service for queue in model.queues}
    factors = {
        names: region.bound(names) / sum(loads[n] * targets[n] for n in names)
        for names in subsets(list(targets))
    }
    found = region.check(targets)
    assert found.classes == max(factors, key=factors.get)
    assert found.factor == pytest.approx(max(factors.values()))
    assert bool(found) == (found.factor <= 1)


def test_it_does_not_claim_a_region_where_the_law_fails():
    region = polopt.AchievableRegion(
        classes({"rate": 0.3, "service_scv": 0}, {"rate": 0.3}, preemptive=True)
    )
    assert region.quality == "approximate"
    with pytest.raises(polopt.ModelError, match="exponential"):
        region.check([1, 1])


def test_supermodularity_is_checked_for_renewal_arrivals():
    def region(scv, *others):
        return polopt.AchievableRegion(
            classes({"rate": 0.3, "arrival_scv": scv, "service_scv": 0}, *others)
        )

    assert region(0.5, {"rate": 0.3}).supermodular
    mixed = [
        region(
            0,
            {"rate": rate, "service": 0.3 / rate, "arrival_scv": scv, "service_scv": 0},
            {"rate": 0.1},
        )
        for rate in (0.03, 3)
        for scv in (0, 10)
    ]
    for each in mixed:
        b = {frozenset(names): each.bound(names) for names in [(), *subsets(each.names)]}
        assert each.supermodular == all(
            b[x] + b[y] <= b[x | y] + b[x & y] + 1e-9 for x in b for y in b
        )
