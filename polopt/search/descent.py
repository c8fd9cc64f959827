"""Descent on the surrogate: single steps, trades between variables, and changes of order.

Under a budget or a cap the useful moves raise one variable and lower another. There are too many
such trades to try, so the single steps are measured, their effects are added up to predict every
pair and chains of the best pairs, and only the most promising are evaluated.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import Allowance, Surrogate
from polopt.arrays.times import Floats, Ints
from polopt.search.parameters import SEARCH
from polopt.search.spaces.space import WHOLE_SYSTEM, Candidate, Space, Step

_NO_VARIABLE = -1  # that of the step which changes nothing


class _Forecast(NamedTuple):
    """The predicted violation and objective of some moves, and their rows from the best down."""

    violation: Floats
    objective: Floats
    ranking: Ints


def _figures(score: Score) -> Floats:
    """Return the objective's parts, whose largest counts, and then each constraint's excess."""
    return np.concatenate([score.parts, score.excess])


class _LinearModel:
    """Predicts the score after several steps, by adding up what each of them did alone.

    A last step that changes nothing is added, so that a pair can also be a single step.
    """

    def __init__(self, base: Score, steps: Sequence[Step], scores: Sequence[Score]) -> None:
        self._part_count = len(base.parts)
        self._origin = _figures(base)
        effects = np.array([_figures(score) for score in scores]) - self._origin
        kept = self._worth_combining(effects)
        self._steps = [steps[row] for row in kept]
        self._effects = np.vstack([effects[kept], np.zeros(len(self._origin))])
        self._variables = np.array([*(number for number, _ in self._steps), _NO_VARIABLE])

    def _worth_combining(self, effects: Floats) -> Ints:
        """Return the steps that gain most, and those that relieve a constraint most cheaply."""
        count = self._part_count
        # Parts near the largest count too, so that a step which helps the runner-up has a rank.
        sizes = np.abs(self._origin[:count])
        costs = effects[:, :count] @ (sizes / (sizes.max() or 1)) ** 8
        # A constraint counts in full once it is broken, and less the more room it has.
        tightness = np.exp(5 * np.minimum(self._origin[count:], 0))
        relief = -effects[:, count:] @ tightness
        prices = np.where(relief > 0, costs / np.maximum(relief, 1e-300), math.inf)

        rank_by_cost = np.argsort(np.argsort(costs))
        rank_by_price = np.argsort(np.argsort(prices))
        ranks = np.minimum(rank_by_cost, rank_by_price)
        return np.sort(np.argsort(ranks, kind="stable")[: SEARCH.steps_combined])

    def _forecast(self, figures: Floats) -> _Forecast:
        """Rank rows of predicted figures by their violation, and then by their objective."""
        objective = figures[:, : self._part_count].max(axis=1)
        excess = np.maximum(figures[:, self._part_count :], 0)
        violation = np.linalg.norm(excess, axis=1).round(10)
        return _Forecast(violation, objective, np.lexsort((objective, violation)))

    def _steps_at(self, rows: Iterable[int]) -> list[Step]:
        return [self._steps[row] for row in rows if row < len(self._steps)]

    def moves(self) -> Iterator[list[Step]]:
        """Yield the best pairs of steps, and then ever longer chains of the best pairs."""
        pairs = np.column_stack(np.triu_indices(len(self._variables), 1))
        pairs = pairs[self._variables[pairs[:, 0]] != self._variables[pairs[:, 1]]]
        effects = self._effects[pairs].sum(axis=1)
        ranking = self._forecast(self._origin + effects).ranking
        for pair in pairs[ranking[: SEARCH.fewest_designs // 2]]:
            yield self._steps_at(pair)
        yield from self._chains(pairs, effects)

    def _chains(self, pairs: Ints, effects: Floats) -> Iterator[list[Step]]:
        """Add the best pair of unmoved variables while that gains, and yield now and then."""
        chain: list[int] = []
        reached = self._origin
        reached_rank = (math.inf, math.inf)
        while len(pairs):
            forecast = self._forecast(reached + effects)
            best = forecast.ranking[0]
            rank = (forecast.violation[best], forecast.objective[best])
            if rank >= reached_rank:
                break
            chain += pairs[best].tolist()
            reached = reached + effects[best]
            reached_rank = rank

            moved = self._variables[pairs[best]]
            moved = moved[moved != _NO_VARIABLE]
            is_free = ~np.isin(self._variables[pairs], moved).any(axis=1)
            pairs = pairs[is_free]
            effects = effects[is_free]
            if len(chain).bit_count() <= 2:  # lengths about a half apart
                yield self._steps_at(chain)
        yield self._steps_at(chain)


class Descent:
    """One descent, which ends where no move gains or after about `seconds` of scoring.

    With no `seconds` it gets the default for its surrogate. `allowance` keeps every score.
    """

    def __init__(
        self, space: Space, surrogate: Surrogate[Candidate], stop_at: float, seconds: float = 0.0
    ) -> None:
        self._space = space
        self._surrogate = surrogate
        if not seconds:
            seconds = SEARCH.by_runs if surrogate.simulates else SEARCH.by_method
        self.allowance = Allowance(surrogate, seconds, stop_at, SEARCH.fewest_designs)
        self._best: Candidate

    def run(self, starts: Sequence[Candidate], *, from_afar: bool = True) -> Candidate:
        """Return the design that a descent from the best of the starts ends at.

        It takes ever finer strides while they gain, and stops once long jumps gain nothing either.
        A start that is known to be good is not `from_afar`: it gets no long strides or jumps.
        """
        space = self._space
        self._best = self.allowance.ranked([space.inside(start) for start in starts])[0]
        finest = max((len(variable.strides) - 1 for variable in space.variables), default=0)
        fineness = 0 if from_afar else finest // 2
        wide = from_afar
        last_settled = None
        while self.allowance.left:
            has_stepped = self._step(fineness, wide=wide)
            has_reordered = self._reorder()
            if has_stepped or has_reordered:
                wide = False
            elif fineness < finest:
                fineness += 1
                wide = False
            elif wide or not from_afar or self._best == last_settled:
                break
            else:
                # The finest strides gain nothing here, so look once more from afar.
                fineness = 0
                wide = True
                last_settled = self._best
        if space.varies_order:
            return space.repair(self._best)
        return self._best

    def _try(self, designs: Sequence[Candidate], near: Candidate | None = None) -> bool:
        """Score the designs, and move to the best if it improves. Return whether it does."""
        ranked = self.allowance.ranked(designs, near)
        if not ranked:
            return False
        new = self.allowance.tried[ranked[0]]
        old = self.allowance.tried[self._best]
        is_measurable = new.gain_on(old) > self._surrogate.predictor.resolution
        if new.rank < old.rank and (is_measurable or new.violation < old.violation):
            self._best = ranked[0]
            return True
        return False

    def _affordable(self, steps: list[Step]) -> list[Step]:
        """Return a sample of the steps if they are too many, with all that set the whole system."""
        room = max(self.allowance.left // 2, SEARCH.fewest_designs // 3)
        if len(steps) <= room:
            return steps
        random = np.random.default_rng(len(self.allowance.tried))
        kept = set(random.choice(len(steps), room, replace=False).tolist())
        for row, (number, _) in enumerate(steps):
            if self._space.variables[number].queue == WHOLE_SYSTEM:
                kept.add(row)
        return [steps[row] for row in sorted(kept)]

    def _step(self, fineness: int, *, wide: bool) -> bool:
        """Try the variables' steps, alone and then combined. Return whether any gained."""
        space = self._space
        if not space.variables:
            return False
        origin = self._best
        tried = self.allowance.tried
        # The origin is scored in the same way as its neighbours, so that their effects are true.
        base = self._surrogate.score(origin, near=origin)
        tried[origin] = base

        steps = self._affordable(space.steps(origin, fineness, wide=wide))
        singles = [origin.after([step]) for step in steps]
        together = [origin.after(move) for move in space.joint_steps(origin, fineness)]
        has_moved = self._try([*together, *singles], origin)
        if self.allowance.is_late:
            return has_moved

        scores = {step: tried[design] for step, design in zip(steps, singles, strict=True)}
        combined = [origin.after(move) for move in _combinations(base, scores)]
        return self._try(combined, origin) or has_moved

    def _reorder(self) -> bool:
        """Try other orders, a batch at a time, until one gains. Return whether one did."""
        others = self._space.rearrangements(self._best)
        while self.allowance.left:
            batch = list(itertools.islice(others, SEARCH.fewest_designs))
            if not batch:
                break
            if self._try(batch):
                return True
        return False


def _combinations(base: Score, scores: dict[Step, Score]) -> Iterable[list[Step]]:
    """Return promising moves of several steps, given the score after each step alone."""
    finite = {step: score for step, score in scores.items() if np.isfinite(score.parts).all()}
    if len(finite) < 2 or not np.isfinite(base.parts).all():
        # Unstable queues hide the objective, so take together every step that helps.
        return [[step for step, score in scores.items() if score.violation < base.violation]]
    return _LinearModel(base, list(finite), list(finite.values())).moves()
