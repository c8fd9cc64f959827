"""Minimise a convex cost of the waits over the policies, with cvxpy.

The variable is the waits divided by the FCFS wait, and the cost is divided by its value at a good
point, so that the solver sees numbers near 1 in any unit of time.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from polopt.analytic.priority import renewal
from polopt.region.region import likely_tight, set_bounds
from polopt.system.errors import ModelError
from polopt.system.priority import Classes
from polopt.system.times import Bools, Floats, Ints

_MOST_ROUNDS = 80
_CONSTRAINTS_KEPT = 1200
_INSIDE = 2e-8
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


class Cuts:
    """The exact region, by the few of its 2^N constraints that turn out to matter.

    They come in chains: the prefixes of an order, written sparsely as running means. Each round
    adds the chain of the classes by wait, which holds the most violated constraint, and the chain
    by the last solution's prices, which is the one that binds if those prices are right.
    """

    def __init__(self, classes: Classes) -> None:
        self._classes, self._count = classes, int(classes.active.sum())
        self._chains: list[Ints] = []
        self._add(np.argsort(~classes.active, kind="stable"))

    def _add(self, order: Ints) -> None:
        order = order[: self._count]
        self._chains = [each for each in self._chains if (each != order).any()] + [order]

    def _least_means(self, sets: Bools) -> Floats:
        """The least that each set's load-weighted mean of relative waits can be."""
        classes = self._classes
        return np.asarray(set_bounds(classes, sets) / (sets @ classes.loads) / wait_scale(classes))

    def constraints(self, relative: Any) -> list[Any]:
        classes, size = self._classes, len(self._classes.names)
        # A copy of the waits, so that the first constraint's dual holds their prices.
        copy = cp.Variable(size)
        alone = self._least_means(np.eye(size, dtype=bool)[classes.active])
        made = [copy == relative, copy[classes.active] >= alone]
        if not classes.active.all():
            made.append(copy[~classes.active] == 0)
        for order in self._chains:
            shares, means = (
                classes.loads[order] / np.cumsum(classes.loads[order]),
                cp.Variable(len(order)),
            )
            steps = sparse.eye_array(len(order)) - sparse.diags_array(
                1 - shares[1:], offsets=-1, shape=(len(order),) * 2
            )
            sets = np.zeros((len(order), size), dtype=bool)
            sets[:, order] = np.tri(len(order), dtype=bool)
            least = self._least_means(sets)
            made.append(steps @ means == cp.multiply(shares, copy[order]))
            made += [means[:-1] >= least[:-1]] if len(order) > 1 else []
        return [*made, means[-1] == least[-1]]

    def refine(self, relative: Floats, constraints: list[Any]) -> bool:
        """Add chains if the point lies outside the region. Returns whether it does."""
        classes, waits = self._classes, relative * wait_scale(self._classes)
        sets = likely_tight(classes, waits, 1.0, ~classes.active) & classes.active
        shortfall = 1 - sets @ (classes.loads * waits) / set_bounds(classes, sets)
        if shortfall.max() < _INSIDE:
            return False
        worst = sets[np.argmax(shortfall)]
        prices = constraints[0].dual_value / np.maximum(classes.loads, 1e-300)
        ranking = np.argsort(-prices, kind="stable")
        levels = np.empty(len(prices), dtype=int)
        spread = np.abs(prices[classes.active]).max()
        levels[ranking] = np.cumsum(np.diff(prices[ranking], prepend=0) < -1e-6 * spread)
        self._chains = self._chains[-max(_CONSTRAINTS_KEPT // self._count, 4) :]
        self._add(np.lexsort((waits, ~worst, ~classes.active)))
        self._add(np.lexsort((waits, levels, ~classes.active)))
        return True


class Hull:
    """The mixes of a growing pool of strict orders, for where no region is known.

    Busy periods do not depend on the order, so a mix's waits are the mean of its orders' waits
    whatever the arrivals and the service. New orders come from the index rule on the prices of the
    last solution, and from its neighbours; that finds the best mix if b is supermodular.
    """

    def __init__(self, classes: Classes, orders: Any) -> None:
        self._classes = classes
        self.orders = np.unique(np.asarray(orders), axis=0)
        self.points = self._points(self.orders)

    def _points(self, orders: Any) -> Floats:
        waits = renewal.order_waits(self._classes, orders)
        return np.where(self._classes.active, waits, 0.0) / wait_scale(self._classes)

    def constraints(self, relative: Any) -> list[Any]:
        self.shares = cp.Variable(len(self.orders), nonneg=True)
        return [self.points.T @ self.shares == relative, cp.sum(self.shares) == 1]

    def refine(self, relative: Floats, constraints: list[Any]) -> bool:
        prices, size = constraints[0].dual_value, len(relative)
        order = np.argsort(-prices / np.maximum(self._classes.loads, 1e-300), kind="stable")
        by_service = np.argsort(
            -prices * self._classes.services / np.maximum(self._classes.loads, 1e-300)
        )
        others = np.tile(order, (size if size <= 30 else 1, 1))
        for place in range(1, len(others)):
            others[place, [place - 1, place]] = order[[place, place - 1]]
        others = np.vstack([others, by_service])
        points = self._points(others)
        better = points @ prices < relative @ prices - 1e-7 * (np.abs(prices) @ relative)
        self.orders = np.vstack([self.orders, others[better]])
        self.points = np.vstack([self.points, points[better]])
        return bool(better.any()) and len(self.orders) < 40 * 12 + 4 * size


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
