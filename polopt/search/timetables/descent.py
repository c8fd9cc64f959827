"""The counts with the fewest server-hours that pass every trial, under one rule.

Raise the intervals that break a cap until none does, and then lower any that can spare a server.
Intervals that lie apart hardly affect each other, so one replay tries a step in many of them.

That alone leaves spikes: an interval with too many servers lets its neighbours go too low, and can
then spare none. So the spikes are cut off, and the counts are raised and lowered once more.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polopt.arrays.classes import Rule
from polopt.arrays.times import Bools, Floats, Ints
from polopt.search.timetables.trials import TrialLog

# In each sweep, every so-manyth interval is lowered together. The last sweep has other
# neighbours, which frees an interval that took the blame for another.
_FIRST_STRIDE = 3
_LAST_STRIDE = 4
# A count is compared with those of so many intervals on each side.
_NEIGHBOURS = 2
# An interval that is blamed so many times takes longer steps, and raises its neighbours too.
_PATIENCE = 3


def _first_steps(counts: Ints) -> Ints:
    """Return steps that grow as the spare servers do, with the square root of the count."""
    return np.asarray(np.maximum(np.sqrt(counts) // 3, 1), dtype=np.int64)


def _nearest(among: Bools, culprits: Bools, lean: float) -> Ints:
    """Return the nearest of `among` to each culprit, round the repeat.

    Of two that are equally near, a `lean` below 0 takes the earlier, and one above 0 the later.
    """
    size = len(among)
    places = np.flatnonzero(among)
    offsets = places - (np.flatnonzero(culprits)[:, None] + lean)
    distances = np.abs((offsets + size / 2) % size - size / 2)
    return np.asarray(np.unique(places[distances.argmin(axis=1)]))


def _without_spikes(counts: Ints, load: Floats) -> Ints:
    """Return the counts, with none more generous for its load than the median of those around it.

    The measure is b in the square-root rule, count = load + b sqrt(load), which is about the same
    at any load for one quality of service (Halfin and Whitt, 1981). So a real rush is not cut.
    """
    places = np.flatnonzero((load > 0) & (counts > 0))
    roots = np.sqrt(load[places])
    grades = np.full(len(counts), np.nan)
    grades[places] = (counts[places] - load[places]) / roots
    around = (places[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)) % len(counts)
    usual = np.ceil(load[places] + np.nanmedian(grades[around], axis=1) * roots - 1e-9)
    levelled = counts.copy()
    levelled[places] = usual.clip(1, counts[places])
    return levelled


@dataclass(frozen=True, eq=False)
class CountDescent:
    """Searches counts until the clock reads `stop_at`. The cheapest trial comes first.

    `load` is each interval's expected work, in servers. `on_step` is told of the counts after each
    step. Figures must come down to `share` of each cap.
    """

    trials: Sequence[TrialLog]
    load: Floats
    rule: Rule
    stop_at: float
    on_step: Callable[[Ints], None]
    share: float = 1.0

    @property
    def _is_late(self) -> bool:
        return time.monotonic() > self.stop_at

    def culprits(self, counts: Ints) -> Bools:
        """Return the intervals that are to blame in the first trial that fails, if any does."""
        for trial in self.trials:
            culprits = trial.culprits(counts, self.rule, self.share)
            if culprits.any():
                break
        return culprits

    def raised(self, counts: Ints) -> Ints:
        """Return counts at least as high that pass. This goes on however late it is."""
        plenty = np.max([trial.plenty for trial in self.trials], axis=0)
        times_blamed = np.zeros(len(counts), dtype=np.int64)
        while (counts < plenty).any():
            culprits = self.culprits(counts)
            if not culprits.any():
                break
            # Those who come while it is closed or full are served in a later interval.
            blamed = _nearest(counts < plenty, culprits, lean=0.25)
            times_blamed[blamed] += 1
            counts = counts.copy()
            steps = _first_steps(counts)
            for index in blamed:
                reach = times_blamed[index] // _PATIENCE
                neighbours = np.arange(index - reach // 2, index + reach + 1) % len(counts)
                counts[neighbours] += steps[neighbours] * 2 ** min(reach, 10)
            counts = np.minimum(counts, plenty)
            self.on_step(counts)
        return counts

    def _can_spare(self, counts: Ints, steps: Ints) -> Bools:
        """Return the intervals that can take these steps down together, and still pass."""
        lowered = steps > 0
        while lowered.any() and not self._is_late:
            culprits = self.culprits(np.where(lowered, counts - steps, counts))
            if not culprits.any():
                return lowered
            # Work spills into later intervals, so an earlier step is the likelier cause.
            lowered[_nearest(lowered, culprits, lean=-0.6)] = False
        return np.zeros(len(counts), dtype=bool)

    def _swept(self, counts: Ints, stride: int) -> Ints:
        """Return the counts once no interval can spare a server. A step that fails is halved."""
        fewest = self.trials[0].demand.needs_a_server.astype(np.int64)
        groups = np.arange(len(counts)) % stride
        steps = np.minimum(_first_steps(counts), counts - fewest)
        while steps.any():
            for group in range(stride):
                tried = np.where(groups == group, steps, 0)
                is_spared = self._can_spare(counts, tried)
                counts = np.where(is_spared, counts - steps, counts)
                steps = np.where((tried > 0) & ~is_spared, steps // 2, steps)
                steps = np.minimum(steps, counts - fewest)
                self.on_step(counts)
        return counts

    def lowered(self, counts: Ints) -> Ints:
        """Return counts that pass, less the servers that they can spare."""
        return self._swept(counts, _LAST_STRIDE)

    def run(self, start: Ints) -> Ints:
        """Return the counts that the search ends at, from any start."""
        counts = self._swept(self.raised(start), _FIRST_STRIDE)
        if self._is_late:
            return counts
        return self.lowered(self.raised(_without_spikes(counts, self.load)))
