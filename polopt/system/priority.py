"""A priority system: classes of customers on one server that never walks."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from polopt.arrays.classes import Classes, Rule
from polopt.arrays.objectives import WAIT_OBJECTIVES, Stakes
from polopt.runtime.errors import ModelError, located, unknown
from polopt.system.description import Amount, Count, Description, Name, Positive, Share
from polopt.system.design import Design, GroupDesign
from polopt.system.model import Model
from polopt.system.polling import Queue
from polopt.system.queues import Traffic, members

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
    def _expand(cls, entries: object) -> tuple[PriorityClass, ...]:
        return members(PriorityClass, entries)

    @field_validator("mix", "groups", mode="plain")
    @classmethod
    def _build_tables(cls, entries: object, info: ValidationInfo) -> tuple[Description, ...]:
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

    def design(self) -> Design:
        ranked = [self.queues[index] for index in self._rule().orders[0]]
        design = Design(order=[queue.name for queue in ranked])
        if self.groups:
            design["groups"] = [
                GroupDesign(
                    name=group.name,
                    admission=group.admission,
                    within=group.within,
                    queues=[queue.name for queue in ranked if queue.group == group.name],
                )
                for group in self.groups
            ]
        return design

    def with_policy(self, queues: dict[str, dict[str, Any]] | None = None, **keys: Any) -> Self:
        """A copy whose whole policy is replaced by these top-level and per-queue keys."""
        cleared = {"slope": None, "tier": 1, "group": None}
        changed = [
            {**queue.given(), **cleared, **(queues or {}).get(queue.name, {})}
            for queue in self.queues
        ]
        blank: dict[str, Any] = {"policy": "strict", "mix": (), "groups": ()}
        return self.replace(queues=changed, **(blank | keys))
