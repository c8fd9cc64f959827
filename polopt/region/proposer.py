"""Propose priority policies: the best strict order, the best slopes and the best mix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import optuna

from polopt.advice.advice import TrialRow
from polopt.advice.loop.front import bound_between
from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.policy import BestPossible, PolicyFindings
from polopt.advice.scoring.evidence import Evidence
from polopt.advice.scoring.figures import is_covered
from polopt.advice.scoring.objective import objective_name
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
from polopt.region.findings import findings_of, model_in_form, remarks_on
from polopt.region.parameters import POLICY
from polopt.region.set_function import why_no_region
from polopt.runtime.errors import ModelError
from polopt.simulation.simulate import SHORT_RUN_CUSTOMERS
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem


def request_for(
    model: PrioritySystem,
    scorer: Scorer,
    cost: CostFunction | None,
    constraints: Constraints | None,
) -> Request:
    """What the model's goal asks for. A goal that contradicts itself is refused."""
    goal = model.goal
    varied = set(model.decisions())
    form = "strict" if "order" in varied and "policy" not in varied else goal.named_form
    if form == "accumulating" and model.preemptive:
        raise ModelError("[optimize]: key 'form': accumulating priority does not preempt")
    if len(scorer.objectives) > 1 and (cost or varied == {"servers"}):
        raise ModelError("a front of two objectives needs a policy to vary, and takes no `cost`")
    if goal.method:
        classes = model.to_arrays()
        if objection := outside_theorem_8(classes):
            raise ModelError(f"[optimize]: key 'method': it assumes {objection}")
        if form == "accumulating" or "servers" in varied or "max_late" in classes.stakes.capped:
            raise ModelError(
                "[optimize]: key 'method': it gives mean waits under orders and mixes on one "
                "server, so it does not go with slopes, `max_late` or varying the servers"
            )
    return Request(form, cost, constraints, goal.method)


def best_possible(model: PrioritySystem, scorer: Scorer, options: Options) -> BestPossible | None:
    """None where the classes have no region, or the objective is not one that it can minimise."""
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


