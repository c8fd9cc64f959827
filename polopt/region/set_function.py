"""The set function b of the achievable region, and the waits at its vertices.

With r_i the load and W_i the mean wait, the classes of any set A satisfy

    sum over A of r_i W_i >= b(A) = (R r_A + sum over A of r_i e_i) / (1 - r_A)

with equality when A goes first. R is the mean residual service R0, or under preemption A's own
part of it, and e_i is the work of its own batch that stands before a customer. Several servers
scale and shift every wait alike. Bertsimas and Mourtzinou's (38)-(40), in "Multiclass queueing
systems in heavy traffic", take e_i = b_i (scv - 1) / 2 for renewal arrivals.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.priority import bertsimas_mourtzinou, renewal, servers, strict
from polopt.analytic.priority.common import FULL_LOAD, TINY, batch_excess
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.system import unlisted_feature
from polopt.arrays.times import Bools, Floats, Ints
from polopt.runtime.errors import ModelError, unknown

HEAVY_TRAFFIC = "bertsimas-mourtzinou"
MOST_ENUMERATED = 12  # classes whose sets are all listed
_ROUNDING = 1e-9  # of a second difference of b, against its largest value
# Where the tightest set's load is unknown: the loads first tried, and those kept for each retry.
_LOADS_TRIED = 48
_LOADS_KEPT = 24
_RETRIES = 3


def all_sets(size: int) -> Bools:
    """Row m is the set whose members are the bits of m."""
    return np.asarray((np.arange(2**size)[:, None] >> np.arange(size)) & 1 == 1)


def why_no_region(classes: Classes) -> str | None:
    """What keeps the classes from having a region, as a clause."""
    features = classes.features()
    load = float(classes.loads.sum())
    if feature := unlisted_feature(classes, ("batches", "several servers", "renewal arrivals")):
        return f"no conservation law is known for {feature}"
    if "batches" in features and classes.servers > 1:
        return "no conservation law is known for batches on several servers"
    if load >= classes.servers * FULL_LOAD:
        return f"the load is {load:.3g}, so no policy keeps every wait finite"
    return None


def wait_scale(classes: Classes) -> float:
    """A typical wait, by which solvers divide: that of Poisson events, or else a mean service."""
    loads = classes.loads
    waits = strict.order_waits(classes, np.arange(len(loads)))[0]
    scale = float(loads @ np.where(classes.active, waits, 0.0)) / max(loads.sum(), TINY)
    return scale if TINY < scale < np.inf else float(classes.services.mean())


class SetFunction:
    """b for one system, by the default method or by `HEAVY_TRAFFIC`."""

    def __init__(self, classes: Classes, method: str | None = None) -> None:
        if method not in (None, HEAVY_TRAFFIC):
            raise ModelError(unknown("method for a region,", str(method), [HEAVY_TRAFFIC]))
        if method and (objection := bertsimas_mourtzinou.outside_theorem_8(classes)):
            raise ModelError(f"method {method!r} assumes {objection}")
        self.classes = classes.under(Rule.mix(range(len(classes.names))))
        self.method = method
        self.loads = classes.loads
        self.active = classes.active
        self.scale = wait_scale(classes)
        alone = self.bounds(np.eye(len(self.loads), dtype=bool)) if method else self.loads
        if (negative := np.flatnonzero(alone < 0)).size:
            raise ModelError(
                f"method {method!r} gives a negative wait in first place to "
                f"{classes.names[negative[0]]!r}, since the load is too light for it; leave it out"
            )

    def bounds(self, sets: Bools) -> Floats:
        """b(A) for each row of `sets`."""
        if self.method:
            return bertsimas_mourtzinou.set_function(self.classes, sets)
        return renewal.set_bounds(self.classes, sets)

    def vertices(self, orders: ArrayLike) -> Floats:
        """The waits in file order, a row for each strict order; 0 where there is no traffic."""
        waits = bertsimas_mourtzinou.order_waits if self.method else renewal.order_waits
        return np.where(self.active, waits(self.classes, orders), 0.0)

    def chains(self, orders: Ints) -> Floats:
        """b of each prefix of each order, where `is_known`."""
        return self.prefix_sums(self.vertices(orders), orders)

    def prefix_sums(self, waits: Floats, orders: Ints) -> Floats:
        """The sum of load x wait over each prefix of each order."""
        work = np.broadcast_to(self.loads * waits, orders.shape)
        return np.cumsum(np.take_along_axis(work, orders, axis=1), axis=1)

    def cheapest_order(self, prices: Floats) -> Ints:
        """The index rule. Where b is supermodular, no policy has a smaller prices . waits."""
        return np.argsort(-prices / np.maximum(self.loads, TINY), kind="stable")

    @cached_property
    def longest(self) -> Floats:
        """Each class's wait in last place. For many renewal classes it is only a generous guess."""
        classes = self.classes
        places = np.arange(len(self.loads))
        if classes.renewal.any() and len(places) <= MOST_ENUMERATED:
            return self.vertices((places + places[:, None] + 1) % len(places)).diagonal()
        base, parts = strict.found_work(classes)
        last = strict.wait_below(classes, places, self.loads.sum() - self.loads, base + parts.sum())
        return np.asarray(self.active * last * max(classes.arrival_scvs[self.active].max(), 1))

    @cached_property
    def conserves(self) -> bool:
        """Whether every policy has one sum of load x wait; preemption needs exponential service."""
        times = (self.classes.service_times[index] for index in np.flatnonzero(self.active))
        return not self.classes.preemptive or all(t.scv == 1 and not t.is_discrete for t in times)

    @cached_property
    def is_known(self) -> bool:
        """Whether b has the closed form above, which is supermodular and meets the vertices."""
        return self.conserves and not self.classes.renewal.any()

    @cached_property
    def supermodular(self) -> bool | None:
        """None where there are too many classes to tell."""
        size = len(self.loads)
        if not self.classes.renewal.any():
            return True
        if size > MOST_ENUMERATED:
            return None
        cube = self.bounds(all_sets(size)).reshape([2] * size)
        pairs = (np.diff(np.diff(cube, axis=i), axis=j) for i in range(size) for j in range(i))
        return all(each.min() >= -_ROUNDING * cube.max() for each in pairs)

    @cached_property
    def caveat(self) -> str:
        """Why the region is not exact; empty if it is."""
        if not self.conserves:
            return "with preemption the formulas are exact only for exponential service"
        if self.classes.renewal.any():
            flaw = ", and here they contradict each other" if self.supermodular is False else ""
            return f"the formulas are approximate where arrivals are not Poisson{flaw}"
        if not servers.is_exact(self.classes):
            return "on several servers the formulas are exact only for one exponential service"
        return ""

    def tight_orders(self, waits: Floats, mass: float, tiers: Ints | Bools) -> Ints:
        """Orders, one of whose prefixes minimises the sum over A of r_i W_i, less `mass` b(A).

        Only sets that take whole tiers before any of the next are considered. The minimiser is a
        prefix by W_i - mass (g b_i + e_i) / (1 - r_A), where g is r_A under preemption and else 0.
        Where r_A matters, many values are tried, and then those that their sets give.
        """
        classes = self.classes
        excess = batch_excess(classes)
        if not (classes.preemptive or excess.any()):
            return np.lexsort((waits, tiers))[None]
        tried = np.linspace(0, self.loads.sum(), _LOADS_TRIED)[:, None]
        found = []
        for _ in range(_RETRIES):
            keys = waits - mass * (classes.preemptive * tried * classes.services + excess) / (
                1 - tried
            )
            orders = np.lexsort((keys, np.broadcast_to(tiers, keys.shape)))
            slack = self.prefix_sums(waits, orders) - mass * self.chains(orders)
            found.append(orders[np.argmin(slack.min(axis=1))])
            above = np.cumsum(self.loads[orders], axis=1)[
                slack.argmin(axis=0), np.arange(len(waits))
            ]
            tried = np.unique(above[np.argsort(slack.min(axis=0), kind="stable")[:_LOADS_KEPT]])[
                :, None
            ]
        return np.array(found)


def prefix_at(orders: Ints, flat_index: int | np.intp) -> Bools:
    """The set that an index into the flattened table of `orders`' prefixes stands for."""
    row, place = divmod(int(flat_index), orders.shape[1])
    return np.asarray(np.argsort(orders[row]) <= place)
