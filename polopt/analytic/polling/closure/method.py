"""The `closure` method: what it covers, and when it is exact."""

from __future__ import annotations

import numpy as np

from polopt.analytic.method import Method, is_symmetric, ring_result, without
from polopt.analytic.polling.exact import fits_in_memory
from polopt.arrays.results import Quality, Result
from polopt.arrays.ring import Ring
from polopt.runtime.errors import ModelError

_COVERED = (
    "limits",
    "hold times",
    "finite buffers",
    "batches",
    "renewal arrivals",
    "repeated visits",
    "address polling",
    "delayed token release",
    "rotation timers",
)


def _quality(ring: Ring) -> Quality:
    features = ring.features().keys() - {"batches"}
    one_each = features == {"limits"} and (ring.queues["limit"] == 1).all() and is_symmetric(ring)
    return "exact" if features <= {"repeated visits"} or one_each else "approximate"


def evaluate(ring: Ring) -> Result:
    from polopt.analytic.polling.closure.cautions import cautions
    from polopt.analytic.polling.closure.solve import solve

    solution = solve(ring)
    if np.isnan(solution.wait).any():
        raise ModelError("the closure finds no fixed point for this model; use `simulate`")
    quality = _quality(ring)
    result = ring_result(
        ring,
        "closure",
        quality,
        solution.wait,
        solution.cycle,
        solution.loss,
        served_pairs=solution.served_pairs,
    )
    if not solution.converged:
        result = result.warned(
            "The closure did not converge, so do not rely on it here; use `simulate`."
        )
    return result if quality == "exact" else result.warned(*cautions(ring, solution))


METHOD = Method("closure", evaluate, without(allowed=_COVERED), fits_in_memory)
