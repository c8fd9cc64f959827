"""Print results for a person. Users' text is shown as it is: never as markup or escape codes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from polopt.arrays.results import printable
from polopt.report.layout import BARS, WIDTH, Page
from polopt.runtime.workers import Progress

_TO_ASCII_BARS = str.maketrans(BARS, "_,-=+*%#")


def _console(*, errors: bool = False) -> Console:
    return Console(file=sys.stderr if errors else sys.stdout, highlight=False, soft_wrap=True)


def remark(text: str) -> None:
    """Print one line on standard error, beside the answer."""
    _console(errors=True).print(Text(printable(text)))


def show(page: Page, details: bool = False) -> None:
    """Print a page. Piped output has a fixed width, so that it does not depend on the window."""
    console = _console()
    width = min(console.width, WIDTH) if sys.stdout.isatty() else WIDTH
    lines = page.lines(details, width, hint="--details shows more.")
    if console.options.ascii_only:
        lines = [(text.translate(_TO_ASCII_BARS), style) for text, style in lines]
    console.print(Text("\n").join(Text(text, style) for text, style in lines))


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """Show a bar on standard error that clears itself, and yield the function that moves it.

    Yield None unless standard error is a terminal.
    """
    if not sys.stderr.isatty():
        yield None
        return
    import rich.progress

    with rich.progress.Progress(
        console=_console(errors=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Starting", total=None)

        def update(stage: str, done: float, total: float | None) -> None:
            bar.update(task, description=stage, completed=done, total=total)

        yield update
