"""Descent on the surrogate: single steps, trades between knobs, and changes of order.

Under a budget or a cap the useful moves raise one knob and lower another. There are too many such
trades to try, so the single steps are measured, their effects are added up to predict every pair
and the best longer combinations, and only the most promising are evaluated.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from polopt.advice.scoring.judging import Outcome
from polopt.arrays.times import Floats, Ints
from polopt.search.spaces.space import Design, Step
from polopt.search.surrogate import Surrogate

# The scoring that one descent may use. Short runs only rough a design out; longer ones polish it.
_SECONDS_OF_METHOD, _SECONDS_OF_RUNS = 8.0, 2.0
_FEWEST_DESIGNS = 24
_MOST_STEPS_COMBINED = 150
_TRIED_OF_A_KIND = 10
_STEMS = 30  # the best pairs, which a third step may join
_CHAINS_TRIED = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # lengths, in pairs
_ORDERS_AT_ONCE = 24
_MOST_ORDERS = 400


def improves(new: tuple[float, float], old: tuple[float, float], by: float = 1e-5) -> bool:
    """Whether one merit beats another by more than rounding."""
    if not math.isclose(new[0], old[0], rel_tol=1e-9):
        return new[0] < old[0]
    return new[1] < (old[1] - by * abs(old[1]) if old[1] < math.inf else math.inf)


class _LinearModel:
    """Predicts a move, a row of step numbers, by adding up its steps. The last step is none."""

    def __init__(self, base: Outcome, steps: Sequence[Step], outcomes: Sequence[Outcome]) -> None:
        self._parts = len(base.parts)
        self._origin = np.concatenate([base.parts, base.excess])
        effects = np.array([np.concatenate([o.parts, o.excess]) for o in outcomes]) - self._origin
        kept = self._worth_combining(effects)
        self.steps = [steps[number] for number in kept]
        self._effects = np.vstack([effects[kept], np.zeros(len(self._origin))])
        self._knobs = np.array([*(knob for knob, _ in self.steps), -1])

    def _worth_combining(self, effects: Floats) -> Ints:
        """The steps that gain most, and those that relieve a constraint most cheaply."""
        if len(effects) <= _MOST_STEPS_COMBINED:
            return np.arange(len(effects))
        parts = self._origin[: self._parts]
        # Parts near the largest count too, so that a step which helps the runner-up has a rank.
        costs = effects[:, : self._parts] @ (np.abs(parts) / (np.abs(parts).max() or 1)) ** 8
        tight = np.exp(5 * np.minimum(self._origin[self._parts :], 0))
        relief = -effects[:, self._parts :] @ tight
        prices = np.where(relief > 0, costs / np.maximum(relief, 1e-300), math.inf)
        ranks = np.minimum(np.argsort(np.argsort(costs)), np.argsort(np.argsort(prices)))
        return np.argsort(ranks, kind="stable")[:_MOST_STEPS_COMBINED]

    def _rank(self, totals: Floats) -> tuple[Ints, Floats, Floats]:
        objective = totals[:, : self._parts].max(axis=1)
        violation = np.maximum(totals[:, self._parts :], 0).sum(axis=1)
        return np.lexsort((objective, violation.round(10))), violation, objective

    def moves(self) -> Iterator[Ints | list[int]]:
        """The best pairs, the best triples, and ever longer chains of the best pairs."""
        pairs = np.column_stack(np.triu_indices(len(self._knobs), 1))
        pairs = pairs[self._knobs[pairs[:, 0]] != self._knobs[pairs[:, 1]]]
        effects = self._effects[pairs].sum(axis=1)
        order, _, objective = self._rank(self._origin + effects)
        yield from pairs[order[:_TRIED_OF_A_KIND]]

        stems = np.union1d(order[:_STEMS], np.argsort(objective, kind="stable")[:_STEMS])
        stem, third = (axis.ravel() for axis in np.meshgrid(stems, np.arange(len(self.steps))))
        free = (self._knobs[pairs[stem]] != self._knobs[third, None]).all(axis=1)
        triples = np.unique(np.sort(np.column_stack([pairs[stem], third])[free], axis=1), axis=0)
        totals = self._origin + self._effects[triples].sum(axis=1)
        yield from triples[self._rank(totals)[0][:_TRIED_OF_A_KIND]]

        chain: list[int] = []
        reached, merit = self._origin, (math.inf, math.inf)
        for length in range(1, _CHAINS_TRIED[-1] + 1):
            if len(pairs) == 0:
                break
            order, violation, objective = self._rank(reached + effects)
            best = order[0]
            if not improves((violation[best], objective[best]), merit):
                break
            chain += pairs[best].tolist()
            reached, merit = reached + effects[best], (violation[best], objective[best])
            used = self._knobs[pairs[best]]
            free = ~np.isin(self._knobs[pairs], used[used >= 0]).any(axis=1)
            pairs, effects = pairs[free], effects[free]
            if length in _CHAINS_TRIED:
                yield list(chain)
        yield chain


class Descent:
    """One descent, which ends where no move gains or after about `seconds` of scoring.

    `tried` collects every design that it scores.
    """

    def __init__(
        self, surrogate: Surrogate, start: Design, deadline: float, seconds: float | None = None
    ) -> None:
        self._surrogate, self._space, self._deadline = surrogate, surrogate.space, deadline
        seconds = seconds or (_SECONDS_OF_RUNS if surrogate.simulates else _SECONDS_OF_METHOD)
        self._allowance = max(int(seconds / surrogate.scorer.seconds), _FEWEST_DESIGNS)
        self._finest = max((len(knob.strides) - 1 for knob in self._space.knobs), default=0)
        self.best = self._space.inside(start)
        self.tried: dict[Design, Outcome] = {self.best: surrogate.outcome(self.best)}

    @property
    def _spent(self) -> bool:
        return len(self.tried) >= self._allowance or time.monotonic() > self._deadline

    def _try(self, designs: Sequence[Design], near: Design | None = None) -> bool:
        """Score the designs, and move to the best of them if it is an improvement."""
        fresh = [design for design in designs if design not in self.tried]
        self.tried |= self._surrogate.scored(fresh, self._deadline, near)
        known = (design for design in designs if design in self.tried)
        best = min(known, key=lambda design: self.tried[design].merit, default=self.best)
        least = self._surrogate.scorer.resolution
        if moved := improves(self.tried[best].merit, self.tried[self.best].merit, least):
            self.best = best
        return moved

    def _affordable(self, steps: list[Step]) -> list[Step]:
        """A sample of the steps if they are too many, with all those that set the whole system."""
        room = max((self._allowance - len(self.tried)) // 2, _FEWEST_DESIGNS // 3)
        if len(steps) <= room:
            return steps
        chosen = np.random.default_rng(len(self.tried)).choice(len(steps), room, replace=False)
        shared = [n for n, (knob, _) in enumerate(steps) if self._space.knobs[knob].queue < 0]
        return [steps[number] for number in sorted({*chosen.tolist(), *shared})]

    def _turn_knobs(self, fineness: int, *, wide: bool) -> bool:
        origin, space = self.best, self._space
        if not space.knobs:
            return False
        base = self.tried[origin] = self._surrogate.outcome(origin, origin)
        steps = self._affordable(space.steps(origin, fineness, wide=wide))
        singles = [origin.after([step]) for step in steps]
        together = [origin.after(move) for move in space.joint_steps(origin, fineness)]
        moved = self._try([*together, *singles], origin)
        if time.monotonic() > self._deadline:
            return moved
        effects = {step: self.tried[design] for step, design in zip(steps, singles, strict=True)}
        usable = {step: each for step, each in effects.items() if np.isfinite(each.parts).all()}
        if len(usable) < 2 or not np.isfinite(base.parts).all():
            # Unstable queues hide the objective, so take together every step that helps.
            helping = [step for step, each in effects.items() if each.violation < base.violation]
            return self._try([origin.after(helping)], origin) or moved
        model = _LinearModel(base, list(usable), list(usable.values()))
        moves = ([model.steps[n] for n in move if n < len(model.steps)] for move in model.moves())
        return self._try([origin.after(move) for move in moves], origin) or moved

    def _reorder(self) -> bool:
        others = self._space.rearrangements(self.best, _MOST_ORDERS)
        while not self._spent and (some := list(itertools.islice(others, _ORDERS_AT_ONCE))):
            if self._try(some):
                return True
        return False

    def run(self, *, from_afar: bool = True) -> Design:
        """Take ever finer strides while they gain, and stop once long jumps gain nothing either.

        A start that is known to be good needs no long jumps, and so is not `from_afar`.
        """
        fineness, wide = (0, True) if from_afar else (self._finest // 2, False)
        settled = None
        while not self._spent:
            if self._turn_knobs(fineness, wide=wide) | self._reorder():
                wide = False
            elif fineness < self._finest:
                fineness, wide = fineness + 1, False
            elif wide or not from_afar or self.best == settled:
                break
            else:
                fineness, wide, settled = 0, True, self.best
        self.best = self._space.repair(self.best) if self._space.varies_order else self.best
        return self.best
