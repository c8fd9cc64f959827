"""The fewest servers that meet the caps: the loop, run for each count that is in question."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import optuna

from polopt.advice import verdict
from polopt.advice.advice import Advice
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.report import Reporter
from polopt.advice.loop.run import Loop
from polopt.advice.losses import staffing_remarks
from polopt.advice.obstacles import obstacle
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, SUPPORT, TIME
from polopt.advice.policy import Staffing
from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import D
from polopt.analytic.priority.presence import Presence
from polopt.arrays.classes import Classes
from polopt.simulation.replay import work_over_capacity
from polopt.system.logs import MOST_SERVERS
from polopt.system.priority import PrioritySystem

_SPARE_SERVERS = 30  # with twice the load and this many more, nobody waits


class StaffingProposer(Proposer[D]):
    """A proposer for one number of servers, which can tell quickly whether that is enough."""

    @abstractmethod
    def can_meet_caps(self) -> bool:
        """Return whether a hurried search on the surrogate finds any feasible design."""


SearchFor = Callable[[PrioritySystem, Options], tuple[StaffingProposer[Any], Reporter[Any]]]
"""Gives the proposer and its reporter, for a model that has the number of servers in question."""


def least_passing(counts: range, passes: Callable[[int], bool], guess: int) -> int | None:
    """Return the least of `counts` that passes, if any does. More are taken to do no harm.

    It takes ever longer steps from the guess until the answer is enclosed, and then bisects.
    """
    failing = counts[0] - 1
    passing = counts[-1] + 1
    step = 1
    count = guess
    while passing - failing > 1:
        if passes(count):
            passing = count
        else:
            failing = count
        if failing in counts and passing in counts:
            count = (failing + passing) // 2
        elif passing in counts:
            count = max(passing - step, counts[0])
        else:
            count = min(failing + step, counts[-1])
        step *= 2
    return passing if passing in counts else None


def _fewest_for_a_log(classes: Classes, most: int) -> int:
    """Return the fewest servers that are worth trying on a replayed log.

    Its waits are finite on any number, so caps on every class may decide alone. Otherwise the
    servers must at least be able to do the log's work.
    """
    capped = {int(queue) for queues in classes.stakes.capped.values() for queue in queues}
    if len(capped) == classes.active.sum():
        return 1

    def does_the_work(servers: int) -> bool:
        return work_over_capacity(replace(classes, servers=servers)) < 1

    return least_passing(range(1, most + 1), does_the_work, 1) or most


def server_range(classes: Classes) -> range:
    """Return the counts from the fewest that carry the traffic, to where more cannot help."""
    loads = classes.loads
    sources = classes.sources
    at_once = Presence(classes).servers_for_no_wait()
    at_once += (classes.batch_dispersion * sources.timed).sum()  # timers may all fire together
    most = 2 * loads.sum() + at_once + _SPARE_SERVERS * classes.batch_dispersion.max()
    if sources.replay:
        added_by_log = sources.replay.most_at_once()
        if sources.replay.timetable:
            added_by_log += classes.servers
        most += added_by_log
        fewest = _fewest_for_a_log(classes, math.ceil(most))
    else:
        # Traffic that holds back or is lost cannot overload the servers.
        steady_load = loads[~(sources.windowed | classes.lossy)].sum()
        fewest = math.floor(steady_load * (1 + 1e-12)) + 1
    return range(min(fewest, MOST_SERVERS), min(math.ceil(most), MOST_SERVERS) + 1)


class _Attempt(NamedTuple):
    """The search at one number of servers."""

    proposer: StaffingProposer[Any]
    loop: Loop[Any]


class _ServerSearch:
    """Tries numbers of servers on a model. Gains are measured against `original`."""

    def __init__(
        self,
        original: PrioritySystem,
        model: PrioritySystem,
        search_for: SearchFor,
        options: Options,
    ) -> None:
        self._original = original
        self._model = model
        self._search_for = search_for
        self._options = options
        self._attempts: dict[int, _Attempt] = {}

    def at(self, servers: int) -> _Attempt:
        """Return the attempt at this number, which is made once and has a study of its own."""
        if servers not in self._attempts:
            model = self._model
            if servers != model.peak_servers:
                model = model.with_servers(servers)
            study = optuna.create_study(directions=self._options.study.directions)
            options = replace(self._options, study=study)
            proposer, reporter = self._search_for(model, options)
            loop = Loop(self._original, proposer, options, reporter)
            self._attempts[servers] = _Attempt(proposer, loop)
        return self._attempts[servers]

    def _passes(self, servers: int, design: object, score: Score) -> bool:
        """Return whether a design meets the caps, and not by losing more than today."""
        proposer = self.at(servers).proposer
        keeps_the_rule = self._model is self._original and design == proposer.present
        if keeps_the_rule and servers >= self._original.peak_servers:
            return score.meets_the_goal  # it can lose more than today only by chance
        return score.passes

    def _seems_enough(self, servers: int) -> bool:
        proposer = self.at(servers).proposer
        present = proposer.present
        if present is not None and self._passes(
            servers, present, proposer.surrogate.score(present)
        ):
            return True
        return proposer.can_meet_caps()

    def _is_enough(self, servers: int) -> bool:
        """Return whether the loop's choice meets the caps; once time is short, the surrogate's."""
        loop = self.at(servers).loop
        if time.monotonic() < self._options.stop_at(TIME.proposing):
            evidence = loop.choice.race.evidence[loop.choice.design]
            if not self._passes(servers, loop.choice.design, evidence.score):
                return False
            # A run that had no time to settle is no better a guide than the surrogate.
            if all(run.is_settled for run in evidence.runs):
                return True
        return self._seems_enough(servers)

    def fewest(self, counts: range) -> int | None:
        """Return the fewest servers that meet the caps. The surrogate gives the first guess."""
        today = self._original.peak_servers
        first = today if self._original.log and today in counts else counts[0]
        guess = least_passing(counts, self._seems_enough, first)
        return least_passing(counts, self._is_enough, guess or counts[-1])

    def dependable(self, fewest: int | None, counts: range) -> int | None:
        """Return the first number from `fewest` on that should also do for the next such log.

        The fewest that meet the caps on one log are often lucky. That matters where the log has
        waits, since the advice then claims its support. Today's number needs no such margin.
        """
        log = self._original.log
        if fewest is None or log is None or not log.has_waits:
            return fewest
        today = self._original.peak_servers
        for servers in range(fewest, fewest + SUPPORT.most_spares + 1):
            if servers not in counts or time.monotonic() > self._options.stop_at(TIME.proposing):
                break
            choice = self.at(servers).loop.choice
            is_risky = choice.race.evidence[choice.design].may_exceed_caps(1 + SUPPORT.overshoot)
            if (servers == today or not is_risky) and self._is_enough(servers):
                return servers
        return fewest

    def _violation(self, servers: int) -> float:
        proposer = self.at(servers).proposer
        if proposer.present is None:
            return math.nan
        return proposer.surrogate.score(proposer.present).violation

    def nearest(self, counts: range) -> int:
        """Where no number is enough, return the fewest from today's up that do all servers can."""
        today = self._original.peak_servers
        larger = range(today, max(counts[-1], today) + 1)
        least = self._violation(larger[-1]) * (1 + CHANGE.worth_telling)

        def does_all_it_can(servers: int) -> bool:
            return 0 < self._violation(servers) <= least

        return least_passing(larger, does_all_it_can, today) or larger[-1]


