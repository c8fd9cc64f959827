"""The Optuna study: sensible seeds, a sampler's proposals, and descents from the best of them.

Trials come in batches, and each batch depends only on the seed and the trials before it. Only
finished trials are stored. So a killed study resumes by computing its last batch again, and goes
on exactly as an unbroken one would.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from polopt.advice.advice import TrialRow
from polopt.advice.loop.front import bound_between
from polopt.advice.options import Options
from polopt.advice.scoring.objective import objective_name
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Allowance, Surrogate
from polopt.search.descent import Descent
from polopt.search.parameters import SEARCH
from polopt.search.spaces.space import Candidate, Space

# Optuna's Pareto arithmetic needs finite numbers.
_WORST = 1e30
_FRONT_LEVELS = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.06, 0.19, 0.31, 0.44, 0.03, 0.0)


@dataclass(frozen=True)
class Trial:
    """A finished trial. `source` is `seed`, `sampler` or `descent`; a descent has an `origin`."""

    design: Candidate
    values: tuple[float, ...]
    violation: float
    source: str
    origin: int | None = None

    @property
    def rank(self) -> tuple[float, ...]:
        return self.violation, *self.values


class Exploration:
    """Runs trials into the study, taking up whatever it already holds."""

    def __init__(self, space: Space, surrogate: Surrogate[Candidate], options: Options) -> None:
        self._space = space
        self._surrogate = surrogate
        self._options = options
        self._distributions = space.distributions()
        self._directions = [optuna.study.StudyDirection.MINIMIZE] * len(surrogate.scorer.objectives)
        done = options.study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        self.trials = [self._read(trial) for trial in done if "source" in trial.user_attrs]
        self._most, self._patience = (
            (options.trials, math.inf) if options.trials else self._default_trials()
        )
        self._own_study = None
        if options.sampler is not None:
            self._own_study = optuna.create_study(
                directions=self._directions, sampler=options.sampler
            )
            self._own_study.add_trials(map(self._frozen, self.trials))

    def _default_trials(self) -> tuple[int, float]:
        """The most trials, and how many batches in a row may gain nothing before the search stops.

        By studies/benchmarks/search_sources.py, sampled trials make a front, add a little where
        descents end at different designs, and add nothing to limits or buffers.
        """
        size = len(self._space.placed)
        batches = 16 if size <= 12 else 8 if size <= 32 else 4 if size <= SEARCH.many_queues else 1
        batches = min(batches, 3) if self._surrogate.simulates else batches
        if len(self._directions) == 2:
            return SEARCH.batch * min(2 * batches, 16), math.inf
        if size > SEARCH.many_queues:
            return SEARCH.seeds + 1, math.inf
        return SEARCH.batch * batches, 1 + any(row.is_rough for row in self._space.decisions)

    def _read(self, trial: FrozenTrial) -> Trial:
        notes = trial.user_attrs
        space = self._space
        position = {name: index for index, name in enumerate(space.names)}
        design = space.design_from(trial.params, tuple(position[name] for name in notes["order"]))
        values = tuple(math.inf if value >= _WORST else value for value in trial.values)
        return Trial(design, values, notes["violation"], notes["source"], notes["origin"])

    def rescore(self) -> bool:
        """Score the stored trials afresh. Returns whether that changed them."""
        stored = [trial.values for trial in self.trials]
        self.trials = [self._trial(each.design, each.source, each.origin) for each in self.trials]
        return not np.allclose(stored, [trial.values for trial in self.trials], rtol=1e-3, atol=0)

    def _frozen(self, trial: Trial) -> FrozenTrial:
        return optuna.trial.create_trial(
            params=self._space.params(trial.design),
            distributions=self._distributions,
            values=[min(value, _WORST) for value in trial.values],
            constraints={"violation": trial.violation},
            user_attrs={
                "order": [self._space.names[index] for index in trial.design.order],
                "violation": trial.violation,
                "source": trial.source,
                "origin": trial.origin,
            },
        )

    def _trial(self, design: Candidate, source: str, origin: int | None = None) -> Trial:
        score = self._surrogate.score(design)
        return Trial(design, score.values, score.violation, source, origin)

    def _sampled(self, history: list[Trial], count: int, stop_at: float) -> list[Trial]:
        """TPE's cost grows with its history, so it is shown only the best and the latest trials."""
        study = self._own_study
        space = self._space
        batch = SEARCH.batch
        if study is None:
            seed = np.random.SeedSequence([self._options.seed, len(history)]).generate_state(1)[0]
            sampler = optuna.samplers.TPESampler(
                seed=int(seed), n_startup_trials=batch + SEARCH.seeds
            )
            study = optuna.create_study(directions=self._directions, sampler=sampler)
            older = sorted(history[: -6 * batch], key=lambda trial: trial.rank)
            study.add_trials(map(self._frozen, older[: 2 * batch] + history[-6 * batch :]))
        asked = [study.ask(self._distributions) for _ in range(count) if time.monotonic() < stop_at]
        designs = [
            space.repair(space.design_from(t.params, space.order_from(t.params))) for t in asked
        ]
        scored = Allowance(self._surrogate, math.inf, stop_at).ranked(designs)
        trials = [self._trial(design, "sampler") for design in designs if design in scored]
        for question, trial in zip(asked, trials, strict=False):
            question.set_constraint("violation", trial.violation)
            study.tell(question, [min(value, _WORST) for value in trial.values])
        return trials

    def _aim(self, history: list[Trial]) -> Scorer:
        """For a front, descents go to its two ends, and then to levels between them."""
        scorer = self._surrogate.scorer
        number = sum(each.source == "descent" for each in history)
        if len(scorer.objectives) == 1:
            return scorer
        held = scorer.budgeted
        if number < 2:
            return replace(scorer, focus=held if number else 1 - held)
        low, high = (
            min(history, key=lambda t: (t.violation, t.values[which], t.values)).values[held]
            for which in (held, 1 - held)
        )
        bound = bound_between(low, high, _FRONT_LEVELS[(number - 2) % len(_FRONT_LEVELS)])
        return scorer.holding(bound if math.isfinite(bound) else None)

    def _descent(self, history: list[Trial], stop_at: float) -> Trial:
        """Descend from the best trial that no descent has begun or ended at.

        The seeds resemble each other, so every other batch starts from a sampled trial.
        """
        aim = self._aim(history)
        descents = [t for t in history if t.origin is not None]
        used = {history[t.origin or 0].design for t in descents} | {t.design for t in descents}
        if len(aim.objectives) == 2:
            used = set()
        elif len(history) // SEARCH.batch % 2:
            used |= {trial.design for trial in history if trial.source != "sampler"}

        def promise(number: int) -> tuple[float, ...]:
            trial = history[number]
            over = 0.0 if aim.bound is None else max(trial.values[1 - aim.focus] - aim.bound, 0)
            return trial.design in used, trial.violation, over, trial.values[aim.focus]

        origin = min(range(len(history)), key=promise)
        surrogate = self._surrogate
        surrogate = surrogate if aim is surrogate.scorer else surrogate.with_scorer(aim)
        found = Descent(self._space, surrogate, stop_at).run([history[origin].design])
        return self._trial(found, "descent", origin)

    def _batch(self, history: list[Trial], size: int, stop_at: float) -> Iterator[Trial]:
        """The first batch opens with the seeds. Descents come next, and the sampler fills it up."""
        start = len(history)
        history = list(history)
        if start == 0:
            allowance = Allowance(self._surrogate, SEARCH.by_method, stop_at, SEARCH.seeds)
            seeds = allowance.ranked(self._space.seeds[: max(allowance.left, 2)])
            for design in seeds[: min(SEARCH.seeds, max(size - 1, 1))]:
                history.append(self._trial(design, "seed"))
                yield history[-1]
        twice = start == 0 and len(self._space.names) <= SEARCH.many_queues
        for _ in range(min(1 + (twice or len(self._directions) == 2), start + size - len(history))):
            if time.monotonic() > stop_at:
                return
            known = len(history) < len(self.trials)
            history.append(self.trials[len(history)] if known else self._descent(history, stop_at))
            yield history[-1]
        if time.monotonic() < stop_at and self._distributions and len(history) < start + size:
            yield from self._sampled(history, start + size - len(history), stop_at)

    @property
    def is_done(self) -> bool:
        """Whether the trials are spent, or enough batches in a row once left the best as it was."""
        idle = 0
        bar = (math.inf, math.inf)
        for end in (
            range(SEARCH.batch, len(self.trials) + 1, SEARCH.batch)
            if self._patience < math.inf
            else ()
        ):
            violation, value, *_ = min(
                trial.rank for trial in self.trials[end - SEARCH.batch : end]
            )
            idle += 1
            if (violation, value) < bar:
                idle = 0
                bar = (violation, value * (1 - math.copysign(SEARCH.settled, value)))
            if idle >= self._patience:
                return True
        return len(self.trials) >= self._most

    def run(self, stop_at: float) -> None:
        """Go on until it is done, or the clock passes `stop_at`."""
        while not self.is_done and (not self.trials or time.monotonic() < stop_at):
            start = len(self.trials) // SEARCH.batch * SEARCH.batch
            before = len(self.trials)
            batch = self._batch(self.trials[:start], min(SEARCH.batch, self._most - start), stop_at)
            for number, trial in enumerate(batch, start):
                if number == len(self.trials):
                    self._options.study.add_trial(self._frozen(trial))
                    self.trials.append(trial)
                    self._options.workers.report("Searching", len(self.trials), self._most)
            if len(self.trials) == before:
                return

    def best_designs(self) -> list[Candidate]:
        """The best trials first, leaving out those that the surrogate cannot tell apart."""
        distinct: dict[tuple[str, ...], Candidate] = {}
        for trial in sorted(self.trials, key=lambda trial: trial.rank):
            distinct.setdefault(tuple(f"{figure:.4g}" for figure in trial.rank), trial.design)
        return list(distinct.values()) or self._space.seeds[:1]

    def rows(self) -> tuple[TrialRow, ...]:
        names = list(map(objective_name, self._surrogate.scorer.objectives))
        space = self._space

        def order(design: Candidate) -> dict[str, str]:
            words = " > ".join(space.names[index] for index in design.order) or "as it is"
            return {"order": words} if space.varies_order else {}

        return tuple(
            {
                "trial": number,
                "source": trial.source,
                **dict(zip(names, trial.values, strict=True)),
                "feasible": trial.violation == 0,
                **space.values(trial.design),
                **order(trial.design),
            }
            for number, trial in enumerate(self.trials)
        )
