"""A choice of policy as models, figures and words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.advice.parameters import CHANGE
from polopt.advice.policy import Form, MixForm, PolicyFindings, SlopesForm, StrictForm
from polopt.advice.scoring.evidence import Evidence
from polopt.analytic.priority import bounds
from polopt.arrays.classes import Classes, Rule
from polopt.region.convex.certificate import PROVEN, gap
from polopt.region.finder import Finder
from polopt.runtime.digits import number
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

_SAME_MEANS = 1e-3  # relative: slopes whose mean waits are this near a mix's stand in for it


def model_in_form(model: PrioritySystem, form: str, rule: Rule) -> PrioritySystem:
    """The model with this policy, written in this form."""
    orders = np.array(model.names, dtype=object)[rule.orders].tolist()
    if form == "accumulating":
        tiers = zip(orders[0], rule.orders[0], rule.tiers.tolist(), strict=True)
        keys = {name: {"slope": float(rule.slopes[i]), "tier": tier + 1} for name, i, tier in tiers}
        return model.with_policy(keys, policy="accumulating")
    if form == "strict":
        return model.with_policy(order=orders[0])
    shares = rule.probabilities.tolist()
    entries = [{"order": order, "probability": p} for order, p in zip(orders, shares, strict=True)]
    return model.with_policy(policy="mix", mix=entries)


def _gap(finder: Finder, advised: Form) -> float:
    """Against the convex program's bound, which holds under any further caps too."""
    function = finder.function
    relaxed = finder.relaxed
    if function is None or relaxed is None or not (finder.is_bounded and advised.feasible):
        return math.nan
    if len(finder.surrogate.scorer.objectives) > 1:
        return math.nan
    trusted = not function.caveat or (function.method and function.supermodular)
    found = gap(finder.cost, advised.waits, relaxed.bound) if trusted else math.nan
    return found if found < math.inf else math.nan


def _slopes_match(mix: MixForm, slopes: SlopesForm | None) -> bool:
    if slopes is None or len(mix.model.mix) == 1 or slopes.feasible < mix.feasible:
        return False
    return bool(np.allclose(slopes.waits, mix.waits, rtol=_SAME_MEANS, atol=0))


def findings_of(
    finder: Finder,
    model: PrioritySystem,
    forms: dict[str, Evidence],
    form: str,
    now: tuple[Model, Evidence],
    advice: tuple[PrioritySystem, Evidence],
) -> PolicyFindings:
    """`model` has the advised number of servers, and `now` the user's own."""

    def written(name: str) -> tuple[PrioritySystem, Evidence]:
        system = forms[name].system
        assert isinstance(system, Classes)
        return model_in_form(model, name, system.rule), forms[name]

    mix = MixForm.of(*written("mix"))
    slopes = SlopesForm.of(*written("accumulating")) if "accumulating" in forms else None
    above = forms["strict"].score.values[0] - mix.value
    strict_gap = above / abs(mix.value) if 0 < abs(mix.value) < math.inf else math.nan
    strict = StrictForm.of(*written("strict"), finder.found_by, strict_gap)
    assert isinstance(now[0], PrioritySystem)
    present = Form.of(now[0], now[1])
    kept = advice[0] == model
    advised = Form.of(*advice) if kept else {"mix": mix, "strict": strict}.get(form, slopes)
    assert advised is not None
    program = finder.program
    relaxed = finder.relaxed
    found = _gap(finder, advised)
    return PolicyFindings(
        form=form,
        optimal=found < PROVEN and finder.function is not None and not finder.function.caveat,
        gap=found,
        kept=kept,
        recommended="accumulating" if form == "mix" and _slopes_match(mix, slopes) else form,
        present=present,
        advised=advised,
        mix=mix,
        accumulating=slopes,
        strict=strict,
        binding_caps=tuple(
            program.binding_caps(relaxed) if program and relaxed and finder.is_convex else ()
        ),
    )


def _slopes_sentence(findings: PolicyFindings) -> str:
    sentence = "Slopes give the same mean waits as this mix, with no random draw"
    if findings.accumulating and findings.mix:
        ours = findings.accumulating.wait_p99
        its = findings.mix.wait_p99
        ratios = np.nan_to_num(np.divide(its, ours, out=np.zeros(len(its)), where=ours > 0))
        if ratios[index := int(np.argmax(ratios))] > 1 + _SAME_MEANS:
            name = findings.mix.model.names[index]
            new, old = (number(x[index], unit=findings.mix.model.time_unit) for x in (ours, its))
            sentence += f", and at {name!r} a 99th percentile of {new}, not {old}"
    return f'{sentence}. They are recommended: ask for form "accumulating".'


def remarks_on(finder: Finder, findings: PolicyFindings) -> Iterator[str]:
    """What is not proven, why the caps cannot be met, and a better form to run."""
    scorer = finder.surrogate.scorer
    feasible = findings.advised.feasible
    yield from finder.relaxed.warnings if finder.relaxed else ()
    if finder.function is not None and finder.function.caveat:
        yield f"No optimum is claimed, since {finder.function.caveat}."
    elif finder.surrogate.simulates and not finder.classes.sources.replay:
        yield "No formula covers this model and its goal, so short simulations scored the policies."
    elif finder.is_convex and findings.form != "strict" and feasible and not findings.optimal:
        bound = (
            f", but none is better by over {100 * findings.gap:.2g}%" if findings.gap < 1 else ""
        )
        yield f"This policy is not proven optimal{bound}."
    if not feasible and finder.classes.stakes.never_late.any():
        heaviest = finder.classes.scaled(scorer.loads[-1])
        yield from filter(None, [bounds.why_no_order(heaviest)])
    if findings.recommended != findings.form and not findings.kept:
        yield _slopes_sentence(findings)
    if finder.request.form is None and len(scorer.objectives) == 1:
        yield from _mix_passed_over(findings)


def _mix_passed_over(findings: PolicyFindings) -> Iterator[str]:
    mix = findings.mix
    value = findings.advised.value
    assert mix is not None
    saving = (value - mix.value) / abs(value) if 0 < abs(value) < math.inf else 0.0
    if mix.feasible and len(mix.model.mix) > 1 and saving > CHANGE.worth_telling:
        yield (
            f"A mix of orders meets the caps too, with an objective {saving:.1%} lower, but it "
            'draws its order at random. Compare the tails, and ask for form "mix" if you want it.'
        )
