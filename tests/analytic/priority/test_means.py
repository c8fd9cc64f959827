import math

import numpy as np
import pytest
from helpers import MODELS, assert_within_interval, classes, random_classes, warns

import polopt
from polopt.analytic import methods
from studies.support.published import (
    BERTSIMAS_MOURTZINOU,
    as_printed,
    bertsimas_mourtzinou_model,
    with_services_scaled,
)
from studies.support.random_classes import classes as from_bed

THREE = (
    {"rate": 0.2, "service_scv": 0},
    {"rate": 0.15, "service": 2, "service_scv": 0.5},
    {"rate": 0.4, "service": 0.5, "service_scv": 3},
)
MIX = [
    {"order": ["q1", "q2", "q3"], "probability": 0.3},
    {"order": ["q3", "q2", "q1"], "probability": 0.7},
]
PRIORITY_ROWS = [row for row in BERTSIMAS_MOURTZINOU if row[0][6] in "2357"]


def three(extras=({}, {}, {}), factor=1, **keys):
    return classes(*(q | extra for q, extra in zip(THREE, extras, strict=True)), **keys).scaled(
        factor
    )


def grouped(admission, within):
    groups = [{"name": "top"}, {"name": "rest", "admission": admission, "within": within}]
    return {"extras": [{"group": name} for name in ("rest", "top", "rest")], "groups": groups}


POLICIES = [
    ("cobham", {"order": ["q2", "q3", "q1"]}),
    ("cobham", {"policy": "mix", "mix": MIX}),
    ("preemptive-resume", {"preemptive": True}),
    ("preemptive-resume", {"preemptive": True, "policy": "mix", "mix": MIX}),
    ("fcfs", {"policy": "fcfs", "preemptive": True}),
    (
        "accumulating",
        {"policy": "accumulating", "extras": [{"slope": 1}, {"slope": 0.2}, {"slope": 3}]},
    ),
    (
        "accumulating",
        {
            "policy": "accumulating",
            "extras": [{"slope": 1, "tier": 2}, {"slope": 4, "tier": 2}, {"slope": 1}],
        },
    ),
    ("hirayama", grouped("gated", "fcfs")),
    ("hirayama", grouped("gated", "priority")),
    ("hirayama", grouped("one", "fcfs")),
    ("cobham", grouped("one", "priority")),
]


@pytest.mark.parametrize(("method", "keys"), POLICIES)
def test_every_policy_agrees_with_its_simulation(method, keys):
    model = three(**keys)
    result = polopt.evaluate(model)
    assert (result.method, result.quality) == (method, "exact")
    assert_within_interval(polopt.simulate(model, control=False), result.wait)


@pytest.mark.parametrize("keys", [keys for _, keys in POLICIES if not keys.get("preemptive")])
def test_work_is_conserved(keys):
    residual = (0.2 * 1 + 0.15 * 4 * 1.5 + 0.4 * 0.25 * 4) / 2
    assert polopt.evaluate(three(**keys)).wait @ [0.2, 0.3, 0.2] == pytest.approx(
        residual * 0.7 / 0.3
    )


@pytest.mark.parametrize("keys", [{}, {"preemptive": True}, POLICIES[6][1], POLICIES[9][1]])
def test_the_top_class_keeps_its_wait_in_overload(keys):
    model = three(**keys, factor=1.7)
    result, run = polopt.evaluate(model), polopt.simulate(model)
    assert result.stable.tolist() == run.stable.tolist()
    assert 0 < result.stable.sum() < 3
    assert result.wait[result.stable] == pytest.approx(run.wait[run.stable], rel=0.03)
    assert warns(result, "not below 1")


def test_hirayamas_model_1():
    model = with_services_scaled(polopt.load(MODELS / "hirayama/model-1.toml"), 0.8)
    queues = polopt.evaluate(model, "hirayama").queues
    expected = [17.059] * 3 + [27.684] * 3 + [61.709] * 3 + [91.425, 99.115, 111.590]
    assert queues["wait"].tolist() == pytest.approx(expected, abs=1e-3)
    assert (queues["wait_before_gate"] + queues["wait_behind_gate"]).tolist() == pytest.approx(
        expected, abs=1e-3
    )
    assert (queues["number_behind_gate"] > 0).tolist() == [False] * 3 + [True] * 3 + [False] * 3 + [
        True
    ] * 3


@pytest.mark.parametrize("row", PRIORITY_ROWS, ids=str)
def test_bertsimas_and_mourtzinous_tables(row):
    name, rates, scvs, formula, simulated = row
    model = bertsimas_mourtzinou_model(name, rates, scvs)
    if name == "table-3":  # the printed cells are not (35); these are
        formula = [{0.456: 0.450, 0.775: 0.771, 1.384: 1.381, 2.388: 2.516, 6.2: 6.083}[formula[0]]]
    ours = as_printed(model, polopt.evaluate(model, "bertsimas-mourtzinou").wait, formula)
    assert ours == pytest.approx(
        formula, abs=1e-2 if name.startswith("table-7") or max(formula) > 10 else 1e-3
    )
    assert as_printed(model, polopt.evaluate(model).wait, simulated) == pytest.approx(
        simulated, rel=0.06
    )


