"""Baba, "Analysis of batch arrival cyclic service multiqueue systems with limited service
discipline": the pseudo-conservation law, its bounds, and its form for renewal batches.

With g the mean batch, d = E[batch^2] / g and S the total switchover of a cycle, (9) and (35) say

    sum r_i W_i = sum r_i b_i (d_i - 1) / 2 + r / (2 (1 - r)) sum r_i b_i (g_i ca_i^2 + cs_i^2
                  + d_i - g_i) + r E[S^2] / (2 s) + C (r^2 - sum r_i^2) / 2 + sum U_i

where U_i is the work left at queue i when a visit ends. With f_i = E[N_i (N_i - 1)], by (11)-(14),

    U_i = (r_i n_i W_i + r_i (d_i - 1) C / 2 + r_i^2 C - (1 - r_i) b_i f_i / 2) / k_i    exhaustive
    U_i = (r_i n_i W_i + r_i (d_i - 1) C / 2 - (1 + r_i) b_i f_i / 2) / k_i + r_i^2 C    gated

Theorem 1 holds for a polling table too. With no limits, the work during walks then follows from
the mean visit times. Under limits it needs more than f_i, so such a table is refused.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.method import (
    Method,
    broken_at,
    is_symmetric,
    ring_result,
    withhold_negative,
    without,
)
from polopt.analytic.polling.exact import fits_in_memory, work_at_walks
from polopt.arrays.capacity import capacities, lossless_balance
from polopt.arrays.results import Quality, Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError

_NOISE = 1.1  # the factor by which a measured f_i may exceed what is possible

_COVERS = without(allowed=("limits", "batches", "renewal arrivals"))
_COVERS_TABLES = without(allowed=("batches", "renewal arrivals", "repeated visits"))


@dataclass(frozen=True, eq=False)
class ConservationLaw:
    """A weighted sum of a ring's mean waits, and the division of its work that lies behind it.

    By Baba's Theorem 1, `work(waits)` equals `single_queue_work + work_in_walks(waits)`.

    Attributes
    ----------
    coefficients, total
        `coefficients @ waits` equals `total`, or is at most that where `quality` says so.
    quality
        "exact", "upper_bound", "approximate" or "simulated".
    single_queue_work
        The mean work that the same traffic would keep at a server that never walks: his (4).
    """

    coefficients: Floats
    total: float
    quality: Quality
    single_queue_work: float
    _loads: Floats = field(repr=False)
    _lead_ins: Floats = field(repr=False)  # the part of each service that results count as waiting
    _in_service: float = field(repr=False)
    _gathered: float = field(repr=False)  # (7) without its U_i
    _left_anyway: Floats = field(repr=False)  # U_i without its term in W_i

    def _known(self, waits: ArrayLike) -> Floats:
        given = _one_each(waits, "waits", len(self._loads))
        return np.where(self._loads > 0, given - self._lead_ins, 0.0)

    def work(self, waits: ArrayLike) -> float:
        """The mean work in the ring at any time: (8).

        Parameters
        ----------
        waits
            Each queue's mean wait, in file order.
        """
        return float(self._loads @ self._known(waits) + self._in_service)

    def work_left(self, waits: ArrayLike) -> Floats:
        """The mean work that a visit leaves at each queue: (11) to (14).

        Parameters
        ----------
        waits
            Each queue's mean wait, in file order.
        """
        return np.asarray(
            self._left_anyway + (self._loads - self.coefficients) * self._known(waits)
        )

    def work_in_walks(self, waits: ArrayLike) -> float:
        """The mean work in the ring while the server walks: (7).

        Parameters
        ----------
        waits
            Each queue's mean wait, in file order.
        """
        return float(self._gathered + self.work_left(waits).sum())


def _one_each(values: ArrayLike, name: str, size: int) -> Floats:
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), size)
    except (TypeError, ValueError):
        raise ModelError(f"{name}: give one number for each of the {size} queues") from None


def _pairs(ring: Ring, served: Floats, needed: Bools, given: ArrayLike | None) -> Floats:
    """f_i where it is needed and given, and elsewhere its least, as in (31)-(33)."""
    least = np.maximum(served * (served - 1), 0)
    if given is None:
        return np.asarray(least)
    pairs = _one_each(given, "served_pairs", len(served))
    sound = (pairs >= 0) & (pairs < math.inf)
    if objection := broken_at(ring.names, needed & ~sound, "finite and not negative"):
        raise ModelError(f"served_pairs must be {objection}")
    most = (capacities(ring) - 1) * np.where(needed, served, 1.0)  # since N is at most the limit
    if objection := broken_at(ring.names, needed & (pairs > _NOISE * most), "(limit - 1) E[N]"):
        raise ModelError(f"served_pairs can be at most {objection}")
    return np.where(needed, pairs, least)


def _work_gathered(ring: Ring, cycle: float, left: Floats) -> float:
    """The mean work during walks, less each queue's U_i: by (7), or walk by walk for a table."""
    walks, variances = ring.walk_moments()
    walk = walks.sum()
    load = ring.loads.sum()
    if walk == 0:
        return 0.0
    if len(ring.table) > len(ring.names):
        during = walks @ work_at_walks(ring) + load * (walks @ walks + variances.sum()) / 2
        return float(during / walk - left.sum())
    spread = cycle * (load**2 - ring.loads @ ring.loads)
    return float(load * (walk + variances.sum() / walk) + spread) / 2


