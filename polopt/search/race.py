"""Simulate designs on common random numbers, and stop simulating one once it has lost."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from polopt.advice.options import Options
from polopt.advice.scoring.evidence import Evidence, compare, gather
from polopt.search.spaces.space import Design
from polopt.search.surrogate import Surrogate
from polopt.simulation.runs import FEW_GROUPS, Plan


class Race:
    """Designs that share `plans`. Each first runs a heat, a quarter as long, against the leader."""

    def __init__(self, surrogate: Surrogate, plans: Sequence[Plan], options: Options) -> None:
        self._surrogate, self._judge, self._workers = surrogate, surrogate.judge, options.workers
        self.plans = tuple(plans)
        self.heat_plans = tuple(replace(plan, groups=FEW_GROUPS) for plan in plans)
        self.evidence: dict[Design, Evidence] = {}
        self._heats: dict[Design, Evidence] = {}
        self.seconds_each = 0.0

    def __contains__(self, design: Design) -> bool:
        return design in self.evidence or design in self._heats

    def ranked(self) -> list[Design]:
        return sorted(self.evidence, key=lambda design: self.evidence[design].outcome.merit)

    @property
    def leader(self) -> Design:
        return self.ranked()[0]

    def _gather(self, design: Design, plans: Sequence[Plan]) -> Evidence:
        system, predicted = self._surrogate.space.system(design), self._surrogate.by_method(design)
        return gather(system, self._judge, plans, self._workers, predicted)

    def _heat(self, design: Design) -> Evidence:
        if design not in self._heats:
            self._heats[design] = self._gather(design, self.heat_plans)
        return self._heats[design]

    def _has_lost(self, design: Design) -> bool:
        """Whether its heat shows it to be worse than a leader that meets every cap."""
        if self.heat_plans == self.plans or self.evidence[self.leader].outcome.violation:
            return False
        gain = compare(self._heat(design), self._heat(self.leader), self._judge)
        return gain.gain > 0 and gain.significant

    def enter(self, design: Design, *, heat: bool) -> None:
        if design in self.evidence or (heat and self._has_lost(design)):
            return
        self._surrogate.by_method(design)  # so that only the runs are timed
        started = time.monotonic()
        self.evidence[design] = self._gather(design, self.plans)
        self.seconds_each = time.monotonic() - started

    def noise(self, one: Design, other: Design) -> float:
        """The half-width of the interval for their difference, as a share of the objective."""
        gain = compare(self.evidence[one], self.evidence[other], self._judge)
        share = gain.gain_ci / abs(gain.after) if gain.after else 0.0
        return share if math.isfinite(share) else 0.0
