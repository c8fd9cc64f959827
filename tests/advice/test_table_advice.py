"""What advice says of polling tables: the proven gap, impossible caps, and the opportunity."""

import pytest
from helpers import MODELS, ring, warns

import polopt
from polopt.advice import claims, table_gap
from polopt.analytic.polling import exact
from studies.support.scoring import objective

BRIEF = {"trials": 4, "customers": 50_000}
QUEUES = [
    {"name": "drive", "rate": 0.5, "service": 0.6, "weight": 3, "switchover": 0.5},
    {"name": "robot", "rate": 0.4, "service": 0.6, "switchover": 0.5},
    {"name": "meter", "count": 3, "rate": 0.04, "service": 1.8, "switchover": 0.5},
]


def test_a_table_comes_with_how_little_any_other_can_gain():
    advice = polopt.optimize(polopt.load(MODELS / "hot-station.toml"), **BRIEF)
    bound = advice.to_dict()["objective"]["lower_bound"]
    gap = 1 - bound / objective(advice.model, polopt.evaluate(advice.model))
    assert 0 < gap < 0.04
    (note,) = advice.notes
    told = float(note.removeprefix("No polling table is more than ").partition("%")[0])
    assert gap <= told / 100 < gap + 0.001


@pytest.mark.parametrize("aim", ["worst_wait", "squared_wait", "completion"])
def test_other_objectives_and_disciplines_have_a_bound(aim):
    queues = [queue | {"discipline": "gated"} for queue in QUEUES[:2]]
    model = ring(*queues, {"rate": 0.02, "batch": 4}, goal={"vary": ["table", "disciplines"]})
    gain = polopt.optimize(model, 4, objective=aim, confirm=False).gain
    assert 0.5 * gain.after < gain.lower_bound <= gain.after


def test_a_cap_raises_the_bound_and_one_below_it_is_called_impossible():
    def advice_under(cap):
        model = ring(*QUEUES[:2], QUEUES[2] | {"max_wait": cap}, goal={"vary": "table"})
        return polopt.optimize(model, 4, confirm=False)

    free, capped, impossible = map(advice_under, (None, 9.5, 3))
    assert free.gain.lower_bound < capped.gain.lower_bound <= capped.gain.after
    assert impossible.verdict.startswith("No table can meet these caps")
    assert not impossible.feasible
    assert impossible.gain.lower_bound is None


def test_caps_that_only_the_search_failed_to_meet_are_not_called_impossible():
    model = ring(QUEUES[0] | {"max_wait": 4}, *QUEUES[1:], goal={"vary": "order"})
    assert polopt.optimize(model, 4, confirm=False).verdict.startswith("No design was found")
    assert polopt.optimize(model.replace(goal={"vary": "table"}), 4, confirm=False).feasible


def test_a_bound_that_the_advice_beats_is_withdrawn(monkeypatch):
    monkeypatch.setattr(table_gap, "least_cost", lambda *_: 1e3)
    with pytest.warns(claims.ProofContradicted):
        advice = polopt.optimize(ring(*QUEUES, goal={"vary": "order"}), 4, confirm=False)
    assert advice.gain.lower_bound is None
    assert warns(advice, "withdrawn")


def test_a_ring_too_large_for_exact_waits_gets_no_bound(monkeypatch):
    monkeypatch.setattr(exact, "MOST_QUEUES", 4)
    advice = polopt.optimize(ring(*QUEUES, goal={"vary": "order"}), 4, confirm=False)
    assert advice.gain.lower_bound is None


def test_limits_get_no_bound_but_point_to_a_table():
    advice = polopt.optimize(ring(*QUEUES), **BRIEF)
    assert advice.to_dict()["objective"]["lower_bound"] is None
    (opportunity,) = advice.opportunities
    assert '"table"' in opportunity.action
    with_table, with_limits = (
        objective(model, polopt.simulate(model, 300_000, seed=9))
        for model in (opportunity.model, advice.model)
    )
    assert with_table < 0.9 * with_limits


@pytest.mark.parametrize(
    "queues",
    [
        [QUEUES[0] | {"pin": "position"}, *QUEUES[1:]],
        [{"count": 3, "rate": 0.2, "switchover": 0.5}],
    ],
    ids=["a pinned place", "like queues"],
)
def test_no_table_is_offered_where_it_is_ruled_out_or_gains_nothing(queues):
    assert polopt.optimize(ring(*queues), **BRIEF).opportunities == ()


def test_every_advised_visit_changes_something():
    model = polopt.load(MODELS / "changeovers.toml").replace(goal={"vary": "table"})
    advised = polopt.optimize(model, 16, customers=20_000).model
    order = advised.order
    wait = objective(advised, polopt.evaluate(advised))
    shorter = [order[:place] + order[place + 1 :] for place in range(len(order))]
    for table in [table for table in shorter if set(table) == set(order)]:
        assert objective(advised, polopt.evaluate(advised.replace(order=table))) > 1.0001 * wait
