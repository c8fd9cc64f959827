"""Mean waits under any policy: exact for Poisson events, and by effective scvs for renewal ones.

Beside the package's notation,

    W0       is the waits with Poisson events
    M        is the influence: M_kj is how W_k grows with e_j, in which it is linear
    x_j(T)   is the term batch x b_j (c^2 - 1) / 2 that renewal events add to e_j, where c^2 is
             their `effective_scv` over a horizon T
    h_j      is the mean residual service of class j

With the gaps' own scv as c^2, W = W0 + M x gives Bertsimas and Mourtzinou's heavy-traffic (35) and
(38)-(40). But that scv is how bursty events are over a very long time, and a customer feels only
those of about one wait. So the waits here solve

    W_k = W0_k + M_kk x_k(W_k + h_k) + sum over j other than k of M_kj x_j(3 W_k + h_j).

This is exact for GI/M/1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.priority import accumulating, hirayama, strict
from polopt.analytic.priority.common import TINY, batch_excess, is_exponential, preempts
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
    """Return how bursty renewal events are over a horizon of 1 / x mean gaps.

    It is 1 + 2 (A(u) / (1 - A(u)) - rate / u) at u = x rate, with A the transform of the gaps.
    Half of it, less a half, is how many more events follow an event than follow any instant, within
    an exponential time of mean 1 / u.
    """
    x = np.where(np.abs(x) * _LONGEST_HORIZON < 1, 1 / _LONGEST_HORIZON, x)
    return np.asarray(2 / complement(gaps, x / gaps.mean) - 1 - 2 / x).real


def _residual_scv(time: Time) -> float:
    """Return the scv of what is left of a service that an arrival finds.

    It is 4 E[B^3] E[B] / (3 E[B^2]^2) - 1, for samples, two exponential phases or a gamma law.
    """
    if time.is_discrete:
        third_moment = np.average(time.values**3, weights=time.weights)
        return float(4 / 3 * third_moment * time.mean / time.second_moment**2 - 1)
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
    def largest_term(self) -> float:
        """A limit that no x exceeds, by Lorden's inequality."""
        return self.batch * self.service.mean * self.gaps.scv / 2

    @property
    def _residual(self) -> float:
        """The mean residual service h."""
        return self.service.mean * (1 + self.service.scv) / 2

    def _term(self, horizon: Floats) -> Floats:
        """Return x(horizon)."""
        scv = effective_scv(self.gaps, 1 / (self.rate * horizon))
        return np.asarray(self.batch * self.service.mean * (scv - 1) / 2)

    def for_others(self, waits: Floats) -> Floats:
        """Return x as other classes with these waits feel it."""
        return self._term(_OTHERS_HORIZON * waits + self._residual)

    def for_itself(self, waits: Floats) -> Floats:
        """Return x as the class itself feels it at these waits.

        Here the shape of the residual service matters. Two exponential horizons match its first
        two moments; for an scv below 1 their means are complex conjugates.
        """
        spread = np.emath.sqrt(min((_residual_scv(self.service) - 1) / 2, _MOST_SPREAD))
        longer = self._term(waits + self._residual * (1 + spread))
        if not spread.real:
            return longer  # conjugate or equal horizons give the same real part
        shorter = self._term(waits + self._residual * (1 - spread))
        return (longer + shorter) / 2


class _Estimate(NamedTuple):
    """Waits on one server, and the summed sizes of the renewal terms in each."""

    waits: Floats
    term_sizes: Floats


def _streams(classes: Classes) -> dict[int, _Stream]:
    """Return the stream of each class with renewal events, by the class's index."""
    rates = classes.event_rates
    batches = classes.batches
    return {
        i: _Stream(classes.arrival_times[i], classes.service_times[i], rates[i], batches[i])
        for i in np.flatnonzero(classes.renewal).tolist()
    }


def _fixed_points(mapped: Callable[[Floats], Floats], high: Floats) -> Floats:
    """Solve W = mapped(W) for each entry apart, in (0, `high`], by the Illinois method.

    An entry with no such solution is 0. A miss is mapped(W) - W, and the two points that are kept
    bracket its root.
    """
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
        older = np.where(crossed, newer, older)
        # Halving the miss of an end that stays put keeps the secants from stalling there.
        older_miss = np.where(crossed, miss, older_miss / 2)
        newer = trial
        miss = trial_miss
    return newer


