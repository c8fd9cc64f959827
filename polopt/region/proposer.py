"""Propose priority policies: the best strict order, the best slopes and the best mix."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from polopt.advice.loop.front import bound_between
from polopt.advice.loop.proposer import Effort
from polopt.advice.loop.staffing import StaffingProposer
from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.policy import BestPossible
from polopt.advice.scoring.figures import is_covered
from polopt.advice.scoring.predictors import ByMethod, ByRuns, Predictor
from polopt.advice.scoring.score import CAP_TOLERANCE, Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.analytic.priority import servers
from polopt.analytic.priority.bertsimas_mourtzinou import outside_theorem_8
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.system import System
from polopt.region.convex.cost import Constraints, CostFunction
from polopt.region.direct.surrogate import PolicySurrogate
from polopt.region.finder import Finder, Request, forms_of, in_strict_order
from polopt.region.parameters import POLICY
from polopt.region.set_function import why_no_region
from polopt.runtime.errors import ModelError
from polopt.simulation.simulate import SHORT_RUN_CUSTOMERS
from polopt.system.priority import PrioritySystem

# Runs are this many times the default length where they decide whether caps are met.
_LENGTH_FOR_CAPS = 3.0
# A front is spanned by so many bounds on its second objective.
_FRONT_LEVELS = 10


def request_for(
    model: PrioritySystem,
    scorer: Scorer,
    cost: CostFunction | None,
    constraints: Constraints | None,
) -> Request:
    """Return what the model's goal asks for. A goal that contradicts itself is refused."""
    goal = model.goal
    varied = set(model.decisions())
    form = "strict" if "order" in varied and "policy" not in varied else goal.named_form
    if form == "accumulating" and model.preemptive:
        raise ModelError("[optimize]: key 'form': accumulating priority does not preempt")
    if len(scorer.objectives) > 1 and (cost or varied == {"servers"}):
        raise ModelError("a front of two objectives needs a policy to vary, and takes no `cost`")
    if goal.method:
        classes = model.to_arrays()
        objection = outside_theorem_8(classes)
        if objection:
            raise ModelError(f"[optimize]: key 'method': it assumes {objection}")
        if form == "accumulating" or "servers" in varied or "max_late" in classes.stakes.capped:
            raise ModelError(
                "[optimize]: key 'method': it gives mean waits under orders and mixes on one "
                "server, so it does not go with slopes, `max_late` or varying the servers"
            )
    return Request(form, cost, constraints, goal.method)


def best_possible(model: PrioritySystem, scorer: Scorer, options: Options) -> BestPossible | None:
    """Return the optimum over all rules, by the achievable region.

    There is none where the classes have no region, or that cannot minimise the objective.
    """
    classes = in_strict_order(model.to_arrays())
    if why_no_region(classes) or len(scorer.objectives) > 1 or scorer.reads != "means":
        return None
    surrogate = Surrogate(classes.under, scorer, ByMethod.like(classes, scorer), options.workers)
    finder = Finder(classes, Request(), surrogate, options.stop_at(TIME.proposing / 2))
    if finder.function is None or finder.relaxed is None:
        return None
    # Slopes are less noisy to simulate than a mix, but their formula is exact for fewer models.
    is_plain = classes.features().keys() <= {"several servers"}
    rule = finder.relaxed.rules["accumulating" if is_plain else "mix"]
    is_exact = finder.is_bounded and not finder.function.caveat and finder.relaxed.bound > 0
    bound = finder.relaxed.bound if is_exact else math.nan
    return BestPossible(rule, surrogate.predicted(rule)[0].wait, bound, finder.is_convex)


def model_in_form(model: PrioritySystem, form: str, rule: Rule) -> PrioritySystem:
    """Return the model with this policy, written in this form."""
    orders = np.array(model.names, dtype=object)[rule.orders].tolist()
    if form == "strict":
        return model.with_policy(order=orders[0])
    if form == "accumulating":
        keys = {}
        for name, index, tier in zip(orders[0], rule.orders[0], rule.tiers.tolist(), strict=True):
            keys[name] = {"slope": float(rule.slopes[index]), "tier": tier + 1}
        return model.with_policy(keys, policy="accumulating")
    entries = [
        {"order": order, "probability": probability}
        for order, probability in zip(orders, rule.probabilities.tolist(), strict=True)
    ]
    return model.with_policy(policy="mix", mix=entries)


