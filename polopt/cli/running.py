"""What surrounds a command's one library call: the cluster, the progress bar, and the output."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import polopt
from polopt.files.text import check_writable, file_errors
from polopt.system.errors import ModelError


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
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
def long_work(scheduler: str | None) -> Iterator[dict[str, Any]]:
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
    from polopt.report.terminal import say

    if not path.is_file() or path.stat().st_size == 0:
        yield
        return
    names = (path.with_name(f"{path.name}.bak{number or ''}") for number in range(10**6))
    copy = next(name for name in names if not name.exists())
    with file_errors(copy, "written"):
        shutil.copy2(path, copy)
    try:
        yield
    finally:
        if copy.read_bytes() == path.read_bytes():
            copy.unlink()
        else:
            say(f"The earlier {path.name} is kept as {copy.name}.", errors=True)


def write_advice_sheet(advice: polopt.Advice, path: Path) -> None:
    from polopt.report.terminal import say

    model, note = advice.model, ""
    if isinstance(model, polopt.PrioritySystem) and model.mix:
        model = model.with_policy(order=advice.design["order"])
        note = ", with the best strict order: a sheet cannot hold a mix"
    with keeping_a_copy(path):
        left_out = polopt.save(model, path)
    if left_out:
        note += f", without what a sheet cannot hold: {', '.join(left_out)}"
    say(f"Wrote {path}{note}.", errors=True)
