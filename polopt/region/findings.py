"""A choice of policy as models, figures and words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polopt.advice.policy import Form, MixForm, PolicyFindings, SlopesForm, Staffing, StrictForm
from polopt.analytic.priority import bounds, tails
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats
from polopt.region.choice import Checked, Choice
from polopt.region.convex.certificate import PROVEN, gap
from polopt.runtime.errors import counted
from polopt.system.priority import PrioritySystem

_SAME_MEANS = 1e-3  # relative: slopes whose mean waits are this near a mix's stand in for it
_MOST_NAMED = 8  # classes, in a sentence
_WORTH_TELLING = 0.01  # the share of the objective that a mix would save
_SECONDS_FOR_TAILS = 0.2  # of each form; with more classes than that allows they are left out


def with_servers(model: PrioritySystem, servers: int) -> PrioritySystem:
    return model if servers == model.servers else model.replace(servers=servers)


def model_in_form(model: PrioritySystem, form: str, system: Classes) -> PrioritySystem:
    """The model with this system's servers, and its policy written in this form."""
    rule, names = system.rule, np.array(model.names, dtype=object)
    orders = names[rule.orders].tolist()
    model = with_servers(model, system.servers)
    if form == "accumulating":
        tiers = zip(orders[0], rule.orders[0], rule.tiers.tolist(), strict=True)
        keys = {name: {"slope": float(rule.slopes[i]), "tier": tier + 1} for name, i, tier in tiers}
        return model.with_policy(keys, policy="accumulating")
    if form == "strict":
        return model.with_policy(order=orders[0])
    shares = rule.probabilities.tolist()
    entries = [{"order": order, "probability": p} for order, p in zip(orders, shares, strict=True)]
    return model.with_policy(policy="mix", mix=entries)


def _tails(checked: Checked) -> tuple[Floats, Floats]:
    """The late shares and the 99th percentiles: simulated if a simulation decided, or exact."""
    system, unknown = checked.system, np.full(len(checked.system.names), math.nan)
    if checked.evidence is not None:
        columns = checked.evidence.runs[0].columns
        return columns.get("late", unknown), columns["wait_p99"]
    if not (tails.covers(system) and tails.is_quick(system, 1, _SECONDS_FOR_TAILS)):
        return unknown, unknown
    quick = tails.is_quick(system, tails.PERCENTILE_PASSES, _SECONDS_FOR_TAILS)
    timed = system.active & (system.stakes.deadline < math.inf)
    late = np.where(timed, checked.trial.views[0].late, math.nan)
    return late, tails.percentiles(system, [0.99])[:, 0] if quick else unknown


def _figures(checked: Checked) -> tuple[float, bool, Floats, Floats, Floats]:
    trial = checked.trial
    return trial.values[0], not checked.violations, trial.views[0].wait, *_tails(checked)


def _gap(choice: Choice) -> float:
    """Against the convex program's bound, which holds under any further caps too."""
    finder, advised = choice.referee.finder, choice.advised
    function, relaxed = finder.function, finder.relaxed
    if function is None or relaxed is None or not finder.is_bounded or advised.violations:
        return math.nan
    if len(finder.brief.judge.objectives) > 1:
        return math.nan
    trusted = not function.caveat or (function.method and function.supermodular)
    found = gap(finder.cost, advised.trial.views[0].wait, relaxed.bound) if trusted else math.nan
    return found if found < math.inf else math.nan


def _slopes_match(mix: MixForm, slopes: SlopesForm | None) -> bool:
    if slopes is None or len(mix.model.mix) == 1 or slopes.feasible < mix.feasible:
        return False
    return bool(np.allclose(slopes.waits, mix.waits, rtol=_SAME_MEANS, atol=0))


def findings_of(model: PrioritySystem, choice: Choice, staffing: Staffing | None) -> PolicyFindings:
    finder, forms, present = choice.referee.finder, choice.forms, choice.present

    def written(form: str) -> PrioritySystem:
        return model_in_form(model, form, forms[form].system)

    mix, slopes = MixForm(written("mix"), *_figures(forms["mix"])), None
    if "accumulating" in forms:
        slopes = SlopesForm(written("accumulating"), *_figures(forms["accumulating"]))
    above = forms["strict"].trial.values[0] - mix.value
    strict_gap = above / abs(mix.value) if 0 < abs(mix.value) < math.inf else math.nan
    found, staffed = _gap(choice), with_servers(model, present.system.servers)
    findings = PolicyFindings(
        form=choice.form,
        optimal=found < PROVEN and finder.function is not None and not finder.function.caveat,
        gap=found,
        kept=choice.kept,
        recommended=choice.form,
        present=Form(staffed, *_figures(present)),
        mix=mix,
        accumulating=slopes,
        strict=StrictForm(
            written("strict"), *_figures(forms["strict"]), finder.found_by, strict_gap
        ),
        binding_caps=finder.binding_caps(),
        staffing=staffing,
    )
    matched = choice.form == "mix" and _slopes_match(mix, slopes)
    return replace(findings, recommended="accumulating") if matched else findings


