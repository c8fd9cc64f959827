"""The distributions of waits and completions for Poisson events, under any policy with no gate.

They are exact for one server, and for several with one exponential service. For other services on
several servers the pooled server's distribution is stretched to the approximate mean.

T is a wait or a completion, its transform is E[exp(-s T)], and its tail is P(T > t).
`distributions/levels.py` gives the transforms on one server, and `laplace.euler_rule` inverts them.
An inversion blurs the jumps of a tail, which `distributions/jumps.py` puts back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.laplace import Complexes, euler_rule
from polopt.analytic.priority import renewal, servers
from polopt.analytic.priority.common import TINY, no_gates, poisson
from polopt.analytic.priority.distributions.jumps import SAME_VALUE, Jumps, joined, jumps
from polopt.analytic.priority.distributions.levels import Levels, level_starts
from polopt.analytic.priority.distributions.services import Services, is_tabulated
from polopt.arrays.classes import Classes
from polopt.arrays.system import absence_of, unlisted_feature
from polopt.arrays.times import Bools, Floats, Ints

_SMOOTH_TERMS = 30  # of an inversion: about seven digits of a smooth tail
_KINKED_TERMS = 160  # about four digits at a kink, where the error falls only as 1 / terms
_AT_ONCE = 1e-12  # in mean services: stands for the time 0, where a transform cannot be inverted
_REACH = 2.0  # an inversion at t feels the jumps up to this many times t
_PERCENTILE_TOLERANCE = 1e-7  # of the logarithm of the share beyond
_MOST_PERCENTILE_STEPS = 100  # a smooth tail takes about five, and a jump forty
_TERMS_A_SECOND = 8e6  # roughly; a count, so that results do not depend on the machine
_TERMS_A_JUMP_SEARCH = 2e4  # what finding one class's jumps costs, in terms
_TERMS_AT_A_TIME = 5e5  # keeps the working arrays to some tens of megabytes
_PERCENTILES = 50, 95, 99  # those that a simulation gives too
_SECONDS_FOR_LATE = 3.0  # a deadline was asked for, so it is worth a longer wait
PERCENTILE_PASSES = 6  # how many inversions a percentile takes, for `is_quick`


def objection(classes: Classes) -> str | None:
    """Return the first assumption of these distributions that the classes break, or None."""
    if feature := unlisted_feature(classes, ("batches", "several servers", "renewal arrivals")):
        return absence_of(feature)
    if classes.servers > 1 and "batches" in classes.features():
        return "no batches where there are several servers"
    return poisson(classes) or no_gates(classes)


def covers(classes: Classes) -> bool:
    """Return whether the functions here apply. `servers.is_exact` says whether they are exact."""
    return objection(classes) is None


def is_quick(classes: Classes, passes: float = 1, seconds: float = 1) -> bool:
    """Return whether this many inversions for every class take under about so many seconds."""
    services = Services.of(classes)
    steps = 0
    for order in classes.rule.orders:
        # A class's transform takes one step for each level from its own to the last of its tier.
        starts = level_starts(classes, order)[1]
        tiers = classes.rule.tiers[starts]
        steps_by_level = np.searchsorted(tiers, tiers, side="right") - np.arange(len(starts))
        level_sizes = np.diff(starts, append=len(order))
        steps += int(steps_by_level @ level_sizes)
    terms = passes * steps * services.size * _inversion_terms(services)
    if services.has_kinks and (classes.preemptive or services.batches.max() > 1):
        terms += classes.rule.orders.size * _TERMS_A_JUMP_SEARCH
    return bool(terms <= seconds * _TERMS_A_SECOND)


def _inversion_terms(services: Services) -> int:
    """Return how many terms an inversion needs with these services."""
    return _KINKED_TERMS if services.has_kinks else _SMOOTH_TERMS


class _Jumping(NamedTuple):
    """The classes whose waits, and whose completions, take some value above 0 with a chance."""

    waits: Bools
    completions: Bools


class _KnownJumps(NamedTuple):
    """The jumps of one tail, as far as they have been sought."""

    horizon: float
    jumps: Jumps


class Tails:
    """The distributions of one system's waits and completions.

    Its methods answer many questions at once, one in each row. `indices` gives a row's class, and
    `completion` whether it asks for the completion in place of the wait.
    """

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._pool = servers.Pool.of(classes)
        self._levels = Levels.of(self._pool.classes)
        self._services = self._levels.services
        self._finite = classes.active & classes.stable()
        self._jumps: dict[tuple[int, bool], _KnownJumps] = {}

    @cached_property
    def _time_scales(self) -> Floats:
        """A delayed customer's wait over its wait on the pooled server."""
        pool = self._pool
        if servers.is_exact(self._classes) or not pool.delayed:
            return np.full(len(self._finite), 1 / pool.servers)
        alone = np.where(self._finite, renewal.poisson_waits(pool.classes), 1.0)
        return pool.waits(alone) / (pool.delayed * alone)

    def transform(self, indices: Ints, completion: Bools, s: Complexes) -> Complexes:
        """Return E[exp(-s T)] for stable classes, where no s is 0."""
        # The rows are taken in blocks of about equal cost, to keep the working arrays small.
        row_levels = self._levels.level_of[:, indices]
        steps = self._levels.last[row_levels] - row_levels + 1
        terms_so_far = np.cumsum(steps.sum(axis=0)) * s.shape[1] * self._services.size
        cuts = np.flatnonzero(np.diff(terms_so_far // _TERMS_AT_A_TIME)) + 1
        blocks = np.split(np.arange(len(indices)), cuts)
        return np.vstack(
            [self._pooled_transform(indices[rows], completion[rows], s[rows]) for rows in blocks]
        )

    def _pooled_transform(self, indices: Ints, completion: Bools, s: Complexes) -> Complexes:
        """Return the transform with all the servers, from that on the pooled one."""
        if self._pool.servers == 1:
            return self._mixed_transform(indices, completion, s)
        scaled_s = s * self._time_scales[indices, None]
        pooled_wait = self._mixed_transform(indices, np.zeros_like(completion), scaled_s)
        transform = 1 - self._pool.delayed * (1 - pooled_wait)
        if completion.any():
            # A completion adds a service at its true speed, independent of the wait.
            kinds = self._services.kind_of[indices]
            service_complement = self._services.single(s)[0][kinds, np.arange(len(kinds))]
            transform *= 1 - completion[:, None] * service_complement
        return transform

    def _mixed_transform(self, indices: Ints, completion: Bools, s: Complexes) -> Complexes:
        """Return the transform on one server: the weighted mean of those of the policy's orders."""
        shares = self._classes.rule.probabilities
        rows = np.tile(np.arange(len(indices)), len(shares))  # every row once for each order
        levels = self._levels.level_of[:, indices].ravel()
        kinds = self._services.kind_of[indices]
        by_order = self._levels.transform(levels, kinds[rows], completion[rows], s[rows])
        return np.asarray(shares @ by_order.reshape(len(shares), -1)).reshape(s.shape)

    @cached_property
    def _jumping(self) -> _Jumping:
        """The classes whose tails can jump, because services take only a few values."""
        classes = self._classes
        tabulated = np.array([is_tabulated(time) for time in classes.service_times])
        # A wait is made of whole services only behind its own batch, or when it is interrupted.
        behind_batch = tabulated & (classes.batches > 1)
        interrupted = self._levels.preemptive and tabulated.any()
        return _Jumping(waits=behind_batch | interrupted, completions=tabulated)

    def _jumps_of(self, index: int, completion: bool, horizon: float) -> Jumps:
        """Return the jumps of one tail up to at least `horizon`, and keep them for later calls."""
        known = self._jumps.get((index, completion))
        if known is not None and known.horizon >= horizon:
            return known.jumps
        levels = self._levels.level_of[:, index]
        kind = self._services.kind_of[index]
        undelayed = 1 - self._pool.delayed * (1 - self._levels.idle[levels])
        shares = list(self._classes.rule.probabilities * undelayed)
        by_order = [jumps(self._levels, level, kind, completion, horizon) for level in levels]
        mixed = Jumps(*(joined(parts, shares) for parts in zip(*by_order, strict=True)))
        self._jumps[index, completion] = _KnownJumps(horizon, mixed)
        return mixed

    def survival(self, indices: Ints, completion: Bools, times: Floats) -> Floats:
        """Return P(T > time): 1 for an unstable class, and NaN for one with no traffic."""
        shares = np.where(self._classes.active[indices], 1.0, math.nan)
        shares[self._finite[indices] & (times == math.inf)] = 0.0
        to_invert = self._finite[indices] & (times >= 0) & (times < math.inf)
        if to_invert.any():
            shares[to_invert] = self._invert(
                indices[to_invert], completion[to_invert], times[to_invert]
            )
        return shares

    def _invert(self, indices: Ints, completion: Bools, times: Floats) -> Floats:
        """Return P(T > time) for stable classes at finite times, by inverting the transform."""
        shortest = self._classes.services[self._classes.active].min()
        times = np.maximum(times, _AT_ONCE * shortest)
        nodes, weights = euler_rule(_inversion_terms(self._services))
        transform = self.transform(indices, completion, nodes / times[:, None])
        beyond = ((1 - transform) @ (weights / nodes)).real

        can_jump = self._jumping
        jumping = np.where(completion, can_jump.completions[indices], can_jump.waits[indices])
        for index, is_completion in set(zip(indices[jumping], completion[jumping], strict=True)):
            rows = (indices == index) & (completion == is_completion)
            tail_jumps = self._jumps_of(index, is_completion, _REACH * times[rows].max())
            beyond[rows] += tail_jumps.correction(times[rows], nodes, weights)
        return np.asarray(np.clip(beyond, 0.0, 1.0))

    def percentiles(self, shares: Sequence[float]) -> Floats:
        """Return the least wait that each share of a class does not exceed, a row a class."""
        size = len(self._finite)
        beyond = 1 - np.asarray(shares, dtype=float)
        delayed = self.survival(np.arange(size), np.zeros(size, dtype=bool), np.zeros(size))
        waits = np.zeros((size, len(beyond)))
        waits[~self._finite] = math.inf
        waits[~self._classes.active] = math.nan
        # A percentile stays 0 where so few wait at all.
        indices, columns = np.nonzero(self._finite[:, None] & (delayed[:, None] > beyond))
        means = renewal.poisson_waits(self._classes)[indices]
        waits[indices, columns] = self._crossings(indices, beyond[columns], delayed[indices], means)
        return waits

    def _crossings(self, indices: Ints, beyond: Floats, delayed: Floats, means: Floats) -> Floats:
        """Return the wait at which each tail falls to `beyond`, exactly so where that is a jump.

        `delayed` is each tail's value at 0, and `means` its mean wait.
        """
        jump_times = {
            row: self._jumps_of(indices[row], completion=False, horizon=math.inf).steps.low
            for row in np.flatnonzero(self._jumping.waits[indices])
        }
        waits = self._search_crossings(indices, beyond, delayed, means)
        for row, times in jump_times.items():
            near = np.abs(times - waits[row]) <= (_PERCENTILE_TOLERANCE + SAME_VALUE) * waits[row]
            if near.any():
                waits[row] = times[near][0]
        return waits

    def _search_crossings(
        self, indices: Ints, beyond: Floats, delayed: Floats, means: Floats
    ) -> Floats:
        """Find the crossings by secants on each tail's logarithm, in a shrinking bracket.

        A miss is log(tail / beyond), which is above 0 where the time is too short.
        """
        low = np.zeros(len(indices))
        high = means / beyond  # by Markov's inequality
        last = low.copy()
        last_miss = np.log(delayed / beyond)
        trials = means / delayed * last_miss  # the answer, were the tail exponential
        rows = np.arange(len(indices))  # those that have not settled yet
        for step in range(_MOST_PERCENTILE_STEPS):
            now = trials[rows]
            tail = self.survival(indices[rows], np.zeros(len(rows), dtype=bool), now)
            miss = np.log(np.maximum(tail, TINY) / beyond[rows])
            low[rows] = np.where(miss > 0, now, low[rows])
            high[rows] = np.where(miss > 0, high[rows], now)

            with np.errstate(divide="ignore", invalid="ignore"):
                secant = now - miss * (now - last[rows]) / (miss - last_miss[rows])
            # Where secants do not halve the miss, as at a jump, every other step bisects.
            gaining = (np.abs(miss) < np.abs(last_miss[rows]) / 2) | (step % 2 == 0)
            use_secant = gaining & (low[rows] < secant) & (secant < high[rows])
            last[rows] = now
            last_miss[rows] = miss
            trials[rows] = np.where(use_secant, secant, (low[rows] + high[rows]) / 2)

            narrow = high[rows] - low[rows] <= _PERCENTILE_TOLERANCE * high[rows]
            rows = rows[(np.abs(miss) > _PERCENTILE_TOLERANCE) & ~narrow]
            if not len(rows):
                break
        return last


def late_shares(classes: Classes) -> Floats:
    """Return the share of each class that is past its deadline.

    That is of its waits, or of its events' completions where `stakes.by_completion` says so. It is
    NaN with no deadline or no traffic, and 1 for an unstable class.
    """
    stakes = classes.stakes
    late = np.full(len(classes.names), math.nan)
    timed = np.flatnonzero(stakes.deadline < math.inf)
    if len(timed):
        late[timed] = Tails(classes).survival(
            timed, stakes.by_completion[timed], stakes.deadline[timed]
        )
    return late


def survival(classes: Classes, times: ArrayLike, completion: ArrayLike = False) -> Floats:
    """Return P(wait > time), a row for each class. `times` is one list, or a row for each class.

    `completion`, for all classes or for each, asks for an event's completion instead.
    """
    indices, is_completion, grid = np.broadcast_arrays(
        np.arange(len(classes.names))[:, None],
        np.asarray(completion, dtype=bool).reshape(-1, 1),
        np.asarray(times, dtype=float),
    )
    return (
        Tails(classes)
        .survival(indices.ravel(), is_completion.ravel(), grid.ravel())
        .reshape(grid.shape)
    )


def percentiles(classes: Classes, shares: Sequence[float]) -> Floats:
    """Return the waits that these shares of each class do not exceed, a row for each class."""
    return Tails(classes).percentiles(shares)


def columns(classes: Classes) -> tuple[dict[str, Floats], list[str]]:
    """Return a result's percentiles and `late` if they are quick, and a note of any left out."""
    tail_columns = {}
    left_out = []
    if is_quick(classes, PERCENTILE_PASSES * len(_PERCENTILES)):
        waits = percentiles(classes, [percent / 100 for percent in _PERCENTILES])
        for column, percent in enumerate(_PERCENTILES):
            tail_columns[f"wait_p{percent}"] = waits[:, column]
    else:
        left_out.append("percentiles")
    share_with_deadline = float((classes.stakes.deadline < math.inf).mean())
    if share_with_deadline:
        if is_quick(classes, share_with_deadline, _SECONDS_FOR_LATE):
            tail_columns["late"] = late_shares(classes)
        else:
            left_out.append("late shares")
    if not left_out:
        return tail_columns, []
    note = (
        f"With so many classes the {' and '.join(left_out)} are left out; ask "
        "polopt.DistributionalLaws for them, or use `simulate`."
    )
    return tail_columns, [note]
