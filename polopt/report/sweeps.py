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
from polopt.report.results import control_note
from polopt.runtime.digits import number, setting, share
from polopt.runtime.errors import counted
from polopt.system.fit import fit_of
from polopt.system.model import Model, columns_read

Row = Mapping[str, Any]
"""A row of a sweep's table: one queue at one point."""

_FIGURES_AND_NAMES = re.compile(r" ('[^']*'|[\d.]+),?")
_BETWEEN_SENTENCES = re.compile(r"(?<=\.) (?=[A-Z'])")


class Summary(NamedTuple):
    """A sweep's first sentences, and its columns of figures, with a cell for each point."""

    lead: str
    columns: dict[str, list[str]]


Summariser = Callable[[Sequence[Sequence[Row]], bool], Summary]
"""Takes the rows of each point, and whether the points were optimised."""


@dataclass(frozen=True)
class _Point:
    """A point of a sweep: the swept keys' values as text, and the row of each queue."""

    values: Mapping[str, str]
    queues: Sequence[Row]

    def __str__(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.values.items())

    def worst(self, key: str) -> Row:
        """Return the row with the highest value in a column, or a row of NaN if none has any."""
        known = [row for row in self.queues if not math.isnan(row.get(key, math.nan))]
        return max(known, key=lambda row: row[key], default={key: math.nan, "name": ""})

    def highest(self, key: str) -> float:
        return float(self.worst(key)[key])

    @property
    def is_feasible(self) -> bool:
        """Whether a design met the caps, which is true of a point that was not optimised."""
        return bool(self.queues[0].get("feasible", True))


def _value_text(value: object) -> str:
    is_missing = value != value  # a table holds None as NaN, which alone differs from itself
    return setting(None if is_missing else value)


def _points(rows: Sequence[Row], keys: Sequence[str]) -> list[_Point]:
    """Return the rows grouped into points, by their values of the swept keys."""

    def swept_values(row: Row) -> dict[str, str]:
        return {key: _value_text(row[key]) for key in keys}

    return [_Point(values, list(queues)) for values, queues in groupby(rows, swept_values)]


def _range_sentence(points: Sequence[_Point], model: Model, objective: str | None) -> Iterator[str]:
    """Yield the range of the objective over the points, or else that of the longest mean wait."""
    key = "wait"
    subject = "the longest mean wait"
    if objective:
        key = "objective_after"
        subject = f"with the advised settings {objective_words(objective, model)}"
    known = [point for point in points if math.isfinite(point.highest(key))]
    if not known:
        return
    best = min(known, key=lambda point: point.highest(key))
    worst = max(known, key=lambda point: point.highest(key))
    low = objective_text(best.highest(key), objective or "mean_wait", model)
    high = objective_text(worst.highest(key), objective or "mean_wait", model)
    span = f"is {low}" if low == high else f"runs from {low} ({best}) to {high} ({worst})"
    yield f"Over {counted(len(points), 'point')}, {subject} {span}."


def _lead(points: Sequence[_Point], model: Model, objective: str | None) -> Iterator[str]:
    """Yield the first sentences: the range, the points that fail, and how far to trust it all."""
    yield from _range_sentence(points, model, objective)
    faults = {
        "Waits grow without end": [point for point in points if point.highest("wait") == math.inf],
        "No design was found": [point for point in points if not point.is_feasible],
    }
    for fault, failing in faults.items():
        if failing:
            yield f"{fault} at {counted(len(failing), 'point')}, first with {failing[0]}."
    qualities = [point.queues[0].get("quality") for point in points]
    distinct = dict.fromkeys(quality for quality in qualities if isinstance(quality, str))
    if distinct:
        yield f"The figures are {' or '.join(distinct).replace('_bound', ' bounds')}."
    fit = fit_of(model)
    if fit:
        yield fit.summary


def _alike_sentences(points: Sequence[_Point], column: str) -> list[dict[str, str]]:
    """Return, for each sentence in a column, its wording at each point that has it.

    Two sentences count as one if they differ only in their figures and names.
    """
    wordings: dict[tuple[str, int], dict[str, str]] = {}
    for point in points:
        repeats = Counter[str]()  # a point may have one sentence several times, for other queues
        for sentence in _BETWEEN_SENTENCES.split(point.queues[0][column]):
            if not sentence:
                continue
            gist = _FIGURES_AND_NAMES.sub("", sentence)
            repeats[gist] += 1
            wordings.setdefault((gist, repeats[gist]), {})[str(point)] = sentence
    return list(wordings.values())


def _remarks(points: Sequence[_Point], column: str) -> Iterator[str]:
    """Yield each warning or note once, in the words of the first point that has it."""
    # Neighbouring sentences that come at the same points make one remark.
    for point_names, group in groupby(_alike_sentences(points, column), key=list):
        sentences = list(group)
        first, *others = point_names
        text = " ".join(wordings[first] for wordings in sentences)
        is_uniform = all(len(set(wordings.values())) == 1 for wordings in sentences)
        if is_uniform and len(point_names) == len(points):
            yield text
        elif others:
            yield f"With {first} (and likewise at {counted(len(others), 'more point')}): {text}"
        else:
            yield f"With {first}: {text}"


def _figures(points: Sequence[_Point], model: Model, objective: str | None) -> dict[str, list[str]]:
    """Return the columns of figures, with a cell for each point."""
    columns: dict[str, list[str]] = {}
    unit = model.time_unit
    if objective:
        for side, key in (("now", "objective_before"), ("advised", "objective_after")):
            figures = [objective_text(point.highest(key), objective, model) for point in points]
            columns[f"{objective.replace('_', ' ')} {side}"] = figures
        columns["caps"] = ["" if point.is_feasible else "broken" for point in points]
    worst = [point.worst("wait") for point in points]
    columns["longest mean wait"] = [number(row["wait"], row.get("wait_ci"), unit) for row in worst]
    columns["at"] = [row["name"] if len(model.names) > 1 else "" for row in worst]
    columns["highest loss"] = [share(point.highest("loss")) for point in points]
    columns["most late"] = [share(point.highest("late")) for point in points]
    return columns


def page(
    rows: Sequence[Row], keys: Sequence[str], model: Model, summarise: Summariser | None = None
) -> Page:
    """Lay out a sweep over `keys`. A kind of model may `summarise` the points in its own terms."""
    points = _points(rows, keys)
    is_optimised = "objective_after" in rows[0]
    if summarise:
        lead, figures = summarise([point.queues for point in points], is_optimised)
    else:
        objective = None
        if is_optimised:
            objectives = model.goal.objective or (model.default_objective(),)
            objective = objectives[0]
        lead = " ".join(_lead(points, model, objective))
        figures = _figures(points, model, objective)

    # Where not all points fit, both ends stay. Of the rest, those whose numbers hold a high power
    # of two are preferred, which spreads them evenly.
    urgency = [*(math.gcd(index, 2**20) for index in range(len(points) - 1)), math.inf]
    labels = {key: [point.values[key] for point in points] for key in keys}
    table = Table.of("Each point", labels | figures, labels=len(keys), urgency=urgency)
    controls = dict.fromkeys(control_note(row.get("control")) for row in rows)
    notes = _remarks(points, "notes")
    parts: list[Part] = [table, *notes, *controls, *map(str, columns_read(model))]
    return Page(lead, parts, warnings=list(_remarks(points, "warnings")), noise=noise_of(model))
