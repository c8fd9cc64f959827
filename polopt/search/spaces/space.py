"""A space of discrete designs: a value for each variable, and an order of the queues.

A variable has a grid of values. A *choice* is an index into that grid, and a variable's *number* is
its index in the space. A design, or `Candidate`, is a choice for each variable and an order.
"""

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
"""The indices of the queues, as they are visited or from the highest priority down."""
Choices = tuple[int, ...]
"""For each variable, an index into its grid."""
Step = tuple[int, int]
"""A variable's number, and the choice to move it to."""
Params = Mapping[str, float]
"""The parameters of an Optuna trial."""

KEEP = -1
"""In place of a choice: the model's own value, where that is not on the variable's grid."""
WHOLE_SYSTEM = -1
"""In place of a queue's index, for a variable that belongs to no one queue."""

# A descent tries at most this many other orders before it takes an order as the best.
_MOST_ORDERS = 400
# The settings that act through their ratios, and so are worth moving all together.
_IN_RATIO = ("period", "quantum", "share")
_NEGLIGIBLE_LOSS = 1e-4


class Bound(NamedTuple):
    """The key that ends a variable's range, and whether nobody set it."""

    key: str
    is_default: bool = False


@dataclass(frozen=True)
class Reach:
    """How far a space reaches beyond the goal's bounds.

    The default bounds have given way `widenings` times, and so has, once, any whose key is
    `lifted`.
    """

    widenings: int = 0
    lifted: str = ""

    def factor(self, bound: Bound, widening: int = SEARCH.widening) -> int:
        """Return the factor by which a bound has given way, at `widening` each time."""
        times = self.widenings if bound.is_default else 0
        if bound.key == self.lifted:
            times += 1
        return int(widening**times)


class Candidate(NamedTuple):
    """A design: a choice from each variable's grid, and an order of the queues."""

    choices: Choices
    order: Order

    def after(self, steps: Iterable[Step]) -> Candidate:
        """Return the design that these steps lead to."""
        choices = list(self.choices)
        for number, choice in steps:
            choices[number] = choice
        return Candidate(tuple(choices), self.order)


@dataclass(frozen=True)
class Variable:
    """One setting of one queue, or of the whole system, and the values that it may take.

    Attributes
    ----------
    name
        Its name among the parameters of a trial.
    column
        The setting, such as `limit`.
    queue
        The queue's index, or `WHOLE_SYSTEM`.
    grid
        The values, ascending.
    present
        The model's own value, which need not be on the grid.
    may_stay
        False if the user's bounds forbid the present value.
    strides
        A descent moves along a long grid by each of these numbers of choices in turn.
    cyclic
        Whether the grid wraps round, as a phase does.
    of_policy
        Whether it is part of a priority policy, which is kept or replaced whole.
    is_count
        Whether it is a limit or the like, which is raised no further than gains something.
    lower, upper
        The bounds that end the grid, where they could be lifted.
    """

    name: str
    column: str
    queue: int
    grid: Sequence[float]
    present: float = math.nan
    may_stay: bool = True
    strides: tuple[int, ...] = (1,)
    cyclic: bool = False
    of_policy: bool = False
    is_count: bool = False
    lower: Bound | None = None
    upper: Bound | None = None

    @property
    def top(self) -> int:
        """The highest choice."""
        return len(self.grid) - 1

    @cached_property
    def nearest(self) -> int:
        """The choice that comes nearest to the present value."""
        if math.isnan(self.present):
            return 0
        return self.choice_for(self.present)

    @cached_property
    def home(self) -> int:
        """The choice that stands for the present value: `KEEP`, if that is not on the grid."""
        if self.grid[self.nearest] == self.present:
            return self.nearest
        return KEEP

    def value(self, choice: int) -> float:
        return self.present if choice == KEEP else self.grid[choice]

    def choice_for(self, value: float) -> int:
        """Return the lowest choice that reaches `value`, or else the highest."""
        rounding = 1e-12 * min(abs(value), 1e300)  # finite even where the value is not
        return min(bisect.bisect_left(self.grid, value - rounding), self.top)

    def moved(self, choice: int, direction: int, fineness: int) -> int:
        """Return the choice one stride up (1) or down (-1), or else the grid's end.

        `fineness` picks the stride, from 0 for the longest.
        """
        stride = self.strides[min(fineness, len(self.strides) - 1)]
        choice += direction * stride
        if self.cyclic:
            return choice % len(self.grid)
        return min(max(choice, 0), self.top)

    def jumps(self, choice: int, floor: int) -> set[int]:
        """Return far choices, which cross plateaus and ridges. One may lie beyond the top."""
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
        """Return the range from which Optuna samples it, on a log scale where that suits."""
        low = self.grid[0]
        high = self.grid[-1]
        if isinstance(self.grid, range):
            return IntDistribution(int(low), int(high), log=0 < 8 * low < high)
        return FloatDistribution(low, high, log=low > 0 and not self.cyclic)


