"""The simulator's clock, which counts in ticks so that instants that should coincide do.

Three services of 0.1 end a little after a timer of 0.3 fires, in floating point. Where timers or
windows make such ties recur, they decide who is served. So the constant times are taken as
fractions of the shortest period, and time is counted in their common unit, which is exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from polopt.arrays.times import Floats
from polopt.simulation.starts import Starts

# Ticks in the shortest period: with no more, a run of 1e7 periods stays within a float's 53 bits.
_MOST_TICKS = 10**8
_LARGEST_DENOMINATOR = 10**6
_ROUNDING = 1e-13
# A model with more distinct times than this has no use for exact ties between the rest.
_MOST_TIMES = 200
# A random offset is an odd multiple of this, so that it is exact and ties with no whole tick.
_OFFSET_UNIT = 2.0**-16


@dataclass(frozen=True)
class Clock:
    """A conversion from the model's time to ticks.

    `rate` is the ticks in a unit of the model's time. Without one, time is left as it is.
    """

    rate: float | None = None

    @classmethod
    def fitting(cls, periods: Floats, others: Iterable[ArrayLike]) -> Clock:
        """Return a clock on which the periods, and as many other times as fit, are whole ticks."""
        times = np.concatenate([np.sort(periods), *map(np.ravel, others)])
        usable = times[(times > 0) & (times < math.inf)]
        distinct = list(dict.fromkeys(usable.tolist()))
        if not distinct:
            return cls()
        base = distinct[0]
        ticks_in_base = 1
        for time in distinct[:_MOST_TIMES]:
            fraction = Fraction(time / base).limit_denominator(_LARGEST_DENOMINATOR)
            is_exact = math.isclose(fraction, time / base, rel_tol=_ROUNDING)
            finer = math.lcm(ticks_in_base, fraction.denominator)
            if is_exact and finer <= _MOST_TICKS:
                ticks_in_base = finer
        return cls(ticks_in_base / base)

    @property
    def scale(self) -> float:
        """The factor that turns a time of the model into ticks."""
        return self.rate or 1.0

    def ticks(self, times: ArrayLike) -> Floats:
        """Return the times in ticks, made whole wherever they are within rounding of whole."""
        if self.rate is None:
            return np.asarray(times, dtype=float)
        scaled = np.asarray(times) * self.rate
        nearest = np.rint(scaled)
        with np.errstate(invalid="ignore"):  # some times are infinite
            is_whole = np.abs(scaled - nearest) <= 10 * _ROUNDING * scaled
        return np.asarray(np.where(is_whole, nearest, scaled))

    def offsets(self, spans: ArrayLike, starts: Starts) -> Floats:
        """Return a uniform part of each span, in ticks, in a row for each replication."""
        spans = np.atleast_1d(spans)
        steps = np.floor(starts.uniform(len(spans)) * spans / (2 * _OFFSET_UNIT))
        on_grid = (2 * steps + 1) * _OFFSET_UNIT
        off_grid = starts.uniform(len(spans)) * spans  # the grid is too coarse for a short span
        return np.asarray(np.where(spans >= 1, on_grid, off_grid))

    def common_period(self, periods: Floats) -> float:
        """Return after how long the timers' pattern repeats, or infinity if it never does."""
        ticks = self.ticks(np.unique(periods))
        if not ticks.size or (ticks != np.rint(ticks)).any():
            return math.inf
        common = math.lcm(*map(int, ticks))
        if common >= 2**53:  # beyond the whole numbers that a float holds exactly
            return math.inf
        return common / self.scale
