"""The mean work in a system, which its conservation law fixes whatever the order of service.

It is the work that the same traffic would keep at a server that never walks, plus the mean work in
a ring while its server walks. That is Baba's Theorem 1. The numbers in brackets are his equations,
which `analytic/polling/baba.py` states with their notation. The simulator needs them too.
"""

from __future__ import annotations

import numpy as np

from polopt.arrays.passes import work_at_walks
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.arrays.times import Floats


def single_queue_work(system: System) -> tuple[float, float]:
    """Return the mean work waiting, and that in service, at one server that never walks.

    This is (4), in the form of (35), which allows for renewal arrivals.
    """
    dispersion = system.batch_dispersion
    load = system.loads.sum()
    weights = system.loads * system.services
    noise = system.batches * (system.arrival_scvs - 1) + system.service_scvs + dispersion
    waiting = float(weights @ (dispersion - 1) + load / (1 - load) * (weights @ noise)) / 2
    in_service = float(weights @ (1 + system.service_scvs)) / 2
    return waiting, in_service


def work_left_anyway(ring: Ring, cycle: float, limits: Floats, pairs: Floats) -> Floats:
    """Return U_i, the mean work that a visit leaves, without its term in W_i: (11) to (14)."""
    loads = ring.loads
    gated = ring.queues["gated"]
    batch_term = loads * (ring.batch_dispersion - 1) * cycle
    pairs_term = np.where(gated, 1 + loads, 1 - loads) * ring.queues["service"] * pairs
    arrived_in_visit = loads**2 * cycle / np.where(gated, ring.visit_counts, limits)
    return np.asarray((batch_term - pairs_term) / (2 * limits) + arrived_in_visit)


def work_gathered(ring: Ring, cycle: float, left: Floats) -> float:
    """Return the mean work during walks, less each queue's U_i, which is given as `left`."""
    walks, variances = ring.walk_moments()
    walk = walks.sum()
    load = ring.loads.sum()
    if walk == 0:
        return 0.0
    if len(ring.table) > len(ring.names):
        # (7) is for one visit to each queue, so a longer table is added up walk by walk.
        arrived_in_walks = load * (walks @ walks + variances.sum()) / 2
        area = walks @ work_at_walks(ring) + arrived_in_walks
        return float(area / walk - left.sum())
    # (7).
    from_walks = load * (walk + variances.sum() / walk)
    from_visits = cycle * (load**2 - ring.loads @ ring.loads)
    return float(from_walks + from_visits) / 2
