"""Mean waits under any policy: exact for Poisson events, and by effective scvs for renewal ones.

Under every policy the waits are linear in the batch terms: W = W0 + M e. In heavy traffic, renewal
events with scv c^2 add batch x b (c^2 - 1) / 2 to e, which gives Bertsimas and Mourtzinou's (35)
and (38)-(40). But c^2 is how bursty events are over a very long time, and a customer feels only
those of about one wait. So class k sees class j through x_j(T), the same term with c^2 replaced by
`effective_scv` over a horizon T:

    W_k = W0_k + M_kk x_k(W_k + h_k) + sum over j other than k of M_kj x_j(3 W_k + h_j)

with h_j the residual service of class j. This is exact for GI/M/1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.priority import accumulating, hirayama, strict
from polopt.analytic.priority.common import TINY, batch_excess, preempts
from polopt.analytic.priority.distributions.services import complement
from polopt.analytic.priority.servers import Pool
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Floats, Ints, Time

# The others' events count over the busy period so far, which is longer than a wait. Fitted on the
# renewal family's seeds from 1000 up, where anything from 2 to 4 does about as well.
_OTHERS_HORIZON = 3.0
_LONGEST_HORIZON = 1e6  # in mean gaps; beyond it the effective scv is the scv, and rounding rules
_MOST_SPREAD = 0.95  # keeps the shorter of two horizons above 0, for very skewed samples
_TOLERANCE = 1e-10  # relative, of a wait
_MOST_STEPS = 200  # a wait settles in about ten


def effective_scv(gaps: Time, x: Floats) -> Floats:
    """1 + 2 (A(u) / (1 - A(u)) - rate / u) at x = u / rate, with A the interarrival transform.

    Half of it, less a half, is how many more events follow an event than follow any instant, within
    an exponential time of mean 1 / u.
    """
    x = np.where(np.abs(x) * _LONGEST_HORIZON < 1, 1 / _LONGEST_HORIZON, x)
    return np.asarray(2 / complement(gaps, x / gaps.mean) - 1 - 2 / x).real


def _residual_scv(time: Time) -> float:
    """The scv of what is left of a service that an arrival finds."""
    if time.is_discrete:
        third = np.average(time.values**3, weights=time.weights)
        return float(4 / 3 * third * time.mean / time.second_moment**2 - 1)
    if time.scv > 1:
        return 1 + 2 * (time.scv - 1) / (time.scv + 1)
    return 4 / 3 * (1 + 2 * time.scv) / (1 + time.scv) - 1


@dataclass(frozen=True)
class _Stream:
    """One class's renewal events, and the term x that they add to e."""

    gaps: Time
    service: Time
    rate: float
    batch: float

    @property
    def most(self) -> float:
        """No x is larger, by Lorden's inequality."""
        return self.batch * self.service.mean * self.gaps.scv / 2

    def _at(self, horizon: Floats) -> Floats:
        scv = effective_scv(self.gaps, 1 / (self.rate * horizon))
        return np.asarray(self.batch * self.service.mean * (scv - 1) / 2)

    def for_others(self, waits: Floats) -> Floats:
        residual = self.service.mean * (1 + self.service.scv) / 2
        return self._at(_OTHERS_HORIZON * waits + residual)

    def for_itself(self, waits: Floats) -> Floats:
        """Here the shape of the residual service matters. Two exponential horizons match its first
        two moments; for an scv below 1 their means are complex conjugates."""
        residual = self.service.mean * (1 + self.service.scv) / 2
        spread = np.emath.sqrt(min((_residual_scv(self.service) - 1) / 2, _MOST_SPREAD))
        longer = self._at(waits + residual * (1 + spread))
        if not spread.real:
            return longer
        return (longer + self._at(waits + residual * (1 - spread))) / 2


def _streams(classes: Classes) -> dict[int, _Stream]:
    rates = classes.event_rates
    batches = classes.batches
    return {
        i: _Stream(classes.arrival_times[i], classes.service_times[i], rates[i], batches[i])
        for i in np.flatnonzero(classes.renewal).tolist()
    }


