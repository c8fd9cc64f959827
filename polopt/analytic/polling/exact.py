"""Exact waits for exhaustive and gated queues: any polling table, batches, zero switchover.

Queue i has the arrival rate a_i, the service time B_i with mean b_i, and the load r_i. C is the
mean cycle, and W_i the mean wait.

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

from polopt.analytic.method import Method, ring_result, without
from polopt.arrays.passes import MOST_QUEUES, TablePass
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats


def fits_in_memory(ring: Ring) -> str | None:
    """Assume few enough queues for a method that keeps a number for each pair of them."""
    if len(ring.names) <= MOST_QUEUES:
        return None
    return f"at most {MOST_QUEUES:,} queues, since its memory grows with their square"


@dataclass(frozen=True, eq=False)
class IntervalMoments:
    """The mean and variance of y_i at each visit, and the mean cycle.

    With no switchover they are for unit walks, and only the variances / `cycle` carry over.
    """

    means: Floats
    variances: Floats
    cycle: float
    walks_vanish: bool

    def square_rates(self, ring: Ring) -> Floats:
        """Return Y_i / C for each queue."""
        squares = self.variances
        if not self.walks_vanish:
            squares = squares + self.means**2
        return np.bincount(ring.table, squares) / self.cycle

    def served_pairs(self, ring: Ring) -> Floats:
        """Return E[N (N - 1)] for the number N that a visit serves, as each queue's average."""
        if self.walks_vanish:
            return np.full(len(ring.names), math.nan)
        queues = ring.queues[ring.table]
        rates = ring.rates[ring.table]
        dispersion = ring.batch_dispersion[ring.table]
        loads = ring.loads[ring.table]
        spare = np.where(queues["gated"], 1.0, 1 - loads)
        served = rates * self.means / spare
        found_variance = rates * (dispersion * self.means + rates * self.variances)
        # An exhaustive visit also serves those who come during it, and their number varies too.
        joining_variance = served * loads * (loads * queues["service_scv"] + dispersion)
        joining_variance[queues["gated"]] = 0.0
        served_variance = (found_variance + joining_variance) / spare**2
        pairs = served_variance + served * (served - 1)
        return np.asarray(np.bincount(ring.table, pairs) / ring.visit_counts)


def _carry(cycle: TablePass, covariance: Floats, visit_noise: Floats, walk_noise: Floats) -> Floats:
    """Advance the covariance of y by one cycle in place, and return Var(y_i) at each visit.

    The noises are p_i E[y_i] and the walk's variance, for each visit. Meanwhile the covariance
    is the stored one plus 1 w' + w 1', where the `drift` w plays the part of the pass's
    `gained`.
    """
    drift = np.zeros(cycle.size)
    variances = []
    steps = zip(cycle.visits, visit_noise.tolist(), walk_noise.tolist(), strict=True)
    for (i, slope, gated, _), noise, walk_variance in steps:
        with_interval = covariance[i] + drift + drift[i]  # Cov(y_i, y)
        variance = float(with_interval[i])
        variances.append(variance)
        with_visit = slope * with_interval  # Cov(V, y)
        visit_variance = slope * slope * variance + noise
        drift += with_visit + visit_variance / 2
        if gated:  # y_i is now V
            row = with_visit + visit_variance - drift - drift[i]
            row[i] = visit_variance - 2 * drift[i]
        else:  # y_i is now zero
            row = -drift - drift[i]
        covariance[i] = row
        covariance[:, i] = row
        drift += walk_variance / 2
    covariance += drift + drift[:, None]
    return np.array(variances)


def _lyapunov(matrix: Floats, noise: Floats) -> Floats:
    """Solve X = A X A' + Q, for A = `matrix` and Q = `noise`.

    X is the sum of A^k Q A'^k. Each round doubles the number of terms, and none is negative.
    """
    total = noise
    while True:
        term = matrix @ total @ matrix.T
        total = total + term
        is_negligible = (np.diagonal(term) <= 1e-8 * np.diagonal(total)).all()
        if is_negligible and matrix.max() < 1e-3:
            return total
        matrix = matrix @ matrix


def intervals(ring: Ring, work_noise: Floats) -> IntervalMoments:
    """Return the moments of y, given each queue's Q_i."""
    walks, walk_noise = ring.walk_moments()
    walks_vanish = not walks.any()
    if walks_vanish:
        walks = np.ones(len(walks))
    cycle = TablePass(ring, walks)
    matrix, start = cycle.steady_state()
    means = cycle.means(start)
    noise_rates = np.where(ring.queues["gated"], work_noise, work_noise / (1 - ring.loads) ** 3)
    visit_noise = noise_rates[ring.table] * means
    # A pass from no covariance at all gives the noise that one cycle adds.
    cycle_noise = np.zeros((cycle.size, cycle.size))
    _carry(cycle, cycle_noise, visit_noise, walk_noise)
    covariance = _lyapunov(matrix, cycle_noise)
    variances = _carry(cycle, covariance, visit_noise, walk_noise)
    mean_cycle = float(walks.sum() / (1 - ring.loads.sum()))
    return IntervalMoments(means, variances, mean_cycle, walks_vanish)


def evaluate(ring: Ring) -> Result:
    """Return the exact mean waits, which are all infinite at a load of 1 or more."""
    loads = ring.loads
    queues = ring.queues
    if loads.sum() >= 1 - 1e-9:
        endless = np.full(len(loads), math.inf)
        return ring_result(ring, "exact", "exact", endless, math.inf, served_pairs=endless)
    service_square = (1 + queues["service_scv"]) * queues["service"] ** 2
    batching = queues["service"] * (ring.batch_dispersion - 1)
    moments = intervals(ring, ring.rates * service_square + loads * batching)
    squares = moments.square_rates(ring)
    gated_wait = ((1 + loads) * squares + batching) / 2
    exhaustive_wait = (squares + ring.rates * service_square + batching) / (2 * (1 - loads))
    wait = np.where(queues["gated"], gated_wait, exhaustive_wait)
    cycle = 0.0 if moments.walks_vanish else moments.cycle
    pairs = moments.served_pairs(ring)
    return ring_result(ring, "exact", "exact", wait, cycle, served_pairs=pairs)


METHOD = Method("exact", evaluate, without(allowed=("batches", "repeated visits")), fits_in_memory)
