"""The Pareto front of two objectives: picked on the surrogate, and then simulated."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from polopt.advice.findings import Front, FrontPoint
from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.proposer import Proposer
from polopt.advice.parameters import RUNS
from polopt.advice.scoring.evidence import interval
from polopt.advice.scoring.objective import objective_name
from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import D
from polopt.arrays.results import Quality
from polopt.arrays.times import Floats


def bound_between(low: float, high: float, share: float) -> float:
    """A level part of the way along a front, on a log scale where both ends are positive."""
    if 0 < low <= high < math.inf:
        return float(low * (high / low) ** share)
    return low + share * (high - low)


def _normalised(values: Floats) -> Floats:
    """Each objective from 0 to 1, on a log scale where it is positive throughout."""
    scaled = np.where((values > 0).all(axis=0), np.log(np.maximum(values, 1e-300)), values)
    return np.asarray((scaled - scaled.min(axis=0)) / np.maximum(np.ptp(scaled, axis=0), 1e-300))


def along_front(scores: Mapping[D, Score]) -> list[D]:
    """Feasible designs that no other matches or beats in both objectives, evenly spread.

    Values that agree to five digits are equal, and then the first design stays.
    """
    values = {
        design: [float(f"{value:.5g}") for value in score.values]
        for design, score in scores.items()
        if score.feasible and np.isfinite(score.values).all()
    }
    front: list[D] = []
    for design in sorted(values, key=values.__getitem__):
        if not front or values[design][1] < values[front[-1]][1]:
            front.append(design)
    if len(front) <= RUNS.front_points:
        return front
    steps = np.diff(_normalised(np.array([values[design] for design in front])), axis=0)
    along = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
    wanted = np.linspace(0, along[-1], RUNS.front_points)
    return [front[place] for place in np.unique(np.abs(along - wanted[:, None]).argmin(axis=1))]


def _mend(designs: list[D], proposer: Proposer[D], confirmation: Confirmation[D]) -> list[D]:
    """Replace each point that broke a cap in simulation, by one that spends no more."""
    race = confirmation.race
    scorer = proposer.surrogate.scorer
    mended = list[D]()
    for design in designs:
        if design in race and not race.score(design).feasible and confirmation.in_time:
            aim = scorer.holding(race.score(design).values[scorer.budgeted])
            guide = confirmation.corrected(design).with_scorer(aim)
            mended += proposer.improve(guide, design, confirmation.stop_at)[:1]
    fresh = [design for design in dict.fromkeys(mended) if design not in race]
    confirmation.enter(fresh)
    return fresh


def front_of(proposer: Proposer[D], confirmation: Confirmation[D]) -> tuple[D, Front] | None:
    """The front's knee, which is the point nearest to the best of both objectives, and the front.

    There is none if no design meets the caps.
    """
    surrogate = proposer.surrogate
    present = [proposer.present] if proposer.present else []
    found = [*present, *proposer.proposals()]
    if not (designs := along_front(dict(zip(found, surrogate.scores(found), strict=True)))):
        return None
    if confirmation.needs_runs(designs):
        length = proposer.run_lengths[-1] / 2
        share = 1 / (2 * len(designs) + 2)
        confirmation.start(designs[0], confirmation.plans(designs[0], length, share))
        confirmation.enter(designs)
        for _ in range(confirmation.params.finalists):
            designs = _mend(designs, proposer, confirmation)
    else:
        confirmation.by_surrogate(designs, simplify=False)
    evidence = confirmation.race.evidence
    if not (designs := along_front({design: each.score for design, each in evidence.items()})):
        return None
    values = np.array([evidence[design].score.values for design in designs])
    knee = designs[int(np.argmin(np.linalg.norm(_normalised(values), axis=1)))]

    def point(design: D) -> FrontPoint:
        model = proposer.model(design)
        own = evidence[design]
        widths = tuple(interval(own.left_out(surrogate.scorer, which)) for which in (0, 1))
        return FrontPoint(model, model.design(), own.score.values, widths, design == knee)

    is_exact = proposer.is_exact(evidence[knee].system)
    quality: Quality = (
        "simulated" if evidence[knee].runs else "exact" if is_exact else "approximate"
    )
    names = tuple(map(objective_name, surrogate.scorer.objectives))
    return knee, Front(names, tuple(map(point, designs)), quality)
