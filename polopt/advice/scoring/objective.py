"""The value of an objective, by its name or by the user's own function."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, cast

import numpy as np

from polopt.advice.scoring.figures import Figures
from polopt.arrays.objectives import SETTING_OBJECTIVES, Stakes
from polopt.arrays.results import Cycle, Result, wait_columns
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError, listed
from polopt.system.design import Design, design_of

Objective = str | Callable[[Result], float]
Reads = Literal["means", "design", "spread"]
"""The most that an objective reads. Only a simulation has the spread of the waits for any model."""

# A source that is starved altogether still counts, with this share of its rate.
_STARVED = 1e-9


class DesignResult(Result):
    """What a user's objective function is given: a design's figures, and the `design` itself."""

    @property
    def design(self) -> Design:
        return cast(Design, self.details["design"])


def objective_name(objective: Objective) -> str:
    return objective if isinstance(objective, str) else getattr(objective, "__name__", "objective")


def _result(system: System, seen: Figures) -> DesignResult:
    columns = wait_columns(seen.wait, system.active, seen.loss)
    columns["completion"] = np.where(system.active, seen.completion, math.nan)
    columns["late"] = np.where(system.stakes.deadline < math.inf, seen.late, math.nan)
    columns |= seen.spread or {}
    details = {**system.sizes(), "design": design_of(system)}
    cycle = Cycle(mean=seen.cycle)
    return DesignResult("search", "approximate", system.names, columns, cycle, (), details)


def what_is_read(objectives: Sequence[Objective], system: System) -> Reads:
    """Found by calling each function on made-up figures, with less and less withheld."""
    times = system.services + 1
    none = np.zeros(len(system.names))
    means = _result(system, Figures(times, none, none, times, cycle=1.0))

    def is_enough(result: Result) -> bool:
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            try:
                for function in filter(callable, objectives):
                    function(result)
            except (KeyError, AttributeError):
                return False
        return True

    if is_enough(replace(means, details=system.sizes())):
        return "means"
    return "design" if is_enough(means) else "spread"


def _by_function(function: Callable[[Result], float], system: System, seen: Figures) -> float:
    result = _result(system, seen)
    try:
        value = function(result)
    except KeyError as error:
        raise ModelError(
            f"the objective function asked for {error}, and a search gives it only "
            f"{listed(list(result.columns), most=20)}, and a design of "
            f"{listed(list(result.design), most=20)}"
        ) from error
    if np.ndim(value) or isinstance(value, str) or value is None:
        raise ModelError(f"the objective function must return one number, got {value!r:.60}")
    if math.isnan(value) and np.isfinite(seen.wait).all():
        raise ModelError("the objective function returned NaN, the wait of a queue with no traffic")
    return math.inf if math.isnan(value) else float(value)


def _stakes(system: System, seen: Figures) -> Stakes:
    if seen.throughput is None or not system.sources.endless.any():
        return system.stakes
    served = np.maximum(seen.throughput, _STARVED * system.rates)
    return replace(system.stakes, rates=np.where(system.sources.endless, served, system.rates))


def objective_value(objective: Objective, system: System, seen: Figures) -> float:
    if callable(objective):
        return _by_function(objective, system, seen)
    if objective in SETTING_OBJECTIVES:
        return system.sizes()[objective]
    if objective == "worst_response":
        return float((seen.completion / system.stakes.deadline).max())
    if objective == "mean_rotation":
        return seen.cycle
    stakes = _stakes(system, seen)
    if objective == "completion":
        return stakes.mean_completion(seen.completion)
    if objective == "period":
        return stakes.mean_period(system.sources.period)
    if objective == "late":
        return float(stakes.lateness(seen.late).max())
    return float(stakes.value(objective, seen.wait, seen.loss))
