"""`polopt import`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.cli.options import Json
from polopt.cli.running import (
    check_output,
    keeping_a_copy,
    print_json,
)
from polopt.runtime.errors import ModelError


def import_capture(
    capture: Annotated[
        Path,
        typer.Argument(
            help="pcap, pcapng or tshark's export of fields, plain or gzipped.", readable=False
        ),
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="MODEL", help="The model file to write.")
    ],
    baud: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="The bus's baud rate, which a capture does not store."),
    ] = None,
    between: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="FROM TO",
            help="The stretch to fit, in seconds from the first record. By default, the longest "
            "with steady membership.",
        ),
    ] = None,
    interface: Annotated[
        int | None,
        typer.Option(metavar="N", help="The pcapng interface to read. By default, the busiest."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn a BACnet MS/TP capture into a model."""
    from polopt.report import terminal

    check_output(out, ".toml", ".csv", ".xlsx")
    if out.exists() and capture.exists() and out.samefile(capture):
        raise ModelError(f"{out}: that is the capture itself; give the model another name")
    imported = polopt.import_capture(capture, baud=baud, between=between, interface=interface)
    with keeping_a_copy(out):
        polopt.save(imported.model, out)
    print_json(imported.to_dict()) if as_json else terminal.show_import(imported)
    terminal.say(f"Wrote {out}. Check its settings, then: polopt optimize {out}", errors=True)
