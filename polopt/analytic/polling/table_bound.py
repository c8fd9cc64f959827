"""Waits that no polling table can beat, for exhaustive and gated queues with Poisson batches.

Queue i has the load r_i, and r is the total. Under any table its mean wait is at least U_i + F_i.

U_i is its wait as all the walks shrink to nothing. That server never idles while anyone waits, so
for prices p the sum p . U is least under the strict order by p_i / r_i. With R the mean residual
service and e_i the work of its own batch before a customer, the first few queues A of an order have

    sum over A of r_i U_i = (R r_A + sum over A of r_i e_i) / (1 - r_A).

F_i = x_i / (2 m_i) is the wait of a fluid that gets m_i evenly spaced visits in a unit of time. The
exposure x_i is 1 - r_i, or 1 + r_i if gated. Walks take all the spare time, so if one that follows
a visit to i takes at least s_i, the sum of m_i s_i is at most 1 - r. By Cauchy and Schwarz,

    p . F >= (sum of sqrt(p_i x_i s_i))^2 / (2 (1 - r)).

Under a matrix, a table leaves each queue as often as it comes there. So for any potentials u, each
walk s_ij may be counted as s_ij + u_i - u_j, and s_i is the least of those that leave i.

docs/methods-rings.md has the whole argument. Any prices and potentials give a true bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polopt.analytic.method import below_full_load, without
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats

_COVERS = without(allowed=("batches", "repeated visits"))


def has_table_bound(ring: Ring) -> bool:
    """Return whether the bound is proven for this ring, and for it under any other table."""
    has_objection = _COVERS(ring) or below_full_load(ring)
    return bool(ring.active.any() and not has_objection and not ring.lead_ins.any())


@dataclass(frozen=True, eq=False)
class Tables:
    """All the polling tables of a ring. With `any_discipline`, gates may also be taken away."""

    ring: Ring
    any_discipline: bool = False

    @property
    def spare(self) -> float:
        """The share of time that the server spends walking, 1 - r."""
        return 1 - float(self.ring.loads.sum())

    @cached_property
    def moves(self) -> Floats | None:
        """The matrix of walks, with infinity where a queue can be visited again at no cost.

        Visits with no walk between them count as one.
        """
        matrix = self.ring.matrix
        if matrix is None or len(matrix) == 1:
            return matrix
        is_free_repeat = np.eye(len(matrix), dtype=bool) & (matrix == 0)
        return np.where(is_free_repeat, math.inf, matrix)

    @cached_property
    def exposures(self) -> Floats:
        """Each queue's x_i. Gated visits that can follow one another freely tend to exhaustive."""
        ring = self.ring
        is_gated = ring.queues["gated"]
        if self.any_discipline:
            is_gated = np.zeros(len(is_gated), dtype=bool)
        if ring.matrix is not None:
            is_gated = is_gated & (ring.matrix.diagonal() > 0)
        return np.where(is_gated, 1 + ring.loads, 1 - ring.loads)

    def least_work(self, sets: Floats) -> Floats:
        """Return the least sum of r_i U_i over each set, which is a row of ones and zeros."""
        return self._least_work(sets @ self.ring.loads, sets @ self._batch_work)

    @cached_property
    def _batch_work(self) -> Floats:
        """Each queue's r_i e_i."""
        ring = self.ring
        return np.asarray(ring.loads * ring.services * (ring.batch_dispersion - 1) / 2)

    def _least_work(self, loads: Floats, batch_work: Floats) -> Floats:
        ring = self.ring
        residual = ring.loads @ (ring.services * (1 + ring.queues["service_scv"])) / 2
        return np.asarray((residual * loads + batch_work) / (1 - loads))

    def _least_without_walks(self, prices: Floats) -> float:
        """Return the least p . U."""
        loads = self.ring.loads
        indices = np.divide(prices, loads, out=np.zeros(len(loads)), where=loads > 0)
        order = np.argsort(-indices)
        work = self._least_work(np.cumsum(loads[order]), np.cumsum(self._batch_work[order]))
        return float(indices[order] @ np.diff(work, prepend=0.0))

    def _least_walks(self, potentials: Floats) -> Floats:
        """Return each s_i. Potentials are first lowered until no walk counts as negative."""
        moves = self.moves
        if moves is None:
            return np.asarray(self.ring.queues["switchover"])
        for _ in range(len(moves)):  # Bellman and Ford's rounds
            lowered = np.minimum(potentials, (potentials[:, None] + moves).min(axis=0))
            if (lowered == potentials).all():
                break
            potentials = lowered
        counted = moves + (potentials[:, None] - potentials)
        return np.asarray(np.maximum(counted.min(axis=1), 0.0))

    def lowest(self, prices: Floats, potentials: Floats | None = None) -> float:
        """Return a value below which no table brings prices . waits. No price may be negative."""
        prices = np.where(self.ring.active, prices, 0.0)
        if potentials is None:
            potentials = np.zeros(len(prices))
        roots = np.sqrt(prices * self.exposures * self._least_walks(potentials))
        return self._least_without_walks(prices) + float(roots.sum()) ** 2 / (2 * self.spare)
