"""A priority rule as tables and notes: how to run it, and how its other forms compare."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from polopt.advice.advice import Advice
from polopt.advice.findings import POLICY_KEYS, RULE_KEYS
from polopt.advice.parameters import CHANGE
from polopt.advice.policy import Form, PolicyFindings, Staffing
from polopt.advice.terms import objective_text, objective_words
from polopt.arrays.logs import Timetable
from polopt.report.layout import Part, Table
from polopt.runtime.digits import number, setting, share
from polopt.runtime.errors import counted
from polopt.system.design import GroupDesign
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

# How to run each form of rule that has settings for each class.
_HOW = {
    "accumulating": "serve the largest slope x time waited",
    "head-start": "serve the largest slope x (time waited + head_start)",
    "weighted": "draw among the waiting classes in proportion to their shares",
    "round-robin": "serve the classes in turn, each for its quantum",
}
_FORM_NAMES = {"accumulating": "slopes", "strict": "best strict order", "mix": "mix of orders"}


def group_members(group: GroupDesign) -> str:
    """Return the names in a group, as an order if they have one."""
    separator = " > " if group["within"] == "priority" else ", "
    return separator.join(group["queues"])


def _groups_table(groups: Sequence[GroupDesign], title: str) -> Table:
    rows = [
        [group["name"], group["admission"], group["within"], group_members(group)]
        for group in groups
    ]
    headings = ["group", "admission", "within", "queues"]
    return Table(f"{title}: groups, highest first", headings, rows, labels=4)


def _class_settings_table(model: PrioritySystem, title: str) -> Table:
    """Return each class's keys of the rule, but for keys that all leave at the default."""
    in_order = [model.queues[index] for index in model.indices(model.order)]
    queues = sorted(in_order, key=lambda queue: (queue.tier, -(queue.slope or 0)))
    columns = {"queue": [queue.name for queue in queues]}
    for key in RULE_KEYS:
        values = [getattr(queue, key) for queue in queues]
        default = model.MEMBER.model_fields[key].default
        if set(values) != {default} or (key == "share" and model.policy == "weighted"):
            columns[key] = ["" if value is None else setting(value) for value in values]
    if "tier" in columns:
        title += ", from the first tier that has anyone waiting"
    return Table.of(title, columns)


def rule_table(model: PrioritySystem, title: str) -> Table:
    """Return all that is needed to run a model's rule. It is empty for first come, first served."""
    design = model.design()
    groups = design.get("groups")
    if groups:
        return _groups_table(groups, title)
    if len(model.mix) > 1:
        rows = [[" > ".join(entry.order), share(entry.probability)] for entry in model.mix]
        title += ": draw one of these orders at the start of each busy period"
        return Table(title, ["order, highest first", "probability"], rows)
    how = _HOW.get(model.scheduler_form() or model.policy)
    if how:
        return _class_settings_table(model, f"{title}: {how}")
    rows = [] if model.policy == "fcfs" else [[" > ".join(design["order"])]]
    return Table(f"{title}: a strict order", ["highest first"], rows)


def changes_rule(advice: Advice) -> bool:
    """Return whether the advice changes a priority model's rule."""
    if not isinstance(advice.model, PrioritySystem):
        return False
    return any(change.key in POLICY_KEYS for change in advice.changes)


def settings(advice: Advice) -> Iterator[Table]:
    """Yield the rule to run, and the best settings of a form that was asked for and lost."""
    policy = advice.policy
    if changes_rule(advice) and isinstance(advice.model, PrioritySystem):
        yield rule_table(advice.model, "What to run" if advice.feasible else "The nearest rule")
    if policy and policy.searched and policy.searched is not policy.advised:
        yield rule_table(policy.searched.model, f'The best of form "{policy.form}", not advised')


def notes(advice: Advice) -> Iterator[str]:
    """Yield which rule was taken as today's, what a form gives up, and what FCFS needs."""
    model = advice.original
    policy = advice.policy
    if not isinstance(model, PrioritySystem):
        return
    is_stated = model.given().keys() & {"policy", "order", "groups"}
    if len(model.names) > 1 and (changes_rule(advice) or not is_stated):
        yield f"Today's rule was taken to be {model.rule_in_words()}."
    if policy and len(model.names) > 1:
        yield from _against_the_best(policy, advice.gain.objective, model)
    if policy and policy.staffing:
        yield _staffing_note(policy.staffing, policy.advised.model)


