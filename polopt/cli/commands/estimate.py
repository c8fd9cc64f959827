"""`polopt estimate`: waits from measurements alone, with no model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.api.kinds import result_page
from polopt.cli import options
from polopt.cli.options import Details, Json
from polopt.cli.running import print_json


def estimate(
    utilisation: Annotated[
        list[str],
        typer.Option(
            "--utilisation",
            "--utilization",
            "-u",
            metavar="[NAME=]SHARE,...",
            help="Each queue's share of the server's time.",
        ),
    ],
    log: Annotated[
        Path | None,
        typer.Argument(
            metavar="LOG",
            help="Busy-period lengths, and perhaps a `queue` column for who began each.",
            readable=False,
        ),
    ] = None,
    moments: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="MEAN MEAN_SQUARE", help="The busy period's moments, in place of a log."
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option(metavar="N", help="How many busy periods the moments come from.")
    ] = None,
    discipline: Annotated[
        str, typer.Option(metavar="NAME", help="exhaustive or 1-limited.")
    ] = "exhaustive",
    column: Annotated[
        str | None,
        typer.Option(metavar="HEADING", help="The log's column of lengths, or its number."),
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="The log's unit of time, or m:ss or h:mm.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="The log's decimal mark, if it is unclear.")
    ] = None,
    dates: Annotated[
        str | None, typer.Option(metavar="ORDER", help="day-first, month-first or year-first.")
    ] = None,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Estimate waits from measured utilisations and busy periods."""
    from polopt.report import terminal

    shares = options.utilisations_from(utilisation)
    result = polopt.estimate(
        shares,
        log,
        moments=moments,
        count=count,
        discipline=discipline,
        column=column,
        unit=unit,
        decimal=decimal,
        dates=dates,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        terminal.show(result_page(result), details)
