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
    """The sources of a system's customers, with one entry for each queue.

    Attributes
    ----------
    period, phase, jitter
        A timer's. The period is infinite where there is none, and the phase is NaN if random.
    window, think
        The most customers that may be outstanding, and the time until a place is open again.
    endless, pause
        An endless source always has another customer. Only its window holds it back, and its
        pause from the end of one batch to the start of the next.
    patience
        How long a customer waits before it gives up; None where customers wait for ever.
    skips
        Whether a timer leaves out a point whose last request still waits.
    replay
        A queue with rows in it takes its customers from it. Its rate and times are then only their
        means.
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
        """Which queues take their customers from a log."""
        if self.replay is None:
            return np.zeros(len(self.period), dtype=bool)
        return self.replay.sizes > 0

    @property
    def delays(self) -> tuple[Time | None, ...]:
        """For each queue, the time from an arrival until that customer can be served, or None."""
        if self.replay is None or not self.replay.delays:
            return (None,) * len(self.period)
        return self.replay.delays

    @property
    def delayed(self) -> Bools:
        return np.array([time is not None for time in self.delays])

    @property
    def customer_times(self) -> list[Time]:
        """Each patience that a queue has, and then each delay."""
        return [time for time in (*self.patience, *self.delays) if time]

    @property
    def impatient(self) -> Bools:
        return np.array([time is not None for time in self.patience])

    @property
    def mean_patience(self) -> Floats:
        return np.array([time.mean if time else math.inf for time in self.patience])

    @property
    def gives_up(self) -> Bools:
        """Which queues lose customers by their patience, or by skipping them."""
        return self.impatient | self.skips

    def lossy(self, buffers: Ints) -> Bools:
        """Return which queues have no backlog that can grow, in lines with these buffers."""
        loses_customers = (buffers != UNLIMITED) | self.impatient
        # A window holds its customers back where neither a buffer nor their patience thins them.
        return np.asarray(self.skips | (loses_customers & ~self.windowed))

    @property
    def timed(self) -> Bools:
        """Which queues have a timer."""
        return self.period < math.inf

    @property
    def windowed(self) -> Bools:
        return np.asarray(self.window != UNLIMITED)

    def scaled(self, factor: float) -> Sources:
        """Return the same timers, firing `factor` times as often, and the log that much faster."""
        replay = self.replay
        if replay is not None:
            replay = replace(replay, pace=replay.pace * factor)
        return replace(
            self,
            period=self.period / factor,
            phase=self.phase / factor,
            jitter=self.jitter / factor,
            replay=replay,
        )

    def retimed(self, periods: Floats, phases: Floats) -> tuple[Sources, Floats]:
        """Return the sources with other periods and phases, and the factor on each rate."""
        growth = np.divide(self.period, periods, out=np.ones(len(periods)), where=self.timed)
        return replace(self, period=periods, phase=phases), growth

    def growth(self, factor: float) -> Floats:
        """Return the factor on each rate under `factor` times the traffic: 1 if it is endless."""
        return np.where(self.endless, 1.0, factor)

    def held_back(self, stays: Floats, batches: Floats, gaps: Floats) -> Floats:
        """Return the longest that each queue's window delays a customer.

        The arguments are the longest stay, the largest batch and the shortest gap between events.
        The delay is infinite unless every place is open again by the next event. A batch then
        enters in rounds of `window`, each within stay + think of the last.
        """
        rounds = np.ceil(batches / self.window)
        round_length = stays + self.think
        with np.errstate(invalid="ignore"):
            clears_in_time = rounds * round_length <= gaps * (1 + 1e-12)
            delays = np.where(clears_in_time, (rounds - 1) * round_length, math.inf)
        return np.where(self.windowed, delays, 0.0)

    def features(self, active: Bools) -> dict[str, Bools]:
        """Return for each feature of a source which of the `active` queues have it."""
        return {
            "replayed logs": self.logged,
            "delays": self.delayed,
            "patience": active & self.impatient,
            "skipped requests": active & self.skips,
            "timers": active & self.timed,
            "windows": active & self.windowed,
        }


def batch_dispersion(batch: Floats, geometric: Bools) -> Floats:
    """Return d = E[batch^2] / E[batch], for fixed or geometric batches of these means."""
    return np.where(geometric, 2 * batch - 1, batch)