def _terms(streams: dict[int, _Stream], influence: Floats, waits: Floats) -> tuple[Floats, Floats]:
    """Return M x at these waits, and the sum of the sizes of its terms.

    The last axis of `influence` has the columns of M for the streams.
    """
    total = np.zeros(waits.shape)
    sizes = np.zeros(waits.shape)
    previous_stream = None
    for column, (index, stream) in enumerate(streams.items()):
        # The classes of a `count` stand together and are alike, so they share one x.
        if stream != previous_stream:
            felt_by_others = stream.for_others(waits)
            previous_stream = stream
        term = influence[..., column] * felt_by_others
        term[..., index] = influence[..., index, column] * stream.for_itself(waits[..., index])
        total += term
        sizes += np.abs(term)
    return total, sizes


def _with_renewal(classes: Classes, poisson: Floats, influence: Floats) -> _Estimate:
    """Solve the module's equation on one server, with `poisson` as W0 and `influence` as M."""
    streams = _streams(classes)
    # Unstable classes are solved as zeros, and made infinite again at the end.
    finite = np.isfinite(poisson)
    base_waits = np.where(finite, poisson, 0.0)
    influence = np.where(finite[..., None], influence, 0.0)

    def corrected(waits: Floats) -> Floats:
        correction, _ = _terms(streams, influence, waits)
        return base_waits + correction

    highest = base_waits + influence @ [stream.largest_term for stream in streams.values()]
    solution = _fixed_points(corrected, highest)
    _, term_sizes = _terms(streams, influence, solution)
    return _Estimate(np.where(finite, solution, math.inf), term_sizes)


def poisson_waits(classes: Classes) -> Floats:
    """Return W0: the waits under any policy, were the events Poisson."""
    if classes.rule.is_strict:
        return strict.waits(classes)
    if classes.rule.gated.any():
        return hirayama.waits(classes)
    return accumulating.waits(classes)


def _order_estimates(classes: Classes, orders: Ints) -> _Estimate:
    """Return the estimate on one server, with a row for each strict order."""
    influence = strict.influence(classes, orders, np.flatnonzero(classes.renewal))
    return _with_renewal(classes, strict.order_waits(classes, orders), influence)


def order_waits(classes: Classes, orders: ArrayLike) -> Floats:
    """Return the waits under each strict order, with the classes' own arrivals."""
    if not classes.renewal.any():
        return strict.order_waits(classes, orders)
    pool = Pool.of(classes)
    rows = np.atleast_2d(np.asarray(orders, dtype=np.int64))
    return pool.waits(_order_estimates(pool.classes, rows).waits)


def _policy_estimate(classes: Classes) -> _Estimate:
    """Return the estimate on one server under the classes' own policy."""
    rule = classes.rule
    if rule.is_strict:
        by_order = _order_estimates(classes, rule.orders)
        mixed_waits = (rule.probabilities[:, None] * by_order.waits).sum(axis=0)
        return _Estimate(mixed_waits, rule.probabilities @ by_order.term_sizes)
    # Column j of M is the waits with no R0, and with e_j = 1 as the only batch term.
    unit_excess = np.arange(len(classes.names))[:, None] == np.flatnonzero(classes.renewal)
    linear_waits = hirayama.linear_waits if rule.gated.any() else accumulating.linear_waits
    influence = linear_waits(classes, 0.0, unit_excess.astype(float))
    return _with_renewal(classes, poisson_waits(classes), influence)


def waits(classes: Classes) -> Floats:
    """Return the mean waits under any policy: exact for Poisson events where `servers.is_exact`."""
    if classes.renewal.any():
        pool = Pool.of(classes)
        mean_waits = pool.waits(_policy_estimate(pool.classes).waits)
    else:
        mean_waits = poisson_waits(classes)
    return np.where(classes.stable(), mean_waits, math.inf)


def corrections(classes: Classes) -> Floats:
    """Return the sizes of the renewal terms in each wait, over that wait: a gauge of its error."""
    mean_waits, term_sizes = _policy_estimate(Pool.of(classes).classes)
    return term_sizes / np.maximum(mean_waits, _TOLERANCE * term_sizes + TINY)


