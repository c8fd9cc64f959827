"""Boxma and Meister, "Waiting-time approximations in multi-queue systems with cyclic service".

All the formulas are for zero switchover. Each shares out the mean wait of the corresponding
single queue, EW = sum(a_j E[B_j^2]) / (2 (1 - r)), which is (14). Below, m_j = a_j E[B_j^2].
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
    """(13), for exhaustive service: exact for one or two queues."""
    own = loads[:, None]
    other = loads[None, :]
    pairs = (moments * (1 - own) ** 2 + moments[:, None] * other**2) / (
        1 - own - other + 2 * own * other
    )
    np.fill_diagonal(pairs, 0.0)
    return np.asarray((moments + pairs.sum(axis=1) / (1 - loads.sum())) / (2 * (1 - loads)))


def share_out(mean_wait: float, loads: Floats, shape: Floats) -> Floats:
    """Waits in proportion to `shape` whose mean, weighted by load, is `mean_wait`."""
    return np.asarray(mean_wait * shape * loads.sum() / (loads @ shape))


def exhaustive_shape(loads: Floats) -> Floats:
    """(16)."""
    return 1 - loads


def one_limited_shape(loads: Floats) -> Floats:
    """(20)."""
    return np.asarray(1 - loads.sum() + loads)


def _moments(ring: Ring) -> Floats:
    return np.asarray(ring.loads * ring.queues["service"] * (1 + ring.queues["service_scv"]))


def _mean_wait(ring: Ring) -> float:
    """(14); for renewal arrivals, as Remark 4.2 allows, an estimate of the same G/G/1 wait."""
    waits = fcfs_waits(ring.arrival_times, ring.service_times, ring.rates)
    return float(ring.loads @ waits / ring.loads.sum())


def _capped(ring: Ring) -> Floats:
    """(22), with no other queue served more than once in a cycle that serves i: Remark 5.2."""
    services = ring.queues["service"]
    size = len(ring.names)
    cycles = [
        balance(ring.rates * (np.arange(size) != i), services, np.ones(size), services[i]).cycle
        for i in range(size)
    ]
    return share_out(_mean_wait(ring), ring.loads, 1 / (1 - ring.rates * cycles))


def _kuehn(ring: Ring) -> Floats:
    """(19)."""
    loads = ring.loads
    load = ring.loads.sum()
    shape = one_limited_shape(loads)
    bracket = 2 * load - 2 * loads + 2 * load * loads - load**2 - loads @ loads
    own = loads * ring.queues["service"] * bracket / (2 * (1 - load) * shape)
    return np.asarray(_mean_wait(ring) * shape + own)


def _arndt_sulanke(ring: Ring) -> Floats:
    """(29). Its denominator, read with lambda_1 beta_2, is the one that conserves work."""
    shape = 1 - np.minimum(1, ring.rates[::-1] / ring.rates) * ring.loads.sum()
    return share_out(_mean_wait(ring), ring.loads, shape)


def _two_queues(ring: Ring) -> str | None:
    return None if ring.active.tolist() == [True, True] else "two queues, both with traffic"


def _some_traffic(ring: Ring) -> str | None:
    return None if ring.active.any() else "some traffic"


def _method(name: str, waits: Callable[[Ring], Floats], *needs: Assumption[Ring]) -> Method[Ring]:
    def evaluate(ring: Ring) -> Result:
        result = ring_result(ring, name, "approximate", waits(ring), 0.0)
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
    _method(
        "bux-truong",
        lambda ring: bux_truong(ring.loads, _moments(ring)),
        *_EXHAUSTIVE,
        fits_in_memory,
    ),
    _method(
        "bux-truong-simple",
        lambda ring: share_out(_mean_wait(ring), ring.loads, exhaustive_shape(ring.loads)),
        *_EXHAUSTIVE,
    ),
    _method(
        "boxma-meister",
        lambda ring: share_out(_mean_wait(ring), ring.loads, one_limited_shape(ring.loads)),
        *_ONE_LIMITED_RENEWAL,
    ),
    _method("boxma-meister-capped", _capped, *_ONE_LIMITED_RENEWAL),
    _method("kuehn", _kuehn, *_ONE_LIMITED),
    _method("arndt-sulanke", _arndt_sulanke, *_ONE_LIMITED, _two_queues),
)
