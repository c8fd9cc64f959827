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
# The means of blocks must vary this many times as much as those of independent gaps would.
_LEAST_SPREAD = 1.5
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
    """Return whether short gaps keep together, in blocks of 8, 16, 32 or more successive gaps."""
    _, places, ties = np.unique(gaps, return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - ties / 2)[places]  # equal gaps share their middle rank
    size = 8
    while len(gaps) // size >= _FEWEST_BLOCKS:
        if _blocks_differ(gaps, ranks, size):
            return True
        size *= 2
    return False


def _blocks_differ(gaps: Floats, ranks: Floats, size: int) -> bool:
    """Return whether blocks of `size` gaps differ beyond chance, and by enough to matter.

    This is a Kruskal-Wallis test. For k blocks of n independent gaps in all, n times the share of
    the ranks' variance that lies between the blocks is chi-squared with k - 1 degrees of freedom.
    """
    from scipy.special import chdtri

    count = len(gaps) // size
    blocks = ranks[: count * size].reshape(count, size)
    variance = blocks.var()
    variance_between = blocks.mean(axis=1).var()
    critical_value = chdtri(count - 1, _FALSE_ALARMS)
    is_significant = variance_between * blocks.size > critical_value * variance
    is_marked = size * variance_between > _LEAST_SPREAD * variance
    lengths = gaps[: blocks.size].reshape(count, size).sum(axis=1)
    rate_swings = lengths.std() > _LEAST_SWING * lengths.mean()
    return bool(is_significant and is_marked and rate_swings)


def _daily_correlation(gap_hours: Floats) -> float:
    """Return the correlation between the arrivals in an hour and in that hour of the next day."""
    hour_of_arrival = gap_hours.cumsum().astype(int)
    counts = np.sqrt(np.bincount(hour_of_arrival))  # the root evens out a count's variance
    today = counts[:-24] - counts[:-24].mean()
    tomorrow = counts[24:] - counts[24:].mean()
    return float(today @ tomorrow / (np.linalg.norm(today) * np.linalg.norm(tomorrow) or 1))


def _has_daily_cycle(gap_hours: Floats) -> bool:
    """Return whether arrivals with these gaps follow the time of day.

    Nights with no arrivals are a few long gaps, which only their timing gives away.
    """
    if not 48 < gap_hours.sum() < 24 * _MOST_DAYS:
        return False
    if gap_hours.std() < gap_hours.mean():  # more even than a Poisson stream
        return False
    correlation = _daily_correlation(gap_hours)
    if correlation >= _SURE_CORRELATION:
        return True
    if correlation <= _DAILY_CORRELATION:
        return False
    rng = np.random.default_rng(0)
    shuffled = np.array([_daily_correlation(rng.permutation(gap_hours)) for _ in range(_SHUFFLES)])
    return bool(correlation > shuffled.mean() + _DAILY_LEAD * shuffled.std())


def unsteadiness(gaps: Floats, hours_per_unit: float | None) -> str | None:
    """Return "a daily cycle" or "rushes" if the gaps between arrivals show one; else None."""
    if hours_per_unit and _has_daily_cycle(gaps * hours_per_unit):
        return "a daily cycle"
    return "rushes" if _has_rushes(gaps) else None
