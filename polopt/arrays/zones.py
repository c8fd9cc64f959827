"""How far a wall clock is ahead of UTC, and when that changes. All times are seconds since 1970."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polopt.arrays.times import Floats

DAY_SECONDS = 86_400
WEEK_SECONDS = 7 * DAY_SECONDS
FIRST_MONDAY = 4 * DAY_SECONDS  # 1970 began on a Thursday
EXCEL_DAYS_TO_1970 = 25_569

# No place changes its clocks twice in so short a time, or by more than this.
_SHORTEST_SEASON = 14 * DAY_SECONDS
_LARGEST_CHANGE = 7200


@dataclass(frozen=True, eq=False)
class Zone:
    """A wall clock. It is `offsets[k]` ahead of UTC until `changes[k]`, and the last after that."""

    changes: Floats
    offsets: Floats

    @classmethod
    def fixed(cls, offset: float) -> Zone:
        """Return a zone whose clocks never change."""
        return cls(np.empty(0), np.array([offset]))

    @classmethod
    def of(cls, instants: Floats, offsets: Floats) -> Zone:
        """Return the zone that some stamps show. A change lies halfway between two of them.

        Stamps from several places show no one zone, and their commonest offset stands for it.
        """
        known = np.flatnonzero(~np.isnan(instants + offsets))
        if not len(known):
            return cls.fixed(0.0)
        rows = known[np.argsort(instants[known], kind="stable")]
        instants = instants[rows]
        offsets = offsets[rows]
        before = np.flatnonzero(np.diff(offsets))
        changes = (instants[before] + instants[before + 1]) / 2
        if (np.diff(changes) < _SHORTEST_SEASON).any() or np.ptp(offsets) > _LARGEST_CHANGE:
            distinct, counts = np.unique(offsets, return_counts=True)
            return cls.fixed(float(distinct[counts.argmax()]))
        return cls(changes, np.append(offsets[before], offsets[-1]))

    @property
    def is_utc(self) -> bool:
        return not self.offsets.any()

    def offsets_at(self, instants: Floats) -> Floats:
        """Return how far the wall clock is ahead at each of these instants."""
        return self.offsets[np.searchsorted(self.changes, instants, side="right")]

    def wall(self, instants: Floats) -> Floats:
        """Return what the wall clock reads at these instants."""
        return instants + self.offsets_at(instants)

    def instants(self, wall: Floats) -> Floats:
        """Return when the wall clock first reads each of these times, or jumps past it."""
        seasons = np.searchsorted(self.changes + self.offsets[:-1], wall, side="right")
        season_starts = np.append(-math.inf, self.changes)[seasons]
        return np.asarray(np.maximum(wall - self.offsets[seasons], season_starts))


UTC = Zone.fixed(0.0)


def offset_text(offset: float) -> str:
    """Return an offset as ISO 8601 writes it, such as +01:00."""
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    sign = "-" if offset < 0 else "+"
    return f"{sign}{hours:02}:{minutes:02}"
