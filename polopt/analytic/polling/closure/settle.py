"""Repeat the sweep until the covariance, and all that depends on it, reproduces itself.

A queue near saturation forgets slowly. Dividing each change by one minus the share that persists
removes that slowness, and Anderson acceleration removes the rest.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.analytic.polling.closure.acceleration import DEPTH, accelerate, distance
from polopt.analytic.polling.closure.buffered import solve_chain
from polopt.analytic.polling.closure.coordinates import decode, encode, unknowns
from polopt.analytic.polling.closure.limited import set_clusters
from polopt.analytic.polling.closure.means import (
    balance_flows,
    link_visits,
    share_visits,
    time_absences,
)
from polopt.analytic.polling.closure.sweep import sweep
from polopt.arrays.ring import Records
from polopt.arrays.times import Floats
from polopt.runtime.kernels import kernel

_MOST_ROUNDS = 800
_PATIENCE = 30
GOOD_ENOUGH = 1e-4


@kernel
def _effective_scv(scv: float, x: float) -> float:
    """`priority.renewal.effective_scv` at x = u / rate, for the distribution that `scv` picks."""
    if x < 1e-5:
        return scv
    if scv > 1:
        return 1 + (scv - 1) / (1 + x * (scv + 1) / 2)
    exponent = math.log1p(x * scv) / scv if scv > 0 else x
    return 1 + 2 * (1 / math.expm1(min(exponent, 700.0)) - 1 / x)


@kernel
def _read_waits(nodes: Records, steps: Records, cycle: float) -> None:
    """Little's law on each area, then the effective scv at the time scale of that wait."""
    load = residual = 0.0
    for node in nodes:
        load += node.rate * node.service
        residual += node.rate * (node.service_variance + node.service**2) / 2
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
            events = node.event_rate * (node.wait + residual / load)
            scv = _effective_scv(node.arrival_scv, 1 / events)
            node.dispersion = node.batch_dispersion + (scv - 1) * node.batch


@kernel
def _advance(
    nodes: Records, steps: Records, covariance: Floats, profiles: Floats, tables: Any
) -> float:
    """One round of the iteration, in place. Returns the mean cycle."""
    cycle = balance_flows(nodes, steps)
    time_absences(nodes, steps, cycle)
    for node in nodes:
        node.area = node.lost = node.reach = 0.0
        if tables is not None and node.places:
            solve_chain(node, steps, tables)
    before = covariance.copy()
    sweep(nodes, steps, covariance, profiles)
    # Covariances forget up to twice as fast as the product of the two persistences says.
    kept = np.zeros(len(covariance))
    for i in range(len(nodes)):
        persistence = min(max(nodes[i].persistence, 0.0), 1 - 1e-12)
        nodes[i].forgetting, kept[i] = 1 - persistence, persistence * math.sqrt(persistence)
    for i in range(len(covariance)):
        own = 1 - (1 - nodes[i].forgetting) ** 2 if i < len(nodes) else 1.0
        variance = before[i, i] + (covariance[i, i] - before[i, i]) / own
        for j in range(len(covariance)):
            change = (covariance[i, j] - before[i, j]) / (1 - kept[i] * kept[j])
            covariance[i, j] = before[i, j] + change
        covariance[i, i] = max(variance, before[i, i] / 20)
    _read_waits(nodes, steps, cycle)
    return cycle


@kernel
def _start(nodes: Records, steps: Records) -> tuple[Floats, Floats]:
    """A first covariance, and for each variable a variance too small to matter."""
    link_visits(nodes, steps)
    cycle, size = balance_flows(nodes, steps), len(nodes)
    for node in nodes:
        node.dispersion, node.forgetting = node.batch_dispersion, 1.0
        set_clusters(node)
        if node.places:
            node.clock, size = size, size + 1
    for step in steps:
        step.unlimited = step.served
    covariance, floors = np.zeros((size, size)), np.full(size, 1e-3 * cycle * cycle)
    for i in range(len(nodes)):
        floors[i] = 1e-3 * nodes[i].rate * cycle + 1e-100
        covariance[i, i] = nodes[i].rate * cycle * nodes[i].dispersion
    return covariance, floors


@kernel
def _move(point: Floats, target: Floats, share: float) -> None:
    for index in range(len(point)):
        point[index] = (
            target[index] if share == 1 else (1 - share) * point[index] + share * target[index]
        )


@kernel
def settle(
    nodes: Records, steps: Records, profiles: Floats, tables: Any, tolerance: float
) -> tuple[float, float]:
    """Fill in each node's wait and loss. Returns the mean cycle and the residual left.

    `tables` is None where no buffer is finite, which compiles without the chains.
    """
    covariance, floors = _start(nodes, steps)
    for _ in range(3):
        cycle = _advance(nodes, steps, covariance, profiles, tables)
    size = unknowns(nodes, len(covariance))
    point, image, best_point = np.empty(size), np.empty(size), np.empty(size)
    history, gram = np.zeros((2, DEPTH + 1, size)), np.zeros((DEPTH, DEPTH))
    encode(nodes, steps, covariance, floors, point)
    _move(best_point, point, 1.0)
    best = recent = residual = math.inf
    age = stalled = damped_steps = restarts = 0
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        giving_up = rounds_left == 0 or (restarts > 1 and best < GOOD_ENOUGH / 10)
        decode(nodes, steps, covariance, floors, best_point if giving_up else point)
        cycle = _advance(nodes, steps, covariance, profiles, tables)
        encode(nodes, steps, covariance, floors, image)
        if giving_up:
            return cycle, best
        residual = distance(point, image) / math.sqrt(len(covariance))
        if residual < tolerance:
            break
        if residual < best:
            best = residual
            _move(best_point, point, 1.0)
        stalled = 0 if residual < 0.9 * recent else stalled + 1
        recent = min(recent, residual)
        if damped_steps and residual < math.inf:
            damped_steps -= 1
            recent = math.inf
            _move(point, image, 0.2 + 0.5 / restarts)
        elif stalled > _PATIENCE or not residual <= 5 * recent:
            # The extrapolation went astray or is going nowhere: take damped steps for a while.
            restarts += 1
            if not residual <= 5 * recent:
                _move(point, best_point, 1.0)
            age, stalled, damped_steps = 0, 0, 3 * restarts * restarts
        else:
            accelerate(point, image, history, gram, age)
            age += 1
    return cycle, residual
