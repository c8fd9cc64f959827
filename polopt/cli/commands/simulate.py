"""`polopt simulate`."""

from __future__ import annotations

from typing import Annotated

import typer

import polopt
from polopt.cli.options import Customers, Json, ModelFile, Scheduler, Seed
from polopt.cli.running import (
    long_work,
    print_json,
)


def simulate(
    path: ModelFile,
    customers: Customers = None,
    precision: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Run until each interval is within this share of its wait, such as 0.01.",
        ),
    ] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Simulate waits, percentiles and losses, with intervals."""
    from polopt.report import terminal

    model = polopt.load(path)
    with long_work(scheduler) as work:
        result = polopt.simulate(model, customers, seed, precision=precision, **work)
    print_json(result.to_dict()) if as_json else terminal.show_result(result, model.time_unit)
