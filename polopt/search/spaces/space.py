"""A space of discrete designs: a value for each variable, and an order of the queues."""

from __future__ import annotations

import bisect
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from polopt.advice.scoring.score import Score
from polopt.arrays.system import System
from polopt.arrays.times import Floats
from polopt.search.parameters import SEARCH
from polopt.system.decisions import Decision
from polopt.system.model import Model

Order = tuple[int, ...]
Choices = tuple[int, ...]
Step = tuple[int, int]
"""A variable, and the choice to move it to."""
Params = Mapping[str, float]
"""The parameters of an Optuna trial."""

KEEP = -1
"""In place of a choice: the model's own value, where that is not on the variable's grid."""

# A descent tries at most this many other orders before it takes an order as the best.
_MOST_ORDERS = 400
_IN_RATIO = ("period", "quantum", "share")


class Bound(NamedTuple):
    """The key that ends a variable's range, and whether nobody set it."""

    key: str
    is_default: bool = False


@dataclass(frozen=True)
class Reach:
    """How often the default bounds have given way, and the key of any other that is `lifted`."""

    widenings: int = 0
    lifted: str = ""

    def factor(self, bound: Bound, each: int = SEARCH.widening) -> int:
        return int(each ** (self.widenings * bound.is_default + (bound.key == self.lifted)))


class Candidate(NamedTuple):
    """`choices` indexes each variable's grid of values."""

    choices: tuple[int, ...]
    order: Order

    def after(self, steps: Iterable[Step]) -> Candidate:
        choices = list(self.choices)
        for variable, choice in steps:
            choices[variable] = choice
        return Candidate(tuple(choices), self.order)


