"""One pass of the table, carrying the covariance of the queue lengths X in O(queues) a visit.

Whatever takes time adds to every queue in proportion to its rate. So the covariance is kept as

    S + a w' + w a' + t diag(a d),

where w is called the drift and t is the mean time elapsed, and only the visited queue's row of S
is ever rewritten.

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

# The rows of `scratch`, which has a column for each variable j.
_RATES = 0  # a
_NOISE = 1  # a d: the variance that arrivals add in a unit of time
_FORGETTING = 2  # the share of a deviation that a cycle removes, to the power above
_DRIFT = 3  # w
_WITH_FOUND = 4  # Cov(Y, X_j), for the length Y that the present visit finds
_CORRECTION = 5  # what Cov(the visit's time, X_j) gains over plain regression
SCRATCH_ROWS = 6


@inner_kernel
def _begin_cycle(nodes: Records, scratch: Floats) -> None:
    """Fill the rows that describe each variable, and reset what a cycle accumulates."""
    for i in range(scratch.shape[1]):
        # These are a clock's values. The queues overwrite theirs below.
        scratch[_RATES, i] = 1.0
        scratch[_NOISE, i] = 0.0
        scratch[_FORGETTING, i] = 1.0
        scratch[_DRIFT, i] = 0.0
    for i in range(len(nodes)):
        node: Record = nodes[i]
        rate = node.rate
        if node.saturated:  # its visits are full whatever its length, so that is not tracked
            rate = 0.0
        scratch[_RATES, i] = rate
        scratch[_NOISE, i] = rate * node.dispersion
        scratch[_FORGETTING, i] = node.forgetting**_MEMORY_EXPONENT
        node.persistence = 1.0


@inner_kernel
def sweep(
    nodes: Records, steps: Records, covariance: Floats, profiles: Floats, scratch: Floats
) -> None:
    """Advance `covariance` by one cycle in place. Only its lower triangle is then valid.

    Variables past the queues are clocks: they grow at rate 1 with no noise of their own. Each
    finite buffer has one, which restarts when a visit to it ends and so measures its absence.

    This is the closure's innermost loop. Values of the visited queue i are read into names that end
    in `_i`, so that the compiler can vectorise the loops over j.
    """
    size = len(covariance)
    rates = scratch[_RATES]
    noise = scratch[_NOISE]
    forgetting = scratch[_FORGETTING]
    drift = scratch[_DRIFT]
    with_found = scratch[_WITH_FOUND]
    correction = scratch[_CORRECTION]
    _begin_cycle(nodes, scratch)
    elapsed = 0.0
    for step in steps:
        i = step.queue
        node = nodes[i]
        if node.rate > 0:
            rate_i = rates[i]
            drift_i = drift[i]
            forgetting_i = forgetting[i]

            # Put together row i of the covariance as the visit begins.
            for j in range(size):
                with_found[j] = covariance[i, j] + rate_i * drift[j] + drift_i * rates[j]
            with_found[i] += noise[i] * elapsed
            found_variance = with_found[i]

            # Get the visit's regression. A finite buffer has its own already, from its chain, and
            # only notes the moments of the absence just ended for the chain's next solution.
            if node.places:
                clock = node.clock
                before = steps[step.previous]
                before.away_variance = max(covariance[clock, clock] + 2 * drift[clock], 0.0)
                before.away_covariance = with_found[clock] - node.rate * before.away_variance
            elif node.saturated:
                respond_saturated(node, step, profiles)
            else:
                respond(node, step, found_variance, profiles)
            time_slope = step.time_slope
            left_slope = step.left_slope
            linearity = step.linearity

            # The visit's time adds to every other variable, through the drift.
            elapsed += step.served * node.service
            time_variance = time_slope**2 * found_variance + step.time_noise
            for j in range(size):
                unexplained = (1 - linearity) * forgetting[j]
                odds = unexplained / (linearity * forgetting[j] + forgetting_i)
                correction[j] = time_slope * with_found[j] * odds
            for j in range(size):
                with_time = time_slope * with_found[j] + correction[j]
                drift[j] += with_time + rates[j] * time_variance / 2
            drift[i] = drift_i

            # Queue i now has the length L that the visit leaves. Store its row, less the terms
            # that the drift and the elapsed time stand for.
            drain_rate = (1 - node.rate * node.service) / node.service
            left_with_time = left_slope * time_slope * found_variance + step.shared_noise
            for j in range(size):
                with_left = left_slope * with_found[j] - drain_rate * correction[j]
                with_left += rates[j] * left_with_time
                covariance[i, j] = with_left - rate_i * drift[j] - drift_i * rates[j]
            for j in range(size):
                covariance[j, i] = covariance[i, j]
            left_variance = left_slope**2 * found_variance + step.left_noise
            covariance[i, i] = left_variance - 2 * rate_i * drift_i - noise[i] * elapsed

            if node.places:
                # Restart the clock: its stored row cancels the drift, so its covariances are zero.
                for j in range(size):
                    entry = -drift[j] - drift[node.clock] * rates[j]
                    covariance[node.clock, j] = entry
                    covariance[j, node.clock] = entry
        node.persistence *= step.left_slope

        # Walk to the next queue.
        elapsed += step.walk
        if step.walk_variance:
            for j in range(size):
                drift[j] += rates[j] * step.walk_variance / 2

    # Put the whole covariance together.
    for i in range(size):
        rate_i = rates[i]
        drift_i = drift[i]
        for j in range(i + 1):
            covariance[i, j] += rate_i * drift[j] + drift_i * rates[j]
        covariance[i, i] += noise[i] * elapsed
    # Over a queue's absences its drift is Cov(L, I) + a Var(I) / 2: the rest of its area.
    for i in range(len(nodes)):
        if not nodes[i].places:
            nodes[i].area += drift[i]
