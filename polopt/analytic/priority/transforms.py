"""The distributions of waits and queue lengths, by Bertsimas and Mourtzinou's laws.

Theorems, and equations in brackets, are those of "Multiclass queueing systems in heavy traffic".
Beside the package's notation, Q_i is the length of queue i, z_i the argument for it in a generating
function, and c_i^2 the scv of its gaps.

With Poisson events the waits' transforms are the exact ones of `tails.py`. With renewal arrivals
they are the paper's, for FCFS in heavy traffic. Theorems 4 and 5 turn waits into queue lengths,
exactly for Poisson arrivals, by taking the transforms at the sum of the exponents of (20):

    f_i(z) = a_i (1 - z) - a_i (1 - z)^2 (c_i^2 - 1) / 2.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.laplace import Complexes
from polopt.analytic.priority import servers, tails
from polopt.analytic.priority.common import is_fcfs, preempts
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
        self._is_plain_fcfs = is_fcfs(classes) and set(classes.features()) <= {"renewal arrivals"}
        self._check_assumptions()
        self._tails = tails.Tails(classes) if tails.covers(classes) else None
        is_exact = self._tails is not None and servers.is_exact(classes)
        self.quality: Quality = "exact" if is_exact else "approximate"
        self._fcfs = HeavyTraffic(classes)
        self._excess = self._fcfs.excess  # c_i^2 - 1

    def _check_assumptions(self) -> None:
        """Refuse a model that neither the paper's FCFS transform nor `tails.py` covers."""
        classes = self._classes
        objection = None if self._is_plain_fcfs else tails.objection(classes)
        if objection and classes.renewal.any():
            objection = (
                'Poisson arrivals, or else policy = "fcfs" with single arrivals and one server'
            )
        if objection:
            raise ModelError(f"the distributional laws assume {objection}")
        if not 0 < self._load < classes.servers:
            raise ModelError(
                f"the distributional laws assume a load above 0 and below {classes.servers}"
            )

    def _transform(self, s: ArrayLike, sojourn: bool, rows: list[int] | None = None) -> Complexes:
        """Return the transform of the wait or the sojourn, for the classes in `rows` or for all."""
        points = np.where(np.asarray(s) == 0, _NEAR_ZERO, s) + 0j
        indices = np.array(rows) if rows else np.arange(len(self._excess))
        if self._tails is None or self._is_plain_fcfs:
            return np.asarray(self._fcfs.transform(points, sojourn)[indices])
        if (points.real < 0).any():
            raise ModelError("s must not have a negative real part under this policy")
        points_by_class = np.tile(points.ravel(), (len(indices), 1))
        values = self._tails.transform(indices, np.full(len(indices), sojourn), points_by_class)
        return values.reshape(len(indices), *np.shape(points))

    def _checked_transform(self, s: ArrayLike, sojourn: bool) -> Complexes:
        """Return the transform, but refuse a real s at which it is not real.

        A distribution's transform is real on the whole real axis, which (31) is only near 0.
        """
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
        """Refuse so many inversions for every class if they would take over about ten minutes."""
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
        """Refuse a law unless the `counted` classes leave one by one, in order of arrival."""
        classes = self._classes
        if "batches" in classes.features():
            raise ModelError("the laws of queue lengths assume single arrivals, not batches")
        if theorem == 5 and not self._is_plain_fcfs:
            raise ModelError('theorem 5 assumes policy = "fcfs" and one server')
        if counted > 1 and not is_fcfs(classes):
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
        # A class with z = 1 throughout is not counted. If none is, any one gives the answer 1.
        counted = (points != 1).reshape(len(points), -1).any(axis=1)
        rows = np.flatnonzero(counted).tolist() or [0]
        self._check_overtaking(len(rows), in_system, theorem)
        thinning = 1 - by_class(self._excess, points[0]) * (1 - points) / 2
        exponents = by_class(self._classes.rates, points[0]) * (1 - points) * thinning  # f_i(z_i)
        vanishes = exponents.sum(axis=0) == 0
        s = np.where(vanishes, _NEAR_ZERO, exponents.sum(axis=0))
        if theorem == 5:
            terms = self._fcfs.in_service(s) * thinning * self.wait_transform(s)
            served_factor = points if in_system else 1  # counts the one in service
            return np.asarray(1 - self._load + (terms * served_factor).sum(axis=0))
        stays = self._transform(s, in_system, rows)
        return np.where(vanishes, 1.0, (exponents[rows] * stays).sum(axis=0) / s)

    def _wrapped_lengths(
        self, rows: list[int], sizes: list[int], in_system: bool, at_departures: bool
    ) -> Floats:
        """Return the probabilities of the lengths below `sizes`, with all beyond wrapped round.

        They are the Fourier transform of the generating function at the roots of unity. Each class
        in `rows` has an axis; with no rows the one axis is for the total.
        """
        count = math.prod(sizes)
        class_count = len(self._excess)
        if count * max(class_count, self._fcfs.terms // 4) > _MOST_TERMS:
            raise ModelError("that distribution has too many terms; name fewer classes")
        grid = np.indices(sizes).reshape(len(sizes), -1)
        roots = np.exp(2j * np.pi * grid.T / sizes).T
        values = []
        for block in blocks(np.arange(count), self._fcfs.terms):
            z = np.ones((class_count, len(block)), dtype=complex)
            z[rows or slice(None)] = roots[:, block]
            # Departures see the length through a further factor, by (16) and (17).
            factor = 1 - self._excess[rows[0]] * (1 - roots[0, block]) / 2 if at_departures else 1
            values.append(self.joint_transform(z, in_system=in_system) * factor)
        return np.asarray(np.fft.fftn(np.concatenate(values).reshape(sizes)).real / count)

    def _lengths(self, rows: list[int], in_system: bool, at_departures: bool) -> Floats:
        """Return the probabilities of the lengths, doubling each axis until it holds its tail."""
        rates = self._classes.rates[rows] if rows else [self._classes.rates.sum()]
        sizes = [
            2 ** math.ceil(math.log2(_FEWEST_LENGTHS + rate * self._fcfs.delay)) for rate in rates
        ]
        while True:
            law = self._wrapped_lengths(rows, sizes, in_system, at_departures)
            # The last quarter is left out: a transform that is not quite a law's spills into it.
            far_masses = [
                np.abs(law.take(range(size // 2, 3 * size // 4), axis)).sum()
                for axis, size in enumerate(sizes)
            ]
            if max(far_masses) <= _UNSEEN:
                return law
            if not np.isfinite(far_masses).all() or law[law < 0].sum() < -ROUGH:
                raise ModelError(_NOT_A_LAW)
            for axis, mass in enumerate(far_masses):
                if mass > _UNSEEN:
                    sizes[axis] *= 2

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
        unknown_names = [name for name in names if name not in known]
        if unknown_names:
            raise ModelError(unknown("queue", unknown_names[0], known))
        if len(set(names)) < len(names) or (at_departures and len(names) != 1):
            raise ModelError("name classes of the model once each; at departures, exactly one")
        rows = [known.index(name) for name in names]
        law = self._lengths(rows, in_system, at_departures)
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
