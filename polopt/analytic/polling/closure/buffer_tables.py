"""What one visit does to a finite buffer, for each length that it may find there.

These tables depend on the queue alone, so a search computes each of them once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, xlogy

from polopt.arrays.capacity import hold_profile
from polopt.arrays.ring import UNLIMITED
from polopt.arrays.times import Floats, Time


@dataclass(frozen=True)
class BufferedQueue:
    places: int
    event_rate: float
    batch: float
    geometric: bool
    service: Time
    gated: bool
    limit: int
    hold: float


def poisson_counts(time: Time, rate: float, size: int) -> Floats:
    """P(j Poisson events fall within the time), for j below `size`."""
    j = np.arange(size)
    if time.is_discrete or time.scv < 1e-8:
        means = rate * (time.values if time.is_discrete else np.array([time.mean]))
        weights = time.weights if time.is_discrete else np.ones(1)
        each = [weights @ np.exp(xlogy(count, means) - means - gammaln(count + 1)) for count in j]
        return np.asarray(each / weights.sum())
    if time.scv <= 1:
        shape = 1 / time.scv
        scale = rate * time.mean * time.scv
        choices = gammaln(shape + j) - gammaln(shape) - gammaln(j + 1)
        return np.asarray(np.exp(choices + j * np.log(scale) - (shape + j) * np.log1p(scale)))
    shares = np.array([[time.fast_share], [1 - time.fast_share]])
    means = rate * time.mean / (2 * shares)
    return np.asarray((shares / (1 + means) * (means / (1 + means)) ** j).sum(axis=0))


def _batch_sums(queue: BufferedQueue) -> Floats:
    """P(e batches bring x customers), for e and x up to the buffer's size."""
    size = queue.places + 1
    one = (np.arange(size) == queue.batch) * 1.0
    if queue.geometric:
        one = np.append(0.0, (1 - 1 / queue.batch) ** np.arange(size - 1) / queue.batch)
    sums = np.eye(size)
    for events in range(1, size):
        sums[events] = np.convolve(sums[events - 1], one)[:size]
    return sums


def _one_service(arrivals: Floats, total: float) -> Floats:
    """Row x: start a service with x waiting, add `arrivals`, and lose what does not fit."""
    size = len(arrivals)
    added = np.arange(size) - np.arange(-1, size - 1)[:, None]
    moves = np.where(added >= 0, arrivals[np.clip(added, 0, size - 1)], 0.0)
    moves[:, -1] = np.maximum(total - moves[:, :-1].sum(axis=1), 0.0)
    moves[0] = 0.0
    return moves


def _follow_visit(
    queue: BufferedQueue, moves: Floats, timed_moves: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """By length found: the services begun at each length, their start times added up, the law of
    the length left, the visit's time on each such outcome, and E[N (N - 1)]."""
    size = len(moves)
    mean = queue.service.mean
    if not queue.gated and queue.limit == UNLIMITED and queue.hold == np.inf:
        starts = np.zeros((size, size))
        leaves = np.zeros((size, size))
        # The leak ends the visits of a queue so overloaded that it would all but never empty.
        starts[1:, 1:] = np.linalg.inv((1 + 1e-12) * np.eye(size - 1) - moves[1:, 1:])
        leaves[:, 0] = 1.0
        pairs = 2 * starts @ (moves @ starts.sum(axis=1))
        return starts, starts @ timed_moves @ starts, leaves, np.zeros((size, size)), pairs
    within = shortfall = None
    most = min(queue.limit, queue.places) if queue.gated else queue.limit
    if queue.hold < np.inf:
        within, shortfall = hold_profile(queue.service, queue.hold)
        most = min(most, int((within > 1e-9).sum()))
    law = np.eye(size)
    timed = np.zeros((size, size))
    pairs = np.zeros(size)
    starts, start_times, leaves, timed_leaves = np.zeros((4, size, size))
    for done in range(most + 1):
        going = np.full((size, size), float(done < most))
        going[:, 0] = 0.0
        if queue.gated:
            going[: done + 1] = 0.0
        earlier = 1.0
        if within is not None and shortfall is not None and 0 < done < most:
            going *= within[done] / within[done - 1]
            so_far = done * mean + shortfall[done - 1 : done + 1] / within[done - 1 : done + 1]
            earlier = so_far[1] / so_far[0]
        leaves += law * (1 - going)
        timed_leaves += timed * (1 - going * earlier)
        law = law * going
        timed = timed * going * earlier
        if law.max() < 1e-14:
            break
        starts += law
        pairs += 2 * done * law.sum(axis=1)
        start_times += timed
        law, timed = law @ moves, timed @ moves + law @ timed_moves
    return starts, start_times, leaves, timed_leaves, pairs


@lru_cache(maxsize=4096)
def visit_tables(queue: BufferedQueue) -> Floats:
    """The tables in the layout that `buffered.solve_chains` reads, flattened."""
    size = queue.places + 1
    rate = queue.event_rate
    service = queue.service
    sums = _batch_sums(queue)
    events = poisson_counts(service, rate, size + 1)
    moves = _one_service(events[:-1] @ sums, 1.0)
    # For Poisson events in a time B: E[B; j events] = (j + 1) p_(j+1) / rate, and the mean
    # time spent with j events so far is P(more than j) / rate.
    timed_moves = _one_service((events[1:] * np.arange(1, size + 1) / rate) @ sums, service.mean)
    more = service.transform_complement(rate) - np.append(0.0, np.cumsum(events[1:-1]))
    spent = _one_service((np.maximum(more, 0.0) / rate) @ sums, service.mean)
    lengths = np.arange(size)
    lost = np.maximum(lengths - 1 + rate * queue.batch * service.mean - moves @ lengths, 0.0)

    starts, start_times, leaves, timed_leaves, pairs = _follow_visit(queue, moves, timed_moves)
    served = starts.sum(axis=1)
    time_squared = 2 * service.mean * start_times.sum(axis=1) + service.second_moment * served
    rewards = [
        served,
        time_squared,
        timed_leaves @ lengths,
        starts @ lost,
        starts @ spent @ lengths,
        pairs,
        leaves @ lengths,
        leaves @ lengths**2,
    ]
    return np.vstack([leaves, sums, *rewards]).ravel()
