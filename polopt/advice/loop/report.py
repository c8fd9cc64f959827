"""What one kind of search adds to the answer: its trials, its warnings and its findings.

A reporter is a function from the loop's `Outcome` to a `Report`. It searches for nothing, and gets
every simulation through the outcome.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic

from polopt.advice.advice import TrialRow
from polopt.advice.options import Options
from polopt.advice.policy import PolicyFindings
from polopt.advice.scoring.evidence import Evidence
from polopt.advice.scoring.figures import Figures
from polopt.advice.scoring.surrogate import D
from polopt.advice.timetable import TimetableFindings
from polopt.arrays.system import System
from polopt.system.fit import Caveat
from polopt.system.model import Alternative, Model


@dataclass(frozen=True, eq=False)
class Outcome(Generic[D]):
    """How the loop ended.

    Attributes
    ----------
    chosen, alternatives
        The design to advise, and those that the proposer wants shown beside it.
    original, original_evidence
        The model as the user gave it, and what is known of it.
    has_sure_gains
        Whether any step was taken before the search.
    evidence
        Gives what is known of a design, on the random numbers of the final runs.
    control
        Gives another system's figures, on the random numbers behind a piece of evidence.
    """

    chosen: D
    alternatives: Mapping[str, D]
    original: Model
    original_evidence: Evidence
    has_sure_gains: bool
    options: Options
    evidence: Callable[[D], Evidence]
    control: Callable[[System, Evidence], Figures]


@dataclass(frozen=True)
class Report:
    """The parts of an `Advice` that depend on how its design was found."""

    warnings: Sequence[str] = ()
    trial_rows: tuple[TrialRow, ...] = ()
    policy: PolicyFindings | None = None
    caveats: Sequence[Caveat] = ()
    notes: Sequence[str] = ()
    alternatives: Sequence[Alternative] = ()  # changes outside `vary`, still to be simulated
    timetable: TimetableFindings | None = None


Reporter = Callable[[Outcome[D]], Report]
