"""A whole search: explore on the surrogate, confirm by simulation, and write the advice."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

from polopt.advice import evaluation
from polopt.advice.advice import Advice, Interrupted
from polopt.advice.builder import Assessment, Proposal, advice_for
from polopt.advice.evidence import Evidence, compare, doubts, gather
from polopt.advice.findings import Front, Gain, Step
from polopt.advice.judging import Judge, objective_name
from polopt.advice.opportunities import opportunities
from polopt.advice.options import Options
from polopt.advice.prediction import Views, predicted_views
from polopt.advice.verdict import (
    action_for,
    loss_cautions,
    rotation_cautions,
)
from polopt.arrays.results import Result
from polopt.runtime.errors import ModelError
from polopt.search.confirmation import Confirmation
from polopt.search.exploration import Exploration, default_trials
from polopt.search.front import choose_on_front
from polopt.search.spaces.groups import GroupSpace
from polopt.search.spaces.ring import RingSpace
from polopt.search.spaces.space import Design, Space
from polopt.search.surrogate import Surrogate
from polopt.system.model import Model
from polopt.system.polling import RingModel
from polopt.system.priority import PrioritySystem

# The rest of a time limit is kept for confirming by simulation.
_SHARE_FOR_EXPLORING = 0.6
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
        self._model = model
        self._judge, self._options = judge, options
        self._steps = model.sure_gains()
        self._space = _space_for(self._steps[-1][1] if self._steps else model, judge)
        self._check_objectives()
        surrogate = Surrogate(self._space, judge, options.workers)
        self._exploration = Exploration(surrogate, options)
        self._confirmation = Confirmation(surrogate, model.to_arrays(), options)

    def _check_objectives(self) -> None:
        sizes = self._space.system(self._space.seeds()[0]).sizes()
        for name, setting in (("rotation", "a limit or a hold time"), ("total_buffer", "a buffer")):
            if name in self._judge.objectives and sizes[name] == math.inf:
                raise ModelError(
                    f"[optimize]: key 'objective': {name} needs {setting} at every queue, given "
                    "or varied"
                )

    def run(self) -> Advice:
        warnings = self._doubts_about_the_space()
        try:
            warnings += self._explore()
            best, front = self._choose(warnings)
            proposal = self._by_simulation(best, warnings)
            return advice_for(replace(proposal, front=front), self._options)
        except KeyboardInterrupt:
            warnings.append("Interrupted: this is the best so far, by the surrogate alone.")
            best = self._confirmation.best or self._exploration.shortlist()[0]
            proposal = replace(self._by_surrogate(best, warnings), interrupted=True)
            raise Interrupted(advice_for(proposal, self._options)) from None

    def _doubts_about_the_space(self) -> list[str]:
        space = self._space
        if len(space.names) > _MANY_QUEUES and len(space.knobs) > _MANY_QUEUES:
            return ["With so many queues descents are cut short; try more trials."]
        if not (space.knobs or space.varies_order or self._steps):
            return ["Every setting is pinned, so there was nothing to search."]
        return []

    def _explore(self) -> list[str]:
        space, done = self._space, self._exploration.records
        trials = self._options.trials or default_trials(space, self._judge)
        self._exploration.run(trials, self._options.deadline(_SHARE_FOR_EXPLORING))
        if self._options.time_limit and len(done) < trials and (space.knobs or space.varies_order):
            return [f"The time limit ended the search at trial {len(done)}."]
        return []

    def _choose(self, warnings: list[str]) -> tuple[Design, Front | None]:
        """The knee of the front if there is one, and otherwise the best by simulation."""
        if len(self._judge.objectives) == 2:
            knee, front = choose_on_front(self._exploration.records, self._confirmation)
            if knee is not None:
                return knee, front
            warnings.append(
                "No front meets the caps, so this design serves the first objective alone."
            )
        return self._confirmation.run(self._exploration.shortlist()), None

    def _assess(self, model: Model, result: Result, views: Views) -> Assessment:
        system = model.to_arrays()
        return Assessment(model, system, result, self._judge.violations(system, views))

    def _by_surrogate(self, best: Design, warnings: list[str]) -> Proposal:
        sides, values = [], []
        for model in (self._model, self._space.model(best)):
            system = model.to_arrays()
            views = predicted_views(system, self._judge)
            sides.append(self._assess(model, evaluation.evaluate(system), views))
            values.append(self._judge.outcome(system, views).values[0])
        gain = Gain(objective_name(self._judge.objectives[0]), *values)
        return self._proposal(sides[0], sides[1], gain, warnings)

    def _by_simulation(self, best: Design, warnings: list[str]) -> Proposal:
        tuned, judge = self._space.model(best), self._judge
        chain = self._evidence_along([self._model, *(model for _, model in self._steps)], best)
        old, new = chain[0], chain[-1]
        now = self._assess(self._model, old.runs[0], old.views)
        advised = self._assess(tuned, new.runs[0], new.views)
        gain, warnings = compare(old, new, judge), [*warnings, *doubts(new, judge)]
        return replace(
            self._proposal(now, advised, gain, warnings),
            simulation=advised.result,
            correction=new.corrections()[0],
            steps=self._step_gains(chain),
            opportunities=opportunities(
                tuned, new, judge, self._confirmation.plans, self._options.workers
            ),
        )

    def _evidence_along(self, models: list[Model], best: Design) -> list[Evidence]:
        """Simulate the models and then the best design, on the final run's random numbers."""
        confirmation, current = self._confirmation, self._space.current
        tuned, workers = self._space.model(best), self._options.workers
        known = {tuned: confirmation.evidence[best]}
        if current in confirmation.evidence:
            known.setdefault(self._space.model(current), confirmation.evidence[current])
        for model in models:
            if model not in known:
                known[model] = gather(model.to_arrays(), self._judge, confirmation.plans, workers)
        return [known[model] for model in (*models, tuned)]

    def _step_gains(self, chain: list[Evidence]) -> tuple[Step, ...]:
        if not self._steps:
            return ()
        labels = [*(label for label, _ in self._steps), self._model.SEARCHED]
        return tuple(
            Step(label, compare(old, new, self._judge), new.runs[0].cycle)
            for label, (old, new) in zip(labels, pairwise(chain), strict=True)
        )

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
