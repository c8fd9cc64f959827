"""Run the closure's iteration on a ring, and turn its fixed point into waits and losses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polopt.analytic.polling.closure import inputs, stand_ins
from polopt.analytic.polling.closure.inputs import quick_any
from polopt.analytic.polling.closure.iteration.settle import FixedPoint, settle
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Bools, Floats, Ints

_FULL_LOAD = 1 - 1e-9
_EVER_IDLE = 1 - 1e-4  # a carried load that still leaves empty, and so endlessly short, cycles
# Between these losses, the waits pass from those without buffers to those of the chains.
_HANDOVER_LOSSES = (1e-5, 1e-3)
LARGEST_CHAIN = 300  # places; a chain takes time in proportion to their cube


@dataclass(frozen=True, eq=False)
class Solution:
    """The closure's answer for a ring: each queue's mean wait and loss, and the mean cycle.

    Waits are infinite where a queue is unstable, and zero where it has no traffic. `extrapolated`
    says that some buffer was too large for its chain.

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


def solve(
    ring: Ring,
    tolerance: float = 1e-8,
    start: Solution | None = None,
    *,
    doubled_for: Floats | None = None,
) -> Solution:
    """Return the waits and losses of any ring that the closure covers.

    A `start`, the solution of a similar ring, saves rounds. It moves the answer only by about the
    tolerance, and the answer depends on nothing but the arguments. One that does not fit the ring,
    or leads nowhere, is ignored. Given the ring's waits as `doubled_for`, renewal arrivals are read
    over twice their horizon, which shows how much that guess matters.
    """
    has_shared_lines = quick_any(ring.rates[~ring.visited])
    if has_shared_lines:
        merged = solve(stand_ins.lines_as_queues(ring), tolerance, start, doubled_for=doubled_for)
        lines = ring.queues["line"]
        wait = np.where(ring.active, merged.wait[lines], 0.0)
        loss = np.where(ring.active, merged.loss[lines], 0.0)
        return replace(merged, wait=wait, loss=loss)
    if quick_any(ring.queues["release"]):
        ring = stand_ins.release_as_walk(ring)
    if ring.timer_rule:
        allowance, flows = stand_ins.timed_balance(ring)
        untimed_ring = stand_ins.timers_as_hold_times(ring, allowance)
        solution = _solve_untimed(untimed_ring, tolerance, start, doubled_for)
        # The timers' own balance, not the stand-in's, decides stability and the cycle.
        stable = flows.stable | (ring.queues["buffer"] != UNLIMITED)
        return replace(solution, wait=np.where(stable, solution.wait, math.inf), cycle=flows.cycle)
    solution = _solve_untimed(ring, tolerance, start, doubled_for)
    if not quick_any(ring.walks) and ring.loads @ (1 - solution.loss) < _EVER_IDLE:
        return replace(solution, cycle=0.0)
    return solution


def _solve_untimed(
    ring: Ring, tolerance: float, start: Solution | None, doubled_for: Floats | None
) -> Solution:
    """Solve a ring that needs no stand-in.

    It is solved without its buffers first, since that is the answer if none of them ever fills.
    """
    size = len(ring.queues)
    loads = ring.loads
    load = float(loads.sum())
    if load == 0:
        walk = float(ring.walk_moments()[0].sum())
        return Solution(np.zeros(size), np.zeros(size), walk)
    nodes, profiles = inputs.nodes_and_profiles(ring, load, doubled_for)
    steps = inputs.table_steps(ring, load)
    lossless_start = None
    buffered_start = None
    if start is not None:
        lossless_start = start.lossless
        buffered_start = start.buffered

    # The usual case in a search, which is worth reaching with the fewest array operations.
    if load < _FULL_LOAD and not quick_any(ring.queues["buffer"] != UNLIMITED):
        return _read_lossless(settle(nodes, steps, profiles, None, tolerance, lossless_start))

    buffers = np.where(ring.active, ring.queues["buffer"], UNLIMITED)
    has_buffer = buffers != UNLIMITED
    has_no_limit = nodes["capacity"] == math.inf
    if loads[has_no_limit & ~has_buffer].sum() >= _FULL_LOAD:  # the cycle grows without end
        return Solution(np.where(ring.active, math.inf, 0.0), np.zeros(size), math.inf)
    if not has_buffer.any():
        return _read_lossless(settle(nodes, steps, profiles, None, tolerance, lossless_start))

    lossless_point = None
    lossless = None
    needed = np.where(has_buffer, buffers, 0)
    if loads[has_no_limit].sum() < _FULL_LOAD:
        lossless_point = settle(nodes, steps, profiles, None, tolerance, lossless_start)
        lossless = _read_lossless(lossless_point)
        needed = _places_reached(lossless_point, needed)
        if (needed < buffers).all():
            return lossless

    places = np.minimum(needed, LARGEST_CHAIN)
    tables = inputs.add_buffers(ring, nodes, steps, places)
    buffered_point = settle(nodes, steps, profiles, tables, tolerance, buffered_start)
    solution = _read_buffered(buffered_point, lossless_point)
    oversize = needed > places
    if oversize.any():
        solution = _extrapolate(ring, solution, places, oversize)
    if lossless is None or not np.isfinite(lossless.wait[has_buffer]).all():
        return solution
    return _hand_over(solution, lossless)