class Space:
    """What the search needs of a design space. Subclasses say what a design means."""

    names: tuple[str, ...]
    """The names of the queues."""
    variables: Sequence[Variable]
    placed: Order
    """The queues that have a place in an order."""
    kinds: Sequence[Hashable]
    """For each queue, something that is equal where two queues are identical."""
    current: Candidate | None
    """The model's own setting, even outside the space; None if the goal rules it out."""
    decisions: Sequence[Decision]
    varies_order: bool = False

    # What every space must say.

    def system(self, design: Candidate) -> System:
        """Return the design as plain arrays."""
        raise NotImplementedError

    def model(self, design: Candidate) -> Model:
        """Return the user's model with the design's settings."""
        raise NotImplementedError

    @cached_property
    def seeds(self) -> list[Candidate]:
        """Sensible designs to start from."""
        raise NotImplementedError

    def repair(self, design: Candidate) -> Candidate:
        """Return the design in its canonical form, made stable and within budget if it can be."""
        raise NotImplementedError

    def neighbours(self, design: Candidate) -> Iterator[Candidate]:
        """Yield designs with a slightly different order. They may repeat, and need repair."""
        raise NotImplementedError

    # What only some spaces have.

    def legal_order(self, order: Order) -> Order:
        """Return the order of the space that comes nearest to this one."""
        return order

    def tables(self) -> list[Order]:
        """Return good guesses at a polling table, where that varies."""
        return []

    def digits(self, design: Candidate) -> float:
        """Return how long the numbers of a policy are, where they could be rounder."""
        return 0.0

    def roundings(self, design: Candidate) -> list[Candidate]:
        """Return the design with the present policy, and then with ever longer numbers."""
        return []

    def favouring(self, design: Candidate, factors: Floats) -> Candidate:
        """Return the design with each queue's wait meant to shrink by about its factor."""
        return design

    def floors(self, order: Order) -> Sequence[int]:
        """Return, for each variable, a choice below which the design is surely unstable."""
        return [0] * len(self.variables)

    # The variables and their bounds.

    @cached_property
    def by_column(self) -> dict[str, list[int]]:
        """The numbers of the variables that set each column."""
        numbers: dict[str, list[int]] = {}
        for number, variable in enumerate(self.variables):
            numbers.setdefault(variable.column, []).append(number)
        return numbers

    @cached_property
    def twins(self) -> list[list[int]]:
        """The sets of variables that hold the same setting of identical queues."""
        teams: dict[Hashable, list[int]] = {}
        for number, variable in enumerate(self.variables):
            # The phases of identical queues ought to differ.
            if variable.queue != WHOLE_SYSTEM and not variable.cyclic:
                teams.setdefault((variable.column, self.kinds[variable.queue]), []).append(number)
        return [team for team in teams.values() if len(team) > 1]

    def binding(self, design: Candidate, score: Score) -> dict[Bound, list[str]]:
        """Return the bounds that lie within a stride of the design, each with its queues."""
        queues_at: dict[Bound, list[str]] = {}
        is_lossless = score.feasible and score.figures[0].loss.max() < _NEGLIGIBLE_LOSS
        for variable, choice in zip(self.variables, design.choices, strict=True):
            # A larger buffer always loses fewer, so its bound counts only while losses matter.
            if choice == KEEP or (is_lossless and variable.column == "buffer"):
                continue
            for bound, end in ((variable.lower, 0), (variable.upper, variable.top)):
                if bound and abs(choice - end) < variable.strides[0]:
                    queues_at.setdefault(bound, []).append(self.names[variable.queue])
        return queues_at

    def inside(self, design: Candidate) -> Candidate:
        """Return the nearest design that keeps no value from outside the space."""
        choices = tuple(
            variable.nearest if choice == KEEP else choice
            for variable, choice in zip(self.variables, design.choices, strict=True)
        )
        return Candidate(choices, self.legal_order(design.order))

    # The moves of a descent.

    def steps(self, design: Candidate, fineness: int, *, wide: bool) -> list[Step]:
        """Return a step of one stride either way for each variable; if `wide`, also long jumps."""
        steps = []
        floors = self.floors(design.order)
        for number, variable in enumerate(self.variables):
            choice = design.choices[number]
            floor = min(floors[number], choice)
            targets = {variable.moved(choice, direction, fineness) for direction in (-1, 1)}
            if wide:
                targets |= variable.jumps(choice, floor)
            targets.discard(choice)
            steps += [
                (number, target) for target in sorted(targets) if floor <= target <= variable.top
            ]
        return steps

    def joint_steps(self, design: Candidate, fineness: int) -> Iterator[list[Step]]:
        """Yield strides that several variables take together: twins, and those in a ratio."""
        teams = self.twins + [self.by_column.get(column, []) for column in _IN_RATIO]
        for team in teams:
            if len(team) < 2:
                continue
            for direction in (-1, 1):
                yield [
                    (n, self.variables[n].moved(design.choices[n], direction, fineness))
                    for n in team
                ]

    def rearrangements(self, design: Candidate) -> Iterator[Candidate]:
        """Yield the design's neighbours in the order, repaired, each once, and only so many."""
        if not self.varies_order:
            return
        seen = {design}
        for neighbour in map(self.repair, self.neighbours(design)):
            if len(seen) > _MOST_ORDERS:
                return
            if neighbour not in seen:
                seen.add(neighbour)
                yield neighbour

    # To and from the parameters of Optuna's trials.

    def distributions(self) -> dict[str, BaseDistribution]:
        """Return the range of each parameter of a trial."""
        distributions = {variable.name: variable.distribution() for variable in self.variables}
        if self.varies_order:
            for queue in self.placed:
                distributions[f"rank:{self.names[queue]}"] = FloatDistribution(0, 1)
        return distributions

    def values(self, design: Candidate) -> dict[str, float]:
        """Return the value of each variable, by its name."""
        pairs = zip(self.variables, design.choices, strict=True)
        return {variable.name: variable.grid[choice] for variable, choice in pairs}

    def params(self, design: Candidate) -> dict[str, float]:
        """Return the design as a trial's parameters."""
        params = self.values(design)
        if self.varies_order:
            params |= self.order_params(design.order)
        return params

    def design_from(self, params: Params, order: Order) -> Candidate:
        """Return the design that has this order, and comes nearest to a trial's parameters."""
        choices = []
        for variable in self.variables:
            if variable.name in params:
                choices.append(variable.choice_for(params[variable.name]))
            else:  # an older study did not have this variable
                choices.append(variable.nearest)
        return Candidate(tuple(choices), order)

    def order_from(self, params: Params) -> Order:
        """Return the order that a sampler's proposal stands for."""
        ranks = [params[f"rank:{self.names[queue]}"] for queue in self.placed]
        return tuple(self.placed[place] for place in np.argsort(ranks, kind="stable"))

    def order_params(self, order: Order) -> dict[str, float]:
        """Return an order as random keys: a rank for each queue, which sort into that order."""
        order = order or self.placed
        return {
            f"rank:{self.names[queue]}": place / len(order) for place, queue in enumerate(order)
        }
