"""A whole search: explore on the surrogate, confirm by simulation, and write the advice."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.analytic import methods
from polopt.search import front
from polopt.search.confirmation import SHORT_EFFORT, Confirmation
from polopt.search.evidence import Evidence, compare, doubts, gather
from polopt.search.exploration import Exploration, default_trials
from polopt.search.group_space import GroupSpace
from polopt.search.headroom import headroom
from polopt.search.ring_space import RingSpace
from polopt.search.settings import Settings
from polopt.search.space import Design, Space
from polopt.search.surrogate import Correction, Surrogate, predict
from polopt.search.verdict import changes_between, verdict
from polopt.simulation.statistics import half_width
from polopt.system.advice import Advice, Gain, Interrupted
from polopt.system.errors import ModelError, listed
from polopt.system.judging import Judge, System, objective_name
from polopt.system.model import Model
from polopt.system.polling import RingModel
from polopt.system.priority import PrioritySystem
from polopt.system.ring import UNLIMITED, Ring

_SHARE_FOR_EXPLORING = 0.6
_MANY_QUEUES = 100


def describe(model: Model) -> dict[str, Any]:
    """A model's design, as the `design` key of the result holds it."""
    system = model.to_arrays()
    if not isinstance(system, Ring):
        groups = [
            {
                **dict(group),
                "queues": [
                    system.names[i]
                    for i in system.rule.orders[0]
                    if model.members[i].group == group.name
                ],
            }
            for group in getattr(model, "groups", ())
        ]
        return {
            "order": [system.names[index] for index in system.rule.orders[0]],
            **({"groups": groups} if groups else {}),
        }

    def by_name(field: str, absent: float) -> dict[str, Any]:
        values = system.queues[field].tolist()
        return {
            name: None if value == absent else value
            for name, value in zip(system.names, values, strict=True)
        }

    gates = by_name("gated", math.nan)
    return {
        "limits": by_name("limit", UNLIMITED),
        "buffers": by_name("buffer", UNLIMITED),
        "hold_times": by_name("hold_time", math.inf),
        "disciplines": {name: "gated" if gated else "exhaustive" for name, gated in gates.items()},
        "order": [system.names[index] for index in system.table],
        **(model.settings() if isinstance(model, RingModel) else {}),
    }


