"""Objectives and caps, defined once on waits and losses, for surrogates and simulation alike.

With a_i the customer rate, w_i the weight, W_i the mean wait and B_i the loss:

    mean_wait    = sum(w a W) / sum(w a)      worst_wait = max(w W)
    squared_wait = sum(w W^2)                 loss       = sum(w a B) / sum(w a)

A queue with no traffic, or no weight, counts in none of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polopt.system.times import Bools, Floats

WAIT_OBJECTIVES = ("mean_wait", "worst_wait", "squared_wait")
RING_OBJECTIVES = (*WAIT_OBJECTIVES, "loss", "rotation", "total_buffer")


@dataclass(frozen=True, eq=False)
class Stakes:
    """What each queue counts for, and its caps; a cap that is absent is infinite."""

    rates: Floats
    weights: Floats
    max_wait: Floats
    max_loss: Floats
    deadline: Floats
    max_late: Floats

    @classmethod
    def of(cls, queues: Sequence[Any], rates: Floats) -> Stakes:
        def caps(key: str) -> Floats:
            values = (getattr(queue, key, None) for queue in queues)
            return np.array([math.inf if value is None else value for value in values])

        keys = ("weight", "max_wait", "max_loss", "deadline", "max_late")
        return cls(rates, *map(caps, keys))

    @cached_property
    def counted(self) -> Bools:
        return (self.rates > 0) & (self.weights > 0)

    @cached_property
    def shares(self) -> Floats:
        """w a / sum(w a)."""
        importance = self.weights * self.rates
        return np.asarray(importance / (importance.sum() or 1.0))

    def terms(self, objective: str, wait: Floats, loss: Floats) -> Floats:
        """Each queue's term of an objective. Queues run along the last axis."""
        values = np.where(self.counted, loss if objective == "loss" else wait, 0.0)
        if objective in ("mean_wait", "loss"):
            return self.shares * values
        return self.weights * (values if objective == "worst_wait" else values * values)

    def value(self, objective: str, wait: Floats, loss: Floats) -> Any:
        """The objective: the largest term for `worst_wait`, the sum for the others."""
        terms = self.terms(objective, wait, loss)
        return terms.max(axis=-1) if objective == "worst_wait" else terms.sum(axis=-1)
