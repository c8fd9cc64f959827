"""Propose the timetable with the fewest server-hours, and the rule that needs the fewest."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polopt.advice.loop.proposer import Effort, Proposer
from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.scoring.predictors import ByRuns
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Surrogate
from polopt.arrays.classes import Rule
from polopt.arrays.logs import Timetable
from polopt.arrays.times import Ints
from polopt.search.timetables.caps import caps_of, loss_caps
from polopt.search.timetables.demand import Demand
from polopt.search.timetables.descent import CountDescent
from polopt.search.timetables.erlang import erlang_counts
from polopt.search.timetables.parameters import TIMETABLE
from polopt.search.timetables.redrawing import Pattern
from polopt.search.timetables.rules import RuleSearch, forms_to_search
from polopt.search.timetables.trials import TrialLog
from polopt.simulation.simulate import SHORT_RUN_CUSTOMERS
from polopt.system.priority import PrioritySystem
from polopt.system.repeats import repeat_length

# Where the loop's own figures break a cap, the intervals aim at these shares of it in turn.
_TIGHTER = (0.97, 0.93, 0.88, 0.8, 0.7, 0.55, 0.4, 0.2)
# Rules are compared on a redrawn log that is this share as long.
_FOR_RULES = 0.25
_STAGE = "Searching"


class Staffed(NamedTuple):
    """A design: the count of servers in each interval, and the rule."""

    counts: tuple[int, ...]
    rule: Rule

    @classmethod
    def of(cls, counts: Ints, rule: Rule) -> Staffed:
        return cls(tuple(counts.tolist()), rule)

    @property
    def servers(self) -> Ints:
        return np.array(self.counts)


class TimetableProposer(Proposer[Staffed]):
    """Starts from Erlang C, and corrects it on the log and on many more repeats like the log's.

    The loop ranks designs by their waits, which more servers always shorten. So there is one
    proposal, and today's servers compete here and not in the loop's race.

    Attributes
    ----------
    base, demand
        The model that the search starts from, and its traffic by interval.
    erlang_counts
        What Erlang C gives for each interval.
    fcfs
        The best design under first come, first served, once that has been found.
    held_out
        The counts that the first half of the log gives, and the second half as a trial, likewise.
    is_cut_short
        Whether the time limit ended the search.
    """

    def __init__(
        self, model: PrioritySystem, demand: Demand, scorer: Scorer, options: Options
    ) -> None:
        self.base = model
        self.demand = demand
        self._options = options
        self._growth = scorer.capped_loads[-1]
        self._caps = caps_of(demand.classes, scorer, demand.intervals)
        self._models_by_rule = {demand.classes.rule: model}
        predictor = ByRuns.like(model.to_arrays(), scorer.loads, SHORT_RUN_CUSTOMERS, options.seed)
        self.surrogate = Surrogate(
            lambda design: self.model(design).to_arrays(), scorer, predictor, options.workers
        )
        self.present = None
        self.pattern = Pattern(demand)
        # Today's loss is the log's, so only that is held to it. A log that is drawn from a profile
        # is no evidence about any one interval, and its clumps must not decide one.
        log_caps = [*self._caps, *loss_caps(demand.classes, scorer)]
        widening = self.pattern.dispersion if model.log is None else 1.0
        self.log_trial = TrialLog(demand, demand.replay, log_caps, options.seed, widening)
        self.erlang_counts = erlang_counts(demand, self._growth)
        self.fcfs: Staffed | None = None
        self.held_out: tuple[Ints, TrialLog] | None = None
        self.is_cut_short = False
        self._best = Staffed.of(self.erlang_counts, demand.classes.rule)
        self._descents_done = 0

    def _redrawn_trial(self, pattern: Pattern, share: float = 1.0) -> TrialLog:
        """Return a trial on more repeats like a pattern's, with this share of the usual length."""
        options = self._options
        customers: float = options.customers or TIMETABLE.customers
        if options.time_limit:
            customers = min(customers, TIMETABLE.customers_a_second * options.time_limit)
        replay = pattern.redrawn(share * customers, self._growth, options.seed)
        return TrialLog(self.demand, replay, self._caps, options.seed)

    def _trials_for(self, pattern: Pattern) -> list[TrialLog]:
        """Return the trials on a pattern's log, and on that log redrawn. The first is by interval.

        A burst that came once may come at any hour next time, as it does in the redrawn log. In the
        log itself it counts only overall.
        """
        on_log = replace(self.log_trial, replay=pattern.demand.replay)
        redrawn = self._redrawn_trial(pattern)
        if not pattern.bursts:
            return [on_log, redrawn]
        overall_caps = [cap._replace(by_interval=False) for cap in on_log.caps]
        by_interval = replace(on_log, replay=pattern.without_bursts())
        return [by_interval, replace(on_log, caps=overall_caps), redrawn]

    @cached_property
    def trials(self) -> list[TrialLog]:
        """The trials that the advised timetable must pass."""
        return self._trials_for(self.pattern)

    def _descent(self, rule: Rule, on_step: Callable[[Ints], None] | None = None) -> CountDescent:
        """Return the search for counts under a rule, which reports its progress at each step."""

        def report(counts: Ints) -> None:
            if on_step:
                on_step(counts)
            self._options.workers.report(_STAGE, self._descents_done, self._descents_in_all)

        self._descents_done += 1
        stop_at = self._options.stop_at(TIME.proposing)
        return CountDescent(self.trials, self.pattern.load, rule, stop_at, report)

    @property
    def _descents_in_all(self) -> int:
        """About how many there will be: today's rule, FCFS, each form, and half of the log."""
        return max(3 + len(forms_to_search(self.base)), self._descents_done)

    def _keep(self, counts: Ints) -> None:
        """Note the counts so far under the present rule, so that Ctrl-C loses none of the work."""
        self._best = Staffed.of(counts, self.demand.classes.rule)

    def _under_the_present_rule(self) -> None:
        """Search from Erlang's counts. Today's stay if they pass and have no more hours."""
        demand = self.demand
        descent = self._descent(demand.classes.rule, self._keep)
        # One who still waits when the last customer has come may be worth a server's while.
        follows_customers = np.roll(demand.needs_a_server, 1) & demand.is_open
        self._keep(descent.run(np.maximum(self.erlang_counts, follows_customers)))
        today = demand.steady_counts
        if today is None or today.sum() > sum(self._best.counts):
            return
        if not descent.culprits(today).any():
            self._keep(descent.lowered(today))

    def _under(self, model: PrioritySystem) -> Staffed:
        """Return the best counts under another model's rule."""
        rule = model.to_arrays().rule
        if rule == self._best.rule:
            return self._best
        self._models_by_rule.setdefault(rule, model)
        return Staffed.of(self._descent(rule).run(self._best.servers), rule)

    def _challenge(self, design: Staffed) -> None:
        """Make a design the best if its rule saves enough to be worth the change."""
        if sum(design.counts) < (1 - TIMETABLE.worth_a_new_rule) * sum(self._best.counts):
            self._best = design

    @property
    def _in_time(self) -> bool:
        return time.monotonic() < self._options.stop_at(TIME.proposing)

    def _search_rules(self) -> None:
        """Try each form of rule that the goal varies."""
        forms = forms_to_search(self.base)
        if not forms:
            return
        trial = self._redrawn_trial(self.pattern, _FOR_RULES)
        stop_at = self._options.stop_at(TIME.proposing)
        for form in forms:
            if self._in_time:
                search = RuleSearch(self.base, trial, self._best.servers, stop_at)
                self._challenge(self._under(search.best(form)))

    def _compare_with_fcfs(self, present: Staffed) -> None:
        """Find the counts for first come, first served, and advise that if it may be and wins."""
        if self.base.policy == "fcfs" or len(self.base.names) == 1:
            self.fcfs = present
        elif self._in_time:
            design = self._under(self.base.with_policy(policy="fcfs"))
            if not self._in_time:
                return
            self.fcfs = design
            if "policy" in self.base.decisions() and not self.base.goal.named_form:
                self._challenge(design)

    def _hold_out(self) -> None:
        """Design on the first half of the log alone, under the advised rule."""
        halves = None if self.base.log is None else self.demand.halves()
        if halves is None or not self._in_time:
            return
        early, late = halves
        pattern = Pattern(early)
        descent = self._descent(self._best.rule)
        descent = replace(descent, trials=self._trials_for(pattern), load=pattern.load)
        start = np.maximum(erlang_counts(early, self._growth), self.demand.needs_a_server)
        counts = descent.run(np.where(self.demand.is_open, start, 0))
        if self._in_time:
            self.held_out = (counts, replace(self.log_trial, replay=late.replay))

    def with_plenty(self, rule: Rule) -> Staffed:
        """Return the design with so many servers in every open interval that more cannot help."""
        return Staffed.of(self.log_trial.plenty, rule)

    def _made_to_pass(self, guide: Surrogate[Staffed], design: Staffed) -> Staffed:
        """Return the design with enough more servers to meet the caps as the loop reckons them.

        The loop has other random numbers, and speeds the log up for a `load_margin`. A cap that it
        finds out of reach is left as it is.
        """
        if guide.score(design).passes:
            return design
        best_possible = guide.score(self.with_plenty(design.rule))
        for share in _TIGHTER:
            score = guide.score(design)
            breaks_a_cap = ((score.caps > 0) & (best_possible.caps <= 0)).any()
            loses_more = score.extra_loss and not best_possible.extra_loss
            if not (breaks_a_cap or loses_more):
                break
            descent = replace(self._descent(design.rule), share=share)
            design = Staffed.of(descent.raised(design.servers), design.rule)
        return design

    def propose(self) -> None:
        self._options.workers.report(_STAGE, 0, self._descents_in_all)
        self._under_the_present_rule()
        present = self._best
        self._search_rules()
        self.is_cut_short = not self._in_time
        self._compare_with_fcfs(present)
        self._best = self._made_to_pass(self.surrogate, self._best)
        if self.fcfs:
            self.fcfs = self._made_to_pass(self.surrogate, self.fcfs)
        self._hold_out()

    def proposals(self) -> list[Staffed]:
        return [self._best]

    def improve(self, guide: Surrogate[Staffed], start: Staffed, stop_at: float) -> list[Staffed]:
        """Return `start` with more servers, if the final run showed that it breaks a cap."""
        if guide.with_margin(0).score(start).feasible:
            return []
        return [self._made_to_pass(guide, start)]

    def keeps_the_servers(self, design: Staffed) -> bool:
        """Return whether the design has today's servers."""
        today = self.demand.steady_counts
        return today is not None and np.array_equal(design.servers, today)

    def model(self, design: Staffed) -> PrioritySystem:
        model = self._models_by_rule[design.rule]
        if self.keeps_the_servers(design):
            return model
        intervals = self.demand.intervals
        repeat = intervals.repeat
        if model.profile is not None and model.repeat is not None:  # the two share one repeat
            repeat = model.repeat
        repeats = round(repeat_length(repeat, model.time_unit) / intervals.length)
        timetable = intervals.timetable(design.servers, repeats)
        is_a_change = np.diff(timetable.counts, prepend=-1) != 0
        steps = Timetable(timetable.times[is_a_change], timetable.counts[is_a_change])
        return model.replace(servers=steps, repeat=repeat)

    def effort(self, design: Staffed) -> Effort:
        """Return the servers in all, so that the loop takes the fewest that meet the caps."""
        return Effort(distance=sum(design.counts))
