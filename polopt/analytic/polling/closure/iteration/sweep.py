"""One pass of the table, carrying the covariance of the queue lengths in O(N) a visit.

Whatever takes time adds to every queue in proportion to its rate, so the covariance is kept as
S + a w' + w a' + t diag(a d), and only the visited queue's row of S is ever rewritten.

Plain regression gives Cov(N_i, X_j) = slope x Cov(X_i, X_j), which is too low: another queue
feels how many i serves, not how many wait there. If X_j depended on N_i alone, the slope would be
that of the reverse regression, larger by 1 / correlation^2. The sweep goes part of the way there,
and further the faster j forgets compared with i. Any such slope keeps the conservation law.
"""

from __future__ import annotations

from polopt.analytic.polling.closure.iteration.limited import respond, respond_saturated
from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

# Fitted on rings that the accuracy study does not use; 0.33 to 0.5 do almost as well.
_MEMORY_EXPONENT = 0.4
SCRATCH_ROWS = 6


@inner_kernel
def sweep(
    nodes: Records, steps: Records, covariance: Floats, profiles: Floats, scratch: Floats
) -> None:
    """Advance `covariance` by one cycle in place. Only its lower triangle is then valid.

    Variables past the queues are clocks: they grow at rate 1 with no noise of their own.
    """
    size = len(covariance)
    rates = scratch[0]
    noise = scratch[1]
    forgetting = scratch[2]
    drift = scratch[3]
    column = scratch[4]
    extra = scratch[5]
    for i in range(size):
        rates[i] = forgetting[i] = 1.0
        noise[i] = drift[i] = 0.0
    for i in range(len(nodes)):
        node: Record = nodes[i]
        rates[i] = 0.0 if node.saturated else node.rate
        noise[i] = rates[i] * node.dispersion
        node.persistence, forgetting[i] = 1.0, node.forgetting**_MEMORY_EXPONENT
    elapsed = 0.0
    for step in steps:
        i = step.queue
        node = nodes[i]
        if node.rate > 0:
            own_rate = rates[i]
            own_drift = drift[i]
            own_forgetting = forgetting[i]
            for j in range(size):
                column[j] = covariance[i, j] + own_rate * drift[j] + own_drift * rates[j]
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
            found_variance = column[i]
            time_slope = step.time_slope
            left_slope = step.left_slope
            time_variance = time_slope**2 * found_variance + step.time_noise
            left_with_time = left_slope * time_slope * found_variance + step.shared_noise
            elapsed += step.served * node.service
            drained = (1 - node.rate * node.service) / node.service
            linearity = step.linearity
            for j in range(size):
                odds = (
                    (1 - linearity) * forgetting[j] / (linearity * forgetting[j] + own_forgetting)
                )
                extra[j] = time_slope * column[j] * odds
            for j in range(size):
                drift[j] += time_slope * column[j] + extra[j] + rates[j] * time_variance / 2
            drift[i] = own_drift
            for j in range(size):
                left_with = left_slope * column[j] - drained * extra[j] + rates[j] * left_with_time
                covariance[i, j] = left_with - own_rate * drift[j] - own_drift * rates[j]
            for j in range(size):
                covariance[j, i] = covariance[i, j]
            left_variance = left_slope**2 * found_variance + step.left_noise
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
        own_rate = rates[i]
        own_drift = drift[i]
        for j in range(i + 1):
            covariance[i, j] += own_rate * drift[j] + own_drift * rates[j]
        covariance[i, i] += noise[i] * elapsed
    # Over a queue's absences its drift is Cov(L, I) + a Var(I) / 2: the rest of its area.
    for i in range(len(nodes)):
        if not nodes[i].places:
            nodes[i].area += drift[i]
