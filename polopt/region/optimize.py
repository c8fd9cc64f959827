"""Choose a priority policy and a number of servers, confirm them, and write the advice."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np
import optuna

from polopt.advice.advice import Advice, Interrupted, TrialRow
from polopt.advice.builder import Assessment, Proposal, advice_for
from polopt.advice.findings import Front, FrontPoint, Gain
from polopt.advice.options import Options
from polopt.advice.policy import PolicyFindings, Staffing
from polopt.advice.scoring.evidence import compare, doubts
from polopt.advice.scoring.judging import Judge, objective_name
from polopt.analytic.priority.bertsimas_mourtzinou import outside_theorem_8
from polopt.arrays.classes import Rule
from polopt.arrays.results import Result
from polopt.region import findings as words
from polopt.region.choice import Checked, Choice, Referee
from polopt.region.convex.cost import Constraints, CostFunction
from polopt.region.direct.slopes import first_come_first_served
from polopt.region.finder import Brief
from polopt.region.front import front_of
from polopt.region.staffing import fewest_servers, server_range
from polopt.runtime.errors import ModelError, listed
from polopt.simulation.statistics import half_width
from polopt.system.priority import PrioritySystem

_INTERVALS_APART = 3  # a run this far from an exact figure is no chance, so the run is too short


def brief_for(
    model: PrioritySystem, judge: Judge, cost: CostFunction | None, constraints: Constraints | None
) -> Brief:
    """What the model's goal asks for. A goal that contradicts itself is refused."""
    goal, varied = model.goal, set(model.goal.vary or ())
    form = "strict" if "order" in varied and "policy" not in varied else goal.named_form
    if form == "accumulating" and model.preemptive:
        raise ModelError("[optimize]: key 'form': accumulating priority does not preempt")
    if len(judge.objectives) > 1 and (cost or varied == {"servers"}):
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
    return Brief(judge, form, cost, constraints, goal.method)


class PolicyChoice:
    """One optimisation of a priority policy, or of the number of servers, or of both."""

    def __init__(self, model: PrioritySystem, brief: Brief, options: Options) -> None:
        self._model, self._options = model, options
        self._brief = replace(brief, seed=options.seed)
        self._classes, self._varied = model.to_arrays(), set(model.goal.vary or ("policy",))
        self._names = ["cost"] if brief.cost else list(map(objective_name, brief.judge.objectives))
        self._referee, self._choice = cache(self._new_referee), cache(self._new_choice)
        self._latest: tuple[Referee, dict[str, Rule]] | None = None

    def run(self) -> Advice:
        try:
            staffing = self._staffing() if "servers" in self._varied else None
            choice = self._choice(self._servers(staffing))
            front = self._front(choice) if len(self._names) > 1 else None
            return self._advice(choice, staffing, front)
        except KeyboardInterrupt:
            if self._latest is None:
                raise
            raise Interrupted(self._unconfirmed(*self._latest)) from None

    def _new_referee(self, servers: int) -> Referee:
        return Referee(replace(self._classes, servers=servers), self._brief, self._options)

    def _decide(self, referee: Referee, rules: dict[str, Rule]) -> Choice:
        choice = Choice(referee).decide(rules)
        choice.kept |= self._varied == {"servers"}
        return choice

    def _new_choice(self, servers: int) -> Choice:
        referee, rules = self._referee(servers), dict[str, Rule]()
        for form, trial in referee.finder.each_form():
            rules[form] = trial.rule
            self._latest = referee, dict.fromkeys(referee.finder.forms, rules["strict"]) | rules
            self._options.workers.report("Searching", len(rules), len(referee.finder.forms))
        choice = self._decide(referee, rules)
        trial = choice.advised.trial
        if trial.value == math.inf and np.isfinite(trial.views[0].wait).all():
            raise ModelError(
                "the cost overflows or is undefined under every policy; is cost_scale too small?"
            )
        return choice

    def _unconfirmed(self, referee: Referee, rules: dict[str, Rule]) -> Advice:
        referee.options = replace(referee.options, confirm=False)
        proposal = self._proposal(self._decide(referee, rules), None)
        note = "Interrupted: this policy has not been confirmed by simulation."
        warnings = [note, *proposal.warnings]
        return advice_for(replace(proposal, warnings=warnings, interrupted=True), self._options)

    @property
    def _counts(self) -> range:
        return server_range(self._classes, self._brief.judge.loads[-1])

    def _fewest(self, rule: Rule | None) -> int | None:
        """The fewest servers with which this policy meets the caps, or with None, any policy."""

        def predicted(servers: int) -> bool:
            finder = self._referee(servers).finder
            return finder.meets_caps(rule or self._classes.rule) or (
                not rule and finder.can_meet_caps()
            )

        def confirmed(servers: int) -> bool:
            checked = self._referee(servers).check(rule) if rule else self._choice(servers).advised
            return not checked.violations

        exact = self._referee(self._counts[-1]).finder.forecast.has_exact_means
        return fewest_servers(self._counts, predicted, None if exact else confirmed)

    def _staffing(self) -> Staffing:
        fewest = self._fewest(self._classes.rule if self._varied == {"servers"} else None)
        return Staffing(
            self._model.servers,
            fewest,
            self._fewest(first_come_first_served(len(self._model.names))),
        )

    def _servers(self, staffing: Staffing | None) -> int:
        """Where no number is enough, the most show which caps are at fault."""
        return self._model.servers if staffing is None else staffing.servers or self._counts[-1]

    def _front(self, choice: Choice) -> Front | None:
        """Also makes its knee the policy to advise."""
        referee, form = choice.referee, choice.form
        points, knee = front_of(referee, form, choice.forms[form].system.rule)
        if not points:
            return None
        choice.forms[form] = points[knee]
        choice.kept = points[knee].system.rule is choice.present.system.rule

        def point(checked: Checked) -> FrontPoint:
            model, run = words.model_in_form(self._model, form, checked.system), checked.evidence
            widths = [
                float(half_width(run.left_out(referee.judge, n))) if run else 0.0 for n in (0, 1)
            ]
            values, advised = checked.trial.values, checked is points[knee]
            return FrontPoint(model, model.design(), values, tuple(widths), advised)

        front = Front(tuple(self._names), tuple(map(point, points)))
        if points[knee].evidence:
            return front
        return replace(
            front, quality="exact" if referee.finder.forecast.has_exact_means else "approximate"
        )

    def _advice(self, choice: Choice, staffing: Staffing | None, front: Front | None) -> Advice:
        proposal = replace(self._proposal(choice, staffing), front=front)
        if len(self._names) > 1 and front is None:
            note = "No front meets the caps, so this design serves the first objective alone."
            proposal = replace(proposal, warnings=[*proposal.warnings, note])
        advice = advice_for(proposal, self._options)
        if staffing is None:
            return advice
        if staffing.servers and staffing.servers < staffing.now and not proposal.now.violations:
            verdict = f"{proposal.action}: every constraint is still met."
            advice = replace(advice, verdict=verdict, worth_changing=True)
        return replace(advice, verdict=f"{advice.verdict} {words.staffing_sentence(staffing)}")

    def _proposal(self, choice: Choice, staffing: Staffing | None) -> Proposal:
        referee, advised = choice.referee, choice.advised
        findings = words.findings_of(self._model, choice, staffing)
        now = referee.check(self._classes.rule, self._model.servers)
        before, after = _result(referee, now), _result(referee, advised)
        run = referee.simulate(advised.system) if referee.options.confirm else None
        return Proposal(
            now=Assessment(self._model, now.system, before, now.violations),
            advised=Assessment(findings.advised.model, advised.system, after, advised.violations),
            gain=replace(_gain(referee, now, advised), objective=self._names[0]),
            action=words.action_of(self._model, choice),
            simulation=run.runs[0] if run else None,
            correction=referee.corrections(advised)[0],
            warnings=[*_doubts(referee, advised, after), *words.remarks_on(choice, findings)],
            trial_rows=self._record(choice, findings),
            policy=findings,
        )

    def _record(self, choice: Choice, findings: PolicyFindings) -> tuple[TrialRow, ...]:
        """The forms stand in for trials, so that a study folder is alike for every kind."""
        values = {form: choice.forms[form].trial.values for form in findings.forms}
        if not self._options.study.trials:
            self._options.study.add_trials(
                optuna.trial.create_trial(values=list(each), user_attrs={"form": form})
                for form, each in values.items()
            )
        return tuple(
            {
                "trial": number,
                "source": form,
                **dict(zip(self._names, values[form], strict=True)),
                "feasible": each.feasible,
            }
            for number, (form, each) in enumerate(findings.forms.items())
        )


