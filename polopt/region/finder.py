"""The best policy of each form, by prediction alone.

The convex program knows caps on mean waits at today's traffic. Where that is the whole goal, its
answer stands. Otherwise it gives a bound and a place to start, and each form is searched directly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from polopt.advice.scoring.figures import Figures
from polopt.advice.scoring.objective import objective_value
from polopt.advice.scoring.score import Scorer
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
# Tightened caps aim this far inside, or they would only ever approach the real ones.
_JUST_INSIDE = 0.9999


@dataclass(frozen=True)
class Request:
    """What is asked beside the objective. `form` is None where any form will do."""

    form: str | None = None
    cost: CostFunction | None = None
    constraints: Constraints | None = None
    method: str | None = None


class _Solved(NamedTuple):
    """The convex program's rule of one form. For a strict order, `found_by` names the method."""

    rule: Rule
    found_by: str = ""


def in_strict_order(classes: Classes) -> Classes:
    """Return the classes under a plain strict order, which leaves none of their rule's features."""
    return classes.under(Rule.mix(classes.rule.orders[0]))


def forms_of(rule: Rule, classes: Classes) -> list[str]:
    """Return the forms in which a policy can be written. A real scheduler's has none of them."""
    if any(where.any() for where in rule.features(classes.active).values()):
        return []
    has_one_order = len(rule.orders) == 1
    forms = []
    if rule.is_strict and has_one_order:
        forms.append("strict")
    if rule.is_strict:
        forms.append("mix")
    if has_one_order and not rule.gated.any() and not classes.preemptive:
        forms.append("accumulating")
    return forms


