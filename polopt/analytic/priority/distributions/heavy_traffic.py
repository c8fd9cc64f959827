"""Bertsimas and Mourtzinou's heavy-traffic transform of FCFS waits, and its inversion.

With f_i(z) = a_i (1 - z) - a_i (1 - z)^2 (c_i^2 - 1) / 2 from (20), X*_i the transform of the
residual service, and

    k_i(s) = s / (a_i (1 - f_i^-1(s))) = (1 + sqrt(1 - 2 (c_i^2 - 1) s / a_i)) / 2,

Theorem 6 gives the transform of class i's wait, which is exact for Poisson arrivals:

    W_i(s) = (1 - r) / ((1 - D(s)) E_i(s)),     E_i = 1 - r_i X*_i (k_i - 1),
    D = sum of r_j X*_j / E_j.
"""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.laplace import Complexes, euler_rule, invert
from polopt.analytic.priority.common import TINY
from polopt.analytic.priority.distributions.services import Services
from polopt.arrays.classes import Classes
from polopt.arrays.times import Floats, Ints

ROUGH = 1e-3  # how far the transform may stray from being a distribution's
_TERMS_AT_A_TIME = 2**18  # keeps the working arrays to some tens of megabytes
_TIME_GRID = np.geomspace(1e-3, 100, 400)  # in mean delays, on which percentiles are read
_NEAR_THE_AXIS = 16  # the stretch of an inversion that must pass a bursty class's branch cut


def blocks(indices: Ints, terms_each: int) -> list[Ints]:
    """The indices in runs that keep the working arrays small."""
    step = max(_TERMS_AT_A_TIME // terms_each, 1)
    return [indices[start : start + step] for start in range(0, len(indices), step)]


def by_class(values: Floats, like: Complexes) -> Floats:
    """One value for each class, on an axis in front of those of `like`."""
    return values.reshape(-1, *[1] * np.ndim(like))


class HeavyTraffic:
    """The waits of renewal classes that share one line. Arrays have a row for each class."""

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._services = Services.of(classes)
        self._load = load = float(classes.loads.sum())
        self.excess = np.where(classes.active, classes.arrival_scvs - 1, 0.0)
        self.terms = max(len(classes.names), self._services.size)
        noise = classes.residuals.sum() + classes.loads @ (classes.services * self.excess) / 2
        self.delay = max(noise, classes.residuals.sum() / 2) / (load * (classes.servers - load))
        # For bursty arrivals the square root has a cut, which rules out times up to this.
        self._shortest = max(2 * (self.excess / np.maximum(classes.rates, TINY)).max(), 0.0)

    def _complements(self, s: Complexes) -> Complexes:
        return self._services.single(s)[0][self._services.kind_of]

    def in_service(self, s: Complexes) -> Complexes:
        """r_i X*_i(s)."""
        return by_class(self._classes.rates, s) * self._complements(s) / s

    def transform(self, s: Complexes, sojourn: bool) -> Complexes:
        """W_i(s), or with the service's transform that of the sojourn."""
        rates = np.where(self._classes.active, self._classes.rates, 1.0)
        roots = np.sqrt(1 - 2 * by_class(self.excess / rates, s) * s)
        in_service = self.in_service(s)
        own = 1 - in_service * (roots - 1) / 2
        waits = (1 - self._load) / ((1 - (in_service / own).sum(axis=0)) * own)
        return np.asarray(waits * (1 - self._complements(s)) if sojourn else waits)

    def _inverted(self, times: Floats, sojourn: bool) -> Floats:
        def tail(s: Complexes) -> Complexes:
            return (1 - self.transform(s, sojourn)) / s

        shares = np.tile(np.where(times == math.inf, 0.0, math.nan), (len(self.excess), 1))
        clear = np.flatnonzero((times > self._shortest) & (times < math.inf))
        stretch = _NEAR_THE_AXIS if self._shortest else 1
        for at in blocks(clear, len(euler_rule(stretch=stretch)[0]) * self.terms):
            shares[:, at] = invert(tail, times[at], stretch)
        return shares

    def survival(self, times: Floats, sojourn: bool) -> Floats:
        """P(T > time); NaN where the transform gives no probability."""
        shares = self._inverted(times, sojourn)
        is_share = (np.abs(shares - 0.5) < 0.5 + ROUGH) & self._classes.active[:, None]
        return np.where(is_share, np.clip(shares, 0, 1), math.nan)

    def percentiles(self, share: float) -> Floats:
        """The wait that this share do not exceed; NaN where the tail is not a distribution's."""
        times = self.delay * _TIME_GRID
        times = times[times > self._shortest]
        found = np.full(len(self.excess), math.nan)
        for index, tail in enumerate(self._inverted(times, False) if len(times) else ()):
            above = np.flatnonzero(tail > 1 - share)
            if above.size == 0:
                found[index] = math.nan if self._shortest or tail.min() <= -ROUGH else 0.0
            elif above[-1] + 1 < len(times) and np.diff(tail[above[-1] :]).max() < ROUGH:
                pair = slice(above[-1], above[-1] + 2)
                logs = -np.log(np.maximum(tail[pair], TINY))
                found[index] = np.interp(-math.log1p(-share), logs, times[pair])
        return np.where(self._classes.active, found, math.nan)
