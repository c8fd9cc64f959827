"""The quick score of a design, cached and corrected by long runs, and an allowance for using it."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Generic, Self, TypeVar

from polopt.advice.scoring.figures import Correction, FiguresByLoad
from polopt.advice.scoring.predictors import ByRuns, Predictor, Start
from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.system import System
from polopt.runtime.workers import Workers

D = TypeVar("D", bound=Hashable)
"""A design, in whatever form its proposer keeps it."""

_MOST_CACHED_NUMBERS = 10_000_000
# Work goes to a worker in jobs this long, and the clock is read after fifty of them.
_SECONDS_A_JOB = 5e-3


def best_of(designs: Iterable[D], score: Callable[[D], Score]) -> D:
    """The first of the best."""
    best, *others = designs
    for design in others:
        best = design if score(design).beats(score(best)) else best
    return best


class Surrogate(Generic[D]):
    """Scores designs. Copies with another scorer or correction share the cache of predictions.

    A design may be scored as a neighbour of another, `near`, which is quicker in a large ring and
    moves the score by a rounding error. Scores are kept apart by `near`, so that none depends on
    what was scored before, and a resumed study repeats an unbroken one.
    """

    def __init__(
        self, system: Callable[[D], System], scorer: Scorer, predictor: Predictor, workers: Workers
    ) -> None:
        self.system = system
        self.scorer = scorer
        self.predictor = predictor
        self.workers = workers
        self._corrections = (Correction(),) * len(scorer.loads)
        self._predictions: dict[tuple[D, D | None], FiguresByLoad] = {}
        self._scores: dict[tuple[D, D | None], Score] = {}
        self._start_at = lru_cache(maxsize=2)(lambda near: predictor.start_at(system(near)))

    @property
    def simulates(self) -> bool:
        return isinstance(self.predictor, ByRuns)

    @property
    def scored(self) -> Iterable[Score]:
        return self._scores.values()

    def with_predictor(self, predictor: Predictor) -> Self:
        return type(self)(self.system, self.scorer, predictor, self.workers)

    def with_scorer(self, scorer: Scorer) -> Self:
        other = copy.copy(self)
        other.scorer = scorer
        other._scores = {}
        return other

    def with_margin(self, share: float) -> Self:
        """A copy under which a design must leave this share of every cap spare."""
        return self.with_scorer(replace(self.scorer, margin=share))

    def corrected_at(self, design: D, seen: FiguresByLoad) -> Self:
        """A copy that scales each queue's figures, so that at this design they are those seen."""
        other = self.with_scorer(self.scorer)
        between = partial(Correction.between, self.system(design))
        other._corrections = tuple(map(between, self.predicted(design), seen))
        return other

    def predicted(self, design: D) -> FiguresByLoad:
        """Its figures before any correction."""
        if (design, None) not in self._predictions:
            self._predict({(design, None): self.system(design)}, ())
        return self._predictions[design, None]

    def _predict(self, systems: dict[tuple[D, D | None], System], start: Start) -> None:
        missing = [key for key in systems if key not in self._predictions]
        size = max(1, round(_SECONDS_A_JOB / self.predictor.seconds))
        jobs = [
            [systems[k] for k in missing[at : at + size]] for at in range(0, len(missing), size)
        ]
        predict = partial(self.predictor.predict, start)
        done = self.workers.map(predict, jobs) if len(jobs) > 1 else map(predict, jobs)
        self._predictions.update(zip(missing, (each for job in done for each in job), strict=True))

    def score_prediction(self, system: System, predicted: FiguresByLoad) -> Score:
        pairs = zip(self._corrections, predicted, strict=True)
        return self.scorer.score(system, tuple(fix.applied(system, each) for fix, each in pairs))

    def scores(self, designs: Sequence[D], near: D | None = None) -> list[Score]:
        start = () if near is None else self._start_at(near)
        keys = [(design, near if start else None) for design in designs]
        if systems := {key: self.system(key[0]) for key in keys if key not in self._scores}:
            size = len(next(iter(systems.values())).names)
            if len(self._predictions) * (8 * size + 200) > _MOST_CACHED_NUMBERS:
                self._predictions.clear()
                self._scores = {key: self._scores[key] for key in keys if key in self._scores}
            self._predict(systems, start)
        for key, system in systems.items():
            self._scores[key] = self.score_prediction(system, self._predictions[key])
        return [self._scores[key] for key in keys]

    def score(self, design: D, near: D | None = None) -> Score:
        return self.scores([design], near)[0]


class Allowance(Generic[D]):
    """About so many `seconds` of a surrogate's work, and none after the clock reads `stop_at`.

    It counts the different designs that are `tried` through it, cached or not, so a search does
    the same on any machine and after any other work. It allows the `fewest` however slow they are.
    """

    def __init__(
        self, surrogate: Surrogate[D], seconds: float, stop_at: float = math.inf, fewest: int = 0
    ) -> None:
        self.surrogate = surrogate
        self._stop_at = stop_at
        self._most = max(int(min(seconds / surrogate.predictor.seconds, 1e9)), fewest)
        self.tried: dict[D, Score] = {}

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self._stop_at

    @property
    def left(self) -> int:
        """How many more designs may be tried."""
        return 0 if self.is_late else max(self._most - len(self.tried), 0)

    def score(self, design: D) -> Score:
        if design not in self.tried:
            self.tried[design] = self.surrogate.score(design)
        return self.tried[design]

    def best_of(self, designs: Iterable[D]) -> D:
        return best_of(designs, self.score)

    def ranked(self, designs: Sequence[D], near: D | None = None) -> list[D]:
        """As many of the designs as the clock leaves time to score, the best first."""
        fresh = [design for design in dict.fromkeys(designs) if design not in self.tried]
        size = max(2, round(50 * _SECONDS_A_JOB / self.surrogate.predictor.seconds))
        size = size if self._stop_at < math.inf else len(fresh) + 1
        for at in range(0, len(fresh), size):
            if at and self.is_late:
                break
            some = fresh[at : at + size]
            self.tried.update(zip(some, self.surrogate.scores(some, near), strict=True))
        scored = (design for design in dict.fromkeys(designs) if design in self.tried)
        return sorted(scored, key=lambda design: self.tried[design].rank)
