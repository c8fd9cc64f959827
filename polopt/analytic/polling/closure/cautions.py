"""Where the closure is weak, in words for the user.

The thresholds were drawn on the rings of studies/support/random_rings.py with seeds from 1000 up,
so that every ring with an error over 25% is marked. The accuracy study reports on other seeds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.analytic.polling.closure.solve import LARGEST_CHAIN, Solution, solve
from polopt.analytic.polling.closure.stand_ins import lines_as_queues
from polopt.arrays.capacity import capacities
from polopt.arrays.ring import UNLIMITED, Ring
from polopt.arrays.times import Bools, Floats
from polopt.runtime.errors import listed

_CROWDED = 0.85  # the share of a limit that is used
_HIGH_LOAD = 0.75  # where a limit that doubles a wait makes that wait rough
# Arrivals during the wait that a queue would have with no limits, over what a cycle can serve.
# They come from rare long visits elsewhere, which two moments describe badly.
_PILE = 1.0
_REGULAR_PILE = 0.3
# A smaller pile matters where the limits are predicted to cut the queue's wait to this share.
_FAVOURED_PILE = 0.2
_FAVOURED = 0.8
# How far the log of a wait moves when the horizon doubles, over the server's spare share.
_SENSITIVE = 0.7
_TESTED_SCVS = (0.25, 4)
_LOOSE = 1e-4  # a tolerance that is enough to compare with a threshold

_ROUGH = {
    "address polling": "The formula takes the polls of empty addresses as independent, though they "
    "come in runs, so its waits can be too low; `simulate` follows the runs.",
    "rotation timers": "The formula takes the rotation timer as a fixed hold time. Once the ring "
    "is busy its waits are rough, and it may take a stable queue for overloaded; `simulate` runs "
    "the timers exactly.",
}
_FAR_OFF = "so waits there and at other queues can be off by 20% or more"


def _near_limits(ring: Ring, solution: Solution, load: float) -> Iterator[tuple[Bools, str]]:
    most = capacities(ring)
    wait = solution.wait
    limited = ring.active & (wait < math.inf) & (most < math.inf)
    if not limited.any():
        return
    free = solve(ring.with_columns(limit=UNLIMITED, hold_time=math.inf), _LOOSE).wait
    free = np.where(free < math.inf, free, wait)
    with np.errstate(invalid="ignore"):
        used = ring.rates * solution.cycle / most
        pile = ring.queues["event_rate"] * free / most
    crowded = (used > _CROWDED) | ((load > _HIGH_LOAD) & (wait > 2 * free))
    crowded &= limited & (ring.queues["buffer"] == UNLIMITED)
    yield crowded, f"a limit is nearly used up or the load is high, {_FAR_OFF}"
    piled = pile > np.where(ring.queues["arrival_scv"] < 1, _REGULAR_PILE, _PILE)
    piled |= (pile > _FAVOURED_PILE) & (wait < _FAVOURED * free)
    yield limited & piled & ~crowded, f"a small limit meets bursts at other queues, {_FAR_OFF}"


def _with_renewal(ring: Ring, solution: Solution, load: float) -> Iterator[tuple[Bools, str]]:
    features = ring.features()
    scvs = ring.queues["arrival_scv"]
    if "renewal arrivals" not in features:
        return
    renewal = features["renewal arrivals"]
    stable = ring.active & (solution.wait < math.inf)
    waits: Floats = np.where(stable, solution.wait, 0.0)
    other = solve(ring, _LOOSE, solution, doubled_for=waits).wait
    with np.errstate(all="ignore"):
        moved = np.abs(np.log(other / waits))
    sensitive = stable & (moved > _SENSITIVE * max(1 - load, 0.05))
    yield sensitive, f"the wait hangs on how regular or bursty the arrivals are, {_FAR_OFF}"
    finite = ring.queues["buffer"] != UNLIMITED
    yield (
        finite & renewal,
        "a finite buffer meets arrivals that are not Poisson, so wait and loss are rough",
    )
    low, high = _TESTED_SCVS
    untested = renewal & ((scvs < low) | (scvs > high))
    yield untested, f"arrival_scv is outside {low} to {high}, so waits can be off severalfold"


def cautions(ring: Ring, solution: Solution) -> Iterator[str]:
    """A sentence for each way in which an approximate solution may be far off."""
    ring = lines_as_queues(ring)
    features = ring.features()
    load = float(ring.loads @ (1 - solution.loss))
    yield from (sentence for feature, sentence in _ROUGH.items() if feature in features)
    for rule in (_near_limits, _with_renewal):
        for where, reason in rule(ring, solution, load):
            if where.any():
                names = listed([ring.names[index] for index in np.flatnonzero(where)])
                yield f"At {names} {reason}; confirm with `simulate`."
    if solution.extrapolated:
        yield (
            f"Waits and losses for buffers above {LARGEST_CHAIN} places are extrapolated and "
            "rough; confirm with `simulate`."
        )
