"""Which of the two optimisers answers a goal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from polopt.advice.judging import Judge
from polopt.advice.options import Options
from polopt.runtime.errors import ModelError
from polopt.search.optimize import Search
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem


def optimiser_for(
    model: Model, judge: Judge, cost: Any, constraints: Any
) -> Callable[[Options], Any]:
    """The convex program for a priority policy, and the search for everything else."""
    varied = set(model.goal.vary or ("policy",))
    (first, *others) = judge.objectives
    convex = isinstance(model, PrioritySystem) and not varied & {"groups", "levels"}
    if isinstance(model, PrioritySystem) and not convex and varied & {"policy", "order"}:
        raise ModelError("[optimize]: key 'vary': groups and levels do not go with policy or order")
    if convex and (others or callable(first)):
        if "policy" in varied and model.goal.vary:
            raise ModelError(
                "a policy is chosen for one named objective or a convex `cost`; for two objectives "
                'or a function of the result, set vary = ["order"]'
            )
        convex = False
    if convex and isinstance(model, PrioritySystem):
        from polopt.region.cost import Cost
        from polopt.region.optimize import PolicyChoice

        return lambda options: PolicyChoice(model, judge, Cost(cost or first, constraints), options)
    if cost is not None or constraints is not None:
        raise ModelError(
            "`cost` and `constraints` are for choosing a priority policy; here use `objective`"
        )
    return lambda options: Search(model, judge, options)
