"""Where independent jobs run, and how their progress is reported."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from polopt.runtime.errors import ModelError

T = TypeVar("T")
Job = TypeVar("Job")

Progress = Callable[[str, int, int], None]
"""Called with the stage of the work, the steps done, and the steps in all."""

# Enough to keep a large cluster busy, and few enough that waiting jobs take little memory.
_JOBS_IN_FLIGHT = 256
# The longest that Ctrl-C goes unnoticed, in seconds.
_POLL = 0.1


def result_of(future: Future[T]) -> T:
    """Wait for a future and return its result.

    It waits in short steps, since on Windows Ctrl-C cannot end a wait that has no timeout.
    """
    while not future.done():
        with suppress(TimeoutError):
            future.exception(_POLL)
    return future.result(0)


def _stopped_error(error: BaseException) -> ModelError:
    return ModelError(
        f"the executor or its scheduler stopped before the work was done ({type(error).__name__}); "
        "start it again and rerun, which resumes a study that has a folder"
    )


def _submit(executor: Executor, function: Callable[[Job], T], job: Job) -> Future[T]:
    try:
        return executor.submit(function, job)
    except (RuntimeError, OSError) as error:  # it was shut down, or its connection was closed
        raise _stopped_error(error) from error


@dataclass(frozen=True)
class Workers:
    """An executor and a progress callback. Without an executor, jobs run in the caller."""

    executor: Executor | None = None
    progress: Progress | None = None

    def map(self, function: Callable[[Job], T], jobs: Iterable[Job]) -> Iterator[T]:
        """Yield the results in the order of the jobs, whichever worker ends first."""
        if self.executor is None:
            yield from map(function, jobs)
            return
        pending: deque[Future[T]] = deque()
        try:
            for job in jobs:
                pending.append(_submit(self.executor, function, job))
                # Hand on what is ready, and wait only when too many jobs are in flight.
                while pending and (len(pending) >= _JOBS_IN_FLIGHT or pending[0].done()):
                    yield result_of(pending.popleft())
            while pending:
                yield result_of(pending.popleft())
        except (CancelledError, BrokenExecutor) as error:
            raise _stopped_error(error) from error
        finally:
            for future in pending:
                future.cancel()

    def report(self, stage: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(stage, done, total)

    def quiet(self) -> Workers:
        """Return the same workers, which report no progress."""
        return replace(self, progress=None)


def usable_cores() -> int | None:
    """Return how many cores this process may use; None if the system does not say."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()


@contextmanager
def working(executor: Executor | None, progress: Progress | None) -> Iterator[Workers]:
    """Provide workers on `executor`, or else on a thread for each core.

    Threads run side by side, since the kernels release Python's lock.
    """
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures executor, got {executor!r}")
        yield Workers(executor, progress)
        return
    threads = ThreadPoolExecutor(usable_cores())
    try:
        yield Workers(threads, progress)
    finally:  # Ctrl-C does not wait for a kernel, which may be compiling
        threads.shutdown(wait=False, cancel_futures=True)