class PolicyProposer(StaffingProposer[Rule]):
    """Finds the best policy of each form, for one number of servers.

    Where only that number varies, it proposes the present policy. `base` is the model that it
    starts from, and `finder` does the solving.
    """

    trusts_formulas = True
    present: Rule

    def __init__(
        self, model: PrioritySystem, scorer: Scorer, request: Request, options: Options
    ) -> None:
        classes = model.to_arrays()
        self.base = model
        self._classes = classes
        self._options = options
        self._is_fixed = model.decisions() == ("servers",) or len(model.names) == 1
        predictor = self._predictor(scorer, request)
        surrogate = PolicySurrogate(classes.under, scorer, predictor, options.workers)
        self.finder = Finder(classes, request, surrogate, options.stop_at(TIME.proposing))
        self.surrogate = self.finder.surrogate  # with any cost and constraints from Python
        self.present = classes.rule
        self.run_lengths = (self._run_length(),)
        self._best_by_form: dict[str, Rule] = {}
        self._front: list[Rule] = []

    def _predictor(self, scorer: Scorer, request: Request) -> Predictor:
        """Return the formula if it covers the policies to be tried, and otherwise short runs."""
        classes = self._classes
        typical = classes if self._is_fixed else in_strict_order(classes)
        if scorer.reads == "spread" or not is_covered(typical):
            return ByRuns.like(classes, scorer.loads, SHORT_RUN_CUSTOMERS, self._options.seed)
        return ByMethod.like(classes, scorer, request.method)

    def _run_length(self) -> float:
        classes = self._classes
        cap_count = sum(len(queues) for queues in classes.stakes.capped.values())
        has_unproven_caps = cap_count > classes.stakes.never_late.sum()
        length = _LENGTH_FOR_CAPS if has_unproven_caps and not self.is_exact(classes) else 1.0
        if len(classes.names) > POLICY.most_mixed:  # many classes make each customer dear
            return length / 2
        return length

    @cached_property
    def _wanted_forms(self) -> list[str]:
        """The forms that may be advised, the easiest to run first."""
        finder = self.finder
        if finder.request.form:
            return [finder.request.form]
        stakes = self._classes.stakes
        objectives = self.surrogate.scorer.objectives
        is_settled_by_means = finder.program is not None or not self._classes.stable().all()
        is_from_python = callable(objectives[0]) and not finder.request.cost
        if stakes.has_soft_deadlines or len(objectives) > 1 or is_from_python:
            ranking = ["accumulating", "strict", "mix"]
        elif stakes.never_late.any() or not is_settled_by_means or self.surrogate.simulates:
            ranking = ["strict", "accumulating", "mix"]
        else:
            ranking = ["mix"]
        return [form for form in ranking if form in finder.forms]

    def _form_of(self, rule: Rule) -> str:
        """Return the first wanted form in which the rule can be written, or else the first."""
        possible = forms_of(rule, self._classes)
        for form in self._wanted_forms:
            if form in possible:
                return form
        return self._wanted_forms[0]

    @cached_property
    def _stays(self) -> bool:
        """Whether the policy may not change, or need not, since nobody waits."""
        score = self.surrogate.score(self.present)
        negligible = CAP_TOLERANCE * self._classes.services
        is_idle = score.feasible and bool((score.figures[0].wait < negligible).all())
        return self._is_fixed or is_idle

    def _find_forms(self) -> None:
        for form, rule in self.finder.each_form():
            self._best_by_form[form] = rule
            done = len(self._best_by_form)
            self._options.workers.report("Searching", done, len(self.finder.forms))

    def _best_within(self, form: str, focus: int, bound: float, seeds: list[Rule]) -> Rule:
        """Return the best rule of a form for objective `focus`, with the other within `bound`."""
        bound += CAP_TOLERANCE * abs(bound)
        scorer = replace(self.surrogate.scorer, focus=focus, bound=bound)
        surrogate = self.surrogate.with_scorer(scorer)
        return self.finder.search(form, surrogate, seeds, self.finder.stop_at)

    def _span_the_front(self) -> list[Rule]:
        """Return rules that each minimise the first objective with the second held to a bound.

        The bounds are spread evenly between the policies that are best for each objective alone.
        """
        best_for_first = self.proposals()[0]
        form = self._form_of(best_for_first)
        on_second = self.surrogate.with_scorer(replace(self.surrogate.scorer, focus=1))
        finder = Finder(self._classes, self.finder.request, on_second, self.finder.stop_at)
        best_for_second = next(rule for name, rule in finder.each_form() if name == form)
        # Of the rules that tie on the first objective, the front ends at the best on the second.
        least_first = self.surrogate.score(best_for_first).values[0]
        rules = [self._best_within(form, 1, least_first, [best_for_first])]
        high = self.surrogate.score(rules[0]).values[1]
        low = self.surrogate.score(best_for_second).values[1]
        if math.isfinite(high + low):
            for share in np.linspace(0.9, 0, _FRONT_LEVELS):
                bound = bound_between(low, high, share)
                rules.append(self._best_within(form, 0, bound, [rules[-1], best_for_second]))
        return rules

    def propose(self) -> None:
        if self._stays:
            return
        self._find_forms()
        score = self.surrogate.score(self.proposals()[0])
        if score.value == math.inf and np.isfinite(score.figures[0].wait).all():
            raise ModelError(
                "the cost overflows or is undefined under every policy; is cost_scale too small?"
            )
        if len(score.values) == 2:
            self._front = self._span_the_front()

    def _rules_out_a_mix(self) -> bool:
        """Return whether there are feasible slopes, and deadlines or a front to prefer them for.

        What a mix gains in the objective, it pays for in the tails beyond the deadlines.
        """
        if "accumulating" not in self._wanted_forms or "accumulating" not in self._best_by_form:
            return False
        is_front = len(self.surrogate.scorer.objectives) == 2
        if not (self._classes.stakes.has_soft_deadlines or is_front):
            return False
        return self.surrogate.score(self._best_by_form["accumulating"]).feasible

    def proposals(self) -> list[Rule]:
        """Return the front, or the best rule of each wanted form, with the feasible ones first."""
        if self._front:
            return self._front
        forms = [form for form in self._wanted_forms if form in self._best_by_form]
        if self._rules_out_a_mix():
            forms = [form for form in forms if form != "mix"]
        if self._stays or not forms:
            return [self.present]
        rules = dict.fromkeys(self._best_by_form[form] for form in forms)
        return sorted(rules, key=lambda rule: not self.surrogate.score(rule).feasible)

    def model(self, design: Rule) -> PrioritySystem:
        if design == self.present:
            return self.base
        return model_in_form(self.base, self._form_of(design), design)

    def effort(self, design: Rule) -> Effort:
        """Return one change for a new policy, and one for each step to a form harder to run."""
        if design == self.present:
            return Effort()
        return Effort(changes=1 + self._wanted_forms.index(self._form_of(design)))

    def improve(self, guide: Surrogate[Rule], start: Rule, stop_at: float) -> list[Rule]:
        """Return the best rule in the form of `start`, and in others while the caps are not met."""
        if self._stays:
            return []
        rules = []
        for form in dict.fromkeys([self._form_of(start), *self._wanted_forms]):
            seeds = [self._best_by_form[form]]
            if form in forms_of(start, self._classes):
                seeds.append(start)
            best = self.finder.search(form, guide, seeds, stop_at)
            rules.append(best)
            if guide.score(best).feasible:
                break
        return sorted(rules, key=lambda rule: guide.score(rule).rank)

    def advised_form(self, chosen: Rule) -> str:
        """Return the form of the chosen rule, or of the best proposal if the present one stays."""
        return self._form_of(self.proposals()[0] if chosen == self.present else chosen)

    def alternatives(self, chosen: Rule, stop_at: float) -> dict[str, Rule]:
        """Return the best rule of every form, or none if an interruption left any unknown."""
        # Where the policy stays, they are worth finding only for the servers that are advised.
        if not self._best_by_form and time.monotonic() < stop_at:
            self._find_forms()
        if len(self._best_by_form) < len(self.finder.forms):
            return {}
        if chosen == self.present:
            return dict(self._best_by_form)
        return self._best_by_form | {self._form_of(chosen): chosen}

    def can_meet_caps(self) -> bool:
        if self.surrogate.score(self.present).passes:
            return True
        if self._stays:
            return False
        for form, rule in self.finder.each_form(hurried=True):
            if form in self._wanted_forms and self.surrogate.score(rule).passes:
                return True
        return False

    def is_exact(self, system: System) -> bool:
        assert isinstance(system, Classes)
        if self.surrogate.scorer.reads == "spread":
            return False
        if self.finder.request.method is not None:  # a named method is taken at its word
            return True
        return is_covered(system) and not system.renewal.any() and servers.is_exact(system)
