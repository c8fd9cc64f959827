"""The distributions of waits and completions for Poisson events, under any policy with no gate.

They are exact for one server, and for several with one exponential service. For other services on
several servers the pooled server's distribution is stretched to the approximate mean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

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
    """The first assumption of these distributions that the classes break."""
    if feature := unlisted_feature(classes, ("batches", "several servers", "renewal arrivals")):
        return absence_of(feature)
    if classes.servers > 1 and "batches" in classes.features():
        return "no batches where there are several servers"
    return poisson(classes) or no_gates(classes)


def covers(classes: Classes) -> bool:
    """Whether the functions here apply. `servers.is_exact` says whether they are exact."""
    return objection(classes) is None


def is_quick(classes: Classes, passes: float = 1, seconds: float = 1) -> bool:
    """Whether this many inversions for every class take less than about so many seconds."""
    services = Services.of(classes)
    steps = 0
    for order in classes.rule.orders:
        starts = level_starts(classes, order)[1]
        tiers = classes.rule.tiers[starts]
        heights = np.searchsorted(tiers, tiers, side="right") - np.arange(len(starts))
        steps += int(heights @ np.diff(starts, append=len(order)))
    terms = passes * steps * services.size * _terms(services)
    if services.has_kinks and (classes.preemptive or services.batches.max() > 1):
        terms += classes.rule.orders.size * _TERMS_A_JUMP_SEARCH
    return bool(terms <= seconds * _TERMS_A_SECOND)


def _terms(services: Services) -> int:
    return _KINKED_TERMS if services.has_kinks else _SMOOTH_TERMS


class Tails:
    """The distributions of one system. Methods take a class and a kind of time for each row."""

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._pool = servers.Pool.of(classes)
        self._levels = Levels.of(self._pool.classes)
        self._services = self._levels.services
        self._finite = classes.active & classes.stable()
        self._jumps: dict[tuple[int, bool], tuple[float, Jumps]] = {}

    @cached_property
    def _time_scales(self) -> Floats:
        """A delayed customer's wait over its wait on the pooled server."""
        pool = self._pool
        if servers.is_exact(self._classes) or not pool.delayed:
            return np.full(len(self._finite), 1 / pool.servers)
        alone = np.where(self._finite, renewal.poisson_waits(pool.classes), 1.0)
        return pool.waits(alone) / (pool.delayed * alone)

    def transform(self, indices: Ints, completion: Bools, s: Complexes) -> Complexes:
        """E[exp(-s T)] for stable classes, where no s is 0."""
        levels = self._levels
        heights = levels.last[levels.level_of[:, indices]] - levels.level_of[:, indices] + 1
        terms = np.cumsum(heights.sum(axis=0)) * s.shape[1] * self._services.size
        cuts = np.flatnonzero(np.diff(terms // _TERMS_AT_A_TIME)) + 1
        parts = np.split(np.arange(len(indices)), cuts)
        return np.vstack([self._transform(indices[at], completion[at], s[at]) for at in parts])

    def _transform(self, indices: Ints, completion: Bools, s: Complexes) -> Complexes:
        kinds = self._services.kind_of[indices]
        if self._pool.servers == 1:
            return self._mixed(indices, completion, s)
        alone = self._mixed(
            indices, np.zeros_like(completion), s * self._time_scales[indices, None]
        )
        wait = 1 - self._pool.delayed * (1 - alone)
        if completion.any():
            own = self._services.single(s)[0][kinds, np.arange(len(kinds))]
            wait *= 1 - completion[:, None] * own
        return wait

    def _mixed(self, indices: Ints, completion: Bools, s: Complexes) -> Complexes:
        """A mix's transform is the weighted mean of those of its orders."""
        shares = self._classes.rule.probabilities
        again = np.tile(np.arange(len(indices)), len(shares))
        levels = self._levels.level_of[:, indices].ravel()
        kinds = self._services.kind_of[indices]
        each = self._levels.transform(levels, kinds[again], completion[again], s[again])
        return np.asarray(shares @ each.reshape(len(shares), -1)).reshape(s.shape)

    @cached_property
    def _can_jump(self) -> Bools:
        """Which waits, and which completions, can take a value above 0 with a chance above 0."""
        classes = self._classes
        own = np.array([is_tabulated(time) for time in classes.service_times])
        interrupted = self._levels.preemptive and own.any()
        return np.array([(own & (classes.batches > 1)) | interrupted, own])

    def _jumps_of(self, index: int, completion: bool, horizon: float) -> Jumps:
        known = self._jumps.get((index, completion))
        if known is None or known[0] < horizon:
            levels = self._levels.level_of[:, index]
            kind = self._services.kind_of[index]
            clear = 1 - self._pool.delayed * (1 - self._levels.idle[levels])
            shares = list(self._classes.rule.probabilities * clear)
            each = [jumps(self._levels, level, kind, completion, horizon) for level in levels]
            known = horizon, Jumps(*(joined(parts, shares) for parts in zip(*each, strict=True)))
            self._jumps[index, completion] = known
        return known[1]

    def survival(self, indices: Ints, completion: Bools, times: Floats) -> Floats:
        """P(T > time): 1 for an unstable class, and NaN for one with no traffic."""
        shares = np.where(self._classes.active[indices], 1.0, math.nan)
        shares[self._finite[indices] & (times == math.inf)] = 0.0
        asked = self._finite[indices] & (times >= 0) & (times < math.inf)
        if not asked.any():
            return shares
        indices = indices[asked]
        completion = completion[asked]
        shortest = self._classes.services[self._classes.active].min()
        times = np.maximum(times[asked], _AT_ONCE * shortest)
        nodes, weights = euler_rule(_terms(self._services))
        transform = self.transform(indices, completion, nodes / times[:, None])
        beyond = ((1 - transform) @ (weights / nodes)).real
        jumping = self._can_jump[completion.astype(int), indices]
        for index, whole in {*zip(indices[jumping], completion[jumping], strict=True)}:
            rows = (indices == index) & (completion == whole)
            found = self._jumps_of(index, whole, _REACH * times[rows].max())
            beyond[rows] += found.correction(times[rows], nodes, weights)
        shares[asked] = np.clip(beyond, 0.0, 1.0)
        return shares

    def percentiles(self, shares: Sequence[float]) -> Floats:
        """The least wait that each share of a class does not exceed; a row for each class."""
        size = len(self._finite)
        asked = 1 - np.asarray(shares, dtype=float)
        delayed = self.survival(np.arange(size), np.zeros(size, dtype=bool), np.zeros(size))
        found = np.zeros((size, len(asked)))
        found[~self._finite] = math.inf
        found[~self._classes.active] = math.nan
        indices, columns = np.nonzero(self._finite[:, None] & (delayed[:, None] > asked))
        means = renewal.poisson_waits(self._classes)[indices]
        found[indices, columns] = self._crossings(indices, asked[columns], delayed[indices], means)
        return found

    def _crossings(self, indices: Ints, beyond: Floats, delayed: Floats, means: Floats) -> Floats:
        """Where each tail falls to `beyond`: secants on its logarithm, in a shrinking bracket."""
        # by Markov's inequality
        low = np.zeros(len(indices))
        high = means / beyond
        jumping = np.flatnonzero(self._can_jump[0, indices])
        steps = {row: self._jumps_of(indices[row], False, math.inf).steps.low for row in jumping}
        last = low.copy()
        last_miss = np.log(delayed / beyond)
        # were it exponential
        times = means / delayed * last_miss
        rows = np.arange(len(indices))
        for step in range(_MOST_PERCENTILE_STEPS):
            now = times[rows]
            tail = self.survival(indices[rows], np.zeros(len(rows), dtype=bool), now)
            miss = np.log(np.maximum(tail, TINY) / beyond[rows])
            low[rows], high[rows] = np.where(miss > 0, [now, high[rows]], [low[rows], now])
            with np.errstate(divide="ignore", invalid="ignore"):
                secant = now - miss * (now - last[rows]) / (miss - last_miss[rows])
            gaining = (np.abs(miss) < np.abs(last_miss[rows]) / 2) | (step % 2 == 0)
            inside = gaining & (low[rows] < secant) & (secant < high[rows])
            last[rows] = now
            last_miss[rows] = miss
            times[rows] = np.where(inside, secant, (low[rows] + high[rows]) / 2)
            narrow = high[rows] - low[rows] <= _PERCENTILE_TOLERANCE * high[rows]
            rows = rows[(np.abs(miss) > _PERCENTILE_TOLERANCE) & ~narrow]
            if not len(rows):
                break
        for row, values in steps.items():
            near = np.abs(values - last[row]) <= (_PERCENTILE_TOLERANCE + SAME_VALUE) * last[row]
            last[row] = values[near][0] if near.any() else last[row]
        return last


def late_shares(classes: Classes) -> Floats:
    """The share of each class past its deadline: of its waits, or of its events' completions where
    `stakes.by_completion` says so. NaN with no deadline or no traffic, and 1 if it is unstable."""
    stakes = classes.stakes
    late = np.full(len(classes.names), math.nan)
    timed = np.flatnonzero(stakes.deadline < math.inf)
    if len(timed):
        late[timed] = Tails(classes).survival(
            timed, stakes.by_completion[timed], stakes.deadline[timed]
        )
    return late


def survival(classes: Classes, times: ArrayLike, completion: ArrayLike = False) -> Floats:
    """P(wait > time), a row for each class. `times` is one list, or a row for each class.

    `completion`, for all classes or for each, asks for an event's completion instead.
    """
    indices, whole, grid = np.broadcast_arrays(
        np.arange(len(classes.names))[:, None],
        np.asarray(completion, dtype=bool).reshape(-1, 1),
        np.asarray(times, dtype=float),
    )
    return Tails(classes).survival(indices.ravel(), whole.ravel(), grid.ravel()).reshape(grid.shape)


def percentiles(classes: Classes, shares: Sequence[float]) -> Floats:
    """The waits that these shares of each class do not exceed, a row for each class."""
    return Tails(classes).percentiles(shares)


def columns(classes: Classes) -> tuple[dict[str, Floats], list[str]]:
    """A result's `late` and percentiles, as far as they are quick, and a note of any left out."""
    found = {}
    left_out = []
    if is_quick(classes, PERCENTILE_PASSES * len(_PERCENTILES)):
        waits = percentiles(classes, [each / 100 for each in _PERCENTILES])
        found = {f"wait_p{each}": waits[:, column] for column, each in enumerate(_PERCENTILES)}
    else:
        left_out.append("percentiles")
    if timed := float((classes.stakes.deadline < math.inf).mean()):
        if is_quick(classes, timed, _SECONDS_FOR_LATE):
            found["late"] = late_shares(classes)
        else:
            left_out.append("late shares")
    note = (
        f"With so many classes the {' and '.join(left_out)} are left out; ask "
        "polopt.DistributionalLaws for them, or use `simulate`."
    )
    return found, [note] if left_out else []
