"""Where the closure is weak, in words for the user.

The thresholds were drawn on the rings of studies/support/random_rings.py with seeds from 1000 up,
so that every ring with an error over 25% is marked. The accuracy study reports on other seeds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polopt.analytic.polling.closure.solve import LARGEST_CHAIN, Solution, solve
from polopt.analytic.polling.closure.stand_ins import lines_as_queues
from polopt.arrays.capacity import capacities
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Bools
from polopt.runtime.errors import listed

_CROWDED = 0.85  # the share of a limit that is used
_HIGH_LOAD = 0.75  # where a limit that doubles a wait makes that wait rough
# A queue's pile is the arrivals during the wait that it would have with no limits, over what a
# cycle can serve. It comes from rare long visits elsewhere, which two moments describe badly.
_PILE = 1.0
_REGULAR_PILE = 0.3  # for arrivals that are more regular than Poisson
# A smaller pile matters where the limits are predicted to cut the queue's wait to this share.
_FAVOURED_PILE = 0.2
_FAVOURED = 0.8
# How far the log of a wait moves when the horizon doubles, over the server's spare share.
_SENSITIVE = 0.7
_TESTED_SCVS = (0.25, 4)
_LOOSE = 1e-4  # a tolerance that is enough to compare with a threshold

# Features that always get a warning.
_ROUGH = {
    "address polling": "The formula takes the polls of empty addresses as independent, though they "
    "come in runs, so its waits can be too low; `simulate` follows the runs.",
    "rotation timers": "The formula takes the rotation timer as a fixed hold time. Once the ring "
    "is busy its waits are rough, and it may take a stable queue for overloaded; `simulate` runs "
    "the timers exactly.",
}
_FAR_OFF = "so waits there and at other queues can be off by 20% or more"


class _Weakness(NamedTuple):
    """A reason to doubt the answer, and the queues to which it applies, if any."""

    where: Bools
    reason: str


def _limit_weaknesses(ring: Ring, solution: Solution, load: float) -> Iterator[_Weakness]:
    """Yield the doubts about limits and hold times, by comparing with the ring without them."""
    per_cycle = capacities(ring)
    wait = solution.wait
    limited = ring.active & (wait < math.inf) & (per_cycle < math.inf)
    if not limited.any():
        return
    unlimited_ring = ring.with_columns(limit=UNLIMITED, hold_time=math.inf)
    unlimited_wait = solve(unlimited_ring, _LOOSE).wait
    unlimited_wait = np.where(unlimited_wait < math.inf, unlimited_wait, wait)
    with np.errstate(invalid="ignore"):
        used_share = ring.rates * solution.cycle / per_cycle
        pile = ring.queues["event_rate"] * unlimited_wait / per_cycle

    crowded = used_share > _CROWDED
    if load > _HIGH_LOAD:
        crowded |= wait > 2 * unlimited_wait
    crowded &= limited & (ring.queues["buffer"] == UNLIMITED)
    yield _Weakness(crowded, f"a limit is nearly used up or the load is high, {_FAR_OFF}")

    piled = pile > np.where(ring.queues["arrival_scv"] < 1, _REGULAR_PILE, _PILE)
    piled |= (pile > _FAVOURED_PILE) & (wait < _FAVOURED * unlimited_wait)
    piled &= limited & ~crowded
    yield _Weakness(piled, f"a small limit meets bursts at other queues, {_FAR_OFF}")


def _renewal_weaknesses(ring: Ring, solution: Solution, load: float) -> Iterator[_Weakness]:
    """Yield the doubts about arrivals that are not Poisson."""
    renewal = ring.features().get("renewal arrivals")
    if renewal is None:
        return
    # The horizon over which burstiness is read is a guess, so see what doubling it does.
    stable = ring.active & (solution.wait < math.inf)
    wait = np.where(stable, solution.wait, 0.0)
    doubled = solve(ring, _LOOSE, solution, doubled_for=wait)
    with np.errstate(all="ignore"):
        shift = np.abs(np.log(doubled.wait / wait))
    sensitive = stable & (shift > _SENSITIVE * max(1 - load, 0.05))
    reason = f"the wait hangs on how regular or bursty the arrivals are, {_FAR_OFF}"
    yield _Weakness(sensitive, reason)

    has_buffer = ring.queues["buffer"] != UNLIMITED
    reason = "a finite buffer meets arrivals that are not Poisson, so wait and loss are rough"
    yield _Weakness(has_buffer & renewal, reason)

    low, high = _TESTED_SCVS
    scvs = ring.queues["arrival_scv"]
    untested = renewal & ((scvs < low) | (scvs > high))
    reason = f"arrival_scv is outside {low} to {high}, so waits can be off severalfold"
    yield _Weakness(untested, reason)


def cautions(ring: Ring, solution: Solution) -> Iterator[str]:
    """Yield a sentence for each way in which an approximate solution may be far off."""
    ring = lines_as_queues(ring)
    features = ring.features()
    for feature, sentence in _ROUGH.items():
        if feature in features:
            yield sentence
    carried_load = float(ring.loads @ (1 - solution.loss))
    weaknesses = [
        *_limit_weaknesses(ring, solution, carried_load),
        *_renewal_weaknesses(ring, solution, carried_load),
    ]
    for where, reason in weaknesses:
        if where.any():
            names = listed([ring.names[index] for index in np.flatnonzero(where)])
            yield f"At {names} {reason}; confirm with `simulate`."
    if solution.extrapolated:
        yield (
            f"Waits and losses for buffers above {LARGEST_CHAIN} places are extrapolated and "
            "rough; confirm with `simulate`."
        )
