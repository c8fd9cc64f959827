"""Test a fit: does the model fill a master's visits as the capture did?

A mean rate fits any kind of client. What tells them apart is how the frames bunch: within a visit,
and in runs of visits that are used or skipped. The model's visits are cut into samples as long as
the capture, which shows how far chance alone moves each figure.

Throughout, a master's pattern is the number of frames that it sent in each of its visits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.times import Bools, Floats, Ints
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.clients import Scan
from polopt.protocols.mstp.fit import FittedTrunk, Survey, fit
from polopt.protocols.stations import scan_name
from polopt.runtime.errors import listed

Schedule = Callable[[Ring, float, int], Floats]
"""Simulates a ring for so many ms, and gives the start, end and queue of so many services."""

# A longer capture is compared with samples of this many visits, which only allows chance more.
_SAMPLES = 20
_LONGEST_SAMPLE = 3000
# Fewer frames than this show no pattern, and fewer runs do not show how they vary.
_FEWEST_FRAMES = 30
_FEWEST_RUNS = 10
# A figure differs if it is out by this factor, and by this many standard deviations of chance.
_FACTOR = 1.5
_DEVIATIONS = 3.5
# Chance explains almost anything of a busy random queue. So a less likely client gets no allowance
# for it, and must bring every figure within this factor.
_CLOSE_FACTOR = 1.25
_FIGURES = (
    "typically sends {:.1f} frames a visit in the capture, and {:.1f} in the model",
    "typically uses {:.1f} visits in a row in the capture, and {:.1f} in the model",
    "typically skips {:.1f} visits in a row in the capture, and {:.1f} in the model",
    "has runs that vary by a factor of {:.1f} in the capture, and {:.1f} in the model",
)
_INSTANT = 1e-3  # ms


class _Comparison(NamedTuple):
    """How far one master's pattern in the model is from that in the capture."""

    difference: str  # the figure that is furthest out, in words; nothing if chance explains all
    error: float  # the logarithm of the largest factor by which a figure is out

    @property
    def is_close(self) -> bool:
        return self.error <= math.log(_CLOSE_FACTOR)

    def is_nearer_than(self, other: _Comparison) -> bool:
        """Return whether it misses by less, where the other misses by more than chance."""
        return bool(other.difference) and self.error < other.error


def _counting_ring(bus: MstpBus) -> Ring:
    """Return the trunk with one more queue, the last, served for an instant in each rotation."""
    polling = bus.to_polling()
    name = max(polling.names, key=len) + "/rotations"  # longer than any name in use
    counter = {"name": name, "service": _INSTANT, "service_scv": 0, "window": 1, "limit": 1}
    order = [*(polling.order or ()), name]
    return bus.ring_of(polling.replace(queues=[*polling.queues, counter], order=order))


def _frames_a_visit(ring: Ring, served: Ints, master: str) -> Ints:
    """Return a master's pattern in a counting ring. `served` has each service's queue, in order."""
    counter = len(ring.names) - 1
    rotation_numbers = np.cumsum(served == counter)
    queues = [index for index, name in enumerate(ring.names) if name in (master, scan_name(master))]
    is_masters = np.isin(served, queues)
    pattern = np.bincount(rotation_numbers[is_masters], minlength=rotation_numbers[-1] + 1)
    return pattern[:-1]  # the last rotation is unfinished


def _run_lengths(marked: Bools) -> Ints:
    """Return the length of each run of marked visits, with a 0 between two unmarked ones.

    Runs that an end of the sample cuts off are left out, unless there are no others.
    """
    run_numbers = np.cumsum(~marked)
    lengths = np.bincount(run_numbers[marked], minlength=(~marked).sum() + 1)
    inner = lengths[1:-1]
    return inner if inner.any() else lengths


def _positive_logs(counts: Ints) -> Floats:
    """Return the logarithms of the counts above 0, or a single 0 if there are none."""
    if not counts.any():
        return np.zeros(1)
    return np.asarray(np.log(counts[counts > 0]))


def _figures(sent: Ints) -> Floats:
    """Return the logarithm of each of the `_FIGURES` of a pattern.

    Means and deviations are geometric, so that no one run decides.
    """
    frames = _positive_logs(sent)
    used = _positive_logs(_run_lengths(sent > 0))
    skipped = _positive_logs(_run_lengths(sent == 0))
    variation = (used.std() + skipped.std()) / 2
    return np.array([frames.mean(), used.mean(), skipped.mean(), variation])


