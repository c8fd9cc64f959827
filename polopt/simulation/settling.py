"""How long a ring takes to settle, and any line whose customers give up."""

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
    """The ring with each line as one random stream, in which a timer has no bursts."""
    if ring.visited.all() and not ring.sources.timed.any():
        return ring
    rates = ring.line_sums(ring.rates)
    weights = ring.rates / np.maximum(rates[ring.queues["line"]], 1e-300)
    bursts = np.where(
        ring.sources.timed, ring.batch_dispersion - ring.batches, ring.batch_dispersion
    )
    means = {"batch": bursts, "service": ring.services, "service_scv": ring.queues["service_scv"]}
    merged = ring.with_columns(
        **{field: ring.line_sums(weights * values) for field, values in means.items()},
        geometric=False,
        line=np.arange(len(rates)),
    )
    extra = np.flatnonzero(~ring.visited)  # a visit each, with no walk, keeps the sums finite
    merged = replace(merged, table=np.append(ring.table, extra), matrix=None)
    return replace(merged, stakes=replace(ring.stakes, rates=rates))


def rough_balance(ring: Ring, lap: float) -> capacity.Balance:
    """The balance of flows, with each finite buffer taken as a limit on a visit."""
    queues = ring.queues
    most = capacity.capacities(ring)
    drained = queues["buffer"] / np.where(queues["gated"], 1.0, np.maximum(1 - ring.loads, 0.02))
    most = np.where(
        queues["buffer"] != UNLIMITED, np.minimum(most, drained * ring.visit_counts), most
    )
    return capacity.balance(ring.rates, queues["service"], most, lap)


def relaxation_time(ring: Ring, flows: capacity.Balance) -> float:
    """Variance rate / drift^2, of the total work and of each queue that a limit holds back.

    A finite buffer settles sooner if it fills first, but must then be served through once.
    """
    cycle = flows.cycle
    stable = flows.stable
    if cycle == math.inf or not ring.active.any():
        return 0.0
    queues = ring.queues
    rates = ring.rates
    loads = ring.loads
    dispersion = ring.batch_dispersion + np.maximum(queues["arrival_scv"] - 1, 0) * queues["batch"]
    noise = float(loads @ (queues["service"] * (dispersion + queues["service_scv"])))
    noise += float(ring.walk_moments()[1].sum()) / cycle if cycle else 0.0
    spare = max(1 - float(loads[stable].sum()), 1e-9)
    finite = queues["buffer"] != UNLIMITED
    places = queues["buffer"].astype(float)
    whole = (noise / spare + cycle) / spare
    if finite[ring.active].all():
        room = float(places[ring.active] @ queues["service"][ring.active])
        whole = min(whole, room**2 / (noise or 1e-100) + room + 10 * cycle)

    most = capacity.capacities(ring)
    with np.errstate(all="ignore"):
        own_spare = spare + loads * stable
        full_cycle = cycle + (most - rates * cycle) * queues["service"] / own_spare * stable
        drift = np.abs(most / full_cycle - rates)
        variance = rates * (dispersion + rates * noise / own_spare**2)
        filling = np.minimum(places**2 / variance, places / drift) + places * full_cycle / most
        each = np.where(stable, variance / drift**2, np.where(finite, math.inf, 0.0))
        each = np.where(finite, np.minimum(each, filling), each)
    return float(max(whole, np.nanmax(each[ring.active & (most < math.inf)], initial=0)))


def patience_times(sources: Sources, loads: Floats, carried: Floats, noise: float) -> Floats:
    """How long patience takes to settle each line, of whose load only so much can be `carried`.

    Exponential patience thins out a line of any length. A more regular one, such as a timeout, does
    nothing until the backlog has grown that long: by overload, or by chance, from work whose
    variance grows at the rate `noise`.
    """
    patience = sources.mean_patience
    regular = [bool(time and (time.scv < 1 or time.is_discrete)) for time in sources.patience]
    with np.errstate(divide="ignore", invalid="ignore"):
        backlog = patience * carried
        growing = np.fmin(backlog / np.maximum(loads - carried, 0), backlog**2 / noise)
    return patience + np.where(np.array(regular) & np.isfinite(growing), growing, 0.0)


def _patience_times(ring: Ring, lap: float) -> Floats:
    """A line is taken to have the whole server, and to fall behind as far as the ring does."""
    lines = ring.queues["line"]
    flows = rough_balance(pooled(ring), lap)
    overloads = np.full(len(lines), ring.loads.sum())
    if flows.cycle < math.inf:
        overloads = (ring.line_sums(ring.rates) * flows.cycle / capacity.capacities(ring))[lines]
    scvs = ring.batch_dispersion + ring.queues["service_scv"]
    noise = float(ring.loads @ (ring.services * scvs))
    return patience_times(ring.sources, overloads, np.ones(len(lines)), noise)


def turnover_times(ring: Ring, lap: float) -> Floats:
    """About how long a line whose customers give up takes to settle: by their patience, or in the
    time to serve every point of the timers that skip, in rotations of at least `lap`."""
    skips = ring.sources.skips
    rotations = ring.batches / capacity.capacities(ring)[ring.queues["line"]]
    work = float(ring.batches[skips] @ ring.services[skips]) + lap * np.maximum(rotations, 1)
    room = max(1 - float(ring.loads[~skips].sum()), _LEAST_ROOM)
    return np.minimum(_patience_times(ring, lap), np.where(skips, work / room, math.inf))
