"""A convex cost of the mean waits, and a user's constraints, as numbers and for cvxpy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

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
        self._point = cp.Variable(len(classes.names), nonneg=True)
        self._built = objective(self._point) if callable(objective) else None
        self._limits = self._own_constraints(self._point)
        if callable(objective) and not _is_convex_scalar(self._built):
            raise ModelError("cost must return one cvxpy expression that is convex in the waits")
        if not all(isinstance(each, cp.Constraint) and each.is_dcp() for each in self._limits):
            raise ModelError("constraints must return a list of convex cvxpy constraints")

    def _own_constraints(self, waits: cp.Expression) -> list[cp.Constraint]:
        made = self.constraints(waits) if self.constraints else []
        return list(made) if isinstance(made, list | tuple) else [made]

    def extra(self, relative: cp.Expression) -> list[cp.Constraint]:
        """The user's constraints, on the waits over `scale`, each divided by its own size."""
        made = []
        for each, size in zip(
            self._own_constraints(self.scale * relative), self._sizes, strict=True
        ):
            if isinstance(each, _EQUALITIES):
                made.append(each.expr / size == 0)
            else:
                made.append(each.expr / size <= 0 if isinstance(each, _INEQUALITY) else each)
        return made

    def outside(self, relative: cp.Expression) -> cp.Expression | None:
        """How far the waits lie outside the domain of a user's cost, if it has one."""
        if not (callable(self.objective) and self._domain):
            return None
        sides = _domain_of(self.objective(self.scale * relative))
        return cp.max(cp.hstack([cp.max(each) for each in sides])) / self.scale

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
        if self.worth is None:
            return self.name != "squared_wait" or bool(
                (classes.active & ~classes.stakes.counted).any()
            )
        indices = np.sort(self.worth[classes.active] / classes.loads[classes.active])
        return bool(np.isclose(indices[1:], indices[:-1], rtol=_SAME_INDEX, atol=0).any())

    @cached_property
    def after_the_wait(self) -> Floats:
        """A completion less its wait: exactly without batches, and otherwise as it is today."""
        return renewal.completions(self.classes, np.zeros(len(self.classes.names)))

    def terms(self, waits: Floats) -> Floats:
        """Each class's term of a named objective."""
        stakes = self.classes.stakes
        if self.name == "completion" and self.worth is not None:
            return self.worth * np.where(stakes.counted, waits + self.after_the_wait, 0.0)
        return stakes.terms(self.name or "mean_wait", waits, waits)

    def values(self, waits: Floats) -> Floats:
        """The cost of each row of waits."""
        if self.name is None:
            return np.array([self.value(row) for row in waits])
        terms = self.terms(waits)
        return np.asarray(terms.max(axis=-1) if self.name == "worst_wait" else terms.sum(axis=-1))

    def value(self, waits: Floats) -> float:
        if self.name is not None:
            return float(self.values(waits[None])[0])
        if self.opaque is not None:
            return self.opaque(waits)
        if self._built is None or not self._move_to(waits):
            return math.inf
        with np.errstate(all="ignore"):
            if any(np.max(each.value) > 0 for each in self._domain):
                return math.inf
            value = float(np.sum(self._built.value))
        return math.inf if math.isnan(value) else value

    @cached_property
    def _domain(self) -> list[cp.Expression]:
        return [] if self._built is None else _domain_of(self._built)

    def _move_to(self, waits: Floats) -> bool:
        point = np.where(self.classes.active, waits, 0.0)
        self._point.save_value(np.maximum(np.nan_to_num(point, posinf=0.0), 0.0))
        return bool(np.isfinite(point).all())

    def size(self, waits: Floats) -> float:
        """What a gap is a share of: the cost, unless it is near 0 against its own changes."""
        value = self.value(waits)
        changes = [abs(self.value(waits * (1 + step)) - value) for step in (-_NEARBY, _NEARBY)]
        return max(abs(value), min(changes)) if value < math.inf else math.inf

    @cached_property
    def _sizes(self) -> list[float]:
        """Each constraint's larger side at typical waits, so that a tolerance holds in any unit."""
        self._move_to(self.scale * np.linspace(0.5, 1.5, len(self.classes.names)))
        with np.errstate(all="ignore"):
            sizes = [max(np.max(np.abs(side.value)) for side in each.args) for each in self._limits]
        return [float(size) if 0 < size < math.inf else self.scale for size in sizes]

    def overs(self, waits: Floats) -> Floats:
        """By what share the waits break each row of the user's constraints; negative if met."""
        if not (sizes := self._sizes):
            return np.zeros(0)
        finite = self._move_to(waits)
        found = []
        for each, size in zip(self._limits, sizes, strict=True):
            plain = isinstance(each, (*_EQUALITIES, _INEQUALITY))
            with np.errstate(all="ignore"):
                rows = np.ravel(each.expr.value if plain else each.violation()) / size
            found += [rows, -rows] if isinstance(each, _EQUALITIES) else [rows]
        overs = np.nan_to_num(np.concatenate(found), nan=1.0)
        return overs if finite else np.ones(len(overs))

    def excess(self, waits: Floats) -> Floats:
        """`overs`, less the tolerance."""
        return self.overs(waits) - _CONSTRAINT_TOLERANCE

    def breach(self, waits: Floats) -> float:
        return float(np.maximum(self.excess(waits), 0).sum()) if self.constraints else 0.0

    def expression(self, relative: cp.Expression, norm: float) -> cp.Expression:
        """The cost over `norm`, with every scale factor folded into a coefficient."""
        stakes = self.classes.stakes
        scale = self.scale
        weights = np.where(stakes.counted, stakes.weights, 0.0) / norm
        if callable(self.objective):
            return self.objective(scale * cp.multiply(self.classes.active * 1.0, relative)) / norm
        if self.objective == "worst_wait":
            return cp.max(cp.multiply(weights * scale, relative))
        if self.objective == "squared_wait":
            return cp.sum_squares(cp.multiply(np.sqrt(weights) * scale, relative))
        if self.objective == "cost" and stakes.has_costs:
            return self._class_costs(relative, weights)
        return ((stakes.shares if self.worth is None else self.worth) * scale / norm) @ relative

    def _class_costs(self, relative: cp.Expression, weights: Floats) -> cp.Expression:
        stakes = self.classes.stakes
        scale = self.scale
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
            raised = cp.pos(scaled) if power == 1 else cp.power(scaled, float(power), approx=False)
            terms.append(cp.sum(raised))
        return cp.sum(cp.hstack(terms))

    @property
    def floor(self) -> float:
        """What the cost is known never to fall below."""
        never_negative = self.name or (self._built is not None and self._built.is_nonneg())
        return 0.0 if never_negative else -math.inf


def _is_convex_scalar(built: object) -> bool:
    return isinstance(built, cp.Expression) and built.is_scalar() and built.is_convex()


def _domain_of(built: cp.Expression) -> list[cp.Expression]:
    """What must not be positive: outside its domain, cvxpy gives an atom any value."""
    sides = (each.expr for each in built.domain if isinstance(each, _INEQUALITY))
    return [each for each in sides if not each.is_nonpos()]
