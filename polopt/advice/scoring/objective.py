"""The value of an objective, by its name or by the user's own function."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
    """Return the name under which an objective appears in tables and studies."""
    if isinstance(objective, str):
        return objective
    return getattr(objective, "__name__", "objective")


def _design_result(system: System, figures: Figures) -> DesignResult:
    """Return the figures as the `Result` that a user's function expects."""
    columns = wait_columns(figures.wait, system.active, figures.loss)
    columns["completion"] = np.where(system.active, figures.completion, math.nan)
    columns["late"] = np.where(system.stakes.deadline < math.inf, figures.late, math.nan)
    columns |= figures.spread or {}
    details = {**system.sizes(), "design": design_of(system)}
    cycle = Cycle(mean=figures.cycle)
    return DesignResult("search", "approximate", system.names, columns, cycle, (), details)


def _is_enough(result: Result, objectives: Sequence[Objective]) -> bool:
    """Return whether the objective functions find all that they ask for in this result."""
    try:
        with np.errstate(all="ignore"):
            for objective in objectives:
                if callable(objective):
                    objective(result)
    except (KeyError, AttributeError):
        return False
    except (ArithmeticError, ValueError):
        pass  # the figures are made up, so a function may well fail on their values
    return True


def what_is_read(objectives: Sequence[Objective], system: System) -> Reads:
    """Return the most that the objectives read of a result.

    Each function is called on made-up figures, with less and less withheld.
    """
    times = system.services + 1
    zeros = np.zeros(len(system.names))
    made_up = Figures(wait=times, loss=zeros, late=zeros, completion=times, cycle=1.0)
    with_design = _design_result(system, made_up)
    means_only = replace(with_design, details=system.sizes())
    if _is_enough(means_only, objectives):
        return "means"
    if _is_enough(with_design, objectives):
        return "design"
    return "spread"


def _by_function(function: Callable[[Result], float], system: System, figures: Figures) -> float:
    """Return the value of a user's function, which must be one number."""
    result = _design_result(system, figures)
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
    if not math.isnan(value):
        return float(value)
    if np.isfinite(figures.wait).all():
        raise ModelError("the objective function returned NaN, the wait of a queue with no traffic")
    return math.inf  # the NaN comes of arithmetic on an overloaded queue's infinite wait


def _stakes_as_served(system: System, figures: Figures) -> Stakes:
    """Return the stakes, with each endless source weighted by the rate at which it is served."""
    if figures.throughput is None or not system.sources.endless.any():
        return system.stakes
    served = np.maximum(figures.throughput, _STARVED * system.rates)
    return replace(system.stakes, rates=np.where(system.sources.endless, served, system.rates))


def objective_value(objective: Objective, system: System, figures: Figures) -> float:
    """Return the value of an objective, for a system with these figures."""
    if callable(objective):
        return _by_function(objective, system, figures)
    if objective in SETTING_OBJECTIVES:
        return system.sizes()[objective]
    if objective == "worst_response":
        return float((figures.completion / system.stakes.deadline).max())
    if objective == "mean_rotation":
        return figures.cycle
    stakes = _stakes_as_served(system, figures)
    if objective == "completion":
        return stakes.mean_completion(figures.completion)
    if objective == "period":
        return stakes.mean_period(system.sources.period)
    if objective == "late":
        return float(stakes.lateness(figures.late).max())
    return float(stakes.value(objective, figures.wait, figures.loss))
