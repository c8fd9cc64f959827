import itertools

import numpy as np
import optuna
import pytest
from helpers import MODELS, QUICK, ring, warns

import polopt
from polopt.analytic.polling.closure import solve
from studies.support.random_rings import budgeted
from studies.support.scoring import objective, rotation, with_each


def simulated(model, customers=3_000_000):
    return objective(model, polopt.simulate(model, customers, seed=99))


@pytest.mark.parametrize(
    ("seed", "aim"), [(0, "mean_wait"), (1, "worst_wait"), (2, "squared_wait")]
)
def test_limits_come_within_one_percent_of_enumeration(seed, aim):
    model = budgeted(3, seed, aim)
    model = model.replace(goal=model.goal.replace(max_limit=max(q.limit for q in model.queues) + 4))
    every = itertools.product(*(range(q.limit, model.goal.max_limit + 1) for q in model.queues))
    designs = [
        d
        for d in (with_each(model, "limit", each) for each in every)
        if rotation(d) <= model.goal.max_rotation
    ]
    finalists = sorted(designs, key=lambda design: simulated(design, 100_000))[:5]
    advice = polopt.optimize(model, 32)
    assert rotation(advice.model) <= model.goal.max_rotation
    assert simulated(advice.model) <= 1.01 * min(map(simulated, finalists))


@pytest.mark.parametrize("matrix", [False, True])
def test_orders_come_within_one_percent_of_enumeration(matrix):
    model = with_each(budgeted(7, 1), "limit", [None] * 7).replace(goal={"vary": "order"})
    if matrix:
        model = model.replace(
            switchover_matrix=np.random.default_rng(1).lognormal(-1, 1, (7, 7)).tolist()
        )
    first, *others = model.names
    best = min(
        objective(model, polopt.evaluate(model.replace(order=[first, *rest])))
        for rest in itertools.permutations(others)
    )
    advice = polopt.optimize(model, 48, customers=1_000_000)
    assert objective(model, polopt.evaluate(advice.model)) <= 1.01 * best
    assert advice.trials["order"].str.startswith(first).all(), (
        "rotations of an order are one design"
    )


def test_tables_come_within_one_percent_of_enumeration():
    model = ring(
        *(
            {"rate": r, "weight": w, "switchover": 0.3, "discipline": "gated"}
            for r, w in ((0.3, 20), (0.2, 2), (0.1, 1))
        ),
        goal={"vary": "table", "max_visits": 6},
    )
    tables = (
        t
        for size in range(3, 7)
        for t in itertools.product(model.names, repeat=size)
        if len(set(t)) == 3 and t[0] == "q3"
    )
    best = min(objective(model, polopt.evaluate(model.replace(order=table))) for table in tables)
    advice = polopt.optimize(model, 32, customers=1_000_000)
    assert 3 < len(advice.design["order"]) <= 6
    assert objective(model, polopt.evaluate(advice.model)) <= 1.01 * best


def test_buffers_come_within_five_percent_of_enumeration():
    queues = ({"rate": 0.4}, {"rate": 0.08, "batch": 3, "weight": 4}, {"rate": 0.15})
    model = ring(
        *({**q, "limit": 1, "switchover": 0.1} for q in queues),
        goal={"vary": "buffers", "objective": "loss", "total_buffer": 10},
    )
    shares = [(a, b, 10 - a - b) for a in range(1, 9) for b in range(1, 10 - a)]
    advice = polopt.optimize(model, **QUICK)
    assert sum(advice.design["buffers"].values()) <= 10
    assert simulated(advice.model, 300_000) <= 1.05 * min(
        simulated(with_each(model, "buffer", s), 300_000) for s in shares
    )


