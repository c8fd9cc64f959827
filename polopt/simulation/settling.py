"""How long a ring takes to settle, and whether it did."""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Bools
from polopt.runtime.errors import listed
from polopt.simulation.runs import GROUPS, Totals


def rough_balance(ring: Ring, lap: float) -> capacity.Balance:
    """The balance of flows, with each finite buffer taken as a limit on a visit."""
    queues, most = ring.queues, capacity.capacities(ring)
    drained = queues["buffer"] / np.where(queues["gated"], 1.0, np.maximum(1 - ring.loads, 0.02))
    most = np.where(
        queues["buffer"] != UNLIMITED, np.minimum(most, drained * ring.visit_counts), most
    )
    return capacity.balance(ring.rates, queues["service"], most, lap)


def relaxation_time(ring: Ring, flows: capacity.Balance) -> float:
    """Variance rate / drift^2, of the total work and of each queue that a limit holds back.

    A finite buffer settles sooner if it fills first, but must then be served through once.
    """
    cycle, stable = flows.cycle, flows.stable
    if cycle == math.inf or not ring.active.any():
        return 0.0
    queues, rates, loads = ring.queues, ring.rates, ring.loads
    dispersion = ring.batch_dispersion + np.maximum(queues["arrival_scv"] - 1, 0) * queues["batch"]
    noise = float(loads @ (queues["service"] * (dispersion + queues["service_scv"])))
    noise += float(ring.walk_moments()[1].sum()) / cycle if cycle else 0.0
    spare = max(1 - float(loads[stable].sum()), 1e-9)
    finite, places = queues["buffer"] != UNLIMITED, queues["buffer"].astype(float)
    whole = (noise / spare + cycle) / spare
    if finite[ring.active].all():
        room = float(places[ring.active] @ queues["service"][ring.active])
        whole = min(whole, room**2 / noise + room + 10 * cycle)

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


def stability(ring: Ring, totals: Totals) -> tuple[Bools, list[str]]:
    """Which queues are stable, with warnings where that rests on the run and not on theory.

    Theory is silent beside finite buffers and timers. There a queue is unstable if its oldest
    customer falls behind by a twentieth of the clock, or about as fast as it did in the warm-up.
    """
    features, sums = ring.features().keys(), totals.sums
    lossless = capacity.lossless_balance(ring)
    held_back = features & {"delayed token release", "rotation timers"}
    if not held_back and (lossless.stable.all() or "finite buffers" not in features):
        return lossless.stable, []
    finite, most = ring.queues["buffer"] != UNLIMITED, capacity.capacities(ring)
    growth = sums["late_lag"] - sums["early_lag"]
    growing = ring.active & (growth.mean(axis=0) > 5 * growth.std(axis=0) / math.sqrt(GROUPS))
    early_pace = sums["early_lag"].sum(axis=0) / sums["warmed"].sum()
    pace = growth.sum(axis=0) / sums["elapsed"].sum()
    unstable = growing & ~finite & (pace > np.minimum(0.6 * early_pace, 0.05))
    judged = unstable.any()
    if ring.timer_rule:
        unstable |= growing & (sums["served"].sum(axis=0) == 0)
    else:
        # What overloads a queue even with the finite buffers' traffic gone overloads it for sure.
        rates, walk = np.where(finite, 0.0, ring.rates), float(ring.walk_moments()[0].sum())
        generous = most * np.where(ring.queues["finish_in_time"], 2, 1)
        alone = capacity.balance(rates, ring.queues["service"], generous, walk)
        unstable |= ring.active & (~alone.stable | (alone.cycle == math.inf))
    warnings = ["Stability was judged from the run: a backlog grew steadily."] * bool(judged)
    if names := [ring.names[index] for index in np.flatnonzero(growing & ~unstable)]:
        warnings.append(
            f"The backlog at {listed(names)} was still growing when the run ended, so its wait is "
            "too low and it may be unstable; simulate more customers."
        )
    return ~unstable, warnings
