"""An optimisation's advice as a page, the most useful first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from polopt.advice.advice import Advice
from polopt.advice.findings import POLICY_KEYS, RULE_KEYS, SERVER_HOURS, Change, Front, FrontPoint
from polopt.advice.terms import failure_words, figure_text, objective_text, objective_words
from polopt.advice.verdict import edge
from polopt.arrays.times import Floats
from polopt.report import policy, stations, timetables
from polopt.report.layout import Page, Part, Table
from polopt.report.logs import noise_of
from polopt.report.results import cells, control_note, rotation, shows_completion
from polopt.runtime.digits import number, setting, share
from polopt.runtime.remarks import beyond
from polopt.system.decisions import DECISIONS
from polopt.system.design import GroupDesign
from polopt.system.model import Model

_FRONT_SETTINGS = (*DECISIONS, "slopes", "tiers", "mix")
_MOST_ON_A_FRONT = 16  # values of one setting, in a row of its table


def _spanning_row(first: Sequence[str], last: Sequence[str]) -> list[str]:
    """Return one row for a run of rows, with "first to last" wherever its ends differ."""
    pairs = zip(first, last, strict=True)
    return [start if start == end else f"{start} to {end}" for start, end in pairs]


def _change_rows(changes: Sequence[Change], model: Model) -> Iterator[list[str]]:
    """Yield the rows for the changes of one setting.

    Three or more neighbours in the file share a row if they share a change, or if their addresses
    run on.
    """
    positions = {name: index for index, name in enumerate(model.names)}

    def run_key(numbered: tuple[int, Change]) -> tuple[object, ...]:
        # What goes up by one with each change is constant once the change's number is taken off.
        count, change = numbered
        position = positions.get(change.queue or "", 0) - count
        values: list[Any] = [change.now, change.advised]
        if change.key == "address":
            values = [address - count for address in values]
        return position, *values

    for _, run in groupby(enumerate(changes), run_key):
        rows = []
        for _, change in run:
            name = model.SETTING_NAMES.get(change.key, change.key)
            rows.append([change.queue or "", name, *change.texts(model.time_unit)])
        if len(rows) <= 2:
            yield from rows
            continue
        row = _spanning_row(rows[0], rows[-1])
        if len(rows) == len(positions):
            row[0] = "all"
        yield row


def _changes_table(advice: Advice) -> Table:
    """Return the table of what to change, but for what the rule's table or a grid shows."""
    in_rule_table = (*POLICY_KEYS, *RULE_KEYS) if policy.changes_rule(advice) else ()
    by_key: dict[str, list[Change]] = {}
    for change in advice.changes:
        if change.key not in (*in_rule_table, SERVER_HOURS):
            by_key.setdefault(change.key, []).append(change)
    blocks = [list(_change_rows(changes, advice.model)) for changes in by_key.values()]
    # The setting that takes the fewest rows comes first, so that a cut table shows the most.
    rows = [row for block in sorted(blocks, key=len) for row in block]

    if not advice.feasible:
        title = "The nearest design"
    elif advice.worth_changing:
        title = "What to change"
    else:
        title = "The best in the bounds"
    return Table(title, [advice.model.MEMBER.NOUN, "setting", "now", "advised"], rows, labels=4)


def _steps_table(advice: Advice) -> Iterator[Table]:
    """Yield the table of what each step gains, if there are several that gain anything."""
    steps = [step for step in advice.steps if step.gain.gain]
    if len(steps) < 2:
        return
    model = advice.model
    objective = advice.gain.objective
    cycles = [advice.before.cycle, *(step.cycle for step in steps)]
    values = [objective_text(advice.gain.before, objective, model, advice.gain.before_ci)]
    remarks = [""]
    for step in steps:
        values.append(objective_text(step.gain.after, objective, model, step.gain.after_ci))
        remarks.append("" if step.gain.significant else "only noise")
    columns = {
        "step": ["as it is", *(step.label for step in steps)],
        "mean rotation": [number(cycle["mean"], unit=model.time_unit) for cycle in cycles],
        objective_words(objective, model).removeprefix("the "): values,
        "gain": remarks,
    }
    yield Table.of("What each step buys, one after the other", columns)


def _cap_text(cap: float, key: str, unit: str) -> str:
    if cap == math.inf:
        return ""
    if key in ("loss", "late"):
        return share(cap)
    return number(cap, unit=unit)


def _measured_text(value: float, key: str, unit: str) -> str:
    return "-" if math.isnan(value) else figure_text(value, key, unit)


def _queue_urgencies(advice: Advice) -> list[float]:
    """Return each queue's claim to stay in a table that is cut.

    Those at fault come first, then those changed, then those whose wait moves most.
    """
    at_fault = {violation.queue for violation in advice.violations}
    changed = {change.queue for change in advice.changes}
    sizes: Floats = advice.after.wait
    if advice.changes:
        with np.errstate(invalid="ignore", divide="ignore"):
            movement = np.abs(np.log(advice.after.wait / advice.before.wait))
        sizes = np.nan_to_num(movement, posinf=1e3)
    urgencies = []
    for name, size in zip(advice.after.names, sizes, strict=True):
        if name in at_fault:
            urgencies.append(math.inf)
        elif name in changed:
            urgencies.append(size + 1)
        else:
            urgencies.append(size)
    return urgencies


