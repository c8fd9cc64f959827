"""Make a good design plainer: one setting for identical queues, few changes, and small ones.

The *cost* of a plainer design is the share of the objective that it gives up.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Collection, Sequence

from polopt.advice.loop.proposer import Effort
from polopt.advice.parameters import CHANGE, RUNS
from polopt.advice.scoring.surrogate import Allowance, Surrogate
from polopt.arrays.sources import UNLIMITED
from polopt.search.parameters import SEARCH
from polopt.search.spaces.space import Candidate, Space, Step

Move = list[Step]
"""Steps that are taken together or not at all."""


def _rises(space: Space, design: Candidate) -> dict[int, int]:
    """Return by how many choices each count, such as a limit, is raised, by its variable."""
    rises = {}
    for number, variable in enumerate(space.variables):
        choice = design.choices[number]
        # To take a limit away is one plain change, and no great rise.
        if variable.is_count and choice > variable.nearest and variable.grid[choice] < UNLIMITED:
            rises[number] = choice - variable.nearest
    return rises


def _repeats(design: Candidate) -> list[int]:
    """Return the places in a design's table of the visits to queues that get several."""
    counts = Counter(design.order)
    return [place for place, queue in enumerate(design.order) if counts[queue] > 1]


def effort_of(space: Space, design: Candidate) -> Effort:
    """Return how much trouble it is to go from the present design to this one."""
    # Each further setting among identical queues is a split.
    splits = sum(len({design.choices[number] for number in team}) - 1 for team in space.twins)
    present = space.current
    if present is None:
        return Effort(splits, 0, 0)

    changed = [
        variable
        for number, variable in enumerate(space.variables)
        if design.choices[number] != present.choices[number]
    ]
    changes = sum(not variable.of_policy for variable in changed)
    # An order or a priority policy is one change, however many classes it moves.
    if design.order != present.order or any(variable.of_policy for variable in changed):
        changes += 1
    further_visits = max(len(design.order) - len(present.order), 0) if _repeats(design) else 0
    distance = sum(_rises(space, design).values()) + further_visits
    return Effort(splits, changes, distance, space.digits(design))


