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
from polopt.simulation.control import law_holds
from polopt.simulation.runs import FEW_GROUPS, Plan
from polopt.system.model import Model


def tolerance(best: Effort, plainer: Effort, noise: float, most: float = CHANGE.in_all) -> float:
    """Return the share of the objective that may be given up for a design that asks less.

    This is what "worth changing" means everywhere. `noise` is that of the difference between the
    two designs, and `most` is the most that is given up for fewer changes alone.
    """
    spared_changes = max(best.changes - plainer.changes, 0)
    share = min(spared_changes * CHANGE.each + CHANGE.for_smaller_steps, most)
    if plainer.digits < best.digits:
        share = max(share, CHANGE.for_rounder_numbers)
    if plainer.splits < best.splits:
        return max(share, CHANGE.each, min(noise, CHANGE.beyond_noise))
    if not spared_changes:
        return share
    # Noise excuses more where it spares the user every change than where it spares only some.
    most_noise = CHANGE.in_all if plainer.changes else CHANGE.beyond_noise
    return max(share, min(noise, most_noise))


def needs_no_run(proposer: Proposer[D], design: D) -> bool:
    """Return whether the formula is exact for a design, and has a late share for every deadline."""
    system = proposer.surrogate.system(design)
    late = proposer.surrogate.predicted(design)[0].late
    is_unknown = np.isnan(late) & (system.stakes.deadline < math.inf)
    return not is_unknown.any() and proposer.is_exact(system)


class Race(Generic[D]):
    """The evidence on designs that share `plans`. With no plans, it is the surrogate's alone.

    Attributes
    ----------
    evidence
        What is known of each design that has run in full.
    seconds_each
        How long the last design took to run.
    """

    def __init__(self, proposer: Proposer[D], plans: Sequence[Plan] = ()) -> None:
        self.plans = tuple(plans)
        self.evidence: dict[D, Evidence] = {}
        self.seconds_each = 0.0
        self._proposer = proposer
        self._screened: dict[D, Evidence] = {}
        self._last_assessed: tuple[Model, Evidence] | None = None

    @property
    def screening_plans(self) -> tuple[Plan, ...]:
        """The first groups of each plan, which can show that a design is not worth a full run."""
        return tuple(replace(plan, groups=min(plan.groups, FEW_GROUPS)) for plan in self.plans)

    def __contains__(self, design: D) -> bool:
        """Return whether the design has been tried, if only to be screened out."""
        return design in self.evidence or design in self._screened

    def score(self, design: D) -> Score:
        return self.evidence[design].score

    def ranked(self) -> list[D]:
        """Return the designs that have run in full, the best first."""
        return sorted(self.evidence, key=lambda design: self.score(design).rank)

    @property
    def leader(self) -> D:
        """The design with the best score, whatever it asks of the user."""
        return best_of(self.ranked(), self.score)

    def enter(self, design: D, *, screen: bool = False) -> None:
        """Run a design, once. With `screen`, it is dropped if a shorter run shows it to lose."""
        if design in self.evidence:
            return
        system = self._proposer.surrogate.system(design)
        if any(plan.control for plan in self.plans) and not law_holds(system):
            self._drop_control()
        if screen and self._has_lost(design):
            return
        started = time.monotonic()
        self.evidence[design] = self._gather(system, design, self.plans)
        self.seconds_each = time.monotonic() - started

    def _drop_control(self) -> None:
        """Go over to plain averages, so that the luck of the runs is the same for every design."""
        scorer = self._proposer.surrogate.scorer
        self.plans = tuple(replace(plan, control=False) for plan in self.plans)
        self._last_assessed = None
        for known in (self.evidence, self._screened):
            for design, evidence in known.items():
                known[design] = evidence.without_control(scorer)

    def assess(self, model: Model) -> Evidence:
        """Return the evidence on a model that need not be a design, and does not compete."""
        if self._last_assessed is not None:
            last_model, evidence = self._last_assessed
            if last_model is model:
                return evidence
        evidence = self._gather(model.to_arrays(), None, self.plans)
        self._last_assessed = (model, evidence)
        return evidence

    def _gather(self, system: System, design: D | None, plans: Sequence[Plan]) -> Evidence:
        """Return the evidence on a system. `design` is None if it is not one of the proposer's."""
        proposer = self._proposer
        surrogate = proposer.surrogate
        predicted: FiguresByLoad | None
        if plans and surrogate.simulates:
            predicted = None  # a short run adds nothing to a long one
        elif design is None:
            predicted = surrogate.predictor.predict((), [system])[0]
        else:
            predicted = surrogate.predicted(design)
        trusted = proposer.trusts_formulas and proposer.is_exact(system)
        evidence = gather(
            system,
            surrogate.scorer,
            plans,
            surrogate.workers,
            predicted,
            trusted=trusted,
            splits=plans == self.plans,  # a screening only compares the objectives
        )
        if design in (None, proposer.present):  # it can lose more than today only by chance
            return replace(evidence, score=replace(evidence.score, penalty=0.0))
        return evidence

    def _screening(self, design: D) -> Evidence:
        if design not in self._screened:
            system = self._proposer.surrogate.system(design)
            self._screened[design] = self._gather(system, design, self.screening_plans)
        return self._screened[design]

    def _has_lost(self, design: D) -> bool:
        """Return whether a run a quarter as long shows it to be worse than a feasible leader."""
        if self.screening_plans == self.plans or not self.score(self.leader).feasible:
            return False
        scorer = self._proposer.surrogate.scorer
        lead = compare(self._screening(design), self._screening(self.leader), scorer)
        return lead.gain > 0 and lead.significant

    def noise(self, one: D, other: D) -> float:
        """Return the half-width of the interval for their difference, as a share of `other`."""
        gain = compare(self.evidence[one], self.evidence[other], self._proposer.surrogate.scorer)
        share = gain.gain_ci / abs(gain.after) if gain.after else 0.0
        return share if math.isfinite(share) else 0.0

    def behind(self, design: D) -> float:
        """Return the share of the objective that a design gives up against the leader.

        It is infinite if only the leader is feasible.
        """
        return max(self.score(self.leader).gain_on(self.score(design)), 0.0)

    def choose(self, most: float = CHANGE.in_all) -> D:
        """Return the best of the designs that ask least of the user and are not measurably worse.

        `most` is the share of the objective that may be given up for fewer changes.
        """
        leader = self.leader
        efforts = {design: self._proposer.effort(design) for design in self.ranked()}
        good_enough = []
        for design, effort in efforts.items():
            allowed = tolerance(efforts[leader], effort, self.noise(design, leader), most)
            if self.behind(design) <= allowed:
                good_enough.append(design)
        # No longer run narrows a log's interval, so a gain within it counts for nothing.
        present = self._proposer.present
        replays_a_log = any(plan.edges for plan in self.plans)
        if (
            replays_a_log
            and present in efforts
            and self.behind(present) <= self.noise(present, leader)
        ):
            good_enough.append(present)
        least = min(efforts[design] for design in good_enough)
        easiest = [design for design in good_enough if efforts[design] == least]
        return best_of(easiest, self.score)
