"""The one search for the best strict order, whatever supplies the orders' figures.

A class's wait, and its whole distribution, depend only on the set of classes above it. So for an
objective that is a sum or a maximum over the classes, dynamic programming over the 2^N sets finds
the best of the N! orders.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.region.set_function import all_sets

DIGITS = 11
"""Violations that agree to this many decimals are equal, so that the cost decides."""

_FEWEST_MOVES = 200  # that a descent considers, however small a ranking's batch
_MOST_BATCHES = 500  # of moves in one descent


class SetTable(NamedTuple):
    """What each class has in the last place of each set, with a row for each of `all_sets`.

    `terms` holds its term of the objective, and `excess` its excess over its caps. The objective
    is the sum of the terms, or else the `largest`.
    """

    terms: Floats
    excess: Floats
    largest: bool = False


class Ranking(Protocol):
    """A way to compare the strict orders of `size` classes.

    It is best asked about `batch` orders at a time, and it can try every order of up to
    `most_enumerated` classes.
    """

    size: int
    batch: int
    most_enumerated: int

    def may_go_on(self) -> bool:
        """Return whether there is time to compare more orders."""

    def best_of(self, orders: Sequence[Ints]) -> Ints:
        """Return the best of the orders, and among equals the first."""

    def by_index(self) -> Ints | None:
        """Return the index rule's order, where that is known to be the best."""

    def table(self, start: Ints) -> SetTable | None:
        """Return the table, unless it is too large or the objective does not split by class."""

    def from_the_bottom(self, start: Ints) -> Ints:
        """Return an order made by giving each last free place to a class that can bear it."""


def best_order(ranking: Ranking, starts: Sequence[Ints]) -> tuple[Ints, str]:
    """Return the best order, and how it was found. Only a `search` may have missed a better one."""
    order = ranking.by_index()
    if order is not None:
        return order, "index rule"

    start = ranking.best_of(starts)
    table = ranking.table(start)
    if table is not None:
        order = ranking.best_of([start, best_by_sets(table)])
        # Among orders of equal cost, the descent moves to one with more room.
        return _descended(ranking, order), "dynamic programming"

    if ranking.size <= ranking.most_enumerated:
        every_order = map(np.array, itertools.permutations(range(ranking.size)))
        return ranking.best_of([start, *every_order]), "enumeration"

    order = ranking.best_of([start, ranking.from_the_bottom(start)])
    return _descended(ranking, order), "search"


def _descended(ranking: Ranking, order: Ints) -> Ints:
    """Return the order after moving one class at a time by a few places, while that helps."""
    batch = ranking.batch
    reach = max(max(batch, _FEWEST_MOVES) // (2 * ranking.size), 1)
    moves = _moves(ranking.size, reach)
    batch_starts = itertools.cycle(range(0, len(moves), batch))
    idle_moves = 0
    for first in itertools.islice(batch_starts, _MOST_BATCHES):
        if idle_moves >= len(moves) or not ranking.may_go_on():
            break
        best = ranking.best_of([order, *order[moves[first : first + batch]]])
        if (best == order).all():
            idle_moves += batch
        else:
            idle_moves = 0
        order = best
    return order


def _moves(size: int, reach: int) -> Ints:
    """Return each way to move one class by up to `reach` places, as a row to index an order by."""
    pairs = [
        (old, new)
        for old in range(size)
        for new in range(max(old - reach, 0), min(old + reach + 1, size))
        if new not in (old, old - 1)  # one place up is the same as the neighbour one place down
    ]
    old, new = np.array(pairs, dtype=np.int64).reshape(-1, 2).T[:, :, None]
    # Each place between the two takes its neighbour's class, to close the gap at the old place.
    places = np.arange(size)
    sources = np.where((old <= places) & (places < new), places + 1, places)
    sources = np.where((new < places) & (places <= old), places - 1, sources)
    return np.asarray(np.where(places == new, old, sources))


def best_by_sets(table: SetTable) -> Ints:
    """Return the order with the least total excess, and then the least objective."""
    size = table.terms.shape[1]
    sets = all_sets(size)
    set_sizes = sets.sum(axis=1)
    bits = 1 << np.arange(size)
    combine = np.maximum if table.largest else np.add

    # For the best order of each set: its total excess, its objective, and its last class.
    violation = np.zeros(len(sets))
    value = np.zeros(len(sets))
    last = np.zeros(len(sets), int)
    for set_size in range(1, size + 1):
        layer = np.flatnonzero(set_sizes == set_size)
        # There is a row for each set of this size, and a column for each class that might go last.
        above = layer[:, None] ^ bits
        violations = np.where(sets[layer], violation[above] + table.excess[layer], math.inf)
        with np.errstate(invalid="ignore"):
            values = combine(value[above], table.terms[layer])
        best = np.lexsort((values, violations.round(DIGITS)))[:, 0]
        rows = np.arange(len(layer))
        last[layer] = best
        violation[layer] = violations[rows, best]
        value[layer] = values[rows, best]

    from_last = []
    unplaced = len(sets) - 1  # the set of all the classes
    while unplaced:
        from_last.append(last[unplaced])
        unplaced ^= bits[last[unplaced]]
    return np.array(from_last[::-1])
