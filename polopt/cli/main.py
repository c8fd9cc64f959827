"""The `polopt` command: its subcommands, and how bad input ends it."""

from __future__ import annotations

import atexit
import gc
import sys
from typing import Annotated

import typer

import polopt
from polopt.cli.commands import estimate, evaluate, import_capture, init, optimize, simulate, sweep
from polopt.cli.running import (
    BAD_INPUT,
)
from polopt.runtime.errors import ModelError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 2 bad input, 3 no feasible design, 130 interrupted.",
)
app.command()(init.init)
app.command()(evaluate.evaluate)
app.command()(simulate.simulate)
app.command()(optimize.optimize)
app.command()(sweep.sweep)
app.command()(estimate.estimate)
app.command("import")(import_capture.import_capture)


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
        from polopt.arrays.results import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
