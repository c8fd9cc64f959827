"""The fewest servers that meet the caps: the loop, run for each count that is in question."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import optuna

from polopt.advice.advice import Advice
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.run import Loop
from polopt.advice.losses import staffing_remarks
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, TIME
from polopt.advice.policy import Staffing
from polopt.analytic.priority.presence import Presence
from polopt.arrays.classes import Classes
from polopt.simulation.replay import work_over_capacity
from polopt.system.logs import MOST_SERVERS
from polopt.system.priority import PrioritySystem

_SPARE_SERVERS = 30  # with twice the load and this many more, nobody waits


def _fewest_for_the_work(classes: Classes, most: int) -> int:
    def carries(servers: int) -> bool:
        return work_over_capacity(replace(classes, servers=servers)) < 1

    return least_passing(range(1, most + 1), carries, 1) or most


def server_range(classes: Classes) -> range:
    """From the fewest that can carry the traffic, to so many that more cannot help."""
    loads = classes.loads
    sources = classes.sources
    at_once = Presence(classes).servers_for_no_wait()
    at_once += (classes.batch_dispersion * sources.timed).sum()
    most = 2 * loads.sum() + at_once + _SPARE_SERVERS * classes.batch_dispersion.max()
    fewest = math.floor(loads[~(sources.windowed | classes.lossy)].sum() * (1 + 1e-12)) + 1
    if replay := sources.replay:  # its waits are finite on any number, so caps on all may decide
        most += replay.most_at_once() + classes.servers * bool(replay.timetable)
        capped = {int(queue) for queues in classes.stakes.capped.values() for queue in queues}
        is_guarded = len(capped) == classes.active.sum()
        fewest = 1 if is_guarded else _fewest_for_the_work(classes, math.ceil(most))
    return range(min(fewest, MOST_SERVERS), min(math.ceil(most), MOST_SERVERS) + 1)


def least_passing(counts: range, passes: Callable[[int], bool], guess: int) -> int | None:
    """The least of `counts` that passes, if any does: by ever longer steps from a guess, and then
    by bisection. More servers are taken to do no harm."""
    failing = counts[0] - 1
    passing = counts[-1] + 1
    step = 1
    count = guess
    while passing - failing > 1:
        failing, passing = (failing, count) if passes(count) else (count, passing)
        if failing in counts and passing in counts:
            count = (failing + passing) // 2
        else:
            count = (
                max(passing - step, counts[0])
                if passing in counts
                else min(failing + step, counts[-1])
            )
            step *= 2
    return passing if passing in counts else None


def advise_servers(
    model: PrioritySystem,
    proposer_for: Callable[[PrioritySystem, Options], Proposer[Any]],
    options: Options,
) -> Advice:
    """The advice at the fewest servers, with how many FCFS would need.

    Each count has a study of its own, and the user's gets the trials of the one that is advised.
    """

    @cache
    def loop(base: PrioritySystem, servers: int) -> Loop[Any]:
        staffed = base if servers == base.peak_servers else base.with_servers(servers)
        own = replace(options, study=optuna.create_study(directions=options.study.directions))
        return Loop(model, proposer_for(staffed, own), own)

    def fewest(base: PrioritySystem) -> int | None:
        def confirmed(servers: int) -> bool:
            """A run that had no time to settle is no better a guide than the surrogate."""
            own = loop(base, servers)
            if time.monotonic() < options.stop_at(TIME.proposing):
                evidence = own.choice.race.evidence[own.choice.design]
                if all(run.is_settled for run in evidence.runs) or not evidence.score.passes:
                    return evidence.score.passes
            return own.proposer.can_meet_caps()

        first = model.peak_servers if model.log and model.peak_servers in counts else counts[0]
        guess = least_passing(counts, lambda n: loop(base, n).proposer.can_meet_caps(), first)
        return least_passing(counts, confirmed, guess or counts[-1])

    def violation(servers: int) -> float:
        own = loop(model, servers).proposer
        return math.nan if own.present is None else own.surrogate.score(own.present).violation

    def nearest() -> int:
        """Where no number is enough: today's, or the fewest more that do all that servers can."""
        more = range(model.peak_servers, max(counts[-1], model.peak_servers) + 1)
        least = violation(more[-1]) * (1 + CHANGE.worth_telling)
        return least_passing(more, lambda n: 0 < violation(n) <= least, more[0]) or more[-1]

    present = loop(model, model.peak_servers)
    counts = server_range(model.to_arrays().scaled(present.proposer.surrogate.scorer.loads[-1]))
    fcfs = model.with_policy(policy="fcfs", goal={"vary": "servers"})
    try:
        servers = fewest(model)
        is_fcfs = model.policy == "fcfs" and model.decisions() == ("servers",)
        staffing = Staffing(model.peak_servers, servers, servers if is_fcfs else fewest(fcfs))
        advised = servers or nearest()
    except KeyboardInterrupt:
        raise present.interrupted() from None
    advice = loop(model, advised).advice()
    if advice.study and not options.study.trials:
        options.study.add_trials(advice.study.trials)
    policy = advice.policy and replace(advice.policy, staffing=staffing)
    warnings = advice.warnings
    if servers and servers - 1 in counts:
        fewer = loop(model, servers - 1).proposer.surrogate
        warnings += tuple(staffing_remarks(model.names, fewer.scorer, fewer.scored))
    return replace(advice, policy=policy, warnings=warnings, study=options.study)
