"""Improve a point and bound the optimum from a cost's values alone, so that no scaling inside the
cost can do harm. This is a bundle method.

A convex function lies above each of its tangents. So a step minimises the largest tangent plus a
quadratic with the cost's own curvature, which is Newton's step where the cost is smooth. Without
the quadratic, the solver's duals weigh the tangents into one plane under the cost, whose least
value over the policies the index rule gives exactly: a bound that does not trust the solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

from polopt.arrays.times import Floats
from polopt.region.convex.certificate import PROVEN, gap
from polopt.region.convex.cost import Cost
from polopt.region.convex.program import NoSolution, Optimum, Program

_AIM = PROVEN / 50  # leaves room for what turning the waits into a policy loses
_MOST_ROUNDS = 60
_MOST_VALUES = 150_000  # of the cost, in all: some seconds
_MOST_IDLE_ROUNDS = 8  # in which neither the cost nor its bound moves
# of finite differences, as shares of each wait
_SLOPE_STEP = 1e-6
_CURVE_STEP = 1e-3
_KINK = 1e-4  # the most by which differences to the two sides may disagree, relatively
# a point on a kink is moved by this, and then by more
_JITTER = 2e-5
_MOST_JITTERS = 5
_LEAST_CURVATURE = 1e-2  # of the cost over a wait squared; it keeps a flat cost's steps finite
_STEEPEST = 1e6  # a tangent this steep, against the cost, only troubles the solver
_SPARE_TANGENTS = 40  # kept beyond two for each class


@dataclass(frozen=True, eq=False)
class _Tangent:
    """Planes under the cost, in row 0, and under each of the user's constraints."""

    heights: Floats
    slopes: Floats


def _around(
    function: Callable[[Floats], Floats], point: Floats, step: float
) -> tuple[Floats, Floats]:
    """A function's changes as each wait falls, and as each rises, by a share `step`."""
    value = function(point)
    moves = np.diag(step * point)
    down, up = (np.array([function(point + sign * move) for move in moves]) for sign in (-1, 1))
    with np.errstate(invalid="ignore"):
        return (value - down).T, (up - value).T


