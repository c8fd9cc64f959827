"""Rows that sum up a table, such as a total or a mean, and so are no part of it."""

from __future__ import annotations

import re

import numpy as np

from polopt.arrays.times import Floats

_TOTALS = r"(?:grand |sub-? ?)?totals?|sum(?:me)?|gesamt(?:summe)?|somme|totale|\u03c3|\u2211"
_STATISTICS = (
    r"mean|average|avg|mittel(?:wert)?|moyenne|median|m(?:ax|in)(?:imum)?|count|anzahl|n|"
    r"sd|std(?:[. ]*dev)?|st\.? ?dev(?:\.[sp])?|standard deviation|var(?:iance)?|s?cv|p(?:50|9\d+)"
)
# A label may go on with a unit, or with its own figure.
_TAIL = r"\.?(?: ?[(\[][^\n]*[)\]])?(?: ?[:=])?(?:(?<=[:=]) ?[\d.,]+ ?\w*| \d+[.,]\d+ ?\w*)?"
TOTAL = re.compile(rf"(?:{_TOTALS}){_TAIL}", re.IGNORECASE)
SUMMARY = re.compile(rf"(?:{_TOTALS}|{_STATISTICS}){_TAIL}", re.IGNORECASE)
SUMMARY_WORD = re.compile(
    r"(?<![^\s(])(totals?|sum|mean|average|avg|median|m(ax|in)(imum)?|percentile|overall)"
    r"(?![^\s:.)])",
    re.IGNORECASE,
)

# A figure that was rounded for show is about this close to the true one.
_ROUNDING = 0.005


def statistic_of(value: float, above: Floats) -> str | None:
    """The statistic of the numbers above that a value equals, if any."""
    if len(above) < 2 or value == 0:
        return None
    if np.isclose(value, above.sum(), rtol=_ROUNDING / len(above), atol=0):
        return "sum"
    figures = {"mean": above.mean(), "largest": above.max(), "smallest": above.min()}
    close = (name for name, x in figures.items() if np.isclose(value, x, rtol=_ROUNDING, atol=0))
    return next(close, None)
