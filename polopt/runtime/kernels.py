"""How kernels are compiled: by numba, cached on disk where a folder can be written.

None uses fast math: with it, fresh and cached code round differently, so that a resumed study or
a cluster would not repeat the first run.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_log = logging.getLogger("polopt")


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow."""

    cached = True
    _said = False

    def on_start(self, started: Any) -> None:
        if self._said or not started.data["dispatcher"].__module__.startswith("polopt."):
            return
        self._said = True
        later = (
            "later runs start at once"
            if self.cached
            else "no cache folder can be written, so set NUMBA_CACHE_DIR to keep the result"
        )
        _log.warning("polopt is compiling its kernels, which takes up to a minute; %s.", later)

    def on_end(self, ended: Any) -> None:
        """Nothing more to say."""


_notice = _CompileNotice()
event.register("numba:compile", _notice)


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        _notice.cached = False
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile numerical code that may allocate arrays."""
    return _compile(function)


def tight_kernel(function: F) -> F:
    """Compile code that allocates nothing, without numba's reference counts on its arrays."""
    return _compile(function, _nrt=False)


def inline_kernel(function: F) -> F:
    """Compile a few lines that belong inside their caller's loop."""
    return _compile(function, _nrt=False, forceinline=True)
