"""What surrounds a command's one library call: the cluster, the progress bar, and the output."""

from __future__ import annotations

import json
import shutil
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypedDict, TypeVar

from polopt.files.text import check_writable, file_errors, write_atomically
from polopt.runtime.errors import ModelError
from polopt.runtime.workers import Progress, result_of

T = TypeVar("T")

OUTPUT_LOST = 1
BAD_INPUT = 2
INFEASIBLE = 3
INTERRUPTED = 130


class Work(TypedDict):
    executor: Executor | None
    progress: Progress | None


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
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
    """The `executor` and `progress` arguments of a library call."""
    from polopt.report.terminal import progress_bar

    with ExitStack() as stack:
        executor = stack.enter_context(_cluster(scheduler)) if scheduler else None
        yield {"executor": executor, "progress": stack.enter_context(progress_bar())}


def check_output(path: Path, *suffixes: str) -> None:
    if path.suffix.lower() not in suffixes:
        raise ModelError(f"{path}: the name must end in {' or '.join(suffixes)}")
    check_writable(path)


@contextmanager
def keeping_a_copy(path: Path) -> Iterator[None]:
    """If the work inside replaces a file with another, the old one stays beside it as .bak."""
    from polopt.report.terminal import remark

    if not path.is_file() or path.stat().st_size == 0:
        yield
        return
    names = (path.with_name(f"{path.name}.bak{number or ''}") for number in range(10**6))
    copy = next(name for name in names if not name.exists())
    with file_errors(path, "read"):
        earlier = path.read_bytes()
    write_atomically(copy, earlier)
    shutil.copymode(path, copy)
    try:
        yield
    except ModelError:  # writes are atomic, so the file is as it was
        copy.unlink()
        raise
    if path.read_bytes() == earlier:
        copy.unlink()
    else:
        remark(f"The earlier {path.name} is kept as {copy.name}.")


def interruptible(work: Callable[[], T]) -> T:
    """Compiled code does not see Ctrl-C, so it runs on a thread that the process can abandon."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result_of(outcome)
