"""`import_file`: a model from the user's own file, whichever kind it is."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from polopt.api.kinds import IMPORTERS, loaded
from polopt.files.contents import Import, start_of
from polopt.report.layout import Page
from polopt.runtime.errors import ModelError, located

if TYPE_CHECKING:
    import pandas as pd


def _importer_name(path: Path) -> str:
    """Return the name of the importer that is surest of a file."""
    start = start_of(path)
    return max(IMPORTERS, key=lambda name: loaded(IMPORTERS[name].recognise)(start))


def _import(source: str | os.PathLike[str] | pd.DataFrame, options: Mapping[str, object]) -> Import:
    """Import a source with the options that were given, all of which must apply to it."""
    if isinstance(source, str | os.PathLike):
        source = path = Path(source)
        name = _importer_name(path)
    elif hasattr(source, "columns"):  # a DataFrame, told without loading pandas
        path = None
        name = "log"
    else:
        raise ModelError(f"a file's name or a DataFrame is needed, got {source!r:.60}")
    importer = IMPORTERS[name]
    read = loaded(importer.read)
    unheeded = options.keys() - inspect.signature(read).parameters.keys()
    if unheeded:
        with located(path):
            raise ModelError(f"this is a {name}, to which --{min(unheeded)} does not apply")
    imported: Any = read(source, **options)  # a dataclass, which a protocol cannot say
    return cast(Import, replace(imported, lay_out=loaded(importer.page)))


def import_page(imported: Import) -> Page:
    """Lay out what `import_file` returned."""
    assert imported.lay_out is not None
    return cast(Page, imported.lay_out(imported))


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
    zone: str | None = None,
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
    zone
        For a log: the zone of its local stamps, such as "Europe/Berlin".

    Examples
    --------
    >>> rows = [f"{n * 0.005:.3f},0,{n % 2},{1 - n % 2},0" for n in range(1001)]
    >>> with open("trunk.csv", "w") as export:
    ...     print("frame.time_relative,mstp.frame_type,mstp.src,mstp.dst,mstp.len", file=export)
    ...     print(*rows, sep="\\n", file=export)
    >>> polopt.import_file("trunk.csv").model.names
    ('mac0', 'mac1')
    """
    options = {
        "baud": baud,
        "between": between,
        "interface": interface,
        "columns": columns,
        "servers": servers,
        "decimal": decimal,
        "dates": dates,
        "unit": unit,
        "zone": zone,
    }
    given = {name: value for name, value in options.items() if value is not None}
    return _import(source, given)
