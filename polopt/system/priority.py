"""A priority system: classes of customers on one server that never walks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from polopt.system.description import Amount, Count, Description, Name, Positive, Share
from polopt.system.errors import ModelError, listed, located, unknown
from polopt.system.model import Model
from polopt.system.objectives import WAIT_OBJECTIVES, Stakes
from polopt.system.polling import Queue
from polopt.system.queues import Traffic, members
from polopt.system.times import Bools, Floats, Ints, Time

_COST_KEYS = {"power": "cost_power", "exponential": "cost_scale", "excess": "cost_target"}


class PriorityClass(Traffic):
    """One class of a priority system. docs/model-files.md describes each key."""

    slope: Positive | None = None
    tier: Count = 1
    group: Name | None = None
    cost: Literal["linear", "power", "exponential", "excess"] = "linear"
    cost_power: Positive | None = None
    cost_scale: Positive | None = None
    cost_target: Amount | None = None

    @classmethod
    def refusal_of(cls, key: str) -> str:
        if key in Queue.model_fields:
            return f"key {key!r} belongs to polling models; a priority model has no such thing"
        return super().refusal_of(key)

    @model_validator(mode="after")
    def _check_cost(self) -> Self:
        for cost, key in _COST_KEYS.items():
            if (self.cost == cost) != (getattr(self, key) is not None):
                raise ModelError(f'key {key!r} and cost = "{cost}" go together')
        if self.cost_power is not None and not 1 <= self.cost_power <= 20:
            raise ModelError(f"key 'cost_power': must be from 1 to 20, got {self.cost_power:g}")
        return self


class Group(Description):
    """Classes that share a priority level, admitted one at a time or through a gate."""

    name: Name
    admission: Literal["one", "gated"] = "one"
    within: Literal["fcfs", "priority"] = "fcfs"


class MixEntry(Description):
    """A strict order, and the chance that a busy period runs under it."""

    order: tuple[Name, ...]
    probability: Share


@dataclass(frozen=True, eq=False)
class Rule:
    """Any priority policy, as arrays.

    A busy period draws one row of `orders`. The classes in it fall into `tiers`, given by
    position and ascending. The server takes the first tier with work, and in it the class with
    the largest slope x time waited. A `gated` tier admits all who are present and serves them
    before any other: `ranked`, in the row's order, or else by time waited.
    """

    orders: Ints
    probabilities: Floats
    tiers: Ints
    slopes: Floats
    gated: Bools
    ranked: Bools

    @classmethod
    def mix(cls, orders: Any, probabilities: Any = (1.0,)) -> Rule:
        orders = np.atleast_2d(np.asarray(orders, dtype=np.int64))
        size = orders.shape[1]
        shares = np.asarray(probabilities, dtype=float)
        never = np.zeros(size, dtype=bool)
        return cls(orders, shares / shares.sum(), np.arange(size), np.ones(size), never, never)

    @classmethod
    def accumulating(cls, tiers: Any, slopes: Any) -> Rule:
        order = np.argsort(tiers, kind="stable")
        levels = np.unique(np.asarray(tiers)[order], return_inverse=True)[1]
        return replace(cls.mix(order), tiers=levels, slopes=np.asarray(slopes, dtype=float))

    @classmethod
    def grouped(cls, groups: list[tuple[list[int], bool, bool]]) -> Rule:
        """From (classes, gated, ranked) for each group, highest first."""
        order: list[int] = []
        opens, flags = [], []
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

    def spans(self) -> list[slice]:
        """The positions of each tier."""
        edges = [0, *(np.flatnonzero(np.diff(self.tiers)) + 1).tolist(), len(self.tiers)]
        return [slice(*edge) for edge in pairwise(edges)]


@dataclass(frozen=True, eq=False)
class Classes:
    """A priority system as plain arrays."""

    names: tuple[str, ...]
    arrival_times: tuple[Time, ...]
    service_times: tuple[Time, ...]
    services: Floats
    service_scvs: Floats
    arrival_scvs: Floats
    stakes: Stakes
    preemptive: bool
    rule: Rule

    @property
    def rates(self) -> Floats:
        return self.stakes.rates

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

    def stable(self) -> Bools:
        """A class is stable if the load down to its own tier is below 1, in every order drawn.

        An overloaded gated tier's batches grow without end, and so hold up the tiers above too.
        """
        stable = np.ones(len(self.names), dtype=bool)
        tiers = self.rule.tiers
        for order in self.rule.orders:
            carried = (np.cumsum(np.bincount(tiers, self.loads[order])) < 1 - 1e-12)[tiers]
            if not carried.all() and self.rule.gated[np.argmin(carried)]:
                carried[:] = False
            stable[order] &= carried
        return stable | ~self.active

    def overload_warnings(self) -> list[str]:
        unstable = [self.names[index] for index in np.flatnonzero(~self.stable())]
        if not unstable:
            return []
        load = self.loads.sum()
        return [
            f"The load is {load:.3g}, not below 1. Waits grow without end at {listed(unstable)}."
        ]

    def under(self, rule: Rule) -> Classes:
        return replace(self, rule=rule)

    def scaled(self, factor: float) -> Classes:
        """The same classes with `factor` times the traffic. Only a time's shape is ever used."""
        return replace(self, stakes=replace(self.stakes, rates=self.rates * factor))