class Finder:
    """Searches one system for the objective in focus, until the clock reads `stop_at` at most.

    Attributes
    ----------
    cost
        What the convex program minimises.
    surrogate
        The given one, made to score the request's cost and constraints too.
    function, program
        The region's set function and its convex program, or None where there is no region.
    forms
        The forms of policy that are searched, in that order.
    found_by
        How the latest strict order was found.
    """

    def __init__(
        self, classes: Classes, request: Request, surrogate: Surrogate[Rule], stop_at: float
    ) -> None:
        self.classes = classes
        self.request = request
        self.stop_at = stop_at
        scorer = surrogate.scorer
        self._objective = scorer.objectives[scorer.focus]
        self._reads_means = scorer.reads == "means"  # only these follow from a table of orders
        self.cost = self._convex_cost()
        self.surrogate = surrogate.with_scorer(self._with_request(scorer))
        self.found_by = "search"

        self.function: SetFunction | None = None
        self.program: PolicyProgram | None = None
        if classes.active.any() and not why_no_region(in_strict_order(classes)):
            self.function = SetFunction(classes, request.method)
            self.program = PolicyProgram(self.function, self.cost, stop_at)

        self.forms: tuple[str, ...] = ("strict", "accumulating", "mix")
        if classes.preemptive or request.method:
            self.forms = ("strict", "mix")

    # The goal, and how much of it the convex program holds.

    def _with_request(self, scorer: Scorer) -> Scorer:
        """Return the scorer with the request's cost as its objective, and with its constraints."""
        convex_cost = self.cost

        # An objective is shown under its function's name.
        def cost(result: Result) -> float:
            return convex_cost.value(np.nan_to_num(result.wait, posinf=math.inf))

        if self.request.cost:
            scorer = replace(scorer, objectives=(cost,))
        if self.request.constraints:
            scorer = replace(scorer, constraints=convex_cost.excess)
        return scorer

    def _objective_at(self, waits: Floats, late: float = 0.0) -> float:
        """Return a Python objective's value, at these waits and with every late share the same."""
        size = len(waits)
        completion = waits + self.classes.services
        figures = Figures(waits, np.zeros(size), np.full(size, late), completion)
        return objective_value(self._objective, self.classes, figures)

    def _convex_cost(self) -> Cost:
        """Return the objective for the convex program, or the mean wait if it cannot take that."""
        classes = self.classes
        request = self.request
        if request.cost or self._objective in _NAMED_CONVEX:
            return Cost(classes, request.cost or str(self._objective), request.constraints)
        if callable(self._objective) and self._reads_means:
            # A Python objective can be polished if it depends on the waits alone.
            waits = np.full(len(classes.names), wait_scale(classes))
            if self._objective_at(waits, late=0.01) == self._objective_at(waits, late=0.99):
                return Cost(classes, "mean_wait", request.constraints, opaque=self._objective_at)
        return Cost(classes, "mean_wait", request.constraints)

    @property
    def _has_the_objective(self) -> bool:
        """Whether the convex program minimises the objective itself."""
        if self.program is None:
            return False
        stakes = self.classes.stakes
        # With batches, a completion is not the wait plus a constant.
        uses_completion = self._objective == "completion" or "max_completion" in stakes.capped
        if uses_completion and (stakes.batches > 1).any():
            return False
        return bool(self.request.cost or self.cost.opaque or self._objective in _NAMED_CONVEX)

    @property
    def is_bounded(self) -> bool:
        """Whether the program's bound holds for the objective, which must be known to be convex."""
        return self._has_the_objective and self.cost.opaque is None

    @property
    def _is_on_means(self) -> bool:
        """Whether the goal has one objective, one load, and caps on means alone."""
        scorer = self.surrogate.scorer
        is_single = len(scorer.loads) == 1 and len(scorer.objectives) == 1
        return is_single and "max_late" not in self.classes.stakes.capped

    @property
    def is_convex(self) -> bool:
        """Whether the convex program has the whole goal."""
        return self.is_bounded and self._is_on_means

    # The convex program's answers.

    @cached_property
    def relaxed(self) -> Policies | None:
        """The best policies under the caps on means alone."""
        if self.program is None:
            return None
        stakes = self.classes.stakes
        # A cap on a completion is one on the wait, unless even no wait at all would meet it.
        spare = stakes.max_completion - self.cost.after_the_wait
        caps = np.minimum(stakes.max_wait, np.where(spare > 0, spare, math.inf))
        return self.program.solve(caps)

    def _solved(self, form: str, policies: Policies) -> _Solved:
        """Return the best rule of a form under the policies' caps on means."""
        if form != "strict":
            return _Solved(policies.rules[form])
        assert self.function is not None
        ranking = RankingByMeans(self.function, self.cost, policies.caps, self.stop_at)
        order, found_by = best_order(ranking, policies.orders)
        return _Solved(Rule.mix(order), found_by)

    def _stands(self, form: str, rule: Rule) -> bool:
        """Return whether no search could better the convex program's answer."""
        if self.surrogate.simulates or (form == "accumulating" and self.classes.renewal.any()):
            return False
        if form != "strict":
            return self.is_convex
        # The one best order under some of the caps is the best under all, if it meets them.
        meets_all = self.surrogate.score(rule).feasible
        if meets_all and self.is_bounded and not self.cost.may_tie:
            return True
        return self._has_the_objective and self._is_on_means

    def each_form(self, *, hurried: bool = False) -> Iterator[tuple[str, Rule]]:
        """Yield each form with its best rule. The strict order is first, and seeds the others."""
        present = self.classes.rule
        best_strict = None
        for form in self.forms:
            seeds = []
            if form in forms_of(present, self.classes):
                seeds.append(present)
            if best_strict is not None:
                seeds.append(best_strict)
            best = self._best_of_form(form, seeds, hurried=hurried)
            if form == "strict":
                best_strict = best
            yield form, best

    def _best_of_form(self, form: str, seeds: list[Rule], *, hurried: bool) -> Rule:
        """Return the convex program's rule or a seed where that stands, and otherwise search."""
        if self.relaxed is not None:
            solved = self._solved(form, self.relaxed)
            seeds = [*seeds, solved.rule]
            if self._stands(form, solved.rule):
                self.found_by = solved.found_by or self.found_by
                return Allowance(self.surrogate, 0).best_of(seeds)
        return self.search(form, self.surrogate, seeds, self.stop_at, hurried=hurried)

    # The direct search.

    def search(
        self,
        form: str,
        guide: Surrogate[Rule],
        seeds: list[Rule],
        stop_at: float,
        *,
        hurried: bool = False,
    ) -> Rule:
        """Return the best rule of one form, from `seeds` of it. `hurried` only meets the caps."""
        seconds = POLICY.for_slopes if form == "accumulating" else POLICY.for_orders
        allowance = Allowance(guide, seconds, stop_at)
        if form == "strict":
            seeds = [*seeds, *map(Rule.mix, self._likely_orders())]
        best = allowance.best_of(seeds)
        if hurried and allowance.score(best).feasible:
            return best
        if self._needs_a_near_start(form):
            best = allowance.best_of([best, *self._tightened(form, allowance, seeds[-1])])

        if form == "accumulating":
            return self._search_slopes(best, allowance, hurried=hurried)
        ranking = RankingByScore(self.classes, allowance, self._table)
        if form == "strict":
            order, self.found_by = best_order(ranking, [best.orders[0]])
            return Rule.mix(order)
        if not self._searches_mixes or allowance.is_late:
            return best
        step = partial(better_mix, ranking)
        return in_stages(best, step, allowance, hurried=hurried, may_tie=self.cost.may_tie)

    def _search_slopes(self, start: Rule, allowance: Allowance[Rule], *, hurried: bool) -> Rule:
        classes = self.classes
        # Slopes loosen a proof, so beside one they are searched only for caps that need none.
        if self._needs_proof and not (shortfalls(classes, allowance.score(start), 0.0) > 1).any():
            return allowance.best_of([start, first_come_first_served(len(classes.names))])
        start = allowance.best_of([start, *balanced(classes, allowance)])
        step = partial(better_slopes, classes, allowance)
        return in_stages(start, step, allowance, hurried=hurried, may_tie=self.cost.may_tie)

    @property
    def _needs_proof(self) -> bool:
        """Whether some class must be proven never to be late."""
        return bool(self.classes.stakes.never_late.any())

    @property
    def _searches_mixes(self) -> bool:
        """Whether mixes are worth a direct search, and are within its means."""
        is_wanted = self.program or self.classes.preemptive or self.request.form == "mix"
        if self._needs_proof or not (is_wanted and self._reads_means):
            return False
        return len(self.classes.names) <= POLICY.most_mixed

    @cached_property
    def _table(self) -> Floats | None:
        """The figures of every strict order, where they are of use and can be afforded."""
        if not self._reads_means:
            return None
        allowance = Allowance(self.surrogate, POLICY.for_the_table, self.stop_at)
        return tabulated(self.classes, allowance)

    def _needs_a_near_start(self, form: str) -> bool:
        """Return whether the direct search is too slow to get far from where it begins."""
        if len(self.classes.names) > POLICY.many_classes:
            return True
        return form == "mix" and self._table is None and not self._needs_proof

    def _tightened(self, form: str, allowance: Allowance[Rule], rule: Rule) -> Iterator[Rule]:
        """Yield the program's rules under caps on mean waits that would just meet the real caps."""
        if self.program is None or not self.classes.stakes.capped:
            return
        guide = allowance.surrogate
        for _ in range(POLICY.rounds):
            old = allowance.score(rule)
            if old.overload or not allowance.left:
                return
            factors = shortfalls(self.classes, old, guide.scorer.margin)
            waits = guide.predicted(rule)[0].wait
            targets = _JUST_INSIDE * np.maximum(waits, TINY) / np.maximum(factors, TINY)
            caps = np.where(factors > 0, targets, math.inf)
            rule = self._solved(form, self.program.solve(caps)).rule
            yield rule
            if abs(allowance.score(rule).gain_on(old)) < 10 * POLICY.settled:
                return

    def _likely_orders(self) -> list[Ints]:
        """Return the present order, the index rule's, and the order by the tightest cap.

        Where deadlines need a proof, return instead any proven orders near the first two.
        """
        classes = self.classes
        stakes = classes.stakes
        present = classes.rule.orders[0]
        by_index = np.argsort(-stakes.weights / np.maximum(classes.services, TINY), kind="stable")
        if self._needs_proof:
            heaviest = classes.scaled(self.surrogate.scorer.loads[-1])
            starts = [heaviest.under(Rule.mix(order)) for order in (present, by_index)]
            safe_orders = [order for order in map(bounds.safe_order, starts) if order is not None]
            if safe_orders:
                return safe_orders
        tightest = np.minimum(np.minimum(stakes.max_wait, stakes.max_completion), stakes.deadline)
        by_cap = by_index[np.argsort(tightest[by_index], kind="stable")]
        return [present, by_index, by_cap]
