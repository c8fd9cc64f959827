"""A priority system: classes of customers on servers that never walk."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, WrapValidator, field_validator, model_validator

from polopt.arrays.classes import Classes, Rule
from polopt.arrays.logs import Timetable
from polopt.arrays.sources import UNLIMITED
from polopt.runtime.errors import ModelError, located
from polopt.system.carried import check_carried
from polopt.system.decisions import FORMS
from polopt.system.description import (
    Amount,
    Count,
    Description,
    Name,
    key,
)
from polopt.system.design import Design, GroupDesign, source_design, with_varied_keys
from polopt.system.logs import MOST_SERVERS
from polopt.system.priority_checks import check_system
from polopt.system.priority_class import POLICY_KEYS, Group, MixEntry, PriorityClass
from polopt.system.queues import members
from polopt.system.replays import Replayable
from polopt.system.timetables import count_or_timetable
from polopt.system.traffic import (
    regular_stream_remarks,
    regular_streams,
    sources_of,
    stakes_of,
    timer_changes,
)

# Pydantic validates a count, and the wrapper lets a timetable past it.
if TYPE_CHECKING:
    Servers = int | Timetable
else:
    Servers = Annotated[Count, Field(le=MOST_SERVERS), WrapValidator(count_or_timetable)]

_LONGEST_ORDER = 80  # characters, in a sentence
_RULES_IN_WORDS = {
    "fcfs": "first come, first served",
    "accumulating": "accumulating priority",
    "head-start": "priority with head starts",
    "weighted": "a weighted draw by shares",
    "round-robin": "a round robin by quanta",
}


def _whole_if_so(share: float) -> float:
    """Return a whole share as an int, as a scheduler's settings spell it."""
    return int(share) if share.is_integer() else share