class Search:
    """One optimisation over a discrete space."""

    def __init__(self, model: Model, judge: Judge, settings: Settings) -> None:
        self._model, self._judge, self._settings = model, judge, settings
        self._baseline: System = model.to_arrays()
        self._steps: list[tuple[str, RingModel]] = []
        self._space: Space
        if isinstance(model, RingModel):
            self._steps = model.sure_gains()
            self._space = RingSpace(self._steps[-1][1] if self._steps else model, judge)
        elif isinstance(model, PrioritySystem):
            self._space = GroupSpace(model, model.goal.vary or ("order",))
        workers = settings.workers
        self._surrogate = Surrogate(self._space, judge, workers)
        self._exploration = Exploration(
            self._surrogate, settings.study, settings.seed, settings.sampler
        )
        self._confirmation = Confirmation(
            self._surrogate, self._baseline, settings.seed, settings.deadline(), workers
        )
        self._warnings: list[str] = []
        self._details: dict[str, Any] = {}
        self._check_objectives()

    def _check_objectives(self) -> None:
        system = self._space.system(self._space.seeds()[0]) if self._space.knobs else self._baseline
        if isinstance(system, Ring):
            for name, size, setting in (
                ("rotation", system.full_rotation(), "a limit or a hold time"),
                ("total_buffer", system.total_buffer(), "a buffer"),
            ):
                if name in self._judge.objectives and size == math.inf:
                    raise ModelError(
                        f"[optimize]: key 'objective': {name} needs {setting} at every queue, given or varied"
                    )

    def _shortlist(self) -> list[Design]:
        """The best trials, leaving out those that the surrogate cannot tell apart."""
        records = sorted(
            self._exploration.records, key=lambda record: (record.violation, record.values)
        )
        distinct: dict[str, Design] = {}
        for record in records:
            distinct.setdefault(f"{record.violation:.4g} {record.values[0]:.4g}", record.design)
        return list(distinct.values()) or self._space.seeds()[:1]

    def _choose_on_front(self) -> Design | None:
        confirmation, judge = self._confirmation, self._judge
        if not (designs := front.candidates(self._exploration.records)):
            return None
        confirmation.stage(designs, 0, 0.0, 2 * SHORT_EFFORT, self._settings.customers)
        if not (points := front.simulated_front(confirmation)):
            return None
        chosen = points[
            front.knee(np.array([confirmation.evidence[d].outcome.values for d in points]))
        ]
        self._details["front"] = []
        for design in points:
            evidence, row = confirmation.evidence[design], {}
            for which, objective in enumerate(judge.objectives):
                row[objective_name(objective)] = evidence.outcome.values[which]
                row[f"{objective_name(objective)}_ci"] = half_width(evidence.left_out(judge, which))
            described = {
                "quality": "simulated",
                "advised": design == chosen,
                "design": describe(self._space.model(design)),
            }
            self._details["front"].append(row | described)
        self._details["objectives"] = [objective_name(each) for each in judge.objectives]
        return chosen

    def run(self) -> Advice:
        settings = self._settings
        try:
            trials = settings.trials or default_trials(self._space, self._judge)
            self._exploration.run(trials, settings.deadline(_SHARE_FOR_EXPLORING), settings.workers)
            if settings.time_limit and len(self._exploration.records) < trials:
                self._warnings.append(
                    f"The time limit ended the search after {len(self._exploration.records)} of {trials} trials."
                )
            best = self._choose_on_front() if len(self._judge.objectives) == 2 else None
            if best is None:
                best = self._confirmation.run(self._shortlist(), settings.customers)
            return self._advice(best, self._confirmation.evidence[best])
        except KeyboardInterrupt:
            self._warnings.append(
                "Interrupted: this is the best design so far, scored by the surrogate alone."
            )
            raise Interrupted(
                self._advice(self._confirmation.best or self._shortlist()[0], None)
            ) from None

    def _simulated(self, model: Model, known: dict[Model, Evidence]) -> Evidence:
        if model not in known:
            plans, workers = self._confirmation.plans, self._settings.workers
            known[model] = gather(model.to_arrays(), self._judge, plans, workers)
        return known[model]

    def _loss_warnings(self, system: System, before: Any, after: Any) -> list[str]:
        """Dropping customers shortens the waits of the rest, so it must not go unremarked."""
        if "loss" in self._judge.objectives:
            return []
        uncapped = system.active & (system.stakes.max_loss == math.inf)
        varied = [
            knob.queue
            for knob in self._space.knobs
            if knob.field == "buffer" and uncapped[knob.queue]
        ]
        if varied:
            return [
                f"Buffers vary and nothing limits loss at {listed([system.names[i] for i in varied])}, so short "
                f"waits may come from dropping customers (up to {after.loss.max():.1%} here); set max_loss."
            ]
        worse = np.flatnonzero(uncapped & (after.loss > 1.1 * before.loss + 1e-3))
        if worse.size:
            return [
                f"The advised design loses more customers at {listed([system.names[i] for i in worse])}; set max_loss to limit that."
            ]
        return []

    def _advice(self, best: Design, evidence: Evidence | None) -> Advice:
        model, judge, space = self._model, self._judge, self._space
        tuned = space.model(best)
        system = tuned.to_arrays()
        surrogate = tuned.annotate(methods.evaluate(system))
        warnings, details, correction = list(self._warnings), dict(self._details), Correction()
        if evidence is None:
            before, after, simulation = (
                model.annotate(methods.evaluate(self._baseline)),
                surrogate,
                None,
            )
            views = [
                [correction.applied(s, predict(s.scaled(load))) for load in judge.loads]
                for s in (self._baseline, system)
            ]
            values = (
                judge.outcome(s, v).values[0]
                for s, v in zip((self._baseline, system), views, strict=True)
            )
            gain = Gain(objective_name(judge.objectives[0]), *values)
        else:
            known = {tuned: evidence}
            if space.current in self._confirmation.evidence:
                known.setdefault(
                    space.model(space.current), self._confirmation.evidence[space.current]
                )
            chain = [
                self._simulated(each, known)
                for each in (model, *(m for _, m in self._steps), tuned)
            ]
            before, after = model.annotate(chain[0].runs[0]), tuned.annotate(evidence.runs[0])
            simulation, views = after, [list(chain[0].views), list(evidence.views)]
            gain, correction = compare(chain[0], evidence, judge), evidence.corrections()[0]
            if self._steps:
                labels = [*(label for label, _ in self._steps), model.SEARCHED]
                details["steps"] = [
                    {
                        "step": label,
                        **compare(old, new, judge).to_dict(),
                        "cycle": new.runs[0].cycle,
                    }
                    for label, old, new in zip(labels, chain, chain[1:], strict=False)
                ]
            warnings += doubts(evidence, judge)
        broken = judge.violations(system, views[1])
        if "bus_time" in after.details:
            details |= {
                "bus_time": after.details["bus_time"],
                "bus_time_before": before.details.get("bus_time"),
            }
        if len(space.names) > _MANY_QUEUES and space.knobs:
            warnings.append(
                "With so many queues each descent is cut short; more trials may do better."
            )
        if not (space.knobs or space.varies_order or self._steps):
            warnings.append("Every setting is pinned, so there was nothing to search.")
        warnings += [
            *map(str, broken[:20]),
            *after.warnings,
            *self._loss_warnings(system, before, after),
        ]
        warnings += tuned.advice_remarks()
        changes = changes_between(model, tuned)
        words = verdict(changes, gain, judge.violations(self._baseline, views[0]), broken)
        if "front" in details:
            words = f"The front has {len(details['front'])} designs, and its knee is shown. {front_verdict(details)}"
        return Advice(
            original=model,
            model=tuned,
            design=describe(tuned),
            changes=changes,
            verdict=words,
            gain=gain,
            violations=broken,
            before=before,
            after=after,
            surrogate=surrogate,
            simulation=simulation,
            headroom=headroom(system, correction),
            warnings=tuple(dict.fromkeys(warnings)),
            details=details,
            trial_rows=self._exploration.rows(),
            study=self._settings.study,
        )


def front_verdict(details: dict[str, Any]) -> str:
    point = next(point for point in details["front"] if point["advised"])
    figures = (f"{name.replace('_', ' ')} is {point[name]:.4g}" for name in details["objectives"])
    return f"There {' and '.join(figures)}."