class PolicyProposer(Proposer[Rule]):
    """For one number of servers. Where only that number varies, it proposes the present policy."""

    trusts_formulas = True
    present: Rule

    def __init__(
        self, model: PrioritySystem, scorer: Scorer, request: Request, options: Options
    ) -> None:
        self._model = model
        self._options = options
        self._is_fixed = model.decisions() == ("servers",) or len(model.names) == 1
        classes = self._classes = model.to_arrays()
        predictor: Predictor = ByMethod.like(classes, scorer, request.method)
        typical = classes if self._is_fixed else in_strict_order(classes)
        if scorer.reads == "spread" or not is_covered(typical):
            predictor = ByRuns.like(classes, scorer.loads, SHORT_RUN_CUSTOMERS, options.seed)
        surrogate = PolicySurrogate(classes.under, scorer, predictor, options.workers)
        self._finder = Finder(classes, request, surrogate, options.stop_at(TIME.proposing))
        self.surrogate = self._finder.surrogate
        self.present = classes.rule
        # Runs are long where they decide whether caps are met. Many classes make a customer dear.
        capped = sum(map(len, classes.stakes.capped.values())) > classes.stakes.never_late.sum()
        length = 3.0 if capped and not self.is_exact(classes) else 1.0
        self.run_lengths = (length / 2 if len(classes.names) > POLICY.most_mixed else length,)
        self._best: dict[str, Rule] = {}
        self._front: list[Rule] = []
        self._rows: tuple[TrialRow, ...] = ()
        if options.trials or options.sampler:
            self.remarks = ["A policy is solved for and not sampled, so it takes no `trials`."]

    @cached_property
    def _wanted(self) -> list[str]:
        """The forms that may be advised, the easiest to run first."""
        finder = self._finder
        stakes = self._classes.stakes
        objectives = self.surrogate.scorer.objectives
        if finder.request.form:
            return [finder.request.form]
        in_means = finder.program is not None or not self._classes.stable().all()
        from_python = callable(objectives[0]) and not finder.request.cost
        if stakes.has_soft_deadlines or len(objectives) > 1 or from_python:
            ranking = ["accumulating", "strict", "mix"]
        elif stakes.never_late.any() or not in_means or self.surrogate.simulates:
            ranking = ["strict", "accumulating", "mix"]
        else:
            ranking = ["mix"]
        return [form for form in ranking if form in finder.forms]

    def _form_of(self, rule: Rule) -> str:
        own = forms_of(rule, self._classes)
        return next((form for form in self._wanted if form in own), self._wanted[0])

    @cached_property
    def _stays(self) -> bool:
        """Whether the policy may not change, or need not, since nobody waits."""
        score = self.surrogate.score(self.present)
        least = CAP_TOLERANCE * self._classes.services
        is_idle = score.feasible and bool((score.figures[0].wait < least).all())
        return self._is_fixed or is_idle

    def _find_forms(self) -> None:
        for form, rule in self._finder.each_form() if not self._best else ():
            self._best[form] = rule
            self._options.workers.report("Searching", len(self._best), len(self._finder.forms))

    def _span_the_front(self) -> list[Rule]:
        """Minimise the first objective with the second held to a bound, for bounds spread evenly
        between the policies that are best for each alone."""
        finder = self._finder
        scorer = self.surrogate.scorer
        first = self.proposals()[0]
        form = self._form_of(first)
        other = self.surrogate.with_scorer(replace(scorer, focus=1))
        others = Finder(self._classes, finder.request, other, finder.stop_at).each_form()
        second = next(rule for name, rule in others if name == form)

        def held(focus: int, bound: float, seeds: list[Rule]) -> Rule:
            aim = replace(scorer, focus=focus, bound=bound + CAP_TOLERANCE * abs(bound))
            return finder.search(form, self.surrogate.with_scorer(aim), seeds, finder.stop_at)

        rules = [held(1, self.surrogate.score(first).values[0], [first])]
        high, low = (self.surrogate.score(rule).values[1] for rule in (rules[0], second))
        for share in np.linspace(0.9, 0, 10) if math.isfinite(high + low) else ():
            rules.append(held(0, bound_between(low, high, share), [rules[-1], second]))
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

    def proposals(self) -> list[Rule]:
        """Slopes that meet deadlines are never given up for a mix: what it gains in the objective
        it pays for in the tails beyond the deadlines."""
        found = {form: self._best[form] for form in self._wanted if form in self._best}
        slopes = found.get("accumulating")
        is_front = len(self.surrogate.scorer.objectives) == 2
        preferred = self._classes.stakes.has_soft_deadlines or is_front
        if slopes and preferred and self.surrogate.score(slopes).feasible:
            found = {form: found[form] for form in ("accumulating", "strict") if form in found}
        rules = (
            []
            if self._stays
            else sorted(found.values(), key=lambda r: not self.surrogate.score(r).feasible)
        )
        return self._front or list(dict.fromkeys(rules)) or [self.present]

    def improve(self, guide: Surrogate[Rule], start: Rule, stop_at: float) -> list[Rule]:
        """In the form of `start`, and in others only while the caps are not met."""
        found: list[Rule] = []
        for form in () if self._stays else dict.fromkeys([self._form_of(start), *self._wanted]):
            seeds = [self._best[form], *[start] * (form in forms_of(start, self._classes))]
            found.append(self._finder.search(form, guide, seeds, stop_at))
            if guide.score(found[-1]).feasible:
                break
        return sorted(found, key=lambda rule: guide.score(rule).rank)

    def can_meet_caps(self) -> bool:
        found = (
            rule for form, rule in self._finder.each_form(hurried=True) if form in self._wanted
        )
        if self.surrogate.score(self.present).passes:
            return True
        return not self._stays and any(self.surrogate.score(rule).passes for rule in found)

    def effort(self, design: Rule) -> Effort:
        """A new policy is one change, and each step to a form that is harder to run is another."""
        return Effort(
            0, (design != self.present) * (1 + self._wanted.index(self._form_of(design))), 0
        )

    def model(self, design: Rule) -> PrioritySystem:
        if design == self.present:
            return self._model
        return model_in_form(self._model, self._form_of(design), design)

    def is_exact(self, system: System) -> bool:
        """A method that the user names is taken at its word."""
        assert isinstance(system, Classes)
        if self.surrogate.scorer.reads == "spread":
            return False
        exact = is_covered(system) and not system.renewal.any() and servers.is_exact(system)
        return exact or self._finder.request.method is not None

    def findings(
        self, chosen: Rule, evidence: Callable[[Rule], Evidence], now: tuple[Model, Evidence]
    ) -> tuple[PolicyFindings | None, list[str]]:
        """There are none if an interruption cut the search short."""
        self._find_forms()
        if len(self._best) < len(self._finder.forms):
            return None, []
        kept = chosen == self.present
        rules = dict(self._best)
        form = self._form_of(self.proposals()[0] if kept else chosen)
        rules[form] = rules[form] if kept else chosen
        forms = {name: evidence(rule) for name, rule in rules.items()}
        advised = self.model(chosen), evidence(chosen)
        findings = findings_of(self._finder, self._model, forms, form, now, advised)
        self._record({name: forms[name] for name in findings.forms}, rules)
        return findings, list(remarks_on(self._finder, findings))

    def _record(self, forms: dict[str, Evidence], rules: dict[str, Rule]) -> None:
        """The forms stand in for trials, so that a study folder is alike for every kind."""
        study = self._options.study
        names = list(map(objective_name, self.surrogate.scorer.objectives))
        if not study.trials:
            study.add_trials(
                optuna.trial.create_trial(values=list(each.score.values), user_attrs={"form": form})
                for form, each in forms.items()
            )
        self._rows = tuple(
            {
                "trial": number,
                "source": form,
                **dict(zip(names, each.score.values, strict=True)),
                "feasible": each.score.feasible,
                "order": " > ".join(self._model.names[i] for i in rules[form].orders[0]),
            }
            for number, (form, each) in enumerate(forms.items())
        )

    def trial_rows(self) -> tuple[TrialRow, ...]:
        return self._rows
