"""A design's score against the goal, and the one definition of a better design."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polopt.advice.findings import Violation, each_once
from polopt.advice.scoring.figures import Figures, FiguresByLoad
from polopt.advice.scoring.objective import Objective, Reads, objective_value
from polopt.analytic import bounds
from polopt.arrays.objectives import SETTING_OBJECTIVES, Budget
from polopt.arrays.system import System
from polopt.arrays.times import Floats, Ints
from polopt.runtime.digits import digits_apart, number

# A cap is met to within a solver's tolerance; a budget or a proof only to within rounding.
CAP_TOLERANCE = 1e-6
_ROUNDING = 1e-9
SAME_VALUE = 1e-7
"""Objectives this close, relatively, are equal."""
# So are two breaches of the constraints this close, and two distances to the nearest cap.
_SAME_EXCESS = 1e-3
# Excesses are logarithms. Far under a cap they are only noise, and an infinite one hides the rest.
_EXCESS_RANGE = (-9.0, 50.0)
# So that 1% more loss than is allowed outweighs a halving of the objective.
_LOSS_PENALTY = 100.0
# Where caps are at stake, a design is ruled out once its loss is this factor and this share of the
# customers above today's. Up to there the penalty holds it back, and chance cannot rule it out.
_MATERIAL_FACTOR = 1.1
_MATERIAL_SHARE = 1e-3
# So that the nearest design to a goal that cannot be met misses a cap, sooner than lose customers.
_LOSS_WEIGHT = 10.0
# So that any overload outweighs any breach of the caps.
_OVERLOAD_WEIGHT = 1e6


@dataclass(frozen=True, eq=False)
class Score:
    """A design's figures, and what they come to.

    Attributes
    ----------
    values
        Each objective's value.
    terms
        Those whose largest is the objective in focus; for most objectives there is one.
    extra_loss, penalty
        How far it loses more than the scorer allows, and the share that this adds to its `parts`.
    caps, constraints
        ln(figure / cap) for each queue's cap, and the like for budgets and other constraints. A
        design is feasible if none is positive and every queue is stable.
    losses
        The like for each queue that may not lose materially more than today to meet the caps.
    """

    figures: FiguresByLoad
    values: tuple[float, ...]
    terms: Floats
    caps: Floats
    constraints: Floats
    losses: Floats = field(default_factory=lambda: np.zeros(0))
    extra_loss: float = 0.0
    penalty: float = 0.0

    @property
    def parts(self) -> Floats:
        """The terms, with the penalty for extra loss added."""
        if not self.penalty:
            return self.terms
        return self.terms + self.penalty * np.abs(self.terms)

    @cached_property
    def value(self) -> float:
        """What is minimised: the objective in focus, with any penalty."""
        return float(self.parts.max())

    @property
    def excess(self) -> Floats:
        """The caps, the constraints and the losses together. Those above 0 are broken."""
        return np.concatenate([self.caps, self.constraints, self.losses])

    @property
    def overload(self) -> float:
        """How far it is from stable, summed over the loads."""
        return sum(at_load.overload for at_load in self.figures)

    @cached_property
    def breach(self) -> float:
        """How far it is from meeting its caps and constraints."""
        return round(float(np.linalg.norm(np.maximum(self.excess, 0))), 12)

    @cached_property
    def violation(self) -> float:
        """How far the design is from feasible. Any stable one is nearer than any unstable one."""
        return self.breach + _OVERLOAD_WEIGHT * self.overload

    @property
    def feasible(self) -> bool:
        return not self.violation

    @property
    def meets_the_goal(self) -> bool:
        """Whether it is stable and keeps the user's own caps and constraints, whatever it loses."""
        return not (self.overload or (self.caps > 0).any() or (self.constraints > 0).any())

    @property
    def passes(self) -> bool:
        """Whether it is feasible, and not by losing more."""
        return self.feasible and not self.extra_loss

    @property
    def rank(self) -> tuple[float, float]:
        """The key that sorts designs, the best first: by feasibility, and then by the objective."""
        return self.violation, self.value

    def gain_on(self, other: Score) -> float:
        """Return how much better this is than `other`, as a share of its own objective.

        It is infinite if only this one is feasible. Between two that are not, it is the fall in
        the violation, which is about a share of the cap, unless they break the caps alike.
        """
        if self.feasible != other.feasible:
            return math.inf if self.feasible else -math.inf
        distance = self.violation
        other_distance = other.violation
        if self.overload == other.overload:
            # An overload that both share would swamp the difference between their breaches.
            distance = self.breach
            other_distance = other.breach
        if not math.isclose(distance, other_distance, rel_tol=_SAME_EXCESS):
            return other_distance - distance
        if self.value == other.value:
            return 0.0
        if 0 < abs(self.value) < math.inf:
            return (other.value - self.value) / abs(self.value)
        return math.inf if self.value < other.value else -math.inf

    def beats(self, other: Score) -> bool:
        """Return whether it is better at all. Of two equals, the one further from its caps is."""
        gain = self.gain_on(other)
        if abs(gain) > SAME_VALUE or not len(self.caps):
            return gain > SAME_VALUE
        return bool(self.caps.max() < other.caps.max() - _SAME_EXCESS)


