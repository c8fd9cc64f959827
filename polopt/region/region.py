"""The achievable region: the mean waits that some work-conserving policy attains.

With x_i = r_i W_i, the classes of any set A satisfy sum over A of x_i >= b(A), with equality when
A goes first and for the set of all classes. For Poisson arrivals

    b(A) = R r_A / (1 - r_A)

where R is R0, or under preemption A's own part of it; preemption conserves waits only if service
is exponential. Where b is supermodular the region's vertices are the strict orders. See section 4
of Bertsimas and Mourtzinou, "Multiclass queueing systems in heavy traffic".
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polopt.advice.judging import CAP_TOLERANCE
from polopt.analytic.priority import renewal
from polopt.arrays.classes import Classes, Rule
from polopt.arrays.results import Quality
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import ModelError, listed, unknown
from polopt.system.priority import PrioritySystem

_MOST_ENUMERATED = 12


def all_sets(size: int) -> Bools:
    """Row m is the set whose members are the bits of m."""
    return np.asarray((np.arange(2**size)[:, None] >> np.arange(size)) & 1 == 1)


def prefixes(order: Any) -> Bools:
    return np.asarray(np.argsort(order) <= np.arange(len(order))[:, None])


@dataclass(frozen=True)
class Achievability:
    """Whether target waits can all be met; true in an `if` when they can.

    `classes` is the set whose targets are tightest together, and `factor` is the least multiple of
    their targets that any policy gives them. It is above 1 when the targets are impossible.
    """

    achievable: bool
    classes: tuple[str, ...]
    factor: float
    quality: Quality

    def __bool__(self) -> bool:
        return self.achievable

    def __str__(self) -> str:
        if self.achievable:
            return "The targets are achievable."
        return (
            f"No policy can satisfy {listed(self.classes)}{' together' * (len(self.classes) > 1)}: "
            f"even ahead of all the others, the wait is {self.factor - 1:.1%} too long."
        )


class AchievableRegion:
    """The region of a priority model. Waits are arrays in file order.

    `quality` is `exact` where the conservation law holds, and `caveat` says why when it is not.
    """

    def __init__(self, model: PrioritySystem | Classes) -> None:
        if not isinstance(model, PrioritySystem | Classes):
            raise ModelError("an achievable region needs a priority model")
        classes = model if isinstance(model, Classes) else model.to_arrays()
        self._classes = classes.under(Rule.mix(range(len(classes.names))))
        self._loads = classes.loads
        if self._loads.sum() >= 1 - 1e-12:
            raise ModelError(
                f"the load is {self._loads.sum():.3g}, so no policy keeps every wait finite"
            )
        self.names = classes.names
        self.caveat = ""
        services = (classes.service_times[index] for index in np.flatnonzero(classes.active))
        if classes.preemptive and any(time.scv != 1 or time.is_discrete for time in services):
            self.caveat = "under preemption the conservation law needs exponential service"
        elif classes.renewal.any():
            self.caveat = "with renewal arrivals b is an approximation"
            if self.supermodular is False:
                self.caveat += ", and here it is not supermodular"
        self.quality: Quality = "approximate" if self.caveat else "exact"

    def _indices(self, names: Iterable[str]) -> list[int]:
        position = {name: index for index, name in enumerate(self.names)}
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in position:
                raise ModelError(unknown("queue", name, self.names))
        return [position[name] for name in names]

    def bound(self, names: Iterable[str]) -> float:
        """b(A): the least that the sum of load x wait over these classes can be."""
        return float(
            set_bounds(
                self._classes, np.isin(np.arange(len(self.names)), self._indices(names))[None]
            )[0]
        )

    def vertex(self, order: Iterable[str]) -> Floats:
        """The waits under a strict order, highest first."""
        indices = self._indices(order)
        if sorted(indices) != list(range(len(self.names))):
            raise ModelError("an order names every class once")
        return np.where(
            self._classes.active, renewal.order_waits(self._classes, indices)[0], math.nan
        )

    @cached_property
    def _all_bounds(self) -> Floats:
        return set_bounds(self._classes, all_sets(len(self.names)))

    @cached_property
    def supermodular(self) -> bool | None:
        """Whether b is supermodular; None for more than 12 classes with renewal arrivals."""
        size = len(self.names)
        if not self._classes.renewal.any():
            return True
        if size > _MOST_ENUMERATED:
            return None
        cube = self._all_bounds.reshape([2] * size)
        pairs = (np.diff(np.diff(cube, axis=i), axis=j) for i in range(size) for j in range(i))
        return all(each.min() >= -1e-9 * cube.max() for each in pairs)

    def check(self, targets: Mapping[str, float] | Any) -> Achievability:
        """Whether some policy keeps each wait within its target. Classes left out have none."""
        if isinstance(targets, Mapping):
            self._indices(targets)
            targets = [targets.get(name, math.inf) for name in self.names]
        if np.shape(targets) != self._loads.shape:
            raise ModelError("give a target for each class, or a mapping of names to targets")
        targets = np.where(self._classes.active, np.asarray(targets, dtype=float), math.inf)
        if not (targets > 0).all():
            raise ModelError("a target wait must be above 0")
        if self._classes.preemptive and "exponential" in self.caveat:
            raise ModelError(f"there is no region to check against: {self.caveat}")
        capped = targets < math.inf
        waits = np.where(capped, targets, 0.0)
        factor, tightest = 0.0, np.zeros(len(waits), dtype=bool)
        while capped.any():
            if self._classes.renewal.any() and len(waits) <= _MOST_ENUMERATED:
                sets = all_sets(len(waits))[1:]
            else:
                sets = likely_tight(self._classes, (factor or 1) * waits, 1.0, ~capped)
            sets = sets[~(sets & ~capped).any(axis=1)]
            ratios = set_bounds(self._classes, sets) / (sets @ (self._loads * waits))
            if ratios.max() <= factor * (1 + 1e-12):
                break
            factor, tightest = float(ratios.max()), sets[np.argmax(ratios)]
        names = tuple(self.names[index] for index in np.flatnonzero(tightest))
        return Achievability(factor <= 1 + CAP_TOLERANCE, names, factor, self.quality)


def set_bounds(classes: Classes, sets: Bools) -> Floats:
    """b(A) for each row of `sets`."""
    residual = float(classes.residuals.sum())
    if classes.renewal.any():
        return np.asarray((sets * renewal.set_waits(classes, sets, residual)) @ classes.loads)
    loads = sets @ classes.loads
    return np.asarray(
        (sets @ classes.residuals if classes.preemptive else residual) * loads / (1 - loads)
    )


def likely_tight(classes: Classes, waits: Floats, mass: float, tiers: Any) -> Bools:
    """Sets among which is the one that minimises sum over A of r_i W_i - `mass` b(A).

    Only sets that take whole tiers before any of the next are considered. Without preemption the
    minimiser is a prefix of the classes by wait. With it, it is a prefix by W_i - mass g b_i, where
    g = r_A / (1 - r_A) is not known; so many g are tried, and then those that their sets give.
    """
    if not classes.preemptive:
        return prefixes(np.lexsort((waits, tiers)))
    loads, total = classes.loads, classes.loads.sum()
    tried = np.linspace(0, total, 48)
    found = []
    for _ in range(3):
        keys = waits - mass * np.outer(tried / (1 - tried), classes.services)
        orders = np.lexsort((keys, np.broadcast_to(tiers, keys.shape)))
        above = np.cumsum(loads[orders], axis=1)
        bounds = np.cumsum(classes.residuals[orders], axis=1) * above / (1 - above)
        slack = np.cumsum((loads * waits)[orders], axis=1) - mass * bounds
        found.append(prefixes(orders[np.argmin(slack.min(axis=1))]))
        tried = above[slack.argmin(axis=0), np.arange(len(loads))]
        tried = np.unique(tried[np.argsort(slack.min(axis=0), kind="stable")[:24]])
    return np.vstack(found)
