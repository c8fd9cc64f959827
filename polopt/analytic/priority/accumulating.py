"""Kleinrock's accumulating priority, in tiers, with FCFS as its case of equal slopes.

Within a tier the server takes the customer with the largest slope x time waited. Beside the
package's notation,

    c_i    is the slope of class i; a tier's classes are numbered by ascending slope
    h      is the load of the tiers above, and h' that load with the tier's own
    E      is the sum of r_j e_j over the tier and those above

Then the waits follow one by one, from the lowest slope up:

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
    """Return the load of the later arrivals who pass a waiting customer of each class.

    For class p that is h + the sum over i > p of r_i (1 - c_p / c_i).
    """
    rule = classes.rule
    order = rule.orders[0]
    passing = np.empty(len(order))
    load_above = 0.0
    for span in rule.spans():
        tier = order[span]
        steepest_first = tier[np.argsort(-rule.slopes[tier], kind="stable")]
        loads = classes.loads[steepest_first]
        slopes = rule.slopes[steepest_first]
        passing[steepest_first] = load_above + np.cumsum(loads) - slopes * np.cumsum(loads / slopes)
        load_above += loads.sum()
    return passing


def linear_waits(classes: Classes, residual: float, excess: Floats) -> Floats:
    """Return the waits on one server with `residual` as R0, and each column of `excess` as e.

    They are infinite in the first tier that overflows and in those below it.
    """
    rule = classes.rule
    order = rule.orders[0]
    loads = classes.loads
    passing = passing_loads(classes)
    work_found = np.full(excess.shape[1:], residual)  # R0 + E
    load_so_far = 0.0  # h'
    mean_waits = np.full(excess.shape, math.inf)
    for span in rule.spans():
        tier = order[span]
        flattest_first = tier[np.argsort(rule.slopes[tier], kind="stable")]
        load_so_far += loads[flattest_first].sum()
        work_found += loads[flattest_first] @ excess[flattest_first]
        if load_so_far >= FULL_LOAD:
            break
        shared_wait = work_found / (1 - load_so_far)
        # The sum over i < p is split in two running sums, so that a tier takes one pass.
        slower_work = 0.0  # of r_i W_i
        slower_urgency = 0.0  # of r_i W_i c_i
        for index in flattest_first:
            work_passed = slower_work - slower_urgency / rule.slopes[index]
            mean_waits[index] = (shared_wait + excess[index] - work_passed) / (1 - passing[index])
            slower_work += loads[index] * mean_waits[index]
            slower_urgency += loads[index] * mean_waits[index] * rule.slopes[index]
    return mean_waits


def waits(classes: Classes) -> Floats:
    """Return each class's mean wait, with several servers pooled into one."""
    pool = Pool.of(classes)
    residual = residual_service(pool.classes, classes.rule.orders[0])
    return pool.waits(linear_waits(pool.classes, residual, batch_excess(classes)))