def test_every_decision_at_once_respects_pins_and_bounds():
    model = ring(
        {
            "rate": 0.25,
            "weight": 10,
            "limit": 1,
            "max_limit": 3,
            "switchover": 0.1,
            "max_loss": 0.01,
        },
        {
            "rate": 0.1,
            "limit": 2,
            "pin": ["limit", "discipline", "position"],
            "switchover": 0.1,
            "max_loss": 0.01,
        },
        {
            "rate": 0.05,
            "batch": 4,
            "min_buffer": 9,
            "max_hold_time": 2.5,
            "switchover": 0.1,
            "max_loss": 0.05,
        },
        {"rate": 0.1, "discipline": "gated", "switchover": 0.1, "max_loss": 0.01},
        goal={
            "vary": ["limits", "buffers", "order", "hold_times", "disciplines"],
            "total_buffer": 30,
        },
    )
    advice = polopt.optimize(model, **QUICK)
    design = advice.design
    assert advice.feasible
    assert design["limits"]["q1"] <= 3
    assert (design["limits"]["q2"], design["disciplines"]["q2"], design["order"][1]) == (
        2,
        "exhaustive",
        "q2",
    )
    assert design["buffers"]["q3"] >= 9
    assert design["hold_times"]["q3"] <= 2.5
    assert sum(design["buffers"].values()) <= 30


CAPPED = ring(
    {"rate": 0.4, "weight": 20, "switchover": 0.2, "limit": 2},
    {"rate": 0.3, "switchover": 0.2, "limit": 2},
)


def test_a_cap_that_only_the_simulation_breaks_sends_the_search_back(monkeypatch):
    honest = solve.solve

    def flattering(system, tolerance=1e-8):
        solution = honest(system, tolerance)
        return solve.Solution(solution.wait * [1, 0.6], solution.loss, solution.cycle)

    monkeypatch.setattr(solve, "solve", flattering)
    advice = polopt.optimize(
        CAPPED.replace_queues({"q2": {"max_wait": 5}}), 12, customers=1_000_000
    )
    assert advice.feasible
    assert 4.3 < polopt.simulate(advice.model, seed=5).wait[1] < 5.1


def test_a_deadline_is_enforced_by_simulation():
    model = CAPPED.replace_queues({"q2": {"deadline": 15, "max_late": 0.04}})
    free = polopt.optimize(model.replace_queues({"q2": {"max_late": None}}), **QUICK)
    advice = polopt.optimize(model, 24)
    assert free.queues["late"][1] > 0.08
    assert advice.feasible
    assert polopt.simulate(advice.model, seed=5).columns["late"][1] < 0.042


def test_a_load_margin_holds_and_headroom_says_so():
    model = CAPPED.replace_queues({"q2": {"max_wait": 7}}).replace(goal={"load_margin": 0.1})
    advice = polopt.optimize(model, 24)
    growth = advice.headroom["growth"]
    assert advice.feasible
    assert advice.headroom["limited_by"] == {"key": "max_wait", "queue": "q2"}
    assert polopt.simulate(advice.model.scaled(1.1)).wait[1] < 7.2
    assert polopt.simulate(advice.model.scaled(1 + growth)).wait[1] == pytest.approx(7, rel=0.08)


def test_an_impossible_cap_is_named_with_the_nearest_design():
    advice = polopt.optimize(CAPPED.replace_queues({"q2": {"max_wait": 0.5}}), **QUICK)
    (violation,) = advice.violations
    assert not advice.feasible
    assert (violation.key, violation.queue, violation.value) == (
        "max_wait",
        "q2",
        advice.after.wait[1],
    )
    assert advice.design["limits"]["q2"] > advice.design["limits"]["q1"]
    assert str(violation) in advice.verdict
    assert advice.verdict.startswith("No design was found")


def test_a_budget_below_stability_gives_the_smallest_stable_limits():
    advice = polopt.optimize(
        ring(
            {"rate": 0.45, "switchover": 1},
            {"rate": 0.3, "switchover": 1},
            goal={"max_rotation": 6},
        ),
        **QUICK,
    )
    assert advice.design["limits"] == {"q1": 4, "q2": 3}
    assert [(each.key, each.value) for each in advice.violations] == [("max_rotation", 9)]


def test_short_hold_times_do_not_get_round_a_rotation_budget():
    queues = ({"rate": 0.3, "weight": 5}, {"count": 2, "rate": 0.01, "service": 5})
    model = ring(
        *({**q, "service_scv": 0, "switchover": 0.1} for q in queues),
        goal={"vary": ["limits", "hold_times"], "max_rotation": 15},
    )
    advice = polopt.optimize(model, **QUICK)
    assert advice.feasible
    assert advice.after.cycle["max"] <= 15 * 1.01


