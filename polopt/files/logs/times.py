"""A log's stamps and durations in one unit, completed from each row's other columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.logs import elapsed
from polopt.arrays.times import Bools, Floats
from polopt.arrays.zones import Zone
from polopt.files.logs.evidence import fitting_unit
from polopt.files.logs.roles import Roles
from polopt.files.measured.columns import Column, Measured
from polopt.files.measured.stamps import is_minutes_and_seconds, read_stamps
from polopt.runtime.errors import ModelError, counted, listed
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import LARGEST
from polopt.system.logs import DURATIONS, STAMPS, has_services, with_durations

_UNKNOWN = -1  # what traces in the Standard Workload Format write for a time that is not known
_TELLING_CLOCKS = 20  # so many numbers do not all end in under 60 by chance
_ADDS_UP = 0.1  # the share of all service that a log's ends may leave unexplained


@dataclass(frozen=True)
class Times:
    """The columns of times that a log has, by role, with NaN where a row has none.

    Durations are in `unit`. So are stamps, unless the log `is_dated`: then they are in seconds.
    `unreadable` marks the cells that hold something else than a time.
    """

    values: dict[str, Floats]
    unreadable: dict[str, Bools]
    unit: str
    is_dated: bool
    zone: Zone | None

    @property
    def stamp_scale(self) -> float:
        """The length of the stamps' unit in that of the durations."""
        return ratio("s", time_unit(self.unit) or "s") if self.is_dated else 1.0

    def __getitem__(self, role: str) -> Floats:
        """Return a role's times, which are all NaN if it has no column."""
        return self.values.get(role, self.values["arrival"] * np.nan)

    def span(self, first: str, last: str) -> Floats:
        """Return the time from one stamp to another, in the unit of the durations."""
        return elapsed(self[first], self[last]) * self.stamp_scale

    def customers(self) -> dict[str, Floats]:
        """Return each row's arrival, service and wait."""
        if has_services(self.values):
            return with_durations(self.values, self.stamp_scale)
        stay = self.span("arrival", "end")  # all that such a log gives
        return {"arrival": self["arrival"], "service": stay, "wait": stay * np.nan}


def _as_unix_times(column: Column, roles: Roles, notes: list[str]) -> Column:
    """Return a column of stamps without the user's unit, if its size shows another.

    That unit is then meant for the durations. With none, it stands unless the stamps are too large.
    """
    given = time_unit(column.answers.unit or "")
    shown = column.epoch_unit
    if not given or not shown or given == shown:
        return column
    if ratio(given, shown) < 1:
        if not roles.keys() & DURATIONS:
            return column
        notes.append(
            f"{column.label!r} was read as Unix times in {shown}. If it is in {given}, put that in "
            "its heading."
        )
    return replace(column, answers=replace(column.answers, unit=None))


def _check_not_bare_clock(column: Column) -> None:
    """Refuse stamps such as 1530 for 15:30, of which no difference is a time."""
    numbers = np.unique(column.first_numbers)
    if column.answers.unit or column.headed_unit or not column.is_whole or column.has_dates:
        return
    minutes = set(numbers % 100)
    is_telling = len(numbers) >= _TELLING_CLOCKS and len(minutes) >= _TELLING_CLOCKS / 4
    if is_telling and numbers[0] >= 0 and 100 <= numbers[-1] < 2400 and max(minutes) < 60:
        raise ModelError(
            f"column {column.label!r} seems to hold times of day such as 1530; write them as "
            "15:30, or if they are plain numbers, give their --unit"
        )


def _measured(roles: Roles, notes: list[str], *, in_a_model: bool) -> dict[str, Measured]:
    """Read each column of times in its own unit: the durations first, and then the stamps."""
    measured = {role: roles[role].measured for role in DURATIONS if role in roles}
    stamp_roles = [role for role in STAMPS if role in roles]
    if not in_a_model:
        _check_not_bare_clock(roles["arrival"])
    if (
        measured
        and is_minutes_and_seconds(roles["arrival"])
        and "h:m" not in roles["arrival"].label
    ):
        notes.append(
            f"{roles['arrival'].label!r} was read as minutes and seconds too. If it holds times of "
            "day, add (h:mm) to its heading."
        )
    has_our_headings = all(roles[role].heading.text == role for role in stamp_roles)
    are_numbers = not (roles["arrival"].has_dates or roles["arrival"].has_clocks)
    if in_a_model and has_our_headings and are_numbers and not roles["arrival"].answers.zone:
        # As polopt saves a log: in the model's unit, even if the numbers look like Unix times.
        stamps = [roles[role].measured for role in stamp_roles]
    else:
        stamps = read_stamps([_as_unix_times(roles[role], roles, notes) for role in stamp_roles])
    return measured | dict(zip(stamp_roles, stamps, strict=True))


def _unit_by_stamps(measured: Mapping[str, Measured]) -> str | None:
    """Return the unit of the durations that state none, if the time between stamps shows it."""
    stamp_unit = measured["arrival"].unit
    bare = {role for role in DURATIONS if role in measured and not measured[role].unit}
    sums = [
        ("start", "end", {"service"}),
        ("arrival", "start", {"wait"}),
        ("arrival", "end", {"service", "wait"}),
        ("arrival", "end", {"service"}),  # if hardly anyone waited
    ]
    for first, last, parts in sums:
        if stamp_unit and parts <= bare and {first, last} <= measured.keys():
            lengths = np.sum([measured[role].values for role in parts], axis=0)
            spans = measured[last].values - measured[first].values
            unit = fitting_unit(lengths, spans, stamp_unit)
            if unit:
                return unit
    return None