class _Bundle:
    """The tangents found so far, and the two programs that they make."""

    def __init__(self, program: Program, cost: Cost) -> None:
        self._program = program
        self._cost = cost
        self._tangents: list[_Tangent] = []
        self._random = np.random.default_rng(0)

    def _figures(self, waits: Floats) -> Floats:
        return np.append(self._cost.value(waits), self._cost.overs(waits))

    def touch(self, waits: Floats) -> None:
        """Add the tangent here, or nearby if this is a kink, where differences give none."""
        point = waits
        for attempt in range(_MOST_JITTERS):
            down, up = _around(self._figures, point, _SLOPE_STEP)
            if not np.isfinite([down, up]).all():
                return
            values = self._figures(point)
            size = np.abs(up).sum(axis=1) + _SLOPE_STEP * np.append(
                abs(values[0]), np.ones(len(values) - 1)
            )
            if (np.abs(up - down).max(axis=1) <= _KINK * size).all():
                slopes = (up + down) / (2 * _SLOPE_STEP * np.where(point > 0, point, 1.0))
                self._tangents.append(_Tangent(values - slopes @ point, slopes))
                del self._tangents[: -2 * len(waits) - _SPARE_TANGENTS]
                return
            point = waits * (1 + _JITTER * 2**attempt * self._random.standard_normal(len(waits)))

    def curvature(self, waits: Floats, norm: float) -> Floats:
        """The second derivatives along each wait, times its square, over `norm`. Of the two sides
        the flatter counts, since a kink on the other is for the tangents to find."""

        def value(point: Floats) -> Floats:
            return np.array([self._cost.value(point)])

        near, far = (np.array(_around(value, waits, n * _CURVE_STEP))[:, 0] for n in (1, 2))
        with np.errstate(invalid="ignore"):
            bends = np.nan_to_num(np.abs(far - 2 * near), nan=math.inf).min(axis=0)
        return np.asarray(np.clip(bends / _CURVE_STEP**2 / norm, _LEAST_CURVATURE, _STEEPEST))

    def _planes(self, waits: Floats, norm: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The heights and slopes under the cost, and those under the constraints."""
        usable = [t for t in self._tangents if np.abs(t.slopes[0]) @ waits < _STEEPEST * norm]
        if not usable:
            raise NoSolution("the cost is too steep", failed=True)
        heights = np.array([t.heights for t in usable])
        slopes = np.array([t.slopes for t in usable])
        return (
            heights[:, 0],
            slopes[:, 0],
            heights[:, 1:].ravel(),
            slopes[:, 1:].reshape(-1, len(waits)),
        )

    def step(self, waits: Floats, norm: float, curvature: Floats) -> Floats:
        program = self._program
        (heights, slopes, _, _) = self._planes(waits, norm)
        relative = cp.Variable(len(waits), nonneg=True)
        level = cp.Variable()
        above = (heights - self._cost.value(waits)) / norm + (
            slopes * program.scale / norm
        ) @ relative
        factors = np.sqrt(curvature / 2) / np.where(waits > 0, waits, program.scale)
        bend = cp.sum_squares(cp.multiply(factors * program.scale, relative) - factors * waits)
        limits = [above <= level, *program.capping(relative), *self._cost.extra(relative)]
        program.solve(relative, level + bend, limits)
        return np.where(program.policies.function.active, relative.value * program.scale, 0.0)

    def floor(self, waits: Floats, norm: float) -> Optimum:
        """Where the tangents are lowest, with the bound and the caps' prices that they give."""
        program = self._program
        value = self._cost.value(waits)
        heights, slopes, limit_heights, limit_slopes = self._planes(waits, norm)
        relative = cp.Variable(len(waits), nonneg=True)
        level = cp.Variable()
        above = (heights - value) / norm + (slopes * program.scale / norm) @ relative <= level
        capping = program.capping(relative)
        limits = (
            [limit_heights + (limit_slopes * program.scale) @ relative <= 0]
            if len(limit_heights)
            else []
        )
        program.solve(relative, level, [above, *capping, *limits])
        shares = np.maximum(above.dual_value, 0)
        prices = program.cap_prices(capping, norm)
        height = shares @ heights / shares.sum()
        slope = shares @ slopes / shares.sum() + prices
        height -= prices[program.capped] @ program.caps[program.capped]
        for each in limits:
            duals = np.maximum(each.dual_value, 0) * norm
            height = height + duals @ limit_heights
            slope = slope + duals @ limit_slopes
        bound = float(height) + program.policies.lowest(slope)
        return Optimum(relative.value * program.scale, prices, bound)


def _best_between(cost: Cost, start: Floats, end: Floats) -> float:
    """The share of the way from `start` to `end` at which the cost is least."""

    def along(share: float) -> float:
        return cost.value(start + share * (end - start))

    with np.errstate(invalid="ignore", over="ignore"):
        inside = float(minimize_scalar(along, bounds=(0, 1), method="bounded").x)
    return min((0.0, 1.0, inside), key=along)


def polish(program: Program, cost: Cost, start: Optimum, *, feasible: bool) -> Optimum:
    """`start` holds waits that some policy attains; `feasible` says that they break nothing."""
    bundle = _Bundle(program, cost)
    waits = start.waits
    prices = start.prices
    bound = start.bound
    damping = 1.0
    idle = 0
    last_gap = math.inf
    try:
        for _ in range(min(_MOST_ROUNDS, _MOST_VALUES // (10 * len(waits)))):
            if not 0 < (norm := cost.size(waits)) < math.inf:
                break
            bundle.touch(waits)
            curvature = bundle.curvature(waits, norm)
            if feasible:
                lowest = bundle.floor(waits, norm)
                bound = max(bound, lowest.bound)
                prices = lowest.prices
                last_gap, before = gap(cost, waits, bound), last_gap
                idle = idle + 1 if last_gap > 0.99 * before else 0
                if last_gap <= _AIM or idle > _MOST_IDLE_ROUNDS:
                    break
                bundle.touch(_towards(waits, lowest.waits, curvature))
            target = bundle.step(waits, norm, damping * curvature)
            share = _best_between(cost, waits, target) if feasible else 1.0
            if share < 1:
                bundle.touch(target)
            damping = min(
                max(damping * (0.5 if share == 1 else 2 if share < 0.3 else 1), 0.01), 100
            )
            waits = waits + share * (target - waits)
            feasible = True
    except NoSolution as trouble:
        return Optimum(waits, prices, bound, trouble)
    return Optimum(waits, prices, bound)


def _towards(waits: Floats, other: Floats, curvature: Floats) -> Floats:
    """A point on the way to `other`, so near that its tangent all but touches at `waits` too."""
    moves = (other - waits) / np.where(waits > 0, waits, 1.0)
    share = math.sqrt(_AIM / max(float(curvature @ moves**2), _AIM))
    return waits + share * (other - waits)
