"""Which proposer answers a goal. A setting that it would ignore is refused."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from polopt.advice.advice import Advice
from polopt.advice.loop.run import Loop
from polopt.advice.options import Options
from polopt.advice.scoring.score import Scorer
from polopt.api.kinds import KINDS, loaded
from polopt.api.policy_routing import policy_optimiser
from polopt.runtime.errors import ModelError
from polopt.search.proposer import SearchProposer
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

if TYPE_CHECKING:
    from polopt.region.convex.cost import Constraints, CostFunction


def optimiser_for(
    model: Model, scorer: Scorer, cost: CostFunction | None, constraints: Constraints | None
) -> Callable[[Options], Advice]:
    if isinstance(model, PrioritySystem) and (
        advise := policy_optimiser(model, scorer, cost, constraints)
    ):
        return advise
    if cost is not None or constraints is not None:
        raise ModelError(
            "`cost` and `constraints` are for choosing a priority policy; here use `objective`"
        )
    if model.goal.method or (model.goal.named_form and model.KIND != "priority"):
        name = "method" if model.goal.method else "form"
        raise ModelError(f"[optimize]: key {name!r}: it is for choosing a priority policy")
    return loaded(KINDS[model.KIND].optimiser)(model, scorer)


def search_optimiser(model: Model, scorer: Scorer) -> Callable[[Options], Advice]:
    """Return the usual optimiser: the loop, around the search over discrete designs."""
    return lambda options: Loop(model, SearchProposer(model, scorer, options), options).advice()
