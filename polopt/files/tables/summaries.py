"""Rows that sum up a table, such as a total or a mean, and so are no part of it."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Literal

import numpy as np

from polopt.files.tables.numbers import NumberStyle, is_made_of, is_number
from polopt.files.tables.table import InputTable, holds_data, left_out, rows_named
from polopt.files.tables.units import is_value
from polopt.runtime.errors import ModelError

_TOTALS = r"(?:grand |sub-? ?)?totals?|sum(?:me)?|gesamt(?:summe)?|somme|totale|\u03c3|\u2211"
_MEANS = r"mean|average|avg|mittel(?:wert)?|durchschnitt|moyenne|promedio|gemiddelde|median"
_STATISTICS = (
    r"m(?:ax|in)imum|count|anzahl|n|"
    r"sd|std(?:[. ]*dev)?|st\.? ?dev(?:\.[sp])?|standard deviation|var(?:iance)?|s?cv|p(?:50|9\d+)"
)
# A label may go on with a unit, or with its own figure.
_TAIL = r"\.?(?: ?[(\[][^\n]*[)\]])?(?: ?[:=])?(?:(?<=[:=]) ?[\d.,]+ ?\w*| \d+[.,]\d+ ?\w*)?"
_LABEL = re.compile(
    rf"(?:(?P<sum>{_TOTALS})|(?P<mean>{_MEANS})|(?P<max>max)|(?P<min>min)|{_STATISTICS}){_TAIL}",
    re.IGNORECASE,
)
_SUMMARY_WORD = re.compile(
    r"(?<![^\s(])(totals?|sum|mean|average|avg|median|m(ax|in)(imum)?|percentile|overall)"
    r"(?![^\s:.)])",
    re.IGNORECASE,
)
# A figure that was rounded for show is about this close to the true one.
_ROUNDING = 0.005


def _labels(table: InputTable) -> dict[int, str]:
    """Rows labelled as a summary, and its statistic. A word that many rows have is a name."""
    labels = {}
    for place, column in enumerate(table.cells.T):
        if is_made_of("".join(column.tolist()), b"0123456789eETZ+-./,: "):
            continue
        found = {x: "other" for x in column[-10:] if _SUMMARY_WORD.search(x) and not is_value(x)}
        found |= {m[0]: m.lastgroup or "other" for m in map(_LABEL.fullmatch, set(column)) if m}
        for label, statistic in found.items():
            rows = np.flatnonzero(column == label).tolist()
            for row in rows if len(rows) == 1 or statistic == "sum" else ():
                # With values on both sides, the summary stands beside the table.
                cells = table.cells[row].tolist()
                if not (holds_data(cells[:place]) and holds_data(cells[place:])):
                    labels[row] = statistic
    return labels


def _statistics(table: InputTable, row: int, labelled: Collection[int]) -> set[str]:
    """The statistics of the unlabelled rows above that all of a row's numbers are."""
    above = np.delete(np.arange(row), [n for n in labelled if n < row])
    places = [place for place, cell in enumerate(table.cells[row]) if is_number(cell)]
    found = {"sum", "mean", "max", "min"} if places else set()
    while found and places:
        place = places.pop()
        cells = [*filter(None, table.cells[above, place].tolist()), table.cells[row, place]]
        style = NumberStyle(table.style_of(cells, []).decimal or ".")
        numbers = style.read_plain(cells)
        with suppress(ModelError):
            each = map(style.read, filter(is_number, cells))
            numbers = np.fromiter(each, float) if numbers is None else numbers
        if numbers is None or len(numbers) < 3 or not numbers[-1]:
            return set()
        rest = numbers[:-1]
        own = numbers[-1]
        errors = {"sum": (rest.sum() - own) * len(rest), "mean": rest.mean() - own}
        exact = {name for name, x in (("max", rest.max()), ("min", rest.min())) if x == own}
        found &= exact | {name for name, x in errors.items() if abs(x) <= _ROUNDING * abs(own)}
    return found


def _stands_apart(table: InputTable, row: int) -> bool:
    """Whether it alone follows an empty row, or lacks the text or digits of a column above it."""
    start = max(row - 50, 0)
    steps = np.diff(table.numbers[start : row + 1])
    if len(steps) > 1 and steps[-1] > steps[:-1].max():
        return True
    return any(
        all(re.search(sign, cell) for cell in above) and not re.search(sign, last)
        for *above, last in table.cells[start : row + 1].T
        for sign in (".", r"\d")
    )


def without_summaries(
    table: InputTable, notes: list[str], rows_are: Literal["samples", "queues", "our queues"]
) -> InputTable:
    """The table less its summaries. `notes` is told of those, and of doubtful rows that stay.

    A queue may be called `mean`, and a person Max. A label that may be a name marks a summary
    only below the data, and only with that statistic's figures or beside another summary.
    """
    labels = _labels(table)
    height = len(table.cells)
    if height - 2 in labels and not re.search(r"\d", "".join(table.cells[height - 2])):
        labels.setdefault(height - 1, "other")  # its figure stands under it
    data = np.delete(np.arange(height), list(labels))
    first, last = data[[0, -1]].tolist() if len(data) else (0, height)
    sure = {"samples": {"sum", "mean"}, "queues": {"sum"}, "our queues": set()}[rows_are]
    apart = [row for row, label in labels.items() if label in sure or not first <= row <= last]
    dropped: list[int] = []
    if last > 1 and len(data) and rows_are != "our queues":
        figures = {"sum", "mean"} if rows_are == "samples" and last > 2 else {"sum"}
        if _stands_apart(table, last) and figures & _statistics(table, last, apart):
            dropped.append(last)
        elif rows_are == "queues" and "sum" in _statistics(table, last, apart):
            labels[last] = "doubtful"
    for row, label in sorted(labels.items()):
        is_outside = not first <= row <= last and (rows_are != "our queues" or label == "sum")
        is_listed = row - 1 in dropped or (rows_are == "samples" and label == "other")
        if label in sure or (is_outside and (is_listed or label in _statistics(table, row, apart))):
            dropped.append(row)
    doubted = sorted(labels.keys() - dropped) if rows_are != "our queues" else []
    if doubted:
        rows = rows_named(table.numbers[doubted].tolist(), table.name)
        notes.append(f"{rows} may be a summary, but was taken in. If it is one, delete it.")
    if dropped:
        why = "a total or other summary, such as the sum or the mean of those above"
        notes.append(left_out(table.numbers[dropped].tolist(), table.name, why))
    return table.only(~np.isin(np.arange(height), dropped))
