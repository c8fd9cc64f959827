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

_EVEN_QUANTILES = 4096


@dataclass(frozen=True)
class Time:
    """A non-negative random time.

    Without `values` the scv picks the family: 0 constant, below 1 gamma, 1 exponential, above 1
    two-phase hyperexponential with balanced means. With them it is that discrete distribution.
    """

    mean: float
    scv: float = 1.0
    _points: bytes = field(default=b"", repr=False)
    unbounded: bool = field(default=False, compare=False)  # a table of a law with no upper end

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
    def from_scipy(cls, frozen: Any) -> Time:
        """Tabulate a frozen scipy.stats distribution on quantiles that crowd into its tail."""
        mean, variance = float(frozen.mean()), float(frozen.var())
        if frozen.support()[0] < 0:
            raise ModelError("the distribution allows negative times; truncate it at 0")
        if not math.isfinite(variance):
            raise ModelError("the distribution needs a finite variance, or mean waits are infinite")
        even = np.arange(_EVEN_QUANTILES, 32, -1) / _EVEN_QUANTILES
        tails = np.concatenate([even, np.geomspace(32 / _EVEN_QUANTILES, 1e-14, 900)])
        values = frozen.isf((tails[:-1] + tails[1:]) / 2)
        table = cls.discrete(values, -np.diff(tails))
        if not math.isclose(table.second_moment, variance + mean**2, rel_tol=0.01):
            raise ModelError("the distribution's tail is too heavy to tabulate; truncate it")
        table = table.scaled(mean / table.mean) if mean > 0 else table
        return replace(table, unbounded=bool(frozen.support()[1] == math.inf))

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
        if self.is_discrete and not self.unbounded:
            return float(self.values[-1])
        return self.mean if self.scv == 0 or self.mean == 0 else math.inf

    @property
    def second_moment(self) -> float:
        return (1 + self.scv) * self.mean**2

    @property
    def fast_share(self) -> float:
        """p of the hyperexponential, whose phases have means m / (2 p) and m / (2 (1 - p))."""
        return (1 + math.sqrt((self.scv - 1) / (self.scv + 1))) / 2

    def scaled(self, factor: float) -> Time:
        """The same shape, `factor` times as long."""
        if self.is_discrete:
            stretched = Time.discrete(self.values * factor, self.weights)
            return replace(stretched, unbounded=self.unbounded)
        return Time(self.mean * factor, self.scv)

    def grid(self, size: int) -> tuple[Floats, Floats]:
        """Points and probabilities that stand in for the distribution in an expectation."""
        if self.is_discrete:
            shares = self.weights / self.weights.sum()
            if len(shares) <= size:
                return self.values, shares
        middles, even = (np.arange(size) + 0.5) / size, np.full(size, 1 / size)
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
