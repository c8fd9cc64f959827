"""Propose the settings of a real scheduler, and measure them against the best possible rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.policy import BestPossible, Form, PolicyFindings
from polopt.advice.scoring.evidence import Evidence, gather
from polopt.advice.scoring.predictors import ByRuns
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Allowance
from polopt.arrays.classes import Classes
from polopt.arrays.system import System
from polopt.search.descent import Descent
from polopt.search.parameters import SEARCH
from polopt.search.proposer import SearchProposer
from polopt.search.spaces.space import Candidate
from polopt.system.model import Model
from polopt.system.priority import PrioritySystem


class SchedulerProposer(SearchProposer):
    """For shares, quanta and head starts, and for any other search while servers are counted."""

    def __init__(
        self, model: PrioritySystem, scorer: Scorer, options: Options, best: BestPossible | None
    ) -> None:
        super().__init__(model, scorer, replace(options, trials=options.trials or SEARCH.batch))
        self._model = model
        self._best = best
        if best is not None:
            self._space.seeds.insert(0, self._nearest_to(best))

    def _short_runs(self, system: System, customers: int, seed: int) -> ByRuns:
        runs = super()._short_runs(system, customers, seed)
        return replace(runs, seconds=runs.seconds / SEARCH.for_schedulers)

    def _nearest_to(self, best: BestPossible) -> Candidate:
        """Favour each class in proportion to how far its wait lies above the best rule's."""
        allowance = Allowance(self.surrogate, math.inf, self._options.stop_at(TIME.proposing / 2))
        design = self._space.seeds[0]
        counts = best.waits > 0
        for step in range(SEARCH.matching_steps):
            waits = allowance.score(design).figures[0].wait
            ratios = np.divide(waits, best.waits, out=np.ones(len(waits)), where=counts)
            if allowance.left:
                design = self._space.favouring(design, np.clip(ratios, 0.2, 5) ** 0.9**step)
        return allowance.best_of(list(allowance.tried))

    def can_meet_caps(self) -> bool:
        assert self.present is not None
        if self.surrogate.score(self.present).passes:
            return True
        stop_at = self._options.stop_at(TIME.proposing)
        found = Descent(self._space, self.surrogate, stop_at, SEARCH.probe).run(self._space.seeds)
        return self.surrogate.score(found).passes

    def _gap(self, evidence: Evidence) -> float:
        """The share by which the objective lies above the best possible rule's, or NaN.

        A run's noise is often larger than that. So the best rule, whose waits are known, is run on
        the same random numbers, to show how lucky they were for each class.
        """
        best = self._best
        system = evidence.system
        scorer = self.surrogate.scorer
        if best is None or math.isnan(best.bound) or not evidence.score.feasible:
            return math.nan
        assert isinstance(system, Classes)
        control = system.under(best.rule)
        plans = evidence.plans
        short = None if plans else self.surrogate.predictor.predict((), [control])[0]
        run = gather(control, scorer, plans, self._options.workers, short).score.figures[0]
        seen, *others = evidence.score.figures
        luck = np.divide(run.wait, best.waits, out=np.ones(len(run.wait)), where=run.wait > 0)
        gap = (
            scorer.score(system, (seen.with_waits(seen.wait / luck), *others)).values[0]
            / best.bound
            - 1
        )
        sees_lengths = system.rule.quanta.any() and system.service_scvs.any()
        return gap if sees_lengths else max(gap, 0.0)  # any other rule beats it only by chance

    def findings(
        self,
        chosen: Candidate,
        evidence: Callable[[Candidate], Evidence],
        now: tuple[Model, Evidence],
    ) -> tuple[PolicyFindings | None, list[str]]:
        def form_of(design: Candidate) -> Form:
            model = self.model(design)
            assert isinstance(model, PrioritySystem)
            return Form.of(model, evidence(design))

        assert isinstance(now[0], PrioritySystem)
        name = self._model.searched_form()
        advised = form_of(chosen)
        kept = advised.model.to_arrays().rule == self._model.to_arrays().rule
        searched = advised
        if kept and name and name != self._model.scheduler_form():
            best = self.proposals()[0]
            plainer = [each for each in self.simpler(self.surrogate, best, 0.0) if each.order]
            searched = form_of([*plainer, best][0])
        findings = PolicyFindings(
            form=name or advised.model.policy,
            optimal=False,
            gap=self._gap(evidence(chosen)),
            kept=kept,
            recommended=name or advised.model.policy,
            present=Form.of(now[0], now[1]),
            advised=advised,
            searched=searched,
            best_possible=self._best,
        )
        return findings, super().findings(chosen, evidence, now)[1]
