"""Distributions of a time: picked by mean and scv, or given as samples or by scipy.stats."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polopt.runtime.errors import ModelError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# A scipy law is tabulated on even quantiles, whose last few give way to ever rarer ones.
_EVEN_QUANTILES = 4096
_TAIL_FROM = 32
_TAIL_QUANTILES = 900
_RAREST = 1e-14
# A table that lacks more than this share of the second moment has lost it in the far tail.
_LOST_IN_THE_TAIL = 1e-3


def _with_moments(
    values: Floats, shares: Floats, mean: float, variance: float, highest: float
) -> tuple[Floats, Floats]:
    """Give a table the law's two moments: what its far tail lacks goes into one more point, and
    the small remainder into a linear tilt of the shares, which leaves the values as they are."""
    square = variance + mean**2
    lacking = square - float(shares @ values**2)
    if lacking > _LOST_IN_THE_TAIL * square:
        far = min(max(math.sqrt(lacking / _RAREST), float(values.max())), highest, 1e15)
        values = np.append(values, far)
        shares = np.append(shares, lacking / far**2)
    if not variance > 0:
        return values, shares
    scaled = values / mean
    # The third function levels off, so that the tilt stays small at the far points.
    functions = np.array(
        [scaled**0, scaled / (1 + scaled), scaled**2 / (square / mean**2 + scaled**2)]
    )
    powers = np.array([scaled**0, scaled, scaled**2 * mean**2 / square])
    tilt = np.linalg.lstsq((powers * shares) @ functions.T, 1 - powers @ shares, rcond=None)[0]
    return values, shares * np.maximum(1 + tilt @ functions, 0)


@dataclass(frozen=True)
class Time:
    """A non-negative random time.

    Without `values` the scv picks the family: 0 constant, below 1 gamma, 1 exponential, above 1
    two-phase hyperexponential with balanced means. With them it is that discrete distribution.
    """

    mean: float
    scv: float = 1.0
    _points: bytes = field(default=b"", repr=False)
    # The two ends of a law that `values` only tabulates.
    support: tuple[float, float] | None = field(default=None, compare=False)

    @classmethod
    def discrete(cls, values: Any, weights: Any = None) -> Time:
        """The distribution that draws from `values`, in proportion to `weights`."""
        try:
            values = np.asarray(values, dtype=float)
            weights = np.ones(values.shape) if weights is None else np.asarray(weights, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise ModelError("samples must be numbers") from None
        if values.ndim != 1 or values.size == 0 or weights.shape != values.shape:
            raise ModelError("samples must be one non-empty list, with one weight each if weighted")
        for name, numbers in (("samples", values), ("weights", weights)):
            bad = ~((numbers >= 0) & (numbers <= 1e15))
            if bad.any():
                raise ModelError(f"{name} must lie between 0 and 1e15, got {numbers[bad][0]:g}")
        if weights.sum() == 0:
            raise ModelError("weights must not all be 0")
        values, place = np.unique(values[weights > 0], return_inverse=True)
        weights = np.bincount(place, weights[weights > 0])
        mean = float(np.average(values, weights=weights))
        variance = float(np.average((values - mean) ** 2, weights=weights))
        scv = variance / mean**2 if values.size > 1 else 0.0
        return cls(mean, scv, np.concatenate([values, weights]).tobytes())

    @classmethod
    def from_scipy(cls, law: Any) -> Time:
        """Tabulate a scipy.stats distribution on quantiles that crowd into its tail.

        The table has the law's mean and variance, however heavy the tail.
        """
        is_frozen = hasattr(law, "isf")  # scipy's newer random variables have other names
        mean = float(law.mean())
        variance = float(law.var() if is_frozen else law.variance())
        lowest, highest = map(float, law.support())
        if lowest < 0:
            raise ModelError("the distribution allows negative times; truncate it at 0")
        if not math.isfinite(variance):
            raise ModelError("the distribution needs a finite variance, or mean waits are infinite")
        even = np.arange(_EVEN_QUANTILES, _TAIL_FROM, -1) / _EVEN_QUANTILES
        tail = np.geomspace(_TAIL_FROM / _EVEN_QUANTILES, _RAREST, _TAIL_QUANTILES)
        edges = np.concatenate([even, tail])
        values = (law.isf if is_frozen else law.iccdf)((edges[:-1] + edges[1:]) / 2)
        usable = np.isfinite(values)
        values = values[usable]
        shares = -np.diff(edges)[usable]
        table = cls.discrete(*_with_moments(values, shares / shares.sum(), mean, variance, highest))
        return table.within((min(lowest, table.values[0]), max(highest, table.values[-1])))

    def within(self, support: Any) -> Time:
        """This table, standing for a law that reaches from one end of `support` to the other."""
        try:
            lowest, highest = map(float, support)
        except (TypeError, ValueError):
            raise ModelError("support is the shortest and the longest time, as [0, inf]") from None
        if not 0 <= lowest <= self.values[0] <= self.values[-1] <= highest:
            raise ModelError("support must hold all the values, and begin at 0 or above")
        return replace(self, support=(lowest, highest))

    @property
    def values(self) -> Floats:
        """The points of a discrete time, ascending; empty for the other families."""
        return np.frombuffer(self._points)[: len(self._points) // 16]

    @property
    def weights(self) -> Floats:
        """The relative weight of each of `values`."""
        return np.frombuffer(self._points)[len(self._points) // 16 :]

    @property
    def is_discrete(self) -> bool:
        return bool(self._points)

    @property
    def longest(self) -> float:
        """The most that it can be: infinite unless it is constant or drawn from samples."""
        if self.is_discrete:
            return float((self.support or self.values)[-1])
        return self.mean if self.scv == 0 or self.mean == 0 else math.inf

    @property
    def shortest(self) -> float:
        """The least that it can be."""
        if self.is_discrete:
            return float((self.support or self.values)[0])
        return self.mean if self.scv == 0 else 0.0

    @property
    def second_moment(self) -> float:
        return (1 + self.scv) * self.mean**2

    def unseen_share(self, draws: float) -> float:
        """The share of the second moment in the longest values, which so many draws would miss."""
        if not self.is_discrete or self.scv == 0:
            return 0.0
        shares = self.weights / self.weights.sum()
        missed = np.cumsum(shares[::-1])[::-1] * draws < 1
        return float(shares[missed] @ self.values[missed] ** 2 / self.second_moment)

    @property
    def fast_share(self) -> float:
        """p of the hyperexponential, whose phases have means m / (2 p) and m / (2 (1 - p))."""
        return (1 + math.sqrt((self.scv - 1) / (self.scv + 1))) / 2

    def scaled(self, factor: float) -> Time:
        """The same shape, `factor` times as long."""
        if self.is_discrete:
            stretched = Time.discrete(self.values * factor, self.weights)
            return (
                stretched.within(np.multiply(self.support, factor)) if self.support else stretched
            )
        return Time(self.mean * factor, self.scv)

    def grid(self, size: int) -> tuple[Floats, Floats]:
        """Points and probabilities that stand in for the distribution in an expectation."""
        if self.is_discrete:
            shares = self.weights / self.weights.sum()
            if len(shares) <= size:
                return self.values, shares
        middles = (np.arange(size) + 0.5) / size
        even = np.full(size, 1 / size)
        if self.is_discrete:
            return self.values[np.searchsorted(np.cumsum(shares), middles)], even
        if self.scv == 0:
            return np.array([self.mean]), np.ones(1)
        if self.scv <= 1:
            from scipy.special import gammaincinv

            return gammaincinv(1 / self.scv, middles) * self.mean * self.scv, even
        phases = np.array([self.fast_share, 1 - self.fast_share])
        points = np.outer(self.mean / (2 * phases), -np.log1p(-middles))
        return points.ravel(), np.outer(phases, even).ravel()

    def transform_complement(self, s: Any) -> Any:
        """1 - E[exp(-s T)] for real or complex s, without cancellation near s = 0."""
        s = np.asarray(s)
        if self.is_discrete:
            terms = -np.expm1(-s[..., None] * self.values)
            return terms @ self.weights / self.weights.sum()
        x = s * self.mean
        if self.scv == 0:
            return -np.expm1(-x)
        if self.scv <= 1:
            return -np.expm1(-np.log1p(x * self.scv) / self.scv)
        p = self.fast_share
        return p * x / (2 * p + x) + (1 - p) * x / (2 * (1 - p) + x)


def as_time(value: float | Time, scv: float) -> Time:
    """The distribution that a time key and its scv key describe together."""
    return value if isinstance(value, Time) else Time(value, scv)
