"""Histograms of fixed size with logarithmic bins, so that percentiles need no stored samples.

A bin is a run of a float's leading bits: `precision` of them split each doubling. The first bin
holds zero and anything too small to matter.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel
from polopt.simulation.streams import float_bits

_DOUBLINGS = 44
_DOUBLINGS_BELOW_SCALE = 16

WAIT_PRECISION = 5
CYCLE_PRECISION = 8


def bin_count(precision: int) -> int:
    return _DOUBLINGS << precision


def first_bin(scale: float, precision: int) -> int:
    """The leading bits of the first bin, for values of about the size of `scale`."""
    lowest = np.float64(scale / 2**_DOUBLINGS_BELOW_SCALE)
    return int(lowest.view(np.int64)) >> (52 - precision)


@inline_kernel
def bin_of(value: float, first: int, precision: int) -> int:
    place = (float_bits(value) >> (52 - precision)) - first
    return min(max(place, 0), (_DOUBLINGS << precision) - 1)


@inline_kernel
def count_wait(queue: Any, wait: float, histogram: Any, first: int) -> None:
    """Add one served customer to a queue's counts."""
    queue.served += 1
    queue.waited += wait
    queue.late += wait > queue.deadline
    histogram[bin_of(wait, first, WAIT_PRECISION)] += 1


def percentile(counts: Any, share: float, first: int, precision: int) -> Floats:
    """The value below which `share` of each row's counts lie; NaN for an empty row."""
    cumulative = np.cumsum(counts, axis=1, dtype=float)
    rank = share * cumulative[:, -1]
    place = np.argmax(cumulative >= rank[:, None], axis=1)
    low, high = (((first + place + step) << (52 - precision)).view(float) for step in (0, 1))
    rows = np.arange(len(counts))
    with np.errstate(invalid="ignore"):
        part = 1 - (cumulative[rows, place] - rank) / counts[rows, place]
    return np.asarray(np.where(place == 0, 0.0 * part, low + part * (high - low)))
