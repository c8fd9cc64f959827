"""What a choice of policy adds to an answer: each form's figures, the gap, and warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import optuna

from polopt.advice.advice import TrialRow
from polopt.advice.loop.report import Outcome, Report
from polopt.advice.parameters import CHANGE
from polopt.advice.policy import Form, MixForm, PolicyFindings, SlopesForm, StrictForm
from polopt.advice.scoring.objective import objective_name
from polopt.analytic.bounds import unproven_feature
from polopt.analytic.priority import bounds
from polopt.arrays.classes import Rule
from polopt.region.convex.certificate import PROVEN, gap
from polopt.region.finder import Finder, in_strict_order
from polopt.region.proposer import PolicyProposer, model_in_form
from polopt.runtime.digits import number
from polopt.runtime.remarks import Note, caused_by, doubt
from polopt.system.priority import PrioritySystem

_SAME_MEANS = 1e-3  # relative: slopes whose mean waits are this near a mix's stand in for it


def _gap(finder: Finder, advised: Form) -> float:
    """Return the share by which the advised policy lies above the convex program's bound, or NaN.

    That bound holds under any further caps too.
    """
    function = finder.function
    relaxed = finder.relaxed
    if function is None or relaxed is None or not (finder.is_bounded and advised.feasible):
        return math.nan
    if len(finder.surrogate.scorer.objectives) > 1:
        return math.nan
    # The region of a method that the user names is taken at its word, if it is a polymatroid.
    if function.caveat and not (function.method and function.supermodular):
        return math.nan
    share = gap(finder.cost, advised.waits, relaxed.bound)
    return share if share < math.inf else math.nan


def _slopes_match(mix: MixForm, slopes: SlopesForm | None) -> bool:
    """Return whether the slopes do all that a mix of several orders does."""
    if slopes is None or len(mix.model.mix) == 1 or (mix.feasible and not slopes.feasible):
        return False
    return bool(np.allclose(slopes.waits, mix.waits, rtol=_SAME_MEANS, atol=0))


def _general_forms(
    proposer: PolicyProposer, outcome: Outcome[Rule]
) -> tuple[MixForm, SlopesForm | None, StrictForm]:
    """Return the best mix, slopes and strict order, on the advised number of servers."""
    rules = outcome.alternatives
    evidence = {form: outcome.evidence(rule) for form, rule in rules.items()}
    models = {form: model_in_form(proposer.base, form, rule) for form, rule in rules.items()}
    mix = MixForm.of(models["mix"], evidence["mix"])
    slopes = None
    if "accumulating" in rules:
        slopes = SlopesForm.of(models["accumulating"], evidence["accumulating"])
    above_the_mix = evidence["strict"].score.values[0] - mix.value
    strict_gap = above_the_mix / abs(mix.value) if 0 < abs(mix.value) < math.inf else math.nan
    strict = StrictForm.of(
        models["strict"], evidence["strict"], proposer.finder.found_by, strict_gap
    )
    return mix, slopes, strict


def _findings(proposer: PolicyProposer, outcome: Outcome[Rule]) -> PolicyFindings:
    finder = proposer.finder
    form = proposer.advised_form(outcome.chosen)
    mix, slopes, strict = _general_forms(proposer, outcome)
    model = proposer.model(outcome.chosen)
    is_kept = model == proposer.base
    advised: Form | None
    if is_kept:
        advised = Form.of(model, outcome.evidence(outcome.chosen))
    else:
        advised = {"mix": mix, "accumulating": slopes, "strict": strict}[form]
    assert advised is not None
    assert isinstance(outcome.original, PrioritySystem)
    advised_gap = _gap(finder, advised)
    has_exact_region = finder.function is not None and not finder.function.caveat
    binding_caps = []
    if finder.program and finder.relaxed and finder.is_convex:
        binding_caps = list(finder.program.binding_caps(finder.relaxed))
    return PolicyFindings(
        form=form,
        optimal=advised_gap < PROVEN and has_exact_region,
        gap=advised_gap,
        kept=is_kept,
        recommended="accumulating" if form == "mix" and _slopes_match(mix, slopes) else form,
        present=Form.of(outcome.original, outcome.original_evidence),
        advised=advised,
        mix=mix,
        accumulating=slopes,
        strict=strict,
        binding_caps=tuple(binding_caps),
    )


def _slopes_sentence(findings: PolicyFindings) -> str:
    """Return the sentence that recommends slopes, with the class whose tail they help most."""
    sentence = "Slopes give the same mean waits as this mix, with no random draw"
    if findings.accumulating and findings.mix:
        model = findings.mix.model
        by_slopes = findings.accumulating.wait_p99
        by_mix = findings.mix.wait_p99
        ratios = np.divide(by_mix, by_slopes, out=np.zeros(len(by_mix)), where=by_slopes > 0)
        ratios = np.nan_to_num(ratios)
        index = int(np.argmax(ratios))
        if ratios[index] > 1 + _SAME_MEANS:
            new = number(by_slopes[index], unit=model.time_unit)
            old = number(by_mix[index], unit=model.time_unit)
            sentence += f", and at {model.names[index]!r} a 99th percentile of {new}, not {old}"
    return f'{sentence}. They are recommended: ask for form "accumulating".'


def _why_unproven(finder: Finder, findings: PolicyFindings) -> Iterator[str]:
    """Yield a remark if the policy is not proven optimal, where a user might expect that."""
    could_be_optimal = finder.is_convex and findings.form != "strict" and findings.advised.feasible
    if finder.function is not None and finder.function.caveat:
        yield f"No optimum is claimed, since {finder.function.caveat}."
    elif finder.surrogate.simulates and not finder.classes.sources.replay:
        yield Note(
            "No formula covers this model and its goal, so short simulations scored the policies."
        )
    elif could_be_optimal and not findings.optimal:
        bound = ""
        if findings.gap < 1:
            bound = f", but none is better by over {100 * findings.gap:.2g}%"
        yield f"This policy is not proven optimal{bound}."


def _mix_passed_over(findings: PolicyFindings) -> Iterator[str]:
    """Yield a remark if a mix of orders would do clearly better than the advised form."""
    mix = findings.mix
    value = findings.advised.value
    assert mix is not None
    saving = (value - mix.value) / abs(value) if 0 < abs(value) < math.inf else 0.0
    if mix.feasible and len(mix.model.mix) > 1 and saving > CHANGE.worth_telling:
        yield Note(
            f"A mix of orders meets the caps too, with an objective {saving:.1%} lower, but it "
            'draws its order at random. Compare the tails, and ask for form "mix" if you want it.'
        )


def _remarks(finder: Finder, findings: PolicyFindings) -> Iterator[str]:
    """Yield what is not proven, why the caps cannot be met, and any better form to run."""
    scorer = finder.surrogate.scorer
    if finder.relaxed:
        yield from finder.relaxed.warnings
    yield from caused_by("formula", _why_unproven(finder, findings))
    needs_proof = finder.classes.stakes.never_late.any()
    # A bound that leaves out a feature says nothing, and the violation names that feature.
    is_provable = not unproven_feature(in_strict_order(finder.classes))
    if not findings.advised.feasible and needs_proof and is_provable:
        reason = bounds.why_no_order(finder.classes.scaled(scorer.loads[-1]))
        if reason:
            yield doubt("overload", reason)
    if findings.recommended != findings.form and not findings.kept:
        yield Note(_slopes_sentence(findings))
    if finder.request.form is None and len(scorer.objectives) == 1:
        yield from _mix_passed_over(findings)


def _record_as_trials(
    proposer: PolicyProposer, outcome: Outcome[Rule], forms: list[str]
) -> tuple[TrialRow, ...]:
    """Add the forms to an empty study, and return them as the rows of its trials.

    They stand in for trials, so that a study folder is alike for every kind of search.
    """
    names = [objective_name(objective) for objective in proposer.surrogate.scorer.objectives]
    values_by_form = {}
    rows: list[TrialRow] = []
    for form in forms:
        rule = outcome.alternatives[form]
        score = outcome.evidence(rule).score
        values_by_form[form] = list(score.values)
        rows.append(
            {
                "trial": len(rows),
                "source": form,
                **dict(zip(names, score.values, strict=True)),
                "feasible": score.feasible,
                "order": " > ".join(proposer.base.names[index] for index in rule.orders[0]),
            }
        )
    if not outcome.options.study.trials:
        outcome.options.study.add_trials(
            optuna.trial.create_trial(values=values, user_attrs={"form": form})
            for form, values in values_by_form.items()
        )
    return tuple(rows)


def policy_report(proposer: PolicyProposer, outcome: Outcome[Rule]) -> Report:
    """Return the findings on each form of policy. There are none if the search was cut short."""
    warnings: list[str] = []
    if outcome.options.trials or outcome.options.sampler:
        warnings.append(Note("A policy is solved for and not sampled, so it takes no `trials`."))
    if not outcome.alternatives:
        return Report(warnings)
    findings = _findings(proposer, outcome)
    rows = _record_as_trials(proposer, outcome, list(findings.forms))
    warnings += _remarks(proposer.finder, findings)
    return Report(warnings, rows, findings)