def _result(referee: Referee, checked: Checked) -> Result:
    """The figures that decided: simulated, or predicted, with simulated late shares if need be."""
    forecast, evidence = referee.finder.forecast, checked.evidence
    if evidence is not None and not forecast.has_exact_means:
        return evidence.runs[0]
    result = forecast.result(checked.system)
    if "late" in result.columns and evidence is None:
        return replace(result, columns={**result.columns, "late_ci": 0 * result.columns["late"]})
    if not (referee.options.confirm and (checked.system.stakes.deadline < math.inf).any()):
        return result
    run = referee.simulate(checked.system).runs[0]
    late = {key: each for key, each in run.columns.items() if key.startswith("late")}
    return replace(result, columns={**result.columns, **late})


def _gain(referee: Referee, now: Checked, advised: Checked) -> Gain:
    if now.evidence and advised.evidence and not referee.finder.forecast.has_exact_means:
        return compare(now.evidence, advised.evidence, referee.judge)
    return Gain("", now.trial.values[0], advised.trial.values[0])


def _doubts(referee: Referee, advised: Checked, after: Result) -> list[str]:
    """What the run is too short to settle, or where it disagrees with the figures that decided."""
    if not referee.options.confirm:
        return []
    evidence, exact = referee.simulate(advised.system), referee.finder.forecast.has_exact_means
    found = doubts(evidence, referee.judge) if advised.evidence else []
    if (run := evidence.runs[0]) is after:
        return found
    found = [each for each in found if each.startswith("max_late")]
    if not exact:
        found += [
            f"In simulation, {each}"
            for each in referee.judge.violations(advised.system, evidence.views)
        ]
    with np.errstate(invalid="ignore"):
        apart = np.abs(run.wait - after.wait) > _INTERVALS_APART * run.columns["wait_ci"]
    if (
        names := listed([run.names[index] for index in np.flatnonzero(apart)])
        if apart.any()
        else ""
    ):
        found.append(
            f"The simulation is too short to confirm the exact waits of {names}."
            if exact
            else f"The simulation does not bear out the formula's waits of {names}."
        )
    return found
