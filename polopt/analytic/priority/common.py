"""The assumptions, the residual service and the result that the priority methods share."""

from __future__ import annotations

import math

import numpy as np

from polopt.analytic.method import broken_at
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality, Result, wait_columns
from polopt.arrays.times import Floats, Ints, Time
from polopt.runtime.remarks import caused_by

FULL_LOAD = 1 - 1e-12  # a load that only rounding keeps below 1 is not carried
TINY = 1e-300  # stands for a divisor of 0 where the quotient is not used
_HALVINGS = 60  # enough for a bisection to reach the last digit


# An assumption returns None if the classes meet it, and otherwise the words for what it assumes.


def poisson(classes: Classes) -> str | None:
    """Assume that every class's events are Poisson."""
    return broken_at(classes.names, classes.renewal, "Poisson arrivals")


def preempts(classes: Classes) -> bool:
    """Return whether a service can be interrupted.

    That takes a strict order, since FCFS is the same with or without preemption.
    """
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
    """Assume one line in order of arrival. Like every assumption, it is None where it holds."""
    return None if is_fcfs(classes) else 'policy = "fcfs"'


def is_fcfs(classes: Classes) -> bool:
    """Return whether all classes share one tier and one slope, with no gate."""
    rule = classes.rule
    return bool(rule.tiers[-1] == 0 and not rule.gated.any() and np.ptp(rule.slopes) == 0)


def is_exponential(time: Time) -> bool:
    """Return whether a time is exponential: it has an scv of 1 and is not given by samples."""
    return time.scv == 1 and not time.is_discrete


def batch_excess(classes: Classes) -> Floats:
    """Return e_i, the mean work of its own batch that stands before a customer."""
    # In a fixed batch half of the others are ahead. A typical customer's geometric batch is larger
    # than the mean one, which doubles that.
    share_ahead = np.where(classes.geometric, 1.0, 0.5)
    return classes.services * (classes.batches - 1) * share_ahead


def served_shares(classes: Classes, order: Ints) -> Floats:
    """Return the share of each class's customers that one server serves.

    That is all of them, unless the server is overloaded. Then the first tier that overflows is
    served in part, and those below it not at all.
    """
    loads = classes.loads[order]
    served = np.ones(len(order))
    if loads.sum() < 1:
        return served
    tier = next(span for span in classes.rule.spans() if loads[: span.stop].sum() >= FULL_LOAD)
    slopes = classes.rule.slopes[order][tier]
    spare_load = 1 - loads[: tier.start].sum()
    served[order[tier]] = _overflowing_shares(loads[tier], slopes, spare_load)
    served[order[tier.stop :]] = 0.0
    return served


def _overflowing_shares(loads: Floats, slopes: Floats, spare_load: float) -> Floats:
    """Return the share served of each class in a tier that brings more than `spare_load`.

    It is 1 - lag / slope, with the lag that just fills the server, found by bisection.
    """
    low = 0.0
    high = float(slopes.max())
    for _ in range(_HALVINGS):
        lag = (low + high) / 2
        shares = np.maximum(1 - lag / slopes, 0.0)
        if shares @ loads > spare_load:
            low = lag
        else:
            high = lag
    return shares


def residual_service(classes: Classes, order: Ints) -> float:
    """Return R0, counting only the customers who are served."""
    return float(served_shares(classes, order) @ classes.residuals)


def where_active(classes: Classes, values: Floats | float) -> Floats:
    """Return a column of these values, with NaN for the classes that have no traffic."""
    return np.where(classes.active, values, math.nan)


def priority_result(
    classes: Classes, method: str, quality: Quality, wait: Floats, **columns: Floats
) -> Result:
    """Return the result for these mean waits, with the mean numbers waiting by Little's law."""
    basics = wait_columns(np.where(classes.stable(), wait, math.inf), classes.active)
    basics["mean_waiting"] = classes.rates * np.nan_to_num(basics["wait"], posinf=math.inf)
    warnings = tuple(caused_by("overload", classes.overload_warnings()))
    return Result(method, quality, classes.names, basics | columns, warnings=warnings)
