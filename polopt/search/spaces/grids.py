"""Round numbers, from which the grids of the search's variables are made."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

# A spacing is the step in a number's first three digits, within each of these bands.
_BANDS = ((100, 200), (200, 500), (500, 1000))
FINE = (1, 2, 5)  # choices at most 1% apart
COARSE = (5, 10, 20)  # choices at most 5% apart


def round_up(value: float, digits: int) -> float:
    """Return the value rounded up to this many significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    # The small factor keeps a value that is round already from rising by a unit.
    units = math.ceil(value / unit * (1 - 1e-12))
    return float(f"{units * unit:.{digits}g}")


def within(values: Iterable[float], low: float, high: float) -> list[float]:
    """Return the distinct values from `low` to `high`, ascending."""
    return sorted({value for value in values if low <= value <= high})


def rounded_within(
    values: Sequence[float], low: float, high: float, present: float, digits: int
) -> list[float]:
    """Return a grid of `low` and the values, rounded up, with `present` and `high` as they are."""
    rounded = [round_up(value, digits) for value in (low, *values)]
    return within((present, high, *rounded), low, high)


def round_values(low: float, high: float, spacing: tuple[int, int, int]) -> list[float]:
    """Return both ends, and the round numbers between them.

    The numbers do not depend on the ends, so two grids share their choices where they overlap.
    """
    values = [low, high]
    # The digits run from 100 to 999, so the exponent lies two below the number's own.
    for exponent in range(math.floor(math.log10(low)) - 2, math.floor(math.log10(high)) - 1):
        for band, step in zip(_BANDS, spacing, strict=True):
            values += [float(f"{digits}e{exponent}") for digits in range(*band, step)]
    return within(values, low, high)


def whole_numbers(highest: float) -> list[float]:
    """Return round whole numbers from 1 to `highest`: all the small ones, and then ever fewer."""
    return [int(value) for value in round_values(1, int(highest), COARSE) if value % 1 == 0]


def round_step(most: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is no more than `most`."""
    exponent = math.floor(math.log10(most))
    steps = [float(f"{first}e{exponent}") for first in (0.5, 1, 2, 5)]
    return max(step for step in steps if step <= most)
