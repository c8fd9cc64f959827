"""A row and a scale make a decision, as "Add a decision" in docs/architecture.md says."""

import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pytest

import polopt
from polopt.search.spaces.keys import KeyVariables
from polopt.search.spaces.scales import GRIDS
from polopt.search.spaces.space import Reach
from polopt.system.decisions import DECISIONS, Decision, Scale

KINDS = {"polling": polopt.PollingSystem, "priority": polopt.PrioritySystem}


@pytest.fixture
def manuals_row():
    page = (Path(__file__).parents[3] / "docs/architecture.md").read_text(encoding="utf-8")
    code = re.search(r"## Add a decision.*?```python\n(.*?)```", page, re.DOTALL)[1]
    names = {}
    exec(code, names)
    return names["row"]


def model_of(kind, vary, *queues):
    walk = {"switchover": 0.1} if kind == "polling" else {}
    return KINDS[kind](queues=[queue | walk for queue in queues], goal={"vary": [vary]})


def test_every_scale_has_a_grid():
    assert set(GRIDS) == set(get_args(Scale))


@pytest.mark.parametrize("kind", KINDS)
def test_the_manuals_row_is_searched_and_shown_in_the_advice(kind, manuals_row, monkeypatch):
    monkeypatch.setitem(DECISIONS, manuals_row.name, manuals_row)
    hasty = {"name": "hasty", "rate": 0.6, "service": 1, "patience": 0.5, "max_loss": 0.1}
    model = model_of(kind, "timeouts", hasty)
    assert model.design()["timeouts"] == {"hasty": 0.5}

    advice = polopt.optimize(model, trials=8, customers=40_000, seed=1)

    # A longer timeout loses fewer and makes them wait longer, so the best just meets the cap.
    timeout = advice.model.queues[0].patience
    assert 0.06 < polopt.simulate(advice.model, customers=100_000, seed=2).loss[0] < 0.105
    assert advice.design["timeouts"] == {"hasty": timeout}
    assert [(change.key, change.now, change.advised) for change in advice.changes] == [
        ("patience", 0.5, timeout)
    ]
    assert "patience" in str(advice)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("key", "scale", "present", "lowest", "highest"),
    [
        ("buffer", "count", 10, 1, 40),
        ("buffer", "window", 3, 1, 16),
        ("weight", "ratio", 2, 1, 16),
        ("patience", "time", 0.005, 0.0002, 0.032),
        ("patience", "hold", 0.005, 0.00002, 0.032),
        ("think", "lead", 0, 0, 2),
    ],
)
def test_a_new_decision_gets_the_grid_of_its_scale(
    kind, key, scale, present, lowest, highest, monkeypatch
):
    row = Decision("new", (kind,), key=key, scale=scale, ranked_by="runs")
    monkeypatch.setitem(DECISIONS, "new", row)
    queue = {"name": "a", "rate": 100, "service": 0.002, "deadline": 0.2, key: present}
    model = model_of(kind, "new", queue | ({"window": 2} if scale in ("window", "lead") else {}))

    keys = KeyVariables(model, model, [row], Reach())

    (variable,) = keys.variables
    assert (variable.grid[0], variable.grid[-1]) == pytest.approx((lowest, highest))
    assert keys.model(keys.home, in_form=False) == model
    assert keys.model((variable.top,), in_form=False).design()["new"] == {"a": variable.grid[-1]}


def test_a_goals_key_bounds_a_new_decision(manuals_row, monkeypatch):
    row = replace(manuals_row, goal_keys=("max_limit",))
    monkeypatch.setitem(DECISIONS, row.name, row)
    model = polopt.PollingSystem(
        queues=[{"rate": 0.1, "service": 2, "patience": 1}],
        goal={"vary": [row.name], "max_limit": 3},
    )
    (variable,) = KeyVariables(model, model, [row], Reach()).variables
    assert variable.grid[-1] == 6
