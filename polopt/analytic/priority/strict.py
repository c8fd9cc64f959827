"""Strict orders with Poisson arrivals, and mixes of them drawn afresh at each busy period.

With h the load above a class and h' = h + r_i,

    Cobham             W_i = R0 / ((1 - h) (1 - h'))
    preemptive-resume  W_i = R' / ((1 - h) (1 - h')) + b_i h / (1 - h)

where R' is the part of R0 from the class and those above it. Busy periods do not depend on the
order, so a mix's waits are the weighted mean of its orders' waits.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.analytic.method import Method
from polopt.analytic.priority.common import (
    no_preemption,
    poisson,
    priority_result,
    strict_orders,
)
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Floats


def wait_below(classes: Classes, index: Any, load_above: Any, residual: Any) -> Floats:
    """The wait of a class under this much load. `residual` is R0, or R' under preemption."""
    spare = 1 - load_above - classes.loads[index]
    with np.errstate(divide="ignore", invalid="ignore"):
        wait = residual / ((1 - load_above) * spare)
        if classes.preemptive:
            wait = wait + classes.services[index] * load_above / (1 - load_above)
    return np.where(spare > 1e-12, wait, math.inf)


def order_waits(classes: Classes, orders: Any) -> Floats:
    """The waits in file order, a row for each order."""
    orders = np.atleast_2d(orders)
    loads = classes.loads[orders]
    if classes.preemptive:
        residual: Any = np.cumsum(classes.residuals[orders], axis=1)
    else:
        carried = np.clip(1 - np.cumsum(loads, axis=1) + loads, 0, loads) / np.maximum(
            loads, 1e-300
        )
        residual = (carried * classes.residuals[orders]).sum(axis=1, keepdims=True)
    ranked = wait_below(classes, orders, np.cumsum(loads, axis=1) - loads, residual)
    waits = np.empty(orders.shape)
    np.put_along_axis(waits, orders, ranked, axis=1)
    return waits


def waits(classes: Classes) -> Floats:
    rule = classes.rule
    return np.asarray((rule.probabilities[:, None] * order_waits(classes, rule.orders)).sum(axis=0))


def _evaluate(classes: Classes) -> Result:
    name = "preemptive-resume" if classes.preemptive else "cobham"
    return priority_result(classes, name, "exact", waits(classes))


def _preemption(classes: Classes) -> str | None:
    return None if classes.preemptive else "preemptive = true"


COBHAM = Method("cobham", _evaluate, poisson, strict_orders, no_preemption)
PREEMPTIVE_RESUME = Method("preemptive-resume", _evaluate, poisson, strict_orders, _preemption)
