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
from polopt.advice.options import Options
from polopt.advice.scoring.judging import Judge, objective_name
from polopt.search.descent import Descent, improves
from polopt.search.spaces.space import Design
from polopt.search.surrogate import Surrogate

BATCH = 16
_SEEDS = 8
_FRONT_LEVELS = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.06, 0.19, 0.31, 0.44, 0.03)
# TPE's cost grows with its history, so it is shown only the best and the latest trials.
_REMEMBERED = 96
# Optuna's Pareto arithmetic needs finite numbers.
_WORST = 1e30
# For up to so many queues, the most batches that a search takes unless it is told otherwise.
_MANY_QUEUES = 100
_MOST_BATCHES = ((12, 16), (32, 8), (_MANY_QUEUES, 4), (math.inf, 1))
_MOST_BATCHES_OF_RUNS = 3
_PATIENCE_WHERE_ROUGH = 2
_SETTLED = 5e-4  # a batch that gains less than this share of the objective has gained nothing
_SECONDS_OF_SEEDS = 8.0


class Budget(NamedTuple):
    """The most trials, and how many batches in a row may gain nothing before the search stops."""

    trials: int
    patience: float = math.inf


def default_budget(surrogate: Surrogate) -> Budget:
    """By studies/search_sources.py, sampled trials make a front, add a little where descents end
    at different designs, and add nothing to limits or buffers."""
    space = surrogate.space
    batches = next(count for size, count in _MOST_BATCHES if len(space.placed) <= size)
    if surrogate.simulates:
        batches = min(batches, _MOST_BATCHES_OF_RUNS)
    if len(surrogate.judge.objectives) == 2:
        return Budget(BATCH * min(2 * batches, _MOST_BATCHES[0][1]))
    if len(space.placed) > _MANY_QUEUES:  # a sampled design costs much, and comes nowhere near
        return Budget(_SEEDS + 1)
    return Budget(BATCH * batches, _PATIENCE_WHERE_ROUGH if space.is_rough else 1)


@dataclass(frozen=True)
class Record:
    """A finished trial. `source` is `seed`, `sampler` or `descent`; a descent has an `origin`."""

    design: Design
    values: tuple[float, ...]
    violation: float
    source: str
    origin: int | None = None

    @property
    def merit(self) -> tuple[float, float]:
        return self.violation, self.values[0]


