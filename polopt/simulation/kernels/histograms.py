"""Histograms of fixed size with logarithmic bins, so that percentiles need no stored samples.

A bin is a run of a float's leading bits: `precision` of them split each doubling. The first bin
holds zero and anything too small to matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel
from polopt.simulation.kernels.streams import float_bits

_DOUBLINGS = 44
_DOUBLINGS_BELOW_SCALE = 16

WAIT_PRECISION = 5
CYCLE_PRECISION = 8


@inline_kernel
def bin_of(value: float, first: int, precision: int) -> int:
    place = (float_bits(value) >> (52 - precision)) - first
    return min(max(place, 0), (_DOUBLINGS << precision) - 1)


@dataclass(frozen=True)
class Bins:
    """The bins of a histogram that a kernel fills in ticks, `ticks` to a unit of time."""

    first: int
    precision: int
    ticks: float

    @classmethod
    def around(cls, scale: float, precision: int, ticks: float) -> Bins:
        """For times of about the size of `scale`."""
        lowest = np.float64(scale * ticks / 2**_DOUBLINGS_BELOW_SCALE)
        return cls(int(lowest.view(np.int64)) >> (52 - precision), precision, ticks)

    @property
    def count(self) -> int:
        return _DOUBLINGS << self.precision

    @property
    def edges(self) -> Floats:
        return self._lower_edges(np.arange(self.count + 1))

    def _lower_edges(self, places: Ints) -> Floats:
        bits = (self.first + places) << (52 - self.precision)
        return np.asarray(bits.view(float) / self.ticks)

    def percentile(self, counts: Floats, share: float) -> Floats:
        """The value below which `share` of each row's counts lie; NaN for an empty row."""
        cumulative = np.cumsum(counts, axis=1, dtype=float)
        rank = share * cumulative[:, -1]
        place = np.argmax(cumulative >= rank[:, None], axis=1)
        rows = np.arange(len(counts))
        low = self._lower_edges(place)
        high = self._lower_edges(place + 1)
        with np.errstate(invalid="ignore"):
            part = 1 - (cumulative[rows, place] - rank) / counts[rows, place]
        return np.asarray(np.where(place == 0, 0.0 * part, low + part * (high - low)))

    def atom_widths(self, counts: Floats, values: Floats, factor: float) -> Floats:
        """The width of the bin of each row's value, where it is `factor` times its neighbours."""
        edges = self.edges
        rows = np.arange(len(counts))
        place = np.clip(np.searchsorted(edges, values) - 1, 1, self.count - 2)
        around = (counts[rows, place - 1] + counts[rows, place + 1]) / 2
        peaked = (values > 0) & (counts[rows, place] > factor * around)
        return np.where(peaked, edges[place + 1] - edges[place], 0.0)
