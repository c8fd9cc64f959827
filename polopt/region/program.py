"""Minimise a convex cost of the waits over the policies, with cvxpy.

The variable is the waits divided by the FCFS wait, and the cost is divided by its value at a good
point, so that the solver sees numbers near 1 in any unit of time.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats
from polopt.region.cost import Cost, wait_scale
from polopt.region.policy_sets import Cuts, Hull

_MOST_ROUNDS = 80
_SOLVERS: tuple[dict[str, Any], ...] = (
    {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    {"solver": "CLARABEL", "max_step_fraction": 0.9},
    {"solver": "SCS", "eps": 1e-8, "max_iters": 50_000},
)


class NoSolution(Exception):
    """The constraints cannot all be met; or, where `failed`, every solver gave up."""

    def __init__(self, status: str, *, failed: bool) -> None:
        super().__init__(status)
        self.failed = failed


@dataclass(frozen=True, eq=False)
class Optimum:
    """`prices` is how much the cost falls for each unit that a class's cap is raised."""

    waits: Floats
    prices: Floats
    accurate: bool


def _solve(problem: cp.Problem) -> bool:
    """Try each solver in turn. Returns whether the answer is accurate."""
    inaccurate, status = None, "no solver ran"
    for options in _SOLVERS:
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(**options)
        except cp.SolverError:
            status = "solver error"
            continue
        status = problem.status
        if status == cp.OPTIMAL:
            return True
        if status == cp.INFEASIBLE:
            raise NoSolution(status, failed=False)
        if status == cp.OPTIMAL_INACCURATE and inaccurate is None:
            inaccurate = options
        elif inaccurate is not None:
            break
    if inaccurate is None:
        raise NoSolution(status, failed=status != cp.INFEASIBLE_INACCURATE)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(**inaccurate)
    return False


def _generate(policies: Cuts | Hull, relative: Any, objective: Any, others: list[Any]) -> bool:
    """Solve and refine in turn. Returns whether the answer is accurate."""
    for _ in range(_MOST_ROUNDS):
        own = policies.constraints(relative)
        accurate = _solve(cp.Problem(cp.Minimize(objective), own + others))
        if not policies.refine(relative.value, own):
            return accurate
    return False


def least_stretch(classes: Classes, policies: Cuts | Hull, caps: Floats) -> float:
    """The smallest multiple of the caps that some policy meets."""
    capped = classes.active & (caps < math.inf)
    if not capped.any():
        return 0.0
    relative, stretch = cp.Variable(len(caps)), cp.Variable()
    shares = cp.multiply(wait_scale(classes) / caps[capped], relative[capped])
    _generate(policies, relative, stretch, [shares <= stretch])
    return float(stretch.value)


def minimise(
    classes: Classes, policies: Cuts | Hull, cost: Cost, caps: Floats, typical: float
) -> Optimum:
    """`typical` is the cost at some good point. It is replaced if the optimum is far from it."""
    scale, capped = wait_scale(classes), classes.active & (caps < math.inf)
    relative = cp.Variable(len(caps), nonneg=True)
    capping = [cp.multiply(scale / caps[capped], relative[capped]) <= 1] if capped.any() else []
    extra = cost.extra(scale * relative)
    norm = abs(typical) if 0 < abs(typical) < math.inf else scale
    for _ in range(4):
        accurate = _generate(
            policies, relative, cost.expression(classes, relative, norm), capping + extra
        )
        waits = relative.value * scale
        prices = np.zeros(len(caps))
        if capping:
            prices[capped] = capping[0].dual_value * norm / caps[capped]
        value = abs(float(cost.values(classes, waits[None])[0]))
        if 0.05 < value / norm < 20 or not 1e-7 * norm < value < math.inf:
            break
        norm = value
    return Optimum(waits, prices, accurate)
