"""The default for renewal arrivals: heavy-traffic set functions with an effective scv.

If the classes of a set A go first, FCFS among themselves, Bertsimas and Mourtzinou's (35) and
(38)-(40) all come from

    W_i = (R + sum over A of r_j e_j) / (1 - r_A) + e_i,      e_i = b_i (c_i^2 - 1) / 2

where R is R0, or A's part of it under preemption, and b(A) = sum over A of r_i W_i. But c^2 is how
bursty arrivals are over a very long time, and a queue remembers only about one wait. So c^2 is
replaced by `effective_scv` at u = 1 / (W_i + mean residual service), which is exact for GI/M/1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polopt.analytic.method import Method
from polopt.analytic.priority import accumulating, hirayama, strict
from polopt.analytic.priority.common import preempts, priority_result, residual_service
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Bools, Floats, Ints, Time


def effective_scv(gaps: Time, x: Floats) -> Floats:
    """1 + 2 (A(u) / (1 - A(u)) - rate / u) at x = u / rate, with A the interarrival transform."""
    x = np.maximum(x, 1e-6)
    return np.asarray(2 / gaps.transform_complement(x / gaps.mean) - 1 - 2 / x)


def fcfs_within(loads: Floats, sets: Bools, residuals: Floats, excess: Floats) -> Floats:
    """The formula above for each row of `sets`, given each e_i."""
    shared = (residuals + (sets * excess) @ loads) / (1 - sets @ loads)
    return np.asarray(shared[:, None] + excess)


def shared_tier_waits(
    gaps: Sequence[Time], rates: Floats, services: Floats, sets: Bools, residuals: Floats, busy: Any
) -> Floats:
    """`fcfs_within` with effective scvs. `busy` is the load that makes up `residuals`."""
    loads, excess = rates * services, np.zeros(sets.shape)
    renewal = [i for i, gap in enumerate(gaps) if rates[i] and (gap.scv != 1 or gap.is_discrete)]
    in_service = (residuals / np.maximum(busy, 1e-300))[:, None]
    waits = fcfs_within(loads, sets, residuals, excess)
    for _ in range(500 if renewal else 0):
        horizons = np.maximum(np.maximum(waits, 0.0) + in_service, 1e-300)
        for i in renewal:
            scvs = effective_scv(gaps[i], 1 / (rates[i] * horizons[:, i]))
            excess[:, i] = services[i] * (scvs - 1) / 2
        waits, before = (waits + 3 * fcfs_within(loads, sets, residuals, excess)) / 4, waits
        if (np.abs(waits - before) <= 1e-11 * horizons)[sets].all():
            break
    return np.maximum(waits, 0.0)


def set_waits(classes: Classes, sets: Bools, residual: float) -> Floats:
    """`shared_tier_waits` of priority classes. Each set's load must be below 1."""
    residuals, busy = np.full(len(sets), residual), min(classes.loads.sum(), 1.0)
    if preempts(classes):
        residuals, busy = sets @ classes.residuals, sets @ classes.loads
    return shared_tier_waits(
        classes.arrival_times, classes.rates, classes.services, sets, residuals, busy
    )


def _ratios(classes: Classes, order: Ints) -> Floats:
    """Each class's wait over its wait with Poisson arrivals, with FCFS inside each tier."""
    tiers = np.empty(len(order), dtype=np.int64)
    tiers[order] = classes.rule.tiers
    sets = tiers <= np.arange(tiers.max() + 1)[:, None]
    sets = sets[sets @ classes.loads < 1 - 1e-12]
    residual = residual_service(classes, order)
    poisson = replace(classes, arrival_times=(Time(1.0),) * len(order))
    own = (tiers == np.arange(len(sets))[:, None]) * classes.loads
    ratios = np.ones(len(order))
    actual, plain = (set_waits(each, sets, residual) for each in (classes, poisson))
    gained, plainly = (np.diff((sets * w) @ classes.loads, prepend=0.0) for w in (actual, plain))
    for tier in np.flatnonzero(own.any(axis=1)):
        members = tiers == tier
        shape = actual[tier] / max(own[tier] @ actual[tier] / own[tier].sum(), 1e-300)
        # No tier waits less than it would sharing FCFS with those above, where they do it too.
        least = own[tier] @ actual[tier] / plainly[tier]
        ratios[members] = shape[members] * max(gained[tier] / plainly[tier], least / 2)
    return ratios


def poisson_waits(classes: Classes) -> Floats:
    """The exact waits of any policy, were the arrivals Poisson."""
    if classes.rule.is_strict:
        return strict.waits(classes)
    return hirayama.waits(classes) if classes.rule.gated.any() else accumulating.waits(classes)


def order_waits(classes: Classes, orders: Any) -> Floats:
    """The waits under each strict order, with the classes' own arrivals."""
    waits = strict.order_waits(classes, orders)
    if classes.renewal.any():
        ranked = classes.under(classes.rule.mix(orders))
        waits *= [_ratios(ranked, order) for order in ranked.rule.orders]
    return waits


def waits(classes: Classes) -> Floats:
    """The best estimate for any policy: exact where the arrivals are Poisson."""
    rule = classes.rule
    if rule.is_strict:
        each = rule.probabilities[:, None] * order_waits(classes, rule.orders)
    else:
        each = poisson_waits(classes)[None]
        each = each * _ratios(classes, rule.orders[0]) if classes.renewal.any() else each
    return np.where(classes.stable(), each.sum(axis=0), math.inf)


def _evaluate(classes: Classes) -> Result:
    if not classes.renewal.any():
        return priority_result(classes, "effective-scv", "exact", waits(classes))
    result = priority_result(classes, "effective-scv", "approximate", waits(classes))
    scvs = classes.arrival_scvs[classes.active]
    if scvs.min() < 0.25 or scvs.max() > 1 or classes.service_scvs[classes.active].min() < 0.5:
        return result.warned(
            "With bursty or very regular traffic, a class's wait can be off by 15% or more; "
            "confirm with `simulate`."
        )
    return result


METHOD = Method("effective-scv", _evaluate)
