"""The random numbers from which replications start: a row for each replication.

They depend on the seed and on the laws of the arrivals, and on no setting. So a search, which
starts the same replications for each of its designs, draws them once.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Ints, Time
from polopt.simulation.kernels.streams import CONSTANT_SCV

# The draws of so many jobs are kept, unless one has more numbers than this.
_JOBS_KEPT = 256
_MOST_NUMBERS = 10_000


def _residual(time: Time, rng: np.random.Generator) -> float:
    """Draw what a random instant leaves of a gap of unit mean.

    A long gap is likelier to cover the instant, so this is a uniform part of a length-biased gap.
    """
    if time.scv < CONSTANT_SCV:
        covering_gap = 1.0
    elif time.is_discrete:
        mass = np.cumsum(time.values * time.weights)
        place = np.searchsorted(mass, rng.random() * mass[-1])
        covering_gap = time.values[place] / time.mean
    elif time.scv <= 1:
        # Weighting a gamma by length adds one to its shape.
        covering_gap = rng.gamma(1 / time.scv + 1, time.scv)
    else:
        # Each phase of the hyperexponential covers half of the time.
        share = time.fast_share if rng.random() < 0.5 else 1 - time.fast_share
        covering_gap = rng.gamma(2, 1 / (2 * share))
    return float(covering_gap * rng.random())


def _draw(
    seed: int, replications: range, gaps: tuple[Time, ...], streams: int, uniforms: int
) -> tuple[Records, Floats, Floats]:
    """Return the counters, the residual gaps and the uniform variates of these replications."""
    counters = []
    residuals = []
    variates = []
    for replication in replications:
        entropy = np.random.SeedSequence(seed, spawn_key=(replication,))
        counters.append(np.random.SFC64(entropy).random_raw(streams))
        rng = np.random.default_rng([seed, replication])
        residuals.append([_residual(gap, rng) for gap in gaps])
        variates.append(rng.random(uniforms))
    return np.array(counters), np.array(residuals), np.array(variates)


_cached_draw = lru_cache(_JOBS_KEPT)(_draw)


class Alignment(NamedTuple):
    """Where a system's streams and queues lie among those of another, whose draws they share."""

    stream_numbers: Ints
    queue_places: Ints


class Starts:
    """The random numbers that start `count` replications.

    `counters` has each stream's first counter, and `residuals` what is left of each queue's first
    gap. There is also a store of so many `uniforms`, which `uniform` hands out in turn.
    """

    def __init__(
        self,
        seed: int,
        replications: range,
        gaps: tuple[Time, ...],
        streams: int,
        uniforms: int,
        alignment: Alignment | None = None,
    ) -> None:
        self.count = len(replications)
        self._alignment = alignment
        if alignment:
            gaps = tuple(gaps[queue] for queue in np.argsort(alignment.queue_places))
            streams = int(alignment.stream_numbers.max()) + 1
        is_small = self.count * (streams + uniforms) <= _MOST_NUMBERS
        draw = _cached_draw if is_small else _draw
        counters, residuals, variates = draw(seed, replications, gaps, streams, uniforms)
        if alignment:
            counters = counters.take(alignment.stream_numbers, axis=1)
            residuals = residuals.take(alignment.queue_places, axis=1)
        self.counters = counters
        self.residuals = residuals
        self._unused = variates

    def uniform(self, size: int) -> Floats:
        """Return the next `size` uniform variates of each replication."""
        variates = self._unused[:, :size]
        self._unused = self._unused[:, size:]
        if self._alignment and size == len(self._alignment.queue_places):  # one for each queue
            return variates.take(self._alignment.queue_places, axis=1)
        return variates

    def copies(self, records: Records) -> Records:
        """Return a copy of the records for each replication."""
        return records[None].repeat(self.count, axis=0)
