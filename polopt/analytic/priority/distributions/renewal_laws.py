"""Bertsimas and Mourtzinou's Theorems 1, 2 and 5 with their exact renewal kernels.

They turn the laws of the waits into that of the queue lengths Q. Class i has the arrival rate a_i
and the load r_i, and r is the total load.

K_i(z, t) is the generating function of class i's arrivals in a time t from a random instant, and
Ko_i that from an arrival. With A the interarrival transform, their Laplace transforms are

    K* = 1 / s - a (1 - z) (1 - A) / (s^2 (1 - z A)),        Ko* = (1 - A) / (s (1 - z A)).

With W a wait, T a wait or a sojourn, and X* the age of a service, the generating function of Q is

    Theorem 1    E K_i(T_i) for one class, or E Ko_i(T_i) at its departures
    Theorem 2    1 + sum over i of E of the integral to T_i of (product over j != i of K_j) dK_i
    Theorem 5    1 - r + sum over i of r_i E (Ko_i times the product over j != i of K_j)(W_i + X*_i)
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.laplace import Complexes, invert
from polopt.analytic.priority.distributions.services import (
    Pieces,
    complement,
    is_tabulated,
    pieces_of,
)
from polopt.arrays.classes import Classes
from polopt.arrays.results import Result
from polopt.arrays.times import Floats, Time
from polopt.runtime.errors import ModelError

_GRID = 600  # times at which the kernels are inverted; the laws come out to about 1e-4
_SHORTEST = 1e-3  # of those times above 0, in the shortest mean gap or service
_QUADRATURE = 512  # points that stand in for a continuous service


def _kernels(gaps: Time, rate: float, z: float, times: Floats) -> Floats:
    """Return one class's K and Ko, as two rows, at `times`, which start at 0."""

    def transforms(s: Complexes) -> Complexes:
        gap_complement = complement(gaps, s / (rate * gaps.mean))  # 1 - A
        from_arrival = gap_complement / (s * (1 - z + z * gap_complement))
        from_any_instant = (1 - rate * (1 - z) * from_arrival) / s
        return np.array([from_any_instant, from_arrival])

    # Both are 1 at time 0, with no arrivals, and at z = 1.
    kernels = np.ones((2, len(times)))
    if rate and z != 1:
        kernels[:, 1:] = invert(transforms, times[1:])
    return kernels


def _quadrature(time: Time) -> Pieces:
    """Return single values that stand in for a time, and keep its mean."""
    if is_tabulated(time):
        pieces = pieces_of(time)
        return Pieces.points(pieces.low + pieces.width / 2, pieces.mass)
    values, masses = time.grid(_QUADRATURE)
    return Pieces.points(values * time.mean / (values @ masses), masses)


def _mean_at(times: Floats, curve: Floats, wait: Pieces, service: Pieces | None = None) -> float:
    """Return the mean of a curve, given at `times`, at the wait or at the wait plus a service."""
    if service is not None:
        curve = np.interp(times[:, None] + service.low, times, curve) @ service.mass
    return float(wait.mass @ np.interp(wait.low, times, curve))


def _running_integral(heights: Floats, against: Floats) -> Floats:
    """Return the integral of `heights` d`against` from the first point to each, by trapezoids."""
    trapezoids = (heights[1:] + heights[:-1]) / 2 * np.diff(against)
    return np.append(0.0, np.cumsum(trapezoids))


def generating_function(
    classes: Classes, waits: Sequence[Pieces], z: Floats, theorem: int, in_system: bool, after: bool
) -> float:
    """Return E[product of z_i^Q_i] by one theorem, from each class's law of waits.

    `in_system` counts the customer in service too. `after` asks for the lengths at departures.
    Theorem 1 is worked out as Theorem 2 with every other z_j at 1.
    """
    active = np.flatnonzero(classes.active).tolist()
    services = {index: _quadrature(classes.service_times[index]) for index in active}
    longest = max(waits[index].low.max(initial=0) + services[index].low.max() for index in active)
    shortest = min(1 / classes.rates.max(), classes.services[active].min())
    times = np.append(0.0, np.geomspace(_SHORTEST * shortest, longest, _GRID))
    streams = zip(classes.arrival_times, classes.rates, z, strict=True)
    kernels = np.array([_kernels(gaps, rate, z_i, times) for gaps, rate, z_i in streams])

    total = 1.0
    if theorem == 5:
        total -= float(classes.loads.sum())
    for index in active:
        from_any_instant, from_arrival = kernels[index]
        wait = waits[index]
        service = services[index]
        others = np.delete(kernels[:, 0], index, axis=0).prod(axis=0)  # the product of their K_j
        if theorem == 5:
            # r E f(W + X*) = a E (F(W + X) - F(W)), where F is the integral of f.
            area = _running_integral(from_arrival * others, times)
            during_service = _mean_at(times, area, wait, service) - _mean_at(times, area, wait)
            term = classes.rates[index] * during_service
            if in_system:
                term *= z[index]
        else:
            kernel = from_arrival if after else from_any_instant
            curve = _running_integral(others, kernel)
            term = _mean_at(times, curve, wait, service if in_system else None)
        total += term
    return float(total)


def _binned(edges: ArrayLike, counts: ArrayLike) -> Pieces:
    """Return a histogram as masses at the middles of its bins.

    A first bin from 0 holds those who did not wait, so its mass stays at 0.
    """
    bounds = np.asarray(edges, dtype=float)
    masses = np.asarray(counts, dtype=float)
    middles = np.where(bounds[:-1] > 0, (bounds[:-1] + bounds[1:]) / 2, 0.0)
    return Pieces.points(middles, masses / max(masses.sum(), 1))


def _laws_from_histograms(classes: Classes, simulation: Result) -> list[Pieces]:
    histograms = simulation.details.get("wait_histogram")
    if histograms is None or simulation.names != classes.names:
        raise ModelError("give the result of `simulate(model, histogram=True)` for this model")
    empty = {"edges": [0], "counts": []}
    return [_binned(**histograms.get(name, empty)) for name in simulation.names]


def _laws_from_lists(classes: Classes, lists: Sequence[ArrayLike]) -> list[Pieces]:
    try:
        arrays = [np.asarray(waits, dtype=float) for waits in lists]
    except (TypeError, ValueError):
        arrays = []
    if len(arrays) != len(classes.names):
        raise ModelError("give a simulation's result, or one list of waits for each class")
    laws = []
    for name, waits, active in zip(classes.names, arrays, classes.active, strict=True):
        is_list = waits.ndim == 1 and waits.size > 0
        if active and not (is_list and 0 <= waits.min() <= waits.max() < np.inf):
            raise ModelError(f"queue {name!r}: its waits must be a list of finite times, 0 or more")
        laws.append(Pieces.points(waits.ravel(), np.ones(waits.size) / max(waits.size, 1)))
    return laws


def laws_of(classes: Classes, waits: Result | Sequence[ArrayLike]) -> list[Pieces]:
    """Return each class's law of waits, from a simulation's histograms or from lists of waits."""
    if isinstance(waits, Result):
        return _laws_from_histograms(classes, waits)
    return _laws_from_lists(classes, waits)
