"""The `polopt` command. Heavy libraries are imported inside the commands, so that help is quick."""

from __future__ import annotations

import atexit
import gc
import sys
from enum import StrEnum
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

import polopt
from polopt.cli import options
from polopt.cli.options import Customers, Json, Method, ModelFile, Scheduler, Seed
from polopt.cli.running import (
    check_output,
    interruptible,
    keeping_a_copy,
    long_work,
    print_json,
)
from polopt.files.text import write_atomically
from polopt.system.errors import ModelError

BAD_INPUT, INFEASIBLE, INTERRUPTED = 2, 3, 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 2 bad input, 3 no feasible design, 130 interrupted.",
)


class Kind(StrEnum):
    POLLING = "polling"
    PRIORITY = "priority"
    MSTP = "mstp"
    TOKEN_RING = "token-ring"
    TIMED_TOKEN = "timed-token"


def _show_version(asked: bool) -> None:
    if asked:
        print(f"polopt {polopt.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """What to set on a shared server: service limits, buffers, polling order, priority rule.

    Start with `polopt init`, then `polopt optimize model.toml`.
    """


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path(
        "model.toml"
    ),
    kind: Annotated[Kind, typer.Option(help="The kind of system.")] = Kind.POLLING,
    as_json: Json = False,
) -> None:
    """Write a commented starter model."""
    path = path / "model.toml" if path.is_dir() else path
    if path.exists():
        raise ModelError(f"{path}: it already exists, and is left as it is; give another name")
    check_output(path, ".toml")
    write_atomically(
        path, resources.files("polopt.files").joinpath(f"starters/{kind}.toml").read_bytes()
    )
    if as_json:
        print_json({"path": str(path), "kind": kind, "warnings": []})
    else:
        print(f"Wrote {path}. Edit it, or try it as it is: polopt optimize {path}")


@app.command()
def evaluate(
    path: ModelFile,
    method: Method = None,
    compare: Annotated[
        bool,
        typer.Option("--compare", help="Show every method that applies, next to a simulation."),
    ] = False,
    customers: Customers = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Compute waits and losses analytically."""
    from polopt.report import terminal

    model = polopt.load(path)
    result = interruptible(lambda: polopt.evaluate(model, method))
    if not compare:
        print_json(result.to_dict()) if as_json else terminal.show_result(result, model.time_unit)
        return
    with long_work(None) as work:
        results = polopt.compare(model, customers, seed, progress=work["progress"])
    if as_json:
        print_json(result.to_dict() | {"compared": [each.to_dict() for each in results]})
    else:
        terminal.show_comparison(results, model.time_unit)


@app.command()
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


@app.command()
def optimize(
    path: ModelFile,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write best.toml, report.html and more here. Run again to resume."
        ),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(metavar="N", help="How many trials the study holds in the end.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Give the best answer found in about this time."),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For a priority policy: mix, accumulating or strict."),
    ] = None,
    sheet: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the advised settings as CSV or xlsx."),
    ] = None,
    customers: Customers = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Find the best settings, and confirm them by simulation."""
    from polopt.report import terminal

    model = polopt.load(path)
    if form is not None:
        model = model.replace(goal=model.goal.given() | {"form": form})
    if sheet is not None:
        check_output(sheet, ".csv", ".xlsx")
    try:
        with long_work(scheduler) as work:
            advice = polopt.optimize(
                model, trials, seed, customers=customers, time_limit=time_limit, out=out, **work
            )
        status = 0 if advice.feasible else INFEASIBLE
    except polopt.Interrupted as interruption:
        advice, status = interruption.advice, INTERRUPTED
    print_json(advice.to_dict()) if as_json else terminal.show_advice(advice)
    if status == INTERRUPTED:
        if out is not None:
            terminal.say("Run the same command again to resume.", errors=True)
        raise typer.Exit(status)
    if out is not None:
        terminal.say(f"Wrote {out / 'best.toml'} and {out / 'report.html'}.", errors=True)
    if sheet is not None:
        with keeping_a_copy(sheet):
            left_out = polopt.save(advice, sheet)
        without = f", without what a sheet cannot hold: {', '.join(left_out)}" if left_out else ""
        terminal.say(f"Wrote {sheet}{without}.", errors=True)
    raise typer.Exit(status)


@app.command()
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
    from polopt.files.grids import csv_text, write_grid
    from polopt.report import terminal
    from polopt.system.results import jsonable, printable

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


@app.command()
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
        str | None, typer.Option(metavar="HEADING", help="The log's column of lengths.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate waits from measured utilisations and busy periods."""
    from polopt.report import terminal

    shares = options.utilisations_from(utilisation)
    result = polopt.estimate(
        shares, log, moments=moments, count=count, discipline=discipline, column=column
    )
    print_json(result.to_dict()) if as_json else terminal.show_result(result, "")


@app.command("import")
def import_capture(
    capture: Annotated[
        Path,
        typer.Argument(
            help="pcap, pcapng, or tshark's export of the MS/TP fields.", readable=False
        ),
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="MODEL", help="The model file to write.")
    ],
    baud: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="The bus's baud rate, which a capture does not store."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn a BACnet MS/TP capture into a model."""
    from polopt.report import terminal

    check_output(out, ".toml", ".csv", ".xlsx")
    if out.exists() and capture.exists() and out.samefile(capture):
        raise ModelError(f"{out}: that is the capture itself; give the model another name")
    imported = polopt.import_capture(capture, baud=baud)
    with keeping_a_copy(out):
        polopt.save(imported.model, out)
    print_json(imported.to_dict()) if as_json else terminal.show_import(imported)
    terminal.say(f"Wrote {out}. Check its settings, then: polopt optimize {out}", errors=True)


def main() -> None:
    # numba's imports leave many objects and no garbage. Sweeping them, as they load and again at
    # exit, would take a fifth of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # A name that the terminal's code page lacks must not stop the output.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="polopt")
    except ModelError as error:
        from polopt.system.results import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
