"""The assumptions, the residual service and the result that the priority methods share."""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.method import broken_at
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality, Result, wait_columns
from polopt.arrays.times import Floats, Ints

FULL_LOAD = 1 - 1e-12  # a load that only rounding keeps below 1 is not carried
TINY = 1e-300  # stands for a divisor of 0 where the quotient is not used
_HALVINGS = 60  # enough for a bisection to reach the last digit


def poisson(classes: Classes) -> str | None:
    return broken_at(classes.names, classes.renewal, "Poisson arrivals")


def preempts(classes: Classes) -> bool:
    """FCFS is the same with or without preemption."""
    return classes.preemptive and classes.rule.is_strict


def no_preemption(classes: Classes) -> str | None:
    return "no preemption" if preempts(classes) else None


def strict_orders(classes: Classes) -> str | None:
    return None if classes.rule.is_strict else "a strict order or a mix of them"


def one_order(classes: Classes) -> str | None:
    return None if len(classes.rule.orders) == 1 else "one order, not a mix"


def no_gates(classes: Classes) -> str | None:
    return "no gated groups" if classes.rule.gated.any() else None


def no_slopes(classes: Classes) -> str | None:
    return "no accumulating priority" if np.ptp(classes.rule.slopes) else None


def first_come_first_served(classes: Classes) -> str | None:
    rule = classes.rule
    plain = rule.tiers[-1] == 0 and not rule.gated.any() and np.ptp(rule.slopes) == 0
    return None if plain else 'policy = "fcfs"'


def batch_excess(classes: Classes) -> Floats:
    """e_i: the mean work of its own batch that stands before a customer."""
    return classes.services * (classes.batches - 1) * np.where(classes.geometric, 1.0, 0.5)


def served_shares(classes: Classes, order: Ints) -> Floats:
    """The share of each class that one server serves. In overload that is none below the first
    tier that overflows, and in it 1 - lag / slope, with the lag that fills the server."""
    loads = classes.loads[order]
    served = np.ones(len(order))
    if loads.sum() < 1:
        return served
    tier = next(span for span in classes.rule.spans() if loads[: span.stop].sum() >= FULL_LOAD)
    slopes = classes.rule.slopes[order][tier]
    room = 1 - loads[: tier.start].sum()
    low = 0.0
    high = float(slopes.max())
    for _ in range(_HALVINGS):
        lag = (low + high) / 2
        shares = np.maximum(1 - lag / slopes, 0.0)
        low, high = (lag, high) if shares @ loads[tier] > room else (low, lag)
    served[order[tier]] = shares
    served[order[tier.stop :]] = 0.0
    return served


def residual_service(classes: Classes, order: Ints) -> float:
    """R0, of the customers who are served."""
    return float(served_shares(classes, order) @ classes.residuals)


def priority_result(
    classes: Classes, method: str, quality: Quality, wait: Floats, **columns: Floats
) -> Result:
    """A result for priority classes, with the mean number waiting by Little's law."""
    basics = wait_columns(np.where(classes.stable(), wait, math.inf), classes.active)
    basics["mean_waiting"] = classes.rates * np.nan_to_num(basics["wait"], posinf=math.inf)
    warnings = tuple(classes.overload_warnings())
    return Result(method, quality, classes.names, basics | columns, warnings=warnings)
