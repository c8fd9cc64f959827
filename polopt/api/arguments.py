"""Checks that the public functions share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from polopt.advice.claims import with_proofs
from polopt.api.kinds import result_page
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError, located
from polopt.system.model import Model, columns_read, source_of


def check_whole(name: str, value: object, least: int, most: float) -> None:
    """None passes: it asks for the default."""
    is_whole = (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and float(value).is_integer()
    )
    if value is not None and not (is_whole and least <= value <= most):  # type: ignore[operator]
        raise ModelError(
            f"{name} must be a whole number from {least} to {most:.0e}, got {value!r}".replace(
                "e+0", "e"
            ).replace("e+", "e")
        )


def check_between(name: str, value: object, most: float, meaning: str) -> None:
    """A number above 0 and below `most`, or None for the default."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (is_number and (0 < value < most or value == most == math.inf)):  # type: ignore[operator]
        raise ModelError(f"{name} is {meaning}, got {value!r}")


def check_run(customers: int | None, seed: int) -> None:
    check_whole("customers", customers, 1, 1e12)
    check_whole("seed", -1 if seed is None else seed, 0, 1e20)


@contextmanager
def about(model: Model) -> Iterator[None]:
    """Name the model's file in any error raised inside."""
    if not isinstance(model, Model):
        raise ModelError(f"a model is needed, got {model!r:.60}; read a file with polopt.load")
    source = source_of(model)
    with located(source and source.path):
        yield


def remarks_on(model: Model) -> tuple[str, ...]:
    """Warnings about the description, and about how its files were read."""
    source = source_of(model)
    return (*(source.notes if source else ()), *model.remarks())


def shown(result: Result, model: Model | None) -> Result:
    """The result, made to print in its model's terms."""
    return replace(result, lay_out=partial(result_page, model=model))


def finished(model: Model, system: System, result: Result) -> Result:
    """The result with all that the model has to add: its own figures, remarks and readings."""
    result = shown(with_proofs(system, result), model)
    remarks = (
        *remarks_on(model),
        *model.remarks_on_today(),
        *(model.fit.doubts if model.fit else ()),
    )
    return replace(model.annotate(result).warned(*remarks), read=columns_read(model))
