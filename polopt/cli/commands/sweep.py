"""`polopt sweep`."""

from __future__ import annotations

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.api.kinds import sweep_page
from polopt.cli import options
from polopt.cli.options import (
    Customers,
    Details,
    Json,
    Method,
    ModelFile,
    NoConfirm,
    Scheduler,
    Seed,
    Trials,
)
from polopt.cli.running import (
    check_output,
    keeping_a_copy,
    long_work,
    print_json,
)
from polopt.runtime.errors import ModelError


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
    customers: Customers = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Vary keys, counts, methods or the load over a grid, into a table."""
    from polopt.arrays.results import jsonable, printable
    from polopt.files.tables.writing import csv_text, write_grid
    from polopt.report import terminal
    from polopt.system.model import columns_read

    model = polopt.load(path)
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
            **work,
        )
    rows = [list(table.columns), *table.itertuples(index=False)]
    failure = None
    if out is not None:
        try:
            with keeping_a_copy(out):
                write_grid(out, rows)
            terminal.remark(f"Wrote {len(table)} rows to {out}.")
        except ModelError as error:
            failure = error  # the table is printed instead
    if as_json:
        read = [asdict(each) for each in columns_read(model)]
        warnings = [text for text in table["warnings"].unique() if text]
        print_json(jsonable({"rows": table.to_dict("records"), "read": read, "warnings": warnings}))
    else:
        page = sweep_page(table.to_dict("records"), list(grid), model)
        if not failure and (out is not None or details or sys.stdout.isatty()):
            terminal.show(page, details)
        else:
            for line in (page.lead, *map(str, columns_read(model))):
                terminal.remark(line)
            print("\n".join(map(printable, csv_text(rows).removesuffix("\r\n").split("\r\n"))))
    if failure:
        raise failure
