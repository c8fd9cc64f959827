"""How far traffic can grow before a cap or stability fails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.advice.advice import Violation
from polopt.advice.judging import Judge, Performance, System, objective_value
from polopt.advice.prediction import Correction, predict

_FURTHEST = 1000.0


def headroom(system: System, correction: Correction) -> dict[str, Any]:
    """By bisection on the surrogate, corrected at today's traffic.

    `growth` is a share of today's traffic: negative if something already fails, and infinite if
    nothing ever does. `curve` follows the mean wait and the loss up to about that point.
    """
    judge = Judge(("mean_wait",))

    def at(factor: float) -> Performance:
        return correction.applied(system, predict(system.scaled(factor)))

    def failures(factor: float) -> list[Violation]:
        return [each for each in judge.violations(system, [at(factor)]) if each.queue is not None]

    load = float(system.loads.sum())
    low, high = (0.0, 1.0) if failures(1.0) else (1.0, min(max(2 / (load or 1), 2), _FURTHEST))
    failed = failures(high)
    while failed and high - low > 2e-3 * high and high > 1e-3:
        middle = (low + high) / 2
        if found := failures(middle):
            high, failed = middle, found
        else:
            low = middle
    factors = np.linspace(0.5 * min(max(low, 0.1), 1), max(1.05 * high, 1.05), 16)
    views = [at(factor) for factor in factors]
    return {
        "growth": low - 1 if failed else math.inf,
        "limited_by": {"key": failed[0].key, "queue": failed[0].queue} if failed else None,
        "quality": "approximate",
        "curve": {
            "traffic": factors,
            **{
                key: [objective_value(key, system, seen) for seen in views]
                for key in ("mean_wait", "loss")
            },
        },
    }
