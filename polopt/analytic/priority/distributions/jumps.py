"""The jumps in a tail: values that a wait or a completion takes with a chance above zero.

They belong to customers who find nothing in their way, and then meet only constant or sampled
services: of their own batch, and of those who pass them. If work x is open to events that pass at
rate l, Kendall's identity gives the chance that m of them come and bring work y in all as

    x / (x + y) * Poisson(m; l (x + y)) * P(m events bring y).

An inversion blurs a jump, so `Jumps.correction` takes the blur out and puts the step in. A jump too
small to be listed stays blurred, which costs half its size at most. Jumps past the
`horizon`, the longest time that is asked about, are left out too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polopt.analytic.laplace import Complexes
from polopt.analytic.priority.distributions.levels import Levels
from polopt.analytic.priority.distributions.services import (
    Pieces,
    concatenated,
    is_tabulated,
    pieces_of,
    values_of,
)
from polopt.arrays.times import Floats, Time

SAME_VALUE = 1e-10  # sums this close, relatively, differ only by rounding
_SMALLEST = 1e-5  # the least jump worth listing
_MOST_VALUES = 256  # kept of each sum of services, the likeliest first
_QUADRATURE = 64  # points that stand in for a customer's own service where it is continuous
_MOST_CHANCES = 500_000  # worked out for one class; where there are more, each is tiny
_MOST_EVENTS = 1000  # past so many services in one wait, the jumps lie too close to matter

_ZERO = Pieces.points(np.zeros(1), np.ones(1))  # a time that is surely zero
_NOTHING = Pieces.points(np.zeros(0), np.zeros(0))  # no mass at all


class Jumps(NamedTuple):
    """The steps of a tail, and the same mass as the transform holds it."""

    steps: Pieces
    modelled: Pieces

    def correction(self, times: Floats, nodes: Complexes, weights: Complexes) -> Floats:
        """Return what to add to the tail that this `laplace.euler_rule` gives at `times`."""
        blurred = (self.modelled.complement(nodes / times[:, None]) / nodes) @ weights
        beyond = self.steps.low > times[:, None] * (1 + SAME_VALUE)
        return np.asarray(beyond @ self.steps.mass - blurred.real)


def joined(parts: Sequence[Pieces], shares: Sequence[float] | None = None) -> Pieces:
    """Return the sum of measures, each times its share."""
    if shares is None:
        shares = [1.0] * len(parts)
    pairs = zip(parts, shares, strict=True)
    scaled = [part._replace(mass=part.mass * share) for part, share in pairs]
    return concatenated([_NOTHING, *scaled])


def _merged(values: Floats, masses: Floats, horizon: float, most: int = _MOST_VALUES) -> Pieces:
    """Return the `most` likeliest values up to the horizon, with equal ones made into one."""
    order = np.argsort(values, axis=None)
    values = values.ravel()[order]
    masses = masses.ravel()[order]
    starts = np.flatnonzero(np.diff(values, prepend=-1.0) > SAME_VALUE * values)
    if len(starts) > 0:
        masses = np.add.reduceat(masses, starts)
    merged = Pieces.points(values[starts], masses)
    merged = merged.where((merged.low <= horizon) & (merged.mass > _SMALLEST / 10))
    if len(merged.mass) <= most:
        return merged
    return merged.where(np.argsort(-merged.mass)[:most])


def _added(first: Pieces, second: Pieces, horizon: float) -> Pieces:
    """Return the likely values of the sum of two independent times."""
    sums = first.low[:, None] + second.low
    return _merged(sums, np.outer(first.mass, second.mass), horizon)


def _common_values(time: Time) -> Pieces:
    """Return the single values that the transform of a time holds."""
    if not is_tabulated(time):
        return _NOTHING
    pieces = pieces_of(time)
    return pieces.where(pieces.width == 0)


def _chance_of_place(ahead: int, batch: float, geometric: bool, last: bool) -> float:
    """Return the chance that so many of its batch stand before a customer, or before the last."""
    if geometric:  # having no memory, it has one law for both
        return (1 - 1 / batch) ** ahead / batch
    if not last:
        return 1 / batch
    return 1.0 if ahead == round(batch) - 1 else 0.0


def _work_ahead(time: Time, batch: float, geometric: bool, last: bool, horizon: float) -> Pieces:
    """Return the work of its own batch that stands before a customer: any customer, or the last."""
    if batch <= 1:
        return _ZERO
    places = _MOST_EVENTS
    if not geometric:
        places = min(round(batch), _MOST_EVENTS)
    sums = []
    shares = []
    total = _ZERO
    for ahead in range(places):
        share = _chance_of_place(ahead, batch, geometric, last)
        if len(total.mass) == 0 or (geometric and share < _SMALLEST):
            break
        sums.append(total)
        shares.append(share)
        total = _added(total, _common_values(time), horizon)
    mixture = joined(sums, shares)
    return _merged(mixture.low, mixture.mass, horizon)


def _passing_work(levels: Levels, rates: Floats, horizon: float) -> Pieces:
    """Return the single values of the work of one event that passes, given each kind's rate."""
    services = levels.services
    kinds = np.flatnonzero(rates > _SMALLEST * rates.sum())
    parts = []
    for kind in kinds:
        time = services.times[kind]
        batch = services.batches[kind]
        work = _common_values(time)
        if batch > 1:
            all_but_last = _work_ahead(time, batch, services.geometric[kind], True, horizon)
            work = _added(all_but_last, work, horizon)
        parts.append(work)
    return joined(parts, list(rates[kinds] / rates.sum()))


