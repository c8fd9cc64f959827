"""`optimal` means checked: against closed forms, in any unit, and where the solver is wrong."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import classes, random_classes, warns

import polopt
from polopt.region.convex import policies
from polopt.region.convex.forms import without_noise
from polopt.region.convex.program import Program


def advise(model, **keys):
    return polopt.optimize(model, confirm=False, **keys)


def three(unit=1.0):
    pairs = (0.006, 16), (0.004, 100), (0.0045, 70)
    return classes(*({"rate": rate / unit, "service": b * unit} for rate, b in pairs))


def least_power_sum(model, power):
    """Inside the region, the least sum of W^p has W in proportion to load^(1 / (p - 1))."""
    loads = np.array([queue.rate * queue.service for queue in model.queues])
    shape = loads ** (1 / (power - 1))
    return shape * polopt.AchievableRegion(model).bound(model.names) / (loads @ shape)


@pytest.mark.parametrize(("unit", "power"), [(1, 3), (1e5, 6)])
def test_a_badly_scaled_cost_reaches_its_closed_form(unit, power):
    advice = advise(three(unit), cost=lambda waits: cp.sum(cp.power(waits, power)))
    best = least_power_sum(three(unit), power)
    assert advice.details["optimal"]
    assert advice.after.wait == pytest.approx(best, rel=3e-3)
    assert advice.gain.after / (best**power).sum() - 1 <= advice.details["gap"] + 1e-9 < 1e-5


def test_a_kinked_cost_and_constraints_are_proven_in_small_units():
    model = three(1e-8)
    fair = polopt.evaluate(model.replace(policy="fcfs")).wait[0]
    advice = advise(model, cost=lambda waits: cp.max(cp.power(waits, 3)))
    assert advice.details["optimal"]
    assert advice.gain.after / fair**3 == pytest.approx(1, rel=1e-5)
    tied = advise(model, constraints=lambda waits: [waits[1] == 2 * waits[0]])
    assert tied.details["optimal"]
    assert tied.after.wait[1] / tied.after.wait[0] == pytest.approx(2, rel=1e-5)


def test_a_barrier_is_minimised_inside_its_domain():
    advice = advise(three(1e-6), cost=lambda waits: cp.sum(cp.inv_pos(350e-6 - waits)))
    assert advice.details["optimal"]
    assert (advice.after.wait < 350e-6).all()


def test_a_wrong_answer_from_the_solver_is_not_called_optimal(monkeypatch):
    def lazy(program, cost, typical, minimise=Program.minimise):
        return replace(minimise(program, cost, typical), waits=np.full(3, program.scale))

    model = three().replace(goal={"objective": "squared_wait"})
    best = advise(model).gain.after
    monkeypatch.setattr(Program, "minimise", lazy)
    assert advise(model).gain.after == pytest.approx(best, rel=1e-5)
    monkeypatch.setattr(policies, "polish", lambda program, cost, start, feasible: start)
    rough = advise(model)
    assert not rough.details["optimal"]
    assert rough.details["gap"] >= 1 - best / rough.gain.after - 1e-9 > 0.01
    assert warns(rough, "not proven optimal")


def test_a_strict_order_that_a_mix_beats_is_not_called_optimal():
    advice = advise(three(), objective="worst_wait", form="strict")
    assert not advice.details["optimal"]
    assert advice.details["gap"] == pytest.approx(1 - advice.forms["mix"].value / advice.gain.after)


@pytest.mark.parametrize("preemptive", [False, True])
def test_a_python_objective_reaches_the_convex_optimum(preemptive):
    model = random_classes(3 - preemptive, 1, preemptive=preemptive)
    weights = np.array([queue.weight for queue in model.queues])
    ours = advise(model, objective=lambda result: (weights * result.wait).max())
    assert ours.model.policy == ("mix" if preemptive else "accumulating")
    assert ours.gain.after == pytest.approx(
        advise(model, objective="worst_wait").gain.after, rel=2e-3
    )


def test_each_point_of_a_front_is_the_convex_optimum_under_its_bound():
    advice = advise(three(), objective=["mean_wait", "worst_wait"])
    assert len(advice.front.points) > 5
    for point in advice.front.points[::4]:
        capped = three().replace_queues({n: {"max_wait": point.values[1]} for n in three().names})
        assert point.values[0] == pytest.approx(advise(capped).gain.after, rel=2e-3)


@pytest.mark.parametrize("seed", range(2))
def test_with_batches_slopes_and_the_mix_attain_the_optimum_over_all_orders(seed):
    model = random_classes(4, seed, goal={"objective": "squared_wait"})
    sizes = zip(model.queues, np.random.default_rng(seed).integers(1, 6, 4).tolist(), strict=True)
    model = model.replace_queues({q.name: {"batch": n, "rate": q.rate / n} for q, n in sizes})
    orders = itertools.permutations(model.names)
    points = np.array([polopt.AchievableRegion(model).vertex(order) for order in orders])
    shares, weights = cp.Variable(24, nonneg=True), [queue.weight for queue in model.queues]
    best = cp.Problem(
        cp.Minimize(weights @ cp.square(shares @ points)), [cp.sum(shares) == 1]
    ).solve("CLARABEL")
    advice = advise(model)
    assert advice.details["optimal"]
    for form in ("mix", "accumulating"):
        assert weights @ polopt.evaluate(advice.forms[form].model).wait ** 2 == pytest.approx(
            best, rel=1e-5
        )


HEAVY = "bertsimas-mourtzinou"


def test_the_papers_own_region_gives_its_section_on_applications():
    model = classes(
        {"rate": 0.45, "arrival_scv": 0.5}, {"rate": 0.45, "arrival_scv": 2, "weight": 2}
    )
    region = polopt.AchievableRegion(model, method=HEAVY)
    # R0 = 0.9, and the excesses b (scv - 1) / 2 are -0.25 and 0.5.
    assert region.bound(["q1"]) == pytest.approx(0.45 * (0.9 - 0.25) / 0.55)
    assert region.bound(model.names) == pytest.approx(total := 0.45 * (1.8 + 0.25) / 0.1)
    assert region.vertex(model.names) == pytest.approx(polopt.evaluate(model, HEAVY).wait)
    advice = advise(model.replace(goal={"objective": "squared_wait", "method": HEAVY}))
    assert advice.after.method == HEAVY
    assert advice.after.wait == pytest.approx(np.array([2, 1]) / 3 * total / 0.45, rel=1e-4)
    assert advice.details["gap"] < 1e-5
    assert not advice.details["optimal"]


def test_the_papers_region_refuses_what_the_paper_does_not_cover():
    with pytest.raises(polopt.ModelError, match="batches"):
        polopt.AchievableRegion(classes({"rate": 0.1, "batch": 2}), HEAVY)
    light = classes({"count": 2, "rate": 0.1, "arrival_scv": 0}, goal={"method": HEAVY})
    with pytest.raises(polopt.ModelError, match="negative wait"):
        advise(light)


def test_a_share_that_is_only_rounding_is_dropped_from_a_mix():
    orders, late = np.array([[0, 1], [1, 0]]), np.array([[0.0, 0.3], [0.2, 0.0]])
    assert len(without_noise(orders, np.array([1, 1e-16]), late).orders) == 1
    assert len(without_noise(orders, np.array([1, 1e-6]), late).orders) == 2
