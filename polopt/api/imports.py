"""`import_file`: a model from the user's own file, whichever kind it is."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from polopt.api.logs import import_log
from polopt.buses.can.dbc import import_dbc
from polopt.buses.mstp.importer import import_capture
from polopt.files.contents import Contents, Import, contents_of
from polopt.report.answers import import_page
from polopt.runtime.errors import ModelError, located

if TYPE_CHECKING:
    import pandas as pd


# Each takes the source, and as keywords those options of `import_file` that apply to it.
_IMPORTERS: dict[Contents, Callable[..., Import]] = {
    "DBC file": import_dbc,
    "capture": import_capture,
    "log": import_log,
}


def import_file(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    baud: float | None = None,
    between: Sequence[float] | None = None,
    interface: int | None = None,
    columns: Mapping[str, str | int] | str | None = None,
    servers: int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    unit: str | None = None,
) -> Import:
    """Make a model from an MS/TP capture, a log of customers or a CAN database.

    They are told apart by their contents. The result has the `model`, `warnings` and `to_dict()`.
    An option that does not apply to the source is refused.

    Parameters
    ----------
    source
        The name of a capture, a log or a DBC file; or a log as a DataFrame.
    baud
        For a capture or a DBC file: the bus's bits a second.
    between, interface
        For a capture: as for `import_capture`.
    columns
        For a log: the heading or the number of each column that is not to be recognised.
    servers
        For a log: how many servers there were.
    decimal, dates, unit
        For a log that can be read in two ways: the decimal mark, the order of a date's parts such
        as "day-first", and the unit of the times that state none.

    Examples
    --------
    >>> rows = [f"{n * 0.005:.3f},0,{n % 2},{1 - n % 2},0" for n in range(1001)]
    >>> with open("trunk.csv", "w") as export:
    ...     print("frame.time_relative,mstp.frame_type,mstp.src,mstp.dst,mstp.len", file=export)
    ...     print(*rows, sep="\\n", file=export)
    >>> polopt.import_file("trunk.csv").model.names
    ('mac0', 'mac1')
    """
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is None and not hasattr(source, "columns"):
        raise ModelError(f"a file's name or a DataFrame is needed, got {source!r:.60}")
    contents: Contents = "log" if path is None else contents_of(path)
    importer = _IMPORTERS.get(contents, import_capture)
    options = {
        "baud": baud,
        "between": between,
        "interface": interface,
        "columns": columns,
        "servers": servers,
        "decimal": decimal,
        "dates": dates,
        "unit": unit,
    }
    given = {name: value for name, value in options.items() if value is not None}
    with located(path):
        if unheeded := given.keys() - inspect.signature(importer).parameters.keys():
            raise ModelError(f"this is a {contents}, to which --{min(unheeded)} does not apply")
    imported: Any = importer(source if path is None else path, **given)
    return cast(Import, replace(imported, lay_out=import_page))
