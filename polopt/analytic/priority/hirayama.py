"""Hirayama's multiclass M/G/1 queue with groups admitted one at a time or through a gate.

Beside the package's notation, for class c of group j,

    R_c    is its mean wait in the waiting room, and G_c that behind the gate
    h      is the load of the groups above j
    F      is R0 + the sum over all d of r_d G_d: the mean work in service and behind the gate

Conditioning on what an arrival finds gives his (5.19) and (5.20) as

    (1 - h) R_c = F + sum over d in higher groups of r_d R_d
                  + (if j admits one at a time) e_c + sum over d in j of r_d R_d
    G_c = 0                                                                    one at a time
    G_c = e_c + sum over d in j of r_d R_d                                     gated, FCFS
    G_c = e_c + sum over d <= c in j of r_d R_d + R_c sum over d < c of r_d    gated, by priority

The terms e_c, for batches, are not in the paper.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.priority.common import FULL_LOAD, batch_excess, residual_service, where_active
from polopt.analytic.priority.servers import Pool
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats


def _waits_given(classes: Classes, admitted: float, excess: Floats) -> tuple[Floats, Floats]:
    """Return R and G with `admitted` as F, for each column of `excess` as e.

    Both are 0 in the groups that overflow.
    """
    rule = classes.rule
    order = rule.orders[0]
    all_loads = classes.loads
    room = np.zeros(excess.shape)
    gate = np.zeros(excess.shape)
    load_above = 0.0
    work_ahead = np.full(excess.shape[1], admitted)  # F + the higher groups' sum of r_d R_d
    for span in rule.spans():
        members = order[span]
        loads = all_loads[members]
        batch_work = excess[members]
        group_load = loads.sum()
        if load_above + group_load >= FULL_LOAD:
            break
        if rule.gated[span.start]:
            # A gate admits the whole group at once, so its classes share one R.
            room_wait = work_ahead / (1 - load_above)
            room[members] = room_wait
            # By priority, the loads over d <= c and over d < c are added.
            load_ahead = 2 * np.cumsum(loads) - loads if rule.ranked[span.start] else group_load
            gate[members] = np.outer(load_ahead, room_wait) + batch_work
        else:
            # Weighting the group's equations by r_c and adding them gives its sum of r_d R_d.
            spare_load = 1 - load_above - group_load
            group_work = (group_load * work_ahead + loads @ batch_work) / spare_load
            room[members] = (work_ahead + group_work + batch_work) / (1 - load_above)
        load_above = load_above + group_load
        work_ahead = work_ahead + loads @ room[members]
    return room, gate


def _solve(classes: Classes, residual: float, excess: Floats) -> tuple[Floats, Floats]:
    """Return R and G with `residual` as R0, for each column of `excess` as e.

    Both are linear in F, so their values at F = 0 and their slopes turn F's definition into one
    linear equation.
    """
    loads = classes.loads
    room, gate = _waits_given(classes, 0.0, excess)
    room_slope, gate_slope = _waits_given(classes, 1.0, np.zeros((len(loads), 1)))
    admitted = (residual + loads @ gate) / (1 - loads @ gate_slope)
    # Only a group that overflows has a slope of 0.
    room = np.where(room_slope > 0, room + admitted * room_slope, math.inf)
    return room, gate + admitted * gate_slope


def linear_waits(classes: Classes, residual: float, excess: Floats) -> Floats:
    """Return the waits on one server with `residual` as R0, and each column of `excess` as e."""
    room, gate = _solve(classes, residual, excess)
    return room + gate


def split_waits(classes: Classes) -> tuple[Floats, Floats]:
    """Return R and G on one server."""
    residual = residual_service(classes, classes.rule.orders[0])
    room, gate = _solve(classes, residual, batch_excess(classes)[:, None])
    return room[:, 0], gate[:, 0]


def waits(classes: Classes) -> Floats:
    """Return each class's mean wait, with several servers pooled into one."""
    pool = Pool.of(classes)
    room, gate = split_waits(pool.classes)
    return pool.waits(room + gate)


def columns(classes: Classes) -> dict[str, Floats]:
    """Return a result's mean waits and mean numbers on each side of the gate."""
    room, gate = split_waits(classes)
    stable = classes.stable()
    room = np.where(stable, room, math.inf)
    gate = np.where(stable, gate, math.inf)
    return {
        "wait_before_gate": where_active(classes, room),
        "wait_behind_gate": where_active(classes, gate),
        "number_before_gate": classes.rates * np.where(classes.active, room, 0.0),
        "number_behind_gate": classes.rates * np.where(classes.active, gate, 0.0),
    }
