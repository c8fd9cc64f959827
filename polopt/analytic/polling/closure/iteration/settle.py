"""Repeat the sweep until the covariance, and all that depends on it, reproduces itself.

The kernels allocate nothing, and hand each round back to Python for the chains of any finite
buffers. So they are compiled once, and the chains only for a ring that needs them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polopt.analytic.polling.closure.iteration import coordinates
from polopt.analytic.polling.closure.iteration.acceleration import DEPTH, ROOM, History, accelerate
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

_POINT, _IMAGE, _BEST = range(3)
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
    """`priority.renewal.effective_scv` at x = u / rate, for the distribution that `scv` picks."""
    if x < 1e-5:
        return scv
    if scv > 1:
        return 1 + (scv - 1) / (1 + x * (scv + 1) / 2)
    exponent = math.log1p(x * scv) / scv if scv > 0 else x
    return 1 + 2 * (1 / math.expm1(min(exponent, 700.0)) - 1 / x)


@inner_kernel
def _read_waits(nodes: Records, steps: Records, cycle: float) -> None:
    """Little's law on each area, then the effective scv at the time scale of that wait."""
    for node in nodes:
        node.forgetting = 1 - min(max(node.persistence, 0.0), 1 - 1e-12)
        node.served = 0.0
    for step in steps:
        if nodes[step.queue].places:
            step.served = max(step.found, 1e-300)
        nodes[step.queue].served += step.served
    for node in nodes:
        if node.rate == 0:
            continue
        if node.places:
            # The chain counts a renewal process's extra variance as if it were extra batches.
            carried = node.served / (node.served + node.lost)
            irregular = carried * carried * (node.dispersion - node.batch_dispersion) * cycle / 2
            node.wait = max(node.area - irregular, node.area / 10) / node.served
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
    for index in range(len(point)):
        point[index] = (
            target[index] if share == 1 else (1 - share) * point[index] + share * target[index]
        )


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
        if node.forgetting == 0:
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
    """Scorer the round just ended, and set the next point. True if that is left to acceleration."""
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
    run.stalled = 0 if residual < 0.9 * run.recent else run.stalled + 1
    run.recent = min(run.recent, residual)
    astray = not residual <= _ASTRAY * run.recent
    run.last = run.rounds >= _MOST_ROUNDS or (run.restarts > 1 and run.best < _GOOD_ENOUGH / 10)
    if run.last:
        _move(point, best_point, 1.0)
    elif run.damped_steps and residual < math.inf:
        run.damped_steps -= 1
        run.recent = math.inf
        _move(point, image, 0.2 + 0.5 / run.restarts)
    elif run.stalled > _PATIENCE or astray:
        # The extrapolation went astray or is going nowhere: take damped steps for a while.
        run.restarts += 1
        if astray:
            _move(point, best_point, 1.0)
        run.age, run.stalled, run.damped_steps = 0, 0, 3 * run.restarts * run.restarts
    else:
        return True
    return False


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
    room: Floats,
) -> bool:
    """Run rounds until they settle, or until one needs its chains solved: then return True."""
    run = progress[0]
    point = vectors[_POINT]
    image = vectors[_IMAGE]
    scaling = rows[SCRATCH_ROWS:]
    scratch = rows[:SCRATCH_ROWS]
    while True:
        if run.rounds == 0:
            link_visits(nodes, steps)
            _first_guess(nodes, steps, covariance, scaling[FLOOR], balance_flows(nodes, steps))
            hold_still(covariance, scaling, point)
            run.best = run.recent = run.residual = math.inf
        else:
            sweep(nodes, steps, covariance, profiles, scratch)
            _read_waits(nodes, steps, run.cycle)
        if run.last:
            run.residual = run.best
            return False
        encode(nodes, steps, covariance, scaling, point, image)
        if run.rounds > run.plain_rounds:
            total = 0.0
            for index in range(len(point)):
                total += (image[index] - point[index]) * (image[index] - point[index])
            run.residual = math.sqrt(total / len(covariance))
            if run.residual < run.tolerance:
                return False
        if _choose_next(run, vectors):
            accelerate(point, image, history, room, run.age)
            run.age += 1

        run.rounds += 1
        decode(nodes, steps, covariance, scaling, point)
        run.cycle = balance_flows(nodes, steps)
        time_absences(nodes, steps, run.cycle)
        for node in nodes:
            node.area = node.lost = node.reach = 0.0
        if run.pauses:
            return True


def _take_over(start: FixedPoint, nodes: Records, steps: Records) -> Floats:
    """Copy what a neighbour's fixed point knows into the records. Returns its covariance."""
    nodes["forgetting"] = start.nodes["forgetting"]
    nodes["dispersion"] = np.where(
        nodes["arrival_scv"] == 1, nodes["batch_dispersion"], start.nodes["dispersion"]
    )
    if steps["queue"].tobytes() == start.steps["queue"].tobytes():
        for key in _CARRIED_BY_STEPS:
            steps[key] = start.steps[key]
    return start.covariance.copy()


def _fits(start: FixedPoint, nodes: Records) -> bool:
    """Whether a start has the same variables: the same queues with traffic, and with buffers."""
    return start.converged and all(
        (start.nodes[key] > 0).tobytes() == (nodes[key] > 0).tobytes() for key in ("rate", "places")
    )


def settle(
    nodes: Records,
    steps: Records,
    profiles: Floats,
    tables: Floats | None,
    tolerance: float,
    start: FixedPoint | None = None,
) -> FixedPoint:
    """Find the fixed point, in copies of the records. `tables` is None if no buffer is finite."""
    if start is not None and not _fits(start, nodes):
        start = None
    blank = (nodes, steps)
    nodes = _copy(nodes)
    steps = _copy(steps)
    size = len(nodes) + (0 if tables is None else int(np.count_nonzero(nodes["places"])))
    unknowns = coordinates.most_unknowns(len(nodes), len(steps), size)
    covariance = np.zeros((size, size)) if start is None else _take_over(start, nodes, steps)
    progress = np.zeros(1, PROGRESS)
    run = progress[0]
    run["tolerance"] = tolerance
    run["pauses"] = tables is not None
    run["plain_rounds"] = _PLAIN_ROUNDS if start is None else 0
    work = (
        np.empty((SCRATCH_ROWS + coordinates.SCALING_ROWS, size)),
        np.zeros((3, unknowns)),
        np.empty((2, DEPTH + 1, unknowns), np.float32),
        np.empty(ROOM),
    )
    while _iterate(nodes, steps, profiles, progress, covariance, *work):
        assert tables is not None
        solve_chains(nodes, steps, tables)
    converged = bool(run["residual"] < _GOOD_ENOUGH)
    if start is not None and not converged:
        return settle(*blank, profiles, tables, tolerance)
    return FixedPoint(nodes, steps, covariance, float(run["cycle"]), converged, int(run["rounds"]))


def _copy(records: Records) -> Records:
    """As `records.copy()`, which goes field by field and takes ten times as long."""
    return np.frombuffer(bytearray(records.tobytes()), records.dtype)
