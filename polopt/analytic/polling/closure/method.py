"""The `closure` method: what it covers, when it is exact, and where it is weak."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polopt.analytic.method import Method, is_symmetric, ring_result, without
from polopt.analytic.polling.exact import fits_in_memory
from polopt.arrays.capacity import capacities
from polopt.arrays.results import Quality, Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Bools
from polopt.runtime.errors import ModelError, listed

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

_ROUGH = {
    "address polling": "The closure takes the polls of empty addresses as independent, though they "
    "come in runs, so its waits can be too low; `simulate` follows the runs.",
    "rotation timers": "The closure takes the rotation timer as a fixed hold time. Once the ring "
    "is busy its waits are rough, and it may take a stable queue for overloaded; `simulate` runs "
    "the timers exactly.",
}


def _quality(ring: Ring) -> Quality:
    features = ring.features().keys() - {"batches"}
    one_each = features == {"limits"} and (ring.queues["limit"] == 1).all() and is_symmetric(ring)
    return "exact" if features <= {"repeated visits"} or one_each else "approximate"


def _weak_spots(ring: Ring, result: Result) -> Iterator[tuple[Bools, str]]:
    """The queues where the accuracy study finds its largest errors, or which it does not reach."""
    features, nowhere = ring.features(), np.zeros(len(ring.names), dtype=bool)
    finite, renewal = (features.get(key, nowhere) for key in ("finite buffers", "renewal arrivals"))
    most, cycle, load = capacities(ring), result.cycle["mean"], ring.loads.sum()
    batches, scvs = ring.queues["batch"], ring.queues["arrival_scv"]
    with np.errstate(invalid="ignore"):
        crowded = (ring.rates * cycle / most > 0.85) | (load > (0.5 if renewal.any() else 0.8))
    bursts_near = (batches * np.maximum(scvs, 1) * ring.active).max() >= 3
    behind_bursts = bursts_near & (batches == 1) & (most <= 3) & (result.wait > 3 * cycle)
    limited = ring.active & result.stable & (most < np.inf)
    yield (
        limited & crowded,
        "a limit is nearly used up or the load is high, so waits can be off by 10% or more",
    )
    yield (
        limited & behind_bursts & ~crowded & (ring.loads > 0.05),
        "a small limit meets bursts at other queues, so waits can be off by 10% or more",
    )
    yield finite & renewal, "a finite buffer meets renewal arrivals, so wait and loss are rough"
    yield renewal & ((scvs < 0.25) | (scvs > 4)), "arrival_scv is outside the tested 0.25 to 4"


def _cautions(ring: Ring, result: Result) -> list[str]:
    features = ring.features()
    cautions = [sentence for feature, sentence in _ROUGH.items() if feature in features]
    for where, reason in _weak_spots(ring, result):
        if where.any():
            names = listed([ring.names[index] for index in np.flatnonzero(where)])
            cautions.append(f"At {names} {reason}; confirm with `simulate`.")
    return cautions


def evaluate(ring: Ring) -> Result:
    from polopt.analytic.polling.closure.solve import LARGEST_CHAIN, solve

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
    cautions = _cautions(ring, result) if quality != "exact" else []
    if not solution.converged:
        cautions.append("The closure did not converge, so do not rely on it here; use `simulate`.")
    if solution.extrapolated:
        cautions.append(
            f"Waits and losses for buffers above {LARGEST_CHAIN} places are extrapolated and "
            "rough; confirm with `simulate`."
        )
    return result.warned(*cautions)


METHOD = Method("closure", evaluate, without(allowed=_COVERED), fits_in_memory)
