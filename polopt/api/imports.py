"""`import_file`: a model from the user's own file, whichever kind it is."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from polopt.api.kinds import IMPORTERS, loaded
from polopt.files.contents import Certainty, Import, start_of
from polopt.report.layout import Page
from polopt.runtime.errors import ModelError, located

if TYPE_CHECKING:
    import pandas as pd

ImportSource: TypeAlias = "str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame"


_REPORT = "report of intervals"


def _importer_name(path: Path) -> str:
    """Return the name of the importer that is surest of a file."""
    start = start_of(path)
    return max(IMPORTERS, key=lambda name: loaded(IMPORTERS[name].recognise)(start))


def kind_of_import(path: Path) -> str | None:
    """Return what a file is, such as "capture", if it is surely one to import and so no model."""
    start = start_of(path)
    certainties = {name: loaded(row.recognise)(start) for name, row in IMPORTERS.items()}
    name = max(certainties, key=lambda name: certainties[name])
    return name if certainties[name] > Certainty.LAST_RESORT else None


def _paths_of_one_log(names: Sequence[object]) -> list[Path]:
    """Return the paths of several files, each of which must be a log or a report."""
    paths = []
    for name in names:
        if not isinstance(name, str | os.PathLike):
            raise ModelError(f"several sources must all be files' names, got {name!r:.60}")
        path = Path(name)
        kind = _importer_name(path)
        if kind not in ("log", _REPORT):
            raise ModelError(f"only logs are read several at once, and this is a {kind}").at(path)
        paths.append(path)
    return paths


def _importer_by_roles(columns: object) -> str | None:
    """Return whether a table is a log or a report, if the roles that the user names tell."""
    from polopt.files.logs.options import named_roles

    roles = named_roles(columns)
    if "count" in roles:
        return _REPORT
    return "log" if "arrival" in roles else None


def _unheeded_option(option: str, name: str, path: Path | None) -> ModelError:
    """Return the refusal of an option that the importer of this name does not take."""
    if path is None or name != "log":
        return ModelError(f"this is a {name}, to which --{option} does not apply")
    # Any unknown file is tried as a log, so the option says best what the user takes it for.
    meant = [f"a {other}" for other in IMPORTERS if option in _options_of(other)]
    return ModelError(
        f"--{option} is for {' or '.join(meant)}, and this is none in a format that polopt reads; "
        f"if it is one, convert it. To a log of customers, --{option} does not apply"
    )


def _options_of(name: str) -> set[str]:
    """Return the options that an importer takes."""
    return set(inspect.signature(loaded(IMPORTERS[name].read)).parameters)


def import_with(source: ImportSource, options: Mapping[str, object]) -> Import:
    """Import a source with the options that were given, all of which must apply to it."""
    if isinstance(source, list | tuple) and len(source) == 1:
        return import_with(source[0], options)
    if isinstance(source, str | os.PathLike):
        source = path = Path(source)
        name = _importer_name(path)
    elif isinstance(source, list | tuple) and source:
        source = _paths_of_one_log(source)
        path = None
        name = _importer_name(source[0])
    elif hasattr(source, "columns"):  # a DataFrame, told without loading pandas
        from polopt.files.logs.report_columns import is_report_frame

        path = None
        name = _REPORT if is_report_frame(source) else "log"
    else:
        raise ModelError(f"a file's name or a DataFrame is needed, got {source!r:.60}")
    if name in ("log", _REPORT) and options.get("columns"):
        name = _importer_by_roles(options["columns"]) or name
    interface = options.get("interface")
    if isinstance(interface, str) and interface.isdecimal():  # as the command line gives it
        options = {**options, "interface": int(interface)}
    importer = IMPORTERS[name]
    read = loaded(importer.read)
    unheeded = options.keys() - _options_of(name)
    if unheeded:
        with located(path):
            raise _unheeded_option(min(unheeded), name, path)
    imported: Any = read(source, **options)  # a dataclass, which a protocol cannot say
    return cast(Import, replace(imported, lay_out=loaded(importer.page)))


def import_page(imported: Import) -> Page:
    """Lay out what `import_file` returned."""
    assert imported.lay_out is not None
    return cast(Page, imported.lay_out(imported))


def import_file(
    source: ImportSource,
    *,
    baud: float | None = None,
    between: Sequence[float] | None = None,
    interface: int | str | None = None,
    trace: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str | int] | str | None = None,
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    servers: int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
) -> Import:
    """Make a model from an MS/TP capture, a log of customers, a CAN database or a CAN trace.

    A report of counts for each interval gives a model too. All are told apart by their contents.
    The result has the `model`, `warnings` and `to_dict()`.
    An option that does not apply to the source is refused.

    Parameters
    ----------
    source
        The name of a capture, a log, a database or a trace; or a log as a DataFrame, or as a list
        of its files.
    baud
        For a capture or a CAN file: the bus's bits a second.
    between, interface
        For a capture: as for `import_capture`. `interface` also names the channel of a CAN trace,
        or the bus of a database that has several.
    trace
        For a CAN database: the name of a trace to set beside it.
    columns
        For a log: the heading or the number of each column that is not to be recognised. It also
        takes the outcomes that were `served` or `lost`, and how many unusable rows to `omit`.
    where
        For a log: the rows to keep, as "HEADING=VALUE,VALUE", a list of such texts, or a mapping.
    servers
        For a log: how many servers there were.
    decimal, dates, unit
        For a table that can be read in two ways: the decimal mark, the order of a date's parts such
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
        "trace": trace,
        "columns": columns,
        "where": where,
        "servers": servers,
        "decimal": decimal,
        "dates": dates,
        "unit": unit,
        "zone": zone,
    }
    given = {name: value for name, value in options.items() if value is not None}
    return import_with(source, given)
