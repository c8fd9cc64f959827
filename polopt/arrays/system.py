"""Either kind of system. `Ring` and `Classes` answer the same questions under the same names."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring
from polopt.arrays.times import Floats

System = Ring | Classes
S = TypeVar("S", Ring, Classes)


def with_rates(system: S, rates: Floats) -> S:
    """Return the system with other rates of customers, for formulas that use only its loads."""
    return replace(system, stakes=replace(system.stakes, rates=rates))


_ABSENCES = {
    "several servers": "one server",
    "renewal arrivals": "Poisson arrivals (not renewal ones, with an arrival_scv or samples)",
    "resting server": "a server that never rests",
    "windows": "no clients that wait for replies",
    "patience": "that nobody runs out of patience",
}


def absence_of(feature: str) -> str:
    """Return what a method that lacks the feature "assumes", as a phrase."""
    return _ABSENCES.get(feature, f"no {feature}")


def unlisted_feature(system: System, handled: Collection[str]) -> str | None:
    """Return the first of the system's `features()` that is not among those `handled`.

    Whatever gives a figure asks this first, so a new feature is refused until it is listed.
    """
    return next((feature for feature in system.features() if feature not in handled), None)
