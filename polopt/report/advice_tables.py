"""An optimisation's advice as tables and sentences, the most useful first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from polopt.advice.advice import SETTING_NAMES, Advice, Change
from polopt.report.tables import Table, bus_time_table, cycle_sentence, in_unit, number, share

_FORM_NAMES = {
    "mix": "mix of orders",
    "accumulating": "accumulating priority",
    "strict": "best strict order",
}
_FRONT_SETTINGS = ("limits", "buffers", "hold_times", "disciplines", "order", "target_rotation")
_MOST_NAMES_IN_AN_ORDER = 24


def _order(names: Any) -> str:
    shown = " > ".join(names[:_MOST_NAMES_IN_AN_ORDER])
    return (
        shown
        if len(names) <= _MOST_NAMES_IN_AN_ORDER
        else f"{shown} > ... (the rest is in the JSON)"
    )


def _changes(advice: Advice) -> Iterator[Table]:
    """Neighbours in the file that share a change share a row, once there are three of them."""
    names, rows = advice.model.names, []
    position = {name: index for index, name in enumerate(names)}
    changes = sorted(advice.changes, key=lambda change: (change.queue is not None, change.key))

    def run_key(numbered: tuple[int, Change]) -> tuple[Any, ...]:
        count, change = numbered
        return position.get(change.queue or "", 0) - count, change.key, change.now, change.advised

    for (_, key, *values), run in groupby(enumerate(changes), run_key):
        who = [change.queue or "" for _, change in run]
        if len(who) > 2:
            who = ["all" if len(who) == len(names) else f"{who[0]} to {who[-1]}"]
        cells = [_order(value) if key == "order" else number(value) for value in values]
        rows += [[name, SETTING_NAMES.get(key, key), *cells] for name in who]
    if rows:
        title = "What to change" if advice.details["worth_changing"] else "The best in the bounds"
        title = title if advice.feasible else "The nearest design"
        labels = 4 if any(change.key == "order" for change in changes) else 2
        yield Table(title, [advice.model.MEMBER.NOUN, "setting", "now", "advised"], rows, labels)


def _policy(advice: Advice) -> Iterator[Table]:
    forms, name = advice.details["forms"], advice.gain.objective.replace("_", " ")
    rows = [
        [_FORM_NAMES[form], number(each["value"]), "yes" if each["feasible"] else "no"]
        for form, each in forms.items()
    ]
    mix = [
        [_order(entry["order"]), share(entry["probability"])] for entry in forms["mix"]["orders"]
    ]
    if len(mix) > 12:
        mix[12:] = [[f"... and {len(mix) - 12} more, in the JSON", ""]]
    tables = {
        "mix": Table(
            "Mix: draw one of these orders at the start of each busy period",
            ["order, highest first", "probability"],
            mix,
        )
    }
    if slopes := forms.get("accumulating"):
        ranked = sorted(
            slopes["slopes"], key=lambda each: (slopes["tiers"][each], -slopes["slopes"][each])
        )
        lines = [
            [each, str(slopes["tiers"][each]), number(slopes["slopes"][each])] for each in ranked
        ]
        tables["accumulating"] = Table(
            "Slopes: serve the highest tier, and in it the largest slope x time waited",
            ["queue", "tier", "slope"],
            lines,
        )
    strict = forms["strict"]
    line = [_order(strict["order"]), share(strict["gap"]) if strict["feasible"] else "breaks a cap"]
    tables["strict"] = Table(
        f"Best strict order, by {strict['found_by']}",
        ["order, highest first", "above the mix"],
        [line],
    )
    yield tables.pop(advice.details["form"])
    yield Table(
        "The three forms" if slopes else "The two forms", ["form", name, "meets the caps"], rows
    )
    if len(mix) > 1 or advice.details["form"] != "mix":
        yield from tables.values()
    if caps := advice.details["binding_caps"]:
        lines = [
            [
                cap["queue"],
                number(cap["max_wait"]),
                number(cap["price"]),
                number(cap.get("cost", math.nan)),
            ]
            for cap in caps
        ]
        yield Table(
            f"What each binding cap costs, in {name}",
            ["queue", "max_wait", "for each unit of wait", "in all"],
            lines,
        )


def _groups(advice: Advice) -> Table:
    rows = [
        [
            group["name"],
            group["admission"],
            group["within"],
            (_order if group["within"] == "priority" else ", ".join)(group["queues"]),
        ]
        for group in advice.design["groups"]
    ]
    return Table(
        "Groups, highest first", ["group", "admission", "within", "queues"], rows, labels=4
    )


def settings_tables(advice: Advice) -> Iterator[Table]:
    """What to set."""
    if "forms" in advice.details:
        yield from _policy(advice)
    elif "groups" in advice.design:
        yield _groups(advice)
    elif advice.model.KIND == "priority":
        yield Table("Strict order", ["order, highest first"], [[_order(advice.design["order"])]])
    else:
        yield from _changes(advice)
    if steps := advice.details.get("steps"):
        unit = advice.model.time_unit
        rows = [
            [
                step["step"],
                number(step["after"], step["after_ci"]),
                number(step["gain"], step["gain_ci"], infinite="now stable")
                + ("" if step["significant"] or not step["gain"] else " (noise)"),
                number(step["cycle"]["mean"]),
            ]
            for step in steps
        ]
        start = [
            "as it is",
            number(advice.gain.before, advice.gain.before_ci),
            "",
            number(advice.before.cycle["mean"]),
        ]
        headings = [
            "step",
            advice.gain.objective.replace("_", " "),
            "gain",
            in_unit("mean rotation", unit),
        ]
        yield Table("What each step buys, one after the other", headings, [start, *rows])


def waits_table(advice: Advice) -> Table:
    rows, stakes, unit = advice.rows(), advice.model.to_arrays().stakes, advice.model.time_unit
    columns: dict[str, list[str]] = {
        in_unit("wait now", unit): [
            number(row["wait_before"], row.get("wait_before_ci")) for row in rows
        ],
        "wait advised": [number(row["wait"], row.get("wait_ci")) for row in rows],
    }
    if "wait_simulated" in rows[0]:
        columns["simulated"] = [
            number(row["wait_simulated"], row["wait_simulated_ci"]) for row in rows
        ]
    if "max_wait" in stakes.capped:
        columns["cap"] = [number(cap, infinite="") for cap in stakes.max_wait]
    if advice.before.loss.any() or advice.after.loss.any():
        columns["loss now"] = [share(row["loss_before"]) for row in rows]
        columns["loss advised"] = [share(row["loss"]) for row in rows]
    if "late" in rows[0]:
        columns["late"] = [share(row["late"]) for row in rows]
    how = (
        "simulated, with 95% intervals"
        if advice.after.quality == "simulated"
        else f"{advice.after.quality}, by {advice.after.method}"
    )
    lines = [
        [rows[i]["name"], *(cells[i] for cells in columns.values())]
        for i in np.flatnonzero(stakes.rates > 0)
    ]
    return Table(f"Mean waits ({how})", ["queue", *columns], lines)


def _what_varies(points: list[Mapping[str, Any]], design: Mapping[str, Any]) -> str:
    """The settings in which a design differs from others on the front."""
    parts = []
    for key in _FRONT_SETTINGS:
        value = design.get(key)
        if all(point["design"].get(key) == value for point in points):
            continue
        if isinstance(value, dict):
            words = [number(each) for each in value.values()]
            parts.append(" ".join([key, *words[:16], *["..."] * (len(words) > 16)]))
        else:
            parts.append(f"{key} {_order(value) if key == 'order' else number(value)}")
    return "; ".join(parts)


def further_tables(advice: Advice) -> Iterator[Table]:
    if points := advice.details.get("front"):
        names = advice.details["objectives"]
        rows = [
            [
                _what_varies(points, point["design"]) + " (shown)" * point["advised"],
                *(number(point[name], point[f"{name}_ci"]) for name in names),
            ]
            for point in points
        ]
        yield Table(
            "The Pareto front, simulated",
            ["design, in file order", *(name.replace("_", " ") for name in names)],
            rows,
        )
    if "bus_time" in advice.details:
        yield bus_time_table(
            {"now": advice.details["bus_time_before"], "advised": advice.details["bus_time"]}
        )


def _headroom_sentence(advice: Advice) -> str:
    growth, cause = advice.headroom["growth"], advice.headroom["limited_by"]
    if cause is None:
        return "Headroom: no cap fails and no queue becomes unstable as traffic grows."
    failure = f"{cause['key']} fails at {cause['queue']!r}"
    if growth < -0.99:
        return f"Headroom: none; {failure} however light the traffic."
    if growth < 0:
        return f"Headroom: none; {failure} above about {1 + growth:.0%} of today's traffic."
    if growth < 0.005:
        return f"Headroom: none; {failure} as soon as traffic grows. load_margin would leave some."
    return f"Headroom, by the surrogate: traffic can grow by about {growth:.0%} before {failure}."


def closing_sentences(advice: Advice) -> list[str]:
    unit = advice.model.time_unit
    cycles = (
        cycle_sentence(advice.before.cycle, unit, "Rotation now"),
        cycle_sentence(advice.after.cycle, unit, "Rotation advised"),
    )
    return [*filter(None, cycles), _headroom_sentence(advice)]
