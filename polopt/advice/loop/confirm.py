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
from typing import Generic

import numpy as np

from polopt.advice.loop.guide import guide_after
from polopt.advice.loop.planning import Planner
from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race, needs_no_run
from polopt.advice.options import Options
from polopt.advice.parameters import CHANGE, LARGE_RACE, RUNS, TIME, USUAL_RACE
from polopt.advice.scoring.evidence import Evidence
from polopt.advice.scoring.predictors import ByRuns
from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import D, Surrogate
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.simulation.runs import Plan

# A first race is skipped unless the time left would score this many designs on the surrogate.
_SCORES_FOR_A_FIRST_RACE = 30
# While no design is feasible, a challenger must cut the violation to this share of its start's.
_NEARER = 0.95


def _is_nearer_to_feasible(score: Score, start: Score) -> bool:
    if score.violation < _NEARER * start.violation:
        return True
    return score.overload == start.overload and score.breach < _NEARER * start.breach


class Confirmation(Generic[D]):
    """Races a proposer's designs.

    Attributes
    ----------
    race
        The race that is under way or was run last, so that an interruption loses nothing.
    stop_at
        The clock's reading after which that race takes no more challengers.
    """

    def __init__(self, proposer: Proposer[D], original: System, options: Options) -> None:
        self.planner = Planner(proposer, original, options)
        self.params = LARGE_RACE if len(original.names) > RUNS.large else USUAL_RACE
        self.race = Race(proposer)
        self.stop_at = self.planner.end
        self._proposer = proposer
        self._options = options
        self._finer_guide: Surrogate[D] | None = None
        self._earlier_evidence: dict[D, Evidence] = {}
        self._runs_done = 0

    @property
    def _guide(self) -> Surrogate[D]:
        """The surrogate that the proposer searches on, before any correction."""
        return self._finer_guide or self._proposer.surrogate

    @property
    def _present(self) -> list[D]:
        """The present design, if there is one."""
        present = self._proposer.present
        return [] if present is None else [present]

    @property
    def in_time(self) -> bool:
        """Whether there is time to simulate one more design."""
        return time.monotonic() + self.race.seconds_each < self.stop_at

    def needs_runs(self, designs: Sequence[D]) -> bool:
        """Return whether it takes a simulation to choose among these and the present design."""
        if not self._options.confirm:
            return False
        return not all(needs_no_run(self._proposer, each) for each in (*designs, *self._present))

    def run(self, designs: Sequence[D]) -> None:
        """Race the designs, which come the most promising first. `race.choose()` is the answer."""
        designs = designs[: self.params.entrants]
        if not self.needs_runs(designs):
            self.by_surrogate(designs)
            return
        lengths = self._proposer.run_lengths
        has_first_race = len(lengths) > 1
        if has_first_race:
            designs = self._finalists_among(designs, lengths[0])
        self._final_race(designs, lengths[-1], follows_first=has_first_race)

    def by_surrogate(self, designs: Sequence[D], *, simplify: bool = True) -> None:
        """Race the designs and the present one on the surrogate's figures, with no simulation."""
        race = Race(self._proposer)
        self.race = race
        for design in (*designs, *self._present):
            race.enter(design)
        if simplify:
            for design in self._proposer.simpler(self._guide, race.leader, self.planner.end):
                race.enter(design)

    def start(self, first: D, plans: Sequence[Plan]) -> None:
        """Begin a new race. It replaces the last one only once it has a design."""
        race = Race(self._proposer, plans)
        self._report_progress(waiting=1)
        race.enter(first)
        self._earlier_evidence |= self.race.evidence
        self.race = race

    def enter(self, designs: Sequence[D], *, screen: bool = False) -> None:
        """Simulate as many of the designs as there is time for."""
        for number, design in enumerate(designs):
            if self.in_time and design not in self.race.evidence:
                self._report_progress(waiting=len(designs) - number)
                self.race.enter(design, screen=screen)

    def corrected(self, design: D) -> Surrogate[D]:
        """Return the guide, corrected so that it gives a raced design its simulated figures."""
        evidence = self.race.evidence[design]
        simulated = evidence.score.figures
        guide = self._guide.corrected_at(design, simulated)
        if guide.simulates and guide.score(design).feasible and not evidence.score.feasible:
            # Its runs are too short to see that the design breaks a cap, so longer ones take over.
            longer = ByRuns.on_plans(evidence.system, guide.scorer.loads, self.race.screening_plans)
            return guide.with_predictor(longer).corrected_at(design, simulated)
        return guide

    def _report_progress(self, waiting: int) -> None:
        if self._options.confirm:
            self._runs_done += 1
            total = self._runs_done + waiting
            self._options.workers.report("Confirming by simulation", self._runs_done, total)

    def _finalists_among(self, designs: Sequence[D], length: float) -> list[D]:
        """Run the first race, if there is time, and return the designs for the final one."""
        seconds_needed = _SCORES_FOR_A_FIRST_RACE * self._proposer.surrogate.predictor.seconds
        if self.planner.seconds_left < seconds_needed:
            self.by_surrogate(designs[:1])
            return [self.race.choose()]
        favourite = designs[0]
        self.start(favourite, self.planner.plans(favourite, length))
        self.stop_at = time.monotonic() + TIME.first_race * self.planner.seconds_left
        self.enter([*designs[1:], *self._present], screen=True)
        self._finer_guide = guide_after(self.race, self._proposer, favourite)
        self._ask_again(self.params.rounds, self.params.slack, margins=0)
        self._simplify()
        return self._finalists()

    def _finalists(self) -> list[D]:
        """Return the design chosen so far, and those that a longer run may show to be better."""
        race = self.race
        chosen = race.choose()
        rivals = []
        for design in race.ranked():
            if design == chosen or design in self._present:  # the present one runs in any case
                continue
            reach = race.noise(design, chosen) + 2 * race.behind(chosen) - RUNS.noise
            if race.behind(design) < reach:
                rivals.append(design)
        return [chosen, *rivals[: self.params.finalists - 1]]

    def _final_race(self, designs: Sequence[D], length: float, *, follows_first: bool) -> None:
        """Race the finalists and the present design, and search on if the caps call for it."""
        favourite = designs[0]
        spares = [design for design in self.race.ranked() if self.race.score(design).feasible]
        self.start(favourite, self.planner.plans(favourite, length))
        race = self.race
        self.stop_at = self.planner.end - race.seconds_each  # the original is still to be simulated
        for design in self._present:  # it competes however late it is
            race.enter(design)
        self.enter(designs[1:])

        if self._constraints_matter(race.score(favourite), follows_first=follows_first):
            slack = -RUNS.noise
            if follows_first:
                # A challenger must do more than win back what the finalist gave up to be plain.
                slack -= CHANGE.in_all
            self._ask_again(self.params.rounds - 1, slack, margins=1)
        if self._near_misses():  # designs that met the caps in the first race may yet do
            self.enter([design for design in spares if design not in race][:2])

        has_new_leader = race.leader not in (*designs, *self._present)
        # If the finalist's round numbers cost too much after all, less round ones may do.
        effort = self._proposer.effort
        is_less_round = effort(favourite).digits < effort(race.choose()).digits
        if has_new_leader or is_less_round:
            self._simplify()

    def _constraints_matter(self, score: Score, *, follows_first: bool) -> bool:
        """Return whether the final run's word on the constraints may lead to a better design."""
        if self._proposer.surrogate.scorer.constraints or not score.feasible:
            return True
        # A first race has settled what to do about caps that are far from binding.
        least_excess = math.log(RUNS.near_a_cap) if follows_first else -math.inf
        return bool((score.caps > least_excess).any())

    def _ask_again(self, rounds: int, slack: float, margins: int) -> None:
        """Search from the leader while it gains, and then from each design that only just fails.

        The best design lies on a cap's edge, where noise decides, so each miss leaves one more
        margin there. `slack` and `margins` are those of `_challengers`.
        """
        race = self.race
        last_lead: Score | None = None
        missed: list[D] = []
        for _ in range(rounds):
            if not self.in_time:
                return
            lead = race.score(race.leader)
            if last_lead is None or lead.gain_on(last_lead) > RUNS.noise:
                self.enter(self._challengers(race.leader, margins, slack), screen=True)
                last_lead = lead
                continue
            new_misses = [design for design in self._near_misses() if design not in missed]
            if new_misses:
                missed.append(new_misses[0])
                self.enter(self._challengers(new_misses[0], margins + len(missed), slack=0.0))

    def _near_misses(self) -> list[D]:
        """Return the designs that would win clearly, but for breaking a cap by a little."""
        race = self.race
        lead = race.score(race.leader)
        bar = lead.value - CHANGE.in_all * abs(lead.value) if lead.feasible else math.inf
        return [
            design
            for design in race.ranked()
            if 0 < race.score(design).violation < 1 and race.score(design).value < bar
        ]

    def _most_challengers(self, start: D, guide: Surrogate[D]) -> int:
        """Return how many new designs from around `start` are worth simulating."""
        if start != self.race.leader or not self.race.score(start).feasible:
            return 1
        if guide.simulates:  # short runs rank near neighbours almost as well as the race does
            return math.ceil(self.params.challengers / 2)
        return self.params.challengers

    def _challengers(self, start: D, margins: int, slack: float) -> list[D]:
        """Return new designs from around `start` that may come within `slack` of the leader.

        They leave the noise of the run spare at each cap, `margins` times over.
        """
        race = self.race
        guide = self.corrected(start).with_margin(margins * race.evidence[start].cap_noise())
        lead = race.score(race.leader)
        bar = lead.value + slack * abs(lead.value)
        start_score = guide.score(start)
        most = self._most_challengers(start, guide)
        challengers: list[D] = []
        last_score = start_score
        for design in self._proposer.improve(guide, start, self.stop_at):
            score = guide.score(design)
            if lead.feasible:
                is_promising = score.value < bar
            else:
                is_promising = _is_nearer_to_feasible(score, start_score)
            is_no_less_feasible = score.violation <= start_score.violation
            is_new = design not in race and abs(score.gain_on(last_score)) > RUNS.noise / 10
            if not (is_promising and is_no_less_feasible and is_new and len(challengers) < most):
                continue
            if lead.feasible and self._is_ruled_out(design):
                continue
            challengers.append(design)
            last_score = score
        return challengers

    def _is_ruled_out(self, design: D) -> bool:
        """Return whether the simulated design that is most like it broke a cap, and it would too.

        A correction holds only nearby, and a miss says more about its own neighbours than the
        leader does.
        """
        raced = self._earlier_evidence | self.race.evidence
        simulated = {other: evidence for other, evidence in raced.items() if evidence.runs}
        if not any(evidence.score.breach for evidence in simulated.values()):
            return False
        place = self._place(design)
        nearest = min(simulated, key=lambda other: np.nansum(np.abs(self._place(other) - place)))
        evidence = simulated[nearest]
        expected = self._guide.corrected_at(nearest, evidence.score.figures).score(design)
        return min(evidence.score.breach, expected.breach) > evidence.cap_noise()

    def _place(self, design: D) -> Floats:
        """Return the logarithms of its predicted waits and losses, by which designs are alike."""
        figures = self._guide.predicted(design)[-1]
        return np.asarray(np.log(np.clip([figures.wait, figures.loss], 1e-12, 1e12)))

    def _simplify(self) -> None:
        """Simulate plainer forms of the leader. One that breaks a cap corrects a second try."""
        leader = self.race.leader
        latest = leader
        for _ in range(2):
            for design in self._proposer.simpler(self.corrected(latest), leader, self.stop_at):
                self.race.enter(design)
                latest = design
            breaks_a_cap = self.race.behind(latest) == math.inf
            if not (breaks_a_cap and self.in_time):
                return