def _figures_table(advice: Advice) -> Table:
    """Return each queue's figures now and as advised, beside any caps and proven bounds."""
    model = advice.model
    after = advice.after
    stakes = model.to_arrays().stakes
    unit = model.time_unit
    sides = {" now": advice.before, " advised": after} if advice.changes else {"": after}
    keys = ["wait", "completion", "loss", "late"]
    if not shows_completion(model):
        keys.remove("completion")

    columns: dict[str, Sequence[str]] = {"queue": after.names}
    for key in keys:
        # What a cap is on, or else the wait, is shown as it was measured too.
        is_capped = f"max_{key}" in stakes.capped
        if key in advice.measured and (is_capped or (key == "wait" and not stakes.capped)):
            columns[f"{key} measured"] = [
                _measured_text(value, key, unit) for value in advice.measured[key]
            ]
        for suffix, result in sides.items():
            columns[key + suffix] = cells(result, key, unit)
        caps = np.where(stakes.rates > 0, getattr(stakes, f"max_{key}"), math.inf)
        if (caps < math.inf).any():
            columns[f"{key} cap"] = [_cap_text(cap, key, unit) for cap in caps]
    if (stakes.deadline < math.inf).any():
        columns["proven longest wait"] = cells(after, "wait_bound", unit)
        if stakes.by_completion.any():
            columns["proven completion"] = cells(after, "completion_bound", unit)

    source = after.quality.replace("_", " ")
    if after.quality != "simulated":
        source += f"; method: {after.method}"
    return Table.of(f"Mean figures ({source})", columns, urgency=_queue_urgencies(advice))


def _further_table(advice: Advice, main: Table) -> Table:
    """Return the advised figures that the `main` table lacks, with any check by simulation."""
    after = advice.after
    unit = advice.model.time_unit
    check = None if advice.simulation is after else advice.simulation
    percentile = "99% within, simulated" if check else "99% within"
    columns = {
        percentile: cells(check or after, "wait_p99", unit),
        "proven longest wait": cells(after, "wait_bound", unit),
        "proven completion": cells(after, "completion_bound", unit),
    }
    if check:
        columns["simulated mean wait"] = cells(check, "wait", unit)
    lacking = {heading: texts for heading, texts in columns.items() if heading not in main.headings}
    return Table.of("Further figures, as advised", {"queue": after.names, **lacking})


def _group_text(group: GroupDesign) -> str:
    members = f"[{policy.group_members(group)}]"
    if group["admission"] == "gated":
        return f"gated {members}"
    return members


def _setting_text(key: str, value: Any) -> str:
    """Return one entry of a design in a few words. The type of its value depends on the key."""
    if key == "groups":
        return " > ".join(map(_group_text, value))
    if key == "mix":
        orders = [f"{share(entry['probability'])} {' > '.join(entry['order'])}" for entry in value]
        return ", ".join(orders)
    if isinstance(value, dict):  # a value for each queue
        words = [setting(entry) for entry in value.values()]
        if len(words) > _MOST_ON_A_FRONT:
            words = [*words[:_MOST_ON_A_FRONT], "..."]
        return " ".join([key, *words])
    return f"{key} {setting(value)}"


def _point_text(front: Front, point: FrontPoint) -> str:
    """Return the settings in which a design differs from others on the front."""
    is_strict_order = not {"slopes", "mix", "groups"} & point.design.keys()
    texts = []
    for key in _FRONT_SETTINGS:
        value = point.design.get(key)
        if value is None or (key == "order" and not is_strict_order):
            continue
        if any(other.design.get(key) != value for other in front.points):
            texts.append(_setting_text(key, value))
    text = "; ".join(texts)
    return f"{text} (advised)" if point.advised else text


def _front_table(advice: Advice) -> Iterator[Table]:
    """Yield the table of the designs on the Pareto front, if there is one."""
    front = advice.front
    if not front:
        return
    model = advice.model
    points = front.points
    columns = {"design, in file order": [_point_text(front, point) for point in points]}
    for index, name in enumerate(front.objectives):
        columns[objective_words(name, model).removeprefix("the ")] = [
            objective_text(point.values[index], name, model, point.intervals[index])
            for point in points
        ]
    # A cut table keeps the advised point and the last. Of the rest it prefers those whose numbers
    # hold a high power of two, which spreads them evenly.
    urgency = [
        math.inf if point.advised or point is points[-1] else math.gcd(index, 64)
        for index, point in enumerate(points)
    ]
    yield Table.of(f"The front ({front.quality})", columns, urgency=urgency)


def headroom_note(advice: Advice) -> str:
    """Return a sentence on how far traffic can grow before something fails.

    It is empty where no growth breaks anything, or where the verdict has said it.
    """
    growth = advice.headroom["growth"]
    cause = advice.headroom["limited_by"]
    station = advice.headroom.get("filled_by")
    if station:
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
    figures = _figures_table(advice)
    parts: list[Part] = [
        *timetables.grids(advice),
        *timetables.notes(advice),
        *policy.settings(advice),
        _changes_table(advice),
        *_front_table(advice),
        stations.scans_table(advice),
        figures,
        rotation(advice.model.time_unit, advice.before.cycle, advice.after.cycle),
        *policy.notes(advice),
        headroom_note(advice),
        stations.best_opportunity(advice),
        control_note(advice.simulation and advice.simulation.details.get("control")),
        *map(str, advice.read),
    ]
    violations = beyond(" ".join(advice.warnings), map(str, advice.violations))
    more: list[Part] = [
        stations.opportunities_table(advice),
        *_steps_table(advice),
        *policy.comparisons(advice),
        _further_table(advice, figures),
        *own_details,
        *violations,
    ]
    if advice.scans and not advice.model.to_arrays().stakes.capped:  # the scans say it all
        parts.remove(figures)
        more.insert(0, figures)
    return Page(
        lead=advice.verdict,
        parts=parts,
        more=more,
        warnings=advice.warnings,
        is_good=advice.feasible and advice.is_assured,
        noise=noise_of(advice.model),
    ).with_remarks(advice)
