"""Transforms of waits under strict orders, mixes, FCFS and accumulating priority in tiers.

A level is the classes of one tier that share a slope c; levels count from the most urgent. Events
of level i come at rate l_i and customers at rate a_i. B_i and G_i are the complements of the
transforms of one service and of one event's batch, and r is the load. Those who pass a customer of
level k while it waits stretch time, so that its s becomes the root e_k of

    e_k = c_k t + sum over i < k of l_i (1 - c_k / c_i) G_i(e_k),          t = s / c_k,

where a higher tier's slope counts as infinite. The first of a batch waits with transform
1 - r + U_k(t). From the tier's last level upwards, starting with c = e = U = 0,

    U_k = U_(k+1) c_(k+1) / c_k + N_k / (e_k - sum over i <= k of l_i G_i(e_k))
    N_k = sum over i <= k of l_i (1 - r + U_(k+1) c_(k+1) / c_i) (G_i(e_k) - G_i(e_(k+1)))
          + sum over j > k of a_j W_j (B_j(e_k) - B_j(e_(k+1)))

with W_j the transform at t of slope x wait for any customer of level j, and 1 for a lower tier.
Under preemption the lower tiers do not exist. The idea is that of Stanford, Taylor and Ziedins for
the accumulating priority queue; this form, with tiers and batches, is derived afresh.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polopt.analytic.laplace import Complexes
from polopt.analytic.priority.common import FULL_LOAD, preempts, served_shares
from polopt.analytic.priority.distributions.services import Services
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Floats, Ints

_LAST_STEP = 1e-6  # relative: a Newton step this short is taken on the tangent, and errs by 1e-12
_MOST_ROOT_STEPS = 300  # Newton's method takes about four; plain steps back it up


def level_starts(classes: Classes, order: Ints) -> tuple[Ints, Ints]:
    """Return an order's classes by falling urgency, and the positions at which a level opens."""
    tiers = classes.rule.tiers
    ranked = order[np.lexsort((-classes.rule.slopes[order], tiers))]
    slopes = classes.rule.slopes[ranked]
    differs_from_last = (tiers[1:] != tiers[:-1]) | (slopes[1:] != slopes[:-1])
    return ranked, np.flatnonzero(np.append(True, differs_from_last))


def _weighted(rates: Floats, values: Complexes) -> Complexes:
    """Return the sum over kinds of rates[row, kind] x values[kind, row, point]."""
    return np.asarray((rates[:, None, :] @ values.transpose(1, 0, 2))[:, 0])


def _sum_over_batch(batch: Complexes, single: Complexes) -> Complexes:
    """Return G / B: the sum, over a batch's customers, of the transform of the work before each."""
    # A class with no traffic may have no service either.
    return batch / np.where(single == 0, 1, single)


class _Roots(NamedTuple):
    """The roots e, with B(e) and G(e), which have an axis in front for the kinds."""

    e: Complexes
    single: Complexes
    batch: Complexes


class _OrderTables(NamedTuple):
    """One order's part of the tables of `Levels`, which describes them."""

    slopes: Floats
    last: Ints
    idle: Floats
    rates: Floats
    rates_down_to: Floats
    rates_over_slopes: Floats
    lower_customers: Floats


