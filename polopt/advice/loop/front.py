"""The Pareto front of two objectives: picked on the surrogate, and then simulated."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from polopt.advice.findings import Front, FrontPoint
from polopt.advice.loop.answer import Choice
from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.proposer import Proposer
from polopt.advice.parameters import RUNS
from polopt.advice.scoring.evidence import Evidence, interval
from polopt.advice.scoring.objective import objective_name
from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import D
from polopt.arrays.results import Quality
from polopt.arrays.times import Floats


def bound_between(low: float, high: float, share: float) -> float:
    """Return a level part of the way along a front, on a log scale if both ends are positive."""
    if 0 < low <= high < math.inf:
        return float(low * (high / low) ** share)
    return low + share * (high - low)


def _normalised(values: Floats) -> Floats:
    """Return each column scaled from 0 to 1, on a log scale where it is positive throughout."""
    is_positive = (values > 0).all(axis=0)
    scaled = np.where(is_positive, np.log(np.maximum(values, 1e-300)), values)
    ranges = np.maximum(np.ptp(scaled, axis=0), 1e-300)
    return np.asarray((scaled - scaled.min(axis=0)) / ranges)


def _evenly_spread(values: Floats) -> list[int]:
    """Return the rows that lie nearest to equal steps along the line through all of them."""
    steps = np.diff(_normalised(values), axis=0)
    distances = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
    wanted = np.linspace(0, distances[-1], RUNS.front_points)
    nearest = np.abs(distances - wanted[:, None]).argmin(axis=1)
    return [int(row) for row in np.unique(nearest)]


def along_front(scores: Mapping[D, Score]) -> list[D]:
    """Return the feasible designs that no other matches or beats in both objectives.

    Values that agree to five digits are equal, and then the first design stays. Too many designs
    are thinned out evenly.
    """
    values = {
        design: [float(f"{value:.5g}") for value in score.values]
        for design, score in scores.items()
        if score.feasible and np.isfinite(score.values).all()
    }
    # As the first objective rises, a design belongs only if it brings the second to a new low.
    front: list[D] = []
    for design in sorted(values, key=lambda design: values[design]):
        if not front or values[design][1] < values[front[-1]][1]:
            front.append(design)
    if len(front) <= RUNS.front_points:
        return front
    rows = _evenly_spread(np.array([values[design] for design in front]))
    return [front[row] for row in rows]


def _mend(designs: list[D], proposer: Proposer[D], confirmation: Confirmation[D]) -> list[D]:
    """For each point that broke a cap in simulation, race one that spends no more. Return those."""
    race = confirmation.race
    scorer = proposer.surrogate.scorer
    replacements: list[D] = []
    for design in designs:
        if design in race and not race.score(design).feasible and confirmation.in_time:
            spending = race.score(design).values[scorer.budgeted]
            guide = confirmation.corrected(design).with_scorer(scorer.holding(spending))
            replacements += proposer.improve(guide, design, confirmation.stop_at)[:1]
    untried = [design for design in dict.fromkeys(replacements) if design not in race]
    confirmation.enter(untried)
    return untried


def _race_front(designs: list[D], proposer: Proposer[D], confirmation: Confirmation[D]) -> None:
    """Simulate the points of a front, unless their figures are exact."""
    if not confirmation.needs_runs(designs):
        confirmation.by_surrogate(designs, simplify=False)
        return
    # There are many points, so each gets half a final run, and together half of the time left.
    length = proposer.run_lengths[-1] / 2
    share = 1 / (2 * len(designs) + 2)
    confirmation.start(designs[0], confirmation.planner.plans(designs[0], length, share))
    confirmation.enter(designs)
    for _ in range(confirmation.params.finalists):
        designs = _mend(designs, proposer, confirmation)


def _quality(evidence: Evidence, proposer: Proposer[D]) -> Quality:
    if evidence.runs:
        return "simulated"
    return "exact" if proposer.is_exact(evidence.system) else "approximate"


def front_of(proposer: Proposer[D], confirmation: Confirmation[D]) -> Choice[D] | None:
    """Return the front with its knee as the choice, or None if no design meets the caps.

    The knee is the point that lies nearest to the best of both objectives.
    """
    scorer = proposer.surrogate.scorer
    proposed = proposer.proposals()
    if proposer.present is not None:
        proposed = [proposer.present, *proposed]
    designs = along_front(dict(zip(proposed, proposer.surrogate.scores(proposed), strict=True)))
    if not designs:
        return None
    _race_front(designs, proposer, confirmation)
    race = confirmation.race
    designs = along_front({design: race.score(design) for design in race.evidence})
    if not designs:
        return None
    values = np.array([race.score(design).values for design in designs])
    knee = designs[int(np.argmin(np.linalg.norm(_normalised(values), axis=1)))]
    points = []
    for design in designs:
        model = proposer.model(design)
        evidence = race.evidence[design]
        widths = tuple(interval(evidence.left_out(scorer, which)) for which in (0, 1))
        point = FrontPoint(model, model.design(), evidence.score.values, widths, design == knee)
        points.append(point)
    names = tuple(objective_name(objective) for objective in scorer.objectives)
    front = Front(names, tuple(points), _quality(race.evidence[knee], proposer))
    return Choice(knee, race, front=front)
