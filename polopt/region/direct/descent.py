"""Descend over the continuous settings of a policy: slopes, or the shares of a mix.

An aim is the largest of some smooth figures, with others kept from being positive. Sequential
quadratic programming minimises a level above them all, with gradients from finite differences.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from polopt.advice.scoring.score import CAP_TOLERANCE, SAME_VALUE, Score
from polopt.advice.scoring.surrogate import Allowance, best_of
from polopt.arrays.classes import Rule
from polopt.arrays.times import Floats
from polopt.region.parameters import POLICY

_INSIDE = CAP_TOLERANCE / 2  # how far inside a constraint the descent aims
_ENOUGH = 3e-3  # the room from which the objective takes over


class AimRows(NamedTuple):
    """The figures whose largest is to be least, and those that must not be positive."""

    minimised: Floats
    limited: Floats


Aim = Callable[[Score], AimRows]


def within_caps(start: Score) -> Aim:
    """Return the aim to meet the caps with a little to spare, or come as near as can be."""

    def meet_everything(score: Score) -> AimRows:
        return AimRows(np.append(score.excess, -_ENOUGH), np.zeros(0))

    def meet_the_caps(score: Score) -> AimRows:
        return AimRows(np.append(score.caps, -_ENOUGH), score.constraints + _INSIDE)

    # A user's constraints that are met at the start must stay so.
    return meet_everything if (start.constraints > 0).any() else meet_the_caps


def least_value(start: Score) -> Aim:
    """Return the aim to lower the objective, within every cap and constraint."""
    size = abs(start.value) or 1.0
    return lambda score: AimRows(score.parts / size, score.excess + _INSIDE)


def most_room(start: Score) -> Aim:
    """Return the aim to move away from the nearest cap, at no cost to the objective."""
    size = abs(start.value) or 1.0

    def aim(score: Score) -> AimRows:
        rise = (score.parts - start.value) / size - SAME_VALUE / 4
        return AimRows(score.caps, np.append(score.excess + _INSIDE, rise))

    return aim


@dataclass(frozen=True, eq=False)
class Chart:
    """Policies as the points of a box.

    Attributes
    ----------
    score_at
        Returns the score of the policy at a point.
    start
        The point at which a descent begins.
    bounds
        The range of every coordinate.
    step
        The step of finite differences.
    shares
        Whether the coordinates must add up to 1.
    """

    score_at: Callable[[Floats], Score]
    start: Floats
    bounds: tuple[float, float]
    step: float
    shares: bool = False


class _AllowanceSpent(Exception):
    """Raised inside the solver, to stop it."""


class _LevelProblem:
    """The solver's problem: minimise a level that lies above all the aim's minimised figures.

    Its unknowns are a point of the chart, followed by that level. A gradient is taken only while
    the allowance has `gradient_cost` predictions left.
    """

    def __init__(
        self, chart: Chart, aim: Aim, allowance: Allowance[Rule], gradient_cost: int
    ) -> None:
        self._chart = chart
        self._aim = aim
        self._allowance = allowance
        self._gradient_cost = gradient_cost
        self._scores: dict[bytes, Score] = {}
        self.points_passed: list[Floats] = []

    def score(self, point: Floats) -> Score:
        key = point.tobytes()
        if key not in self._scores:
            self._scores[key] = self._chart.score_at(np.clip(point, *self._chart.bounds))
        return self._scores[key]

    def _slack(self, unknowns: Floats) -> Floats:
        """Return what the solver must keep from being negative."""
        rows = self._aim(self.score(unknowns[:-1]))
        slack: Floats = np.concatenate([unknowns[-1] - rows.minimised, -rows.limited])
        return np.nan_to_num(slack, neginf=-1 / SAME_VALUE)

    def _slack_gradient(self, unknowns: Floats) -> Floats:
        """Return the slack's Jacobian. The solver asks for it at each point that it moves to."""
        chart = self._chart
        point = unknowns[:-1]
        self.points_passed.append(point.copy())
        if self._allowance.left < self._gradient_cost:
            raise _AllowanceSpent
        # At the top of the box a difference is taken downwards. The level has no top.
        is_at_top = np.append(point + chart.step > chart.bounds[1], False)
        steps = np.where(is_at_top, -chart.step, chart.step)
        here = self._slack(unknowns)
        changes = np.array([self._slack(unknowns + move) - here for move in np.diag(steps)])
        return np.asarray(changes.T / steps)

    def solve(self) -> None:
        """Run the solver from the chart's start, for as long as the allowance lasts."""
        chart = self._chart
        size = len(chart.start)
        level = self._aim(self.score(chart.start)).minimised.max()
        if size == 0 or not math.isfinite(level):
            return
        level_gradient = np.append(np.zeros(size), 1.0)
        constraints = [{"type": "ineq", "fun": self._slack, "jac": self._slack_gradient}]
        if chart.shares:
            constraints.append(
                {
                    "type": "eq",
                    "fun": lambda unknowns: unknowns[:-1].sum() - 1,
                    "jac": lambda _: 1 - level_gradient,
                }
            )
        with (
            suppress(_AllowanceSpent),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            solution = minimize(
                lambda unknowns: unknowns[-1],
                np.append(chart.start, level),
                jac=lambda _: level_gradient.copy(),
                method="SLSQP",
                bounds=[chart.bounds] * size + [(None, None)],
                constraints=constraints,
                options={"maxiter": POLICY.steps, "ftol": max(SAME_VALUE, chart.step**2 / 10)},
            )
            self.points_passed.append(solution.x[:-1])


def descend(chart: Chart, aim: Aim, allowance: Allowance[Rule], *, free: bool = False) -> Floats:
    """Return the best point that one descent passes through.

    A `free` chart takes no new predictions, so it goes on while any allowance is left.
    """
    gradient_cost = 1 if free else len(chart.start)
    problem = _LevelProblem(chart, aim, allowance, gradient_cost)
    problem.solve()
    points = [*reversed(problem.points_passed), chart.start]  # among equals, the latest wins
    best = best_of(range(len(points)), lambda number: problem.score(points[number]))
    return np.asarray(np.clip(points[best], *chart.bounds))


def in_stages(
    start: Rule,
    step: Callable[[Rule, Aim], Rule],
    allowance: Allowance[Rule],
    *,
    hurried: bool,
    may_tie: bool,
) -> Rule:
    """Return the rule after three stages: meet the caps, lower the objective, and make room.

    Each stage repeats `step`, which is one descent, for as long as that gains. `hurried` stops
    after the first stage. The third is of use only where rules `may_tie` in their objective.
    """

    def improved(best: Rule, aim_from: Callable[[Score], Aim]) -> Rule:
        aim = aim_from(allowance.score(best))
        for _ in range(POLICY.rounds):
            old = allowance.score(best)
            best = allowance.best_of([best, step(best, aim)])
            gain = allowance.score(best).gain_on(old)
            # An endless gain means that the caps have just been met.
            if not (POLICY.settled < gain < math.inf and allowance.left):
                break
        return best

    best = start
    start_score = allowance.score(start)
    if not (start_score.feasible or start_score.overload):
        best = improved(best, within_caps)
    if hurried or not allowance.score(best).feasible:
        return best
    best = improved(best, least_value)
    if may_tie and len(start_score.caps):
        best = improved(best, most_room)
    return best
