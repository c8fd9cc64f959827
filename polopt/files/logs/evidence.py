"""What a few rows of a log show about its columns: which stamp comes first, and what adds up."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from polopt.arrays.times import Floats
from polopt.arrays.zones import DAY_SECONDS
from polopt.files.measured.columns import Column, Measured
from polopt.files.measured.stamps import between
from polopt.files.tables.clocks import DAY, SHORT_CLOCKS
from polopt.files.tables.table import spread
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio

Clock = Literal["dates", "dates with no year", "Unix times", "numbers"]

_YEAR = re.compile(r"\d{4}|\d[-/.]\w+[-/.]\d\d")
_UNITS = ("s", "ms", "us", "ns", "min", "h", "d")
# Rounded stamps and a little overhead leave sums this far apart. Units are much further.
_SAME_SUM = 0.1
_NEARLY_ALL = 0.9


def clock_of(column: Column) -> Clock:
    """Return what kind of stamps a column would hold. Those of one log are all of one kind."""
    lacks_year = DAY.match(column.first_value) and not _YEAR.search(column.first_value)
    if column.has_dates and lacks_year:
        return "dates with no year"
    if column.has_dates or (column.has_clocks and column.is_time_of_day):
        return "dates"
    return "Unix times" if column.epoch_unit else "numbers"


def misfit(lengths: Floats, spans: Floats) -> float:
    """Return by what share some lengths miss the spans of their rows, or NaN if none compares."""
    known = ~np.isnan(lengths + spans)
    total = np.abs(spans[known]).sum()
    return float(np.abs(lengths - spans)[known].sum() / total) if total else math.nan


def fitting_unit(lengths: Floats, spans: Floats, unit_of_spans: str) -> str | None:
    """Return the unit in which bare numbers are the spans of their rows, if there is one."""
    for unit in _UNITS:
        if misfit(lengths * ratio(unit, unit_of_spans), spans) <= _SAME_SUM:
            return unit
    return None


class RowSample:
    """About a hundred rows from all over a log. Reading them asks nothing and leaves no note."""

    def __init__(self, column: Column) -> None:
        table = column.table
        self._table = replace(
            table, cells=spread(table.cells), row_numbers=spread(table.row_numbers)
        )
        unit = column.answers.unit if column.answers.unit in SHORT_CLOCKS else None
        self._answers = replace(column.answers, unit=unit, zone=None)
        self._spans: dict[tuple[int, int], Measured] = {}
        self._unknown = Measured(np.full(len(self._table.cells), np.nan))

    def _sampled(self, column: Column, dates: str | None = None) -> Column:
        answers = replace(self._answers, dates=self._answers.dates or dates)
        return Column(self._table, column.place, answers, [], is_lenient=True)

    def cells(self, column: Column) -> list[str]:
        return list(self._table.cells[:, column.place].tolist())

    def _read_spans(self, first: Column, last: Column) -> Measured:
        """Return the times from one column to the other in the sampled rows, or NaN if unread."""
        for dates in (None, "month-first"):  # either order will do where both fit
            with suppress(ModelError):
                spans = between(self._sampled(first, dates), self._sampled(last, dates))
                if not last.has_clocks:
                    return spans
                # A time of day that is most of a day later is rather a little earlier.
                is_wrapped = (spans.values > DAY_SECONDS / 2) & (spans.values < DAY_SECONDS)
                values = np.where(is_wrapped, spans.values - DAY_SECONDS, spans.values)
                return replace(spans, values=values)
        return self._unknown

    def spans(self, first: Column, last: Column) -> Measured:
        """Return the time from one stamp to another in each row, or NaN where that is unknown."""
        key = (first.place, last.place)
        if key not in self._spans:
            self._spans[key] = self._read_spans(first, last)
        return self._spans[key]

    def order(self, column: Column, other: Column) -> int:
        """Return in how many more rows a stamp is later than another, than it is earlier."""
        return int(np.nansum(np.sign(self.spans(other, column).values)))

    def is_before(self, column: Column, other: Column) -> bool:
        """Return whether a stamp is earlier than another in most of the rows that have both."""
        values = self.spans(other, column).values
        return bool(2 * (values < 0).sum() > (~np.isnan(values)).sum())

    def measures(self, column: Column, first: Column, last: Column) -> float:
        """Return by what share a column of durations misses the time between two stamps."""
        spans = self.spans(first, last)
        try:
            lengths = self._sampled(column).measured
        except ModelError:
            return math.nan
        if not spans.unit:
            return misfit(lengths.values, spans.values)
        unit = lengths.unit or fitting_unit(lengths.values, spans.values, spans.unit) or spans.unit
        return misfit(lengths.values * ratio(unit, spans.unit), spans.values)

    def is_between(self, column: Column, first: Column, last: Column) -> bool:
        """Return whether times of day lie between two stamps in nearly every row."""
        since = self.spans(first, column).values
        until = self.spans(column, last).values
        known = ~np.isnan(since + until)
        return bool(((since >= 0) & (until >= 0)).sum() > _NEARLY_ALL * known.sum())

    def group_alike(self, column: Column, other: Column) -> bool:
        """Return whether two columns of labels put the rows into the same groups."""
        pairs = set(zip(self.cells(column), self.cells(other), strict=True))
        return len(pairs) == len(set(self.cells(column))) == len(set(self.cells(other)))
