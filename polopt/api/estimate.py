"""`estimate`: waits from measurements, with no model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from polopt.analytic.polling import busy_periods
from polopt.arrays.results import Result
from polopt.files.tables.measurements import read_busy_periods
from polopt.runtime.errors import located


def estimate(
    utilisations: Mapping[str, float] | Sequence[float],
    periods: Any = None,
    *,
    starters: Sequence[Any] | None = None,
    moments: tuple[float, float] | None = None,
    count: int | None = None,
    discipline: str = "exhaustive",
    column: str | None = None,
) -> Result:
    """Per-queue waits from measurements alone, for a ring with negligible switchover.

    `periods` holds the busy periods' lengths, or names a file of them; `starters` says which queue
    began each. Or give their mean and mean square as `moments`, and their `count` for an interval.
    """
    notes: list[str] = []
    place = None
    if isinstance(periods, str | os.PathLike):
        place = Path(periods)
        periods, logged = read_busy_periods(place, column, notes)
        starters = logged if starters is None else starters
    with located(place):
        result = busy_periods.estimate(utilisations, periods, starters, moments, count, discipline)
    return result.warned(*notes)
