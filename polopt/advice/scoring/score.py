"""A design's score against the goal, and the one definition of a better design."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polopt.advice.findings import Violation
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
    """

    figures: FiguresByLoad
    values: tuple[float, ...]
    terms: Floats
    caps: Floats
    constraints: Floats
    extra_loss: float = 0.0
    penalty: float = 0.0

    @property
    def parts(self) -> Floats:
        return self.terms + self.penalty * np.abs(self.terms) if self.penalty else self.terms

    @cached_property
    def value(self) -> float:
        return float(self.parts.max())

    @property
    def excess(self) -> Floats:
        return np.concatenate([self.caps, self.constraints])

    @property
    def overload(self) -> float:
        return sum(each.overload for each in self.figures)

    @cached_property
    def breach(self) -> float:
        """How far it is from meeting its caps and constraints."""
        return round(float(np.linalg.norm(np.maximum(self.excess, 0))), 12)

    @cached_property
    def violation(self) -> float:
        """How far the design is from feasible. Any stable one is nearer than any unstable one."""
        return self.breach + 1e6 * self.overload

    @property
    def feasible(self) -> bool:
        return not self.violation

    @property
    def passes(self) -> bool:
        """Whether it is feasible, and not by losing more."""
        return self.feasible and not self.extra_loss

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts designs, the best first: by feasibility, and then by the objective."""
        return self.violation, self.value

    def gain_on(self, other: Score) -> float:
        """How much better this is than `other`, as a share of its own objective.

        It is infinite if only this one is feasible. Between two that are not, it is the fall in
        the violation, which is about a share of the cap, unless they break the caps alike.
        """
        if self.feasible != other.feasible:
            return math.inf if self.feasible else -math.inf
        own = self.violation
        its = other.violation
        if self.overload == other.overload:
            own = self.breach
            its = other.breach
        if not math.isclose(own, its, rel_tol=_SAME_EXCESS):
            return its - own
        if self.value == other.value:
            return 0.0
        if 0 < abs(self.value) < math.inf:
            return (other.value - self.value) / abs(self.value)
        return math.inf if self.value < other.value else -math.inf

    def beats(self, other: Score) -> bool:
        """Whether it is better at all. Between equals, the one further from its caps wins."""
        if abs(gain := self.gain_on(other)) > SAME_VALUE or not len(self.caps):
            return gain > SAME_VALUE
        return bool(self.caps.max() < other.caps.max() - _SAME_EXCESS)


def _unproven(system: System, index: int, bound: float) -> str:
    """Why a queue is not proven never to be late."""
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
        The most that each queue may lose for the objective's sake. Meeting a cap comes first.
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
        return self.loads[: len(self.loads) - self.uncapped_loads]

    @property
    def budgeted(self) -> int:
        """Which of two objectives is held to a bound while the other is minimised."""
        return 0 if self.objectives[0] in SETTING_OBJECTIVES else 1

    def holding(self, bound: float | None) -> Scorer:
        """The scorer that minimises one of two objectives, with the budgeted one within `bound`."""
        return replace(self, focus=1 - self.budgeted, bound=bound)

    def budgets(self, system: System) -> list[Budget]:
        return system.budgets(self.max_rotation, self.total_buffer)

    def within_budgets(self, system: System, key: str) -> bool:
        budgets = (each for each in self.budgets(system) if each[0] == key)
        return all(need <= cap * (1 + _ROUNDING) for _, need, cap in budgets)

    def _caps(
        self, system: System, figures: FiguresByLoad
    ) -> Iterator[tuple[str, float, Ints, Floats, Floats]]:
        """The key, the load, the queues, their values and their caps.

        Where a queue must never be late, its proven bound is held against its deadline.
        """
        stakes = system.stakes
        for key, queues in stakes.capped.items():
            for load, seen in zip(self.capped_loads, figures, strict=False):
                values = getattr(seen, key.removeprefix("max_"))
                caps = getattr(stakes, key) / (1 + self.margin)
                if key == "max_late" and seen.proven is not None:
                    deadlines = stakes.deadline * (1 + _ROUNDING) / (1 + CAP_TOLERANCE)
                    values = np.where(stakes.never_late, seen.proven, values)
                    caps = np.where(stakes.never_late, deadlines, caps)
                yield key, load, queues, values[queues], caps[queues]

    def _parts(self, which: int, system: System, seen: Figures, value: float) -> Floats:
        if self.objectives[which] == "worst_wait":
            return system.stakes.terms("worst_wait", seen.wait, seen.loss)
        if self.objectives[which] == "late":
            return system.stakes.lateness(seen.late)
        return np.array([value])

    def extra_losses(self, seen: Figures) -> Floats:
        """The share by which each queue loses more than it may."""
        return np.fmax(seen.loss / self.most_loss - 1, 0)

    def score(self, system: System, figures: FiguresByLoad) -> Score:
        today = figures[0]
        values = tuple(objective_value(each, system, today) for each in self.objectives)
        others = [
            math.log(max(need, 1e-300) / cap) - _ROUNDING for _, need, cap in self.budgets(system)
        ]
        if self.bound is not None:
            held = self._parts(1 - self.focus, system, today, values[1 - self.focus])
            others += ((held - self.bound) / (abs(self.bound) or 1.0) - _ROUNDING).tolist()
        if self.constraints:
            others += self.constraints(today.wait).tolist()
        logs = (
            np.log((found + 1e-300) / (caps + 1e-300)) - CAP_TOLERANCE
            for *_, found, caps in self._caps(system, figures)
        )
        caps, constraints = (
            each.clip(*_EXCESS_RANGE) for each in (np.concatenate([[], *logs]), np.array(others))
        )
        parts = self._parts(self.focus, system, today, values[self.focus])
        extra = float(self.extra_losses(today).sum()) if self.most_loss else 0.0
        return Score(figures, values, parts, caps, constraints, extra, _LOSS_PENALTY * extra)

    def violations(self, system: System, figures: FiguresByLoad) -> tuple[Violation, ...]:
        """Everything that the design breaks, each queue's cap once."""
        found: dict[tuple[str, str | None], Violation] = {}

        def note(violation: Violation) -> None:
            found.setdefault((violation.key, violation.queue), violation)

        for load, seen in zip(self.loads, figures, strict=True):
            unstable = seen.wait == math.inf if seen.stable is None else ~seen.stable
            for index in np.flatnonzero(system.active & unstable):
                note(Violation("stability", system.names[index], math.inf, math.inf, load))
        for key, need, cap in self.budgets(system):
            if not self.within_budgets(system, key):
                note(Violation(key, None, need, cap))
        for key, load, queues, values, caps in self._caps(system, figures):
            for index, value, cap in zip(queues, values.tolist(), caps.tolist(), strict=True):
                if value > cap * (1 + CAP_TOLERANCE):
                    violation = Violation(key, system.names[index], value, cap, load)
                    if key == "max_late" and system.stakes.never_late[index]:
                        late = float(figures[self.loads.index(load)].late[index])
                        reason = _unproven(system.scaled(load), index, value)
                        violation = replace(violation, value=late, cap=0.0, reason=reason)
                    note(violation)
        if self.constraints and (breach := self.constraints(figures[0].wait).max(initial=0)):
            note(Violation("constraints", None, float(breach), 0.0))
        return tuple(found.values())
