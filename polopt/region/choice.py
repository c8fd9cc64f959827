"""Choose one policy: find each form, check it, and set the best against the present one.

Exact predictions decide where there are any. Elsewhere a simulation decides, and the search runs
again on predictions corrected by it, until the two agree.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polopt.advice.findings import Violation
from polopt.advice.options import Options
from polopt.advice.scoring.evidence import Evidence, compare, gather, plans_for
from polopt.advice.scoring.prediction import Correction, predicted_views
from polopt.arrays.classes import Classes, Rule
from polopt.region.direct.forecast import key_of
from polopt.region.direct.scoring import Scorer, Trial
from polopt.region.finder import Brief, Finder, forms_of
from polopt.simulation.runs import Plan

WORTH_A_CHANGE = 1e-5
"""A policy must lower the objective by this share to replace the present one."""

_WORTH_ANOTHER_FORM = 5e-3  # the share by which a form must beat one that is easier to run
_NO_WAIT = 1e-6  # of a service; where nobody waits longer, no policy is worth changing to
_MOST_CORRECTIONS = 4  # those that have not settled by then are only circling
_SETTLED = 2e-3  # a correction that gains a smaller share is the last
_MARGINS = 0.003, 0.03  # the least and the most of a cap that is left for a run's noise
_NEAR_A_CAP = 0.8  # of it; the noise of figures further off does not matter
# Simulation effort: long where runs decide whether caps are met, and otherwise short.
_DECIDING_EFFORT, _CONFIRMING_EFFORT = 3.0, 1.0
_MANY_CLASSES = 50  # from here a customer costs over twice as much, so runs are halved
_SHARE_FOR_A_RUN = 0.05  # of a time limit
# The shares of a time limit by which the search ends, and the last correction starts.
_SEARCHING, _CORRECTING = 0.45, 0.55


@dataclass(frozen=True, eq=False)
class Checked:
    """A policy, with the figures that decide whether it meets the caps. They are those of
    `evidence`, if it has any."""

    system: Classes
    trial: Trial
    violations: tuple[Violation, ...]
    evidence: Evidence | None = None


class Referee:
    """Checks the policies of one system, on the same random numbers where it must simulate."""

    def __init__(self, classes: Classes, brief: Brief, options: Options) -> None:
        self.finder, self.options = Finder(classes, brief, options.deadline(_SEARCHING)), options
        self.judge = self.finder.scorer.judge
        self._runs: dict[tuple[int, bytes], Evidence] = {}

    @cached_property
    def _plans(self) -> tuple[Plan, ...]:
        classes, options = self.finder.classes, self.options
        capped = sum(map(len, classes.stakes.capped.values())) > classes.stakes.never_late.sum()
        deciding = capped and not self.finder.forecast.has_exact_means
        effort = _DECIDING_EFFORT if deciding else _CONFIRMING_EFFORT
        seconds = _SHARE_FOR_A_RUN * (options.time_limit or math.inf)
        effort /= 1 if len(classes.names) < _MANY_CLASSES else 2
        return plans_for([classes], self.judge, options.seed, effort, options.customers, seconds)

    def simulate(self, system: Classes) -> Evidence:
        if (key := (system.servers, key_of(system.rule))) not in self._runs:
            workers = self.options.workers
            workers.report("Confirming by simulation", len(self._runs), len(self._runs) + 1)
            own = system.servers == self.finder.classes.servers
            predicted = self.finder.forecast.views(system.rule) if own else None
            self._runs[key] = gather(system, self.judge, self._plans, workers, predicted)
        return self._runs[key]

    def check(self, rule: Rule, servers: int | None = None) -> Checked:
        """`servers` replaces the system's own number."""
        finder, evidence = self.finder, None
        system, forecast = finder.classes.under(rule), finder.forecast
        if servers not in (None, system.servers):
            system = replace(system, servers=servers or 1)
            views = predicted_views(system, self.judge)
        else:
            views = finder.scorer.score(rule).views
        if self.options.confirm and not forecast.settles(rule):
            evidence = self.simulate(system)
            pairs = zip(views, evidence.views, strict=True)
            exact = forecast.has_exact_means and system.servers == finder.classes.servers
            views = tuple(
                seen._replace(wait=known.wait, completion=known.completion) if exact else seen
                for known, seen in pairs
            )
        violations = self.judge.violations(system, views)
        if breach := finder.cost.breach(views[0].wait):
            violations += (Violation("constraints", None, breach, 0.0),)
        return Checked(system, finder.scorer.of_views(rule, views), violations, evidence)

    def corrections(self, checked: Checked) -> tuple[Correction, ...]:
        """For each load, what carries the predictions onto the figures that decided."""
        if checked.evidence is None:
            return (Correction(),) * len(self.judge.loads)
        pairs = zip(checked.evidence.predicted, checked.trial.views, strict=True)
        return tuple(Correction.between(checked.system, *pair) for pair in pairs)

    def corrected(self, checked: Checked, scorer: Scorer) -> Scorer:
        """The scorer, with a margin of the run's widest interval among the caps in reach."""
        assert checked.evidence is not None
        run, stakes, widths = checked.evidence.runs[-1], checked.system.stakes, [0.0]
        for key in stakes.capped.keys() - {"max_loss"}:
            caps, figure = getattr(stakes, key), key.removeprefix("max_")
            near = (run.columns[figure] > _NEAR_A_CAP * caps) & (caps > 0)
            widths += (run.columns[f"{figure}_ci"][near] / caps[near]).tolist()
        margin = float(np.clip(np.nanmax(widths), *_MARGINS))
        return replace(scorer, corrections=self.corrections(checked), margin=margin)

    def settle(self, form: str, first: Checked) -> Checked:
        """Search one form again on corrected predictions, until its simulation agrees."""
        best = latest = first
        has_caps = first.system.stakes.capped or self.finder.brief.constraints
        for number in range(_MOST_CORRECTIONS if first.evidence and has_caps else 0):
            if latest.trial.overload or time.monotonic() > self.options.deadline(_CORRECTING):
                break
            scorer = self.corrected(latest, self.finder.scorer)
            found = self.finder.search(form, scorer, [latest.trial.rule])
            if not found.gains_on(scorer.score(latest.trial.rule), _SETTLED):
                break
            latest = self.check(found.rule)
            # A first policy that only just passed its run gives way to one with a margin.
            if latest.trial.beats(best.trial) or (latest.trial.feasible and not number):
                best = latest
        return best

    def improves(self, new: Checked, old: Checked) -> bool:
        """Whether it is worth changing from the old policy to the new."""
        ours, its = new.trial, old.trial
        if not ours.gains_on(its, WORTH_A_CHANGE):
            return False
        if not its.feasible:
            no_worse = ours.violation <= its.violation or ours.value < its.value
            return ours.feasible or ours.overload < its.overload or no_worse
        if (its.views[0].wait < _NO_WAIT * old.system.services).all():
            return False
        if new.evidence and old.evidence and not self.finder.forecast.has_exact_means:
            return compare(old.evidence, new.evidence, self.judge, self.judge.focus).significant
        return True


