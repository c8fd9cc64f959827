"""A space of discrete designs: a value for each knob, and an order of the queues."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from polopt.arrays.system import System
from polopt.system.model import Model

Order = tuple[int, ...]
Step = tuple[int, int]
"""A knob, and the rung to move it to."""


class Design(NamedTuple):
    """`rungs` indexes each knob's ladder of values."""

    rungs: tuple[int, ...]
    order: Order

    def after(self, steps: Iterable[Step]) -> Design:
        rungs = list(self.rungs)
        for knob, rung in steps:
            rungs[knob] = rung
        return Design(tuple(rungs), self.order)


@dataclass(frozen=True)
class Knob:
    """One setting of one queue, or of the whole system, and the ascending values it may take."""

    name: str
    field: str
    queue: int
    ladder: Sequence[Any]

    @property
    def top(self) -> int:
        return len(self.ladder) - 1

    def rung_for(self, value: float) -> int:
        """The lowest rung that reaches `value`, or else the highest."""
        return min(
            bisect.bisect_left(self.ladder, value - 1e-12 * min(abs(value), 1e300)), self.top
        )

    def distribution(self) -> BaseDistribution:
        low, high = self.ladder[0], self.ladder[-1]
        if isinstance(self.ladder, range):
            return IntDistribution(low, high, log=low > 0 and high > 8 * low)
        return FloatDistribution(low, high, log=True)


class Space:
    """What the search needs of a design space. Subclasses say what a design means."""

    names: tuple[str, ...]
    knobs: Sequence[Knob]
    current: Design | None
    """The model's own setting, if it lies in the space."""
    varies_order: bool = False

    def system(self, design: Design) -> System:
        """The design as plain arrays."""
        raise NotImplementedError

    def model(self, design: Design) -> Model:
        raise NotImplementedError

    def seeds(self) -> list[Design]:
        """Sensible designs to start from."""
        raise NotImplementedError

    def repair(self, design: Design) -> Design:
        """The design in its one canonical form, made stable and within budget if it can be."""
        raise NotImplementedError

    def order_from(self, params: dict[str, Any]) -> Order:
        """The order that a sampler's proposal stands for."""
        ranks = [params[f"rank:{name}"] for name in self.names]
        return tuple(np.argsort(ranks, kind="stable").tolist())

    def order_params(self, order: Order) -> dict[str, Any]:
        """Random keys: each queue has a rank, and the order sorts them."""
        return {
            f"rank:{self.names[queue]}": place / len(order) for place, queue in enumerate(order)
        }

    def rearrangements(self, design: Design, most: int) -> list[Design]:
        """Designs with a slightly different order, the likeliest gains first."""
        return []

    def floors(self, order: Order) -> Sequence[int]:
        """For each knob, a rung below which the design is surely unstable."""
        return [0] * len(self.knobs)

    def distributions(self) -> dict[str, BaseDistribution]:
        each = {knob.name: knob.distribution() for knob in self.knobs}
        if self.varies_order:
            each |= {f"rank:{name}": FloatDistribution(0, 1) for name in self.names}
        return each

    def params(self, design: Design) -> dict[str, Any]:
        """The design as an Optuna trial's parameters."""
        pairs = zip(self.knobs, design.rungs, strict=True)
        params = {knob.name: knob.ladder[rung] for knob, rung in pairs}
        return params | (self.order_params(design.order) if self.varies_order else {})

    def design_from(self, params: dict[str, Any], order: Order) -> Design:
        return Design(tuple(knob.rung_for(params[knob.name]) for knob in self.knobs), order)

    def steps(self, design: Design, *, wide: bool) -> list[Step]:
        """Each knob one rung either way; if `wide`, also long jumps, which cross plateaus."""
        steps = []
        floors = self.floors(design.order)
        for number, (knob, rung) in enumerate(zip(self.knobs, design.rungs, strict=True)):
            floor = min(floors[number], rung)
            rungs = {rung - 1, rung + 1}
            if wide:
                jumps = {floor, (floor + rung) // 2, (floor + 3 * rung) // 4, rung + 2 + rung // 2}
                rungs |= jumps | {knob.top}
            steps += [(number, to) for to in sorted(rungs - {rung}) if floor <= to <= knob.top]
        return steps
