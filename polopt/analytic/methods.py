"""Pick a method for a system: the one named, or the first in its table that applies."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from polopt.analytic.method import Method
from polopt.analytic.polling.methods import METHODS as POLLING
from polopt.analytic.priority.methods import METHODS as PRIORITY
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError, unknown

AnyMethod = Method[Any]  # each table holds methods for its own kind of system

_TABLES: dict[type, tuple[AnyMethod, ...]] = {Ring: POLLING, Classes: PRIORITY}
# The methods that follow these in a table are the papers' own, and are used only by name.
_LAST_DEFAULTS = ("closure", "effective-scv")


def applicable(system: System) -> list[AnyMethod]:
    """Return every method whose assumptions the system meets, the best first."""
    return [method for method in _TABLES[type(system)] if not method.objection(system)]


def default_method(system: System) -> AnyMethod | None:
    """Return the best method that covers the system, or None where only the simulator does."""
    for method in _TABLES[type(system)]:
        if not method.objection(system):
            return method
        if method.name in _LAST_DEFAULTS:
            break
    return None


def why_uncovered(system: System) -> str | None:
    """Return the most general method's objection, or None if some default covers the system."""
    general = next(method for method in _TABLES[type(system)] if method.name in _LAST_DEFAULTS)
    objection = general.objection(system)
    if objection and default_method(system) is None:
        return objection
    return None


def completion_after(system: System, wait: Floats) -> Floats:
    """Return the mean completion of batches that are served without a break, given the mean wait.

    With W that wait, b the mean service and d = E[batch^2] / E[batch], a batch's first customer
    waits W - b (d - 1) / 2, and its last ends batch x b later. For single arrivals and geometric
    batches that is W + b, break or not.
    """
    services_to_go = system.batches - (system.batch_dispersion - 1) / 2
    return np.asarray(wait - system.lead_ins + system.services * services_to_go)


def _completed(system: System, result: Result) -> Result:
    """Add the part of a service that counts as waiting, and each completion that follows."""
    wait = result.wait + system.lead_ins
    # A geometric batch has d = 2 g - 1, and stays geometric as long as none of it is lost.
    memoryless = (system.batch_dispersion == 2 * system.batches - 1) & (result.loss == 0)
    follows_from_wait = (
        (system.batches == 1)
        | (memoryless & (system.servers == 1))
        | system.unbroken_batches()
        | (wait == math.inf)
    )
    completion = np.where(follows_from_wait, completion_after(system, wait), math.nan)
    if "completion" in result.columns:  # the method's own figures come first
        by_method = result.columns["completion"]
        completion = np.where(np.isnan(by_method), completion, by_method)
    return replace(result, columns={**result.columns, "wait": wait, "completion": completion})


def evaluate_by(method: AnyMethod, system: System) -> Result:
    """Return a method's result, with lead-ins and completions. Its assumptions are not checked."""
    return _completed(system, method.evaluate(system))


def method_called(system: System, name: str) -> AnyMethod:
    """Return the method of this name for the system's kind, whether or not it applies."""
    methods = {method.name: method for method in _TABLES[type(system)]}
    if name not in methods:
        raise ModelError(unknown("method for this kind of model,", name, methods))
    return methods[name]


def named_method(system: System, name: str) -> AnyMethod:
    """Return the method of this name, or refuse a system that breaks its assumptions."""
    method = method_called(system, name)
    if objection := method.objection(system):
        raise ModelError(
            f"method {name!r} assumes {objection}. Leave the method out to get one that covers "
            "this model, or use `simulate`"
        )
    return method
