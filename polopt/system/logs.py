"""The value of the key `log`: a table of customers."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator, ValidationInfo

from polopt.arrays.logs import Log, elapsed, last_digit
from polopt.arrays.times import Bools, Floats
from polopt.arrays.zones import Zone
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import LARGEST

if TYPE_CHECKING:
    import pandas as pd

MOST_SERVERS = 10_000
MOST_ROWS = 2_000_000
STAMPS = ("arrival", "start", "end")
DURATIONS = ("service", "wait")

DATE_DIGITS = 6  # of a second


def seconds_in(unit: str) -> float:
    """Return the seconds in a model's unit of time. A model that names none is in seconds."""
    known = time_unit(unit or "s")
    if known is None:
        raise ModelError(f'dates need a time_unit such as "s" or "min", and it is {unit!r}')
    return ratio(known, "s")


def log_time_per_unit(log: Log, unit: str) -> float:
    """Return the length of the model's unit on the log's clock, which counts dates in seconds."""
    return seconds_in(unit) if log.is_dated else 1.0


def from_first_arrival(log: Log, times: Floats, unit: str) -> Floats:
    """Return times or dates like the log's arrivals on the clock of its replay."""
    return elapsed(log.arrival[0], times) / log_time_per_unit(log, unit)


def check_size(rows: int) -> None:
    """Refuse a log that is empty, or too long to replay."""
    if rows > MOST_ROWS:
        raise ModelError(f"a log has at most {MOST_ROWS:,} rows; keep a shorter stretch of it")
    if not rows:
        raise ModelError("the log has no rows")


def has_services(columns: Container[str]) -> bool:
    """Return whether columns of these names give the service times."""
    if "service" in columns:
        return True
    return "end" in columns and ("start" in columns or "wait" in columns)


def _rest_of_stay(times: Mapping[str, Floats], part: Floats, scale: float) -> Floats:
    """Return what `part` leaves of each stay from arrival to end, or NaN if there are no ends."""
    if "end" not in times:
        return part * math.nan
    rest = elapsed(times["arrival"] + part / scale, times["end"])
    # A rest that is negative only through the rounding of the stamps counts as 0.
    rounding = max(last_digit(times["end"]), 1e-6 * float(np.nanmean(part / scale)))
    is_rounded_below = (-rounding < rest) & (rest < 0)
    return np.where(is_rounded_below, 0.0, rest) * scale


def with_durations(times: Mapping[str, Floats], scale: float) -> dict[str, Floats]:
    """Return each row's arrival, service and wait, from whichever columns `times` has.

    The stamps `start` and `end` stand in for a missing duration. `scale` turns a difference of
    stamps into the unit of the durations. One who was never served has a service of NaN.
    """

    def between(first: str, last: str) -> Floats:
        return elapsed(times[first], times[last]) * scale

    service = times.get("service")
    wait = times.get("wait")
    if "start" in times:
        if wait is None:
            wait = between("arrival", "start")
        if service is None:
            service = between("start", "end")
        never_started = np.isnan(times["start"]) & (service == 0)
        service = np.where(never_started, math.nan, service)
    if service is None:
        service = _rest_of_stay(times, times["wait"], scale)
    if wait is None:
        wait = _rest_of_stay(times, service, scale)
    if "end" in times:
        # One who never started waited until the end.
        has_neither = np.isnan(service) & np.isnan(wait)
        wait = np.where(has_neither, between("arrival", "end"), wait)
    return {"arrival": times["arrival"], "service": service, "wait": wait}


def faults(arrival: Floats, service: Floats, wait: Floats) -> dict[str, Bools]:
    """Return each reason why a row cannot be replayed, with the rows that it holds for."""
    return {
        "no time of arrival": np.isnan(arrival),
        "a negative wait": wait < 0,
        "a negative service": service < 0,
        "neither a service nor a wait": np.isnan(service) & np.isnan(wait),
        "a time above 1e15": np.fmax(np.abs(arrival), np.fmax(service, wait)) > LARGEST,
    }


