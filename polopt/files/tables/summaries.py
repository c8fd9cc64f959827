"""Find and leave out the rows that sum up a table, such as a total or a mean."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from polopt.arrays.times import Floats
from polopt.files.tables.clocks import is_date
from polopt.files.tables.grids import Cells
from polopt.files.tables.numbers import NumberStyle, is_made_of, is_number
from polopt.files.tables.table import InputTable, holds_data, left_out, rows_named
from polopt.files.tables.units import is_value
from polopt.runtime.errors import ModelError

RowKind = Literal["samples", "queues", "our queues"]
"""What a table's rows are. "our queues" are those of a sheet that polopt wrote."""

# The name of the group that matches is the statistic. Those with no group count as "other".
_LABEL = re.compile(
    r"""
    (?:
        (?P<sum> (?:grand[ ]|sub-?[ ]?)?totals? | sum(?:me)? | gesamt(?:summe)? | somme | totale
            | \u03c3 | \u2211 )
      | (?P<mean> mean | average | avg | mittel(?:wert)? | durchschnitt | moyenne | promedio
            | gemiddelde | median )
      | (?P<max> max )
      | (?P<min> min )
      | m(?:ax|in)imum | count | anzahl | n
      | sd | std(?:[. ]*dev)? | st\.?[ ]?dev(?:\.[sp])? | standard[ ]deviation
      | var(?:iance)? | s?cv | p(?:50|9\d+)
    )
    \.? (?: [ ]? [(\[] [^\n]* [)\]] )? (?: [ ]? [:=] )?                 # a unit, and a colon
    (?: (?<=[:=]) [ ]? [\d.,]+ [ ]? \w* | [ ] \d+[.,]\d+ [ ]? \w* )?    # its own figure
    """,
    re.IGNORECASE | re.VERBOSE,
)
_SUMMARY_WORD = re.compile(  # as a whole word of a longer label, such as `Total for March`
    r"""
    (?<![^\s(])
    ( totals? | sum | mean | average | avg | median | m(ax|in)(imum)? | percentile | overall )
    (?![^\s:.)])
    """,
    re.IGNORECASE | re.VERBOSE,
)
_OF_NUMBERS_AND_DATES = b"0123456789eETZ+-./,: "
# The labels that are never taken for names.
_SURE_LABELS: dict[RowKind, set[str]] = {
    "samples": {"sum", "mean"},
    "queues": {"sum"},
    "our queues": set(),
}
# A figure that was rounded for show is about this close to the true one.
_ROUNDING = 0.005
_LAST_ROWS_SEARCHED = 10
_ROWS_COMPARED = 50


def _labels_in(column: Cells) -> dict[str, str]:
    """Return the cells of a column that read as a summary's label, each with its statistic."""
    statistics = {}
    for cell in column[-_LAST_ROWS_SEARCHED:]:
        if _SUMMARY_WORD.search(cell) and not is_value(cell):
            statistics[cell] = "other"
    for label in map(_LABEL.fullmatch, set(column)):
        if label:
            statistics[label[0]] = label.lastgroup or "other"
    return statistics


def _labelled_rows(table: InputTable) -> dict[int, str]:
    """Return the rows that are labelled as a summary, each with its statistic."""
    labels = {}
    for place, column in enumerate(table.cells.T):
        if is_made_of("".join(column.tolist()), _OF_NUMBERS_AND_DATES):
            continue
        for label, statistic in _labels_in(column).items():
            rows = np.flatnonzero(column == label).tolist()
            if len(rows) != 1 and statistic != "sum":
                continue  # a word that many rows have is a name, but subtotals do repeat
            for row in rows:
                # With values on both sides, the summary stands beside the table.
                cells = table.cells[row].tolist()
                if not (holds_data(cells[:place]) and holds_data(cells[place:])):
                    labels[row] = statistic

    # A last but one row that is only a label has its figure under it.
    last = len(table.cells) - 1
    if last - 1 in labels and not re.search(r"\d", "".join(table.cells[last - 1])):
        labels.setdefault(last, "other")
    return labels


def _numbers_in(cells: list[str], table: InputTable) -> Floats | None:
    """Return the numbers among some cells, or None if one of them cannot be read."""
    style = NumberStyle(table.style_of(cells, []).decimal or ".")
    numbers = style.read_plain(cells)
    if numbers is not None:
        return numbers
    try:
        return np.fromiter((style.read(cell) for cell in cells if is_number(cell)), float)
    except ModelError:
        return None


def _statistics_equal_to(figure: float, data: Floats) -> set[str]:
    """Return which of the data's sum, mean, max and min a figure is."""
    statistics = set()
    tolerance = _ROUNDING * abs(figure)
    # A sum is held to more, or it could not be told from one large value among small ones.
    if abs((data.sum() - figure) * len(data)) <= tolerance:
        statistics.add("sum")
    if abs(data.mean() - figure) <= tolerance:
        statistics.add("mean")
    if data.max() == figure:
        statistics.add("max")
    if data.min() == figure:
        statistics.add("min")
    return statistics


