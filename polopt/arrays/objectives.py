"""Objectives and caps, defined once on waits and losses, for surrogates and simulation alike.

With a_i the customer rate, w_i the weight, W_i the mean wait and B_i the loss:

    mean_wait    = sum(w a W) / sum(w a)      worst_wait = max(w W)
    squared_wait = sum(w W^2)                 loss       = sum(w a B) / sum(w a)
    cost         = sum(w f(W)), with f(W) one of W, W^power, exp(W / scale), max(W - target, 0)
    completion   = sum(w e T) / sum(w e), with e the rate of events and T their mean completion
    late         = max(late share / max_late)
    period       = sum(w P) / sum(w), over the timers

A queue with no traffic, or no weight, counts in none of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints

SHARED_OBJECTIVES = ("mean_wait", "worst_wait", "squared_wait", "completion", "period", "late")
RING_OBJECTIVES = (*SHARED_OBJECTIVES, "loss", "rotation", "mean_rotation", "total_buffer")
# The objectives that follow from the settings alone.
SETTING_OBJECTIVES = ("rotation", "total_buffer")
# The objectives that are times, and so carry the model's unit.
TIME_OBJECTIVES = ("mean_wait", "worst_wait", "completion", "period", "rotation", "mean_rotation")


class Budget(NamedTuple):
    """A constraint that depends on the settings alone: the `need` must not exceed the `cap`."""

    key: str
    need: float
    cap: float


@dataclass(frozen=True, eq=False)
class Stakes:
    """What each queue counts for, and its caps; a cap or cost key that is absent is infinite."""

    rates: Floats
    weights: Floats
    max_wait: Floats
    max_loss: Floats
    deadline: Floats
    max_late: Floats
    cost_power: Floats
    cost_scale: Floats
    cost_target: Floats
    max_completion: Floats
    batches: Floats
    by_completion: Bools  # the deadline is on completion, not on the wait

    @classmethod
    def of(cls, queues: Sequence[object], rates: Floats) -> Stakes:
        """Return the stakes that these described queues have, at these rates of customers."""

        def column(key: str) -> Floats:
            values = (vars(queue).get(key) for queue in queues)
            return np.array([math.inf if value is None else value for value in values])

        by_completion = [vars(queue)["deadline_for"] == "completion" for queue in queues]
        return cls(
            rates=rates,
            weights=column("weight"),
            max_wait=column("max_wait"),
            max_loss=column("max_loss"),
            deadline=column("deadline"),
            max_late=column("max_late"),
            cost_power=column("cost_power"),
            cost_scale=column("cost_scale"),
            cost_target=column("cost_target"),
            max_completion=column("max_completion"),
            batches=column("batch"),
            by_completion=np.array(by_completion),
        )

    @cached_property
    def counted(self) -> Bools:
        """Which queues count in an objective: those with traffic and a weight."""
        return (self.rates > 0) & (self.weights > 0)

    @cached_property
    def capped(self) -> dict[str, Ints]:
        """For each kind of cap in use, the queues with traffic that have one."""
        capped = {}
        for key in ("max_wait", "max_loss", "max_late", "max_completion"):
            queues = np.flatnonzero((self.rates > 0) & (getattr(self, key) < math.inf))
            if queues.size:
                capped[key] = queues
        return capped

    @cached_property
    def caps_waits(self) -> bool:
        """Whether it has a cap on anything but loss, which losing customers could help to meet."""
        return bool(self.capped.keys() - {"max_loss"})

    @cached_property
    def never_late(self) -> Bools:
        """The queues with `max_late = 0`, which only a proven bound can meet."""
        return np.asarray((self.rates > 0) & (self.max_late == 0))

    @cached_property
    def has_soft_deadlines(self) -> bool:
        """Whether some queue has a `max_late` above 0."""
        # Any shares above 0 would show that, and the rates are at hand.
        return bool(self.lateness(self.rates).any())

    @cached_property
    def has_costs(self) -> bool:
        """Whether some queue gives a shape for its cost of waiting."""
        cost_keys = np.array([self.cost_power, self.cost_scale, self.cost_target])
        return bool((cost_keys < math.inf).any())

    @cached_property
    def shares(self) -> Floats:
        """Each queue's share of a mean over customers: w a / sum(w a)."""
        importance = self.weights * self.rates
        return np.asarray(importance / (importance.sum() or 1.0))

    def mean_completion(self, completion: Floats) -> float:
        """Return the objective `completion`, from each queue's mean completion."""
        importance = np.where(self.counted, self.weights * self.rates / self.batches, 0.0)
        completion = np.where(self.counted, completion, 0.0)  # the others' may be NaN
        return float(importance @ completion / (importance.sum() or 1))

    def lateness(self, late: Floats) -> Floats:
        """Return each late share over its cap; 0 where there is none, or one that needs a proof."""
        capped = (self.rates > 0) & (self.max_late > 0) & (self.max_late < math.inf)
        return np.divide(late, self.max_late, out=np.zeros(np.shape(late)), where=capped)

    def mean_period(self, periods: Floats) -> float:
        """Return the objective `period`. A queue with no timer has an infinite period."""
        weights = np.where(periods < math.inf, self.weights, 0.0)
        periods = np.where(weights > 0, periods, 0.0)
        return float(weights @ periods / (weights.sum() or 1))

    def terms(self, objective: str, wait: Floats, loss: Floats) -> Floats:
        """Return each queue's term of an objective. Queues run along the last axis."""
        if objective == "loss":
            return self.shares * np.where(self.counted, loss, 0.0)
        wait = np.where(self.counted, wait, 0.0)
        if objective == "mean_wait":
            return self.shares * wait
        if objective == "cost":
            return np.where(self.counted, self.weights * self._costs(wait), 0.0)
        if objective == "worst_wait":
            return self.weights * wait
        return self.weights * (wait * wait)

    def _costs(self, wait: Floats) -> Floats:
        """Return f(W) for each queue, which is W itself where it has no cost key."""
        power = np.where(self.cost_power < math.inf, self.cost_power, 1.0)
        target = np.where(self.cost_target < math.inf, self.cost_target, 0.0)
        excess = np.maximum(wait - target, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            exponential = np.exp(wait / self.cost_scale)
            return np.where(self.cost_scale < math.inf, exponential, excess**power)

    def value(self, objective: str, wait: Floats, loss: Floats) -> Any:
        """Return the objective: the largest term for `worst_wait`, and the sum for the others.

        It is a number for one row of waits, and an array for several.
        """
        terms = self.terms(objective, wait, loss)
        return terms.max(axis=-1) if objective == "worst_wait" else terms.sum(axis=-1)
