"""Cyclic orders and polling tables: their canonical form, their neighbours, and good guesses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats, Ints
from polopt.search.spaces.space import Order

T = TypeVar("T")

# Enough to rank every move of an order of 60 queues.
_MOST_CUTS = 40_000


def canonical(table: Sequence[int]) -> Order:
    """One form for all the rotations of a table, and for all its repetitions."""
    table, size = tuple(table), len(table)
    period = next(p for p in range(1, size + 1) if size % p == 0 and table[p:] == table[:-p])
    table, lowest = table[:period], min(table)
    return min(table[at:] + table[:at] for at, queue in enumerate(table) if queue == lowest)


def _cuts(size: int, count: int, rng: np.random.Generator) -> Ints:
    """Rows of `count` places at which to cut a sequence: all of them, or a sample of very many."""
    if math.comb(size + 1, count) <= _MOST_CUTS:
        return _every_cut(size, count)
    rows = np.sort(rng.integers(size + 1, size=(_MOST_CUTS, count)), axis=1)
    return np.asarray(rows[(np.diff(rows) > 0).all(axis=1)])


@lru_cache(maxsize=64)
def _every_cut(size: int, count: int) -> Ints:
    return np.array(list(itertools.combinations(range(size + 1), count)), int).reshape(-1, count)


def _added_walks(order: Order, matrix: Floats, triples: Ints, pairs: Ints) -> Floats:
    """What each of the moves of `reorderings` adds to the walk round the order."""
    table = np.array(order)

    def walk(start: Ints, end: Ints) -> Floats:
        return np.asarray(matrix[table[start % len(table)], table[end % len(table)]])

    a, b, c = triples.T
    swaps = walk(a - 1, b) + walk(c - 1, a) + walk(b - 1, c)
    swaps -= walk(a - 1, a) + walk(b - 1, b) + walk(c - 1, c)
    a, b = pairs.T
    places = np.arange(len(table))
    turned = np.append(0, np.cumsum(walk(places + 1, places) - walk(places, places + 1)))
    ends = walk(a - 1, b - 1) + walk(a, b) - walk(a - 1, a) - walk(b - 1, b)
    inner = walk(b - 1, a + 1) + walk(b - 2, a) - walk(a, a + 1) - walk(b - 2, b - 1)
    return np.concatenate([swaps, ends + turned[b - 1] - turned[a], ends + inner])


def reorderings(order: Order, matrix: Floats | None = None) -> Iterator[Order]:
    """Swap two neighbouring stretches, reverse one, or swap its two ends.

    With a matrix, the moves that add least to the walk come first. Where it is one-way those are
    swaps of stretches, which keep every stretch's direction. Otherwise they come shuffled.
    """
    rng = np.random.default_rng(order)
    triples = _cuts(len(order), 3, rng)
    pairs = _cuts(len(order), 2, rng)
    pairs = pairs[pairs[:, 1] - pairs[:, 0] > 2]
    moves = rng.permutation(len(triples) + 2 * len(pairs))
    if matrix is not None:
        moves = moves[np.argsort(_added_walks(order, matrix, triples, pairs)[moves], kind="stable")]
    for move in moves:
        if move < len(triples):
            a, b, c = triples[move].tolist()
            yield order[:a] + order[b:c] + order[a:b] + order[c:]
            continue
        ends_only, row = divmod(move - len(triples), len(pairs))
        a, b = pairs[row].tolist()
        middle = order[a + 1 : b - 1] if ends_only else order[a + 1 : b - 1][::-1]
        yield (*order[:a], order[b - 1], *middle, order[a], *order[b:])


def revisitings(table: Order, most_visits: int, most_each: Sequence[int]) -> Iterator[Order]:
    """Drop a visit, give one to another queue, or add one, in shuffled order."""
    counts = np.bincount(table, minlength=len(most_each))
    wanted = np.flatnonzero(counts < most_each).tolist()
    brought = [(), *((queue,) for queue in wanted)]
    for move in np.random.default_rng(table).permutation(len(table) * len(brought) * 2):
        rest, replaces = divmod(int(move), 2)
        at = rest // len(brought)
        new = brought[rest % len(brought)]
        if replaces and counts[table[at]] > 1:
            yield table[:at] + new + table[at + 1 :]
        elif new and not replaces and len(table) < most_visits:
            yield table[:at] + new + table[at:]


def in_turn(*sources: Iterator[T]) -> Iterator[T]:
    """One from each source in turn, until all have run dry."""
    for row in itertools.zip_longest(*sources):
        yield from filter(None, row)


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
    loads = ring.line_sums(ring.loads)
    shares = ring.line_sums(ring.stakes.shares)
    exposure = np.where(ring.queues["gated"], 1 + loads, np.maximum(1 - loads, 0.01))
    wishes = np.sqrt(shares * exposure / (walks + 1e-3 * walks.mean() + 1e-300))
    counts = ring.visited.astype(int)
    extras = most_visits - int(counts.sum())
    for extra in range(1, extras + 1):
        claims = np.where(counts < most_each, wishes / np.sqrt(counts * (counts + 1) + 1e-300), 0)
        if not claims.any():
            return
        counts[np.argmax(claims)] += 1
        if extra % max(extras // 12, 1) == 0:  # a dozen lengths
            phases = np.zeros(len(counts))
            for count in np.unique(counts):
                alike = counts == count
                phases[alike] = (np.arange(alike.sum()) + 0.5 - 1e-3 * count) / alike.sum()
            yield spread(counts.tolist(), phases.tolist())
