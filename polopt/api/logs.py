"""Import a log: read it, fit a model that replays it, and show how well that fits."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from polopt.api.arguments import check_whole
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

_ONLY_CLASS = "customers"


def import_log(
    source: Path | pd.DataFrame,
    *,
    columns: object = None,
    servers: int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    unit: str | None = None,
) -> ImportedLog:
    """The options are those of `import_file`."""
    check_whole("servers", servers, 1, MOST_SERVERS)
    path = source if isinstance(source, Path) else None
    notes = list[str]()
    named = parsed_columns(columns or {})
    answers = Answers(decimal=decimal, dates=dates, unit=unit)
    with located(path), explained_by(notes):
        read = read_log(source, named, answers, notes)
        log = read.log if any(read.log.names) else replace(read.log, names=(_ONLY_CLASS,))
        if len(log.names) > MISFIT.most_classes:
            raise ModelError(
                f"column {read.columns['queue']!r} has {len(log.names):,} different values, and at "
                f"most {MISFIT.most_classes} classes are fitted; name another with --columns "
                "queue=HEADING, or write queue=none"
            )
        fitted = fit_log(log, read.unit, servers and int(servers))
    doubts = tuple(account.doubts(fitted, servers_given=servers is not None))
    model = fitted.model.replace(name=printable(path.name) if path else "")
    gaps = (f"The import left out {counted(sum(read.left_out.values()), 'row')} of the log.",)
    lasting = (*doubts, *gaps * bool(read.left_out), *account.limits(fitted))
    model = with_fit(model, "log", account.matches(fitted), lasting)
    imported = ImportedLog(
        model=model,
        comparison=fitted.comparison,
        held_out=fitted.held_out,
        columns=read.columns,
        left_out=read.left_out,
        found=account.describe_findings(fitted, servers_given=servers is not None),
        in_words=account.summary(fitted),
        warnings=(*dict.fromkeys(notes), *doubts),
    )
    attach_source(model, Source(path or Path("the log"), commented_text(imported)))
    return imported
