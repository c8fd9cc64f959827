"""The numbers of a scheduler's policy: how to favour a class, and how to make them rounder."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.search.spaces.space import Choices, Variable
from polopt.system.decisions import Decision

_SIZE_OF_QUANTA = 0.2  # how much it matters that all are doubled, against doubling one
_SEED_RATIOS = (3, 10, 100, 1000)  # of the first class's setting to the last's
# What the largest number of a tier may be rounded to.
_SMALL_NUMBERS = (*range(1, 21), 25, 30, 40, 50, 60, 80, 100, 200, 500, 1000)


class PolicyNumbers:
    """The shares, quanta or head starts of the classes that are free to change, on one grid.

    Head starts act through their differences, and the others through their ratios. The `Choices`
    that the methods take begin with those of `variables`, and any later ones are left as they are.
    `tiers` has the tier of each variable's class, and `pinned` the classes whose number is fixed.
    """

    def __init__(
        self,
        decision: Decision,
        variables: Sequence[Variable],
        tiers: Ints,
        pinned: list[int],
        typical_wait: float,
    ) -> None:
        self.variables = variables
        self._scale = decision.scale
        self._grid = variables[0].grid
        self._tiers = tiers
        self._pinned = pinned
        self._typical_wait = typical_wait

    def _values(self, choices: Choices) -> Floats:
        return np.array([self._grid[choice] for choice in choices[: len(self.variables)]], float)

    def _with_values(self, choices: Choices, values: Floats) -> Choices:
        pairs = zip(self.variables, values.tolist(), strict=True)
        policy_choices = [variable.choice_for(value) for variable, value in pairs]
        return (*policy_choices, *choices[len(self.variables) :])

    def favouring(self, choices: Choices, factors: Floats) -> Choices:
        """Return choices meant to shrink each class's wait by its factor, relative to the rest."""
        log_factors = np.log(factors[[variable.queue for variable in self.variables]])
        if self._pinned:
            log_factors -= np.log(factors[self._pinned]).mean()
        else:
            log_factors -= log_factors.mean()

        # With no pinned class to measure against, all the numbers may move together onto the grid.
        values = self._values(choices)
        if self._scale == "lead":
            values = values + self._typical_wait * log_factors / 2
            if not self._pinned:
                values -= values.min()
        else:
            values = values * np.exp(log_factors)
            if not self._pinned:
                values *= max(self._grid[0] / values.min(), 1)
                values *= min(self._grid[-1] / values.max(), 1)
        return self._with_values(choices, values)

    def seeds(
        self, present: Choices, rankings: Sequence[Sequence[int]], class_count: int
    ) -> list[Choices]:
        """Return equal numbers, and ever steeper ones along each ranking of the classes."""
        mean = self._values(present).mean()
        equal = self._with_values(present, np.full(len(self.variables), mean))
        seeds = [self.favouring(equal, np.ones(class_count))]
        for ranking in rankings:
            places = np.argsort(ranking) / max(len(ranking) - 1, 1)  # from 0 for the first to 1
            seeds += [self.favouring(equal, ratio**-places) for ratio in _SEED_RATIOS]
        return seeds

    def digits(self, choices: Choices) -> float:
        """Return how long the numbers are. A last 0 counts for less, and a decimal for more."""
        total = 0.0
        for value in self._values(choices):
            if value == 0:
                continue
            figures, exponent = f"{value:e}".replace(".", "").split("e")
            figures = figures.rstrip("0")
            last_zeros = int(exponent) - len(figures) + 1  # negative where there are decimals
            total += math.log10(int(figures)) + (len(figures) - 1) / 2
            total += max(0.9 * last_zeros, -3 * last_zeros)
        return round(total, 9)

    def roundings(self, choices: Choices) -> list[Choices]:
        """Return much the same policy in smaller and rounder numbers, the shortest first.

        There is time to try only so many, so one is left out if two shorter ones come as near to
        the policy.
        """
        values = self._values(choices)
        if not values.any():
            return []
        rounded = self._round_values(values)
        rounded += [_to_one_digit(numbers) for numbers in (values, *rounded)]
        distinct = dict.fromkeys(self._with_values(choices, numbers) for numbers in rounded)
        length = self.digits(choices)
        shorter = [rounding for rounding in distinct if self.digits(rounding) < length]

        kept = []
        nearest = math.inf
        second_nearest = math.inf
        for rounding in sorted(shorter, key=self.digits):
            distance = self._distance(values, self._values(rounding))
            if distance < second_nearest:
                kept.append(rounding)
                nearest, second_nearest = sorted((nearest, distance))
        return kept

    def _distance(self, values: Floats, others: Floats) -> float:
        """Return how unlike two policies are.

        A change that a whole tier has in common does not count, unless a pinned class stays
        behind. The size of quanta does count, for a little.
        """
        changes = others - values if self._scale == "lead" else np.log(others / values)
        if self._pinned:
            return float(np.linalg.norm(changes))
        common = np.array([changes[self._tiers == tier].mean() for tier in self._tiers])
        if self._scale == "time":
            common = (1 - _SIZE_OF_QUANTA) * common
        return float(np.linalg.norm(changes - common))

    def _round_values(self, values: Floats) -> list[Floats]:
        """Return the values as multiples of round steps, and their ratios in small numbers."""
        smallest = next(value for value in self._grid if value > 0)
        powers = range(math.floor(math.log10(smallest)), math.floor(math.log10(values.max())) + 1)
        steps = [first * 10.0**power for power in powers for first in (1, 2, 5)]
        if self._scale == "lead":
            bases = (values - values.min(), values)
            return [np.round(base / step) * step for base in bases for step in steps]

        multiples = [np.maximum(np.round(values / step), 1) * step for step in steps]
        ratios = self._whole_ratios(values)
        scaled = [ratio * 10.0**power for power in powers for ratio in ratios]
        return multiples + [numbers for numbers in scaled if numbers.max() <= self._grid[-1]]

    def _whole_ratios(self, values: Floats) -> list[Floats]:
        """Return small whole numbers that have nearly the ratios of the values within each tier."""
        tiers = self._tiers
        fractions = values / [values[tiers == tier].max() for tier in tiers]
        # Each row gives the largest of every tier one of the small numbers.
        ratios = np.maximum(np.round(np.outer(_SMALL_NUMBERS, fractions)), 1)

        # Here each tier takes, on its own, the truest row up to that number.
        truest = ratios.copy()
        for tier in set(tiers):
            members = tiers == tier
            errors = np.ptp(np.log(ratios / fractions)[:, members], axis=1).round(9)
            best_rows = [np.argmin(errors[: row + 1]) for row in range(len(errors))]
            truest[:, members] = ratios[best_rows][:, members]
        return [*ratios, *truest]


def _to_one_digit(values: Floats) -> Floats:
    return np.array([float(f"{value:.0e}") for value in values])