def _against_the_best(policy: PolicyFindings, objective: str, model: Model) -> Iterator[str]:
    """Yield a sentence on how the form that was searched compares with the best possible rule."""
    if policy.searched and policy.searched is not policy.advised:
        value = objective_text(policy.searched.value, objective, model)
        outcome = f"gives {value}" if policy.searched.feasible else "breaks a cap"
        yield f'The best of form "{policy.form}" that was found {outcome}.'
    elif policy.form == "round-robin" and policy.gap < -CHANGE.worth_telling:
        yield (
            f"Quanta let short services go first, which does {-policy.gap:.0%} better than the "
            "best possible rule that cannot see their length."
        )
    elif policy.searched and policy.best_possible and not math.isnan(policy.gap):
        if policy.gap < CHANGE.worth_telling:
            size = "under 1%"
        elif policy.best_possible.is_attained:
            size = f"about {policy.gap:.0%}"
        else:
            size = f"at most {policy.gap:.0%}"
        yield f"This kind of scheduler gives up {size} against the best possible rule."
    elif CHANGE.worth_telling <= policy.gap < math.inf:
        yield f"The advice gives up at most {policy.gap:.0%} against the best possible rule."


def _staffing_note(staffing: Staffing, model: PrioritySystem) -> str:
    """Return how many servers the policy saves over FCFS, if any number is enough."""
    if staffing.servers is None:
        return ""
    if len(model.names) == 1 or model.policy == "fcfs":
        return ""
    if staffing.fcfs_servers is None or staffing.saved is None:
        return "Under FCFS no number of servers meets the caps."
    needs = f"FCFS needs {counted(staffing.fcfs_servers, 'server')}"
    if isinstance(model.servers, Timetable):
        needs += " at the peak"
    if staffing.saved < 0:
        return f"{needs}, which is {-staffing.saved} fewer."
    return f"{needs}, so the policy saves {staffing.saved or 'none'}."


def _distinct_forms(policy: PolicyFindings) -> dict[str, Form]:
    """Return today's rule, and the forms whose figures differ from it and from each other."""
    named = {"advised": policy.advised}
    for name, form in policy.forms.items():
        named[_FORM_NAMES.get(name, name)] = form
    # Of forms with the same figures the first is kept, so "advised" comes last: a form's own name
    # says more.
    candidates = {"now": policy.present} | dict(reversed(named.items()))
    distinct = {}
    seen_figures = set()
    for name, form in candidates.items():
        figures = " ".join(map(number, (*form.waits, *form.wait_p99)))
        if figures not in seen_figures:
            seen_figures.add(figures)
            distinct[name] = form
    return distinct


def _form_tables(
    advice: Advice, policy: PolicyFindings, forms: Mapping[str, Form]
) -> Iterator[Table]:
    """Yield tables that compare the forms, and then how to run those not yet shown.

    They include the tails, since rules with equal means can differ much in those.
    """
    model = advice.model
    objective = advice.gain.objective
    alternatives = [form for name, form in forms.items() if name != "now" and form.model != model]
    if alternatives:
        heading = objective_words(objective, model).removeprefix("the ")
        columns = {
            "form": list(forms),
            heading: [objective_text(form.value, objective, model) for form in forms.values()],
            "caps": ["" if form.feasible else "broken" for form in forms.values()],
        }
        yield Table.of("The forms of a rule", columns)

    late = {}
    percentiles = {}
    for name, form in forms.items():
        late[f"late: {name}"] = [share(value) for value in form.late]
        percentiles[name] = [number(wait, unit=model.time_unit) for wait in form.wait_p99]
    yield Table.of("The share that is late, by form", {"queue": model.names, **late})
    yield Table.of("99% wait no longer than this, by form", {"queue": model.names, **percentiles})

    for form in alternatives:
        if form is not policy.searched:  # `settings` shows that one
            yield rule_table(form.model, "Another form")


def _binding_caps_table(advice: Advice, policy: PolicyFindings) -> Table:
    model = advice.model
    rows = []
    for cap in policy.binding_caps:
        cost = number(cap.get("cost", math.nan))
        rows.append([cap["queue"], setting(cap["max_wait"]), number(cap["price"]), cost])
    headings = ["queue", "max_wait", f"for each {model.time_unit or 'unit'} more", "with no cap"]
    words = objective_words(advice.gain.objective, model).removeprefix("the ")
    return Table(f"What a looser cap would save, in {words}", headings, rows)


def comparisons(advice: Advice) -> Iterator[Part]:
    """Yield tables of the rule's other forms, and of what looser caps would save."""
    policy = advice.policy
    if not policy:
        return
    if len(advice.model.names) > 1:
        forms = _distinct_forms(policy)
        if len(forms) > 1:
            yield from _form_tables(advice, policy, forms)
    yield _binding_caps_table(advice, policy)
