"""Files of measured times or sizes, for the keys that take a distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polopt.files.measured.choosing import (
    between,
    duration_columns,
    named_column,
    only_candidate,
    read_measurements,
    start_and_end,
    usable_rows,
    with_values,
)
from polopt.files.measured.columns import NOT_TIME_WORDS, Column, Measured, elapsed
from polopt.files.tables.units import as_key
from polopt.runtime.errors import ModelError, listed, located

_GAP_WORDS = {"interarrival", "inter", "iat", "gap", "gaps", "interval", "delta", "dt"}
_EVENT_WORDS = {"event", "state", "action"}
# A column with more different words than this holds remarks, not kinds of row.
_MOST_KINDS = 20


@dataclass(frozen=True)
class SampleFile:
    """Where a key's samples are. `stamps` says whether they are stamps, where order misleads."""

    path: Path
    key: str
    column: str | int | None = None
    stamps: bool | None = None

    @property
    def is_arrivals(self) -> bool:
        return self.key == "interarrival"


@dataclass(frozen=True)
class Samples:
    """The values, the column that they came from, and `how`, if they are not its own numbers.

    `headed_unit` is whatever the heading gives as a unit, even if it is none of time.
    """

    measured: Measured
    column: str
    how: str = ""
    headed_unit: str = ""


def _headed_for(file: SampleFile, candidates: Sequence[Column]) -> list[Column]:
    """Those whose heading names the key, if all have headings."""

    def names_key(column: Column) -> bool:
        if file.is_arrivals:
            return bool(column.heading.words & _GAP_WORDS)
        return column.heading.stem in (file.key, as_key(f"{file.key} time"))

    all_headed = all(column.heading.text for column in candidates)
    return [column for column in candidates if all_headed and names_key(column)]


def _choose(file: SampleFile, columns: Sequence[Column]) -> Column:
    if file.column is not None:
        return named_column(columns, file.column)
    durations = [] if file.stamps else duration_columns(columns)
    others = [each for each in with_values(columns) if each not in durations]
    stamps = [each for each in others if not each.is_counter]
    if file.is_arrivals and stamps:
        durations = [each for each in durations if not each.heading.words & NOT_TIME_WORDS]
    if file.stamps is not None or not durations:
        stamps = stamps or [each for each in others if file.stamps is not None][-1:]
    elif not file.is_arrivals:
        # Sorted durations rise as stamps do, so a column in units of time stays in the running.
        outranked = any(each.says_time for each in durations)
        stamps = [each for each in stamps if each.says_time and not outranked]
    candidates = sorted([*durations, *stamps], key=lambda column: column.place)
    chosen = _headed_for(file, candidates) or candidates
    if file.key.endswith("_size") and len(chosen) == 1:
        return chosen[0]
    return only_candidate(chosen, columns)


def _check_one_stream(column: Column, columns: Sequence[Column], notes: list[str]) -> None:
    """Stamps of several kinds of event, or of several queues, are not one stream of arrivals."""
    valued = with_values(columns)
    for other in (each for each in columns if each not in valued):
        kinds = sorted(set(other.cells) - {""})
        mixed = f"column {other.label!r} holds {listed(kinds)}"
        if len(kinds) > 1 and other.heading.words & _EVENT_WORDS:
            raise ModelError(f"{mixed}; keep only the rows that are arrivals")
        if 1 < len(kinds) <= _MOST_KINDS:
            notes.append(f"Every row of {column.table.name} counts as an arrival, though {mixed}.")


def _gaps(column: Column, notes: list[str]) -> Samples:
    stamps = column.stamps()
    kept = usable_rows(column, np.where(column.present, 0.0, np.nan), notes)
    times, rows = stamps.values[kept], column.table.numbers[kept]
    if len(times) < 2:
        raise ModelError(f"column {column.label!r} needs at least two time stamps")
    if times[0] > times[-1]:  # newest first
        times, rows = times[::-1], rows[::-1]
    gaps = elapsed(times[:-1], times[1:])
    if (gaps < 0).any():
        raise ModelError(f"row {rows[1:][gaps < 0][0]}: the time stamp is out of order")
    return Samples(replace(stamps, values=gaps), column.label, "as the gaps between its stamps")


def _looks_stamped(file: SampleFile, column: Column) -> bool:
    if file.is_arrivals:
        return column.is_stamps or column.may_be_arrivals
    return column.is_stamps and not column.is_sorted_samples


def _read(file: SampleFile, notes: list[str]) -> Samples:
    columns = read_measurements(file.path, file.column, notes)
    pair = None if file.is_arrivals or file.column is not None else start_and_end(columns)
    if pair and not any(
        column.says_time for column in duration_columns(columns) if column not in pair
    ):
        column, measured = pair[1], between(*pair)
        how = f"less column {pair[0].label!r}"
    else:
        column, how = _choose(file, columns), ""
        if _looks_stamped(file, column) if file.stamps is None else file.stamps:
            return _from_stamps(file, column, columns, notes)
        measured = column.measured
        if column.is_suspect and file.stamps is None:
            notes.append(
                f"Column {column.label!r} of {file.path.name} only rises, as stamps do, but "
                "was read as sorted durations."
            )
    kept = usable_rows(column, measured.values, notes)
    measured = replace(measured, values=measured.values[kept])
    return Samples(measured, column.label, how, column.heading.unit)


def _from_stamps(
    file: SampleFile, column: Column, columns: Sequence[Column], notes: list[str]
) -> Samples:
    remedy = f'{{ file = "{file.path.name}", stamps = false }}'
    if not file.is_arrivals:
        raise ModelError(
            f"column {column.label!r} looks like time stamps or a counter, not durations: it "
            f"begins {listed(column.cells[:3])}. If they are sorted samples, write {remedy}"
        )
    _check_one_stream(column, columns, notes)
    if file.stamps is None:
        notes.append(
            f"Column {column.label!r} of {file.path.name} was taken as time stamps, and their "
            f"differences as the times between arrivals. If they are sorted gaps, write {remedy}."
        )
    return _gaps(column, notes)


def read_samples(file: SampleFile, notes: list[str]) -> Samples:
    """A file's samples, in the file's own unit."""
    with located(file.path):
        return _read(file, notes)
