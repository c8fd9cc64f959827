"""A whole search: explore on the surrogate, confirm by simulation, and write the advice."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from polopt.advice.advice import Advice, Gain, Interrupted
from polopt.advice.evidence import Evidence, compare, doubts, gather
from polopt.advice.headroom import headroom
from polopt.advice.judging import Judge, objective_name
from polopt.advice.options import Options
from polopt.advice.prediction import Correction, Views, predicted_views
from polopt.advice.settings import changes_between, design_of
from polopt.advice.verdict import (
    action_for,
    front_verdict,
    is_worth_changing,
    loss_cautions,
    rotation_cautions,
    verdict,
)
from polopt.analytic import methods
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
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

_SHARE_FOR_EXPLORING = 0.6
_MANY_QUEUES = 100


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The model as given against the model as advised."""

    results: tuple[Result, Result]
    views: tuple[Views, Views]
    gain: Gain
    correction: Correction = field(default_factory=Correction)


class Search:
    """One optimisation over a discrete space."""

    def __init__(self, model: Any, judge: Judge, options: Options) -> None:
        self._model: Model = model
        self._judge, self._options = judge, options
        self._steps = model.sure_gains() if isinstance(model, RingModel) else []
        self._space: Space
        if isinstance(model, RingModel):
            self._space = RingSpace(self._steps[-1][1] if self._steps else model, judge)
        else:
            self._space = GroupSpace(model, model.goal.vary or ("order",))
        self._check_objectives()
        surrogate = Surrogate(self._space, judge, options.workers)
        self._exploration = Exploration(surrogate, options)
        self._confirmation = Confirmation(surrogate, model.to_arrays(), options)
        self._warnings: list[str] = []
        self._details: dict[str, Any] = {}

    def _check_objectives(self) -> None:
        system = self._space.system(self._space.seeds()[0])
        if not isinstance(system, Ring):
            return
        for name, size, setting in (
            ("rotation", system.full_rotation(), "a limit or a hold time"),
            ("total_buffer", system.total_buffer(), "a buffer"),
        ):
            if name in self._judge.objectives and size == math.inf:
                raise ModelError(
                    f"[optimize]: key 'objective': {name} needs {setting} at every queue, given "
                    "or varied"
                )

    def _explore(self) -> None:
        space, done = self._space, self._exploration.records
        if len(space.names) > _MANY_QUEUES and len(space.knobs) > _MANY_QUEUES:
            self._warnings.append("With so many queues descents are cut short; try more trials.")
        if not (space.knobs or space.varies_order or self._steps):
            self._warnings.append("Every setting is pinned, so there was nothing to search.")
        trials = self._options.trials or default_trials(space, self._judge)
        self._exploration.run(trials, self._options.deadline(_SHARE_FOR_EXPLORING))
        if self._options.time_limit and len(done) < trials and (space.knobs or space.varies_order):
            self._warnings.append(f"The time limit ended the search at trial {len(done)}.")

    def run(self) -> Advice:
        try:
            self._explore()
            best = None
            if len(self._judge.objectives) == 2:
                best, self._details = choose_on_front(self._exploration.records, self._confirmation)
                if best is None:
                    self._warnings.append(
                        "No front meets the caps, so this design serves the first objective alone."
                    )
            best = best or self._confirmation.run(self._exploration.shortlist())
            tuned = self._space.model(best)
            return self._advice(tuned, self._by_simulation(best, tuned))
        except KeyboardInterrupt:
            self._warnings.append("Interrupted: this is the best so far, by the surrogate alone.")
            tuned = self._space.model(self._confirmation.best or self._exploration.shortlist()[0])
            raise Interrupted(self._advice(tuned, self._by_surrogate(tuned))) from None

    def _by_surrogate(self, tuned: Model) -> _Comparison:
        old, new = self._model.to_arrays(), tuned.to_arrays()
        views = predicted_views(old, self._judge), predicted_views(new, self._judge)
        before, after = self._judge.outcome(old, views[0]), self._judge.outcome(new, views[1])
        gain = Gain(objective_name(self._judge.objectives[0]), before.values[0], after.values[0])
        return _Comparison((methods.evaluate(old), methods.evaluate(new)), views, gain)

    def _by_simulation(self, best: Design, tuned: Model) -> _Comparison:
        """Simulate the model as given and after each step, on the final run's random numbers."""
        confirmation, judge, current = self._confirmation, self._judge, self._space.current
        known: dict[Model, Evidence] = {tuned: confirmation.evidence[best]}
        if current in confirmation.evidence:
            known.setdefault(self._space.model(current), confirmation.evidence[current])
        models = [self._model, *(model for _, model in self._steps), tuned]
        for model in models:
            if model not in known:
                workers = self._options.workers
                known[model] = gather(model.to_arrays(), judge, confirmation.plans, workers)
        if self._steps:
            labels = [*(label for label, _ in self._steps), self._model.SEARCHED]
            self._details["steps"] = [
                {"step": label, **compare(old, new, judge).to_dict(), "cycle": new.runs[0].cycle}
                for label, (old, new) in zip(
                    labels, pairwise(map(known.__getitem__, models)), strict=True
                )
            ]
        old, new = known[self._model], known[tuned]
        self._warnings += doubts(new, judge)
        gain, correction = compare(old, new, judge), new.corrections()[0]
        return _Comparison((old.runs[0], new.runs[0]), (old.views, new.views), gain, correction)

    def _advice(self, tuned: Model, comparison: _Comparison) -> Advice:
        model, judge, system = self._model, self._judge, tuned.to_arrays()
        before, after = model.annotate(comparison.results[0]), tuned.annotate(comparison.results[1])
        simulated = after.quality == "simulated"
        details = dict(self._details)
        if "bus_time" in after.details:
            details["bus_time"] = after.details["bus_time"]
            details["bus_time_before"] = before.details.get("bus_time")
        broken = judge.violations(system, comparison.views[1])
        warnings = [*self._warnings, *map(str, broken[:20]), *after.warnings]
        warnings += rotation_cautions(judge.max_rotation, after)
        if "loss" not in judge.objectives:
            resized = [knob.queue for knob in self._space.knobs if knob.field == "buffer"]
            warnings += loss_cautions(system, resized, before, after)
        changes = changes_between(model, tuned)
        action = action_for(changes, model.MEMBER.NOUN)
        if changes and model.KIND == "priority":
            action = "Use these groups" if "groups" in design_of(tuned) else "Use this order"
        broken_now = judge.violations(model.to_arrays(), comparison.views[0])
        words = verdict(action, comparison.gain, broken_now, broken)
        details["worth_changing"] = is_worth_changing(comparison.gain, broken_now)
        if not simulated:
            words = f"Interrupted. So far: {words}" if changes else "Interrupted before any gain."
        elif "front" in details:
            words = front_verdict(details["front"], details["objectives"])
        return Advice(
            original=model,
            model=tuned,
            design=design_of(tuned),
            changes=changes,
            verdict=words,
            gain=comparison.gain,
            violations=broken,
            before=before,
            after=after,
            surrogate=methods.evaluate(system) if simulated else after,
            simulation=after if simulated else None,
            headroom=headroom(system, comparison.correction),
            warnings=(*warnings, *tuned.advice_remarks()),
            details=details,
            trial_rows=self._exploration.rows(),
            study=self._options.study,
        )
