"""`estimate`: waits from measurements, with no model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from polopt.analytic.polling import busy_periods
from polopt.api.arguments import shown
from polopt.arrays.results import Result
from polopt.files.measured.logs import read_busy_periods
from polopt.files.tables.answers import Answers
from polopt.runtime.errors import ModelError, explained_by, located
from polopt.runtime.remarks import caused_by


def _queue_names(utilisations: Mapping[str, float] | Sequence[float]) -> list[str]:
    """Return the names that the utilisations give, or q1, q2 and so on for a plain list."""
    if isinstance(utilisations, Mapping):
        return [str(name) for name in utilisations]
    return [f"q{number}" for number in range(1, len(utilisations) + 1)]


def estimate(
    utilisations: Mapping[str, float] | Sequence[float],
    periods: ArrayLike | str | os.PathLike[str] | None = None,
    *,
    starters: Sequence[str | int] | None = None,
    moments: tuple[float, float] | None = None,
    count: int | None = None,
    discipline: str = "exhaustive",
    column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Result:
    """Estimate each queue's wait from measurements alone, for a ring with negligible switchover.

    The waits are in the unit of the busy periods.

    Parameters
    ----------
    utilisations
        Each queue's share of the server's time, by name. A list stands for q1, q2 and so on.
    periods
        The lengths of the server's busy periods, or the name of a CSV or xlsx log of them.
    starters
        The queue that began each period, by name or by number from 1. It makes the estimate
        better. A log's `queue` column gives the same.
    moments
        The mean and the mean square of the busy periods, in place of `periods`.
    count
        How many periods the `moments` come from, which an interval needs.
    discipline
        "exhaustive" or "1-limited".
    column
        The log's column of lengths, by heading or by number from 1, where it has several.
        `"end - start"` is the time between two columns.
    unit, decimal, dates
        What a log may leave open: its unit of time, or "m:ss" or "h:mm"; its decimal mark; and
        whether its dates are "day-first", "month-first" or "year-first".

    Examples
    --------
    >>> polopt.estimate({"plc": 0.25, "hmi": 0.25}, [1, 3, 1, 3]).wait.round(4)
    array([0.3125, 0.3125])
    """
    if not isinstance(periods, str | os.PathLike):
        if unit or decimal or dates:
            raise ModelError("unit, decimal and dates say how to read a log, and none is named")
        result = busy_periods.estimate(utilisations, periods, starters, moments, count, discipline)
        return shown(result, None)
    path = Path(periods)
    names = _queue_names(utilisations)
    notes: list[str] = []
    answers = Answers(column, unit=unit, decimal=decimal, dates=dates)
    with located(path), explained_by(notes):
        log = read_busy_periods(path, answers, names, notes)
        if starters is None:
            starters = log.starters
        result = busy_periods.estimate(
            utilisations, log.lengths, starters, moments, count, discipline
        )
    result = replace(result, read=(log.read,)).warned(*caused_by("reading", notes))
    return shown(result, None)
