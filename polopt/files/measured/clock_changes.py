"""Local stamps where the clocks change: notice that they do, and put them in UTC by a named zone.

When the clocks go back, an hour is on the wall twice. When they go forward, one is skipped. Stamps
here have a row for each column of a table, with the earliest column first, and NaN where missing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polopt.arrays.logs import as_dates
from polopt.arrays.times import Bools, Floats
from polopt.arrays.zones import DAY_SECONDS, Zone
from polopt.files.measured.zones import named_zone

# One zone for each common rule. Stamps are searched for a change only where one of these has it.
_COMMON_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
# The count of an hour is taken for a change if it lies so many deviations from its neighbours'.
_DEVIATIONS = 3.5
_SORTED_SHARE = 0.99


class ClockChange(NamedTuple):
    """The wall times from `first` until `last`, which a change of the clocks repeats or skips."""

    first: float
    last: float
    goes_back: bool

    @property
    def length(self) -> float:
        return self.last - self.first

    def holds(self, stamps: Floats, shift: float = 0.0) -> Bools:
        """Return which stamps lie within it, or within the same stretch `shift` seconds later."""
        return (stamps >= self.first + shift) & (stamps < self.last + shift)

    def __str__(self) -> str:
        day = as_dates(np.array([self.first])).astype("datetime64[D]")[0]
        return f"{'back' if self.goes_back else 'forward'} on {day}"


def changes_of(zone: Zone) -> Iterator[ClockChange]:
    """Yield each change of a zone's clocks."""
    for instant, old, new in zip(zone.changes, zone.offsets, zone.offsets[1:], strict=False):
        yield ClockChange(instant + min(old, new), instant + max(old, new), goes_back=new < old)


def _second_pass_by_order(stamps: Floats, change: ClockChange) -> tuple[int, Bools] | None:
    """Return the column by which the rows are sorted, and which come after it steps back.

    None says that the order of the rows does not tell the two passes of a repeated hour apart.
    """
    for place, column in enumerate(stamps):
        known = column[~np.isnan(column)]
        rows = np.flatnonzero(change.holds(column))
        for direction in (1, -1):
            steps = direction * np.diff(column[rows])
            falls = np.count_nonzero(direction * np.diff(known) < 0)
            if len(steps) and steps.min() < 0 and falls <= 1 + (1 - _SORTED_SHARE) * len(known):
                after_step = np.arange(len(column)) > rows[steps.argmin()]
                return place, after_step if direction == 1 else ~after_step
    return None


def _runs_backwards(stamps: Floats) -> Bools:
    """Return which rows have a stamp that is earlier than one which it should follow."""
    return np.asarray((stamps < np.fmax.accumulate(stamps)).any(axis=0))


def _is_count_odd(arrivals: Floats, change: ClockChange) -> bool:
    """Return whether the hour has about none or twice the arrivals that those round it suggest.

    Given the sum of three like hours, the middle one's count is binomial with a chance of 1/3. An
    hour that is as odd on the day before or after is a habit, and no change of the clocks.
    """

    def is_odd(shift: float) -> bool:
        before = int(change.holds(arrivals, shift - change.length).sum())
        count = int(change.holds(arrivals, shift).sum())
        after = int(change.holds(arrivals, shift + change.length).sum())
        if not change.goes_back:
            return not count and min(before, after) > 0 and before + after > _DEVIATIONS**2
        total = before + count + after
        is_high = count - total / 3 > _DEVIATIONS * math.sqrt(2 * total / 9)
        is_about_twice = 1.3 * max(before, after) < count < 3 * min(before, after)
        return is_high and is_about_twice

    return is_odd(0) and not is_odd(-DAY_SECONDS) and not is_odd(DAY_SECONDS)


