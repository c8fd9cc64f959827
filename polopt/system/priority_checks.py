"""Which keys of a priority system go together. Any others are refused by name."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import ClassVar, Protocol

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.objectives import SHARED_OBJECTIVES
from polopt.runtime.errors import ModelError, located, unknown
from polopt.system.decisions import decisions_of
from polopt.system.goal import Goal
from polopt.system.priority_class import POLICY_KEYS, Group, MixEntry, PriorityClass
from polopt.system.traffic import check_places


class PriorityKeys(Protocol):
    """What the checks read of a `PrioritySystem`, which calls them as it is built."""

    KIND: ClassVar[str]

    queues: tuple[PriorityClass, ...]
    order: tuple[str, ...] | None
    preemptive: bool
    mix: tuple[MixEntry, ...]
    groups: tuple[Group, ...]
    servers: int | Timetable
    wrap_up: float
    log: Log | None
    goal: Goal

    @property
    def policy(self) -> str: ...

    def check_order(self, order: Sequence[str], *, repeats: bool) -> None: ...


def check_system(model: PriorityKeys) -> None:
    if model.order is not None:
        model.check_order(model.order, repeats=False)
    if model.preemptive and (model.groups or model.policy == "accumulating"):
        raise ModelError("key 'preemptive': groups and accumulating priority do not preempt")
    _check_duty(model)
    if model.preemptive and (model.servers != 1 or "servers" in (model.goal.vary or ())):
        raise ModelError("keys 'preemptive' and 'servers': several servers do not preempt")
    if model.preemptive and model.policy in ("weighted", "round-robin"):
        raise ModelError(f"key 'preemptive': policy = \"{model.policy}\" does not preempt")
    check_places(model.queues)
    _check_mix(model)
    _check_groups(model)
    tiers = Counter(queue.tier for queue in model.queues)
    for queue in model.queues:
        with located(f"queue {queue.name!r}"):
            _check_class(model, queue, shares_tier=tiers[queue.tier] > 1)
    with located("[optimize]"):
        decisions = decisions_of(model.KIND)
        keys = (
            "form",
            "method",
            "levels",
            "min_period",
            "max_period",
            "max_share",
            "max_limit",
        )
        model.goal.check(model.KIND, keys, decisions, (*SHARED_OBJECTIVES, "cost", "loss"))


def _check_duty(model: PriorityKeys) -> None:
    """A timetable and a wrap-up are only replayed."""
    log = model.log
    servers = model.servers
    for name in ["servers"] * isinstance(servers, Timetable) + ["wrap_up"] * bool(model.wrap_up):
        if log is None:
            subject = "a timetable" if name == "servers" else "it"
            raise ModelError(f"key {name!r}: {subject} needs a 'log'")
        if model.preemptive or any(group.admission == "gated" for group in model.groups):
            raise ModelError(f"key {name!r}: it does not go with preemption or a gated group")
    if log and isinstance(servers, Timetable) and servers.is_dated and not log.is_dated:
        raise ModelError("key 'servers': the timetable has dates, and the log has none")
    if log and model.preemptive and not log.served.all():
        raise ModelError("key 'preemptive': it does not go with a 'log' in which some gave up")


def _check_class(model: PriorityKeys, queue: PriorityClass, *, shares_tier: bool) -> None:
    given = queue.given()
    for name, policies in POLICY_KEYS.items():
        if (name in given or name in queue.pin) and model.policy not in policies:
            choices = " or ".join(f'"{policy}"' for policy in policies)
            raise ModelError(f"key {name!r} needs policy = {choices}")
    if model.policy == "accumulating" and queue.slope is None:
        raise ModelError("key 'slope' is required by the policy")
    if model.policy == "round-robin" and shares_tier and queue.quantum is None:
        raise ModelError(f"key 'quantum' is required, since it shares tier {queue.tier}")
    if model.preemptive and (loses := "buffer" if queue.buffer else queue.gives_up_by):
        raise ModelError(f"keys {loses!r} and 'preemptive' do not go together")
    if queue.max_servers and any(group.admission == "gated" for group in model.groups):
        raise ModelError("key 'max_servers' does not go with admission = \"gated\"")
    queue.check_line(queue.quantum, has_buffer=bool(queue.buffer))


def _check_mix(model: PriorityKeys) -> None:
    if (model.policy == "mix") != bool(model.mix):
        raise ModelError("key 'policy': \"mix\" and [[mix]] tables go together")
    for number, entry in enumerate(model.mix, 1):
        with located(f"[[mix]] {number}"):
            model.check_order(entry.order, repeats=False)
    total = sum(entry.probability for entry in model.mix)
    if model.mix and not math.isclose(total, 1, abs_tol=1e-3):
        raise ModelError(f"[[mix]]: key 'probability': they must add up to 1, got {total:g}")


def _check_groups(model: PriorityKeys) -> None:
    names = [group.name for group in model.groups]
    if model.groups and model.policy != "strict":
        raise ModelError(f"key 'policy': [[group]] tables do not go with {model.policy!r}")
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"[[group]]: key 'name': duplicate name {name!r}")
    for queue in model.queues:
        with located(f"queue {queue.name!r}: key 'group'"):
            if queue.group is None and names:
                raise ModelError("it is required, since the model has [[group]] tables")
            if queue.group is not None and not names:
                raise ModelError(f"no [[group]] table describes {queue.group!r}")
            if queue.group is not None and queue.group not in names:
                raise ModelError(unknown("group", queue.group, names))
