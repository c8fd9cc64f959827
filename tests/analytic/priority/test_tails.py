import math

import numpy as np
import pytest
from helpers import classes, random_classes, warns
from scipy import stats

import polopt
from polopt.analytic.priority import tails

THREE = (
    {"rate": 0.2, "service": 1, "deadline": 3},
    {"rate": 0.1, "service": 2, "service_scv": 0.5, "deadline": 6},
    {"rate": 0.3, "service": 1, "service_scv": 2, "deadline": 12},
)
MIX = [
    {"order": ["q1", "q2", "q3"], "probability": 0.3},
    {"order": ["q3", "q2", "q1"], "probability": 0.7},
]
POLICIES = {
    "strict": ({}, [{}] * 3),
    "preemptive": ({"preemptive": True}, [{}] * 3),
    "fcfs": ({"policy": "fcfs"}, [{}] * 3),
    "mix": ({"policy": "mix", "mix": MIX}, [{}] * 3),
    "preemptive mix": ({"policy": "mix", "mix": MIX, "preemptive": True}, [{}] * 3),
    "slopes": ({"policy": "accumulating"}, [{"slope": 1}, {"slope": 0.5}, {"slope": 0.2}]),
    "tiers": (
        {"policy": "accumulating"},
        [{"slope": 1}, {"slope": 4}, {"slope": 1, "tier": 2}],
    ),
}
BATCHES = [
    {"rate": 0.05, "batch": 3},
    {"rate": 0.04, "batch": 2, "batch_dist": "geometric"},
    {"rate": 0.15, "batch": 2},
]
SAMPLES = np.random.default_rng(0).lognormal(-0.3, 0.8, 500)


def three(policy, *changes):
    keys, extras = POLICIES[policy]
    queues = [queue | extra for queue, extra in zip(THREE, extras, strict=True)]
    for change in changes:
        each = change if isinstance(change, list) else [change] * 3
        queues = [queue | own for queue, own in zip(queues, each, strict=True)]
    sampled = [q for q in queues if not np.isscalar(q["service"])]
    for queue in sampled:
        queue.pop("service_scv", None)
    return classes(*queues, **keys)


def late(model):
    return tails.late_shares(model.to_arrays())


def assert_as_simulated(model, customers=1_000_000):
    result, run = polopt.evaluate(model), polopt.simulate(model, customers, control=False)
    assert result.quality == "exact"
    for key in ("late", "wait", "completion"):
        gap = np.abs(result.columns[key] - run.columns[key])
        assert (gap <= 2 * run.columns[f"{key}_ci"] + 1e-5).all(), key
    assert run.columns["late_ci"].max() < 0.01
    assert result.columns["wait_p95"] == pytest.approx(run.columns["wait_p95"], rel=0.05)


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_has_the_simulated_tails(policy):
    assert_as_simulated(three(policy))


@pytest.mark.parametrize(
    ("policy", "changes"),
    [
        ("slopes", [{"service_scv": 0}]),
        ("preemptive", [{"service_scv": 0, "deadline": 2.001}]),
        ("preemptive", [{"service_scv": 0, "deadline": 2.999, "deadline_for": "completion"}]),
        ("strict", [[{"service": SAMPLES}, {"service": [1, 1, 4]}, {}]]),
        ("preemptive", [[{"service": [0.5, 1.7]}, {"service": SAMPLES}, {}], {"deadline": 1.71}]),
        ("slopes", [BATCHES]),
        ("mix", [BATCHES, {"deadline_for": "completion"}]),
        ("slopes", [BATCHES, {"service_scv": 0, "deadline": 4.001, "deadline_for": "completion"}]),
        ("preemptive", [BATCHES, {"service_scv": 0, "deadline": 1.999}]),
    ],
)
def test_constants_samples_and_batches_have_the_simulated_tails(policy, changes):
    assert_as_simulated(three(policy, *changes))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("batches", [{}, BATCHES])
def test_the_transforms_have_the_means_of_the_formulas(policy, batches):
    model = three(policy, batches)
    laws, columns, s = polopt.DistributionalLaws(model), polopt.evaluate(model).columns, 1e-7
    assert (1 - laws.wait_transform(s).real) / s == pytest.approx(columns["wait"], rel=1e-5)
    assert (1 - laws.sojourn_transform(s).real) / s == pytest.approx(
        columns["completion"], rel=1e-5
    )


def test_m_m_1_tails_are_exponential():
    times = np.array([0, 0.1, 5, 40])
    laws = polopt.DistributionalLaws(classes({"rate": 0.8}))
    assert laws.survival(times)[0] == pytest.approx(0.8 * np.exp(-0.2 * times), abs=2e-6)
    assert laws.survival(times, completion=True)[0] == pytest.approx(np.exp(-0.2 * times), abs=2e-6)


def test_m_d_1_follows_erlangs_formula_even_at_its_kinks():
    def beyond(t):
        terms = [
            (0.6 * (k - t)) ** k / math.factorial(k) / math.exp(0.6 * (k - t)) for k in range(9)
        ]
        return 1 - 0.4 * sum(terms[: int(t) + 1])

    times = [0.5, 0.99, 1, 1.01, 2, 3.5, 6]
    laws = polopt.DistributionalLaws(classes({"rate": 0.6, "service_scv": 0}))
    expected = [beyond(t) for t in times]
    assert laws.survival(times)[0] == pytest.approx(expected, abs=2e-4)
    assert laws.survival([0.999, *np.add(times, 1)], completion=True)[0] == pytest.approx(
        [1, *expected], abs=4e-4
    )
    assert laws.survival(1, completion=True) == pytest.approx([0.6], abs=1e-3)


