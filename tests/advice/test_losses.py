"""No cap is met, and no server saved, by losing more customers than today."""

import numpy as np
import pandas as pd
import pytest
from helpers import classes, notes, ring

import polopt

LATE = {"deadline": 2, "max_late": 0.2}


@pytest.mark.parametrize("cause", [{"buffer": 3}, {"patience": 4}])
def test_servers_are_saved_by_loss_only_as_far_as_max_loss_allows(cause):
    def advice_for(**cap):
        queue = {"rate": 8, **LATE, **cause, **cap}
        return polopt.optimize(classes(queue, servers=10, goal={"vary": "servers"}), confirm=False)

    held = advice_for()
    assert held.model.servers == 10
    assert notes(held, "Fewer servers could be had by losing more")
    allowed = advice_for(max_loss=0.15)
    assert allowed.model.servers < 10
    assert held.after.loss[0] < allowed.after.loss[0] <= 0.15


def test_nobody_is_left_waiting_at_closing_time_to_save_a_server():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(
        {
            "arrival": np.sort(rng.uniform(0, 240, 450)),
            "queue": rng.choice(["vip", "std"], 450),
            "service": rng.exponential(4, 450),
        }
    )
    queues = [{"name": "vip", "max_wait": 5}, {"name": "std", "max_wait": 150}]
    keys = {
        "servers": [[0, 12], [250, 0]],
        "policy": "fcfs",
        "goal": {"vary": ["order", "servers"]},
    }
    advice = polopt.optimize(polopt.PrioritySystem(log=log, queues=queues, **keys))
    assert advice.feasible
    assert advice.model.peak_servers < 12
    assert polopt.evaluate(advice.model).loss.tolist() == [0, 0]


def test_a_cap_is_not_met_by_starving_those_who_give_up():
    queues = [{"rate": 0.5, "patience": 2}, {"rate": 0.4, "max_wait": 1.3}]
    advice = polopt.optimize(classes(*queues, goal={"vary": "order"}), customers=60_000)
    assert (advice.feasible, advice.changes) == (False, ())
    assert notes(advice, "meets the caps could be had by losing more at 'q1'")
    queues[0]["max_loss"] = 0.7
    advice = polopt.optimize(classes(*queues, goal={"vary": "order"}), customers=60_000)
    assert advice.feasible
    assert advice.after.loss[0] > 1.2 * advice.before.loss[0]


def test_a_rings_cap_is_not_met_by_shrinking_its_buffer():
    queue = {"rate": 0.8, "switchover": 0.01, "buffer": 20, "max_wait": 1.5}
    advice = polopt.optimize(ring(queue, goal={"vary": "buffers"}), trials=8, customers=40_000)
    assert not advice.feasible
    assert advice.after.loss[0] < 0.01


def test_no_server_is_added_because_todays_own_loss_looks_higher_by_chance():
    queues = [{"rate": 1.5, "patience": 3}, {"rate": 1, "max_wait": 2}]
    model = classes(*queues, servers=4, goal={"vary": "servers"})
    for seed in range(2):
        assert polopt.optimize(model, seed=seed, customers=3_000).model.servers == 4
