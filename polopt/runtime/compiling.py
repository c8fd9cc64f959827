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
# The second process reads two pickles from its input: this one's import path, and then the job.
_RUN_THE_JOB = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "pickle.load(sys.stdin.buffer)()"
)


def _start_process(job: Callable[[], object]) -> subprocess.Popen[bytes] | None:
    """Start another Python process on the job, or return None where that cannot help.

    This process then compiles it all, as it needs it.
    """
    is_frozen = getattr(sys, "frozen", not sys.executable)  # there is no interpreter to start
    if usable_cores() == 1 or not kernels.are_cached() or is_frozen:
        return None
    with suppress(OSError), tempfile.TemporaryFile() as pickles:
        pickles.write(pickle.dumps(sys.path) + pickle.dumps(job))
        pickles.seek(0)
        command = [sys.executable, "-P", "-c", _RUN_THE_JOB]
        silence = subprocess.DEVNULL
        return subprocess.Popen(command, stdin=pickles, stdout=silence, stderr=silence)
    return None


@contextmanager
def compiling_beside(job: Callable[[], object] | None, report: Progress) -> Iterator[None]:
    """If the work inside has to compile, run `job` meanwhile, so that its kernels are cached too.

    The job must pickle. Nothing depends on its success, and it does not outlive the block.
    """
    has_begun = False
    process: subprocess.Popen[bytes] | None = None

    def begin_once() -> None:
        nonlocal has_begun, process
        if has_begun:
            return
        has_begun = True
        if job is not None:
            process = _start_process(job)
        report(_STAGE, 0, 2)

    try:
        with kernels.on_compiling(begin_once):
            yield
        if process is not None:
            report(_STAGE, 1, 2)
            process.wait()
    finally:
        if process is not None:
            process.kill()
            process.wait()