def _order_tables(
    classes: Classes, services: Services, order: Ints, first_level: int
) -> tuple[Ints, _OrderTables]:
    """Return each class's level in one order, and its tables. Levels count from `first_level`."""
    rule = classes.rule
    ranked, starts = level_starts(classes, order)
    level_by_rank = np.searchsorted(starts, np.arange(len(order)), side="right") - 1
    level_of = np.empty_like(order)
    level_of[ranked] = first_level + level_by_rank
    tiers = rule.tiers[starts]
    slopes = rule.slopes[ranked[starts]]
    first_of_tier = np.searchsorted(tiers, tiers)
    last_of_tier = np.searchsorted(tiers, tiers, side="right") - 1

    rates = np.zeros((len(starts), len(services.times)))
    served_rates = classes.event_rates * served_shares(classes, order)
    np.add.at(rates, (level_by_rank, services.kind_of[ranked]), served_rates[ranked])
    rates_down_to = np.cumsum(rates, axis=0)
    # A running sum that starts afresh in each tier.
    rates_over_slopes = rates / slopes[:, None]
    for level in np.flatnonzero(first_of_tier < np.arange(len(starts))):
        rates_over_slopes[level] += rates_over_slopes[level - 1]

    lower_customers = (rates_down_to[-1] - rates_down_to[last_of_tier]) * services.batches
    load_in_the_way = rates_down_to @ services.means
    if preempts(classes):
        lower_customers[:] = 0
    else:  # any service under way must end first
        load_in_the_way[:] = load_in_the_way[-1]
    return level_of, _OrderTables(
        slopes=slopes,
        last=first_level + last_of_tier,
        idle=np.where(load_in_the_way < FULL_LOAD, 1 - load_in_the_way, 0.0),
        rates=rates,
        rates_down_to=rates_down_to,
        rates_over_slopes=rates_over_slopes,
        lower_customers=lower_customers,
    )


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of every order of one server's policy, end to end.

    `level_of` has a row for each order and a column for each class. The arrays after it have a row
    for each level, and those of rates a column for each kind of `services`.
    """

    services: Services
    preemptive: bool
    level_of: Ints
    slopes: Floats  # c
    last: Ints  # the last level of the same tier
    idle: Floats  # 1 - r: the chance that an arrival finds nothing in its way
    rates: Floats  # l: the events of this level that are served
    rates_down_to: Floats  # the sum of l_i over this level and those above it
    rates_over_slopes: Floats  # the sum of l_i / c_i over those of them in its tier
    lower_customers: Floats  # the sum of a_j over lower tiers

    @classmethod
    def of(cls, classes: Classes) -> Levels:
        """Return the levels of these classes' policy."""
        services = Services.of(classes)
        level_of = np.empty_like(classes.rule.orders)
        all_tables = []
        first_level = 0
        for row, order in enumerate(classes.rule.orders):
            level_of[row], tables = _order_tables(classes, services, order, first_level)
            all_tables.append(tables)
            first_level += len(tables.slopes)
        end_to_end = [np.concatenate(parts) for parts in zip(*all_tables, strict=True)]
        return cls(services, preempts(classes), level_of, *end_to_end)

    def passing(self, levels: Ints) -> Floats:
        """Return the rates l_i (1 - c_k / c_i) of the events that pass a customer of each level."""
        held_back = self.slopes[levels, None] * self.rates_over_slopes[levels]
        return np.maximum(self.rates_down_to[levels] - held_back, 0.0)

    def _exponential_root(self, rates: Floats, s: Complexes) -> Complexes:
        """Return the root e if the passing work were exponential, with its load and residual."""
        load = (rates @ self.services.means)[:, None]
        residual = (rates @ self.services.residuals)[:, None] / np.where(load > 0, load, 1.0)
        x = residual * s
        spare = 1 - load
        # The quadratic's radical in two factors, which keeps it on the right branch.
        radical = np.sqrt(x + (1 - load**0.5) ** 2) * np.sqrt(x + (1 + load**0.5) ** 2)
        return np.asarray(s + 2 * load * s / (radical + spare + x))

    def _roots(self, rates: Floats, s: Complexes) -> _Roots:
        """Solve e = s + the sum of rates x G(e), for each row, by Newton's method.

        Where a Newton step makes the miss worse, it is undone for a plain step, which puts the last
        good root into the right-hand side.
        """
        root = self._exponential_root(rates, s)
        last_miss = np.full(s.shape, np.inf)
        fallback = root
        for _ in range(_MOST_ROOT_STEPS):
            single, single_slope = self.services.single(root)
            batch, batch_slope = self.services.batch(single, single_slope)
            plain = s + _weighted(rates, batch)
            step = (plain - root) / (1 - _weighted(rates, batch_slope))
            settled = np.abs(step) <= _LAST_STEP * np.abs(root)
            if settled.all():
                break
            newton = root + step
            newton.real = np.maximum(newton.real, s.real)  # the root is never left of s
            miss = np.abs(plain - root)
            improved = settled | (miss < last_miss)
            fallback = np.where(improved, plain, fallback)
            last_miss = np.where(improved, miss, np.inf)
            root = np.where(improved, newton, fallback)
        # Taking the last step on the tangent saves working out the transforms once more.
        single = single + single_slope * step
        batch, _ = self.services.batch(single, single_slope)
        return _Roots(root + step, single, batch)

    def _first_of_batch(self, levels: Ints, s: Complexes) -> tuple[Complexes, _Roots]:
        """Return U and the roots for each row of `s`, at that row's level.

        Each row climbs from its tier's last level, at height 0, to its own. A rung is one row at
        one height. The rungs are listed by height, and all their roots are found together.
        """
        last = self.last[levels]
        climbs = last - levels
        heights = np.arange(climbs.max() + 1)
        rung_heights, rung_rows = np.nonzero(climbs >= heights[:, None])
        rung_levels = last[rung_rows] - rung_heights
        slope_ratios = self.slopes[rung_levels] / self.slopes[levels[rung_rows]]
        roots = self._roots(self.passing(rung_levels), s[rung_rows] * slope_ratios[:, None])
        denominators = roots.e - _weighted(self.rates_down_to[rung_levels], roots.batch)
        has_batches = self.services.batches.max() > 1

        # For each row, as far as it has climbed: U, the sum of a_j W_j by kind, and its rung.
        delayed = np.zeros(s.shape, dtype=complex)
        lower_waits = self.lower_customers[last].T[:, :, None] + delayed
        latest_rung = np.arange(len(levels))
        first_rungs = np.searchsorted(rung_heights, np.arange(len(heights) + 1))
        for height in heights:
            rungs = slice(first_rungs[height], first_rungs[height + 1])
            rows = rung_rows[rungs]
            level = rung_levels[rungs]
            idle = self.idle[level, None]
            # Below a tier's last level e and U are zero, and so are B and G.
            single_change = roots.single[:, rungs]
            batch_change = roots.batch[:, rungs]
            inherited = delayed[rows]
            numerator = np.zeros_like(inherited)  # N_k
            if height > 0:
                single_below = roots.single[:, latest_rung[rows]]
                batch_below = roots.batch[:, latest_rung[rows]]
                # The level just left joins those below.
                joining = self.rates[level + 1].T[:, :, None]
                if has_batches:
                    joining = np.asarray(joining * _sum_over_batch(batch_below, single_below))
                lower_waits[:, rows] += joining * (idle + delayed[rows])
                single_change = single_change - single_below
                batch_change = batch_change - batch_below
                from_below = delayed[rows] * self.slopes[level + 1, None]  # U_(k+1) c_(k+1)
                inherited = from_below / self.slopes[level, None]
                numerator = from_below * _weighted(self.rates_over_slopes[level], batch_change)
            numerator += idle * _weighted(self.rates_down_to[level], batch_change)
            numerator += (lower_waits[:, rows] * single_change).sum(axis=0)
            delayed[rows] = inherited + numerator / denominators[rungs]
            latest_rung[rows] = np.arange(rungs.start, rungs.stop)
        top = _Roots(
            roots.e[latest_rung], roots.single[:, latest_rung], roots.batch[:, latest_rung]
        )
        return delayed, top

    def transform(self, levels: Ints, kinds: Ints, completion: Bools, s: Complexes) -> Complexes:
        """Return E[exp(-s T)] for each row of `s`, which has its own level and kind.

        T is a customer's wait or, in the rows marked `completion`, an event's completion. It is the
        sum of three independent parts: the wait of the first of a batch, the rest of the batch
        that stands before the customer, and what its own service adds.
        """
        services = self.services
        rows = np.arange(len(levels))
        is_completion = completion[:, None]
        delayed, roots = self._first_of_batch(levels, s)
        value = self.idle[levels, None] + delayed
        if services.batches.max() > 1:
            before_each = _sum_over_batch(roots.batch[kinds, rows], roots.single[kinds, rows])
            before_any = before_each / services.batches[kinds, None]
            before_last = 1 - services.all_but_one(roots.single)[kinds, rows]
            value *= np.where(is_completion, before_last, before_any)
        if self.preemptive:
            # A completion counts the whole stretched service, and a wait only its interruptions.
            interruptions = _weighted(self.passing(levels), roots.batch)
            service, _ = services.single(np.where(is_completion, roots.e, interruptions))
            value *= 1 - service[kinds, rows]
        elif completion.any():
            service, _ = services.single(s)
            value *= np.where(is_completion, 1 - service[kinds, rows], 1)
        return np.asarray(value)
