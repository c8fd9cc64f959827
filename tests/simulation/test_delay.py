"""A class's delay counts in its wait and holds no server, whatever other keys it has."""

import event_list
import numpy as np
import pandas as pd
import pytest

import polopt


def replaying(arrival, service, **keys):
    log = pd.DataFrame({"arrival": arrival, "service": service})
    return polopt.PrioritySystem(log=log, queues=[keys])


def mixed_model(seed, scv):
    """Return three classes with a delay each, and a different mix of the other keys each time."""
    rng = np.random.default_rng(seed)
    rows = 400
    log = {
        "arrival": np.cumsum(rng.exponential(0.45, rows)),
        "service": rng.exponential(1, rows),
        "queue": rng.choice(list("abc"), rows),
    }
    queues = [
        {"name": "a", "delay": 0.7, "patience": 1.5, "buffer": 2},
        {"name": "b", "delay": 2.0, "patience": 1.9 + seed, "max_servers": 1},
        {"name": "c", "delay": 0.3, "buffer": 3 if seed % 2 else None},
    ]
    for queue in queues:
        queue |= {"delay_scv": scv, "deadline": 1.2}
        if "patience" in queue:
            queue["patience_scv"] = scv
    shifts = [[20.0 * n, int(count)] for n, count in enumerate(rng.integers(0, 5, 9))]
    return polopt.PrioritySystem(
        log=log,
        queues=queues,
        servers=[*shifts, [180, 3]] if seed % 3 else 2,
        wrap_up=0.1 * (seed % 2),
        policy="fcfs" if seed > 2 else "strict",
    )


def test_a_delay_counts_in_the_wait_and_holds_no_server():
    model = replaying([0, 1, 20], [4, 4, 1], delay=3, delay_scv=0, deadline=3)
    run = polopt.simulate(model, records=3)
    assert run.records[["arrival", "wait"]].to_numpy().tolist() == [[0, 3], [1, 6], [20, 3]]
    assert run.wait[0] == 4
    assert run.columns["late"][0] == 1 / 3
    assert run.columns["completion"][0] == 7


@pytest.mark.parametrize("seed", range(1, 6))
def test_constant_delays_give_the_figures_of_the_event_list(seed):
    model = mixed_model(seed, scv=0)
    expected = event_list.simulate(model, 1000)
    run = polopt.simulate(model)
    for name in ("wait", "loss", "late", "completion"):
        assert run.columns[name] == pytest.approx(expected[name]), name


@pytest.mark.parametrize("seed", [1, 3])
def test_random_delays_give_the_mean_figures_of_the_event_list(seed):
    model = mixed_model(seed, scv=1)
    passes = [event_list.simulate(model, 1000, seed=number) for number in range(20)]
    run = polopt.simulate(model, records=400)
    for name in ("wait", "loss", "late", "completion"):
        figures = np.array([figures[name] for figures in passes])
        noise = figures.std(axis=0) * np.sqrt(1 / len(passes) + 1 / run.details["replays"])
        assert (np.abs(run.columns[name] - figures.mean(axis=0)) <= 4 * noise + 1e-9).all(), name
    assert run.records.arrival.to_numpy() == pytest.approx(model.log.arrival)


@pytest.mark.parametrize("buffer", [None, 1])
def test_patience_runs_out_during_a_delay_though_a_server_is_free(buffer):
    """Of two exponential times, the patience is the shorter with a chance of 1 in 4."""
    model = replaying(100 * np.arange(2000), 1, delay=1, patience=3, buffer=buffer)
    run = polopt.simulate(model, 20_000)
    assert run.loss[0] == pytest.approx(1 / 4, abs=0.015)
    assert run.wait[0] == pytest.approx(3 / 4, rel=0.04)


def test_a_delay_far_longer_than_the_log_loses_nobody():
    run = polopt.simulate(replaying([0, 1], 1, delay=1e6, delay_scv=0))
    assert run.wait[0] == 1e6
    assert run.loss[0] == 0


@pytest.mark.parametrize("keys", [{"delay": 2, "delay_scv": 0.5}, {"delay": [1, 1, 5]}])
def test_a_delay_is_saved_and_loaded(tmp_path, keys):
    model = replaying([0, 1, 2], 1, **keys)
    polopt.save(model, tmp_path / "model.toml")
    assert polopt.load(tmp_path / "model.toml").queues == model.queues


def test_a_sheet_gives_a_delay_in_its_own_unit(tmp_path):
    (tmp_path / "log.csv").write_text("arrival,service\n0,1\n500,1\n")
    (tmp_path / "classes.csv").write_text("name,delay (min),delay_scv\njobs,2,0\n")
    path = tmp_path / "model.toml"
    path.write_text('kind = "priority"\ntime_unit = "s"\nlog = "log.csv"\nqueues = "classes.csv"')
    assert polopt.evaluate(polopt.load(path)).wait[0] == 120


def test_a_profile_feeds_a_class_with_a_delay():
    queue = {"rate": 1, "service": 1, "delay": 5, "delay_scv": 0}
    model = polopt.PrioritySystem(profile=[[0, 1], [50, 2]], repeat=100, servers=30, queues=[queue])
    assert polopt.simulate(model, 2000).wait[0] == pytest.approx(5)


def test_a_delay_is_refused_where_no_replay_heeds_it():
    steady = {"rate": 0.1, "service": 1, "delay": 1}
    with pytest.raises(polopt.ModelError, match="'q1': key 'delay': it needs a 'log'"):
        polopt.PrioritySystem(queues=[steady])
    model = replaying([0, 1], 1, delay=1)
    with pytest.raises(polopt.ModelError, match="'q2': key 'delay': neither a 'log'"):
        model.replace(queues=[{}, steady])
    with pytest.raises(polopt.ModelError, match="'delay': it does not go with preemption"):
        model.replace(preemptive=True)
    with pytest.raises(polopt.ModelError, match="'delay_scv' needs a 'delay'"):
        replaying([0, 1], 1, delay_scv=0)
