"""How long the runs of a race are, and on which random numbers."""

from __future__ import annotations

import math
import time
from functools import partial
from typing import Generic

from polopt.advice.loop.proposer import Proposer
from polopt.advice.loop.race import Race
from polopt.advice.options import Options
from polopt.advice.parameters import TIME
from polopt.advice.scoring.evidence import plans_for
from polopt.advice.scoring.predictors import run_seconds
from polopt.advice.scoring.surrogate import D
from polopt.arrays.system import System
from polopt.simulation.runs import Plan

# Each race moves the seed on by this much, so that users' seeds of 0, 1, 2... share no race.
_SEED_STEP = 1_000_003
# Under a time limit, a run takes at most this share of what is left. Its pilot is a tenth as long.
_MOST_OF_THE_TIME = 1 / 5
_PILOTS_A_RUN = 10


class Planner(Generic[D]):
    """Plans each race on new random numbers. All races are to be over when the clock reads `end`.

    `original` is the user's own system, which is run on the same plans in the end.
    """

    def __init__(self, proposer: Proposer[D], original: System, options: Options) -> None:
        self._proposer = proposer
        self._original = original
        self._final_customers = options.customers
        self._seed = options.seed
        self.end = options.stop_at(TIME.confirming)

    @property
    def seconds_left(self) -> float:
        return max(self.end - time.monotonic(), 0)

    def plans(self, design: D, length: float, share: float = 0.0) -> tuple[Plan, ...]:
        """Return plans that are long enough for the design and the original to settle.

        `length` is a multiple of a default simulation. Under a time limit, one run takes `share`
        of the time that is left, or by default a share that grows with its length.
        """
        self._seed += _SEED_STEP
        surrogate = self._proposer.surrogate
        system = surrogate.system(design)
        customers = None
        if self._final_customers:
            customers = math.ceil(self._final_customers * length / self._proposer.run_lengths[-1])
        systems = [system, self._original]
        plans_within = partial(plans_for, systems, surrogate.scorer, self._seed, length, customers)
        if self.end == math.inf:
            return plans_within(math.inf)
        share = share or min(TIME.a_default_run * length, _MOST_OF_THE_TIME)
        seconds = share * self.seconds_left
        # Plans are cut by an ordinary machine's pace. A pilot run shows how this one compares.
        pilot = Race(self._proposer, plans_within(seconds / _PILOTS_A_RUN))
        pilot.enter(design)
        expected_seconds = sum(run_seconds(system, plan) for plan in pilot.plans)
        return plans_within(seconds * expected_seconds / pilot.seconds_each)
