"""Improve a point and bound the optimum from a cost's values alone, by a bundle method.

Since it takes only values, no scaling inside the cost can do harm.

A convex function lies above each of its tangents. So a step minimises the largest tangent plus a
quadratic with the cost's own curvature, which is Newton's step where the cost is smooth. Without
the quadratic, the solver's duals weigh the tangents into one plane under the cost, whose least
value over the policies the index rule gives exactly: a bound that does not trust the solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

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
# The steps of finite differences, as shares of each wait.
_SLOPE_STEP = 1e-6
_CURVE_STEP = 1e-3
_KINK = 1e-4  # the most by which differences to the two sides may disagree, relatively
# A point on a kink is moved by this share, and then by more.
_JITTER = 2e-5
_MOST_JITTERS = 5
_LEAST_CURVATURE = 1e-2  # of the cost over a wait squared; it keeps a flat cost's steps finite
_STEEPEST = 1e6  # a tangent this steep, against the cost, only troubles the solver
_SPARE_TANGENTS = 40  # kept beyond two for each class


class _Planes(NamedTuple):
    """Linear functions of the waits, one a row: heights + slopes @ waits."""

    heights: Floats
    slopes: Floats


def polish(program: Program, cost: Cost, start: Optimum, *, feasible: bool) -> Optimum:
    """Return better waits and a better bound, as far as can be found.

    `start` holds waits that some policy attains, and `feasible` says that they break nothing.
    """
    bundle = _Bundle(program, cost)
    waits = start.waits
    prices = start.prices
    bound = start.bound
    damping = 1.0
    idle_rounds = 0
    last_gap = math.inf
    values_a_round = 10 * len(waits)
    try:
        for _ in range(min(_MOST_ROUNDS, _MOST_VALUES // values_a_round)):
            norm = cost.size(waits)
            if not 0 < norm < math.inf:
                break
            bundle.add_tangent(waits)
            curvature = bundle.curvature(waits, norm)

            if feasible:
                lowest = bundle.lowest(waits, norm)
                bound = max(bound, lowest.bound)
                prices = lowest.prices
                new_gap = gap(cost, waits, bound)
                idle_rounds = idle_rounds + 1 if new_gap > 0.99 * last_gap else 0
                last_gap = new_gap
                if new_gap <= _AIM or idle_rounds > _MOST_IDLE_ROUNDS:
                    break
                bundle.add_tangent(_towards(waits, lowest.waits, curvature))

            # From waits that break something, only the whole step is sure to mend that.
            target = bundle.step(waits, norm, damping * curvature)
            share = _best_between(cost, waits, target) if feasible else 1.0
            if share < 1:
                bundle.add_tangent(target)
            damping = _next_damping(damping, share)
            waits = waits + share * (target - waits)
            feasible = True
    except NoSolution as trouble:
        return Optimum(waits, prices, bound, trouble)
    return Optimum(waits, prices, bound)


def _next_damping(damping: float, share_taken: float) -> float:
    """Return less damping after a whole step, and more after one that was cut short."""
    if share_taken == 1:
        damping *= 0.5
    elif share_taken < 0.3:
        damping *= 2
    return min(max(damping, 0.01), 100)


def _best_between(cost: Cost, start: Floats, end: Floats) -> float:
    """Return the share of the way from `start` to `end` at which the cost is least."""

    def cost_at(share: float) -> float:
        return cost.value(start + share * (end - start))

    with np.errstate(invalid="ignore", over="ignore"):
        inside = float(minimize_scalar(cost_at, bounds=(0, 1), method="bounded").x)
    return min((0.0, 1.0, inside), key=cost_at)  # the search never tries the ends themselves


def _towards(waits: Floats, other: Floats, curvature: Floats) -> Floats:
    """Return a point on the way to `other`, so near that its tangent all but touches at `waits`."""
    moves = (other - waits) / np.where(waits > 0, waits, 1.0)
    share = math.sqrt(_AIM / max(float(curvature @ moves**2), _AIM))
    return waits + share * (other - waits)


def _differences(
    function: Callable[[Floats], Floats], point: Floats, step: float
) -> tuple[Floats, Floats]:
    """Return a function's backward and forward differences, with a column for each wait.

    Each wait moves by the share `step` of itself.
    """
    value = function(point)
    moves = np.diag(step * point)
    below = np.array([function(point - move) for move in moves])
    above = np.array([function(point + move) for move in moves])
    with np.errstate(invalid="ignore"):
        return (value - below).T, (above - value).T


class _Bundle:
    """The tangents found so far, and the two programs that they make.

    A tangent has a plane under the cost, in row 0, and one under each of the user's constraints.
    """

    def __init__(self, program: Program, cost: Cost) -> None:
        self._program = program
        self._cost = cost
        self._tangents: list[_Planes] = []
        self._random = np.random.default_rng(0)

    def _figures(self, waits: Floats) -> Floats:
        """Return the cost, and then each row of the user's constraints."""
        return np.append(self._cost.value(waits), self._cost.overs(waits))

    def add_tangent(self, waits: Floats) -> None:
        """Add the tangent here, or nearby if this is a kink, where differences give none."""
        point = waits
        for attempt in range(_MOST_JITTERS):
            backward, forward = _differences(self._figures, point, _SLOPE_STEP)
            if not np.isfinite([backward, forward]).all():
                return
            values = self._figures(point)
            # The constraints are shares already, so their own size is 1.
            own_sizes = np.append(abs(values[0]), np.ones(len(values) - 1))
            sizes = np.abs(forward).sum(axis=1) + _SLOPE_STEP * own_sizes
            is_smooth = (np.abs(forward - backward).max(axis=1) <= _KINK * sizes).all()
            if is_smooth:
                slopes = (forward + backward) / (2 * _SLOPE_STEP * np.where(point > 0, point, 1.0))
                self._tangents.append(_Planes(values - slopes @ point, slopes))
                kept_count = 2 * len(waits) + _SPARE_TANGENTS
                del self._tangents[:-kept_count]
                return
            point = waits * (1 + _JITTER * 2**attempt * self._random.standard_normal(len(waits)))

    def curvature(self, waits: Floats, norm: float) -> Floats:
        """Return the cost's second derivative along each wait, times its square, over `norm`.

        Of the two sides the flatter counts, since a kink on the other is for the tangents to find.
        """

        def value(point: Floats) -> Floats:
            return np.array([self._cost.value(point)])

        # Each has a row for either side.
        near = np.array(_differences(value, waits, _CURVE_STEP))[:, 0]
        far = np.array(_differences(value, waits, 2 * _CURVE_STEP))[:, 0]
        with np.errstate(invalid="ignore"):
            bends = np.nan_to_num(np.abs(far - 2 * near), nan=math.inf).min(axis=0)
        return np.asarray(np.clip(bends / _CURVE_STEP**2 / norm, _LEAST_CURVATURE, _STEEPEST))

    def _planes(self, waits: Floats, norm: float) -> tuple[_Planes, _Planes]:
        """Return the planes under the cost, and those under the constraints."""
        usable = [
            tangent
            for tangent in self._tangents
            if np.abs(tangent.slopes[0]) @ waits < _STEEPEST * norm
        ]
        if not usable:
            raise NoSolution("the cost is too steep", failed=True)
        heights = np.array([tangent.heights for tangent in usable])
        slopes = np.array([tangent.slopes for tangent in usable])
        under_cost = _Planes(heights[:, 0], slopes[:, 0])
        under_constraints = _Planes(heights[:, 1:].ravel(), slopes[:, 1:].reshape(-1, len(waits)))
        return under_cost, under_constraints

    def _rises(
        self, planes: _Planes, relative: cp.Variable, waits: Floats, norm: float
    ) -> cp.Expression:
        """Return how far each plane lies above the cost of `waits`, over `norm`."""
        heights = (planes.heights - self._cost.value(waits)) / norm
        return heights + (planes.slopes * self._program.scale / norm) @ relative

    def step(self, waits: Floats, norm: float, curvature: Floats) -> Floats:
        """Return the waits that minimise the largest tangent plus a quadratic about `waits`."""
        program = self._program
        under_cost, _ = self._planes(waits, norm)
        relative = cp.Variable(len(waits), nonneg=True)
        level = cp.Variable()
        rises = self._rises(under_cost, relative, waits, norm)
        factors = np.sqrt(curvature / 2) / np.where(waits > 0, waits, program.scale)
        quadratic = cp.sum_squares(cp.multiply(factors * program.scale, relative) - factors * waits)
        constraints = [
            rises <= level,
            *program.cap_constraints(relative),
            *self._cost.scaled_constraints(relative),
        ]
        program.solve(relative, level + quadratic, constraints)
        return np.where(program.policies.function.active, relative.value * program.scale, 0.0)

    def lowest(self, waits: Floats, norm: float) -> Optimum:
        """Return where the tangents are lowest, with the bound and the caps' prices they give."""
        program = self._program
        under_cost, under_constraints = self._planes(waits, norm)
        relative = cp.Variable(len(waits), nonneg=True)
        level = cp.Variable()
        below_level = self._rises(under_cost, relative, waits, norm) <= level
        cap_constraints = program.cap_constraints(relative)
        users_constraints = []
        if len(under_constraints.heights):
            rises = (under_constraints.slopes * program.scale) @ relative
            users_constraints.append(under_constraints.heights + rises <= 0)
        program.solve(relative, level, [below_level, *cap_constraints, *users_constraints])

        # The duals weigh the tangents, the caps and the constraints into one plane. It lies under
        # the cost wherever nothing is broken, however poor the duals are.
        weights = np.maximum(below_level.dual_value, 0)
        prices = program.cap_prices(cap_constraints, norm)
        height = weights @ under_cost.heights / weights.sum()
        slope = weights @ under_cost.slopes / weights.sum() + prices
        height -= prices[program.capped] @ program.caps[program.capped]
        for constraint in users_constraints:
            duals = np.maximum(constraint.dual_value, 0) * norm
            height = height + duals @ under_constraints.heights
            slope = slope + duals @ under_constraints.slopes
        bound = float(height) + program.policies.lowest(slope)
        return Optimum(relative.value * program.scale, prices, bound)
