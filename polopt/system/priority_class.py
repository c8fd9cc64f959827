"""The parts of a priority system: a class, a group of classes, and an order of a mix."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import model_validator

from polopt.arrays.times import Time, as_time
from polopt.runtime.errors import ModelError
from polopt.system.description import (
    ONE_OR_MORE,
    Amount,
    Count,
    Description,
    Name,
    Positive,
    Scv,
    Share,
    TimeValue,
    key,
)
from polopt.system.polling_queue import Queue
from polopt.system.traffic import Traffic

Pin = Literal["share", "quantum", "head_start", "max_servers", "phase", "period", "window"]

# The keys of a class that set a policy, and the policies that take each.
POLICY_KEYS = {
    "slope": ("accumulating",),
    "head_start": ("accumulating",),
    "share": ("weighted",),
    "quantum": ("round-robin",),
    "tier": ("accumulating", "weighted", "round-robin"),
}
# For each shape of cost, the key that holds its parameter.
_COST_KEYS = {"power": "cost_power", "exponential": "cost_scale", "excess": "cost_target"}


class PriorityClass(Traffic):
    """One class of a priority system.

    Examples
    --------
    >>> urgent = polopt.PriorityClass(name="urgent", rate=0.2, service=1, deadline=3, max_late=0.1)
    >>> polopt.PrioritySystem(queues=[urgent]).names
    ('urgent',)
    """

    slope: Positive | None = key(
        None, "Under accumulating priority, how fast its priority grows as it waits."
    )
    head_start: Amount = key(
        0.0,
        "Under accumulating priority, its priority is slope x (wait + this). Equal slopes then "
        "give earliest deadline first.",
    )
    share: Positive = key(
        1.0,
        'Under `"weighted"`, a free server draws among the waiting classes of a tier in proportion '
        "to this. A scheduler's weights go here, not in `weight`.",
    )
    quantum: Positive | None = key(
        None,
        'Under `"round-robin"`, the credit that each turn adds, in time. A service starts only if '
        "the credit covers it, and an emptied class's credit lapses. A shared tier needs it.",
    )
    tier: Count = key(
        1, 'Under `"accumulating"`, `"weighted"` and `"round-robin"`, tier 1 is served first.'
    )
    max_servers: Count | None = key(
        None,
        "The most servers that it may hold at once. A server stays idle rather than break this.",
    )
    delay: TimeValue | None = key(
        None,
        "In a replay, the time from a customer's arrival until it can be served: a mean, or "
        "samples. It counts in the wait, and holds no server and no place in a buffer.",
    )
    delay_scv: Scv = key(1.0, "The scv of the delay. 0 is constant.")
    group: Name | None = key(None, "The name of its `[[group]]`.")
    cost: Literal["linear", "power", "exponential", "excess"] = key(
        "linear",
        'The cost of its mean wait W: `"linear"`, `"power"`, `"exponential"` or `"excess"`.',
    )
    cost_power: Positive | None = key(None, 'With `"power"`, the cost is W to this power, 1 to 20.')
    cost_scale: Positive | None = key(None, 'With `"exponential"`, the cost is exp(W / this).')
    cost_target: Amount | None = key(None, 'With `"excess"`, the cost is the part of W above this.')
    pin: Annotated[tuple[Pin, ...], ONE_OR_MORE] = key(
        (),
        "Settings that the search keeps: `share`, `quantum`, `head_start`, `max_servers`, "
        "`phase`, `period` or `window`.",
    )

    @property
    def delay_time(self) -> Time | None:
        """The distribution of its delay; None if its customers can be served as they arrive."""
        time = as_time(self.delay or 0.0, self.delay_scv)
        return time if time.mean > 0 else None

    @classmethod
    def refusal_of(cls, key: str) -> str:
        """Return why a key is refused, saying so if it is a key of a ring's queue."""
        if key in Queue.model_fields:
            return f"key {key!r} belongs to polling models; a priority model has no such thing"
        return super().refusal_of(key)

    @model_validator(mode="after")
    def _check_cost(self) -> Self:
        """Refuse a shape of cost without its parameter, and a parameter without its shape."""
        for cost, name in _COST_KEYS.items():
            has_shape = self.cost == cost
            has_parameter = getattr(self, name) is not None
            if has_shape != has_parameter:
                raise ModelError(f'key {name!r} and cost = "{cost}" go together')
        if self.cost_power is not None and not 1 <= self.cost_power <= 20:
            raise ModelError(f"key 'cost_power': must be from 1 to 20, got {self.cost_power:g}")
        return self


class Group(Description):
    """Classes that share a priority level, admitted one at a time or through a gate."""

    name: Name = key(..., "What its classes give as their `group`.")
    admission: Literal["one", "gated"] = key(
        "one", 'With `"gated"`, all who are present are admitted, and served before anyone else.'
    )
    within: Literal["fcfs", "priority"] = key(
        "fcfs", 'With `"priority"`, its classes are served by `order`, not as they came.'
    )


class MixEntry(Description):
    """A strict order, and the chance that a busy period runs under it."""

    order: tuple[Name, ...] = key(..., "The classes, highest first.")
    probability: Share = key(..., "The chance that a busy period runs under this order.")
