"""An order's neighbours, and the best order where only the set above each class counts."""

from __future__ import annotations

import math

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.region.set_function import all_sets

DIGITS = 11
"""Violations that agree to this many decimals are equal, so that the cost decides."""


def moves(size: int, reach: int) -> Ints:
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


def best_by_sets(terms: Floats, excess: Floats, *, largest: bool = False) -> Ints:
    """The order with the least total excess, and then the least sum of terms, or largest term.

    Both tables have a row for each of `all_sets`, and give what each member has in the set's last
    place. This is dynamic programming over the sets, from the smallest.
    """
    size = terms.shape[1]
    sets, bits = all_sets(size), 1 << np.arange(size)
    violation, value, last = np.zeros(len(sets)), np.zeros(len(sets)), np.zeros(len(sets), int)
    counts, combine = sets.sum(axis=1), np.maximum if largest else np.add
    for count in range(1, size + 1):
        layer = np.flatnonzero(counts == count)
        rest, rows = layer[:, None] ^ bits, np.arange(len(layer))
        violations = np.where(sets[layer], violation[rest] + excess[layer], math.inf)
        with np.errstate(invalid="ignore"):
            values = combine(value[rest], terms[layer])
        last[layer] = best = np.lexsort((values, violations.round(DIGITS)))[:, 0]
        violation[layer], value[layer] = violations[rows, best], values[rows, best]
    order, left = [], len(sets) - 1
    while left:
        order.append(last[left])
        left ^= bits[last[left]]
    return np.array(order[::-1])
