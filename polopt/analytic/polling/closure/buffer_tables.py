"""What one visit does to a finite buffer, for each length that it may find there.

These tables depend on the queue alone, so a search computes each of them once.

A matrix of moves has a row for the length before and a column for the length after. A timed matrix
holds E[time; that move] in place of the move's chance. N is the number that a visit serves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from polopt.arrays.capacity import hold_profile
from polopt.arrays.ring import UNLIMITED
from polopt.arrays.times import Floats, Time


@dataclass(frozen=True)
class BufferedQueue:
    """All that a queue's tables depend on, as the key of their cache."""

    places: int
    event_rate: float
    batch: float
    geometric: bool
    service: Time
    gated: bool
    limit: int
    hold: float  # the time into a visit until which a service may start


class _VisitOutcome(NamedTuple):
    """What a visit does. Each array has a row for each length found."""

    starts: Floats  # the mean number of services begun at each length
    start_times: Floats  # the times into the visit at which they begin, added up
    leaves: Floats  # the law of the length left
    timed_leaves: Floats  # the visit's time on each such outcome
    pairs: Floats  # E[N (N - 1)]


def poisson_counts(time: Time, rate: float, size: int) -> Floats:
    """Return P(j Poisson events fall within the time), for j below `size`."""
    j = np.arange(size)
    if time.is_discrete:
        return _mixed_poisson(rate * time.values, time.weights, size)
    if time.scv < 1e-8:  # as good as constant
        return _mixed_poisson(rate * np.array([time.mean]), np.ones(1), size)
    if time.scv <= 1:  # a gamma time makes the count negative binomial
        shape = 1 / time.scv
        scale = rate * time.mean * time.scv
        log_choices = gammaln(shape + j) - gammaln(shape) - gammaln(j + 1)
        return np.asarray(np.exp(log_choices + j * np.log(scale) - (shape + j) * np.log1p(scale)))
    # Each phase of a hyperexponential time makes it geometric.
    shares = np.array([[time.fast_share], [1 - time.fast_share]])
    means = rate * time.mean / (2 * shares)
    by_phase = shares / (1 + means) * (means / (1 + means)) ** j
    return np.asarray(by_phase.sum(axis=0))


def _mixed_poisson(means: Floats, weights: Floats, size: int) -> Floats:
    """Return the first `size` probabilities of a mixture of Poisson laws."""
    chances = [
        weights @ np.exp(xlogy(count, means) - means - gammaln(count + 1))
        for count in np.arange(size)
    ]
    return np.asarray(chances / weights.sum())


def _batch_sums(queue: BufferedQueue) -> Floats:
    """Return P(e batches bring x customers) in row e and column x, up to the buffer's size."""
    size = queue.places + 1
    if queue.geometric:
        one_batch = np.append(0.0, (1 - 1 / queue.batch) ** np.arange(size - 1) / queue.batch)
    else:
        one_batch = np.where(np.arange(size) == queue.batch, 1.0, 0.0)
    sums = np.eye(size)
    for events in range(1, size):
        sums[events] = np.convolve(sums[events - 1], one_batch)[:size]
    return sums


def _one_service(arrivals: Floats, total: float) -> Floats:
    """Return the moves of one service: one customer leaves the buffer, and others come.

    `arrivals` gives a weight to each number that may come, and `total` is the sum of all such
    weights, with those past its end. Whatever does not fit leaves the buffer full.
    """
    size = len(arrivals)
    lengths = np.arange(size)
    added = lengths - (lengths[:, None] - 1)
    moves = np.where(added >= 0, arrivals[np.clip(added, 0, size - 1)], 0.0)
    moves[:, -1] = np.maximum(total - moves[:, :-1].sum(axis=1), 0.0)
    moves[0] = 0.0  # no service starts at an empty queue
    return moves


def _visit_until_empty(moves: Floats, timed_moves: Floats) -> _VisitOutcome:
    """Return the visit that serves until the queue is empty, from the moves of one service."""
    size = len(moves)
    starts = np.zeros((size, size))
    # The leak ends the visits of a queue so overloaded that it would all but never empty.
    starts[1:, 1:] = np.linalg.inv((1 + 1e-12) * np.eye(size - 1) - moves[1:, 1:])
    leaves = np.zeros((size, size))
    leaves[:, 0] = 1.0
    return _VisitOutcome(
        starts=starts,
        start_times=starts @ timed_moves @ starts,
        leaves=leaves,
        timed_leaves=np.zeros((size, size)),  # it is only ever multiplied by the length left
        pairs=2 * starts @ (moves @ starts.sum(axis=1)),
    )


