"""Which proposer answers a priority model's goal. A setting that it would ignore is refused."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from polopt.advice.advice import Advice
from polopt.advice.loop.report import Reporter
from polopt.advice.loop.run import Loop
from polopt.advice.loop.staffing import StaffingProposer, advise_servers
from polopt.advice.options import Options
from polopt.advice.scoring.score import Scorer
from polopt.runtime.errors import ModelError
from polopt.search.report import scheduler_report
from polopt.search.scheduler import SchedulerProposer
from polopt.search.timetables.proposer import TimetableProposer
from polopt.search.timetables.report import timetable_report
from polopt.search.timetables.request import demand_for
from polopt.system.decisions import DECISIONS, FORMS
from polopt.system.priority import PrioritySystem

if TYPE_CHECKING:
    from polopt.region.convex.cost import Constraints, CostFunction

# The decisions that the achievable region settles. Any other needs the discrete search.
_OF_A_POLICY = frozenset({"policy", "order", "servers"})
_REGROUPINGS = frozenset({"groups", "levels"})


def _check_decisions_agree(varied: set[str]) -> None:
    """Refuse decisions that no one proposer can vary together."""
    searched = sorted(varied - _OF_A_POLICY)
    schedulers = [name for name in searched if DECISIONS[name].form]
    regroupings = [name for name in searched if name in _REGROUPINGS]
    excluded = set()
    if searched:
        excluded.add("policy")
    if regroupings:
        excluded |= {"order", "servers"}
    if schedulers:
        excluded |= {"order", *regroupings, *schedulers[1:]}
    clashes = sorted(varied & excluded)
    if clashes:
        first = (schedulers or regroupings or searched)[0]
        hint = '; vary "order" with them' if excluded == {"policy"} else ""
        raise ModelError(f"[optimize]: key 'vary': {first} do not go with {clashes[0]}{hint}")


def _check_pins(model: PrioritySystem, varied: set[str]) -> None:
    """Refuse a pin on a scheduler's setting, if the advice may replace that scheduler."""
    new_rules = {name for name in varied if DECISIONS[name].form}
    new_rules |= varied & {"policy", "order", *_REGROUPINGS}
    for form, name in FORMS.items():
        key = DECISIONS[name].key
        pinned = [queue.name for queue in model.queues if key in queue.pin]
        if pinned and new_rules - {name}:
            raise ModelError(
                f"queue {pinned[0]!r}: key 'pin': {key} can be kept only under form = \"{form}\""
            )


def _check_goal(model: PrioritySystem) -> None:
    """Refuse a goal that contradicts itself, or has a setting that would be ignored."""
    goal = model.goal
    varied = set(model.decisions()) - {"timetable"}  # it has checks of its own
    _check_decisions_agree(varied)
    if goal.levels and "levels" not in varied:
        raise ModelError("[optimize]: key 'levels': it needs \"levels\" in 'vary'")
    implied_form = "strict" if "order" in varied else model.searched_form()
    if goal.named_form not in (None, implied_form) and "policy" not in varied:
        raise ModelError(f"[optimize]: key 'form': {goal.form!r} needs \"policy\" in 'vary'")
    _check_pins(model, varied)
    if model.preemptive and any(DECISIONS[name].form for name in varied - _OF_A_POLICY):
        raise ModelError(f"[optimize]: key 'form': {implied_form!r} does not go with 'preemptive'")


def _timetable_optimiser(model: PrioritySystem, scorer: Scorer) -> Callable[[Options], Advice]:
    """Return the function that advises on the servers in each interval, and on any rule."""
    demand = demand_for(model, scorer)

    def advise(options: Options) -> Advice:
        proposer = TimetableProposer(model, demand, scorer, options)
        return Loop(model, proposer, options, partial(timetable_report, proposer)).advice()

    return advise


def policy_optimiser(
    model: PrioritySystem,
    scorer: Scorer,
    cost: CostFunction | None,
    constraints: Constraints | None,
) -> Callable[[Options], Advice] | None:
    """Return the function that advises on a priority model; None for a plain discrete search.

    The region proposes a policy or an order, and seeds the search for a scheduler's settings.
    """
    _check_goal(model)
    varied = set(model.decisions())
    if "timetable" in varied:
        if cost or constraints:
            raise ModelError("a timetable has the fewest server-hours: no `cost` or `constraints`")
        return _timetable_optimiser(model, scorer)
    is_searched = not varied <= _OF_A_POLICY
    is_plain = not (model.searched_form() or "servers" in varied)
    if is_searched and (is_plain or cost or constraints or model.goal.method):
        return None
    # The region needs cvxpy, which is slow to import.
    from polopt.region.findings import policy_report
    from polopt.region.proposer import PolicyProposer, best_possible, request_for

    request = request_for(model, scorer, cost, constraints)

    def search_for(
        staffed: PrioritySystem, options: Options
    ) -> tuple[StaffingProposer[Any], Reporter[Any]]:
        decisions = set(staffed.decisions())
        if decisions <= _OF_A_POLICY:
            policies = PolicyProposer(staffed, scorer, request, options)
            return policies, partial(policy_report, policies)
        varies_only_the_rule = decisions <= {*FORMS.values(), "servers"}
        best = best_possible(staffed, scorer, options) if varies_only_the_rule else None
        settings = SchedulerProposer(staffed, scorer, options, best)
        return settings, partial(scheduler_report, settings)

    def advise(options: Options) -> Advice:
        if "servers" in varied:
            return advise_servers(model, search_for, options)
        proposer, reporter = search_for(model, options)
        return Loop(model, proposer, options, reporter).advice()

    return advise
