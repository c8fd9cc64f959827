"""Repeat the sweep until the covariance, and all that depends on it, reproduces itself.

A round turns a point (see `coordinates.py`) into its image. The first few rounds simply take the
image as the next point, and the rest use Anderson acceleration. Where that fails, the iteration
restarts with damped steps.

The kernels allocate nothing, and hand each round back to Python for the chains of any finite
buffers. So they are compiled once, and the chains only for a ring that needs them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polopt.analytic.polling.closure.iteration import coordinates
from polopt.analytic.polling.closure.iteration.acceleration import (
    DEPTH,
    WORKSPACE_SHAPE,
    History,
    accelerate,
)
from polopt.analytic.polling.closure.iteration.buffered import solve_chains
from polopt.analytic.polling.closure.iteration.coordinates import FLOOR, decode, encode, hold_still
from polopt.analytic.polling.closure.iteration.limited import set_clusters
from polopt.analytic.polling.closure.iteration.means import (
    balance_flows,
    link_visits,
    share_visits,
    time_absences,
)
from polopt.analytic.polling.closure.iteration.records import PROGRESS, Record
from polopt.analytic.polling.closure.iteration.sweep import SCRATCH_ROWS, sweep
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel, tight_kernel

_MOST_ROUNDS = 800
_PLAIN_ROUNDS = 3  # from a cold start, whose first changes are too large to extrapolate from
_PATIENCE = 30  # rounds in which the residual must fall by a tenth
_ASTRAY = 5  # times the least residual since the last restart
_GOOD_ENOUGH = 1e-4  # a residual that moves no wait by more than about 0.1%
_NEGLIGIBLE = 1e-3  # as a share of a variable's natural variance

# The rows of `vectors`.
_POINT = 0
_IMAGE = 1
_BEST = 2  # the point with the least residual so far
_VECTORS = 3

# The fields that a warm start copies, if it has the same polling table.
_CARRIED_BY_STEPS = (
    "served",
    "unlimited",
    "away_variance",
    "away_covariance",
    "backlog",
    "backlog_covariance",
)


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """The records as the last round left them, with the lower triangle of the covariance."""

    nodes: Records
    steps: Records
    covariance: Floats
    cycle: float
    converged: bool
    rounds: int


@inner_kernel
def _effective_scv(scv: float, x: float) -> float:
    """Return the scv that renewal arrivals show over a time of 1 / x mean gaps.

    This is `priority.renewal.effective_scv` at x = u / rate, for the distribution that `scv`
    picks: hyperexponential above 1, and otherwise gamma or constant.
    """
    if x < 1e-5:
        return scv
    if scv > 1:
        return 1 + (scv - 1) / (1 + x * (scv + 1) / 2)
    exponent = x
    if scv > 0:
        exponent = math.log1p(x * scv) / scv
    return 1 + 2 * (1 / math.expm1(min(exponent, 700.0)) - 1 / x)


@inner_kernel
def _read_waits(nodes: Records, steps: Records, cycle: float) -> None:
    """Set each wait from its area by Little's law, and each dispersion for that wait's length."""
    for node in nodes:
        node.forgetting = 1 - min(max(node.persistence, 0.0), 1 - 1e-12)
        node.served = 0.0
    for step in steps:
        node = nodes[step.queue]
        if node.places:
            step.served = max(step.found, 1e-300)  # a chain leaves its E[N] in `found`
        node.served += step.served
    for node in nodes:
        if node.rate == 0:
            continue
        if node.places:
            # The chain counts a renewal process's extra variance as if it were extra batches.
            carried = node.served / (node.served + node.lost)
            extra_dispersion = node.dispersion - node.batch_dispersion
            extra_area = carried * carried * extra_dispersion * cycle / 2
            node.wait = max(node.area - extra_area, node.area / 10) / node.served
        elif node.saturated:
            node.wait = math.inf
        else:
            node.wait = max(node.area / (node.rate * cycle), 0.0)
            if node.visits > 1:
                share_visits(node, steps)
        if node.arrival_scv != 1:
            events = node.event_rate * (node.wait + node.horizon)
            scv = _effective_scv(node.arrival_scv, 1 / events)
            node.dispersion = node.batch_dispersion + (scv - 1) * node.batch


@inner_kernel
def _move(point: Floats, target: Floats, share: float) -> None:
    """Move `point` a share of the way to `target`."""
    for index in range(len(point)):
        if share == 1:  # a plain copy, since the point may not be finite
            point[index] = target[index]
        else:
            point[index] = (1 - share) * point[index] + share * target[index]


@inner_kernel
def _first_guess(
    nodes: Records, steps: Records, covariance: Floats, floors: Floats, cycle: float
) -> None:
    """Give each buffer its clock and each variable its floor, and guess what no start gave."""
    clock = len(nodes)
    for i in range(len(nodes)):
        node = nodes[i]
        set_clusters(node)
        floors[i] = _NEGLIGIBLE * node.rate * cycle + 1e-100
        if node.forgetting == 0:  # a cold start: guess that a visit finds one cycle's arrivals
            node.dispersion = node.batch_dispersion
            node.forgetting = 1.0
            covariance[i, i] = node.rate * cycle * node.dispersion
        if node.places:
            node.clock = clock
            floors[clock] = _NEGLIGIBLE * cycle * cycle
            clock += 1
    for step in steps:
        step.unlimited = max(step.unlimited, step.served)


@inner_kernel
def _choose_next(run: Record, vectors: Floats) -> bool:
    """Judge the round just ended, and set the next point or return True to have it accelerated."""
    point = vectors[_POINT]
    image = vectors[_IMAGE]
    best_point = vectors[_BEST]
    if run.rounds <= run.plain_rounds:
        _move(point, image, 1.0)
        _move(best_point, image, 1.0)
        return False

    residual = run.residual
    if residual < run.best:
        run.best = residual
        _move(best_point, point, 1.0)
    if residual < 0.9 * run.recent:
        run.stalled = 0
    else:
        run.stalled += 1
    run.recent = min(run.recent, residual)
    astray = not residual <= _ASTRAY * run.recent  # written so that NaN is astray too

    close_after_restarts = run.restarts > 1 and run.best < _GOOD_ENOUGH / 10
    run.last = run.rounds >= _MOST_ROUNDS or close_after_restarts
    if run.last:
        _move(point, best_point, 1.0)
        return False
    if run.damped_steps and residual < math.inf:
        run.damped_steps -= 1
        run.recent = math.inf
        _move(point, image, 0.2 + 0.5 / run.restarts)
        return False
    if run.stalled > _PATIENCE or astray:
        # The extrapolation went astray or is going nowhere: take damped steps for a while.
        run.restarts += 1
        if astray:
            _move(point, best_point, 1.0)
        run.age = 0
        run.stalled = 0
        run.damped_steps = 3 * run.restarts * run.restarts
        return False
    return True


@tight_kernel
def _iterate(
    nodes: Records,
    steps: Records,
    profiles: Floats,
    progress: Records,
    covariance: Floats,
    rows: Floats,
    vectors: Floats,
    history: History,
    workspace: Floats,
) -> bool:
    """Run rounds until they settle, or until one needs its chains solved: then return True.

    All the state is in the arguments, so the next call goes on where this one paused.
    """
    run = progress[0]
    point = vectors[_POINT]
    image = vectors[_IMAGE]
    scratch = rows[:SCRATCH_ROWS]
    scaling = rows[SCRATCH_ROWS:]
    while True:
        # Finish the present round, of which the first is only a guess.
        if run.rounds == 0:
            link_visits(nodes, steps)
            cycle = balance_flows(nodes, steps)
            _first_guess(nodes, steps, covariance, scaling[FLOOR], cycle)
            hold_still(covariance, scaling, point)
            run.best = math.inf
            run.recent = math.inf
            run.residual = math.inf
        else:
            sweep(nodes, steps, covariance, profiles, scratch)
            _read_waits(nodes, steps, run.cycle)
        if run.last:
            run.residual = run.best
            return False

        # Stop if the round changed little, and otherwise choose the next point.
        encode(nodes, steps, covariance, scaling, point, image)
        if run.rounds > run.plain_rounds:
            squares = 0.0
            for index in range(len(point)):
                change = image[index] - point[index]
                squares += change * change
            run.residual = math.sqrt(squares / len(covariance))
            if run.residual < run.tolerance:
                return False
        if _choose_next(run, vectors):
            accelerate(point, image, history, workspace, run.age)
            run.age += 1

        # Begin the next round there.
        run.rounds += 1
        decode(nodes, steps, covariance, scaling, point)
        run.cycle = balance_flows(nodes, steps)
        time_absences(nodes, steps, run.cycle)
        for node in nodes:
            node.area = 0.0
            node.lost = 0.0
            node.reach = 0.0
        if run.pauses:
            return True


def _copy(records: Records) -> Records:
    """Return a copy. `records.copy()` goes field by field, and takes ten times as long."""
    return np.frombuffer(bytearray(records.tobytes()), records.dtype)


def _can_start_from(start: FixedPoint, nodes: Records) -> bool:
    """Return whether a start converged, and has the same queues with traffic and with buffers."""
    # Comparing bytes is quicker than `np.array_equal`, and compares the lengths too.
    return start.converged and all(
        (start.nodes[key] > 0).tobytes() == (nodes[key] > 0).tobytes() for key in ("rate", "places")
    )


def _take_over(start: FixedPoint, nodes: Records, steps: Records) -> None:
    """Copy what a similar ring's fixed point knows into the records."""
    nodes["forgetting"] = start.nodes["forgetting"]
    is_poisson = nodes["arrival_scv"] == 1
    nodes["dispersion"] = np.where(is_poisson, nodes["batch_dispersion"], start.nodes["dispersion"])
    if steps["queue"].tobytes() == start.steps["queue"].tobytes():
        for key in _CARRIED_BY_STEPS:
            steps[key] = start.steps[key]


