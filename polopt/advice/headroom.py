"""How far traffic can grow before a cap or stability fails."""

from __future__ import annotations

import math

import numpy as np

from polopt.advice.findings import Curve, Failure, Headroom, Violation
from polopt.advice.judging import Judge, Performance, objective_value
from polopt.advice.prediction import Correction, predict
from polopt.arrays.system import System

# A system that carries a thousand times its traffic is taken never to fail.
_FURTHEST = 1000.0
# Headroom is printed in whole percent, so the bisection stops at a fifth of one.
_RESOLUTION = 2e-3
_CURVE_POINTS = 16


def headroom(system: System, correction: Correction) -> Headroom:
    """By bisection on the surrogate, corrected at today's traffic.

    The curve follows the mean wait and the loss up to about the point of failure.
    """
    judge = Judge(("mean_wait",))

    def at(factor: float) -> Performance:
        return correction.applied(system, predict(system.scaled(factor)))

    def failures(factor: float) -> list[Violation]:
        return [each for each in judge.violations(system, [at(factor)]) if each.queue is not None]

    load = float(system.loads.sum())
    low, high = (0.0, 1.0) if failures(1.0) else (1.0, min(max(2 / (load or 1), 2), _FURTHEST))
    failed = failures(high)
    while failed and high - low > _RESOLUTION * high and high > 1 / _FURTHEST:
        middle = (low + high) / 2
        if found := failures(middle):
            high, failed = middle, found
        else:
            low = middle
    factors = np.linspace(0.5 * min(max(low, 0.1), 1), max(1.05 * high, 1.05), _CURVE_POINTS)
    views = [at(factor) for factor in factors]
    waits, losses = (
        [objective_value(key, system, seen) for seen in views] for key in ("mean_wait", "loss")
    )
    return Headroom(
        growth=low - 1 if failed else math.inf,
        limited_by=Failure(key=failed[0].key, queue=failed[0].queue) if failed else None,
        quality="approximate",
        curve=Curve(traffic=factors, mean_wait=waits, loss=losses),
    )
