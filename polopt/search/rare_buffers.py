"""Search for the fewest places under caps on rare losses, where the closure ranks designs badly.

One short run by splitting gives a queue's loss, and how fast that falls with each further place.
So it tells the buffer that the queue needs, which hardly depends on the other buffers. That leaves
a descent over the other settings alone, in which each design gets the buffers that it needs.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polopt.advice.options import Options
from polopt.advice.scoring.score import Score
from polopt.advice.scoring.surrogate import Surrogate
from polopt.arrays.ring import Ring
from polopt.search.parameters import RARE
from polopt.search.spaces.space import Candidate, Space, Step
from polopt.simulation.rare_losses import loss_curve, rare_caps, why_not_split


class _Sized(NamedTuple):
    """A design with the buffers that it needs.

    `spare` is how much of its last places it does not need, summed over the queues.
    """

    design: Candidate
    score: Score
    spare: float


def places_are_scarce(space: Space, surrogate: Surrogate[Candidate], design: Candidate) -> bool:
    """Return whether the goal counts the places of buffers that only splitting can size."""
    scorer = surrogate.scorer
    is_counted = scorer.objectives == ("total_buffer",) or scorer.total_buffer is not None
    if not is_counted or len(scorer.objectives) == 2 or "buffer" not in space.by_column:
        return False
    system = space.system(design)
    return bool(rare_caps(system).any()) and not why_not_split(system)


def resized(space: Space, guide: Surrogate[Candidate], design: Candidate) -> Candidate:
    """Return the design with each capped buffer the smallest nearby that the guide lets pass."""
    design = space.inside(design)
    caps = space.system(design).stakes.max_loss / (1 + guide.scorer.margin)
    variables = {number: space.variables[number] for number in space.by_column["buffer"]}
    capped = [number for number in variables if caps[variables[number].queue] < math.inf]
    result = design
    # The buffers hardly affect each other, so one design tries a shift of them all.
    for shift in range(RARE.widest_shift, -RARE.widest_shift - 1, -1):
        steps = [
            (number, min(max(design.choices[number] + shift, 0), variables[number].top))
            for number in capped
        ]
        figures = guide.score(design.after(steps)).figures
        passes = figures[len(guide.scorer.capped_loads) - 1].loss <= caps
        if shift < RARE.widest_shift:
            steps = [step for step in steps if passes[variables[step[0]].queue]]
        result = result.after(steps)
    return result


class BufferSearch:
    """One such descent, which ends by `stop_at` or once it has spent its steps of splitting."""

    def __init__(
        self, space: Space, surrogate: Surrogate[Candidate], options: Options, stop_at: float
    ) -> None:
        self._space = space
        self._surrogate = surrogate
        self._options = options
        self._stop_at = stop_at
        self._buffers = {
            space.variables[number].queue: number for number in space.by_column["buffer"]
        }
        self._steps_left = RARE.steps
        self._tried: dict[Candidate, _Sized] = {}

    @property
    def _may_go_on(self) -> bool:
        return self._steps_left > 0 and time.monotonic() < self._stop_at

    def _settings(self, design: Candidate) -> Candidate:
        """Return what a design is apart from its buffers."""
        return design.after((number, 0) for number in self._buffers.values())

    def _sized(self, design: Candidate) -> _Sized:
        """Run the design by splitting, and return it with the buffers that it needs."""
        scorer = self._surrogate.scorer
        ring = self._space.system(design).scaled(scorer.capped_loads[-1])
        assert isinstance(ring, Ring)
        caps = ring.stakes.max_loss
        targets = np.flatnonzero(ring.active & ring.lossy & (caps > 0) & (caps < math.inf)).tolist()
        curves = self._options.workers.map(partial(loss_curve, ring, self._options.seed), targets)
        losses = np.full(len(caps), math.nan)
        spare = 0.0
        for queue, curve in zip(targets, curves, strict=True):
            self._steps_left -= curve.steps
            if math.isnan(curve.loss):  # the formula's figure stands in
                continue
            places = float(ring.queues["buffer"][queue])
            if queue in self._buffers:
                variable = self._space.variables[self._buffers[queue]]
                needed = curve.places_for(caps[queue])
                choice = variable.choice_for(needed)
                design = design.after([(self._buffers[queue], choice)])
                places = variable.value(choice)
                spare += min(max(places - needed, 0.0), 1.0)
            losses[queue] = curve.at(places)
        figures = tuple(
            at_load._replace(loss=np.where(np.isnan(losses), at_load.loss, losses))
            for at_load in self._surrogate.score(design).figures
        )
        return _Sized(design, scorer.score(self._space.system(design), figures), spare)

    def _try(self, design: Candidate) -> _Sized:
        """Return the design with the buffers that it needs, from one run of its settings."""
        settings = self._settings(design)
        if settings not in self._tried:
            self._tried[settings] = self._sized(design)
        return self._tried[settings]

    def _rank(self, sized: _Sized) -> tuple[float, float]:
        """Return the key that sorts designs. Parts of places show gains that whole ones hide."""
        violation, value = sized.score.rank
        if self._surrogate.scorer.objectives == ("total_buffer",):
            value -= sized.spare
        return violation, value

    def _moves(self, design: Candidate, number: int) -> Iterator[Step]:
        """Yield a step of one setting each way, long enough to show through the noise."""
        variable = self._space.variables[number]
        choice = design.choices[number]
        lower = choice - variable.strides[0]
        higher = choice + variable.strides[0]
        if variable.is_count:
            value = variable.value(min(choice, variable.top - 1))
            lower = min(variable.choice_for(value / RARE.stride), choice - 1)
            higher = max(variable.choice_for(math.floor(value * RARE.stride)), choice + 1)
        for other in (lower, higher):
            yield number, min(max(other, 0), variable.top)

    def _descend(self, best: _Sized) -> None:
        """Move one setting at a time for as long as that gains."""
        buffers = set(self._buffers.values())
        numbers = [number for number in range(len(self._space.variables)) if number not in buffers]
        has_moved = True
        while has_moved:
            has_moved = False
            for number in numbers:
                for step in self._moves(best.design, number):
                    if not self._may_go_on:
                        return
                    neighbour = self._try(best.design.after([step]))
                    if self._rank(neighbour) < self._rank(best):
                        best = neighbour
                        has_moved = True
                        break

    def run(self, starts: Sequence[Candidate]) -> list[Candidate]:
        """Return the best designs that a descent from the best of the starts meets."""
        first, *others = (self._space.inside(start) for start in starts)
        # The formula's buffers may be far out, so the first design is run again at better ones.
        best = self._try(self._sized(first).design)
        buffers = [(number, best.design.choices[number]) for number in self._buffers.values()]
        for start in others:
            if self._may_go_on and len(self._tried) < RARE.starts:
                best = min(best, self._try(start.after(buffers)), key=self._rank)
        self._descend(best)
        ranked = sorted(self._tried.values(), key=self._rank)
        return [sized.design for sized in ranked[: RARE.finalists]]