def _interrupted(
    exposed: Floats, counted: Floats, masses: Floats, rate: float, work: Pieces, horizon: float
) -> Pieces:
    """Return the values of `counted` plus the work of the events that pass during `exposed`.

    The first three arrays list cases, and their chances. Events pass at `rate`, and each brings
    `work`. In Kendall's identity, `exposed` is x, `events` is m and `brought` is y.
    """
    undisturbed = Pieces.points(counted, masses * np.exp(-rate * exposed))
    parts = [undisturbed]
    # From here on there is a row for each case that can be passed, and a column for each y.
    can_be_passed = exposed > 0
    exposed = exposed[can_be_passed, None]
    counted = counted[can_be_passed, None]
    masses = masses[can_be_passed, None]
    brought = _ZERO
    effort = 0
    for events in range(1, _MOST_EVENTS + 1):
        brought = _added(brought, work, horizon)
        effort += len(brought.mass) * (len(exposed) + len(work.mass))
        if len(brought.mass) == 0 or len(exposed) == 0 or effort > _MOST_CHANCES:
            break
        expected = rate * (exposed + brought.low)
        poisson = np.exp(events * np.log(expected) - expected - math.lgamma(events + 1))
        pair_masses = masses * brought.mass
        chances = pair_masses * poisson * rate * exposed / expected
        part = _merged(counted + brought.low, chances, horizon)
        parts.append(part)
        # Poisson chances grow until the count passes its mean, so small ones need not be the end.
        still_rising = pair_masses[expected > events].sum() > _SMALLEST
        if part.mass.max(initial=0) < _SMALLEST and not still_rising:
            break
    mixture = joined(parts)
    return _merged(mixture.low, mixture.mass, horizon, 4 * _MOST_VALUES)


def _uninterrupted(service: Pieces, rate: float) -> Pieces:
    """Return the part of a service time during which no event of this rate comes."""
    middles = service.low + service.width / 2
    return service._replace(mass=service.mass * np.exp(-rate * middles))


def _with_rare_samples(steps: Pieces, time: Time, interrupting_rate: float) -> Jumps:
    """Return a completion's jumps with those at the rarer samples of the customer's own service.

    The transform holds these samples only in summary, so here the steps differ from what it models.
    """
    samples = values_of(time)
    is_common = np.isin(samples.low, _common_values(time).low)
    rare = _uninterrupted(samples.where(~is_common), interrupting_rate)
    pieces = pieces_of(time)
    summary = _uninterrupted(pieces.where(pieces.width > 0), interrupting_rate)
    # The steps must put back just the mass that the correction takes out.
    share = summary.mass.sum() / (rare.mass.sum() or 1.0)
    return Jumps(joined([steps, rare], [1.0, share]), joined([steps, summary]))


def jumps(levels: Levels, level: int, kind: int, completion: bool, horizon: float) -> Jumps:
    """Return the jumps of a wait or a completion, for a customer who finds nothing in its way."""
    services = levels.services
    passing_rates = levels.passing(np.array([level]))[0]
    rate = float(passing_rates.sum())
    time = services.times[kind]
    batch = services.batches[kind]
    ahead = _work_ahead(time, batch, services.geometric[kind], completion, horizon)
    if completion:
        service = _common_values(time)
    elif levels.preemptive:  # its length only sets the chance of interruptions, so any value counts
        service = Pieces.points(*time.grid(_QUADRATURE))
    else:
        service = _ZERO

    # There is a case for each value of the work ahead and each of the customer's own service. That
    # service can be passed only under preemption, and counts only towards a completion.
    without_service = np.repeat(ahead.low, len(service.low))
    with_service = (ahead.low[:, None] + service.low).ravel()
    exposed = with_service if levels.preemptive else without_service
    counted = with_service if completion else without_service
    masses = np.outer(ahead.mass, service.mass).ravel()
    likeliest = np.argsort(-masses)[:_MOST_VALUES]
    work = _NOTHING
    if rate > 0:
        work = _passing_work(levels, passing_rates, horizon)
    steps = _interrupted(
        exposed[likeliest], counted[likeliest], masses[likeliest], rate, work, horizon
    )

    if completion and batch == 1 and time.is_discrete and pieces_of(time).width.any():
        interrupting_rate = rate if levels.preemptive else 0.0
        return _with_rare_samples(steps, time, interrupting_rate)
    return Jumps(steps, steps)
