"""The jumps in a tail: values that a wait or a completion takes with a chance above zero.

They belong to customers who find nothing in their way, and then meet only constant or sampled
services: of their own batch, and of those who pass them. If work x is open to events that pass at
rate l, Kendall's identity gives the chance that m of them come and bring work y in all as

    x / (x + y) * Poisson(m; l (x + y)) * P(m events bring y).

An inversion blurs a jump, so `Jumps.correction` takes the blur out and puts the step in. A jump too
small to be listed stays blurred, which costs half its size at most.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from polopt.analytic.laplace import Complexes
from polopt.analytic.priority.distributions.levels import Levels
from polopt.analytic.priority.distributions.services import (
    Pieces,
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

_ZERO = Pieces.points(np.zeros(1), np.ones(1))
_NOTHING = Pieces.points(np.zeros(0), np.zeros(0))


class Jumps(NamedTuple):
    """The steps of a tail, and the same mass as the transform holds it."""

    steps: Pieces
    modelled: Pieces

    def correction(self, times: Floats, nodes: Complexes, weights: Complexes) -> Floats:
        """What to add to the tail that this rule of inversion gives at `times`."""
        blurred = (self.modelled.complement(nodes / times[:, None]) / nodes) @ weights
        beyond = self.steps.low > times[:, None] * (1 + SAME_VALUE)
        return np.asarray(beyond @ self.steps.mass - blurred.real)


def joined(parts: Sequence[Pieces], shares: Sequence[float] | None = None) -> Pieces:
    """The sum of measures, each times its share."""
    shares = [1.0] * len(parts) if shares is None else shares
    scaled = [p._replace(mass=p.mass * share) for p, share in zip(parts, shares, strict=True)]
    return Pieces(*map(np.concatenate, zip(_NOTHING, *scaled, strict=True)))


def _merged(values: Floats, masses: Floats, horizon: float, most: int = _MOST_VALUES) -> Pieces:
    """Equal values as one, without those past the horizon or the least likely."""
    order = np.argsort(values, axis=None)
    values = values.ravel()[order]
    masses = masses.ravel()[order]
    starts = np.flatnonzero(np.diff(values, prepend=-1.0) > SAME_VALUE * values)
    merged = Pieces.points(
        values[starts], np.add.reduceat(masses, starts) if len(starts) else masses
    )
    merged = merged.where((merged.low <= horizon) & (merged.mass > _SMALLEST / 10))
    return merged if len(merged.mass) <= most else merged.where(np.argsort(-merged.mass)[:most])


def _added(first: Pieces, second: Pieces, horizon: float) -> Pieces:
    return _merged(first.low[:, None] + second.low, np.outer(first.mass, second.mass), horizon)


def _common_values(time: Time) -> Pieces:
    """The single values that the transform of a time holds."""
    pieces = pieces_of(time) if is_tabulated(time) else _NOTHING
    return pieces.where(pieces.width == 0)


def _mates(time: Time, batch: float, geometric: bool, last: bool, horizon: float) -> Pieces:
    """The work of its batch that stands before a customer: any customer, or the last."""
    sums = []
    shares = []
    total = _ZERO
    for ahead in range(_MOST_EVENTS if geometric else min(round(batch), _MOST_EVENTS)):
        if geometric:
            share = (1 - 1 / batch) ** ahead / batch
        else:
            share = float(ahead == round(batch) - 1) if last else 1 / batch
        if not len(total.mass) or (geometric and share < _SMALLEST):
            break
        sums.append(total)
        shares.append(share)
        total = _added(total, _common_values(time), horizon) if batch > 1 else _NOTHING
    whole = joined(sums, shares)
    return _merged(whole.low, whole.mass, horizon) if batch > 1 else whole


def _passing_work(levels: Levels, rates: Floats, horizon: float) -> Pieces:
    """The work of one event that passes, where it is a single value."""
    services = levels.services
    kinds = np.flatnonzero(rates > _SMALLEST * rates.sum())
    parts = []
    for kind in kinds:
        time = services.times[kind]
        batch = services.batches[kind]
        part = _common_values(time)
        if batch > 1:
            part = _added(
                _mates(time, batch, services.geometric[kind], True, horizon), part, horizon
            )
        parts.append(part)
    return joined(parts, list(rates[kinds] / rates.sum()))


def _interrupted(
    exposed: Floats, counted: Floats, masses: Floats, rate: float, work: Pieces, horizon: float
) -> Pieces:
    """`counted` plus the work of the events that pass during `exposed`, by Kendall's identity."""
    found = [Pieces.points(counted, masses * np.exp(-rate * exposed))]
    open_to = exposed > 0
    x, counted, masses = (each[open_to, None] for each in (exposed, counted, masses))
    brought = _ZERO
    spent = 0
    for events in count(1):
        brought = _added(brought, work, horizon)
        spent += len(brought.mass) * (len(x) + len(work.mass))
        if not (len(brought.mass) and len(x)) or events > _MOST_EVENTS or spent > _MOST_CHANCES:
            break
        expected = rate * (x + brought.low)
        poisson = np.exp(events * np.log(expected) - expected - math.lgamma(events + 1))
        chances = masses * brought.mass * poisson * rate * x / expected
        found.append(_merged(counted + brought.low, chances, horizon))
        still_rising = (masses * brought.mass)[expected > events].sum() > _SMALLEST
        if found[-1].mass.max(initial=0) < _SMALLEST and not still_rising:
            break
    whole = joined(found)
    return _merged(whole.low, whole.mass, horizon, 4 * _MOST_VALUES)


def jumps(levels: Levels, level: int, kind: int, completion: bool, horizon: float) -> Jumps:
    """The jumps up to `horizon`, given that the customer finds nothing in its way."""
    services = levels.services
    rates = levels.passing(np.array([level]))[0]
    time = services.times[kind]
    batch = services.batches[kind]
    rate = float(rates.sum())
    mates = _mates(time, batch, services.geometric[kind], completion, horizon)
    if completion:
        own = _common_values(time)
    else:
        own = Pieces.points(*time.grid(_QUADRATURE)) if levels.preemptive else _ZERO
    exposed = (mates.low[:, None] + levels.preemptive * own.low).ravel()
    counted = (mates.low[:, None] + completion * own.low).ravel()
    masses = np.outer(mates.mass, own.mass).ravel()
    likeliest = np.argsort(-masses)[:_MOST_VALUES]
    work = _passing_work(levels, rates, horizon) if rate else _NOTHING
    steps = _interrupted(
        exposed[likeliest], counted[likeliest], masses[likeliest], rate, work, horizon
    )
    if not (completion and batch == 1 and time.is_discrete and pieces_of(time).width.any()):
        return Jumps(steps, steps)
    # The rarer samples of its own service, which the transform holds only in summary.
    rare = values_of(time)
    summary = pieces_of(time)
    rare = rare.where(~np.isin(rare.low, _common_values(time).low))
    summary = summary.where(summary.width > 0)
    rare, summary = (
        each._replace(
            mass=each.mass * np.exp(-levels.preemptive * rate * (each.low + each.width / 2))
        )
        for each in (rare, summary)
    )
    share = summary.mass.sum() / (rare.mass.sum() or 1.0)
    return Jumps(joined([steps, rare], [1.0, share]), joined([steps, summary]))
