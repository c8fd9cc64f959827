import numpy as np
import pytest
from helpers import MODELS, classes

import polopt
from polopt.analytic.priority.conditional import ConditionalWaits
from studies.support.priority_paths import waits_from_state
from studies.support.published import with_services_scaled

RATES, SERVICES = (0.2, 0.1, 0.15, 0.1, 0.05), (1, 2, 1, 0.5, 2)
GROUPS = {"top": [0], "middle": [1, 2, 3], "low": [4]}
WAITING, BEHIND = [1, 2, 0, 1, 1], [0, 0, 1, 1, 0]


def grouped(admission, within):
    queues = [
        {"rate": RATES[i], "service": SERVICES[i], "group": name}
        for name, members in GROUPS.items()
        for i in members
    ]
    middle = {"name": "middle", "admission": admission, "within": within}
    return classes(*queues, groups=[{"name": "top"}, middle, {"name": "low"}])


def named(counts):
    return {f"q{index + 1}": count for index, count in enumerate(counts)}


@pytest.mark.parametrize("admission", ["one", "gated"])
@pytest.mark.parametrize("within", ["fcfs", "priority"])
def test_waits_from_a_given_state_are_those_simulated_from_it(admission, within):
    behind, runs = [n * (admission == "gated") for n in BEHIND], 3000
    state = {"remaining": 0.7, "waiting": named(WAITING), "behind_gate": named(behind)}
    model = grouped(admission, within)
    waits = ConditionalWaits(model)
    columns = waits.given(**state).columns
    for tagged, group in ((3, "middle"), (4, "low")):
        seen = waits_from_state(model, model.names[tagged], runs, **state)
        expected = [columns["wait_before_gate"][tagged], columns["wait_behind_gate"][tagged]]
        assert (np.abs(seen.mean(axis=0) - expected) <= 3.5 * seen.std(axis=0) / runs**0.5).all()
        assert waits.busy_periods(**state)[group] == expected[0]


@pytest.mark.parametrize("number", [1, 2])
def test_the_mean_state_gives_the_steady_waits(number):
    model = with_services_scaled(polopt.load(MODELS / f"hirayama/model-{number}.toml"), 0.8)
    steady = polopt.evaluate(model, "hirayama")
    room, gate = (
        dict(zip(model.names, steady.columns[key], strict=True))
        for key in ("number_before_gate", "number_behind_gate")
    )
    remaining = sum(q.rate * q.service**2 * (1 + q.service_scv) / 2 for q in model.queues)
    found = ConditionalWaits(model).given(remaining=remaining, waiting=room, behind_gate=gate)
    assert found.wait == pytest.approx(steady.wait)


def test_a_groups_mean_is_by_rate():
    model = grouped("gated", "priority")
    run = polopt.simulate(model, 1_000_000, control=False).wait
    expected = {
        name: np.average(run[members], weights=np.take(RATES, members))
        for name, members in GROUPS.items()
    }
    assert ConditionalWaits(model).group_waits() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"remaining": -1}, "remaining"),
        ({"waiting": {"q9": 1}}, "q9"),
        ({"waiting": [1, 2]}, "maps"),
        ({"waiting": {"q1": "two"}}, "q1"),
        ({"behind_gate": {"q1": 1}}, "no gated group"),
    ],
)
def test_a_state_that_cannot_be_is_refused(state, words):
    with pytest.raises(polopt.ModelError, match=words):
        ConditionalWaits(grouped("gated", "fcfs")).given(**state)


def test_a_model_outside_the_paper_is_refused():
    with pytest.raises(polopt.ModelError, match="preemption"):
        ConditionalWaits(classes({"rate": 0.1}, {"rate": 0.1}, preemptive=True))
