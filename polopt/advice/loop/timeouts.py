"""Keep advised rotations within a protocol's timeout, and say what that costs.

A reply that must wait for the token comes too late once a rotation outlasts the client's timeout.
Only a simulation knows the long rotations, so the search is left free, and the limits that it
raised are then brought down together, the longest visits first.
"""

from __future__ import annotations

import math
from typing import Generic

import numpy as np

from polopt.advice.loop.race import Race
from polopt.advice.loop.restraint import LimitProposer
from polopt.advice.parameters import CHANGE
from polopt.advice.scoring.surrogate import D, best_of
from polopt.arrays.ring import Ring
from polopt.runtime.digits import number, share
from polopt.simulation.simulate import short_run
from polopt.system.model import Model, Timeout

# This share of the timeout is used, since a run's 99th percentile can be a few percent out.
_USABLE = 0.95
# The range of a visit's length is halved this often, which tells any two limits apart.
_HALVINGS = 9


class TimeoutGuard(Generic[D]):
    """Judges designs by the time within which 99% of their rotations end."""

    def __init__(
        self, original: Model, timeout: Timeout, proposer: LimitProposer[D], race: Race[D]
    ) -> None:
        self._original = original
        self._timeout = timeout
        self._proposer = proposer
        self._race = race
        self._long_rotations: dict[D, float] = {}

    def _long_rotation(self, design: D) -> float:
        """Return a design's 99th percentile, from the race or, if that has no runs, a short one."""
        if design not in self._long_rotations:
            self._race.enter(design)
            evidence = self._race.evidence[design]
            run = evidence.runs[0] if evidence.runs else short_run(evidence.system)
            self._long_rotations[design] = run.cycle.get("p99", math.nan)
        return self._long_rotations[design]

    def _todays_long_rotation(self) -> float:
        evidence = self._race.assess(self._original)
        run = evidence.runs[0] if evidence.runs else short_run(evidence.system)
        return run.cycle.get("p99", math.nan)

    def _longest_visits_within(self, design: D, allowed: float) -> D:
        """Return the design with every visit cut to the longest that keeps within `allowed`."""
        ring = self._proposer.surrogate.system(design)
        assert isinstance(ring, Ring)
        # A line serves the frames of every queue that joins it, so the longest of those counts.
        services = np.zeros(len(ring.names))
        np.maximum.at(services, ring.queues["line"], np.where(ring.active, ring.services, 0.0))
        is_used = services > 0

        def cut_to(visit: float) -> D:
            ceilings = np.floor(visit / np.where(is_used, services, 1.0))
            return self._proposer.raised_at_most(design, ceilings.tolist())

        short_enough = 0.0
        too_long = float((ring.queues["limit"] * services)[ring.visited].max())
        for _ in range(_HALVINGS):
            visit = (short_enough + too_long) / 2
            if self._long_rotation(cut_to(visit)) <= allowed:
                short_enough = visit
            else:
                too_long = visit
        return cut_to(short_enough)

    def _cost_in_words(self, kept: D, free: D, allowed: float) -> str:
        """Return a sentence on what the timeout holds back. `free` is the design that breaks it."""
        unit = self._original.time_unit
        timeout = f"{self._timeout.name} of {number(self._timeout.length, unit=unit)}"
        bound = f"within {timeout}"
        if allowed > self._timeout.length:
            bound = f"no longer than today's, which already pass {timeout}"
        free_score = self._race.score(free)
        kept_score = self._race.score(kept)
        if free_score.violation < kept_score.violation:
            benefit = "meet" if free_score.feasible else "come nearer to"
            benefit += " every constraint"
        else:
            gain = 1 - free_score.value / kept_score.value
            if not gain >= CHANGE.worth_telling:
                return f"The advice keeps 99% of rotations {bound}, at next to no cost."
            benefit = f"gain {share(gain, 2)} more"
        long_rotation = self._long_rotation(free)
        figure = number(long_rotation, unit=unit)
        if long_rotation <= self._timeout.length:
            figure += ", which leaves too little to spare"
        return (
            f"The advice keeps 99% of rotations {bound}. Higher limits would {benefit}, but take "
            f"that figure to {figure}; if the clients wait longer, raise `{self._timeout.key}`."
        )

    def kept_within(self, design: D) -> tuple[D, list[str]]:
        """Return the best design that keeps to the timeout or to today's rotations, and notes."""
        present = self._proposer.present
        allowed = _USABLE * self._timeout.length
        if design == present or not self._long_rotation(design) > allowed:
            return design, []
        allowed = max(allowed, self._todays_long_rotation())
        if self._long_rotation(design) <= allowed:
            return design, []
        cut = self._longest_visits_within(design, allowed)
        # The present design comes first, so that it stays unless the cut one is better.
        rivals = [] if present is None else [present]
        if self._long_rotation(cut) <= allowed or not rivals:
            rivals.append(cut)
        kept = best_of(rivals, self._race.score)
        if present is not None and self._race.score(kept).feasible:
            gain = self._race.score(kept).gain_on(self._race.score(present))
            if gain <= self._race.noise(present, kept):
                kept = present
        return kept, [self._cost_in_words(kept, design, allowed)]
