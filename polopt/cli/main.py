"""The `polopt` command: its subcommands, and how bad input ends it."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import threading
from contextlib import suppress
from typing import Annotated, NoReturn, TextIO

import typer

import polopt
from polopt.cli.commands import estimate, evaluate, import_file, init, optimize, simulate, sweep
from polopt.cli.running import BAD_INPUT, INTERRUPTED, OUTPUT_LOST
from polopt.runtime.errors import ModelError

_COLLECT_AFTER = 100_000  # new objects; Python's default is 700

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 1 standard output closed or full, 2 bad input or a file not "
    "written, 3 no feasible design or a failed --check, 130 interrupted.",
)
app.command()(init.init)
app.command()(evaluate.evaluate)
app.command()(simulate.simulate)
app.command()(optimize.optimize)
app.command()(sweep.sweep)
app.command()(estimate.estimate)
app.command("import")(import_file.import_file)


def _show_version(is_requested: bool) -> None:
    if is_requested:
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


def _prepare_streams() -> None:
    """Make standard output and standard error safe to print to."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed before the start
            setattr(sys, name, io.StringIO())
        elif hasattr(stream, "reconfigure"):
            # A name that the terminal's code page lacks must not stop the output.
            stream.reconfigure(errors="replace")


def _abandon(stream: TextIO) -> None:
    """Send what a broken stream still holds nowhere, or Python would try again as it exits."""
    try:
        stream.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _fail(message: str, status: int) -> NoReturn:
    """Print an error, and exit with this status even if the output is broken."""
    from polopt.arrays.results import printable

    _abandon(sys.stdout)
    with suppress(OSError):
        # A question goes on in indented lines. Any other line break is a user's, and is escaped.
        lines = map(printable, message.split("\n  "))
        print("Error:", "\n  ".join(lines), file=sys.stderr)
    _abandon(sys.stderr)
    sys.exit(status)


def _leave_without_threads() -> None:
    """Exit at once if other threads still run, unless the output is captured, as in a test.

    Python would wait at its exit for a thread that is still compiling or simulating.
    """
    if sys.stdout is sys.__stdout__ and threading.active_count() > 1:
        sys.stderr.flush()
        os._exit(INTERRUPTED)


def _run() -> None:
    """Run the command, and flush its output while a failure to write can still be reported."""
    try:
        app(prog_name="polopt")
    except SystemExit as stop:
        sys.stdout.flush()
        if stop.code == INTERRUPTED:
            _leave_without_threads()
        raise


def main() -> None:
    """Run the command line, and turn each expected failure into a message and an exit status."""
    # numba's imports leave many objects and no garbage. Sweeping them, as they load and again at
    # exit, would take a fifth of a short command's time.
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)
    _prepare_streams()
    try:
        _run()
    except ModelError as error:
        _fail(str(error), BAD_INPUT)
    except MemoryError:
        _fail("there is not enough memory for this", BAD_INPUT)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        _abandon(sys.stdout)
        sys.exit(OUTPUT_LOST)
    except OSError as error:
        place = error.filename or "the output cannot be written"
        _fail(f"{place}: {error.strerror or error}", OUTPUT_LOST)
