"""How long a ring takes to settle, and any line whose customers give up.

A backlog forgets its start in a time of about (variance rate) / drift^2, as a reflected Brownian
motion does. Here `noise` is the variance of the work that comes in a unit of time. The figures are
rough, and serve only to plan a run and to warn if it was too short.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.sources import Sources
from polopt.arrays.times import Floats

# Traffic that fills the server is taken to leave this share to a timer that skips.
_LEAST_ROOM = 0.05


def pooled(ring: Ring) -> Ring:
    """Return the ring with each line as one random stream, in which a timer has no bursts."""
    if ring.visited.all() and not ring.sources.timed.any():
        return ring
    line_rates = ring.line_sums(ring.rates)
    shares_of_line = ring.rates / np.maximum(line_rates[ring.queues["line"]], 1e-300)
    dispersion = ring.batch_dispersion
    bursts = np.where(ring.sources.timed, dispersion - ring.batches, dispersion)
    merged = ring.with_columns(
        batch=ring.line_sums(shares_of_line * bursts),
        service=ring.line_sums(shares_of_line * ring.services),
        service_scv=ring.line_sums(shares_of_line * ring.queues["service_scv"]),
        geometric=False,
        line=np.arange(len(line_rates)),
    )
    unvisited = np.flatnonzero(~ring.visited)  # a visit each, with no walk, keeps the sums finite
    merged = replace(merged, table=np.append(ring.table, unvisited), matrix=None)
    return replace(merged, stakes=replace(ring.stakes, rates=line_rates))


def rough_balance(ring: Ring, lap: float) -> capacity.Balance:
    """Return the balance of flows, with each finite buffer taken as a limit on a visit."""
    queues = ring.queues
    capacities = capacity.capacities(ring)
    # Without a gate, a visit also serves those who come while the buffer drains.
    drain_rates = np.where(queues["gated"], 1.0, np.maximum(1 - ring.loads, 0.02))
    by_buffer = queues["buffer"] / drain_rates * ring.visit_counts
    has_buffer = queues["buffer"] != UNLIMITED
    capacities = np.where(has_buffer, np.minimum(capacities, by_buffer), capacities)
    return capacity.balance(ring.rates, queues["service"], capacities, lap)


def relaxation_time(ring: Ring, flows: capacity.Balance) -> float:
    """Return the longer time to settle: of the total work, or of a queue that a limit holds back.

    A finite buffer settles sooner if it fills first, but must then be served through once.
    """
    cycle = flows.cycle
    if cycle == math.inf or not ring.active.any():
        return 0.0
    queues = ring.queues
    # The variance of the number of arrivals, over its mean.
    dispersion = ring.batch_dispersion + np.maximum(queues["arrival_scv"] - 1, 0) * queues["batch"]
    noise = float(ring.loads @ (queues["service"] * (dispersion + queues["service_scv"])))
    if cycle:
        noise += float(ring.walk_moments()[1].sum()) / cycle
    spare = max(1 - float(ring.loads[flows.stable].sum()), 1e-9)

    of_work = (noise / spare + cycle) / spare
    buffers = queues["buffer"][ring.active]
    if (buffers != UNLIMITED).all():
        room = float(buffers.astype(float) @ queues["service"][ring.active])
        of_work = min(of_work, room**2 / (noise or 1e-100) + room + 10 * cycle)
    return float(max(of_work, _limited_relaxation(ring, flows, dispersion, noise, spare)))


def _limited_relaxation(
    ring: Ring, flows: capacity.Balance, dispersion: Floats, noise: float, spare: float
) -> float:
    """Return the longest time to settle of any queue whose visits are limited, or else 0.

    `spare` is the share of time that the stable queues' work leaves.
    """
    cycle = flows.cycle
    stable = flows.stable
    rates = ring.rates
    capacities = capacity.capacities(ring)
    has_buffer = ring.queues["buffer"] != UNLIMITED
    places = ring.queues["buffer"].astype(float)
    with np.errstate(all="ignore"):
        # While a queue has a backlog, each visit to it is full, and the rotation is longer.
        left_by_others = spare + np.where(stable, ring.loads, 0.0)
        extra_time = (capacities - rates * cycle) * ring.services / left_by_others
        full_cycle = cycle + np.where(stable, extra_time, 0.0)
        drift = np.abs(capacities / full_cycle - rates)
        variance = rates * (dispersion + rates * noise / left_by_others**2)
        filling = np.minimum(places**2 / variance, places / drift)
        by_buffer = filling + places * full_cycle / capacities
        # An overloaded queue with no buffer never settles, so there is nothing to wait for.
        if_overloaded = np.where(has_buffer, math.inf, 0.0)
        times = np.where(stable, variance / drift**2, if_overloaded)
        times = np.where(has_buffer, np.minimum(times, by_buffer), times)
    is_limited = ring.active & (capacities < math.inf)
    return float(np.nanmax(times[is_limited], initial=0))


def patience_times(sources: Sources, loads: Floats, carried: Floats, noise: float) -> Floats:
    """Return how long patience takes to settle each line, of whose load only so much is `carried`.

    Exponential patience thins out a line of any length. A more regular one, such as a timeout, does
    nothing until the backlog has grown that long: by overload, or by chance, from work whose
    variance grows at the rate `noise`.
    """
    patience = sources.mean_patience
    is_regular = [bool(time and (time.scv < 1 or time.is_discrete)) for time in sources.patience]
    with np.errstate(divide="ignore", invalid="ignore"):
        backlog = patience * carried
        by_overload = backlog / np.maximum(loads - carried, 0)
        by_chance = backlog**2 / noise
        growing = np.fmin(by_overload, by_chance)
    return patience + np.where(np.array(is_regular) & np.isfinite(growing), growing, 0.0)


def _ring_patience_times(ring: Ring, lap: float) -> Floats:
    """Return `patience_times` for a ring.

    A line is taken to have the whole server, and to fall behind as far as the ring does.
    """
    lines = ring.queues["line"]
    flows = rough_balance(pooled(ring), lap)
    if flows.cycle < math.inf:
        arrivals_a_cycle = ring.line_sums(ring.rates) * flows.cycle
        loads = (arrivals_a_cycle / capacity.capacities(ring))[lines]
    else:
        loads = np.full(len(lines), ring.loads.sum())
    scvs = ring.batch_dispersion + ring.queues["service_scv"]
    noise = float(ring.loads @ (ring.services * scvs))
    return patience_times(ring.sources, loads, np.ones(len(lines)), noise)


def turnover_times(ring: Ring, lap: float) -> Floats:
    """Return about how long each line whose customers give up takes to settle.

    It settles by their patience, or in the time to serve every point of the timers that skip, in
    rotations of at least `lap`.
    """
    skips = ring.sources.skips
    rotations = ring.batches / capacity.capacities(ring)[ring.queues["line"]]
    work = float(ring.batches[skips] @ ring.services[skips]) + lap * np.maximum(rotations, 1)
    room = max(1 - float(ring.loads[~skips].sum()), _LEAST_ROOM)
    by_points = np.where(skips, work / room, math.inf)
    return np.minimum(_ring_patience_times(ring, lap), by_points)
