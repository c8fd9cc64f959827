"""Whether arrivals come in rushes or by the clock, which independent gaps cannot imitate.

Each test compares the gaps in their own order with the same gaps in any order. So gaps that
merely vary a lot raise no alarm, whatever their law.
"""

from __future__ import annotations

import numpy as np

from polopt.arrays.times import Floats

# How seldom independent gaps may fail the test of rushes at one length of block.
_FALSE_ALARMS = 1e-5
_FEWEST_BLOCKS = 5
# Rates that vary by less than this share are steady enough.
_LEAST_SWING = 0.15
_SHUFFLES = 30
# The correlation of hourly counts a day apart: one that is proof, and one that is so only with
# this lead over shuffles, in their deviations.
_SURE_CORRELATION = 0.8
_DAILY_CORRELATION = 0.25
_DAILY_LEAD = 5
_MOST_DAYS = 4000


def _has_rushes(gaps: Floats) -> bool:
    """Whether short gaps keep together: a Kruskal-Wallis test of blocks of successive gaps.

    For k blocks of n independent gaps in all, n times the share of the ranks' variance that lies
    between the blocks is chi-squared with k - 1 degrees of freedom.
    """
    from scipy.special import chdtri

    _, places, ties = np.unique(gaps, return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - ties / 2)[places]
    size = 8
    while (count := len(gaps) // size) >= _FEWEST_BLOCKS:
        blocks = ranks[: count * size].reshape(count, size)
        excess = (
            blocks.mean(axis=1).var() * blocks.size
            - chdtri(count - 1, _FALSE_ALARMS) * blocks.var()
        )
        spans = gaps[: blocks.size].reshape(count, size).sum(axis=1)
        is_marked = size * blocks.mean(axis=1).var() > 1.5 * blocks.var()
        if excess > 0 and is_marked and spans.std() > _LEAST_SWING * spans.mean():
            return True
        size *= 2
    return False


def _day_to_day(hours: Floats) -> float:
    """The correlation between the arrivals in an hour and in the same hour of the next day."""
    counts = np.sqrt(np.bincount(hours.cumsum().astype(int)))
    today = counts[:-24] - counts[:-24].mean()
    tomorrow = counts[24:] - counts[24:].mean()
    return float(today @ tomorrow / (np.linalg.norm(today) * np.linalg.norm(tomorrow) or 1))


def _has_daily_cycle(hours: Floats) -> bool:
    """Nights with no arrivals are a few long gaps, which only their timing gives away."""
    if not 48 < hours.sum() < 24 * _MOST_DAYS or hours.std() < hours.mean():
        return False
    if not _DAILY_CORRELATION < (seen := _day_to_day(hours)) < _SURE_CORRELATION:
        return seen >= _SURE_CORRELATION
    rng = np.random.default_rng(0)
    shuffled = np.array([_day_to_day(rng.permutation(hours)) for _ in range(_SHUFFLES)])
    return bool(seen > shuffled.mean() + _DAILY_LEAD * shuffled.std())


def unsteadiness(gaps: Floats, hours_per_unit: float | None) -> str | None:
    """What the gaps between successive arrivals show, if they are not those of a steady stream."""
    if hours_per_unit and _has_daily_cycle(gaps * hours_per_unit):
        return "a daily cycle"
    return "rushes" if _has_rushes(gaps) else None