def completions(classes: Classes, mean_waits: Floats | None = None) -> Floats:
    """Return the mean time from an event to the end of its last customer's service.

    The last stands behind (batch - 1) b - e more work than a typical customer does, and meanwhile
    others pass. `mean_waits` saves working out `waits` again.
    """
    if mean_waits is None:
        mean_waits = waits(classes)
    further_work = (classes.batches - 1) * classes.services - batch_excess(classes)
    rule = classes.rule
    one_server = Pool.of(classes).classes
    if rule.is_strict:
        passing = strict.loads_above(one_server, rule.orders)
    else:
        # A batch goes through a gate together, so no one comes between its customers.
        gated = rule.gated[np.argsort(rule.orders[0])]
        passing = np.where(gated, 0.0, accumulating.passing_loads(one_server))[None]
    spare_load = np.where(passing < 1, 1 - passing, 1.0)
    stretch = rule.probabilities @ (1 / spare_load)
    return np.asarray(mean_waits + further_work * stretch / classes.servers + classes.services)


def fcfs_within(loads: Floats, sets: Bools, residuals: Floats, excess: Floats) -> Floats:
    """Return, for each row A of `sets`, the waits if A goes first and is served FCFS.

        W_i = (R + sum over A of r_j e_j) / (1 - r_A) + e_i

    R is that row's entry of `residuals`: R0, or A's part of it under preemption.
    """
    shared = (residuals + (sets * excess) @ loads) / (1 - sets @ loads)
    return np.asarray(shared[:, None] + excess)


def _shared_waits(
    streams: dict[int, _Stream], loads: Floats, sets: Bools, residuals: Floats, excess: Floats
) -> Floats:
    """Return the waits of `fcfs_within`, with the streams' terms x added to e.

    Waits are alike within a set, so each class's effect on the others is read at its own wait.
    """
    poisson = fcfs_within(loads, sets, residuals, excess)
    if not streams:
        return poisson
    own_terms = np.zeros(sets.shape)
    terms_for_others = np.zeros(sets.shape)
    influence = sets * loads / (1 - sets @ loads)[:, None]
    estimate = poisson
    for _ in range(_MOST_STEPS):
        for index, stream in streams.items():
            own_terms[:, index] = stream.for_itself(estimate[:, index])
            terms_for_others[:, index] = stream.for_others(estimate[:, index])
        # The shared sum counts every class as others feel it, so each then swaps in its own term.
        shared = (influence * terms_for_others).sum(axis=1)[:, None]
        mapped = poisson + shared + influence * (own_terms - terms_for_others) + own_terms
        previous = estimate
        # A quarter of the old value damps the swings that regular events cause.
        estimate = (previous + 3 * np.maximum(mapped, 0.0)) / 4
        if (np.abs(estimate - previous) <= _TOLERANCE * poisson)[sets].all():
            break
    return estimate


def fcfs_waits(gaps: Sequence[Time], services: Sequence[Time], rates: Floats) -> Floats:
    """Return the waits of renewal streams of single customers with one line and one server."""
    streams = {
        index: _Stream(gap, services[index], rates[index], 1.0)
        for index, gap in enumerate(gaps)
        if rates[index] and not is_exponential(gap)
    }
    loads = rates * [time.mean for time in services]
    everyone = np.ones((1, len(rates)), dtype=bool)
    residual = np.array([rates @ [time.second_moment / 2 for time in services]])
    return np.asarray(_shared_waits(streams, loads, everyone, residual, np.zeros(len(rates)))[0])


def set_waits(classes: Classes, sets: Bools, residual: float) -> Floats:
    """Return each member's wait if its set goes first, on one server whose R0 is `residual`."""
    residuals = sets @ classes.residuals if preempts(classes) else np.full(len(sets), residual)
    return _shared_waits(_streams(classes), classes.loads, sets, residuals, batch_excess(classes))


def set_bounds(classes: Classes, sets: Bools) -> Floats:
    """Return b(A) for each row of `sets`: the least sum of r_i W_i over A, in a stable system."""
    pool = Pool.of(classes)
    alone = set_waits(pool.classes, sets, float(pool.classes.residuals.sum()))
    return np.asarray((sets * pool.waits(alone)) @ classes.loads)
