"""Choose between the surrogate's best designs by simulation, on common random numbers.

Each round simulates a short list, corrects the surrogate queue by queue at the winner, and
descends again. So a cap that the surrogate meets and the simulation breaks, or the other way
round, sends the search back. Short runs come first; the finalists get a long run on new numbers.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from polopt.advice.evidence import Evidence, compare, gather, plans_for
from polopt.advice.options import Options
from polopt.arrays.system import System
from polopt.search.descent import Descent, improves
from polopt.search.spaces.space import Design
from polopt.search.surrogate import Surrogate
from polopt.simulation.runs import Plan

_SHORT_EFFORT = 0.75
_LONG_EFFORT = 4.0
_SHORT_LIST = 6
_FINALISTS = 3
# A change that the surrogate values at less than this share of the objective is not advised.
_TRIFLE = 3e-4
# About how well a short run tells two similar designs apart.
_NOISE = 3e-3


class Confirmation:
    """`best` and `evidence` are always the best so far, so that an interruption loses nothing."""

    def __init__(self, surrogate: Surrogate, baseline: System, options: Options) -> None:
        self._surrogate, self.space, self.judge = surrogate, surrogate.space, surrogate.judge
        self._baseline, self._options, self._workers = baseline, options, options.workers
        self._seed, self._deadline = options.seed, options.deadline()
        self.best: Design | None = None
        self.evidence: dict[Design, Evidence] = {}
        self.plans: tuple[Plan, ...] = ()
        self._done = 0

    @property
    def _in_time(self) -> bool:
        return time.monotonic() < self._deadline

    def _simulate(self, designs: Sequence[Design]) -> None:
        fresh = [design for design in dict.fromkeys(designs) if design not in self.evidence]
        total = self._done + len(fresh) + _FINALISTS
        for design in fresh:
            if self.evidence and not self._in_time:
                return
            self.evidence[design] = gather(
                self.space.system(design), self.judge, self.plans, self._workers
            )
            self.best = self.ranked()[0]
            self._done += 1
            self._workers.report("Confirming by simulation", self._done, total)

    def ranked(self) -> list[Design]:
        return sorted(self.evidence, key=lambda design: self.evidence[design].outcome.merit)

    def _challengers(self, leader: Design, margin: float) -> list[Design]:
        """Untested designs that the corrected surrogate puts within `margin` of the leader."""
        evidence = self.evidence[leader]
        corrected = self._surrogate.variant(corrections=evidence.corrections())
        descent = Descent(corrected, leader, self._deadline)
        best = descent.run()
        if self.space.current is not None:
            best = descent.tidy(self.space.current, _TRIFLE)
        violation, value = merit = corrected.outcomes([leader])[0].merit
        bar = (violation, value + margin * abs(value))
        found, last = [], merit
        for design in (best, *corrected.ranked(list(descent.tried))):
            merit = corrected.outcomes([design])[0].merit
            distinct = improves(merit, last, _TRIFLE) or improves(last, merit, _TRIFLE)
            if design not in self.evidence and distinct and merit < bar:
                found.append(design)
                last = merit
        return list(dict.fromkeys(found))[:4]

    def _start_afresh(self, designs: Sequence[Design], effort: float, *, final: bool) -> None:
        """Simulate the designs on new random numbers. A final run must suit the baseline too."""
        systems = [self.space.system(designs[0]), *[self._baseline] * final]
        self._seed += 1_000_003
        effort *= max(len(self.space.names) / 16, 1) ** 0.5
        customers = self._options.customers
        if customers and not final:
            customers = math.ceil(customers * _SHORT_EFFORT / _LONG_EFFORT)
        self.plans = plans_for(systems, self.judge, self._seed, effort, customers)
        self.evidence = {}
        self._simulate(designs)

    def _challenge(self, rounds: int, margin: float) -> None:
        for _ in range(rounds):
            leader = self.ranked()[0]
            self._simulate(self._challengers(leader, margin) if self._in_time else [])
            if self.ranked()[0] == leader:
                break

    def compare_at_length(self, designs: Sequence[Design]) -> None:
        """Simulate all of these designs, each for half as long as a finalist."""
        self._start_afresh(designs, _LONG_EFFORT / 2, final=True)

    def mend(self, designs: Sequence[Design]) -> list[Design]:
        """Replace each point of a front that broke a cap in simulation, and simulate the new ones.

        The surrogate is corrected at that point, and the descent may not spend more than it did.
        """
        mended, budgeted = [], self.judge.budgeted
        for design in designs:
            evidence = self.evidence.get(design)
            if evidence and evidence.outcome.violation and self._in_time:
                bound = evidence.outcome.values[budgeted]
                aim = replace(self.judge, focus=1 - budgeted, bound=bound)
                corrected = self._surrogate.variant(aim, evidence.corrections())
                mended.append(Descent(corrected, design, self._deadline).run())
        fresh = [design for design in dict.fromkeys(mended) if design not in self.evidence]
        self._simulate(fresh)
        return fresh

    def run(self, designs: Sequence[Design]) -> Design:
        """The best design by simulation, starting from these, the most promising first."""
        current = self.space.current
        present = [] if current is None else [current]
        if current is not None:
            tidied = Descent(self._surrogate, designs[0], self._deadline).tidy(current, _TRIFLE)
            designs = [tidied, *designs[1:]]
        rounds = 5 if len(self.space.names) <= 32 else 2
        self._start_afresh([*designs[:_SHORT_LIST], *present], _SHORT_EFFORT, final=False)
        self._challenge(rounds, _NOISE)
        if self._in_time:
            self._start_afresh([*self.ranked()[:_FINALISTS], *present], _LONG_EFFORT, final=True)
            self._challenge(rounds - 1, -_NOISE)
        best = self.ranked()[0]
        if current in self.evidence and self.evidence[current].outcome.violation == 0:
            gain = compare(self.evidence[current], self.evidence[best], self.judge)
            if gain.gain <= max(
                min(gain.gain_ci, _NOISE * abs(gain.before)), _TRIFLE * abs(gain.before)
            ):
                best = current
        self.best = best
        return best
