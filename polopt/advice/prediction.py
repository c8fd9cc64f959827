"""What the default method predicts for a system, and its correction by simulation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polopt.advice.judging import Judge, Performance
from polopt.analytic.priority import renewal
from polopt.arrays import capacity
from polopt.arrays.ring import Ring
from polopt.arrays.system import System

Views = tuple[Performance, ...]
"""A design's performance at each of the judge's loads."""

_TOLERANCE = 1e-5


def predict(system: System) -> Performance:
    """The default method's figures, with no result object built. `late` awaits a `Correction`."""
    zeros = np.zeros(len(system.names))
    if not isinstance(system, Ring):
        wait = np.where(system.active, renewal.waits(system), 0.0)
        return Performance(wait, zeros, zeros, overload=float(np.isinf(wait).sum()))
    from polopt.analytic.polling.closure.solve import solve

    solution = solve(system, _TOLERANCE)
    wait, overload = solution.wait, 0.0
    if not np.isfinite(wait).all():
        wait = np.where(np.isnan(wait), math.inf, wait)
        unstable = np.isinf(wait)
        with np.errstate(all="ignore"):
            used = system.rates * solution.cycle / capacity.capacities(system)
        overload = float(np.clip(np.nan_to_num(used[unstable], nan=1e3), 1, 1e3).sum())
    return Performance(wait, np.nan_to_num(solution.loss), zeros, solution.cycle, overload)


def predict_all(loads: Sequence[float], systems: Sequence[System]) -> list[Views]:
    return [
        tuple(predict(each if load == 1 else each.scaled(load)) for load in loads)
        for each in systems
    ]


@dataclass(frozen=True, eq=False)
class Correction:
    """Factors for each queue's wait and loss, and k in late share = exp(-k deadline / wait)."""

    wait: Any = 1.0
    loss: Any = 1.0
    tail: Any = 1.0

    @classmethod
    def between(cls, system: System, predicted: Performance, seen: Performance) -> Correction:
        def ratio(top: Any, bottom: Any) -> Any:
            with np.errstate(all="ignore"):
                ratios = top / bottom
            return np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1.0)

        exponent = -np.log(np.clip(seen.late, 1e-7, 1 - 1e-7))
        tail = ratio(exponent * seen.wait, system.stakes.deadline)
        return cls(ratio(seen.wait, predicted.wait), ratio(seen.loss, predicted.loss), tail)

    def applied(self, system: System, predicted: Performance) -> Performance:
        wait, late = predicted.wait * self.wait, predicted.late
        if "max_late" in system.stakes.capped:
            deadline = np.minimum(system.stakes.deadline, 1e300)
            late = np.exp(
                -np.minimum(
                    self.tail * (deadline / np.maximum(wait, 1e-8 * deadline + 1e-300)), 700
                )
            )
        return predicted._replace(
            wait=wait, loss=np.minimum(predicted.loss * self.loss, 1), late=late
        )


def predicted_views(system: System, judge: Judge) -> Views:
    """One system's figures by the surrogate alone."""
    return tuple(
        Correction().applied(system, each) for each in predict_all(judge.loads, [system])[0]
    )
