"""The best policy of each form, by prediction alone.

The convex program knows caps on mean waits at today's traffic. Where that is the whole goal, its
answer stands. Otherwise it gives a bound and a place to start, and each form is searched directly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from polopt.advice.scoring.figures import Figures
from polopt.advice.scoring.objective import objective_value
from polopt.advice.scoring.surrogate import Allowance, Surrogate
from polopt.analytic.priority import bounds
from polopt.analytic.priority.common import TINY
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.results import Result
from polopt.arrays.times import Floats, Ints
from polopt.region.convex.cost import Constraints, Cost, CostFunction
from polopt.region.convex.policies import Policies, PolicyProgram
from polopt.region.convex.strict_orders import RankingByMeans
from polopt.region.direct.descent import in_stages
from polopt.region.direct.mixes import better_mix
from polopt.region.direct.slopes import balanced, better_slopes, first_come_first_served
from polopt.region.direct.strict import RankingByScore, tabulated
from polopt.region.direct.surrogate import shortfalls
from polopt.region.orders import best_order
from polopt.region.parameters import POLICY
from polopt.region.set_function import SetFunction, wait_scale, why_no_region

_NAMED_CONVEX = ("mean_wait", "worst_wait", "squared_wait", "cost", "completion")


@dataclass(frozen=True)
class Request:
    """What is asked beside the objective. `form` is None where any form will do."""

    form: str | None = None
    cost: CostFunction | None = None
    constraints: Constraints | None = None
    method: str | None = None


def in_strict_order(classes: Classes) -> Classes:
    """What stays of the classes' features when their rule is replaced."""
    return classes.under(Rule.mix(classes.rule.orders[0]))


def forms_of(rule: Rule, classes: Classes) -> list[str]:
    """The forms in which a policy can be written."""
    single = len(rule.orders) == 1
    forms = []
    if any(where.any() for where in rule.features(classes.active).values()):
        return []
    if rule.is_strict:
        forms += ["strict", "mix"] if single else ["mix"]
    return forms + ["accumulating"] * (single and not rule.gated.any() and not classes.preemptive)


