"""The surrogate for priority policies, which knows how mixes and tails behave."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from polopt.advice.scoring.figures import Correction, Figures
from polopt.advice.scoring.predictors import Predictor, Start
from polopt.advice.scoring.score import Score, Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.analytic.priority import tails
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.region.parameters import POLICY
from polopt.runtime.workers import Workers

_MOST_ORDERS_REUSED = 12


def _mixed(shares: Floats, by_order: Sequence[Figures]) -> Figures:
    """Return a mix's figures at one load, which are the weighted mean of its orders'."""
    wait = shares @ [figures.wait for figures in by_order]
    late = shares @ [figures.late for figures in by_order]
    completion = shares @ [figures.completion for figures in by_order]
    overload = float(np.isinf(wait).sum())
    return by_order[0]._replace(wait=wait, late=late, completion=completion, overload=overload)


def _reuses_orders(rule: Rule, classes: Classes) -> bool:
    """Return whether the rule is a small mix whose prediction would be spent on tails."""
    stakes = classes.stakes
    has_tails = bool((stakes.deadline < math.inf).any()) and not stakes.never_late.any()
    return 1 < len(rule.orders) <= _MOST_ORDERS_REUSED and has_tails and tails.covers(classes)


class PolicySurrogate(Surrogate[Rule]):
    """A surrogate for priority rules.

    It keeps late shares a little inside their caps. Where tails are what a prediction costs, a
    small mix reuses those of its orders.
    """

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
            if _reuses_orders(rule, system):
                by_order = [self.predicted(Rule.mix(order)) for order in rule.orders]
                by_load = zip(*by_order, strict=True)
                mixed = tuple(_mixed(rule.probabilities, figures) for figures in by_load)
                self._predictions[rule, near] = mixed
        super()._predict(systems, start)


def shortfalls(classes: Classes, score: Score, margin: float) -> Floats:
    """Return the factor by which each mean wait must shrink to just meet its caps; 0 with no cap.

    A tail is taken as exponential, so that its logarithm goes as one over the mean. That says
    little beyond a factor of three.
    """
    stakes = classes.stakes
    has_late_cap = (stakes.max_late > 0) & (stakes.max_late < 1)
    log_allowed = np.log(np.clip(stakes.max_late / (1 + margin), 1e-9, 1))
    factors = []  # a row for the means and a row for the tails, at each load
    for figures in score.figures:
        with np.errstate(all="ignore"):
            # A cap on the completion leaves this much for the wait.
            spare = stakes.max_completion - (figures.completion - figures.wait)
            longest_wait = np.fmin(stakes.max_wait, np.maximum(spare, figures.wait / 3))
            factors.append(figures.wait * (1 + margin) / longest_wait)
            for_tail = log_allowed / np.log(np.clip(figures.late, 1e-9, 1 - 1e-9))
        factors.append(np.where(has_late_cap, np.clip(for_tail, 1 / 3, 3), 0.0))
    largest = np.nan_to_num(np.array(factors), posinf=3).max(axis=0)
    return np.where(classes.active, largest, 0.0)
