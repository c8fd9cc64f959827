"""A convex cost of the waits, as numbers and as a cvxpy expression."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError


@dataclass(frozen=True)
class Cost:
    """A named objective, or a user's function from a cvxpy vector of waits to an expression."""

    objective: str | Callable[[Any], Any]
    constraints: Callable[[Any], Sequence[Any]] | None = None

    def check(self, size: int) -> None:
        waits = cp.Variable(size, nonneg=True)
        if callable(self.objective):
            cost = self.objective(waits)
            if not (isinstance(cost, cp.Expression) and cost.is_scalar() and cost.is_convex()):
                raise ModelError(
                    "cost must return one cvxpy expression that is convex in the waits"
                )
        made = self.extra(waits)
        if not all(isinstance(each, cp.Constraint) and each.is_dcp() for each in made):
            raise ModelError("constraints must return a list of convex cvxpy constraints")

    def extra(self, waits: Any) -> list[Any]:
        made = self.constraints(waits) if self.constraints else []
        return list(made) if isinstance(made, list | tuple) else [made]

    def values(self, classes: Classes, waits: Floats) -> Floats:
        """The cost of each row of waits."""
        if not callable(self.objective):
            return np.asarray(classes.stakes.value(self.objective, waits, waits))
        return self._each_row(
            lambda point: [self.objective(point)], lambda e: e.value, classes, waits
        )

    def breaches(self, classes: Classes, waits: Floats) -> Floats:
        """How far each row breaks the user's constraints, in FCFS waits; 0 within tolerance."""
        if self.constraints is None:
            return np.zeros(len(waits))
        found = self._each_row(self.extra, lambda each: each.violation(), classes, waits)
        return np.maximum(found / wait_scale(classes) - 1e-6, 0)

    @staticmethod
    def _each_row(build: Any, read: Any, classes: Classes, waits: Floats) -> Floats:
        point = cp.Variable(waits.shape[1])
        built, found = build(point), np.full(len(waits), math.inf)
        rows = np.where(classes.active, waits, 0.0)
        with np.errstate(all="ignore"):
            for number in np.flatnonzero(np.isfinite(rows).all(axis=1)):
                point.value = rows[number]
                found[number] = sum(np.sum(read(each)) for each in built)
        return np.where(np.isnan(found), math.inf, found)

    def expression(self, classes: Classes, relative: Any, norm: float) -> Any:
        """The cost over `norm`, with every scale factor folded into a coefficient."""
        stakes, scale = classes.stakes, wait_scale(classes)
        weights = np.where(stakes.counted, stakes.weights, 0.0) / norm
        if callable(self.objective):
            return self.objective(scale * cp.multiply(classes.active * 1.0, relative)) / norm
        if self.objective == "mean_wait":
            return (stakes.shares * scale / norm) @ relative
        if self.objective == "worst_wait":
            return cp.max(cp.multiply(weights * scale, relative))
        if self.objective == "squared_wait":
            return cp.sum_squares(cp.multiply(np.sqrt(weights) * scale, relative))
        terms = [cp.Constant(0.0)]
        exponential = stakes.counted & (stakes.cost_scale < math.inf)
        if exponential.any():
            exponents = cp.multiply(scale / stakes.cost_scale[exponential], relative[exponential])
            terms.append(cp.sum(cp.exp(exponents + np.log(weights[exponential]))))
        powers = np.where(stakes.cost_power < math.inf, stakes.cost_power, 1.0)
        targets = np.where(stakes.cost_target < math.inf, stakes.cost_target, 0.0)
        for power in np.unique(powers[stakes.counted & ~exponential]):
            alike = stakes.counted & ~exponential & (powers == power)
            excess = relative[alike] - targets[alike] / scale
            scaled = cp.multiply(weights[alike] ** (1 / power) * scale, excess)
            terms.append(
                cp.sum(
                    cp.pos(scaled) if power == 1 else cp.power(scaled, float(power), approx=False)
                )
            )
        return cp.sum(cp.hstack(terms))


def wait_scale(classes: Classes) -> float:
    return float(classes.residuals.sum() / (1 - classes.loads.sum()))
