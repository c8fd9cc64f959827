"""What the loop asks of a way to find good designs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

from polopt.advice.scoring.predictors import ByRuns
from polopt.advice.scoring.surrogate import D, Surrogate
from polopt.arrays.system import System
from polopt.system.model import Model


class Effort(NamedTuple):
    """What a design asks of the user. The weightiest comes first, so that efforts compare.

    Attributes
    ----------
    splits
        The number of further settings among identical queues.
    changes
        The number of settings to change.
    distance
        The steps by which limits and buffers rise.
    digits
        The length of a scheduler's numbers.
    """

    splits: int = 0
    changes: int = 0
    distance: int = 0
    digits: float = 0.0


@dataclass(frozen=True)
class ShortRuns:
    """How to score designs by short simulations.

    A search on them gets the share `work` of the designs that its seconds would otherwise buy.
    """

    customers: float
    seed: int
    work: float = 1.0

    def predictor(self, system: System, loads: Sequence[float]) -> ByRuns:
        """Return the predictor that makes such runs, for systems like this one."""
        runs = ByRuns.like(system, loads, self.customers, self.seed)
        return replace(runs, seconds=runs.seconds / self.work)


class Proposer(ABC, Generic[D]):
    """Finds designs that a surrogate likes. A design is any hashable value.

    A proposer only proposes. It knows a design's figures through a surrogate alone, and leaves it
    to the loop to simulate, to choose and to report. Its constructor sets the attributes, and
    starts no search. It needs the four abstract methods; the other four have safe defaults.

    Attributes
    ----------
    surrogate
        The quick score of its designs.
    present
        The model's own design, which always competes; None if the goal rules it out.
    run_lengths
        The length of the final race, as a multiple of a default simulation. With two lengths, a
        race of the first finds the finalists.
    trusts_formulas
        Whether exact figures are reported as they are, with a simulation only shown beside them.
    finer_runs
        What the loop may score on instead, if the first of two races shows the surrogate to be
        too rough.
    """

    surrogate: Surrogate[D]
    present: D | None
    run_lengths: tuple[float, ...] = (1.0,)
    trusts_formulas: bool = False
    finer_runs: ShortRuns | None = None

    @abstractmethod
    def propose(self) -> None:
        """Do the search. The loop calls this once, and Ctrl-C may cut it short."""

    @abstractmethod
    def proposals(self) -> list[D]:
        """Return the best designs so far, the best first, without searching.

        There is at least one, even before `propose`. For two objectives they span the front.
        """

    @abstractmethod
    def model(self, design: D) -> Model:
        """Return the model with the design's settings."""

    @abstractmethod
    def effort(self, design: D) -> Effort:
        """Return what the design asks of the user. Of two that do alike, the lesser wins."""

    def improve(self, guide: Surrogate[D], start: D, stop_at: float) -> list[D]:
        """Return designs from around `start`, the best first, by the time the clock is `stop_at`.

        `guide` is the surrogate, corrected by a simulation of `start`. By default the proposals
        are only ranked again.
        """
        return sorted(self.proposals(), key=lambda design: guide.score(design).rank)

    def simpler(self, guide: Surrogate[D], design: D, stop_at: float) -> list[D]:
        """Return forms of a design that ask less of the user, and seem to give up little."""
        return []

    def alternatives(self, chosen: D, stop_at: float) -> dict[str, D]:
        """Return designs to show beside the chosen one, by name.

        This is the last that the loop asks. After an interruption `stop_at` has already passed.
        """
        return {}

    def is_exact(self, system: System) -> bool:
        """Return whether the surrogate's means for this system need no second opinion."""
        return False
