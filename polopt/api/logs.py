"""Import a log: read it, fit a model that replays it, and show how well that fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from polopt.api.arguments import check_whole
from polopt.arrays.logs import Log
from polopt.arrays.results import printable
from polopt.files.logs.imported import ImportedLog, PoolRow, commented_text
from polopt.files.logs.options import parsed_columns, parsed_where
from polopt.files.logs.reading import read_log
from polopt.files.logs.rows import ONLY_CLASS
from polopt.files.logs.sources import LogSource
from polopt.files.tables.answers import Answers
from polopt.fitting import explanation, words
from polopt.fitting.fit import Fitted, fit_log
from polopt.fitting.parameters import MISFIT
from polopt.runtime.errors import ModelError, counted, explained_by, located, sentence
from polopt.runtime.remarks import beyond, caused_by
from polopt.system.fit import with_fit
from polopt.system.logs import MOST_SERVERS
from polopt.system.model import Source, attach_source


def _check_class_count(log: Log, columns: Mapping[str, str]) -> None:
    """Refuse a log with so many classes that their column most likely holds something else."""
    if len(log.names) > MISFIT.most_classes:
        raise ModelError(
            f"column {columns['queue']!r} has {len(log.names):,} different values, and at "
            f"most {MISFIT.most_classes} classes are fitted; name another with --columns "
            "queue=HEADING, or write queue=none"
        )


def name_of(source: LogSource) -> str:
    """Return the name that a model takes from its file, or from the first of several."""
    if isinstance(source, Path):
        return printable(source.name)
    if isinstance(source, Sequence):
        return f"{printable(source[0].name)} and {counted(len(source) - 1, 'more file')}"
    return ""


def _pool_rows(fitted: Fitted, columns: explanation.Columns) -> Iterator[PoolRow]:
    for pool in fitted.pools:
        where = explanation.where_of(pool, fitted, columns)
        yield PoolRow(servers=pool.servers, queues=pool.queues(fitted.activity.log), where=where)


def import_log(
    source: LogSource,
    *,
    columns: object = None,
    where: object = None,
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
    conditions = parsed_where(where)
    servers_given = servers is not None
    with located(path), explained_by(notes):
        reading = read_log(
            source, named_columns, answers, notes, where=conditions, has_servers=servers_given
        )
        log = reading.log
        if not any(log.names):
            log = replace(log, names=(ONLY_CLASS,))
        _check_class_count(log, reading.columns)
        fitted = fit_log(log, reading.unit, None if servers is None else int(servers))
    doubts = tuple(words.doubts(fitted, servers_given=servers_given))

    # These stay with the model, and every later answer repeats them.
    lasting_doubts = [*doubts, *reading.doubts]
    lasting_doubts += words.assumptions(fitted)
    columns_read = explanation.Columns(reading.columns, reading.widths)
    misfits = explanation.misfits(fitted, columns_read)
    lasting_doubts = list(beyond("; ".join(misfits), lasting_doubts))
    limits = list(words.limits(fitted))
    model = fitted.model.replace(name=name_of(source))
    model = with_fit(
        model, "log", words.matches(fitted), lasting_doubts, misfits=misfits, notes=limits
    )

    imported = ImportedLog(
        model=model,
        comparison=fitted.comparison,
        held_out=fitted.held_out,
        columns=reading.columns,
        left_out=reading.left_out,
        found=reading.found | words.describe_findings(fitted, servers_given=servers_given),
        in_words=words.summary(fitted),
        warnings=(
            *caused_by("fit", [*map(sentence, misfits), *doubts]),
            *caused_by("reading", notes),
        ),
        lead=explanation.lead(fitted, columns_read),
        waiting=fitted.causes,
        pools=tuple(_pool_rows(fitted, columns_read)),
    )
    attach_source(model, Source(path or Path("the log"), commented_text(imported)))
    return imported
