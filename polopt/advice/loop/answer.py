"""Turn the chosen design into an `Advice`: its figures beside the original's, and their claims."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, NamedTuple

from polopt.advice import cautions, claims, verdict
from polopt.advice.advice import Advice
from polopt.advice.faults import outweighing
from polopt.advice.findings import (
    Front,
    StepGain,
    Violation,
    changes_between,
    each_once,
    is_worth_changing,
)
from polopt.advice.headroom import headroom
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race, needs_no_run
from polopt.advice.loop.report import Outcome, Report
from polopt.advice.loop.sure_gains import SureGain
from polopt.advice.losses import cap_remarks, loss_remarks
from polopt.advice.measured import measurements_of
from polopt.advice.opportunities import Opportunity, opportunities, reading_gains
from polopt.advice.options import Options
from polopt.advice.scans import beside_scans, scan_advice
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.evidence import Evidence, compare, gather, uncountable
from polopt.advice.scoring.figures import Figures
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import D
from polopt.advice.table_gap import table_findings
from polopt.arrays.results import Result, remarks_of
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError
from polopt.runtime.remarks import caused_by
from polopt.simulation.runs import Plan
from polopt.system.fit import fit_of
from polopt.system.model import Model, columns_read

# More broken caps than this would bury the other warnings; `violations` lists them all.
_MOST_VIOLATIONS_WARNED = 8


@dataclass(frozen=True, eq=False)
class Choice(Generic[D]):
    """The design to advise, and the race that it won."""

    design: D
    race: Race[D]
    warnings: Sequence[str] = ()
    front: Front | None = None
    interrupted: bool = False
    notes: Sequence[str] = ()


class _Checked(NamedTuple):
    """A model with its evidence, and the result and the violations that the user is shown."""

    model: Model
    evidence: Evidence
    result: Result
    violations: tuple[Violation, ...]

    def also_breaking(self, further: Sequence[Violation]) -> _Checked:
        return self._replace(violations=each_once((*self.violations, *further)))


def _deciding_result(model: Model, evidence: Evidence) -> Result:
    """Return the figures that decided: the run's, or the formula's with the run's late shares."""
    if evidence.runs and not evidence.trusted:
        return evidence.runs[0]
    result = None
    with suppress(ModelError):  # a named method may not cover the present policy
        result = evaluation.evaluate(evidence.system, model.goal.method)
    if result is None:
        result = evaluation.evaluate(evidence.system)
    columns = dict(result.columns)
    if "late" in columns:
        columns.setdefault("late_ci", 0 * columns["late"])
    elif evidence.runs:
        simulated = evidence.runs[0].columns
        columns |= {key: simulated[key] for key in ("late", "late_ci") if key in simulated}
    return replace(result, columns=columns)


def _checked(model: Model, evidence: Evidence, scorer: Scorer) -> _Checked:
    """Return a model's result and what it breaks, past the gate for claims and in its own words."""
    system = evidence.system
    run = evidence.runs[0] if evidence.runs else None
    result = claims.with_proofs(system, _deciding_result(model, evidence), run)
    by_score = scorer.violations(system, evidence.score.figures)
    violations = []
    for violation in claims.all_violations(system, by_score, result, run):
        key = model.CAP_NAMES.get(violation.key, violation.key)
        violations.append(replace(violation, key=key, unit=model.time_unit))
    return _Checked(model, evidence, model.annotate(result), tuple(violations))


class _FinalRuns(Generic[D]):
    """Gives the evidence on any model or design, all on the random numbers of `plans`."""

    def __init__(self, proposer: Proposer[D], won_race: Race[D], plans: Sequence[Plan]) -> None:
        self._proposer = proposer
        self._unsimulated = Race(proposer)
        self.race = won_race if won_race.plans == tuple(plans) else Race(proposer, plans)

    def of_design(self, design: D) -> Evidence:
        """Return the evidence on a design. It has no run if an exact formula is trusted."""
        proposer = self._proposer
        race = self.race
        is_simulated = design in race.evidence
        if not is_simulated and proposer.trusts_formulas and needs_no_run(proposer, design):
            race = self._unsimulated
        race.enter(design)
        return race.evidence[design]

    def of_model(self, model: Model) -> Evidence:
        """Return the evidence on a model, which is known already if it is the present design."""
        present = self._proposer.present
        if present is not None and self._proposer.model(present) == model:
            return self.of_design(present)
        return self.race.assess(model)

    def of_control(self, system: System, beside: Evidence) -> Figures:
        """Return a system's figures today, found in the same way as those of `beside`."""
        surrogate = self._proposer.surrogate
        predicted = None if beside.plans else surrogate.predictor.predict((), [system])[0]
        evidence = gather(system, surrogate.scorer, beside.plans, surrogate.workers, predicted)
        return evidence.score.figures[0]


