"""Boxma and Meister's section 2: the busy periods of a server that needs no time to walk.

Whatever the order of service, they are those of one queue fed by all the streams. P is the length
of a busy period, r the total load, G_i the work that one event brings to queue i, and l_i the rate
of such events. The paper's equations (10) to (12) say

    E[exp(-s P) | i starts it] = E[exp(-x G_i)],  where x = s + sum of l_j (1 - E[exp(-x G_j)])
    E[P | i] = E[G_i] / (1 - r)
    E[P^2 | i] = E[G_i^2] / (1 - r)^2 + E[G_i] sum of l_j E[G_j^2] / (1 - r)^3

and (9) is their average. The paper has single arrivals; a batch here counts as one long service.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polopt.analytic.method import below_full_load, no_switchover, without
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError, unknown

Numbers = NDArray[np.inexact]

# These only change who is served first.
_KEEPS_WORKING = without(
    allowed=(
        "limits",
        "hold times",
        "batches",
        "repeated visits",
        "shared lines",
        "resting server",
        "quanta",
    )
)
_MOST_STEPS = 10_000
_PRECISION = 1e-14
_NUDGE = 1e-7  # of x, for the slope in Newton's method


@dataclass(frozen=True, eq=False)
class BusyPeriodLaw:
    """The length P of the periods in which a server works without a break. It is exact.

    Attributes
    ----------
    mean, second_moment
        E[P] and E[P^2]: Boxma and Meister's (9).
    starter_shares
        For each queue, in file order, the share of busy periods that it begins.
    starter_means, starter_second_moments
        The same two moments for the busy periods that each queue begins: (11) and (12).
    """

    mean: float
    second_moment: float
    starter_shares: Floats
    starter_means: Floats
    starter_second_moments: Floats
    _ring: Ring = field(repr=False)

    def transform(self, s: ArrayLike, starter: str | None = None) -> Numbers:
        """Return the Laplace transform E[exp(-s P)]: (10).

        Parameters
        ----------
        s
            A number or an array, real or complex, with no negative real part.
        starter
            A queue's name, to count only the busy periods that it begins.
        """
        names = self._ring.names
        points = np.asarray(s) + 0.0  # whole numbers become floats, and complex ones stay so
        if starter is not None and starter not in names:
            raise ModelError(unknown("queue", starter, names))
        if not (np.isfinite(points) & (points.real >= 0)).all():
            raise ModelError("s must be finite, with a real part of 0 or more")
        by_starter = 1 - self._complements(self._root(points))
        if starter is None:
            return by_starter @ self.starter_shares
        # Indexing by () turns an array of no dimensions into a number, and leaves any other.
        return by_starter[..., names.index(starter)][()]

    def _complements(self, x: Numbers) -> Numbers:
        """Return 1 - E[exp(-x G_i)], with the queues along the last axis."""
        batch = self._ring.queues["batch"]
        single = np.stack([time.transform_complement(x) for time in self._ring.service_times], -1)
        # With c that of a single service, a fixed batch g has 1 - (1 - c)^g. That loses its digits
        # for a tiny c, where two terms of its series are exact.
        series = batch * single * (1 - (batch - 1) * single / 2)
        fixed = np.where(np.abs(batch * single) < 1e-5, series, 1 - (1 - single) ** batch)
        geometric = batch * single / (1 + (batch - 1) * single)
        return np.asarray(np.where(self._ring.queues["geometric"], geometric, fixed))

    def _root(self, s: Numbers) -> Numbers:
        """Return the x of each s, by Newton's steps where they help.

        Elsewhere it takes the plain step of putting x into the right-hand side. That is a
        contraction, so it is safe, but it is slow at a high load.
        """
        rates = self._ring.queues["event_rate"]

        def miss_at(x: Numbers) -> Numbers:
            return np.asarray(s + self._complements(x) @ rates - x)

        x = s
        for _ in range(_MOST_STEPS):
            miss = miss_at(x)
            if (np.abs(miss) <= _PRECISION * np.abs(x)).all():
                break
            plain = x + miss
            nudge = _NUDGE * np.abs(x) + 1e-300
            newton = x - miss * nudge / (miss_at(x + nudge) - miss)
            newton = np.where(newton.real >= s.real, newton, plain)  # the root is never left of s
            newton_is_better = np.abs(miss_at(newton)) < np.abs(miss_at(plain))
            previous = x
            x = np.where(newton_is_better, newton, plain)
            barely_moved = np.abs(x - previous) <= _NUDGE**1.5 * np.abs(x)
            if barely_moved.all() and newton_is_better.all():
                break
        return x


def busy_period_law(ring: Ring) -> BusyPeriodLaw:
    """Return the law of the ring's busy periods, or refuse a ring that breaks its assumptions."""
    objection = no_switchover(ring) or _KEEPS_WORKING(ring) or below_full_load(ring)
    if objection:
        raise ModelError(f"the law of busy periods assumes {objection}")
    if not ring.active.any():
        raise ModelError("the law of busy periods assumes some traffic")
    queues = ring.queues
    spare = 1 - ring.loads.sum()
    rates = queues["event_rate"]
    work = queues["batch"] * queues["service"]  # E[G_i]
    work_squares = work * queues["service"] * (queues["service_scv"] + ring.batch_dispersion)
    means = work / spare
    second_moments = work_squares / spare**2 + work * (rates @ work_squares) / spare**3
    shares = rates / rates.sum()
    return BusyPeriodLaw(
        mean=float(shares @ means),
        second_moment=float(shares @ second_moments),
        starter_shares=shares,
        starter_means=means,
        starter_second_moments=second_moments,
        _ring=ring,
    )
