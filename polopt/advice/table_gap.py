"""What is proven of all polling tables: how little they can gain, or that none meets the caps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polopt.advice import claims
from polopt.advice.scoring.score import CAP_TOLERANCE, Scorer
from polopt.advice.terms import objective_words
from polopt.analytic import methods
from polopt.analytic.polling import exact
from polopt.analytic.polling.table_bound import Tables, has_table_bound
from polopt.analytic.polling.table_costs import WaitCost, least_cost, least_stretch
from polopt.arrays.objectives import TIME_OBJECTIVES
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.runtime.digits import number
from polopt.runtime.remarks import doubt
from polopt.system.model import Model

# The bound holds for every design that these decisions make, and is not proven under limits.
_COVERED_DECISIONS = {"order", "table", "disciplines"}
_SMALLEST_GAP = 1e-3  # that is told


@dataclass(frozen=True)
class TableFindings:
    """The objective's `lower_bound` with its note, or the sentence that says `why_impossible`."""

    lower_bound: float | None = None
    notes: tuple[str, ...] = ()
    why_impossible: str = ""
    warnings: tuple[str, ...] = ()


def _beyond_the_wait(ring: Ring) -> Floats:
    """Return what each queue's mean completion adds to its mean wait, under any table."""
    return methods.completion_after(ring, np.zeros(len(ring.names)))


def _wait_caps(ring: Ring) -> Floats:
    """Return the longest mean wait that each queue's `max_wait` and `max_completion` let pass."""
    leeway = 1 + CAP_TOLERANCE
    by_completion = leeway * ring.stakes.max_completion - _beyond_the_wait(ring)
    caps = np.minimum(leeway * ring.stakes.max_wait, by_completion)
    # A cap that leaves no time to wait is raised to a tiny one, which only weakens the bound.
    return np.where(ring.active, np.maximum(caps, CAP_TOLERANCE * ring.services), math.inf)


def _as_cost(objective: object, ring: Ring) -> tuple[WaitCost, float] | None:
    """Return an objective as a cost of the waits plus a constant, or None if it is not one."""
    stakes = ring.stakes
    weights = np.where(stakes.counted, stakes.weights, 0.0)
    if objective == "mean_wait":
        return WaitCost("sum", stakes.shares), 0.0
    if objective == "worst_wait":
        return WaitCost("largest", weights), 0.0
    if objective == "squared_wait":
        return WaitCost("squares", weights), 0.0
    if objective == "completion":
        by_event = stakes.shares / stakes.batches
        constant = stakes.mean_completion(_beyond_the_wait(ring))
        return WaitCost("sum", by_event / (by_event.sum() or 1.0)), constant
    return None


def _gap(model: Model, tables: Tables, scorer: Scorer, stop_at: float) -> TableFindings:
    """Return the bound on the objective, beside the exact waits of the advised table."""
    ring = tables.ring
    objective = scorer.objectives[0]
    as_cost = _as_cost(objective, ring)
    caps = _wait_caps(ring)
    waits = np.where(ring.active, exact.evaluate(ring).wait, 0.0)
    if as_cost is None or len(scorer.objectives) == 2 or (waits > caps).any():
        return TableFindings()
    cost, constant = as_cost
    bound = constant + least_cost(tables, cost, caps, stop_at)
    value = constant + cost.of(waits)
    if fault := claims.table_bound_fault(bound, value):
        return TableFindings(warnings=(fault,))
    if not bound > 0:
        return TableFindings()
    percent = number(100 * max(1 - bound / value, _SMALLEST_GAP), digits=2, up=True)
    unit = model.time_unit if objective in TIME_OBJECTIVES else ""
    within_caps = " within the caps" if (caps < math.inf).any() else ""
    note = (
        f"No polling table is more than {percent}% better{within_caps}, however long: it is proven "
        f"that none brings {objective_words(str(objective), model)} below about "
        f"{number(bound, unit=unit)}."
    )
    return TableFindings(bound, (note,))


def _impossibility(tables: Tables, scorer: Scorer, stop_at: float) -> TableFindings:
    """Return the proof that no table meets the caps at the highest load, if there is one."""
    load = scorer.capped_loads[-1]
    ring = tables.ring.scaled(load)
    caps = _wait_caps(ring)
    if not has_table_bound(ring):
        return TableFindings()
    stretch = least_stretch(Tables(ring, tables.any_discipline), caps, stop_at)
    is_capped = caps < math.inf
    advised = np.max(exact.evaluate(ring).wait[is_capped] / caps[is_capped], initial=0.0)
    if fault := claims.table_bound_fault(stretch, float(advised)):
        return TableFindings(warnings=(fault,))
    if stretch <= 1:
        return TableFindings()
    when = f" with {load - 1:.0%} more traffic" if load != 1 else ""
    sentence = f"No table can meet these caps{when}, however long it is."
    return TableFindings(why_impossible=sentence, warnings=(doubt("overload", sentence),))


def table_findings(
    advised: Model, scorer: Scorer, stop_at: float, *, is_feasible: bool
) -> TableFindings:
    """Return what is proven of every table, if the search chose among tables and nothing else."""
    varied = set(advised.decisions())
    if not varied <= _COVERED_DECISIONS:
        return TableFindings()
    ring = advised.to_arrays()
    if not isinstance(ring, Ring) or not has_table_bound(ring) or exact.METHOD.objection(ring):
        return TableFindings()
    tables = Tables(ring, any_discipline="disciplines" in varied)
    if is_feasible:
        return _gap(advised, tables, scorer, stop_at)
    return _impossibility(tables, scorer, stop_at)
