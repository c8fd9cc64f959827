"""How far traffic can grow before a cap or stability fails."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polopt.advice.findings import Curve, Failure, Headroom
from polopt.advice.scoring.figures import Correction, Figures, is_covered
from polopt.advice.scoring.objective import objective_value
from polopt.advice.scoring.predictors import ByMethod, ByRuns
from polopt.advice.scoring.score import Scorer
from polopt.analytic.priority.bounds import first_late
from polopt.arrays import capacity
from polopt.arrays.classes import Classes
from polopt.arrays.system import System, unlisted_feature
from polopt.arrays.times import Bools
from polopt.runtime.workers import Workers
from polopt.simulation.replay import work_over_capacity
from polopt.simulation.simulate import SHORT_RUN_CUSTOMERS

# A system that carries a thousand times its traffic is taken never to fail.
_FURTHEST = 1000.0
# Headroom is printed in whole percent, so the bisection stops at a fifth of one.
_RESOLUTION = 2e-3
_CURVE_POINTS = 16
_FEWEST_STEPS = 5  # that the bisection takes, however late it is
# With any other feature, only the surrogate can tell which queues are stable.
_OF_KNOWN_STABILITY = (
    *("batches", "renewal arrivals", "several servers", "limits", "hold times"),
    *("repeated visits", "address polling", "shared lines"),
)
_SCORER = Scorer(("mean_wait",))


def _stable_by_formula(system: System) -> Bools | None:
    if system.sources.replay:
        return system.lossy | ~system.active | (work_over_capacity(system) < 1)
    if not is_covered(system) or unlisted_feature(system, _OF_KNOWN_STABILITY):
        return None
    if isinstance(system, Classes):
        return system.stable()
    return capacity.lossless_balance(system).stable


def _bisect(
    fails: Callable[[float], Failure | None], highest: float, stop_at: float
) -> tuple[float, float, Failure | None]:
    """The most traffic known to be carried, the least known not to be, and what fails there."""
    low, high = (0.0, 1.0) if fails(1.0) else (1.0, highest)
    failed = fails(high)
    steps = 0
    while failed and high - low > _RESOLUTION * high and high > 1 / _FURTHEST:
        if (steps := steps + 1) > _FEWEST_STEPS and time.monotonic() > stop_at:
            break
        middle = math.sqrt(low * high) or high / 2
        if found := fails(middle):
            high = middle
            failed = found
        else:
            low = middle
    return low, high, failed


class _Growth:
    """A system under multiples of its traffic, by the surrogate corrected to `today`'s figures."""

    def __init__(self, system: System, today: Figures) -> None:
        self._system = system
        self._seen = {1.0: today}
        self._correction = Correction.between(system, self._predicted(system), today)

    @staticmethod
    def _predicted(system: System) -> Figures:
        if is_covered(system):
            return ByMethod.like(system, _SCORER).predict((), [system])[0][0]
        runs = ByRuns.like(system, _SCORER.loads, SHORT_RUN_CUSTOMERS * 2 / 3, seed=0)
        return runs.predict((), [system])[0][0]

    def at(self, factor: float) -> Figures:
        if factor not in self._seen:
            scaled = self._system.scaled(factor)
            self._seen[factor] = self._correction.applied(scaled, self._predicted(scaled))
        return self._seen[factor]

    def _instability(self, factor: float) -> Failure | None:
        stable = _stable_by_formula(self._system.scaled(factor))
        if stable is None or stable.all():
            return None
        # A log overloads its servers as a whole, which shows first where the wait is longest.
        waits = np.nan_to_num(self.at(1.0).wait) if self._system.sources.replay else 0.0
        worst = int(np.argmax(np.where(stable, -1.0, waits)))
        return Failure(key="stability", queue=self._system.names[worst])

    def _failure(self, factor: float) -> Failure | None:
        if unstable := self._instability(factor):
            return unstable
        broken = _SCORER.violations(self._system, (self.at(factor),))
        return next((Failure(key=v.key, queue=v.queue) for v in broken if v.queue), None)

    def limit(self, stop_at: float) -> tuple[float, float, Failure | None]:
        """Where stability has a formula, that narrows the search for nothing."""
        system = self._system
        load = float(system.loads[~system.sources.endless].sum()) / system.servers
        highest = min(max(2 / (load or 1), 2), _FURTHEST)
        if _stable_by_formula(system) is None:
            return _bisect(self._failure, highest, stop_at)
        low, high, failed = _bisect(self._instability, highest, math.inf)
        if not system.stakes.capped:
            return low, high, failed
        return _bisect(self._failure, max(high, 1.0), stop_at)

    def curve(self, low: float, high: float, stop_at: float, workers: Workers) -> Curve:
        """The mean wait and the loss up to about the point of failure, as time allows."""
        wanted = np.linspace(0.5 * min(max(low, 0.1), 1), max(1.05 * high, 1.05), _CURVE_POINTS)
        # Every eighth point first, and then every fourth and so on, so that a few span the range.
        coarse_first = sorted(range(_CURVE_POINTS), key=lambda n: -math.gcd(n, _CURVE_POINTS))
        never = np.full(len(self._system.names), math.inf)
        stakes = replace(self._system.stakes, deadline=never, max_late=never)
        untimed = _Growth(replace(self._system, stakes=stakes), self.at(1.0))  # tails are slow
        figures: dict[float, Figures] = {}
        factors = wanted[coarse_first].tolist()
        workers = workers if stop_at == math.inf else Workers()  # one at a time, by the clock
        for factor, seen in zip(factors, workers.map(untimed.at, factors), strict=True):
            figures[factor] = seen
            if len(figures) > 1 and time.monotonic() > stop_at:
                break
        factors = sorted(figures)
        waits, losses = (
            [objective_value(key, self._system, figures[factor]) for factor in factors]
            for key in ("mean_wait", "loss")
        )
        return Curve(traffic=np.array(factors), mean_wait=waits, loss=losses)


def _of_bus(bus: Classes, stop_at: float) -> Headroom:
    """By the proof alone, which gives no curve of mean waits."""

    def fails(factor: float) -> Failure | None:
        late = first_late(bus.scaled(factor))
        return None if late is None else Failure(key="deadline", queue=bus.names[late])

    low, _, failed = _bisect(fails, min(2 / bus.loads.sum(), _FURTHEST), stop_at)
    curve = Curve(traffic=np.zeros(0), mean_wait=[], loss=[])
    growth = low - 1 if failed else math.inf
    return Headroom(growth=growth, limited_by=failed, quality="approximate", curve=curve)


def headroom(system: System, today: Figures, stop_at: float, workers: Workers) -> Headroom:
    """By bisection. If the clock passes `stop_at` first, the growth is the most that was found
    to be carried, which may be a few percent short."""
    if isinstance(system, Classes) and system.bit_time:
        return _of_bus(system, stop_at)
    growth = _Growth(system, today)
    low, high, failed = growth.limit(stop_at)
    return Headroom(
        growth=low - 1 if failed else math.inf,
        limited_by=failed,
        quality="approximate",
        curve=growth.curve(low, high, stop_at, workers),
    )
