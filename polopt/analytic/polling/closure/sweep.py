"""One pass of the table, carrying the covariance of the queue lengths in O(N) a visit.

Whatever takes time adds to every queue in proportion to its rate, so the covariance is kept as
S + a w' + w a' + t diag(a d), and only the visited queue's row of S is ever rewritten.

Plain regression gives Cov(N_i, X_j) = slope x Cov(X_i, X_j), which is too low: another queue
feels how many i serves, not how many wait there. If X_j depended on N_i alone, the slope would be
that of the reverse regression, larger by 1 / correlation^2. The sweep goes part of the way there,
and further the faster j forgets compared with i. Any such slope keeps the conservation law.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polopt.analytic.polling.closure.limited import respond, respond_saturated
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import kernel

# Fitted on rings that the accuracy study does not use; 0.33 to 0.5 do almost as well.
_MEMORY_EXPONENT = 0.4


@kernel
def sweep(nodes: Records, steps: Records, covariance: Floats, profiles: Floats) -> float:
    """Advance `covariance` by one cycle in place. Returns the cycle's mean length.

    Variables past the queues are clocks: they grow at rate 1 with no noise of their own.
    """
    size = len(covariance)
    rates, noise, forgetting = np.ones(size), np.zeros(size), np.ones(size)
    extra = np.empty(size)
    for i in range(len(nodes)):
        node: Any = nodes[i]
        rates[i] = 0.0 if node.saturated else node.rate
        noise[i] = rates[i] * node.dispersion
        node.persistence, forgetting[i] = 1.0, node.forgetting**_MEMORY_EXPONENT
    drift, column = np.zeros(size), np.empty(size)
    elapsed = 0.0
    for step in steps:
        i = step.queue
        node = nodes[i]
        if node.rate > 0:
            for j in range(size):
                column[j] = covariance[i, j] + rates[i] * drift[j] + drift[i] * rates[j]
            column[i] += noise[i] * elapsed
            if node.places:
                clock = node.clock
                before = steps[step.previous]
                before.away_variance = max(covariance[clock, clock] + 2 * drift[clock], 0.0)
                before.away_covariance = column[clock] - node.rate * before.away_variance
            elif node.saturated:
                respond_saturated(node, step, profiles)
            else:
                respond(node, step, column[i], profiles)
            found_variance, own_drift = column[i], drift[i]
            time_variance = step.time_slope**2 * found_variance + step.time_noise
            left_with_time = step.left_slope * step.time_slope * found_variance + step.shared_noise
            elapsed += step.served * node.service
            drained = (1 - node.rate * node.service) / node.service
            for j in range(size):
                share = (1 - step.linearity) * forgetting[j] / (forgetting[j] + forgetting[i])
                extra[j] = step.time_slope * column[j] * share / (1 - share)
                drift[j] += step.time_slope * column[j] + extra[j] + rates[j] * time_variance / 2
            drift[i] = own_drift
            for j in range(size):
                left_with = (
                    step.left_slope * column[j] - drained * extra[j] + rates[j] * left_with_time
                )
                stored = left_with - rates[i] * drift[j] - own_drift * rates[j]
                covariance[i, j] = covariance[j, i] = stored
            left_variance = step.left_slope**2 * found_variance + step.left_noise
            covariance[i, i] = left_variance - 2 * rates[i] * own_drift - noise[i] * elapsed
            if node.places:
                for j in range(size):
                    stored = -drift[j] - drift[node.clock] * rates[j]
                    covariance[node.clock, j] = covariance[j, node.clock] = stored
        node.persistence *= step.left_slope
        elapsed += step.walk
        if step.walk_variance:
            for j in range(size):
                drift[j] += rates[j] * step.walk_variance / 2
    for i in range(size):
        for j in range(size):
            covariance[i, j] += rates[i] * drift[j] + drift[i] * rates[j]
        covariance[i, i] += noise[i] * elapsed
    # Over a queue's absences its drift is Cov(L, I) + a Var(I) / 2: the rest of its area.
    for i in range(len(nodes)):
        if not nodes[i].places:
            nodes[i].area += drift[i]
    return elapsed
