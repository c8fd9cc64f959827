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
# Each of these is tried in turn, until one gives an answer.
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
    """The best waits that were found, and what is known of them.

    No policy within the caps costs less than `bound`. `prices` is how much the cost falls for each
    unit that a class's cap is raised. `trouble` is set where the solver gave up part way.
    """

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
        """The typical wait, by which the variable `relative` is divided."""
        return self.policies.function.scale

    @property
    def capped(self) -> Bools:
        """Whether each class has both traffic and a cap."""
        return self.policies.function.active & (self.caps < math.inf)

    def _shares_of_caps(self, relative: cp.Variable) -> cp.Expression:
        return cp.multiply(self.scale / self.caps[self.capped], relative[self.capped])

    def cap_constraints(self, relative: cp.Variable) -> list[cp.Constraint]:
        """Return the one constraint that holds all the caps, or none if there are no caps."""
        if not self.capped.any():
            return []
        return [self._shares_of_caps(relative) <= 1]

    def cap_prices(self, cap_constraints: list[cp.Constraint], norm: float) -> Floats:
        """Return the price of each class's cap, after a solve of the cost divided by `norm`."""
        prices = np.zeros(len(self.caps))
        for constraint in cap_constraints:
            duals = np.maximum(constraint.dual_value, 0)
            prices[self.capped] = duals * norm / self.caps[self.capped]
        return prices

    def solve(
        self, relative: cp.Variable, objective: cp.Expression, others: list[cp.Constraint]
    ) -> Floats:
        """Solve and refine the policies in turn, leaving the answer in the variables.

        Return the prices of `relative`. `others` are the constraints beside those of the policies.
        """
        for _ in range(_MOST_ROUNDS):
            attainable = self.policies.constraints(relative)
            self._try_solvers(cp.Problem(cp.Minimize(objective), attainable + others))
            prices = np.asarray(attainable[0].dual_value)
            if not self.policies.refine(relative.value, prices):
                break
        return prices

    def _try_solvers(self, problem: cp.Problem) -> None:
        """Solve with the first solver that succeeds, or raise `NoSolution`."""
        status = "solver error"
        for options in _SOLVERS:
            seconds = self.stop_at - time.monotonic()
            if seconds <= 0:
                raise NoSolution("the time limit came first", failed=True)
            time_limit = {}
            if seconds < math.inf:
                time_limit[_TIME_LIMIT_KEYS[str(options["solver"])]] = seconds
            try:
                with warnings.catch_warnings(action="ignore"):
                    problem.solve(**options, **time_limit)
            except (cp.SolverError, ValueError):  # cvxpy refuses data that has overflowed
                continue
            status = problem.status
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return
            if status == cp.INFEASIBLE:
                break
        raise NoSolution(status, failed=status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE))

    def least_stretch(self) -> float:
        """Return the smallest multiple of the caps that some policy meets."""
        if not self.capped.any():
            return 0.0
        relative = cp.Variable(len(self.caps))
        stretch = cp.Variable()
        self.solve(relative, stretch, [self._shares_of_caps(relative) <= stretch])
        return float(stretch.value)

    def somewhere_finite(self, cost: Cost) -> Floats:
        """Return waits deep inside the domain of a user's cost, or else as even as can be."""
        relative = cp.Variable(len(self.caps), nonneg=True)
        objective = cost.outside_domain(relative)
        if objective is None:
            objective = cp.max(relative)
        constraints = self.cap_constraints(relative) + cost.scaled_constraints(relative)
        self.solve(relative, objective, constraints)
        return np.asarray(relative.value * self.scale)

    def minimise(self, cost: Cost, typical: float) -> Optimum:
        """Return the waits of least cost, given `typical`, the cost at a good point.

        The cost is divided by that. If the optimum turns out to be far from it, the program is
        solved again with the optimum's own cost in its place.
        """
        relative = cp.Variable(len(self.caps), nonneg=True)
        cap_constraints = self.cap_constraints(relative)
        constraints = cap_constraints + cost.scaled_constraints(relative)
        size = abs(typical) if 0 < abs(typical) < math.inf else self.scale
        for _ in range(_MOST_RESCALINGS):
            norm = size
            prices = self.solve(relative, cost.expression(relative, norm), constraints)
            waits = relative.value * self.scale
            size = abs(cost.value(waits))
            is_well_scaled = 1 / _WELL_SCALED < size / norm < _WELL_SCALED
            can_be_a_norm = _NEAR_ZERO * norm < size < math.inf
            if is_well_scaled or not can_be_a_norm:
                break
        bound = bound_from_prices(self.policies, cost, self.caps, prices * norm / self.scale)
        return Optimum(waits, self.cap_prices(cap_constraints, norm), bound)
