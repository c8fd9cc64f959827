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

import numpy as np

from polopt.analytic.laplace import Complexes
from polopt.analytic.priority.common import FULL_LOAD, preempts, served_shares
from polopt.analytic.priority.distributions.services import Services
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Floats, Ints

_LAST_STEP = 1e-6  # relative: a Newton step this short is taken on the tangent, and errs by 1e-12
_MOST_ROOT_STEPS = 300  # Newton's method takes about four; plain steps back it up


def level_starts(classes: Classes, order: Ints) -> tuple[Ints, Ints]:
    """The classes of an order by falling urgency, and the positions at which a level opens."""
    tiers = classes.rule.tiers
    ranked = order[np.lexsort((-classes.rule.slopes[order], tiers))]
    slopes = classes.rule.slopes[ranked]
    opens = np.append(True, (tiers[1:] != tiers[:-1]) | (slopes[1:] != slopes[:-1]))
    return ranked, np.flatnonzero(opens)


def _weighted(rates: Floats, values: Complexes) -> Complexes:
    """The sum over kinds, where `rates` has a row for each row of a transform."""
    return np.asarray((rates[:, None, :] @ values.transpose(1, 0, 2))[:, 0])


def _over(batch: Complexes, single: Complexes) -> Complexes:
    """G / B: the sum over a batch of the transform of the work before each of its customers. A
    class with no traffic may have no service either."""
    return batch / np.where(single == 0, 1, single)


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of every order of one server's policy, end to end.

    `level_of` has a row for each order and a column for each class. The tables of rates have a row
    for each level and a column for each kind of `services`.
    """

    services: Services
    preemptive: bool
    level_of: Ints
    slopes: Floats
    last: Ints  # the last level of the same tier
    idle: Floats  # the chance that an arrival finds nothing in its way
    own: Floats
    down_to: Floats  # events of this level and those above it
    over_slope: Floats  # the sum of l_i / c_i over those of them in its tier
    below: Floats  # customers served in lower tiers

    @classmethod
    def of(cls, classes: Classes) -> Levels:
        services = Services.of(classes)
        rule = classes.rule
        level_of = np.empty_like(rule.orders)
        tables = []
        count = 0
        for row, order in zip(level_of, rule.orders, strict=True):
            ranked, starts = level_starts(classes, order)
            level = np.searchsorted(starts, np.arange(len(order)), side="right") - 1
            row[ranked] = count + level
            tiers = rule.tiers[starts]
            slopes = rule.slopes[ranked[starts]]
            first = np.searchsorted(tiers, tiers)
            last = np.searchsorted(tiers, tiers, side="right") - 1
            own = np.zeros((len(starts), len(services.times)))
            served = classes.event_rates * served_shares(classes, order)
            np.add.at(own, (level, services.kind_of[ranked]), served[ranked])
            down_to = np.cumsum(own, axis=0)
            over_slope = own / slopes[:, None]
            for index in np.flatnonzero(first < np.arange(len(starts))):
                over_slope[index] += over_slope[index - 1]
            below = (down_to[-1] - down_to[last]) * services.batches
            busy = down_to @ services.means
            if preempts(classes):
                below[:] = 0
            else:
                busy[:] = busy[-1]
            idle = np.where(busy < FULL_LOAD, 1 - busy, 0.0)
            tables.append((slopes, count + last, idle, own, down_to, over_slope, below))
            count += len(starts)
        joined = map(np.concatenate, zip(*tables, strict=True))
        return cls(services, preempts(classes), level_of, *joined)

    def passing(self, levels: Ints) -> Floats:
        """The rates of the events that pass a waiting customer of each level."""
        held_back = self.slopes[levels, None] * self.over_slope[levels]
        return np.maximum(self.down_to[levels] - held_back, 0.0)

    def _stretched(self, rates: Floats, s: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """The root e, with B(e) and G(e). It starts from the root for exponential work."""
        load = (rates @ self.services.means)[:, None]
        scale = (rates @ self.services.residuals)[:, None] / np.where(load > 0, load, 1.0)
        x = scale * s
        spare = 1 - load
        radical = np.sqrt(x + (1 - load**0.5) ** 2) * np.sqrt(x + (1 + load**0.5) ** 2)
        root = s + 2 * load * s / (radical + spare + x)
        least = np.full(s.shape, np.inf)
        fallback = root
        for _ in range(_MOST_ROOT_STEPS):
            single, single_slope = self.services.single(root)
            batch, slope = self.services.batch(single, single_slope)
            plain = s + _weighted(rates, batch)
            step = (plain - root) / (1 - _weighted(rates, slope))
            settled = np.abs(step) <= _LAST_STEP * np.abs(root)
            if settled.all():
                break
            newton = root + step
            miss = np.abs(plain - root)
            newton.real = np.maximum(newton.real, s.real)
            better = settled | (miss < least)
            fallback = np.where(better, plain, fallback)
            least = np.where(better, miss, np.inf)
            root = np.where(better, newton, fallback)
        single = single + single_slope * step
        return root + step, single, self.services.batch(single, single_slope)[0]

    def _first_of_batch(
        self, levels: Ints, s: Complexes
    ) -> tuple[Complexes, Complexes, Complexes, Complexes]:
        """U, e, B(e) and G(e) at each row's own level."""
        last = self.last[levels]
        # A step is a row at one level of its tier; all their roots are found together.
        heights, rows = np.nonzero(last - levels >= np.arange((last - levels).max() + 1)[:, None])
        steps = last[rows] - heights
        ratios = self.slopes[steps] / self.slopes[levels[rows]]
        roots, singles, batches = self._stretched(self.passing(steps), s[rows] * ratios[:, None])
        spare = roots - _weighted(self.down_to[steps], batches)

        delayed = np.zeros(s.shape, dtype=complex)
        starting = self.below[last].T[:, :, None] + delayed
        latest = np.arange(len(levels))
        edges = np.searchsorted(heights, np.arange(heights[-1] + 2))
        for height in range(heights[-1] + 1):
            now = slice(edges[height], edges[height + 1])
            row = rows[now]
            level = steps[now]
            single = singles[:, now]
            batch = batches[:, now]
            idle = self.idle[level, None]
            inherited = delayed[row]
            found = np.zeros_like(inherited)
            if height:
                before = latest[row]
                lower = delayed[row] * self.slopes[level + 1, None]
                mates = 1 if batches is singles else _over(batches[:, before], singles[:, before])
                own = self.own[level + 1].T[:, :, None]
                starting[:, row] += own * mates * (idle + delayed[row])
                single = single - singles[:, before]
                batch = batch - batches[:, before]
                inherited = lower / self.slopes[level, None]
                found = lower * _weighted(self.over_slope[level], batch)
            found += idle * _weighted(self.down_to[level], batch)
            delayed[row] = (
                inherited + (found + (starting[:, row] * single).sum(axis=0)) / spare[now]
            )
            latest[row] = np.arange(now.start, now.stop)
        return delayed, roots[latest], singles[:, latest], batches[:, latest]

    def transform(self, levels: Ints, kinds: Ints, completion: Bools, s: Complexes) -> Complexes:
        """E[exp(-s T)] for each row of `s`: T is a wait, or where asked an event's completion."""
        services = self.services
        rows = np.arange(len(levels))
        delayed, root, single, batch = self._first_of_batch(levels, s)
        value = self.idle[levels, None] + delayed
        whole = completion[:, None]
        if services.batches.max() > 1:
            any_mate = (
                _over(batch[kinds, rows], single[kinds, rows]) / services.batches[kinds, None]
            )
            value *= np.where(whole, 1 - services.all_but_one(single)[kinds, rows], any_mate)
        if self.preemptive:
            interrupted = np.where(whole, root, _weighted(self.passing(levels), batch))
            value *= 1 - services.single(interrupted)[0][kinds, rows]
        elif completion.any():
            value *= 1 - whole * services.single(s)[0][kinds, rows]
        return np.asarray(value)
