"""Bertsimas and Mourtzinou, "Multiclass queueing systems in heavy traffic", sections 3 and 4.

FCFS waits are (35). A strict order's are differences of the set function, (38)-(40):
r_i W_i = b(i and those above) - b(those above). `renewal.py` gives the formula behind both.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from polopt.analytic.method import Method, withhold_negative
from polopt.analytic.priority.common import first_come_first_served, preempts, priority_result
from polopt.analytic.priority.renewal import fcfs_within
from polopt.analytic.priority.transforms import DistributionalLaws
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality, Result
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError, listed

_NAME = "bertsimas-mourtzinou"
_MOST_CLASSES_INVERTED = 50


def _waits_within(classes: Classes, sets: Bools) -> Floats:
    residuals = (sets if preempts(classes) else np.ones_like(sets)) @ classes.residuals
    excess = classes.services * (classes.arrival_scvs - 1) / 2
    return fcfs_within(classes.loads, sets, residuals, excess)


def set_function(classes: Classes, sets: Bools) -> Floats:
    """b(A) for each row of `sets`."""
    return np.asarray((sets * _waits_within(classes, sets)) @ classes.loads)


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
            f"At {listed(names)} the heavy-traffic transform is not that of a distribution, so "
            "some percentiles or queue-length distributions are left out."
        )
    return result


def _evaluate(classes: Classes) -> Result:
    size, rule = len(classes.names), classes.rule
    quality: Quality = "approximate" if classes.renewal.any() else "exact"
    warnings = []
    if quality != "exact" and classes.loads.sum() < 0.8:
        warnings.append("This is a heavy-traffic formula; at this load the default is closer.")
    if not first_come_first_served(classes):
        wait = _waits_within(classes, np.ones((1, size), dtype=bool))[0]
        result = priority_result(classes, _NAME, quality, wait)
        if size <= _MOST_CLASSES_INVERTED:
            result = _with_distributions(classes, result)
        else:
            warnings.append("With so many classes, ask polopt.DistributionalLaws for percentiles.")
        return withhold_negative(result.warned(*warnings))
    wait = np.zeros(size)
    for order, probability in zip(rule.orders, rule.probabilities, strict=True):
        sets = np.argsort(order) <= np.arange(size)[:, None]
        gained = np.diff(set_function(classes, sets), prepend=0.0)
        wait[order] += probability * gained / np.maximum(classes.loads[order], 1e-300)
    exponential = all(time.scv == 1 and not time.is_discrete for time in classes.service_times)
    if preempts(classes) and not exponential:
        quality = "approximate"
        warnings.append("Under preemption, (38) conserves waits only with exponential service.")
    return withhold_negative(priority_result(classes, _NAME, quality, wait).warned(*warnings))


def _stated_cases(classes: Classes) -> str | None:
    if not 0 < classes.loads.sum() < 1 - 1e-12:
        return "a load above 0 and below 1"
    if not first_come_first_served(classes):
        return None
    if not classes.rule.is_strict:
        return "FCFS, a strict order or a mix of orders"
    services = {classes.service_times[index] for index in np.flatnonzero(classes.active)}
    simple = classes.active.sum() <= 2 or len(services) == 1
    if simple or classes.preemptive or not classes.renewal.any():
        return None
    return "one of the cases of Theorem 8: preemption, one service time for all, or two classes"


METHOD = Method(_NAME, _evaluate, _stated_cases)
