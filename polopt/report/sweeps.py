"""A sweep in words, with one row for each point. Its CSV has a row for each queue."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

from polopt.advice.terms import objective_text, objective_words
from polopt.report.layout import Page, Part, Table
from polopt.report.logs import noise_of
from polopt.runtime.digits import number, setting, share
from polopt.runtime.errors import counted
from polopt.system.fit import fit_of
from polopt.system.model import Model, columns_read

Row = Mapping[str, Any]

_FIGURES_AND_NAMES = re.compile(r" ('[^']*'|[\d.]+),?")


class Summary(NamedTuple):
    """A sweep's first sentences, and its columns of figures, with a cell for each point."""

    lead: str
    columns: dict[str, list[str]]


Summariser = Callable[[Sequence[Sequence[Row]], bool], Summary]
"""Takes the rows of each point, and whether the points were optimised."""


@dataclass(frozen=True)
class _Point:
    values: Mapping[str, str]
    queues: Sequence[Row]

    def __str__(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.values.items())

    def worst(self, key: str) -> Row:
        known = (row for row in self.queues if not math.isnan(row.get(key, math.nan)))
        return max(known, key=lambda row: row[key], default={key: math.nan, "name": ""})

    def highest(self, key: str) -> float:
        return float(self.worst(key)[key])


def _points(rows: Sequence[Row], keys: Sequence[str]) -> list[_Point]:
    def values(row: Row) -> dict[str, str]:
        """A table holds None as NaN, which alone differs from itself."""
        return {key: setting(row[key] if row[key] == row[key] else None) for key in keys}

    return [_Point(swept, list(queues)) for swept, queues in groupby(rows, values)]


def _lead(points: Sequence[_Point], model: Model, objective: str | None) -> Iterator[str]:
    key = "wait"
    words = "the longest mean wait"
    if objective:
        key = "objective_after"
        words = f"with the advised settings {objective_words(objective, model)}"
    if known := [point for point in points if math.isfinite(point.highest(key))]:
        ends = [pick(known, key=lambda point: point.highest(key)) for pick in (min, max)]
        low, high = (objective_text(p.highest(key), objective or "mean_wait", model) for p in ends)
        span = f"is {low}" if low == high else f"runs from {low} ({ends[0]}) to {high} ({ends[1]})"
        yield f"Over {counted(len(points), 'point')}, {words} {span}."
    faults = {
        "Waits grow without end": [p for p in points if p.highest("wait") == math.inf],
        "No design was found": [p for p in points if not p.queues[0].get("feasible", True)],
    }
    for fault, where in faults.items():
        if where:
            yield f"{fault} at {counted(len(where), 'point')}, first with {where[0]}."
    qualities = (point.queues[0].get("quality") for point in points)
    if named := dict.fromkeys(each for each in qualities if isinstance(each, str)):
        yield f"The figures are {' or '.join(named).replace('_bound', ' bounds')}."
    if fit := fit_of(model):
        yield fit.summary


def _warnings(points: Sequence[_Point]) -> Iterator[str]:
    """A warning that differs from point to point only in its figures and names is given once."""
    alike: dict[tuple[str, int], dict[str, str]] = {}
    for point in points:
        seen = Counter[str]()
        for sentence in filter(None, re.split(r"(?<=\.) (?=[A-Z'])", point.queues[0]["warnings"])):
            seen[gist := _FIGURES_AND_NAMES.sub("", sentence)] += 1
            alike.setdefault((gist, seen[gist]), {})[str(point)] = sentence
    for (first, *others), together in groupby(alike.values(), list):
        sentences = list(together)
        text = " ".join(each[first] for each in sentences)
        is_same = all(len(set(each.values())) == 1 for each in sentences)
        also = f" (and likewise at {counted(len(others), 'more point')})" * bool(others)
        yield text if is_same and len(others) + 1 == len(points) else f"With {first}{also}: {text}"


def _figures(points: Sequence[_Point], model: Model, objective: str | None) -> dict[str, list[str]]:
    columns = dict[str, list[str]]()
    unit = model.time_unit
    if objective:
        for side, key in (("now", "objective_before"), ("advised", "objective_after")):
            figures = [objective_text(point.highest(key), objective, model) for point in points]
            columns[f"{objective.replace('_', ' ')} {side}"] = figures
        columns["caps"] = ["broken" * (not point.queues[0]["feasible"]) for point in points]
    worst = [point.worst("wait") for point in points]
    columns["longest mean wait"] = [number(row["wait"], row.get("wait_ci"), unit) for row in worst]
    columns["at"] = [row["name"] * (len(model.names) > 1) for row in worst]
    columns["highest loss"] = [share(point.highest("loss")) for point in points]
    columns["most late"] = [share(point.highest("late")) for point in points]
    return columns


def page(
    rows: Sequence[Row], keys: Sequence[str], model: Model, summarise: Summariser | None = None
) -> Page:
    """Lay out a sweep over `keys`. A kind of model may `summarise` the points in its own terms."""
    points = _points(rows, keys)
    is_optimised = "objective_after" in rows[0]
    objective = (model.goal.objective or (model.default_objective(),))[0] if is_optimised else None
    columns = {key: [point.values[key] for point in points] for key in keys}
    if summarise:
        lead, figures = summarise([point.queues for point in points], is_optimised)
    else:
        lead = " ".join(_lead(points, model, objective))
        figures = _figures(points, model, objective)
    # Where not all points fit, those that stay are spread evenly, with both ends among them.
    urgency = [math.gcd(n, 2**20) if n + 1 < len(points) else math.inf for n in range(len(points))]
    table = Table.of("Each point", columns | figures, labels=len(keys), urgency=urgency)
    parts: list[Part] = [table, *map(str, columns_read(model))]
    return Page(lead, parts, (), list(_warnings(points)), noise=noise_of(model))
