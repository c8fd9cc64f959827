"""The heavy-traffic waits of renewal arrivals, by Bertsimas and Mourtzinou.

The source is "Multiclass queueing systems in heavy traffic", sections 3 and 4, and the numbers in
brackets are its equations. Beside the package's notation, c_i^2 is the scv of class i's gaps, and
the set function b(A) is the sum of r_i W_i over a set A of classes that goes before the rest.

FCFS waits are (35). A strict order's are differences of the set function, (38)-(40):

    r_i W_i = b(i and those above) - b(those above).

`renewal.fcfs_within` gives the formula behind both.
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
    is_exponential,
    is_fcfs,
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


def _renewal_excess(classes: Classes) -> Floats:
    """Return b_i (c_i^2 - 1) / 2, which takes the place of e_i in heavy traffic."""
    return classes.services * (classes.arrival_scvs - 1) / 2


def _waits_within(classes: Classes, sets: Bools) -> Floats:
    """Return, for each row of `sets`, the waits if that set goes first and is served FCFS."""
    # Under preemption no one waits for the service of a class outside the set.
    in_service = sets if classes.preemptive else np.ones_like(sets)
    residuals = in_service @ classes.residuals
    return fcfs_within(classes.loads, sets, residuals, _renewal_excess(classes))


def set_function(classes: Classes, sets: Bools) -> Floats:
    """Return b(A) for each row A of `sets`."""
    return np.asarray((sets * _waits_within(classes, sets)) @ classes.loads)


def order_waits(classes: Classes, orders: ArrayLike) -> Floats:
    """Return the waits under each strict order, a row for each: the vertices of Theorem 7.

    A wait can be negative in light traffic, and that of a class with no traffic is 0.
    """
    rows = np.atleast_2d(np.asarray(orders, dtype=np.int64))
    excess_work = classes.loads * _renewal_excess(classes)
    # Column k of these is for the set of an order's first k + 1 classes.
    loads = np.cumsum(classes.loads[rows], axis=1)
    residuals = np.cumsum(classes.residuals[rows], axis=1)
    if not classes.preemptive:
        residuals = residuals[:, -1:]  # all of R0, since any class may be in service
    set_values = (loads * residuals + np.cumsum(excess_work[rows], axis=1)) / (1 - loads)
    work_by_rank = np.diff(set_values, prepend=0.0)
    work_by_class = np.take_along_axis(work_by_rank, np.argsort(rows), axis=1)
    return np.asarray(work_by_class / np.maximum(classes.loads, TINY))


def _with_distributions(classes: Classes, result: Result) -> Result:
    """Return the result with percentiles and queue lengths added, and a warning where they fail."""
    laws = DistributionalLaws(classes)
    percentiles = {
        f"wait_p{percent}": laws.wait_percentiles(percent / 100) for percent in (50, 95, 99)
    }
    lengths = {}
    for name in np.array(classes.names)[classes.active]:
        with suppress(ModelError):  # the warning below names the classes that fail
            probabilities = laws.length_distribution(name).round(12)
            lengths[str(name)] = np.trim_zeros(probabilities, "b")
    result = replace(
        result, columns={**result.columns, **percentiles}, details={"length_distribution": lengths}
    )
    lacks_percentile = np.isnan(list(percentiles.values())).any(axis=0)
    lacks_lengths = ~np.isin(classes.names, list(lengths))
    failed = (lacks_percentile | lacks_lengths) & classes.active
    if not failed.any():
        return result
    names = [classes.names[index] for index in np.flatnonzero(failed)]
    return result.warned(
        f"At {listed(names)} the heavy-traffic transform is not that of a distribution, or its "
        "tail is too long, so some percentiles or queue-length distributions are left out."
    )


def _fcfs_result(classes: Classes, quality: Quality, warnings: list[str]) -> Result:
    """Return the FCFS waits of (35), with their distributions unless there are too many classes."""
    size = len(classes.names)
    everyone = np.ones((1, size), dtype=bool)
    result = priority_result(classes, _NAME, quality, _waits_within(classes, everyone)[0])
    if size > _MOST_CLASSES_INVERTED:
        advice = "With so many classes, ask polopt.DistributionalLaws for percentiles."
        return result.warned(*warnings, advice)
    return _with_distributions(classes, result).warned(*warnings)


def _strict_result(classes: Classes, quality: Quality, warnings: list[str]) -> Result:
    """Return the waits of (38)-(40) under a strict order or a mix of orders."""
    rule = classes.rule
    wait = rule.probabilities @ order_waits(classes, rule.orders)
    services = (classes.service_times[index] for index in np.flatnonzero(classes.active))
    if preempts(classes) and not all(is_exponential(service) for service in services):
        quality = "approximate"
        warnings = [*warnings, "Under preemption this formula holds only for exponential service."]
    return priority_result(classes, _NAME, quality, wait).warned(*warnings)


def _evaluate(classes: Classes) -> Result:
    """Return the paper's waits, without any that come out negative."""
    quality: Quality = "approximate" if classes.renewal.any() else "exact"
    warnings = []
    if quality != "exact" and classes.loads.sum() < _HEAVY_LOAD:
        warnings.append("This is a heavy-traffic formula; at this load the default is closer.")
    if is_fcfs(classes):
        return withhold_negative(_fcfs_result(classes, quality, warnings))
    return withhold_negative(_strict_result(classes, quality, warnings))


def outside_theorem_8(classes: Classes) -> str | None:
    """Return the first assumption of `set_function` that the classes break, or None."""
    if objection := without(allowed=("renewal arrivals",))(classes):
        return objection
    services = {classes.service_times[index] for index in np.flatnonzero(classes.active)}
    simple = classes.active.sum() <= 2 or len(services) == 1
    if simple or classes.preemptive or not classes.renewal.any():
        return None
    return "one of the cases of Theorem 8: preemption, one service time for all, or two classes"


def _stated_cases(classes: Classes) -> str | None:
    """Assume a load and a policy for which the paper gives a formula."""
    if not 0 < classes.loads.sum() < FULL_LOAD:
        return "a load above 0 and below 1"
    if is_fcfs(classes):
        return None
    if not classes.rule.is_strict:
        return "FCFS, a strict order or a mix of orders"
    return outside_theorem_8(classes)


METHOD = Method(_NAME, _evaluate, without(allowed=("renewal arrivals",)), _stated_cases)
