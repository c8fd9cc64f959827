"""Notice what a log shows and no model has: wide jobs, servers of unequal speed, and retries.

Each test asks for an effect that is both far beyond chance and large enough to change advice.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Floats
from polopt.fitting.counts import count_within
from polopt.fitting.duty import Activity
from polopt.fitting.parameters import DUTY, UNMODELLED

# The numbers of steps over which losses are summed to find retries, and arrivals to follow a rush.
_RETRY_WINDOWS = (1, 4, 16)
_RUSH_WINDOWS = (1, 4, 16, 64, 256)


def widths_differ(widths: Floats) -> bool:
    """Return whether jobs hold different numbers of servers. A width that is not known is NaN."""
    _, counts = np.unique(widths[widths > 0], return_counts=True)
    return bool(counts.sum() - counts.max(initial=0) > UNMODELLED.wide * counts.sum())


def frees_several(activity: Activity) -> bool:
    """Return whether the end of one service often lets several start, as a wide job's end does.

    Several also start together as a shift begins, but that falls on an end only by chance.
    """
    log = activity.log
    margin = activity.margin
    starts = np.sort(activity.wait_ends[log.served & (log.wait > margin)])
    # The first of each bunch of starts stands for it.
    bunches = starts[np.diff(starts, prepend=-math.inf) > margin]
    started = count_within(starts, bunches, bunches + margin)
    ended = count_within(activity.releases, bunches - margin, bunches + 2 * margin)
    crowded = bunches[started > np.maximum(ended, 1)]
    on_an_end = activity.follows_release(crowded).sum()
    by_chance = activity.follows_release(crowded - 4 * margin).sum()
    needed = max(UNMODELLED.fewest, UNMODELLED.wide * len(bunches), len(crowded) / 2)
    return bool(on_an_end - by_chance >= needed)


class Speeds(NamedTuple):
    """The slowest and the fastest server, and how many times as long the first takes.

    `spread` is the standard deviation of the logarithms of all the servers' speeds.
    """

    slowest: int
    fastest: int
    ratio: float
    spread: float

    @property
    def matter(self) -> bool:
        """Whether they differ so much that advice turns on which server is added or spared."""
        return self.spread >= UNMODELLED.speeds_that_matter


def unequal_speeds(activity: Activity) -> Speeds | None:
    """Return the two extremes among the named servers, if their speeds clearly differ.

    It is an analysis of variance of the logarithms of the services, each less its class's mean.
    """
    log = activity.log
    rows = (log.service > 0) & (log.server >= 0)
    if not (activity.names_servers and rows.any()):
        return None
    queue = log.queue[rows]
    server = log.server[rows]
    logarithms = np.log(log.service[rows])
    class_means = np.bincount(queue, logarithms) / np.maximum(np.bincount(queue), 1)
    residuals = logarithms - class_means[queue]
    counts = np.bincount(server)
    means = np.bincount(server, residuals) / np.maximum(counts, 1)
    known = np.flatnonzero(counts >= UNMODELLED.fewest)
    if len(known) < 2:
        return None

    within = float(np.var(residuals - means[server]))
    counts = counts[known]
    means = means[known] - np.average(means[known], weights=counts)
    between = float(counts @ means**2)
    # By chance alone, between / within is chi-squared with this many degrees of freedom.
    freedom = len(known) - 1
    bound = (math.sqrt(freedom) + DUTY.beyond_chance / math.sqrt(2)) ** 2
    variance = (between - freedom * within) / counts.sum()
    if between <= bound * within or variance < UNMODELLED.speeds**2:
        return None
    # A server with few services is drawn towards the mean, so that luck does not pick the extremes.
    means = means * variance / (variance + within / counts)
    slowest = int(known[means.argmax()])
    fastest = int(known[means.argmin()])
    return Speeds(slowest, fastest, math.exp(np.ptp(means)), math.sqrt(variance))


def _sums_of_steps(counts: Floats, first: int, last: int) -> Floats:
    """Return for each step the sum of the counts from `first` to `last` steps later."""
    totals = np.append(0, np.cumsum(counts))
    steps = np.arange(len(counts))
    stops = np.clip(steps + last + 1, 0, len(counts))
    return np.asarray(totals[stops] - totals[np.clip(steps + first, 0, len(counts))])


def _last_coefficient(columns: Floats, values: Floats) -> tuple[float, float]:
    """Return the last column's coefficient by least squares, and White's standard error of it."""
    weights = np.linalg.pinv(columns.T @ columns) @ columns.T
    coefficients = weights @ values
    residuals = values - columns @ coefficients
    return float(coefficients[-1]), float(np.linalg.norm(weights[-1] * residuals))


def lost_come_back(activity: Activity) -> bool:
    """Return whether losses bring further arrivals.

    Time is cut into steps that hold about one arrival each. The arrivals of a step are regressed on
    the losses of a window before it. A rush also brings losses and then arrivals, so the arrivals
    before the step, and well after it, are regressors too.
    """
    log = activity.log
    losses = activity.wait_ends[~log.served & (log.wait >= 0)]
    if len(losses) < max(UNMODELLED.fewest, UNMODELLED.retries * len(log)):
        return False
    step = max(float(np.quantile(np.diff(activity.arrival), 2 / 3)), activity.margin)
    # Steps in a long silence show nothing, and would only use up the steps.
    busy_steps = np.unique(activity.arrival // step)
    kept = np.append(0, np.cumsum(np.minimum(np.diff(busy_steps), max(_RUSH_WINDOWS))))
    size = min(int(kept[-1]) + 1, UNMODELLED.most_steps)

    def counts_of(times: Floats) -> Floats:
        places = np.interp(times // step, busy_steps, kept, right=size).astype(np.int64)
        return np.bincount(places[places < size], minlength=size).astype(float)

    arrived = counts_of(activity.arrival)
    lost = counts_of(losses)
    earlier = [_sums_of_steps(arrived, -window, -1) for window in _RUSH_WINDOWS]
    for window in _RETRY_WINDOWS:
        later = _sums_of_steps(arrived, 2 * window, 2 * window + _RUSH_WINDOWS[-2])
        columns = [np.ones(size), *earlier, later, _sums_of_steps(lost, -window, -1)]
        effect, error = _last_coefficient(np.column_stack(columns), arrived)
        retries = effect * window * lost.sum()
        if effect > UNMODELLED.retry_noise * error and retries > UNMODELLED.retries * arrived.sum():
            return True
    return False
