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


def _shared_out(room: float, wanted: Floats, pulls: Floats) -> Floats:
    """min(wanted, level x pulls), at the level where that adds up to `room`."""
    by_need = np.argsort(wanted / pulls)
    met = np.cumsum(wanted[by_need]) - wanted[by_need]
    levels = (room - met) / np.cumsum(pulls[by_need][::-1])[::-1]
    return np.asarray(np.minimum(wanted, levels.max() * pulls))


@dataclass(frozen=True, eq=False)
class Rule:
    """Any priority policy, as arrays.

    A busy period draws one row of `orders`. The classes in it fall into `tiers`, given by
    position and ascending. The server takes the first tier with work, and in it the class with
    the largest slope x (time waited + head start). A `gated` tier admits all who are present and
    serves them before any other: `ranked`, in the row's order, or else by time waited.

    A rule with `shares` draws among a tier's waiting classes instead, and one with `quanta` takes
    them in deficit round robin. Under any other rule these are 0. Like `slopes` and `head_starts`,
    they are given by class.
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

    def _bytes(self) -> bytes:
        return b"".join(each.tobytes() for each in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._bytes() == other._bytes()

    def __hash__(self) -> int:
        return hash(self._bytes())

    @classmethod
    def mix(cls, orders: ArrayLike, probabilities: ArrayLike = (1.0,)) -> Rule:
        orders = np.atleast_2d(np.asarray(orders, dtype=np.int64))
        size = orders.shape[1]
        chances = np.asarray(probabilities, dtype=float)
        never = np.zeros(size, dtype=bool)
        none = np.zeros(size)
        tiers = np.arange(size)
        slopes = np.ones(size)
        return cls(orders, chances / chances.sum(), tiers, slopes, never, never, none, none, none)

    @classmethod
    def _tiered(cls, tiers: ArrayLike, order: ArrayLike | None = None, **given: ArrayLike) -> Rule:
        """From each class's tier, with the classes of a tier in `order`, or else as they come."""
        tiers = np.asarray(tiers)
        order = np.arange(len(tiers)) if order is None else np.asarray(order)
        order = order[np.argsort(tiers[order], kind="stable")]
        levels = np.unique(tiers[order], return_inverse=True)[1]
        settings = {name: np.full(len(tiers), each, dtype=float) for name, each in given.items()}
        return replace(cls.mix(order), tiers=levels, **settings)

    @classmethod
    def accumulating(cls, tiers: ArrayLike, slopes: ArrayLike, head_starts: ArrayLike = 0) -> Rule:
        return cls._tiered(tiers, slopes=slopes, head_starts=head_starts)

    @classmethod
    def weighted(cls, tiers: ArrayLike, shares: ArrayLike) -> Rule:
        return cls._tiered(tiers, shares=shares)

    @classmethod
    def round_robin(
        cls, tiers: ArrayLike, quanta: ArrayLike, order: ArrayLike | None = None
    ) -> Rule:
        """A class that has a tier to itself needs no quantum, and may be given 0."""
        return cls._tiered(tiers, order, quanta=quanta)

    @classmethod
    def grouped(cls, groups: list[tuple[list[int], bool, bool]]) -> Rule:
        """From (classes, gated, ranked) for each group, highest first."""
        order: list[int] = []
        opens = []
        flags = []
        for classes, gated, ranked in groups:
            order += classes
            opens += [place == 0 or (ranked and not gated) for place in range(len(classes))]
            flags += [(gated, gated and ranked)] * len(classes)
        gates, ranks = np.array(flags).T.copy()
        return replace(cls.mix(order), tiers=np.cumsum(opens) - 1, gated=gates, ranked=ranks)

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
        settings = {"shares": self.shares, "quanta": self.quanta, "head starts": self.head_starts}
        used = {name: values for name, values in settings.items() if values.any()}
        return {name: active & self.in_shared_tier & (each > 0) for name, each in used.items()}

    def spans(self) -> list[slice]:
        """The positions of each tier."""
        edges = [0, *(np.flatnonzero(np.diff(self.tiers)) + 1).tolist(), len(self.tiers)]
        return [slice(*edge) for edge in pairwise(edges)]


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
        """In customers. For a source that never runs dry it is only an upper bound."""
        return self.stakes.rates

    @property
    def batches(self) -> Floats:
        return self.stakes.batches

    @property
    def event_rates(self) -> Floats:
        return self.rates / self.batches

    @property
    def batch_dispersion(self) -> Floats:
        """d_i = E[batch^2] / E[batch]."""
        return batch_dispersion(self.batches, self.geometric)

    @property
    def lead_ins(self) -> Floats:
        """No part of a service counts as waiting."""
        return np.zeros(len(self.names))

    @property
    def active(self) -> Bools:
        return self.rates > 0

    @property
    def loads(self) -> Floats:
        return self.rates * self.services

    @property
    def residuals(self) -> Floats:
        """a_i E[B_i^2] / 2: each class's part of the mean residual service, R0."""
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
        """For each feature beyond Poisson classes on one server, the classes that have it."""
        found = {
            **self.sources.features(self.active),
            **self.rule.features(self.active),
            "caps on servers": self.capped,
            "finite buffers": self.active & (self.buffers != UNLIMITED),
            "several servers": self.active & (self.servers > 1),
            "batches": self.active & (self.batches > 1),
            "renewal arrivals": self.renewal,
            "bus arbitration": self.active & (self.bit_time > 0),
        }
        return {feature: where for feature, where in found.items() if where.any()}

    @property
    def lossy(self) -> Bools:
        """Which classes lose what cannot be served, and so have no backlog that can grow."""
        return self.sources.lossy(self.buffers)

    def held_up_by(self, overloaded: Bools) -> Bools:
        """The classes whose waits grow without end if these do: those in no higher tier, and all
        if it is behind a gate. A mix ends in a busy period that never ends, under any order;
        there a class that is overloaded only under another order holds up nobody.

        Shares and quanta protect the others in a tier, and a cap on servers may protect anyone.
        """
        held = overloaded.copy()
        rule = self.rule
        hogs = overloaded & ~self.capped
        protects = int(rule.shares.any() or rule.quanta.any())
        for order in rule.orders if hogs.any() else ():
            full = hogs[order] & (np.cumsum(self.loads[order]) * _BRIM >= self.servers)
            first = int(np.argmax(full if len(rule.orders) > 1 and full.any() else hogs[order]))
            held[order] |= (rule.tiers >= rule.tiers[first] + protects) | rule.gated[first]
        return held & self.active

    def unbroken_batches(self) -> Bools:
        """Where nobody overtakes a batch that has begun: under FCFS, or in a lone top class."""
        rule = self.rule
        unbroken = np.zeros(len(self.names), dtype=bool)
        top = rule.orders[:, rule.tiers == 0]
        if self.servers == 1 and (top == top[0]).all() and np.ptp(rule.slopes[top[0]]) == 0:
            unbroken[top[0]] = True
        return unbroken

    def carried(self, loads: Floats, order: Ints) -> Floats:
        """How many servers each class holds, if its work came as a steady flow of these loads.

        The first tier that does not fit shares out what is left: by share x mean service, by
        quantum, or else by load. A class that wants less than its part leaves the rest to others.
        """
        rule = self.rule
        held = np.minimum(loads, self.max_servers)
        totals = np.append(0.0, np.cumsum(np.bincount(rule.tiers, held[order])))
        full = np.searchsorted(totals, self.servers) - 1
        held[order[rule.tiers > full]] = 0.0
        sharing = order[(rule.tiers == full) & (held[order] > 0)]
        if sharing.size:
            pulls = (rule.shares * self.services + rule.quanta)[sharing]
            pulls = pulls if pulls.all() else loads[sharing]
            held[sharing] = _shared_out(self.servers - totals[full], held[sharing], pulls)
        return np.asarray(held)

    def stable(self) -> Bools:
        """A class is stable if a little more than its load is `carried`, in every order drawn.

        An overloaded gated tier's batches grow without end, and so hold up the tiers above too.
        Classes that lose customers count for no load, and those with caps never leave a server
        idle. So beside either, a class that passes may still be unstable.
        """
        stable = np.ones(len(self.names), dtype=bool)
        if self.loads.sum() * _BRIM < self.servers and not self.capped.any():
            return stable
        loads = np.where(self.lossy, 0.0, self.loads * _BRIM)
        for order in self.rule.orders:
            carried = (self.carried(loads, order) >= loads)[order]
            if not carried.all() and self.rule.gated[np.argmin(carried)]:
                carried[:] = False
            stable[order] &= carried
        return stable | ~self.active | self.lossy

    def overload_warnings(self) -> list[str]:
        unstable = ~self.stable()
        by_cap = unstable & self.capped & (self.loads * _BRIM > self.max_servers)
        sentences = [
            f"The load of {self.names[index]!r} is {self.loads[index]:.3g}, not below its "
            f"max_servers of {self.max_servers[index]}, so its waits grow without end."
            for index in np.flatnonzero(by_cap)[:20]
        ]
        if names := [self.names[index] for index in np.flatnonzero(unstable & ~by_cap)]:
            sentences.append(
                f"The load is {self.loads.sum():.3g}, not below {self.servers}. "
                f"Waits grow without end at {listed(names)}."
            )
        return sentences

    def sizes(self) -> dict[str, float]:
        """No objective follows from a policy's settings alone."""
        return {}

    def budgets(self, max_rotation: float | None, total_buffer: float | None) -> list[Budget]:
        return []

    def under(self, rule: Rule) -> Classes:
        return replace(self, rule=rule)

    def scaled(self, factor: float) -> Classes:
        """The same classes with `factor` times the traffic. Only a time's shape is ever used.

        A bus gets slower instead, since its deadlines would have to shrink with its periods.
        """
        if self.bit_time:
            times = tuple(time.scaled(factor) for time in self.service_times)
            services = factor * self.services
            bit_time = factor * self.bit_time
            slower = replace(self, service_times=times, services=services, bit_time=bit_time)
            return self if factor == 1 else slower
        return self._with_sources(self.sources.scaled(factor), self.sources.growth(factor))

    def with_timers(self, periods: Floats, phases: Floats) -> Classes:
        """The same classes with other timers; those that have none keep an infinite period."""
        sources, growth = self.sources.retimed(periods, phases)
        return self._with_sources(sources, growth)

    def _with_sources(self, sources: Sources, growth: Floats) -> Classes:
        stakes = replace(self.stakes, rates=self.rates * growth)
        return replace(self, stakes=stakes, sources=sources)
