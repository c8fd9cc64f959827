"""Bertsimas and Mourtzinou, "Multiclass queueing systems in heavy traffic", sections 3 and 4.

FCFS waits are (35). A strict order's are differences of the set function, (38)-(40):
r_i W_i = b(i and those above) - b(those above). `renewal.py` gives the formula behind both.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.method import Method, withhold_negative, without
from polopt.analytic.priority.common import (
    FULL_LOAD,
    TINY,
    first_come_first_served,
    preempts,
    priority_result,
)
from polopt.analytic.priority.renewal import fcfs_within
from polopt.analytic.priority.transforms import DistributionalLaws
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality, Result
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError, listed

_NAME = "bertsimas-mourtzinou"
_MOST_CLASSES_INVERTED = 50  # each class takes a transform of all, so the cost is quadratic
_HEAVY_LOAD = 0.8  # from here on the formula is within about 5% of the paper's simulations


def _excess(classes: Classes) -> Floats:
    return classes.services * (classes.arrival_scvs - 1) / 2


def _waits_within(classes: Classes, sets: Bools) -> Floats:
    residuals = (sets if classes.preemptive else np.ones_like(sets)) @ classes.residuals
    return fcfs_within(classes.loads, sets, residuals, _excess(classes))


def set_function(classes: Classes, sets: Bools) -> Floats:
    """b(A) for each row of `sets`."""
    return np.asarray((sets * _waits_within(classes, sets)) @ classes.loads)


def order_waits(classes: Classes, orders: ArrayLike) -> Floats:
    """The vertices of Theorem 7, in file order: a row for each strict order. A wait can be negative
    in light traffic, and that of a class with no traffic is 0."""
    rows = np.atleast_2d(np.asarray(orders, dtype=np.int64))
    found = classes.loads * _excess(classes)
    loads = np.cumsum(classes.loads[rows], axis=1)
    residuals = np.cumsum(classes.residuals[rows], axis=1)
    residuals = residuals if classes.preemptive else residuals[:, -1:]
    bounds = (loads * residuals + np.cumsum(found[rows], axis=1)) / (1 - loads)
    gained = np.take_along_axis(np.diff(bounds, prepend=0.0), np.argsort(rows), axis=1)
    return np.asarray(gained / np.maximum(classes.loads, TINY))


def _with_distributions(classes: Classes, result: Result) -> Result:
    laws = DistributionalLaws(classes)
    columns = {f"wait_p{p}": laws.wait_percentiles(p / 100) for p in (50, 95, 99)}
    lengths = {}
    for name in np.array(classes.names)[classes.active]:
        with suppress(ModelError):
            lengths[str(name)] = np.trim_zeros(laws.length_distribution(name).round(12), "b")
    failed = np.isnan(list(columns.values())).any(axis=0) | ~np.isin(classes.names, list(lengths))
    result = replace(
        result, columns={**result.columns, **columns}, details={"length_distribution": lengths}
    )
    if names := [classes.names[index] for index in np.flatnonzero(failed & classes.active)]:
        return result.warned(
            f"At {listed(names)} the heavy-traffic transform is not that of a distribution, or its "
            "tail is too long, so some percentiles or queue-length distributions are left out."
        )
    return result


def _evaluate(classes: Classes) -> Result:
    size = len(classes.names)
    rule = classes.rule
    quality: Quality = "approximate" if classes.renewal.any() else "exact"
    warnings = []
    if quality != "exact" and classes.loads.sum() < _HEAVY_LOAD:
        warnings.append("This is a heavy-traffic formula; at this load the default is closer.")
    if not first_come_first_served(classes):
        wait = _waits_within(classes, np.ones((1, size), dtype=bool))[0]
        result = priority_result(classes, _NAME, quality, wait)
        if size <= _MOST_CLASSES_INVERTED:
            result = _with_distributions(classes, result)
        else:
            warnings.append("With so many classes, ask polopt.DistributionalLaws for percentiles.")
        return withhold_negative(result.warned(*warnings))
    wait = rule.probabilities @ order_waits(classes, rule.orders)
    times = (classes.service_times[index] for index in np.flatnonzero(classes.active))
    if preempts(classes) and not all(time.scv == 1 and not time.is_discrete for time in times):
        quality = "approximate"
        warnings.append("Under preemption this formula holds only for exponential service.")
    return withhold_negative(priority_result(classes, _NAME, quality, wait).warned(*warnings))


def outside_theorem_8(classes: Classes) -> str | None:
    """What `set_function` assumes that does not hold."""
    if objection := without(allowed=("renewal arrivals",))(classes):
        return objection
    services = {classes.service_times[index] for index in np.flatnonzero(classes.active)}
    simple = classes.active.sum() <= 2 or len(services) == 1
    if simple or classes.preemptive or not classes.renewal.any():
        return None
    return "one of the cases of Theorem 8: preemption, one service time for all, or two classes"


def _stated_cases(classes: Classes) -> str | None:
    if not 0 < classes.loads.sum() < FULL_LOAD:
        return "a load above 0 and below 1"
    if not first_come_first_served(classes):
        return None
    if not classes.rule.is_strict:
        return "FCFS, a strict order or a mix of orders"
    return outside_theorem_8(classes)


METHOD = Method(_NAME, _evaluate, without(allowed=("renewal arrivals",)), _stated_cases)
