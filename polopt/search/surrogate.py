"""The analytic score of a design, cached, and corrected by what simulation has shown."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polopt.analytic.priority import renewal
from polopt.search.space import Design, Space
from polopt.system import capacity
from polopt.system.judging import Judge, Outcome, Performance, System
from polopt.system.ring import Ring
from polopt.system.workers import Workers

Views = tuple[Performance, ...]
"""A design's performance at each of the judge's loads."""

_TOLERANCE = 1e-5
_MOST_CACHED_NUMBERS = 20_000_000


def evaluation_cost(size: int) -> float:
    """Roughly the seconds that one prediction takes. Budgets use it so as not to read a clock."""
    return 1.5e-4 + 4e-7 * size**2


def predict(system: System) -> Performance:
    """The default method's figures, with no result object built. `late` awaits a `Correction`."""
    zeros = np.zeros(len(system.names))
    if not isinstance(system, Ring):
        wait = np.where(system.active, renewal.waits(system), 0.0)
        return Performance(wait, zeros, zeros, overload=float(np.isinf(wait).sum()))
    from polopt.analytic.closure.solve import solve

    solution = solve(system, _TOLERANCE)
    wait, overload = solution.wait, 0.0
    if not np.isfinite(wait).all():
        wait = np.where(np.isnan(wait), math.inf, wait)
        unstable = np.isinf(wait)
        with np.errstate(all="ignore"):
            used = system.rates * solution.cycle / capacity.capacities(system)
        overload = float(np.clip(np.nan_to_num(used[unstable], nan=1e3), 1, 1e3).sum())
    return Performance(wait, np.nan_to_num(solution.loss), zeros, solution.cycle, overload)


def _predict_all(loads: Sequence[float], systems: Sequence[System]) -> list[Views]:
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
        Correction().applied(system, each) for each in _predict_all(judge.loads, [system])[0]
    )


class Surrogate:
    """Scores the designs of a space. Variants with another judge or correction share the cache."""

    def __init__(self, space: Space, judge: Judge, workers: Workers) -> None:
        self.space, self.judge, self._workers = space, judge, workers
        self.corrections = (Correction(),) * len(judge.loads)
        self._predictions: dict[Design, Views] = {}
        self._outcomes: dict[Design, Outcome] = {}

    def variant(
        self, judge: Judge | None = None, corrections: Sequence[Correction] = ()
    ) -> Surrogate:
        other = copy.copy(self)
        other.judge, other.corrections = judge or self.judge, tuple(corrections) or self.corrections
        other._outcomes = {}
        return other

    def _fill(self, systems: dict[Design, System]) -> None:
        missing = [design for design in systems if design not in self._predictions]
        size = max(1, round(5e-3 / evaluation_cost(len(self.space.names))))
        chunks = [
            [systems[d] for d in missing[at : at + size]] for at in range(0, len(missing), size)
        ]
        job = partial(_predict_all, self.judge.loads)
        done = self._workers.map(job, chunks) if len(chunks) > 1 else map(job, chunks)
        self._predictions.update(
            zip(missing, (views for chunk in done for views in chunk), strict=True)
        )

    def outcomes(self, designs: Sequence[Design]) -> list[Outcome]:
        if len(self._predictions) * (8 * len(self.space.names) + 200) > _MOST_CACHED_NUMBERS:
            self._predictions.clear()
            self._outcomes.clear()
        systems = {
            d: self.space.system(d) for d in dict.fromkeys(designs) if d not in self._outcomes
        }
        self._fill(systems)
        for design, system in systems.items():
            pairs = zip(self.corrections, self._predictions[design], strict=True)
            views = [correction.applied(system, seen) for correction, seen in pairs]
            self._outcomes[design] = self.judge.outcome(system, views)
        return [self._outcomes[design] for design in designs]

    def ranked(self, designs: Sequence[Design]) -> list[Design]:
        """Distinct designs, the best first."""
        merits = dict(zip(designs, (each.merit for each in self.outcomes(designs)), strict=True))
        return sorted(merits, key=merits.__getitem__)
