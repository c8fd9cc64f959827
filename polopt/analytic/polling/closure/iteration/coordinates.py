"""The closure's unknowns as one vector, the point, in coordinates where no scale matters.

Variances and means enter by their logarithms, and covariances as correlations. The point holds:

1. for each variable of the covariance, its variance and its correlations with those before it;
2. for each queue, its rate of forgetting, and its dispersion if its arrivals are not Poisson;
3. for each visit, E[N] where flow balance leaves that open, and for a finite buffer Var(I),
   Cov(L, I), E[f(L)] and Cov(L, f(L)).

`encode` and `decode` walk through it in that order, with `at` as their place.
"""

from __future__ import annotations

import math

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

# The rows of `scaling`, which has a column for each variable.
FLOOR = 0  # a variance too small to matter, added so that the logarithm exists
_KEPT = 1  # the share of a covariance that outlasts a cycle
_SCALE = 2  # the standard deviation before the round
_INVERSE = 3  # one over the standard deviation after it
SCALING_ROWS = 4

_BUFFER_UNKNOWNS = 4  # for each visit to a finite buffer
_LARGEST_FALL = 20  # of a variance in one round, which keeps it positive
# The rate of forgetting only shades the slopes, so it counts for less in the residual.
_FORGETTING_WEIGHT = 0.3


@inner_kernel
def _shares_are_unknown(node: Record) -> bool:
    """Return whether flow balance alone leaves the number served in each visit open."""
    return bool(node.places > 0 or (node.visits > 1 and node.rate > 0))


def most_unknowns(queues: int, visits: int, variables: int) -> int:
    """Return a length that is enough for the point. What it does not use stays zero."""
    per_visit = 1
    if variables > queues:  # the further variables are the clocks of finite buffers
        per_visit += _BUFFER_UNKNOWNS
    triangle = variables * (variables + 1) // 2
    return triangle + 2 * queues + per_visit * visits


@inner_kernel
def encode(
    nodes: Records,
    steps: Records,
    covariance: Floats,
    scaling: Floats,
    before: Floats,
    point: Floats,
) -> None:
    """Fill `point` from the records, stretching the covariance's change since `before`.

    `before` is the point that `decode` last read. A queue near saturation forgets slowly. Dividing
    each change by one minus the share that persists removes that slowness.
    """
    floors = scaling[FLOOR]
    old_scales = scaling[_SCALE]
    inverse_scales = scaling[_INVERSE]
    kept = scaling[_KEPT]
    at = 0
    for i in range(len(covariance)):
        forgetting = 1.0  # a clock restarts in every cycle
        if i < len(nodes):
            forgetting = nodes[i].forgetting
        # Covariances forget up to twice as fast as the product of the two persistences says.
        kept[i] = (1 - forgetting) * math.sqrt(1 - forgetting)

        old_variance = max(old_scales[i] * old_scales[i] - floors[i], 0.0)
        change = covariance[i, i] - old_variance
        variance = old_variance + change / (forgetting * (2 - forgetting))
        variance = max(variance, old_variance / _LARGEST_FALL) + floors[i]
        point[at] = math.log(variance)
        inverse_scales[i] = 1 / math.sqrt(variance)

        # Read once, so that the compiler can vectorise the loop.
        old_scale_i = old_scales[i]
        inverse_scale_i = inverse_scales[i]
        kept_i = kept[i]
        correlations = point[at + 1 :]
        old_correlations = before[at + 1 :]
        for j in range(i):
            old_entry = old_correlations[j] * old_scale_i * old_scales[j]
            entry = old_entry + (covariance[i, j] - old_entry) / (1 - kept_i * kept[j])
            correlations[j] = entry * inverse_scale_i * inverse_scales[j]
        at += i + 1

    for node in nodes:
        point[at] = _FORGETTING_WEIGHT * math.log(node.forgetting)
        at += 1
        if node.arrival_scv != 1:
            point[at] = node.dispersion / node.batch_dispersion
            at += 1

    for step in steps:
        node = nodes[step.queue]
        if _shares_are_unknown(node):
            point[at] = math.log(step.served)
            at += 1
        if node.places:
            variance = step.away_variance + floors[node.clock]
            negligible_backlog = 1e-6 * min(step.served, 1.0)
            point[at] = math.log(variance)
            point[at + 1] = step.away_covariance / math.sqrt(variance) * inverse_scales[step.queue]
            point[at + 2] = math.log(max(step.backlog, 0.0) + negligible_backlog)
            point[at + 3] = math.log(max(step.backlog_covariance, 0.0) + negligible_backlog)
            at += _BUFFER_UNKNOWNS


@inner_kernel
def hold_still(covariance: Floats, scaling: Floats, before: Floats) -> None:
    """Make the next `encode` see no change, so that it gives the covariance as it stands."""
    scales = scaling[_SCALE]
    at = 0
    for i in range(len(covariance)):
        scales[i] = math.sqrt(max(covariance[i, i], 0.0) + scaling[FLOOR, i])
        for j in range(i):
            before[at + 1 + j] = covariance[i, j] / (scales[i] * scales[j])
        at += i + 1


@inner_kernel
def decode(
    nodes: Records, steps: Records, covariance: Floats, scaling: Floats, point: Floats
) -> None:
    """Set the covariance and the records from `point`, and keep the scales for `encode`."""
    floors = scaling[FLOOR]
    scales = scaling[_SCALE]
    at = 0
    for i in range(len(covariance)):
        scale_i = math.exp(point[at] / 2)
        scales[i] = scale_i
        covariance[i, i] = max(scale_i**2 - floors[i], 0.0)
        correlations = point[at + 1 :]
        for j in range(i):
            entry = correlations[j] * scale_i * scales[j]
            covariance[i, j] = entry
            covariance[j, i] = entry
        at += i + 1

    for node in nodes:
        node.forgetting = math.exp(point[at] / _FORGETTING_WEIGHT)
        at += 1
        if node.arrival_scv != 1:
            node.dispersion = max(point[at], 1e-6) * node.batch_dispersion
            at += 1

    for step in steps:
        node = nodes[step.queue]
        if _shares_are_unknown(node):
            step.served = math.exp(point[at])
            at += 1
        if node.places:
            step.away_variance = max(math.exp(point[at]) - floors[node.clock], 0.0)
            step.away_covariance = point[at + 1] * math.exp(point[at] / 2) * scales[step.queue]
            step.backlog = math.exp(point[at + 2])
            step.backlog_covariance = math.exp(point[at + 3])
            at += _BUFFER_UNKNOWNS
