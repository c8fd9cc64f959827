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
from polopt.arrays.system import System
from polopt.arrays.times import Bools
from polopt.runtime.errors import listed
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.simulation.simulate import experiment_for, simulate_plan
from polopt.system.model import Model

# Today's figures come from a run of twice the default length. A design may exceed them by that
# run's interval, and by a loss that is too small for such a run to measure.
_EFFORT = 2.0
_UNMEASURED = 1e-4


def _unguarded_losers(model: Model, system: System) -> Bools:
    """Return which queues can lose customers, with no cap to say how many."""
    stakes = system.stakes
    can_lose = system.sources.gives_up
    # A ring's buffers alone only get a warning, since they are among the things to be chosen.
    if isinstance(system, Classes) or can_lose.any():
        can_lose = can_lose | system.lossy
    is_capped = stakes.max_loss < math.inf
    if {"servers", "timetable"} & set(model.decisions()):
        # A `max_late` will then do for a `max_loss`, since one who gives up is late.
        is_capped |= stakes.max_late < math.inf
    return np.asarray(can_lose & system.active & ~is_capped)


def held_to_todays_loss(scorer: Scorer, model: Model, seed: int) -> Scorer:
    """Return the scorer under which no queue without a `max_loss` loses more than it does now."""
    system = model.to_arrays()
    unguarded = _unguarded_losers(model, system)
    counts_losses = "loss" in scorer.objectives or "late" in scorer.objectives
    if counts_losses or not unguarded.any():
        return scorer
    experiment = experiment_for(system)
    plan = Plan.for_customers([experiment], None, seed, _EFFORT)
    today = simulate_plan(experiment, plan, Workers()).columns
    allowed = today["loss"] + np.nan_to_num(today["loss_ci"]) + _UNMEASURED
    return replace(scorer, most_loss=tuple(np.where(unguarded, allowed, math.inf).tolist()))


def _by_losing_more(gain: str, names: tuple[str, ...], scorer: Scorer, score: Score) -> str:
    """Return the sentence that names where a design with this score loses too much."""
    queues = [names[index] for index in np.flatnonzero(scorer.extra_losses(score.figures[0]))]
    return (
        f"{gain} could be had by losing more at {listed(queues)}. That is never advised unless a "
        "max_loss there allows it."
    )


def loss_remarks(
    names: tuple[str, ...], scorer: Scorer, advised: Score, tried: Iterable[Score]
) -> list[str]:
    """Return a remark if a design that was tried does clearly better, but by losing more."""
    bar = advised.values[0] - CHANGE.worth_telling * abs(advised.values[0])
    barred = [
        score for score in tried if score.feasible and score.extra_loss and score.values[0] < bar
    ]
    if not barred:
        return []
    best = min(barred, key=lambda score: score.values[0])
    return [_by_losing_more("A lower objective", names, scorer, best)]


def staffing_remarks(names: tuple[str, ...], scorer: Scorer, tried: Iterable[Score]) -> list[str]:
    """Return a remark if only their loss rules out the designs `tried` on one server fewer."""
    feasible = [score for score in tried if score.feasible]
    if not feasible:
        return []
    best = min(feasible, key=lambda score: score.extra_loss)
    if not best.extra_loss:
        return []
    return [_by_losing_more("Fewer servers", names, scorer, best)]
