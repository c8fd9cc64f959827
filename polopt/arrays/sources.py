"""Where customers come from, beyond a random stream, and when they give up."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polopt.arrays.logs import Replay
from polopt.arrays.times import Bools, Floats, Ints, Time

# A count that is never reached: no limit, no buffer size, no window.
UNLIMITED = 2**62


@dataclass(frozen=True, eq=False)
class Sources:
    """One entry for each queue.

    `period` is infinite where there is no timer, and `phase` is NaN where it is random. An
    `endless` source always has another customer, so only its window holds it back, and its `pause`
    from the end of one batch to the start of the next. `patience` is None where customers wait for
    ever. A timer that `skips` does not queue a point whose last request still waits. A queue with
    rows in the `replay` takes its customers from it, and its rate and times are only their means.
    """

    period: Floats
    phase: Floats
    jitter: Floats
    window: Ints
    think: Floats
    endless: Bools
    pause: Floats
    patience: tuple[Time | None, ...]
    skips: Bools
    replay: Replay | None = None

    @property
    def logged(self) -> Bools:
        return self.replay.sizes > 0 if self.replay else np.zeros(len(self.period), dtype=bool)

    @property
    def impatient(self) -> Bools:
        return np.array([time is not None for time in self.patience])

    @property
    def mean_patience(self) -> Floats:
        return np.array([time.mean if time else math.inf for time in self.patience])

    @property
    def gives_up(self) -> Bools:
        return self.impatient | self.skips

    def lossy(self, buffers: Ints) -> Bools:
        """Which have no backlog that can grow, in lines with these buffers. A window holds its
        customers back where neither a buffer nor their patience can thin them out."""
        return np.asarray(self.skips | (((buffers != UNLIMITED) | self.impatient) & ~self.windowed))

    @property
    def timed(self) -> Bools:
        return self.period < math.inf

    @property
    def windowed(self) -> Bools:
        return np.asarray(self.window != UNLIMITED)

    def scaled(self, factor: float) -> Sources:
        """The same timers, firing `factor` times as often, and the same log, that much faster."""
        replay = self.replay and replace(self.replay, pace=self.replay.pace * factor)
        period, phase, jitter = (each / factor for each in (self.period, self.phase, self.jitter))
        return replace(self, period=period, phase=phase, jitter=jitter, replay=replay)

    def retimed(self, periods: Floats, phases: Floats) -> tuple[Sources, Floats]:
        """Other periods and phases, and the factor by which they change each queue's rate."""
        growth = np.divide(self.period, periods, out=np.ones(len(periods)), where=self.timed)
        return replace(self, period=periods, phase=phases), growth

    def growth(self, factor: float) -> Floats:
        """What `factor` times the traffic does to each rate: an endless source has no more."""
        return np.where(self.endless, 1.0, factor)

    def held_back(self, stays: Floats, batches: Floats, gaps: Floats) -> Floats:
        """The longest that a window delays a customer, given the longest stay, the largest batch
        and the shortest gap between events. It is infinite unless every place is open again by the
        next event. A batch then enters in rounds of `window`, each within stay + think of the last.
        """
        rounds = np.ceil(batches / self.window)
        turn = stays + self.think
        with np.errstate(invalid="ignore"):
            held = np.where(rounds * turn <= gaps * (1 + 1e-12), (rounds - 1) * turn, math.inf)
        return np.where(self.windowed, held, 0.0)

    def features(self, active: Bools) -> dict[str, Bools]:
        return {
            "replayed logs": self.logged,
            "patience": active & self.impatient,
            "skipped requests": active & self.skips,
            "timers": active & self.timed,
            "windows": active & self.windowed,
        }


def batch_dispersion(batch: Floats, geometric: Bools) -> Floats:
    """d = E[batch^2] / E[batch]."""
    return np.where(geometric, 2 * batch - 1, batch)