def conservation_law(ring: Ring, served_pairs: ArrayLike | Result | None = None) -> ConservationLaw:
    """The law, with f_i from `served_pairs` or else at its least."""
    if "repeated visits" not in ring.features():
        objection = _COVERS(ring)
    elif objection := _COVERS_TABLES(ring) or fits_in_memory(ring):
        objection += ", in a ring with repeated visits"
    if objection:
        raise ModelError(f"the conservation law assumes {objection}")
    flows = lossless_balance(ring)
    if not flows.stable.all():
        raise ModelError("the conservation law assumes that every queue is stable")
    queues = ring.queues
    loads = ring.loads
    cycle = flows.cycle
    limits = capacities(ring)
    served = ring.rates * cycle
    dispersion = ring.batch_dispersion
    work = loads * queues["service"]
    needed = ring.active & (limits > 1) & (limits < math.inf) & (cycle > 0)

    quality: Quality = "upper_bound" if served_pairs is None else "exact"
    if isinstance(served_pairs, Result):
        if served_pairs.names != ring.names or "served_pairs" not in served_pairs.columns:
            raise ModelError("served_pairs: give this ring's result from `simulate` or `evaluate`")
        quality = served_pairs.quality
        served_pairs = served_pairs.columns["served_pairs"]
    if "renewal arrivals" in ring.features():
        quality = "approximate"
    elif not needed.any():
        quality = "exact"

    pairs = _pairs(ring, served, needed, served_pairs)
    gated = queues["gated"]
    crowding = np.where(gated, 1 + loads, 1 - loads) * queues["service"] * pairs
    left = (loads * (dispersion - 1) * cycle - crowding) / (2 * limits)
    left += loads**2 * cycle / np.where(gated, ring.visit_counts, limits)
    gathered = _work_gathered(ring, cycle, left)

    # (4), in the form of (35), which allows for renewal arrivals.
    noise = queues["batch"] * (queues["arrival_scv"] - 1) + queues["service_scv"] + dispersion
    in_service = float(work @ (1 + queues["service_scv"])) / 2
    load = loads.sum()
    waiting = float(work @ (dispersion - 1) + load / (1 - load) * (work @ noise)) / 2
    coefficients = loads * (1 - served / limits)
    total = waiting + gathered + float(left.sum() + coefficients @ ring.lead_ins)
    if total < 0 and served_pairs is not None:
        raise ModelError("served_pairs are too large for this ring: they give negative waits")
    return ConservationLaw(
        coefficients=coefficients,
        total=total,
        quality=quality,
        single_queue_work=waiting + in_service,
        _loads=loads,
        _lead_ins=ring.lead_ins,
        _in_service=in_service,
        _gathered=gathered,
        _left_anyway=left,
    )


def evaluate(ring: Ring) -> Result:
    flows = lossless_balance(ring)
    size = len(ring.names)
    if not flows.stable.all() or not ring.active.any():
        return ring_result(ring, "baba", "exact", np.full(size, math.inf), flows.cycle)
    law = conservation_law(ring.with_columns(lead_in=0.0))
    wait = np.full(size, law.total / law.coefficients.sum())
    return withhold_negative(ring_result(ring, "baba", law.quality, wait, flows.cycle))


def _symmetric(ring: Ring) -> str | None:
    if is_symmetric(ring):
        return None
    return "a symmetric ring; for any other, polopt.conservation_law gives the weighted sum"


METHOD = Method("baba", evaluate, _COVERS, _symmetric)
