"""Pick a method for a system: the one named, or the first in its table that applies."""

from __future__ import annotations

from typing import Any

from polopt.analytic.method import Method
from polopt.analytic.polling.methods import METHODS as POLLING
from polopt.analytic.priority.methods import METHODS as PRIORITY
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.runtime.errors import ModelError, unknown


def _table(system: Ring | Classes) -> tuple[Method[Any], ...]:
    return POLLING if isinstance(system, Ring) else PRIORITY


def applicable(system: Ring | Classes) -> list[Method[Any]]:
    return [method for method in _table(system) if not method.objection(system)]


def evaluate(system: Ring | Classes, name: str | None = None) -> Result:
    """By the named method, which refuses a system outside its assumptions, or by the best."""
    if name is None:
        return next(each for each in _table(system) if not each.objection(system)).evaluate(system)
    methods = {method.name: method for method in _table(system)}
    if name not in methods:
        raise ModelError(unknown("method for this kind of model,", name, methods))
    if objection := methods[name].objection(system):
        raise ModelError(
            f"method {name!r} assumes {objection}. Leave the method out to get one that covers "
            "this model, or use `simulate`"
        )
    return methods[name].evaluate(system)
