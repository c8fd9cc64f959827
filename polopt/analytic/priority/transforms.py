"""The distributions of waits and queue lengths, by Bertsimas and Mourtzinou's laws.

With Poisson events the waits' transforms are the exact ones of `tails.py`. With renewal arrivals
they are the paper's, for FCFS in heavy traffic. Theorems 4 and 5 turn waits into queue lengths,
exactly for Poisson arrivals, through f_i(z) = a_i (1 - z) - a_i (1 - z)^2 (c_i^2 - 1) / 2 of (20).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.laplace import Complexes
from polopt.analytic.priority import servers, tails
from polopt.analytic.priority.common import first_come_first_served, preempts
from polopt.analytic.priority.distributions.heavy_traffic import (
    ROUGH,
    HeavyTraffic,
    blocks,
    by_class,
)
from polopt.analytic.priority.distributions.renewal_laws import generating_function, laws_of
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality, Result
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError, unknown
from polopt.system.priority import PrioritySystem

_NOT_A_LAW = (
    "the heavy-traffic transform is not that of a distribution here: the traffic is too light "
    "or too bursty for it"
)
_NEAR_ZERO = 1e-100  # stands for s = 0, where the transforms are 0 / 0
_HIGHEST_SHARE = 0.9999  # beyond it an inversion's own error would show in a percentile
_MOST_TERMS = 2**24  # of a distribution of lengths: a few seconds, and under a gigabyte
_FEWEST_LENGTHS = 32  # the first try, which doubles until it holds the tail
_UNSEEN = 1e-9  # the mass that may lie in the far half of a distribution of lengths


_NEAR_REAL = 1e-9  # a smaller imaginary part, relatively, is rounding


class DistributionalLaws:
    """The distributions of waits, sojourns and queue lengths of priority classes.

    With Poisson events it covers FCFS, strict orders with or without preemption, mixes and
    accumulating priority. With renewal arrivals it covers FCFS on one server, in heavy traffic.
    Arrays have a row for each class, in file order.

    Parameters
    ----------
    model
        A priority model with a load below 1 a server, and no gated group, timer or window.

    Attributes
    ----------
    quality
        `exact`, or `approximate` with renewal arrivals and with several servers that do not share
        one exponential service.

    Examples
    --------
    >>> queues = [{"rate": 0.3, "service": 1}, {"rate": 0.5, "service": 1}]
    >>> laws = polopt.DistributionalLaws(polopt.PrioritySystem(queues=queues))
    >>> laws.wait_percentiles(0.95).round(2)
    array([ 3.96, 20.91])
    """

    def __init__(self, model: PrioritySystem | Classes) -> None:
        if not isinstance(model, PrioritySystem | Classes):
            raise ModelError("the distributional laws need a priority model")
        classes = model if isinstance(model, Classes) else model.to_arrays()
        self._classes = classes
        self._load = float(classes.loads.sum())
        self._is_plain_fcfs = not (
            first_come_first_served(classes) or set(classes.features()) - {"renewal arrivals"}
        )
        if not self._is_plain_fcfs and (objection := tails.objection(classes)):
            other = 'Poisson arrivals, or else policy = "fcfs" with single arrivals and one server'
            assumed = other if classes.renewal.any() else objection
            raise ModelError(f"the distributional laws assume {assumed}")
        if not 0 < self._load < classes.servers:
            raise ModelError(
                f"the distributional laws assume a load above 0 and below {classes.servers}"
            )
        self._tails = tails.Tails(classes) if tails.covers(classes) else None
        self.quality: Quality = (
            "exact" if self._tails and servers.is_exact(classes) else "approximate"
        )
        self._fcfs = HeavyTraffic(classes)
        self._excess = self._fcfs.excess

    def _transform(self, s: ArrayLike, sojourn: bool, rows: list[int] | None = None) -> Complexes:
        at = np.where(np.asarray(s) == 0, _NEAR_ZERO, s) + 0j
        indices = np.arange(len(self._excess))[rows or slice(None)]
        if self._tails and not self._is_plain_fcfs:
            if (at.real < 0).any():
                raise ModelError("s must not have a negative real part under this policy")
            each = np.tile(at.ravel(), (len(indices), 1))
            values = self._tails.transform(indices, np.full(len(indices), sojourn), each)
            return values.reshape(len(indices), *np.shape(at))
        return np.asarray(self._fcfs.transform(at, sojourn)[indices])

    def _checked_transform(self, s: ArrayLike, sojourn: bool) -> Complexes:
        """A distribution's transform is real on the real axis, which (31) is only near 0."""
        values = self._transform(s, sojourn)
        real = np.isreal(s)
        if (real & (np.abs(values.imag) > _NEAR_REAL * np.abs(values))).any():
            raise ModelError(
                "the heavy-traffic transform is real only while s is below rate / "
                "(2 (arrival_scv - 1)) for every bursty class; simulate for the rest"
            )
        return values

    def wait_transform(self, s: ArrayLike) -> Complexes:
        """E[exp(-s W)] for each class's wait; (31) for renewal arrivals.

        Parameters
        ----------
        s
            A real or complex number, or an array of them.
        """
        return self._checked_transform(s, sojourn=False)

    def sojourn_transform(self, s: ArrayLike) -> Complexes:
        """E[exp(-s S)] for each class's wait plus service, or a batch's completion.

        Parameters
        ----------
        s
            A real or complex number, or an array of them.
        """
        return self._checked_transform(s, sojourn=True)

    def survival(self, times: ArrayLike, *, completion: bool = False) -> Floats:
        """The share of each class whose wait exceeds each time; NaN where the transform fails.

        Parameters
        ----------
        times
            A time, or a list of them.
        completion
            Whether to count the service too: the time from an event to its completion.
        """
        at = np.asarray(times, dtype=float)
        if at.ndim > 1 or not (at >= 0).all():
            raise ModelError("give one time or a list of times, none below 0")
        if self._tails:
            self._check_size(at.size)
            return tails.survival(self._classes, at, completion).reshape(-1, *at.shape)
        return self._fcfs.survival(at.ravel(), completion).reshape(-1, *at.shape)

    def _check_size(self, passes: float) -> None:
        if not tails.is_quick(self._classes, passes, seconds=600):
            raise ModelError("that would take too long: the model has too many distinct classes")

    def wait_percentiles(self, share: float) -> Floats:
        """The wait that a share of each class does not exceed; NaN where the transform fails.

        Parameters
        ----------
        share
            Above 0 and up to 0.9999; 0.95 gives the 95th percentile.
        """
        if not 0 < share <= _HIGHEST_SHARE:
            raise ModelError(f"a percentile's share lies above 0 and up to 0.9999, got {share}")
        if self._tails:
            self._check_size(tails.PERCENTILE_PASSES)
            return self._tails.percentiles([share])[:, 0]
        return self._fcfs.percentiles(share)

    def _check_overtaking(self, counted: int, in_system: bool, theorem: int) -> None:
        """The laws need those counted to leave in their order of arrival, one by one."""
        classes = self._classes
        if "batches" in classes.features():
            raise ModelError("the laws of queue lengths assume single arrivals, not batches")
        if theorem == 5 and not self._is_plain_fcfs:
            raise ModelError('theorem 5 assumes policy = "fcfs" and one server')
        if counted > 1 and first_come_first_served(classes):
            raise ModelError('the joint law of several classes assumes policy = "fcfs"')
        if in_system and classes.servers > 1:
            raise ModelError("with several servers there is a law only for the number waiting")
        if preempts(classes) and not in_system:
            raise ModelError("under preemption there is a law only for the number `in_system`")

    def joint_transform(
        self, z: ArrayLike, *, in_system: bool = False, theorem: int = 4
    ) -> Complexes:
        """The generating function E[prod z_i^Q_i] of the numbers waiting.

        Parameters
        ----------
        z
            A number, or an array, for each class. Under a policy other than FCFS, all but one
            class must have z = 1.
        in_system
            Whether to count those in service too.
        theorem
            4 gives (18), (19) and (33). 5 gives (23) and (24), for FCFS on one server.
        """
        points = np.asarray(z, dtype=complex)
        if theorem not in (4, 5) or points.shape[:1] != self._excess.shape:
            raise ModelError("give one z for each class, and theorem 4 or 5")
        rows = np.flatnonzero((points != 1).reshape(len(points), -1).any(axis=1)).tolist() or [0]
        self._check_overtaking(len(rows), in_system, theorem)
        thinning = 1 - by_class(self._excess, points[0]) * (1 - points) / 2
        exponents = by_class(self._classes.rates, points[0]) * (1 - points) * thinning
        vanishes = exponents.sum(axis=0) == 0
        s = np.where(vanishes, _NEAR_ZERO, exponents.sum(axis=0))
        if theorem == 5:
            terms = self._fcfs.in_service(s) * thinning * self.wait_transform(s)
            return np.asarray(1 - self._load + (terms * (points if in_system else 1)).sum(axis=0))
        stays = self._transform(s, in_system, rows)
        return np.where(vanishes, 1.0, (exponents[rows] * stays).sum(axis=0) / s)

    def _lengths(self, rows: list[int], sizes: list[int], in_system: bool, after: bool) -> Floats:
        """The probabilities, with all beyond these sizes wrapped round."""
        count = math.prod(sizes)
        size = len(self._excess)
        if count * max(size, self._fcfs.terms // 4) > _MOST_TERMS:
            raise ModelError("that distribution has too many terms; name fewer classes")
        circles = np.exp(2j * np.pi * np.indices(sizes).reshape(len(sizes), -1).T / sizes).T
        values = []
        for at in blocks(np.arange(count), self._fcfs.terms):
            z = np.ones((size, len(at)), dtype=complex)
            z[rows or slice(None)] = circles[:, at]
            seen = 1 - self._excess[rows[0]] * (1 - circles[0, at]) / 2 if after else 1
            values.append(self.joint_transform(z, in_system=in_system) * seen)
        return np.asarray(np.fft.fftn(np.concatenate(values).reshape(sizes)).real / count)

    def length_distribution(
        self, *names: str, in_system: bool = False, at_departures: bool = False
    ) -> Floats:
        """The probabilities that 0, 1, 2 and so on are waiting.

        Parameters
        ----------
        *names
            Classes, each of which gets an axis of their joint distribution. With none it is the
            distribution of the total. A policy other than FCFS has a law for one class at a time.
        in_system
            Whether to count those in service too.
        at_departures
            Whether to give one class's length as its own departures leave it, by (16) and (17).
        """
        known = self._classes.names
        for name in set(names) - set(known):
            raise ModelError(unknown("queue", name, known))
        if len(set(names)) < len(names) or (at_departures and len(names) != 1):
            raise ModelError("name classes of the model once each; at departures, exactly one")
        rows = [known.index(name) for name in names]
        rates = self._classes.rates[rows] if rows else [self._classes.rates.sum()]
        sizes = [
            2 ** math.ceil(math.log2(_FEWEST_LENGTHS + rate * self._fcfs.delay)) for rate in rates
        ]
        while True:
            law = self._lengths(rows, sizes, in_system, at_departures)
            # The last quarter is left out: a transform that is not quite a law's spills into it.
            far = [
                np.abs(law.take(range(size // 2, 3 * size // 4), axis)).sum()
                for axis, size in enumerate(sizes)
            ]
            if max(far) <= _UNSEEN:
                break
            if not np.isfinite(far).all() or law[law < 0].sum() < -ROUGH:
                raise ModelError(_NOT_A_LAW)
            sizes = [
                size * (1 + int(mass > _UNSEEN)) for size, mass in zip(sizes, far, strict=True)
            ]
        if not law[law < 0].sum() > -ROUGH:
            raise ModelError(_NOT_A_LAW)
        return np.asarray(np.maximum(law, 0.0))

    def transform_from_waits(
        self,
        z: ArrayLike,
        waits: Result | Sequence[ArrayLike],
        *,
        theorem: int = 2,
        in_system: bool = False,
        at_departures: bool = False,
    ) -> float:
        """E[prod z_i^Q_i] from observed waits, by the laws as they stand before heavy traffic.

        This is a check on simulated or measured queue lengths at any load; z = 0 gives the chance
        of an empty queue. Theorem 1 is exact. Theorems 2 and 5 are exact for one class or Poisson
        arrivals. Otherwise they take a wait as independent of the other streams' later arrivals,
        which it is not quite: Theorem 2 is off by 0.035 at an scv of 4, and by 0.054 at 10.

        Parameters
        ----------
        z
            A real number from 0 to 1 for each class. Theorem 1 needs z = 1 for all but one.
        waits
            What `simulate(model, histogram=True)` gives, or a list of waits for each class.
        theorem
            1 gives (3) to (6), 2 gives (7) and (8), and 5 gives (21) and (22).
        in_system
            Whether to count those in service too.
        at_departures
            For Theorem 1: whether to give the length as the class's own departures leave it.
        """
        points = np.asarray(z, dtype=float)
        if points.shape != self._excess.shape or not ((points >= 0) & (points <= 1)).all():
            raise ModelError("give one z from 0 to 1 for each class")
        counted = int((points != 1).sum())
        if theorem not in (1, 2, 5) or (counted > 1 and theorem == 1):
            raise ModelError("the theorem is 1, for one class, or else 2 or 5")
        if at_departures and theorem != 1:
            raise ModelError("only theorem 1 gives a length at departures")
        self._check_overtaking(counted, in_system, theorem)
        if preempts(self._classes):
            raise ModelError("under preemption a wait and a service do not give the sojourn's law")
        laws = laws_of(self._classes, waits)
        return generating_function(self._classes, laws, points, theorem, in_system, at_departures)
