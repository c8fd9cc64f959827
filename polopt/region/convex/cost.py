"""A convex cost of the mean waits, and a user's constraints, as numbers and for cvxpy.

In the expressions for cvxpy, `relative` is the vector of waits divided by a typical wait, `scale`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import cvxpy as cp
import numpy as np

from polopt.analytic.priority import renewal
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats
from polopt.region.set_function import wait_scale
from polopt.runtime.errors import ModelError

CostFunction = Callable[[cp.Expression], cp.Expression]
Constraints = Callable[[cp.Expression], Sequence[cp.Constraint]]

_EQUALITIES = (cp.constraints.Equality, cp.constraints.Zero)
_INEQUALITY = cp.constraints.Inequality
_CONSTRAINT_TOLERANCE = 1e-6  # of the size of a constraint's sides, or of a typical wait
_SAME_INDEX = 1e-6  # relative, of two classes' worth over load
_NEARBY = 0.1  # the change in all waits by which a cost near 0 is given a size


class Cost:
    """What the convex program minimises for some classes.

    `objective` is a name, or a function from a cvxpy vector of waits to an expression. `opaque`
    stands in for it where the cost is a plain function of numbers, which only `polish` can use.
    `name` is the objective's name, or None for either kind of function.
    """

    def __init__(
        self,
        classes: Classes,
        objective: str | CostFunction,
        constraints: Constraints | None = None,
        opaque: Callable[[Floats], float] | None = None,
    ) -> None:
        self.classes = classes
        self.objective = objective
        self.opaque = opaque
        self.constraints = constraints
        self.scale = wait_scale(classes)
        self.name = objective if isinstance(objective, str) and opaque is None else None

        # A user's cost and constraints are built once, and evaluated by setting this variable.
        self._probe = cp.Variable(len(classes.names), nonneg=True)
        self._probed_cost = objective(self._probe) if callable(objective) else None
        self._probed_constraints = self._users_constraints(self._probe)
        if callable(objective) and not _is_convex_scalar(self._probed_cost):
            raise ModelError("cost must return one cvxpy expression that is convex in the waits")
        if not all(map(_is_convex_constraint, self._probed_constraints)):
            raise ModelError("constraints must return a list of convex cvxpy constraints")

    def _users_constraints(self, waits: cp.Expression) -> list[cp.Constraint]:
        if not self.constraints:
            return []
        constraints = self.constraints(waits)
        if isinstance(constraints, list | tuple):
            return list(constraints)
        return [cast(cp.Constraint, constraints)]  # a single one is taken too

    def _set_probe(self, waits: Floats) -> bool:
        """Set the probe to these waits. Return whether they are all finite."""
        point = np.where(self.classes.active, waits, 0.0)
        self._probe.save_value(np.maximum(np.nan_to_num(point, posinf=0.0), 0.0))
        return bool(np.isfinite(point).all())

    # What is known of the cost's shape.

    @cached_property
    def worth(self) -> Floats | None:
        """Each class's cost for a unit of wait, if the objective is linear."""
        stakes = self.classes.stakes
        if self.name == "mean_wait":
            return stakes.shares
        if self.name == "completion":
            importance = stakes.shares / stakes.batches
            return np.asarray(importance / (importance.sum() or 1.0))
        if self.name == "cost" and not stakes.has_costs:
            return np.where(stakes.counted, stakes.weights, 0.0)
        return None

    @cached_property
    def may_tie(self) -> bool:
        """Whether different waits may share the least cost."""
        classes = self.classes
        if self.name == "squared_wait":
            # It is strictly convex, except in the waits that it does not count.
            return bool((classes.active & ~classes.stakes.counted).any())
        if self.worth is None:
            return True
        # Under a linear cost, two classes with one index can trade their waits for nothing.
        indices = np.sort(self.worth[classes.active] / classes.loads[classes.active])
        return bool(np.isclose(indices[1:], indices[:-1], rtol=_SAME_INDEX, atol=0).any())

    @property
    def floor(self) -> float:
        """What the cost is known never to fall below."""
        if self.name or (self._probed_cost is not None and self._probed_cost.is_nonneg()):
            return 0.0
        return -math.inf

    @cached_property
    def _domain(self) -> list[cp.Expression]:
        """What must not be positive at the probe, for a user's cost to be defined."""
        if self._probed_cost is None:
            return []
        return _domain_of(self._probed_cost)

    # The cost as a number.

    @cached_property
    def after_the_wait(self) -> Floats:
        """A completion less its wait: exactly without batches, and otherwise as it is today."""
        return renewal.completions(self.classes, np.zeros(len(self.classes.names)))

    def terms(self, waits: Floats) -> Floats:
        """Return each class's term of a named objective, or else of the mean wait."""
        stakes = self.classes.stakes
        if self.name == "completion" and self.worth is not None:
            return self.worth * np.where(stakes.counted, waits + self.after_the_wait, 0.0)
        return stakes.terms(self.name or "mean_wait", waits, waits)

    def values(self, waits: Floats) -> Floats:
        """Return the cost of each row of waits."""
        if self.name is None:
            return np.array([self.value(row) for row in waits])
        terms = self.terms(waits)
        if self.name == "worst_wait":
            return np.asarray(terms.max(axis=-1))
        return np.asarray(terms.sum(axis=-1))

    def value(self, waits: Floats) -> float:
        """Return the cost of these waits, which is infinite outside a user's cost's domain."""
        if self.name is not None:
            return float(self.values(waits[None])[0])
        if self.opaque is not None:
            return self.opaque(waits)
        if self._probed_cost is None or not self._set_probe(waits):
            return math.inf
        with np.errstate(all="ignore"):
            if any(np.max(side.value) > 0 for side in self._domain):
                return math.inf
            value = float(np.sum(self._probed_cost.value))
        return math.inf if math.isnan(value) else value

    def size(self, waits: Floats) -> float:
        """Return what a gap is a share of: the cost, unless it is near 0 against its changes."""
        value = self.value(waits)
        changes = [abs(self.value(waits * (1 + step)) - value) for step in (-_NEARBY, _NEARBY)]
        if value < math.inf:
            return max(abs(value), min(changes))
        return math.inf

    # The user's constraints as numbers.

    @cached_property
    def _constraint_sizes(self) -> list[float]:
        """Each constraint's larger side at typical waits, so that a tolerance holds in any unit."""
        self._set_probe(self.scale * np.linspace(0.5, 1.5, len(self.classes.names)))
        sizes = []
        for constraint in self._probed_constraints:
            with np.errstate(all="ignore"):
                size = max(np.max(np.abs(side.value)) for side in constraint.args)
            sizes.append(float(size) if 0 < size < math.inf else self.scale)
        return sizes

    def overs(self, waits: Floats) -> Floats:
        """Return the share by which the waits break each row of the user's constraints.

        It is negative where a row is met. An equality gives two rows, one for each side.
        """
        sizes = self._constraint_sizes
        if not sizes:
            return np.zeros(0)
        is_finite = self._set_probe(waits)
        rows = []
        for constraint, size in zip(self._probed_constraints, sizes, strict=True):
            is_comparison = isinstance(constraint, (*_EQUALITIES, _INEQUALITY))
            with np.errstate(all="ignore"):
                over = constraint.expr.value if is_comparison else constraint.violation()
                shares = np.ravel(over) / size
            rows.append(shares)
            if isinstance(constraint, _EQUALITIES):
                rows.append(-shares)
        overs = np.nan_to_num(np.concatenate(rows), nan=1.0)
        return overs if is_finite else np.ones(len(overs))

    def excess(self, waits: Floats) -> Floats:
        """Return `overs`, less the tolerance."""
        return self.overs(waits) - _CONSTRAINT_TOLERANCE

    def breach(self, waits: Floats) -> float:
        """Return the total excess over the user's constraints, which is 0 if all are met."""
        if not self.constraints:
            return 0.0
        return float(np.maximum(self.excess(waits), 0).sum())

    # The cost and the constraints for cvxpy.

    def scaled_constraints(self, relative: cp.Expression) -> list[cp.Constraint]:
        """Return the user's constraints, each divided by its own size."""
        constraints = self._users_constraints(self.scale * relative)
        scaled = []
        for constraint, size in zip(constraints, self._constraint_sizes, strict=True):
            if isinstance(constraint, _EQUALITIES):
                scaled.append(constraint.expr / size == 0)
            elif isinstance(constraint, _INEQUALITY):
                scaled.append(constraint.expr / size <= 0)
            else:
                scaled.append(constraint)
        return scaled

    def outside_domain(self, relative: cp.Expression) -> cp.Expression | None:
        """Return how far the waits lie outside the domain of a user's cost, if it has one."""
        if not (callable(self.objective) and self._domain):
            return None
        sides = _domain_of(self.objective(self.scale * relative))
        return cp.max(cp.hstack([cp.max(side) for side in sides])) / self.scale

    def expression(self, relative: cp.Expression, norm: float) -> cp.Expression:
        """Return the cost over `norm`, with every scale factor folded into a coefficient."""
        stakes = self.classes.stakes
        scale = self.scale
        weights = np.where(stakes.counted, stakes.weights, 0.0) / norm
        if callable(self.objective):
            waits = scale * cp.multiply(self.classes.active.astype(float), relative)
            return self.objective(waits) / norm
        if self.objective == "worst_wait":
            return cp.max(cp.multiply(weights * scale, relative))
        if self.objective == "squared_wait":
            return cp.sum_squares(cp.multiply(np.sqrt(weights) * scale, relative))
        if self.objective == "cost" and stakes.has_costs:
            return self._class_costs(relative, weights)
        worth = stakes.shares if self.worth is None else self.worth
        return (worth * scale / norm) @ relative

    def _class_costs(self, relative: cp.Expression, weights: Floats) -> cp.Expression:
        """Return the sum of the classes' own costs, with each weight taken inside its function."""
        stakes = self.classes.stakes
        scale = self.scale
        terms = [cp.Constant(0.0)]
        exponential = stakes.counted & (stakes.cost_scale < math.inf)
        if exponential.any():
            exponents = cp.multiply(scale / stakes.cost_scale[exponential], relative[exponential])
            terms.append(cp.sum(cp.exp(exponents + np.log(weights[exponential]))))

        # Every other cost is a power of the excess over a target, by default 1 and 0.
        others = stakes.counted & ~exponential
        powers = np.where(stakes.cost_power < math.inf, stakes.cost_power, 1.0)
        targets = np.where(stakes.cost_target < math.inf, stakes.cost_target, 0.0)
        for power in np.unique(powers[others]):
            alike = others & (powers == power)
            excess = relative[alike] - targets[alike] / scale
            scaled = cp.multiply(weights[alike] ** (1 / power) * scale, excess)
            raised = cp.pos(scaled) if power == 1 else cp.power(scaled, float(power), approx=False)
            terms.append(cp.sum(raised))
        return cp.sum(cp.hstack(terms))


def _is_convex_scalar(cost: object) -> bool:
    return isinstance(cost, cp.Expression) and cost.is_scalar() and cost.is_convex()


def _is_convex_constraint(constraint: object) -> bool:
    return isinstance(constraint, cp.Constraint) and constraint.is_dcp()


def _domain_of(cost: cp.Expression) -> list[cp.Expression]:
    """Return what must not be positive: outside its domain, cvxpy gives an atom any value."""
    sides = [constraint.expr for constraint in cost.domain if isinstance(constraint, _INEQUALITY)]
    return [side for side in sides if not side.is_nonpos()]
