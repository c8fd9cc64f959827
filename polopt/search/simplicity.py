"""Make a good design plainer: one setting for identical queues, few changes, and small ones."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Sequence

from polopt.advice.loop.proposer import Effort
from polopt.advice.parameters import CHANGE, RUNS
from polopt.advice.scoring.surrogate import Allowance, Surrogate
from polopt.arrays.sources import UNLIMITED
from polopt.search.parameters import SEARCH
from polopt.search.spaces.space import Candidate, Space, Step

Move = list[Step]


def _raised(space: Space, design: Candidate) -> dict[int, int]:
    """By how many steps each count, such as a limit, is raised. "No limit" is no great number."""
    pairs = enumerate(zip(space.variables, design.choices, strict=True))
    return {
        number: choice - variable.nearest
        for number, (variable, choice) in pairs
        if variable.is_count and choice > variable.nearest and variable.grid[choice] < UNLIMITED
    }


def effort_of(space: Space, design: Candidate) -> Effort:
    choices = design.choices
    now = space.current
    splits = sum(len({choices[number] for number in team}) - 1 for team in space.twins)
    if now is None:
        return Effort(splits, 0, 0)
    changed = [v for v, a, b in zip(space.variables, choices, now.choices, strict=True) if a != b]
    # A priority policy is one change, however many classes it moves.
    of_policy = [variable for variable in changed if variable.of_policy]
    changes = len(changed) - len(of_policy) + (bool(of_policy) or design.order != now.order)
    return Effort(splits, changes, sum(_raised(space, design).values()), space.digits(design))


class Simplifier:
    """Works as far as the surrogate can tell that little is lost. Few changes matter more than the
    clock, so it takes a little time even if none is left."""

    def __init__(
        self, space: Space, surrogate: Surrogate[Candidate], design: Candidate, stop_at: float
    ) -> None:
        self._space = space
        self._origin = design
        stop_at = max(stop_at, time.monotonic() + SEARCH.by_runs)
        self._allowance = Allowance(surrogate, math.inf, stop_at)
        self._most = max(int(SEARCH.by_runs / surrogate.predictor.seconds), 4)

    def candidates(self) -> list[Candidate]:
        """With identical queues tied and without, since only simulation can weigh a split."""
        starts = dict.fromkeys((self._tied(self._origin), self._origin))
        most = CHANGE.for_smaller_steps
        plainer = []
        for design in map(self._trimmed, starts):
            raised = list(_raised(self._space, design))
            plainer.append(self._shortened(design, raised, most / 5, most / 2))
        rounder = [each for design in plainer for each in self._rounded(design)]
        return list(dict.fromkeys([*rounder, *plainer]))

    def _rounded(self, design: Candidate) -> list[Candidate]:
        """The roundest that gives up little, and in case that fails, one that gives up less."""
        found = list[Candidate]()
        most = CHANGE.for_rounder_numbers
        for rounder in self._space.roundings(design)[: self._most]:
            if len(found) < 2 and self._costs(design, [rounder])[0] <= most / (1 + 2 * len(found)):
                found.append(rounder)
        return found

    def raised_less(self, queues: Collection[str], most: float) -> Candidate:
        """With these queues' limits raised as little as gives up the share `most` in all."""
        space = self._space
        raised = [
            number
            for number in _raised(space, self._origin)
            if number in space.by_column.get("limit", ())
            and space.names[space.variables[number].queue] in queues
        ]
        return self._shortened(self._origin, raised, most, most)

    def _costs(self, design: Candidate, others: Sequence[Candidate]) -> list[float]:
        """What each of the others gives up; infinite for those that there is no time to score."""
        scores = self._allowance.tried
        if others and not self._allowance.is_late:
            self._allowance.ranked([design, *others][: self._most], self._origin)
        return [
            max(scores[design].gain_on(scores[other]), 0)
            if {design, other} <= scores.keys()
            else math.inf
            for other in others
        ]

    def _tied(self, design: Candidate) -> Candidate:
        """Give each set of twins the best one of the settings that they have between them."""
        for team in self._space.twins:
            choices = sorted({design.choices[number] for number in team})
            if len(choices) > 1:
                choices.append(round(sum(design.choices[number] for number in team) / len(team)))
                tied = [design.after((number, choice) for number in team) for choice in choices]
                costs = self._costs(design, tied)
                if min(costs) <= CHANGE.beyond_noise:
                    design = tied[costs.index(min(costs))]
        return design

    def _units(self, design: Candidate, numbers: Sequence[int]) -> list[list[int]]:
        """The variables, with twins that have one setting kept together."""
        first = {number: team[0] for team in self._space.twins for number in team}
        units: dict[tuple[int, int], list[int]] = {}
        for number in numbers:
            units.setdefault((first.get(number, number), design.choices[number]), []).append(number)
        return list(units.values())

    def _taken(
        self, base: Candidate, design: Candidate, moves: Sequence[Move], most: float
    ) -> Candidate:
        """As many of the moves as together lose no more than `most` of what `base` gets."""
        moved = design.after(step for move in moves for step in move)
        if not moves or self._costs(base, [moved])[0] <= most:
            return moved
        if len(moves) == 1:
            return design
        half = len(moves) // 2
        return self._taken(base, self._taken(base, design, moves[:half], most), moves[half:], most)

    def _trimmed(self, design: Candidate) -> Candidate:
        """Put back the changes that are worth least, and then the order."""
        now = self._space.current
        variables = self._space.variables
        if now is None:
            return design
        changed = [
            n for n, v in enumerate(variables) if v.may_stay and design.choices[n] != now.choices[n]
        ]
        moves = [[(n, now.choices[n]) for n in unit] for unit in self._units(design, changed)]
        costs = self._costs(design, [design.after(move) for move in moves])
        cheap = []
        total = 0.0
        for cost, move in sorted(zip(costs, moves, strict=True), key=lambda p: p[0] / len(p[1])):
            if cost <= CHANGE.each * len(move) and total + cost <= CHANGE.in_all:
                cheap.append(move)
                total += cost
        most = min(total + CHANGE.each, CHANGE.in_all)
        trimmed = self._taken(design, design, cheap, most)
        as_it_is = trimmed._replace(order=now.order)
        is_free = not any(variable.of_policy for variable in variables)
        may_stay = is_free and trimmed.order != now.order == self._space.legal_order(now.order)
        return as_it_is if may_stay and self._costs(design, [as_it_is])[0] <= most else trimmed

    def _shortened(
        self, design: Candidate, raised: Sequence[int], each: float, in_all: float
    ) -> Candidate:
        """Bisect the raised counts all at once, giving up at most `each` in one step."""
        base = design
        units = self._units(design, raised)
        # The present value has been tried, and one that lies below the grid is `KEEP`, or -1.
        too_low = {tuple(unit): self._space.variables[unit[0]].home for unit in units}
        while len(units) <= RUNS.large and (
            middles := {
                unit: (low + design.choices[unit[0]]) // 2
                for unit, low in too_low.items()
                if design.choices[unit[0]] - low > 1
            }
        ):
            moves = [[(number, choice) for number in unit] for unit, choice in middles.items()]
            costs = self._costs(design, [design.after(move) for move in moves])
            cheap = [move for move, cost in zip(moves, costs, strict=True) if cost <= each]
            design = self._taken(base, design, cheap, in_all)
            too_low |= {unit: to for unit, to in middles.items() if design.choices[unit[0]] != to}
        return design
