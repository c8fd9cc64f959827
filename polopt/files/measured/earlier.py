"""Samples as earlier releases read them, for a model file that today's rules would ask about.

A saved model must go on opening. So where the reader has a question that it once did not ask, the
file is read by the rules of that time, and the question becomes a warning. What those rules refused
stays refused. They are closed: no word and no case is ever added here.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.times import Floats
from polopt.files.measured.choosing import usable_rows
from polopt.files.measured.columns import Column, Measured, named_column
from polopt.files.measured.samples import GAPS, Samples
from polopt.files.measured.stamps import read_stamps
from polopt.files.tables import vocabulary
from polopt.files.tables.clocks import SHORT_CLOCK
from polopt.files.tables.numbers import proven_marks, shapes_of
from polopt.files.tables.vocabulary import Heading
from polopt.runtime.errors import ModelError
from polopt.runtime.units import time_unit

_GAPS = frozenset(["interarrival", "inter", "iat", "gap", "gaps", "interval", "delta", "dt"])
_DURATIONS = _GAPS | frozenset(
    [
        "duration",
        "durations",
        "length",
        "lengths",
        "busy",
        "period",
        "periods",
        "dauer",
        "delay",
        "latency",
        "rtt",
        "service",
        "reply",
        "response",
        "switchover",
        "took",
    ]
)
_STARTS = frozenset(["start", "started", "begin", "began", "from"])
_ENDS = frozenset(["end", "ended", "stop", "stopped", "finish", "finished", "until", "to"])
_STAMPS = (
    _STARTS
    | _ENDS
    | frozenset(["timestamp", "stamp", "ts", "date", "datetime", "clock", "epoch", "at"])
)
_CLOCKS = frozenset(["time", "times", "t", "arrival", "arrivals", "arrived"])
_COUNTERS = frozenset(
    [
        "index",
        "idx",
        "id",
        "no",
        "nr",
        "number",
        "row",
        "seq",
        "sequence",
        "run",
        "trial",
        "iteration",
    ]
)
_NOT_TIMES = frozenset(
    [
        "size",
        "bytes",
        "octets",
        "count",
        "frequency",
        "weight",
        "weights",
        "probability",
        "address",
        "port",
        "status",
        "code",
        "queue",
    ]
)
_EVENTS = frozenset(["event", "state", "action"])
_UNIT = re.compile(
    r"([nu\u03bcm]?s(ec)?|(nano|micro|milli)?second|millis(ec)?|sek|min(ute)?|h(ou)?r|h|d(ay)?)s?\.?"
)
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d\d\.\d\d\.\d{4}")
_DAY = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d\d")
_FEWEST_RISING = 5  # fewer numbers may rise by chance
_TIED_SHARE = 0.2  # rising numbers with so many ties were sorted durations, and no stamps


@dataclass(frozen=True, eq=False)
class _EarlierColumn:
    """A column as it was judged then. Only a unit in brackets or in the last word counted."""

    column: Column
    decimal: str | None

    @property
    def words(self) -> set[str]:
        return self.column.heading.words

    @property
    def has_dates(self) -> bool:
        """Whether it holds dates, among which 20240301 did not count."""
        return self.column.has_dates and not self.column.first_value.isdecimal()

    @property
    def unit(self) -> str | None:
        unit = self.column.heading.unit
        return time_unit(unit) if _UNIT.fullmatch(unit) else None

    @cached_property
    def bare(self) -> Column:
        """The column with nothing in its heading but that unit, and with its decimal mark known."""
        column = self.column
        headings = list(column.table.headings)
        headings[column.place] = Heading(column.label, "", self.unit or "")
        answers = replace(column.answers, decimal=self.decimal, unit=None)
        return replace(column, table=replace(column.table, headings=headings), answers=answers)

    @cached_property
    def measured(self) -> Measured:
        """Its numbers, or its dates if they are in a form that was read."""
        if not self.has_dates:
            return self.bare.measured
        if not _DATE.match(self.column.first_value):
            raise ModelError("such dates were not read")
        return read_stamps([self.bare])[0]

    @cached_property
    def stamps(self) -> Measured:
        if self.has_dates or self.column.has_clocks:
            return self.measured
        return read_stamps([self.bare])[0]

    @cached_property
    def numbers(self) -> Floats:
        """The numbers that are there; none if any cell cannot be read."""
        try:
            return np.asarray(self.measured.values[self.column.present])
        except ModelError:
            return np.empty(0)

    @property
    def holds_values(self) -> bool:
        """Whether its cells counted as values, which `10:05` and `1 March` did not."""
        first = self.column.first_value
        is_text = SHORT_CLOCK.fullmatch(first) or (self.has_dates and not _DAY.match(first))
        return self.column.holds_values and not is_text

    @property
    def says_duration(self) -> bool:
        return bool(self.words & _DURATIONS) and not self.words & (_STAMPS | _NOT_TIMES)

    @property
    def says_time(self) -> bool:
        return self.says_duration or self.unit is not None

    @cached_property
    def is_counter(self) -> bool:
        """Whether it only numbers the rows, by its heading or by going up in ones."""
        heading = self.column.heading
        if not len(self.numbers) or (self.numbers % 1).any() or self.measured.stated_in:
            return False
        is_index = self.column.place == 0 and not heading.text and self.column.is_counter
        is_named = heading.text == "#" or heading.stem.startswith("unnamed")
        is_named = is_named or heading.stem.rpartition("_")[2] in _COUNTERS
        if is_index or (is_named and not self.says_time):
            return True
        return set(np.diff(self.numbers)) == {1} and not self.words & _STAMPS

    def rises(self, fewest: int) -> bool:
        """Return whether it has at least so many numbers, each above the one before."""
        return len(self.numbers) >= fewest and bool((np.diff(self.numbers) > 0).all())

    @property
    def only_rises(self) -> bool:
        steps = np.diff(self.numbers)
        return bool((steps >= 0).all() and np.count_nonzero(steps) >= _FEWEST_RISING - 1)

    @cached_property
    def is_stamps(self) -> bool:
        """Whether it holds instants and no durations, by its heading or by how its numbers rise."""
        if self.has_dates or "timestamp" in self.words:
            return True
        if self.says_duration:
            return False
        if self.only_rises or self.bare.epoch_unit:
            return True
        numbers = self.numbers
        if len(numbers) < 2 or (np.diff(numbers) < 0).any():
            return False
        return bool(self.words & _STAMPS or (self.rises(3) and np.ptp(numbers) < numbers[0] / 10))

    def looks_stamped(self, key: str) -> bool:
        """Return whether it was taken for stamps, where the user did not say."""
        if key == "interarrival":
            fewest = 3 if self.words & _CLOCKS else 4
            return self.is_stamps or (not self.says_duration and self.rises(fewest))
        is_surely = self.words & _STAMPS or self.has_dates or self.bare.epoch_unit
        if is_surely or not self.only_rises:
            return self.is_stamps
        return self.is_stamps and bool(np.mean(np.diff(self.numbers) == 0) < _TIED_SHARE)


def _decimal(columns: Sequence[Column]) -> str | None:
    """Return the mark that the table proves, or else the point, unless commas cast doubt on it."""
    table = columns[0].table
    numeric = [column for column in columns if vocabulary.NAME not in column.heading.words]
    shapes = shapes_of([cell for column in numeric for cell in column.cells.tolist()])
    marks = proven_marks(shapes)
    if marks:
        return min(marks) if len(marks) == 1 else None
    has_commas = any("," in shape for shape in shapes)
    if table.separator == ";" or (has_commas and table.separator != ","):
        return None
    return "."


def _durations(
    columns: Sequence[_EarlierColumn], valued: Sequence[_EarlierColumn]
) -> list[_EarlierColumn]:
    """Return the columns that may hold durations. A few rows of 1, 2, 3 did, if alone."""
    durations = [column for column in valued if not (column.is_counter or column.is_stamps)]
    if durations or len(valued) < len(columns) or any(column.is_stamps for column in valued):
        return durations
    short = [column for column in valued if len(column.column.cells) < _FEWEST_RISING]
    return [column for column in short if column.says_time or len(columns) == 1]


def _candidates(
    key: str, columns: Sequence[_EarlierColumn], valued: Sequence[_EarlierColumn]
) -> list[_EarlierColumn]:
    """Return the columns that may hold a key's samples, or those of them that are headed so."""
    are_stamps = columns[0].column.answers.stamps
    durations = [] if are_stamps else _durations(columns, valued)
    others = [column for column in valued if column not in durations]
    stamps = [column for column in others if not column.is_counter]
    if key == "interarrival" and stamps:
        durations = [column for column in durations if not column.words & _NOT_TIMES]
    if are_stamps is not None:
        stamps = stamps or others[-1:]
    elif durations and key != "interarrival":
        is_outranked = any(column.says_time for column in durations)
        stamps = [column for column in stamps if column.says_time and not is_outranked]
    return _headed_as(key, [*durations, *stamps])


