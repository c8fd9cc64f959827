"""Bring a ring's design within its budgets, by lowering the variables that spend them."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polopt.advice.scoring.score import Scorer
from polopt.arrays.ring import Ring
from polopt.arrays.times import Ints
from polopt.search.spaces.space import WHOLE_SYSTEM, Order, Variable
from polopt.system.decisions import Decision

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class _Column(NamedTuple):
    """The variables that set one column of a ring's queues, their numbers, and their queues."""

    variables: list[Variable]
    numbers: Ints
    queues: Ints


class LineWriter:
    """Writes the values of the lines' variables into a ring's arrays, a column at a time."""

    def __init__(self, ring: Ring, variables: Sequence[Variable]) -> None:
        self._ring = ring
        self._variables = variables
        self._target_number: int | None = None  # of the variable for the target rotation
        numbers_by_column: dict[str, list[int]] = {}
        for number, variable in enumerate(variables):
            if variable.queue == WHOLE_SYSTEM:
                self._target_number = number
            else:
                numbers_by_column.setdefault(variable.column, []).append(number)

        self._columns = {}
        for name, numbers in numbers_by_column.items():
            setters = [variables[number] for number in numbers]
            queues = np.array([variable.queue for variable in setters])
            self._columns[name] = _Column(setters, np.array(numbers), queues)

    def ring(self, choices: Sequence[int] | Ints, order: Order, base: Ring | None = None) -> Ring:
        """Return a copy of `base`, by default the model's ring, with these choices and order."""
        base = base or self._ring
        chosen = np.asarray(choices)
        queues = base.queues.copy()
        for name, column in self._columns.items():
            values = map(Variable.value, column.variables, chosen[column.numbers].tolist())
            queues[name][column.queues] = list(values)
        target = base.target_rotation
        if self._target_number is not None:
            target = self._variables[self._target_number].value(int(chosen[self._target_number]))
        return replace(base, queues=queues, table=np.array(order), target_rotation=target)


class Budgets:
    """The budgets that bind a ring, with the variables that spend each."""

    def __init__(
        self,
        ring: Ring,
        decisions: Sequence[Decision],
        variables: Sequence[Variable],
        writer: LineWriter,
        scorer: Scorer,
    ) -> None:
        self._writer = writer
        self._scorer = scorer
        budgets_of_column = {decision.column: decision.budgets for decision in decisions}
        self._spenders = {}
        for budget in scorer.budgets(ring):
            spends = [budget.key in budgets_of_column[variable.column] for variable in variables]
            self._spenders[budget.key] = np.array(spends, bool)
        # Unequal offsets make equal variables rise one at a time.
        self._offsets = np.arange(len(variables)) * _GOLDEN_RATIO % 1

    def lowered(self, choices: Ints, floors: Ints, order: Order) -> Ints:
        """Return the choices, lowered towards their floors until every budget is met."""
        for key, spends in self._spenders.items():
            lowest = np.where(spends, floors, choices)
            choices = self._highest_within(key, lowest, choices, order)
        return choices

    def _highest_within(self, key: str, low: Ints, high: Ints, order: Order) -> Ints:
        """Return the furthest point on the line from `low` to `high` that is within the budget."""

        def fits(choices: Ints) -> bool:
            return self._scorer.within_budgets(self._writer.ring(choices, order), key)

        spans = high - low
        if not spans.any() or fits(high):
            return high
        drops = self._drops(spans)

        def after(count: int) -> Ints:
            return np.asarray(high - np.bincount(drops[:count], minlength=len(high)))

        # A neighbour of a good design needs only a step or two, so look there first.
        too_few = 0
        enough = 1
        while enough < len(drops) and not fits(after(enough)):
            too_few = enough
            enough = min(4 * enough, len(drops))
        fewest = bisect_left(range(enough), True, too_few + 1, key=lambda count: fits(after(count)))
        return after(fewest)

    def _drops(self, spans: Ints) -> Ints:
        """Return the variable that takes each step down, in an order that keeps all in proportion.

        Variable i can take `spans[i]` steps. The step that starts highest, as a share of its
        variable's span, comes first.
        """
        numbers = np.repeat(np.arange(len(spans)), spans)
        first_steps = np.repeat(np.cumsum(spans) - spans, spans)
        heights = np.arange(len(numbers)) - first_steps + 1
        shares = (heights + self._offsets[numbers]) / (spans[numbers] + 1)
        return numbers[np.argsort(-shares)]
