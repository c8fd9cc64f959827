"""`polopt import`: write the model that a measured or exported file gives."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.cli.options import Details, Json, bits_a_second
from polopt.cli.running import check_output, keeping_a_copy, print_json
from polopt.runtime.errors import ModelError


def import_file(
    capture: Annotated[  # the argument's released name, though it takes any files
        list[Path],
        typer.Argument(
            metavar="FILE",
            help="An MS/TP capture (pcap, pcapng or tshark's fields), a log with a row for each "
            "customer, a report of intervals, a CAN database (DBC, KCD, SYM or ARXML) or a CAN "
            "trace. A log may be in several files.",
            readable=False,
        ),
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="MODEL", help="The model file to write.")
    ],
    baud: Annotated[
        float | None,
        typer.Option(
            metavar="RATE",
            parser=bits_a_second,
            help="For a capture or CAN: the bus's bit rate, such as 38400 or 500k.",
        ),
    ] = None,
    between: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="FROM TO",
            help="For a capture: the stretch to fit, in seconds from the first record. By default, "
            "all those with steady membership.",
        ),
    ] = None,
    interface: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The pcapng interface to read, by default the busiest; or the channel of a CAN "
            "trace, or the bus of a database.",
        ),
    ] = None,
    trace: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For a CAN database: a trace to set beside it.", readable=False
        ),
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=HEADING,...",
            help="For a log: columns by heading or number, as in arrival=Opened,service=4.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HEADING=VALUE,...",
            help="For a log: keep the rows with one of these values. It may be repeated.",
        ),
    ] = None,
    servers: Annotated[
        int | None, typer.Option(metavar="N", help="For a log: how many servers there were.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="For a log: the decimal mark, . or ,")
    ] = None,
    dates: Annotated[
        str | None,
        typer.Option(metavar="ORDER", help="For a log: day-first, month-first or year-first."),
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a log: the unit of times that state none."),
    ] = None,
    zone: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a log: its stamps' zone, such as Europe/Berlin."),
    ] = None,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Turn a capture, a log, a CAN database or a trace into a model."""
    from polopt.api.imports import import_page
    from polopt.report import terminal
    from polopt.system.replays import is_replayed

    files = capture
    check_output(out, ".toml", ".csv", ".xlsx")
    if out.exists() and any(file.exists() and out.samefile(file) for file in files):
        raise ModelError(f"{out}: that is the file to import itself; give the model another name")
    imported = polopt.import_file(
        files,
        baud=baud,
        between=between,
        interface=interface,
        trace=trace,
        columns=columns,
        where=where or None,
        servers=servers,
        decimal=decimal,
        dates=dates,
        unit=unit,
        zone=zone,
    )
    if is_replayed(imported.model):  # no sheet holds a log or a profile
        check_output(out, ".toml")
    with keeping_a_copy(out):
        polopt.save(imported.model, out)
    if as_json:
        print_json(imported.to_dict())
    else:
        terminal.show(import_page(imported), details)
    terminal.remark(f"Wrote {out}. Check its settings, then: polopt optimize {out}")
