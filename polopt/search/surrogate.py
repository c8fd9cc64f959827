"""The quick score of a design, cached, and corrected by what long simulation has shown."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

from polopt.advice.scoring.evidence import Evidence
from polopt.advice.scoring.judging import Judge, Outcome
from polopt.advice.scoring.prediction import Correction, Views
from polopt.advice.scoring.scorers import ByMethod, ByRuns, Scorer, Start
from polopt.arrays.system import System
from polopt.runtime.workers import Workers
from polopt.search.spaces.space import Design, Space

_MOST_CACHED_NUMBERS = 20_000_000
_SECONDS_A_JOB = 5e-3  # long enough to outweigh handing it to a worker
_SECONDS_BETWEEN_LOOKS = 0.25  # at the clock, under a time limit

_Key = tuple[Design, Design | None]


class Surrogate:
    """Scores the designs of a space. Variants with another judge or correction share the cache.

    A design may be scored as a neighbour of another, `near`, which is quicker in a large ring and
    moves the score by a rounding error. Scores are kept apart by `near`, so that none depends on
    what was scored before, and a resumed study repeats an unbroken one.
    """

    def __init__(self, space: Space, judge: Judge, scorer: Scorer, workers: Workers) -> None:
        self.space, self.judge, self.scorer, self._workers = space, judge, scorer, workers
        self._corrections = (Correction(),) * len(judge.loads)
        self._predictions: dict[_Key, Views] = {}
        self._outcomes: dict[_Key, Outcome] = {}
        self._start_at = lru_cache(maxsize=2)(lambda near: scorer.start_at(space.system(near)))

    @property
    def simulates(self) -> bool:
        return isinstance(self.scorer, ByRuns)

    def with_scorer(self, scorer: Scorer) -> Surrogate:
        return Surrogate(self.space, self.judge, scorer, self._workers)

    def with_judge(self, judge: Judge) -> Surrogate:
        other = copy.copy(self)
        other.judge, other._outcomes = judge, {}
        return other

    def corrected_at(self, design: Design, evidence: Evidence) -> Surrogate:
        """Each queue's figures are scaled, so that at this design they are the simulated ones."""
        other = self.with_judge(self.judge)
        pairs = zip(self.predicted(design), evidence.views, strict=True)
        other._corrections = tuple(Correction.between(evidence.system, *pair) for pair in pairs)
        return other

    def warier(self, share: float) -> Surrogate:
        """Every figure is taken to be this share larger, so that caps are met with some room."""
        other, up = self.with_judge(self.judge), 1 + share
        other._corrections = tuple(
            replace(
                c,
                wait=up * c.wait,
                loss=up * c.loss,
                late=up * c.late,
                completion=up * c.completion,
            )
            for c in self._corrections
        )
        return other

    def predicted(self, design: Design) -> Views:
        """Its figures before any correction."""
        self._predict({(design, None): self.space.system(design)}, ())
        return self._predictions[design, None]

    def by_method(self, design: Design) -> Views | None:
        return self.predicted(design) if isinstance(self.scorer, ByMethod) else None

    def _predict(self, systems: dict[_Key, System], start: Start) -> None:
        missing = [key for key in systems if key not in self._predictions]
        size = max(1, round(_SECONDS_A_JOB / self.scorer.seconds))
        jobs = [
            [systems[k] for k in missing[at : at + size]] for at in range(0, len(missing), size)
        ]
        score = partial(self.scorer.score, start)
        done = self._workers.map(score, jobs) if len(jobs) > 1 else map(score, jobs)
        self._predictions.update(zip(missing, (each for job in done for each in job), strict=True))

    def outcomes(self, designs: Sequence[Design], near: Design | None = None) -> list[Outcome]:
        if len(self._predictions) * (8 * len(self.space.names) + 200) > _MOST_CACHED_NUMBERS:
            self._predictions.clear()
            self._outcomes.clear()
        start = () if near is None else self._start_at(near)
        keys = [(design, near if start else None) for design in designs]
        fresh = (key for key in dict.fromkeys(keys) if key not in self._outcomes)
        systems = {key: self.space.system(key[0]) for key in fresh}
        self._predict(systems, start)
        for key, system in systems.items():
            pairs = zip(self._corrections, self._predictions[key], strict=True)
            views = [correction.applied(system, seen) for correction, seen in pairs]
            self._outcomes[key] = self.judge.outcome(system, views)
        return [self._outcomes[key] for key in keys]

    def outcome(self, design: Design, near: Design | None = None) -> Outcome:
        return self.outcomes([design], near)[0]

    def scored(
        self, designs: Sequence[Design], deadline: float, near: Design | None = None
    ) -> dict[Design, Outcome]:
        """The outcomes of as many of these designs as there is time for, and at least the first."""
        size = max(2, round(_SECONDS_BETWEEN_LOOKS / self.scorer.seconds))
        size = size if deadline < math.inf else len(designs) + 1
        found: dict[Design, Outcome] = {}
        for at in range(0, len(designs), size):
            if at and time.monotonic() > deadline:
                break
            some = designs[at : at + size]
            found.update(zip(some, self.outcomes(some, near), strict=True))
        return found

    def ranked(self, designs: Sequence[Design], deadline: float = math.inf) -> list[Design]:
        """Distinct designs, the best first."""
        found = self.scored(designs, deadline)
        return sorted(found, key=lambda design: found[design].merit)
