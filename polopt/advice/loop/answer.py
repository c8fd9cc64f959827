"""Turn the chosen design into an `Advice`: its figures beside the original's, and their claims."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic

from polopt.advice import cautions, claims, verdict
from polopt.advice.advice import Advice
from polopt.advice.findings import Front, StepGain, Violation, changes_between, is_worth_changing
from polopt.advice.headroom import headroom
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race, needs_no_run
from polopt.advice.losses import loss_remarks
from polopt.advice.opportunities import Opportunity, opportunities, reading_gains
from polopt.advice.options import Options
from polopt.advice.scans import beside_scans, scan_advice
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.evidence import Evidence, compare, doubts
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import D
from polopt.arrays.results import Result
from polopt.runtime.errors import ModelError
from polopt.simulation.runs import Plan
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


def _result(model: Model, evidence: Evidence) -> Result:
    """The figures that decided: the run's, or the formula's with the run's late shares."""
    if evidence.runs and not evidence.trusted:
        return evidence.runs[0]
    result = None
    with suppress(ModelError):  # a named method may not cover the present policy
        result = evaluation.evaluate(evidence.system, model.goal.method)
    result = result or evaluation.evaluate(evidence.system)
    if "late" in result.columns:
        late = {"late_ci": result.columns.get("late_ci", 0 * result.columns["late"])}
    else:
        columns = evidence.runs[0].columns if evidence.runs else {}
        late = {key: columns[key] for key in ("late", "late_ci") if key in columns}
    return replace(result, columns={**result.columns, **late})


def _checked(
    model: Model, evidence: Evidence, scorer: Scorer
) -> tuple[Result, tuple[Violation, ...]]:
    """A model's result and what it breaks, past the gate for claims and in the model's words."""
    system = evidence.system
    run = evidence.runs[0] if evidence.runs else None
    result = claims.with_proofs(system, _result(model, evidence), run)
    known = scorer.violations(system, evidence.score.figures)
    broken = claims.all_violations(system, known, result, run)
    names = model.CAP_NAMES
    unit = model.time_unit
    named = (replace(each, key=names.get(each.key, each.key), unit=unit) for each in broken)
    return model.annotate(result), tuple(named)


class _Comparison(Generic[D]):
    """Evidence on any model or design, all on the random numbers of the final runs."""

    def __init__(self, proposer: Proposer[D], race: Race[D], plans: Sequence[Plan]) -> None:
        self._proposer = proposer
        self._unsimulated = Race(proposer)
        self.race = race if race.plans == tuple(plans) else Race(proposer, plans)

    def of_design(self, design: D) -> Evidence:
        """A formula that is exact and trusted needs no run."""
        proposer = self._proposer
        surrogate = self._proposer.surrogate
        race = self.race
        if design not in race.evidence and proposer.trusts_formulas:
            exact = needs_no_run(proposer, surrogate.system(design), surrogate.predicted(design))
            race = self._unsimulated if exact else race
        race.enter(design)
        return race.evidence[design]

    def of_model(self, model: Model) -> Evidence:
        present = self._proposer.present
        if present is not None and self._proposer.model(present) == model:
            return self.of_design(present)
        return self.race.assess(model)


def advice_for(
    original: Model,
    proposer: Proposer[D],
    choice: Choice[D],
    plans: Sequence[Plan],
    options: Options,
) -> Advice:
    """`plans` are those of the final simulation; there are none if it is skipped."""
    scorer = proposer.surrogate.scorer
    model = proposer.model(choice.design)
    comparison = _Comparison(proposer, choice.race, plans)
    if plans and not choice.race.plans:
        options.workers.report("Confirming by simulation", 0, 1)
    comparison.race.enter(choice.design)
    now = comparison.of_model(original)
    advised = comparison.of_design(choice.design)
    before, broken_now = _checked(original, now, scorer)
    after, broken = _checked(model, advised, scorer)
    gain = compare(now, advised, scorer)
    changes = changes_between(original, model)
    policy, remarks = proposer.findings(choice.design, comparison.of_design, (original, now))
    warnings = [*choice.warnings, *proposer.remarks, *remarks]
    if scorer.most_loss:
        own = proposer.surrogate.score(choice.design)
        warnings += loss_remarks(advised.system.names, scorer, own, proposer.surrogate.scored)
    steps = list[StepGain]()
    others = tuple[Opportunity, ...]()
    if plans:
        warnings += doubts(advised, scorer) if choice.race.plans or not advised.trusted else ()
        warnings += cautions.disagreements(after, advised.runs[0]) if advised.trusted else ()
        chain = [now, *(comparison.of_model(each) for _, each in proposer.sure_gains), advised]
        labels = [*(label for label, _ in proposer.sure_gains), original.SEARCHED]
        steps += [
            StepGain(label, compare(old, new, scorer), new.runs[0].cycle)
            for label, (old, new) in zip(labels, pairwise(chain), strict=True)
            if proposer.sure_gains
        ]
        if time.monotonic() < options.stop_at():
            others = opportunities(model, advised, scorer, plans, options.workers)
        elif model.alternatives():
            warnings.append("The time limit left no time to simulate changes outside `vary`.")
    elif not choice.interrupted:
        warnings.append("This advice is unconfirmed: the simulation that checks it was skipped.")
    warnings += [*map(str, broken[:_MOST_VIOLATIONS_WARNED]), *after.warnings]
    warnings += cautions.unguarded(model, scorer, before, after)
    in_time = time.monotonic() < options.stop_at()
    readings = reading_gains(original, model, scorer, plans if in_time else (), options.workers)
    warnings += [each.warning(gain) for each in readings]
    warnings += original.fit.doubts if original.fit else ()
    room = headroom(advised.system, advised.score.figures[0], options.stop_at(), options.workers)
    pairs = (original, model), (before, after)
    scans = () if choice.interrupted else scan_advice(*pairs, options.seed, options.workers)
    simulation = advised.runs[0] if advised.runs else None
    is_simulated = after.quality == "simulated"
    advice = Advice(
        original=original,
        model=model,
        design=policy.design() if policy else model.design(),
        changes=changes,
        verdict="",
        gain=gain,
        violations=broken,
        before=before,
        after=after,
        surrogate=evaluation.evaluate(advised.system) if is_simulated else after,
        simulation=after if simulation and is_simulated else simulation,
        headroom=beside_scans(room, model, after),
        warnings=(*warnings, *model.advice_remarks(), *model.change_remarks(original)),
        trial_rows=proposer.trial_rows(),
        study=options.study,
        worth_changing=is_worth_changing(changes, gain, broken_now, broken),
        policy=policy and claims.checked_optimum(policy, broken),
        front=choice.front,
        steps=tuple(steps),
        opportunities=others,
        scans=scans,
        readings=readings,
        read=columns_read(original),
    )
    words = verdict.in_words(advice, broken_now, interrupted=choice.interrupted)
    return replace(advice, verdict=words)
