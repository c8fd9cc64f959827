"""Rare losses by splitting, against an exact chain, closed forms and plain runs."""

import numpy as np
import pytest
from helpers import QUICK, ring
from scipy.stats import poisson

import polopt
from polopt.arrays.times import Time
from polopt.runtime.workers import Workers
from polopt.simulation.rare_losses import loss_curve, rare_losses
from studies.support.exact_chain import exact_losses, fewest_places

LINE = {"switchover": 0.3, "switchover_scv": 1, "max_loss": 1e-3}


def assert_near(model, losses, widths=0.0):
    """Within a factor of 1.5, and within twice the interval, which is itself under a half."""
    estimates = rare_losses(model.to_arrays(), range(len(losses)), 0, Workers())
    values, own_widths = np.array([(each.loss, each.half_width) for each in estimates]).T
    assert (np.abs(np.log(values / losses)) < np.log(1.5)).all()
    assert (np.abs(values - losses) < 2 * np.hypot(own_widths, widths)).all()
    assert (own_widths < values / 2).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"limit": 2},
        {"discipline": "gated"},
        {"limit": 4, "service_scv": 0.5, "switchover_scv": 0.5},
        {"service_scv": 2, "buffer": 30},
        {"batch": 2, "rate": 0.08, "limit": 4, "buffer": 26},
    ],
    ids=str,
)
def test_losses_match_the_exact_chain(keys):
    line = LINE | {"rate": 0.2, "buffer": 18} | keys
    model = ring(line | {"service": 0.7}, line | {"service": 1.5}, order=["q1", "q2", "q1"])
    losses = exact_losses(model)
    assert losses.max() < 1e-5
    caps = {name: {"max_loss": 9 * loss} for name, loss in zip(model.names, losses, strict=True)}
    assert_near(model.replace_queues(caps), losses)


def test_a_queue_with_a_six_hundredth_of_the_traffic():
    line = LINE | {"limit": 2}
    model = ring(line | {"rate": 0.0007, "buffer": 2}, line | {"rate": 0.4, "buffer": 15})
    losses = exact_losses(model)[:1]
    assert losses[0] < 1e-6
    assert_near(model.replace_queues({"q1": {"max_loss": 9 * losses[0]}}), losses)


def test_a_short_run_that_sees_no_way_to_a_loss_gives_no_curve():
    model = ring(LINE | {"rate": 1e-4, "buffer": 3, "max_loss": 1e-9}, LINE | {"rate": 0.4})
    assert np.isnan(loss_curve(model.to_arrays(), 0, 0).loss)


def test_simulate_gives_the_rare_loss_of_a_single_queue_with_a_finite_room():
    places = 28  # and one in service
    run = polopt.simulate(ring({"rate": 0.5, "buffer": places, "max_loss": 1e-8}), 20_000)
    assert abs(run.loss[0] - 0.5 ** (places + 2)) < 2 * run.columns["loss_ci"][0] < run.loss[0]
    assert "by splitting" in run.summary()


@pytest.mark.parametrize(
    "keys",
    [
        {"service": Time.discrete([0.5, 1, 12], [60, 38, 2]), "hold_time": 2},
        {"service_scv": 0, "switchover_scv": 0, "arrival_scv": 3, "limit": 2},
        {"batch": 2, "batch_dist": "geometric", "rate": 0.1, "arrival_scv": 0.4, "buffer": 10},
    ],
    ids=["samples and a hold time", "bursty", "geometric batches"],
)
def test_beyond_the_chain_it_matches_a_plain_run(keys):
    line = LINE | {"count": 2, "rate": 0.25, "buffer": 6, "max_loss": 0.5} | keys
    model = ring(line, switchover_matrix=[[0, 0.2], [0.5, 0]])
    run = polopt.simulate(model, 1_000_000)
    assert_near(model, run.loss, run.columns["loss_ci"])


def single_queue_loss(rate, values, chances, places):
    """The loss of M/G/1 with a finite room, from the chain of the numbers that departures leave."""
    more_than = poisson.sf(np.arange(places + 1)[:, None], rate * values) @ chances
    law = [1.0]
    for level in range(places):  # as many steps go up past each level as come down
        upward = more_than[level] + np.dot(law[1:], more_than[level:0:-1])
        law.append(upward / (1 - more_than[0]))
    counts = np.arange(2000)
    arrivals = poisson.pmf(counts[:, None], rate * values) @ chances
    free = [places - max(left - 1, 0) for left in range(places + 1)]
    lost = np.dot(law, [arrivals @ np.maximum(counts - room, 0) for room in free]) / sum(law)
    return lost / (1 + lost)


@pytest.mark.parametrize(("outlier", "chance"), [(40, 1e-4), (100, 1e-8)])
def test_a_rare_outlier_among_the_samples_is_not_missed(outlier, chance):
    values, chances = np.array([0.5, 1.5, outlier]), np.array([0.5, 0.5 - chance, chance])
    loss = single_queue_loss(0.4, values, chances, 30)
    assert loss > 1000 * single_queue_loss(0.4, values[:2], np.full(2, 0.5), 30)
    queue = {"rate": 0.4, "service": Time.discrete(values, chances), "buffer": 30}
    assert_near(ring(queue | {"max_loss": 3 * loss}), [loss])


def test_there_is_no_estimate_where_the_cause_of_the_loss_is_too_seldom_seen():
    model = ring(
        LINE | {"rate": 0.3, "buffer": 25, "max_loss": 1e-7}, {"rate": 1e-8, "service": 999}
    )
    assert rare_losses(model.to_arrays(), [0], 0, Workers()) == []


def rare_ring(**keys):
    line = LINE | {"limit": 2, "buffer": 10, "max_loss": 1e-7} | keys
    goal = {"vary": "buffers", "objective": "total_buffer"}
    return ring(
        line | {"rate": 0.12, "service": 2}, line | {"rate": 0.3, "service": 0.7}, goal=goal
    )


def test_advised_buffers_meet_the_caps_with_hardly_a_place_to_spare():
    advice = polopt.optimize(rare_ring(), **QUICK)
    losses = exact_losses(advice.model)
    assert advice.feasible
    assert (losses <= 1e-7).all()
    assert advice.gain.after <= 1.05 * fewest_places(advice.model).sum()
    assert (np.abs(advice.queues["loss"] - losses) < 2 * advice.queues["loss_ci"]).all()
    assert "closure" not in advice.verdict


@pytest.mark.parametrize("factor", [0.75, 1.35])
def test_feasible_follows_the_chain(factor):
    model = rare_ring(buffer=20, max_loss=None)
    cap = factor * exact_losses(model)[0]
    model = model.replace_queues({"q1": {"max_loss": cap}}).replace(goal={"vary": "order"})
    assert cap < 1e-5
    assert polopt.optimize(model, **QUICK).feasible == (factor > 1)


@pytest.mark.parametrize(("joins", "confirm"), [(None, False), ("q1", True)])
def test_advice_on_the_closure_alone_says_so_first(joins, confirm):
    model = rare_ring()
    if joins:
        model = model.replace(queues=[*model.queues, {"rate": 0.01, "service": 1, "joins": joins}])
    verdict = polopt.optimize(model, confirm=confirm, **QUICK).verdict
    assert "rests on the closure alone" in verdict.partition(". ")[0]
    assert "is then met" not in verdict
