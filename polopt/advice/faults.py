"""Weigh what is wrong with a system against what advice gains, so that the greater comes first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from polopt.advice.findings import Gain
from polopt.advice.opportunities import Opportunity
from polopt.system.fit import Caveat, Fault

# The objectives that are times, to which a fault's delay adds.
_TIMES = ("mean_wait", "worst_wait", "completion", "mean_rotation")
# A slow part is no fault unless it costs this share of the objective.
_LEAST_SLOWNESS = 0.1


def _cost(fault: Fault, gain: Gain) -> float:
    """Return about how much a fault adds to the objective of today's settings."""
    cost = fault.share * abs(gain.before)
    if gain.objective in _TIMES:
        cost += fault.delay
    return cost


def outweighing(
    faults: Sequence[Fault], opportunities: Sequence[Opportunity], gain: Gain
) -> Iterator[Caveat]:
    """Yield the measured faults, and the worst slow part, that cost more than the advice gains.

    `opportunities` come the best first.
    """
    for fault in faults:
        if _cost(fault, gain) > gain.gain:
            yield Caveat("fault", fault.clause)
    for opportunity in opportunities:
        cure = opportunity.gain
        if opportunity.fault and cure.gain > max(gain.gain, _LEAST_SLOWNESS * cure.before):
            yield Caveat("fault", f"{opportunity.fault}, which costs more than any setting gains")
            return
