"""`polopt simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.api.kinds import result_page
from polopt.cli.options import Customers, Details, Json, ModelFile, Scheduler, Seed
from polopt.cli.running import (
    check_output,
    keeping_a_copy,
    long_work,
    print_json,
)
from polopt.files.text import write_atomically
from polopt.runtime.errors import ModelError

# Enough for `estimate` to give waits to a few percent.
_BUSY_PERIODS = 100_000
_RECORDS = 100_000


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ModelError(f"--percentiles takes numbers such as 90,99.9, got {text!r}") from None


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
    percentiles: Annotated[
        str | None,
        typer.Option(metavar="P,...", help="Percentiles of the wait, with intervals: 90,99.9."),
    ] = None,
    histogram: Annotated[
        bool, typer.Option("--histogram", help="Add each queue's histogram of waits to the JSON.")
    ] = False,
    busy_log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write busy periods, as `polopt estimate` reads them."),
    ] = None,
    records: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write the first customers as a log: --customers of them, or else 100,000 or "
            "a whole replay.",
        ),
    ] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Simulate waits, percentiles and losses, with intervals."""
    from polopt.files.logs.keys import table_bytes
    from polopt.files.tables.writing import write_grid
    from polopt.report import terminal
    from polopt.system.logs import MOST_ROWS

    model = polopt.load(path)
    for output in filter(None, (busy_log, records)):
        check_output(output, ".csv")
    rows = min(customers or (MOST_ROWS if getattr(model, "log", None) else _RECORDS), MOST_ROWS)
    with long_work(scheduler) as work:
        result = polopt.simulate(
            model,
            customers,
            seed,
            precision=precision,
            percentiles=None if percentiles is None else _numbers(percentiles),
            histogram=histogram,
            busy_periods=_BUSY_PERIODS if busy_log else None,
            records=rows if records else None,
            **work,
        )
    if busy_log is not None:
        periods = result.details["busy_periods"]
        pairs = zip(periods["starters"], periods["lengths"].tolist(), strict=True)
        with keeping_a_copy(busy_log):
            write_grid(busy_log, [("queue", "length"), *pairs])
        terminal.remark(f"Wrote {len(periods['lengths']):,} busy periods to {busy_log}.")
    if records is not None and (table := result.records) is not None:
        columns = {str(name): column.to_numpy() for name, column in table.items()}
        columns["server"] = table["server"].to_numpy(object, na_value=None)
        with keeping_a_copy(records):
            write_atomically(records, table_bytes(columns))
        terminal.remark(f"Wrote {len(table):,} customers to {records}.")
    print_json(result.to_dict()) if as_json else terminal.show(result_page(result, model), details)
