"""Hirayama's multiclass M/G/1 queue with groups admitted one at a time or through a gate.

Class c of group j waits R_c in the waiting room and G_c behind the gate. With h the load of the
groups above j, conditioning on what an arrival finds gives his (5.19) and (5.20) as

    (1 - h) R_c = R0 + sum over all d of r_d G_d + sum over d in higher groups of r_d R_d
                  + (if j admits one at a time) sum over d in j of r_d R_d
    G_c = 0                                                                  one at a time
    G_c = sum over d in j of r_d R_d                                         gated, FCFS
    G_c = sum over d <= c in j of r_d R_d + R_c sum over d < c in j of r_d   gated, by priority

R is the same throughout a group, so the unknowns are one for each group.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.method import Method
from polopt.analytic.priority.common import (
    no_preemption,
    one_order,
    poisson,
    priority_result,
    residual_service,
)
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Floats


def split_waits(classes: Classes) -> tuple[Floats, Floats]:
    """R and G in file order.

    With F = R0 + sum(r G), each R is a multiple of F that follows from the groups above it.
    """
    rule, order = classes.rule, classes.rule.orders[0]
    room, gate = np.full(len(order), math.inf), np.zeros(len(order))
    above = queued_above = behind_gates = 0.0
    for span in rule.spans():
        members = order[span]
        loads = classes.loads[members]
        load = loads.sum()
        if above + load >= 1 - 1e-12:
            break
        gated = rule.gated[span.start]
        room[members] = each = (1 + queued_above) / (1 - above - (0.0 if gated else load))
        if gated:
            gate[members] = each * (
                2 * np.cumsum(loads) - loads if rule.ranked[span.start] else load
            )
        above, queued_above = above + load, queued_above + load * each
        behind_gates += loads @ gate[members]
    found = residual_service(classes, order) / (1 - behind_gates)
    return room * (found or 1.0), gate * found


def waits(classes: Classes) -> Floats:
    room, gate = split_waits(classes)
    return room + gate


def _evaluate(classes: Classes) -> Result:
    room, gate = (np.where(classes.stable(), part, math.inf) for part in split_waits(classes))
    blank = np.where(classes.active, 1.0, math.nan)
    return priority_result(
        classes,
        "hirayama",
        "exact",
        room + gate,
        wait_before_gate=room * blank,
        wait_behind_gate=gate * blank,
        number_before_gate=classes.rates * np.where(classes.active, room, 0.0),
        number_behind_gate=classes.rates * np.where(classes.active, gate, 0.0),
    )


def _no_slopes(classes: Classes) -> str | None:
    return "no accumulating priority" if np.ptp(classes.rule.slopes) else None


METHOD = Method("hirayama", _evaluate, poisson, no_preemption, one_order, _no_slopes)
