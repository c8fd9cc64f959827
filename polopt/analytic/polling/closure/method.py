"""The `closure` method: what it covers, and when it is exact."""

from __future__ import annotations

import numpy as np

from polopt.analytic.method import Method, broken_at, is_symmetric, ring_result, without
from polopt.analytic.polling.closure.completion import split_completions
from polopt.analytic.polling.exact import fits_in_memory
from polopt.arrays.results import Quality, Result
from polopt.arrays.ring import Ring
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import caused_by, doubt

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
    "shared lines",
)


def _mergeable(ring: Ring) -> str | None:
    """Assume that the streams of a shared line merge into one Poisson stream."""
    features = ring.features()
    if "shared lines" not in features:
        return None
    joining_rates = ring.line_sums(np.where(ring.visited, 0.0, ring.rates))
    in_shared_line = (joining_rates > 0)[ring.queues["line"]]
    uneven = features.get("batches", False) | features.get("renewal arrivals", False)
    assumption = "single Poisson arrivals in a shared line"
    return broken_at(ring.names, in_shared_line & uneven, assumption)


def _quality(ring: Ring) -> Quality:
    """Return whether the closure is exact for this ring or only approximate."""
    features = ring.features().keys() - {"batches", "shared lines"}
    # With no limits, a visit really is linear in the length that it finds.
    if features <= {"repeated visits"}:
        return "exact"
    # Here the conservation law, which the closure keeps, fixes every wait.
    if features == {"limits"} and (ring.queues["limit"] == 1).all() and is_symmetric(ring):
        return "exact"
    return "approximate"


def evaluate(ring: Ring) -> Result:
    """Return the closure's waits and losses, with a warning wherever they may be far off."""
    # Imported here because they load numba, which is slow.
    from polopt.analytic.polling.closure.cautions import cautions
    from polopt.analytic.polling.closure.solve import solve

    solution = solve(ring)
    wait = solution.wait
    cycle = solution.cycle
    quality = _quality(ring)
    if np.isnan(wait).any():
        raise ModelError("the formula does not converge for this model; use `simulate`")
    columns = {"served_pairs": solution.served_pairs}
    if quality != "exact":
        columns["completion"] = split_completions(ring, wait, cycle)
    result = ring_result(ring, "closure", quality, wait, cycle, solution.loss, **columns)
    if not solution.converged:
        result = result.warned(
            doubt(
                "formula",
                "The formula did not converge, so do not rely on it here; use `simulate`.",
            )
        )
    if quality == "exact":
        return result
    return result.warned(*caused_by("formula", cautions(ring, solution)))


METHOD = Method("closure", evaluate, without(allowed=_COVERED), _mergeable, fits_in_memory)
