"""Why customers were lost: they found a full buffer, or ran out of patience.

One who was served would have waited longer, so patience is censored. Kaplan and Meier's estimate
of its survival is S(t) = product over the times u <= t of 1 - d(u) / n(u), where n(u) still waited
at u and d(u) gave up then. Where few still wait, an exponential tail takes over, at the rate at
which the later half of those who gave up did so.
"""

from __future__ import annotations

import numpy as np

from polopt.arrays.times import Bools, Floats, Time
from polopt.fitting.parameters import PATIENCE

_NO_TIME = 1e-12  # a patience for those who never wait at all


def kaplan_meier(wait: Floats, gave_up: Bools) -> tuple[Floats, Floats, Floats]:
    """The times u at which someone gave up, with S(u) and n(u)."""
    times, leaving = np.unique(wait[gave_up], return_counts=True)
    # One who is served at the very time that another gives up shows nothing of that time.
    still_waiting = (~gave_up).sum() - np.searchsorted(np.sort(wait[~gave_up]), times, "right")
    at_risk = still_waiting + np.cumsum(leaving[::-1])[::-1]
    return times, np.cumprod(1 - leaving / at_risk), at_risk.astype(float)


def _tail(start: float, wait: Floats, gave_up: Bools) -> Floats:
    """Equally likely values of an exponential time after `start`."""
    middle = float(np.median(wait[gave_up]))
    mean = np.maximum(wait - middle, 0).sum() / (wait[gave_up] >= middle).sum()
    shares = (np.arange(PATIENCE.tail_points) + 0.5) / PATIENCE.tail_points
    return np.asarray(start - mean * np.log1p(-shares))


def _pooled(times: Floats, masses: Floats, at_risk: Floats) -> tuple[Floats, Floats]:
    """Fewer values, each the mean of its neighbours: fine where many give up, or much mass lies."""
    if len(times) <= PATIENCE.points:
        return times, masses
    leaving = masses / (1 - np.cumsum(masses) + masses) * at_risk
    along = np.cumsum(masses / masses.sum() + leaving / leaving.sum()) / 2
    groups = np.unique(np.ceil(along * PATIENCE.points - 1e-9), return_inverse=True)[1]
    pooled = np.bincount(groups, masses).astype(float)
    return np.bincount(groups, masses * times) / pooled, pooled


def _rounded(numbers: Floats) -> list[float]:
    return [float(f"{number:.4g}") for number in numbers]


def patience_of(wait: Floats, gave_up: Bools) -> Time | None:
    """A class's patience, or None if nobody gave up. Waits that are not known are NaN."""
    known = ~np.isnan(wait)
    wait = wait[known]
    gave_up = gave_up[known]
    if not gave_up.any():
        return None
    times, survival, at_risk = kaplan_meier(wait, gave_up)
    sound = max(int((at_risk >= PATIENCE.fewest_at_risk).sum()), 1)
    times = times[:sound]
    survival = survival[:sound]
    at_risk = at_risk[:sound]
    values, masses = _pooled(times, -np.diff(survival, prepend=1.0), at_risk)
    if survival[-1] > 0:
        longest = np.sort(wait)[-PATIENCE.fewest_at_risk :][0]
        tail = _tail(max(float(times[-1]), float(longest)), wait, gave_up)
        values = np.append(values, tail)
        masses = np.append(masses, np.full(len(tail), survival[-1] / len(tail)))
    return Time.discrete(_rounded(values if values.any() else values + _NO_TIME), _rounded(masses))


def buffer_of(arrival: Floats, wait: Floats, lost: Bools) -> int | None:
    """The number waiting that a class's customers were lost at once on finding, and only then."""
    at_once = lost & (wait == 0)
    ends = np.sort((arrival + wait)[wait > 0])
    found = np.cumsum(wait > 0) - (wait > 0) - np.searchsorted(ends, arrival, "right")
    places = int(np.median(found[at_once])) if at_once.sum() >= PATIENCE.fewest_at_risk else 0
    exceptions = (at_once != (found >= places)).sum()
    return places if places > 0 and exceptions <= PATIENCE.exceptions * at_once.sum() else None


def loss_keys(arrival: Floats, wait: Floats, lost: Bools) -> dict[str, object]:
    """A class's `buffer` and `patience`, where it shows any."""
    buffer = buffer_of(arrival, wait, lost)
    entered = ~(lost & (wait == 0)) if buffer else np.ones(len(wait), dtype=bool)
    keys = {"buffer": buffer, "patience": patience_of(wait[entered], lost[entered])}
    return {key: value for key, value in keys.items() if value}
