"""From a ring's arrays to the closure's records, and from its fixed point to waits and losses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polopt.analytic.polling.closure import stand_ins
from polopt.analytic.polling.closure.iteration.records import NODE, STEP
from polopt.analytic.polling.closure.iteration.settle import FixedPoint, settle
from polopt.arrays import capacity
from polopt.arrays.ring import UNLIMITED, Records, Ring
from polopt.arrays.times import Bools, Floats, Ints

# Zero switchover is solved as a walk this much shorter than a service.
_VANISHING_WALK = 1e-7
_FULL_LOAD = 1 - 1e-9
_EVER_IDLE = 1 - 1e-4  # a carried load that still leaves empty, and so endlessly short, cycles
_HANDOVER_LOSSES = (1e-5, 1e-3)
_MOST_LOAD_OF_OTHERS = 0.9  # keeps a horizon finite beside overloaded queues
LARGEST_CHAIN = 300  # places; a chain takes time in proportion to their cube
_NO_PROFILES = np.zeros((2, 0))


@dataclass(frozen=True, eq=False)
class Solution:
    """Waits are infinite where a queue is unstable, and zero where it has no traffic.

    `lossless` and `buffered` are the fixed points behind it, without and with the buffers. They
    hold a covariance each, so keep a solution only while its neighbours may start from it.
    """

    wait: Floats
    loss: Floats
    cycle: float
    converged: bool = True
    extrapolated: bool = False
    lossless: FixedPoint | None = None
    buffered: FixedPoint | None = None

    @property
    def served_pairs(self) -> Floats:
        """E[N (N - 1)] for the number N that a visit serves, averaged over each queue's visits."""
        point = self.buffered or self.lossless
        if point is None:  # no traffic at all, or so much that the cycle grows without end
            return np.where(self.wait == math.inf, math.inf, 0.0)
        if self.cycle == 0:  # a server that needs no time to walk makes endless empty visits
            return np.full(len(self.wait), math.nan)
        totals = np.bincount(point.steps["queue"], point.steps["pairs"], len(self.wait))
        visits = point.nodes["visits"]  # none at a queue that joins another's line
        return np.asarray(np.maximum(totals, 0.0) / np.where(visits > 0, visits, math.nan))


def _some(values: Floats | Bools) -> bool:
    """As `values.any()` in a fifth of the time, which tells where a solution takes 0.1 ms."""
    return bool(np.count_nonzero(values))


def _horizons(ring: Ring, nodes: Records, load: float) -> Floats:
    """How long, beyond its wait, a customer can delay the next one of its own stream.

    That is its residual service h. Behind a gate the next must wait for a later visit, so the work
    that the other queues gather during the whole service, 2 h r_o / (1 - r_o), comes first too.
    """
    residual = nodes["service"] * (1 + ring.queues["service_scv"]) / 2
    others = np.minimum(load - ring.loads, _MOST_LOAD_OF_OTHERS)
    return np.asarray(residual * (1 + 2 * nodes["gated"] * others / (1 - others)))


def _records(
    ring: Ring, load: float, doubled_for: Floats | None
) -> tuple[Records, Records, Floats]:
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
    nodes["capacity"] = np.where(limit == UNLIMITED, math.inf, limit)
    profiles = _NO_PROFILES
    if _some(queues["hold_time"] < math.inf):
        parts = [profiles]
        start = 0
        for index in np.flatnonzero((queues["hold_time"] < math.inf) & ring.active).tolist():
            parts.append(np.array(capacity.visit_profile(ring, index)))
            node = nodes[index]
            node["profile"] = start
            node["most"] = parts[-1].shape[1]
            node["capacity"] = parts[-1][0].sum()
            start += node["most"]
        profiles = np.hstack(parts)
    # The two disciplines are one and the same where a visit serves one customer at the most.
    nodes["gated"] = queues["gated"] | (nodes["most"] == 1)
    if _some(queues["arrival_scv"] != 1):
        horizons = _horizons(ring, nodes, load)
        nodes["horizon"] = horizons if doubled_for is None else 2 * horizons + doubled_for

    steps = np.zeros(len(ring.table), STEP)
    walks, steps["walk_variance"] = ring.walk_moments()
    least = _VANISHING_WALK * load / ring.rates.sum()
    if walks.sum() < least:
        walks = walks * (least / walks.sum()) if walks.any() else np.full(len(walks), least)
    steps["queue"] = ring.table
    steps["walk"] = walks
    steps["served"] = 1.0
    return nodes, steps, profiles


