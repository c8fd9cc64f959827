"""Test a fit: does the model fill a master's visits as the capture did?

A mean rate fits any kind of client. What tells them apart is how the frames bunch: within a visit,
and in runs of visits that are used or skipped. The model's visits are cut into samples as long as
the capture, which shows how far chance alone moves each figure.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polopt.arrays.ring import Ring
from polopt.arrays.times import Bools, Floats, Ints
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.fit import Fitted, Survey, fit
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
    difference: str  # the figure that is furthest out, in words; nothing if chance explains all
    error: float  # the logarithm of the largest factor by which a figure is out

    @property
    def is_close(self) -> bool:
        return self.error <= math.log(_CLOSE_FACTOR)

    def is_nearer_than(self, other: _Comparison) -> bool:
        """Whether it misses by less, where the other misses by more than chance."""
        return bool(other.difference) and self.error < other.error


def _counting_ring(bus: MstpBus) -> Ring:
    """The trunk with one more queue, the last, which is served for an instant in each rotation."""
    polling = bus.to_polling()
    name = max(polling.names, key=len) + "/rotations"
    counter = {"name": name, "service": _INSTANT, "service_scv": 0, "window": 1, "limit": 1}
    order = [*(polling.order or ()), name]
    return bus.ring_of(polling.replace(queues=[*polling.queues, counter], order=order))


def _frames_a_visit(ring: Ring, served: Ints, master: str) -> Ints:
    """`served` has the queue of each service of a counting ring, in order."""
    rotation = np.cumsum(served == len(ring.names) - 1)
    own = [index for index, name in enumerate(ring.names) if name in (master, scan_name(master))]
    return np.bincount(rotation[np.isin(served, own)], minlength=rotation[-1] + 1)[:-1]


def _runs(marked: Bools) -> Ints:
    """The length of each run, but for those that an end of the sample cuts off."""
    sizes = np.bincount(np.cumsum(~marked)[marked], minlength=(~marked).sum() + 1)
    return sizes[1:-1] if sizes[1:-1].any() else sizes


def _figures(sent: Ints) -> Floats:
    """The logarithm of each figure. Means and deviations are geometric, so no one run decides."""
    groups = (sent, _runs(sent > 0), _runs(sent == 0))
    frames, used, skipped = (np.log(n[n > 0]) if n.any() else np.zeros(1) for n in groups)
    return np.array([frames.mean(), used.mean(), skipped.mean(), (used.std() + skipped.std()) / 2])


def _compare(measured: Ints, modelled: Ints) -> _Comparison:
    samples = np.array([_figures(sample) for sample in np.array_split(modelled, _SAMPLES)])
    seen = _figures(measured)
    usual = np.median(samples, axis=0)
    errors = np.abs(seen - usual)
    errors[-1] *= np.count_nonzero(_runs(measured > 0)) >= _FEWEST_RUNS
    excess = errors / np.maximum(np.log(_FACTOR), _DEVIATIONS * samples.std(axis=0))
    worst = int(excess.argmax())
    words = _FIGURES[worst].format(*np.exp([seen[worst], usual[worst]]))
    return _Comparison(words * bool(excess[worst] > 1), float(errors.max()))


def _comparisons(seen: Survey, bus: MstpBus, schedule: Schedule) -> dict[int, _Comparison]:
    """For each master that sent enough frames, by address."""
    sent = {address: each.visits.sent for address, each in seen.masters.items()}
    judged = [master for master in bus.stations if sent[master.address].sum() >= _FEWEST_FRAMES]
    if not judged:
        return {}
    ring = _counting_ring(bus)
    rotations = _SAMPLES * min(len(sent[min(sent)]), _LONGEST_SAMPLE)
    services = math.ceil(rotations * (1 + sum(each.mean() for each in sent.values())))
    served = schedule(ring, rotations * seen.measured["mean"], services)[:, 2].astype(int)
    return {
        master.address: _compare(sent[master.address], _frames_a_visit(ring, served, master.name))
        for master in judged
    }


def tested_fit(seen: Survey, schedule: Schedule) -> tuple[Fitted, list[str]]:
    """The fit that gives each master the likeliest scan whose pattern is the capture's, and a
    warning for the masters that have none. Random requests have long waits that a scan has not.
    So a scan replaces them if it alone comes close, or if they miss and it misses by less."""
    choices: dict[int, int] = {}
    fitted = fit(seen, choices)
    found = _comparisons(seen, fitted.model, schedule)
    for rank in range(1, max(map(len, seen.scans.values()))):
        tried = {
            address: rank
            for address, each in found.items()
            if rank < len(seen.scans[address])
            and not each.is_close
            and (each.difference or seen.scans[address][0] is None)
        }
        if tried:
            trial = _comparisons(seen, fit(seen, choices | tried).model, schedule)
            mended = {
                address: rank
                for address in tried
                if trial[address].is_close
                or (seen.scans[address][rank] and trial[address].is_nearer_than(found[address]))
            }
            if mended:
                choices |= mended
                fitted = fit(seen, choices)
                found = _comparisons(seen, fitted.model, schedule)
    differences = {address: each.difference for address, each in found.items() if each.difference}
    if not differences:
        return fitted, []
    names = [master.name for master in fitted.model.stations if master.address in differences]
    others = f" It also differs at {listed(names[1:])}." if names[1:] else ""
    warning = (
        f"The pattern of frames a visit differs: {names[0]!r} {differences[min(differences)]}."
        f"{others} So the waits there, and any gain from Max_Info_Frames, may not be real."
    )
    return fitted, [warning]
