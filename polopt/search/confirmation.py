"""Choose between the surrogate's best designs by simulation, on common random numbers.

Each round simulates a short list, corrects the surrogate queue by queue at the winner, and
descends again. So a cap that the surrogate meets and the simulation breaks, or the other way
round, sends the search back. Where the surrogate proves a poor guide, short runs take its place.
A first race finds the finalists, which get a longer one on new numbers.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from polopt.advice.options import Options
from polopt.advice.scoring import evaluation
from polopt.advice.scoring.evidence import Evidence, plans_for
from polopt.advice.scoring.scorers import ByRuns, run_seconds
from polopt.arrays.system import System
from polopt.search.descent import Descent, improves
from polopt.search.race import Race
from polopt.search.simplicity import (
    MOST_FORGONE,
    Simplifier,
    effort_of,
    forgone,
    tolerated,
    unconfirmed,
)
from polopt.search.spaces.space import Design
from polopt.search.surrogate import Surrogate
from polopt.simulation.runs import Plan

# Lengths of the two races, as multiples of a default simulation of 16 queues.
_SHORT_EFFORT, _LONG_EFFORT, _USUAL_QUEUES = 0.75, 4.0, 16
_LARGE = 32  # queues
# Shares of the objective.
_TRIFLE = 3e-4  # designs that the surrogate puts closer than this are taken as one
_NOISE = 3e-3  # about how well the first race tells two similar designs apart
_MISRANKED = 0.01  # the surrogate's favourite lost by this much
_MISJUDGED = 0.15  # the surrogate's figure for the leader is this far out
# Among designs that break caps, one is simulated only if it may break them by this factor less.
_MUCH_NEARER = 0.95
# A design is rescued if the logarithms of its figures over their caps add up to less than this.
_NEAR_MISS, _RESCUES, _ROOM = 1.0, 3, 0.05
# Runs for polishing a design: their length, and the scoring allowed for a first descent and others.
_POLISHING_CUSTOMERS = 250_000
_SECONDS_OF_POLISH, _SECONDS_OF_CHALLENGE = 5.0, 1.5
# Under a time limit, the share of what is left that one run may take: a pilot, which finds the
# machine's pace, and a run of each race. The first race as a whole may take `_FIRST_SHARE`.
_PILOT_SHARE, _SHORT_SHARE, _LONG_SHARE, _FIRST_SHARE = 0.01, 0.04, 0.2, 0.4
_SCORES_FOR_TWO_RACES = 30
_APPROXIMATED = {"limit", "buffer", "hold_time", "target_rotation"}
_NEW_SEED = 1_000_003


class _Field(NamedTuple):
    """How many designs take part: from the search, in each round of challenges, and in the final.

    A challenger must be predicted to come within `margin` of the leader.
    """

    short_list: int
    rounds: int
    challengers: int
    margin: float
    finalists: int


# A large system's runs are long, and one step moves its objective by less than they can see.
_SMALL_FIELD, _LARGE_FIELD = _Field(6, 5, 4, _NOISE, 3), _Field(2, 2, 1, -_NOISE, 1)


def run_length(usual: int, size: int, options: Options) -> float:
    """Customers for a short run: more for many queues, and fewer if the final runs are short."""
    asked = (options.customers or math.inf) * usual / (4 * _POLISHING_CUSTOMERS)
    return float(min(usual * max(size / _USUAL_QUEUES, 1) ** 0.5, asked))


class Confirmation:
    """`best` is always the best so far, so that an interruption loses nothing."""

    def __init__(
        self, surrogate: Surrogate, baseline: System, options: Options, deadline: float
    ) -> None:
        self._surrogate, self.space, self.judge = surrogate, surrogate.space, surrogate.judge
        self._guide = surrogate  # what proposes challengers
        self._baseline, self._options, self._deadline = baseline, options, deadline
        self._seed, self._done, self._polished = options.seed, 0, False
        self._is_large = len(self.space.names) > _LARGE
        self._field = _LARGE_FIELD if self._is_large else _SMALL_FIELD
        self.stop = deadline  # for the race in hand
        self._pace = 1.0  # the seconds that runs take here, over those of an ordinary machine
        self.race = Race(surrogate, (), options)
        self._known: dict[Design, Evidence] = {}  # from every race
        self.best: Design | None = None

    @property
    def evidence(self) -> dict[Design, Evidence]:
        return self.race.evidence

    @property
    def _seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0)

    @property
    def in_time(self) -> bool:
        return time.monotonic() + self.race.seconds_each < self.stop

    @property
    def _is_hurried(self) -> bool:
        return self._seconds_left < _SCORES_FOR_TWO_RACES * self._surrogate.scorer.seconds

    def _is_hopeless(self, design: Design) -> bool:
        """Whether it breaks a cap, by what was learnt at the most similar design simulated."""

        def distance(other: Design) -> int:
            apart = (abs(a - b) for a, b in zip(design.rungs, other.rungs, strict=True))
            return sum(apart) + (design.order != other.order)

        nearest = min(self._known, key=distance)
        if design == self.space.current or not self._known[nearest].outcome.violation:
            return False
        broken = self._guide.corrected_at(nearest, self._known[nearest]).outcome(design).violation
        return broken > _MUCH_NEARER * self.evidence[self.race.leader].outcome.violation

    def simulate(self, designs: Sequence[Design], *, heats: bool = False) -> None:
        fresh = [design for design in dict.fromkeys(designs) if design not in self.evidence]
        total = self._done + len(fresh) + self._field.finalists
        for design in fresh:
            if self.evidence and not self.in_time:
                return
            if heats and self._is_hopeless(design):
                continue
            self.race.enter(design, heat=heats)
            self._known |= self.race.evidence
            self.best = self.race.leader
            self._done += 1
            self._options.workers.report("Confirming by simulation", self._done, total)

    def _start_race(self, first: Design, effort: float, share: float, *, final: bool) -> None:
        """Simulate a design on new random numbers. A final race must suit the baseline too."""
        systems = [self.space.system(first), *[self._baseline] * final]
        self._seed += _NEW_SEED
        customers = self._options.customers
        if customers and not final:
            customers = math.ceil(customers * _SHORT_EFFORT / _LONG_EFFORT)
        effort *= max(len(self.space.names) / _USUAL_QUEUES, 1) ** 0.5
        planned = partial(plans_for, systems, self.judge, self._seed, effort, customers)
        if self._deadline < math.inf and not self.evidence:
            self._run_first(first, planned(_PILOT_SHARE * self._seconds_left))
        # Time is kept for the final race, and after that for simulating the baseline.
        self.stop = time.monotonic() + self._seconds_left * (1 - share if final else _FIRST_SHARE)
        self._run_first(first, planned(share * self._seconds_left / self._pace))

    def _run_first(self, design: Design, plans: Sequence[Plan]) -> None:
        self.race = Race(self._surrogate, plans, self._options)
        self.simulate([design])
        usual = sum(run_seconds(self.evidence[design].system, plan) for plan in plans)
        self._pace = self.race.seconds_each / usual

    def _corrected(self, design: Design) -> Surrogate:
        """The guide, corrected at a design. If its runs are too short to see that the design
        breaks a cap, those of the heats take their place."""
        evidence = self.evidence[design]
        guide = self._guide.corrected_at(design, evidence)
        if guide.simulates and guide.outcome(design).violation == 0 < evidence.outcome.violation:
            scorer = ByRuns.on_plans(evidence.system, self.judge.loads, self.race.heat_plans)
            return guide.with_scorer(scorer).corrected_at(design, evidence)
        return guide

    def _challengers(self, leader: Design, margin: float) -> list[Design]:
        """Untested designs that the corrected guide puts within `margin` of the leader."""
        guide, seconds = self._corrected(leader), None
        from_afar = not (self._polished if guide.simulates else self._is_large)
        if guide.simulates:
            seconds = _SECONDS_OF_POLISH if from_afar else _SECONDS_OF_CHALLENGE
            self._polished = True
        descent = Descent(guide, leader, self.stop, seconds)
        descent.run(from_afar=from_afar)
        violation, value = last = guide.outcome(leader).merit
        bar, found = (violation, value + margin * abs(value)), []
        for design, outcome in sorted(descent.tried.items(), key=lambda pair: pair[1].merit):
            merit = outcome.merit
            distinct = improves(merit, last, _TRIFLE) or improves(last, merit, _TRIFLE)
            if design not in self.race and distinct and merit < bar:
                found.append(design)
                last = merit
        # Short runs rank near neighbours almost as well as the race does.
        return found[: math.ceil(self._field.challengers / (1 + guide.simulates))]

    def _challenge(self, rounds: int, margin: float) -> None:
        for _ in range(rounds):
            leader = self.race.leader
            self.simulate(self._challengers(leader, margin) if self.in_time else [], heats=True)
            won, was = (self.evidence[each].outcome for each in (self.race.leader, leader))
            if forgone(won, was) < _NOISE:
                break

    def _would_win(self, known: Mapping[Design, Evidence]) -> dict[Design, float]:
        """The violations of designs whose objective is well below that of any feasible one."""
        violation, value = self.evidence[self.race.leader].outcome.merit
        bar = math.inf if violation else value - MOST_FORGONE * abs(value)
        merits = sorted((each.outcome.merit, design) for design, each in known.items())
        return {design: over for (over, own), design in merits if own < bar}

    def _rescue(self) -> None:
        """Bring back within their caps the designs that would win but for breaking them.

        The best design lies on a cap's edge, where noise decides, so each try leaves more room.
        Last come the designs that met the caps in an earlier race.
        """
        tried: set[Design] = set()
        for attempt in range(1, min(self._field.rounds, _RESCUES) + 1):
            broken = self._would_win(self.evidence)
            base = next((d for d in broken if broken[d] < _NEAR_MISS and d not in tried), None)
            if base is None or not self.in_time:
                break
            tried.add(base)
            guide = self._corrected(base).warier(attempt * min(broken[base] / 2, _ROOM) + _NOISE)
            found = Descent(guide, base, self.stop, _SECONDS_OF_CHALLENGE).run(from_afar=False)
            won, hoped = self.evidence[self.race.leader].outcome, guide.outcome(found)
            if hoped.violation < broken[base] and (won.violation or hoped.merit[1] < won.merit[1]):
                self.simulate([found])
        if tried:
            earlier = self._would_win(self._known)
            self.simulate([design for design in earlier if not earlier[design]][:2])

    def _guides_badly(self, favourite: Design) -> bool:
        """Whether the simulations so far have shown the analytic surrogate to be a poor guide.

        It is known to be one under rotation timers, where it misses how stations take turns.
        """
        leader = self.race.leader
        seen, won = self.evidence[favourite].outcome, self.evidence[leader].outcome
        if "rotation timers" in self._baseline.features():
            return True
        if self._is_large:  # short runs could not try even one step of each knob
            return False
        noise = self.race.noise(favourite, leader)
        if seen.violation == 0 and forgone(won, seen) > _MISRANKED + noise:
            return True
        value, predicted = won.merit[1], self._surrogate.outcome(leader).merit[1]
        return "loss" not in self.judge.objectives and abs(predicted - value) > _MISJUDGED * value

    def _choose_guide(self, favourite: Design) -> None:
        size = len(self.space.names)
        if self._surrogate.simulates or self._guides_badly(favourite):
            customers = run_length(_POLISHING_CUSTOMERS, size, self._options)
            system = self.evidence[self.race.leader].system
            scorer = ByRuns.like(system, self.judge.loads, customers, self._seed + 1)
            self._guide = self._surrogate.with_scorer(scorer)

    def _simplify(self) -> None:
        """Simulate plainer forms of the leader. One that breaks a cap corrects a second try."""
        leader = known = self.race.leader
        for _ in range(2):
            if not self.in_time:
                return
            plainer = Simplifier(self._corrected(known), leader, self.stop).candidates()
            self.simulate(plainer)
            known = plainer[-1]
            if known not in self.evidence or self._loss(known) < math.inf:
                return

    def _loss(self, design: Design) -> float:
        return forgone(self.evidence[self.race.leader].outcome, self.evidence[design].outcome)

    def preferred(self, most: float = MOST_FORGONE) -> Design:
        """The plainest design that gives up little against the leader, and at most `most`."""
        race, space = self.race, self.space
        leader, efforts = race.leader, {each: effort_of(space, each) for each in race.ranked()}
        for design in sorted(efforts, key=efforts.__getitem__):
            noise = race.noise(design, leader)
            if self._loss(design) <= tolerated(efforts[leader], efforts[design], noise, most):
                return design
        return leader

    def _finalists(self) -> list[Design]:
        """The design preferred so far, and those that a longer run may yet show to be better."""
        race, first = self.race, self.preferred()
        outcome = self.evidence[first].outcome
        rivals = [
            design
            for design in race.ranked()
            if design not in (first, self.space.current)
            and forgone(outcome, self.evidence[design].outcome)
            < race.noise(design, first) + self._loss(first) - _NOISE
        ]
        return [first, *rivals[: self._field.finalists - 1]]

    def _is_exact(self, designs: Sequence[Design]) -> bool:
        """Whether the surrogate needs no second opinion on these designs."""
        has_deadlines = (self._baseline.stakes.deadline < math.inf).any()
        if self._surrogate.simulates or has_deadlines or _APPROXIMATED & self.space.by_field.keys():
            return False
        systems = map(self.space.system, designs)
        return all(evaluation.evaluate(each).quality == "exact" for each in systems)

    def _first_race(self, designs: Sequence[Design], present: list[Design]) -> list[Design]:
        """The finalists. Where time is too short for two races, the surrogate picks one."""
        if self._is_hurried:
            halfway = (time.monotonic() + self._deadline) / 2
            return [unconfirmed(self._surrogate, designs[0], halfway)]
        self._start_race(designs[0], _SHORT_EFFORT, _SHORT_SHARE, final=False)
        self.simulate([*designs[1:], *present], heats=True)
        self._choose_guide(designs[0])
        self._challenge(self._field.rounds, self._field.margin)
        self._rescue()
        self._simplify()
        return self._finalists()

    def run(self, designs: Sequence[Design]) -> Design:
        """The best design by simulation, starting from these, the most promising first."""
        designs = designs[: self._field.short_list]
        present = [] if self.space.current is None else [self.space.current]
        if not self._is_hurried and self._is_exact([*designs, *present]):
            self.best = best = unconfirmed(self._surrogate, designs[0], self._deadline)
            self._start_race(best, _LONG_EFFORT, _LONG_SHARE, final=True)
            return best
        first, *rivals = finalists = self._first_race(designs, present)
        self._start_race(first, _LONG_EFFORT, _LONG_SHARE, final=True)
        for design in present:
            self.race.enter(design, heat=False)
        self.simulate(rivals)
        if self.evidence[first].outcome.violation or self._baseline.stakes.capped:
            self._challenge(self._field.rounds - 1, -_NOISE - self._loss_allowed(first))
        self._rescue()
        if self.race.leader not in (*finalists, *present):
            self._simplify()
        self.best = self.preferred()
        return self.best

    def _loss_allowed(self, design: Design) -> float:
        """A challenger must do more than win back what was given up for plainness."""
        return 0.0 if self.evidence[design].outcome.violation else MOST_FORGONE

    def compare_at_length(self, designs: Sequence[Design]) -> None:
        """Simulate all of these designs, each for half as long as a finalist."""
        self._start_race(designs[0], _LONG_EFFORT / 2, 1 / (2 * len(designs) + 2), final=True)
        self.simulate(designs)
