"""The completion of a fixed batch that a limit or a hold time can split between visits."""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling.closure.stand_ins import lines_as_queues
from polopt.arrays.capacity import balance, capacities
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats


def split_completions(ring: Ring, wait: Floats, cycle: float) -> Floats:
    """W + b (g + 1) / 2, plus the absences between a batch's average customer and its last.

    With K served in a full visit, those are (g - 1) / (2 K) where the batch joins a backlog, and
    floor((g - 1) / K) less the mean of floor(j / K) where it has a visit to itself. The share of
    the limit that is used weighs the two. The result is NaN for all other queues.
    """
    queues = ring.queues
    result = np.full(len(wait), math.nan)
    split = ring.active & (queues["batch"] > 1) & ~queues["geometric"] & ~ring.unbroken_batches()
    split &= (queues["buffer"] == UNLIMITED) & (wait < math.inf) & ring.visited
    if not split.any() or ring.timer_rule:
        return result
    if not ring.visited.all():
        ring = lines_as_queues(ring)
    most = capacities(ring)
    visits = ring.visit_counts
    loads = ring.loads
    walk = float(ring.walk_moments()[0].sum())
    for index in np.flatnonzero(split):
        batch = queues["batch"][index]
        service = queues["service"][index]
        each = most[index] / visits[index]
        used = ring.rates[index] * cycle / most[index]
        full, rest = divmod(batch - 1, each)
        alone = full - (each * full * (full - 1) / 2 + full * (rest + 1)) / batch
        breaks = (1 - used) * alone + used * (batch - 1) / (2 * each)
        others = np.where(np.arange(len(loads)) == index, 0.0, ring.rates)
        crowded = balance(others, ring.services, most, walk + most[index] * service).cycle
        absence = (crowded - most[index] * service) / visits[index]
        result[index] = wait[index] + service * (batch + 1) / 2 + breaks * absence
    return result
