"""A space of discrete designs: a value for each knob, and an order of the queues."""

from __future__ import annotations

import bisect
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from polopt.arrays.system import System
from polopt.system.model import Model

Order = tuple[int, ...]
Step = tuple[int, int]
"""A knob, and the rung to move it to."""
Params = Mapping[str, float]
"""The parameters of an Optuna trial."""

KEEP = -1
"""In place of a rung: the model's own value, where that is not on the knob's ladder."""

# A range of counts whose top is this many times its bottom is sampled on a log scale.
_WIDE_RANGE = 8
# A coarse look at a phase tries this many places round its period.
_PLACES_ROUND = 8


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
    """One setting of one queue, or of the whole system, and the ascending values it may take.

    `present` is the model's own value, and `may_stay` is false if the user's bounds forbid it. A
    descent moves along a long ladder by each of `strides` in turn. A `cyclic` ladder wraps round.
    """

    name: str
    field: str
    queue: int
    ladder: Sequence[float]
    present: float = math.nan
    may_stay: bool = True
    strides: tuple[int, ...] = (1,)
    cyclic: bool = False
    of_policy: bool = False  # part of a priority policy, which is kept or replaced whole

    @property
    def top(self) -> int:
        return len(self.ladder) - 1

    @cached_property
    def nearest(self) -> int:
        """The rung that comes nearest to the present value."""
        return 0 if math.isnan(self.present) else self.rung_for(self.present)

    @cached_property
    def home(self) -> int:
        """The rung that stands for the present value."""
        return self.nearest if self.ladder[self.nearest] == self.present else KEEP

    def value(self, rung: int) -> float:
        return self.present if rung == KEEP else self.ladder[rung]

    def rung_for(self, value: float) -> int:
        """The lowest rung that reaches `value`, or else the highest."""
        return min(
            bisect.bisect_left(self.ladder, value - 1e-12 * min(abs(value), 1e300)), self.top
        )

    def moved(self, rung: int, strides: int, fineness: int) -> int:
        """The rung that lies this many strides away, or the ladder's end."""
        rung += strides * self.strides[min(fineness, len(self.strides) - 1)]
        return rung % len(self.ladder) if self.cyclic else min(max(rung, 0), self.top)

    def jumps(self, rung: int, floor: int) -> set[int]:
        """Far rungs, which cross plateaus and ridges."""
        if self.cyclic:
            size = len(self.ladder)
            return {(rung + size * part // _PLACES_ROUND) % size for part in range(_PLACES_ROUND)}
        return {floor, (floor + rung) // 2, (floor + 3 * rung) // 4, rung + 2 + rung // 2, self.top}

    def distribution(self) -> BaseDistribution:
        low, high = self.ladder[0], self.ladder[-1]
        if isinstance(self.ladder, range):
            return IntDistribution(int(low), int(high), log=low > 0 and high > _WIDE_RANGE * low)
        return FloatDistribution(low, high, log=not self.cyclic)


class Space:
    """What the search needs of a design space. Subclasses say what a design means."""

    names: tuple[str, ...]
    knobs: Sequence[Knob]
    placed: Order
    """The queues that have a place in an order."""
    kinds: Sequence[Hashable]
    """For each queue, something that is equal where two queues are identical."""
    current: Design | None
    """The model's own setting, even outside the space; None if the goal rules it out."""
    varies_order: bool = False
    is_rough: bool = False
    """Whether descents from different starts tend to end at different designs."""

    def system(self, design: Design) -> System:
        """The design as plain arrays."""
        raise NotImplementedError

    def model(self, design: Design) -> Model:
        raise NotImplementedError

    def seeds(self, deadline: float = math.inf) -> list[Design]:
        """Sensible designs to start from."""
        raise NotImplementedError

    def repair(self, design: Design) -> Design:
        """The design in its one canonical form, made stable and within budget if it can be."""
        raise NotImplementedError

    def legal_order(self, order: Order) -> Order:
        """The order of the space that comes nearest to this one."""
        return order

    def rearrangements(self, design: Design, most: int) -> Iterator[Design]:
        """Designs with a slightly different order, the likeliest gains first."""
        return iter(())

    def floors(self, order: Order) -> Sequence[int]:
        """For each knob, a rung below which the design is surely unstable."""
        return [0] * len(self.knobs)

    def inside(self, design: Design) -> Design:
        """The nearest design that keeps no value from outside the space."""
        pairs = zip(self.knobs, design.rungs, strict=True)
        rungs = tuple(knob.nearest if rung == KEEP else rung for knob, rung in pairs)
        return Design(rungs, self.legal_order(design.order))

    @cached_property
    def by_field(self) -> dict[str, list[int]]:
        """The numbers of the knobs that set each field."""
        found: dict[str, list[int]] = {}
        for number, knob in enumerate(self.knobs):
            found.setdefault(knob.field, []).append(number)
        return found

    @cached_property
    def twins(self) -> list[list[int]]:
        """Sets of knobs that hold the same setting of identical queues. Phases ought to differ."""
        found: dict[Hashable, list[int]] = {}
        for number, knob in enumerate(self.knobs):
            if knob.queue >= 0 and not knob.cyclic:
                found.setdefault((knob.field, self.kinds[knob.queue]), []).append(number)
        return [numbers for numbers in found.values() if len(numbers) > 1]

    def steps(self, design: Design, fineness: int, *, wide: bool) -> list[Step]:
        """Each knob one stride either way; if `wide`, also long jumps."""
        steps = []
        floors = self.floors(design.order)
        for number, (knob, rung) in enumerate(zip(self.knobs, design.rungs, strict=True)):
            floor = min(floors[number], rung)
            rungs = {knob.moved(rung, way, fineness) for way in (-1, 1)}
            rungs |= knob.jumps(rung, floor) if wide else set()
            steps += [(number, to) for to in sorted(rungs - {rung}) if floor <= to <= knob.top]
        return steps

    def joint_steps(self, design: Design, fineness: int) -> Iterator[list[Step]]:
        """Knobs that take a stride together: twins, and those whose ratios matter."""
        teams = [*self.twins, *(self.by_field.get(field, []) for field in ("period", "quantum"))]
        for team in (each for each in teams if len(each) > 1):
            for way in (-1, 1):
                yield [(n, self.knobs[n].moved(design.rungs[n], way, fineness)) for n in team]

    def distributions(self) -> dict[str, BaseDistribution]:
        each = {knob.name: knob.distribution() for knob in self.knobs}
        if self.varies_order:
            each |= {f"rank:{self.names[queue]}": FloatDistribution(0, 1) for queue in self.placed}
        return each

    def params(self, design: Design) -> dict[str, float]:
        """The design as an Optuna trial's parameters."""
        pairs = zip(self.knobs, design.rungs, strict=True)
        params = {knob.name: knob.ladder[rung] for knob, rung in pairs}
        return params | (self.order_params(design.order) if self.varies_order else {})

    def design_from(self, params: Params, order: Order) -> Design:
        """A knob that an older study did not have stays as it is."""
        rungs = (k.rung_for(params[k.name]) if k.name in params else k.nearest for k in self.knobs)
        return Design(tuple(rungs), order)

    def order_from(self, params: Params) -> Order:
        """The order that a sampler's proposal stands for."""
        ranks = [params[f"rank:{self.names[queue]}"] for queue in self.placed]
        return tuple(self.placed[place] for place in np.argsort(ranks, kind="stable"))

    def order_params(self, order: Order) -> dict[str, float]:
        """Random keys: each queue has a rank, and the order sorts them."""
        order = order or self.placed
        return {
            f"rank:{self.names[queue]}": place / len(order) for place, queue in enumerate(order)
        }
