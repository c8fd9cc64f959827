"""Baba, "Analysis of batch arrival cyclic service multiqueue systems with limited service
discipline": the pseudo-conservation law, its bounds, and its form for renewal batches.

Numbers in brackets are the paper's equations. For queue i,

    r_i, b_i, W_i     the load, the mean service and the mean wait; r is the total load
    g_i, d_i          the mean batch, and E[batch^2] / g_i
    ca_i^2, cs_i^2    the scv of the gaps between batches, and of a service
    k_i, N_i, n_i     the limit, the number that a visit serves, and its mean

With C the mean cycle, and S the total switchover of a cycle with mean s, (9) and (35) say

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
from polopt.analytic.polling.exact import fits_in_memory
from polopt.arrays.capacity import capacities, lossless_balance
from polopt.arrays.conservation import single_queue_work, work_gathered, work_left_anyway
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
    _in_service: float = field(repr=False)  # the mean work left of the service under way
    _gathered: float = field(repr=False)  # (7) without its U_i
    _left_anyway: Floats = field(repr=False)  # U_i without its term in W_i

    def _waits_in_queue(self, waits: ArrayLike) -> Floats:
        """Return W_i: the given waits less their lead-ins, and zero where there is no traffic."""
        checked = _one_each(waits, "waits", len(self._loads))
        return np.where(self._loads > 0, checked - self._lead_ins, 0.0)

    def work(self, waits: ArrayLike) -> float:
        """Return the mean work in the ring at any time: (8).

        Parameters
        ----------
        waits
            Each queue's mean wait, in file order.
        """
        return float(self._loads @ self._waits_in_queue(waits) + self._in_service)

    def work_left(self, waits: ArrayLike) -> Floats:
        """Return the mean work that a visit leaves at each queue: (11) to (14).

        Parameters
        ----------
        waits
            Each queue's mean wait, in file order.
        """
        slopes = self._loads - self.coefficients  # r_i n_i / k_i
        return np.asarray(self._left_anyway + slopes * self._waits_in_queue(waits))

    def work_in_walks(self, waits: ArrayLike) -> float:
        """Return the mean work in the ring while the server walks: (7).

        Parameters
        ----------
        waits
            Each queue's mean wait, in file order.
        """
        return float(self._gathered + self.work_left(waits).sum())


def _one_each(values: ArrayLike, name: str, size: int) -> Floats:
    """Return the user's argument `name` as one number for each of `size` queues."""
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), size)
    except (TypeError, ValueError):
        raise ModelError(f"{name}: give one number for each of the {size} queues") from None


def _check_assumptions(ring: Ring) -> None:
    """Refuse a ring with a feature that the law does not cover."""
    if "repeated visits" in ring.features():
        objection = _COVERS_TABLES(ring) or fits_in_memory(ring)
        if objection:
            objection += ", in a ring with repeated visits"
    else:
        objection = _COVERS(ring)
    if objection:
        raise ModelError(f"the conservation law assumes {objection}")


def _given_pairs(
    ring: Ring, served_pairs: ArrayLike | Result | None
) -> tuple[ArrayLike | None, Quality]:
    """Return the f_i that the user gave, if any, and the quality of a law that depends on them."""
    if served_pairs is None:
        return None, "upper_bound"
    if not isinstance(served_pairs, Result):
        return served_pairs, "exact"
    if served_pairs.names != ring.names or "served_pairs" not in served_pairs.columns:
        raise ModelError("served_pairs: give this ring's result from `simulate` or `evaluate`")
    return served_pairs.columns["served_pairs"], served_pairs.quality


def _checked_pairs(ring: Ring, served: Floats, needed: Bools, given: ArrayLike | None) -> Floats:
    """Return f_i: as given where it is needed, and elsewhere at its least, as in (31)-(33)."""
    least = np.maximum(served * (served - 1), 0)
    if given is None:
        return np.asarray(least)
    pairs = _one_each(given, "served_pairs", len(served))
    is_sound = (pairs >= 0) & (pairs < math.inf)
    if objection := broken_at(ring.names, needed & ~is_sound, "finite and not negative"):
        raise ModelError(f"served_pairs must be {objection}")
    largest = (capacities(ring) - 1) * np.where(needed, served, 1.0)  # since N is at most the limit
    too_large = needed & (pairs > _NOISE * largest)
    if objection := broken_at(ring.names, too_large, "(limit - 1) E[N]"):
        raise ModelError(f"served_pairs can be at most {objection}")
    return np.where(needed, pairs, least)


def conservation_law(ring: Ring, served_pairs: ArrayLike | Result | None = None) -> ConservationLaw:
    """Return the ring's law, with f_i from `served_pairs`, or else at its least for a bound."""
    _check_assumptions(ring)
    flows = lossless_balance(ring)
    if not flows.stable.all():
        raise ModelError("the conservation law assumes that every queue is stable")
    cycle = flows.cycle
    limits = capacities(ring)
    served = ring.rates * cycle
    # f_i is zero under a limit of 1, and drops out of the law with no limit.
    needs_pairs = ring.active & (limits > 1) & (limits < math.inf) & (cycle > 0)

    given_pairs, quality = _given_pairs(ring, served_pairs)
    if "renewal arrivals" in ring.features():
        quality = "approximate"
    elif not needs_pairs.any():
        quality = "exact"

    pairs = _checked_pairs(ring, served, needs_pairs, given_pairs)
    left = work_left_anyway(ring, cycle, limits, pairs)
    gathered = work_gathered(ring, cycle, left)
    waiting, in_service = single_queue_work(ring)
    # The terms of U_i in W_i move to the left-hand side.
    coefficients = ring.loads * (1 - served / limits)
    total = waiting + gathered + float(left.sum() + coefficients @ ring.lead_ins)
    if total < 0 and given_pairs is not None:
        raise ModelError("served_pairs are too large for this ring: they give negative waits")
    return ConservationLaw(
        coefficients=coefficients,
        total=total,
        quality=quality,
        single_queue_work=waiting + in_service,
        _loads=ring.loads,
        _lead_ins=ring.lead_ins,
        _in_service=in_service,
        _gathered=gathered,
        _left_anyway=left,
    )


def evaluate(ring: Ring) -> Result:
    """Return the wait of a symmetric ring, which the law gives because all its waits are equal."""
    flows = lossless_balance(ring)
    size = len(ring.names)
    if not flows.stable.all() or not ring.active.any():
        return ring_result(ring, "baba", "exact", np.full(size, math.inf), flows.cycle)
    law = conservation_law(ring.with_columns(lead_in=0.0))  # `evaluate_by` adds the lead-ins
    wait = np.full(size, law.total / law.coefficients.sum())
    return withhold_negative(ring_result(ring, "baba", law.quality, wait, flows.cycle))


def _symmetric(ring: Ring) -> str | None:
    if is_symmetric(ring):
        return None
    return "a symmetric ring; for any other, polopt.conservation_law gives the weighted sum"


METHOD = Method("baba", evaluate, _COVERS, _symmetric)
