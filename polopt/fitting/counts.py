"""Count what is going on at each instant of a log.

A `Timetable` is a count that changes over time, so it also holds how many wait or are busy.
"""

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.arrays.times import Floats, Ints


def count_open(starts: Floats, ends: Floats) -> Timetable:
    """Return how many of the stretches from `starts` to `ends` hold each instant."""
    times, places = np.unique(np.concatenate([starts, ends]), return_inverse=True)
    signs = np.repeat([1, -1], len(starts))
    steps = np.bincount(places, signs).astype(np.int64)
    changed = steps != 0
    return Timetable(times[changed], np.cumsum(steps)[changed])


def area_until(count: Timetable, times: Floats) -> Floats:
    """Return the integral of a count up to each of these instants. The count must end at 0."""
    if len(count) == 0:
        return np.zeros(len(times))
    totals = np.append(0, np.cumsum(count.counts[:-1] * np.diff(count.times)))
    return np.asarray(np.interp(times, count.times, totals))


def always(count: int) -> Timetable:
    """Return a count that holds from time 0 on."""
    return Timetable(np.zeros(1), np.array([count]))


def count_within(sorted_times: Floats, low: Floats, high: Floats) -> Ints:
    """Return how many of the times lie from each `low` to its `high`, both included."""
    return np.searchsorted(sorted_times, high, "right") - np.searchsorted(sorted_times, low)
