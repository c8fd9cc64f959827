"""Descend over the continuous settings of a policy: slopes, or the shares of a mix.

An aim is the largest of some smooth figures, with others kept from being positive. Sequential
quadratic programming minimises a level above them all, with slopes from finite differences.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from polopt.arrays.times import Floats
from polopt.region.direct.forecast import Allowance
from polopt.region.direct.scoring import SAME_VALUE, Trial

_MOST_STEPS = 40  # about ten settle eight classes
_SETTLED = 1e-7  # a change in an aim, which is near 1
_INSIDE = 5e-7  # half the tolerance of a cap: how far inside a limit the descent aims
_ENOUGH = 3e-3  # the room from which the objective takes over
_SLACK = 2e-4  # by which the worst excess may grow while the others are mended

Aim = Callable[[Trial], tuple[Floats, Floats]]
"""The figures whose largest is to be least, and those that must not be positive."""


def within_caps(start: Trial) -> Aim:
    """Meet the caps with a little to spare, or come as near as can be."""
    if (start.limits > 0).any():
        return lambda trial: (np.append(trial.excess, -_ENOUGH), np.zeros(0))
    return lambda trial: (np.append(trial.caps, -_ENOUGH), trial.limits + _INSIDE)


def least_value(start: Trial) -> Aim:
    size = abs(start.value) or 1.0
    return lambda trial: (trial.parts / size, trial.excess + _INSIDE)


def without_loss(start: Trial, figures: Callable[[Trial], Floats]) -> Aim:
    """Lower these figures, at no cost to the objective."""

    def aim(trial: Trial) -> tuple[Floats, Floats]:
        rise = (trial.parts - start.value) / (abs(start.value) or 1.0) - SAME_VALUE / 4
        return figures(trial), np.append(trial.excess + _INSIDE, rise)

    return aim


def fewest_broken(start: Trial) -> Aim:
    """Where some cap is out of reach, meet the others as far as that costs it nothing."""

    def aim(trial: Trial) -> tuple[Floats, Floats]:
        broken = np.maximum(trial.excess + 10 * _SLACK, 0)
        return np.array([broken @ broken]), trial.excess - start.worst - _SLACK

    return aim


@dataclass(frozen=True, eq=False)
class Chart:
    """Policies as points in a box. `step` is for finite differences. Where `shares`, the
    coordinates add up to 1."""

    at: Callable[[Floats], Trial]
    start: Floats
    bounds: tuple[float, float]
    step: float
    shares: bool = False


class _Stop(Exception):
    """The allowance is spent."""


def descend(
    chart: Chart, aim: Aim, allowance: Allowance, *, free: bool = False
) -> list[tuple[Floats, Trial]]:
    """The points passed through, the last first. A `free` chart takes no new predictions."""
    size, known = len(chart.start), dict[bytes, Trial]()
    passed: list[Floats] = []

    def at(point: Floats) -> Trial:
        if (key := point.tobytes()) not in known:
            known[key] = chart.at(np.clip(point, *chart.bounds))
        return known[key]

    def slack(z: Floats) -> Floats:
        figures, limits = aim(at(z[:-1]))
        rows: Floats = np.concatenate([z[-1] - figures, -limits])
        return np.nan_to_num(rows, neginf=-1 / _SETTLED)

    def slopes(z: Floats) -> Floats:
        passed.append(z[:-1].copy())
        if allowance.left < (1 if free else size):
            raise _Stop
        steps = np.where(
            np.append(z[:-1] + chart.step > chart.bounds[1], False), -chart.step, chart.step
        )
        here = slack(z)
        return np.asarray(np.array([slack(z + move) - here for move in np.diag(steps)]).T / steps)

    level = np.append(np.zeros(size), 1.0)
    constraints = [{"type": "ineq", "fun": slack, "jac": slopes}]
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
                options={"maxiter": _MOST_STEPS, "ftol": max(_SETTLED, chart.step**2 / 10)},
            )
            passed.append(found.x[:-1])
    return [(np.clip(point, *chart.bounds), at(point)) for point in (*passed[::-1], chart.start)]


def in_stages(
    start: Trial, improve: Callable[[Trial, Aim], Trial], *, hurried: bool, may_tie: bool
) -> Trial:
    """Meet the caps, lower the objective, and then make room. `hurried` stops at the first."""
    best = start if start.feasible or start.overload else improve(start, within_caps(start))
    if hurried or best.overload:
        return best
    if not best.feasible:
        return improve(best, fewest_broken(best)) if (best.excess > 0).sum() > 1 else best
    best = improve(best, least_value(best))
    if may_tie and len(best.caps):
        best = improve(best, without_loss(best, lambda trial: trial.caps))
        best = improve(best, without_loss(best, lambda trial: np.array([trial.crowding])))
    return best
