"""Advice on the servers in each interval, judged on fresh days by a simulator of the tests' own."""

import csv
import json
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import polopt
from polopt.advice.scoring.score import Scorer
from polopt.runtime.digits import share
from polopt.search.timetables.caps import caps_of
from polopt.search.timetables.descent import CountDescent
from polopt.search.timetables.redrawing import Pattern
from polopt.search.timetables.request import demand_for
from polopt.search.timetables.trials import TrialLog
from studies.support.centres import (
    DAY,
    HOUR,
    ONE_RUSH,
    Centre,
    by_priority,
    first_come_first_served,
)

RUSH = Centre(400, 200, shape=ONE_RUSH, deadline=20)
SHORT = {"customers": 12_000}
SCORER = Scorer(("mean_wait",))


def counts_of(advice):
    return np.array([count for _, count in advice.design["timetable"]])


def two_classes(urgent=(), bulk=(), goal=(), **keys):
    """Six days of calls, on nine servers that never change."""
    arrival, service, _ = Centre(600).days(6, seed=1)
    queue = np.random.default_rng(0).choice(["urgent", "bulk"], len(arrival))
    queues = [
        {"name": "urgent", "deadline": 20, "max_late": 0.1, **dict(urgent)},
        {"name": "bulk", "deadline": 900, "max_late": 0.1, **dict(bulk)},
    ]
    log = pd.DataFrame({"arrival": arrival, "service": service, "queue": queue})
    defaults = {"log": log, "time_unit": "s", "servers": 9, "policy": "fcfs", "queues": queues}
    return polopt.PrioritySystem(**defaults | keys, goal={"vary": "timetable", **dict(goal)})


@pytest.fixture(scope="module")
def rush():
    return polopt.optimize(RUSH.model(20, seed=0, shrinkage=0.3), **SHORT)


def test_one_rush_gets_its_servers_in_the_rush_alone(rush):
    counts = counts_of(rush)
    staffing = rush.to_dict()["staffing"]
    assert [time for time, _ in rush.design["timetable"]] == list(HOUR * np.arange(24))
    assert (counts[np.array(ONE_RUSH) == 0] == 0).all()
    assert set(counts[10:12]) <= {8, 9}
    assert staffing["server_hours"] == counts.sum() <= 45
    assert staffing["server_hours_before"] == 10 * rush.original.peak_servers
    assert staffing["roster_hours"] == sum(math.ceil(round(count / 0.7, 9)) for count in counts)
    assert rush.feasible
    assert rush.worth_changing
    assert f"{counts.sum()} server-hours a day" in rush.verdict
    assert all(words in rush.summary() for words in ("Erlang C", "to roster", "rostering tool"))


def test_the_wait_of_those_left_at_closing_time_is_told():
    arrival, service, _ = RUSH.days(4, seed=0)
    place = np.searchsorted(arrival, DAY)
    arrival = np.insert(arrival, place, 18 * HOUR - np.arange(6, 0, -1))
    service = np.insert(service, place, np.full(6, 200))
    model = RUSH.model(4, seed=0).replace(log={"arrival": arrival, "service": service})
    advice = polopt.optimize(model, customers=5000)
    patience = np.full(len(arrival), np.inf)
    waits = first_come_first_served(arrival, service, patience, counts_of(advice))
    overnight = waits[waits > 12 * HOUR].sum() / waits.sum()
    assert f"makes {share(overnight, 2)} of the advised mean wait" in " ".join(advice.notes)


