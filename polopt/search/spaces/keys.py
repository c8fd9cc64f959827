"""Variables that set one key of each queue: shares, quanta, head starts, caps and windows.

A design is written into the model itself, and the arrays are made from that. So a decision needs
nothing here but the range of its scale.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np

from polopt.arrays.system import System
from polopt.arrays.times import Floats, Ints
from polopt.runtime.errors import ModelError
from polopt.search.spaces import grids
from polopt.search.spaces.space import Bound, Choices, Reach, Variable
from polopt.system.decisions import Decision
from polopt.system.model import Model

M = TypeVar("M", bound=Model)

_STRIDES = (18, 6, 2, 1)  # about 75%, 20%, 6% and 3%
_LEAST_SPARE = 0.02  # of the servers, so that an overloaded model still has a typical wait
_SIZE_OF_QUANTA = 0.2  # how much it matters that all are doubled, against doubling one
# The ratio of the first class's setting to the last's in seeds, and what the largest is rounded to.
_SEED_RATIOS = (3, 10, 100, 1000)
_SMALL_NUMBERS = (*range(1, 21), 25, 30, 40, 50, 60, 80, 100, 200, 500, 1000)
_UNDER_A_PIN = 10  # a share may be this many times less than a pinned one, if only as a fraction


def _whole_numbers(highest: float) -> list[float]:
    return [
        int(each) for each in grids.round_values(1, int(highest), grids.COARSE) if each % 1 == 0
    ]


def _typical_wait(system: System) -> float:
    """Of those who wait at all, under first come, first served; or the longest deadline."""
    loads = system.loads
    deadlines = system.stakes.deadline
    scvs = np.array([time.scv for time in system.service_times])
    residual = loads @ (system.services * (1 + scvs) / 2) / loads.sum()
    spare = max(system.servers - loads.sum(), _LEAST_SPARE * system.servers)
    return float(deadlines[deadlines < math.inf].max(initial=residual / spare))


class QueueKeys(Generic[M]):
    """`variables` has those of the policy first, and a tuple of `Choices` follows that order.

    `in_form` is the model under the form of policy that is searched, if any is.
    """

    def __init__(self, model: M, in_form: M, rows: Sequence[Decision], reach: Reach) -> None:
        self._models = (model, in_form)
        self._reach = reach
        self._system = in_form.to_arrays()
        self._form = next((row for row in rows if row.form), None)
        self._pinned = self._settable(self._form, pinned=True) if self._form else []
        self._policy = list(self._policy_variables(self._form)) if self._form else []
        self.variables = [*self._policy]
        for row in (row for row in rows if not row.form):
            self.variables += self._count_variables(row)
        self.home = tuple(variable.home for variable in self.variables)
        self.system: Callable[[Choices, bool], Any] = lru_cache(maxsize=64)(
            lambda *design: self.model(*design).to_arrays()
        )

    def _range(self, row: Decision, present: Floats) -> tuple[Floats, list[float], Bound]:
        """The present values as the search sees them, the grid, and its upper bound."""
        goal = self._models[0].goal
        services = self._system.services[self._system.active]
        if row.scale == "lead":
            bound = Bound("the longest head start", True)
            usual = _typical_wait(self._system)
            high = grids.round_up(max(10 * usual, *present) * self._reach.factor(bound), 1)
            values = grids.round_values(grids.round_up(usual / 50, 1), high, grids.COARSE)
            return present, grids.within((0, *present.tolist(), *values), 0, high), bound
        ceiling = row.goal_keys[0]
        bound = Bound(ceiling, ceiling not in goal.given())
        high = getattr(goal, ceiling) * self._reach.factor(bound)
        if row.scale == "ratio" and self._pinned:
            least = min(getattr(self._models[1].members[i], row.key) for i in self._pinned)
            low = grids.round_up(least / _UNDER_A_PIN, 1)
            parts = grids.round_values(low, 1, grids.COARSE) if low < 1 else []
            return present, grids.within((*parts, *_whole_numbers(high)), 0, high), bound
        if row.scale == "ratio":
            middle = math.sqrt(present.min() * present.max())
            return present / middle * math.sqrt(high), _whole_numbers(high), bound
        low = grids.round_up(services.min() / 10, 1)
        high = grids.round_up(high * services.max(), 2)
        return present, grids.round_values(low, high, grids.COARSE), bound

    def _settable(self, row: Decision, *, pinned: bool) -> list[int]:
        """The classes in a shared tier that do, or do not, pin the key. No others use it."""
        queues = self._models[1].members
        active = self._system.active
        tiers = np.array([queue.tier for queue in queues])
        sharing = np.flatnonzero(active & (np.bincount(tiers, active)[tiers] > 1)).tolist()
        return [index for index in sharing if (row.key in queues[index].pin) == pinned]

    def _policy_variables(self, row: Decision) -> Iterator[Variable]:
        queues = self._models[1].members
        free = self._settable(row, pinned=False)
        if not free:
            return
        present, grid, upper = self._range(
            row, np.array([getattr(queues[i], row.key) for i in free])
        )
        for index, value in zip(free, present, strict=True):
            name = f"{row.key}:{queues[index].name}"
            near = min(grid, key=lambda g: abs(g - value))
            yield Variable(
                name, row.key, index, grid, near, False, _STRIDES, of_policy=True, upper=upper
            )

    def _count_variables(self, row: Decision) -> Iterator[Variable]:
        system = self._system
        queues = self._models[0].members
        able = system.active
        if row.scale == "window":
            able = able & (system.sources.windowed | (system.batches > 1))
        if not able.any() or (row.scale == "servers" and not self._form and able.sum() < 2):
            need = (
                "a queue with a 'window' or a 'batch'" if row.scale == "window" else "two classes"
            )
            raise ModelError(f"[optimize]: key 'vary': {row.name} needs {need}")
        if row.scale == "servers" and system.servers == 1:
            return
        for index in (i for i in np.flatnonzero(able).tolist() if row.key not in queues[i].pin):
            present = getattr(queues[index], row.key)
            upper = None
            if row.scale == "servers":
                high = system.servers
                present = min(present or high, high)
            else:
                upper = Bound(f"the largest {row.key}", True)
                high = max(4 * (present or 0), system.batches[index], 16) * self._reach.factor(
                    upper
                )
            grid = grids.within((*_whole_numbers(high), present or 1), 1, high)
            name = f"{row.key}:{queues[index].name}"
            strides = (8, 1) if high > 50 else (1,)
            yield Variable(
                name,
                row.key,
                index,
                grid,
                present or math.inf,
                True,
                strides,
                is_count=True,
                upper=upper,
            )

    def model(self, choices: Choices, in_form: bool) -> M:
        """A cap of all the servers is written as none."""
        model = self._models[in_form]
        changes = dict[str, dict[str, object]]()
        for variable, choice in zip(self.variables, choices, strict=True):
            if in_form if variable.of_policy else choice != variable.home:
                is_none = variable.column == "max_servers" and choice == variable.top
                own = changes.setdefault(model.names[variable.queue], {})
                own[variable.column] = None if is_none else variable.grid[choice]
        return model.replace_queues(changes) if changes else model

    def _values(self, choices: Choices) -> Floats:
        return np.array([v.grid[at] for v, at in zip(self._policy, choices, strict=False)], float)

    def _with_values(self, choices: Choices, values: Floats) -> Choices:
        own = (v.choice_for(value) for v, value in zip(self._policy, values.tolist(), strict=True))
        return (*own, *choices[len(self._policy) :])

    def favouring(self, choices: Choices, factors: Floats) -> Choices:
        """With each class's wait meant to shrink by about its factor, relative to the others'."""
        if not (self._policy and self._form):
            return choices
        logs = np.log(factors[[v.queue for v in self._policy]])
        values = self._values(choices)
        logs -= np.log(factors[self._pinned]).mean() if self._pinned else logs.mean()
        if self._form.scale == "lead":
            values = values + _typical_wait(self._system) * logs / 2
            return self._with_values(choices, values - (0 if self._pinned else values.min()))
        values = values * np.exp(logs)
        grid = self._policy[0].grid
        if not self._pinned:
            values *= max(grid[0] / values.min(), 1)
            values *= min(grid[-1] / values.max(), 1)
        return self._with_values(choices, values)

    def seeds(self, rankings: Sequence[Sequence[int]] = ()) -> list[Choices]:
        """The present settings, equal ones, and ever steeper ones along each ranking."""
        present = tuple(variable.nearest for variable in self.variables)
        level = self._values(present).mean() if self._policy else 0.0
        equal = self._with_values(present, np.full(len(self._policy), level))
        places = [np.argsort(ranking) / max(len(ranking) - 1, 1) for ranking in rankings]
        steep = (self.favouring(equal, ratio**-place) for place in places for ratio in _SEED_RATIOS)
        return list(
            dict.fromkeys([present, self.favouring(equal, self._system.rates * 0 + 1), *steep])
        )

    def digits(self, choices: Choices) -> float:
        """How long the policy's numbers are. A last 0 counts for less, and a decimal for more."""
        total = 0.0
        for value in filter(None, self._values(choices)):
            figures, power = f"{value:e}".replace(".", "").split("e")
            figures = figures.rstrip("0")
            zeros = int(power) - len(figures) + 1
            total += math.log10(int(figures)) + (len(figures) - 1) / 2
            total += max(0.9 * zeros, -3 * zeros)
        return round(total, 9)

    @property
    def _tiers(self) -> Ints:
        return np.array([self._models[1].members[v.queue].tier for v in self._policy])

    def _distance(self, values: Floats, others: Floats) -> float:
        """How unlike two policies are. Within a tier, differences count for head starts, and else
        ratios; the size of quanta counts for a little too."""
        assert self._form is not None
        is_lead = self._form.scale == "lead"
        tiers = self._tiers
        apart = others - values if is_lead else np.log(others / values)
        if self._pinned:
            return float(np.linalg.norm(apart))
        common = np.array([apart[tiers == tier].mean() for tier in tiers])
        size = _SIZE_OF_QUANTA * (self._form.scale == "quantum")
        return float(np.linalg.norm(apart - (1 - size) * common))

    def _round_values(self, values: Floats) -> list[Floats]:
        """As multiples of a round step, and as the same ratios in small whole numbers."""
        assert self._form is not None
        grid = self._policy[0].grid
        tiers = self._tiers
        least = next(filter(None, grid))
        powers = range(math.floor(math.log10(least)), math.floor(math.log10(values.max())) + 1)
        steps = [first * 10.0**power for power in powers for first in (1, 2, 5)]
        if self._form.scale == "lead":
            bases = values - values.min(), values
            return [np.round(each / step) * step for each in bases for step in steps]
        parts = values / [values[tiers == tier].max() for tier in tiers]
        ratios = np.maximum(np.round(np.outer(_SMALL_NUMBERS, parts)), 1)
        nearest = ratios.copy()  # with numbers up to each size, for each tier on its own
        for members in (tiers == tier for tier in set(tiers)):
            errors = np.ptp(np.log(ratios / parts)[:, members], axis=1).round(9)
            best = [np.argmin(errors[: size + 1]) for size in range(len(errors))]
            nearest[:, members] = ratios[best][:, members]
        scaled = (each * 10.0**power for power in powers for each in (*ratios, *nearest))
        return [
            *(np.maximum(np.round(values / step), 1) * step for step in steps),
            *(each for each in scaled if each.max() <= grid[-1]),
        ]

    def roundings(self, choices: Choices) -> list[Choices]:
        """Much the same policy in smaller and rounder numbers, the shortest first. There is time to
        try only so many, so one is left out if two shorter ones come as near to the policy."""
        values = self._values(choices)
        if not (self._form and values.any()):
            return []
        rounded = self._round_values(values)
        rounded += [
            np.array([float(f"{value:.0e}") for value in each]) for each in (values, *rounded)
        ]
        found = dict.fromkeys(self._with_values(choices, each) for each in rounded)
        shorter = (each for each in found if self.digits(each) < self.digits(choices))
        kept = []
        nearest = [math.inf, math.inf]
        for each in sorted(shorter, key=self.digits):
            if (distance := self._distance(values, self._values(each))) < nearest[-1]:
                kept.append(each)
                nearest = sorted((nearest[0], distance))
        return kept