def _fixed_points(mapped: Callable[[Floats], Floats], high: Floats) -> Floats:
    """Each entry's own W = mapped(W) in (0, `high`], or 0, by the Illinois method."""
    older = np.zeros(high.shape)
    newer = high
    older_miss = np.maximum(mapped(older), 0.0)
    miss = np.minimum(mapped(high) - high, 0.0)
    for _ in range(_MOST_STEPS):
        drop = np.where(miss != older_miss, miss - older_miss, 1.0)
        step = np.where(np.abs(miss) > _TOLERANCE * newer, miss / drop * (newer - older), 0.0)
        if (np.abs(step) <= _TOLERANCE * newer).all():
            break
        trial = np.maximum(newer - step, 0.0)
        trial_miss = np.maximum(mapped(trial), 0.0) - trial
        crossed = trial_miss * miss < 0
        older, older_miss = np.where(crossed, [newer, miss], [older, older_miss / 2])
        newer = trial
        miss = trial_miss
    return newer


def _terms(streams: dict[int, _Stream], influence: Floats, waits: Floats) -> tuple[Floats, Floats]:
    """The sum of M x at these waits, and the sum of its terms' sizes. The last axis of `influence`
    has the columns of M for the streams."""
    total = np.zeros(waits.shape)
    sizes = np.zeros(waits.shape)
    seen: dict[_Stream, Floats] = {}
    for column, (index, stream) in enumerate(streams.items()):
        if stream not in seen:
            seen = {stream: stream.for_others(waits)}  # the classes of a `count` stand together
        term = influence[..., column] * seen[stream]
        term[..., index] = influence[..., index, column] * stream.for_itself(waits[..., index])
        total += term
        sizes += np.abs(term)
    return total, sizes


def _with_renewal(classes: Classes, plain: Floats, influence: Floats) -> tuple[Floats, Floats]:
    """The waits of one server from W0 and M, and the sizes of the terms that they gained."""
    finite = np.isfinite(plain)
    streams = _streams(classes)
    start = np.where(finite, plain, 0.0)
    influence = np.where(finite[..., None], influence, 0.0)
    most = start + influence @ [stream.most for stream in streams.values()]
    found = _fixed_points(lambda waits: start + _terms(streams, influence, waits)[0], most)
    return np.where(finite, found, math.inf), _terms(streams, influence, found)[1]


def poisson_waits(classes: Classes) -> Floats:
    """The waits of any policy, were the events Poisson."""
    if classes.rule.is_strict:
        return strict.waits(classes)
    return hirayama.waits(classes) if classes.rule.gated.any() else accumulating.waits(classes)


def _order_waits(classes: Classes, orders: Ints) -> tuple[Floats, Floats]:
    influence = strict.influence(classes, orders, np.flatnonzero(classes.renewal))
    return _with_renewal(classes, strict.order_waits(classes, orders), influence)


def order_waits(classes: Classes, orders: ArrayLike) -> Floats:
    """The waits under each strict order, with the classes' own arrivals."""
    if not classes.renewal.any():
        return strict.order_waits(classes, orders)
    pool = Pool.of(classes)
    rows = np.atleast_2d(np.asarray(orders, dtype=np.int64))
    return pool.waits(_order_waits(pool.classes, rows)[0])


def _policy_waits(classes: Classes) -> tuple[Floats, Floats]:
    rule = classes.rule
    if rule.is_strict:
        each, sizes = _order_waits(classes, rule.orders)
        return (rule.probabilities[:, None] * each).sum(axis=0), rule.probabilities @ sizes
    units = np.arange(len(classes.names))[:, None] == np.flatnonzero(classes.renewal)
    linear = hirayama.linear_waits if rule.gated.any() else accumulating.linear_waits
    return _with_renewal(classes, poisson_waits(classes), linear(classes, 0.0, units * 1.0))


def waits(classes: Classes) -> Floats:
    """The best estimate for any policy: exact for Poisson events where `servers.is_exact`."""
    if classes.renewal.any():
        pool = Pool.of(classes)
        found = pool.waits(_policy_waits(pool.classes)[0])
    else:
        found = poisson_waits(classes)
    return np.where(classes.stable(), found, math.inf)