def _policy_action(choice: Choice) -> str:
    system = choice.advised.system
    rule, order = system.rule, [system.names[index] for index in system.rule.orders[0]]
    if len(rule.orders) > 1:
        return f"run a mix of {len(rule.orders)} strict orders"
    if not rule.is_strict:
        return "run accumulating priority with these slopes"
    return (
        f"run the strict order {' > '.join(order)}"
        if len(order) <= _MOST_NAMED
        else "run this strict order"
    )


def action_of(model: PrioritySystem, choice: Choice) -> str | None:
    """What to do; None if nothing."""
    servers, steps = choice.advised.system.servers, []
    if servers != model.servers:
        steps.append(f"use {counted(servers, 'server')} in place of {model.servers}")
    words = " and ".join(steps if choice.kept else [*steps, _policy_action(choice)])
    return words[0].upper() + words[1:] if words else None


def staffing_sentence(staffing: Staffing) -> str:
    if staffing.servers is None:
        return "No number of servers meets the caps."
    if staffing.fcfs_servers is None or staffing.saved is None:
        return "Under FCFS no number of servers meets the caps."
    needs = f"FCFS needs {counted(staffing.fcfs_servers, 'server')}"
    if staffing.saved < 0:
        return f"{needs}, which is {-staffing.saved} fewer."
    return f"{needs}, so the policy saves {staffing.saved or 'none'}."


def _slopes_sentence(findings: PolicyFindings) -> str:
    sentence = "Slopes give the same mean waits as this mix, with no random draw"
    if findings.accumulating is not None:
        ours, its = findings.accumulating.wait_p99, findings.mix.wait_p99
        ratios = np.nan_to_num(np.divide(its, ours, out=np.zeros(len(its)), where=ours > 0))
        if ratios[index := int(np.argmax(ratios))] > 1 + _SAME_MEANS:
            name = findings.mix.model.names[index]
            sentence += (
                f", and at {name!r} a 99th percentile of {ours[index]:.3g}, not {its[index]:.3g}"
            )
    return f'{sentence}. They are recommended: ask for form "accumulating".'


def remarks_on(choice: Choice, findings: PolicyFindings) -> Iterator[str]:
    """What is not proven, why the caps cannot be met, and a better form to run."""
    finder, advised = choice.referee.finder, choice.advised
    yield from finder.relaxed.warnings if finder.relaxed else ()
    if finder.function is not None and finder.function.caveat:
        yield f"No optimum is claimed, since {finder.function.caveat}."
    elif not finder.forecast.is_analytic:
        yield "No analytic method covers this model, so short simulations scored the policies."
    elif (
        finder.is_convex
        and findings.form != "strict"
        and not (findings.optimal or advised.violations)
    ):
        bound = (
            f", but none is better by over {100 * findings.gap:.2g}%" if findings.gap < 1 else ""
        )
        yield f"This policy is not proven optimal{bound}."
    if any(each.key == "max_late" and each.cap == 0 for each in advised.violations):
        heaviest = finder.classes.scaled(finder.brief.judge.loads[-1])
        yield from filter(None, [bounds.why_no_order(heaviest)])
    if findings.recommended != findings.form and not findings.kept:
        yield _slopes_sentence(findings)
    if finder.brief.form is None and len(advised.trial.values) == 1:
        yield from _mix_passed_over(findings)


def _mix_passed_over(findings: PolicyFindings) -> Iterator[str]:
    mix, value = findings.mix, findings.advised.value
    saving = (value - mix.value) / abs(value) if 0 < abs(value) < math.inf else 0.0
    if mix.feasible and len(mix.model.mix) > 1 and saving > _WORTH_TELLING:
        yield (
            f"A mix of orders meets the caps too, with an objective {saving:.1%} lower, but it "
            'draws its order at random. Compare the tails, and ask for form "mix" if you want it.'
        )
