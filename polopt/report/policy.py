"""A chosen priority policy as tables: how to run each form, and what each costs."""

from __future__ import annotations

import math
from collections.abc import Iterator

from polopt.advice.policy import MixForm, PolicyFindings, SlopesForm, StrictForm
from polopt.report.tables import Table, number, order_text, share

_FORM_NAMES = {
    "mix": "mix of orders",
    "accumulating": "accumulating priority",
    "strict": "best strict order",
}
_MOST_ORDERS_SHOWN = 12


def _mix(form: MixForm) -> Table:
    rows = [[order_text(entry.order), share(entry.probability)] for entry in form.model.mix]
    if (more := len(rows) - _MOST_ORDERS_SHOWN) > 0:
        rows[_MOST_ORDERS_SHOWN:] = [[f"... and {more} more, in the JSON", ""]]
    title = "Mix: draw one of these orders at the start of each busy period"
    return Table(title, ["order, highest first", "probability"], rows)


def _slopes(form: SlopesForm) -> Table:
    ranked = sorted(form.model.queues, key=lambda queue: (queue.tier, -(queue.slope or 0)))
    rows = [[queue.name, str(queue.tier), number(queue.slope)] for queue in ranked]
    title = "Slopes: serve the highest tier, and in it the largest slope x time waited"
    return Table(title, ["queue", "tier", "slope"], rows)


def _strict(form: StrictForm) -> Table:
    row = [order_text(form.order), share(form.gap) if form.feasible else "breaks a cap"]
    headings = ["order, highest first", "above the mix"]
    return Table(f"Best strict order, by {form.found_by}", headings, [row])


def policy_tables(policy: PolicyFindings, objective: str) -> Iterator[Table]:
    """The advised form first, then all of them side by side."""
    tables = {"mix": _mix(policy.mix)}
    if policy.accumulating:
        tables["accumulating"] = _slopes(policy.accumulating)
    tables["strict"] = _strict(policy.strict)
    yield tables.pop(policy.form)
    rows = [
        [_FORM_NAMES[name], number(form.value), "yes" if form.feasible else "no"]
        for name, form in policy.forms.items()
    ]
    title = "The three forms" if policy.accumulating else "The two forms"
    yield Table(title, ["form", objective, "meets the caps"], rows)
    if len(policy.mix.model.mix) > 1 or policy.form != "mix":
        yield from tables.values()
    if policy.binding_caps:
        rows = [
            [cap["queue"], *map(number, (cap["max_wait"], cap["price"], cap.get("cost", math.nan)))]
            for cap in policy.binding_caps
        ]
        headings = ["queue", "max_wait", "for each unit of wait", "in all"]
        yield Table(f"What each binding cap costs, in {objective}", headings, rows)
