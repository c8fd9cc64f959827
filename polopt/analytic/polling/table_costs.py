"""The least cost of any polling table that meets some caps, whatever the solver's accuracy.

`table_bound.py` bounds any sum of the waits W. A convex cost lies above a plane c + g . W, and a
table within the caps has m . (W - caps) <= 0 for any multipliers m that are not negative. So

    its cost >= c + (the least (g + m) . W over all tables) - m . caps.

cvxpy only suggests the plane, the multipliers and the potentials. The bound is then worked out by
this formula, so a poor suggestion makes it weaker and never wrong.
"""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from polopt.analytic.polling.table_bound import Tables
from polopt.arrays.times import Floats

if TYPE_CHECKING:
    import cvxpy as cp

# A larger ring gets the bound without the solver's help, since a matrix makes its program large.
_MOST_QUEUES_SOLVED = 64
_MOST_ROUNDS = 12  # of adding sets of queues to the region
_SHORT_OF_A_SET = 1e-5  # the share by which a set must miss its least work, to be added
_SHORTEST_WALK = 1e-7  # of a typical wait; it keeps the solver's numbers of visits finite
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class WaitCost:
    """The sum of weight x wait, the largest of those terms, or the sum of weight x wait^2."""

    shape: Literal["sum", "largest", "squares"]
    weights: Floats

    def of(self, waits: Floats) -> float:
        """Return the cost of these waits."""
        if self.shape == "largest":
            return float((self.weights * waits).max())
        if self.shape == "squares":
            return float(self.weights @ waits**2)
        return float(self.weights @ waits)


class _Suggestion(NamedTuple):
    """Where to take the plane, and how to price the caps and the walks.

    `focus` is the waits at which a plane touches a sum of squares, or each term's share in a plane
    under the largest term.
    """

    focus: Floats
    multipliers: Floats
    potentials: Floats | None = None


def _bound_from(tables: Tables, cost: WaitCost, caps: Floats, suggestion: _Suggestion) -> float:
    """Return the bound of this module's formula."""
    focus = np.maximum(suggestion.focus, 0.0)
    constant = 0.0
    slopes = cost.weights
    if cost.shape == "largest":
        slopes = cost.weights * focus / (focus.sum() or 1.0)
    elif cost.shape == "squares":
        slopes = 2 * cost.weights * focus
        constant = -float(cost.weights @ focus**2)
    is_capped = caps < math.inf
    multipliers = np.where(is_capped, np.maximum(suggestion.multipliers, 0.0), 0.0)
    lowest = tables.lowest(slopes + multipliers, suggestion.potentials)
    allowed = float(multipliers[is_capped] @ caps[is_capped])
    return constant + (1 - _ROUNDING) * lowest - allowed


