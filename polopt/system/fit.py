"""How well an imported model matched the file that it was made from: the `[fit]` table.

The table keeps a digest of the keys that figures depend on. Once one of those is changed, the fit
is still told, but as that of the model that was imported.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, Self, TypeVar

from polopt.arrays.times import Time
from polopt.runtime.errors import sentence
from polopt.runtime.remarks import Cause, Note, caused_by, doubt, sentences_of
from polopt.system.description import Amount, Description, Name, Share, key

# The keys that only label a model or steer its advice, so that changing one leaves the fit whole.
_ADVICE_ONLY = """name goal fit pin slaves absent_masters guessed weight deadline deadline_for cost
    cost_power cost_scale cost_target max_wait max_loss max_late max_completion max_scan_time
    min_limit max_limit min_buffer max_buffer min_hold_time max_hold_time min_quantum max_quantum
    min_period max_period max_visits apdu_timeout protocol reserved_ids database"""
_LEFT_OUT = frozenset(_ADVICE_ONLY.split())
_CAUSES: dict[str, Cause] = {"fault": "fault", "misfit": "fit", "doubt": "run"}


class Caveat(NamedTuple):
    """Something that a user must hear before the advice itself, in its first sentence.

    Attributes
    ----------
    kind
        A "fault" is in the real system, and matters more than any setting. A "misfit" is something
        measured that the model lacks or contradicts. A "doubt" could overturn the advice.
    clause
        The words, with their figures, and with no capital and no full stop.
    """

    kind: Literal["fault", "misfit", "doubt"]
    clause: str

    def __str__(self) -> str:
        return sentence(self.clause)

    @property
    def warning(self) -> str:
        """The caveat as a warning, which others of its kind join."""
        return doubt(_CAUSES[self.kind], str(self))


class Match(Description):
    """One figure, as it was measured and as the model gave it."""

    name: Name = key(..., "The figure in its user's words, such as `rotation`.")
    measured: Amount = key(..., "Its value in the file that was imported.")
    modelled: Amount = key(..., "Its value in the model.")
    tolerance: Amount = key(0.05, "The largest error that counts as a match, as a share.")
    unit: str | None = key(None, "Its unit, if not the model's unit of time; `%` for a share.")

    @property
    def error(self) -> float:
        """The model's error, as a share of what was measured."""
        if not self.measured:
            return math.inf if self.modelled else 0.0
        return self.modelled / self.measured - 1

    @property
    def is_close(self) -> bool:
        """Whether the error is within the tolerance."""
        return abs(self.error) <= self.tolerance


class Fault(Description):
    """Something that a file shows to be wrong with the real system, and that no setting cures."""

    clause: Name = key(..., "The words, with no capital and no full stop.")
    share: Share = key(1.0, "The share of the server's time that it takes.")
    delay: Amount = key(0.0, "The mean time that it adds to a wait, beside that.")

    @property
    def in_words(self) -> str:
        return sentence(self.clause)


class Fit(Description):
    """The `[fit]` table, which `polopt import` writes and advice repeats."""

    source: Name = key(..., "What was imported, in a word: `capture`, `trace` or `log`.")
    figures: tuple[Match, ...] = key(
        ..., "Each one's `name`, `measured` and `modelled` value, `tolerance` and any `unit`."
    )
    doubts: tuple[str, ...] = key(
        (), "What the model cannot vouch for. Every answer warns of each."
    )
    faults: tuple[Fault, ...] = key(
        (),
        "What is wrong with the system itself: each one's `clause`, the `share` of the time that "
        "it takes, and the `delay` that it adds. Advice leads with any that outweighs it.",
    )
    misfits: tuple[str, ...] = key(
        (), "What the file shows and the model lacks. With any, no advice is `supported`."
    )
    notes: tuple[str, ...] = key((), "Sentences that answers repeat, and that are no warnings.")
    digest: str = key("", "A digest of the model as imported, by which a later edit is noticed.")


class FitHolder(Protocol):
    """What a fit needs of the model that holds it."""

    @property
    def fit(self) -> Fit | None: ...

    def replace(self, **changes: object) -> Self: ...


M = TypeVar("M", bound=FitHolder)


