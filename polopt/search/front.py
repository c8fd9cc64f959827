"""The Pareto front of two objectives: picked on the surrogate, then simulated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polopt.advice.findings import Front, FrontPoint
from polopt.advice.judging import objective_name
from polopt.arrays.times import Floats
from polopt.search.confirmation import Confirmation
from polopt.search.exploration import Record
from polopt.search.spaces.space import Design
from polopt.simulation.statistics import half_width

_MOST_POINTS = 14


def _undominated(values: Floats) -> list[int]:
    """The rows that no other matches or beats in both columns, by the first column."""
    kept: list[int] = []
    for row in np.lexsort((values[:, 1], values[:, 0])).tolist():
        if not kept or values[row, 1] < values[kept[-1], 1]:
            kept.append(row)
    return kept


def _normalised(values: Floats) -> Floats:
    """Each objective from 0 to 1, on a log scale where it is positive throughout."""
    scaled = np.where((values > 0).all(axis=0), np.log(np.maximum(values, 1e-300)), values)
    return np.asarray((scaled - scaled.min(axis=0)) / np.maximum(np.ptp(scaled, axis=0), 1e-300))


def _spread(values: Floats, rows: list[int]) -> list[int]:
    """As many of a front's rows as are reported, evenly spread along it."""
    if len(rows) <= _MOST_POINTS:
        return rows
    steps = np.linalg.norm(np.diff(_normalised(values[rows]), axis=0), axis=1)
    along = np.append(0, np.cumsum(steps))
    nearest = np.abs(along - np.linspace(0, along[-1], _MOST_POINTS)[:, None]).argmin(axis=1)
    return [rows[place] for place in np.unique(nearest)]


def _candidates(records: Sequence[Record]) -> list[Design]:
    """Feasible designs along the surrogate's front."""
    feasible = [r for r in records if r.violation == 0 and np.isfinite(r.values).all()]
    if not feasible:
        return []
    values = np.array([record.values for record in feasible])
    return [feasible[row].design for row in _spread(values, _undominated(values))]


def _point(confirmation: Confirmation, design: Design, *, advised: bool) -> FrontPoint:
    evidence, judge = confirmation.evidence[design], confirmation.judge
    widths = tuple(float(half_width(evidence.left_out(judge, which))) for which in (0, 1))
    model = confirmation.space.model(design)
    return FrontPoint(model, model.design(), evidence.outcome.values, widths, advised)


def choose_on_front(
    records: Sequence[Record], confirmation: Confirmation
) -> tuple[Design | None, Front | None]:
    """Simulate the front, mend the points that break a cap, and drop those that are beaten.

    Returns its knee, the point nearest to the best of both objectives, and the front.
    """
    if not (designs := _candidates(records)):
        return None, None
    confirmation.compare_at_length(designs)
    for _ in range(3 if len(confirmation.space.names) <= 32 else 1):
        designs = confirmation.mend(designs)
    outcomes = {design: each.outcome for design, each in confirmation.evidence.items()}
    feasible = [d for d, o in outcomes.items() if o.violation == 0 and np.isfinite(o.values).all()]
    if not feasible:
        return None, None
    values = np.array([outcomes[design].values for design in feasible])
    rows = _spread(values, _undominated(values))
    knee = rows[np.argmin(np.linalg.norm(_normalised(values[rows]), axis=1))]
    points = (_point(confirmation, feasible[row], advised=row == knee) for row in rows)
    names = map(objective_name, confirmation.judge.objectives)
    return feasible[knee], Front(tuple(names), tuple(points))
