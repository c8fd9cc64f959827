"""The analytic score of a design, cached, and corrected by what simulation has shown."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial

from polopt.advice.judging import Judge, Outcome
from polopt.advice.prediction import Correction, Views, predict_all
from polopt.arrays.system import System
from polopt.runtime.workers import Workers
from polopt.search.spaces.space import Design, Space

_MOST_CACHED_NUMBERS = 20_000_000


def evaluation_cost(size: int) -> float:
    """Roughly the seconds that one prediction takes. Budgets use it so as not to read a clock."""
    return 1.5e-4 + 4e-7 * size**2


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
        job = partial(predict_all, self.judge.loads)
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
