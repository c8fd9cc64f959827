"""The closure's unknowns as one vector, in coordinates where no scale matters.

Variances and means enter by their logarithms, and covariances as correlations.
"""

from __future__ import annotations

import math

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

# The rows of `scaling`, for each variable: a variance too small to matter, the share of a
# covariance that outlasts a cycle, the last standard deviation, and one over the next.
FLOOR, _KEPT, _SCALE, _INVERSE = range(4)
SCALING_ROWS = 4

_FOR_A_BUFFER = 4
_LARGEST_FALL = 20  # of a variance in one round, which keeps it positive
# The rate of forgetting only shades the slopes, so it counts for less in the residual.
_FORGETTING_WEIGHT = 0.3


@inner_kernel
def _shares_are_unknown(node: Record) -> bool:
    """Whether flow balance alone leaves the number served in each visit open."""
    return bool(node.places > 0 or (node.visits > 1 and node.rate > 0))


@inner_kernel
def _negligible_backlog(step: Record) -> float:
    return float(1e-6 * min(step.served, 1.0))


def most_unknowns(queues: int, visits: int, variables: int) -> int:
    """A length that is enough for the vector. What it does not use stays zero."""
    for_a_visit = 1 + _FOR_A_BUFFER * (variables > queues)
    return variables * (variables + 1) // 2 + 2 * queues + for_a_visit * visits


@inner_kernel
def encode(
    nodes: Records,
    steps: Records,
    covariance: Floats,
    scaling: Floats,
    before: Floats,
    point: Floats,
) -> None:
    """Fill `point`, stretching the covariance's change since `decode` read `before`.

    A queue near saturation forgets slowly. Dividing each change by one minus the share that
    persists removes that slowness.
    """
    floors = scaling[FLOOR]
    old = scaling[_SCALE]
    scales = scaling[_INVERSE]
    kept = scaling[_KEPT]
    at = 0
    for i in range(len(covariance)):
        was = max(old[i] * old[i] - floors[i], 0.0)
        forgetting = nodes[i].forgetting if i < len(nodes) else 1.0
        # Covariances forget up to twice as fast as the product of the two persistences says.
        kept[i] = (1 - forgetting) * math.sqrt(1 - forgetting)
        variance = was + (covariance[i, i] - was) / (forgetting * (2 - forgetting))
        variance = max(variance, was / _LARGEST_FALL) + floors[i]
        point[at] = math.log(variance)
        scales[i] = 1 / math.sqrt(variance)
        own_old = old[i]
        own_scale = scales[i]
        own_kept = kept[i]
        row = point[at + 1 :]
        old_row = before[at + 1 :]
        for j in range(i):
            was = old_row[j] * own_old * old[j]
            now = was + (covariance[i, j] - was) / (1 - own_kept * kept[j])
            row[j] = now * own_scale * scales[j]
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
            point[at] = math.log(variance)
            point[at + 1] = step.away_covariance / math.sqrt(variance) * scales[step.queue]
            point[at + 2] = math.log(max(step.backlog, 0.0) + _negligible_backlog(step))
            point[at + 3] = math.log(max(step.backlog_covariance, 0.0) + _negligible_backlog(step))
            at += _FOR_A_BUFFER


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
    floors = scaling[FLOOR]
    scales = scaling[_SCALE]
    at = 0
    for i in range(len(covariance)):
        scales[i] = math.exp(point[at] / 2)
        covariance[i, i] = max(scales[i] ** 2 - floors[i], 0.0)
        own_scale = scales[i]
        row = point[at + 1 :]
        for j in range(i):
            covariance[i, j] = covariance[j, i] = row[j] * own_scale * scales[j]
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
            at += _FOR_A_BUFFER
