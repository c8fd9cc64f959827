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
    """A listener to numba's compiler, which says once why the first run is slow."""

    def __init__(self) -> None:
        self.cached = True
        self.callbacks: list[Callable[[], None]] = []
        self._has_warned = False

    def on_start(self, compile_event: Any) -> None:
        """Run the callbacks and give the notice, if it is one of polopt's kernels that compiles."""
        # numba calls this for everyone's functions, and one made by `exec` has no module.
        dispatcher = compile_event.data.get("dispatcher")
        module = str(getattr(dispatcher, "__module__", ""))
        if not module.startswith("polopt."):
            return
        for callback in tuple(self.callbacks):
            callback()
        if self._has_warned:
            return
        self._has_warned = True
        if self.cached:
            outlook = "later runs start at once"
        else:
            outlook = (
                "the result cannot be kept, so set NUMBA_CACHE_DIR to a folder that can be written"
            )
        _log.warning("polopt is compiling its code, which takes up to a minute; %s.", outlook)

    def on_end(self, compile_event: object) -> None:
        """Do nothing. numba requires this method of every listener."""


_notice = _CompileNotice()
with suppress(ImportError, AttributeError):
    from numba.core import event

    # numba takes only a subclass of its own `Listener`, which a version may lack.
    _hooks = {"on_start": _notice.on_start, "on_end": _notice.on_end}
    _listener_class = type("Notice", (event.Listener,), _hooks)
    event.register("numba:compile", _listener_class())


def are_cached() -> bool:
    """Return whether what is compiled can be kept on disk."""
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
    """Yield the globals and attributes that code names, and those of the functions within it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _named_values(function: Callable[..., object]) -> list[object]:
    """Return the globals that a function names, and what it takes from polopt's modules by name."""
    names = list(_names_in(function.__code__))
    scope = function.__globals__
    values = [scope[name] for name in names if name in scope]
    modules = [value for value in values if isinstance(value, ModuleType)]
    for module in modules:
        if module.__name__.startswith("polopt."):
            values += [getattr(module, name) for name in names if hasattr(module, name)]
    return values


def _ingredients(function: Callable[..., object], visited: set[object]) -> Iterator[bytes]:
    """Yield what is compiled into a kernel: its file, the constants it names, and its callees'."""
    visited.add(function)
    yield _source(function.__module__)
    for value in _named_values(function):
        callee = getattr(value, "py_func", None)  # the Python function of another kernel
        is_constant = not callable(value) and not isinstance(value, ModuleType)
        if callee is not None and callee not in visited:
            yield from _ingredients(callee, visited)
        elif is_constant:
            # The repr of a long array leaves out its middle.
            yield value.tobytes() if hasattr(value, "tobytes") else repr(value).encode()


def _keep_on_disk(compiled: Any, function: Callable[..., object]) -> None:
    """Give a kernel numba's cache on disk, with three of the cache's methods replaced.

    It raises an exception where that cannot be done, and leaves the kernel without a cache.
    """
    from numba.core.caching import FunctionCache, NullCache
    from numba.core.runtime import rtsys

    # Whatever may be missing is fetched now, so that it fails here and not at the first call.
    _source(function.__module__)  # a frozen program has none
    disk_cache = FunctionCache(function)
    numba_index_key = disk_cache._index_key
    numba_load_index = disk_cache._cache_file._load_index
    numba_load_overload = disk_cache._load_overload
    start_runtime = rtsys.initialize
    if not isinstance(compiled._cache, NullCache):
        raise TypeError("this numba keeps its cache elsewhere")

    def index_key(*arguments: object) -> tuple[object, str]:
        """Return numba's key, with a digest of all that is compiled into the kernel.

        numba looks only at a kernel's own file, so after an upgrade it could serve stale callees.
        """
        ingredients = (_source(__name__), *_ingredients(function, set()))
        digest = hashlib.sha256(b"\0".join(ingredients)).hexdigest()
        return numba_index_key(*arguments), digest

    def load_index() -> object:
        """Return the cache's index, or an empty one if it cannot be read."""
        try:
            return numba_load_index()
        except (AttributeError, ImportError, EOFError, pickle.UnpicklingError):
            return {}  # it is damaged, or another version wrote it and named a type that is gone

    def load_overload(signature: object, context: object) -> object:
        """Return the cached code for a signature, or None.

        numba's own method first imports all that it needs to compile, and much of SciPy with it.
        """
        start_runtime(context)
        with suppress(OSError):
            return numba_load_overload(signature, context)
        return None

    disk_cache._index_key = index_key
    disk_cache._cache_file._load_index = load_index
    disk_cache.load_overload = load_overload
    compiled._cache = disk_cache


def _compile(function: F, **options: bool) -> F:
    """Return a kernel that Python can call. It compiles, or loads, at its first call."""
    options |= _supported(no_cfunc_wrapper=True)
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    try:
        _keep_on_disk(compiled, function)
    except Exception:  # no folder can be written, there is no source, or numba has changed
        _notice.cached = False
    return cast(F, compiled)


def _supported(**options: bool) -> dict[str, bool]:
    """Return those of numba's private options that this version has. They only gain speed."""
    target_options = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(target_options, name)}


def kernel(function: F) -> F:
    """Compile numerical code that may allocate arrays."""
    return _compile(function)


def tight_kernel(function: F) -> F:
    """Compile code that allocates nothing, without numba's reference counts on its arrays."""
    return _compile(function, **_supported(_nrt=False))


def _for_kernels(function: F, **options: bool) -> F:
    """Let kernels call a function. Called from Python, it runs as plain Python.

    It gets no wrapper and no cache of its own, which compiles much faster.
    """
    function.py_func = function  # type: ignore[attr-defined]  # so that `_ingredients` follows it
    options = _supported(_nrt=False, no_cfunc_wrapper=True, **options)
    register = register_jitable(error_model="numpy", **options)
    return cast(F, register(function))


def inner_kernel(function: F) -> F:
    """Compile code that allocates nothing, and that only kernels call."""
    return _for_kernels(function)


def inline_kernel(function: F) -> F:
    """Compile a few such lines into their caller's loop."""
    return _for_kernels(function, forceinline=True)


def rare_kernel(function: F) -> F:
    """Keep code that seldom runs out of its callers, which would each compile a copy of it."""
    return _for_kernels(function, forceinline=False)