def _limited_visit(queue: BufferedQueue, moves: Floats, timed_moves: Floats) -> _VisitOutcome:
    """Return the visit that a gate, a limit or a hold time can end, service by service."""
    size = len(moves)
    most_served = queue.limit
    if queue.gated:
        most_served = min(most_served, queue.places)
    has_hold_time = queue.hold < np.inf
    if has_hold_time:
        within, shortfall = hold_profile(queue.service, queue.hold)
        most_served = min(most_served, int((within > 1e-9).sum()))

    starts, start_times, leaves, timed_leaves = np.zeros((4, size, size))
    pairs = np.zeros(size)
    # The moves so far of the visits that are still going on.
    so_far = np.eye(size)
    timed_so_far = np.zeros((size, size))
    for served in range(most_served + 1):
        # The chance that another service starts, by the length found and the length now.
        goes_on = np.zeros((size, size))
        if served < most_served:
            goes_on[:, 1:] = 1.0
        if queue.gated:
            goes_on[: served + 1] = 0.0
        time_ratio = 1.0
        if has_hold_time and 0 < served < most_served:
            goes_on *= within[served] / within[served - 1]
            # The visits that the hold time lets go on are those that have been quicker.
            usual_time = served * queue.service.mean
            time_of_all = usual_time + shortfall[served - 1] / within[served - 1]
            time_of_quick = usual_time + shortfall[served] / within[served]
            time_ratio = time_of_quick / time_of_all

        leaves += so_far * (1 - goes_on)
        timed_leaves += timed_so_far * (1 - goes_on * time_ratio)
        so_far = so_far * goes_on
        timed_so_far = timed_so_far * goes_on * time_ratio
        if so_far.max() < 1e-14:
            break

        starts += so_far
        start_times += timed_so_far
        pairs += 2 * served * so_far.sum(axis=1)
        timed_so_far = timed_so_far @ moves + so_far @ timed_moves
        so_far = so_far @ moves
    return _VisitOutcome(starts, start_times, leaves, timed_leaves, pairs)


@lru_cache(maxsize=4096)
def visit_tables(queue: BufferedQueue) -> Floats:
    """Return the queue's tables, flattened, in the layout that `buffered.solve_chains` reads."""
    size = queue.places + 1
    rate = queue.event_rate
    service = queue.service
    lengths = np.arange(size)
    batch_sums = _batch_sums(queue)

    # One service B, in which j events come with chance p_j.
    events = poisson_counts(service, rate, size + 1)
    moves = _one_service(events[:-1] @ batch_sums, 1.0)
    # For Poisson events, E[B; j events] = (j + 1) p_(j+1) / rate.
    timed_events = events[1:] * np.arange(1, size + 1) / rate
    timed_moves = _one_service(timed_events @ batch_sums, service.mean)
    # The mean time spent with j events so far is P(more than j) / rate.
    more_events = service.transform_complement(rate) - np.append(0.0, np.cumsum(events[1:-1]))
    time_at_events = np.maximum(more_events, 0.0) / rate
    time_at_lengths = _one_service(time_at_events @ batch_sums, service.mean)
    length_if_none_lost = lengths - 1 + rate * queue.batch * service.mean
    lost = np.maximum(length_if_none_lost - moves @ lengths, 0.0)

    if queue.gated or queue.limit != UNLIMITED or queue.hold < np.inf:
        visit = _limited_visit(queue, moves, timed_moves)
    else:
        visit = _visit_until_empty(moves, timed_moves)
    served = visit.starts.sum(axis=1)
    time_squared = 2 * service.mean * visit.start_times.sum(axis=1) + service.second_moment * served
    rewards = [
        served,  # SERVED
        time_squared,  # TIME_SQUARED
        visit.timed_leaves @ lengths,  # TIME_LEFT
        visit.starts @ lost,  # LOST
        visit.starts @ time_at_lengths @ lengths,  # AREA
        visit.pairs,  # PAIRS
        visit.leaves @ lengths,  # LEFT
        visit.leaves @ lengths**2,  # LEFT_SQUARED
    ]
    return np.vstack([visit.leaves, batch_sums, *rewards]).ravel()
