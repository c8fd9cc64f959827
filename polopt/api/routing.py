"""Which of the two optimisers answers a goal."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from polopt.advice.advice import Advice
from polopt.advice.options import Options
from polopt.advice.scoring.judging import Judge
from polopt.runtime.errors import ModelError
from polopt.search.optimize import Search
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

if TYPE_CHECKING:
    from polopt.region.convex.cost import Constraints, CostFunction

_SEARCHED = ("groups", "levels", "phases", "periods")


class Optimiser(Protocol):
    def run(self) -> Advice: ...


def _chooses_a_policy(model: PrioritySystem, judge: Judge) -> bool:
    varied = set(model.goal.vary or ("policy",))
    searched = [decision for decision in _SEARCHED if decision in varied]
    apart = {"policy", "servers"} | ({"order"} if varied & {"groups", "levels"} else set())
    if searched and (clash := sorted(varied & apart)):
        hint = '; vary "order" with them' if clash == ["policy"] and "order" not in apart else ""
        raise ModelError(f"[optimize]: key 'vary': {searched[0]} do not go with {clash[0]}{hint}")
    (first, *others) = judge.objectives
    return not searched and not (varied == {"order"} and (others or callable(first)))


def optimiser_for(
    model: Model, judge: Judge, cost: CostFunction | None, constraints: Constraints | None
) -> Callable[[Options], Optimiser]:
    """The region for a priority policy, order or number of servers, and else the search."""
    if isinstance(model, PrioritySystem) and _chooses_a_policy(model, judge):
        from polopt.region.optimize import PolicyChoice, brief_for

        brief = brief_for(model, judge, cost, constraints)
        return lambda options: PolicyChoice(model, brief, options)
    if cost is not None or constraints is not None:
        raise ModelError(
            "`cost` and `constraints` are for choosing a priority policy; here use `objective`"
        )
    if model.goal.method:
        raise ModelError("[optimize]: key 'method': it is for choosing a priority policy")
    return lambda options: Search(model, judge, options)