def test_erlang_c_is_the_textbooks_for_each_hour(rush):
    log = rush.original.log
    rates = np.bincount((log.arrival // HOUR).astype(int) % 24, minlength=24) / 20 / HOUR
    service = log.service.mean()

    def late(servers, load):
        last = load**servers / math.factorial(servers) / (1 - load / servers)
        delayed = last / (last + sum(load**k / math.factorial(k) for k in range(servers)))
        return delayed * math.exp(-(servers - load) * 20 / service)

    hours = 0
    for load in service * rates[rates > 0]:
        hours += next(n for n in range(math.floor(load) + 1, 99) if late(n, load) <= 0.2)
    assert rush.details["staffing"]["erlang_c_hours"] == hours


def test_the_held_out_half_is_what_another_simulator_finds(rush):
    first_half = RUSH.model(20, seed=0)
    early = first_half.log.arrival < 10 * DAY
    alone = polopt.optimize(first_half.replace(log=first_half.log.rows(early)), **SHORT)
    second_half = [column[~early] for column in RUSH.days(20, seed=0)]
    _, late = RUSH.late_shares(counts_of(alone), second_half)
    held_out = rush.details["staffing"]["held_out"]
    assert held_out["server_hours"] == counts_of(alone).sum()
    assert held_out["value"] == pytest.approx(late)


@pytest.mark.parametrize(
    "centre",
    [Centre(400, 1800), Centre(800, daily_spread=0.1, patience=400)],
    ids=["long calls", "busy days and patience"],
)
def test_the_advice_holds_on_fresh_days_with_few_hours_to_spare(centre):
    counts = counts_of(polopt.optimize(centre.model(28, seed=3), customers=60_000))
    fresh = centre.days(400, seed=4)
    by_hour, overall = centre.late_shares(counts, fresh)
    assert overall <= centre.max_late
    assert by_hour.max() <= 4 / 3 * centre.max_late
    assert counts.sum() <= 1.06 * centre.best_counts(fresh).sum()


def test_two_weeks_get_a_week_whose_days_differ_as_the_logs_do():
    centre = Centre(400, 200, shape=ONE_RUSH, weekdays=(1, 1, 1, 1, 1, 0.3, 0))
    model = centre.model(22, seed=0).replace(goal={"vary": "timetable"}, servers=9, repeat=None)
    by_day = counts_of(polopt.optimize(model, **SHORT)).reshape(7, 24).sum(axis=1)
    assert by_day[6] == 0
    assert 0 < by_day[5] < 0.7 * by_day[:5].min()


def test_a_redrawn_log_keeps_the_rates_the_batches_and_the_busy_days():
    arrival, service, _ = Centre(300, daily_spread=0.3).days(28, seed=0)
    model = Centre(300).model(2, seed=0)
    model = model.replace(log={"arrival": arrival.repeat(3), "service": service.repeat(3)})
    pattern = Pattern(demand_for(model, SCORER))
    redrawn = pattern.redrawn(100_000, growth=1.2, seed=0).arrival
    by_day = np.bincount((redrawn // DAY).astype(int))

    def by_hour(times):
        return np.bincount((times // HOUR).astype(int) % 24)

    expected = 1.2 * 3 * by_hour(arrival) / 28 * (1 + pattern.margins)
    assert (by_hour(redrawn) / len(by_day))[7:20] == pytest.approx(expected[7:20], rel=0.1)
    assert len(np.unique(redrawn)) == len(redrawn) / 3
    assert 0.15 < by_day.std() / by_day.mean() < 0.4
    assert pattern.margins.min() > 0.5 * 0.3 / math.sqrt(28)


def test_a_trials_figures_are_those_of_a_result():
    caps = {"max_wait": 50, "max_loss": 0.1, "max_completion": 900}
    model = two_classes({"patience": 100, "patience_scv": 0, **caps}, {"buffer": 2, **caps})
    model = model.replace(servers=4, wrap_up=10)
    demand = demand_for(model, SCORER)
    trial = TrialLog(demand, demand.replay, caps_of(demand.classes, SCORER, demand.intervals), 0)
    overall = trial.figures(trial.tally(np.full(24, 4), demand.classes.rule)).overall
    result = polopt.simulate(model)
    expected = [result.columns[cap.key.removeprefix("max_")][cap.queue] for cap in trial.caps]
    assert overall == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("form", ["accumulating", "weighted", "round-robin", "head-start"])
def test_a_rule_saves_hours_against_first_come_first_served(form):
    goal = {"vary": ["timetable", "policy"], "form": form, "interval": 3 * HOUR}
    advice = polopt.optimize(two_classes(goal=goal), customers=10_000)
    staffing = advice.details["staffing"]
    assert staffing["saved_hours"] == staffing["fcfs_hours"] - staffing["server_hours"] > 0
    assert "so the rule saves" in " ".join(advice.summary().split())
    result = polopt.simulate(advice.model)
    assert result.wait[0] < result.wait[1]
    assert (result.columns["late"] <= 0.1).all()


def test_every_key_of_a_replay_goes_with_it_and_a_margin_costs_hours():
    urgent = {"patience": 200, "max_loss": 0.03, "delay": 3}
    goal = {"vary": "timetable", "interval": 3 * HOUR}
    model = two_classes(urgent, {"max_servers": 6, "max_wait": 60}, goal, wrap_up=20)
    plain = polopt.optimize(model, **SHORT)
    roomy = polopt.optimize(model.replace(goal=goal | {"load_margin": 0.2}), **SHORT)
    assert plain.feasible
    assert roomy.feasible
    assert counts_of(roomy).sum() > 1.08 * counts_of(plain).sum()
    assert polopt.simulate(roomy.model.scaled(1.2)).columns["late"][0] <= 0.1


def test_no_hours_are_saved_by_losing_customers_or_leaving_work_undone():
    urgent = {"deadline": None, "max_late": None, "max_wait": 30, "patience": 30}
    model = two_classes(urgent, {"deadline": None, "max_late": None}, servers=7, policy="strict")
    advice = polopt.optimize(model, **SHORT)
    assert advice.after.loss[0] <= advice.before.loss[0] + advice.before.columns["loss_ci"][0]
    assert advice.after.wait[1] < DAY / 2
    assert any("held to today's" in note for note in advice.notes)


def test_closed_hours_stay_closed_and_are_named_where_they_break_a_cap():
    model = two_classes(servers=[["08:00", 9], ["18:00", 0]], goal={"interval": 2 * HOUR})
    advice = polopt.optimize(model, customers=2000)
    assert np.flatnonzero(counts_of(advice)).tolist() == list(range(4, 9))
    assert not advice.feasible
    assert advice.verdict.startswith("No timetable meets the caps")
    assert "come while nobody is on duty" in advice.verdict


def test_a_cap_that_holds_overall_but_not_in_a_rush_is_not_met():
    model = RUSH.model(10, seed=0).replace_queues({"calls": {"max_servers": 7, "max_late": 0.25}})
    advice = polopt.optimize(model, **SHORT)
    assert advice.after.columns["late"][0] < 0.25
    assert not advice.feasible
    assert "no number of servers cures" in advice.verdict


def with_bursts(days):
    """Four days of the one rush, with 70 more calls just after 15:00 on some of them."""
    arrival, service, _ = RUSH.days(4, seed=0)
    bursts = np.add.outer(DAY * np.array(days), HOUR * np.linspace(15.1, 15.2, 70)).ravel()
    log = {
        "arrival": np.append(arrival, bursts),
        "service": np.append(service, np.full(len(bursts), 200)),
    }
    return polopt.optimize(RUSH.model(4, seed=0).replace(log=log), customers=10_000)


def test_a_burst_sets_the_count_of_its_hour_only_if_it_comes_again():
    once = with_bursts([1])
    counts = counts_of(once)
    assert counts[15] <= counts[[13, 14, 16, 17]].max() + 1
    assert once.feasible
    assert any("1 burst" in note and "from 15:00" in note for note in once.notes)

    twice = with_bursts([1, 3])
    assert counts_of(twice)[15] > 2 * counts[15]
    assert not any("burst" in note for note in twice.notes)


def test_no_spike_is_left_to_prop_up_the_hour_after_it():
    """Each hour needs 30 servers, and one fewer if the hour before has 40."""

    def culprits(counts, *_):
        needed = 30 - (np.roll(counts, 1) >= 40)
        return counts < needed

    demand = SimpleNamespace(needs_a_server=np.ones(12, dtype=bool))
    trial = SimpleNamespace(demand=demand, plenty=np.full(12, 99), culprits=culprits)
    descent = CountDescent([trial], np.full(12, 20.0), None, math.inf, lambda counts: None)
    start = np.full(12, 30)
    start[4:6] = (40, 29)
    assert descent.lowered(start).tolist() == start.tolist()
    assert descent.run(start).tolist() == [30] * 12


def test_each_class_keeps_its_cap_on_fresh_days_under_the_advised_order():
    model = two_classes(goal={"vary": ["timetable", "order"]})
    advice = polopt.optimize(model, customers=30_000)
    staffing = advice.details["staffing"]
    assert staffing["saved_hours"] == staffing["fcfs_hours"] - staffing["server_hours"] > 0
    assert list(advice.model.order) == ["urgent", "bulk"]

    arrival, service, _ = Centre(600).days(300, seed=2)
    ranks = np.random.default_rng(1).integers(2, size=len(arrival))
    waits = by_priority(
        *(column.tolist() for column in (arrival, service, ranks, counts_of(advice)))
    )
    for rank, deadline in enumerate((20, 900)):
        is_late = waits[ranks == rank] > deadline
        quarters = (arrival[ranks == rank] % DAY // (6 * HOUR)).astype(int)
        assert is_late.mean() <= 0.1
        assert (np.bincount(quarters, is_late) / np.bincount(quarters)).max() <= 0.1 * 4 / 3


def test_advice_on_its_own_timetable_keeps_it(rush):
    again = polopt.optimize(rush.model, **SHORT)
    assert again.changes == ()
    assert again.design["timetable"] == rush.design["timetable"]


def test_a_profile_keeps_its_own_repeat_under_a_shorter_timetable(tmp_path):
    queue = {"rate": 0.5, "service": 4, "max_wait": 0.5}
    profile = [[day * 1440 + time, f] for day in range(7) for time, f in ((0, 1), (720, 3))]
    goal = {"vary": "timetable", "repeat": "day", "interval": 360}
    model = polopt.PrioritySystem(
        queues=[queue], time_unit="min", servers=9, profile=profile, repeat="week", goal=goal
    )
    advice = polopt.optimize(model, customers=30_000)
    # Erlang C gives waits of 0.35 for a load of 2 on 4 servers, and of 0.26 for 6 on 9.
    assert advice.design["timetable"] == [[0, 4], [360, 4], [720, 9], [1080, 9]]
    polopt.save(advice, tmp_path / "advised.toml")
    assert polopt.load(tmp_path / "advised.toml") == advice.model
    assert advice.model.repeat == "week"


def test_the_folder_has_a_timetable_that_replays_as_the_advice_does(polopt_command, tmp_path):
    model = RUSH.model(6, seed=0, interval=1800)
    log = pd.DataFrame(model.log.columns())
    log["arrival"] = pd.Timestamp("2025-03-05") + pd.to_timedelta(log["arrival"].round(), "s")
    polopt.save(model.replace(log=log), tmp_path / "model.toml")
    run = polopt_command("optimize", "model.toml", "--out", "out", "--customers", 12_000, "--json")
    answer = json.loads(run.out)
    with (tmp_path / "out/timetable.csv").open() as file:
        rows = list(csv.DictReader(file))
    pairs = [[float(row["time"]), int(row["servers"])] for row in rows]
    assert pairs == answer["design"]["timetable"]
    assert rows[21]["label"] == "10:30"
    assert int(rows[21]["servers"]) >= 8
    assert "The timetable" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    late = polopt.simulate(polopt.load(tmp_path / "out/best.toml")).columns["late"][0]
    assert late == pytest.approx(answer["queues"][0]["late"])

    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/timetable.csv").write_text("mine")
    assert "no part of a study" in polopt_command("optimize", "model.toml", "--out", "mine").err


def test_a_time_limit_or_ctrl_c_still_gives_a_timetable():
    model = two_classes(goal={"vary": ["timetable", "policy"]})
    hurried = polopt.optimize(model, time_limit=1e-3)
    assert any("time limit" in warning for warning in hurried.warnings)
    assert counts_of(hurried).sum() < 9 * 24

    def press_ctrl_c(stage, done, total):
        raise KeyboardInterrupt

    with pytest.raises(polopt.Interrupted) as stop:
        polopt.optimize(model, progress=press_ctrl_c)
    assert stop.value.advice.verdict.startswith("Interrupted")
    assert len(counts_of(stop.value.advice)) == 24


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ({"repeat": "week"}, "too short for a timetable by the week"),
        ({"interval": 7000, "repeat": "day"}, "does not divide"),
        ({"interval": 1}, "86,400 intervals"),
        ({"shrinkage": 1}, "shrinkage"),
        ({"vary": ["timetable", "servers"]}, "not with servers"),
        ({"vary": ["timetable", "policy"], "form": "mix"}, "a mix is not chosen"),
        ({"objective": ["mean_wait", "loss"]}, "no front"),
    ],
)
def test_a_goal_that_cannot_be_answered_is_refused(goal, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.optimize(two_classes(goal=goal))


def test_a_timetable_needs_changing_load_and_a_cap():
    with pytest.raises(polopt.ModelError, match="needs a 'log' or a 'profile'"):
        polopt.PrioritySystem(queues=[{"rate": 1, "service": 1}], goal={"vary": "timetable"})
    uncapped = {"deadline": None, "max_late": None}
    with pytest.raises(polopt.ModelError, match="needs a cap"):
        polopt.optimize(two_classes(uncapped, uncapped))


def test_a_saving_from_hours_that_the_log_never_saw_is_doubted():
    rng = np.random.default_rng(0)
    arrival = np.add.outer(np.arange(4) * DAY, np.sort(rng.uniform(8 * HOUR, 10 * HOUR, 100)))
    log = pd.DataFrame({"arrival": arrival.ravel(), "service": rng.exponential(60, 400)})
    queues = [{"name": "calls", "deadline": 20, "max_late": 0.2}]
    keys = {"log": log, "time_unit": "s", "queues": queues, "goal": {"vary": "timetable"}}
    fitted = polopt.PrioritySystem(**keys, servers=[(0, 3), (2 * DAY, 4)])
    assert "saving may not be real" in polopt.optimize(fitted, **SHORT).verdict
    steady = polopt.PrioritySystem(**keys, servers=4)
    assert "saving may not be real" not in polopt.optimize(steady, **SHORT).verdict
