"""The Pareto front of two objectives: picked on the surrogate, then simulated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polopt.search.confirmation import Confirmation
from polopt.search.exploration import Record
from polopt.search.space import Design
from polopt.system.times import Floats

_MOST_POINTS = 14


def undominated(values: Floats) -> list[int]:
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


def candidates(records: Sequence[Record]) -> list[Design]:
    """Feasible designs, evenly spread along the surrogate's front."""
    feasible = [r for r in records if r.violation == 0 and np.isfinite(r.values).all()]
    if not feasible:
        return []
    values = np.array([record.values for record in feasible])
    rows = undominated(values)
    steps = np.linalg.norm(np.diff(_normalised(values[rows]), axis=0), axis=1)
    along = np.append(0, np.cumsum(steps))
    if len(rows) > _MOST_POINTS:
        nearest = np.abs(along - np.linspace(0, along[-1], _MOST_POINTS)[:, None]).argmin(axis=1)
        rows = [rows[place] for place in np.unique(nearest)]
    return [feasible[row].design for row in rows]


def simulated_front(confirmation: Confirmation) -> list[Design]:
    """The simulated designs that meet every cap and that no other beats."""
    outcomes: dict[Design, Any] = {d: e.outcome for d, e in confirmation.evidence.items()}
    feasible = [d for d, o in outcomes.items() if o.violation == 0 and np.isfinite(o.values).all()]
    if not feasible:
        return []
    return [feasible[row] for row in undominated(np.array([outcomes[d].values for d in feasible]))]


def knee(values: Floats) -> int:
    """The point nearest to the best of both objectives."""
    return int(np.argmin(np.linalg.norm(_normalised(values), axis=1)))
