"""Nothing is bought with more loss than today's, unless `max_loss` allows it.

Those who are lost are in no mean wait, and they shorten the waits of the rest. So losing them would
flatter an objective, meet a cap, or save a server. The cause makes no difference: a full buffer,
impatience, a skipped scan, or a timetable that closes on those who still wait.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.evidence import loss_noise
from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.classes import Classes
from polopt.arrays.sources import UNLIMITED
from polopt.arrays.system import System
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.errors import listed
from polopt.runtime.remarks import Note
from polopt.runtime.workers import Workers
from polopt.simulation.runs import Plan
from polopt.simulation.simulate import experiment_for, simulate_plan
from polopt.system.decisions import STAFFING
from polopt.system.model import Model

# Today's figures come from a run of twice the default length. A design may exceed them by that
# run's noise, and by a loss that is too small for such a run to measure.
_EFFORT = 2.0
_UNMEASURED = 1e-4


def _buffers(system: System) -> Ints:
    return system.buffers if isinstance(system, Classes) else system.queues["buffer"]


def _can_lose(model: Model, system: System) -> Bools:
    """Return the queues at which some design could lose more customers than today's."""
    varied = model.decisions()
    replay = system.sources.replay
    if "timetable" in varied or (replay and replay.closes):
        return system.active
    gives_up = system.sources.gives_up
    if isinstance(system, Classes) or gives_up.any():
        return gives_up | system.lossy
    # A ring's buffers are among the things to be chosen, so with no cap at stake, or with a budget
    # for them, they only get a warning.
    if not system.stakes.caps_waits or model.goal.total_buffer:
        return gives_up
    return system.active if "buffers" in varied else system.lossy


def _answered_for(scorer: Scorer, model: Model, system: System) -> Bools:
    """Return the queues whose loss the goal deals with itself, by a cap or in its objective."""
    has_cap = system.stakes.max_loss < math.inf
    if STAFFING & set(model.decisions()):
        return has_cap
    if {"loss", "total_buffer"} & set(scorer.objectives):
        return system.active
    if "late" in scorer.objectives:  # one who gives up is late, but not one who finds no place
        counts_as_late = (_buffers(system) == UNLIMITED) & (system.stakes.max_late < math.inf)
        return np.asarray(has_cap | counts_as_late)
    return has_cap


def _todays_loss(system: System, seed: int) -> Floats:
    """Return the most that each queue may be losing today, as a long run shows it."""
    experiment = experiment_for(system)
    plan = Plan.for_customers([experiment], None, seed, _EFFORT)
    run = simulate_plan(experiment, plan, Workers())
    return run.loss + loss_noise(system, run) + _UNMEASURED


def held_to_todays_loss(scorer: Scorer, model: Model, seed: int) -> Scorer:
    """Return the scorer under which no queue without a `max_loss` loses more than it does now."""
    system = model.to_arrays()
    unguarded = system.active & _can_lose(model, system) & ~_answered_for(scorer, model, system)
    if not unguarded.any():
        return scorer
    allowed = np.where(unguarded, _todays_loss(system, seed), math.inf)
    return replace(scorer, most_loss=tuple(allowed.tolist()))


def _by_losing_more(gain: str, names: tuple[str, ...], scorer: Scorer, score: Score) -> str:
    """Return the note that names where a design with this score loses too much."""
    queues = [names[index] for index in np.flatnonzero(scorer.extra_losses(score.figures[0]))]
    return Note(
        f"{gain} could be had by losing more at {listed(queues)}. That is never advised unless a "
        "max_loss there allows it."
    )


def _meets_the_goal_by_losing(tried: Iterable[Score]) -> list[Score]:
    return [score for score in tried if score.meets_the_goal and score.extra_loss]


def loss_remarks(
    names: tuple[str, ...], scorer: Scorer, advised: Score, tried: Iterable[Score]
) -> list[str]:
    """Return a remark if a design that was tried does clearly better, but by losing more."""
    bar = advised.values[0] - CHANGE.worth_telling * abs(advised.values[0])
    barred = [score for score in _meets_the_goal_by_losing(tried) if score.values[0] < bar]
    if not barred:
        return []
    best = min(barred, key=lambda score: score.values[0])
    return [_by_losing_more("A lower objective", names, scorer, best)]


def cap_remarks(names: tuple[str, ...], scorer: Scorer, tried: Iterable[Score]) -> list[str]:
    """Return a remark if a design that was tried meets the caps, but only by losing more."""
    barred = [score for score in _meets_the_goal_by_losing(tried) if not score.feasible]
    if not barred:
        return []
    least = min(barred, key=lambda score: score.extra_loss)
    return [_by_losing_more("A design that meets the caps", names, scorer, least)]


def staffing_remarks(names: tuple[str, ...], scorer: Scorer, tried: Iterable[Score]) -> list[str]:
    """Return a remark if only their loss rules out the designs `tried` on one server fewer."""
    feasible = [score for score in tried if score.meets_the_goal]
    if not feasible:
        return []
    best = min(feasible, key=lambda score: score.extra_loss)
    if not best.extra_loss:
        return []
    return [_by_losing_more("Fewer servers", names, scorer, best)]
