"""Which proposer answers a priority model's goal. A setting that it would ignore is refused."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from polopt.advice.advice import Advice
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.run import Loop
from polopt.advice.loop.staffing import advise_servers
from polopt.advice.options import Options
from polopt.advice.scoring.score import Scorer
from polopt.runtime.errors import ModelError
from polopt.search.scheduler import SchedulerProposer
from polopt.system.decisions import DECISIONS, FORMS
from polopt.system.priority import PrioritySystem

if TYPE_CHECKING:
    from polopt.region.convex.cost import Constraints, CostFunction

_OF_A_POLICY = ("policy", "order", "servers")


def _check_goal(model: PrioritySystem) -> None:
    goal = model.goal
    varied = set(model.decisions())
    searched = sorted(varied.difference(_OF_A_POLICY))
    forms = [name for name in searched if DECISIONS[name].form]
    regrouped = [name for name in searched if name in ("groups", "levels")]
    apart = {"policy"} if searched else set()
    apart |= {"order", "servers"} if regrouped else set()
    apart |= {"order", *regrouped, *forms[1:]} if forms else set()
    if clash := sorted(varied & apart):
        first = (forms or regrouped or searched)[0]
        hint = '; vary "order" with them' if apart == {"policy"} else ""
        raise ModelError(f"[optimize]: key 'vary': {first} do not go with {clash[0]}{hint}")
    if goal.levels and "levels" not in varied:
        raise ModelError("[optimize]: key 'levels': it needs \"levels\" in 'vary'")
    heeded = "strict" if "order" in varied else model.searched_form()
    if goal.named_form not in (None, heeded) and "policy" not in varied:
        raise ModelError(f"[optimize]: key 'form': {goal.form!r} needs \"policy\" in 'vary'")
    for form, name in FORMS.items():
        key = DECISIONS[name].key
        replaces = varied & {"policy", "order", *regrouped, *forms} - {name}
        if replaces and (pins := [queue.name for queue in model.queues if key in queue.pin]):
            raise ModelError(
                f"queue {pins[0]!r}: key 'pin': {key} can be kept only under form = \"{form}\""
            )
    if forms and model.preemptive:
        raise ModelError(f"[optimize]: key 'form': {heeded!r} does not go with 'preemptive'")


def policy_optimiser(
    model: PrioritySystem,
    scorer: Scorer,
    cost: CostFunction | None,
    constraints: Constraints | None,
) -> Callable[[Options], Advice] | None:
    """The region proposes a policy or an order, and seeds the search for a scheduler's settings.

    None leaves the goal to the discrete search alone.
    """
    _check_goal(model)
    varied = set(model.decisions())
    is_searched = not varied <= set(_OF_A_POLICY)
    is_plain = not (model.searched_form() or "servers" in varied)
    if is_searched and (is_plain or cost or constraints or model.goal.method):
        return None
    from polopt.region.proposer import PolicyProposer, best_possible, request_for

    request = request_for(model, scorer, cost, constraints)

    def proposer_for(staffed: PrioritySystem, options: Options) -> Proposer[Any]:
        if set(staffed.decisions()) <= set(_OF_A_POLICY):
            return PolicyProposer(staffed, scorer, request, options)
        only_the_rule = set(staffed.decisions()) <= {*FORMS.values(), "servers"}
        best = best_possible(staffed, scorer, options) if only_the_rule else None
        return SchedulerProposer(staffed, scorer, options, best)

    def advise(options: Options) -> Advice:
        if "servers" in varied:
            return advise_servers(model, proposer_for, options)
        return Loop(model, proposer_for(model, options), options).advice()

    return advise
