"""A whole search: explore on the surrogate, confirm by simulation, and write the advice."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

from polopt.advice.advice import Advice, Interrupted
from polopt.advice.builder import Assessment, Proposal, advice_for
from polopt.advice.findings import Front, Gain, Step
from polopt.advice.opportunities import opportunities
from polopt.advice.options import Options
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.evidence import Evidence, compare, doubts, gather
from polopt.advice.scoring.judging import Judge, objective_name
from polopt.advice.scoring.prediction import Views, is_covered, predicted_views
from polopt.advice.scoring.scorers import ByMethod, ByRuns, Scorer, method_seconds
from polopt.advice.verdict import action_for, loss_cautions, rotation_cautions
from polopt.arrays.results import Result
from polopt.arrays.system import System
from polopt.runtime.compiling import compiling_beside
from polopt.runtime.errors import ModelError
from polopt.search.confirmation import Confirmation, run_length
from polopt.search.exploration import Budget, Exploration, default_budget
from polopt.search.front import confirmed_front, unconfirmed_front
from polopt.search.simplicity import MOST_FORGONE, unconfirmed
from polopt.search.spaces.groups import GroupSpace
from polopt.search.spaces.ring import RingSpace
from polopt.search.spaces.space import KEEP, Design, Space
from polopt.search.surrogate import Surrogate
from polopt.simulation.runs import FEWEST_GROUPS, Plan
from polopt.simulation.simulate import glance
from polopt.system.model import Model
from polopt.system.polling import RingModel
from polopt.system.priority import PrioritySystem

# Shares of a time limit, by which the seeds are ready and the exploring is over.
_SHARE_FOR_SEEDS, _SHARE_FOR_EXPLORING = 0.25, 0.5
# Writing the advice takes about this many of the analytic method's answers, and this share at most.
_ANSWERS_FOR_WRITING, _SHARE_FOR_WRITING = 8, 0.3
_EXPLORING_CUSTOMERS = 50_000
# After steps that need no search, the searched settings may stay if they add this little to them.
_NEARLY_NOTHING = 0.02
# Above this, a descent's allowance ends before it has tried every step.
_MANY_QUEUES = 100


def _space_for(model: Model, judge: Judge) -> Space:
    if isinstance(model, RingModel):
        return RingSpace(model, judge)
    assert isinstance(model, PrioritySystem)
    return GroupSpace(model, model.goal.vary or ("order",))


class Search:
    """One optimisation over a discrete space."""

    def __init__(self, model: Model, judge: Judge, options: Options) -> None:
        self._model, self._judge, self._options = model, judge, options
        self._steps = model.sure_gains()
        self._space = _space_for(self._steps[-1][1] if self._steps else model, judge)
        self._model_of = cache(self._space.model)
        self._seeds = self._space.seeds(options.deadline(_SHARE_FOR_SEEDS))
        self._check_objectives()
        self._surrogate = Surrogate(self._space, judge, self._scorer(), options.workers)
        self._exploration = Exploration(self._surrogate, self._seeds, options)
        writing = _ANSWERS_FOR_WRITING * method_seconds(len(self._space.names))
        self._deadline = max(options.deadline() - writing, options.deadline(1 - _SHARE_FOR_WRITING))
        baseline = model.to_arrays()
        self._confirmation = Confirmation(self._surrogate, baseline, options, self._deadline)

    def _check_objectives(self) -> None:
        sizes = self._space.system(self._seeds[0]).sizes()
        for name, setting in (("rotation", "a limit or a hold time"), ("total_buffer", "a buffer")):
            if name in self._judge.objectives and sizes[name] == math.inf:
                raise ModelError(
                    f"[optimize]: key 'objective': {name} needs {setting} at every queue, given "
                    "or varied"
                )

    def _scorer(self) -> Scorer:
        """Short runs where no method covers the designs. No method can tell phases apart."""
        space, options = self._space, self._options
        typical = [space.system(design) for design in (self._seeds[0], self._seeds[-1])]
        if all(map(is_covered, typical)) and not {"phase", "period"} & space.by_field.keys():
            return ByMethod.for_judge(typical[0], self._judge)
        # The runs' length is a time, so it is set by the seed that is busiest but stable.
        busiest = max(
            map(space.system, self._seeds) if "period" in space.by_field else typical[:1],
            key=lambda each: each.loads.sum() * (each.loads.sum() < each.servers),
        )
        customers = run_length(_EXPLORING_CUSTOMERS, len(space.names), options)
        return ByRuns.like(busiest, self._judge.loads, customers, options.seed)

    def run(self) -> Advice:
        warnings = self._doubts_about_the_space()
        try:
            warnings += self._explore()
            best, front = self._choose(warnings)
            if self._options.confirm:
                proposal = self._by_simulation(best, warnings, settle=front is None)
            else:
                proposal = self._by_surrogate(best, warnings)
            return advice_for(replace(proposal, front=front), self._options)
        except KeyboardInterrupt:
            warnings.append("Interrupted: this is the best so far, by the surrogate alone.")
            best = self._confirmation.best or self._exploration.shortlist()[0]
            best = self._surrogate.ranked([*filter(None, [self._space.current]), best])[0]
            proposal = replace(self._by_surrogate(best, warnings), interrupted=True)
            raise Interrupted(advice_for(proposal, self._options)) from None

    def _doubts_about_the_space(self) -> list[str]:
        space = self._space
        if len(space.names) > _MANY_QUEUES and len(space.knobs) > _MANY_QUEUES:
            return ["With so many queues descents are cut short; try more trials."]
        if space.knobs or space.varies_order or self._steps:
            return []
        if self._model.goal.vary == ("phases",):
            return ["Phases matter only between timers, and no timer is free to move."]
        return ["Every setting is pinned, so there was nothing to search."]

    def _explore(self) -> list[str]:
        space, options = self._space, self._options
        budget = Budget(options.trials) if options.trials else default_budget(self._surrogate)
        # The simulator compiles for the kind of system that it runs, however briefly it runs.
        trial_run = partial(
            glance, space.system(self._seeds[0]), Plan(0, 0.0, 0.0, 1, FEWEST_GROUPS)
        )
        needed_later = options.confirm and not self._surrogate.simulates
        with compiling_beside(trial_run if needed_later else None, options.workers.report):
            self._exploration.run(budget, options.deadline(_SHARE_FOR_EXPLORING))
        cut_short = options.time_limit and not self._exploration.is_done(budget)
        if cut_short and (space.knobs or space.varies_order):
            return [f"The time limit ended the search at trial {len(self._exploration.records)}."]
        return []

    def _choose(self, warnings: list[str]) -> tuple[Design, Front | None]:
        """The knee of the front if there is one, and otherwise the best design."""
        records, confirm = self._exploration.records, self._options.confirm
        if len(self._judge.objectives) == 2:
            if confirm:
                chosen = confirmed_front(records, self._surrogate, self._confirmation)
            else:
                chosen = unconfirmed_front(records, self._surrogate)
            if chosen is not None:
                return chosen
            warnings.append(
                "No front meets the caps, so this design serves the first objective alone."
            )
        shortlist = self._exploration.shortlist()
        if confirm:
            return self._confirmation.run(shortlist), None
        return unconfirmed(self._surrogate, shortlist[0], self._deadline), None

    def _assess(self, model: Model, system: System, result: Result, views: Views) -> Assessment:
        return Assessment(model, system, result, self._judge.violations(system, views))

    def _by_surrogate(self, best: Design, warnings: list[str]) -> Proposal:
        sides, values = [], []
        for model in (self._model, self._model_of(best)):
            system = model.to_arrays()
            views = predicted_views(system, self._judge)
            sides.append(self._assess(model, system, evaluation.evaluate(system), views))
            values.append(self._judge.outcome(system, views).values[0])
        gain = Gain(objective_name(self._judge.objectives[0]), *values)
        return self._proposal(sides[0], sides[1], gain, [*warnings, *self._remarks_on(best)])

    def _by_simulation(self, best: Design, warnings: list[str], *, settle: bool) -> Proposal:
        chain = self._evidence_along([self._model, *(model for _, model in self._steps)], best)
        if settle and self._steps:
            best = self._after_sure_gains(chain[0], best)
        tuned, judge = self._model_of(best), self._judge
        old, new = chain[0], self._confirmation.evidence[best]
        now = self._assess(self._model, old.system, old.runs[0], old.views)
        advised = self._assess(tuned, new.system, new.runs[0], new.views)
        warnings = [*warnings, *self._remarks_on(best), *doubts(new, judge)]
        late = time.monotonic() > self._deadline
        if late and tuned.alternatives():
            warnings.append("The time limit left no time to simulate changes outside `vary`.")
        plans, workers = self._confirmation.race.plans, self._options.workers
        return replace(
            self._proposal(now, advised, compare(old, new, judge), warnings),
            simulation=advised.result,
            correction=new.corrections()[0],
            steps=self._step_gains([*chain, new]),
            opportunities=() if late else opportunities(tuned, new, judge, plans, workers),
        )

    def _after_sure_gains(self, original: Evidence, best: Design) -> Design:
        """Beside a large gain, small ones are even less worth a visit to each device."""
        before, after = (
            original.outcome.merit[1],
            self._confirmation.evidence[best].outcome.merit[1],
        )
        if (
            not 0 < after < before < math.inf
            or self._space.current not in self._confirmation.evidence
        ):
            return best
        return self._confirmation.preferred(
            max(_NEARLY_NOTHING * (before / after - 1), MOST_FORGONE)
        )

    def _evidence_along(self, models: list[Model], best: Design) -> list[Evidence]:
        """Simulate the models on the final race's random numbers."""
        race, workers = self._confirmation.race, self._options.workers
        designs = (each for each in (best, self._space.current) if each and each in race.evidence)
        known = {self._model_of(design): race.evidence[design] for design in designs}
        for model in models:
            if model not in known:
                known[model] = gather(model.to_arrays(), self._judge, race.plans, workers)
        return [known[model] for model in models]

    def _step_gains(self, chain: list[Evidence]) -> tuple[Step, ...]:
        if not self._steps:
            return ()
        labels = [*(label for label, _ in self._steps), self._model.SEARCHED]
        return tuple(
            Step(label, compare(old, new, self._judge), new.runs[0].cycle)
            for label, (old, new) in zip(labels, pairwise(chain), strict=True)
        )

    def _remarks_on(self, best: Design) -> list[str]:
        space, remarks = self._space, []
        pairs = zip(space.knobs, best.rungs, strict=True)
        if any(rung == KEEP and not knob.may_stay for knob, rung in pairs):
            remarks.append(
                "The present settings lie outside the bounds given for the search. They are kept, "
                "since nothing within those bounds does measurably better."
            )
        unchecked = not (space.system(best).stakes.capped or self._model.goal.load_margin)
        if unchecked and self._judge.objectives == ("period",):
            remarks.append(
                "Nothing caps a wait or a completion, so periods are as short as stability "
                "allows and waits can be very long; set a cap, or a load_margin."
            )
        return remarks

    def _proposal(
        self, now: Assessment, advised: Assessment, gain: Gain, warnings: list[str]
    ) -> Proposal:
        cautions = rotation_cautions(self._judge.max_rotation, advised.result)
        if "loss" not in self._judge.objectives:
            resized = [knob.queue for knob in self._space.knobs if knob.field == "buffer"]
            cautions += loss_cautions(advised.system, resized, now.result, advised.result)
        return Proposal(
            now,
            advised,
            gain,
            action_for(now.model, advised.model),
            simulation=None,
            warnings=warnings,
            cautions=cautions,
            trial_rows=self._exploration.rows(),
        )
