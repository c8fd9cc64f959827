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


class SetTable(NamedTuple):
    """For each of `all_sets`, what each member has in the set's last place: its term of the
    objective, and its excess over its caps. The objective is their sum, or else the `largest`."""

    terms: Floats
    excess: Floats
    largest: bool = False


class Ranking(Protocol):
    """Tells which of some orders is the best, `batch` at a time, for as long as it `may_go_on`."""

    size: int
    batch: int
    most_enumerated: int

    def may_go_on(self) -> bool: ...
    def best_of(self, orders: Sequence[Ints]) -> Ints: ...

    def by_index(self) -> Ints | None:
        """The index rule's order, where that is known to be the best."""

    def table(self, start: Ints) -> SetTable | None:
        """None if it would be too large, or the objective does not split by class."""

    def from_the_bottom(self, start: Ints) -> Ints:
        """Fill the last free place, again and again, with a class that can bear it."""


def _descended(ranking: Ranking, order: Ints) -> Ints:
    """Move one class at a time by a few places, for as long as that helps."""
    size = ranking.size
    step = ranking.batch
    moves = _moves(size, max(max(step, 200) // (2 * size), 1))
    idle = 0
    for at in itertools.islice(itertools.cycle(range(0, len(moves), step)), 500):
        if idle >= len(moves) or not ranking.may_go_on():
            break
        found = ranking.best_of([order, *order[moves[at : at + step]]])
        order, idle = found, idle + step if (found == order).all() else 0
    return order


def best_order(ranking: Ranking, starts: Sequence[Ints]) -> tuple[Ints, str]:
    """The order, and how it was found. Only a `search` may have missed a better one."""
    if (order := ranking.by_index()) is not None:
        return order, "index rule"
    start = ranking.best_of(starts)
    if table := ranking.table(start):
        order = ranking.best_of([start, best_by_sets(table)])
        return _descended(ranking, order), "dynamic programming"  # among equals, to more room
    if ranking.size <= ranking.most_enumerated:
        every = map(np.array, itertools.permutations(range(ranking.size)))
        return ranking.best_of([start, *every]), "enumeration"
    return _descended(ranking, ranking.best_of([start, ranking.from_the_bottom(start)])), "search"


def _moves(size: int, reach: int) -> Ints:
    """Each way to move one class by up to `reach` places, as a row to index an order by."""
    places = np.arange(size)
    pairs = [
        (old, new)
        for old in range(size)
        for new in range(max(old - reach, 0), min(old + reach + 1, size))
        if new not in (old, old - 1)
    ]
    old, new = np.array(pairs, dtype=np.int64).reshape(-1, 2).T[:, :, None]
    shifted = places + ((old <= places) & (places < new)) - ((new < places) & (places <= old))
    return np.asarray(np.where(places == new, old, shifted))


def best_by_sets(table: SetTable) -> Ints:
    """The order with the least total excess, and then the least objective."""
    (terms, excess, largest) = table
    size = table.terms.shape[1]
    sets = all_sets(size)
    bits = 1 << np.arange(size)
    violation = np.zeros(len(sets))
    value = np.zeros(len(sets))
    last = np.zeros(len(sets), int)
    counts = sets.sum(axis=1)
    combine = np.maximum if largest else np.add
    for count in range(1, size + 1):
        layer = np.flatnonzero(counts == count)
        rest = layer[:, None] ^ bits
        rows = np.arange(len(layer))
        violations = np.where(sets[layer], violation[rest] + excess[layer], math.inf)
        with np.errstate(invalid="ignore"):
            values = combine(value[rest], terms[layer])
        last[layer] = best = np.lexsort((values, violations.round(DIGITS)))[:, 0]
        violation[layer] = violations[rows, best]
        value[layer] = values[rows, best]
    order = []
    left = len(sets) - 1
    while left:
        order.append(last[left])
        left ^= bits[last[left]]
    return np.array(order[::-1])
