"""A shorter wait is never bought with more loss, unless `max_loss` allows it.

Those who give up are in no mean wait, so starving a queue would flatter that.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.classes import Classes
from polopt.runtime.errors import listed
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.simulation.simulate import experiment_for, simulate_plan
from polopt.system.model import Model

# Today's figures come from a run of twice the default length. A design may exceed them by that
# run's interval, and by a loss that is too small for such a run to measure.
_EFFORT = 2.0
_UNMEASURED = 1e-4


def held_to_todays_loss(scorer: Scorer, model: Model, seed: int) -> Scorer:
    """The scorer under which no queue without a `max_loss` loses more than it does now.

    A ring's buffers alone only get a warning, since they are among the things to be chosen. Where
    servers are counted, a `max_late` will do for a `max_loss`: one who gives up is late.
    """
    system = model.to_arrays()
    varied = model.decisions()
    stakes = system.stakes
    sources = system.sources
    loses = sources.gives_up | (
        system.lossy & (isinstance(system, Classes) or sources.gives_up.any())
    )
    is_capped = (stakes.max_loss < math.inf) | (
        (stakes.max_late < math.inf) & ("servers" in varied)
    )
    held = loses & system.active & ~is_capped
    if {"loss", "late"} & set(scorer.objectives) or not held.any():
        return scorer
    experiment = experiment_for(system)
    plan = Plan.for_customers([experiment], None, seed, _EFFORT)
    today = simulate_plan(experiment, plan, Workers()).columns
    most = today["loss"] + np.nan_to_num(today["loss_ci"]) + _UNMEASURED
    return replace(scorer, most_loss=tuple(np.where(held, most, math.inf).tolist()))


def _by_losing_more(gain: str, names: tuple[str, ...], scorer: Scorer, score: Score) -> str:
    queues = [names[index] for index in np.flatnonzero(scorer.extra_losses(score.figures[0]))]
    return (
        f"{gain} could be had by losing more at {listed(queues)}. That is never advised unless a "
        "max_loss there allows it."
    )


def loss_remarks(
    names: tuple[str, ...], scorer: Scorer, own: Score, tried: Iterable[Score]
) -> list[str]:
    """What more loss would buy, if a design that was tried shows it to be worth telling."""
    bar = own.values[0] - CHANGE.worth_telling * abs(own.values[0])
    barred = (each for each in tried if each.feasible and each.extra_loss and each.values[0] < bar)
    best = min(barred, key=lambda each: each.values[0], default=None)
    return [_by_losing_more("A lower objective", names, scorer, best)] if best else []


def staffing_remarks(names: tuple[str, ...], scorer: Scorer, tried: Iterable[Score]) -> list[str]:
    """Whether only their loss rules out the designs that were `tried` on one server fewer."""
    feasible = (each for each in tried if each.feasible)
    best = min(feasible, key=lambda each: each.extra_loss, default=None)
    if not (best and best.extra_loss):
        return []
    return [_by_losing_more("Fewer servers", names, scorer, best)]
