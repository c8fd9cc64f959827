"""Distributions of a time: picked by mean and scv, or given as samples or by scipy.stats."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
# The largest sample or weight.
_LARGEST = 1e15


def _with_moments(
    values: Floats, shares: Floats, mean: float, variance: float, highest: float
) -> tuple[Floats, Floats]:
    """Return a table's values and shares, adjusted to have its law's mean and variance.

    What its far tail lacks goes into one more point, no higher than `highest`. The small remainder
    goes into a linear tilt of the shares, which leaves the values as they are.
    """
    second_moment = variance + mean**2
    lacking = second_moment - float(shares @ values**2)
    if lacking > _LOST_IN_THE_TAIL * second_moment:
        far_point = max(math.sqrt(lacking / _RAREST), float(values.max()))
        far_point = min(far_point, highest, _LARGEST)
        values = np.append(values, far_point)
        shares = np.append(shares, lacking / far_point**2)
    if not variance > 0:
        return values, shares

    # Each share is multiplied by 1 + a mix of three functions of its value. They level off, so
    # that the tilt stays small at the far points.
    scaled = values / mean
    ones = np.ones(len(scaled))
    functions = np.array(
        [ones, scaled / (1 + scaled), scaled**2 / (second_moment / mean**2 + scaled**2)]
    )
    # The mix is the one under which the moments 0, 1 and 2, each over the law's, all come to 1.
    powers = np.array([ones, scaled, scaled**2 * mean**2 / second_moment])
    effects = (powers * shares) @ functions.T
    tilt = np.linalg.lstsq(effects, 1 - powers @ shares, rcond=None)[0]
    return values, shares * np.maximum(1 + tilt @ functions, 0)


def _checked_samples(values: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    """Return a user's samples and weights as arrays, or raise a `ModelError` that says why not."""
    try:
        values = np.asarray(values, dtype=float)
        weights = np.ones(values.shape) if weights is None else np.asarray(weights, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError("samples must be numbers") from None
    if values.ndim != 1 or values.size == 0 or weights.shape != values.shape:
        raise ModelError("samples must be one non-empty list, with one weight each if weighted")
    for name, numbers in (("samples", values), ("weights", weights)):
        is_bad = ~((numbers >= 0) & (numbers <= _LARGEST))  # so NaN is bad too
        if is_bad.any():
            raise ModelError(f"{name} must lie between 0 and 1e15, got {numbers[is_bad][0]:g}")
    if weights.sum() == 0:
        raise ModelError("weights must not all be 0")
    return values, weights


@dataclass(frozen=True)
class Time:
    """A non-negative random time.

    Without `values` the scv picks the family: 0 constant, below 1 gamma, 1 exponential, above 1
    two-phase hyperexponential with balanced means. With them it is that discrete distribution.
    """

    mean: float
    scv: float = 1.0
    # The values and then the weights, 8 bytes each. As bytes they can be compared and hashed.
    _points: bytes = field(default=b"", repr=False)
    # The two ends of a law that `values` only tabulates.
    support: tuple[float, float] | None = field(default=None, compare=False)

    @classmethod
    def discrete(cls, values: ArrayLike, weights: ArrayLike | None = None) -> Time:
        """Return the distribution that draws from `values`, in proportion to `weights`."""
        values, weights = _checked_samples(values, weights)
        is_drawn = weights > 0
        points, places = np.unique(values[is_drawn], return_inverse=True)
        point_weights = np.bincount(places, weights[is_drawn])
        mean = float(np.average(points, weights=point_weights))
        variance = float(np.average((points - mean) ** 2, weights=point_weights))
        scv = variance / mean**2 if points.size > 1 else 0.0
        return cls(mean, scv, np.concatenate([points, point_weights]).tobytes())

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

        # The edges are chances of a longer time. Each stretch between two is taken at its middle.
        even = np.arange(_EVEN_QUANTILES, _TAIL_FROM, -1) / _EVEN_QUANTILES
        tail = np.geomspace(_TAIL_FROM / _EVEN_QUANTILES, _RAREST, _TAIL_QUANTILES)
        edges = np.concatenate([even, tail])
        inverse_survival = law.isf if is_frozen else law.iccdf
        values = inverse_survival((edges[:-1] + edges[1:]) / 2)
        usable = np.isfinite(values)
        values = values[usable]
        shares = -np.diff(edges)[usable]
        values, shares = _with_moments(values, shares / shares.sum(), mean, variance, highest)
        table = cls.discrete(values, shares)
        return table.within((min(lowest, table.values[0]), max(highest, table.values[-1])))

    def within(self, support: Any) -> Time:
        """Return this table, standing for a law with these shortest and longest times."""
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
            span = self.support or self.values
            return float(span[-1])
        return self.mean if self.scv == 0 or self.mean == 0 else math.inf

    @property
    def shortest(self) -> float:
        """The least that it can be."""
        if self.is_discrete:
            span = self.support or self.values
            return float(span[0])
        return self.mean if self.scv == 0 else 0.0

    @property
    def second_moment(self) -> float:
        return (1 + self.scv) * self.mean**2

    def unseen_share(self, draws: float) -> float:
        """Return the second moment's share in the longest values, which so many draws miss."""
        if not self.is_discrete or self.scv == 0:
            return 0.0
        shares = self.weights / self.weights.sum()
        tail_chances = np.cumsum(shares[::-1])[::-1]
        missed = tail_chances * draws < 1
        return float(shares[missed] @ self.values[missed] ** 2 / self.second_moment)

    @property
    def fast_share(self) -> float:
        """The hyperexponential's p: its phases have means m / (2 p) and m / (2 (1 - p))."""
        return (1 + math.sqrt((self.scv - 1) / (self.scv + 1))) / 2

    def scaled(self, factor: float) -> Time:
        """Return the same shape, `factor` times as long."""
        if not self.is_discrete:
            return Time(self.mean * factor, self.scv)
        stretched = Time.discrete(self.values * factor, self.weights)
        if self.support:
            return stretched.within(np.multiply(self.support, factor))
        return stretched

    def grid(self, size: int) -> tuple[Floats, Floats]:
        """Return points and probabilities that stand in for the distribution in an expectation.

        The points are `size` even quantiles, or fewer if it has fewer values. A hyperexponential
        has that many for each phase.
        """
        quantiles = (np.arange(size) + 0.5) / size
        even_shares = np.full(size, 1 / size)
        if self.is_discrete:
            shares = self.weights / self.weights.sum()
            if len(shares) <= size:
                return self.values, shares
            return self.values[np.searchsorted(np.cumsum(shares), quantiles)], even_shares
        if self.scv == 0:
            return np.array([self.mean]), np.ones(1)
        if self.scv <= 1:
            from scipy.special import gammaincinv

            return gammaincinv(1 / self.scv, quantiles) * self.mean * self.scv, even_shares
        phase_shares = np.array([self.fast_share, 1 - self.fast_share])
        points = np.outer(self.mean / (2 * phase_shares), -np.log1p(-quantiles))
        return points.ravel(), np.outer(phase_shares, even_shares).ravel()

    def transform_complement(self, s: Any) -> Any:
        """Return 1 - E[exp(-s T)] for real or complex s, without cancellation near s = 0."""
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
    """Return the distribution that a time key and its scv key describe together."""
    return value if isinstance(value, Time) else Time(value, scv)
