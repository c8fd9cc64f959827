"""Minimise a convex cost of the waits over the policies, with cvxpy.

The variable is the waits divided by a typical wait, and the cost is divided by its value at a good
point, so that the solver sees numbers near 1 in any unit of time. What the solver says of its own
accuracy is not used: `certificate.py` and `polish.py` bound the optimum independently.
"""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.region.convex.certificate import bound_from_prices
from polopt.region.convex.cost import Cost
from polopt.region.convex.policy_sets import PolicySet

_MOST_ROUNDS = 80  # of adding constraints; 200 classes take about twenty
_MOST_RESCALINGS = 4
_WELL_SCALED = 20  # a cost within this factor of its norm needs no new one
_NEAR_ZERO = 1e-7  # of its norm; such a cost has no size to go by
_SOLVERS: tuple[dict[str, object], ...] = (
    {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    {"solver": "CLARABEL", "max_step_fraction": 0.9},
    {"solver": "SCS", "eps": 1e-8, "max_iters": 20_000},
)
_TIME_LIMIT_KEYS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


class NoSolution(Exception):
    """The constraints cannot all be met; or, where `failed`, every solver gave up."""

    def __init__(self, status: str, *, failed: bool) -> None:
        super().__init__(status)
        self.failed = failed


@dataclass(frozen=True, eq=False)
class Optimum:
    """No policy within the caps costs less than `bound`. `prices` is how much the cost falls for
    each unit that a class's cap is raised. `trouble` is set where the solver gave up part way."""

    waits: Floats
    prices: Floats
    bound: float
    trouble: NoSolution | None = None


@dataclass(frozen=True, eq=False)
class Program:
    """The policies that keep `caps`, over which anything convex can be minimised by `stop_at`."""

    policies: PolicySet
    caps: Floats
    stop_at: float = math.inf

    @property
    def scale(self) -> float:
        return self.policies.function.scale

    @property
    def capped(self) -> Bools:
        return self.policies.function.active & (self.caps < math.inf)

    def shares_of_caps(self, relative: cp.Variable) -> cp.Expression:
        return cp.multiply(self.scale / self.caps[self.capped], relative[self.capped])

    def capping(self, relative: cp.Variable) -> list[cp.Constraint]:
        return [self.shares_of_caps(relative) <= 1] if self.capped.any() else []

    def cap_prices(self, capping: list[cp.Constraint], norm: float) -> Floats:
        prices = np.zeros(len(self.caps))
        for each in capping:
            prices[self.capped] = np.maximum(each.dual_value, 0) * norm / self.caps[self.capped]
        return prices

    def solve(
        self, relative: cp.Variable, objective: cp.Expression, others: list[cp.Constraint]
    ) -> Floats:
        """Solve and refine the policies in turn. Returns the prices of `relative`."""
        for _ in range(_MOST_ROUNDS):
            own = self.policies.constraints(relative)
            self._try_solvers(cp.Problem(cp.Minimize(objective), own + others))
            prices = np.asarray(own[0].dual_value)
            if not self.policies.refine(relative.value, prices):
                break
        return prices

    def _try_solvers(self, problem: cp.Problem) -> None:
        status = "solver error"
        for options in _SOLVERS:
            if (seconds := self.stop_at - time.monotonic()) <= 0:
                raise NoSolution("the time limit came first", failed=True)
            limit = (
                {_TIME_LIMIT_KEYS[str(options["solver"])]: seconds} if seconds < math.inf else {}
            )
            try:
                with warnings.catch_warnings(action="ignore"):
                    problem.solve(**options, **limit)
            except (cp.SolverError, ValueError):  # cvxpy refuses data that has overflowed
                continue
            status = problem.status
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return
            if status == cp.INFEASIBLE:
                break
        raise NoSolution(status, failed=status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE))

    def least_stretch(self) -> float:
        """The smallest multiple of the caps that some policy meets."""
        if not self.capped.any():
            return 0.0
        relative = cp.Variable(len(self.caps))
        stretch = cp.Variable()
        self.solve(relative, stretch, [self.shares_of_caps(relative) <= stretch])
        return float(stretch.value)

    def somewhere_finite(self, cost: Cost) -> Floats:
        """Waits deep inside the domain of a user's cost, or else as even as can be."""
        relative = cp.Variable(len(self.caps), nonneg=True)
        outside = cost.outside(relative)
        aim = cp.max(relative) if outside is None else outside
        self.solve(relative, aim, self.capping(relative) + cost.extra(relative))
        return np.asarray(relative.value * self.scale)

    def minimise(self, cost: Cost, typical: float) -> Optimum:
        """`typical` is the cost at a good point. It is replaced if the optimum is far from it."""
        relative = cp.Variable(len(self.caps), nonneg=True)
        capping = self.capping(relative)
        extra = cost.extra(relative)
        value = abs(typical) if 0 < abs(typical) < math.inf else self.scale
        for _ in range(_MOST_RESCALINGS):
            norm = value
            prices = self.solve(relative, cost.expression(relative, norm), capping + extra)
            waits = relative.value * self.scale
            value = abs(cost.value(waits))
            if (
                1 / _WELL_SCALED < value / norm < _WELL_SCALED
                or not _NEAR_ZERO * norm < value < math.inf
            ):
                break
        bound = bound_from_prices(self.policies, cost, self.caps, prices * norm / self.scale)
        return Optimum(waits, self.cap_prices(capping, norm), bound)
