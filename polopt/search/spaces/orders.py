"""Cyclic orders and polling tables: their canonical form, their neighbours, and good guesses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.search.spaces.space import Order

_MOST_CUTS = 3000


def canonical(table: Sequence[int]) -> Order:
    """One form for all the rotations of a table, and for all its repetitions."""
    table, size = tuple(table), len(table)
    period = next(p for p in range(1, size + 1) if size % p == 0 and table[p:] == table[:-p])
    table, lowest = table[:period], min(table)
    return min(table[at:] + table[:at] for at, queue in enumerate(table) if queue == lowest)


def _cuts(size: int, count: int) -> Iterator[Sequence[int]]:
    """Ways to cut a sequence at `count` places: all of them, or a fixed sample of very many."""
    if math.comb(size + 1, count) <= _MOST_CUTS:
        yield from itertools.combinations(range(size + 1), count)
        return
    rng = np.random.default_rng(size)
    for _ in range(_MOST_CUTS * 20 // max(size, 20)):
        yield sorted(rng.choice(size + 1, count, replace=False).tolist())


def reorderings(order: Order) -> Iterator[Order]:
    """Swap two neighbouring stretches, reverse one, or swap its two ends."""
    for a, b, c in _cuts(len(order), 3):
        yield order[:a] + order[b:c] + order[a:b] + order[c:]
    for a, b in _cuts(len(order), 2):
        if b - a > 2:
            yield order[:a] + order[a:b][::-1] + order[b:]
            yield (*order[:a], order[b - 1], *order[a + 1 : b - 1], order[a], *order[b:])


def revisitings(table: Order, most_visits: int, most_each: Sequence[int]) -> Iterator[Order]:
    """Add a visit, drop one, or give one to another queue."""
    counts = np.bincount(table)
    wanted = np.flatnonzero(counts < most_each).tolist()
    stride = max(1, len(table) * len(wanted) // _MOST_CUTS)
    for at, queue in enumerate(table):
        if counts[queue] > 1:
            yield table[:at] + table[at + 1 :]
        for other in wanted[at % stride :: stride]:
            if counts[queue] > 1:
                yield (*table[:at], other, *table[at + 1 :])
            if len(table) < most_visits:
                yield (*table[:at], other, *table[at:])


def spread(counts: Sequence[int], phases: Sequence[float]) -> Order:
    """A table in which each queue's visits are evenly spaced, from its phase in [0, 1]."""
    times = [
        ((phase + visit) / count, queue)
        for queue, (count, phase) in enumerate(zip(counts, phases, strict=True))
        for visit in range(count)
    ]
    return tuple(queue for _, queue in sorted(times))


def frequency_tables(ring: Ring, most_visits: int, most_each: Sequence[int]) -> Iterator[Order]:
    """Tables of each length, with visits in proportion to sqrt(w a (1 -+ r) / walk).

    That square-root rule minimises the weighted time between visits for a given share of walking.
    """
    walks = ring.queues["switchover"] if ring.matrix is None else ring.matrix.mean(axis=1)
    exposure = np.where(ring.queues["gated"], 1 + ring.loads, np.maximum(1 - ring.loads, 0.01))
    wishes = np.sqrt(ring.stakes.shares * exposure / (walks + 1e-3 * walks.mean() + 1e-300))
    counts = np.ones(len(wishes), dtype=int)
    extras = most_visits - len(counts)
    for extra in range(1, extras + 1):
        claims = np.where(counts < most_each, wishes / np.sqrt(counts * (counts + 1)), 0)
        if not claims.any():
            return
        counts[np.argmax(claims)] += 1
        if extra % max(extras // 12, 1) == 0:
            phases = np.zeros(len(counts))
            for count in np.unique(counts):
                alike = counts == count
                phases[alike] = (np.arange(alike.sum()) + 0.5 - 1e-3 * count) / alike.sum()
            yield spread(counts.tolist(), phases.tolist())


def nearest_neighbour_tours(matrix: Floats) -> Iterator[Order]:
    """From each of a few starts, always walk to the nearest queue not yet visited."""
    for start in range(0, len(matrix), max(len(matrix) // 10, 1)):
        tour, costs = [start], matrix.copy()
        while len(tour) < len(matrix):
            costs[:, tour[-1]] = math.inf
            tour.append(int(np.argmin(costs[tour[-1]])))
        yield tuple(tour)
