"""Bertsimas and Mourtzinou's Theorems 1, 2 and 5 with their exact renewal kernels.

K_i(z, t) is the generating function of class i's arrivals in a time t from a random instant, and
Ko_i that from an arrival. With A the interarrival transform, their Laplace transforms are

    K* = 1 / s - a (1 - z) (1 - A) / (s^2 (1 - z A)),        Ko* = (1 - A) / (s (1 - z A)).

With T a wait, or a sojourn, and X* the age of a service, the queue lengths' generating function is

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
    """K and Ko at `times`, which start at 0."""

    def transforms(s: Complexes) -> Complexes:
        lost = complement(gaps, s / (rate * gaps.mean))
        ordinary = lost / (s * (1 - z + z * lost))
        return np.array([(1 - rate * (1 - z) * ordinary) / s, ordinary])

    kernels = np.ones((2, len(times)))
    if rate and z != 1:
        kernels[:, 1:] = invert(transforms, times[1:])
    return kernels


def _quadrature(time: Time) -> Pieces:
    if is_tabulated(time):
        pieces = pieces_of(time)
        return Pieces.points(pieces.low + pieces.width / 2, pieces.mass)
    values, masses = time.grid(_QUADRATURE)
    return Pieces.points(values * time.mean / (values @ masses), masses)


def _mean_at(times: Floats, curve: Floats, wait: Pieces, service: Pieces | None = None) -> float:
    """The mean of a curve at the wait, or at the wait plus a service."""
    if service is None:
        return float(wait.mass @ np.interp(wait.low, times, curve))
    shifted = np.interp(times[:, None] + service.low, times, curve) @ service.mass
    return _mean_at(times, shifted, wait)


def _running(heights: Floats, steps: Floats) -> Floats:
    """The integral of `heights` against `steps`, from the first point to each."""
    return np.append(0.0, np.cumsum((heights[1:] + heights[:-1]) / 2 * np.diff(steps)))


def generating_function(
    classes: Classes, waits: Sequence[Pieces], z: Floats, theorem: int, in_system: bool, after: bool
) -> float:
    """E[prod z_i^Q_i] by one theorem, from each class's law of waits. `after` is at departures."""
    active = np.flatnonzero(classes.active).tolist()
    services = {index: _quadrature(classes.service_times[index]) for index in active}
    longest = max(waits[index].low.max(initial=0) + services[index].low.max() for index in active)
    shortest = min(1 / classes.rates.max(), classes.services[active].min())
    times = np.append(0.0, np.geomspace(_SHORTEST * shortest, longest, _GRID))
    kernels = np.array(
        [
            _kernels(*each, times)
            for each in zip(classes.arrival_times, classes.rates, z, strict=True)
        ]
    )
    total = 1 - float(classes.loads.sum()) if theorem == 5 else 1.0
    for index in active:
        (stationary, ordinary) = kernels[index]
        wait = waits[index]
        service = services[index]
        others = np.delete(kernels[:, 0], index, axis=0).prod(axis=0)
        if theorem == 5:
            # r E f(W + X*) = a E (F(W + X) - F(W)), where F is the integral of f.
            area = _running(ordinary * others, times)
            during = _mean_at(times, area, wait, service) - _mean_at(times, area, wait)
            total += classes.rates[index] * during * (z[index] if in_system else 1)
        else:
            curve = _running(others, ordinary if after else stationary)
            total += _mean_at(times, curve, wait, service if in_system else None)
    return float(total)


def _binned(edges: ArrayLike, counts: ArrayLike) -> Pieces:
    """The middles of a histogram's bins. A first bin from 0 holds those who did not wait."""
    bounds = np.asarray(edges, dtype=float)
    masses = np.asarray(counts, dtype=float)
    middles = np.where(bounds[:-1] > 0, (bounds[:-1] + bounds[1:]) / 2, 0.0)
    return Pieces.points(middles, masses / max(masses.sum(), 1))


def laws_of(classes: Classes, waits: Result | Sequence[ArrayLike]) -> list[Pieces]:
    """Each class's law of waits, from a simulation's histograms or from lists of waits."""
    if isinstance(waits, Result):
        histograms = waits.details.get("wait_histogram")
        if histograms is None or waits.names != classes.names:
            raise ModelError("give the result of `simulate(model, histogram=True)` for this model")
        return [
            _binned(**histograms.get(name, {"edges": [0], "counts": []})) for name in waits.names
        ]
    try:
        lists = [np.asarray(each, dtype=float) for each in waits]
    except (TypeError, ValueError):
        lists = []
    if len(lists) != len(classes.names):
        raise ModelError("give a simulation's result, or one list of waits for each class")
    for name, each, active in zip(classes.names, lists, classes.active, strict=True):
        if active and not (each.ndim == 1 and each.size and 0 <= each.min() <= each.max() < np.inf):
            raise ModelError(f"queue {name!r}: its waits must be a list of finite times, 0 or more")
    return [Pieces.points(each.ravel(), np.ones(each.size) / max(each.size, 1)) for each in lists]
