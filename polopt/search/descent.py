"""Descent on the surrogate: single steps, trades between knobs, and changes of order.

Under a budget or a cap the useful moves raise one knob and lower another. There are too many such
trades to try, so the single steps are measured, their effects are added up to predict every pair
and the best longer combinations, and only the most promising are evaluated.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from polopt.advice.judging import Outcome
from polopt.arrays.times import Floats, Ints
from polopt.search.spaces.space import Design, Step
from polopt.search.surrogate import Surrogate, evaluation_cost

_SECONDS_A_DESCENT = 8.0
_MOST_STEPS_COMBINED = 150
_TRIED_OF_A_KIND = 10
_ORDERS_AT_ONCE = 48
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

    def moves(self) -> Iterator[Any]:
        """The best pairs, the best triples, and ever longer chains of the best pairs."""
        pairs = np.column_stack(np.triu_indices(len(self._knobs), 1))
        pairs = pairs[self._knobs[pairs[:, 0]] != self._knobs[pairs[:, 1]]]
        effects = self._effects[pairs].sum(axis=1)
        order, _, objective = self._rank(self._origin + effects)
        yield from pairs[order[:_TRIED_OF_A_KIND]]

        stems = np.union1d(order[:30], np.argsort(objective, kind="stable")[:30])
        stem, third = (axis.ravel() for axis in np.meshgrid(stems, np.arange(len(self.steps))))
        free = (self._knobs[pairs[stem]] != self._knobs[third, None]).all(axis=1)
        triples = np.unique(np.sort(np.column_stack([pairs[stem], third])[free], axis=1), axis=0)
        totals = self._origin + self._effects[triples].sum(axis=1)
        yield from triples[self._rank(totals)[0][:_TRIED_OF_A_KIND]]

        chain: list[int] = []
        reached, merit = self._origin, (math.inf, math.inf)
        for length in range(1, 33):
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
            if length in (2, 3, 4, 6, 8, 12, 16, 24):
                yield list(chain)
        yield chain


class Descent:
    """One descent. `tried` collects every design that it scores."""

    def __init__(self, surrogate: Surrogate, start: Design, deadline: float) -> None:
        self._surrogate, self._space, self._deadline = surrogate, surrogate.space, deadline
        self._allowance = max(int(_SECONDS_A_DESCENT / evaluation_cost(len(self._space.names))), 24)
        self.tried: dict[Design, Outcome] = {}
        self.best = start
        self._try([start])

    @property
    def _spent(self) -> bool:
        return len(self.tried) >= self._allowance or time.monotonic() > self._deadline

    def _try(self, designs: Sequence[Design]) -> bool:
        """Score the designs, and move to the best of them if it is an improvement."""
        self.tried.update(zip(designs, self._surrogate.outcomes(designs), strict=True))
        best = min(designs, key=lambda design: self.tried[design].merit, default=self.best)
        if moved := improves(self.tried[best].merit, self.tried[self.best].merit):
            self.best = best
        return moved

    def _turn_knobs(self, *, wide: bool) -> bool:
        origin, base = self.best, self.tried[self.best]
        steps = self._space.steps(origin, wide=wide)
        room = max((self._allowance - len(self.tried)) // 2, 8)
        if len(steps) > room:
            chosen = np.random.default_rng(len(self.tried)).choice(len(steps), room, replace=False)
            steps = [steps[number] for number in sorted(chosen)]
        singles = [origin.after([step]) for step in steps]
        moved = self._try(singles)
        usable = [
            n for n, design in enumerate(singles) if np.isfinite(self.tried[design].parts).all()
        ]
        if len(usable) < 2 or not np.isfinite(base.parts).all():
            # Unstable queues hide the objective, so take together every step that helps.
            helping = [
                s
                for s, d in zip(steps, singles, strict=True)
                if self.tried[d].violation < base.violation
            ]
            return self._try([origin.after(helping)]) or moved
        model = _LinearModel(
            base, [steps[n] for n in usable], [self.tried[singles[n]] for n in usable]
        )
        moves = ([model.steps[n] for n in move if n < len(model.steps)] for move in model.moves())
        return self._try([origin.after(move) for move in moves]) or moved

    def _reorder(self) -> bool:
        others = self._space.rearrangements(self.best, _MOST_ORDERS)
        for at in range(0, len(others), _ORDERS_AT_ONCE):
            if self._spent:
                break
            if self._try(others[at : at + _ORDERS_AT_ONCE]):
                return True
        return False

    def run(self) -> Design:
        wide = True
        while not self._spent:
            turned = self._turn_knobs(wide=wide)
            if self._reorder() or turned:
                wide = False
            elif wide:
                break
            else:
                wide = True
        self.best = self._space.repair(self.best) if self._space.varies_order else self.best
        return self.best

    def tidy(self, towards: Design, slack: float) -> Design:
        """Put back each knob whose change gains next to nothing, so that the advice is short."""
        origin = self.best
        violation, value = self._surrogate.outcomes([origin])[0].merit
        allowed = (violation, value + slack * abs(value))
        undo = [
            (knob, rung) for knob, rung in enumerate(towards.rungs) if rung != origin.rungs[knob]
        ]
        undo = undo[: self._allowance]
        alone = self._surrogate.outcomes([origin.after([step]) for step in undo])
        cheapest = sorted(
            (o.merit, step) for o, step in zip(alone, undo, strict=True) if o.merit <= allowed
        )
        for candidate in [*([step] for _, step in cheapest), None]:
            design = (
                self.best.after(candidate) if candidate else self.best._replace(order=towards.order)
            )
            if (
                time.monotonic() < self._deadline
                and self._surrogate.outcomes([design])[0].merit <= allowed
            ):
                self.best = design
        return self.best
