"""How far traffic can grow before a cap or stability fails."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polopt.advice.findings import Curve, Failure, Headroom
from polopt.advice.scoring.figures import Correction, Figures, is_covered, is_judged_by_proof
from polopt.advice.scoring.objective import objective_value
from polopt.advice.scoring.predictors import ByMethod, ByRuns, Predictor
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
# Headroom is about each queue's own caps, so this scorer has no budget, margin or further load.
_SCORER = Scorer(("mean_wait",))


class _Limit(NamedTuple):
    """The most traffic known to be carried, the least known not to be, and what fails there.

    Both are multiples of today's traffic. There is no `failure` if even the highest was carried.
    """

    carried: float
    failing: float
    failure: Failure | None

    def headroom(self, curve: Curve) -> Headroom:
        growth = self.carried - 1 if self.failure else math.inf
        return Headroom(growth=growth, limited_by=self.failure, quality="approximate", curve=curve)


def _stable_by_formula(system: System) -> Bools | None:
    """Return which queues are stable, or None if no formula tells."""
    if system.sources.replay:
        return system.lossy | ~system.active | (work_over_capacity(system) < 1)
    if not is_covered(system) or unlisted_feature(system, _OF_KNOWN_STABILITY):
        return None
    if isinstance(system, Classes):
        return system.stable()
    return capacity.lossless_balance(system).stable


def _bisect(
    failure_at: Callable[[float], Failure | None], highest: float, stop_at: float
) -> _Limit:
    """Return the multiple of today's traffic, up to `highest`, at which something first fails."""
    low = 1.0
    high = highest
    if failure_at(1.0):
        low = 0.0
        high = 1.0
    failure = failure_at(high)
    steps = 0
    while failure and high - low > _RESOLUTION * high and high > 1 / _FURTHEST:
        steps += 1
        if steps > _FEWEST_STEPS and time.monotonic() > stop_at:
            break
        # The range may span powers of ten, so it is halved on a log scale.
        middle = math.sqrt(low * high) if low > 0 else high / 2
        failure_in_the_middle = failure_at(middle)
        if failure_in_the_middle:
            high = middle
            failure = failure_in_the_middle
        else:
            low = middle
    return _Limit(low, high, failure)


def _predicted(system: System) -> Figures:
    """Return the system's figures by a formula, or else by a short run."""
    predictor: Predictor
    if is_covered(system):
        predictor = ByMethod.like(system, _SCORER)
    else:
        predictor = ByRuns.like(system, _SCORER.loads, SHORT_RUN_CUSTOMERS * 2 / 3, seed=0)
    (by_load,) = predictor.predict((), [system])
    return by_load[0]


class _Growth:
    """A system under multiples of its traffic, by the surrogate corrected to `today`'s figures."""

    def __init__(self, system: System, today: Figures) -> None:
        self._system = system
        self._figures = {1.0: today}
        self._correction = Correction.between(system, _predicted(system), today)

    def at(self, factor: float) -> Figures:
        """Return the figures with this multiple of today's traffic."""
        if factor not in self._figures:
            scaled = self._system.scaled(factor)
            self._figures[factor] = self._correction.applied(scaled, _predicted(scaled))
        return self._figures[factor]

    def _instability(self, factor: float) -> Failure | None:
        """Return a queue that a formula shows to be unstable with this much traffic, if any."""
        stable = _stable_by_formula(self._system.scaled(factor))
        if stable is None or stable.all():
            return None
        # A log overloads its servers as a whole, which shows first where the wait is longest.
        waits = np.nan_to_num(self.at(1.0).wait) if self._system.sources.replay else 0.0
        worst = int(np.argmax(np.where(stable, -1.0, waits)))
        return Failure(key="stability", queue=self._system.names[worst])

    def _failure(self, factor: float) -> Failure | None:
        """Return the first thing that fails with this much traffic, if anything does."""
        instability = self._instability(factor)
        if instability:
            return instability
        for violation in _SCORER.violations(self._system, (self.at(factor),)):
            if violation.queue:
                return Failure(key=violation.key, queue=violation.queue)
        return None

    def limit(self, stop_at: float) -> _Limit:
        """Return where stability or a cap first fails."""
        system = self._system
        load = float(system.loads[~system.sources.endless].sum()) / system.servers
        highest = min(max(2 / (load or 1), 2), _FURTHEST)  # twice what would fill the servers
        if _stable_by_formula(system) is None:
            return _bisect(self._failure, highest, stop_at)
        # The formula for stability costs next to nothing, and narrows the search for the caps.
        of_stability = _bisect(self._instability, highest, math.inf)
        if not system.stakes.capped:
            return of_stability
        return _bisect(self._failure, max(of_stability.failing, 1.0), stop_at)

    def _without_deadlines(self) -> _Growth:
        """Return the same growth with no late shares, which are slow to work out."""
        never = np.full(len(self._system.names), math.inf)
        stakes = replace(self._system.stakes, deadline=never, max_late=never)
        return _Growth(replace(self._system, stakes=stakes), self.at(1.0))

    def curve(self, limit: _Limit, stop_at: float, workers: Workers) -> Curve:
        """Return the mean wait and the loss up to about the point of failure, as time allows."""
        lightest = 0.5 * min(max(limit.carried, 0.1), 1)
        heaviest = max(1.05 * limit.failing, 1.05)
        # Every eighth point first, and then every fourth and so on, so that a few span the range.
        coarse_first = sorted(range(_CURVE_POINTS), key=lambda n: -math.gcd(n, _CURVE_POINTS))
        wanted = np.linspace(lightest, heaviest, _CURVE_POINTS)[coarse_first].tolist()
        if stop_at < math.inf:
            workers = Workers()  # one point at a time, so that the clock can stop them
        results = workers.map(self._without_deadlines().at, wanted)
        figures: dict[float, Figures] = {}
        for factor, result in zip(wanted, results, strict=True):
            figures[factor] = result
            if len(figures) > 1 and time.monotonic() > stop_at:
                break
        factors = sorted(figures)

        def along(objective: str) -> list[float]:
            return [objective_value(objective, self._system, figures[factor]) for factor in factors]

        return Curve(traffic=np.array(factors), mean_wait=along("mean_wait"), loss=along("loss"))


def _by_proof(classes: Classes, stop_at: float) -> Headroom:
    """Return the headroom until a deadline is no longer proven. It has no curve of mean waits."""

    def failure_at(factor: float) -> Failure | None:
        late = first_late(classes.scaled(factor))
        return None if late is None else Failure(key="deadline", queue=classes.names[late])

    limit = _bisect(failure_at, min(2 / classes.loads.sum(), _FURTHEST), stop_at)
    return limit.headroom(Curve(traffic=np.zeros(0), mean_wait=[], loss=[]))


def headroom(system: System, today: Figures, stop_at: float, workers: Workers) -> Headroom:
    """Return how far the traffic can grow, found by bisection.

    If the clock passes `stop_at` first, the growth is the most that was found to be carried, which
    may be a few percent short.
    """
    if isinstance(system, Classes) and is_judged_by_proof(system):
        return _by_proof(system, stop_at)
    growth = _Growth(system, today)
    limit = growth.limit(stop_at)
    return limit.headroom(growth.curve(limit, stop_at, workers))