class _CapCheck(NamedTuple):
    """One kind of cap at one load: the queues that have it, with their figures and their caps."""

    key: str
    load: float
    queues: Ints
    values: Floats
    caps: Floats

    @property
    def excess(self) -> Floats:
        """ln(figure / cap) for each of the queues. It is above 0 where the cap is broken."""
        return np.log((self.values + 1e-300) / (self.caps + 1e-300)) - CAP_TOLERANCE


def _why_unproven(system: System, index: int, bound: float) -> str:
    """Return why a queue is not proven never to be late."""
    what = "completion" if system.stakes.by_completion[index] else "wait"
    if bound < math.inf:
        deadline = system.stakes.deadline[index]
        longest = number(bound, digits=digits_apart(bound, deadline), up=True)
        return (
            f"its {what} is bounded only by {longest}, which is over its deadline of {deadline:g}"
        )
    why = bounds.why_unbounded(system, index) or "the traffic can grow that far"
    return f"never late needs a proof, and its {what} has no bound, since {why}"


@dataclass(frozen=True)
class Scorer:
    """A goal, ready to score designs.

    Attributes
    ----------
    loads
        The multiples of the traffic at which a design must be stable and meet its caps.
    uncapped_loads
        At the last so many of those, it need only be stable.
    focus, bound
        Of two objectives, number `focus` is minimised while the other stays within `bound`.
    margin
        The share of every cap that is kept spare, except where the cap is on a proof.
    constraints
        From the mean waits to how far they break the user's own constraints.
    reads
        The most that its objectives read.
    most_loss
        The most that each queue may lose, which is what it loses today. More adds a penalty, and
        where there are caps on waits, materially more is a violation.
    """

    objectives: tuple[Objective, ...]
    loads: tuple[float, ...] = (1.0,)
    max_rotation: float | None = None
    total_buffer: float | None = None
    uncapped_loads: int = 0
    focus: int = 0
    bound: float | None = None
    margin: float = 0.0
    constraints: Callable[[Floats], Floats] | None = None
    reads: Reads = "means"
    most_loss: tuple[float, ...] = ()

    @property
    def capped_loads(self) -> tuple[float, ...]:
        """The loads at which a design must meet its caps."""
        return self.loads[: len(self.loads) - self.uncapped_loads]

    @property
    def budgeted(self) -> int:
        """Which of two objectives is held to a bound while the other is minimised."""
        return 0 if self.objectives[0] in SETTING_OBJECTIVES else 1

    def holding(self, bound: float | None) -> Scorer:
        """Return the scorer that holds the budgeted objective within `bound`.

        It minimises the other of the two. With a bound of None, it does nothing else.
        """
        return replace(self, focus=1 - self.budgeted, bound=bound)

    def budgets(self, system: System) -> list[Budget]:
        """Return the key of each budget, what the system needs of it, and its cap."""
        return system.budgets(self.max_rotation, self.total_buffer)

    def within_budgets(self, system: System, key: str) -> bool:
        """Return whether the system keeps to every budget that has this key."""
        budgets = self.budgets(system)
        return all(need <= cap * (1 + _ROUNDING) for name, need, cap in budgets if name == key)

    def _cap_checks(self, system: System, figures: FiguresByLoad) -> Iterator[_CapCheck]:
        """Yield each kind of cap at each load at which it must hold."""
        stakes = system.stakes
        for key, queues in stakes.capped.items():
            for load, at_load in zip(self.capped_loads, figures, strict=False):
                values = getattr(at_load, key.removeprefix("max_"))
                caps = getattr(stakes, key) / (1 + self.margin)
                if key == "max_late" and at_load.proven is not None:
                    # Where a queue must never be late, its proven bound is held against its
                    # deadline. A proof is allowed only rounding, so a cap's tolerance is undone.
                    deadlines = stakes.deadline * (1 + _ROUNDING) / (1 + CAP_TOLERANCE)
                    values = np.where(stakes.never_late, at_load.proven, values)
                    caps = np.where(stakes.never_late, deadlines, caps)
                yield _CapCheck(key, load, queues, values[queues], caps[queues])

    def _terms(self, which: int, system: System, figures: Figures, value: float) -> Floats:
        """Return the terms whose largest is `value`, that of objective number `which`."""
        if self.objectives[which] == "worst_wait":
            return system.stakes.terms("worst_wait", figures.wait, figures.loss)
        if self.objectives[which] == "late":
            return system.stakes.lateness(figures.late)
        return np.array([value])

    def _constraint_excess(
        self, system: System, today: Figures, values: tuple[float, ...]
    ) -> Floats:
        """Return how far the budgets, the held objective and the user's constraints are broken."""
        excess = [
            math.log(max(need, 1e-300) / cap) - _ROUNDING for _, need, cap in self.budgets(system)
        ]
        if self.bound is not None:
            other = 1 - self.focus
            terms = self._terms(other, system, today, values[other])
            scale = abs(self.bound) or 1.0
            excess += ((terms - self.bound) / scale - _ROUNDING).tolist()
        if self.constraints:
            excess += self.constraints(today.wait).tolist()
        return np.array(excess)

    def extra_losses(self, figures: Figures) -> Floats:
        """Return the share by which each queue loses more than it may."""
        return np.fmax((figures.loss - figures.loss_noise) / self.most_loss - 1, 0)

    def _loss_check(self, system: System, today: Figures) -> _CapCheck:
        """Return the check that no cap is met by losing more. With no such cap it is empty."""
        most_loss = np.array(self.most_loss if system.stakes.caps_waits else ())
        queues = np.flatnonzero(most_loss < math.inf)
        sure_loss = np.maximum(today.loss - today.loss_noise, 0)
        limits = _MATERIAL_FACTOR * most_loss + _MATERIAL_SHARE
        return _CapCheck("loss", 1.0, queues, sure_loss[queues], limits[queues])

    def score(self, system: System, figures: FiguresByLoad) -> Score:
        """Return the score of a system with these figures. Objectives are at today's traffic."""
        today = figures[0]
        values = tuple(objective_value(objective, system, today) for objective in self.objectives)
        constraint_excess = self._constraint_excess(system, today, values)
        by_check = [check.excess for check in self._cap_checks(system, figures)]
        cap_excess = np.concatenate([[], *by_check])
        extra_loss = 0.0
        loss_excess = np.zeros(0)
        if self.most_loss:
            extra_loss = float(self.extra_losses(today).sum())
            loss_excess = _LOSS_WEIGHT * self._loss_check(system, today).excess
        return Score(
            figures=figures,
            values=values,
            terms=self._terms(self.focus, system, today, values[self.focus]),
            caps=cap_excess.clip(*_EXCESS_RANGE),
            constraints=constraint_excess.clip(*_EXCESS_RANGE),
            losses=loss_excess.clip(*_EXCESS_RANGE),
            extra_loss=extra_loss,
            penalty=_LOSS_PENALTY * extra_loss,
        )

    def _unstable_queues(self, system: System, figures: FiguresByLoad) -> Iterator[Violation]:
        for load, at_load in zip(self.loads, figures, strict=True):
            unstable = at_load.wait == math.inf if at_load.stable is None else ~at_load.stable
            for index in np.flatnonzero(system.active & unstable):
                yield Violation("stability", system.names[index], math.inf, math.inf, load)

    def _broken_caps(self, system: System, figures: FiguresByLoad) -> Iterator[Violation]:
        for key, load, queues, values, caps in self._cap_checks(system, figures):
            for index, value, cap in zip(queues, values.tolist(), caps.tolist(), strict=True):
                if not value > cap * (1 + CAP_TOLERANCE):
                    continue
                name = system.names[index]
                if key == "max_late" and system.stakes.never_late[index]:
                    # The check was of a proof, but the user set a late share of 0.
                    late = float(figures[self.loads.index(load)].late[index])
                    reason = _why_unproven(system.scaled(load), index, value)
                    yield Violation(key, name, late, 0.0, load, reason)
                else:
                    yield Violation(key, name, value, cap, load)

    def _further_losses(self, system: System, today: Figures) -> Iterator[Violation]:
        check = self._loss_check(system, today)
        for index in check.queues[check.excess > 0]:
            loss = float(today.loss[index])
            yield Violation("loss", system.names[index], loss, self.most_loss[index])

    def violations(self, system: System, figures: FiguresByLoad) -> tuple[Violation, ...]:
        """Return everything that the design breaks, with each queue's cap once."""
        violations = list(self._unstable_queues(system, figures))
        for key, need, cap in self.budgets(system):
            if not self.within_budgets(system, key):
                violations.append(Violation(key, None, need, cap))
        violations += self._broken_caps(system, figures)
        violations += self._further_losses(system, figures[0])
        if self.constraints:
            breach = self.constraints(figures[0].wait).max(initial=0)
            if breach:
                violations.append(Violation("constraints", None, float(breach), 0.0))
        return each_once(violations)
