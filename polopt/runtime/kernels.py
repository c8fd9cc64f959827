"""How kernels are compiled: by numba, cached on disk where a folder can be written.

None uses fast math: with it, fresh and cached code round differently, so that a resumed study or
a cluster would not repeat the first run.

The cache and the notice of compiling rest on private parts of numba. Where a version lacks one,
the kernels are compiled afresh in each process, which is slower to start and otherwise the same.
"""

import hashlib
import inspect
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

_log = logging.getLogger("polopt")


class _CompileNotice:
    """Says once why the first run is slow."""

    def __init__(self) -> None:
        self.cached = True
        self._said = False
        self.callbacks: list[Callable[[], None]] = []

    def on_start(self, started: Any) -> None:
        """numba calls this for everyone's functions, and one made by `exec` has no module."""
        if not str(getattr(started.data.get("dispatcher"), "__module__", "")).startswith("polopt."):
            return
        for callback in tuple(self.callbacks):
            callback()
        if self._said:
            return
        self._said = True
        later = (
            "later runs start at once"
            if self.cached
            else "the result cannot be kept, so set NUMBA_CACHE_DIR to a folder that can be written"
        )
        _log.warning("polopt is compiling its code, which takes up to a minute; %s.", later)

    def on_end(self, ended: Any) -> None:
        """Nothing more to say."""


_notice = _CompileNotice()
with suppress(ImportError, AttributeError):
    from numba.core import event

    _hooks = {"on_start": _notice.on_start, "on_end": _notice.on_end}
    event.register("numba:compile", type("Notice", (event.Listener,), _hooks)())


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
    return inspect.getsource(sys.modules[module]).encode()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _ingredients(function: Callable[..., object], seen: set[object]) -> Iterator[bytes]:
    """What is compiled into a kernel: its file, the constants that it names, and its callees'."""
    seen.add(function)
    yield _source(function.__module__)
    names = list(_names_in(function.__code__))
    scope = function.__globals__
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


def _keep_on_disk(compiled: Any, function: Callable[..., object]) -> None:
    """numba looks only at a kernel's own file, so after an upgrade it could serve stale callees.
    A digest of all that is compiled into the kernel is therefore added to numba's key."""
    from numba.core.caching import FunctionCache, NullCache
    from numba.core.runtime import rtsys

    _source(function.__module__)  # a frozen program has none
    disk = FunctionCache(function)
    own_key = disk._index_key
    if not isinstance(compiled._cache, NullCache):
        raise TypeError("this numba keeps its cache elsewhere")

    def index_key(*arguments: object) -> tuple[object, str]:
        ingredients = (_source(__name__), *_ingredients(function, set()))
        return own_key(*arguments), hashlib.sha256(b"\0".join(ingredients)).hexdigest()

    def load_index(own: Callable[[], object] = disk._cache_file._load_index) -> object:
        try:
            return own()
        except (AttributeError, ImportError, EOFError, pickle.UnpicklingError):
            return {}  # it is damaged, or another version wrote it and named a type that is gone

    def load_overload(signature: object, context: object) -> object:
        """numba's own first imports all that it needs to compile, and much of SciPy with it."""
        start_runtime(context)
        with suppress(OSError):
            return load(signature, context)
        return None

    start_runtime = rtsys.initialize
    load = disk._load_overload
    disk._index_key, disk._cache_file._load_index, compiled._cache = index_key, load_index, disk
    disk.load_overload = load_overload


def _compile(function: F, **options: bool) -> F:
    options |= _known(no_cfunc_wrapper=True)
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    try:
        _keep_on_disk(compiled, function)
    except Exception:  # no folder can be written, there is no source, or numba has changed
        _notice.cached = False
    return cast(F, compiled)


def _known(**options: bool) -> dict[str, bool]:
    """Those of numba's private options that this version has. They only gain speed."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def kernel(function: F) -> F:
    """Compile numerical code that may allocate arrays."""
    return _compile(function)


def tight_kernel(function: F) -> F:
    """Compile code that allocates nothing, without numba's reference counts on its arrays."""
    return _compile(function, **_known(_nrt=False))


def _for_kernels(function: F, **options: bool) -> F:
    """With no wrapper and no cache of its own, which compiles much faster. Called from Python, it
    runs as plain Python."""
    function.py_func = function  # type: ignore[attr-defined]  # so that `_ingredients` follows it
    options = _known(_nrt=False, no_cfunc_wrapper=True, **options)
    compiling = register_jitable(error_model="numpy", **options)
    return cast(F, compiling(function))


def inner_kernel(function: F) -> F:
    """Compile code that allocates nothing, and that only kernels call."""
    return _for_kernels(function)


def inline_kernel(function: F) -> F:
    """Compile a few such lines into their caller's loop."""
    return _for_kernels(function, forceinline=True)


def rare_kernel(function: F) -> F:
    """Keep code that seldom runs out of its callers, which would each compile a copy of it."""
    return _for_kernels(function, forceinline=False)