def _lossless(point: FixedPoint) -> Solution:
    wait = point.nodes["wait"].copy()
    return Solution(wait, np.zeros(len(wait)), point.cycle, point.converged, lossless=point)


def _buffered(point: FixedPoint, free: FixedPoint | None) -> Solution:
    nodes = point.nodes
    loss = nodes["lost"] / np.maximum(nodes["lost"] + nodes["served"], 1e-300)
    wait = nodes["wait"].copy()
    return Solution(wait, loss, point.cycle, point.converged, lossless=free, buffered=point)


def solve(
    ring: Ring,
    tolerance: float = 1e-8,
    start: Solution | None = None,
    *,
    doubled_for: Floats | None = None,
) -> Solution:
    """The waits and losses of any ring that the closure covers.

    A `start`, the solution of a similar ring, saves rounds. It moves the answer only by about the
    tolerance, and the answer depends on nothing but the arguments. One that does not fit the ring,
    or leads nowhere, is ignored. Given the ring's waits as `doubled_for`, renewal arrivals are read
    over twice their horizon, which shows how much that guess matters.
    """
    if _some(ring.rates[~ring.visited]):
        merged = solve(stand_ins.lines_as_queues(ring), tolerance, start, doubled_for=doubled_for)
        wait, loss = (
            np.where(ring.active, each[ring.queues["line"]], 0.0)
            for each in (merged.wait, merged.loss)
        )
        return replace(merged, wait=wait, loss=loss)
    if _some(ring.queues["release"]):
        ring = stand_ins.release_as_walk(ring)
    if ring.timer_rule:
        allowance, flows = stand_ins.timed_balance(ring)
        held = _solve_untimed(
            stand_ins.timers_as_hold_times(ring, allowance), tolerance, start, doubled_for
        )
        stable = flows.stable | (ring.queues["buffer"] != UNLIMITED)
        return replace(held, wait=np.where(stable, held.wait, math.inf), cycle=flows.cycle)
    solution = _solve_untimed(ring, tolerance, start, doubled_for)
    if not _some(ring.walks) and ring.loads @ (1 - solution.loss) < _EVER_IDLE:
        return replace(solution, cycle=0.0)
    return solution


def _solve_untimed(
    ring: Ring, tolerance: float, start: Solution | None, doubled_for: Floats | None
) -> Solution:
    """Solve without buffers first: that is the answer if none of them ever fills."""
    size = len(ring.queues)
    loads = ring.loads
    load = float(loads.sum())
    if load == 0:
        return Solution(np.zeros(size), np.zeros(size), float(ring.walk_moments()[0].sum()))
    nodes, steps, profiles = _records(ring, load, doubled_for)
    free_start, buffered_start = (start.lossless, start.buffered) if start else (None, None)
    if load < _FULL_LOAD and not _some(ring.queues["buffer"] != UNLIMITED):
        return _lossless(settle(nodes, steps, profiles, None, tolerance, free_start))
    buffers = np.where(ring.active, ring.queues["buffer"], UNLIMITED)
    finite = buffers != UNLIMITED
    unlimited = nodes["capacity"] == math.inf
    if loads[unlimited & ~finite].sum() >= _FULL_LOAD:
        return Solution(np.where(ring.active, math.inf, 0.0), np.zeros(size), math.inf)
    if not finite.any():
        return _lossless(settle(nodes, steps, profiles, None, tolerance, free_start))

    free = None
    lossless = None
    needed = np.where(finite, buffers, 0)
    if loads[unlimited].sum() < _FULL_LOAD:
        free = settle(nodes, steps, profiles, None, tolerance, free_start)
        lossless = _lossless(free)
        unbounded = free.nodes["saturated"] | (not free.converged)
        reach = np.where(unbounded, math.inf, free.nodes["reach"])
        needed = np.minimum(needed, 2 * reach + 1).astype(np.int64)
        if (needed < buffers).all():
            return lossless
    places = np.minimum(needed, LARGEST_CHAIN)
    tables = _add_buffers(ring, nodes, steps, places)
    solution = _buffered(settle(nodes, steps, profiles, tables, tolerance, buffered_start), free)
    if (needed > places).any():
        solution = _extrapolate(ring, solution, places, needed > places)
    if lossless is None or not np.isfinite(lossless.wait[finite]).all():
        return solution
    return _hand_over(solution, lossless)


