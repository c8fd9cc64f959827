"""`compare_designs` and `simulate --against`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, classes, ring

import polopt

A = {"name": "a", "rate": 0.35}
B = {"name": "b", "rate": 0.15, "service": 2, "weight": 3}
WALK = {"switchover": 0.3}
RING = ring(A | WALK, B | WALK)
GATED = ring(A | WALK | {"discipline": "gated"}, B | WALK)
FIGURES = [
    f"{key}{suffix}" for key in ("wait", "loss") for suffix in ("", "_ci", "_change", "_change_ci")
]


def last_design(table):
    return table[table["design"] == table["design"].iloc[-1]]


def exact_waits(model):
    """Of a, of b, and their weighted mean."""
    result = polopt.evaluate(model)
    assert result.quality == "exact"
    waits = result.queues.set_index("name")["wait"]
    return np.array([waits["a"], waits["b"], (0.35 * waits["a"] + 0.45 * waits["b"]) / 0.8])


def logged(seed=0, rows=3000, **keys):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(
        {
            "arrival": np.cumsum(rng.exponential(1.4, rows)),
            "service": rng.exponential(1, rows),
            "queue": rng.choice(["a", "b"], rows),
        }
    )
    return polopt.PrioritySystem(log=log, queues=[{"name": "a"}, {"name": "b"}], **keys)


@pytest.mark.parametrize(
    "models",
    [(RING, GATED), (classes(A, B), classes(B, A)), (classes(A, B, preemptive=True), RING)],
    ids=["rings", "orders", "kinds"],
)
def test_intervals_cover_the_exact_change(models):
    change = exact_waits(models[1]) - exact_waits(models[0])
    covered = []
    with ThreadPoolExecutor(1) as one:
        for seed in range(80):
            rows = last_design(polopt.compare_designs(models, 30_000, seed, executor=one))
            covered += list(np.abs(rows["wait_change"] - change) <= rows["wait_change_ci"])
    assert 0.9 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("control", [True, False])
def test_the_table_and_its_narrow_differences(control):
    table = polopt.compare_designs({"now": RING, "gated": GATED}, 100_000, control=control)
    assert list(table.columns[:10]) == ["design", "name", *FIGURES]
    assert table["design"].tolist() == ["now"] * 3 + ["gated"] * 3
    assert table["name"].tolist() == ["a", "b", "all"] * 2
    assert table["control"].notna().all() == control
    waits = table["wait"].to_numpy().reshape(2, 3)
    assert table["wait_change"].tolist() == pytest.approx((waits - waits[0]).ravel())
    assert waits[:, 2] == pytest.approx(waits[:, :2] @ [0.35, 0.45] / 0.8)
    alone = polopt.simulate(GATED, 100_000, control=False).columns["wait_ci"]
    assert (table["wait_change_ci"].iloc[3:5] < alone).all()


@pytest.mark.parametrize(
    "keys", [{}, {"patience": 4}, {"rate": None, "period": 5.3}, {"arrival_scv": 3}], ids=str
)
def test_a_queue_keeps_its_customers_wherever_it_stands_in_the_file(keys):
    queues = [A | keys, B | keys | {"service": 1.5}]
    models = [classes(*listed, order=["a", "b"]) for listed in (queues, queues[::-1])]
    rows = last_design(polopt.compare_designs(models, 20_000))
    assert (rows["wait"] > 0).all()
    assert not rows[["wait_change", "wait_change_ci", "loss_change"]].to_numpy().any()


def test_a_change_in_loss_against_the_geometric_law():
    models = [classes({"rate": 0.8, "buffer": places}) for places in (2, 4)]
    losses = [0.2 * 0.8**room / (1 - 0.8 ** (room + 1)) for room in (3, 5)]
    row = polopt.compare_designs(models, 200_000).iloc[-1]
    assert abs(row["loss_change"] - (losses[1] - losses[0])) < 2 * row["loss_change_ci"] < 0.004


def test_what_the_law_fixes_does_not_change():
    models = [classes({"rate": 0.3}, {"rate": 0.4}, policy=rule) for rule in ("fcfs", "strict")]
    row = polopt.compare_designs(models, 20_000).iloc[-1]
    assert (row["wait"], row["wait_change"]) == (pytest.approx(0.7 / 0.3), 0)


def test_replays_differ_by_just_what_each_gives():
    models = [logged(), logged(servers=2), logged().scaled(1.2), logged(seed=1, rows=500)]
    table = polopt.compare_designs(models)
    for model, (_, rows) in zip(models, table.groupby("design"), strict=True):
        assert rows["wait"].iloc[:2].tolist() == pytest.approx(polopt.simulate(model).wait)
    means = table[table["name"] == "all"]
    assert (means["wait_change"].abs() > means["wait_change_ci"]).tolist()[1:3] == [True, True]
    assert means["warnings"].str.contains("two logs").tolist() == [False, False, False, True]


def test_a_profile_gives_each_design_the_same_day():
    day = classes(A, B, profile=[[0, 0.5], [100, 1.3]], repeat=200)
    rows = last_design(polopt.compare_designs([day, day.replace(name="again")], 20_000))
    assert not rows[["wait_change", "wait_change_ci"]].to_numpy().any()


@pytest.mark.parametrize("kind", ["mstp", "token-ring", "timed-token", "can"])
def test_every_kind_of_model_can_be_compared(kind, polopt_command):
    polopt_command("init", "a.toml", "--kind", kind)
    model = polopt.load("a.toml")
    polopt.save(model.scaled(1.1), "b.toml")
    words = ["simulate", "a.toml", "--against", "b.toml", "--customers", 20_000]
    rows = polopt_command(*words, "--json").json["rows"]
    assert [row["name"] for row in rows] == [*model.to_arrays().names, "all"] * 2
    assert rows[-1]["wait_change_ci"] > 0
    assert polopt_command(*words).out.startswith("With b.toml the ")


def test_an_overloaded_design_is_named(polopt_command):
    polopt.save(RING, "a.toml")
    polopt.save(RING.scaled(2), "b.toml")
    for first, other, words in (("a", "b", "grow without end"), ("b", "a", "no longer grows")):
        run = polopt_command(
            "simulate", f"{first}.toml", "--against", f"{other}.toml", "--customers", 20_000
        )
        assert words in run.out.splitlines()[0]
        assert "Warning: With b.toml" in run.out


@pytest.mark.parametrize(
    ("models", "words"),
    [
        (RING, "a list"),
        ([RING], "at least two"),
        ([RING, "b.toml"], "a model is needed"),
        ([RING, ring(A, B | {"name": "c"})], "only 'design 1' has 'b', and only 'design 2' has"),
        ([RING.replace(time_unit="s"), RING.replace(time_unit="ms")], "time_unit"),
        ([classes(A, B), logged()], "has a log"),
    ],
)
def test_designs_that_do_not_correspond_are_refused(models, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.compare_designs(models)


def test_against_refuses_what_it_would_ignore(polopt_command):
    path = MODELS / "plant-floor.toml"
    assert "twice" in polopt_command("simulate", path, "--against", path).err
    assert polopt_command("simulate", path, "--against", "b.toml", "--precision", 0.1).status == 2
