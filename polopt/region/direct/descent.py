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

import numpy as np
from scipy.optimize import minimize

from polopt.advice.scoring.score import CAP_TOLERANCE, SAME_VALUE, Score
from polopt.advice.scoring.surrogate import Allowance, best_of
from polopt.arrays.classes import Rule
from polopt.arrays.times import Floats
from polopt.region.parameters import POLICY

_INSIDE = CAP_TOLERANCE / 2  # how far inside a constraint the descent aims
_ENOUGH = 3e-3  # the room from which the objective takes over

Aim = Callable[[Score], tuple[Floats, Floats]]
"""The figures whose largest is to be least, and those that must not be positive."""


def within_caps(start: Score) -> Aim:
    """Meet the caps with a little to spare, or come as near as can be."""
    if (start.constraints > 0).any():
        return lambda score: (np.append(score.excess, -_ENOUGH), np.zeros(0))
    return lambda score: (np.append(score.caps, -_ENOUGH), score.constraints + _INSIDE)


def least_value(start: Score) -> Aim:
    size = abs(start.value) or 1.0
    return lambda score: (score.parts / size, score.excess + _INSIDE)


def most_room(start: Score) -> Aim:
    """Move away from the nearest cap, at no cost to the objective."""

    def aim(score: Score) -> tuple[Floats, Floats]:
        rise = (score.parts - start.value) / (abs(start.value) or 1.0) - SAME_VALUE / 4
        return score.caps, np.append(score.excess + _INSIDE, rise)

    return aim


@dataclass(frozen=True, eq=False)
class Chart:
    """Policies as points in a box. `step` is for finite differences. Where `shares`, the
    coordinates add up to 1."""

    at: Callable[[Floats], Score]
    start: Floats
    bounds: tuple[float, float]
    step: float
    shares: bool = False


class _Stop(Exception):
    """The allowance is spent."""


def descend(chart: Chart, aim: Aim, allowance: Allowance[Rule], *, free: bool = False) -> Floats:
    """The best point that it passes through. A `free` chart takes no new predictions."""
    size = len(chart.start)
    known = dict[bytes, Score]()
    passed: list[Floats] = []

    def at(point: Floats) -> Score:
        if (key := point.tobytes()) not in known:
            known[key] = chart.at(np.clip(point, *chart.bounds))
        return known[key]

    def slack(z: Floats) -> Floats:
        figures, excess = aim(at(z[:-1]))
        rows: Floats = np.concatenate([z[-1] - figures, -excess])
        return np.nan_to_num(rows, neginf=-1 / SAME_VALUE)

    def jacobian(z: Floats) -> Floats:
        passed.append(z[:-1].copy())
        if allowance.left < (1 if free else size):
            raise _Stop
        steps = np.where(
            np.append(z[:-1] + chart.step > chart.bounds[1], False), -chart.step, chart.step
        )
        here = slack(z)
        return np.asarray(np.array([slack(z + move) - here for move in np.diag(steps)]).T / steps)

    level = np.append(np.zeros(size), 1.0)
    constraints = [{"type": "ineq", "fun": slack, "jac": jacobian}]
    if chart.shares:
        constraints.append(
            {"type": "eq", "fun": lambda z: z[:-1].sum() - 1, "jac": lambda _: 1 - level}
        )
    start = np.append(chart.start, aim(at(chart.start))[0].max())
    if size and math.isfinite(start[-1]):
        with suppress(_Stop), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = minimize(
                lambda z: z[-1],
                start,
                jac=lambda _: level.copy(),
                method="SLSQP",
                bounds=[chart.bounds] * size + [(None, None)],
                constraints=constraints,
                options={"maxiter": POLICY.steps, "ftol": max(SAME_VALUE, chart.step**2 / 10)},
            )
            passed.append(found.x[:-1])
    points = [*passed[::-1], chart.start]
    best = points[best_of(range(len(points)), lambda number: at(points[number]))]
    return np.asarray(np.clip(best, *chart.bounds))


def in_stages(
    start: Rule,
    step: Callable[[Rule, Aim], Rule],
    allowance: Allowance[Rule],
    *,
    hurried: bool,
    may_tie: bool,
) -> Rule:
    """Meet the caps, lower the objective, and then make room. `hurried` stops at the first.

    Each stage repeats `step`, which is one descent, for as long as that gains.
    """

    def improved(best: Rule, aim_from: Callable[[Score], Aim]) -> Rule:
        aim = aim_from(allowance.score(best))
        for _ in range(POLICY.rounds):
            old = allowance.score(best)
            best = allowance.best_of([best, step(best, aim)])
            gain = allowance.score(best).gain_on(old)
            if not (POLICY.settled < gain < math.inf and allowance.left):
                break
        return best

    first = allowance.score(start)
    best = start if first.feasible or first.overload else improved(start, within_caps)
    if hurried or not allowance.score(best).feasible:
        return best
    best = improved(best, least_value)
    return improved(best, most_room) if may_tie and len(first.caps) else best
