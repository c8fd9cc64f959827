"""Where a higher limit has a risk that the model cannot see, advise only most of its gain."""

from __future__ import annotations

import math
from collections.abc import Collection

from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.proposer import Proposer
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.surrogate import D

# The surrogate may misjudge a lower limit. Each try is corrected by the last one's run, and aims to
# give up this part of what may be.
_AIMS = (1.0, 0.7, 0.3)


def _most_forgone(present: float, best: float) -> float:
    """A share of the objective. A gain without bound counts as one of the objective's own size."""
    gained = present / best - 1 if present < math.inf else 1.0
    return min(CHANGE.of_risky_gains * gained, CHANGE.for_less_risk)


def restrained(
    design: D, queues: Collection[str], proposer: Proposer[D], confirmation: Confirmation[D]
) -> D:
    """The design with the least rise at these queues that keeps every cap and most of its gain."""
    race = confirmation.race
    best = race.score(design)
    if not (queues and proposer.present in race.evidence and best.feasible and best.value > 0):
        return design
    assert proposer.present is not None
    most = _most_forgone(race.score(proposer.present).value, best.value)
    known = design
    for aim in _AIMS if most > 0 else ():
        guide = confirmation.corrected(known)
        known = proposer.raised_less(guide, design, queues, aim * most, confirmation.stop_at)
        race.enter(known)
        if best.gain_on(race.score(known)) <= most + race.noise(known, design):
            return known
    return design
