"""What an analytic method is, and the assumptions that several of them share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from polopt.arrays.capacity import overload_warnings
from polopt.arrays.results import Quality, Result, wait_columns
from polopt.arrays.ring import Ring
from polopt.arrays.system import System, absence_of, unlisted_feature
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed
from polopt.runtime.remarks import caused_by

S = TypeVar("S")

Assumption = Callable[[S], str | None]
"""Returns nothing if the system meets it, and otherwise what the method assumes."""


@dataclass(frozen=True, init=False)
class Method(Generic[S]):
    """A named way to evaluate a system, with the assumptions that it needs."""

    name: str
    evaluate: Callable[[S], Result]
    assumptions: tuple[Assumption[S], ...]

    def __init__(self, name: str, evaluate: Callable[[S], Result], *needs: Assumption[S]) -> None:
        # Written out so that assumptions can be listed one by one. The class is frozen, so plain
        # assignment would be refused.
        self.__dict__.update(name=name, evaluate=evaluate, assumptions=needs)

    def objection(self, system: S) -> str | None:
        """Return the first assumption that the system breaks, in words, if it breaks any."""
        for assumption in self.assumptions:
            if objection := assumption(system):
                return objection
        return None


def broken_at(names: tuple[str, ...], where: Bools, assumed: str) -> str | None:
    """Word an assumption that the queues in `where` break, if any do."""
    if not where.any():
        return None
    culprits = listed([names[index] for index in np.flatnonzero(where)])
    return f"{assumed}, which does not hold at {culprits}"


def without(*, allowed: tuple[str, ...] = ()) -> Assumption[System]:
    """Return the assumption that a system has none of its `features()` but those allowed.

    Methods list what they cover, not what they lack, so that a new feature is refused by default.
    """

    def check(system: System) -> str | None:
        feature = unlisted_feature(system, allowed)
        if feature is None:
            return None
        return broken_at(system.names, system.features()[feature], absence_of(feature))

    return check


def exhaustive(ring: Ring) -> str | None:
    """Assume that no queue with traffic is gated."""
    return broken_at(ring.names, ring.active & ring.queues["gated"], "exhaustive service")


def one_limited(ring: Ring) -> str | None:
    """Assume that a visit serves at most one customer."""
    return broken_at(ring.names, ring.active & (ring.queues["limit"] != 1), "limit = 1")


def no_switchover(ring: Ring) -> str | None:
    """Assume that the server needs no time to walk."""
    return "zero switchover times" if ring.walks.any() else None


def is_symmetric(ring: Ring) -> bool:
    """Return whether all the queues and walks are alike, and each queue is visited once."""
    # These two columns are only labels, which differ even between queues that are alike.
    queues = ring.with_columns(line=0, probe_group=0).queues
    alike = bool((queues == queues[0]).all()) and len(set(ring.service_times)) == 1
    visited_once = len(ring.table) == len(ring.queues)
    return alike and visited_once and np.ptp(ring.walks) == 0


def below_full_load(ring: Ring) -> str | None:
    """Assume a total load below 1, by more than rounding."""
    load = ring.loads.sum()
    if load >= 1 - 1e-9:
        return f"a load below 1, and it is {load:.3g}"
    return None


def withhold_negative(result: Result) -> Result:
    """Replace the negative waits of a formula that was pushed too far, and say so."""
    negative = result.wait < 0
    if not negative.any():
        return result
    names = listed([result.names[index] for index in np.flatnonzero(negative)])
    columns = {**result.columns, "wait": np.where(negative, np.nan, result.wait)}
    return replace(result, columns=columns).warned(
        f"The formula gives a negative wait ({np.nanmin(result.wait):.3g}) at {names}, so it has "
        "no answer there: the traffic is too light for it. The default method has no such fault."
    )


def ring_result(
    ring: Ring,
    method: str,
    quality: Quality,
    wait: Floats,
    cycle: float,
    loss: Floats | None = None,
    **columns: Floats,
) -> Result:
    """Return a ring's result, with any further `columns`, and a warning of overloaded queues."""
    basics = wait_columns(wait, ring.active, loss)
    warnings = caused_by("overload", overload_warnings(ring, basics["stable"], basics["loss"]))
    return Result(method, quality, ring.names, basics | columns, {"mean": cycle}, tuple(warnings))
