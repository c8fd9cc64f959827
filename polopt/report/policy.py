"""A priority rule as tables and notes: how to run it, and how its other forms compare."""

from __future__ import annotations

import math
from collections.abc import Iterator

from polopt.advice.advice import Advice
from polopt.advice.findings import POLICY_KEYS, RULE_KEYS
from polopt.advice.parameters import CHANGE
from polopt.advice.policy import Form, PolicyFindings, Staffing
from polopt.advice.terms import objective_text, objective_words
from polopt.arrays.logs import Timetable
from polopt.report.layout import Part, Table
from polopt.runtime.digits import number, setting, share
from polopt.runtime.errors import counted
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

_HOW = {
    "accumulating": "serve the largest slope x time waited",
    "head-start": "serve the largest slope x (time waited + head_start)",
    "weighted": "draw among the waiting classes in proportion to their shares",
    "round-robin": "serve the classes in turn, each for its quantum",
}
_FORM_NAMES = {"accumulating": "slopes", "strict": "best strict order", "mix": "mix of orders"}


def rule_table(model: PrioritySystem, title: str) -> Table:
    """All that is needed to run the model's rule. It is empty for first come, first served."""
    design = model.design()
    if groups := design.get("groups"):
        rows = [
            [
                g["name"],
                g["admission"],
                g["within"],
                (" > " if g["within"] == "priority" else ", ").join(g["queues"]),
            ]
            for g in groups
        ]
        return Table(
            f"{title}: groups, highest first", ["group", "admission", "within", "queues"], rows, 4
        )
    if len(model.mix) > 1:
        rows = [[" > ".join(entry.order), share(entry.probability)] for entry in model.mix]
        title += ": draw one of these orders at the start of each busy period"
        return Table(title, ["order, highest first", "probability"], rows)
    if how := _HOW.get(model.scheduler_form() or model.policy):
        in_turn = (model.queues[index] for index in model.indices(model.order))
        queues = sorted(in_turn, key=lambda queue: (queue.tier, -(queue.slope or 0)))
        columns = {"queue": [queue.name for queue in queues]}
        for key in RULE_KEYS:
            values = [getattr(queue, key) for queue in queues]
            default = model.MEMBER.model_fields[key].default
            if set(values) != {default} or (key == "share" and model.policy == "weighted"):
                columns[key] = ["" if value is None else setting(value) for value in values]
        tiers = ", from the first tier that has anyone waiting" * ("tier" in columns)
        return Table.of(f"{title}: {how}{tiers}", columns)
    rows = [[" > ".join(design["order"])]] * (model.policy != "fcfs")
    return Table(f"{title}: a strict order", ["highest first"], rows)


def changes_rule(advice: Advice) -> bool:
    return isinstance(advice.model, PrioritySystem) and any(
        change.key in POLICY_KEYS for change in advice.changes
    )


def settings(advice: Advice) -> Iterator[Table]:
    """The rule to run, and the best settings of a form that was asked for and lost."""
    policy = advice.policy
    if changes_rule(advice) and isinstance(advice.model, PrioritySystem):
        yield rule_table(advice.model, "What to run" if advice.feasible else "The nearest rule")
    if policy and policy.searched and policy.searched is not policy.advised:
        yield rule_table(policy.searched.model, f'The best of form "{policy.form}", not advised')


def notes(advice: Advice) -> Iterator[str]:
    """Which rule was taken as today's, what a scheduler's form gives up, and what FCFS needs."""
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
        yield _staffing(policy.staffing, policy.advised.model)


def _against_the_best(policy: PolicyFindings, objective: str, model: Model) -> Iterator[str]:
    if policy.searched and policy.searched is not policy.advised:
        value = objective_text(policy.searched.value, objective, model)
        result = f"gives {value}" if policy.searched.feasible else "breaks a cap"
        yield f'The best of form "{policy.form}" that was found {result}.'
    elif policy.form == "round-robin" and policy.gap < -CHANGE.worth_telling:
        yield (
            f"Quanta let short services go first, which does {-policy.gap:.0%} better than the "
            "best possible rule that cannot see their length."
        )
    elif policy.searched and policy.best_possible and not math.isnan(policy.gap):
        size = f"{'about' if policy.best_possible.is_attained else 'at most'} {policy.gap:.0%}"
        size = size if policy.gap >= CHANGE.worth_telling else "under 1%"
        yield f"This kind of scheduler gives up {size} against the best possible rule."
    elif CHANGE.worth_telling <= policy.gap < math.inf:
        yield f"The advice gives up at most {policy.gap:.0%} against the best possible rule."


def _staffing(staffing: Staffing, model: PrioritySystem) -> str:
    if staffing.servers is None:
        replay = model.to_arrays().sources.replay
        closed = replay.share_after_hours if replay else 0
        hours = f" Longer hours may, since {share(closed)} come while nobody is on duty."
        return "No number of servers meets the caps." + hours * bool(closed)
    if len(model.names) == 1 or model.policy == "fcfs":
        return ""
    if staffing.fcfs_servers is None or staffing.saved is None:
        return "Under FCFS no number of servers meets the caps."
    needs = f"FCFS needs {counted(staffing.fcfs_servers, 'server')}"
    needs += " at the peak" * isinstance(model.servers, Timetable)
    if staffing.saved < 0:
        return f"{needs}, which is {-staffing.saved} fewer."
    return f"{needs}, so the policy saves {staffing.saved or 'none'}."


def _forms(policy: PolicyFindings) -> dict[str, Form]:
    """Those that differ from today's rule and from each other."""
    named = {_FORM_NAMES.get(name, name): form for name, form in policy.forms.items()}
    named = {"advised": policy.advised} | named
    distinct: dict[str, tuple[str, Form]] = {}
    for name, form in ({"now": policy.present} | dict(reversed(named.items()))).items():
        figures = " ".join(map(number, (*form.waits, *form.wait_p99)))
        distinct.setdefault(figures, (name, form))
    return dict(distinct.values())


def comparisons(advice: Advice) -> Iterator[Part]:
    """The other forms, with their tails, since rules with equal means can differ much in those."""
    if not (policy := advice.policy):
        return
    model = advice.model
    objective = advice.gain.objective
    unit = model.time_unit
    words = objective_words(objective, model).removeprefix("the ")
    if len(model.names) > 1 and len(forms := _forms(policy)) > 1:
        columns = {
            "form": list(forms),
            words: [objective_text(form.value, objective, model) for form in forms.values()],
            "caps": ["broken" * (not form.feasible) for form in forms.values()],
        }
        if any(form.model != model for name, form in forms.items() if name != "now"):
            yield Table.of("The forms of a rule", columns)
        late = {f"late: {name}": list(map(share, form.late)) for name, form in forms.items()}
        yield Table.of("The share that is late, by form", {"queue": model.names, **late})
        longest = {
            name: [number(each, unit=unit) for each in form.wait_p99]
            for name, form in forms.items()
        }
        yield Table.of("99% wait no longer than this, by form", {"queue": model.names, **longest})
        for name, form in forms.items():
            if name != "now" and form.model != model and form is not policy.searched:
                yield rule_table(form.model, "Another form")
    rows = [
        [
            cap["queue"],
            setting(cap["max_wait"]),
            number(cap["price"]),
            number(cap.get("cost", math.nan)),
        ]
        for cap in policy.binding_caps
    ]
    headings = ["queue", "max_wait", f"for each {unit or 'unit'} more", "with no cap"]
    yield Table(f"What a looser cap would save, in {words}", headings, rows)
