"""An optimisation's advice as a page, the most useful first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from polopt.advice.advice import Advice
from polopt.advice.findings import POLICY_KEYS, RULE_KEYS, Change, Front, FrontPoint
from polopt.advice.terms import failure_words, objective_text, objective_words
from polopt.advice.verdict import edge
from polopt.report import policy, stations
from polopt.report.layout import Page, Part, Table
from polopt.report.logs import noise_of
from polopt.report.results import cells, rotation, shows_completion
from polopt.runtime.digits import number, setting, share
from polopt.system.decisions import DECISIONS
from polopt.system.design import GroupDesign
from polopt.system.model import Model

_FRONT_SETTINGS = (*DECISIONS, "slopes", "tiers", "mix")
_MOST_ON_A_FRONT = 16  # values of one setting, in a row of its table


def _rows(changes: Sequence[Change], model: Model) -> Iterator[list[str]]:
    """Three or more neighbours in the file share a row if they share a change, or if their
    addresses run on."""
    position = {name: index for index, name in enumerate(model.names)}

    def run_key(numbered: tuple[int, Change]) -> tuple[object, ...]:
        count, change = numbered
        values: Any = (change.now, change.advised)
        values = [each - count for each in values] if change.key == "address" else values
        return position.get(change.queue or "", 0) - count, *values

    for _, numbered in groupby(enumerate(changes), run_key):
        rows = [
            [
                each.queue or "",
                model.SETTING_NAMES.get(each.key, each.key),
                *each.texts(model.time_unit),
            ]
            for _, each in numbered
        ]
        if len(rows) > 2:
            row = [a if a == b else f"{a} to {b}" for a, b in zip(rows[0], rows[-1], strict=True)]
            rows = [["all" if len(rows) == len(position) else row[0], *row[1:]]]
        yield from rows


def _changes(advice: Advice) -> Table:
    """The setting that takes the fewest rows comes first, so that a cut table shows the most."""
    tabled = (*POLICY_KEYS, *RULE_KEYS) if policy.changes_rule(advice) else ()
    keys = dict.fromkeys(change.key for change in advice.changes if change.key not in tabled)
    by_key = ([each for each in advice.changes if each.key == key] for key in keys)
    blocks = sorted((list(_rows(changes, advice.model)) for changes in by_key), key=len)
    rows = [row for block in blocks for row in block]
    title = "What to change" if advice.worth_changing else "The best in the bounds"
    title = title if advice.feasible else "The nearest design"
    return Table(title, [advice.model.MEMBER.NOUN, "setting", "now", "advised"], rows, labels=4)


def _steps(advice: Advice) -> Iterator[Table]:
    gain = advice.gain
    model = advice.model
    if len(steps := [step for step in advice.steps if step.gain.gain]) < 2:
        return
    values = [(gain.before, gain.before_ci), *((s.gain.after, s.gain.after_ci) for s in steps)]
    cycles = [advice.before.cycle, *(step.cycle for step in steps)]
    columns = {
        "step": ["as it is", *(step.label for step in steps)],
        "mean rotation": [number(cycle["mean"], unit=model.time_unit) for cycle in cycles],
        objective_words(gain.objective, model).removeprefix("the "): [
            objective_text(value, gain.objective, model, width) for value, width in values
        ],
        "gain": ["", *("" if step.gain.significant else "only noise" for step in steps)],
    }
    yield Table.of("What each step buys, one after the other", columns)


def _figures(advice: Advice) -> tuple[Table, Table]:
    """Each queue now and as advised, and the simulation's check on a formula."""
    model = advice.model
    before = advice.before
    after = advice.after
    stakes = model.to_arrays().stakes
    unit = model.time_unit
    sides = {" now": before, " advised": after} if advice.changes else {"": after}
    columns: dict[str, Sequence[str]] = {"queue": after.names}
    keys = ["wait", *["completion"] * shows_completion(model), "loss", "late"]
    for key in keys:
        columns |= {key + side: cells(result, key, unit) for side, result in sides.items()}
        caps = np.where(stakes.rates > 0, getattr(stakes, f"max_{key}"), math.inf)
        if (caps < math.inf).any():
            columns[f"{key} cap"] = [
                ""
                if cap == math.inf
                else share(cap)
                if key in ("loss", "late")
                else number(cap, unit=unit)
                for cap in caps
            ]
    if (stakes.deadline < math.inf).any():
        columns["proven longest wait"] = cells(after, "wait_bound", unit)
        if stakes.by_completion.any():
            columns["proven completion"] = cells(after, "completion_bound", unit)
    # A cut table keeps the queues at fault, then those changed, then those whose wait moves most.
    at_fault, changed = (
        {each.queue for each in some} for some in (advice.violations, advice.changes)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        moved = np.nan_to_num(np.abs(np.log(after.wait / before.wait)), posinf=1e3)
    urgency = [
        math.inf if name in at_fault else size + (name in changed)
        for name, size in zip(after.names, moved if advice.changes else after.wait, strict=True)
    ]
    how = after.quality.replace("_", " ")
    how += f"; method: {after.method}" * (after.quality != "simulated")
    main = Table.of(f"Mean figures ({how})", columns, urgency=urgency)
    is_checked = advice.simulation is not None and advice.simulation is not after
    further = {
        "queue": after.names,
        f"99% within{', simulated' * is_checked}": cells(
            advice.simulation or after, "wait_p99", unit
        ),
        "proven longest wait": cells(after, "wait_bound", unit),
        "proven completion": cells(after, "completion_bound", unit),
    }
    if advice.simulation and is_checked:
        further["simulated mean wait"] = cells(advice.simulation, "wait", unit)
    further = {key: texts for key, texts in further.items() if key == "queue" or key not in columns}
    return main, Table.of("Further figures, as advised", further)


def _group_text(group: GroupDesign) -> str:
    members = (" > " if group["within"] == "priority" else ", ").join(group["queues"])
    return f"{'gated ' * (group['admission'] == 'gated')}[{members}]"


def _what_varies(front: Front, shown: FrontPoint) -> str:
    """The settings in which a design differs from others on the front."""
    parts = []
    for key in _FRONT_SETTINGS:
        value: Any = shown.design.get(key)
        if value is None or (key == "order" and {"slopes", "mix", "groups"} & shown.design.keys()):
            continue
        if all(point.design.get(key) == value for point in front.points):
            continue
        if key == "groups":
            parts.append(" > ".join(map(_group_text, value)))
        elif key == "mix":
            parts.append(
                ", ".join(f"{share(e['probability'])} {' > '.join(e['order'])}" for e in value)
            )
        elif isinstance(value, dict):
            words = [setting(each) for each in value.values()]
            more = ["..."] * (len(words) > _MOST_ON_A_FRONT)
            parts.append(" ".join([key, *words[:_MOST_ON_A_FRONT], *more]))
        else:
            parts.append(f"{key} {setting(value)}")
    return "; ".join(parts)


def _front(advice: Advice) -> Iterator[Table]:
    if not (front := advice.front):
        return
    model = advice.model
    points = front.points
    columns = {
        "design, in file order": [
            _what_varies(front, p) + " (advised)" * bool(p.advised) for p in points
        ]
    }
    for index, name in enumerate(front.objectives):
        columns[objective_words(name, model).removeprefix("the ")] = [
            objective_text(point.values[index], name, model, point.intervals[index])
            for point in points
        ]
    urgency = [
        math.inf if p.advised or p is points[-1] else math.gcd(n, 64) for n, p in enumerate(points)
    ]
    yield Table.of(f"The front ({front.quality})", columns, urgency=urgency)


def headroom_note(advice: Advice) -> str:
    """Nothing where no growth breaks anything, or where the verdict has said it."""
    growth = advice.headroom["growth"]
    cause = advice.headroom["limited_by"]
    if station := advice.headroom.get("filled_by"):
        return f"The scan at {station!r} already fills the bus, so any more traffic slows it."
    if cause is None or edge(advice):
        return ""
    failure = failure_words(**cause, model=advice.model)
    if growth < -0.99:
        return f"Headroom: none; {failure} however light the traffic."
    if growth <= -0.005:
        return f"Headroom: none; {failure} above about {1 + growth:.0%} of today's traffic."
    if growth < 0 and not advice.feasible:
        return f"Headroom: none; {failure} already, though not with a little less traffic."
    if growth < 0.005:
        return f"Headroom: none; {failure} as soon as traffic grows."
    size = f"by about {growth:.0%}" if growth < 2 else f"to about {1 + growth:.0f} times today's"
    return f"Headroom: traffic can grow {size} before {failure}."


def page(advice: Advice, own_details: Sequence[Part] = ()) -> Page:
    """Lay out advice. `own_details` are what a kind of model adds to the details."""
    figures, further = _figures(advice)
    parts: list[Part] = [*policy.settings(advice), _changes(advice), *_front(advice)]
    parts += [
        stations.scans_table(advice),
        figures,
        rotation(advice.model.time_unit, advice.before.cycle, advice.after.cycle),
        *policy.notes(advice),
        headroom_note(advice),
        stations.best_opportunity(advice),
    ]
    more: list[Part] = [
        stations.opportunities_table(advice),
        *_steps(advice),
        *policy.comparisons(advice),
    ]
    more += [further, *own_details]
    more += [text for text in map(str, advice.violations) if text not in advice.warnings]
    parts += map(str, advice.read)
    if advice.scans and not advice.model.to_arrays().stakes.capped:  # the scans say it all
        parts.remove(figures)
        more.insert(0, figures)
    return Page(
        advice.verdict,
        parts,
        more,
        advice.further_warnings,
        advice.feasible,
        noise_of(advice.model),
    )
