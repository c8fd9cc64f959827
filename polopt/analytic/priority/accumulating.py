"""Kleinrock's accumulating priority, in tiers, with FCFS as its case of equal slopes.

The server takes the largest slope x time waited. Within a tier, with the slopes c ascending, h the
load of the tiers above, h' that load with the tier's own, and E the sum of r_j e_j over both,

    W_p (1 - h - sum over i > p of r_i (1 - c_p / c_i))
        = (R0 + E) / (1 - h') + e_p - sum over i < p of r_i W_i (1 - c_i / c_p).
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.priority.common import FULL_LOAD, batch_excess, residual_service
from polopt.analytic.priority.servers import Pool
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats


def passing_loads(classes: Classes) -> Floats:
    """The load of the later arrivals who pass a waiting customer of each class."""
    rule = classes.rule
    order = classes.rule.orders[0]
    result = np.empty(len(order))
    above = 0.0
    for span in rule.spans():
        members = order[span][np.argsort(-rule.slopes[order[span]], kind="stable")]
        loads = classes.loads[members]
        slopes = rule.slopes[members]
        result[members] = above + np.cumsum(loads) - slopes * np.cumsum(loads / slopes)
        above += loads.sum()
    return result


def linear_waits(classes: Classes, residual: float, excess: Floats) -> Floats:
    """The waits on one server for this R0, and for each column of `excess` as e."""
    rule = classes.rule
    order = classes.rule.orders[0]
    loads = classes.loads
    passing = passing_loads(classes)
    found = np.full(excess.shape[1:], residual)
    down_to = 0.0
    result = np.full(excess.shape, math.inf)
    for span in rule.spans():
        members = order[span][np.argsort(rule.slopes[order[span]], kind="stable")]
        down_to += loads[members].sum()
        found += loads[members] @ excess[members]
        if down_to >= FULL_LOAD:
            break
        shared = found / (1 - down_to)
        slower_work = 0.0
        slower_urgency = 0.0
        for index in members:
            passed = slower_work - slower_urgency / rule.slopes[index]
            result[index] = (shared + excess[index] - passed) / (1 - passing[index])
            slower_work += loads[index] * result[index]
            slower_urgency += loads[index] * result[index] * rule.slopes[index]
    return result


def waits(classes: Classes) -> Floats:
    pool = Pool.of(classes)
    residual = residual_service(pool.classes, classes.rule.orders[0])
    return pool.waits(linear_waits(pool.classes, residual, batch_excess(classes)))