def corrections(classes: Classes) -> Floats:
    """The sizes of the renewal terms in each wait, over that wait: a gauge of its error."""
    found, sizes = _policy_waits(Pool.of(classes).classes)
    return sizes / np.maximum(found, _TOLERANCE * sizes + TINY)


def completions(classes: Classes, mean_waits: Floats | None = None) -> Floats:
    """The mean time from an event to the end of its last customer's service.

    The last stands behind (batch - 1) b - e more work than a typical customer does, and meanwhile
    others pass. `mean_waits` saves working out `waits` again.
    """
    found = waits(classes) if mean_waits is None else mean_waits
    further = (classes.batches - 1) * classes.services - batch_excess(classes)
    rule = classes.rule
    alone = Pool.of(classes).classes
    if rule.is_strict:
        passing = strict.loads_above(alone, rule.orders)
    else:
        gated = rule.gated[np.argsort(rule.orders[0])]
        passing = np.where(gated, 0.0, accumulating.passing_loads(alone))[None]
    stretch = rule.probabilities @ (1 / np.where(passing < 1, 1 - passing, 1.0))
    return np.asarray(found + further * stretch / classes.servers + classes.services)


def fcfs_within(loads: Floats, sets: Bools, residuals: Floats, excess: Floats) -> Floats:
    """W_i = (R + sum over A of r_j e_j) / (1 - r_A) + e_i for each row A of `sets`: the waits if A
    goes first, first come, first served. R is R0, or A's part of it under preemption."""
    shared = (residuals + (sets * excess) @ loads) / (1 - sets @ loads)
    return np.asarray(shared[:, None] + excess)


def _shared_waits(
    streams: dict[int, _Stream], loads: Floats, sets: Bools, residuals: Floats, excess: Floats
) -> Floats:
    """`fcfs_within` with effective scvs. Waits are alike within a set, so each class's effect on
    the others is read at its own wait."""
    plain = found = fcfs_within(loads, sets, residuals, excess)
    own = np.zeros(sets.shape)
    others = np.zeros(sets.shape)
    shares = sets * loads / (1 - sets @ loads)[:, None]
    for _ in range(_MOST_STEPS if streams else 0):
        for index, stream in streams.items():
            own[:, index] = stream.for_itself(found[:, index])
            others[:, index] = stream.for_others(found[:, index])
        mapped = plain + (shares * others).sum(axis=1)[:, None] + shares * (own - others) + own
        # A quarter of the old value damps the swings that regular events cause.
        found, before = (found + 3 * np.maximum(mapped, 0.0)) / 4, found
        if (np.abs(found - before) <= _TOLERANCE * plain)[sets].all():
            break
    return found


def fcfs_waits(gaps: Sequence[Time], services: Sequence[Time], rates: Floats) -> Floats:
    """The waits of renewal streams of single customers that share one line and one server."""
    streams = {
        index: _Stream(gap, services[index], rates[index], 1.0)
        for index, gap in enumerate(gaps)
        if rates[index] and (gap.scv != 1 or gap.is_discrete)
    }
    loads = rates * [time.mean for time in services]
    everyone = np.ones((1, len(rates)), dtype=bool)
    residual = np.array([rates @ [time.second_moment / 2 for time in services]])
    return np.asarray(_shared_waits(streams, loads, everyone, residual, np.zeros(len(rates)))[0])


def set_waits(classes: Classes, sets: Bools, residual: float) -> Floats:
    """Each member's wait if its set goes first, on one server whose R0 is `residual`."""
    residuals = sets @ classes.residuals if preempts(classes) else np.full(len(sets), residual)
    return _shared_waits(_streams(classes), classes.loads, sets, residuals, batch_excess(classes))


def set_bounds(classes: Classes, sets: Bools) -> Floats:
    """b(A) for each row of `sets`: the least sum of load x wait over A, in a stable system."""
    pool = Pool.of(classes)
    alone = set_waits(pool.classes, sets, float(pool.classes.residuals.sum()))
    return np.asarray((sets * pool.waits(alone)) @ classes.loads)