def test_a_preempted_wait_jumps_at_each_constant_service():
    """A rare class finds the server free, and is then interrupted for exactly one service."""
    model = classes(
        {"rate": 0.3, "service_scv": 0}, {"rate": 1e-9, "service_scv": 0}, preemptive=True
    )
    laws = polopt.DistributionalLaws(model)
    before, at = laws.survival([1 - 1e-6, 1])[1]
    assert before - at == pytest.approx(0.7 * 0.3 * math.exp(-0.3 * 2), abs=1e-5)
    assert laws.wait_percentiles(1 - (before + at) / 2)[1] == 1


def test_the_last_samples_of_a_service_are_steps_in_its_completion():
    laws = polopt.DistributionalLaws(classes({"rate": 1e-9, "service": SAMPLES}))
    times = np.linspace(0.2, 4, 12)
    expected = (times[:, None] < SAMPLES).mean(axis=1)
    assert laws.survival(times, completion=True)[0] == pytest.approx(expected, abs=1e-6)


def test_a_lognormal_service_keeps_its_mean_wait():
    model = classes({"rate": 0.4, "service": stats.lognorm(1, scale=0.6)}, {"rate": 0.3})
    times = np.geomspace(1e-3, 1e3, 40)
    tail = polopt.DistributionalLaws(model).survival(times)
    assert np.trapezoid(tail * times, np.log(times)) == pytest.approx(
        polopt.evaluate(model).wait, rel=2e-3
    )


def test_triage_with_a_slope_of_0_31():
    queues = ({"deadline": 60, "slope": 1}, {"deadline": 120, "slope": 0.31})
    model = classes(*(q | {"rate": 0.0415, "service": 10} for q in queues), policy="accumulating")
    assert late(model) == pytest.approx([0.1433, 0.1957], abs=5e-5)


@pytest.mark.parametrize("seed", range(8))
def test_percentiles_invert_the_tails_at_any_load_and_scale(seed):
    rng = np.random.default_rng(seed)
    model = random_classes(4, seed, load=[0.3, 0.9, 0.99, 0.9999][seed % 4])
    unit = 10.0 ** rng.integers(-6, 6)
    queues = [
        {"rate": q.rate / k / unit, "service": q.service * k * unit, "service_scv": scv, "slope": c}
        for q, k, scv, c in zip(
            model.queues, 100 ** rng.random(4), [0, 0.3, 1, 20], 1e-3 ** rng.random(4), strict=True
        )
    ]
    arrays = classes(*queues, policy="accumulating").to_arrays()
    waits = tails.percentiles(arrays, [0.8, 0.99])
    assert tails.survival(arrays, waits) == pytest.approx(np.tile([0.2, 0.01], (4, 1)), rel=1e-5)


def test_classes_above_an_overload_keep_their_tails():
    model = classes(*THREE, {"rate": 0.6, "deadline": 5}, {"rate": 0, "deadline": 1})
    columns, run = polopt.evaluate(model).columns, polopt.simulate(model, 1_000_000)
    assert columns["late"][:3] == pytest.approx(run.columns["late"][:3], rel=0.04)
    assert (columns["late"][3], columns["wait_p50"][3]) == (1, math.inf)
    assert np.isnan([columns["late"][4], columns["wait_p50"][4]]).all()


def test_thousands_of_distinct_classes_leave_the_percentiles_out_and_say_so():
    result = polopt.evaluate(random_classes(2000, 0))
    assert "wait_p95" not in result.columns
    assert warns(result, "percentiles are left out")


class TestLengths:
    def test_rare_long_jobs_are_not_wrapped(self):
        model = classes({"rate": 0.5}, {"rate": 1e-5, "service": 1000}, policy="fcfs")
        law = polopt.DistributionalLaws(model).length_distribution("q1")
        assert law @ np.arange(len(law)) == pytest.approx(0.5 * 10.5 / 0.49, rel=1e-6)

    @pytest.mark.parametrize("policy", ["slopes", "preemptive mix"])
    def test_one_class_obeys_littles_law_under_any_policy(self, policy):
        model = three(policy)
        law = polopt.DistributionalLaws(model).length_distribution("q3", in_system=True)
        completion = polopt.evaluate(model).columns["completion"][2]
        assert law @ np.arange(len(law)) == pytest.approx(0.3 * completion, rel=1e-6)

    def test_the_top_class_under_preemption_is_m_m_1(self):
        law = polopt.DistributionalLaws(three("preemptive")).length_distribution(
            "q1", in_system=True
        )
        assert law[:6] == pytest.approx(0.8 * 0.2 ** np.arange(6))

    @pytest.mark.parametrize(
        ("model", "names", "words"),
        [
            (three("strict"), ("q1", "q2"), "fcfs"),
            (three("strict"), (), "fcfs"),
            (three("preemptive"), ("q1",), "in_system"),
            (three("fcfs", BATCHES), ("q1",), "batches"),
            (three("fcfs"), ("q4",), "q4"),
            (three("strict", {"arrival_scv": 2}), ("q1",), "Poisson"),
        ],
    )
    def test_a_law_that_does_not_hold_is_refused(self, model, names, words):
        with pytest.raises(polopt.ModelError, match=words):
            polopt.DistributionalLaws(model).length_distribution(*names)
