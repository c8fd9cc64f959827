"""Exact waits for exhaustive and gated queues: any polling table, batches, zero switchover.

y_j is the length of the interval in which queue j's waiting customers arrived. A visit to i lasts
V with E[V | y] = t_i y_i and Var[V | y] = p_i y_i. With Q_i = event rate x E[(work of a batch)^2],

    gated       t = r_i              p = Q_i
    exhaustive  t = r_i / (1 - r_i)  p = Q_i / (1 - r_i)^3

After the visit and its switchover S, every other y_j has grown by V + S, and y_i is V + S (gated)
or S (exhaustive). So a cycle is linear in y, and the covariance of y solves a Lyapunov equation.
With Y_i the sum of E[y_i^2] over i's visits and d_i = E[batch^2] / E[batch],

    gated       W_i = (1 + r_i) Y_i / (2 C) + b_i (d_i - 1) / 2
    exhaustive  W_i = (Y_i / C + a_i E[B_i^2] + b_i (d_i - 1)) / (2 (1 - r_i))
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polopt.analytic.method import Method, ring_result, without
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats

# Memory grows with the square of the queues, and is about 0.7 GB at this many.
MOST_QUEUES = 3000


def fits_in_memory(ring: Ring) -> str | None:
    """The assumption of every method that keeps a number for each pair of queues."""
    if len(ring.names) <= MOST_QUEUES:
        return None
    return f"at most {MOST_QUEUES:,} queues, since its memory grows with their square"


@dataclass(frozen=True, eq=False)
class Intervals:
    """The mean and variance of y_i at each visit, and the mean cycle.

    With no switchover they are for unit walks, and only the variances / `cycle` carry over.
    """

    means: Floats
    variances: Floats
    cycle: float
    walks_vanish: bool

    def square_rates(self, ring: Ring) -> Floats:
        """Y_i / C."""
        squares = self.variances + (0.0 if self.walks_vanish else self.means**2)
        return np.bincount(ring.table, squares) / self.cycle

    def served_pairs(self, ring: Ring) -> Floats:
        """E[N (N - 1)] for the number N that a visit serves, averaged over each queue's visits."""
        if self.walks_vanish:
            return np.full(len(ring.names), math.nan)
        queues = ring.queues[ring.table]
        rates = ring.rates[ring.table]
        dispersion = ring.batch_dispersion[ring.table]
        loads = ring.loads[ring.table]
        spare = np.where(queues["gated"], 1.0, 1 - loads)
        served = rates * self.means / spare
        found_variance = rates * (dispersion * self.means + rates * self.variances)
        joining = ~queues["gated"] * served * loads * (loads * queues["service_scv"] + dispersion)
        pairs = (found_variance + joining) / spare**2 + served * (served - 1)
        return np.asarray(np.bincount(ring.table, pairs) / ring.visit_counts)


class _Cycle:
    """One pass of the table, in O(N) a visit: what all the y_j gain alike is kept apart."""

    def __init__(self, ring: Ring, walks: Floats) -> None:
        gated = ring.queues["gated"]
        loads = ring.loads
        self.slopes = np.where(gated, loads, loads / (1 - loads))
        self.size = len(loads)
        self.steps = list(
            zip(
                ring.table.tolist(),
                self.slopes[ring.table].tolist(),
                gated[ring.table].tolist(),
                strict=True,
            )
        )
        self.walks = walks.tolist()

    def affine_map(self) -> tuple[Floats, Floats]:
        """A and c of E[y after a cycle] = A y + c."""
        rows = np.eye(self.size, self.size + 1)
        gained = np.zeros(self.size + 1)
        for (i, slope, gated), walk in zip(self.steps, self.walks, strict=True):
            visit = slope * (rows[i] + gained)
            rows[i] = -gained if gated else -gained - visit
            gained += visit
            gained[-1] += walk
        rows += gained
        return np.ascontiguousarray(rows[:, :-1]), rows[:, -1]

    def means(self, start: NDArray[np.floating]) -> Floats:
        """E[y_i] at each visit."""
        y = start.tolist()
        gained = 0.0
        found = []
        for (i, slope, gated), walk in zip(self.steps, self.walks, strict=True):
            found.append(y[i] + gained)
            y[i] = -gained if gated else -gained - slope * found[-1]
            gained += slope * found[-1] + walk
        return np.array(found)

    def carry(self, covariance: Floats, visit_noise: Floats, walk_noise: Floats) -> Floats:
        """Advance the covariance, kept as S + 1 w' + w 1', in place. Returns Var(y_i) by visit."""
        drift = np.zeros(self.size)
        found = []
        noises = zip(visit_noise.tolist(), walk_noise.tolist(), strict=True)
        for (i, slope, gated), (noise, walk_variance) in zip(self.steps, noises, strict=True):
            with_found = covariance[i] + drift + drift[i]
            found.append(float(with_found[i]))
            visit_variance = slope * slope * found[-1] + noise
            with_visit = slope * with_found
            drift += with_visit + visit_variance / 2
            row = (with_visit + visit_variance if gated else 0.0) - drift - drift[i]
            row[i] = gated * visit_variance - 2 * drift[i]
            covariance[i] = covariance[:, i] = row
            drift += walk_variance / 2
        covariance += drift + drift[:, None]
        return np.array(found)


