"""`polopt simulate`: a model's simulated figures, and logs of the run."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import polopt
from polopt.api.kinds import result_page
from polopt.cli.importing import Opener, print_answer, show_answer, with_opener
from polopt.cli.options import Customers, Details, Json, ModelFile, NoControl, Scheduler, Seed
from polopt.cli.running import (
    check_output,
    keeping_a_copy,
    long_work,
    print_table_as_json,
)
from polopt.files.text import write_atomically
from polopt.runtime.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

    from polopt.system.model import Model

# Enough for `estimate` to give waits to a few percent.
_BUSY_PERIODS = 100_000
# How many customers are recorded, unless the user says so or a log is replayed.
_RECORDS = 100_000


def _parse_percentiles(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ModelError(f"--percentiles takes numbers such as 90,99.9, got {text!r}") from None


def _customers_to_record(customers: int | None, *, replays_log: bool) -> int:
    """Return how many rows --records writes: never more than polopt would read back."""
    from polopt.system.logs import MOST_ROWS

    if customers:
        return min(customers, MOST_ROWS)
    return MOST_ROWS if replays_log else min(_RECORDS, MOST_ROWS)


def _write_busy_periods(result: polopt.Result, path: Path) -> None:
    from polopt.files.tables.writing import write_grid
    from polopt.report import terminal

    periods = result.details["busy_periods"]
    rows = zip(periods["starters"], periods["lengths"].tolist(), strict=True)
    with keeping_a_copy(path):
        write_grid(path, [("queue", "length"), *rows])
    terminal.remark(f"Wrote {len(periods['lengths']):,} busy periods to {path}.")


def _write_records(table: pd.DataFrame, path: Path) -> None:
    from polopt.files.logs.keys import table_bytes
    from polopt.report import terminal

    columns = {str(name): column.to_numpy() for name, column in table.items()}
    # Someone who was not served has no server, and the others' numbers must stay whole.
    columns["server"] = table["server"].to_numpy(object, na_value=None)
    with keeping_a_copy(path):
        write_atomically(path, table_bytes(columns))
    terminal.remark(f"Wrote {len(table):,} customers to {path}.")


def _load_designs(paths: list[Path], opener: Opener) -> dict[str, Model]:
    """Return the model in each file, under its path. Any `--set` applies to them all."""
    for path in paths:
        if paths.count(path) > 1:
            raise ModelError(f"--against: {path} is given twice")
    return {str(path): opener.open(path).model for path in paths}


def _print_designs(
    table: pd.DataFrame, designs: dict[str, Model], *, details: bool, as_json: bool
) -> None:
    from polopt.report import terminal
    from polopt.report.designs import page

    if as_json:
        print_table_as_json(table, designs.values())
    else:
        terminal.show(page(table.to_dict("records"), designs), details)


@with_opener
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
    against: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="MODEL",
            readable=False,
            help="Show how another design differs, on the same random numbers. It may be repeated.",
        ),
    ] = None,
    uncontrolled: NoControl = False,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    details: Details = False,
    as_json: Json = False,
    *,
    opener: Opener,
) -> None:
    """Simulate waits, percentiles and losses, with intervals."""
    if against:
        for_one_model = (precision, percentiles, busy_log, records)
        if histogram or any(option is not None for option in for_one_model):
            raise ModelError(
                "--against compares mean waits and losses, so it does not go with --precision, "
                "--percentiles, --histogram, --busy-log or --records"
            )
        designs = _load_designs([path, *against], opener)
        with long_work(scheduler) as work:
            table = polopt.compare_designs(
                designs, customers, seed, control=not uncontrolled, **work
            )
        _print_designs(table, designs, details=details, as_json=as_json)
        return

    opened = opener.open(path)
    model = opened.model
    for output in (busy_log, records):
        if output is not None:
            check_output(output, ".csv")
    rows = _customers_to_record(customers, replays_log=bool(getattr(model, "log", None)))
    with long_work(scheduler) as work:
        result = polopt.simulate(
            model,
            customers,
            seed,
            precision=precision,
            percentiles=_parse_percentiles(percentiles),
            histogram=histogram,
            busy_periods=_BUSY_PERIODS if busy_log else None,
            records=rows if records else None,
            control=not uncontrolled,
            **work,
        )
    if busy_log is not None:
        _write_busy_periods(result, busy_log)
    if records is not None and result.records is not None:
        _write_records(result.records, records)
    if as_json:
        print_answer(result.to_dict(), opened)
    else:
        show_answer(result_page(result, model), opened, details)
