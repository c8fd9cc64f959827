"""Read a log of customers, or a timetable of servers, through the one reader of tables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Bools, Floats
from polopt.files.logs.roles import Named, Roles, find_roles
from polopt.files.measured.columns import Column, Measured, read_columns
from polopt.files.measured.stamps import read_stamps
from polopt.files.tables.answers import Answers
from polopt.files.tables.table import left_out, spread
from polopt.files.text import memory_errors, read_bytes
from polopt.runtime.errors import ModelError, counted, listed
from polopt.runtime.units import ratio, time_unit
from polopt.system.logs import (
    DURATIONS,
    STAMPS,
    check_size,
    faults,
    sorted_log,
    timetable_of,
    with_durations,
)

if TYPE_CHECKING:
    import pandas as pd

_UNKNOWN = -1  # what traces in the Standard Workload Format write for a time that is not known
_UNNAMED = "other"
_FEW_VALUES = 10  # as a column of classes may have
_ADDS_UP = 0.1  # the share of all service that a log's ends may leave unexplained
_SPARE_LINES = 1000  # for headings and comments
_GAVE_UP = re.compile(
    r"abandon|hang|hung|lost|cancel|time.?out|miss|drop|reneg|gave|reject|expire|unanswer|^no\W*ans"
    r"|^(408|429|499|503|504)$"  # HTTP's codes for a request that timed out or was turned away
)
_WAS_SERVED = re.compile(r"answered|served|handled|complete|success|done|ok$")


@dataclass(frozen=True)
class LogRead:
    """A log in `unit`, the column that had each role, and how many rows each reason left out."""

    log: Log
    unit: str
    columns: dict[str, str]
    left_out: dict[str, int]


def _measured(roles: Roles, *, in_a_model: bool) -> dict[str, Measured]:
    """Each column of times. A model's plain numbers under a log's own headings stay as written."""
    stamps = [role for role in STAMPS if role in roles]
    measured = {role: roles[role].measured for role in DURATIONS if role in roles}
    is_own = all(roles[role].heading.text == role for role in stamps)
    if in_a_model and is_own and not (roles["arrival"].has_dates or roles["arrival"].has_clocks):
        return measured | {role: roles[role].measured for role in stamps}
    return measured | dict(zip(stamps, read_stamps([roles[role] for role in stamps]), strict=True))


def _unit_for(measured: Mapping[str, Measured], model_unit: str | None) -> str:
    """A model's own unit, or else the first that the service, the wait or the stamps state."""
    stated = next((each.unit for each in measured.values() if each.unit), "")
    if model_unit and stated and not time_unit(model_unit):
        raise ModelError(f"it is in {stated}, but the model's time_unit is {model_unit!r}")
    return model_unit or stated


def _times(roles: Roles, model_unit: str | None, notes: list[str]) -> tuple[dict[str, Floats], str]:
    """Each column of times, and the unit that they are now in. Dates stay in seconds, and a time
    that is marked as unknown is infinite."""
    measured = _measured(roles, in_a_model=model_unit is not None)
    unit = _unit_for(measured, model_unit)
    is_dated = roles["arrival"].has_dates
    target = time_unit(unit) or "s"
    times = {}
    for role, each in measured.items():
        roles[role].check_unit(each, target)
        is_date = is_dated and role in STAMPS
        times[role] = each.values * (1.0 if is_date else ratio(each.unit or target, target))
    bare = [roles[role].label for role, each in measured.items() if not each.unit]
    if unit and bare and not model_unit:
        notes.append(f"No unit is given for {listed(bare)}, so {unit} was assumed.")
    for role in times.keys() - {"arrival"}:
        times[role][measured[role].values == _UNKNOWN] = np.inf
    return times, unit


def _outcomes(column: Column) -> tuple[Bools, Bools]:
    """The rows that are said to have given up, and to have been served."""
    import pandas as pd

    places, words = pd.factorize(column.cells)
    heading = column.heading.stem
    told = []
    for word in map(str.lower, words):
        is_yes = word in ("1", "true", "yes", "y")
        is_no = word in ("0", "false", "no", "n")
        text = heading if is_yes or is_no else word
        lost = bool(_GAVE_UP.search(text))
        served = not lost and bool(_WAS_SERVED.match(text))
        told.append((served, lost) if is_no else (lost, served))
    gave_up, was_served = np.array(told)[places].T
    return gave_up, was_served


def _servers(column: Column, service: Floats) -> np.ndarray:
    """Each row's server. A name that never served anyone, such as NO_AGENT, is none."""
    import pandas as pd

    places, names = pd.factorize(column.cells)
    is_real = np.bincount(places, (service > 0) & column.present) > 0
    return np.asarray(np.where(is_real, names, "")[places])


def _who_gave_up(
    roles: Roles, service: Floats, server: np.ndarray | None, notes: list[str]
) -> tuple[Floats, Bools]:
    """The services, less those that only stand for none; and the rows that lack one by mistake."""
    nobody = np.zeros(len(service), dtype=bool)
    named, unnamed = (nobody, nobody) if server is None else (server != "", server == "")
    gave_up, was_served = _outcomes(roles["outcome"]) if "outcome" in roles else (nobody, nobody)
    if "start" in roles and "service" not in roles:  # with no end, it is still being served
        named = named | roles["start"].present
    service = np.where((service == 0) & (gave_up | unnamed) & ~was_served, np.nan, service)
    if cut_short := int((gave_up & (service > 0)).sum()):
        notes.append(
            f"Column {roles['outcome'].label!r} marks {counted(cut_short, 'row')} as lost that "
            "had a service, which counts as served."
        )
    if instant := int((service == 0).sum()):
        notes.append(
            f"A service of 0, in {counted(instant, 'row')}, counts as served. For a customer who "
            "gave up, leave it empty."
        )
    return service, (was_served | (named & ~gave_up)) & np.isnan(service)


