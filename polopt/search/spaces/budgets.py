"""Bring a ring's design within its budgets, by lowering the knobs that spend them."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polopt.advice.scoring.judging import Judge
from polopt.arrays.ring import Ring
from polopt.arrays.times import Ints
from polopt.search.spaces.space import Knob, Order

# The knobs that are lowered to meet each budget.
_SPENDERS = {
    "max_rotation": ("limit", "hold_time", "quantum", "target_rotation"),
    "total_buffer": ("buffer",),
    "target_rotation": ("hold_time",),
}
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Settings:
    """Writes the values of a ring's knobs into its arrays, a field at a time."""

    def __init__(self, ring: Ring, knobs: Sequence[Knob]) -> None:
        self._ring, self._knobs = ring, knobs
        self._target = next((n for n, knob in enumerate(knobs) if knob.queue < 0), None)
        self._fields = {}
        for field in {knob.field for knob in knobs if knob.queue >= 0}:
            numbers = [number for number, knob in enumerate(knobs) if knob.field == field]
            own = [knobs[number] for number in numbers]
            self._fields[field] = (np.array(numbers), np.array([k.queue for k in own]), own)

    def ring(self, rungs: Sequence[int] | Ints, order: Order) -> Ring:
        queues, target = self._ring.queues.copy(), self._ring.target_rotation
        chosen = np.asarray(rungs)
        for field, (numbers, rows, knobs) in self._fields.items():
            queues[field][rows] = list(map(Knob.value, knobs, chosen[numbers].tolist()))
        if self._target is not None:
            target = self._knobs[self._target].value(int(chosen[self._target]))
        return replace(self._ring, queues=queues, table=np.array(order), target_rotation=target)


class Budgets:
    """The budgets that bind a ring, with the knobs that spend each."""

    def __init__(self, ring: Ring, knobs: Sequence[Knob], settings: Settings, judge: Judge) -> None:
        self._settings, self._judge = settings, judge
        self._spenders = {
            budget.key: np.array([knob.field in _SPENDERS[budget.key] for knob in knobs], bool)
            for budget in judge.budgets(ring)
        }
        # Unequal offsets make equal knobs rise one at a time.
        self._offsets = np.arange(len(knobs)) * _GOLDEN_RATIO % 1

    def met(self, rungs: Ints, floors: Ints, order: Order) -> Ints:
        """The rungs, lowered towards their floors until every budget is met."""
        for key, spends in self._spenders.items():
            rungs = self._fitted(key, np.where(spends, floors, rungs), rungs, order)
        return rungs

    def _fitted(self, key: str, low: Ints, high: Ints, order: Order) -> Ints:
        """The furthest point on the line from `low` to `high` that is within the budget."""

        def fits(rungs: Ints) -> bool:
            return self._judge.within_budgets(self._settings.ring(rungs, order), key)

        span = high - low
        if not span.any() or fits(high):
            return high
        # Every step down that a knob can take, in the order that keeps the knobs in proportion.
        knobs = np.repeat(np.arange(len(span)), span)
        rungs = np.arange(len(knobs)) - np.repeat(np.cumsum(span) - span, span) + 1
        drops = knobs[np.argsort(-(rungs + self._offsets[knobs]) / (span[knobs] + 1))]

        def after(count: int) -> Ints:
            return np.asarray(high - np.bincount(drops[:count], minlength=len(high)))

        # A neighbour of a good design needs only a step or two, so look there first.
        too_few, enough = 0, 1
        while enough < len(drops) and not fits(after(enough)):
            too_few, enough = enough, min(4 * enough, len(drops))
        return after(bisect_left(range(enough), True, too_few + 1, key=lambda n: fits(after(n))))