def _headed_as(key: str, candidates: list[_EarlierColumn]) -> list[_EarlierColumn]:
    """Return the candidates whose heading names the key, if all have headings and any does."""
    if not all(column.column.heading.text for column in candidates):
        return candidates
    if key == "interarrival":
        return [column for column in candidates if column.words & _GAPS] or candidates
    stems = (key, f"{key}_time")
    return [column for column in candidates if column.column.heading.stem in stems] or candidates


def _only_candidate(
    key: str, columns: Sequence[_EarlierColumn], valued: Sequence[_EarlierColumn]
) -> _EarlierColumn:
    """Return the one column that can be meant for a key, and refuse if there is a doubt."""
    candidates = _candidates(key, columns, valued)
    if len(candidates) == 1:
        (chosen,) = candidates
        others = [column for column in valued if column is not chosen]
        has_rival = any(column.says_time and not column.is_stamps for column in others)
        is_odd = chosen.words & _NOT_TIMES and not all(column.is_counter for column in others)
        if key.endswith("_size") or chosen.says_time or not (has_rival or is_odd):
            return chosen
    raise ModelError("no one column was taken")


def _span(columns: Sequence[_EarlierColumn], valued: Sequence[_EarlierColumn]) -> Samples | None:
    """Return the end less the start, if there is one of each and no column gives a duration."""
    starts = [column for column in valued if column.words & _STARTS]
    ends = [column for column in valued if column.words & _ENDS]
    if not len(starts) == len(ends) == 1 or starts == ends:
        return None
    others = [column for column in _durations(columns, valued) if column not in starts + ends]
    if any(column.says_time for column in others):
        return None
    start = starts[0].stamps
    end = ends[0].stamps
    if start.unit != end.unit:
        raise ModelError("they are in different units")
    lengths = replace(end, values=elapsed(start.values, end.values))
    return Samples(lengths, ends[0].column, f"less column {starts[0].column.label!r}")


