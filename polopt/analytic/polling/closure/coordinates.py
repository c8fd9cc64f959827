"""The closure's unknowns as one vector, in coordinates where no scale matters.

Variances and means enter by their logarithms, and covariances as correlations.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import kernel

_FOR_A_BUFFER = 4
# The rate of forgetting only shades the slopes, so it counts for less in the residual.
_FORGETTING_WEIGHT = 0.3


@kernel
def _shares_are_unknown(node: Any) -> Any:
    """Whether flow balance alone leaves the number served in each visit open."""
    return node.places > 0 or (node.visits > 1 and node.rate > 0)


@kernel
def _negligible_backlog(step: Any) -> Any:
    return 1e-6 * min(step.served, 1.0)


@kernel
def unknowns(nodes: Records, variables: int) -> int:
    count = variables * (variables + 1) // 2
    for node in nodes:
        count += 1 + (node.arrival_scv != 1)
        count += node.visits * (_shares_are_unknown(node) + _FOR_A_BUFFER * (node.places > 0))
    return count


@kernel
def encode(
    nodes: Records, steps: Records, covariance: Floats, floors: Floats, point: Floats
) -> None:
    scales, at = np.empty(len(covariance)), 0
    for i in range(len(covariance)):
        variance = max(covariance[i, i], 0.0) + floors[i]
        point[at], scales[i] = math.log(variance), 1 / math.sqrt(variance)
        for j in range(i):
            point[at + 1 + j] = covariance[i, j] * scales[i] * scales[j]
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


@kernel
def decode(
    nodes: Records, steps: Records, covariance: Floats, floors: Floats, point: Floats
) -> None:
    scales, at = np.empty(len(covariance)), 0
    for i in range(len(covariance)):
        scales[i] = math.exp(point[at] / 2)
        covariance[i, i] = max(scales[i] ** 2 - floors[i], 0.0)
        for j in range(i):
            covariance[i, j] = covariance[j, i] = point[at + 1 + j] * scales[i] * scales[j]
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
