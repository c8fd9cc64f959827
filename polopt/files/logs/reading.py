"""Read a log of customers, or a timetable of servers, through the one reader of tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polopt.arrays.logs import Log
from polopt.arrays.times import Bools, Floats
from polopt.arrays.zones import Zone
from polopt.files.logs.roles import Named, Roles, find_roles
from polopt.files.measured.columns import Column, Measured, read_columns
from polopt.files.measured.stamps import read_stamps
from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Cells
from polopt.files.tables.table import InputTable, left_out, spread
from polopt.files.text import memory_errors, read_bytes
from polopt.runtime.errors import ModelError, counted, listed
from polopt.runtime.units import ratio, time_unit
from polopt.system.logs import (
    DURATIONS,
    STAMPS,
    check_size,
    faults,
    sorted_log,
    with_durations,
)

if TYPE_CHECKING:
    import pandas as pd

_UNKNOWN = -1  # what traces in the Standard Workload Format write for a time that is not known
_UNNAMED = "other"
_FEW_VALUES = 10  # as a column of classes may have
_ADDS_UP = 0.1  # the share of all service that a log's ends may leave unexplained
_SPARE_LINES = 1000  # for headings and comments

# What the cells of a column of outcomes may say.
_GAVE_UP = re.compile(
    r"""
      abandon | hang | hung | lost | cancel | time.?out | miss | drop | reneg | gave | reject
    | expire | unanswer | ^no\W*ans
    | ^(408|429|499|503|504)$   # HTTP's codes for a request that timed out or was turned away
    """,
    re.VERBOSE,
)
_WAS_SERVED = re.compile(r"answered|served|handled|complete|success|done|ok$")
_YES = ("1", "true", "yes", "y")
_NO = ("0", "false", "no", "n")


@dataclass(frozen=True)
class LogRead:
    """A log in `unit`, the column that had each role, and how many rows each reason left out."""

    log: Log
    unit: str
    columns: dict[str, str]
    left_out: dict[str, int]


def _measured(roles: Roles, *, in_a_model: bool) -> dict[str, Measured]:
    """Read each column of times in its own unit: the durations first, and then the stamps."""
    measured = {role: roles[role].measured for role in DURATIONS if role in roles}
    stamp_roles = [role for role in STAMPS if role in roles]
    stamp_columns = [roles[role] for role in stamp_roles]
    has_our_headings = all(roles[role].heading.text == role for role in stamp_roles)
    are_numbers = not (roles["arrival"].has_dates or roles["arrival"].has_clocks)
    if in_a_model and has_our_headings and are_numbers and not roles["arrival"].answers.zone:
        # As polopt saves a log: in the model's unit, even if the numbers look like Unix times.
        stamps = [column.measured for column in stamp_columns]
    else:
        stamps = read_stamps(stamp_columns)
    return measured | dict(zip(stamp_roles, stamps, strict=True))


def _common_unit(columns: Iterable[Measured], model_unit: str | None) -> str:
    """Return a model's own unit, or else the first that some column states, or the empty string."""
    stated = next((column.unit for column in columns if column.unit), "")
    if model_unit and stated and not time_unit(model_unit):
        raise ModelError(f"it is in {stated}, but the model's time_unit is {model_unit!r}")
    return model_unit or stated


def _is_dated(arrival: Column) -> bool:
    """Return whether a log keeps its arrivals as dates. A zone makes dates of Unix times."""
    return arrival.has_dates or bool(arrival.answers.zone)


