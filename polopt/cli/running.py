"""What surrounds a command's one library call: the cluster, the progress bar, and the output."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, TypeVar

from polopt.files import text
from polopt.runtime.errors import ModelError
from polopt.runtime.workers import Progress, result_of

if TYPE_CHECKING:
    import pandas as pd

    from polopt.system.model import Model

T = TypeVar("T")

# The exit statuses.
OUTPUT_LOST = 1
BAD_INPUT = 2
INFEASIBLE = 3
INTERRUPTED = 130


class Work(TypedDict):
    """The keyword arguments that say where a library call runs, and who hears of its progress."""

    executor: Executor | None
    progress: Progress | None


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


def print_table_as_json(table: pd.DataFrame, models: Iterable[Model], **further: object) -> None:
    """Print a table's rows, what was read for its models, and each of its warnings once."""
    from polopt.arrays.results import jsonable
    from polopt.system.model import columns_read

    read = [asdict(column) for model in models for column in columns_read(model)]
    warnings = [text for text in table["warnings"].unique() if text]
    whole = {"rows": table.to_dict("records"), "read": read, "warnings": warnings}
    print_json(jsonable(whole) | further)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    """Connect to the Dask scheduler at this address, and provide an executor on its workers."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("--scheduler needs Dask: install polopt with its `dask` extra") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ModelError(
            f"--scheduler: no Dask scheduler answers at {address!r}: {error}"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=30)
        except TimeoutError:
            raise ModelError(
                f"--scheduler: {address!r} has no workers; start some with `dask worker`"
            ) from None
        yield client.get_executor(pure=False)


@contextmanager
def long_work(scheduler: str | None) -> Iterator[Work]:
    """Provide a progress bar for a library call, and a cluster if a `scheduler` is given."""
    from polopt.report.terminal import progress_bar

    with ExitStack() as stack:
        executor = None
        if scheduler:
            executor = stack.enter_context(_cluster(scheduler))
        progress = stack.enter_context(progress_bar())
        yield Work(executor=executor, progress=progress)


def check_output(path: Path, *suffixes: str) -> None:
    """Raise a `ModelError` unless the path has one of these suffixes and can be written."""
    if path.suffix.lower() not in suffixes:
        raise ModelError(f"{path}: the name must end in {' or '.join(suffixes)}")
    text.check_writable(path)


def keeping_a_copy(path: Path) -> AbstractContextManager[None]:
    """Keep the old file as .bak if the work inside changes it, and say so."""
    from polopt.report.terminal import remark

    def tell(copy: Path) -> None:
        remark(f"The earlier {path.name} is kept as {copy.name}.")

    return text.keeping_a_copy(path, tell)


def interruptible(work: Callable[[], T]) -> T:
    """Return the result of `work`, in a way that Ctrl-C can end.

    Compiled code does not see Ctrl-C, so it runs on a thread that the process can abandon.
    """
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result_of(outcome)
