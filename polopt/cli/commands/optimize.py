"""`polopt optimize`: the advice, which is shown even after Ctrl-C or a failed write."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.api.kinds import advice_page
from polopt.cli.options import (
    Customers,
    Details,
    Json,
    ModelFile,
    NoConfirm,
    Scheduler,
    Seed,
    Trials,
)
from polopt.cli.running import (
    INFEASIBLE,
    INTERRUPTED,
    check_output,
    keeping_a_copy,
    long_work,
    print_json,
)
from polopt.runtime.errors import ModelError


def _write_sheet(advice: polopt.Advice, sheet: Path) -> str:
    """Write the advised settings as a sheet, and return a remark that says so."""
    with keeping_a_copy(sheet):
        left_out = polopt.save(advice, sheet)
    if left_out:
        return f"Wrote {sheet}, without what a sheet cannot hold: {', '.join(left_out)}."
    return f"Wrote {sheet}."


def optimize(
    path: ModelFile,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write best.toml, report.html and more here. Run again to resume."
        ),
    ] = None,
    trials: Trials = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Give the best answer found in about this time."),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For a priority policy: mix, accumulating, strict, weighted, round-robin or "
            "head-start.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a priority policy: choose by bertsimas-mourtzinou."),
    ] = None,
    sheet: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the advised settings as CSV or xlsx."),
    ] = None,
    unconfirmed: NoConfirm = False,
    customers: Customers = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Find the best settings, and confirm them by simulation."""
    from polopt.api.optimize import NotSaved
    from polopt.report import terminal

    model = polopt.load(path)
    if sheet is not None:
        check_output(sheet, ".csv", ".xlsx")
    remarks = []
    failures = []
    was_interrupted = False
    try:
        with long_work(scheduler) as work:
            advice = polopt.optimize(
                model,
                trials,
                seed,
                form=form,
                method=method,
                confirm=not unconfirmed,
                customers=customers,
                time_limit=time_limit,
                out=out,
                **work,
            )
        if out:
            remarks.append(f"Wrote {out / 'best.toml'} and {out / 'report.html'}.")
            if advice.timetable:
                remarks.append(f"Wrote {out / 'timetable.csv'}.")
    except polopt.Interrupted as interruption:
        advice = interruption.advice
        was_interrupted = True
        if out:
            remarks.append("Run the same command again to resume.")
    except NotSaved as error:
        advice = error.advice
        failures.append(f"{error} Run the same command again to write them.")

    # Files come before the terminal, so that neither is lost with the other.
    if sheet is not None and not was_interrupted:
        try:
            remarks.append(_write_sheet(advice, sheet))
        except ModelError as error:
            failures.append(str(error))
    if as_json:
        print_json(advice.to_dict())
    else:
        terminal.show(advice_page(advice), details)
    for remark in remarks:
        terminal.remark(remark)

    if failures:
        raise ModelError(" ".join(failures))
    if was_interrupted:
        raise typer.Exit(INTERRUPTED)
    raise typer.Exit(0 if advice.feasible else INFEASIBLE)
