"""Proven longest waits and completions, for either kind of system."""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.polling import bounds as ring_bounds
from polopt.analytic.priority import bounds as class_bounds
from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.system import System, unlisted_feature
from polopt.arrays.times import Floats

# The features that the proofs take into account, for each kind of system.
_SOURCES = ("timers", "windows", "batches", "renewal arrivals")
_HANDLED = {
    Ring: (
        *_SOURCES,
        "shared lines",
        "resting server",
        "quanta",
        "limits",
        "hold times",
        "finite buffers",
        "repeated visits",
        "address polling",
        "delayed token release",
        "rotation timers",
    ),
    Classes: (*_SOURCES, "several servers", "bus arbitration"),
}


def unproven_feature(system: System) -> str | None:
    """Return a feature of the system that the proofs do not take into account, if it has one."""
    return unlisted_feature(system, _HANDLED[type(system)])


def _bounds(system: System, *, on_completion: bool) -> Floats:
    """Return each queue's longest wait, or its longest completion; infinity with no proof."""
    if unproven_feature(system):
        return np.full(len(system.names), math.inf)
    if isinstance(system, Ring):
        return ring_bounds.wait_bounds(system, on_completion)
    return class_bounds.wait_bounds(system, np.full(len(system.names), on_completion))


def deadline_bounds(system: System) -> Floats:
    """Return each queue's longest wait, or its longest completion if its deadline is on that."""
    by_completion = system.stakes.by_completion
    if by_completion.all() or not by_completion.any():  # one proof serves all the queues
        return _bounds(system, on_completion=bool(by_completion[0]))
    completions = _bounds(system, on_completion=True)
    waits = _bounds(system, on_completion=False)
    return np.where(by_completion, completions, waits)


def why_unbounded(system: System, index: int) -> str:
    """Return why a queue has no proven bound, as a clause with no full stop."""
    if feature := unproven_feature(system):
        return f"no proof covers {feature}"
    if isinstance(system, Ring):
        return ring_bounds.why_unbounded(system, index)
    return class_bounds.why_unbounded(system, index)


def bound_columns(system: System) -> dict[str, Floats]:
    """Return the column `wait_bound`, and `completion_bound` if any deadline is on a completion.

    They hold NaN where there is no proof.
    """
    columns = {"wait_bound": _bounds(system, on_completion=False)}
    if system.stakes.by_completion.any():
        columns["completion_bound"] = _bounds(system, on_completion=True)
    return {name: np.where(bound < math.inf, bound, math.nan) for name, bound in columns.items()}
