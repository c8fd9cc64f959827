"""Bring a ring's design within its budgets, by lowering the variables that spend them."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.ring import Ring
from polopt.arrays.times import Ints
from polopt.search.spaces.space import Order, Variable
from polopt.system.decisions import DECISIONS

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Settings:
    """Writes the values of a ring's variables into its arrays, a field at a time."""

    def __init__(self, ring: Ring, variables: Sequence[Variable]) -> None:
        self._ring = ring
        self._variables = variables
        self._target = next((n for n, variable in enumerate(variables) if variable.queue < 0), None)
        self._fields = {}
        for field in {variable.column for variable in variables if variable.queue >= 0}:
            numbers = [
                number for number, variable in enumerate(variables) if variable.column == field
            ]
            own = [variables[number] for number in numbers]
            self._fields[field] = (np.array(numbers), np.array([k.queue for k in own]), own)

    def ring(self, choices: Sequence[int] | Ints, order: Order, base: Ring | None = None) -> Ring:
        base = base or self._ring
        queues = base.queues.copy()
        target = base.target_rotation
        chosen = np.asarray(choices)
        for field, (numbers, rows, variables) in self._fields.items():
            queues[field][rows] = list(map(Variable.value, variables, chosen[numbers].tolist()))
        if self._target is not None:
            target = self._variables[self._target].value(int(chosen[self._target]))
        return replace(base, queues=queues, table=np.array(order), target_rotation=target)


class Budgets:
    """The budgets that bind a ring, with the variables that spend each."""

    def __init__(
        self, ring: Ring, variables: Sequence[Variable], settings: Settings, scorer: Scorer
    ) -> None:
        self._settings = settings
        self._scorer = scorer
        spends = {row.column: row.budgets for row in DECISIONS.values()}
        self._spenders = {
            budget.key: np.array([budget.key in spends[each.column] for each in variables], bool)
            for budget in scorer.budgets(ring)
        }
        # Unequal offsets make equal variables rise one at a time.
        self._offsets = np.arange(len(variables)) * _GOLDEN_RATIO % 1

    def met(self, choices: Ints, floors: Ints, order: Order) -> Ints:
        """The choices, lowered towards their floors until every budget is met."""
        for key, spends in self._spenders.items():
            choices = self._fitted(key, np.where(spends, floors, choices), choices, order)
        return choices

    def _fitted(self, key: str, low: Ints, high: Ints, order: Order) -> Ints:
        """The furthest point on the line from `low` to `high` that is within the budget."""

        def fits(choices: Ints) -> bool:
            return self._scorer.within_budgets(self._settings.ring(choices, order), key)

        span = high - low
        if not span.any() or fits(high):
            return high
        # Every step down that a variable can take, in the order that keeps them in proportion.
        variables = np.repeat(np.arange(len(span)), span)
        choices = np.arange(len(variables)) - np.repeat(np.cumsum(span) - span, span) + 1
        drops = variables[np.argsort(-(choices + self._offsets[variables]) / (span[variables] + 1))]

        def after(count: int) -> Ints:
            return np.asarray(high - np.bincount(drops[:count], minlength=len(high)))

        # A neighbour of a good design needs only a step or two, so look there first.
        too_few = 0
        enough = 1
        while enough < len(drops) and not fits(after(enough)):
            too_few = enough
            enough = min(4 * enough, len(drops))
        return after(bisect_left(range(enough), True, too_few + 1, key=lambda n: fits(after(n))))