def _lyapunov(matrix: Floats, noise: Floats) -> Floats:
    """Solve X = A X A' + Q by doubling, which adds only non-negative terms."""
    while True:
        term = matrix @ noise @ matrix.T
        noise = noise + term
        if (np.diagonal(term) <= 1e-8 * np.diagonal(noise)).all() and matrix.max() < 1e-3:
            return noise
        matrix = matrix @ matrix


def intervals(ring: Ring, work_noise: Floats) -> Intervals:
    """The moments of y, given each queue's Q_i."""
    walks, walk_noise = ring.walk_moments()
    vanish = not walks.any()
    walks = np.ones(len(walks)) if vanish else walks
    cycle = _Cycle(ring, walks)
    matrix, offset = cycle.affine_map()
    means = cycle.means(np.linalg.solve(np.eye(cycle.size) - matrix, offset))
    noise_rates = np.where(ring.queues["gated"], work_noise, work_noise / (1 - ring.loads) ** 3)
    visit_noise = noise_rates[ring.table] * means
    noise = np.zeros((cycle.size, cycle.size))
    cycle.carry(noise, visit_noise, walk_noise)
    variances = cycle.carry(_lyapunov(matrix, noise), visit_noise, walk_noise)
    return Intervals(means, variances, float(walks.sum() / (1 - ring.loads.sum())), vanish)


def work_at_walks(ring: Ring) -> Floats:
    """The mean work in the whole ring as each walk begins."""
    walks = ring.walk_moments()[0]
    load = ring.loads.sum()
    cycle = _Cycle(ring, walks)
    matrix, offset = cycle.affine_map()
    start = np.linalg.solve(np.eye(cycle.size) - matrix, offset)
    visits = cycle.slopes[ring.table] * cycle.means(start)
    gained = load * (np.cumsum(walks) - walks) - (1 - load) * np.cumsum(visits)
    return np.asarray(ring.loads @ start + gained)


def evaluate(ring: Ring) -> Result:
    loads = ring.loads
    queues = ring.queues
    if loads.sum() >= 1 - 1e-9:
        endless = np.full(len(loads), math.inf)
        return ring_result(ring, "exact", "exact", endless, math.inf, served_pairs=endless)
    service_square = (1 + queues["service_scv"]) * queues["service"] ** 2
    batching = queues["service"] * (ring.batch_dispersion - 1)
    moments = intervals(ring, ring.rates * service_square + loads * batching)
    squares = moments.square_rates(ring)
    gated = ((1 + loads) * squares + batching) / 2
    exhaustive = (squares + ring.rates * service_square + batching) / (2 * (1 - loads))
    cycle = 0.0 if moments.walks_vanish else moments.cycle
    wait = np.where(queues["gated"], gated, exhaustive)
    pairs = moments.served_pairs(ring)
    return ring_result(ring, "exact", "exact", wait, cycle, served_pairs=pairs)


METHOD = Method("exact", evaluate, without(allowed=("batches", "repeated visits")), fits_in_memory)