def _statistics_in(table: InputTable, row: int, skipped: Collection[int]) -> set[str]:
    """Return the statistics that all of a row's numbers are, of the rows above but `skipped`."""
    above = np.delete(np.arange(row), [other for other in skipped if other < row])
    places = [place for place, cell in enumerate(table.cells[row]) if is_number(cell)]
    if not places:
        return set()
    statistics = {"sum", "mean", "max", "min"}
    for place in reversed(places):
        cells = [cell for cell in table.cells[above, place].tolist() if cell]
        numbers = _numbers_in([*cells, table.cells[row, place]], table)
        if numbers is None or len(numbers) < 3 or numbers[-1] == 0:
            return set()
        statistics &= _statistics_equal_to(numbers[-1], numbers[:-1])
        if not statistics:
            break
    return statistics


def _stands_apart(table: InputTable, row: int) -> bool:
    """Return whether a row alone follows an empty one, or lacks a column's text or digits."""
    start = max(row - _ROWS_COMPARED, 0)
    steps = np.diff(table.row_numbers[start : row + 1])
    if len(steps) > 1 and steps[-1] > steps[:-1].max():
        return True
    for *above, last in table.cells[start : row + 1].T:
        for sign in (".", r"\d"):  # any text, and any digit
            if all(re.search(sign, cell) for cell in above) and not re.search(sign, last):
                return True
    return False


def _is_unlabelled_summary(
    table: InputTable, row: int, rows_are: RowKind, skipped: Collection[int]
) -> bool:
    """Return whether a row with no label stands apart, and holds the sum or mean of those above."""
    if sum(map(is_date, table.cells[row])) > 1:
        return False  # it is a customer, whose number 3 is the sum of 1 and 2 by chance
    telling = {"sum"}
    if rows_are == "samples" and row > 2:  # among fewer, a sample is often the others' mean
        telling.add("mean")
    return _stands_apart(table, row) and bool(telling & _statistics_in(table, row, skipped))


def _is_proven(
    table: InputTable, row: int, label: str, rows_are: RowKind, skipped: Collection[int]
) -> bool:
    """Return whether a labelled row outside the data holds the statistic that its label names."""
    if rows_are == "samples" and label == "other":
        return True  # such as a percentile, which is not worked out here
    return label in _statistics_in(table, row, skipped)


def _rows_outside_data(labels: Collection[int], unlabelled: Sequence[int]) -> list[int]:
    """Return the labelled rows that lie above all the unlabelled ones, or below them."""
    if not unlabelled:
        return []
    return [row for row in labels if not unlabelled[0] < row < unlabelled[-1]]


def _summary_rows(table: InputTable, rows_are: RowKind) -> tuple[list[int], list[int]]:
    """Return the rows that are summaries, and those that only may be."""
    labels = _labelled_rows(table)
    unlabelled = np.delete(np.arange(len(table.cells)), list(labels)).tolist()
    sure = [row for row, label in labels.items() if label in _SURE_LABELS[rows_are]]
    outside = _rows_outside_data(labels, unlabelled)
    not_data = {*sure, *outside}
    is_ours = rows_are == "our queues"
    if is_ours:  # any name may be a queue's there, and only a total can have been added
        outside = [row for row in outside if labels[row] == "sum"]

    summaries = []
    doubtful = set() if is_ours else set(labels)
    last = max(unlabelled, default=0)
    if last > 1 and not is_ours:
        if _is_unlabelled_summary(table, last, rows_are, not_data):
            summaries.append(last)
        elif rows_are == "queues" and "sum" in _statistics_in(table, last, not_data):
            doubtful.add(last)

    for row in sorted({*sure, *outside}):
        needs_no_proof = row in sure or row - 1 in summaries
        if needs_no_proof or _is_proven(table, row, labels[row], rows_are, not_data):
            summaries.append(row)
    return summaries, sorted(doubtful.difference(summaries))


def without_summaries(table: InputTable, notes: list[str], rows_are: RowKind) -> InputTable:
    """Return the table less its summaries. `notes` is told of those, and of doubtful rows.

    A queue may be called `mean`, and a person Max. So a label that may be a name marks a summary
    only outside the data, and only with that statistic's figures or just below another summary.
    """
    summaries, doubtful = _summary_rows(table, rows_are)
    if doubtful:
        rows = rows_named(table.row_numbers[doubtful].tolist(), table.name)
        notes.append(f"{rows} may be a summary, but was taken in. If it is one, delete it.")
    if summaries:
        why = "a total or other summary, such as the sum or the mean of those above"
        notes.append(left_out(table.row_numbers[summaries].tolist(), table.name, why))
    return table.only(~np.isin(np.arange(len(table.cells)), summaries))
