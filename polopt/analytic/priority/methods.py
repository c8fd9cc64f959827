"""The methods for priority classes, the best first, as `evaluate` tries them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polopt.analytic.method import Assumption, Method, without
from polopt.analytic.priority import bertsimas_mourtzinou as heavy_traffic
from polopt.analytic.priority import bounds, erlang_a, hirayama, renewal, servers, tails
from polopt.analytic.priority.common import (
    first_come_first_served,
    no_gates,
    no_preemption,
    no_slopes,
    one_order,
    poisson,
    preempts,
    priority_result,
    strict_orders,
    where_active,
)
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality, Result
from polopt.arrays.times import Floats
from polopt.runtime.errors import listed
from polopt.runtime.remarks import caused_by

# The warnings' rules, drawn on the seeds from 1000 up of studies/benchmarks/accuracy_priority.py.
_LARGE_CORRECTION = 0.45  # renewal terms of this size, against the wait that they are part of
_LARGE_STRAIN = 1.2  # as `servers.strain` gauges it
_LOWEST_MEASURED_SCV = 0.25  # of arrivals; no study goes beyond these two
_HIGHEST_MEASURED_SCV = 4.0


def _result(classes: Classes, name: str, **columns: Floats) -> Result:
    """Return the means, the distributions where they are known, and warnings where they are weak.

    `renewal.waits` picks the formula that fits the policy, so `name` only labels the result.
    """
    exact = servers.is_exact(classes) and not classes.renewal.any()
    quality: Quality = "exact" if exact else "approximate"
    waits = renewal.waits(classes)
    completion = where_active(classes, renewal.completions(classes, waits))
    result = priority_result(classes, name, quality, waits, completion=completion, **columns)
    if tails.covers(classes):
        tail_columns, notes = tails.columns(classes)
        result = replace(result, columns={**result.columns, **tail_columns})
        result = result.warned(*caused_by("formula", notes))
    if exact:
        return result
    return result.warned(*caused_by("formula", _doubts(classes)))


def _doubts(classes: Classes) -> list[str]:
    """Return a warning if an approximation may be off by 25% or more for these classes."""
    if servers.strain(classes) > _LARGE_STRAIN:
        return [
            "With several servers and services so far from one exponential, waits and their tails "
            "can be off by 25% or more; confirm with `simulate`."
        ]
    if not classes.renewal.any():
        return []
    scvs = classes.arrival_scvs[classes.active]
    unmeasured = scvs.min() < _LOWEST_MEASURED_SCV or scvs.max() > _HIGHEST_MEASURED_SCV
    weak = (renewal.corrections(classes) > _LARGE_CORRECTION) | unmeasured
    doubtful = np.flatnonzero(weak & classes.active & classes.stable())
    names = [classes.names[index] for index in doubtful]
    if not names:
        return []
    return [
        f"With such bursty or regular traffic, the wait at {listed(names)} can be off by 25% or "
        "more; confirm with `simulate`."
    ]


def _method(
    name: str,
    *assumptions: Assumption[Classes],
    allowed: tuple[str, ...] = ("batches",),
    columns: Callable[[Classes], dict[str, Floats]] = lambda _: {},
) -> Method[Classes]:
    """Return a method that gives `_result` under this name, wherever its assumptions hold.

    `allowed` names the features that it covers beside renewal arrivals, which only `poisson` rules
    out. `columns` gives any further columns of its own.
    """

    def evaluate(classes: Classes) -> Result:
        return _result(classes, name, **columns(classes))

    return Method(name, evaluate, without(allowed=(*allowed, "renewal arrivals")), *assumptions)


def _preemption(classes: Classes) -> str | None:
    return None if preempts(classes) else "preemptive = true"


def _several_servers(classes: Classes) -> str | None:
    return None if classes.servers > 1 else "several servers"


def _worst_responses(bus: Classes) -> Result:
    """Return a bus's proven worst cases, which bound its means too."""
    completion = bounds.wait_bounds(bus, bus.active)
    wait = completion - bus.services
    return priority_result(bus, "response-time", "upper_bound", wait, completion=completion)


def _on_a_bus(classes: Classes) -> str | None:
    return None if classes.bit_time else "a CAN bus"


_BUS_FEATURES = without(allowed=("timers", "renewal arrivals", "bus arbitration"))
_ONE_ORDER = poisson, no_preemption, one_order

METHODS: tuple[Method[Classes], ...] = (
    Method("response-time", _worst_responses, _on_a_bus, _BUS_FEATURES),
    _method("cobham", poisson, strict_orders, no_preemption),
    _method("preemptive-resume", poisson, strict_orders, _preemption),
    _method("fcfs", *_ONE_ORDER, no_gates, first_come_first_served),
    _method("hirayama", *_ONE_ORDER, no_slopes, columns=hirayama.columns),
    _method("accumulating", *_ONE_ORDER, no_gates),
    _method("pooled-servers", poisson, _several_servers, allowed=("several servers",)),
    erlang_a.METHOD,
    _method("effective-scv"),
    heavy_traffic.METHOD,
)
