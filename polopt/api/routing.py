"""Which proposer answers a goal. A setting that it would ignore is refused."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from polopt.advice.advice import Advice
from polopt.advice.loop.run import advise
from polopt.advice.options import Options
from polopt.advice.scoring.score import Scorer
from polopt.api.kinds import KINDS, loaded
from polopt.api.policy_routing import policy_optimiser
from polopt.runtime.errors import ModelError
from polopt.search.proposer import SearchProposer
from polopt.search.report import search_report
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem

if TYPE_CHECKING:
    from polopt.region.convex.cost import Constraints, CostFunction


def optimiser_for(
    model: Model, scorer: Scorer, cost: CostFunction | None, constraints: Constraints | None
) -> Callable[[Options], Advice]:
    """Return the function that advises on this model, once it is told how to run."""
    if isinstance(model, PrioritySystem):
        optimiser = policy_optimiser(model, scorer, cost, constraints)
        if optimiser is not None:
            return optimiser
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
    return partial(advise, model, scorer, SearchProposer, search_report)
