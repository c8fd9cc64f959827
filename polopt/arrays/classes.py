"""A priority system as plain arrays: what the kernels and the optimisers work on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from polopt.arrays.objectives import Budget, Stakes
from polopt.arrays.sources import UNLIMITED, Sources, batch_dispersion
from polopt.arrays.times import Bools, Floats, Ints, Time
from polopt.runtime.errors import listed

# A load that fills its servers to within rounding counts as too much.
_BRIM = 1 + 1e-12
# The classes that each get a warning of their own, where their caps overload them.
_MOST_NAMED = 20


def _share_out(room: float, demands: Floats, weights: Floats) -> Floats:
    """Return min(demands, level x weights), at the level where that adds up to `room`."""
    by_need = np.argsort(demands / weights)
    # Each level is the one at which those who need less are met in full, and the rest share.
    met_before = np.cumsum(demands[by_need]) - demands[by_need]
    weight_of_rest = np.cumsum(weights[by_need][::-1])[::-1]
    levels = (room - met_before) / weight_of_rest
    return np.asarray(np.minimum(demands, levels.max() * weights))


@dataclass(frozen=True, eq=False)
class Rule:
    """Any priority policy, as arrays.

    A busy period draws one row of `orders`. The classes in it fall into `tiers`, given by
    position and ascending. The server takes the first tier with work, and in it the class with
    the largest slope x (time waited + head start). A `gated` tier admits all who are present and
    serves them before any other: `ranked`, in the row's order, or else by time waited.

    A rule with `shares` draws among a tier's waiting classes instead, and one with `quanta` takes
    them in deficit round robin. Under any other rule these are 0. Like `slopes` and `head_starts`,
    they are given by class. So is `rejoins_tail`, by which an emptied class loses its place in the
    round.
    """

    orders: Ints
    probabilities: Floats
    tiers: Ints
    slopes: Floats
    gated: Bools
    ranked: Bools
    head_starts: Floats
    shares: Floats
    quanta: Floats
    rejoins_tail: Bools

    def _bytes(self) -> bytes:
        return b"".join(array.tobytes() for array in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._bytes() == other._bytes()

    def __hash__(self) -> int:
        return hash(self._bytes())

    @classmethod
    def mix(cls, orders: ArrayLike, probabilities: ArrayLike = (1.0,)) -> Rule:
        """Return one strict order, or several that are drawn in proportion to `probabilities`."""
        orders = np.atleast_2d(np.asarray(orders, dtype=np.int64))
        size = orders.shape[1]
        chances = np.asarray(probabilities, dtype=float)
        nowhere = np.zeros(size, dtype=bool)
        zeros = np.zeros(size)
        return cls(
            orders=orders,
            probabilities=chances / chances.sum(),
            tiers=np.arange(size),
            slopes=np.ones(size),
            gated=nowhere,
            ranked=nowhere,
            head_starts=zeros,
            shares=zeros,
            quanta=zeros,
            rejoins_tail=nowhere,
        )

    @classmethod
    def _tiered(
        cls, tiers: ArrayLike, order: ArrayLike | None = None, **settings: ArrayLike
    ) -> Rule:
        """Return a rule from each class's tier, and `settings` with a value for each or for all.

        The classes of a tier stand in `order`, or else as they come.
        """
        tiers = np.asarray(tiers)
        order = np.arange(len(tiers)) if order is None else np.asarray(order)
        order = order[np.argsort(tiers[order], kind="stable")]
        _, tiers_from_zero = np.unique(tiers[order], return_inverse=True)
        arrays = {name: np.full(len(tiers), value, dtype=float) for name, value in settings.items()}
        return replace(cls.mix(order), tiers=tiers_from_zero, **arrays)

    @classmethod
    def accumulating(cls, tiers: ArrayLike, slopes: ArrayLike, head_starts: ArrayLike = 0) -> Rule:
        """Return tiers that each take the largest slope x (time waited + head start)."""
        return cls._tiered(tiers, slopes=slopes, head_starts=head_starts)

    @classmethod
    def weighted(cls, tiers: ArrayLike, shares: ArrayLike) -> Rule:
        """Return tiers that each draw among their waiting classes, by these shares."""
        return cls._tiered(tiers, shares=shares)

    @classmethod
    def round_robin(
        cls,
        tiers: ArrayLike,
        quanta: ArrayLike,
        order: ArrayLike | None = None,
        *,
        rejoins_tail: bool = False,
    ) -> Rule:
        """Return tiers that each take their classes in deficit round robin.

        A class that has a tier to itself needs no quantum, and may be given 0.
        """
        rule = cls._tiered(tiers, order, quanta=quanta)
        return replace(rule, rejoins_tail=np.full(len(rule.tiers), rejoins_tail))

    @classmethod
    def grouped(cls, groups: list[tuple[list[int], bool, bool]]) -> Rule:
        """Return a rule from (classes, gated, ranked) for each group, highest first."""
        order: list[int] = []
        begins_tier = []
        gated = []
        ranked = []
        for classes, is_gated, is_ranked in groups:
            # A ranked group with no gate is a strict order, in which each class is a tier.
            is_strict = is_ranked and not is_gated
            for place, index in enumerate(classes):
                order.append(index)
                begins_tier.append(place == 0 or is_strict)
                gated.append(is_gated)
                ranked.append(is_gated and is_ranked)
        tiers = np.cumsum(begins_tier) - 1
        return replace(cls.mix(order), tiers=tiers, gated=np.array(gated), ranked=np.array(ranked))

    @property
    def is_strict(self) -> bool:
        """Whether every tier is one class with no gate: a strict order, or a mix of them."""
        return bool(self.tiers[-1] == len(self.tiers) - 1 and not self.gated.any())

    @property
    def in_shared_tier(self) -> Bools:
        """Which classes have others in their tier."""
        shared = np.zeros(len(self.tiers), dtype=bool)
        shared[self.orders[0]] = np.bincount(self.tiers)[self.tiers] > 1
        return shared

    def features(self, active: Bools) -> dict[str, Bools]:
        """Return for each setting that the rule uses the `active` classes on which it acts."""
        settings = {"shares": self.shares, "quanta": self.quanta, "head starts": self.head_starts}
        return {
            name: active & self.in_shared_tier & (values > 0)
            for name, values in settings.items()
            if values.any()
        }

    def spans(self) -> list[slice]:
        """Return the positions of each tier."""
        later_starts = np.flatnonzero(np.diff(self.tiers)) + 1
        edges = [0, *later_starts.tolist(), len(self.tiers)]
        return [slice(start, stop) for start, stop in pairwise(edges)]


@dataclass(frozen=True, eq=False)
class Classes:
    """A priority system as plain arrays. `buffers` and `max_servers` may be `UNLIMITED`.

    With a `bit_time` it is a bus on which timers' frames, each of a fixed length, arbitrate under a
    strict order. A frame that is queued within a bit time of another's start may still beat it, a
    class with no traffic may have one frame in the way, and a deadline counts from the timer's
    firing, so that it includes the jitter.
    """

    names: tuple[str, ...]
    arrival_times: tuple[Time, ...]
    service_times: tuple[Time, ...]
    services: Floats
    service_scvs: Floats
    arrival_scvs: Floats
    stakes: Stakes
    preemptive: bool
    rule: Rule
    geometric: Bools
    sources: Sources
    buffers: Ints
    max_servers: Ints
    servers: int = 1
    bit_time: float = 0.0

    @property
    def rates(self) -> Floats:
        """Each class's rate of customers; only an upper bound if its source never runs dry."""
        return self.stakes.rates

    @property
    def batches(self) -> Floats:
        """Each class's mean number of customers in one arrival."""
        return self.stakes.batches

    @property
    def event_rates(self) -> Floats:
        """Each class's rate of batches."""
        return self.rates / self.batches

    @property
    def batch_dispersion(self) -> Floats:
        """Each class's d_i = E[batch^2] / E[batch]."""
        return batch_dispersion(self.batches, self.geometric)

    @property
    def lead_ins(self) -> Floats:
        """The first part of each service that counts as waiting, which here is always 0."""
        return np.zeros(len(self.names))

    @property
    def active(self) -> Bools:
        """Which classes have traffic."""
        return self.rates > 0

    @property
    def loads(self) -> Floats:
        return self.rates * self.services

    @property
    def residuals(self) -> Floats:
        """Each class's part of the mean residual service R0, which is a_i E[B_i^2] / 2."""
        return self.loads * self.services * (1 + self.service_scvs) / 2

    @property
    def renewal(self) -> Bools:
        """Which classes have arrivals that are not Poisson."""
        sampled = np.array([time.is_discrete for time in self.arrival_times])
        return np.asarray(self.active & ((self.arrival_scvs != 1) | sampled))

    @property
    def capped(self) -> Bools:
        """Which classes may not hold all the servers."""
        return np.asarray(self.active & (self.max_servers < self.servers))

    def features(self) -> dict[str, Bools]:
        """Return which classes have each feature beyond Poisson classes on one server."""
        features = {
            **self.sources.features(self.active),
            **self.rule.features(self.active),
            "caps on servers": self.capped,
            "finite buffers": self.active & (self.buffers != UNLIMITED),
            "several servers": self.active & (self.servers > 1),
            "batches": self.active & (self.batches > 1),
            "renewal arrivals": self.renewal,
            "bus arbitration": self.active & (self.bit_time > 0),
        }
        return {feature: where for feature, where in features.items() if where.any()}

    @property
    def lossy(self) -> Bools:
        """Which classes lose what cannot be served, and so have no backlog that can grow."""
        return self.sources.lossy(self.buffers)

    def held_up_by(self, overloaded: Bools) -> Bools:
        """Return the classes whose waits grow without end if those of the `overloaded` do.

        They are those in no higher tier, and all if the overloaded class is behind a gate. Shares
        and quanta protect the others in its tier, and a cap on servers may protect anyone.
        """
        rule = self.rule
        hogs = overloaded & ~self.capped
        if not hogs.any():
            return overloaded & self.active
        held_up = overloaded.copy()
        protects_tier = rule.shares.any() or rule.quanta.any()
        for order in rule.orders:
            first = self._first_hog(hogs, order)
            if rule.gated[first]:
                held_up[order] = True
            elif protects_tier:
                held_up[order] |= rule.tiers > rule.tiers[first]
            else:
                held_up[order] |= rule.tiers >= rule.tiers[first]
        return held_up & self.active

    def _first_hog(self, hogs: Bools, order: Ints) -> int:
        """Return the position in `order` of the first of the `hogs` that holds up the others.

        A mix ends in a busy period that never ends, under any order. There a class that is
        overloaded only under another order holds up nobody.
        """
        fills_servers = hogs[order] & (np.cumsum(self.loads[order]) * _BRIM >= self.servers)
        if len(self.rule.orders) > 1 and fills_servers.any():
            return int(np.argmax(fills_servers))
        return int(np.argmax(hogs[order]))

    def unbroken_batches(self) -> Bools:
        """Return where nobody overtakes a batch that has begun: in FCFS, or a lone top class."""
        rule = self.rule
        unbroken = np.zeros(len(self.names), dtype=bool)
        top_tiers = rule.orders[:, rule.tiers == 0]  # a row for each order of a mix
        top = top_tiers[0]
        if self.servers == 1 and (top_tiers == top).all() and np.ptp(rule.slopes[top]) == 0:
            unbroken[top] = True
        return unbroken

    def carried(self, loads: Floats, order: Ints) -> Floats:
        """Return how many servers each class holds, if its work is a steady flow of these loads.

        The first tier that does not fit shares out what is left: by share x mean service, by
        quantum, or else by load. A class that wants less than its part leaves the rest to others.
        """
        rule = self.rule
        carried = np.minimum(loads, self.max_servers)
        used_above = np.append(0.0, np.cumsum(np.bincount(rule.tiers, carried[order])))
        last_tier = np.searchsorted(used_above, self.servers) - 1
        carried[order[rule.tiers > last_tier]] = 0.0
        sharing = order[(rule.tiers == last_tier) & (carried[order] > 0)]
        if sharing.size:
            # A rule has shares or quanta or neither, so at most one of these terms is not 0.
            weights = (rule.shares * self.services + rule.quanta)[sharing]
            if not weights.all():
                weights = loads[sharing]
            room = self.servers - used_above[last_tier]
            carried[sharing] = _share_out(room, carried[sharing], weights)
        return np.asarray(carried)

    def stable(self) -> Bools:
        """Return which classes have a little more than their load `carried`, in every order drawn.

        An overloaded gated tier's batches grow without end, and so hold up the tiers above too.
        Classes that lose customers count for no load, and those with caps never leave a server
        idle. So beside either, a class that passes may still be unstable.
        """
        stable = np.ones(len(self.names), dtype=bool)
        if self.loads.sum() * _BRIM < self.servers and not self.capped.any():
            return stable
        loads = np.where(self.lossy, 0.0, self.loads * _BRIM)
        for order in self.rule.orders:
            is_carried = (self.carried(loads, order) >= loads)[order]
            first_overloaded = np.argmin(is_carried)
            if not is_carried.all() and self.rule.gated[first_overloaded]:
                is_carried[:] = False
            stable[order] &= is_carried
        return stable | ~self.active | self.lossy

    def overload_warnings(self) -> list[str]:
        """Return sentences that name the unstable classes, and say why they are so."""
        unstable = ~self.stable()
        by_cap = unstable & self.capped & (self.loads * _BRIM > self.max_servers)
        sentences = [
            f"The load of {self.names[index]!r} is {self.loads[index]:.3g}, not below its "
            f"max_servers of {self.max_servers[index]}, so its waits grow without end."
            for index in np.flatnonzero(by_cap)[:_MOST_NAMED]
        ]
        names = [self.names[index] for index in np.flatnonzero(unstable & ~by_cap)]
        if names:
            sentences.append(
                f"The load is {self.loads.sum():.3g}, not below {self.servers}. "
                f"Waits grow without end at {listed(names)}."
            )
        return sentences

    def sizes(self) -> dict[str, float]:
        """Return the objectives that follow from the settings alone; a policy has none."""
        return {}

    def budgets(self, max_rotation: float | None, total_buffer: float | None) -> list[Budget]:
        """Return the constraints on the settings alone; a policy has none."""
        return []

    def under(self, rule: Rule) -> Classes:
        """Return the same classes under another rule."""
        return replace(self, rule=rule)

    def scaled(self, factor: float) -> Classes:
        """Return the same classes with `factor` times the traffic.

        The times between arrivals stay as they are, since only their shape is ever used. A bus gets
        slower instead, since its deadlines would have to shrink with its periods.
        """
        if not self.bit_time:
            return self._with_sources(self.sources.scaled(factor), self.sources.growth(factor))
        if factor == 1:
            return self
        return replace(
            self,
            service_times=tuple(time.scaled(factor) for time in self.service_times),
            services=factor * self.services,
            bit_time=factor * self.bit_time,
        )

    def with_timers(self, periods: Floats, phases: Floats) -> Classes:
        """Return the same classes with other timers. Those with none keep an infinite period."""
        sources, growth = self.sources.retimed(periods, phases)
        return self._with_sources(sources, growth)

    def _with_sources(self, sources: Sources, growth: Floats) -> Classes:
        stakes = replace(self.stakes, rates=self.rates * growth)
        return replace(self, stakes=stakes, sources=sources)