def _times(
    roles: Roles, model_unit: str | None, notes: list[str]
) -> tuple[dict[str, Floats], str, Zone | None]:
    """Return each column of times, the unit that they are now in, and any zone of the stamps.

    Dates stay in seconds. A time that is marked as unknown is infinite, which tells it from the
    NaN of a cell that cannot be read.
    """
    measured = _measured(roles, in_a_model=model_unit is not None)
    unit = _common_unit(measured.values(), model_unit)
    is_dated = _is_dated(roles["arrival"])
    target = time_unit(unit) or "s"
    times = {}
    for role, column in measured.items():
        roles[role].check_unit(column, target)
        is_date = is_dated and role in STAMPS
        scale = ratio(column.unit or target, "s" if is_date else target)
        times[role] = column.values * scale
        if role != "arrival":
            times[role][column.values == _UNKNOWN] = np.inf
    without_unit = [roles[role].label for role, column in measured.items() if not column.unit]
    if unit and without_unit and not model_unit:
        notes.append(f"No unit is given for {listed(without_unit)}, so {unit} was assumed.")
    return times, unit, measured["arrival"].zone


def _outcome(word: str, heading: str) -> tuple[bool, bool]:
    """Return whether a cell says that its customer gave up, and whether that it was served."""
    # A yes or a no answers the heading, such as `abandoned`.
    text = heading if word in _YES or word in _NO else word
    gave_up = bool(_GAVE_UP.search(text))
    was_served = not gave_up and bool(_WAS_SERVED.match(text))
    if word in _NO:
        return was_served, gave_up
    return gave_up, was_served


def _outcomes(column: Column) -> tuple[Bools, Bools]:
    """Return which rows are said to have given up, and which to have been served."""
    import pandas as pd

    codes, words = pd.factorize(column.cells)
    outcomes = [_outcome(word.lower(), column.heading.stem) for word in words]
    gave_up, was_served = np.array(outcomes)[codes].T
    return gave_up, was_served


def _servers(column: Column, service: Floats) -> Cells:
    """Return each row's server. A name that never served anyone, such as NO_AGENT, is blanked."""
    import pandas as pd

    codes, names = pd.factorize(column.cells)
    has_served = np.bincount(codes, weights=(service > 0) & column.present) > 0
    return np.asarray(np.where(has_served, names, "")[codes])


def _real_services(
    roles: Roles, service: Floats, server: Cells | None, notes: list[str]
) -> tuple[Floats, Bools]:
    """Return the services, NaN for whoever gave up, and which rows lack one though served."""
    nobody = np.zeros(len(service), dtype=bool)
    reached_server = no_server = gave_up = was_served = nobody
    if server is not None:
        reached_server = server != ""
        no_server = ~reached_server
    if "outcome" in roles:
        gave_up, was_served = _outcomes(roles["outcome"])
    if "start" in roles and "service" not in roles:  # with no end, it is still being served
        reached_server = reached_server | roles["start"].present

    # Many logs write a service of 0 for a customer who never had one.
    stands_for_none = (service == 0) & (gave_up | no_server) & ~was_served
    service = np.where(stands_for_none, np.nan, service)
    cut_short = int((gave_up & (service > 0)).sum())
    if cut_short:
        notes.append(
            f"Column {roles['outcome'].label!r} marks {counted(cut_short, 'row')} as lost that "
            "had a service, which counts as served."
        )
    instant = int((service == 0).sum())
    if instant:
        notes.append(
            f"A service of 0, in {counted(instant, 'row')}, counts as served. For a customer who "
            "gave up, leave it empty."
        )
    should_have_service = was_served | (reached_server & ~gave_up)
    return service, should_have_service & np.isnan(service)


def _check_sums(roles: Roles, stay: Floats, times: Mapping[str, Floats], notes: list[str]) -> None:
    """Add a note if waits and services do not add up to the stays.

    The column of services may then include the wait, or be in another unit.
    """
    wait = times["wait"]
    service = times["service"]
    known = ~np.isnan(stay + wait + service)
    unexplained = (stay - wait - service)[known].sum()
    if abs(unexplained) <= _ADDS_UP * service[known].sum():
        return
    notes.append(
        f"The wait and {roles['service'].label!r} do not add up to the time until "
        f"{roles['end'].label!r}. To take the service from that, add --columns service=none."
    )


