"""`polopt optimize`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.cli.options import Customers, Json, ModelFile, Scheduler, Seed
from polopt.cli.running import (
    INFEASIBLE,
    INTERRUPTED,
    check_output,
    keeping_a_copy,
    long_work,
    print_json,
)


def optimize(
    path: ModelFile,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write best.toml, report.html and more here. Run again to resume."
        ),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(metavar="N", help="How many trials the study holds in the end.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Give the best answer found in about this time."),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a priority policy: mix, accumulating or strict."),
    ] = None,
    sheet: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the advised settings as CSV or xlsx."),
    ] = None,
    customers: Customers = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Find the best settings, and confirm them by simulation."""
    from polopt.report import terminal

    model = polopt.load(path)
    if form is not None:
        model = model.replace(goal=model.goal.given() | {"form": form})
    if sheet is not None:
        check_output(sheet, ".csv", ".xlsx")
    try:
        with long_work(scheduler) as work:
            advice = polopt.optimize(
                model, trials, seed, customers=customers, time_limit=time_limit, out=out, **work
            )
        status = 0 if advice.feasible else INFEASIBLE
    except polopt.Interrupted as interruption:
        advice, status = interruption.advice, INTERRUPTED
    print_json(advice.to_dict()) if as_json else terminal.show_advice(advice)
    if status == INTERRUPTED:
        if out is not None:
            terminal.say("Run the same command again to resume.", errors=True)
        raise typer.Exit(status)
    if out is not None:
        terminal.say(f"Wrote {out / 'best.toml'} and {out / 'report.html'}.", errors=True)
    if sheet is not None:
        with keeping_a_copy(sheet):
            left_out = polopt.save(advice, sheet)
        without = f", without what a sheet cannot hold: {', '.join(left_out)}" if left_out else ""
        terminal.say(f"Wrote {sheet}{without}.", errors=True)
    raise typer.Exit(status)
