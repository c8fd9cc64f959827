"""Designs compared on common random numbers, and the choice among them."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic

import numpy as np

from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.evidence import Evidence, compare, gather
from polopt.advice.scoring.figures import FiguresByLoad
from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import D, best_of
from polopt.arrays.system import System
from polopt.simulation.runs import FEW_GROUPS, Plan
from polopt.system.model import Model


def tolerance(best: Effort, plainer: Effort, noise: float, most: float = CHANGE.in_all) -> float:
    """The share of the objective that may be given up for a design that asks less of the user.

    This is what "worth changing" means everywhere. `noise` is that of the difference.
    """
    spared = max(best.changes - plainer.changes, 0)
    share = min(spared * CHANGE.each + CHANGE.for_smaller_steps, most)
    if plainer.digits < best.digits:
        share = max(share, CHANGE.for_rounder_numbers)
    if plainer.splits < best.splits:
        return max(share, CHANGE.each, min(noise, CHANGE.beyond_noise))
    within_noise = min(noise, CHANGE.in_all if plainer.changes else CHANGE.beyond_noise)
    return max(share, within_noise) if spared else share


def needs_no_run(proposer: Proposer[D], system: System, predicted: FiguresByLoad) -> bool:
    """Whether the formula is exact, and has a late share for every deadline."""
    unknown = np.isnan(predicted[0].late) & (system.stakes.deadline < math.inf)
    return not unknown.any() and proposer.is_exact(system)


class Race(Generic[D]):
    """The evidence on designs that share `plans`. With no plans, it is the surrogate's alone."""

    def __init__(self, proposer: Proposer[D], plans: Sequence[Plan] = ()) -> None:
        self._proposer = proposer
        self._surrogate = proposer.surrogate
        self.plans = tuple(plans)
        self.screening_plans = tuple(replace(p, groups=min(p.groups, FEW_GROUPS)) for p in plans)
        self.evidence: dict[D, Evidence] = {}
        self._screened: dict[D, Evidence] = {}
        self._assessed: tuple[Model, Evidence] | None = None
        self.seconds_each = 0.0

    def __contains__(self, design: D) -> bool:
        return design in self.evidence or design in self._screened

    def score(self, design: D) -> Score:
        return self.evidence[design].score

    def ranked(self) -> list[D]:
        return sorted(self.evidence, key=lambda design: self.score(design).rank)

    @property
    def leader(self) -> D:
        return best_of(self.ranked(), self.score)

    def assess(self, model: Model) -> Evidence:
        """The evidence on a model that need not be one of the proposer's designs."""
        if self._assessed is None or self._assessed[0] is not model:
            self._assessed = model, self._gather(model.to_arrays(), None, self.plans)
        return self._assessed[1]

    def _gather(self, system: System, design: D | None, plans: Sequence[Plan]) -> Evidence:
        surrogate = self._surrogate
        predicted = None
        if not (plans and surrogate.simulates):
            predict = surrogate.predictor.predict
            predicted = predict((), [system])[0] if design is None else surrogate.predicted(design)
        trusted = self._proposer.trusts_formulas and self._proposer.is_exact(system)
        found = gather(
            system, surrogate.scorer, plans, surrogate.workers, predicted, trusted=trusted
        )
        if design in (None, self._proposer.present):  # it can lose more than today only by chance
            return replace(found, score=replace(found.score, penalty=0.0))
        return found

    def _screening(self, design: D) -> Evidence:
        if design not in self._screened:
            system = self._surrogate.system(design)
            self._screened[design] = self._gather(system, design, self.screening_plans)
        return self._screened[design]

    def _has_lost(self, design: D) -> bool:
        """Whether a run a quarter as long shows it to be worse than a feasible leader."""
        if self.screening_plans == self.plans or not self.score(self.leader).feasible:
            return False
        gain = compare(
            self._screening(design), self._screening(self.leader), self._surrogate.scorer
        )
        return gain.gain > 0 and gain.significant

    def enter(self, design: D, *, screen: bool = False) -> None:
        if design not in self.evidence and not (screen and self._has_lost(design)):
            started = time.monotonic()
            self.evidence[design] = self._gather(self._surrogate.system(design), design, self.plans)
            self.seconds_each = time.monotonic() - started

    def noise(self, one: D, other: D) -> float:
        """The half-width of the interval for their difference, as a share of the objective."""
        gain = compare(self.evidence[one], self.evidence[other], self._surrogate.scorer)
        share = gain.gain_ci / abs(gain.after) if gain.after else 0.0
        return share if math.isfinite(share) else 0.0

    def behind(self, design: D) -> float:
        """The share of the objective that it gives up against the leader."""
        return max(self.score(self.leader).gain_on(self.score(design)), 0.0)

    def choose(self, most: float = CHANGE.in_all) -> D:
        """The best of the designs that ask least of the user and are not measurably worse."""
        leader = self.leader
        efforts = {each: self._proposer.effort(each) for each in self.ranked()}
        good = [
            design
            for design, effort in efforts.items()
            if self.behind(design)
            <= tolerance(efforts[leader], effort, self.noise(design, leader), most)
        ]
        if (present := self._proposer.present) in efforts and any(p.edges for p in self.plans):
            # No longer run narrows a log's interval, so a gain within it counts for nothing.
            good += [present] * (self.behind(present) <= self.noise(present, leader))
        least = min(efforts[design] for design in good)
        return best_of((design for design in good if efforts[design] == least), self.score)