class Simplifier:
    """Makes one design plainer, as far as the surrogate can tell that little is lost."""

    def __init__(
        self, space: Space, surrogate: Surrogate[Candidate], design: Candidate, stop_at: float
    ) -> None:
        self._space = space
        self._origin = design
        # Few changes matter more than the clock, so it takes a little time even if none is left.
        stop_at = max(stop_at, time.monotonic() + SEARCH.by_runs)
        self._allowance = Allowance(surrogate, math.inf, stop_at)
        self._most_scored = max(int(SEARCH.by_runs / surrogate.predictor.seconds), 4)  # at a time

    def candidates(self) -> list[Candidate]:
        """Return plainer designs, with identical queues tied and without.

        Both are offered, since only a simulation can weigh what a split is worth.
        """
        allowed = CHANGE.for_smaller_steps
        plainer = []
        for start in dict.fromkeys((self._with_twins_tied(self._origin), self._origin)):
            design = self._with_fewer_changes(self._with_fewer_visits(start))
            raised = list(_rises(self._space, design))
            plainer.append(self._with_smaller_rises(design, raised, allowed / 5, allowed / 2))
        rounder = [rounding for design in plainer for rounding in self._roundings(design)]
        return list(dict.fromkeys([*rounder, *plainer]))

    def raised_less(self, queues: Collection[str], most: float) -> Candidate:
        """Return the design with these queues' limits raised as little as costs `most` in all."""
        space = self._space
        limits = space.by_column.get("limit", ())
        raised = [
            number
            for number in _rises(space, self._origin)
            if number in limits and space.names[space.variables[number].queue] in queues
        ]
        return self._with_smaller_rises(self._origin, raised, most, most)

    def _costs(self, design: Candidate, others: Sequence[Candidate]) -> list[float]:
        """Return the cost of each of the others; infinite where there is no time to score it."""
        if others and not self._allowance.is_late:
            self._allowance.ranked([design, *others][: self._most_scored], self._origin)
        scores = self._allowance.tried
        costs = []
        for other in others:
            if design in scores and other in scores:
                costs.append(max(scores[design].gain_on(scores[other]), 0))
            else:
                costs.append(math.inf)
        return costs

    def _cost(self, design: Candidate, other: Candidate) -> float:
        return self._costs(design, [other])[0]

    def _roundings(self, design: Candidate) -> list[Candidate]:
        """Return the roundest that costs little, and in case that fails, one that costs less."""
        roundings = []
        allowed = CHANGE.for_rounder_numbers
        for rounding in self._space.roundings(design)[: self._most_scored]:
            if self._cost(design, rounding) <= allowed:
                roundings.append(rounding)
                allowed /= 3
            if len(roundings) == 2:
                break
        return roundings

    def _with_twins_tied(self, design: Candidate) -> Candidate:
        """Give each set of twins the best of the settings that they have, or else their mean."""
        for team in self._space.twins:
            team_choices = [design.choices[number] for number in team]
            distinct = sorted(set(team_choices))
            if len(distinct) == 1:
                continue
            choices = [*distinct, round(sum(team_choices) / len(team))]
            tied = [design.after((number, choice) for number in team) for choice in choices]
            costs = self._costs(design, tied)
            if min(costs) <= CHANGE.beyond_noise:
                design = tied[costs.index(min(costs))]
        return design

    def _units(self, design: Candidate, numbers: Sequence[int]) -> list[tuple[int, ...]]:
        """Return the variables one by one, but with twins that have one setting kept together."""
        first_twin = {number: team[0] for team in self._space.twins for number in team}
        units: dict[tuple[int, int], list[int]] = {}
        for number in numbers:
            key = (first_twin.get(number, number), design.choices[number])
            units.setdefault(key, []).append(number)
        return [tuple(unit) for unit in units.values()]

    def _after_affordable(
        self, base: Candidate, design: Candidate, moves: Sequence[Move], allowed: float
    ) -> Candidate:
        """Return the design after as many of the moves as cost at most `allowed` against `base`.

        It tries them all at once, and failing that each half in turn.
        """
        moved = design.after(step for move in moves for step in move)
        if not moves or self._cost(base, moved) <= allowed:
            return moved
        if len(moves) == 1:
            return design
        half = len(moves) // 2
        design = self._after_affordable(base, design, moves[:half], allowed)
        return self._after_affordable(base, design, moves[half:], allowed)

    def _with_fewer_changes(self, design: Candidate) -> Candidate:
        """Put back the changes that are worth least, and then the order."""
        present = self._space.current
        if present is None:
            return design
        changed = [
            number
            for number, variable in enumerate(self._space.variables)
            if variable.may_stay and design.choices[number] != present.choices[number]
        ]
        moves = [
            [(number, present.choices[number]) for number in unit]
            for unit in self._units(design, changed)
        ]
        costs = self._costs(design, [design.after(move) for move in moves])

        cheap_moves = []
        total = 0.0
        by_cost = sorted(zip(costs, moves, strict=True), key=lambda pair: pair[0] / len(pair[1]))
        for cost, move in by_cost:
            if cost <= CHANGE.each * len(move) and total + cost <= CHANGE.in_all:
                cheap_moves.append(move)
                total += cost
        # Together the moves may cost a little more than the sum of what each costs alone.
        allowed = min(total + CHANGE.each, CHANGE.in_all)
        trimmed = self._after_affordable(design, design, cheap_moves, allowed)

        if trimmed.order != present.order and self._may_keep_order(present):
            in_present_order = trimmed._replace(order=present.order)
            if self._cost(design, in_present_order) <= allowed:
                return in_present_order
        return trimmed

    def _with_fewer_visits(self, design: Candidate) -> Candidate:
        """Drop the visits of a new table that gain next to nothing, the least useful first."""
        base = design
        present = self._space.current
        while _repeats(design) and present is not None and design.order != present.order:
            order = design.order
            tables = [order[:place] + order[place + 1 :] for place in _repeats(design)]
            shorter = [design._replace(order=self._space.legal_order(table)) for table in tables]
            if len(shorter[0].order) >= len(order):  # the space keeps the numbers of visits
                break
            costs = self._costs(base, shorter)
            if min(costs) > CHANGE.for_smaller_steps / 2:
                break
            design = shorter[costs.index(min(costs))]
        return design

    def _may_keep_order(self, present: Candidate) -> bool:
        """Return whether the present order is within the bounds, and no part of a larger policy."""
        if any(variable.of_policy for variable in self._space.variables):
            return False
        return present.order == self._space.legal_order(present.order)

    def _with_smaller_rises(
        self, design: Candidate, raised: Sequence[int], per_step: float, in_all: float
    ) -> Candidate:
        """Bisect the raised counts all at once, at a cost of at most `per_step` and `in_all`."""
        base = design
        units = self._units(design, raised)
        if len(units) > RUNS.large:
            return design
        # The present value has been tried, and one that lies below the grid is `KEEP`, or -1.
        too_low = {unit: self._space.variables[unit[0]].home for unit in units}
        while True:
            middles = {
                unit: (low + design.choices[unit[0]]) // 2
                for unit, low in too_low.items()
                if design.choices[unit[0]] - low > 1
            }
            if not middles:
                return design
            moves = [[(number, middle) for number in unit] for unit, middle in middles.items()]
            costs = self._costs(design, [design.after(move) for move in moves])
            cheap = [move for move, cost in zip(moves, costs, strict=True) if cost <= per_step]
            design = self._after_affordable(base, design, cheap, in_all)
            for unit, middle in middles.items():
                if design.choices[unit[0]] != middle:
                    too_low[unit] = middle