def _shows(stamps: Floats, change: ClockChange) -> bool:
    """Return whether the stamps bear the marks of a change."""
    inside = change.holds(stamps)
    if change.goes_back:
        both_inside = np.where(inside, stamps, math.nan)
        is_usual = np.mean(_runs_backwards(stamps)) > 0.1 + np.mean(inside.any(axis=0))
        if _runs_backwards(both_inside).any() and not is_usual:
            return True
        order = _second_pass_by_order(stamps, change)
        if order and _steps_far_back(stamps[order[0]], change):
            return True
    elif inside.any():
        return False
    else:
        # Whoever was there during the skipped hour seems to have stayed an hour longer than others.
        stays = np.fmax.reduce(stamps) - stamps[0]
        across = (stamps[0] < change.first) & (stamps[0] + stays >= change.last)
        others = stays[~across & ~np.isnan(stays)]
        if across.any() and len(others) and np.mean(others >= change.length) < 1 - _SORTED_SHARE:
            return True
    return _is_count_odd(stamps[0], change)


def _steps_far_back(column: Floats, change: ClockChange) -> bool:
    """Return whether no step against the rows' order is as large as one within the change."""
    known = column[~np.isnan(column)]
    steps = np.diff(known) * np.sign(known[-1] - known[0])
    within = change.holds(known[:-1]) & change.holds(known[1:])
    others = steps[~within & (steps > -change.length)]
    return bool(steps[within].min(initial=0) < 2 * others.min(initial=0))


def noticed_change(stamps: Floats, zone: Zone) -> tuple[ClockChange, str] | None:
    """Return a change that local stamps show and their `zone` lacks, and a zone that has it."""
    known = set(changes_of(zone))
    for name in _COMMON_ZONES:
        for change in changes_of(named_zone(name, stamps[0])):
            if change not in known and _shows(stamps, change):
                return change, name
    return None


def _passes(stamps: Floats, change: ClockChange) -> tuple[Bools, Bools]:
    """Return which stamps are in the second pass of a repeated hour, and which rows are a guess.

    A row takes the reading with the shortest stay among those that keep its stamps in order and
    agree with the order of the rows. Rows that fit both passes alike go to each in turn.
    """
    inside = change.holds(stamps)
    rows = np.flatnonzero(inside.any(axis=0))
    order = _second_pass_by_order(stamps, change)
    if order and not _steps_far_back(stamps[order[0]], change):
        order = None
    costs = []
    for first_late in range(len(stamps) + 1):  # the first column that is in the second pass
        is_late = (np.arange(len(stamps)) >= first_late)[:, None] & inside[:, rows]
        steady = stamps[:, rows] + change.length * (is_late | (stamps[:, rows] >= change.last))
        is_possible = ~_runs_backwards(steady)
        if order:
            place, in_second_pass = order
            is_possible &= ~inside[place, rows] | (is_late[place] == in_second_pass[rows])
        stays = np.fmax.reduce(steady) - np.fmin.reduce(steady)
        costs.append(np.where(is_possible, stays, math.inf))
    earliest_best = np.argmin(costs, axis=0)
    latest_best = len(stamps) - np.argmin(costs[::-1], axis=0)

    def late_stamps(first_late: NDArray[np.intp]) -> Bools:
        return np.asarray((np.arange(len(stamps))[:, None] >= first_late) & inside[:, rows])

    is_tied = (late_stamps(earliest_best) != late_stamps(latest_best)).any(axis=0)
    takes_turn = np.cumsum(is_tied) % 2 == 0
    late = np.zeros(stamps.shape, dtype=bool)
    late[:, rows] = late_stamps(np.where(takes_turn, earliest_best, latest_best))
    guessed = np.zeros(stamps.shape[1], dtype=bool)
    guessed[rows] = is_tied
    return late, guessed


class Resolved(NamedTuple):
    """Stamps in UTC; which rows could be in either pass of an hour, and which in a skipped one."""

    stamps: Floats
    guessed: Bools
    skipped: Bools


def in_utc(stamps: Floats, zone: Zone) -> Resolved:
    """Return local stamps as the instants that they stand for in a zone."""
    instants = zone.instants(stamps)
    guessed = np.zeros(stamps.shape[1], dtype=bool)
    skipped = guessed.copy()
    for change in changes_of(zone):
        inside = change.holds(stamps)
        if not change.goes_back:
            skipped |= inside.any(axis=0)
        elif inside.any():
            late, is_guess = _passes(stamps, change)
            instants[late] += change.length
            guessed |= is_guess
    return Resolved(instants, guessed, skipped)
