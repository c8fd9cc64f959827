"""`polopt sweep`: a table of figures over a grid, as a page, as CSV or as JSON."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import polopt
from polopt.api.kinds import sweep_page
from polopt.cli import options
from polopt.cli.importing import Opener, import_keys, show_answer, with_opener
from polopt.cli.options import (
    Customers,
    Details,
    Json,
    Method,
    ModelFile,
    NoConfirm,
    NoControl,
    Scheduler,
    Seed,
    Trials,
)
from polopt.cli.running import check_output, keeping_a_copy, long_work, print_table_as_json
from polopt.runtime.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

    from polopt.files.tables.writing import Rows
    from polopt.system.model import Model


def _rows_with_headings(table: pd.DataFrame) -> Rows:
    return [list(table.columns), *table.itertuples(index=False)]


def _print_as_csv(table: pd.DataFrame, lead: str, model: Model) -> None:
    """Print the table alone on standard output, and the remarks on standard error."""
    from polopt.arrays.results import printable
    from polopt.files.tables.writing import csv_text
    from polopt.report import terminal
    from polopt.system.model import columns_read

    terminal.remark(lead)
    for column in columns_read(model):
        terminal.remark(str(column))
    lines = csv_text(_rows_with_headings(table)).removesuffix("\r\n").split("\r\n")
    print("\n".join(printable(line) for line in lines))


@with_opener
def sweep(
    path: ModelFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="load=0.3:0.9:0.1, limit=1,2,none, NAME.count=1:8 or method=closure,simulation; "
            "repeat it for a grid.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE",
            help="Write every figure here, as CSV or xlsx. Without it, a pipe gets the CSV.",
        ),
    ] = None,
    method: Method = None,
    simulated: Annotated[bool, typer.Option("--simulate", help="Simulate each point.")] = False,
    optimised: Annotated[bool, typer.Option("--optimize", help="Optimise at each point.")] = False,
    trials: Trials = None,
    unconfirmed: NoConfirm = False,
    uncontrolled: NoControl = False,
    customers: Customers = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    details: Details = False,
    as_json: Json = False,
    *,
    opener: Opener,
) -> None:
    """Vary keys, counts, methods or the load over a grid, into a table."""
    from polopt.files.tables.writing import write_grid
    from polopt.report import terminal

    opened = opener.open(path)
    model = opened.model
    grid = options.grid_from(vary)
    if out is not None:
        check_output(out, ".csv", ".xlsx")
    with long_work(scheduler) as work:
        table = polopt.sweep(
            model,
            grid,
            method=method,
            simulate=simulated,
            optimize=optimised,
            trials=trials,
            confirm=not unconfirmed,
            customers=customers,
            seed=seed,
            control=not uncontrolled,
            **work,
        )

    failure = None
    if out is not None:
        try:
            with keeping_a_copy(out):
                write_grid(out, _rows_with_headings(table))
            terminal.remark(f"Wrote {len(table)} rows to {out}.")
        except ModelError as error:
            failure = error  # the table is printed instead
    if as_json:
        print_table_as_json(table, [model], **import_keys(opened))
    else:
        page = sweep_page(table.to_dict("records"), list(grid), model)
        is_for_a_pipe = out is None and not details and not sys.stdout.isatty()
        if failure or is_for_a_pipe:
            _print_as_csv(table, page.lead, model)
        else:
            show_answer(page, opened, details)
    if failure:
        raise failure
