"""Advise the fewest changes that get nearly all the gain, and one setting for identical queues.

Every change costs someone a walk to a device. So a design with fewer changes is preferred while
each change that it spares is worth little, and all of them together are worth little too.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from polopt.advice.scoring.judging import Outcome
from polopt.search.spaces.space import KEEP, Design, Space, Step
from polopt.search.surrogate import Surrogate

# Shares of the objective.
WORTH_A_CHANGE = 3e-3
MOST_FORGONE = 5e-3
_WORTH_A_LONGER_MOVE = 2e-4
_MOST_FOR_SHORTER_MOVES = 1e-3
# However noisy the runs, a gain above this is enough to change something, or to split twins.
_MOST_NOISE = 0.03
# Of two designs that break caps, one that breaks them by this share more is no worse.
_SAME_VIOLATION = 1e-3
_SECONDS_OF_SCORING = 2.0  # for each pass over the changes
_MOST_SHORTENED = 32

Move = list[Step]


class Effort(NamedTuple):
    """What a design asks of the user, the weightiest first."""

    splits: int
    """Further settings among identical queues."""
    changes: int
    distance: int
    """Rungs by which limits and buffers rise."""


def _counted(space: Space) -> list[int]:
    return [number for field in ("limit", "buffer") for number in space.by_field.get(field, [])]


def effort_of(space: Space, design: Design) -> Effort:
    rungs, now = design.rungs, space.current
    splits = sum(len({rungs[number] for number in team}) - 1 for team in space.twins)
    if now is None:
        return Effort(splits, 0, 0)
    changed = [knob for knob, a, b in zip(space.knobs, rungs, now.rungs, strict=True) if a != b]
    # A priority policy is one change, however many classes it moves.
    of_policy = [knob for knob in changed if knob.of_policy]
    changes = len(changed) - len(of_policy) + (bool(of_policy) or design.order != now.order)
    distance = sum(max(rungs[n] - space.knobs[n].nearest, 0) for n in _counted(space))
    return Effort(splits, changes, distance)


def forgone(best: Outcome, other: Outcome) -> float:
    """The share of the objective lost by taking `other`; infinite if it breaks more."""
    if other.violation > best.violation * (1 + _SAME_VIOLATION):
        return math.inf
    least, value = best.merit[1], other.merit[1]
    if value <= least:
        return 0.0
    return (value - least) / abs(least) if least else math.inf


def tolerated(best: Effort, plainer: Effort, noise: float, most: float = MOST_FORGONE) -> float:
    """The share of the objective that may be given up for the plainer design."""
    spared = max(best.changes - plainer.changes, 0)
    share = min(spared * WORTH_A_CHANGE + _MOST_FOR_SHORTER_MOVES, most)
    if plainer.splits < best.splits:
        return max(share, WORTH_A_CHANGE, min(noise, _MOST_NOISE))
    within_noise = min(noise, MOST_FORGONE if plainer.changes else _MOST_NOISE)
    return max(share, within_noise) if spared else share


class Simplifier:
    """Makes a good design plainer, as far as the surrogate can tell that little is lost."""

    def __init__(self, surrogate: Surrogate, design: Design, deadline: float) -> None:
        self._surrogate, self._space, self._deadline = surrogate, surrogate.space, deadline
        self._origin = design
        self._most = max(int(_SECONDS_OF_SCORING / surrogate.scorer.seconds), 4)

    def candidates(self) -> list[Design]:
        """With identical queues tied and without, since only simulation can weigh a split."""
        starts = dict.fromkeys((self._tied(self._origin), self._origin))
        return list(dict.fromkeys(self._shortened(self._trimmed(start)) for start in starts))

    def _scored(self, designs: Sequence[Design]) -> dict[Design, Outcome]:
        if not designs or time.monotonic() > self._deadline:
            return {}
        return self._surrogate.scored(designs[: self._most], self._deadline, self._origin)

    def _costs(self, design: Design, others: Sequence[Design]) -> list[float]:
        """What each of the others gives up; infinite for those that there is no time to score."""
        found = self._scored([design, *others] if others else [])
        return [forgone(found[design], found[d]) if d in found else math.inf for d in others]

    def _tied(self, design: Design) -> Design:
        """Give each set of twins the best one of the settings that they have between them."""
        for team in self._space.twins:
            rungs = sorted({design.rungs[number] for number in team})
            if len(rungs) > 1:
                rungs.append(round(sum(design.rungs[number] for number in team) / len(team)))
                tied = [design.after((number, rung) for number in team) for rung in rungs]
                costs = self._costs(design, tied)
                if min(costs) <= _MOST_NOISE:
                    design = tied[costs.index(min(costs))]
        return design

    def _units(self, design: Design, numbers: Sequence[int]) -> list[list[int]]:
        """The knobs, with twins that have one setting kept together."""
        first = {number: team[0] for team in self._space.twins for number in team}
        units: dict[tuple[int, int], list[int]] = {}
        for number in numbers:
            units.setdefault((first.get(number, number), design.rungs[number]), []).append(number)
        return list(units.values())

    def _taken(self, base: Design, design: Design, moves: Sequence[Move], most: float) -> Design:
        """As many of the moves as together lose no more than `most` of what `base` gets."""
        moved = design.after(step for move in moves for step in move)
        if not moves or self._costs(base, [moved])[0] <= most:
            return moved
        if len(moves) == 1:
            return design
        half = len(moves) // 2
        return self._taken(base, self._taken(base, design, moves[:half], most), moves[half:], most)

    def _trimmed(self, design: Design) -> Design:
        """Put back the changes that are worth least, and then the order."""
        now, knobs = self._space.current, self._space.knobs
        if now is None:
            return design
        changed = [n for n, k in enumerate(knobs) if k.may_stay and design.rungs[n] != now.rungs[n]]
        moves = [[(n, now.rungs[n]) for n in unit] for unit in self._units(design, changed)]
        costs = self._costs(design, [design.after(move) for move in moves])
        cheap, total = [], 0.0
        for cost, move in sorted(zip(costs, moves, strict=True), key=lambda p: p[0] / len(p[1])):
            if cost <= WORTH_A_CHANGE * len(move) and total + cost <= MOST_FORGONE:
                cheap.append(move)
                total += cost
        trimmed = self._taken(design, design, cheap, min(total + WORTH_A_CHANGE, MOST_FORGONE))
        alone = not any(knob.of_policy for knob in knobs)
        if alone and trimmed.order != now.order == self._space.legal_order(now.order):
            as_it_is = trimmed._replace(order=now.order)
            if self._costs(design, [as_it_is])[0] <= min(total + WORTH_A_CHANGE, MOST_FORGONE):
                return as_it_is
        return trimmed

    def _shortened(self, design: Design) -> Design:
        """Raise no limit or buffer further than gains something, by bisecting them all at once."""
        knobs, base = self._space.knobs, design
        raised = [n for n in _counted(self._space) if KEEP != design.rungs[n] > knobs[n].nearest]
        units = self._units(design, raised)
        # The present value has been tried, and one that lies below the ladder is `KEEP`, or -1.
        too_low = {tuple(unit): knobs[unit[0]].home for unit in units}
        while len(units) <= _MOST_SHORTENED and (
            middles := {
                unit: (low + design.rungs[unit[0]]) // 2
                for unit, low in too_low.items()
                if design.rungs[unit[0]] - low > 1
            }
        ):
            moves = [[(number, rung) for number in unit] for unit, rung in middles.items()]
            costs = self._costs(design, [design.after(move) for move in moves])
            cheap = [
                m for m, cost in zip(moves, costs, strict=True) if cost <= _WORTH_A_LONGER_MOVE
            ]
            design = self._taken(base, design, cheap, _MOST_FOR_SHORTER_MOVES / 2)
            too_low |= {unit: to for unit, to in middles.items() if design.rungs[unit[0]] != to}
        return design


def unconfirmed(surrogate: Surrogate, best: Design, deadline: float) -> Design:
    """The plainest design that gives up little against the best, by the surrogate alone."""
    space = surrogate.space
    present = [] if space.current is None else [space.current]
    designs = surrogate.ranked(
        [best, *Simplifier(surrogate, best, deadline).candidates(), *present]
    )
    efforts = {design: effort_of(space, design) for design in designs}
    leader = designs[0]
    return next(
        design
        for design in sorted(designs, key=efforts.__getitem__)
        if forgone(surrogate.outcome(leader), surrogate.outcome(design))
        <= tolerated(efforts[leader], efforts[design], 0.0)
    )