class Answer(Generic[D]):
    """The chosen design and the original model, each simulated by `plans` and checked.

    There are no plans if the final simulation is skipped.
    """

    def __init__(
        self,
        original: Model,
        sure_gains: Sequence[SureGain],
        proposer: Proposer[D],
        choice: Choice[D],
        plans: Sequence[Plan],
        options: Options,
    ) -> None:
        self._sure_gains = sure_gains
        self._surrogate = proposer.surrogate
        self._scorer = proposer.surrogate.scorer
        self._choice = choice
        self._plans = plans
        self._options = options
        self._runs = _FinalRuns(proposer, choice.race, plans)
        model = proposer.model(choice.design)
        if plans and not choice.race.plans:
            options.workers.report("Confirming by simulation", 0, 1)
        self._runs.race.enter(choice.design)  # it is simulated even if its formula is trusted
        self._before = _checked(original, self._runs.of_model(original), self._scorer)
        self._after = _checked(model, self._runs.of_design(choice.design), self._scorer)

    @property
    def _in_time(self) -> bool:
        return time.monotonic() < self._options.stop_at()

    def outcome(self, alternatives: Mapping[str, D]) -> Outcome[D]:
        """Return what a reporter is told."""
        return Outcome(
            chosen=self._choice.design,
            alternatives=alternatives,
            original=self._before.model,
            original_evidence=self._before.evidence,
            has_sure_gains=bool(self._sure_gains),
            options=self._options,
            evidence=self._runs.of_design,
            control=self._runs.of_control,
        )

    def _loss_notes(self) -> list[str]:
        """Return a note if the search passed over a better design because it loses more."""
        if not self._scorer.most_loss:
            return []
        names = self._after.evidence.system.names
        if self._after.violations:
            return cap_remarks(names, self._scorer, self._surrogate.scored)
        advised = self._surrogate.score(self._choice.design)
        return loss_remarks(names, self._scorer, advised, self._surrogate.scored)

    def _simulation_warnings(self) -> list[str]:
        """Return what the final simulation leaves in doubt, or that there was none."""
        if self._choice.interrupted:  # the choice's own warning says so
            return []
        if not self._plans:
            return ["This advice is unconfirmed: the simulation that checks it was skipped."]
        evidence = self._after.evidence
        warnings: list[str] = []
        if self._choice.race.plans or not evidence.trusted:
            warnings += uncountable(evidence, self._scorer)
        if evidence.trusted:
            warnings += cautions.disagreements(self._after.result, evidence.runs[0])
        return warnings

    def _steps(self) -> tuple[StepGain, ...]:
        """Return the gain of each sure step in turn, and last that of the search."""
        if not (self._plans and self._sure_gains):
            return ()
        labels = [step.label for step in self._sure_gains] + [self._before.model.SEARCHED]
        between = [self._runs.of_model(step.model) for step in self._sure_gains]
        stages = [self._before.evidence, *between, self._after.evidence]
        return tuple(
            StepGain(label, compare(old, new, self._scorer), new.runs[0].cycle)
            for label, (old, new) in zip(labels, pairwise(stages), strict=True)
        )

    def _opportunities(self, report: Report) -> tuple[tuple[Opportunity, ...], list[str]]:
        """Return the changes outside `vary` that gain, or a warning that there was no time."""
        if not self._plans:
            return (), []
        model = self._after.model
        alternatives = [*model.alternatives(), *report.alternatives]
        if self._in_time:
            evidence = self._after.evidence
            workers = self._options.workers
            gains = opportunities(model, alternatives, evidence, self._scorer, self._plans, workers)
            return gains, []
        if alternatives:
            return (), ["The time limit left no time to simulate changes outside `vary`."]
        return (), []

    def _design_remarks(self) -> list[str]:
        """Return the caps that the advised design breaks, and the cautions on its figures."""
        after = self._after
        broken_caps = map(str, after.violations[:_MOST_VIOLATIONS_WARNED])
        unguarded = cautions.unguarded(after.model, self._scorer, self._before.result, after.result)
        return [
            *caused_by("overload", broken_caps),
            *remarks_of(after.result),
            *caused_by("goal", unguarded),
        ]

    def advice(self, report: Report) -> Advice:
        """Return the advice, with what a reporter adds to it."""
        timetable = report.timetable
        if timetable:  # its caps must also hold in each interval
            self._before = self._before.also_breaking(timetable.violations_before)
            self._after = self._after.also_breaking(timetable.violations)
        before = self._before
        after = self._after
        original = before.model
        model = after.model
        options = self._options
        interrupted = self._choice.interrupted
        gain = compare(before.evidence, after.evidence, self._scorer)
        changes = changes_between(original, model)
        stop_at = options.stop_at()
        tables = table_findings(model, self._scorer, stop_at, is_feasible=not after.violations)
        gain = replace(gain, lower_bound=tables.lower_bound)
        final_run = after.evidence.runs[0] if after.evidence.runs else None
        design = report.policy.design() if report.policy else model.design()
        if timetable:
            changes = timetable.in_changes(changes)
            design |= timetable.design()

        # Each of these may simulate, and the later ones give way first under a time limit.
        steps = self._steps()
        further_changes, time_warnings = self._opportunities(report)
        reading_plans = self._plans if self._in_time else ()
        readings = reading_gains(original, model, self._scorer, reading_plans, options.workers)
        today = after.evidence.score.figures[0]
        room = headroom(after.evidence.system, today, stop_at, options.workers)
        models = (original, model)
        results = (before.result, after.result)
        scans = () if interrupted else scan_advice(models, results, options.seed, options.workers)

        fit = fit_of(original)
        measurements = measurements_of(original, before.result, self._scorer)
        faults = fit.faults if fit else ()
        lacking = fit.caveats if fit else ()
        caveats = (
            *outweighing(faults, further_changes, gain),
            # The first sentence has room for only a few, and must give the measured figures.
            *lacking[:1],
            *measurements.misfits[:1],
            *lacking[1:],
            *measurements.misfits[1:],
            *model.caveats(original),
            *report.caveats,
            *claims.close_calls(model, after.evidence, self._scorer, after.result),
            *cautions.rare_loss_doubts(after.evidence.system, final_run),
        )
        notes = (*self._choice.notes, *tables.notes, *report.notes)
        remarks = (
            *(caveat.warning for caveat in caveats),
            *(fit.remarks if fit else ()),
            *self._choice.warnings,
            *tables.warnings,
            *report.warnings,
            *self._loss_notes(),
            *caused_by("run", [*self._simulation_warnings(), *time_warnings]),
            *self._design_remarks(),
            *(remark for reading in readings for remark in reading.remarks(gain)),
            *model.advice_remarks(),
            *model.change_remarks(original),
        )
        by_formula = after.result
        simulation: Result | None = final_run
        if after.result.quality == "simulated":
            by_formula = evaluation.evaluate(after.evidence.system)
            if simulation is not None:
                simulation = after.result  # the same run, with its proofs and its annotations
        policy = report.policy
        advice = Advice(
            original=original,
            model=model,
            design=design,
            changes=changes,
            verdict="",
            gain=gain,
            violations=after.violations,
            before=before.result,
            after=after.result,
            surrogate=by_formula,
            simulation=simulation,
            headroom=beside_scans(room, model, after.result),
            warnings=remarks,
            trial_rows=report.trial_rows,
            study=options.study,
            worth_changing=is_worth_changing(changes, gain, before.violations, after.violations),
            policy=claims.checked_optimum(policy, after.violations) if policy else None,
            front=self._choice.front,
            steps=steps,
            opportunities=further_changes,
            scans=scans,
            readings=readings,
            read=columns_read(original),
            supported=claims.is_supported(caveats, was_compared=measurements.was_compared),
            measured=measurements.columns,
            caveats=caveats,
            notes=notes,
            timetable=timetable,
        )
        why_impossible = timetable.why_impossible() if timetable else tables.why_impossible
        words = verdict.in_words(
            advice, before.violations, interrupted=interrupted, why_impossible=why_impossible
        )
        return replace(advice, verdict=words)