class PrioritySystem(Replayable):
    """Classes that share servers: by a strict order, FCFS, a mix, slopes, shares, turns or groups.

    Examples
    --------
    >>> model = polopt.PrioritySystem(queues=[{"count": 2, "rate": 0.25, "service": 1}])
    >>> polopt.evaluate(model).wait.round(3).tolist()
    [0.667, 1.333]
    """

    KIND: ClassVar[str] = "priority"
    MEMBER: ClassVar[type[PriorityClass]] = PriorityClass

    queues: tuple[PriorityClass, ...] = key(..., "The classes, one `[[queue]]` table each.")
    order: tuple[Name, ...] | None = key(None, "The classes, highest first; by default file order.")
    preemptive: bool = key(
        False, "A higher class interrupts a service, which later resumes. For orders and mixes."
    )
    policy: Literal["strict", "fcfs", "mix", "accumulating", "weighted", "round-robin"] = key(
        "strict",
        'The rule in use: `"strict"`, `"fcfs"`, `"mix"`, `"accumulating"`, `"weighted"` or '
        '`"round-robin"`.',
    )
    rejoin: Literal["place", "tail"] = key(
        "place",
        'Under `"round-robin"`, a class keeps its `"place"` in the round. With `"tail"` it leaves '
        "the round when its last customer is taken, and comes back last, as under Linux.",
    )
    mix: tuple[MixEntry, ...] = key((), "The orders of a mix, one `[[mix]]` table each.")
    groups: tuple[Group, ...] = key((), "The groups, highest first, one `[[group]]` table each.")
    servers: Servers = key(
        1,
        "The number of identical servers. Several servers do not preempt. With a `log` or a "
        "`profile` it may be a timetable: `[[time, count], ...]`, or a file with those columns.",
    )
    wrap_up: Amount = key(0.0, "In a replay, how long a server stays busy after each service.")

    @field_validator("queues", mode="plain")
    @classmethod
    def _expand(cls, entries: object) -> tuple[PriorityClass, ...]:
        return members(cls.MEMBER, entries)

    @field_validator("mix", "groups", mode="plain")
    @classmethod
    def _build_tables(cls, entries: object, info: ValidationInfo) -> tuple[Description, ...]:
        """Validate each `[[mix]]` or `[[group]]` table, so that an error names its number."""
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
        check_system(self)
        return self

    @property
    def peak_servers(self) -> int:
        """Their number, or the most that a timetable has on duty."""
        return self.servers.peak if isinstance(self.servers, Timetable) else self.servers

    def with_servers(self, peak: int) -> Self:
        """Return a copy with that many `peak_servers`."""
        if isinstance(self.servers, Timetable):
            return self.replace(servers=self.servers.with_peak(peak))
        return self.replace(servers=peak)

    def to_arrays(self) -> Classes:
        """Return the classes as arrays. One that a log feeds gets its mean rate and service."""
        check_carried(self)
        queues, replay = self.replayed(self.queues)
        if replay:
            delays = tuple(queue.delay_time for queue in self.queues)
            replay = replace(replay, wrap_up=self.wrap_up, delays=delays)
            if isinstance(self.servers, Timetable):
                replay = replace(replay, timetable=self.on_replay_clock(self.servers))
        arrivals = tuple(queue.arrival_time for queue in queues)
        services = tuple(queue.service_time for queue in queues)
        return Classes(
            names=self.names,
            arrival_times=arrivals,
            service_times=services,
            services=np.array([time.mean for time in services]),
            service_scvs=np.array([time.scv for time in services]),
            arrival_scvs=np.array([time.scv for time in arrivals]),
            stakes=stakes_of(queues),
            preemptive=self.preemptive,
            rule=self._rule(),
            geometric=np.array([queue.batch_dist == "geometric" for queue in self.queues]),
            sources=sources_of(queues, replay),
            buffers=np.array([queue.buffer or UNLIMITED for queue in self.queues]),
            max_servers=np.array([queue.max_servers or UNLIMITED for queue in self.queues]),
            servers=self.peak_servers,
        )

    def _rule(self) -> Rule:
        """Return the policy as the arrays hold it."""
        order = self.indices(self.order)
        if self.policy == "mix":
            drawn = [entry for entry in self.mix if entry.probability > 0]
            orders = [self.indices(entry.order) for entry in drawn]
            return Rule.mix(orders, [entry.probability for entry in drawn])
        tiers = [queue.tier for queue in self.queues]
        if self.policy == "weighted":
            return Rule.weighted(tiers, [queue.share for queue in self.queues])
        if self.policy == "round-robin":
            quanta = [queue.quantum or 0.0 for queue in self.queues]
            return Rule.round_robin(tiers, quanta, order, rejoins_tail=self.rejoin == "tail")
        if self.policy != "strict":
            # First come, first served is accumulating priority with equal slopes.
            slopes = [queue.slope or 1.0 for queue in self.queues]
            return Rule.accumulating(tiers, slopes, [queue.head_start for queue in self.queues])
        if not self.groups:
            return Rule.mix(order)
        groups = []
        for group in self.groups:
            classes = [index for index in order if self.queues[index].group == group.name]
            groups.append((classes, group.admission == "gated", group.within == "priority"))
        return Rule.grouped(groups)

    def design(self) -> Design:
        """Return the order, the policy's settings, and the caps, servers and timers in use."""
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
        design |= self._policy_design()
        caps = {queue.name: queue.max_servers for queue in self.queues if queue.max_servers}
        if caps or "max_servers" in self.decisions():
            design["max_servers"] = caps
        if self.mix:
            design["mix"] = [dict(entry) for entry in self.mix]
        if self.servers != 1 or "servers" in (self.goal.vary or ()):
            design["servers"] = self.peak_servers
        design |= source_design(self.names, sources_of(self.queues))
        return with_varied_keys(design, self.queues, self.decisions())

    def _policy_design(self) -> Design:
        """Return each class's settings under the policy in use."""
        design = Design()
        if self.policy == "accumulating":
            design["slopes"] = {queue.name: queue.slope or 1.0 for queue in self.queues}
            if "head-start" in (self.scheduler_form(), self.goal.form):
                design["head_starts"] = {queue.name: queue.head_start for queue in self.queues}
        if self.policy == "weighted":
            design["shares"] = {queue.name: _whole_if_so(queue.share) for queue in self.queues}
        if self.policy == "round-robin":
            design["quanta"] = {queue.name: queue.quantum for queue in self.queues if queue.quantum}
        if self.policy in POLICY_KEYS["tier"]:
            design["tiers"] = {queue.name: queue.tier for queue in self.queues}
        return design

    def scheduler_form(self) -> str | None:
        """Return the form of its policy, if that is one of a real scheduler's."""
        if any(queue.head_start for queue in self.queues):
            return "head-start"
        return self.policy if self.policy in FORMS else None

    def searched_form(self) -> str | None:
        """Return the scheduler's form whose settings the goal varies, if any."""
        for form, decision in FORMS.items():
            if decision in self.decisions():
                return form
        return None

    def decisions(self) -> tuple[str, ...]:
        """Return what the goal varies. In a scheduler's form, `policy` means its settings."""
        default = "levels" if self.goal.levels else "policy"
        varied = self.goal.vary or (default,)
        form = self.goal.named_form or self.scheduler_form() or ""
        policy = FORMS.get(form, "policy")
        names = [policy if name == "policy" else name for name in varied]
        return tuple(dict.fromkeys(names))

    def in_form(self, form: str) -> Self:
        """Return a copy under a scheduler's form. If that is new, a tier's classes start alike."""
        policy = "accumulating" if form == "head-start" else form
        if policy == self.policy:
            return self
        equal_settings = {}
        if policy == "accumulating":
            equal_settings["slope"] = 1.0
        if policy == "round-robin":
            longest_service = self.to_arrays().services.max()
            equal_settings["quantum"] = float(f"{longest_service:.2g}")
        keys = {queue.name: {"tier": queue.tier, **equal_settings} for queue in self.queues}
        return self.with_policy(keys, policy=policy)

    def rule_in_words(self) -> str:
        """Return the policy as a sentence names it, such as "the strict order a > b"."""
        rule = self._rule()
        if self.groups:
            return "priority by groups"
        if len(rule.orders) > 1:
            return f"a mix of {len(self.mix)} strict orders"
        if not rule.is_strict or self.policy == "fcfs":
            return _RULES_IN_WORDS[self.scheduler_form() or self.policy]
        names = [self.names[index] for index in rule.orders[0]]
        if len(names) > 3 and len(" > ".join(names)) > _LONGEST_ORDER:
            names = [names[0], "...", names[-1]]
        return "the strict order " + " > ".join(names)

    def remarks_on_today(self) -> tuple[str, ...]:
        """Return a warning where `weight` may have been meant as a scheduler's share.

        Such weights would leave the default rule in force, in silence.
        """
        if len({queue.weight for queue in self.queues}) == 1:
            return ()
        has_shares = any("share" in queue.model_fields_set for queue in self.queues)
        if self.policy == "weighted" and not has_shares and not self._rule().is_strict:
            return (
                "No class has a `share`, so today's draw is taken to be an even one. `weight` "
                "counts only in the objective: a scheduler's weights go in `share`.",
            )
        if self.order or self.groups or "policy" in self.model_fields_set:
            return ()
        return (
            f"No rule is given, so today's is taken to be {self.rule_in_words()}. `weight` counts "
            'only in the objective: for a scheduler\'s weights, set policy = "weighted" and give '
            "each class a `share`.",
        )

    def given(self) -> dict[str, object]:
        """Return the keys that differ from their defaults, and any policy that is named."""
        named = {"policy": self.policy} if "policy" in self.model_fields_set else {}
        return super().given() | named

    def with_timers(self, classes: Classes) -> Self:
        """Return this model with the periods and phases that a search left in `classes`."""
        return self.replace_queues(timer_changes(self.queues, classes.sources))

    def remarks(self) -> tuple[str, ...]:
        """Return warnings about regular streams and about the log."""
        return regular_stream_remarks(regular_streams(self.queues)) + self.log_remarks()

    def with_policy(self, queues: dict[str, dict[str, Any]] | None = None, **keys: object) -> Self:
        """Return a copy whose whole policy is replaced by these per-queue and top-level keys."""
        fields = PriorityClass.model_fields
        cleared = {name: fields[name].default for name in (*POLICY_KEYS, "group")}
        changed = []
        for queue in self.queues:
            new_keys = (queues or {}).get(queue.name, {})
            # A pin on a setting of the old policy has nothing left to keep.
            pins = [name for name in queue.pin if name not in cleared]
            changed.append({**queue.given(), **cleared, **new_keys, "pin": pins})
        no_policy: dict[str, object] = {"policy": "strict", "mix": (), "groups": ()}
        if keys.get("policy") != "round-robin" and self.goal.named_form != "round-robin":
            no_policy["rejoin"] = "place"
        return self.replace(queues=changed, **(no_policy | keys))