def _read_lossless(point: FixedPoint) -> Solution:
    """Return the solution that a fixed point without buffers gives."""
    wait = point.nodes["wait"].copy()
    return Solution(wait, np.zeros(len(wait)), point.cycle, point.converged, lossless=point)


def _read_buffered(point: FixedPoint, lossless: FixedPoint | None) -> Solution:
    """Return the solution that a fixed point with buffers gives. `lossless` is only kept in it."""
    nodes = point.nodes
    loss = nodes["lost"] / np.maximum(nodes["lost"] + nodes["served"], 1e-300)
    wait = nodes["wait"].copy()
    return Solution(wait, loss, point.cycle, point.converged, lossless=lossless, buffered=point)


def _places_reached(lossless: FixedPoint, buffers: Ints) -> Ints:
    """Return the buffers, each cut down to twice the length that its queue all but never passes."""
    if not lossless.converged:
        return buffers
    reach = np.where(lossless.nodes["saturated"], math.inf, lossless.nodes["reach"])
    return np.asarray(np.minimum(buffers, 2 * reach + 1).astype(np.int64))


def _hand_over(solution: Solution, lossless: Solution) -> Solution:
    """Move the waits smoothly to those without buffers as the largest loss vanishes."""
    low, high = _HANDOVER_LOSSES
    largest_loss = max(solution.loss.max(), low)
    share = min(math.log(largest_loss / low) / math.log(high / low), 1.0)
    finite = np.isfinite(solution.wait) & np.isfinite(lossless.wait)
    wait = solution.wait.copy()
    wait[finite] = share * wait[finite] + (1 - share) * lossless.wait[finite]
    return replace(solution, wait=wait)


def _extrapolate(ring: Ring, solution: Solution, places: Ints, oversize: Bools) -> Solution:
    """Stretch each chain of `places` to its real buffer, where that is `oversize`.

    The length is taken as a truncated exponential. With x its decay over the whole buffer, the mean
    fill is 1 / x - 1 / (e^x - 1), and the loss is proportional to 1 / (e^x - 1).
    """
    decays = np.concatenate([-np.geomspace(1e9, 1e-3, 2000), np.geomspace(1e-3, 1e9, 2000)])
    fills = 1 / decays - 1 / np.expm1(np.minimum(decays, 700))  # e^x overflows a little above 700
    wait = solution.wait.copy()
    loss = solution.loss.copy()
    for index in np.flatnonzero(oversize):
        rate = ring.rates[index]
        buffer = ring.queues["buffer"][index]
        chain_fill = wait[index] * rate * (1 - loss[index]) / places[index]  # by Little's law
        chain_decay = np.interp(-chain_fill, -fills, decays)  # negated, so that the table rises
        decay = chain_decay * buffer / places[index]
        loss[index] *= math.expm1(min(chain_decay, 350)) / math.expm1(min(decay, 700))
        fill = np.interp(decay, decays, fills)
        wait[index] = fill * buffer / (rate * (1 - loss[index]))
    return replace(solution, wait=wait, loss=loss, extrapolated=True)