def _with_units_by_stamps(measured: Mapping[str, Measured]) -> dict[str, Measured]:
    """Return the columns, with the unit that the stamps show given to durations that state none."""
    unit = _unit_by_stamps(measured)
    columns = dict(measured)
    for role in measured.keys() & DURATIONS:
        if unit and not measured[role].unit:
            columns[role] = replace(measured[role], unit=unit, seeming_unit=None)
    return columns


def _common_unit(columns: Iterable[Measured], model_unit: str | None) -> str:
    """Return a model's own unit, or else the first that some column states, or the empty string."""
    stated = next((column.unit for column in columns if column.unit), "")
    if model_unit and stated and not time_unit(model_unit):
        raise ModelError(f"it is in {stated}, but the model's time_unit is {model_unit!r}")
    return model_unit or stated


def _are_too_fine(stamps: Measured, unit: str) -> bool:
    """Return whether stamps are too large for a model in this unit, as Unix times in us are."""
    scale = ratio(stamps.unit, time_unit(unit) or "s") if stamps.unit else 0.0
    return bool(np.nanmin(stamps.values, initial=np.inf) * scale > LARGEST) and scale > 0


def read_times(roles: Roles, model_unit: str | None, notes: list[str]) -> Times:
    """Read the columns of times, in the model's unit if there is a model already."""
    measured = _measured(roles, notes, in_a_model=model_unit is not None)
    measured = _with_units_by_stamps(measured)
    unit = _common_unit(measured.values(), model_unit)
    # A zone makes dates of Unix times.
    is_dated = roles["arrival"].has_dates or bool(roles["arrival"].answers.zone)
    if not is_dated and _are_too_fine(measured["arrival"], unit):
        is_dated = True
        if not model_unit and not roles.keys() & DURATIONS:
            unit = "s"

    target = time_unit(unit) or "s"
    values = {}
    unreadable = {}
    for role, column in measured.items():
        roles[role].check_unit(column, target)
        wanted = "s" if is_dated and role in STAMPS else target
        values[role] = column.values * ratio(column.unit or target, wanted)
        unreadable[role] = roles[role].present & ~np.isfinite(column.values)
        is_unknown = (column.values == _UNKNOWN) & (role != "arrival")
        values[role][unreadable[role] | is_unknown] = np.nan
    without_unit = [roles[role].label for role, column in measured.items() if not column.unit]
    if unit and without_unit and not model_unit:
        notes.append(
            f"No unit is given for {listed(without_unit)}, so {unit} was assumed. If that is "
            "wrong, add --unit."
        )
    return Times(values, unreadable, unit, is_dated, measured["arrival"].zone)


def _first_known(preferred: Floats, other: Floats) -> Floats:
    return np.where(np.isnan(preferred), other, preferred)


def _from_other_columns(times: Times, role: str, gave_up: Bools) -> Floats:
    """Return what the rest of each row gives for a role, or NaN."""
    wait = times["wait"] / times.stamp_scale
    service = times["service"] / times.stamp_scale
    start_by_end = np.where(service > 0, times["end"] - service, np.nan)
    if role == "arrival":
        return _first_known(times["start"], start_by_end) - wait
    if role == "start":
        # Those who gave up have a wait too, so with no service it does not show a start.
        has_started = times.unreadable["start"] | (service > 0)
        start = _first_known(times["arrival"] + wait, start_by_end)
        return np.where(has_started & ~gave_up, start, np.nan)
    stay = times.span("arrival", "end")
    if role == "wait":
        length = _first_known(times.span("arrival", "start"), stay - times["service"])
    else:
        # An empty service is that of one who gave up, unless the row has a start.
        rest_of_stay = np.where(times.unreadable["service"], stay - times["wait"], np.nan)
        length = _first_known(times.span("start", "end"), rest_of_stay)
        length[gave_up | (~times.unreadable["service"] & (length == 0))] = np.nan
    return np.where(length >= 0, length, np.nan)


def completed(times: Times, roles: Roles, gave_up: Bools, notes: list[str]) -> Times:
    """Return the times with each missing, unreadable or negative one taken from the row's others.

    An end is never needed where the other columns give it.
    """
    for role in ("arrival", "service", "wait", "start"):
        if role not in times.values:
            continue
        lacking = np.isnan(times[role]) if role in STAMPS else ~(times[role] >= 0)
        if not lacking.any():
            continue
        others = _from_other_columns(times, role, gave_up)
        filled = lacking & ~np.isnan(others)
        if filled.any():
            notes.append(
                f"In {counted(int(filled.sum()), 'row')}, {roles[role].label!r} is missing or "
                "cannot be read, and was taken from the other columns."
            )
            values = times.values | {role: np.where(filled, others, times[role])}
            unreadable = times.unreadable | {role: times.unreadable[role] & ~filled}
            times = replace(times, values=values, unreadable=unreadable)
    return times


def check_sums(times: Times, roles: Roles, wait: Floats, notes: list[str]) -> None:
    """Add a note if waits and services do not add up to the stays.

    The column of services may then include the wait, or be in another unit.
    """
    rest = times.span("arrival", "end") - wait - times["service"]
    known = ~np.isnan(rest)
    if abs(rest[known].sum()) > _ADDS_UP * times["service"][known].sum():
        notes.append(
            f"The wait and {roles['service'].label!r} do not add up to the time until "
            f"{roles['end'].label!r}. To take the service from that, add --columns service=none."
        )
