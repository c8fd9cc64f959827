"""Cyclic orders and polling tables: their canonical form, their neighbours, and good guesses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats, Ints
from polopt.search.spaces.space import Order

T = TypeVar("T")

# Enough to rank every move of an order of 60 queues.
_MOST_CUTS = 40_000
_TABLE_LENGTHS = 12  # about how many lengths of table are guessed at


def canonical(visits: Sequence[int]) -> Order:
    """Return one form for all the rotations of a table, and for all its repetitions.

    That is the shortest part that repeats, in the rotation that sorts first.
    """
    table = tuple(visits)
    size = len(table)
    period = next(
        length
        for length in range(1, size + 1)
        if size % length == 0 and table[length:] == table[:-length]
    )
    table = table[:period]
    lowest = min(table)
    starts = [place for place, queue in enumerate(table) if queue == lowest]
    return min(table[start:] + table[:start] for start in starts)


def without_idle_visits(ring: Ring) -> Ring:
    """Return the ring without the visits that come at once after one that emptied the same line."""
    table = ring.table
    is_repeat = (table == np.roll(table, -1)) & (ring.walks == 0)
    if not is_repeat.any():
        return ring
    queues = ring.queues
    is_emptied = ~queues["gated"] & (ring.full_visits() == math.inf) & ~queues["uses_timer"]
    is_silent = ring.line_sums(ring.rates) == 0
    is_idle = is_repeat & (is_emptied | is_silent)[table]
    if is_idle.all() or not is_idle.any():
        return ring
    return replace(ring, table=np.array(canonical(table[~is_idle].tolist())))


def _cuts(size: int, count: int, rng: np.random.Generator) -> Ints:
    """Return rows of `count` places at which to cut a sequence: all, or a sample of very many."""
    if math.comb(size + 1, count) <= _MOST_CUTS:
        return _every_cut(size, count)
    rows = np.sort(rng.integers(size + 1, size=(_MOST_CUTS, count)), axis=1)
    are_distinct = (np.diff(rows) > 0).all(axis=1)
    return np.asarray(rows[are_distinct])


@lru_cache(maxsize=64)
def _every_cut(size: int, count: int) -> Ints:
    return np.array(list(itertools.combinations(range(size + 1), count)), int).reshape(-1, count)


def _added_walks(order: Order, matrix: Floats, triples: Ints, pairs: Ints) -> Floats:
    """Return what each of the moves of `reorderings` adds to the walk round the order."""
    table = np.array(order)

    def walk(start: Ints, end: Ints) -> Floats:
        return np.asarray(matrix[table[start % len(table)], table[end % len(table)]])

    # Swapping the stretches [a, b) and [b, c) replaces three walks.
    a, b, c = triples.T
    swaps = walk(a - 1, b) + walk(c - 1, a) + walk(b - 1, c)
    swaps -= walk(a - 1, a) + walk(b - 1, b) + walk(c - 1, c)

    # Reversing the stretch [a, b), or swapping its ends, replaces the walks into it and out of it.
    a, b = pairs.T
    outer = walk(a - 1, b - 1) + walk(a, b) - walk(a - 1, a) - walk(b - 1, b)
    # A reversal also turns every walk within the stretch.
    places = np.arange(len(table))
    turned = np.append(0, np.cumsum(walk(places + 1, places) - walk(places, places + 1)))
    reversals = outer + turned[b - 1] - turned[a]
    # A swap of the ends replaces only the first and the last walk within it.
    inner = walk(b - 1, a + 1) + walk(b - 2, a) - walk(a, a + 1) - walk(b - 2, b - 1)
    return np.concatenate([swaps, reversals, outer + inner])


def reorderings(order: Order, matrix: Floats | None = None) -> Iterator[Order]:
    """Yield the orders that swap two neighbouring stretches, reverse one, or swap its two ends.

    With a matrix, the moves that add least to the walk come first. Where it is one-way those are
    swaps of stretches, which keep every stretch's direction. Otherwise they come shuffled.
    """
    rng = np.random.default_rng(order)
    triples = _cuts(len(order), 3, rng)
    pairs = _cuts(len(order), 2, rng)
    pairs = pairs[pairs[:, 1] - pairs[:, 0] > 2]  # to reverse two queues is to swap them

    # The moves are numbered: a swap for each triple, a reversal for each pair, and then its ends.
    moves = rng.permutation(len(triples) + 2 * len(pairs))
    if matrix is not None:
        added = _added_walks(order, matrix, triples, pairs)
        moves = moves[np.argsort(added[moves], kind="stable")]
    for move in moves:
        if move < len(triples):
            a, b, c = triples[move].tolist()
            yield order[:a] + order[b:c] + order[a:b] + order[c:]
            continue
        ends_only, row = divmod(move - len(triples), len(pairs))
        a, b = pairs[row].tolist()
        middle = order[a + 1 : b - 1]
        if not ends_only:
            middle = middle[::-1]
        yield (*order[:a], order[b - 1], *middle, order[a], *order[b:])


def revisitings(table: Order, most_visits: int, most_each: Sequence[int]) -> Iterator[Order]:
    """Yield the tables that drop a visit, give one to another queue, or add one, shuffled."""
    counts = np.bincount(table, minlength=len(most_each))
    with_room = np.flatnonzero(counts < most_each).tolist()
    insertions = [(), *((queue,) for queue in with_room)]

    # A move is a place, what to insert there, and whether that replaces the visit at the place.
    for move in np.random.default_rng(table).permutation(len(table) * len(insertions) * 2):
        rest, replaces = divmod(int(move), 2)
        place, which = divmod(rest, len(insertions))
        inserted = insertions[which]
        if replaces and counts[table[place]] > 1:
            yield table[:place] + inserted + table[place + 1 :]
        elif inserted and not replaces and len(table) < most_visits:
            yield table[:place] + inserted + table[place:]


def in_turn(*sources: Iterator[T]) -> Iterator[T]:
    """Yield one from each source in turn, until all have run dry."""
    for row in itertools.zip_longest(*sources):
        yield from (item for item in row if item is not None)


def spread(counts: Sequence[int], phases: Sequence[float]) -> Order:
    """Return a table in which each queue's visits are evenly spaced, from its phase in [0, 1]."""
    times = [
        ((phase + visit) / count, queue)
        for queue, (count, phase) in enumerate(zip(counts, phases, strict=True))
        for visit in range(count)
    ]
    return tuple(queue for _, queue in sorted(times))


