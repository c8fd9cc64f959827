"""`polopt sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.cli import options
from polopt.cli.options import Customers, Json, Method, ModelFile, Scheduler, Seed
from polopt.cli.running import (
    check_output,
    keeping_a_copy,
    long_work,
    print_json,
)


def sweep(
    path: ModelFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="load=0.3:0.9:0.1, limit=1,2,none or NAME.buffer=1:8; repeat it for a grid.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE",
            help="Write CSV or xlsx here, not CSV to standard output.",
        ),
    ] = None,
    method: Method = None,
    simulated: Annotated[bool, typer.Option("--simulate", help="Simulate each point.")] = False,
    customers: Customers = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Vary keys or the load over a grid, into a table."""
    from polopt.arrays.results import jsonable, printable
    from polopt.files.tables.grids import csv_text, write_grid
    from polopt.report import terminal

    model, grid = polopt.load(path), options.grid_from(vary)
    if out is not None:
        check_output(out, ".csv", ".xlsx")
    with long_work(scheduler) as work:
        table = polopt.sweep(
            model, grid, method=method, simulate=simulated, customers=customers, seed=seed, **work
        )
    rows = [list(table.columns), *table.itertuples(index=False)]
    if out is not None:
        with keeping_a_copy(out):
            write_grid(out, rows)
        terminal.say(f"Wrote {len(table)} rows to {out}.", errors=True)
    if as_json:
        print_json(
            jsonable(
                {
                    "rows": table.to_dict("records"),
                    "warnings": [w for w in table["warnings"].unique() if w],
                }
            )
        )
    elif out is None:
        print("\n".join(map(printable, csv_text(rows).removesuffix("\r\n").split("\r\n"))))
