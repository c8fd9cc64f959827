"""Boxma and Meister, "Waiting-time approximations in multi-queue systems with cyclic service".

Numbers in brackets are the paper's equations. Queue j has the arrival rate a_j, the service time
B_j and the load r_j, r is the total load, and m_j = a_j E[B_j^2].

All the formulas are for zero switchover. Each shares out the mean wait of the corresponding
single queue, EW = sum(m_j) / (2 (1 - r)), which is (14).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polopt.analytic.method import (
    Assumption,
    Method,
    below_full_load,
    exhaustive,
    no_switchover,
    one_limited,
    ring_result,
    without,
)
from polopt.analytic.polling.exact import fits_in_memory
from polopt.analytic.priority.renewal import fcfs_waits
from polopt.arrays.capacity import balance
from polopt.arrays.results import Result
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats


def bux_truong(loads: Floats, moments: Floats) -> Floats:
    """Return Bux and Truong's waits under exhaustive service, from each r_j and m_j: (13).

    They are exact for one or two queues.
    """
    # The term for each pair has a row for the waiting queue i and a column for the other queue j.
    r_i = loads[:, None]
    r_j = loads[None, :]
    numerators = moments * (1 - r_i) ** 2 + moments[:, None] * r_j**2
    pairs = numerators / (1 - r_i - r_j + 2 * r_i * r_j)
    np.fill_diagonal(pairs, 0.0)
    from_others = pairs.sum(axis=1) / (1 - loads.sum())
    return np.asarray((moments + from_others) / (2 * (1 - loads)))


def share_out(mean_wait: float, loads: Floats, shape: Floats) -> Floats:
    """Return waits in proportion to `shape` whose mean, weighted by load, is `mean_wait`."""
    return np.asarray(mean_wait * shape * loads.sum() / (loads @ shape))


def exhaustive_shape(loads: Floats) -> Floats:
    """Return the proportions of the waits under exhaustive service, 1 - r_i: (16)."""
    return 1 - loads


def one_limited_shape(loads: Floats) -> Floats:
    """Return the proportions of the waits under a limit of one, 1 - r + r_i: (20)."""
    return np.asarray(1 - loads.sum() + loads)


def _mean_wait(ring: Ring) -> float:
    """Return EW, by (14).

    For renewal arrivals it is an estimate of the same G/G/1 wait, as Remark 4.2 allows.
    """
    waits = fcfs_waits(ring.arrival_times, ring.service_times, ring.rates)
    return float(ring.loads @ waits / ring.loads.sum())


def _bux_truong_waits(ring: Ring) -> Floats:
    moments = ring.loads * ring.queues["service"] * (1 + ring.queues["service_scv"])
    return bux_truong(ring.loads, moments)


def _exhaustive_waits(ring: Ring) -> Floats:
    return share_out(_mean_wait(ring), ring.loads, exhaustive_shape(ring.loads))


def _one_limited_waits(ring: Ring) -> Floats:
    return share_out(_mean_wait(ring), ring.loads, one_limited_shape(ring.loads))


def _capped_waits(ring: Ring) -> Floats:
    """Return the waits of (22), in proportion to 1 / (1 - a_i x the mean cycle that serves i).

    No other queue is served more than once in such a cycle: Remark 5.2.
    """
    services = ring.queues["service"]
    size = len(ring.names)
    cycles = np.empty(size)
    for i in range(size):
        other_rates = np.where(np.arange(size) == i, 0.0, ring.rates)
        # Queue i's one service stands in the place of the walk.
        cycles[i] = balance(other_rates, services, np.ones(size), services[i]).cycle
    return share_out(_mean_wait(ring), ring.loads, 1 / (1 - ring.rates * cycles))


def _kuehn_waits(ring: Ring) -> Floats:
    """Return Kuehn's waits under a limit of one: (19)."""
    loads = ring.loads
    load = ring.loads.sum()
    shape = one_limited_shape(loads)
    bracket = 2 * load - 2 * loads + 2 * load * loads - load**2 - loads @ loads
    correction = loads * ring.queues["service"] * bracket / (2 * (1 - load) * shape)
    return np.asarray(_mean_wait(ring) * shape + correction)


def _arndt_sulanke_waits(ring: Ring) -> Floats:
    """Return Arndt and Sulanke's waits for two queues under a limit of one: (29).

    Its denominator, read with lambda_1 beta_2, is the one that conserves work.
    """
    other_rates = ring.rates[::-1]
    shape = 1 - np.minimum(1, other_rates / ring.rates) * ring.loads.sum()
    return share_out(_mean_wait(ring), ring.loads, shape)


def _two_queues(ring: Ring) -> str | None:
    return None if ring.active.tolist() == [True, True] else "two queues, both with traffic"


def _some_traffic(ring: Ring) -> str | None:
    return None if ring.active.any() else "some traffic"


def _method(name: str, waits: Callable[[Ring], Floats], *needs: Assumption[Ring]) -> Method[Ring]:
    """Return a formula for `waits` as a method, adding the assumptions that all here share."""

    def evaluate(ring: Ring) -> Result:
        result = ring_result(ring, name, "approximate", waits(ring), 0.0)
        # Only the formulas for a limit of one allow any feature.
        if ring.loads.sum() > 0.6 and ring.features():
            return result.warned(
                "Above a load of about 0.6 this formula can be 40% off for lightly loaded queues."
            )
        return result

    return Method(name, evaluate, no_switchover, *needs, below_full_load, _some_traffic)


_EXHAUSTIVE = (without(), exhaustive)
_ONE_LIMITED = (without(allowed=("limits",)), one_limited)
_ONE_LIMITED_RENEWAL = (without(allowed=("limits", "renewal arrivals")), one_limited)

METHODS = (
    _method("bux-truong", _bux_truong_waits, *_EXHAUSTIVE, fits_in_memory),
    _method("bux-truong-simple", _exhaustive_waits, *_EXHAUSTIVE),
    _method("boxma-meister", _one_limited_waits, *_ONE_LIMITED_RENEWAL),
    _method("boxma-meister-capped", _capped_waits, *_ONE_LIMITED_RENEWAL),
    _method("kuehn", _kuehn_waits, *_ONE_LIMITED),
    _method("arndt-sulanke", _arndt_sulanke_waits, *_ONE_LIMITED, _two_queues),
)
