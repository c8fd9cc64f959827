"""Which of many designs form the Pareto front of two objectives, and which is its knee."""

from __future__ import annotations

import numpy as np

from polopt.arrays.times import Floats


def undominated(values: Floats) -> list[int]:
    """The rows that no other matches or beats in both columns, by the first column."""
    kept: list[int] = []
    for row in np.lexsort((values[:, 1], values[:, 0])).tolist():
        if not kept or values[row, 1] < values[kept[-1], 1]:
            kept.append(row)
    return kept


def normalised(values: Floats) -> Floats:
    """Each objective from 0 to 1, on a log scale where it is positive throughout."""
    scaled = np.where((values > 0).all(axis=0), np.log(np.maximum(values, 1e-300)), values)
    return np.asarray((scaled - scaled.min(axis=0)) / np.maximum(np.ptp(scaled, axis=0), 1e-300))


def knee(values: Floats) -> int:
    """The row of a front that is nearest to the best of both objectives."""
    return int(np.argmin(np.linalg.norm(normalised(values), axis=1)))
