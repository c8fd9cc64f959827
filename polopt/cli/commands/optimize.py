"""`polopt optimize`: the advice, which is shown even after Ctrl-C or a failed write."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import polopt
from polopt.api.kinds import advice_page
from polopt.cli.importing import Opener, print_answer, show_answer, with_opener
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
)
from polopt.runtime.errors import ModelError

if TYPE_CHECKING:
    from polopt.api.opening import Opened


def _write_sheet(advice: polopt.Advice, sheet: Path) -> str:
    """Write the advised settings as a sheet, and return a remark that says so."""
    with keeping_a_copy(sheet):
        left_out = polopt.save(advice, sheet)
    if left_out:
        return f"Wrote {sheet}, without what a sheet cannot hold: {', '.join(left_out)}."
    return f"Wrote {sheet}."


def _lacks_a_target(opened: Opened, opener: Opener, form: str | None) -> bool:
    """Return whether a log or a report was given with nothing that says what to aim for."""
    from polopt.system.replays import is_replayed

    is_log = opened.imported is not None and is_replayed(opened.model)
    return is_log and not (opener.settings or form)


def _ask_for_a_target(opened: Opened, *, details: bool, as_json: bool) -> None:
    """Say what a log shows, and give this command again with a target that suits the log."""
    from polopt.api.imports import import_page
    from polopt.api.targets import likely_target
    from polopt.arrays.results import printable
    from polopt.report import terminal

    assert opened.imported is not None
    target = likely_target(opened.model)
    settings = [
        word for key, value in target.settings.items() for word in ("--set", f"{key}={value}")
    ]
    command = shlex.join(["polopt", *sys.argv[1:], *settings])
    if as_json:
        print_answer({"command": command}, opened)
        return
    terminal.show(import_page(opened.imported), details)
    print(f"\nThere is no target to advise on. For {target.in_words}, run:")
    print(printable(command))  # on one line, so that it can be copied


def _keep_model(opened: Opened, out: Path) -> str:
    """Write the imported model into a study's folder, and return a remark that says so."""
    path = out / "model.toml"
    with keeping_a_copy(path):
        polopt.save(opened.model, path)
    return f"Wrote the imported model as {path}."


def _remarks_on_files(advice: polopt.Advice, out: Path) -> list[str]:
    """Return remarks that name the main files of a finished study."""
    remarks = [f"Wrote {out / 'best.toml'} and {out / 'report.html'}."]
    if advice.timetable:
        remarks.append(f"Wrote {out / 'timetable.csv'}.")
    return remarks


def _may_need_servers(opened: Opened, advice: polopt.Advice) -> bool:
    """Return whether the advice breaks a cap, in a model that does not say to vary its servers."""
    has_servers = "servers" in type(opened.model).model_fields
    return has_servers and not (advice.feasible or opened.model.goal.vary)


@with_opener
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
    *,
    opener: Opener,
) -> None:
    """Find the best settings, and confirm them by simulation."""
    from polopt.api.optimize import NotSaved
    from polopt.report import terminal

    opened = opener.open(path)
    if _lacks_a_target(opened, opener, form):
        _ask_for_a_target(opened, details=details, as_json=as_json)
        return
    if sheet is not None:
        check_output(sheet, ".csv", ".xlsx")
    remarks = []
    failures = []
    was_interrupted = False
    try:
        with long_work(scheduler) as work:
            advice = polopt.optimize(
                opened.model,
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
            remarks += _remarks_on_files(advice, out)
    except polopt.Interrupted as interruption:
        advice = interruption.advice
        was_interrupted = True
        if out:
            remarks.append("Run the same command again to resume.")
    except NotSaved as error:
        advice = error.advice
        failures.append(f"{error} Run the same command again to write them.")

    if not was_interrupted and _may_need_servers(opened, advice):
        remarks.append("Only the rule was varied. To add servers too: --set vary=policy,servers")

    # Files come before the terminal, so that neither is lost with the other.
    try:
        if sheet is not None and not was_interrupted:
            remarks.append(_write_sheet(advice, sheet))
        if out is not None and opened.imported is not None:
            remarks.append(_keep_model(opened, out))
    except ModelError as error:
        failures.append(str(error))
    if as_json:
        print_answer(advice.to_dict(), opened)
    else:
        show_answer(advice_page(advice), opened, details)
    for remark in remarks:
        terminal.remark(remark)

    if failures:
        raise ModelError(" ".join(failures))
    if was_interrupted:
        raise typer.Exit(INTERRUPTED)
    raise typer.Exit(0 if advice.feasible else INFEASIBLE)