@dataclass(frozen=True)
class FitFindings:
    """A model's fit as its advice tells it. If `edited`, the figures are of the model as it was."""

    source: str
    figures: tuple[Match, ...]
    doubts: tuple[str, ...]
    edited: bool
    faults: tuple[Fault, ...] = ()
    caveats: tuple[Caveat, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What every answer on the model warns of."""
        faults = [fault.in_words for fault in self.faults]
        misfits = [caveat.warning for caveat in self.caveats]
        return (*caused_by("fault", faults), *misfits, *caused_by("fit", self.doubts))

    @property
    def remarks(self) -> tuple[str, ...]:
        """The warnings and the notes, which every answer on the model repeats."""
        return (*self.warnings, *map(Note, self.notes))

    @property
    def vouches(self) -> bool:
        """Whether this very model came close to every figure, and left no doubt."""
        if self.edited or self.warnings:
            return False
        return all(match.is_close for match in self.figures)

    @property
    def summary(self) -> str:
        """One sentence, such as "The model matches the capture's rotation within 1%."."""
        clauses: list[str] = []
        for match in self.figures:
            owner = "its" if clauses else f"the {self.source}'s"
            clauses.append(self._clause(match, f"{owner} {match.name}"))
        predicate = " and ".join(clauses) or f"comes from a {self.source}"
        if self.doubts:
            predicate += ", but see the warnings"
        if self.edited:
            return (
                "The model was edited after import, so its fit is unchecked; "
                f"before, it {predicate}."
            )
        return f"The model {predicate}."

    def _clause(self, match: Match, figure: str) -> str:
        """Return how near the model comes to one figure; in the past tense if it was edited."""
        percent = 100 * abs(match.error)
        if match.is_close:
            verb = "matched" if self.edited else "matches"
            # "Within" rounds up, once the noise of floating point is taken off.
            whole_percent = max(math.ceil(round(percent, 6)), 1)
            return f"{verb} {figure} within {whole_percent}%"
        verb = "missed" if self.edited else "misses"
        if percent < math.inf:
            return f"{verb} {figure} by {percent:.0f}%"
        return f"{verb} {figure}"

    def view(self) -> dict[str, object]:
        """Return the findings as the JSON of an advice holds them."""
        return {
            "summary": self.summary,
            "source": self.source,
            "edited": self.edited,
            "vouches": self.vouches,
            "figures": [dict(match) | {"error": match.error} for match in self.figures],
            "doubts": self.doubts,
        }


def _canonical(value: object) -> object:
    """Return a value in a form that survives a trip through TOML or a sheet."""
    if isinstance(value, Description):
        given = value.given()
        return {name: _canonical(given[name]) for name in sorted(given.keys() - _LEFT_OUT)}
    if isinstance(value, Time):
        return _canonical((value.mean, value.scv))
    if isinstance(value, tuple | list):
        return [_canonical(item) for item in value]
    if isinstance(value, int | float):
        return f"{value:.9g}"
    return str(value)


def _digest(model: FitHolder) -> str:
    """Return a digest of the keys that figures depend on. Saved models hold it."""
    return hashlib.sha256(json.dumps(_canonical(model)).encode()).hexdigest()[:16]


def with_fit(
    model: M,
    source: str,
    figures: Sequence[Match],
    doubts: Sequence[str] = (),
    *,
    faults: Sequence[Fault] = (),
    misfits: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> M:
    """Return the model with a record of how well it fits, as it now stands.

    `doubts` and `notes` are sentences. `misfits` are the clauses of a `Caveat`.
    """
    fit = Fit(
        source=source,
        figures=tuple(figures),
        doubts=tuple(sentences_of(doubts)),
        faults=tuple(faults),
        misfits=tuple(misfits),
        notes=tuple(notes),
        digest=_digest(model),
    )
    return model.replace(fit=fit)


def fit_of(model: FitHolder) -> FitFindings | None:
    """Return what the model's `[fit]` table tells, or None if it was not imported."""
    fit = model.fit
    if fit is None:
        return None
    misfits = [Caveat("misfit", words) for words in fit.misfits if words]
    return FitFindings(
        source=fit.source,
        figures=fit.figures,
        doubts=fit.doubts,
        edited=fit.digest != _digest(model),
        faults=fit.faults,
        caveats=tuple(misfits),
        notes=fit.notes,
    )
