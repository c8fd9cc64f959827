"""What the public functions share: checks of their arguments, and the last touches to a result."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TypeGuard

from polopt.advice.claims import with_proofs
from polopt.api.kinds import result_page
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError, located
from polopt.runtime.remarks import caused_by
from polopt.system.fit import fit_of
from polopt.system.model import Model, columns_read, source_of

_MOST_CUSTOMERS = 1e12
_HIGHEST_SEED = 1e20


def _is_number(value: object) -> TypeGuard[float]:
    """Whether a value is a real number, of Python's or of NumPy's. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_whole(name: str, value: object, least: int, most: float) -> None:
    """Refuse all but a whole number in a range, or None, which asks for the default."""
    if value is None:
        return
    if _is_number(value) and float(value).is_integer() and least <= value <= most:
        return
    highest = f"{most:.0e}".replace("e+0", "e").replace("e+", "e")  # 1e7, and not 1e+07
    raise ModelError(f"{name} must be a whole number from {least} to {highest}, got {value!r}")


def check_between(name: str, value: object, most: float, meaning: str) -> None:
    """Refuse all but a number above 0 and below `most`, or None, which asks for the default.

    Where `most` is infinite, so may the number be.
    """
    if value is None:
        return
    if _is_number(value) and (0 < value < most or value == most == math.inf):
        return
    raise ModelError(f"{name} is {meaning}, got {value!r}")


def check_run(customers: int | None, seed: int) -> None:
    """Refuse a length or a seed that no simulation can take."""
    check_whole("customers", customers, 1, _MOST_CUSTOMERS)
    # A seed of None would ask NumPy for a run that cannot be repeated, so it is refused too.
    check_whole("seed", -1 if seed is None else seed, 0, _HIGHEST_SEED)


@contextmanager
def about(model: Model) -> Iterator[None]:
    """Check that this is a model, and name its file in any error that is raised inside."""
    if not isinstance(model, Model):
        raise ModelError(f"a model is needed, got {model!r:.60}; read a file with polopt.load")
    source = source_of(model)
    with located(source and source.path):
        yield


def remarks_on(model: Model) -> tuple[str, ...]:
    """Return the remarks on how a model's files were read, and on its description."""
    source = source_of(model)
    notes = source.notes if source else ()
    return (*caused_by("reading", notes), *caused_by("keys", model.remarks()))


def shown(result: Result, model: Model | None) -> Result:
    """Return the result, made to print in its model's terms."""
    return replace(result, lay_out=partial(result_page, model=model))


def finished(model: Model, system: System, result: Result) -> Result:
    """Return the result with all that its model adds: figures, remarks, and what was read."""
    result = shown(with_proofs(system, result), model)
    fit = fit_of(model)
    remarks = [*fit.remarks] if fit else []
    remarks += remarks_on(model)
    remarks += caused_by("keys", model.remarks_on_today())
    result = model.annotate(result).warned(*remarks)
    return replace(result, read=columns_read(model))
