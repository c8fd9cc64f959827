"""How kernels are compiled: by numba, cached on disk where a folder can be written.

None uses fast math: with it, fresh and cached code round differently, so that a resumed study or
a cluster would not repeat the first run.
"""

import hashlib
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import TypeVar, cast

import numba
from numba.core import caching, event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

_log = logging.getLogger("polopt")


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow."""

    def __init__(self) -> None:
        self.cached, self._said = True, False
        self.callbacks: list[Callable[[], None]] = []

    def on_start(self, started: event.Event) -> None:
        if not started.data["dispatcher"].__module__.startswith("polopt."):
            return
        for callback in tuple(self.callbacks):
            callback()
        if self._said:
            return
        self._said = True
        later = (
            "later runs start at once"
            if self.cached
            else "no cache folder can be written, so set NUMBA_CACHE_DIR to keep the result"
        )
        _log.warning("polopt is compiling its kernels, which takes up to a minute; %s.", later)

    def on_end(self, ended: event.Event) -> None:
        """Nothing more to say."""


_notice = _CompileNotice()
event.register("numba:compile", _notice)


def are_cached() -> bool:
    """Whether what is compiled can be kept on disk."""
    return _notice.cached


@contextmanager
def on_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Call back whenever a kernel starts to compile."""
    _notice.callbacks.append(callback)
    try:
        yield
    finally:
        _notice.callbacks.remove(callback)


@cache
def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _ingredients(function: Callable[..., object], seen: set[object]) -> Iterator[bytes]:
    """What is compiled into a kernel: its file, the constants that it names, and its callees'."""
    seen.add(function)
    yield _source(function.__module__)
    names, scope = list(_names_in(function.__code__)), function.__globals__
    values = [scope[name] for name in names if name in scope]
    for module in [each for each in values if isinstance(each, ModuleType)]:
        if module.__name__.startswith("polopt."):
            values += [getattr(module, name) for name in names if hasattr(module, name)]
    for value in values:
        callee = getattr(value, "py_func", None)
        if callee is not None and callee not in seen:
            yield from _ingredients(callee, seen)
        elif not callable(value) and not isinstance(value, ModuleType):
            yield value.tobytes() if hasattr(value, "tobytes") else repr(value).encode()


class _SourceKeyedCache(caching.FunctionCache):  # type: ignore[misc]
    """numba looks only at a kernel's own file, so after an upgrade it could serve stale callees."""

    def _index_key(self, signature: object, codegen: object) -> tuple[object, str]:
        ingredients = (_source(__name__), *_ingredients(self._py_func, set()))
        digest = hashlib.sha256(b"\0".join(ingredients)).hexdigest()
        return super()._index_key(signature, codegen), digest


def _compile(function: F, **options: bool) -> F:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    try:
        compiled._cache = _SourceKeyedCache(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        _notice.cached = False
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile numerical code that may allocate arrays."""
    return _compile(function)


def tight_kernel(function: F) -> F:
    """Compile code that allocates nothing, without numba's reference counts on its arrays."""
    return _compile(function, _nrt=False)


def _for_kernels(function: F, **options: bool) -> F:
    """With no wrapper and no cache of its own, which compiles much faster. Called from Python, it
    runs as plain Python."""
    function.py_func = function  # type: ignore[attr-defined]  # so that `_ingredients` follows it
    compiling = register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)
    return cast(F, compiling(function))


def inner_kernel(function: F) -> F:
    """Compile code that allocates nothing, and that only kernels call."""
    return _for_kernels(function)


def inline_kernel(function: F) -> F:
    """Compile a few such lines into their caller's loop."""
    return _for_kernels(function, forceinline=True)
