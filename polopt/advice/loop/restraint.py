"""Where a higher limit has a risk that the model cannot see, advise only most of its gain."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence

from polopt.advice.loop.confirm import Confirmation
from polopt.advice.loop.proposer import Proposer
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.surrogate import D, Surrogate

# The surrogate may misjudge a lower limit. Each try is corrected by the last one's run, and aims to
# give up this part of what may be.
_AIMS = (1.0, 0.7, 0.3)


class LimitProposer(Proposer[D]):
    """A proposer whose designs raise limits, and which can take part of a rise back."""

    @abstractmethod
    def raised_less(
        self, guide: Surrogate[D], design: D, queues: Collection[str], most: float, stop_at: float
    ) -> D:
        """Return the design with these queues' limits as low as seems to cost the share `most`."""

    @abstractmethod
    def raised_at_most(self, design: D, ceilings: Sequence[float]) -> D:
        """Return the design with no queue's limit raised above that queue's ceiling."""


def _allowed_loss(present: float, best: float) -> float:
    """Return the share of the objective that may be given up for less risk.

    A gain without bound counts as one of the objective's own size.
    """
    gained = present / best - 1 if present < math.inf else 1.0
    return min(CHANGE.of_risky_gains * gained, CHANGE.for_less_risk)


def restrained(
    design: D, queues: Collection[str], proposer: Proposer[D], confirmation: Confirmation[D]
) -> D:
    """Return the design that raises these queues least, yet keeps its caps and most of its gain."""
    race = confirmation.race
    present = proposer.present
    if not queues or not isinstance(proposer, LimitProposer):
        return design
    best = race.score(design)
    if present is None or present not in race.evidence or not (best.feasible and best.value > 0):
        return design
    allowed = _allowed_loss(race.score(present).value, best.value)
    if not allowed > 0:
        return design
    latest = design
    for aim in _AIMS:
        guide = confirmation.corrected(latest)
        latest = proposer.raised_less(guide, design, queues, aim * allowed, confirmation.stop_at)
        race.enter(latest)
        if best.gain_on(race.score(latest)) <= allowed + race.noise(latest, design):
            return latest
    return design
