"""Bertsimas and Mourtzinou's heavy-traffic transforms for FCFS classes, and their inversion.

With f_i(z) = a_i (1 - z) - a_i (1 - z)^2 (c_i^2 - 1) / 2 from (20), X*_i the transform of the
residual service, and

    k_i(s) = s / (a_i (1 - f_i^-1(s))) = (1 + sqrt(1 - 2 (c_i^2 - 1) s / a_i)) / 2,

Theorem 6 gives the transform of class i's wait:

    W_i(s) = (1 - r) / ((1 - D(s)) E_i(s)),     E_i = 1 - r_i X*_i (k_i - 1),
    D = sum of r_j X*_j / E_j.

Theorems 4 and 5 turn it into queue lengths. All are exact for Poisson arrivals.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polopt.analytic.laplace import invert
from polopt.analytic.priority.common import first_come_first_served
from polopt.arrays.classes import Classes
from polopt.arrays.results import Quality
from polopt.arrays.times import Floats
from polopt.runtime.errors import ModelError
from polopt.system.priority import PrioritySystem

_NOT_A_LAW = (
    "the heavy-traffic transform is not that of a distribution here: the traffic is too light "
    "or too bursty for it"
)
_MOST_TERMS = 2**22


class DistributionalLaws:
    """Distributions of waits and queue lengths for classes served first come, first served.

    `quality` is `exact` for Poisson arrivals, and otherwise `approximate`: good in heavy traffic.
    Arrays have a row for each class, in file order.
    """

    def __init__(self, model: PrioritySystem | Classes) -> None:
        if not isinstance(model, PrioritySystem | Classes):
            raise ModelError("the distributional laws need a priority model")
        classes = model if isinstance(model, Classes) else model.to_arrays()
        if objection := first_come_first_served(classes):
            raise ModelError(f"the distributional laws assume {objection}")
        self._classes, self._load = classes, float(classes.loads.sum())
        if not 0 < self._load < 1:
            raise ModelError("the distributional laws assume a load above 0 and below 1")
        self.quality: Quality = "approximate" if classes.renewal.any() else "exact"
        self._excess = np.where(classes.active, classes.arrival_scvs - 1, 0.0)
        noise = classes.residuals.sum() + classes.loads @ (classes.services * self._excess) / 2
        self._tail = max(noise, classes.residuals.sum() / 2) / (self._load * (1 - self._load))

    def _by_class(self, values: Floats, like: Any) -> Floats:
        return values.reshape(-1, *[1] * np.ndim(like))

    def _services(self, s: Any) -> Any:
        """1 - X_i(s)."""
        return np.array([time.transform_complement(s) for time in self._classes.service_times])

    def _in_service(self, s: Any) -> Any:
        """r_i X*_i(s)."""
        return self._by_class(self._classes.rates, s) * self._services(s) / s

    def wait_transform(self, s: Any) -> Any:
        """E[exp(-s W_i)] by (31), for real or complex s."""
        s = np.where(np.asarray(s) == 0, 1e-100, s) + 0j
        rates = np.where(self._classes.active, self._classes.rates, 1.0)
        roots = np.sqrt(1 - 2 * self._by_class(self._excess / rates, s) * s)
        in_service = self._in_service(s)
        own = 1 - in_service * (roots - 1) / 2
        return (1 - self._load) / ((1 - (in_service / own).sum(axis=0)) * own)

    def wait_percentiles(self, share: float) -> Floats:
        """The wait that `share` of each class do not exceed; NaN where the transform fails."""
        if not 0 < share <= 0.9999:
            raise ModelError(f"a percentile's share lies above 0 and up to 0.9999, got {share}")
        times = self._tail * np.geomspace(1e-3, 100, 400)
        # For bursty arrivals the square root has a cut, which the inversion must stay clear of.
        burstiest = (self._excess / np.maximum(self._classes.rates, 1e-300)).max()
        times = times[times > 2 * burstiest]
        found = np.full(len(self._excess), math.nan)
        if times.size < 2:
            return found
        stretch = 16 if burstiest > 0 else 1
        survivals = invert(lambda s: (1 - self.wait_transform(s)) / s, times, stretch)
        for index, survival in enumerate(survivals):
            above = np.flatnonzero(survival > 1 - share)
            if above.size == 0:
                found[index] = 0.0 if burstiest <= 0 and survival.min() > -1e-3 else math.nan
            elif above[-1] + 1 < len(times) and np.diff(survival[above[-1] :]).max() < 1e-3:
                pair = slice(above[-1], above[-1] + 2)
                logs = -np.log(np.maximum(survival[pair], 1e-300))
                found[index] = np.interp(-math.log1p(-share), logs, times[pair])
        return np.where(self._classes.active, found, math.nan)

    def joint_transform(self, z: Any, *, in_system: bool = False, theorem: int = 4) -> Any:
        """E[prod z_i^Q_i] for the numbers waiting, or `in_system`; z has a row for each class.

        Theorem 4 gives (18), (19) and (33); theorem 5 gives (23) and (24).
        """
        z = np.asarray(z, dtype=complex)
        if theorem not in (4, 5) or z.shape[:1] != self._excess.shape:
            raise ModelError("give one z for each class, and theorem 4 or 5")
        thinning = 1 - self._by_class(self._excess, z[0]) * (1 - z) / 2
        exponents = self._by_class(self._classes.rates, z[0]) * (1 - z) * thinning
        vanishes = exponents.sum(axis=0) == 0
        s = np.where(vanishes, 1e-100, exponents.sum(axis=0))
        waits = self.wait_transform(s)
        if theorem == 5:
            terms = self._in_service(s) * thinning * waits * (z if in_system else 1)
            return 1 - self._load + terms.sum(axis=0)
        stays = waits * (1 - self._services(s)) if in_system else waits
        return np.where(vanishes, 1.0, (exponents * stays).sum(axis=0) / s)

    def length_distribution(
        self, *names: str, in_system: bool = False, at_departures: bool = False
    ) -> Floats:
        """The joint probabilities of the named classes' lengths, one axis each, or of the total.

        `at_departures` gives one class's length as its departures leave it, by (16) and (17).
        """
        known = self._classes.names
        if set(names) - set(known) or (at_departures and len(names) != 1):
            raise ModelError("name classes of the model; at departures, exactly one")
        rows = [known.index(name) for name in names]
        rates = self._classes.rates[rows] if rows else [self._classes.rates.sum()]
        sizes = [2 ** math.ceil(math.log2(32 + 40 * rate * self._tail)) for rate in rates]
        if math.prod(sizes) * len(known) > _MOST_TERMS * 4:
            raise ModelError("that distribution has too many terms; name fewer classes")
        circles = np.meshgrid(
            *(np.exp(2j * np.pi * np.arange(n) / n) for n in sizes), indexing="ij"
        )
        z = np.ones((len(known), *sizes), dtype=complex)
        z[rows or slice(None)] = circles
        values = self.joint_transform(z, in_system=in_system)
        if at_departures:
            values = values * (1 - self._excess[rows[0]] * (1 - circles[0]) / 2)
        law = np.fft.fftn(values).real / math.prod(sizes)
        if not law[law < 0].sum() > -1e-3:
            raise ModelError(_NOT_A_LAW)
        return np.asarray(np.maximum(law, 0.0))
