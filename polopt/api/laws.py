"""The papers' laws for rings that are not one wait for each queue."""

from __future__ import annotations

from numpy.typing import ArrayLike

from polopt.analytic.polling import baba, busy_law
from polopt.api.arguments import about
from polopt.arrays.results import Result
from polopt.runtime.errors import ModelError
from polopt.system.polling import RingModel


def conservation_law(
    model: RingModel, served_pairs: ArrayLike | Result | None = None
) -> baba.ConservationLaw:
    """Return Baba's pseudo-conservation law: a weighted sum of a ring's waits, known in advance.

    Parameters
    ----------
    model
        A stable ring of exhaustive and gated queues, which may have batches and renewal arrivals.
        It may have limits or a polling table with repeated visits, but not both.
    served_pairs
        Each queue's E[N (N - 1)], for the number N served in a visit, or a result of `simulate`
        or `evaluate` that holds them. Only limits above 1 need it; without it they get a bound.

    Returns
    -------
    ConservationLaw
        `coefficients @ waits` equals its `total`. It also divides the ring's work as in Baba's
        Theorem 1, through `work`, `single_queue_work`, `work_in_walks` and `work_left`.

    Examples
    --------
    >>> queue = {"count": 2, "rate": 0.2, "service": 1, "switchover": 0.5, "limit": 2}
    >>> model = polopt.PollingSystem(queues=[queue])
    >>> polopt.conservation_law(model).quality
    'upper_bound'
    >>> result = polopt.evaluate(model)
    >>> law = polopt.conservation_law(model, result)
    >>> print(f"{law.coefficients @ result.wait:.3f} {law.total:.3f}")
    0.529 0.529
    """
    with about(model):
        if not isinstance(model, RingModel):
            raise ModelError("this law is for rings; for priorities see AchievableRegion")
        return baba.conservation_law(model.to_arrays(), served_pairs)


def busy_period_law(model: RingModel) -> busy_law.BusyPeriodLaw:
    """Return the exact moments and transform of a ring's busy periods.

    They are Boxma and Meister's (9) to (12).

    Parameters
    ----------
    model
        A ring with no switchover, no buffer limit, and Poisson arrivals, single or in batches.

    Returns
    -------
    BusyPeriodLaw
        It has `mean`, `second_moment` and `transform(s, starter=None)`, and for each queue
        `starter_shares`, `starter_means` and `starter_second_moments`.

    Examples
    --------
    >>> model = polopt.PollingSystem(queues=[{"count": 2, "rate": 0.25, "service": 1}])
    >>> law = polopt.busy_period_law(model)
    >>> law.mean, law.second_moment
    (2.0, 16.0)
    >>> print(f"{law.transform(1.0):.4f}")
    0.4384
    """
    with about(model):
        if not isinstance(model, RingModel):
            raise ModelError("this law is for rings, and this model has priority classes")
        return busy_law.busy_period_law(model.to_arrays())