def _settle_from(
    start: FixedPoint | None,
    nodes: Records,
    steps: Records,
    profiles: Floats,
    tables: Floats | None,
    tolerance: float,
) -> FixedPoint:
    """Run the iteration once, on copies of the records, from a warm start or a cold one."""
    nodes = _copy(nodes)
    steps = _copy(steps)
    variables = len(nodes)
    if tables is not None:
        variables += int(np.count_nonzero(nodes["places"]))  # a clock for each finite buffer
    progress = np.zeros(1, PROGRESS)
    run = progress[0]
    run["tolerance"] = tolerance
    run["pauses"] = tables is not None
    if start is None:
        covariance = np.zeros((variables, variables))
        run["plain_rounds"] = _PLAIN_ROUNDS
    else:
        covariance = start.covariance.copy()
        _take_over(start, nodes, steps)

    unknowns = coordinates.most_unknowns(len(nodes), len(steps), variables)
    rows = np.empty((SCRATCH_ROWS + coordinates.SCALING_ROWS, variables))
    vectors = np.zeros((_VECTORS, unknowns))
    history = np.empty((2, DEPTH + 1, unknowns), np.float32)
    workspace = np.empty(WORKSPACE_SHAPE)
    while _iterate(nodes, steps, profiles, progress, covariance, rows, vectors, history, workspace):
        assert tables is not None
        solve_chains(nodes, steps, tables)
    converged = bool(run["residual"] < _GOOD_ENOUGH)
    return FixedPoint(nodes, steps, covariance, float(run["cycle"]), converged, int(run["rounds"]))


def settle(
    nodes: Records,
    steps: Records,
    profiles: Floats,
    tables: Floats | None,
    tolerance: float,
    start: FixedPoint | None = None,
) -> FixedPoint:
    """Find the fixed point, and leave the given records as they are.

    `profiles` are those of the hold times (see `limited.py`). `tables` are those of the finite
    buffers (see `buffered.py`), or None if there are none. A `start` that does not fit the records,
    or from which the iteration does not converge, is ignored.
    """
    if start is not None and _can_start_from(start, nodes):
        warm = _settle_from(start, nodes, steps, profiles, tables, tolerance)
        if warm.converged:
            return warm
    return _settle_from(None, nodes, steps, profiles, tables, tolerance)
