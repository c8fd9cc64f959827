"""Bertsimas and Mourtzinou's heavy-traffic transform of FCFS waits, and its inversion.

Class i has the arrival rate a_i, gaps with the scv c_i^2 and the load r_i, and r is the total load.
X*_i is the transform of its residual service. With the paper's (20),

    f_i(z) = a_i (1 - z) - a_i (1 - z)^2 (c_i^2 - 1) / 2, and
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
    """Split the indices into runs that keep the working arrays small."""
    step = max(_TERMS_AT_A_TIME // terms_each, 1)
    return [indices[start : start + step] for start in range(0, len(indices), step)]


def by_class(values: Floats, like: Complexes) -> Floats:
    """Return one value for each class, on an axis in front of those of `like`."""
    further_axes = [1] * np.ndim(like)
    return values.reshape(-1, *further_axes)


class HeavyTraffic:
    """The waits of renewal classes that share one line. Arrays have a row for each class.

    Attributes
    ----------
    excess
        c_i^2 - 1, and zero for a class with no traffic.
    terms
        How many numbers the transform works on for each s.
    delay
        About the mean wait of those who must wait, which sets the scale of time.
    """

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._services = Services.of(classes)
        load = float(classes.loads.sum())
        self._load = load
        self.excess = np.where(classes.active, classes.arrival_scvs - 1, 0.0)
        self.terms = max(len(classes.names), self._services.size)
        residual_work = classes.residuals.sum()
        noise = residual_work + classes.loads @ (classes.services * self.excess) / 2
        # Regular arrivals can cancel all the noise, but the scale must stay above zero.
        self.delay = max(noise, residual_work / 2) / (load * (classes.servers - load))
        # For bursty arrivals the square root has a cut, which rules out times up to this.
        self._shortest = max(2 * (self.excess / np.maximum(classes.rates, TINY)).max(), 0.0)

    def _complements(self, s: Complexes) -> Complexes:
        """Return 1 - the transform of each class's service."""
        by_kind, _ = self._services.single(s)
        return by_kind[self._services.kind_of]

    def in_service(self, s: Complexes) -> Complexes:
        """Return r_i X*_i(s): the residual service's transform, times the chance of finding one."""
        return by_class(self._classes.rates, s) * self._complements(s) / s

    def transform(self, s: Complexes, sojourn: bool) -> Complexes:
        """Return W_i(s), or the transform of the sojourn, which is the wait and the service."""
        rates = np.where(self._classes.active, self._classes.rates, 1.0)
        radicals = np.sqrt(1 - 2 * by_class(self.excess / rates, s) * s)  # 2 k_i - 1
        in_service = self.in_service(s)
        class_terms = 1 - in_service * (radicals - 1) / 2  # E_i
        shared_term = (in_service / class_terms).sum(axis=0)  # D
        waits = (1 - self._load) / ((1 - shared_term) * class_terms)
        if sojourn:
            return np.asarray(waits * (1 - self._complements(s)))
        return np.asarray(waits)

    def _raw_tails(self, times: Floats, sojourn: bool) -> Floats:
        """Return the tails as the inversion gives them, and NaN at times that are too short."""

        def tail_transform(s: Complexes) -> Complexes:
            return (1 - self.transform(s, sojourn)) / s

        tails = np.full((len(self.excess), len(times)), math.nan)
        tails[:, times == math.inf] = 0.0
        invertible = np.flatnonzero((times > self._shortest) & (times < math.inf))
        stretch = _NEAR_THE_AXIS if self._shortest else 1
        nodes, _ = euler_rule(stretch=stretch)
        for block in blocks(invertible, len(nodes) * self.terms):
            tails[:, block] = invert(tail_transform, times[block], stretch)
        return tails

    def survival(self, times: Floats, sojourn: bool) -> Floats:
        """Return P(wait > time), or that of the sojourn; NaN where it comes to no probability."""
        tails = self._raw_tails(times, sojourn)
        is_probability = (np.abs(tails - 0.5) < 0.5 + ROUGH) & self._classes.active[:, None]
        return np.where(is_probability, np.clip(tails, 0, 1), math.nan)

    def _percentile(self, share: float, times: Floats, tail: Floats) -> float:
        """Return the time at which one class's tail last falls through 1 - share, or NaN."""
        above = np.flatnonzero(tail > 1 - share)
        if above.size == 0:
            # That share do not wait at all, unless short times are hidden or the tail is unsound.
            if self._shortest or tail.min() <= -ROUGH:
                return math.nan
            return 0.0
        last_above = above[-1]
        falls_for_good = last_above + 1 < len(times) and np.diff(tail[last_above:]).max() < ROUGH
        if not falls_for_good:
            return math.nan
        # A tail is nearly exponential, so its logarithm is nearly straight.
        crossing = slice(last_above, last_above + 2)
        logs = -np.log(np.maximum(tail[crossing], TINY))
        return float(np.interp(-math.log1p(-share), logs, times[crossing]))

    def percentiles(self, share: float) -> Floats:
        """Return the wait that this share do not exceed; NaN where the tail is not a true one."""
        times = self.delay * _TIME_GRID
        times = times[times > self._shortest]
        if len(times) == 0:
            return np.full(len(self.excess), math.nan)
        tails = self._raw_tails(times, sojourn=False)
        waits = [self._percentile(share, times, tail) for tail in tails]
        return np.where(self._classes.active, waits, math.nan)