def _hand_over(solution: Solution, lossless: Solution) -> Solution:
    """Move smoothly to the waits without buffers as the largest loss vanishes."""
    low, high = _HANDOVER_LOSSES
    share = min(math.log(max(solution.loss.max(), low) / low) / math.log(high / low), 1.0)
    both = np.isfinite(solution.wait) & np.isfinite(lossless.wait)
    wait = solution.wait.copy()
    wait[both] = share * wait[both] + (1 - share) * lossless.wait[both]
    return replace(solution, wait=wait)


def _add_buffers(ring: Ring, nodes: Records, steps: Records, places: Ints) -> Floats:
    """Give the nodes their buffers and the steps a first guess. Returns the buffers' tables."""
    from polopt.analytic.polling.closure.buffer_tables import BufferedQueue, visit_tables

    tables = []
    start = 0
    for index in np.flatnonzero(places).tolist():
        queue = ring.queues[index]
        described = BufferedQueue(
            places=int(places[index]),
            event_rate=float(queue["event_rate"]),
            batch=float(queue["batch"]),
            geometric=bool(queue["geometric"]),
            service=ring.service_times[index],
            gated=bool(queue["gated"]),
            limit=int(queue["limit"]),
            hold=capacity.starting_hold(ring, index),
        )
        tables.append(visit_tables(described))
        nodes["chain"][index] = start
        start = start + len(tables[-1])
    nodes["places"] = places
    visits = ring.visit_counts
    most = np.where(places > 0, np.minimum(nodes["capacity"], places), nodes["capacity"])
    flows = capacity.balance(ring.rates, nodes["service"], most * visits, steps["walk"].sum())
    steps["served"] = np.minimum(ring.rates * flows.cycle / visits, most)[ring.table] + 1e-300
    return np.concatenate(tables)


def _extrapolate(ring: Ring, solution: Solution, places: Ints, oversize: Bools) -> Solution:
    """Stretch the largest chain to a larger buffer, taking its length as a truncated exponential.

    With x the decay over the whole buffer, the mean fill is 1 / x - 1 / (e^x - 1), and the loss
    is proportional to 1 / (e^x - 1).
    """
    decays = np.concatenate([-np.geomspace(1e9, 1e-3, 2000), np.geomspace(1e-3, 1e9, 2000)])
    fills = 1 / decays - 1 / np.expm1(np.minimum(decays, 700))
    wait = solution.wait.copy()
    loss = solution.loss.copy()
    for index in np.flatnonzero(oversize):
        rate = ring.rates[index]
        buffer = ring.queues["buffer"][index]
        fill = wait[index] * rate * (1 - loss[index]) / places[index]
        decay = np.interp(-fill, -fills, decays)
        stretched = decay * buffer / places[index]
        loss[index] *= math.expm1(min(decay, 350)) / math.expm1(min(stretched, 700))
        wait[index] = np.interp(stretched, decays, fills) * buffer / (rate * (1 - loss[index]))
    return replace(solution, wait=wait, loss=loss, extrapolated=True)
