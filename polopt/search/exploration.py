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
from typing import NamedTuple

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
# Where between a front's two ends the descents aim, in turn.
_FRONT_LEVELS = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.06, 0.19, 0.31, 0.44, 0.03, 0.0)
# How many batches' worth of the latest trials, and of the best older ones, the sampler is shown.
_LATEST_BATCHES = 6
_BEST_BATCHES = 2


@dataclass(frozen=True)
class Trial:
    """A finished trial.

    `source` is `seed`, `sampler` or `descent`. A descent's `origin` is the number of the trial
    that it began at.
    """

    design: Candidate
    values: tuple[float, ...]
    violation: float
    source: str
    origin: int | None = None

    @property
    def rank(self) -> tuple[float, ...]:
        """A key that sorts better trials first."""
        return self.violation, *self.values

    @property
    def finite_values(self) -> list[float]:
        """The values as Optuna is told them."""
        return [min(value, _WORST) for value in self.values]


class _Length(NamedTuple):
    """The most trials, and how many batches in a row may gain nothing before the search stops."""

    most_trials: int
    patience: float = math.inf


class Exploration:
    """Runs trials into the study, taking up whatever it already holds."""

    def __init__(self, space: Space, surrogate: Surrogate[Candidate], options: Options) -> None:
        self._space = space
        self._surrogate = surrogate
        self._options = options
        self._distributions = space.distributions()
        self._directions = [optuna.study.StudyDirection.MINIMIZE] * len(surrogate.scorer.objectives)
        self._is_front = len(self._directions) == 2
        stored = options.study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        self.trials = [self._from_optuna(trial) for trial in stored if "source" in trial.user_attrs]
        self._length = _Length(options.trials) if options.trials else self._default_length()

        # A user's sampler may keep state, so it gets one study that lasts the whole search.
        self._samplers_study = None
        if options.sampler is not None:
            self._samplers_study = optuna.create_study(
                directions=self._directions, sampler=options.sampler
            )
            self._samplers_study.add_trials(map(self._to_optuna, self.trials))

    def _default_length(self) -> _Length:
        """Return how long to search where the user names no number of trials.

        By studies/benchmarks/search_sources.py, sampled trials make a front, add a little where
        descents end at different designs, and add nothing to limits or buffers.
        """
        size = len(self._space.placed)
        if size <= 12:
            batches = 16
        elif size <= 32:
            batches = 8
        elif size <= SEARCH.many_queues:
            batches = 4
        else:
            batches = 1
        if self._surrogate.simulates:
            batches = min(batches, 3)

        if self._is_front:
            return _Length(SEARCH.batch * min(2 * batches, 16))
        if size > SEARCH.many_queues:
            return _Length(SEARCH.seeds + 1)
        is_rough = any(decision.is_rough for decision in self._space.decisions)
        return _Length(SEARCH.batch * batches, patience=2 if is_rough else 1)

    def run(self, stop_at: float) -> None:
        """Go on until it is done, or the clock passes `stop_at`. There is always one trial."""
        most_trials = self._length.most_trials
        while not self.is_done and (not self.trials or time.monotonic() < stop_at):
            count_before = len(self.trials)
            start = count_before // SEARCH.batch * SEARCH.batch
            size = min(SEARCH.batch, most_trials - start)
            for number, trial in enumerate(self._batch(self.trials[:start], size, stop_at), start):
                # A resumed batch begins with trials that are stored already.
                if number == len(self.trials):
                    self._options.study.add_trial(self._to_optuna(trial))
                    self.trials.append(trial)
                    self._options.workers.report("Searching", len(self.trials), most_trials)
            if len(self.trials) == count_before:
                return

    @property
    def is_done(self) -> bool:
        """Whether the trials are spent, or the search has settled."""
        return self._has_settled() or len(self.trials) >= self._length.most_trials

    def _has_settled(self) -> bool:
        """Return whether enough whole batches in a row once left the best as it was."""
        if self._length.patience == math.inf:
            return False
        idle_batches = 0
        to_beat = (math.inf, math.inf)
        for end in range(SEARCH.batch, len(self.trials) + 1, SEARCH.batch):
            batch = self.trials[end - SEARCH.batch : end]
            violation, value, *_ = min(trial.rank for trial in batch)
            if (violation, value) < to_beat:
                idle_batches = 0
                to_beat = (violation, value * (1 - math.copysign(SEARCH.settled, value)))
            else:
                idle_batches += 1
            if idle_batches >= self._length.patience:
                return True
        return False

    def rescore(self) -> bool:
        """Score the stored trials afresh. Return whether that changed them."""
        old_values = [trial.values for trial in self.trials]
        self.trials = [self._trial(old.design, old.source, old.origin) for old in self.trials]
        new_values = [trial.values for trial in self.trials]
        return not np.allclose(old_values, new_values, rtol=1e-3, atol=0)

    def best_designs(self) -> list[Candidate]:
        """Return the best trials first, leaving out those that the surrogate cannot tell apart."""
        distinct: dict[tuple[str, ...], Candidate] = {}
        for trial in sorted(self.trials, key=lambda trial: trial.rank):
            rounded_rank = tuple(f"{figure:.4g}" for figure in trial.rank)
            distinct.setdefault(rounded_rank, trial.design)
        return list(distinct.values()) or self._space.seeds[:1]

    def rows(self) -> tuple[TrialRow, ...]:
        """Return a row for each trial, for the advice's table of trials."""
        space = self._space
        objective_names = list(map(objective_name, self._surrogate.scorer.objectives))
        rows = []
        for number, trial in enumerate(self.trials):
            row: TrialRow = {
                "trial": number,
                "source": trial.source,
                **dict(zip(objective_names, trial.values, strict=True)),
                "feasible": trial.violation == 0,
                **space.values(trial.design),
            }
            if space.varies_order:
                order = " > ".join(space.names[index] for index in trial.design.order)
                row = {**row, "order": order or "as it is"}
            rows.append(row)
        return tuple(rows)

    # To and from Optuna's own trials.

    def _from_optuna(self, trial: FrozenTrial) -> Trial:
        notes = trial.user_attrs
        position = {name: index for index, name in enumerate(self._space.names)}
        order = tuple(position[name] for name in notes["order"])
        design = self._space.design_from(trial.params, order)
        values = tuple(math.inf if value >= _WORST else value for value in trial.values)
        return Trial(design, values, notes["violation"], notes["source"], notes["origin"])

    def _to_optuna(self, trial: Trial) -> FrozenTrial:
        return optuna.trial.create_trial(
            params=self._space.params(trial.design),
            distributions=self._distributions,
            values=trial.finite_values,
            constraints={"violation": trial.violation},
            user_attrs={
                "order": [self._space.names[index] for index in trial.design.order],
                "violation": trial.violation,
                "source": trial.source,
                "origin": trial.origin,
            },
        )

    # The three sources of trials. `history` holds the trials that they may depend on.

    def _trial(self, design: Candidate, source: str, origin: int | None = None) -> Trial:
        score = self._surrogate.score(design)
        return Trial(design, score.values, score.violation, source, origin)

    def _batch(self, history: list[Trial], size: int, stop_at: float) -> Iterator[Trial]:
        """Yield the next `size` trials: the seeds if it is the first, descents, and samples."""
        history = list(history)
        is_first = not history
        end = len(history) + size
        if is_first:
            # The seeds leave room for at least one descent.
            for design in self._ranked_seeds(stop_at)[: min(SEARCH.seeds, max(size - 1, 1))]:
                history.append(self._trial(design, "seed"))
                yield history[-1]

        descents = 1
        if self._is_front or (is_first and len(self._space.names) <= SEARCH.many_queues):
            descents = 2
        for _ in range(min(descents, end - len(history))):
            if time.monotonic() > stop_at:
                return
            if len(history) < len(self.trials):
                history.append(self.trials[len(history)])  # stored before the study was killed
            else:
                history.append(self._descent(history, stop_at))
            yield history[-1]

        if time.monotonic() < stop_at and self._distributions and len(history) < end:
            yield from self._sampled(history, end - len(history), stop_at)

    def _ranked_seeds(self, stop_at: float) -> list[Candidate]:
        """Return as many of the seeds as there is time to score, the best first."""
        allowance = Allowance(self._surrogate, SEARCH.by_method, stop_at, SEARCH.seeds)
        return allowance.ranked(self._space.seeds[: max(allowance.left, 2)])

    def _aim(self, history: list[Trial]) -> Scorer:
        """Return the scorer for the next descent.

        For a front, descents go to its two ends, and then to levels between them.
        """
        scorer = self._surrogate.scorer
        if len(scorer.objectives) == 1:
            return scorer
        budgeted = scorer.budgeted  # the objective that is held to a level
        other = 1 - budgeted
        descents_done = sum(trial.source == "descent" for trial in history)
        if descents_done == 0:
            return replace(scorer, focus=other)
        if descents_done == 1:
            return replace(scorer, focus=budgeted)

        def end_for(objective: int) -> Trial:
            return min(history, key=lambda t: (t.violation, t.values[objective], t.values))

        low = end_for(budgeted).values[budgeted]
        high = end_for(other).values[budgeted]
        level = _FRONT_LEVELS[(descents_done - 2) % len(_FRONT_LEVELS)]
        bound = bound_between(low, high, level)
        return scorer.holding(bound if math.isfinite(bound) else None)

    def _stale_starts(self, history: list[Trial]) -> set[Candidate]:
        """Return the designs to start from only if there is no other: those of earlier descents."""
        if self._is_front:
            return set()  # each descent has another aim, so any start may lead somewhere new
        stale = set()
        for trial in history:
            if trial.origin is not None:
                stale |= {history[trial.origin].design, trial.design}
        # The seeds resemble each other, so every other batch starts from a sampled trial.
        if len(history) // SEARCH.batch % 2 == 1:
            stale |= {trial.design for trial in history if trial.source != "sampler"}
        return stale

    def _descent(self, history: list[Trial], stop_at: float) -> Trial:
        """Descend from the best trial that no descent has begun or ended at."""
        aim = self._aim(history)
        stale = self._stale_starts(history)

        def rank_as_start(number: int) -> tuple[float, ...]:
            trial = history[number]
            over_level = 0.0
            if aim.bound is not None:
                over_level = max(trial.values[1 - aim.focus] - aim.bound, 0)
            return trial.design in stale, trial.violation, over_level, trial.values[aim.focus]

        origin = min(range(len(history)), key=rank_as_start)
        surrogate = self._surrogate
        if aim is not surrogate.scorer:
            surrogate = surrogate.with_scorer(aim)
        design = Descent(self._space, surrogate, stop_at).run([history[origin].design])
        return self._trial(design, "descent", origin)

    def _tpe_study(self, history: list[Trial]) -> optuna.Study:
        """Return a fresh study for the default sampler, seeded by the number of trials so far."""
        seed = np.random.SeedSequence([self._options.seed, len(history)]).generate_state(1)[0]
        sampler = optuna.samplers.TPESampler(
            seed=int(seed), n_startup_trials=SEARCH.batch + SEARCH.seeds
        )
        study = optuna.create_study(directions=self._directions, sampler=sampler)
        # TPE's cost grows with its history, so it is shown only the best and the latest trials.
        latest = _LATEST_BATCHES * SEARCH.batch
        older = sorted(history[:-latest], key=lambda trial: trial.rank)
        shown = older[: _BEST_BATCHES * SEARCH.batch] + history[-latest:]
        study.add_trials(map(self._to_optuna, shown))
        return study

    def _sampled(self, history: list[Trial], count: int, stop_at: float) -> list[Trial]:
        """Return this many of the sampler's proposals, repaired and scored, if time allows."""
        space = self._space
        study = self._samplers_study
        if study is None:
            study = self._tpe_study(history)
        proposals = [
            study.ask(self._distributions) for _ in range(count) if time.monotonic() < stop_at
        ]
        designs = []
        for proposal in proposals:
            order = space.order_from(proposal.params)
            designs.append(space.repair(space.design_from(proposal.params, order)))

        scored = Allowance(self._surrogate, math.inf, stop_at).ranked(designs)
        trials = [self._trial(design, "sampler") for design in designs if design in scored]
        for proposal, trial in zip(proposals, trials, strict=False):
            proposal.set_constraint("violation", trial.violation)
            study.tell(proposal, trial.finite_values)
        return trials
