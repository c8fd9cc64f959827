"""The achievable region: the mean waits that some work-conserving policy attains.

Where the set function b is supermodular, the region's vertices are the strict orders. See section
4 of Bertsimas and Mourtzinou, "Multiclass queueing systems in heavy traffic".
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polopt.advice.scoring.score import CAP_TOLERANCE
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality
from polopt.arrays.times import Bools, Floats
from polopt.region.set_function import MOST_ENUMERATED, SetFunction, all_sets, why_no_region
from polopt.runtime.errors import ModelError, listed, unknown
from polopt.system.priority import PrioritySystem

_NO_PROGRESS = 1 + 1e-12  # a ratio that grows by less has only been rounded


@dataclass(frozen=True)
class Achievability:
    """Whether target waits can all be met; true in an `if` when they can.

    `classes` is the set whose targets are tightest together, and `factor` is the least multiple of
    their targets that any policy gives them. It is above 1 when the targets are impossible.

    Examples
    --------
    >>> region = polopt.AchievableRegion(polopt.load("models/switch-port.toml"))
    >>> answer = region.check({"voice": 4, "video": 7})
    >>> bool(answer), answer.classes
    (False, ('voice', 'video'))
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
        classes = listed(self.classes)
        if len(self.classes) > 1:
            classes += " together"
        return (
            f"No policy can satisfy {classes}: "
            f"even ahead of all the others, the wait is {self.factor - 1:.1%} too long."
        )


def _candidate_sets(function: SetFunction, waits: Floats, capped: Bools) -> Bools:
    """Return sets of capped classes, among which is the one whose b the waits miss by most."""
    size = len(waits)
    if not function.is_known and size <= MOST_ENUMERATED:
        sets = all_sets(size)[1:]
    else:
        # Every prefix of each of the tight orders.
        places = np.argsort(function.tight_orders(waits, 1.0, ~capped), axis=1)
        sets = (places[:, None] <= np.arange(size)[:, None]).reshape(-1, size)
    has_uncapped = (sets & ~capped).any(axis=1)
    return np.asarray(sets[~has_uncapped])


def achievability(function: SetFunction, targets: Floats) -> Achievability:
    """Return whether some policy meets every target, and which set of classes is tightest.

    That set has the largest b(A) / (sum over A of load x target). Dinkelbach's iteration finds it:
    stretch the targets by the largest ratio so far, and look for a set that they still miss.
    """
    capped = function.active & (targets < math.inf)
    waits = np.where(capped, targets, 0.0)
    factor = 0.0
    tightest = np.zeros(len(waits), dtype=bool)
    while capped.any():
        sets = _candidate_sets(function, (factor or 1) * waits, capped)
        ratios = function.bounds(sets) / (sets @ (function.loads * waits))
        if ratios.max() <= factor * _NO_PROGRESS:
            break
        factor = float(ratios.max())
        tightest = sets[np.argmax(ratios)]
    names = tuple(function.classes.names[index] for index in np.flatnonzero(tightest))
    quality: Quality = "approximate" if function.caveat else "exact"
    return Achievability(factor <= 1 + CAP_TOLERANCE, names, factor, quality)


class AchievableRegion:
    """The mean waits that some policy can give the classes of a priority model.

    Waits are arrays in file order. `quality` is `exact` where the conservation law holds, and
    `caveat` says why when it is not.

    Parameters
    ----------
    model
        A priority model whose load its servers can carry, with no timers or windows. Its present
        policy does not matter.
    method
        `"bertsimas-mourtzinou"` takes that paper's heavy-traffic set function, (38) to (40). The
        default is the same for Poisson arrivals, and closer for renewal ones at lighter loads.

    Examples
    --------
    >>> model = polopt.PrioritySystem(queues=[{"rate": 0.25, "service": 1}] * 2)
    >>> region = polopt.AchievableRegion(model)
    >>> region.vertex(["q2", "q1"]).round(3).tolist()
    [1.333, 0.667]
    >>> round(region.check({"q1": 0.8, "q2": 0.8}).factor, 3)
    1.25
    """

    def __init__(self, model: PrioritySystem | Classes, method: str | None = None) -> None:
        if not isinstance(model, PrioritySystem | Classes):
            raise ModelError("an achievable region needs a priority model")
        classes = model if isinstance(model, Classes) else model.to_arrays()
        if reason := why_no_region(classes):
            raise ModelError(reason)
        self._function = SetFunction(classes, method)
        self.names = classes.names
        self.caveat = self._function.caveat
        self.quality: Quality = "approximate" if self.caveat else "exact"

    def _indices(self, names: Iterable[str]) -> list[int]:
        """Return the classes' places in file order, and refuse a name that is unknown."""
        position = {name: index for index, name in enumerate(self.names)}
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in position:
                raise ModelError(unknown("queue", name, self.names))
        return [position[name] for name in names]

    def bound(self, names: Iterable[str]) -> float:
        """Return b(A), the least that the sum of load x wait over a set of classes can be.

        Parameters
        ----------
        names
            The classes of the set A.
        """
        members = np.isin(np.arange(len(self.names)), self._indices(names))
        return float(self._function.bounds(members[None])[0])

    def vertex(self, order: Iterable[str]) -> Floats:
        """Return the waits under a strict order; NaN for a class with no traffic.

        Parameters
        ----------
        order
            Every class once, highest first.
        """
        indices = self._indices(order)
        if sorted(indices) != list(range(len(self.names))):
            raise ModelError("an order names every class once")
        return np.where(self._function.active, self._function.vertices(indices)[0], math.nan)

    @property
    def supermodular(self) -> bool | None:
        """Whether b is supermodular; None for more than 12 classes with renewal arrivals."""
        return self._function.supermodular

    def check(self, targets: Mapping[str, float] | ArrayLike) -> Achievability:
        """Return whether some policy keeps each mean wait within its target.

        Parameters
        ----------
        targets
            A target for each class in file order, or a mapping from names. Classes left out of a
            mapping have none.
        """
        function = self._function
        if isinstance(targets, Mapping):
            self._indices(targets)  # only to check the names
            targets = [targets.get(name, math.inf) for name in self.names]
        if np.shape(targets) != function.loads.shape:
            raise ModelError("give a target for each class, or a mapping of names to targets")
        waits = np.where(function.active, np.asarray(targets, dtype=float), math.inf)
        if not (waits > 0).all():
            raise ModelError("a target wait must be above 0")
        if not (function.conserves or function.method):
            raise ModelError(f"there is no region to check against: {self.caveat}")
        return achievability(function, waits)
