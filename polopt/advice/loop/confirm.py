"""Confirm the proposer's designs by simulation, and ask it again until the two agree.

After each round the surrogate is corrected, queue by queue, at a design that was simulated, and the
proposer searches from there. So a cap that the surrogate meets and the simulation breaks, or the
other way round, sends the search back. Where there are two races, the first finds the finalists
and the second, on new random numbers, decides.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Generic

import numpy as np

from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race, needs_no_run
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, LARGE_RACE, RUNS, TIME, USUAL_RACE
from polopt.advice.scoring.evidence import Evidence, plans_for
from polopt.advice.scoring.predictors import ByRuns, run_seconds
from polopt.advice.scoring.surrogate import D, Surrogate
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.simulation.runs import Plan

_NEW_SEED = 1_000_003


class Confirmation(Generic[D]):
    """`race` always holds the latest evidence, so that an interruption loses nothing."""

    def __init__(self, proposer: Proposer[D], original: System, options: Options) -> None:
        self._proposer = proposer
        self._original = original
        self._options = options
        self._surrogate = self._guide = proposer.surrogate
        self._present = [] if proposer.present is None else [proposer.present]
        self.params = LARGE_RACE if len(original.names) > RUNS.large else USUAL_RACE
        self.stop_at = self._end = options.stop_at(TIME.confirming)
        self.race = Race(proposer)
        self._earlier: dict[D, Evidence] = {}
        self._seed = options.seed
        self._done = 0

    @property
    def _seconds_left(self) -> float:
        return max(self._end - time.monotonic(), 0)

    @property
    def in_time(self) -> bool:
        return time.monotonic() + self.race.seconds_each < self.stop_at

    def plans(self, design: D, length: float, share: float = 0.0) -> tuple[Plan, ...]:
        """Runs on new random numbers, long enough for the design and the original to settle.

        Under a time limit one takes `share` of what is left, by the pace of a pilot run.
        """
        self._seed += _NEW_SEED
        system = self._surrogate.system(design)
        customers = self._options.customers
        customers = customers and math.ceil(customers * length / self._proposer.run_lengths[-1])
        systems = [system, self._original]
        scorer = self._surrogate.scorer
        planned = partial(plans_for, systems, scorer, self._seed, length, customers)
        if self._end == math.inf:
            return planned()
        seconds = (share or min(TIME.a_default_run * length, 1 / 5)) * self._seconds_left
        pilot = Race(self._proposer, planned(seconds / 10))
        pilot.enter(design)
        return planned(
            seconds * sum(run_seconds(system, p) for p in pilot.plans) / pilot.seconds_each
        )

    def start(self, first: D, plans: Sequence[Plan]) -> None:
        race = Race(self._proposer, plans)
        self._report(1)
        race.enter(first)
        self._earlier |= self.race.evidence
        self.race = race

    def _report(self, waiting: int) -> None:
        if self._options.confirm:
            self._done += 1
            self._options.workers.report(
                "Confirming by simulation", self._done, self._done + waiting
            )

    def enter(self, designs: Sequence[D], *, screen: bool = False) -> None:
        """As many of the designs as there is time for."""
        for number, design in enumerate(designs):
            if self.in_time and design not in self.race.evidence:
                self._report(len(designs) - number)
                self.race.enter(design, screen=screen)

    def corrected(self, design: D) -> Surrogate[D]:
        """The guide, corrected at a design. If its runs are too short to see that the design
        breaks a cap, longer ones take their place."""
        evidence = self.race.evidence[design]
        loads = self._guide.scorer.loads
        guide = self._guide.corrected_at(design, evidence.score.figures)
        if guide.simulates and guide.score(design).feasible > evidence.score.feasible:
            longer = ByRuns.on_plans(evidence.system, loads, self.race.screening_plans)
            return guide.with_predictor(longer).corrected_at(design, evidence.score.figures)
        return guide

    def _is_ruled_out(self, design: D) -> bool:
        """Whether the simulated design that is most like it broke a cap, and it would too.

        A correction holds only nearby, and a miss says more about its own neighbours than the
        leader does. Designs are alike if their predicted waits and losses are.
        """
        known = {d: each for d, each in (self._earlier | self.race.evidence).items() if each.runs}
        if not any(each.score.breach for each in known.values()):
            return False

        def place(each: D) -> Floats:
            figures = self._guide.predicted(each)[-1]
            return np.asarray(np.log(np.clip([figures.wait, figures.loss], 1e-12, 1e12)))

        own = place(design)
        nearest = min(known, key=lambda each: np.nansum(np.abs(place(each) - own)))
        seen = known[nearest]
        hoped = self._guide.corrected_at(nearest, seen.score.figures).score(design)
        return min(seen.score.breach, hoped.breach) > seen.cap_noise()

    def _challengers(self, start: D, margins: int, slack: float) -> list[D]:
        """New designs from around `start` that may come within `slack` of the leader.

        They leave the noise of the run spare at each cap, `margins` times over.
        """
        race = self.race
        found = list[D]()
        guide = self.corrected(start).with_margin(margins * race.evidence[start].cap_noise())
        lead = race.score(race.leader)
        first = guide.score(start)
        last = first
        broken = first.violation
        bar = lead.value + slack * abs(lead.value)
        # Short runs rank near neighbours almost as well as the race does.
        most = math.ceil(self.params.challengers / (1 + guide.simulates))
        most = most if start == race.leader and lead.feasible else 1
        for design in self._proposer.improve(guide, start, self.stop_at):
            hoped = guide.score(design)
            is_nearer = hoped.violation < 0.95 * broken or (
                hoped.overload == first.overload and hoped.breach < 0.95 * first.breach
            )
            promising = hoped.value < bar if lead.feasible else is_nearer
            distinct = abs(hoped.gain_on(last)) > RUNS.noise / 10
            is_new = promising and distinct and hoped.violation <= broken and design not in race
            if is_new and len(found) < most and not (lead.feasible and self._is_ruled_out(design)):
                found.append(design)
                last = hoped
        return found

    def _near_misses(self) -> list[D]:
        """The designs that would win clearly, but for breaking a cap by a little."""
        race = self.race
        lead = race.score(race.leader)
        bar = lead.value - CHANGE.in_all * abs(lead.value) if lead.feasible else math.inf
        missed = (design for design in race.ranked() if 0 < race.score(design).violation < 1)
        return [design for design in missed if race.score(design).value < bar]

    def _ask_again(self, slack: float, *, final: bool) -> None:
        """Search from the leader while it gains, and from each design that only just fails.

        The best design lies on a cap's edge, where noise decides, so each miss leaves more room.
        """
        race = self.race
        asked = None
        missed = list[D]()
        for _ in range(self.params.rounds - final):
            lead = race.score(race.leader)
            if self.in_time and (asked is None or lead.gain_on(asked) > RUNS.noise):
                self.enter(self._challengers(race.leader, int(final), slack), screen=True)
                asked = lead
            elif self.in_time and (starts := [d for d in self._near_misses() if d not in missed]):
                missed.append(starts[0])
                self.enter(self._challengers(starts[0], len(missed) + final, 0.0))

    def _simplify(self) -> None:
        """Simulate plainer forms of the leader. One that breaks a cap corrects a second try."""
        leader = known = self.race.leader
        for _ in range(2):
            plainer = self._proposer.simpler(self.corrected(known), leader, self.stop_at)
            for known in plainer:
                self.race.enter(known)
            if self.race.behind(known) < math.inf or not self.in_time:
                return

    def _finalists(self) -> list[D]:
        """The design chosen so far, and those that a longer run may yet show to be better."""
        race = self.race
        first = self.race.choose()
        rivals = [
            design
            for design in race.ranked()
            if design not in (first, *self._present)
            and race.behind(design)
            < race.noise(design, first) + 2 * race.behind(first) - RUNS.noise
        ]
        return [first, *rivals[: self.params.finalists - 1]]

    def by_surrogate(self, designs: Sequence[D], *, simplify: bool = True) -> None:
        self.race = race = Race(self._proposer)
        for design in (*designs, *self._present):
            race.enter(design)
        for design in (
            self._proposer.simpler(self._guide, race.leader, self._end) if simplify else ()
        ):
            race.enter(design)

    def needs_runs(self, designs: Sequence[D]) -> bool:
        proposer = self._proposer
        surrogate = self._surrogate
        return self._options.confirm and not all(
            needs_no_run(proposer, surrogate.system(design), surrogate.predicted(design))
            for design in (*designs, *self._present)
        )

    def _first_race(self, designs: Sequence[D], length: float) -> None:
        self.start(designs[0], self.plans(designs[0], length))
        self.stop_at = time.monotonic() + TIME.first_race * self._seconds_left
        self.enter([*designs[1:], *self._present], screen=True)
        if predictor := self._proposer.better_predictor(designs[0], self.race.evidence):
            self._guide = self._surrogate.with_predictor(predictor)
        self._ask_again(self.params.slack, final=False)
        self._simplify()

    def run(self, designs: Sequence[D]) -> None:
        """Race the designs, the most promising first. `race.choose()` is then the answer."""
        designs = designs[: self.params.entrants]
        (*shorter, length) = self._proposer.run_lengths
        if not self.needs_runs(designs):
            self.by_surrogate(designs)
            return
        if shorter and self._seconds_left < 30 * self._surrogate.predictor.seconds:
            self.by_surrogate(designs[:1])
            designs = [self.race.choose()]
        elif shorter:
            self._first_race(designs, shorter[0])
            designs = self._finalists()
        spares = [design for design in self.race.ranked() if self.race.score(design).feasible]
        self.start(designs[0], self.plans(designs[0], length))
        self.stop_at = self._end - self.race.seconds_each  # the original is still to be simulated
        for design in self._present:
            self.race.enter(design)
        self.enter(designs[1:])
        first = self.race.score(designs[0])
        # A first race has settled what to do about caps that are far from binding.
        is_capped = (first.caps > (math.log(RUNS.near_a_cap) if shorter else -math.inf)).any()
        if is_capped or self._surrogate.scorer.constraints or not first.feasible:
            # A challenger must do more than win back what the finalist gave up to be plain.
            self._ask_again(-RUNS.noise - CHANGE.in_all * bool(shorter), final=True)
        if self._near_misses():
            self.enter([design for design in spares if design not in self.race][:2])
        # If the finalist's round numbers cost too much after all, less round ones may do.
        digits = [self._proposer.effort(each).digits for each in (designs[0], self.race.choose())]
        if self.race.leader not in (*designs, *self._present) or digits[0] < digits[1]:
            self._simplify()