def _gaps(key: str, chosen: _EarlierColumn, columns: Sequence[_EarlierColumn]) -> Samples:
    """Return the gaps between stamps that are in order, and all of one kind of event."""
    events = [other.column for other in columns if other.words & _EVENTS]
    is_mixed = any(len(set(other.cells) - {""}) > 1 for other in events if not other.holds_values)
    times = chosen.stamps.values[chosen.column.present]
    if len(times) > 1 and times[0] > times[-1]:
        times = times[::-1]
    if key != "interarrival" or is_mixed or len(times) < 2 or (np.diff(times) < 0).any():
        raise ModelError("these stamps were not read")
    return Samples(
        replace(chosen.stamps, values=elapsed(times[:-1], times[1:])), chosen.column, GAPS
    )


def _plausible(key: str, chosen: _EarlierColumn, valued: Sequence[_EarlierColumn]) -> Measured:
    """Return a column as one sample of durations, unless the table shows that it is none."""
    column = chosen.column
    holds_clock = key == "interarrival" and column.has_clocks and column.looks_like_a_clock
    if column.has_dates or (holds_clock and column.answers.stamps is None):
        raise ModelError("stamps are no durations")
    others = [other for other in valued if other is not chosen]
    if not all(other.is_counter or other.is_stamps for other in others):
        # A column of units may then be that of other numbers.
        return replace(chosen.measured, seeming_unit=None)
    for heading, cells in zip(column.table.headings, column.table.cells.T, strict=True):
        if heading.stem == vocabulary.UNIT and not chosen.measured.unit:
            units = {time_unit(cell) for cell in set(cells.tolist())} - {None}
            if len(units) > 1:
                raise ModelError("its rows are in several units")
    return chosen.measured


def earlier_samples(key: str, present_columns: Sequence[Column]) -> Samples:
    """Return a key's samples as they were once read, or raise a `ModelError` if they were not.

    A reading that the cells themselves show to be wrong is not brought back: stamps as durations,
    several units as one, or a unit other than the cells' own.
    """
    answers = present_columns[0].answers
    newer_answers = (answers.weights, answers.only, answers.decimal, answers.dates, answers.zone)
    if any(answer is not None for answer in newer_answers) or ":" in (answers.unit or ""):
        raise ModelError("these options are newer")
    decimal = _decimal(present_columns)
    columns = [_EarlierColumn(column, decimal) for column in present_columns]
    valued = [column for column in columns if column.holds_values]
    samples = None
    if key != "interarrival" and answers.column is None:
        samples = _span(columns, valued)
    if samples is None:
        if answers.column is None:
            chosen = _only_candidate(key, columns, valued)
        else:
            chosen = columns[present_columns.index(named_column(present_columns, answers.column))]
        are_stamps = answers.stamps
        if are_stamps is None:
            are_stamps = chosen.looks_stamped(key)
        if are_stamps:
            return _gaps(key, chosen, columns)
        samples = Samples(_plausible(key, chosen, valued), chosen.column)
    kept = usable_rows(samples.column, samples.measured.values)
    return replace(
        samples, measured=replace(samples.measured, values=samples.measured.values[kept])
    )
