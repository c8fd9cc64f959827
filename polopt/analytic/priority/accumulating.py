"""Kleinrock's accumulating priority, in tiers, with FCFS as its case of equal slopes.

The server takes the largest slope x time waited. Within a tier, with the slopes c ascending, h the
load of the tiers above and h' that load with the tier's own,

    W_p (1 - h - sum over i > p of r_i (1 - c_p / c_i))
        = R0 / (1 - h') - sum over i < p of r_i W_i (1 - c_i / c_p).
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.method import Assumption, Method
from polopt.analytic.priority.common import (
    first_come_first_served,
    no_gates,
    no_preemption,
    one_order,
    poisson,
    priority_result,
    residual_service,
)
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Floats


def waits(classes: Classes) -> Floats:
    order = classes.rule.orders[0]
    residual, above = residual_service(classes, order), 0.0
    result = np.full(len(order), math.inf)
    for span in classes.rule.spans():
        members = order[span][np.argsort(classes.rule.slopes[order[span]], kind="stable")]
        loads, slopes = classes.loads[members], classes.rule.slopes[members]
        spare = 1 - above - loads.sum()
        if spare <= 1e-12:
            break
        found = np.zeros(len(members))
        for p, slope in enumerate(slopes):
            overtaking = loads[p + 1 :] @ (1 - slope / slopes[p + 1 :])
            overtaken = (loads[:p] * found[:p]) @ (1 - slopes[:p] / slope)
            found[p] = (residual / spare - overtaken) / (1 - above - overtaking)
        result[members] = found
        above += loads.sum()
    return result


def _method(name: str, *needs: Assumption[Classes]) -> Method[Classes]:
    def evaluate(classes: Classes) -> Result:
        return priority_result(classes, name, "exact", waits(classes))

    return Method(name, evaluate, poisson, no_preemption, one_order, no_gates, *needs)


FCFS = _method("fcfs", first_come_first_served)
ACCUMULATING = _method("accumulating")