class Exploration:
    """Runs trials into `study`, taking up whatever it already holds."""

    def __init__(self, surrogate: Surrogate, seeds: list[Design], options: Options) -> None:
        self._seeds = seeds
        self._surrogate, self._space, self._options = surrogate, surrogate.space, options
        study, sampler = options.study, options.sampler
        self._distributions = self._space.distributions()
        self._directions = [optuna.study.StudyDirection.MINIMIZE] * len(surrogate.judge.objectives)
        done = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        self.records = [self._read(trial) for trial in done if "source" in trial.user_attrs]
        self._own_study = None
        if sampler is not None:
            self._own_study = optuna.create_study(directions=self._directions, sampler=sampler)
            self._own_study.add_trials(map(self._trial, self.records))

    def _read(self, trial: FrozenTrial) -> Record:
        notes = trial.user_attrs
        position = {name: index for index, name in enumerate(self._space.names)}
        design = self._space.design_from(
            trial.params, tuple(position[name] for name in notes["order"])
        )
        values = tuple(math.inf if value >= _WORST else value for value in trial.values)
        return Record(design, values, notes["violation"], notes["source"], notes["origin"])

    def _trial(self, record: Record) -> FrozenTrial:
        return optuna.trial.create_trial(
            params=self._space.params(record.design),
            distributions=self._distributions,
            values=[min(value, _WORST) for value in record.values],
            constraints={"violation": record.violation},
            user_attrs={
                "order": [self._space.names[index] for index in record.design.order],
                "violation": record.violation,
                "source": record.source,
                "origin": record.origin,
            },
        )

    def _record(self, design: Design, source: str, origin: int | None = None) -> Record:
        outcome = self._surrogate.outcome(design)
        return Record(design, outcome.values, outcome.violation, source, origin)

    def _proposals(self, history: list[Record], count: int, deadline: float) -> list[Record]:
        study = self._own_study
        if study is None:
            seed = int(
                np.random.SeedSequence([self._options.seed, len(history)]).generate_state(1)[0]
            )
            sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=BATCH + _SEEDS)
            study = optuna.create_study(directions=self._directions, sampler=sampler)
            older = sorted(history[:-_REMEMBERED], key=lambda r: (r.violation, r.values))
            study.add_trials(map(self._trial, older[: _REMEMBERED // 3] + history[-_REMEMBERED:]))
        trials = [
            study.ask(self._distributions) for _ in range(count) if time.monotonic() < deadline
        ]
        space = self._space
        designs = [
            space.repair(space.design_from(t.params, space.order_from(t.params))) for t in trials
        ]
        scored = self._surrogate.scored(designs, deadline)
        records = [self._record(each, "sampler") for each in designs if each in scored]
        for trial, record in zip(trials, records, strict=False):
            trial.set_constraint("violation", record.violation)
            study.tell(trial, [min(value, _WORST) for value in record.values])
        return records

    def _aim(self, history: list[Record]) -> Judge:
        """For a front, descents go to its two ends, and then to levels between them."""
        judge, number = self._surrogate.judge, sum(r.source == "descent" for r in history)
        if len(judge.objectives) == 1:
            return judge
        budgeted = judge.budgeted
        if number < 2:
            return replace(judge, focus=budgeted if number else 1 - budgeted)
        ends = [
            min(history, key=lambda r: (r.violation, r.values[which], r.values))
            for which in (budgeted, 1 - budgeted)
        ]
        low, high = (end.values[budgeted] for end in ends)
        share = (*_FRONT_LEVELS, 0.0)[(number - 2) % (len(_FRONT_LEVELS) + 1)]
        bound = (
            low * (high / low) ** share
            if 0 < low <= high < math.inf
            else low + share * (high - low)
        )
        return replace(judge, focus=1 - budgeted, bound=bound if math.isfinite(bound) else None)

    def _descent(self, history: list[Record], deadline: float) -> Record:
        """Descend from the best trial that no descent has begun or ended at.

        The seeds resemble each other, so every other batch starts from a sampled trial.
        """
        judge = self._aim(history)
        descents = [record for record in history if record.origin is not None]
        used = {history[r.origin or 0].design for r in descents} | {r.design for r in descents}
        if len(judge.objectives) == 2:
            used = set()
        elif len(history) // BATCH % 2:
            used |= {record.design for record in history if record.source != "sampler"}

        def promise(number: int) -> tuple[float, ...]:
            record = history[number]
            over = (
                0.0 if judge.bound is None else max(record.values[1 - judge.focus] - judge.bound, 0)
            )
            return record.design in used, record.violation, over, record.values[judge.focus]

        origin = min(range(len(history)), key=promise)
        surrogate = (
            self._surrogate if judge is self._surrogate.judge else self._surrogate.with_judge(judge)
        )
        return self._record(
            Descent(surrogate, history[origin].design, deadline).run(), "descent", origin
        )

    def _batch(self, history: list[Record], size: int, deadline: float) -> Iterator[Record]:
        """The first batch opens with the seeds. Descents come next, and proposals fill it up."""
        start, history = len(history), list(history)
        if start == 0:
            most = max(int(_SECONDS_OF_SEEDS / self._surrogate.scorer.seconds), _SEEDS)
            seeds = self._surrogate.ranked(self._seeds[:most], deadline)
            for design in seeds[: min(_SEEDS, max(size - 1, 1))]:
                if history and time.monotonic() > deadline:
                    return
                history.append(self._record(design, "seed"))
                yield history[-1]
        twice = start == 0 and len(self._space.names) <= _MANY_QUEUES
        descents = 2 if twice or len(self._directions) == 2 else 1
        for _ in range(min(descents, start + size - len(history))):
            if time.monotonic() > deadline:
                return
            known = len(history) < len(self.records)
            history.append(
                self.records[len(history)] if known else self._descent(history, deadline)
            )
            yield history[-1]
        if time.monotonic() < deadline and self._distributions and len(history) < start + size:
            yield from self._proposals(history, start + size - len(history), deadline)

    def _has_settled(self, patience: float) -> bool:
        """Whether so many batches in a row, at any time, left the best trial as it was."""
        if patience == math.inf:
            return False
        idle, best = 0, (math.inf, math.inf)
        for end in range(BATCH, len(self.records) + 1, BATCH):
            merit = min(record.merit for record in self.records[end - BATCH : end])
            idle, best = (0, merit) if improves(merit, best, _SETTLED) else (idle + 1, best)
            if idle >= patience:
                return True
        return False

    def is_done(self, budget: Budget) -> bool:
        return len(self.records) >= budget.trials or self._has_settled(budget.patience)

    def run(self, budget: Budget, deadline: float) -> None:
        """Go on until the budget is spent, or the clock passes `deadline`."""
        trials = budget.trials
        while not self.is_done(budget) and (not self.records or time.monotonic() < deadline):
            start, before = len(self.records) // BATCH * BATCH, len(self.records)
            batch = self._batch(self.records[:start], min(BATCH, trials - start), deadline)
            for number, record in enumerate(batch, start):
                if number == len(self.records):
                    self._options.study.add_trial(self._trial(record))
                    self.records.append(record)
                    self._options.workers.report("Searching", len(self.records), trials)
            if len(self.records) == before:
                return

    def shortlist(self) -> list[Design]:
        """The best trials first, leaving out those that the surrogate cannot tell apart."""
        distinct: dict[str, Design] = {}
        for record in sorted(self.records, key=lambda record: (record.violation, record.values)):
            distinct.setdefault(f"{record.violation:.4g} {record.values[0]:.4g}", record.design)
        return list(distinct.values()) or self._seeds[:1]

    def rows(self) -> tuple[TrialRow, ...]:
        """The trials as rows of a table."""
        names, space = (
            [objective_name(each) for each in self._surrogate.judge.objectives],
            self._space,
        )
        return tuple(
            {
                "trial": number,
                "source": record.source,
                **dict(zip(names, record.values, strict=True)),
                "feasible": record.violation == 0,
                **{
                    k.name: k.ladder[rung]
                    for k, rung in zip(space.knobs, record.design.rungs, strict=True)
                },
                **(
                    {"order": " > ".join(space.names[i] for i in record.design.order) or "as it is"}
                    if space.varies_order
                    else {}
                ),
            }
            for number, record in enumerate(self.records)
        )