def sorted_log(
    times: Mapping[str, Floats], labels: Mapping[str, NDArray[np.object_]], *, is_dated: bool
) -> Log:
    """Return a `Log` in order of arrival.

    `times` is what `with_durations` gives, and `labels` has any `queue` and `server` of each row.
    """
    import pandas as pd

    order = np.argsort(times["arrival"], kind="stable")
    arrival = times["arrival"][order]
    service = times["service"][order]
    wait = times["wait"][order]
    if not np.nansum(service) > 0:
        raise ModelError("no row has a service above 0")
    blanks = np.full(len(order), "", dtype=object)
    queues, queue_names = pd.factorize(labels.get("queue", blanks)[order], sort=True)
    servers, server_names = pd.factorize(labels.get("server", blanks)[order])
    is_unnamed = (server_names == "")[servers]
    servers = np.where(is_unnamed, -1, servers)
    if is_dated:
        arrival = arrival.round(DATE_DIGITS)
    log = Log(tuple(map(str, queue_names)), queues, arrival, service, wait, servers, is_dated)
    return replace(log, server_names=tuple(map(str, server_names)))


def _holds_dates(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "M")


def _times(column: pd.Series, unit: str) -> Floats:
    """Return a column's times in the model's unit, or its dates in seconds since 1970."""
    import pandas as pd

    if _holds_dates(column):
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        unit = "s"
    if column.dtype.kind == "m":  # timedeltas, which dates have just become
        column = column.dt.total_seconds() / seconds_in(unit)
    try:
        return np.asarray(pd.to_numeric(column).to_numpy(float, na_value=math.nan))
    except (ValueError, TypeError):
        raise ModelError(
            f"column {column.name!r} must hold numbers or dates; `import_file` reads text"
        ) from None


def _zone(column: pd.Series) -> Zone | None:
    """Return the wall clock of a column of dates, if they have a time zone."""
    if getattr(column.dtype, "tz", None) is None:
        return None
    instants = _times(column, "s")
    wall = _times(column.dt.tz_localize(None), "s")
    return Zone.of(instants, (wall - instants).round())


def _table(value: object) -> pd.DataFrame:
    """Return the value of the key `log` as a DataFrame with the columns that a replay needs."""
    import pandas as pd

    if not isinstance(value, pd.DataFrame | Mapping):
        raise ModelError(
            f"must be a DataFrame, or in a model file the name of a file, got {value!r:.60}"
        )
    try:
        table = pd.DataFrame(value)
    except ValueError:
        raise ModelError("its columns must be lists of one length") from None
    check_size(len(table))
    if not ("arrival" in table and has_services(table) and table.columns.is_unique):
        raise ModelError(
            "it needs one column `arrival` and one `service`, or `start` and `end` for the "
            "service; `import_file` recognises other headings"
        )
    return table


def _time_columns(table: pd.DataFrame, unit: str) -> dict[str, Floats]:
    """Return the table's stamps and durations. Either all the stamps are dates, or none is."""
    is_dated = _holds_dates(table["arrival"])
    times = {name: _times(table[name], unit) for name in (*STAMPS, *DURATIONS) if name in table}
    for name in times:
        needs_dates = is_dated and name in STAMPS
        if needs_dates and not _holds_dates(table[name]):
            raise ModelError(f"column {name!r} must hold dates")
        if _holds_dates(table[name]) and not needs_dates:
            raise ModelError(f"column {name!r} must not hold dates")
    return times


def _labels(column: pd.Series) -> NDArray[np.object_]:
    """Return a column as text, in which a missing value is empty."""
    return np.asarray(column.astype(str).where(column.notna(), "").to_numpy(object))


def _log(value: object, info: ValidationInfo) -> Log | None:
    """Validate the key `log`. Unlike an import, it refuses any row that cannot be replayed."""
    if value is None or isinstance(value, Log):
        return value
    table = _table(value)
    unit = info.data.get("time_unit", "")
    is_dated = _holds_dates(table["arrival"])
    columns = _time_columns(table, unit)
    scale = 1 / seconds_in(unit) if is_dated else 1.0
    times = with_durations(columns, scale)
    labels = {name: _labels(table[name]) for name in ("queue", "server") if name in table}
    faulty_rows = faults(**times)
    if "queue" in labels:
        faulty_rows["no queue"] = labels["queue"] == ""
    for fault, rows in faulty_rows.items():
        if rows.any():
            raise ModelError(f"row {np.argmax(rows) + 1} has {fault}")
    return replace(sorted_log(times, labels, is_dated=is_dated), zone=_zone(table["arrival"]))


LogValue = Annotated[Log | None, PlainValidator(_log)]
