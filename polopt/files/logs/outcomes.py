"""Who was served and who was lost: what a log's column of outcomes says."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.files.logs.options import Named
from polopt.files.measured.columns import Column
from polopt.files.tables.table import UNMEASURED, spread
from polopt.runtime.errors import ModelError, counted, listed

Meaning = Literal["served", "lost", "open", "unknown"]

BLANK = "blank"
"""How a user names the outcome of the rows that have none."""

_GAVE_UP = re.compile(
    r"""
      abandon | \bhang | hung | lost | cancel | time.?d?.?out | \bmiss | drop | reneg | gave
    | reject | expire | \bbusy | \bbalk | \bskip | refus | left[ ]with
    | ^(408|429|499|503|504)$   # HTTP's codes for a request that timed out or was turned away
    """,
    re.VERBOSE,
)
_WAS_SERVED = re.compile(r"ans(wer|$)|served|seen|handled|complete|succe|done|finish|connect|ok$")
_IS_OPEN = re.compile(r"(pending|queued|waiting|running|in progress|open|created|scheduled)$")
_NEGATION = re.compile(r"(not?|never|un|in(?=complete)) ?(?=.)")
_YES = ("1", "true", "yes", "y")
_NO = ("0", "false", "no", "n")
_OPPOSITE: dict[Meaning, Meaning] = {"served": "lost", "lost": "served"}


def outcome_key(value: str) -> str:
    """Return an outcome's words in lower case, less who did it, as in `CANCELLED by 1001`."""
    words = re.sub(r"[\W_]+", " ", value.lower()).strip()
    if value in UNMEASURED or not words:
        return BLANK
    return re.sub(r" by \d*$", "", words)


def _meaning(key: str, heading: str) -> Meaning:
    """Return what an outcome says. A yes or a no answers the heading, such as `abandoned`."""
    if key in _YES:
        return _meaning(outcome_key(heading), "")
    if key in _NO:
        return _OPPOSITE.get(_meaning(outcome_key(heading), ""), "unknown")
    negation = _NEGATION.match(key)
    if negation and _meaning(key[negation.end() :], "") in _OPPOSITE:
        return _OPPOSITE[_meaning(key[negation.end() :], "")]
    if _GAVE_UP.search(key):
        return "lost"
    if _WAS_SERVED.match(key):
        return "served"
    return "open" if _IS_OPEN.match(key) else "unknown"


def count_known_outcomes(column: Column) -> tuple[int, int]:
    """Return how many of a sample of cells say lost, and how many say served."""
    cells = spread(column.cells)
    meanings = Counter(_meaning(outcome_key(cell), column.heading.stem) for cell in cells)
    return meanings["lost"], meanings["served"]


@dataclass(frozen=True)
class Outcomes:
    """A log's distinct outcomes: their `keys`, as they are `spelled`, and their `meanings`.

    `codes` has each row's place among them. A log with no such column has the one outcome BLANK.
    """

    codes: Ints
    keys: list[str]
    spelled: list[str]
    meanings: list[Meaning]

    @classmethod
    def of(cls, column: Column | None, height: int, named: Named) -> Outcomes:
        """Read the outcomes. What the user says of one counts before its words."""
        import pandas as pd

        cells = np.full(height, "", dtype=object) if column is None else column.cells
        cell_codes, values = pd.factorize(cells)
        codes, keys = pd.factorize(np.array([outcome_key(value) for value in values], dtype=object))
        spelled = values[np.unique(codes, return_index=True)[1]]
        given: dict[str, Meaning] = dict.fromkeys(map(outcome_key, named.served), "served")
        for key in map(outcome_key, named.lost):
            if given.setdefault(key, "lost") != "lost":
                raise ModelError(f"the outcome {key!r} is named as both served and lost")
        heading = "" if column is None else column.heading.stem
        meanings = [given.get(key) or _meaning(key, heading) for key in keys]
        labels = [
            BLANK if key == BLANK else label for key, label in zip(keys, spelled, strict=True)
        ]
        return cls(codes[cell_codes], list(keys), labels, meanings)

    def meaning(self, meaning: Meaning) -> Bools:
        """Return the rows whose outcome has a meaning."""
        return np.array([other == meaning for other in self.meanings])[self.codes]

    def among(self, values: tuple[str, ...]) -> Bools:
        """Return the rows whose outcome is one of these."""
        keys = set(map(outcome_key, values))
        return np.array([key in keys for key in self.keys])[self.codes]

    def mostly(self, rows: Bools) -> Bools:
        """Return all rows of the outcomes of which most rows are marked."""
        shares = np.bincount(self.codes, weights=rows) / np.bincount(self.codes)
        return np.asarray(shares > 0.5)[self.codes]

    def labels_of(self, rows: Bools) -> list[str]:
        """Return the outcomes of some rows, the commonest first."""
        return [self.spelled[code] for code, _ in Counter(self.codes[rows].tolist()).most_common()]

    def describe(self, served: Bools, lost: Bools) -> str:
        """Return which values were taken as served and which as lost, with the counts of rows."""
        parts = []
        for name, rows in (("served", served), ("lost", lost)):
            if rows.any():
                labels = listed(self.labels_of(rows))
                parts.append(f"{name} for {labels} ({counted(int(rows.sum()), 'row')})")
        return "; ".join(parts)


def estimated_waits(arrival: Floats, service: Floats, wait: Floats) -> Floats:
    """Return for each row half of the time from its arrival until a later customer was served.

    One who gave up did so before its turn came, and with no more known, half way on average.
    """
    known = (service >= 0) & (wait >= 0) & ~np.isnan(arrival)
    if not known.any():
        return np.zeros(len(arrival))
    order = np.argsort(arrival[known], kind="stable")
    arrivals = arrival[known][order]
    starts = arrivals + wait[known][order]
    following = np.minimum(np.searchsorted(arrivals, arrival), len(arrivals) - 1)
    # The next customer may come only in the morning, and nobody's turn took that long.
    until_turn = np.clip(starts[following] - arrival, 0, wait[known].max())
    return np.asarray(until_turn / 2)