def test_the_heavy_traffic_formula_says_where_it_fails():
    result = polopt.evaluate(classes({"rate": 0.2, "arrival_scv": 0.25}), "bertsimas-mourtzinou")
    assert math.isnan(result.wait[0])
    assert warns(result, "negative")
    with pytest.raises(polopt.ModelError, match="Theorem 8"):
        polopt.evaluate(three([{"arrival_scv": 0.5}] * 3), "bertsimas-mourtzinou")


@pytest.mark.parametrize("seed", range(12))
def test_the_renewal_default_is_never_negative(seed):
    model = random_classes(5, seed, load=0.1 + 0.07 * seed, preemptive=seed % 2 == 1)
    scvs = np.random.default_rng(seed).choice([0, 0.1, 1, 8], (5, 2))
    model = model.replace_queues(
        {
            n: {"arrival_scv": a, "service_scv": s}
            for n, (a, s) in zip(model.names, scvs, strict=True)
        }
    )
    assert (polopt.evaluate(model).wait >= 0).all()


class TestDistributionalLaws:
    poisson = classes({"rate": 0.5}, {"rate": 0.3}, policy="fcfs")

    def test_m_m_1_percentiles(self):
        laws = polopt.DistributionalLaws(self.poisson)
        assert laws.wait_percentiles(0.95) == pytest.approx(
            [math.log(0.8 / 0.05) / 0.2] * 2, rel=1e-4
        )
        assert laws.wait_percentiles(0.1).tolist() == [0, 0]

    def test_m_m_1_lengths_are_geometric_and_split_binomially(self):
        laws = polopt.DistributionalLaws(self.poisson)
        assert laws.length_distribution(in_system=True)[:20] == pytest.approx(
            0.2 * 0.8 ** np.arange(20)
        )
        assert laws.length_distribution("q1", "q2", in_system=True)[2, 1] == pytest.approx(
            0.2 * 3 * 0.5**2 * 0.3
        )

    @pytest.mark.parametrize("in_system", [False, True])
    def test_theorems_4_and_5_agree(self, in_system):
        laws = polopt.DistributionalLaws(self.poisson)
        four, five = (
            laws.joint_transform([0.3, 0.8], in_system=in_system, theorem=n) for n in (4, 5)
        )
        assert four == pytest.approx(five)

    @pytest.mark.parametrize("scv", [0.5, 2])
    def test_heavy_traffic_percentiles_lie_near_the_simulation(self, scv):
        model = classes({"count": 3, "rate": 0.3, "arrival_scv": scv}, policy="fcfs")
        result = polopt.evaluate(model, "bertsimas-mourtzinou")
        assert result.columns["wait_p95"] == pytest.approx(
            polopt.simulate(model, 8_000_000).columns["wait_p95"], rel=0.08
        )

    def test_lengths_obey_littles_law(self):
        model = classes({"count": 2, "rate": 0.45, "arrival_scv": 0.8}, policy="fcfs")
        result = polopt.evaluate(model, "bertsimas-mourtzinou")
        law = result.details["length_distribution"]["q1-1"]
        assert law @ np.arange(len(law)) == pytest.approx(0.45 * result.wait[0], rel=1e-3)


class TestRenewal:
    def test_regular_arrivals_beside_much_shorter_services(self):
        queues = ({"rate": 0.05, "service": 5}, {"rate": 1, "service": 0.25})
        result = polopt.evaluate(classes(*(queue | {"arrival_scv": 0.25} for queue in queues)))
        assert result.wait[0] == pytest.approx(0.462, rel=0.02)

    @pytest.mark.parametrize("scv", [0, 0.25, 4])
    def test_gi_m_1_is_exact(self, scv):
        model = classes({"rate": 0.6, "arrival_scv": scv})
        gaps, root = model.queues[0].arrival_time, 0.0
        for _ in range(500):
            root = 1 - gaps.transform_complement(1 - root)
        assert polopt.evaluate(model).wait[0] == pytest.approx(root / (1 - root))

    @pytest.mark.parametrize("seed", range(6))
    @pytest.mark.parametrize("family", ["renewal", "renewal batches"])
    def test_random_systems_are_near_the_simulation_or_warned(self, family, seed):
        model = from_bed(family, seed)
        result, run = polopt.evaluate(model), polopt.simulate(model, 400_000)
        off = np.abs(result.wait - run.wait) - run.columns["wait_ci"]
        assert (off <= (0.5 if warns(result, "confirm") else 0.15) * run.wait).all()


@pytest.mark.parametrize("keys", [keys for _, keys in POLICIES[7:]])
def test_groups_of_batches_agree_with_their_simulation(keys):
    batches = ({"batch": 3}, {"batch": 2, "batch_dist": "geometric"}, {"batch": 2})
    extras = [a | b for a, b in zip(keys["extras"], batches, strict=True)]
    model = three(extras, 0.35, groups=keys["groups"])
    result, run = polopt.evaluate(model), polopt.simulate(model, 1_000_000, control=False)
    assert result.quality == "exact"
    assert_within_interval(run, result.wait)
    assert_within_interval(run, result.columns["completion"], "completion")


@pytest.mark.parametrize("source", [{"period": 5}, {"rate": 0.2, "window": 1}])
def test_no_method_drops_a_timer_or_a_window(source):
    assert not methods.applicable(classes(source, {"rate": 0.1}, policy="fcfs").to_arrays())
