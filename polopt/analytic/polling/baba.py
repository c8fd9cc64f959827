"""Baba, "Analysis of batch arrival cyclic service multiqueue systems with limited service
discipline": the pseudo-conservation law, its bounds, and its form for renewal batches.

With g the mean batch, d = E[batch^2] / g and S the total switchover of a cycle, (9) and (35) say

    sum r_i W_i = sum r_i b_i (d_i - 1) / 2 + r / (2 (1 - r)) sum r_i b_i (g_i ca_i^2 + cs_i^2
                  + d_i - g_i) + r E[S^2] / (2 s) + C (r^2 - sum r_i^2) / 2 + sum U_i

where U_i is the work left at queue i when a visit ends. With f_i = E[N_i (N_i - 1)], by (11)-(14),

    U_i = (r_i n_i W_i + r_i (d_i - 1) C / 2 + r_i^2 C - (1 - r_i) b_i f_i / 2) / k_i    exhaustive
    U_i = (r_i n_i W_i + r_i (d_i - 1) C / 2 - (1 + r_i) b_i f_i / 2) / k_i + r_i^2 C    gated
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from polopt.analytic.method import Method, is_symmetric, ring_result, withhold_negative, without
from polopt.arrays.capacity import capacities, lossless_balance
from polopt.arrays.results import Quality, Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError

_COVERS = without(allowed=("limits", "batches", "renewal arrivals"))


@dataclass(frozen=True, eq=False)
class ConservationLaw:
    """`coefficients @ waits` equals `total`, or is at most that where `quality` says so."""

    coefficients: Floats
    total: float
    quality: Quality


def conservation_law(ring: Ring, served_pairs: Any = None) -> ConservationLaw:
    """The law, with f_i from `served_pairs` or else at its least, as in (31)-(33)."""
    if objection := _COVERS(ring):
        raise ModelError(f"the conservation law assumes {objection}")
    flows = lossless_balance(ring)
    if not flows.stable.all():
        raise ModelError("the conservation law assumes that every queue is stable")
    queues, loads, cycle, limits = ring.queues, ring.loads, flows.cycle, capacities(ring)
    load, served, dispersion = loads.sum(), ring.rates * cycle, ring.batch_dispersion
    work = loads * queues["service"]
    noise = queues["batch"] * (queues["arrival_scv"] - 1) + queues["service_scv"] + dispersion
    walk, walk_variance = (moment.sum() for moment in ring.walk_moments())
    total = work @ (dispersion - 1) / 2 + load / (2 * (1 - load)) * (work @ noise)
    total += load * (walk + walk_variance / walk) / 2 if walk else 0.0
    total += cycle * (load**2 - loads @ loads) / 2

    pairs = np.maximum(served * (served - 1), 0) if served_pairs is None else served_pairs
    sign = np.where(queues["gated"], 1, -1)
    left = loads * (dispersion - 1) * cycle - (1 + sign * loads) * queues["service"] * pairs
    total += (left / (2 * limits) + loads**2 * cycle / np.where(sign > 0, 1, limits)).sum()

    quality: Quality = "exact"
    if "renewal arrivals" in ring.features():
        quality = "approximate"
    elif served_pairs is None and walk and (ring.active & (limits > 1) & (limits < math.inf)).any():
        quality = "upper_bound"
    return ConservationLaw(loads * (1 - served / limits), float(total), quality)


def evaluate(ring: Ring) -> Result:
    flows, size = lossless_balance(ring), len(ring.names)
    if not flows.stable.all() or not ring.active.any():
        return ring_result(ring, "baba", "exact", np.full(size, math.inf), flows.cycle)
    law = conservation_law(ring)
    wait = np.full(size, law.total / law.coefficients.sum())
    return withhold_negative(ring_result(ring, "baba", law.quality, wait, flows.cycle))


def _symmetric(ring: Ring) -> str | None:
    if is_symmetric(ring):
        return None
    return "a symmetric ring; for any other, polopt.conservation_law gives the weighted sum"


METHOD = Method("baba", evaluate, _COVERS, _symmetric)
