"""Which keys of a priority system go together. Any others are refused by name."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import ClassVar, Protocol

from polopt.arrays.logs import Log, Profile, Timetable
from polopt.arrays.objectives import SHARED_OBJECTIVES
from polopt.runtime.errors import ModelError, located, unknown
from polopt.system.decisions import decisions_of
from polopt.system.goal import Goal
from polopt.system.priority_class import POLICY_KEYS, Group, MixEntry, PriorityClass
from polopt.system.traffic import check_places

# The keys of `[optimize]` that priority classes take, beside those that every kind does.
_GOAL_KEYS = (
    *("form", "method", "levels", "min_period", "max_period", "max_share", "max_limit"),
    *("interval", "repeat", "shrinkage"),
)
_OBJECTIVES = (*SHARED_OBJECTIVES, "cost", "loss")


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
    profile: Profile | None
    goal: Goal

    @property
    def policy(self) -> str: ...

    def log_names(self) -> dict[str, str]: ...

    @property
    def rejoin(self) -> str: ...

    def check_order(self, order: Sequence[str], *, repeats: bool) -> None: ...


def check_system(model: PriorityKeys) -> None:
    """Refuse any keys of a priority system that do not go together."""
    if model.order is not None:
        model.check_order(model.order, repeats=False)
    if model.preemptive and (model.groups or model.policy == "accumulating"):
        raise ModelError("key 'preemptive': groups and accumulating priority do not preempt")
    _check_duty(model)
    if model.preemptive and (model.servers != 1 or "servers" in (model.goal.vary or ())):
        raise ModelError("keys 'preemptive' and 'servers': several servers do not preempt")
    if model.preemptive and model.policy in ("weighted", "round-robin"):
        raise ModelError(f"key 'preemptive': policy = \"{model.policy}\" does not preempt")
    if model.rejoin != "place" and "round-robin" not in (model.policy, model.goal.named_form):
        raise ModelError(
            "key 'rejoin' needs policy = \"round-robin\", or that form under [optimize]"
        )
    check_places(model.queues)
    _check_mix(model)
    _check_groups(model)
    tiers = Counter(queue.tier for queue in model.queues)
    for queue in model.queues:
        with located(f"queue {queue.name!r}"):
            _check_class(model, queue, shares_tier=tiers[queue.tier] > 1)
    with located("[optimize]"):
        model.goal.check(model.KIND, _GOAL_KEYS, decisions_of(model.KIND), _OBJECTIVES)


def _has_gate(model: PriorityKeys) -> bool:
    return any(group.admission == "gated" for group in model.groups)


def _check_replayed(model: PriorityKeys, key: str, subject: str) -> None:
    """Refuse a key that only a replay heeds, in a model that cannot be replayed with it."""
    if model.log is None and model.profile is None:
        raise ModelError(f"key {key!r}: {subject} needs a 'log' or a 'profile'")
    if model.preemptive or _has_gate(model):
        raise ModelError(f"key {key!r}: it does not go with preemption or a gated group")


def _check_duty(model: PriorityKeys) -> None:
    """Refuse a timetable, a wrap-up or preemption that does not go with the log."""
    log = model.log
    servers = model.servers
    if isinstance(servers, Timetable):
        _check_replayed(model, "servers", "a timetable")
    if "timetable" in (model.goal.vary or ()):
        with located("[optimize]"):
            _check_replayed(model, "vary", "a timetable")
    if model.wrap_up:
        _check_replayed(model, "wrap_up", "it")
    if model.profile and isinstance(servers, Timetable) and servers.is_dated:
        raise ModelError("key 'servers': beside a 'profile', give times within the 'repeat'")
    if not log:
        return
    if isinstance(servers, Timetable) and servers.is_dated and not log.is_dated:
        raise ModelError("key 'servers': the timetable has dates, and the log has none")
    if model.preemptive and not log.served.all():
        raise ModelError("key 'preemptive': it does not go with a 'log' in which some gave up")


def _check_policy_keys(model: PriorityKeys, queue: PriorityClass, *, shares_tier: bool) -> None:
    """Refuse a class that lacks a key which the policy needs, or has one that it cannot take."""
    given = queue.given()
    for name, policies in POLICY_KEYS.items():
        if (name in given or name in queue.pin) and model.policy not in policies:
            choices = " or ".join(f'"{policy}"' for policy in policies)
            raise ModelError(f"key {name!r} needs policy = {choices}")
    if model.policy == "accumulating" and queue.slope is None:
        raise ModelError("key 'slope' is required by the policy")
    if model.policy == "round-robin" and shares_tier and queue.quantum is None:
        raise ModelError(f"key 'quantum' is required, since it shares tier {queue.tier}")


def _check_class(model: PriorityKeys, queue: PriorityClass, *, shares_tier: bool) -> None:
    """Refuse a class whose keys do not go with the policy, or with the model's other keys."""
    _check_policy_keys(model, queue, shares_tier=shares_tier)
    loss_key = "buffer" if queue.buffer else queue.gives_up_by
    if model.preemptive and loss_key:
        raise ModelError(f"keys {loss_key!r} and 'preemptive' do not go together")
    if queue.max_servers and _has_gate(model):
        raise ModelError("key 'max_servers' does not go with admission = \"gated\"")
    if queue.delay_time:
        _check_replayed(model, "delay", "it")
        if queue.name not in model.log_names():
            raise ModelError("key 'delay': neither a 'log' nor a 'profile' feeds this class")
    queue.check_line(queue.quantum, has_buffer=bool(queue.buffer))


def _check_mix(model: PriorityKeys) -> None:
    """Refuse a mix unless its orders are whole and their chances add up to 1."""
    if (model.policy == "mix") != bool(model.mix):
        raise ModelError("key 'policy': \"mix\" and [[mix]] tables go together")
    for number, entry in enumerate(model.mix, 1):
        with located(f"[[mix]] {number}"):
            model.check_order(entry.order, repeats=False)
    total = sum(entry.probability for entry in model.mix)
    if model.mix and not math.isclose(total, 1, abs_tol=1e-3):
        raise ModelError(f"[[mix]]: key 'probability': they must add up to 1, got {total:g}")


def _check_groups(model: PriorityKeys) -> None:
    """Refuse groups unless their names are unique and each class is in one of them."""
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