def advise_servers(model: PrioritySystem, search_for: SearchFor, options: Options) -> Advice:
    """Return the advice at the fewest servers, with how many FCFS would need.

    The user's study gets the trials of the count that is advised.
    """
    search = _ServerSearch(model, model, search_for, options)
    today = search.at(model.peak_servers)
    scorer = today.proposer.surrogate.scorer
    counts = server_range(model.to_arrays().scaled(scorer.loads[-1]))
    under_fcfs = model.with_policy(policy="fcfs", goal={"vary": "servers"})
    try:
        fewest = search.fewest(counts)
        servers = search.dependable(fewest, counts)
        if model.policy == "fcfs" and model.decisions() == ("servers",):
            fcfs_servers = servers
        else:
            fcfs_search = _ServerSearch(model, under_fcfs, search_for, options)
            fcfs_servers = fcfs_search.dependable(fcfs_search.fewest(counts), counts)
        advised_servers = servers or search.nearest(counts)
    except KeyboardInterrupt:
        raise today.loop.interrupted() from None
    advice = search.at(advised_servers).loop.advice()
    if advice.study and not options.study.trials:
        options.study.add_trials(advice.study.trials)
    staffing = Staffing(model.peak_servers, servers, fcfs_servers)
    if servers is None and not advice.feasible:
        assert isinstance(advice.model, PrioritySystem)
        words = obstacle(advice.model, advice.violations, scorer, most_servers=counts[-1])
        staffing = replace(staffing, obstacle=words)
        sentence = f"No number of servers meets the caps: {words}."
        reworded = verdict.in_words(advice, (), interrupted=False, why_impossible=sentence)
        advice = replace(advice, verdict=reworded)
    policy = advice.policy
    if policy is not None:
        policy = replace(policy, staffing=staffing)
    warnings = advice.warnings
    if servers and servers - 1 in counts:
        one_fewer = search.at(servers - 1).proposer.surrogate
        warnings += tuple(staffing_remarks(model.names, one_fewer.scorer, one_fewer.scored))
    notes = advice.notes
    if servers and fewest and servers > fewest:
        notes += (
            f"With {servers - fewest} fewer, the servers would meet the caps on this log, but too "
            "narrowly to be relied on for the next.",
        )
    return replace(advice, policy=policy, warnings=warnings, notes=notes, study=options.study)