class Finder:
    """Searches one system for the objective in focus, until the clock reads `stop_at` at most."""

    def __init__(
        self, classes: Classes, request: Request, surrogate: Surrogate[Rule], stop_at: float
    ) -> None:
        self.classes = classes
        self.request = request
        self.stop_at = stop_at
        scorer = surrogate.scorer
        self._objective = scorer.objectives[scorer.focus]
        self._reads_means = scorer.reads == "means"  # only these follow from a table of orders
        self.cost = priced = self._cost()

        def cost(result: Result) -> float:
            return priced.value(np.nan_to_num(result.wait, posinf=math.inf))

        scorer = replace(scorer, objectives=(cost,)) if request.cost else scorer
        scorer = replace(scorer, constraints=priced.excess) if request.constraints else scorer
        self.surrogate = surrogate.with_scorer(scorer)
        self.found_by = "search"
        self.function: SetFunction | None = None
        self.program: PolicyProgram | None = None
        if classes.active.any() and not why_no_region(in_strict_order(classes)):
            self.function = SetFunction(classes, request.method)
            self.program = PolicyProgram(self.function, self.cost, stop_at)
        slopes = not (classes.preemptive or request.method)
        self.forms = ("strict", "accumulating", "mix") if slopes else ("strict", "mix")

    def _of_waits(self, waits: Floats, late: float = 0.0) -> float:
        """A Python objective, at these waits and with every late share the same."""
        size = len(waits)
        completion = waits + self.classes.services
        seen = Figures(waits, np.zeros(size), np.full(size, late), completion)
        return objective_value(self._objective, self.classes, seen)

    def _cost(self) -> Cost:
        """The objective for the convex program, or the mean wait in place of one it cannot take."""
        classes = self.classes
        request = self.request
        objective = self._objective
        if request.cost or objective in _NAMED_CONVEX:
            return Cost(classes, request.cost or str(objective), request.constraints)
        if callable(objective) and self._reads_means:
            waits = np.full(len(classes.names), wait_scale(classes))
            if self._of_waits(waits, 0.01) == self._of_waits(waits, 0.99):
                return Cost(classes, "mean_wait", request.constraints, opaque=self._of_waits)
        return Cost(classes, "mean_wait", request.constraints)

    @property
    def _has_the_objective(self) -> bool:
        """Whether the convex program minimises the objective itself."""
        stakes = self.classes.stakes
        on_completion = self._objective == "completion" or "max_completion" in stakes.capped
        if self.program is None or (on_completion and (stakes.batches > 1).any()):
            return False
        return bool(self.request.cost or self.cost.opaque or self._objective in _NAMED_CONVEX)

    @property
    def is_bounded(self) -> bool:
        """Whether the program's bound holds for the objective, which must be known to be convex."""
        return self._has_the_objective and self.cost.opaque is None

    @property
    def _is_on_means(self) -> bool:
        scorer = self.surrogate.scorer
        single = len(scorer.loads) == len(scorer.objectives) == 1
        return single and "max_late" not in self.classes.stakes.capped

    @property
    def is_convex(self) -> bool:
        """Whether the convex program has the whole goal."""
        return self.is_bounded and self._is_on_means

    @cached_property
    def relaxed(self) -> Policies | None:
        """The best policies under the caps on means alone."""
        if self.program is None:
            return None
        stakes = self.classes.stakes
        spare = stakes.max_completion - self.cost.after_the_wait
        return self.program.solve(np.minimum(stakes.max_wait, np.where(spare > 0, spare, math.inf)))

    @cached_property
    def _table(self) -> Floats | None:
        allowance = Allowance(self.surrogate, POLICY.for_the_table, self.stop_at)
        return tabulated(self.classes, allowance) if self._reads_means else None

    def _solved(self, form: str, policies: Policies) -> tuple[Rule, str]:
        """The best of a form under the policies' caps on means, and how it was found."""
        if form != "strict":
            return policies.rules[form], ""
        assert self.function is not None
        ranking = RankingByMeans(self.function, self.cost, policies.caps, self.stop_at)
        order, found_by = best_order(ranking, policies.orders)
        return Rule.mix(order), found_by

    def _tightened(self, form: str, allowance: Allowance[Rule], rule: Rule) -> Iterator[Rule]:
        """Solve again under the caps on mean waits that would just meet the real ones."""
        guide = allowance.surrogate
        for _ in range(POLICY.rounds if self.classes.stakes.capped else 0):
            if (
                self.program is None
                or (old := allowance.score(rule)).overload
                or not allowance.left
            ):
                return
            needs = shortfalls(self.classes, old, guide.scorer.margin)
            waits = guide.predicted(rule)[0].wait
            # They aim a little inside, or they would only ever approach the real ones.
            caps = np.where(
                needs > 0, 0.9999 * np.maximum(waits, TINY) / np.maximum(needs, TINY), math.inf
            )
            yield (rule := self._solved(form, self.program.solve(caps))[0])
            if abs(allowance.score(rule).gain_on(old)) < 10 * POLICY.settled:
                return

    def _likely_orders(self) -> list[Ints]:
        """By the index rule, by the tightest cap, and orders near these that are proven safe."""
        classes = self.classes
        stakes = self.classes.stakes
        by_index = np.argsort(-stakes.weights / np.maximum(classes.services, TINY), kind="stable")
        urgency = np.minimum(np.minimum(stakes.max_wait, stakes.max_completion), stakes.deadline)
        orders = [
            classes.rule.orders[0],
            by_index,
            by_index[np.argsort(urgency[by_index], kind="stable")],
        ]
        if not stakes.never_late.any():
            return orders
        heaviest = classes.scaled(self.surrogate.scorer.loads[-1])
        safe = [bounds.safe_order(heaviest.under(Rule.mix(order))) for order in orders[:2]]
        return [order for order in safe if order is not None] or orders

    def search(
        self,
        form: str,
        guide: Surrogate[Rule],
        seeds: list[Rule],
        stop_at: float,
        *,
        hurried: bool = False,
    ) -> Rule:
        """The best of one form, from `seeds` of that form. `hurried` only meets the caps."""
        classes = self.classes
        size = len(self.classes.names)
        seconds = POLICY.for_slopes if form == "accumulating" else POLICY.for_orders
        allowance = Allowance(guide, seconds, stop_at)
        proven = classes.stakes.never_late.any()
        likely = map(Rule.mix, self._likely_orders()) if form == "strict" else ()
        best = allowance.best_of(seeds := [*seeds, *likely])
        if hurried and allowance.score(best).feasible:
            return best
        if size > POLICY.many_classes or (form == "mix" and self._table is None and not proven):
            best = allowance.best_of([best, *self._tightened(form, allowance, seeds[-1])])
        staged = partial(in_stages, allowance=allowance, hurried=hurried, may_tie=self.cost.may_tie)
        if form == "accumulating":
            # Slopes loosen a proof, so beside one they are searched only for caps that need none.
            if proven and not (shortfalls(classes, allowance.score(best), 0.0) > 1).any():
                return allowance.best_of([best, first_come_first_served(size)])
            best = allowance.best_of([best, *balanced(classes, allowance)])
            return staged(best, partial(better_slopes, classes, allowance))
        ranking = RankingByScore(classes, allowance, self._table)
        if form == "strict":
            order, self.found_by = best_order(ranking, [best.orders[0]])
            return Rule.mix(order)
        wanted = self.program or classes.preemptive or self.request.form == "mix"
        if (
            proven
            or not (wanted and self._reads_means)
            or size > POLICY.most_mixed
            or allowance.is_late
        ):
            return best
        return staged(best, partial(better_mix, ranking))

    def _stands(self, form: str, rule: Rule) -> bool:
        """Whether no search could better the convex program's answer."""
        if self.surrogate.simulates or (form == "accumulating" and self.classes.renewal.any()):
            return False
        if form != "strict":
            return self.is_convex
        met = self.surrogate.score(rule).feasible and self.is_bounded and not self.cost.may_tie
        return met or (self._has_the_objective and self._is_on_means)

    def each_form(self, *, hurried: bool = False) -> Iterator[tuple[str, Rule]]:
        """The strict order comes first, since it seeds the others."""
        present = self.classes.rule
        strict = list[Rule]()
        for form in self.forms:
            seeds = [present] * (form in forms_of(present, self.classes)) + strict
            solved, found_by = self._solved(form, self.relaxed) if self.relaxed else (None, "")
            if solved and self._stands(form, solved):
                best = Allowance(self.surrogate, 0).best_of([*seeds, solved])
                self.found_by = found_by or self.found_by
            else:
                seeds += [solved] if solved else []
                best = self.search(form, self.surrogate, seeds, self.stop_at, hurried=hurried)
            strict = strict or [best]
            yield form, best
