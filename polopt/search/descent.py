"""Descent on the surrogate: single steps, trades between variables, and changes of order.

Under a budget or a cap the useful moves raise one variable and lower another. There are too many
such trades to try, so the single steps are measured, their effects are added up to predict every
pair and chains of the best pairs, and only the most promising are evaluated.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import Allowance, Surrogate
from polopt.arrays.times import Floats, Ints
from polopt.search.parameters import SEARCH
from polopt.search.spaces.space import Candidate, Space, Step


class _LinearModel:
    """Predicts a move, a row of step numbers, by adding up its steps. The last step is none."""

    def __init__(self, base: Score, steps: Sequence[Step], scores: Sequence[Score]) -> None:
        self._parts = len(base.parts)
        self._origin = np.concatenate([base.parts, base.excess])
        effects = np.array([np.concatenate([s.parts, s.excess]) for s in scores]) - self._origin
        kept = self._worth_combining(effects)
        self.steps = [steps[number] for number in kept]
        self._effects = np.vstack([effects[kept], np.zeros(len(self._origin))])
        self._variables = np.array([*(variable for variable, _ in self.steps), -1])

    def _worth_combining(self, effects: Floats) -> Ints:
        """The steps that gain most, and those that relieve a constraint most cheaply."""
        parts = self._origin[: self._parts]
        # Parts near the largest count too, so that a step which helps the runner-up has a rank.
        costs = effects[:, : self._parts] @ (np.abs(parts) / (np.abs(parts).max() or 1)) ** 8
        tight = np.exp(5 * np.minimum(self._origin[self._parts :], 0))
        relief = -effects[:, self._parts :] @ tight
        prices = np.where(relief > 0, costs / np.maximum(relief, 1e-300), math.inf)
        ranks = np.minimum(np.argsort(np.argsort(costs)), np.argsort(np.argsort(prices)))
        return np.sort(np.argsort(ranks, kind="stable")[: SEARCH.steps_combined])

    def _rank(self, totals: Floats) -> tuple[Ints, Floats, Floats]:
        objective = totals[:, : self._parts].max(axis=1)
        violation = np.linalg.norm(np.maximum(totals[:, self._parts :], 0), axis=1).round(10)
        return np.lexsort((objective, violation)), violation, objective

    def moves(self) -> Iterator[Ints | list[int]]:
        """The best pairs, and ever longer chains of the best pairs."""
        pairs = np.column_stack(np.triu_indices(len(self._variables), 1))
        pairs = pairs[self._variables[pairs[:, 0]] != self._variables[pairs[:, 1]]]
        effects = self._effects[pairs].sum(axis=1)
        yield from pairs[self._rank(self._origin + effects)[0][: SEARCH.fewest_designs // 2]]

        chain: list[int] = []
        reached = self._origin
        rank = (math.inf, math.inf)
        while len(pairs):
            order, violation, objective = self._rank(reached + effects)
            best = order[0]
            if (violation[best], objective[best]) >= rank:
                break
            chain += pairs[best].tolist()
            reached = reached + effects[best]
            rank = (violation[best], objective[best])
            used = self._variables[pairs[best]]
            free = ~np.isin(self._variables[pairs], used[used >= 0]).any(axis=1)
            pairs = pairs[free]
            effects = effects[free]
            if len(chain).bit_count() <= 2:  # lengths about a half apart
                yield list(chain)
        yield chain


class Descent:
    """One descent, which ends where no move gains or after about `seconds` of scoring."""

    def __init__(
        self, space: Space, surrogate: Surrogate[Candidate], stop_at: float, seconds: float = 0.0
    ) -> None:
        self._space = space
        self._surrogate = surrogate
        seconds = seconds or (SEARCH.by_runs if surrogate.simulates else SEARCH.by_method)
        self.allowance = Allowance(surrogate, seconds, stop_at, SEARCH.fewest_designs)
        self._best: Candidate

    def _try(self, designs: Sequence[Candidate], near: Candidate | None = None) -> bool:
        """Score the designs, and move to the best of them if it is an improvement."""
        best = next(iter(self.allowance.ranked(designs, near)), self._best)
        new = self.allowance.tried[best]
        old = self.allowance.tried[self._best]
        gains = new.gain_on(old) > self._surrogate.predictor.resolution
        if moved := new.rank < old.rank and (gains or new.violation < old.violation):
            self._best = best
        return moved

    def _affordable(self, steps: list[Step]) -> list[Step]:
        """A sample of the steps if they are too many, with all those that set the whole system."""
        room = max(self.allowance.left // 2, SEARCH.fewest_designs // 3)
        if len(steps) <= room:
            return steps
        random = np.random.default_rng(len(self.allowance.tried))
        shared = [n for n, (v, _) in enumerate(steps) if self._space.variables[v].queue < 0]
        return [
            steps[n] for n in sorted({*random.choice(len(steps), room, False).tolist(), *shared})
        ]

    def _step(self, fineness: int, *, wide: bool) -> bool:
        origin = self._best
        space = self._space
        tried = self.allowance.tried
        if not space.variables:
            return False
        base = tried[origin] = self._surrogate.score(origin, origin)
        steps = self._affordable(space.steps(origin, fineness, wide=wide))
        singles = [origin.after([step]) for step in steps]
        together = [origin.after(move) for move in space.joint_steps(origin, fineness)]
        moved = self._try([*together, *singles], origin)
        if self.allowance.is_late:
            return moved
        effects = {step: tried[design] for step, design in zip(steps, singles, strict=True)}
        usable = {step: each for step, each in effects.items() if np.isfinite(each.parts).all()}
        if len(usable) < 2 or not np.isfinite(base.parts).all():
            # Unstable queues hide the objective, so take together every step that helps.
            helping = [step for step, each in effects.items() if each.violation < base.violation]
            return self._try([origin.after(helping)], origin) or moved
        model = _LinearModel(base, list(usable), list(usable.values()))
        moves = ([model.steps[n] for n in move if n < len(model.steps)] for move in model.moves())
        return self._try([origin.after(move) for move in moves], origin) or moved

    def _reorder(self) -> bool:
        others = self._space.rearrangements(self._best)
        count = SEARCH.fewest_designs
        while self.allowance.left and (some := list(itertools.islice(others, count))):
            if self._try(some):
                return True
        return False

    def run(self, starts: Sequence[Candidate], *, from_afar: bool = True) -> Candidate:
        """From the best of the starts, take ever finer strides while they gain, and stop once long
        jumps gain nothing either. A start that is known to be good is not `from_afar`."""
        space = self._space
        settled = None
        self._best = self.allowance.ranked(list(map(space.inside, starts)))[0]
        finest = max((len(variable.strides) - 1 for variable in space.variables), default=0)
        fineness, wide = (0, True) if from_afar else (finest // 2, False)
        while self.allowance.left:
            if self._step(fineness, wide=wide) | self._reorder():
                wide = False
            elif fineness < finest:
                fineness = fineness + 1
                wide = False
            elif wide or not from_afar or self._best == settled:
                break
            else:
                fineness = 0
                wide = True
                settled = self._best
        return space.repair(self._best) if space.varies_order else self._best
