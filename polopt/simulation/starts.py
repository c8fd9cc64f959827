"""The random numbers from which replications start: a row for each replication.

They depend on the seed and on the laws of the arrivals, and on no setting. So a search, which
starts the same replications for each of its designs, draws them once.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from polopt.arrays.ring import Records
from polopt.arrays.times import Floats, Time

# The draws of so many jobs are kept, unless one has more numbers than this.
_JOBS_KEPT = 256
_MOST_NUMBERS = 10_000


def _residual(time: Time, rng: np.random.Generator) -> float:
    """What a random instant leaves of a gap of unit mean: a uniform part of a length-biased one."""
    if time.scv < 1e-20:
        covering = 1.0
    elif time.is_discrete:
        mass = np.cumsum(time.values * time.weights)
        covering = time.values[np.searchsorted(mass, rng.random() * mass[-1])] / time.mean
    elif time.scv <= 1:
        covering = rng.gamma(1 / time.scv + 1, time.scv)
    else:
        share = time.fast_share if rng.random() < 0.5 else 1 - time.fast_share
        covering = rng.gamma(2, 1 / (2 * share))
    return float(covering * rng.random())


def _drawn(
    seed: int, replications: range, gaps: tuple[Time, ...], streams: int, uniforms: int
) -> tuple[Records, Floats, Floats]:
    counters = []
    residuals = []
    shares = []
    for replication in replications:
        entropy = np.random.SeedSequence(seed, spawn_key=(replication,))
        counters.append(np.random.SFC64(entropy).random_raw(streams))
        rng = np.random.default_rng([seed, replication])
        residuals.append([_residual(gap, rng) for gap in gaps])
        shares.append(rng.random(uniforms))
    return np.array(counters), np.array(residuals), np.array(shares)


_kept = lru_cache(_JOBS_KEPT)(_drawn)


class Starts:
    """Each stream's first counter, what is left of each queue's first gap, and uniform variates."""

    def __init__(
        self, seed: int, replications: range, gaps: tuple[Time, ...], streams: int, uniforms: int
    ) -> None:
        self.count = len(replications)
        draw = _kept if self.count * (streams + uniforms) <= _MOST_NUMBERS else _drawn
        self.counters, self.residuals, self._left = draw(
            seed, replications, gaps, streams, uniforms
        )

    def uniform(self, size: int) -> Floats:
        """The next so many of each replication's."""
        variates = self._left[:, :size]
        self._left = self._left[:, size:]
        return variates

    def copies(self, records: Records) -> Records:
        """One for each replication."""
        return records[None].repeat(self.count, axis=0)
