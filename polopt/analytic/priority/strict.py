"""Strict orders with Poisson events, and mixes of them drawn afresh at each busy period.

Beside the package's notation, for class i,

    h      is the load of the classes above it, and h' = h + r_i
    R'     is the part of R0 from the class and those above it
    E      is their sum of r_j e_j

Then

    Cobham             W_i = (R0 + E) / ((1 - h) (1 - h')) + e_i / (1 - h)
    preemptive-resume  W_i = (R' + E) / ((1 - h) (1 - h')) + (e_i + b_i h) / (1 - h)

Busy periods do not depend on the order, so a mix's waits are the weighted mean of its orders'.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.priority.common import FULL_LOAD, TINY, batch_excess
from polopt.analytic.priority.servers import Pool
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats, Ints


def found_work(classes: Classes) -> tuple[float, Floats]:
    """Return the two parts of the work that an arrival finds: R0 + E, or R' + E under preemption.

    The first is found under any order. The second is what each class adds to it, for itself and
    for the classes below it.
    """
    batch_work = classes.loads * batch_excess(classes)
    if classes.preemptive:
        return 0.0, batch_work + classes.residuals
    return float(classes.residuals.sum()), batch_work


def wait_below(
    classes: Classes,
    index: int | slice | Ints,
    load_above: float | Floats,
    residual: float | Floats,
) -> Floats:
    """Return the wait of a class that goes after this much load; infinite if it overflows.

    `residual` is the work that it finds, made up from the parts that `found_work` gives.
    """
    if classes.servers > 1:
        pool = Pool.of(classes)
        share = 1 / classes.servers
        return pool.waits(wait_below(pool.classes, index, load_above * share, residual * share))
    load_with_class = load_above + classes.loads[index]
    own_work = batch_excess(classes)[index]
    if classes.preemptive:
        own_work = own_work + classes.services[index] * load_above
    with np.errstate(divide="ignore", invalid="ignore"):
        wait = (residual / (1 - load_with_class) + own_work) / (1 - load_above)
    return np.where(load_with_class < FULL_LOAD, wait, math.inf)


def _in_file_order(orders: Ints, ranked: Floats) -> Floats:
    """Return values that are listed by rank, a row for each order, in file order instead."""
    values = np.empty(orders.shape)
    np.put_along_axis(values, orders, ranked, axis=1)
    return values


def loads_above(classes: Classes, orders: Ints) -> Floats:
    """Return h for each class, a row for each order."""
    loads = classes.loads[orders]
    return _in_file_order(orders, np.cumsum(loads, axis=1) - loads)


def order_waits(classes: Classes, orders: ArrayLike) -> Floats:
    """Return each class's wait, a row for each order."""
    rows = np.atleast_2d(np.asarray(orders, dtype=np.int64))
    loads = classes.loads[rows]
    above = np.cumsum(loads, axis=1) - loads
    _, added_work = found_work(classes)
    residual = np.cumsum(added_work[rows], axis=1)
    if not classes.preemptive:
        # In overload R0 counts only the share of each class that this order serves.
        served = np.clip(classes.servers - above, 0, loads) / np.maximum(loads, TINY)
        residual += (served * classes.residuals[rows]).sum(axis=1, keepdims=True)
    return _in_file_order(rows, wait_below(classes, rows, above, residual))


def influence(classes: Classes, orders: Ints, sources: Ints) -> Floats:
    """Return how each wait on one server grows with e_j, by order, class and j among `sources`."""
    above = loads_above(classes, orders)
    with_class = above + classes.loads
    stable = with_class < FULL_LOAD
    # An unstable class's figures are not used, so it is given divisors of 1.
    spare_above = np.where(stable, 1 - above, 1.0)[..., None]
    spare_with_class = np.where(stable, 1 - with_class, 1.0)[..., None]
    ranks = np.argsort(orders, axis=1)
    not_below = ranks[:, None, sources] <= ranks[..., None]
    itself = np.arange(len(classes.names))[:, None] == sources
    through_shared_work = not_below * classes.loads[sources] / spare_with_class
    return np.asarray((through_shared_work + itself) / spare_above)


def waits(classes: Classes) -> Floats:
    """Return each class's mean wait under the classes' own order, or mix of orders."""
    rule = classes.rule
    return np.asarray((rule.probabilities[:, None] * order_waits(classes, rule.orders)).sum(axis=0))
