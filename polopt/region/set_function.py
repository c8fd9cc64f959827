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
    """Return every set of this many classes. Row m is the set whose members are the bits of m."""
    bits = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    return np.asarray(bits == 1)


def prefix_at(orders: Ints, flat_index: int | np.intp) -> Bools:
    """Return the set that an index into the flattened table of `orders`' prefixes stands for."""
    row, place = divmod(int(flat_index), orders.shape[1])
    return np.asarray(np.argsort(orders[row]) <= place)


def why_no_region(classes: Classes) -> str | None:
    """Return what keeps the classes from having a region, as a clause, or None if they have one."""
    feature = unlisted_feature(classes, ("batches", "several servers", "renewal arrivals"))
    if feature:
        return f"no conservation law is known for {feature}"
    if "batches" in classes.features() and classes.servers > 1:
        return "no conservation law is known for batches on several servers"
    load = float(classes.loads.sum())
    if load >= classes.servers * FULL_LOAD:
        return f"the load is {load:.3g}, so no policy keeps every wait finite"
    return None


def wait_scale(classes: Classes) -> float:
    """Return a typical wait, by which solvers divide.

    It is the mean wait, weighted by load, that Poisson events would have, or else a mean service.
    """
    loads = classes.loads
    waits = strict.order_waits(classes, np.arange(len(loads)))[0]
    scale = float(loads @ np.where(classes.active, waits, 0.0)) / max(loads.sum(), TINY)
    if TINY < scale < np.inf:
        return scale
    return float(classes.services.mean())


class SetFunction:
    """The set function b of one system, by the default method or by `HEAVY_TRAFFIC`.

    `classes` is the system under a strict order, and `scale` is its typical wait.
    """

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
        if method:
            self._check_first_places()

    def _check_first_places(self) -> None:
        """Refuse a method under which a class would wait less than nothing if it went first."""
        alone = self.bounds(np.eye(len(self.loads), dtype=bool))
        negative = np.flatnonzero(alone < 0)
        if negative.size:
            name = self.classes.names[negative[0]]
            raise ModelError(
                f"method {self.method!r} gives a negative wait in first place to "
                f"{name!r}, since the load is too light for it; leave it out"
            )

    def bounds(self, sets: Bools) -> Floats:
        """Return b(A) for each row of `sets`."""
        if self.method:
            return bertsimas_mourtzinou.set_function(self.classes, sets)
        return renewal.set_bounds(self.classes, sets)

    def vertices(self, orders: ArrayLike) -> Floats:
        """Return a row of waits for each strict order, in file order; 0 with no traffic."""
        order_waits = bertsimas_mourtzinou.order_waits if self.method else renewal.order_waits
        return np.where(self.active, order_waits(self.classes, orders), 0.0)

    def chains(self, orders: Ints) -> Floats:
        """Return b of each prefix of each order. This holds where `is_known`."""
        return self.prefix_sums(self.vertices(orders), orders)

    def prefix_sums(self, waits: Floats, orders: Ints) -> Floats:
        """Return the sum of load x wait over each prefix of each order."""
        work = np.broadcast_to(self.loads * waits, orders.shape)
        return np.cumsum(np.take_along_axis(work, orders, axis=1), axis=1)

    def cheapest_order(self, prices: Floats) -> Ints:
        """Return the order of the index rule: the largest price / load first.

        Where b is supermodular, no policy has a smaller prices . waits.
        """
        return np.argsort(-prices / np.maximum(self.loads, TINY), kind="stable")

    @cached_property
    def longest(self) -> Floats:
        """Each class's wait in last place. For many renewal classes it is only a generous guess."""
        classes = self.classes
        places = np.arange(len(self.loads))
        if classes.renewal.any() and len(places) <= MOST_ENUMERATED:
            rotations = (places + places[:, None] + 1) % len(places)  # row i ends with class i
            return self.vertices(rotations).diagonal()
        base, parts = strict.found_work(classes)
        load_above = self.loads.sum() - self.loads
        poisson_waits = strict.wait_below(classes, places, load_above, base + parts.sum())
        burstiness = max(classes.arrival_scvs[self.active].max(), 1)
        return np.asarray(self.active * poisson_waits * burstiness)

    @cached_property
    def conserves(self) -> bool:
        """Whether every policy has one sum of load x wait; preemption needs exponential service."""
        if not self.classes.preemptive:
            return True
        times = [self.classes.service_times[index] for index in np.flatnonzero(self.active)]
        return all(time.scv == 1 and not time.is_discrete for time in times)

    @cached_property
    def is_known(self) -> bool:
        """Whether b has the closed form above, which is supermodular and meets the vertices."""
        return self.conserves and not self.classes.renewal.any()

    @cached_property
    def supermodular(self) -> bool | None:
        """Whether b is supermodular, or None where there are too many classes to tell."""
        size = len(self.loads)
        if not self.classes.renewal.any():
            return True
        if size > MOST_ENUMERATED:
            return None
        # With an axis for each class, no second difference along two axes may be negative.
        cube = self.bounds(all_sets(size)).reshape([2] * size)
        differences = (
            np.diff(np.diff(cube, axis=i), axis=j) for i in range(size) for j in range(i)
        )
        return all(difference.min() >= -_ROUNDING * cube.max() for difference in differences)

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
        """Return orders, one of whose prefixes A has the least slack.

        The slack is the sum over A of r_i W_i, less `mass` b(A). Only sets that take whole tiers
        before any of the next are considered. The minimiser is a prefix by
        W_i - mass (g b_i + e_i) / (1 - r_A), where b_i is the mean service, and g is r_A under
        preemption and else 0. Where r_A matters, many values are tried, and then those that their
        sets give.
        """
        classes = self.classes
        excess = batch_excess(classes)
        if not (classes.preemptive or excess.any()):
            return np.lexsort((waits, tiers))[None]

        set_loads = np.linspace(0, self.loads.sum(), _LOADS_TRIED)[:, None]
        tightest = []
        for _ in range(_RETRIES):
            own_work = set_loads * classes.services + excess if classes.preemptive else excess
            keys = waits - mass * own_work / (1 - set_loads)
            orders = np.lexsort((keys, np.broadcast_to(tiers, keys.shape)))
            slack = self.prefix_sums(waits, orders) - mass * self.chains(orders)
            tightest.append(orders[np.argmin(slack.min(axis=1))])

            # Take the tightest set of each size, and try next the loads of the tightest of those.
            prefix_loads = np.cumsum(self.loads[orders], axis=1)
            load_by_size = prefix_loads[slack.argmin(axis=0), np.arange(len(waits))]
            best_sizes = np.argsort(slack.min(axis=0), kind="stable")[:_LOADS_KEPT]
            set_loads = np.unique(load_by_size[best_sizes])[:, None]
        return np.array(tightest)