def _discrepancies(roles: Roles, stay: Floats, wait: Floats, service: Floats) -> list[str]:
    """A column of services may include the wait, or be in another unit. The end then tells."""
    known = ~np.isnan(stay + wait + service)
    if abs((stay - wait - service)[known].sum()) <= _ADDS_UP * service[known].sum():
        return []
    return [
        f"The wait and {roles['service'].label!r} do not add up to the time until "
        f"{roles['end'].label!r}. To take the service from that, add --columns service=none."
    ]


def _columns(source: Path | pd.DataFrame, answers: Answers, notes: list[str]) -> list[Column]:
    """A log that is too long is refused by its count of lines, before they are read."""
    lines = read_bytes(source).count(b"\n") - _SPARE_LINES if isinstance(source, Path) else 1
    check_size(max(lines, 1) if isinstance(source, Path) else len(source))
    columns = read_columns(source, notes, answers)
    check_size(len(columns[0].cells))
    return [replace(column, is_lenient=True) for column in columns]


def _hints_of_classes(unused: list[Column]) -> list[str]:
    """For a log in which no column of classes was recognised."""
    labels = [each.label for each in unused if 1 < len(set(spread(each.cells))) <= _FEW_VALUES]
    return [
        f"All rows were taken as one class. If {label!r} gives the classes, add --columns "
        f'"queue={label}".'
        for label in labels[:1]
    ]


@memory_errors()
def read_log(
    source: Path | pd.DataFrame,
    named: Named,
    answers: Answers,
    notes: list[str],
    model_unit: str | None = None,
) -> LogRead:
    """The rows that can be replayed. `notes` is told of the rest, and of what was assumed."""
    columns = _columns(source, answers, notes)
    roles = find_roles(columns, named, answers.in_file or "")
    if model_unit is None and "queue" not in {*named, *roles}:
        notes += _hints_of_classes([each for each in columns if each not in roles.values()])
    table = roles["arrival"].table
    is_dated = roles["arrival"].has_dates
    times, unit = _times(roles, model_unit, notes)
    reasons = {
        f"{roles[role].label!r} cannot be read": roles[role].present & np.isnan(values)
        for role, values in times.items()
    }
    times = {role: np.where(values == np.inf, np.nan, values) for role, values in times.items()}
    scale = ratio("s", time_unit(unit) or "s") if is_dated else 1.0
    end = times.get("end")
    times = with_durations(times, scale)
    if end is not None and "service" in roles and model_unit is None:
        stay = (end - times["arrival"]) * scale
        notes += _discrepancies(roles, stay, times["wait"], times["service"])
    labels = {"server": _servers(roles["server"], times["service"])} if "server" in roles else {}
    times["service"], lacking = _who_gave_up(roles, times["service"], labels.get("server"), notes)
    reasons |= faults(**times) | {"served, but with no time of service": lacking}
    kept = np.ones(len(lacking), dtype=bool)
    counts = {}
    for reason, rows in reasons.items():
        if (rows := rows & kept).any():
            notes.append(left_out(table.numbers[rows].tolist(), table.name, reason))
            kept = kept & ~rows
            counts[reason] = int(rows.sum())
    taken = {role: column.label for role, column in roles.items()}
    if 2 * kept.sum() < len(kept):
        words = ", ".join(f"{role}={label}" for role, label in taken.items())
        raise ModelError(f"most of its rows cannot be used. Are these the right columns: {words}?")
    if "queue" in roles:
        labels["queue"] = np.where(
            blank := roles["queue"].cells == "", _UNNAMED, roles["queue"].cells
        )
        if unnamed := int((kept & blank).sum()):
            notes.append(f"{counted(unnamed, 'row')} with no queue went to the queue {_UNNAMED!r}.")
    times, labels = ({role: x[kept] for role, x in each.items()} for each in (times, labels))
    return LogRead(sorted_log(times, labels, is_dated=is_dated), unit, taken, counts)


def read_timetable(path: Path, answers: Answers, model_unit: str, notes: list[str]) -> Timetable:
    """Two columns: a time, and the count of servers from then on."""
    columns = read_columns(path, notes, answers)
    if len(columns) != 2:
        raise ModelError(
            f"a timetable has two columns, a time and a count, and this has {len(columns)}"
        )
    is_turned = columns[1].has_dates or "time" in columns[1].heading.words
    clock, counts = columns[::-1] if is_turned else columns
    times = read_stamps([clock])[0] if clock.has_dates or clock.has_clocks else clock.measured
    target = time_unit(_unit_for({"time": times}, model_unit or "s")) or "s"
    scale = 1.0 if clock.has_dates else ratio(times.unit or target, target)
    return timetable_of(times.values * scale, counts.measured.values, is_dated=clock.has_dates)