class PrioritySystem(Model):
    """Classes on one server, under a strict order, FCFS, a mix, slopes or gated groups."""

    KIND: ClassVar[str] = "priority"
    MEMBER: ClassVar[type[PriorityClass]] = PriorityClass

    queues: tuple[PriorityClass, ...]
    order: tuple[Name, ...] | None = None
    preemptive: bool = False
    policy: Literal["strict", "fcfs", "mix", "accumulating"] = "strict"
    mix: tuple[MixEntry, ...] = ()
    groups: tuple[Group, ...] = ()

    @field_validator("queues", mode="plain")
    @classmethod
    def _expand(cls, entries: Any) -> tuple[PriorityClass, ...]:
        return members(PriorityClass, entries)

    @field_validator("mix", "groups", mode="plain")
    @classmethod
    def _build_tables(cls, entries: Any, info: Any) -> tuple[Description, ...]:
        label = "[[mix]]" if info.field_name == "mix" else "[[group]]"
        kind = MixEntry if info.field_name == "mix" else Group
        if not isinstance(entries, list | tuple):
            raise ModelError(f"write each entry as a {label} table")
        built = []
        for number, entry in enumerate(entries, 1):
            with located(f"{label} {number}"):
                built.append(kind.build(entry))
        return tuple(built)

    @model_validator(mode="after")
    def _check_system(self) -> Self:
        if self.order is not None:
            self.check_order(self.order, repeats=False)
        if self.preemptive and (self.groups or self.policy == "accumulating"):
            raise ModelError("key 'preemptive': groups and accumulating priority do not preempt")
        self._check_mix()
        self._check_groups()
        for queue in self.queues:
            if self.policy == "accumulating" and queue.slope is None:
                raise ModelError(f"queue {queue.name!r}: key 'slope' is required by the policy")
            if self.policy != "accumulating" and (queue.slope or queue.tier > 1):
                raise ModelError(
                    f"queue {queue.name!r}: keys 'slope' and 'tier' need policy = \"accumulating\""
                )
        with located("[optimize]"):
            decisions = ("policy", "order", "groups", "levels")
            self.goal.check(self.KIND, ("form", "levels"), decisions, (*WAIT_OBJECTIVES, "cost"))
        return self

    def _check_mix(self) -> None:
        if (self.policy == "mix") != bool(self.mix):
            raise ModelError("key 'policy': \"mix\" and [[mix]] tables go together")
        for number, entry in enumerate(self.mix, 1):
            with located(f"[[mix]] {number}"):
                self.check_order(entry.order, repeats=False)
        total = sum(entry.probability for entry in self.mix)
        if self.mix and not math.isclose(total, 1, abs_tol=1e-3):
            raise ModelError(f"[[mix]]: key 'probability': they must add up to 1, got {total:g}")

    def _check_groups(self) -> None:
        names = [group.name for group in self.groups]
        if self.groups and self.policy != "strict":
            raise ModelError(f"key 'policy': [[group]] tables do not go with {self.policy!r}")
        for name in names:
            if names.count(name) > 1:
                raise ModelError(f"[[group]]: key 'name': duplicate name {name!r}")
        for queue in self.queues:
            with located(f"queue {queue.name!r}: key 'group'"):
                if queue.group is None and names:
                    raise ModelError("it is required, since the model has [[group]] tables")
                if queue.group is not None and not names:
                    raise ModelError(f"no [[group]] table describes {queue.group!r}")
                if queue.group is not None and queue.group not in names:
                    raise ModelError(unknown("group", queue.group, names))

    def to_arrays(self) -> Classes:
        arrivals = tuple(queue.arrival_time for queue in self.queues)
        services = tuple(queue.service_time for queue in self.queues)
        return Classes(
            names=self.names,
            arrival_times=arrivals,
            service_times=services,
            services=np.array([time.mean for time in services]),
            service_scvs=np.array([time.scv for time in services]),
            arrival_scvs=np.array([time.scv for time in arrivals]),
            stakes=Stakes.of(self.queues, np.array([queue.event_rate for queue in self.queues])),
            preemptive=self.preemptive,
            rule=self._rule(),
        )

    def _rule(self) -> Rule:
        order = self.indices(self.order)
        if self.policy == "mix":
            drawn = [entry for entry in self.mix if entry.probability > 0]
            orders = [self.indices(entry.order) for entry in drawn]
            return Rule.mix(orders, [entry.probability for entry in drawn])
        if self.policy != "strict":
            tiers = [queue.tier for queue in self.queues]
            return Rule.accumulating(tiers, [queue.slope or 1.0 for queue in self.queues])
        if not self.groups:
            return Rule.mix(order)
        return Rule.grouped(
            [
                (
                    [index for index in order if self.queues[index].group == group.name],
                    group.admission == "gated",
                    group.within == "priority",
                )
                for group in self.groups
            ]
        )

    def with_policy(self, queues: dict[str, dict[str, Any]] | None = None, **keys: Any) -> Self:
        """A copy whose whole policy is replaced by these top-level and per-queue keys."""
        cleared = {"slope": None, "tier": 1, "group": None}
        changed = [
            {**queue.given(), **cleared, **(queues or {}).get(queue.name, {})}
            for queue in self.queues
        ]
        blank: dict[str, Any] = {"policy": "strict", "mix": (), "groups": ()}
        return self.replace(queues=changed, **(blank | keys))