def _compare(measured: Ints, modelled: Ints) -> _Comparison:
    """Compare a master's pattern in the capture with its far longer one in the model."""
    samples = np.array([_figures(sample) for sample in np.array_split(modelled, _SAMPLES)])
    in_capture = _figures(measured)
    in_model = np.median(samples, axis=0)
    errors = np.abs(in_capture - in_model)
    if np.count_nonzero(_run_lengths(measured > 0)) < _FEWEST_RUNS:
        errors[-1] = 0.0  # the last figure is how the runs vary
    allowed_errors = np.maximum(np.log(_FACTOR), _DEVIATIONS * samples.std(axis=0))
    excess = errors / allowed_errors
    worst = int(excess.argmax())
    difference = ""
    if excess[worst] > 1:
        difference = _FIGURES[worst].format(*np.exp([in_capture[worst], in_model[worst]]))
    return _Comparison(difference, float(errors.max()))


def _comparisons(survey: Survey, bus: MstpBus, schedule: Schedule) -> dict[int, _Comparison]:
    """Simulate the trunk, and compare each master that sent enough frames, by address."""
    sent = {address: activity.visits.sent for address, activity in survey.masters.items()}
    judged = [master for master in bus.stations if sent[master.address].sum() >= _FEWEST_FRAMES]
    if not judged:
        return {}
    ring = _counting_ring(bus)
    captured_rotations = len(sent[min(sent)])
    rotations = _SAMPLES * min(captured_rotations, _LONGEST_SAMPLE)
    # A rotation has the counter's one service, and every master's frames.
    services_a_rotation = 1 + sum(pattern.mean() for pattern in sent.values())
    duration = rotations * survey.measured["mean"]
    services = schedule(ring, duration, math.ceil(rotations * services_a_rotation))
    served = services[:, 2].astype(int)
    return {
        master.address: _compare(sent[master.address], _frames_a_visit(ring, served, master.name))
        for master in judged
    }


def _is_worth_retrying(comparison: _Comparison, scans: list[Scan | None]) -> bool:
    """Return whether a master's fit misses by more than chance, or is random and not close."""
    if comparison.is_close:
        return False
    return bool(comparison.difference) or scans[0] is None


def _improvements(
    survey: Survey,
    schedule: Schedule,
    choices: dict[int, int],
    comparisons: dict[int, _Comparison],
    rank: int,
) -> dict[int, int]:
    """Try the possible scan of this rank at the masters that miss; return the choices that help.

    Random requests have long waits that a scan has not. So a scan replaces them if it alone comes
    close, or if they miss and it misses by less.
    """
    trial_choices = {
        address: rank
        for address, comparison in comparisons.items()
        if rank < len(survey.scans[address])
        and _is_worth_retrying(comparison, survey.scans[address])
    }
    if not trial_choices:
        return {}
    trials = _comparisons(survey, fit(survey, choices | trial_choices).as_captured, schedule)
    improvements = {}
    for address in trial_choices:
        trial = trials[address]
        is_scan = survey.scans[address][rank] is not None
        if trial.is_close or (is_scan and trial.is_nearer_than(comparisons[address])):
            improvements[address] = rank
    return improvements


def _pattern_warnings(bus: MstpBus, comparisons: dict[int, _Comparison]) -> list[str]:
    """Return one warning that names the masters whose patterns differ, if any do."""
    differing = [address for address, comparison in comparisons.items() if comparison.difference]
    if not differing:
        return []
    first, *others = [master.name for master in bus.stations if master.address in differing]
    difference = comparisons[min(differing)].difference
    elsewhere = f" It also differs at {listed(others)}." if others else ""
    return [
        f"The pattern of frames a visit differs: {first!r} {difference}."
        f"{elsewhere} So the waits there, and any gain from Max_Info_Frames, may not be real."
    ]


def tested_fit(survey: Survey, schedule: Schedule) -> tuple[FittedTrunk, list[str]]:
    """Fit the trunk, giving each master the likeliest scan whose pattern is the capture's.

    With the fit comes a warning for the masters that have no such scan.
    """
    choices: dict[int, int] = {}
    fitted = fit(survey, choices)
    comparisons = _comparisons(survey, fitted.as_captured, schedule)
    most_scans = max(len(scans) for scans in survey.scans.values())
    for rank in range(1, most_scans):
        improvements = _improvements(survey, schedule, choices, comparisons, rank)
        if improvements:
            choices |= improvements
            fitted = fit(survey, choices)
            comparisons = _comparisons(survey, fitted.as_captured, schedule)
    return fitted, _pattern_warnings(fitted.model, comparisons)