def test_an_objective_that_returns_nan_is_refused():
    with pytest.raises(polopt.ModelError, match="NaN"):
        polopt.optimize(
            ring({"rate": 0.3}, {"rate": 0}), objective=lambda result: result.wait.max()
        )


def test_good_settings_are_left_alone():
    first = polopt.optimize(polopt.load(MODELS / "plant-floor.toml"), 32)
    again = polopt.optimize(first.model, 32, seed=1)
    assert first.gain.significant
    assert (again.changes, again.gain.significant) == ((), False)
    assert again.verdict.startswith("Keep")


def test_neighbours_of_a_design_that_broke_a_cap_are_not_all_simulated():
    """The closure takes a limit of 1 to meet the cap at 'hmi', whatever the other limits are."""
    stages, model = [], polopt.load(MODELS / "plant-floor.toml")
    advice = polopt.optimize(model, 16, progress=lambda stage, *_: stages.append(stage))
    assert (advice.feasible, advice.model.queues[2].limit) == (True, 2)
    assert stages.count("Confirming by simulation") <= 15


def test_dropping_customers_does_not_pass_for_a_short_wait():
    assert warns(
        polopt.optimize(CAPPED.replace(goal={"vary": "buffers"}), **QUICK), "nothing limits loss"
    )


def test_any_function_of_the_result_can_be_the_objective():
    advice = polopt.optimize(CAPPED, objective=lambda result: result.queues["wait"][1], **QUICK)
    assert advice.design["limits"]["q2"] > advice.design["limits"]["q1"]
    assert advice.gain.after == advice.after.wait[1]


@pytest.mark.parametrize(
    ("vary", "aims"), [("limits", ["mean_wait", "rotation"]), ("buffers", ["total_buffer", "loss"])]
)
def test_two_objectives_give_a_simulated_front(vary, aims):
    advice = polopt.optimize(
        CAPPED.replace(goal={"vary": vary, "objective": aims, "max_limit": 8, "max_buffer": 8}),
        64,
        customers=200_000,
    )
    front = advice.to_dict()["front"]
    first, second = np.transpose([[point[aim] for aim in aims] for point in front])
    assert len(front) >= 4
    assert (np.diff(first) > 0).all()
    assert (np.diff(second) < 0).all()
    assert [point["design"] for point in front if point["advised"]] == [advice.design]
    assert max(point[f"{aim}_ci"] for point in front for aim in aims) > 0


def test_a_front_reaches_past_a_cap_that_only_the_simulation_breaks():
    model = polopt.load(MODELS / "plant-floor.toml")
    tempting = model.replace_queues({"plc": {"limit": 6}, "drives": {"limit": 8}})
    assert polopt.evaluate(tempting).wait[2] < 8 < polopt.simulate(tempting, 500_000).wait[2]
    traded = polopt.optimize(model, 64, objective=["mean_wait", "rotation"], customers=400_000)
    alone = polopt.optimize(model, 24, customers=400_000)
    assert traded.details["front"][0]["mean_wait"] == pytest.approx(alone.gain.after, rel=0.03)


def test_a_sampler_and_a_storage_of_ones_own(tmp_path):
    class Counting(optuna.samplers.RandomSampler):
        calls = 0

        def sample_independent(self, *arguments):
            self.calls += 1
            return super().sample_independent(*arguments)

    sampler, storage = Counting(seed=0), f"sqlite:///{tmp_path}/study.db"
    advice = polopt.optimize(CAPPED, sampler=sampler, storage=storage, **QUICK)
    assert sampler.calls == 2 * (advice.trials["source"] == "sampler").sum() > 0
    assert len(optuna.load_study(study_name="polopt", storage=storage).trials) == 24
    assert advice.study.best_value == advice.trials["mean_wait"].min()


def test_a_time_limit_ends_the_search_early():
    advice = polopt.optimize(CAPPED, 1_000_000, time_limit=1)
    assert warns(advice, "time limit")
    assert advice.after.quality == "simulated"
