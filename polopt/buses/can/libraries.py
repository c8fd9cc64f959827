"""The optional libraries that read CAN's files."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from polopt.runtime.errors import ModelError

_PACKAGES = {"cantools": "cantools", "can": "python-can"}  # by the name of each one's module


@contextmanager
def using(module: str, what: str) -> Iterator[None]:
    """Check that a library is there to read `what`, and keep it from logging meanwhile.

    It would log each repeated identifier or odd frame, of which an import has warnings of its own.
    """
    try:
        import_module(module)
    except ImportError:
        remedy = "pip install 'polopt[can]'"
        raise ModelError(f"reading {what} needs {_PACKAGES[module]}: {remedy}") from None
    logger = logging.getLogger(module)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