def _columns(source: Path | pd.DataFrame, answers: Answers, notes: list[str]) -> list[Column]:
    """Return a log's columns, in which a cell that cannot be read is NaN and no error."""
    # A log that is too long is refused by its count of lines, before they are parsed.
    if isinstance(source, Path):
        check_size(max(read_bytes(source).count(b"\n") - _SPARE_LINES, 1))
    else:
        check_size(len(source))
    columns = read_columns(source, notes, answers)
    check_size(len(columns[0].cells))
    return [replace(column, is_lenient=True) for column in columns]


def _suggest_classes(columns: list[Column], roles: Roles, notes: list[str]) -> None:
    """Add a note on the first unused column that has few enough values to give the classes."""
    for column in columns:
        if column not in roles.values() and 1 < len(set(spread(column.cells))) <= _FEW_VALUES:
            notes.append(
                f"All rows were taken as one class. If {column.label!r} gives the classes, add "
                f'--columns "queue={column.label}".'
            )
            return


def _leave_out(
    reasons: Mapping[str, Bools], table: InputTable, notes: list[str]
) -> tuple[Bools, dict[str, int]]:
    """Return the rows that no reason marks, and how many each reason was the first to mark."""
    kept = np.ones(len(table.cells), dtype=bool)
    counts = {}
    for reason, marked in reasons.items():
        rows = marked & kept
        if rows.any():
            notes.append(left_out(table.row_numbers[rows].tolist(), table.name, reason))
            counts[reason] = int(rows.sum())
            kept &= ~rows
    return kept, counts


def _queues(column: Column, kept: Bools, notes: list[str]) -> Cells:
    """Return each row's queue. Rows that name none share one."""
    blank = column.cells == ""
    unnamed = int((kept & blank).sum())
    if unnamed:
        notes.append(f"{counted(unnamed, 'row')} with no queue went to the queue {_UNNAMED!r}.")
    return np.where(blank, _UNNAMED, column.cells)


@memory_errors()
def read_log(
    source: Path | pd.DataFrame,
    named: Named,
    answers: Answers,
    notes: list[str],
    model_unit: str | None = None,
) -> LogRead:
    """Read the rows that can be replayed. `notes` is told of the rest, and of what was assumed.

    `model_unit` is None for a log that is being imported, and so has no model yet.
    """
    is_import = model_unit is None
    columns = _columns(source, answers, notes)
    roles = find_roles(columns, named, answers.in_file or "")
    if is_import and "queue" not in named and "queue" not in roles:
        _suggest_classes(columns, roles, notes)

    times, unit, zone = _times(roles, model_unit, notes)
    reasons = {
        f"{roles[role].label!r} cannot be read": roles[role].present & np.isnan(values)
        for role, values in times.items()
    }
    # Now that the unreadable are marked, an unknown time is simply a missing one.
    times = {role: np.where(values == np.inf, np.nan, values) for role, values in times.items()}

    is_dated = _is_dated(roles["arrival"])
    stamp_scale = ratio("s", time_unit(unit) or "s") if is_dated else 1.0
    end = times.get("end")
    times = with_durations(times, stamp_scale)
    if is_import and end is not None and "service" in roles:
        _check_sums(roles, (end - times["arrival"]) * stamp_scale, times, notes)

    labels = {}
    if "server" in roles:
        labels["server"] = _servers(roles["server"], times["service"])
    times["service"], lacking = _real_services(roles, times["service"], labels.get("server"), notes)
    reasons |= faults(**times)
    reasons["served, but with no time of service"] = lacking
    kept, counts = _leave_out(reasons, roles["arrival"].table, notes)

    headings = {role: column.label for role, column in roles.items()}
    if 2 * kept.sum() < len(kept):
        words = ", ".join(f"{role}={label}" for role, label in headings.items())
        raise ModelError(f"most of its rows cannot be used. Are these the right columns: {words}?")
    if "queue" in roles:
        labels["queue"] = _queues(roles["queue"], kept, notes)
    times = {role: values[kept] for role, values in times.items()}
    labels = {role: values[kept] for role, values in labels.items()}
    log = replace(sorted_log(times, labels, is_dated=is_dated), zone=zone)
    return LogRead(log, unit, headings, counts)
