"""The surrogate for priority policies, which knows how mixes and tails behave."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from polopt.advice.scoring.figures import Correction, Figures, FiguresByLoad
from polopt.advice.scoring.predictors import Predictor, Start
from polopt.advice.scoring.score import Score, Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.analytic.priority import tails
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.region.parameters import POLICY
from polopt.runtime.workers import Workers


def _mixed(shares: Floats, seen: FiguresByLoad) -> Figures:
    """A mix's figures are the weighted mean of its orders'."""
    wait, late, completion = (
        shares @ [getattr(each, key) for each in seen] for key in ("wait", "late", "completion")
    )
    overload = float(np.isinf(wait).sum())
    return seen[0]._replace(wait=wait, late=late, completion=completion, overload=overload)


class PolicySurrogate(Surrogate[Rule]):
    """Where tails are what a prediction costs, a small mix reuses those of its orders."""

    def __init__(
        self,
        system: Callable[[Rule], System],
        scorer: Scorer,
        predictor: Predictor,
        workers: Workers,
    ) -> None:
        super().__init__(system, scorer, predictor, workers)
        self._corrections = (Correction(late=1 + POLICY.late_margin),) * len(scorer.loads)

    def _predict(self, systems: dict[tuple[Rule, Rule | None], System], start: Start) -> None:
        for (rule, near), system in systems.items():
            assert isinstance(system, Classes)
            stakes = system.stakes
            has_tails = (stakes.deadline < math.inf).any() and not stakes.never_late.any()
            if 1 < len(rule.orders) <= 12 and has_tails and tails.covers(system):
                each = zip(*(self.predicted(Rule.mix(order)) for order in rule.orders), strict=True)
                self._predictions[rule, near] = tuple(_mixed(rule.probabilities, f) for f in each)
        super()._predict(systems, start)


def shortfalls(classes: Classes, score: Score, margin: float) -> Floats:
    """By what factor each mean wait must shrink to just meet its caps; 0 with no cap.

    A tail is taken as exponential, so that its logarithm goes as one over the mean. That says
    little beyond a factor of three.
    """
    stakes = classes.stakes
    found = []
    soft = (stakes.max_late > 0) & (stakes.max_late < 1)
    allowed = np.log(np.clip(stakes.max_late / (1 + margin), 1e-9, 1))
    for seen in score.figures:
        with np.errstate(all="ignore"):
            tail = allowed / np.log(np.clip(seen.late, 1e-9, 1 - 1e-9))
            spare = stakes.max_completion - (seen.completion - seen.wait)
            longest = np.fmin(stakes.max_wait, np.maximum(spare, seen.wait / 3))
            found.append(seen.wait * (1 + margin) / longest)
        found.append(np.where(soft, np.clip(tail, 1 / 3, 3), 0.0))
    return np.where(classes.active, np.nan_to_num(np.array(found), posinf=3).max(axis=0), 0.0)
