"""The values of the keys `log` and `servers`: a table of customers, and a count or a timetable."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, ValidatorFunctionWrapHandler

from polopt.arrays.logs import Log, Timetable, elapsed, last_digit
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError
from polopt.runtime.units import ratio, time_unit
from polopt.system.description import LARGEST

if TYPE_CHECKING:
    import pandas as pd

MOST_SERVERS = 10_000
MOST_ROWS = 2_000_000
STAMPS = ("arrival", "start", "end")
DURATIONS = ("service", "wait")

_DATE_DIGITS = 6  # of a second


def seconds_in(unit: str) -> float:
    """The length of a model's unit of time, for dates. A model that names none is in seconds."""
    known = time_unit(unit or "s")
    if known is None:
        raise ModelError(f'dates need a time_unit such as "s" or "min", and it is {unit!r}')
    return ratio(known, "s")


def check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise ModelError(f"a log has at most {MOST_ROWS:,} rows; keep a shorter stretch of it")
    if not rows:
        raise ModelError("the log has no rows")


def has_services(columns: Any) -> bool:
    """Whether columns of these names give the service times."""
    return "service" in columns or ("end" in columns and ("start" in columns or "wait" in columns))


def with_durations(times: Mapping[str, Floats], scale: float) -> dict[str, Floats]:
    """The arrival, the service and the wait, where `start` and `end` stand for the last two.
    `scale` turns a difference of stamps into the unit of the durations."""

    def between(first: str, last: str) -> Floats:
        return elapsed(times[first], times[last]) * scale

    def rest_of_stay(part: Floats) -> Floats:
        """It is 0 where only the rounding of the stamps makes it less."""
        if "end" not in times:
            return part * math.nan
        rest = elapsed(times["arrival"] + part / scale, times["end"])
        blur = max(last_digit(times["end"]), 1e-6 * float(np.nanmean(part / scale)))
        return np.where((-blur < rest) & (rest < 0), 0.0, rest) * scale

    service = times.get("service")
    wait = times.get("wait")
    if "start" in times:
        wait = between("arrival", "start") if wait is None else wait
        service = between("start", "end") if service is None else service
        service = np.where(np.isnan(times["start"]) & (service == 0), math.nan, service)
    service = rest_of_stay(times["wait"]) if service is None else service
    wait = rest_of_stay(service) if wait is None else wait
    if "end" in times:  # one who never started waited until the end
        wait = np.where(np.isnan(service) & np.isnan(wait), between("arrival", "end"), wait)
    return {"arrival": times["arrival"], "service": service, "wait": wait}


def faults(arrival: Floats, service: Floats, wait: Floats) -> dict[str, Bools]:
    """For each reason why a row cannot be replayed, the rows that it holds for."""
    return {
        "no time of arrival": np.isnan(arrival),
        "a negative wait": wait < 0,
        "a negative service": service < 0,
        "neither a service nor a wait": np.isnan(service) & np.isnan(wait),
        "a time above 1e15": np.fmax(np.abs(arrival), np.fmax(service, wait)) > LARGEST,
    }


def sorted_log(times: Mapping[str, Floats], labels: Mapping[str, Any], *, is_dated: bool) -> Log:
    """From what `with_durations` gives, and any `queue` and `server` of each row as text."""
    import pandas as pd

    order = np.argsort(times["arrival"], kind="stable")
    arrival, service, wait = (times[name][order] for name in ("arrival", *DURATIONS))
    if not np.nansum(service) > 0:
        raise ModelError("no row has a service above 0")
    nobody = np.full(len(order), "", dtype=object)
    places, names = pd.factorize(labels.get("queue", nobody)[order], sort=True)
    servers, known = pd.factorize(labels.get("server", nobody)[order])
    servers = np.where((known == "")[servers], -1, servers)
    arrival = arrival.round(_DATE_DIGITS) if is_dated else arrival
    return Log(tuple(map(str, names)), places, arrival, service, wait, servers, is_dated)


def _times(column: pd.Series, unit: str) -> Floats:
    """Times in the model's unit, or dates in seconds since 1970."""
    import pandas as pd

    if column.dtype.kind == "M":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        unit = "s"
    if column.dtype.kind == "m":
        column = column.dt.total_seconds() / seconds_in(unit)
    try:
        return np.asarray(pd.to_numeric(column).to_numpy(float, na_value=math.nan))
    except (ValueError, TypeError):
        raise ModelError(
            f"column {column.name!r} must hold numbers or dates; `import_file` reads text"
        ) from None


def _table(value: object) -> pd.DataFrame:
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


def _log(value: object, info: ValidationInfo) -> Log | None:
    if value is None or isinstance(value, Log):
        return value
    table = _table(value)
    unit = info.data.get("time_unit", "")
    is_dated = table["arrival"].dtype.kind == "M"
    times = {name: _times(table[name], unit) for name in (*STAMPS, *DURATIONS) if name in table}
    for name in times:
        if (has_dates := table[name].dtype.kind == "M") != (is_dated and name in STAMPS):
            raise ModelError(f"column {name!r} must {'not ' * has_dates}hold dates")
    times = with_durations(times, 1 / seconds_in(unit) if is_dated else 1.0)
    labels = {
        name: table[name].astype(str).where(table[name].notna(), "").to_numpy(object)
        for name in ("queue", "server")
        if name in table
    }
    unnamed = {"no queue": labels["queue"] == ""} if "queue" in labels else {}
    for fault, rows in (faults(**times) | unnamed).items():
        if rows.any():
            raise ModelError(f"row {np.argmax(rows) + 1} has {fault}")
    return sorted_log(times, labels, is_dated=is_dated)


LogValue = Annotated[Log | None, PlainValidator(_log)]


def timetable_of(times: Floats, counts: Floats, *, is_dated: bool) -> Timetable:
    if not (np.abs(times) <= LARGEST).all() or (np.diff(times) <= 0).any():
        raise ModelError("the times of a timetable must all be given, each later than the last")
    if (wrong := ~((counts >= 0) & (counts <= MOST_SERVERS) & (counts == np.rint(counts)))).any():
        raise ModelError(
            f"a count is a whole number from 0 to {MOST_SERVERS}, got {counts[wrong][0]:g}"
        )
    if not counts.any():
        raise ModelError("the timetable has nobody on duty at any time")
    times = times.round(_DATE_DIGITS) if is_dated else times
    return Timetable(times, counts.astype(np.int64), is_dated)


def count_or_timetable(value: Any, as_count: ValidatorFunctionWrapHandler) -> int | Timetable:
    """A timetable is given as [time, count] pairs, whose times are all numbers or all dates."""
    if isinstance(value, Timetable):
        return value
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return int(as_count(value))
    import pandas as pd

    try:
        times, counts = zip(
            *(value.to_numpy() if hasattr(value, "columns") else value), strict=True
        )
        if is_dated := all(isinstance(time, str | datetime.date | np.datetime64) for time in times):
            dates = pd.to_datetime(pd.Series(map(str, times)), utc=True, format="ISO8601")
            times = tuple(_times(dates, "s"))
        columns = np.array([times, counts], dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            "a timetable is a list of [time, count], such as [[0, 2], [3600, 5]], whose times are "
            "all numbers or all dates such as 2024-03-01T08:00:00"
        ) from None
    return timetable_of(*columns, is_dated=is_dated)
