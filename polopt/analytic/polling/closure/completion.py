"""The completion of a fixed batch that a limit or a hold time can split between visits.

With W the mean wait, b the mean service and g the batch, the completion is W + b (g + 1) / 2, plus
the absences between the batch's average customer and its last. K is the number served in a full
visit.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling.closure.stand_ins import lines_as_queues
from polopt.arrays.capacity import balance, capacities
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Floats


def _absences_before_last(batch: float, per_visit: float, used_share: float) -> float:
    """Return the mean number of absences between a batch's average customer and its last.

    That is (g - 1) / (2 K) where the batch joins a backlog, and floor((g - 1) / K) less the mean of
    floor(j / K) where it has a visit to itself. The share of the limit that is used weighs the two.
    """
    full_visits, rest = divmod(batch - 1, per_visit)
    # The sum of floor(j / K) over the batch's customers j = 0 to g - 1.
    absences_of_all = per_visit * full_visits * (full_visits - 1) / 2 + full_visits * (rest + 1)
    when_alone = full_visits - absences_of_all / batch
    return (1 - used_share) * when_alone + used_share * (batch - 1) / (2 * per_visit)


def split_completions(ring: Ring, wait: Floats, cycle: float) -> Floats:
    """Return the mean completion of each queue whose batches can be split, and NaN for the rest."""
    queues = ring.queues
    completions = np.full(len(wait), math.nan)
    has_fixed_batches = ring.active & (queues["batch"] > 1) & ~queues["geometric"]
    is_covered = (queues["buffer"] == UNLIMITED) & (wait < math.inf) & ring.visited
    split = has_fixed_batches & ~ring.unbroken_batches() & is_covered
    if not split.any() or ring.timer_rule:
        return completions
    if not ring.visited.all():
        ring = lines_as_queues(ring)
    per_cycle = capacities(ring)
    visits = ring.visit_counts
    walk = float(ring.walk_moments()[0].sum())
    for index in np.flatnonzero(split):
        batch = queues["batch"][index]
        service = queues["service"][index]
        used_share = ring.rates[index] * cycle / per_cycle[index]
        absences = _absences_before_last(batch, per_cycle[index] / visits[index], used_share)

        # While a batch is being served the queue's visits are full, which lengthens the cycle.
        visiting = per_cycle[index] * service
        other_rates = np.where(np.arange(len(queues)) == index, 0.0, ring.rates)
        long_cycle = balance(other_rates, ring.services, per_cycle, walk + visiting).cycle
        absence = (long_cycle - visiting) / visits[index]
        completions[index] = wait[index] + service * (batch + 1) / 2 + absences * absence
    return completions
