"""Strict orders with Poisson events, and mixes of them drawn afresh at each busy period.

With h the load above a class and h' = h + r_i,

    Cobham             W_i = (R0 + E) / ((1 - h) (1 - h')) + e_i / (1 - h)
    preemptive-resume  W_i = (R' + E) / ((1 - h) (1 - h')) + (e_i + b_i h) / (1 - h)

where R' is the part of R0 from the class and those above it, and E is their sum of r_j e_j. Busy
periods do not depend on the order, so a mix's waits are the weighted mean of its orders' waits.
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
    """The numerator above: what it holds under any order, and what each class adds to it for
    itself and those below."""
    batches = classes.loads * batch_excess(classes)
    if classes.preemptive:
        return 0.0, batches + classes.residuals
    return float(classes.residuals.sum()), batches


def wait_below(
    classes: Classes,
    index: int | slice | Ints,
    load_above: float | Floats,
    residual: float | Floats,
) -> Floats:
    """The wait of a class under this much load. `residual` is the numerator of `found_work`."""
    if classes.servers > 1:
        pool = Pool.of(classes)
        share = 1 / classes.servers
        return pool.waits(wait_below(pool.classes, index, load_above * share, residual * share))
    down_to = load_above + classes.loads[index]
    own = batch_excess(classes)[index]
    if classes.preemptive:
        own = own + classes.services[index] * load_above
    with np.errstate(divide="ignore", invalid="ignore"):
        wait = (residual / (1 - down_to) + own) / (1 - load_above)
    return np.where(down_to < FULL_LOAD, wait, math.inf)


def _in_file_order(orders: Ints, ranked: Floats) -> Floats:
    values = np.empty(orders.shape)
    np.put_along_axis(values, orders, ranked, axis=1)
    return values


def loads_above(classes: Classes, orders: Ints) -> Floats:
    """h in file order, a row for each order."""
    loads = classes.loads[orders]
    return _in_file_order(orders, np.cumsum(loads, axis=1) - loads)


def order_waits(classes: Classes, orders: ArrayLike) -> Floats:
    """The waits in file order, a row for each order."""
    rows = np.atleast_2d(np.asarray(orders, dtype=np.int64))
    loads = classes.loads[rows]
    above = np.cumsum(loads, axis=1) - loads
    residual = np.cumsum(found_work(classes)[1][rows], axis=1)
    if not classes.preemptive:
        served = np.clip(classes.servers - above, 0, loads) / np.maximum(loads, TINY)
        residual += (served * classes.residuals[rows]).sum(axis=1, keepdims=True)
    return _in_file_order(rows, wait_below(classes, rows, above, residual))


def influence(classes: Classes, orders: Ints, sources: Ints) -> Floats:
    """How each wait on one server grows with e_j, by order, class and j among `sources`."""
    above = loads_above(classes, orders)
    places = np.argsort(orders, axis=1)
    stable = above + classes.loads < FULL_LOAD
    left, spare = (np.where(stable, 1 - h, 1.0)[..., None] for h in (above, above + classes.loads))
    ahead = places[:, None, sources] <= places[..., None]
    itself = np.arange(len(classes.names))[:, None] == sources
    return np.asarray((ahead * classes.loads[sources] / spare + itself) / left)


def waits(classes: Classes) -> Floats:
    rule = classes.rule
    return np.asarray((rule.probabilities[:, None] * order_waits(classes, rule.orders)).sum(axis=0))