@dataclass(eq=False)
class Choice:
    """The best policy of each form so far, and the present one. `form` names the one to advise,
    unless the present policy is `kept`."""

    referee: Referee
    forms: dict[str, Checked] = field(default_factory=dict)
    form: str = "mix"
    kept: bool = False

    @cached_property
    def present(self) -> Checked:
        return self.referee.check(self.referee.finder.classes.rule)

    @property
    def advised(self) -> Checked:
        return self.present if self.kept else self.forms[self.form]

    @property
    def _wanted(self) -> list[str]:
        """The forms that may be advised, the one to prefer first."""
        finder = self.referee.finder
        brief, stakes = finder.brief, finder.classes.stakes
        if brief.form:
            return [brief.form]
        in_means = finder.program is not None or not finder.classes.stable().all()
        objectives = brief.judge.objectives
        if stakes.lateness(stakes.rates).any() or len(objectives) > 1 or callable(objectives[0]):
            ranking = ["accumulating", "strict", "mix"]
        elif stakes.never_late.any() or not (in_means and finder.forecast.is_analytic):
            ranking = ["strict", "accumulating", "mix"]
        else:
            ranking = ["mix"]
        return [form for form in ranking if form in finder.forms]

    def _best_of(self, wanted: list[str]) -> str:
        """Slopes that meet deadlines are never given up for a mix: what it gains in the objective
        it pays for in the tails beyond the deadlines."""
        best, stakes = wanted[0], self.referee.finder.classes.stakes
        has_deadlines = stakes.lateness(stakes.rates).any()
        for form in wanted[1:]:
            trial = self.forms[best].trial
            if has_deadlines and trial.feasible and form == "mix" and "accumulating" in wanted:
                break
            best = form if self.forms[form].trial.gains_on(trial, _WORTH_ANOTHER_FORM) else best
        return best

    def decide(self, rules: dict[str, Rule]) -> Choice:
        """Check these policies, one of each form, and pick."""
        referee, wanted = self.referee, self._wanted
        self.forms = {form: referee.check(rule) for form, rule in rules.items()}
        for form in dict.fromkeys([*wanted, "strict"]):
            others_fail = all(self.forms[each].violations for each in wanted)
            if form == wanted[0] or (
                self.forms[form].violations and (others_fail or form == "strict")
            ):
                self.forms[form] = referee.settle(form, self.forms[form])
        for form in forms_of(self.present.system.rule, self.present.system):
            if form in self.forms and not referee.improves(self.forms[form], self.present):
                self.forms[form] = self.present
        self.form = self._best_of(wanted)
        self.kept = not referee.improves(self.forms[self.form], self.present)
        return self
