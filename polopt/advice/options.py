"""How one optimisation is to be run, as opposed to what it is for."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field

import optuna

from polopt.runtime.workers import Workers


@dataclass(frozen=True)
class Options:
    """The arguments of `optimize` that say how to run, with the study and the workers to use."""

    study: optuna.Study
    workers: Workers
    seed: int = 0
    trials: int | None = None
    customers: int | None = None
    time_limit: float | None = None
    sampler: optuna.samplers.BaseSampler | None = None
    confirm: bool = True  # whether the answer is checked by simulation
    started: float = field(default_factory=time.monotonic)

    def stop_at(self, share: float = 1.0) -> float:
        """Return what `time.monotonic` reads when this share of the time limit has gone."""
        return self.started + share * (self.time_limit or math.inf)
