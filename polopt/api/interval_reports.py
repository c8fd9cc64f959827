"""Import a report with a row for each interval, as a model with a profile."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from polopt.api.arguments import check_whole
from polopt.api.evaluate import evaluate
from polopt.api.logs import name_of
from polopt.files.logs.imported_report import ImportedReport, ReportRow, commented_text
from polopt.files.logs.options import Condition, named_roles, parsed_where
from polopt.files.logs.report_columns import find_report_roles
from polopt.files.logs.reports import read_report
from polopt.files.logs.rows import selected_rows
from polopt.files.logs.sources import LogSource, read_source
from polopt.files.tables.answers import Answers
from polopt.fitting.intervals import IntervalReport, fit_report
from polopt.fitting.parameters import MISFIT
from polopt.runtime.digits import number
from polopt.runtime.errors import ModelError, explained_by, located
from polopt.runtime.remarks import caused_by
from polopt.system.fit import Match, with_fit
from polopt.system.logs import MOST_SERVERS, seconds_in
from polopt.system.model import Source, attach_source
from polopt.system.priority import PrioritySystem


def _read(
    source: LogSource,
    named: Mapping[str, object],
    where: Sequence[Condition],
    answers: Answers,
    notes: list[str],
) -> tuple[IntervalReport, dict[str, str]]:
    """Return the rows of a report that meet the conditions, and the heading of each role."""
    columns = read_source(source, answers, notes).columns
    roles = find_report_roles(columns, named)
    table = columns[0].table.only(selected_rows(columns, roles, where))
    if not len(table.cells):
        raise ModelError("no row meets all the conditions of --where")
    kept = {column: replace(column, table=table) for column in columns}
    roles = {role: kept[column] for role, column in roles.items()}
    headings = {role: column.label for role, column in roles.items()}
    return read_report(list(kept.values()), roles, notes), headings


def _rows(report: IntervalReport, model: PrioritySystem, has_servers: bool) -> list[ReportRow]:
    """Return each queue's figures. Those of the model mean nothing if its servers are assumed."""
    waits = losses = np.full(len(report.names), math.nan)
    if has_servers:
        result = evaluate(model)
        waits = result.wait
        losses = result.loss
    return [
        ReportRow(
            name=name,
            customers=float(report.count[report.queue == place].sum()),
            service=model.queues[place].service_time.mean,
            wait_measured=report.mean(report.wait, report.queue == place),
            wait=float(waits[place]),
            loss_measured=report.loss(report.queue == place),
            loss=float(losses[place]),
        )
        for place, name in enumerate(report.names)
    ]


def _matches(report: IntervalReport, rows: Sequence[ReportRow]) -> list[Match]:
    """Return the report's mean wait beside the model's, if both are known."""
    measured = report.mean(report.wait)
    served = [row["customers"] * (1 - row["loss"]) for row in rows]
    modelled = float(np.dot(served, [row["wait"] for row in rows]) / sum(served))
    if not math.isfinite(measured + modelled):
        return []
    # Waits that are tiny beside a service are alike, however far apart their ratio puts them.
    least_share = MISFIT.least_wait * report.mean(report.service) / (measured or math.inf)
    tolerance = max(MISFIT.far_out, least_share)
    return [Match(name="mean wait", measured=measured, modelled=modelled, tolerance=tolerance)]


def _summary(report: IntervalReport, model: PrioritySystem) -> str:
    """Return two sentences: what the report holds, and how the model repeats it."""
    assert model.profile is not None
    service = number(report.mean(report.service), unit=report.unit)
    return (
        f"The report has {report.count.sum():,.0f} customers, with a mean service of {service}. "
        f"The model repeats their load each {model.repeat}, with a peak of "
        f"{number(float(model.profile.factors.max()))} times the mean."
    )


def import_report(
    source: LogSource,
    *,
    columns: object = None,
    where: object = None,
    servers: int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
) -> ImportedReport:
    """Make a model with a profile from a report. The options are those of `import_file`."""
    check_whole("servers", servers, 1, MOST_SERVERS)
    path = source if isinstance(source, Path) else None
    answers = Answers(decimal=decimal, dates=dates, unit=unit, zone=zone)
    notes: list[str] = []
    with located(path), explained_by(notes):
        report, headings = _read(
            source, named_roles(columns or {}), parsed_where(where), answers, notes
        )
        model, findings = fit_report(report, None if servers is None else int(servers))
        rows = _rows(report, model, has_servers=servers is not None or "servers" in findings.found)
    matches = _matches(report, rows)
    doubts = findings.doubts
    doubts += [
        f"The model's mean wait is {number(match.modelled, unit=report.unit)}, against the "
        f"report's {number(match.measured, unit=report.unit)}. Were all its servers free to serve?"
        for match in matches
        if not match.is_close
    ]
    model = model.replace(name=name_of(source))
    model = with_fit(model, "report", matches, doubts, notes=findings.notes)
    imported = ImportedReport(
        model=model,
        queues=rows,
        interval=report.interval / seconds_in(report.unit),
        columns=headings,
        found=findings.found,
        in_words=_summary(report, model),
        notes=tuple(findings.notes),
        warnings=(*caused_by("fit", doubts), *caused_by("reading", notes)),
    )
    attach_source(model, Source(path or Path("the report"), commented_text(imported)))
    return imported
