"""Why customers were lost: they found a full buffer, or ran out of patience.

One who was served would have waited longer, so patience is censored. Kaplan and Meier's estimate
of its survival is S(t) = product over the times u <= t of 1 - d(u) / n(u), where n(u) still waited
at u and d(u) gave up then. Times tie only where they were rounded, so half of those who were served
at u count in n(u), as in a life table. Where few still wait, an exponential tail takes over, at
the rate at which the later half of those who gave up did so.
"""

from __future__ import annotations

import numpy as np

from polopt.arrays.times import Bools, Floats, Time
from polopt.fitting.counts import count_within
from polopt.fitting.parameters import PATIENCE
from polopt.runtime.digits import significant

_NO_TIME = 1e-12  # a patience for those who never wait at all


def loss_keys(arrival: Floats, wait: Floats, lost: Bools) -> dict[str, object]:
    """Return a class's `buffer` and `patience`, where its rows of a log show any."""
    keys: dict[str, object] = {}
    buffer = buffer_of(arrival, wait, lost)
    if buffer:
        keys["buffer"] = buffer
        # Those whom the buffer turned away show nothing of their patience.
        entered = ~(lost & (wait == 0))
        wait = wait[entered]
        lost = lost[entered]
    patience = patience_of(wait, lost)
    if patience:
        keys["patience"] = patience
    return keys


def buffer_of(arrival: Floats, wait: Floats, lost: Bools) -> int | None:
    """Return the size of a class's buffer, or None if it shows none.

    That is the number waiting that its customers were lost at once on finding, and only then.
    """
    lost_at_once = lost & (wait == 0)
    if lost_at_once.sum() < PATIENCE.fewest_at_risk:
        return None
    waited = wait > 0
    joined_before = np.append(0, np.cumsum(waited)[:-1])
    wait_ends = np.sort((arrival + wait)[waited])
    left_before = np.searchsorted(wait_ends, arrival, "right")
    waiting_on_arrival = joined_before - left_before
    places = int(np.median(waiting_on_arrival[lost_at_once]))
    exceptions = (lost_at_once != (waiting_on_arrival >= places)).sum()
    if places > 0 and exceptions <= PATIENCE.exceptions * lost_at_once.sum():
        return places
    return None


def patience_of(wait: Floats, gave_up: Bools) -> Time | None:
    """Return a class's patience, or None if nobody gave up. Waits that are not known are NaN."""
    known = ~np.isnan(wait)
    wait = wait[known]
    gave_up = gave_up[known]
    if not gave_up.any():
        return None

    # The estimate is kept only as far as enough customers still wait.
    times, survival, at_risk = kaplan_meier(wait, gave_up)
    reliable = max(int((at_risk >= PATIENCE.fewest_at_risk).sum()), 1)
    times = times[:reliable]
    survival = survival[:reliable]
    at_risk = at_risk[:reliable]
    masses = -np.diff(survival, prepend=1.0)
    values, masses = _pool_neighbours(times, masses, at_risk)

    if survival[-1] > 0:
        longest_waits = np.sort(wait)[-PATIENCE.fewest_at_risk :]
        tail_start = max(float(times[-1]), float(longest_waits[0]))
        tail = _exponential_tail(tail_start, wait, gave_up)
        values = np.append(values, tail)
        masses = np.append(masses, np.full(len(tail), survival[-1] / len(tail)))
    if not values.any():
        values = values + _NO_TIME
    return tidy_time(values, masses)


def kaplan_meier(wait: Floats, gave_up: Bools) -> tuple[Floats, Floats, Floats]:
    """Return the times u at which someone gave up, with S(u) and n(u)."""
    times, leaving = np.unique(wait[gave_up], return_counts=True)
    served_waits = np.sort(wait[~gave_up])
    served_later = len(served_waits) - np.searchsorted(served_waits, times, "right")
    leaving_then_or_later = np.cumsum(leaving[::-1])[::-1]
    # Those with no wait at all mostly found a free server, and show nothing of their patience.
    served_then = np.where(times > 0, count_within(served_waits, times, times), 0)
    at_risk = np.asarray(served_later + served_then / 2 + leaving_then_or_later, dtype=float)
    survival = np.cumprod(1 - leaving / at_risk)
    return times, survival, at_risk


def _exponential_tail(start: float, wait: Floats, gave_up: Bools) -> Floats:
    """Return equally likely values of an exponential time after `start`."""
    # Its mean is the time that anyone waited beyond the median, for each who gave up from then on.
    median = float(np.median(wait[gave_up]))
    leavers = (wait[gave_up] > median).sum() + (wait[gave_up] == median).sum() / 2
    mean = np.maximum(wait - median, 0).sum() / max(leavers, 1)
    quantiles = (np.arange(PATIENCE.tail_points) + 0.5) / PATIENCE.tail_points
    return np.asarray(start - mean * np.log1p(-quantiles))


def _pool_neighbours(times: Floats, masses: Floats, at_risk: Floats) -> tuple[Floats, Floats]:
    """Return fewer values and their masses. Each value is the mean of a group of neighbours.

    The groups are narrow where many give up, or where much mass lies.
    """
    if len(times) <= PATIENCE.points:
        return times, masses
    survival_before = 1 - np.cumsum(masses) + masses
    leaving = masses / survival_before * at_risk
    # This rises to 1, half by the mass and half by the customers who gave up.
    progress = np.cumsum(masses / masses.sum() + leaving / leaving.sum()) / 2
    _, groups = np.unique(np.ceil(progress * PATIENCE.points - 1e-9), return_inverse=True)
    group_masses = np.bincount(groups, masses).astype(float)
    return np.bincount(groups, masses * times) / group_masses, group_masses


def tidy_time(values: Floats, masses: Floats) -> Time:
    """Return a distribution whose numbers are short enough for a model file."""
    short_values = [significant(value, 4) for value in values]
    return Time.discrete(short_values, [significant(mass, 4) for mass in masses])
