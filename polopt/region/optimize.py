"""Choose a priority policy over the region, confirm it by simulation, and write the advice.

The convex program knows only caps on mean waits at today's traffic. Deadlines, a load margin and
the error of the renewal approximation are met by tightening or easing those caps, round by round,
by as much as the last policy missed or cleared the real ones.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import optuna

from polopt.advice import evaluation
from polopt.advice.advice import Advice, Interrupted, TrialRow
from polopt.advice.builder import Assessment, Proposal, advice_for
from polopt.advice.evidence import Evidence, compare, doubts, gather, plans_for
from polopt.advice.findings import Gain, Violation
from polopt.advice.judging import Judge
from polopt.advice.options import Options
from polopt.advice.policy import MixForm, PolicyFindings, SlopesForm, StrictForm
from polopt.advice.prediction import Correction, Views, predict, predicted_views
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.results import Result
from polopt.arrays.times import Floats
from polopt.region.cost import Cost
from polopt.region.policies import Policies, PolicyProgram
from polopt.runtime.errors import ModelError, listed
from polopt.system.priority import PrioritySystem

# Tightened caps that have not settled after this many rounds are only circling.
_MOST_ROUNDS = 8
# Caps aim a little inside the real ones: by a run's noise, or else by the solver's tolerance.
_INSIDE_NOISE, _INSIDE_TOLERANCE = 0.997, 0.9999
# Simulation effort: long where runs decide the answer, and short where they only confirm it.
_DECIDING_EFFORT, _CONFIRMING_EFFORT = 4.0, 1.0
# From this many classes a customer costs over twice as much to simulate, so the run is halved.
_MANY_CLASSES = 50


def _with_rule(model: PrioritySystem, form: str, rule: Rule) -> PrioritySystem:
    orders = [[model.names[index] for index in order] for order in rule.orders]
    if form == "accumulating":
        tiers = zip(orders[0], rule.orders[0], rule.tiers.tolist(), strict=True)
        keys = {
            name: {"slope": float(rule.slopes[index]), "tier": tier + 1}
            for name, index, tier in tiers
        }
        return model.with_policy(keys, policy="accumulating")
    if form == "strict":
        return model.with_policy(order=orders[0])
    entries = [
        {"order": order, "probability": share}
        for order, share in zip(orders, rule.probabilities.tolist(), strict=True)
    ]
    return model.with_policy(policy="mix", mix=entries)


@dataclass(frozen=True, eq=False)
class _Checked:
    """One rule, with the figures that decide whether it meets the caps."""

    system: Classes
    views: Views
    evidence: Evidence | None
    value: float
    violations: tuple[Violation, ...]
    merit: tuple[float, float]


class PolicyChoice:
    """One optimisation of a priority policy."""

    def __init__(self, model: PrioritySystem, judge: Judge, cost: Cost, options: Options) -> None:
        self._model, self._cost, self._options = model, cost, options
        self._classes = classes = model.to_arrays()
        cost.check(len(classes.names))
        self._form = "strict" if model.goal.vary == ("order",) else model.goal.form
        if self._form == "accumulating" and model.preemptive:
            raise ModelError("[optimize]: key 'form': accumulating priority does not preempt")
        self._judge = judge
        if callable(cost.objective):

            def python_cost(result: Result) -> float:
                return float(
                    cost.values(classes, np.nan_to_num(result.wait, posinf=math.inf)[None])[0]
                )

            self._judge = replace(judge, objectives=(python_cost,))
        self._exact = not classes.renewal.any()
        self._needs_runs = not self._exact or "max_late" in classes.stakes.capped
        # Whether the convex program states the goal as it is, with no caps standing in for others.
        self._direct = not self._needs_runs and len(judge.loads) == 1
        confirming = _CONFIRMING_EFFORT / (1 if len(classes.names) < _MANY_CLASSES else 2)
        effort = _DECIDING_EFFORT if self._needs_runs else confirming
        self._plans = plans_for([classes], judge, options.seed, effort, options.customers)
        self._program = PolicyProgram(classes, cost)
        self._latest: Policies | None = None

    def _check(self, rule: Rule, *, simulate: bool) -> _Checked:
        """Exact waits decide where there are any; simulated ones decide the rest."""
        system, judge = self._classes.under(rule), self._judge
        evidence = gather(system, judge, self._plans, self._options.workers) if simulate else None
        views = predicted_views(system, judge)
        if evidence is not None:
            pairs = zip(views, evidence.views, strict=True)
            views = tuple(
                seen._replace(wait=exact.wait) if self._exact else seen for exact, seen in pairs
            )
        outcome, violations = judge.outcome(system, views), judge.violations(system, views)
        breach = float(self._cost.breaches(system, predict(system).wait[None])[0])
        if breach > 0:
            violations += (Violation("constraints", None, breach, 0.0),)
        merit = outcome.violation + breach, outcome.values[0]
        return _Checked(system, views, evidence, outcome.values[0], violations, merit)

    def _equivalent_caps(self, checked: _Checked) -> Floats:
        """The caps on the program's waits that would just meet the real ones."""
        stakes, seen = self._classes.stakes, checked.views[-1]
        inside = _INSIDE_NOISE if self._needs_runs else _INSIDE_TOLERANCE
        with np.errstate(all="ignore"):
            room = stakes.max_wait / seen.wait
            tail = np.log(np.clip(seen.late, 1e-7, 0.999)) / np.log(
                np.clip(stakes.max_late, 1e-9, 1 - 1e-9)
            )
            room = np.fmin(room, np.where(stakes.max_late < 1, np.clip(tail, 0.3, 3), math.inf))
            caps = predict(checked.system).wait * room * inside
        return np.where(np.isfinite(seen.wait) & (caps > 0), caps, stakes.max_wait)

    def _rounds(self, form: str) -> tuple[Policies, _Checked]:
        caps, best = self._classes.stakes.max_wait, None
        tried: list[float] = []
        indirect = self._classes.stakes.capped and not self._direct
        for number in range(_MOST_ROUNDS if indirect else 1):
            policies = self._program.solve(caps)
            self._latest = policies
            checked = self._check(
                policies.rules[form], simulate=self._needs_runs or form == self._form
            )
            self._options.workers.report("Confirming by simulation", number + 1, number + 2)
            if best is None or checked.merit < best[1].merit:
                best = policies, checked
            repeated = any(math.isclose(checked.value, value, rel_tol=1e-3) for value in tried)
            tried.append(checked.value)
            settled = repeated and (not checked.violations or tried.count(checked.value) > 1)
            if not indirect or settled or time.monotonic() > self._options.deadline():
                break
            caps = self._equivalent_caps(checked)
        assert best is not None
        return best

    def run(self) -> Advice:
        try:
            policies, chosen = self._rounds(self._form)
            if chosen.value == math.inf and np.isfinite(chosen.views[0].wait).all():
                raise ModelError("the cost overflows under every policy; is cost_scale too small?")
            others = {
                form: self._check(rule, simulate=self._needs_runs)
                for form, rule in policies.rules.items()
                if form != self._form
            }
            if self._form != "strict" and others["strict"].violations and not self._direct:
                others["strict"] = self._rounds("strict")[1]
            now = self._check(self._classes.rule, simulate=self._needs_runs)
            return self._advice(policies, others | {self._form: chosen}, now, [])
        except KeyboardInterrupt:
            if self._latest is None:
                raise
            forms = {
                form: self._check(rule, simulate=False) for form, rule in self._latest.rules.items()
            }
            now = self._check(self._classes.rule, simulate=False)
            note = "Interrupted: this policy has not been confirmed by simulation."
            raise Interrupted(self._advice(self._latest, forms, now, [note])) from None

    def _findings(self, policies: Policies, forms: dict[str, _Checked]) -> PolicyFindings:
        def figures(form: str) -> tuple[PrioritySystem, float, bool, Floats]:
            checked = forms[form]
            model = _with_rule(self._model, form, checked.system.rule)
            return model, checked.value, not checked.violations, checked.views[0].wait

        best = forms["mix"].value
        gap = (forms["strict"].value - best) / abs(best) if 0 < abs(best) < math.inf else math.nan
        return PolicyFindings(
            form=self._form,
            optimal=policies.optimal and self._direct,
            mix=MixForm(*figures("mix")),
            accumulating=SlopesForm(*figures("accumulating")) if "accumulating" in forms else None,
            strict=StrictForm(*figures("strict"), policies.best_order.found_by, gap),
            binding_caps=tuple(policies.prices),
        )

    def _record(self, findings: PolicyFindings, name: str) -> tuple[TrialRow, ...]:
        """The forms stand in for trials, so that a study folder is alike for every kind."""
        forms = findings.forms.items()
        if not self._options.study.trials:
            self._options.study.add_trials(
                optuna.trial.create_trial(value=each.value, user_attrs={"form": form})
                for form, each in forms
            )
        return tuple(
            {"trial": number, "source": form, name: each.value, "feasible": each.feasible}
            for number, (form, each) in enumerate(forms)
        )

    def _correction(self, evidence: Evidence | None) -> Correction:
        if evidence is None or not self._needs_runs:
            return Correction()
        correction = evidence.corrections()[0]
        return replace(correction, wait=1.0) if self._exact else correction

    def _doubts(self, evidence: Evidence | None, after: Result) -> list[str]:
        """What the run is too short to settle: a cap, or its agreement with exact waits."""
        if evidence is None:
            return []
        found = doubts(evidence, self._judge) if self._needs_runs else []
        if not self._exact:
            return found
        found, run = [each for each in found if "max_wait" not in each], evidence.runs[0]
        with np.errstate(invalid="ignore"):
            apart = np.abs(run.wait - after.wait) > 3 * run.columns["wait_ci"]
        if apart.any():
            names = listed([run.names[index] for index in np.flatnonzero(apart)])
            found.append(f"The simulation is too short to confirm the exact waits of {names}.")
        return found

    def _results(
        self, now: _Checked, chosen: _Checked, tuned: PrioritySystem
    ) -> tuple[Result, Result, Gain]:
        """Before, after and the gain: exact where a method is, and otherwise simulated."""
        name = "cost" if callable(self._cost.objective) else self._cost.objective
        if chosen.evidence is not None and now.evidence is not None and not self._exact:
            gain = replace(compare(now.evidence, chosen.evidence, self._judge), objective=name)
            return now.evidence.runs[0], chosen.evidence.runs[0], gain
        after = evaluation.evaluate(tuned.to_arrays())
        if chosen.evidence is not None:
            simulated = chosen.evidence.runs[0].columns
            late = {key: values for key, values in simulated.items() if key.startswith("late")}
            after = replace(after, columns={**after.columns, **late})
        return evaluation.evaluate(self._classes), after, Gain(name, now.value, chosen.value)

    def _advice(
        self, policies: Policies, forms: dict[str, _Checked], now: _Checked, warnings: list[str]
    ) -> Advice:
        chosen, findings = forms[self._form], self._findings(policies, forms)
        tuned = findings.forms[self._form].model
        before, after, gain = self._results(now, chosen, tuned)
        same = np.allclose(predict(now.system).wait, predict(chosen.system).wait, rtol=1e-6)
        proposal = Proposal(
            now=Assessment(self._model, now.system, before, now.violations),
            advised=Assessment(tuned, chosen.system, after, chosen.violations),
            gain=gain,
            action=None if same else _action(findings),
            simulation=chosen.evidence.runs[0] if chosen.evidence else None,
            correction=self._correction(chosen.evidence),
            warnings=[*warnings, *self._doubts(chosen.evidence, after), *policies.warnings],
            trial_rows=self._record(findings, gain.objective),
            policy=findings,
        )
        return advice_for(proposal, self._options)


def _action(findings: PolicyFindings) -> str:
    mix = findings.mix.model.mix
    if findings.form == "accumulating":
        return "Run accumulating priority with these slopes"
    if findings.form == "mix" and len(mix) > 1:
        return f"Run a mix of {len(mix)} strict orders"
    order = findings.strict.order if findings.form == "strict" else mix[0].order
    return (
        f"Run the strict order {' > '.join(order)}" if len(order) <= 8 else "Run this strict order"
    )
