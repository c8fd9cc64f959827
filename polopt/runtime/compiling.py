"""Compile two sets of kernels side by side, on a first run.

numba's compiler holds a lock, so the second set needs a process of its own. That process leaves
what it compiles in the cache on disk, where this one then finds it.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from polopt.runtime import kernels
from polopt.runtime.workers import Progress, usable_cores

_STAGE = "Compiling, on the first run only"
_RUN_THE_JOB = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "pickle.load(sys.stdin.buffer)()"
)


def _started(job: Callable[[], object]) -> subprocess.Popen[bytes] | None:
    """None where another process cannot help. This one then compiles it all, as it needs it."""
    if (
        usable_cores() == 1
        or not kernels.are_cached()
        or getattr(sys, "frozen", not sys.executable)
    ):
        return None
    with suppress(OSError), tempfile.TemporaryFile() as orders:
        orders.write(pickle.dumps(sys.path) + pickle.dumps(job))
        orders.seek(0)
        words = [sys.executable, "-P", "-c", _RUN_THE_JOB]
        silence = subprocess.DEVNULL
        return subprocess.Popen(words, stdin=orders, stdout=silence, stderr=silence)
    return None


@contextmanager
def compiling_beside(job: Callable[[], object] | None, report: Progress) -> Iterator[None]:
    """If the work inside has to compile, run `job` meanwhile, so that its kernels are cached too.

    The job must pickle. Nothing depends on its success, and it does not outlive the block.
    """
    processes: list[subprocess.Popen[bytes] | None] = []

    def start() -> None:
        if not processes:
            processes.append(_started(job) if job else None)
            report(_STAGE, 0, 2)

    try:
        with kernels.on_compiling(start):
            yield
        for process in filter(None, processes):
            report(_STAGE, 1, 2)
            process.wait()
    finally:
        for process in filter(None, processes):
            process.kill()
            process.wait()