def _ideal_frequencies(ring: Ring) -> Floats:
    """Return how often to visit each line, up to a common factor: sqrt(w a (1 -+ r) / walk).

    Here w a is the line's weighted arrival rate, and its load r is added where service is gated.
    That square-root rule minimises the weighted time between visits for a given share of walking.
    """
    walks = ring.queues["switchover"] if ring.matrix is None else ring.matrix.mean(axis=1)
    loads = ring.line_sums(ring.loads)
    shares = ring.line_sums(ring.stakes.shares)
    exposure = np.where(ring.queues["gated"], 1 + loads, np.maximum(1 - loads, 0.01))
    # The small terms keep a queue with no walk from taking every visit.
    return np.asarray(np.sqrt(shares * exposure / (walks + 1e-3 * walks.mean() + 1e-300)))


def _staggered_phases(counts: Ints) -> Floats:
    """Return phases that spread out the queues which have equally many visits."""
    phases = np.zeros(len(counts))
    for count in np.unique(counts):
        alike = counts == count
        # The last term breaks ties between queues with different counts.
        phases[alike] = (np.arange(alike.sum()) + 0.5 - 1e-3 * count) / alike.sum()
    return phases


def frequency_tables(ring: Ring, most_visits: int, most_each: Sequence[int]) -> Iterator[Order]:
    """Yield ever longer tables, with visits in proportion to the square-root rule."""
    frequencies = _ideal_frequencies(ring)
    counts = ring.visited.astype(int)
    extra_visits = most_visits - int(counts.sum())
    spacing = max(extra_visits // _TABLE_LENGTHS, 1)
    for added in range(1, extra_visits + 1):
        # Each further visit goes to the greatest claim, as seats do by the Huntington-Hill method.
        claims = frequencies / np.sqrt(counts * (counts + 1) + 1e-300)
        claims = np.where(counts < most_each, claims, 0)
        if not claims.any():
            return
        counts[np.argmax(claims)] += 1
        if added % spacing == 0:
            yield spread(counts.tolist(), _staggered_phases(counts).tolist())
