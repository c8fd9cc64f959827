"""The counts with the fewest server-hours that pass every trial, under one rule.

Raise the intervals that break a cap until none does, and then lower any that can spare a server.
Intervals that lie apart hardly affect each other, so one replay tries a step in many of them.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polopt.arrays.classes import Rule
from polopt.arrays.times import Bools, Ints
from polopt.search.timetables.trials import Trial

# In each sweep, every so-manyth interval is lowered together. The second sweep has other
# neighbours, which frees an interval that took the blame for another.
_STRIDES = (3, 4)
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


@dataclass(frozen=True, eq=False)
class CountDescent:
    """Searches counts until the clock reads `stop_at`. The cheapest trial comes first.

    `on_step` is told of the counts after each step. Figures must come down to `share` of each cap.
    """

    trials: Sequence[Trial]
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

    def run(self, start: Ints) -> Ints:
        """Return the counts that the search ends at, from any start."""
        counts = self.raised(start)
        for stride in _STRIDES:
            counts = self._swept(counts, stride)
        return counts
