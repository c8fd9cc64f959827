"""From a ring's arrays to the records on which the closure's iteration works.

`iteration/records.py` describes their fields.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling.closure.iteration.records import NODE, STEP
from polopt.arrays import capacity
from polopt.arrays.ring import Records, Ring, unlimited_as_infinite
from polopt.arrays.times import Bools, Floats, Ints

# Zero switchover is solved as a walk this much shorter than a service.
_VANISHING_WALK = 1e-7
_MOST_LOAD_OF_OTHERS = 0.9  # keeps a horizon finite beside overloaded queues
_NO_PROFILES = np.zeros((2, 0))


def quick_any(values: Floats | Bools) -> bool:
    """Return `values.any()` in a fifth of the time, which tells where a solution takes 0.1 ms."""
    return bool(np.count_nonzero(values))


def _horizons(ring: Ring, nodes: Records, load: float) -> Floats:
    """Return how long, beyond its wait, a customer can delay the next one of its own stream.

    That is its residual service h. Behind a gate the next must wait for a later visit, so the work
    that the other queues gather during the whole service comes first too. With r_o their load,
    that is 2 h r_o / (1 - r_o).
    """
    residual = nodes["service"] * (1 + ring.queues["service_scv"]) / 2
    other_load = np.minimum(load - ring.loads, _MOST_LOAD_OF_OTHERS)
    behind_gate = np.where(nodes["gated"], 2 * other_load / (1 - other_load), 0.0)
    return np.asarray(residual * (1 + behind_gate))


def _add_hold_times(ring: Ring, nodes: Records) -> Floats:
    """Give the nodes the limits that their hold times make, and return the profiles end to end."""
    has_hold_time = ring.queues["hold_time"] < math.inf
    if not quick_any(has_hold_time):
        return _NO_PROFILES
    profiles = [_NO_PROFILES]
    start = 0
    for index in np.flatnonzero(has_hold_time & ring.active).tolist():
        profile = np.array(capacity.visit_profile(ring, index))
        profiles.append(profile)
        node = nodes[index]
        node["profile"] = start
        node["most"] = profile.shape[1]
        node["capacity"] = profile[0].sum()  # E[K] is the sum of P(K > j)
        start += node["most"]
    return np.hstack(profiles)


def nodes_and_profiles(
    ring: Ring, load: float, doubled_for: Floats | None
) -> tuple[Records, Floats]:
    """Return a `NODE` for each queue, as yet without its buffer, and the hold times' profiles.

    `load` is the ring's total, and `doubled_for` is as in `solve.solve`.
    """
    queues = ring.queues
    nodes = np.zeros(len(queues), NODE)
    for key in ("event_rate", "batch", "arrival_scv", "service"):
        nodes[key] = queues[key]
    nodes["rate"] = ring.rates
    nodes["batch_dispersion"] = ring.batch_dispersion
    nodes["service_variance"] = queues["service_scv"] * queues["service"] ** 2
    limit = queues["limit"]
    nodes["most"] = limit
    nodes["profile"] = -1
    nodes["capacity"] = unlimited_as_infinite(limit)
    profiles = _add_hold_times(ring, nodes)
    # The two disciplines are one and the same where a visit serves one customer at the most.
    nodes["gated"] = queues["gated"] | (nodes["most"] == 1)
    if quick_any(queues["arrival_scv"] != 1):
        horizons = _horizons(ring, nodes, load)
        if doubled_for is not None:
            # Burstiness is read over wait + horizon, so doubling that adds a wait here.
            horizons = 2 * horizons + doubled_for
        nodes["horizon"] = horizons
    return nodes, profiles


def table_steps(ring: Ring, load: float) -> Records:
    """Return a `STEP` for each visit of the polling table. `load` is the ring's total."""
    walks, walk_variances = ring.walk_moments()
    shortest = _VANISHING_WALK * load / ring.rates.sum()
    total = walks.sum()
    if total == 0:
        walks = np.full(len(walks), shortest)
    elif total < shortest:
        walks = walks * (shortest / total)
    steps = np.zeros(len(ring.table), STEP)
    steps["queue"] = ring.table
    steps["walk"] = walks
    steps["walk_variance"] = walk_variances
    steps["served"] = 1.0  # a first guess, which shares a queue's customers evenly between visits
    return steps


def add_buffers(ring: Ring, nodes: Records, steps: Records, places: Ints) -> Floats:
    """Give the nodes their buffers and the steps a first guess, and return the buffers' tables.

    `places` is zero for a queue with no buffer limit.
    """
    # Imported here because it loads SciPy, which a ring without buffers does not need.
    from polopt.analytic.polling.closure.buffer_tables import BufferedQueue, visit_tables

    tables = []
    start = 0
    for index in np.flatnonzero(places).tolist():
        queue = ring.queues[index]
        buffered_queue = BufferedQueue(
            places=int(places[index]),
            event_rate=float(queue["event_rate"]),
            batch=float(queue["batch"]),
            geometric=bool(queue["geometric"]),
            service=ring.service_times[index],
            gated=bool(queue["gated"]),
            limit=int(queue["limit"]),
            hold=capacity.starting_hold(ring, index),
        )
        table = visit_tables(buffered_queue)
        tables.append(table)
        nodes["chain"][index] = start
        start += len(table)
    nodes["places"] = places

    # The first guess treats a buffer as a limit of its size on each visit.
    visits = ring.visit_counts
    limits = np.where(places > 0, np.minimum(nodes["capacity"], places), nodes["capacity"])
    flows = capacity.balance(ring.rates, nodes["service"], limits * visits, steps["walk"].sum())
    served = np.minimum(ring.rates * flows.cycle / visits, limits)
    steps["served"] = served[ring.table] + 1e-300  # the iteration takes its logarithm
    return np.concatenate(tables)
