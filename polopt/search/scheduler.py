"""Propose the settings of a real scheduler, starting near the best possible rule."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polopt.advice.loop.staffing import StaffingProposer
from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.policy import BestPossible
from polopt.advice.scoring.score import Scorer
from polopt.advice.scoring.surrogate import Allowance
from polopt.search.descent import Descent
from polopt.search.parameters import SEARCH
from polopt.search.proposer import SearchProposer
from polopt.search.spaces.space import Candidate
from polopt.system.priority import PrioritySystem


class SchedulerProposer(SearchProposer, StaffingProposer[Candidate]):
    """Searches shares, quanta and head starts, and any other setting while servers are counted.

    `best_possible` is the optimum over all rules, where that is known.
    """

    WORK = SEARCH.for_schedulers
    base: PrioritySystem

    def __init__(
        self,
        model: PrioritySystem,
        scorer: Scorer,
        options: Options,
        best_possible: BestPossible | None,
    ) -> None:
        super().__init__(model, scorer, replace(options, trials=options.trials or SEARCH.batch))
        self.best_possible = best_possible
        self._is_seeded = False

    def _nearest_to(self, best: BestPossible) -> Candidate:
        """Return the best design met on the way to the best rule's waits.

        Each step favours a class in proportion to how far its wait lies above that rule's.
        """
        allowance = Allowance(self.surrogate, math.inf, self._options.stop_at(TIME.proposing / 2))
        design = self.space.seeds[0]
        for step in range(SEARCH.matching_steps):
            waits = allowance.score(design).figures[0].wait
            ratios = np.divide(waits, best.waits, out=np.ones(len(waits)), where=best.waits > 0)
            if allowance.left:
                damping = 0.9**step  # ever shorter steps, so that they settle
                design = self.space.favouring(design, np.clip(ratios, 0.2, 5) ** damping)
        return allowance.best_of(list(allowance.tried))

    def _add_seed(self) -> None:
        """Put the settings that come nearest to the best rule first among the seeds, once."""
        if self.best_possible is not None and not self._is_seeded:
            self.space.seeds.insert(0, self._nearest_to(self.best_possible))
            self._is_seeded = True

    def propose(self) -> None:
        self._add_seed()
        super().propose()

    def can_meet_caps(self) -> bool:
        assert self.present is not None
        self._add_seed()
        if self.surrogate.score(self.present).passes:
            return True
        stop_at = self._options.stop_at(TIME.proposing)
        best = Descent(self.space, self.surrogate, stop_at, SEARCH.probe).run(self.space.seeds)
        return self.surrogate.score(best).passes

    def keeps_the_rule(self, design: Candidate) -> bool:
        """Return whether the design leaves the model's own rule as it is."""
        model = self.model(design)
        assert isinstance(model, PrioritySystem)
        return model.to_arrays().rule == self.base.to_arrays().rule

    def alternatives(self, chosen: Candidate, stop_at: float) -> dict[str, Candidate]:
        """If a rule of another form is kept, return the best of the form that was asked for."""
        form = self.base.searched_form()
        if not form or form == self.base.scheduler_form() or not self.keeps_the_rule(chosen):
            return {}
        best = self.proposals()[0]
        # It is shown in round numbers. A design with no order stands for the present rule.
        rounded = [design for design in self.simpler(self.surrogate, best, 0.0) if design.order]
        return {form: rounded[0] if rounded else best}
