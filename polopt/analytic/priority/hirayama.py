"""Hirayama's multiclass M/G/1 queue with groups admitted one at a time or through a gate.

Class c of group j waits R_c in the waiting room and G_c behind the gate. With h the load of the
groups above j, conditioning on what an arrival finds gives his (5.19) and (5.20) as

    (1 - h) R_c = R0 + sum over all d of r_d G_d + sum over d in higher groups of r_d R_d
                  + (if j admits one at a time) e_c + sum over d in j of r_d R_d
    G_c = 0                                                                    one at a time
    G_c = e_c + sum over d in j of r_d R_d                                     gated, FCFS
    G_c = e_c + sum over d <= c in j of r_d R_d + R_c sum over d < c of r_d    gated, by priority

The terms e_c, for batches, are not in the paper.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.priority.common import FULL_LOAD, batch_excess, residual_service
from polopt.analytic.priority.servers import Pool
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats


def _given(classes: Classes, admitted: float, excess: Floats) -> tuple[Floats, Floats]:
    """R and G for each column of `excess` as e, if an arrival finds this much work in service and
    behind the gate. They are 0 in the groups that overflow."""
    rule = classes.rule
    order = classes.rule.orders[0]
    all_loads = classes.loads
    room = np.zeros(excess.shape)
    gate = np.zeros(excess.shape)
    above = 0.0
    found = np.full(excess.shape[1], admitted)
    for span in rule.spans():
        members = order[span]
        loads = all_loads[members]
        own = excess[members]
        load = loads.sum()
        if above + load >= FULL_LOAD:
            break
        if rule.gated[span.start]:
            room[members] = each = found / (1 - above)
            ahead = 2 * np.cumsum(loads) - loads if rule.ranked[span.start] else load
            gate[members] = np.outer(ahead, each) + own
        else:
            queued = (load * found + loads @ own) / (1 - above - load)
            room[members] = (found + queued + own) / (1 - above)
        above = above + load
        found = found + loads @ room[members]
    return room, gate


def _solved(classes: Classes, residual: float, excess: Floats) -> tuple[Floats, Floats]:
    """R and G. Both are linear in F = R0 + sum(r G), which fixes F."""
    loads = classes.loads
    room, gate = _given(classes, 0.0, excess)
    room_slope, gate_slope = _given(classes, 1.0, np.zeros((len(loads), 1)))
    admitted = (residual + loads @ gate) / (1 - loads @ gate_slope)
    room = np.where(room_slope > 0, room + admitted * room_slope, math.inf)
    return room, gate + admitted * gate_slope


def linear_waits(classes: Classes, residual: float, excess: Floats) -> Floats:
    """The waits on one server for this R0, and for each column of `excess` as e."""
    room, gate = _solved(classes, residual, excess)
    return room + gate


def split_waits(classes: Classes) -> tuple[Floats, Floats]:
    """R and G on one server, in file order."""
    residual = residual_service(classes, classes.rule.orders[0])
    room, gate = _solved(classes, residual, batch_excess(classes)[:, None])
    return room[:, 0], gate[:, 0]


def waits(classes: Classes) -> Floats:
    pool = Pool.of(classes)
    room, gate = split_waits(pool.classes)
    return pool.waits(room + gate)


def columns(classes: Classes) -> dict[str, Floats]:
    """The mean waits and numbers on each side of the gate."""
    room, gate = (np.where(classes.stable(), part, math.inf) for part in split_waits(classes))
    blank = np.where(classes.active, 1.0, math.nan)
    return {
        "wait_before_gate": room * blank,
        "wait_behind_gate": gate * blank,
        "number_before_gate": classes.rates * np.where(classes.active, room, 0.0),
        "number_behind_gate": classes.rates * np.where(classes.active, gate, 0.0),
    }
