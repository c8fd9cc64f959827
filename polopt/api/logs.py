"""Import a log: read it, fit a model that replays it, and show how well that fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from polopt.api.arguments import check_whole
from polopt.arrays.logs import Log
from polopt.arrays.results import printable
from polopt.files.logs.imported import ImportedLog, commented_text
from polopt.files.logs.reading import read_log
from polopt.files.logs.roles import parsed_columns
from polopt.files.tables.answers import Answers
from polopt.fitting import account
from polopt.fitting.fit import fit_log
from polopt.fitting.parameters import MISFIT
from polopt.runtime.errors import ModelError, counted, explained_by, located
from polopt.system.fit import with_fit
from polopt.system.logs import MOST_SERVERS
from polopt.system.model import Source, attach_source

if TYPE_CHECKING:
    import pandas as pd

_ONLY_CLASS = "customers"  # the name of the class, in a log that names none


def _check_class_count(log: Log, columns: Mapping[str, str]) -> None:
    """Refuse a log with so many classes that their column most likely holds something else."""
    if len(log.names) > MISFIT.most_classes:
        raise ModelError(
            f"column {columns['queue']!r} has {len(log.names):,} different values, and at "
            f"most {MISFIT.most_classes} classes are fitted; name another with --columns "
            "queue=HEADING, or write queue=none"
        )


def import_log(
    source: Path | pd.DataFrame,
    *,
    columns: object = None,
    servers: int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
) -> ImportedLog:
    """Make a model that replays a log. The options are those of `import_file`."""
    check_whole("servers", servers, 1, MOST_SERVERS)
    path = source if isinstance(source, Path) else None
    notes: list[str] = []
    named_columns = parsed_columns(columns or {})
    answers = Answers(decimal=decimal, dates=dates, unit=unit, zone=zone)
    with located(path), explained_by(notes):
        reading = read_log(source, named_columns, answers, notes)
        log = reading.log
        if not any(log.names):
            log = replace(log, names=(_ONLY_CLASS,))
        _check_class_count(log, reading.columns)
        fitted = fit_log(log, reading.unit, None if servers is None else int(servers))
    servers_given = servers is not None
    doubts = tuple(account.doubts(fitted, servers_given=servers_given))

    # These stay with the model, and every later answer repeats them.
    lasting_doubts = list(doubts)
    if reading.left_out:
        rows = counted(sum(reading.left_out.values()), "row")
        lasting_doubts.append(f"The import left out {rows} of the log.")
    lasting_doubts += account.limits(fitted)
    model = fitted.model.replace(name=printable(path.name) if path else "")
    model = with_fit(model, "log", account.matches(fitted), lasting_doubts)

    imported = ImportedLog(
        model=model,
        comparison=fitted.comparison,
        held_out=fitted.held_out,
        columns=reading.columns,
        left_out=reading.left_out,
        found=account.describe_findings(fitted, servers_given=servers_given),
        in_words=account.summary(fitted),
        warnings=(*dict.fromkeys(notes), *doubts),
    )
    attach_source(model, Source(path or Path("the log"), commented_text(imported)))
    return imported
