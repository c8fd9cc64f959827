"""The quick score of a design, cached and corrected by long runs, and an allowance for using it."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from typing import Generic, Self, TypeVar

from polopt.advice.scoring.figures import Correction, FiguresByLoad
from polopt.advice.scoring.predictors import ByRuns, Predictor, Start
from polopt.advice.scoring.score import Score, Scorer
from polopt.arrays.system import System
from polopt.runtime.workers import Workers

D = TypeVar("D", bound=Hashable)
"""A design, in whatever form its proposer keeps it."""

_MOST_CACHED_NUMBERS = 10_000_000
# Work goes to a worker in jobs this long, and the clock is read after so many of them.
_SECONDS_A_JOB = 5e-3
_JOBS_A_READING = 50


def best_of(designs: Iterable[D], score: Callable[[D], Score]) -> D:
    """Return the best of the designs, and the first of those that tie."""
    best, *others = designs
    for design in others:
        if score(design).beats(score(best)):
            best = design
    return best


class Surrogate(Generic[D]):
    """Scores designs quickly: it predicts their figures, corrects those, and applies the scorer.

    `system` turns a design into arrays. Copies with another scorer or correction share the cache
    of predictions.

    A design may be scored as a neighbour of another, `near`, which is quicker in a large ring and
    moves the score by a rounding error. The caches are keyed by the design and `near`, so that no
    score depends on what was scored before, and a resumed study repeats an unbroken one.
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
        """Whether it predicts by short runs, and not by a formula."""
        return isinstance(self.predictor, ByRuns)

    @property
    def scored(self) -> Iterable[Score]:
        """The scores that it has given, as far as they are still cached."""
        return self._scores.values()

    def with_predictor(self, predictor: Predictor) -> Self:
        """Return a surrogate with another predictor, no correction and empty caches."""
        return type(self)(self.system, self.scorer, predictor, self.workers)

    def with_scorer(self, scorer: Scorer) -> Self:
        """Return a copy that scores the same figures by another scorer."""
        other = copy.copy(self)
        other.scorer = scorer
        other._scores = {}
        return other

    def with_margin(self, share: float) -> Self:
        """Return a copy under which a design must leave this share of every cap spare."""
        return self.with_scorer(replace(self.scorer, margin=share))

    def corrected_at(self, design: D, simulated: FiguresByLoad) -> Self:
        """Return a copy that scales each queue's figures, to give those simulated at a design."""
        other = self.with_scorer(self.scorer)
        correction_between = partial(Correction.between, self.system(design))
        other._corrections = tuple(map(correction_between, self.predicted(design), simulated))
        return other

    def predicted(self, design: D) -> FiguresByLoad:
        """Return a design's figures before any correction."""
        key = (design, None)
        if key not in self._predictions:
            self._predict({key: self.system(design)}, ())
        return self._predictions[key]

    def _predict(self, systems: dict[tuple[D, D | None], System], start: Start) -> None:
        """Add to the cache the predictions that it lacks for these systems."""
        missing = [key for key in systems if key not in self._predictions]
        job_size = max(1, round(_SECONDS_A_JOB / self.predictor.seconds))
        jobs = [
            [systems[key] for key in missing[first : first + job_size]]
            for first in range(0, len(missing), job_size)
        ]
        predict = partial(self.predictor.predict, start)
        # A single job is done here, which saves the journey to a worker.
        results = self.workers.map(predict, jobs) if len(jobs) > 1 else map(predict, jobs)
        self._predictions.update(zip(missing, chain.from_iterable(results), strict=True))

    def score_prediction(self, system: System, predicted: FiguresByLoad) -> Score:
        """Return the score of predicted figures, once they are corrected."""
        corrected = tuple(
            correction.applied(system, at_load)
            for correction, at_load in zip(self._corrections, predicted, strict=True)
        )
        return self.scorer.score(system, corrected)

    def _make_room(self, queue_count: int, needed: Sequence[tuple[D, D | None]]) -> None:
        """Empty the caches if they have grown too large, but keep the scores that are needed."""
        numbers_a_design = 8 * queue_count + 200  # its columns, and the objects that hold them
        if len(self._predictions) * numbers_a_design > _MOST_CACHED_NUMBERS:
            self._predictions.clear()
            self._scores = {key: self._scores[key] for key in needed if key in self._scores}

    def scores(self, designs: Sequence[D], near: D | None = None) -> list[Score]:
        """Return the score of each design. Those not yet cached are predicted in parallel."""
        start = () if near is None else self._start_at(near)
        if not start:
            near = None  # it has no effect on the scores, so it need not keep them apart
        keys = [(design, near) for design in designs]
        unscored = {key: self.system(key[0]) for key in keys if key not in self._scores}
        if unscored:
            first_system = next(iter(unscored.values()))
            self._make_room(len(first_system.names), keys)
            self._predict(unscored, start)
        for key, system in unscored.items():
            self._scores[key] = self.score_prediction(system, self._predictions[key])
        return [self._scores[key] for key in keys]

    def score(self, design: D, near: D | None = None) -> Score:
        return self.scores([design], near)[0]


class Allowance(Generic[D]):
    """A budget of about so many `seconds` of a surrogate's work, which ends by `stop_at`.

    It counts the different designs that are `tried` through it, cached or not, so a search does
    the same on any machine and after any other work. It allows the `fewest` however slow they are.
    """

    def __init__(
        self, surrogate: Surrogate[D], seconds: float, stop_at: float = math.inf, fewest: int = 0
    ) -> None:
        self.surrogate = surrogate
        self._stop_at = stop_at
        affordable = min(seconds / surrogate.predictor.seconds, 1e9)  # `seconds` may be infinite
        self._most = max(int(affordable), fewest)
        self.tried: dict[D, Score] = {}

    @property
    def is_late(self) -> bool:
        """Whether the clock has passed `stop_at`."""
        return time.monotonic() > self._stop_at

    @property
    def left(self) -> int:
        """How many more designs may be tried."""
        if self.is_late:
            return 0
        return max(self._most - len(self.tried), 0)

    def score(self, design: D) -> Score:
        """Return a design's score, and count it as tried, even if nothing is left."""
        if design not in self.tried:
            self.tried[design] = self.surrogate.score(design)
        return self.tried[design]

    def best_of(self, designs: Iterable[D]) -> D:
        return best_of(designs, self.score)

    def ranked(self, designs: Sequence[D], near: D | None = None) -> list[D]:
        """Return as many of the designs as the clock leaves time to score, the best first."""
        distinct = list(dict.fromkeys(designs))
        untried = [design for design in distinct if design not in self.tried]
        if self._stop_at < math.inf:
            seconds_a_batch = _JOBS_A_READING * _SECONDS_A_JOB
            batch_size = max(2, round(seconds_a_batch / self.surrogate.predictor.seconds))
        else:
            batch_size = len(untried) + 1
        for first in range(0, len(untried), batch_size):
            if first > 0 and self.is_late:  # the first batch is scored however late it is
                break
            batch = untried[first : first + batch_size]
            self.tried.update(zip(batch, self.surrogate.scores(batch, near), strict=True))
        scored = [design for design in distinct if design in self.tried]
        return sorted(scored, key=lambda design: self.tried[design].rank)