@dataclass(frozen=True)
class Variable:
    """One setting of one queue, or of the whole system, and the ascending values it may take.

    `present` is the model's own value, and `may_stay` is false if the user's bounds forbid it. A
    descent moves along a long grid by each of `strides` in turn. A `cyclic` grid wraps round.
    """

    name: str
    column: str
    queue: int
    grid: Sequence[float]
    present: float = math.nan
    may_stay: bool = True
    strides: tuple[int, ...] = (1,)
    cyclic: bool = False
    of_policy: bool = False  # part of a priority policy, which is kept or replaced whole
    is_count: bool = False  # a limit or the like, which is raised no further than gains something
    lower: Bound | None = None
    upper: Bound | None = None

    @property
    def top(self) -> int:
        return len(self.grid) - 1

    @cached_property
    def nearest(self) -> int:
        """The choice that comes nearest to the present value."""
        return 0 if math.isnan(self.present) else self.choice_for(self.present)

    @cached_property
    def home(self) -> int:
        """The choice that stands for the present value."""
        return self.nearest if self.grid[self.nearest] == self.present else KEEP

    def value(self, choice: int) -> float:
        return self.present if choice == KEEP else self.grid[choice]

    def choice_for(self, value: float) -> int:
        """The lowest choice that reaches `value`, or else the highest."""
        return min(bisect.bisect_left(self.grid, value - 1e-12 * min(abs(value), 1e300)), self.top)

    def moved(self, choice: int, strides: int, fineness: int) -> int:
        """The choice that lies this many strides away, or the grid's end."""
        choice += strides * self.strides[min(fineness, len(self.strides) - 1)]
        return choice % len(self.grid) if self.cyclic else min(max(choice, 0), self.top)

    def jumps(self, choice: int, floor: int) -> set[int]:
        """Far choices, which cross plateaus and ridges."""
        if self.cyclic:
            size = len(self.grid)
            return {(choice + size * eighths // 8) % size for eighths in range(8)}
        return {
            floor,
            (floor + choice) // 2,
            (floor + 3 * choice) // 4,
            choice + 2 + choice // 2,
            self.top,
        }

    def distribution(self) -> BaseDistribution:
        low = self.grid[0]
        high = self.grid[-1]
        if isinstance(self.grid, range):
            return IntDistribution(int(low), int(high), log=0 < 8 * low < high)
        return FloatDistribution(low, high, log=low > 0 and not self.cyclic)


class Space:
    """What the search needs of a design space. Subclasses say what a design means."""

    names: tuple[str, ...]
    variables: Sequence[Variable]
    placed: Order
    """The queues that have a place in an order."""
    kinds: Sequence[Hashable]
    """For each queue, something that is equal where two queues are identical."""
    current: Candidate | None
    """The model's own setting, even outside the space; None if the goal rules it out."""
    decisions: Sequence[Decision]
    varies_order: bool = False

    def system(self, design: Candidate) -> System:
        """The design as plain arrays."""
        raise NotImplementedError

    def model(self, design: Candidate) -> Model:
        raise NotImplementedError

    @cached_property
    def seeds(self) -> list[Candidate]:
        """Sensible designs to start from."""
        raise NotImplementedError

    def repair(self, design: Candidate) -> Candidate:
        """The design in its one canonical form, made stable and within budget if it can be."""
        raise NotImplementedError

    def legal_order(self, order: Order) -> Order:
        """The order of the space that comes nearest to this one."""
        return order

    def neighbours(self, design: Candidate) -> Iterator[Candidate]:
        """Designs with a slightly different order. They may repeat, and need repair."""
        raise NotImplementedError

    def rearrangements(self, design: Candidate) -> Iterator[Candidate]:
        seen = {design}
        for other in map(self.repair, self.neighbours(design)) if self.varies_order else ():
            if len(seen) > _MOST_ORDERS:
                return
            if other not in seen:
                seen.add(other)
                yield other

    def tables(self) -> list[Order]:
        """Good guesses at a polling table, where that varies."""
        return []

    def digits(self, design: Candidate) -> float:
        """How long the numbers of a policy are, where they could be rounder."""
        return 0.0

    def roundings(self, design: Candidate) -> list[Candidate]:
        """The design with the present policy, and then with ever longer numbers."""
        return []

    def favouring(self, design: Candidate, factors: Floats) -> Candidate:
        """The design with each queue's wait meant to shrink by about its factor."""
        return design

    def binding(self, design: Candidate, score: Score) -> dict[Bound, list[str]]:
        """The bounds that lie within a stride of the design, each with its queues.

        A larger buffer always loses fewer, so that counts only while one in 10,000 is lost.
        """
        found: dict[Bound, list[str]] = {}
        is_lossless = score.feasible and score.figures[0].loss.max() < 1e-4
        for variable, choice in zip(self.variables, design.choices, strict=True):
            for bound, end in ((variable.lower, 0), (variable.upper, variable.top)):
                is_near = choice != KEEP and abs(choice - end) < variable.strides[0]
                if bound and is_near and not (is_lossless and variable.column == "buffer"):
                    found.setdefault(bound, []).append(self.names[variable.queue])
        return found

    def floors(self, order: Order) -> Sequence[int]:
        """For each variable, a choice below which the design is surely unstable."""
        return [0] * len(self.variables)

    def inside(self, design: Candidate) -> Candidate:
        """The nearest design that keeps no value from outside the space."""
        pairs = zip(self.variables, design.choices, strict=True)
        choices = tuple(
            variable.nearest if choice == KEEP else choice for variable, choice in pairs
        )
        return Candidate(choices, self.legal_order(design.order))

    @cached_property
    def by_column(self) -> dict[str, list[int]]:
        """The numbers of the variables that set each field."""
        found: dict[str, list[int]] = {}
        for number, variable in enumerate(self.variables):
            found.setdefault(variable.column, []).append(number)
        return found

    @cached_property
    def twins(self) -> list[list[int]]:
        """Variables that hold the same setting of identical queues. Phases ought to differ."""
        found: dict[Hashable, list[int]] = {}
        for number, variable in enumerate(self.variables):
            if variable.queue >= 0 and not variable.cyclic:
                found.setdefault((variable.column, self.kinds[variable.queue]), []).append(number)
        return [numbers for numbers in found.values() if len(numbers) > 1]

    def steps(self, design: Candidate, fineness: int, *, wide: bool) -> list[Step]:
        """Each variable one stride either way; if `wide`, also long jumps."""
        steps = []
        floors = self.floors(design.order)
        for number, (variable, choice) in enumerate(
            zip(self.variables, design.choices, strict=True)
        ):
            floor = min(floors[number], choice)
            choices = {variable.moved(choice, way, fineness) for way in (-1, 1)}
            choices |= variable.jumps(choice, floor) if wide else set()
            steps += [
                (number, to) for to in sorted(choices - {choice}) if floor <= to <= variable.top
            ]
        return steps

    def joint_steps(self, design: Candidate, fineness: int) -> Iterator[list[Step]]:
        """Variables that take a stride together: twins, and those whose ratios matter."""
        teams = [*self.twins, *(self.by_column.get(field, []) for field in _IN_RATIO)]
        for team in (each for each in teams if len(each) > 1):
            for way in (-1, 1):
                yield [(n, self.variables[n].moved(design.choices[n], way, fineness)) for n in team]

    def distributions(self) -> dict[str, BaseDistribution]:
        each = {variable.name: variable.distribution() for variable in self.variables}
        if self.varies_order:
            each |= {f"rank:{self.names[queue]}": FloatDistribution(0, 1) for queue in self.placed}
        return each

    def values(self, design: Candidate) -> dict[str, float]:
        pairs = zip(self.variables, design.choices, strict=True)
        return {variable.name: variable.grid[choice] for variable, choice in pairs}

    def params(self, design: Candidate) -> dict[str, float]:
        """The design as an Optuna trial's parameters."""
        return self.values(design) | (self.order_params(design.order) if self.varies_order else {})

    def design_from(self, params: Params, order: Order) -> Candidate:
        """A variable that an older study did not have stays as it is."""
        choices = (
            k.choice_for(params[k.name]) if k.name in params else k.nearest for k in self.variables
        )
        return Candidate(tuple(choices), order)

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