class _Program:
    """The convex program over the waits without walks, and the rates of the walks.

    Times are in units of the `typical` wait, and the cost is near 1.
    """

    def __init__(self, tables: Tables, cost: WaitCost, caps: Floats, typical: float) -> None:
        import cvxpy as cp

        size = len(caps)
        self._tables = tables
        self._cost = cost
        self._typical = typical
        self._active = np.flatnonzero(tables.ring.active)
        self._capped = np.flatnonzero(caps < math.inf)
        self._waits = cp.Variable(size, nonneg=True)
        self._without_walks = cp.Variable(size, nonneg=True)
        visit_rates, self._walking, self._balance = self._walks()

        active = self._active
        half_exposures = tables.exposures[active] / 2
        fluid = cp.multiply(half_exposures, cp.inv_pos(visit_rates[active]))
        parts = self._waits[active] >= self._without_walks[active] + fluid
        self._constraints = [parts, self._walking, *self._balance]
        if len(self._capped):  # cvxpy 1.8 refuses an empty constraint
            self._caps = self._waits[self._capped] <= caps[self._capped] / typical
            self._constraints.append(self._caps)

        weights = cost.weights / cost.weights.sum()
        largest = cp.Variable()
        self._terms = cp.multiply(weights, self._waits) <= largest
        self._objective: cp.Expression = weights @ self._waits
        if cost.shape == "squares":
            self._objective = weights @ cp.square(self._waits)
        elif cost.shape == "largest":
            self._objective = largest
            self._constraints.append(self._terms)

    def _walks(self) -> tuple[cp.Expression, cp.Constraint, list[cp.Constraint]]:
        """Return the rates of the visits, the limit on walking, and any balance of a matrix."""
        import cvxpy as cp

        tables = self._tables
        moves = tables.moves
        if moves is None:
            rates = cp.Variable(len(tables.exposures), nonneg=True)
            walks = tables.ring.queues["switchover"] / self._typical + _SHORTEST_WALK
            return rates, walks @ rates <= tables.spare, []
        starts, ends = np.nonzero(moves < math.inf)
        flows = cp.Variable(len(starts), nonneg=True)
        queues = np.arange(len(moves))[:, None]
        leaving = np.where(starts == queues, 1.0, 0.0) @ flows
        coming = np.where(ends == queues, 1.0, 0.0) @ flows
        walks = moves[starts, ends] / self._typical + _SHORTEST_WALK
        return leaving, walks @ flows <= tables.spare, [leaving - coming == 0]

    def _solve(self, sets: Floats) -> bool:
        """Solve with the region's limit on each of these sets, and return whether that worked."""
        import cvxpy as cp

        loads = sets * self._tables.ring.loads
        totals = loads.sum(axis=1)
        least = self._tables.least_work(sets) / self._typical
        region = (loads / totals[:, None]) @ self._without_walks >= least / totals
        problem = cp.Problem(cp.Minimize(self._objective), [*self._constraints, region])
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver="CLARABEL")
        except (cp.SolverError, ValueError):  # cvxpy refuses data that has overflowed
            return False
        return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)

    def _leading_sets(self, keys: Floats) -> Floats:
        """Return the sets of the first one, two and more queues with traffic, by rising keys."""
        order = self._active[np.argsort(keys[self._active])]
        sets = np.zeros((len(order), len(keys)))
        sets[:, order] = np.tri(len(order))
        return sets

    def _suggestion(self) -> _Suggestion:
        """Return what the last solution suggests, in the model's own units."""
        cost = self._cost
        focus = np.asarray(self._waits.value) * self._typical
        if cost.shape == "largest":
            focus = np.asarray(self._terms.dual_value)
        multipliers = np.zeros(len(focus))
        if len(self._capped):
            multipliers[self._capped] = self._caps.dual_value * cost.weights.sum()
        if cost.shape == "squares":
            multipliers *= self._typical
        potentials = None
        price_of_walking = float(self._walking.dual_value)
        if self._balance and price_of_walking > 0:
            potentials = self._balance[0].dual_value / price_of_walking * self._typical
        return _Suggestion(focus, multipliers, potentials)

    def suggestions(self, stop_at: float) -> list[_Suggestion]:
        """Return a suggestion from each solution, as the sets that it fails are added in turn."""
        tables = self._tables
        loads = tables.ring.loads
        by_index = self._leading_sets(-self._cost.weights / np.maximum(loads, 1e-300))
        sets = np.vstack([by_index, np.eye(len(loads))[self._active]])
        suggestions: list[_Suggestion] = []
        while len(suggestions) < _MOST_ROUNDS and time.monotonic() < stop_at and self._solve(sets):
            suggestions.append(self._suggestion())
            waits = np.asarray(self._without_walks.value) * self._typical
            candidates = self._leading_sets(waits)
            work = candidates @ (loads * waits)
            is_failed = work < (1 - _SHORT_OF_A_SET) * tables.least_work(candidates)
            if not is_failed.any():
                break
            sets = np.vstack([sets, candidates[is_failed]])
        return suggestions


def least_cost(tables: Tables, cost: WaitCost, caps: Floats, stop_at: float = math.inf) -> float:
    """Return a cost that no table whose waits are within the caps can beat.

    The weights and the caps of queues with no traffic must be 0 and infinite. The solver is not
    started once the clock reads `stop_at`.
    """
    size = len(caps)
    if not cost.weights.any():
        return 0.0
    typical = tables.lowest(cost.weights / cost.weights.sum())
    suggestions = [_Suggestion(np.full(size, typical), np.zeros(size))]
    is_closed_form = cost.shape == "sum" and tables.moves is None and (caps == math.inf).all()
    if not is_closed_form and size <= _MOST_QUEUES_SOLVED and time.monotonic() < stop_at:
        suggestions += _Program(tables, cost, caps, typical).suggestions(stop_at)
    bounds = [_bound_from(tables, cost, caps, suggestion) for suggestion in suggestions]
    return float(np.nanmax(bounds))


def least_stretch(tables: Tables, caps: Floats, stop_at: float = math.inf) -> float:
    """Return a multiple of its cap that some wait reaches, under every table."""
    return least_cost(tables, WaitCost("largest", 1 / caps), np.full(len(caps), math.inf), stop_at)
