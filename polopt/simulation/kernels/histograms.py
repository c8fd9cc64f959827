"""Histograms of fixed size with logarithmic bins, so that percentiles need no stored samples.

The bits of a positive float ascend with it, so its leading bits serve as the number of its bin:
the exponent, and then `precision` bits of the mantissa, which split each doubling. The first bin
holds zero and anything too small to matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polopt.arrays.times import Floats, Ints
from polopt.runtime.kernels import inline_kernel
from polopt.simulation.kernels.variates import MANTISSA_BITS, float_bits

# A histogram spans so many doublings, of which so many lie below the typical time.
_DOUBLINGS = 44
_DOUBLINGS_BELOW_SCALE = 16

WAIT_PRECISION = 5
CYCLE_PRECISION = 8


@inline_kernel
def bin_of(value: float, first: int, precision: int) -> int:
    """Return a value's bin. One that is out of range goes in the first bin or the last."""
    place = (float_bits(value) >> (MANTISSA_BITS - precision)) - first
    last = (_DOUBLINGS << precision) - 1
    return min(max(place, 0), last)


@dataclass(frozen=True)
class Bins:
    """The bins of a histogram that a kernel fills in ticks, `ticks` to a unit of time.

    `first` is the leading bits of the values in the first bin. The methods take `counts` with a
    row for each histogram, and give times in the model's unit.
    """

    first: int
    precision: int
    ticks: float

    @classmethod
    def around(cls, scale: float, precision: int, ticks: float) -> Bins:
        """Return bins for times of about the size of `scale`."""
        lowest = np.float64(scale * ticks / 2**_DOUBLINGS_BELOW_SCALE)
        first = int(lowest.view(np.int64)) >> (MANTISSA_BITS - precision)
        return cls(first, precision, ticks)

    @property
    def count(self) -> int:
        return _DOUBLINGS << self.precision

    @property
    def edges(self) -> Floats:
        return self._lower_edges(np.arange(self.count + 1))

    def _lower_edges(self, places: Ints) -> Floats:
        bits = (self.first + places) << (MANTISSA_BITS - self.precision)
        return np.asarray(bits.view(float) / self.ticks)

    def percentile(self, counts: Floats, share: float) -> Floats:
        """Return the value below which `share` of each row's counts lie; NaN for an empty row."""
        cumulative = np.cumsum(counts, axis=1, dtype=float)
        rank = share * cumulative[:, -1]
        place = np.argmax(cumulative >= rank[:, None], axis=1)
        rows = np.arange(len(counts))
        low = self._lower_edges(place)
        high = self._lower_edges(place + 1)
        with np.errstate(invalid="ignore"):
            part_of_bin = 1 - (cumulative[rows, place] - rank) / counts[rows, place]
        interpolated = low + part_of_bin * (high - low)
        # The first bin stands for zero. The product keeps the NaN of an empty row.
        return np.asarray(np.where(place == 0, 0.0 * part_of_bin, interpolated))

    def atom_widths(self, counts: Floats, values: Floats, factor: float) -> Floats:
        """Return the width of the bin of each row's value if that bin is a peak, and otherwise 0.

        A peak holds over `factor` times as many as the mean of its two neighbours.
        """
        edges = self.edges
        rows = np.arange(len(counts))
        place = np.clip(np.searchsorted(edges, values) - 1, 1, self.count - 2)
        neighbours = (counts[rows, place - 1] + counts[rows, place + 1]) / 2
        is_peak = (values > 0) & (counts[rows, place] > factor * neighbours)
        return np.where(is_peak, edges[place + 1] - edges[place], 0.0)
